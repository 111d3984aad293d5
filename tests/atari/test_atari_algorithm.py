"""The network, the losses and the evaluation of cql_atari.py."""

import copy
import math

import gymnasium as gym
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import CPU, agent_and_batch, checkpoint, run, save_gz, tiny_settings, write_dopamine
from literal_updates import quantile_loss as literal_quantile_loss

import cql_atari as cql


def test_the_quantile_loss_and_its_gradient_equal_the_literal_sum():
    predicted, target = (2 * torch.randn(3, 6)).requires_grad_(), 2 * torch.randn(3, 4)
    ours = cql.quantile_loss(predicted, target)
    literal = torch.stack([literal_quantile_loss(*pair) for pair in zip(predicted, target)])
    torch.testing.assert_close(ours, literal)
    torch.testing.assert_close(
        *(torch.autograd.grad(loss.sum(), predicted) for loss in (ours, literal))
    )


def test_the_network_is_the_papers_with_tensorflows_padding():
    network, obs = (
        cql.QuantileNetwork(6, cql.Args()),
        torch.randint(256, (2, 4, 84, 84), dtype=torch.uint8),
    )
    *convolutions, dense, head = (layer for layer in network.modules() if hasattr(layer, "weight"))
    x = obs / 255
    for layer, (channels, size, stride) in zip(
        convolutions, [(32, 8, 4), (64, 4, 2), (64, 3, 1)], strict=True
    ):
        padding = (math.ceil(x.shape[-1] / stride) - 1) * stride + size - x.shape[-1]
        x = F.conv2d(
            F.pad(x, [padding // 2, padding - padding // 2] * 2), layer.weight, stride=stride
        ).relu()
        assert x.shape[1] == channels
    assert dense.weight.shape == (512, 7744)
    assert dense.weight.max().item() == pytest.approx(1.316 / 7744**0.5, rel=1e-3)
    torch.testing.assert_close(network(obs), head(dense(x.flatten(1)).relu()).view(2, 6, 200))


@pytest.mark.parametrize("bc_steps", [0, 4])
def test_the_target_is_copied_only_at_its_period(bc_steps):
    agent, batch = agent_and_batch(cql, target_network_frequency=3, bc_steps=bc_steps)
    for step in range(1, 8):
        agent.update(batch)
        assert torch.equal(agent.target.head.weight, agent.network.head.weight) == (step % 3 == 0)


@pytest.mark.parametrize("env_id", ["Pong", "pong", "ALE/Pong-v5", "PongNoFrameskip-v4"])
def test_every_spelling_names_the_same_game(env_id):
    assert cql.game_name(env_id) == "Pong"
    assert (
        cql.game_name(env_id.replace("Pong", "UpNDown").replace("pong", "up_n_down")) == "UpNDown"
    )


def test_actions_are_sticky_and_the_start_is_dopamines():
    envs = cql.make_envs("Breakout", 4)
    obs = envs.reset(seed=0)[0]
    assert not obs[:, :3].any() and (obs == obs[0]).all()
    for step in range(40):
        obs = envs.step(np.full(4, 2 + step % 2))[0]
    assert (obs != obs[0]).any()


def test_evaluation_counts_one_whole_unclipped_game_from_each_environment(monkeypatch):
    class Games:
        """Two environments that pay 5 a step and restart for ever, after 1 and 7 steps."""

        single_action_space, steps = gym.spaces.Discrete(3), 0

        def reset(self, seed):
            return np.zeros((2, 4, 84, 84), "u1"), {}

        def step(self, actions):
            self.steps += 1
            return (
                self.reset(0)[0],
                np.full(2, 5),
                self.steps % np.array([1, 7]) == 0,
                np.full(2, False),
                {},
            )

        def close(self):
            pass

    monkeypatch.setattr(cql, "make_envs", lambda *_: Games())
    agent = cql.CQL(3, cql.Args(num_channels=2, eval_episodes=2, gamma=0.5), CPU)
    means = cql.evaluate(agent.args, agent, cql.Policy(agent), "run")
    assert means["eval/episodic_return"] == 20 and means["eval/clipped_return"] == 4
    assert means["eval/discounted_return"] == (1 + 2 - 0.5**6) / 2


@pytest.mark.parametrize("alpha", [0.0, 4.0])
def test_cloning_is_a_classifier_for_its_steps_and_then_the_usual_loss(alpha):
    agent, batch = agent_and_batch(cql, cql_alpha=alpha, bc_steps=2, learning_rate=0.01)
    classifier = copy.deepcopy(agent.network)
    optimizer = torch.optim.Adam(classifier.parameters(), 0.01, eps=3.125e-4)
    for _ in range(2):
        agent.update(batch)
        optimizer.zero_grad()
        F.cross_entropy(classifier(batch.obs).mean(dim=2), batch.actions).backward()
        optimizer.step()
    torch.testing.assert_close(agent.network.state_dict(), classifier.state_dict())
    usual = agent(batch)
    assert agent.update(batch) == usual != agent.cloning_loss(batch)


def test_the_averaged_network_is_a_polyak_average_that_resumes_and_is_exported():
    settings = dict(policy_tau=0.4, learning_rate=0.01)
    expected = 0
    for step, fraction in enumerate([1, 1 / 2, 0.4, 0.4], start=1):
        run(cql, total_timesteps=step, **settings)
        expected += fraction * (checkpoint()["agent"]["network.head.bias"] - expected)
    exported = torch.export.load("run/policy.pt2").state_dict["network.head.bias"]
    torch.testing.assert_close(exported, expected)
    assert torch.equal(cql.load_agent("run")[1].network.head.bias, exported)

    run(cql, run_dir="plain", learning_rate=0.01)  # averaging does not affect training
    trained, plain = (checkpoint(name)["agent"]["network.head.bias"] for name in ("run", "plain"))
    assert torch.equal(trained, plain) and not torch.equal(trained, exported)


@pytest.mark.slow
def test_the_demo_records_far_better_than_random_play_and_trains_on_it():
    short = dict(data_fraction=0.002, total_timesteps=2, eval_max_steps=5)
    result = cql.main(cql.Args(env_id="breakout-demo", run_dir="run", **short))
    saved = checkpoint()
    assert result["step"] == 2 and saved["dataset"]["mean_return"] > 8
    assert saved["agent"]["network.mean_frame"].any() and saved["agent"]["target.mean_frame"].any()


def test_centring_subtracts_the_datas_mean_frame():
    frames = np.random.default_rng(0).integers(256, size=(40, 84, 84), dtype="u1")
    save_gz(f"{write_dopamine()}/$store$_observation_ckpt.0.gz", frames)
    run(cql, center_frames=True)
    data, _ = cql.load_dataset(cql.Args(**tiny_settings(cql)), 6, CPU)
    mean = data.frames[data.valid].float().mean(dim=0)
    torch.testing.assert_close(checkpoint()["agent"]["target.mean_frame"], mean)
    network = cql.load_agent("run")[0].network
    inputs = []
    network.trunk.register_forward_pre_hook(lambda _, given: inputs.append(given[0]))
    network((mean + 32).expand(1, 4, 84, 84))
    torch.testing.assert_close(inputs[0], torch.full((1, 4, 84, 84), 0.5))


def test_the_averaged_network_plays_with_one_random_action_in_a_thousand(monkeypatch):
    class Games:
        """They pay 1 for each action but 0."""

        single_action_space = gym.spaces.Discrete(100)
        obs = np.zeros((1000, 1), "f4")

        def reset(self, seed):
            return self.obs, {}

        def step(self, actions):
            return self.obs, 1.0 * (actions != 0), np.full(1000, False), np.full(1000, False), {}

        def close(self):
            pass

    monkeypatch.setattr(cql, "make_envs", lambda *_: Games())
    args = cql.Args(eval_episodes=1000, eval_max_steps=500, policy_tau=0.5)
    agent = cql.CQL(100, args, network=torch.nn.Linear(1, 1))
    quantiles = torch.tensor([[1.0, 1], [-9, 5]])  # action 0 has the best mean, but not quantile
    agent.averaged_network.forward = lambda obs: quantiles.expand(len(obs), 2, 2)
    agent.network.forward = lambda obs: -quantiles.expand(len(obs), 2, 2)
    result = cql.evaluate(args, agent, cql.Policy(agent), "run")
    assert result["eval/episodic_return"] == pytest.approx(0.001 * 500, rel=0.2)
    assert result["eval/q_estimate"] == 1  # the trained network's is 2
