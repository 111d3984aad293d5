"""What lies below the dividers, against answers worked out by hand: presets, units, evaluation."""

import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import CPU, ROOT, arrays, checkpoint, run, save, save_gz, tiny_settings, write_dopamine

import cql_atari
import cql_continuous as cql
from cql_utils import atari_envs, envs


def test_antmazes_preset_is_corls_in_our_units():
    # CORL: a weight of 5 times a multiplier that starts at e, and a budget of 0.8 on 30 samples.
    args = cql.Args(env_id="antmaze-large-play-v2")
    assert args.cql_alpha == pytest.approx(5 * math.e / 2, abs=0.01)
    assert args.cql_threshold == pytest.approx(0.8 - math.log(30), abs=0.01)
    assert (args.reward_scale, args.reward_shift, args.policy_lr) == (10, -5, 1e-4)
    assert (args.cql_alpha_min, args.critic_layers) == (0, 5)
    assert args.max_backup and args.cql_lagrange and not args.normalize_states


def test_adroits_and_kitchens_presets_are_the_papers_with_a_floor():
    def chosen(env_id):
        args = cql.Args(env_id=env_id)
        return args.cql_variant, args.cql_threshold, args.cql_alpha_min, args.max_backup

    assert chosen("hammer-cloned-v1") == chosen("pen-human-v1") == ("rho", 5, 5, False)
    assert chosen("kitchen-mixed-v0") == ("h", 5, 2.5, True)


@pytest.mark.parametrize(("script", "title"), [(cql, "continuous actions"), (cql_atari, "Atari")])
def test_quick_is_what_the_manual_says(script, title):
    section = (ROOT / "docs/usage.md").read_text("utf-8").split(f"### For {title}")[1]
    lines = section.split("##")[0].splitlines()
    rows = [line.split("|")[1:4] for line in lines if line.startswith("| `--")]
    documented = {name.strip(" `-").replace("-", "_"): values for name, *values in rows}
    assert documented.keys() == script.QUICK.keys()
    for name, values in documented.items():
        numbers = [float({"On": 1, "Off": 0}.get(x.strip(), x.replace(",", ""))) for x in values]
        assert numbers == [getattr(script.Args(quick=quick), name) for quick in (False, True)]


def test_training_sees_standardised_observations_and_rewards_scaled_then_shifted(monkeypatch):
    seen = []
    train = cql.train
    monkeypatch.setattr(cql, "train", lambda *given: seen.append(given[2]) or train(*given))
    obs = np.array([[0.0, 1], [20, 3]])
    log = arrays(2, observations=obs, next_observations=obs + 10, rewards=np.array([0, 1]))
    run(env_id="Toy-v0", dataset=save(log, "log.npz"), reward_scale=10.0, reward_shift=-5.0)
    (data,) = seen
    assert data.rewards.tolist() == [-5, 5]
    np.testing.assert_allclose(data.obs, [[-1, -1], [1, 1]], atol=0.02)
    np.testing.assert_allclose(data.next_obs, [[0, 9], [2, 11]], atol=0.02)


def test_evaluation_episodes_differ_from_each_other_and_from_another_seeds(monkeypatch):
    starts = []
    rollout = envs.rollout

    def spy(*given, **named):
        episode = rollout(*given, **named)
        starts.append(episode["observations"][0, 0])
        return episode

    monkeypatch.setattr(envs, "rollout", spy)
    for seed in (1, 2):
        run(env_id="Toy-v0", dataset=save(arrays()), eval_episodes=3, seed=seed, run_dir=str(seed))
    assert len(set(starts)) == 6


def test_centring_subtracts_the_datas_mean_frame():
    frames = np.random.default_rng(0).integers(256, size=(40, 84, 84), dtype="u1")
    save_gz(f"{write_dopamine()}/$store$_observation_ckpt.0.gz", frames)
    run(cql_atari, center_frames=True)
    data, _ = cql_atari.load_dataset(cql_atari.Args(**tiny_settings(cql_atari)), 6, CPU)
    mean = data.frames[data.valid].float().mean(dim=0)
    torch.testing.assert_close(checkpoint()["agent"]["target.mean_frame"], mean)
    network = cql_atari.load_agent("run")[0].network
    inputs = []
    network.trunk.register_forward_pre_hook(lambda _, given: inputs.append(given[0]))
    network((mean + 32).expand(1, 4, 84, 84))
    torch.testing.assert_close(inputs[0], torch.full((1, 4, 84, 84), 0.5))


def test_atari_evaluates_with_one_random_action_in_a_thousand(monkeypatch):
    class Games:
        """They pay 1 for each action but the greedy one, which is 0."""

        single_action_space = gym.spaces.Discrete(100)
        obs = np.zeros((1000, 1), "f4")

        def reset(self, seed):
            return self.obs, {}

        def step(self, actions):
            return self.obs, 1.0 * (actions != 0), np.full(1000, False), np.full(1000, False), {}

        def close(self):
            pass

    class Network(torch.nn.Linear):
        def forward(self, obs):
            return -torch.arange(2.0).expand(len(obs), 2)[:, :, None]

    monkeypatch.setattr(atari_envs, "make_envs", lambda *_: Games())
    args = cql_atari.Args(eval_episodes=1000, eval_max_steps=500)
    agent = cql_atari.CQL(100, args, network=Network(1, 1))
    result = cql_atari.evaluate(agent, cql_atari.Policy(agent.network), Path())
    assert result["eval/episodic_return"] == pytest.approx(0.001 * 500, rel=0.2)


def test_max_backup_takes_the_lowest_critic_and_then_the_best_action():
    config = cql.Config(cql_alpha=0, max_backup=True, cql_num_actions=2, gamma=0.5, hidden_size=2)
    agent = cql.CQL(1, 1, config)
    # Each critic is fond of another action. In the other order, the value would be 8.
    agent.targets.forward = lambda *_: torch.tensor([[[8.0, 2]], [[4, 10]]])
    agent.critics.forward = lambda *_: torch.zeros(2, 1)
    zeros = torch.zeros(1, 1)
    batch = cql.Batch(zeros, zeros, torch.ones(1), zeros, torch.zeros(1))
    assert agent.critic_loss(batch, agent.actor(zeros)) == (1 + 0.5 * 4) ** 2


def test_a_start_is_valued_by_the_lowest_critic():
    agent = cql.CQL(1, 1, cql.Config(hidden_size=2))
    agent.critics.forward = lambda *_: torch.tensor([[1.0, 8], [3, 4]])
    assert cql.predicted_value(agent, agent.actor, torch.zeros(2, 1)) == 2.5


def test_ataris_policy_takes_the_best_mean_and_not_the_best_quantile():
    quantiles = torch.tensor([[[-9.0, 5], [1, 1]]])  # [batch, actions, quantiles]
    assert cql_atari.Policy(torch.nn.Identity())(quantiles).tolist() == [1]
