"""The algorithms in someone else's program: other batches, other networks and other losses."""

import copy
import pickle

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
        agent, data = small_case(script)
        data.next_obs[data.terminals == terminal] = value
        ((_, loss),) = script.train_steps(agent, data, 1)
        return loss, agent.state_dict()

    torch.testing.assert_close(step_with(blank, 1), step_with(0, 1), rtol=0, atol=0)
    with pytest.raises(ValueError, match="next_obs has a value that is not finite"):
        step_with(blank, 0)


def in_the_loop(script, agent, data):
    agent.steps = 5  # so that it is not the check of the first batch that finds the fault
    next(script.train_steps(agent, data, 1))


def in_a_loop_of_ones_own(script, agent, data):
    agent.update(data)


@both
@pytest.mark.parametrize("train", [in_the_loop, in_a_loop_of_ones_own])
def test_values_that_would_spoil_training_are_refused_by_name(script, train):
    for name in ["obs", "rewards", "next_obs", "terminals"]:
        agent, data = small_case(script)
        getattr(data, name)[2] = torch.nan
        with pytest.raises(ValueError, match=f"^{name} has a value that is not finite"):
            train(script, agent, data)

    agent, data = small_case(script)
    wrong = 1 + torch.arange(8) % 3 if script is cql_atari else 2 * data.actions.sign()
    with pytest.raises(ValueError, match=r"actions must be (0 to 2, not 1 to 3|scaled .* reach 2)"):
        train(script, agent, data._replace(actions=wrong))


def test_critics_of_ones_own_may_take_observations_of_any_shape():
    agent, data = small_case(cql_continuous)
    agent.critics = nn.Identity()
    boards = torch.ones(8, 3, 3)
    blanks = boards.masked_fill(data.terminals[:, None, None] == 1, torch.nan)
    checked = cql_continuous.checked_dataset(agent, data._replace(obs=boards, next_obs=blanks))
    assert checked.next_obs[:, 0, 0].tolist() == [1, 0] * 4 and blanks.isnan().any()


@both
def test_act_uses_the_average_which_each_update_moves(script):
    agent, batch = agent_and_batch(script, policy_tau=0.5)
    name = "network" if script is cql_atari else "actor"
    trained, average = (getattr(agent, prefix + name).head.bias for prefix in ("", "averaged_"))
    head_start = 1 if script is cql_atari else 10
    expected = 0
    for step in range(1, 31):
        agent.update(batch)
        expected += np.clip(head_start / step, 0.5, 1) * (trained.detach() - expected)
    torch.testing.assert_close(average, expected, rtol=1e-5, atol=1e-8)

    # Only the average now prefers Atari's last action, or the top of each action's range.
    favoured = slice(10, None) if script is cql_atari else slice(2)
    average.data[favoured] += 100
    trained.data[favoured] -= 100
    assert (agent.act(batch.obs) == (2 if script is cql_atari else 1)).all()


def test_the_discrete_average_has_the_networks_running_statistics():
    network = nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 4))
    agent = cql_atari.CQL(4, cql_atari.Config(policy_tau=0.5), network=network)
    batch = batch_of(100 + torch.randn(6, 3))
    agent.update(batch)
    torch.testing.assert_close(agent.averaged_network.state_dict(), network.state_dict())
    assert agent.act(batch.obs).tolist() == network.eval()(batch.obs).argmax(dim=1).tolist()


@both
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_of_an_agent_trains_as_the_original_does(script, duplicate):
    agent, batch = agent_and_batch(script, policy_tau=0.1)
    agent.update(batch)
    twin = duplicate(agent)
    for each in (agent, twin):
        torch.manual_seed(0)
        each.update(batch)
    torch.testing.assert_close(twin.state_dict(), agent.state_dict(), rtol=0, atol=0)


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
