"""The part of each script above its divider, pasted into an empty file."""

import re
import sys

import numpy as np
import pytest
import torch
from helpers import lesson_source, paste
from torch import nn

deep = pytest.mark.parametrize("name", ["cql_continuous", "cql_atari"])


@pytest.mark.parametrize("name", ["cql_continuous", "cql_atari", "cql_tabular"])
def test_a_lesson_imports_only_torch(name):
    imported = re.findall(r"(?m)^\s*(?:import|from) (\w+)", lesson_source(name))
    assert set(imported) - sys.stdlib_module_names == {"torch"}


def small_agent(name, **settings):
    """An agent for 3 observations, given a string for its device, and data with boolean ends."""
    lesson = paste(name)
    obs = torch.randn(8, 3)
    if name == "cql_atari":
        agent = lesson.CQL(2, lesson.Config(**settings), "cpu", nn.Linear(3, 2 * 5))
        actions = torch.randint(2, (8,))
    else:
        agent = lesson.CQL(3, 2, lesson.Config(hidden_size=8, batch_size=8, **settings), "cpu")
        actions = torch.rand(8, 2)
    return lesson, agent, lesson.Batch(obs, actions, torch.rand(8), obs + 1, torch.rand(8) < 0.5)


def test_the_continuous_lesson_learns_a_better_policy_than_its_datas():
    lesson = paste("cql_continuous")
    obs = 2 * torch.rand(2000, 1) - 1
    actions = 2 * torch.rand(2000, 1) - 1
    rewards = -10 * (actions - obs / 2).square().sum(dim=1)  # the best action is half of obs
    data = lesson.Batch(obs, actions, rewards, obs, torch.full((2000,), True))
    fast = dict(hidden_size=32, batch_size=64, q_lr=3e-3, policy_lr=3e-3, cql_num_actions=2)
    agent = lesson.CQL(1, 1, lesson.Config(cql_alpha=1, **fast), "cpu")
    for _ in lesson.train_steps(agent, data, 400):
        pass
    assert (agent.act(obs) - obs / 2).abs().mean() < 0.1  # cloning's would be 0.25


def test_the_discrete_lesson_learns_to_wait_for_a_larger_reward():
    # In state 0, action 0 pays 1 and ends. Action 1 leads to state 1, where anything pays 3.
    lesson = paste("cql_atari")
    states = torch.eye(2)[[0, 0, 1, 1]]
    rewards = torch.tensor([1.0, 0, 3, 3])
    data = lesson.Batch(states, torch.arange(4) % 2, rewards, torch.eye(2)[[1] * 4], rewards > 0)
    config = lesson.Config(cql_alpha=0.5, learning_rate=0.03, target_network_frequency=20)
    agent = lesson.CQL(2, config, "cpu", nn.Linear(2, 2 * 4))
    for _ in lesson.train_steps(agent, data, 300):
        pass
    assert agent.act(states[0]) == 1
    assert agent.network(states[2]).mean().item() == pytest.approx(3, abs=0.2)


def test_the_tabular_lesson_distrusts_a_lucky_action_and_an_untried_one():
    lesson = paste("cql_tabular")
    rewards = torch.tensor([[-2.0, -1.0, 0.0]]).double()
    behavior = torch.tensor([[0.99, 0.01, 0.0]]).double()
    model = lesson.Model(torch.zeros(1, 3, 1).double(), rewards, behavior, 0.9, floor=-20.0)
    assert lesson.q_iteration(model)[1].argmax() == 2
    assert lesson.q_iteration(lesson.pessimistic(model))[1].argmax() == 1
    assert lesson.cql_control(model, alpha=1.0)[1].argmax() == 0
    with pytest.raises(ValueError, match="not 'H'"):
        lesson.cql_control(model, 1.0, "H")


@deep
def test_act_takes_one_observation_or_many_from_torch_or_numpy(name):
    _, agent, data = small_agent(name)
    many = agent.act(data.obs)
    assert many.shape == data.actions.shape and not many.requires_grad
    torch.testing.assert_close(agent.act(data.obs[5]), many[5])
    torch.testing.assert_close(agent.act(data.obs[5].numpy().astype(np.float64)), many[5])


def test_act_is_the_middle_of_the_policy():
    _, agent, data = small_agent("cql_continuous")
    agent.actor.head.bias.data[:2] = 1.5
    sampled, _ = agent.actor(data.obs).sample(4001)
    torch.testing.assert_close(agent.act(data.obs), sampled.median(1).values, atol=0.02, rtol=0)


def test_ataris_own_network_acts_on_one_stack_of_frames():
    lesson = paste("cql_atari")
    agent = lesson.CQL(6, lesson.Config(num_channels=2), "cpu")
    frames = torch.randint(256, (2, 4, 84, 84), dtype=torch.uint8)
    assert agent.act(frames[1].numpy()) == agent.network(frames)[1].mean(dim=1).argmax()


def test_a_low_alpha_stays_low():
    _, agent, data = small_agent("cql_continuous", cql_alpha=1)
    agent.update(data)
    assert agent.log_alpha.exp().item() == pytest.approx(1)


def test_an_unknown_variant_is_an_error():
    with pytest.raises(ValueError, match="not 'H'"):
        small_agent("cql_continuous", cql_variant="H")
    with pytest.raises(ValueError, match="not 'H'"):
        paste("cql_continuous").cql_penalty(*torch.zeros(3, 2), "H")


def test_ordinary_actions_can_be_scored():
    _, agent, data = small_agent("cql_continuous")
    several = agent.critics(data.obs, torch.stack([data.actions, -data.actions], dim=1))
    torch.testing.assert_close(agent.critics(data.obs, data.actions), several[:, :, 0])


def test_the_policys_log_deviation_stays_from_minus_5_to_2():
    _, agent, data = small_agent("cql_continuous")
    agent.actor.head.bias.data[2:] = torch.tensor([-100, 100])
    assert agent.actor(data.obs).log_std[0, 0].tolist() == [-5, 2]


def test_a_replay_is_sampled_at_its_valid_rows_and_no_others():
    lesson = paste("cql_atari")
    rows = torch.arange(12)
    frames = torch.zeros(12, 84, 84, dtype=torch.uint8)
    replay = lesson.Replay(frames, rows, rows, rows, torch.tensor([4, 9, 10]), torch.device("cpu"))
    assert set(lesson.sample(replay, 50).actions.tolist()) == {4, 9, 10}
    agent = lesson.CQL(12, lesson.Config(num_channels=1))
    with pytest.raises(ValueError, match="not finite"):
        next(lesson.train_steps(agent, replay._replace(rewards=1 / (rows - 9)), 1))


@deep
def test_short_calls_of_the_loop_train_as_one_long_call(name):
    def train(*lengths):
        torch.manual_seed(0)
        lesson, agent, data = small_agent(name, bc_steps=5)
        steps = [step for n in lengths for step, _ in lesson.train_steps(agent, data, n)]
        assert steps == [*range(1, 13)]
        return agent.state_dict()

    torch.testing.assert_close(train(3, 5, 4), train(12), rtol=0, atol=0)


@deep
def test_the_loop_draws_full_batches_of_whole_rows_from_all_of_the_data(name):
    lesson, agent, data = small_agent(name)
    seen = []
    agent.update = seen.append
    list(lesson.train_steps(agent, data, 20))
    assert [len(batch.rewards) for batch in seen] == [agent.args.batch_size] * 20
    assert {x for batch in seen for x in batch.rewards.tolist()} == set(data.rewards.tolist())
    assert all(torch.equal(batch.next_obs, batch.obs + 1) for batch in seen)
