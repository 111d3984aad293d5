"""What can be shown about the updates without a GPU, and the same with one where there is one."""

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
    (cql_continuous, dict(bc_steps=2, policy_tau=0.5)),
    (cql_continuous, dict(cql_variant="rho", cql_resample=True, bf16=True, max_backup=True)),
    (cql_continuous, dict(cql_variant="var", cql_pointwise=True, cql_lagrange=False)),
    (cql_atari, dict(target_network_frequency=2, bf16=True)),
    (cql_atari, dict(bc_steps=2, policy_tau=0.5)),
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
    agent.steps = 1  # only the very first batch has its values checked
    assert agent.update(script.sample(data, 4)).is_meta
    # The fused Adam of real devices counts its steps on the device, but the meta device's does not.
    agent.optimizer.step = lambda: None
    agent.steps = 1
    with MetaOnly():
        for _ in range(3):  # these include a step of cloning, and a copy to the target
            agent.update(script.sample(data, 4))


@pytest.mark.parametrize(("script", "settings"), MODES)
def test_the_loss_is_one_graph_for_cloning_and_one_for_the_rest(script, settings):
    torch.compiler.reset()
    agent, batch = agent_and_batch(script, **settings)
    counter = CompileCounterWithBackend("eager")
    agent.compile(fullgraph=True, backend=counter)
    for _ in range(5):
        agent.update(batch)
    assert counter.frame_count == (2 if agent.args.bc_steps else 1)


@both
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
@pytest.mark.slow
def test_compile_agrees_with_eager_mode(script, device, monkeypatch):
    def fixed_noise(like):
        return torch.arange(like.numel(), device=like.device).sin().view(like.shape)

    # The compiler may reorder random draws, so leave it only the uniform one.
    monkeypatch.setattr(torch, "randn_like", fixed_noise)
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    torch.compiler.reset()
    results = []
    for compiled in [False, True]:
        torch.manual_seed(1)
        agent, batch = agent_and_batch(script, torch.device(device), compile=compiled, bc_steps=2)
        with torch._inductor.config.patch(fallback_random=True):
            losses = [agent.update(batch) for _ in range(6)]
        # Adam's first moment is a running mean of the gradients.
        gradients = [state["exp_avg"] for state in agent.optimizer.state.values()]
        results.append((losses, gradients))
    assert all(gradient.any() for gradient in gradients)
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)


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
def test_a_checkpoint_loads_onto_another_device(script, monkeypatch):
    # Label every tensor in the file as a GPU's, as torch does when it saves one from there.
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda _: "cuda:7")
        run(script)
    with pytest.raises(RuntimeError, match="CUDA"):
        torch.load("run/checkpoint.pt", weights_only=True)

    agent, _ = script.load_agent("run")
    meta = torch.device("meta")
    moved = script.CQL(*([6] if script is cql_atari else [3, 1]), agent.args, meta)
    with pytest.warns(UserWarning, match="meta"):
        script.restore(moved, script.load_checkpoint("run"))
    state = tree_leaves(list(moved.optimizer.state.values()))
    assert moved.steps == 4 and state and all(tensor.is_meta for tensor in state)
    assert run(script, total_timesteps=6)["step"] == 6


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
    agent, batch = agent_and_batch(
        script, torch.device("cuda"), compile=True, bc_steps=4, policy_tau=0.5
    )
    for _ in range(10):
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
