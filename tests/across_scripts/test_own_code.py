"""The algorithms in someone else's program: other batches, other networks and other losses."""

import numpy as np
import pytest
import torch
from helpers import agent_and_batch, both, run
from torch import nn

import cql_atari
import cql_continuous

CHANGES = {
    "a column": lambda x: x[:, None],
    "a row": lambda x: x[None],
    "one value": lambda x: x[:1],
    "longer": lambda x: torch.cat([x, x]),
    "float64": lambda x: x.double(),
    "NumPy": lambda x: x.numpy(),
    "a list": lambda x: x.tolist(),
    "another device": lambda x: x.to("meta"),
}


def small_case(script):
    torch.manual_seed(0)
    agent, batch = agent_and_batch(script)
    if script is cql_atari:
        agent = script.CQL(3, script.Config(), network=nn.Linear(5, 6))
        batch = batch._replace(obs=torch.randn(8, 5), next_obs=torch.randn(8, 5))
    return agent, batch


@both
@pytest.mark.parametrize("name", cql_continuous.Batch._fields)
def test_a_column_in_another_form_gives_the_clean_loss_or_is_named(script, name):
    agent, batch = small_case(script)
    clean = agent.update(batch).item()
    changes = dict(CHANGES)
    if name == "terminals" or (name, script) == ("actions", cql_atari):
        changes |= {"uint8": lambda x: x.byte(), "int32": lambda x: x.int()}
    for kind, change in changes.items():
        agent, batch = small_case(script)
        try:
            loss = agent.update(batch._replace(**{name: change(getattr(batch, name))}))
        except ValueError as error:
            assert name in str(error), kind
        else:
            assert loss.item() == pytest.approx(clean, rel=1e-5), kind


@both
def test_a_dataset_with_a_longer_column_is_refused_though_its_batches_would_fit(script):
    agent, data = small_case(script)
    with pytest.raises(ValueError, match=r"rewards is \[9\].*must be \[8\]"):
        next(script.train_steps(agent, data._replace(rewards=torch.zeros(9)), 1))


def batch_of(obs):
    return cql_atari.Batch(obs, torch.arange(6) % 4, torch.ones(6), obs.flip(0), torch.zeros(6))


def test_only_the_trained_pass_is_in_training_mode_and_frozen_layers_stay_frozen():
    network = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.BatchNorm1d(4))
    agent = cql_atari.CQL(4, cql_atari.Config(), network=network).train()
    network[3].eval()
    modes = []
    for layer in (network[2], agent.target[2]):
        layer.register_forward_hook(lambda layer, *_: modes.append(layer.training))
    batch = batch_of(torch.randn(6, 3))
    agent.update(batch)
    agent.act(batch.obs[0])
    agent.update(batch)
    assert modes == [True, False, False, True, False]  # network, target, act, network, target
    counts = [layer.num_batches_tracked for layer in (network[1], network[3], agent.target[1])]
    assert counts == [2, 0, 0]


@pytest.mark.parametrize("shape", [(), (6,), (3, 3), (6, 6), (2, 3, 3), (2, 2, 3, 3)], ids=str)
@pytest.mark.parametrize("numbered", [True, False])
def test_act_takes_whatever_update_takes(shape, numbered):
    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.first = nn.Embedding(10, 1) if numbered else nn.Identity()
            self.last = nn.Linear(int(np.prod(shape)), 4)

        def forward(self, obs):
            return self.last(self.first(obs).reshape(len(obs), -1))

    obs = torch.randint(10, (6, *shape))
    obs = obs if numbered else obs.float()
    agent = cql_atari.CQL(4, cql_atari.Config(), network=Network())
    agent.update(batch_of(obs))
    expected = agent.network(obs).argmax(dim=1).tolist()
    assert agent.act(obs).tolist() == expected
    assert [agent.act(one.tolist()).tolist() for one in obs] == expected


def test_a_network_with_its_axes_swapped_is_refused():
    network = nn.Sequential(nn.Linear(3, 20), nn.Unflatten(1, (5, 4)))
    with pytest.raises(ValueError, match=r"gave \[6, 5, 4\], not \[batch, actions"):
        cql_atari.CQL(4, cql_atari.Config(), network=network).update(batch_of(torch.ones(6, 3)))


@both
@pytest.mark.parametrize("blank", [torch.nan, torch.inf])
def test_a_blank_after_a_termination_is_ignored_but_not_elsewhere(script, blank):
    def step_with(value, terminal):
        agent, batch = small_case(script)
        batch.next_obs[batch.terminals == terminal] = value
        return agent.update(batch), agent.state_dict()

    torch.testing.assert_close(step_with(blank, 1), step_with(0, 1), rtol=0, atol=0)
    assert not step_with(blank, 0)[0].isfinite()


def test_a_discrete_dataset_with_blanks_or_actions_from_1_is_refused():
    agent, data = small_case(cql_atari)
    with pytest.raises(ValueError, match="next_obs has NaN"):
        next(cql_atari.train_steps(agent, data._replace(next_obs=data.obs * torch.nan), 1))
    with pytest.raises(ValueError, match="actions must be 0 to 2, not 1 to 3"):
        agent.update(data._replace(actions=1 + torch.arange(8) % 3))


@both
def test_the_average_follows_the_optimiser_in_a_loop_of_ones_own(script):
    agent, batch = agent_and_batch(script, policy_tau=0.5)
    name = "network" if script is cql_atari else "actor"
    trained, average = (getattr(agent, prefix + name).head.bias for prefix in ("", "averaged_"))
    head_start = 1 if script is cql_atari else 10
    expected = 0
    for step in range(1, 31):
        agent(batch).backward()
        agent.optimizer.step()
        expected += np.clip(head_start / step, 0.5, 1) * (trained.detach() - expected)
    torch.testing.assert_close(average, expected, rtol=1e-5, atol=1e-8)


@both
def test_a_subclasss_loss_is_computed_once_and_logs_what_it_writes(script, monkeypatch):
    class Mine(script.CQL):
        def gap(self, batch, *others):
            self.metrics["losses/calls"] = torch.tensor(len(sizes) + 1)
            sizes.append(len(batch.rewards))
            return super().gap(batch, *others)

    sizes = []
    monkeypatch.setattr(script, "CQL", Mine)
    assert run(script, eval_frequency=1)["losses/calls"] == 4 and sizes == [8] * 4
