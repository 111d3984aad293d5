"""What can be shown about the updates without a GPU, and the same with one where there is one."""

import copy
import functools

import pytest
import torch
from helpers import agent_and_batch, both, gradient, metrics, run
from torch._dynamo.testing import CompileCounterWithBackend
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import cql_atari
import cql_continuous
import cql_tabular

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
MODES = [
    (cql_continuous, dict(bc_steps=1, policy_tau=0.5)),
    (cql_continuous, dict(cql_variant="rho", cql_resample=True, bf16=True, max_backup=True)),
    (cql_continuous, dict(cql_variant="var", cql_pointwise=True, cql_lagrange=False)),
    (cql_atari, dict(target_network_frequency=2, bf16=True)),
]


class MetaOnly(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        assert all(x.is_meta for x in tree_leaves((args, result)) if torch.is_tensor(x)), operation
        return result


@pytest.mark.parametrize(("script", "settings"), MODES)
def test_an_update_has_no_host_sync_or_cpu_tensor(script, settings):
    meta = torch.device("meta")
    agent, data = agent_and_batch(script, meta, **settings)
    if script is cql_atari:
        data = script.Replay(
            data.obs[:, 0], data.actions, data.rewards, data.terminals, data.actions, meta
        )
    assert agent.update(script.sample(data, 4)).is_meta
    agent.optimizer.step = lambda: (
        None
    )  # the fused Adam of real devices counts its steps there; meta's does not
    with MetaOnly():
        agent.update(script.sample(data, 4))


@pytest.mark.parametrize(("script", "settings"), MODES)
def test_the_loss_is_one_graph_that_never_recompiles(script, settings):
    torch.compiler.reset()
    agent, batch = agent_and_batch(script, **settings)
    counter = CompileCounterWithBackend("eager")
    agent.compile(fullgraph=True, backend=counter)
    for _ in range(1, 4):
        agent.update(batch)
    assert counter.frame_count == 1


@both
@pytest.mark.slow
def test_compile_agrees_with_eager_mode(script, monkeypatch):
    def fixed_noise(like):
        return torch.arange(like.numel()).sin().view(like.shape)

    # The compiler may reorder random draws, so leave it only the uniform one.
    monkeypatch.setattr(torch, "randn_like", fixed_noise)
    torch.compiler.reset()
    losses = []
    for compiled in [False, True]:
        torch.manual_seed(1)
        agent, batch = agent_and_batch(
            script, compile=compiled, **({"bc_steps": 2} if script is cql_continuous else {})
        )
        with (
            torch._inductor.config.patch(fallback_random=True),
            torch._dynamo.config.patch(error_on_recompile=True),
        ):
            losses.append([agent.update(batch) for _ in range(1)])
    torch.testing.assert_close(*losses, rtol=1e-4, atol=1e-4)


@both
def test_bf16_is_close_to_float32(script):
    def grad(bf16):
        torch.manual_seed(1)
        agent, batch = agent_and_batch(script, bf16=bf16)
        return gradient(agent, agent(batch))

    exact, rounded = grad(False), grad(True)
    assert 0 < (rounded - exact).norm() < 0.1 * exact.norm()


def test_bf16_keeps_large_q_values_apart():
    agent, batch = agent_and_batch(cql_continuous, bf16=True)
    agent.critics.biases[-1].data += 300
    q = agent.critics(batch.obs, batch.actions[:, None])
    assert q.dtype == torch.float32 and len(q.unique()) == 16
    agent, batch = agent_and_batch(cql_atari)
    agent.network.head.bias.data += 300
    assert len(agent.network(batch.obs, bf16=True).unique()) > 50


@both
def test_a_checkpoint_loads_onto_another_device(script):
    agent, batch = agent_and_batch(script)
    agent.update(batch)
    moved, _ = agent_and_batch(script, torch.device("meta"))
    moved.optimizer.load_state_dict(copy.deepcopy(agent.optimizer.state_dict()))
    assert moved.optimizer.state and all(
        x.is_meta for x in tree_leaves(list(moved.optimizer.state.values()))
    )


@needs_cuda
@both
def test_a_run_moves_between_gpu_and_cpu(script):
    for steps, cuda in [(2, True), (4, False), (6, True)]:
        run(script, total_timesteps=steps, cuda=cuda)
    assert [line["step"] for line in metrics()] == [2, 4, 6]


@needs_cuda
@both
def test_cuda_graphs_replay_without_a_sync(script):
    torch.compiler.reset()
    agent, batch = agent_and_batch(script, torch.device("cuda"), compile=True)
    for _ in range(1, 6):
        agent.update(batch)
    torch.cuda.set_sync_debug_mode("error")
    try:
        loss = agent.update(batch)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert loss.isfinite() and not torch._dynamo.utils.counters["inductor"]["cudagraph_skips"]


@needs_cuda
def test_tabular_results_are_the_same_on_a_gpu():
    cpu, gpu = (
        cql_tabular.main(cql_tabular.Args(cuda=cuda))["returns"]["CQL(H)"] for cuda in (False, True)
    )
    assert gpu == pytest.approx(cpu)


def test_bf16_keeps_nearby_positions_apart():
    agent, _ = agent_and_batch(cql_continuous, bf16=True, hidden_size=256)
    obs = torch.tensor([[32.0, 32.0, 32.0], [32.1, 32.1, 32.1]])
    assert torch.equal(*obs.bfloat16())
    q = agent.critics(obs, torch.zeros(2, 2))
    assert (q[:, 0] != q[:, 1]).all()


@both
def test_a_second_agent_with_another_float_setting_compiles_it_as_a_constant(script, monkeypatch):
    inputs = []

    def backend(graph, example_inputs):
        inputs.append(len(example_inputs))
        return graph

    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    for gamma in (0.99, 0.9):
        agent, batch = agent_and_batch(script, compile=True, gamma=gamma)
        agent.update(batch)
    assert len(inputs) == 2 and inputs[0] == inputs[1]


@both
def test_a_kept_loss_outlives_a_graph_that_reuses_its_output(script):
    agent, batch = agent_and_batch(script)
    output = torch.zeros(())
    agent.register_forward_hook(lambda _, __, loss: output.detach().copy_(loss))
    first = agent.update(batch)
    value = first.item()
    assert agent.update(batch) != value and first == value
