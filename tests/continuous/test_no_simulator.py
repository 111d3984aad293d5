"""Training from a log alone, and environments that cannot be used."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import Toy, arrays, checkpoint, run, save

import cql_continuous as cql
from cql_utils.errors import UserError


def exported(run_dir="run"):
    return torch.export.load(f"{run_dir}/policy.pt2").module()


def test_a_log_alone_trains_resumes_and_exports(capsys):
    rng = np.random.default_rng(0)
    actions = np.column_stack([rng.uniform(20, 80, 20), np.full(20, -3)])
    actions[:2, 0] = 20, 80
    settings = dict(env_id="none", dataset=save(arrays(actions=actions), "log.npz"))
    run(**settings, total_timesteps=8, run_dir="whole")
    run(**settings)
    cql.main(cql.parse_args(["--run-dir", "run", "--total-timesteps", "8"]))
    torch.testing.assert_close(checkpoint()["agent"], checkpoint("whole")["agent"], rtol=0, atol=0)
    out = capsys.readouterr().out
    assert "Action bounds, from the data: [20, 80] x [-3, -3]" in out and "; gap " in out
    assert "is not a score" in out and "discounted return" not in out
    acted = exported()(1000 * torch.randn(50, 2))
    assert acted[:, 0].min() >= 20 and acted[:, 0].max() <= 80 and (acted[:, 1] == -3).all()


def test_the_metrics_that_need_no_simulator():
    # Two episodes: observations 0, 1, 2 and then 10, 11.
    obs = torch.tensor([[0.0], [1], [2], [10], [11]])
    actions = torch.full((5, 1), -0.5)
    data = cql.Batch(obs, actions, torch.tensor([1.0, 2, 4, 8, 16]), obs + 1, torch.zeros(5))
    agent = cql.CQL(1, 1, cql.Config(gamma=0.5, hidden_size=4))
    agent.actor.head.weight.data[:] = 0
    agent.actor.head.bias.data[:] = np.arctanh(0.5)
    agent.critics.forward = lambda obs, actions: torch.stack([obs + actions[:, 0], obs + 9])
    assert cql.evaluate_on_data(agent, agent.actor, data) == pytest.approx(
        {
            "eval/q_estimate": (0.5 + 10.5) / 2,
            "eval/action_distance": 0.5,
            "eval/data_discounted_return": (3 + 16) / 2,
        }
    )
    backwards = cql.Batch(*(column.flip(0) for column in data))
    assert "eval/data_discounted_return" not in cql.evaluate_on_data(agent, agent.actor, backwards)


@pytest.mark.parametrize("jitter", [0, 2e-6])
def test_the_policy_ignores_a_column_that_never_changed(jitter):
    log = arrays()
    log["observations"][:, 1] = 20 + jitter * (np.arange(20) % 2)
    run(env_id="none", dataset=save(log, "log.npz"))
    actions = exported()(torch.tensor([[0.3, 20], [0.3, 20.1], [0.9, 20]]))
    assert actions[0] == pytest.approx(actions[1], abs=1e-7) and actions[0] != actions[2]


@pytest.mark.parametrize(("size", "hint"), [(1e4, "0.0003"), (1e-4, "3e+04"), (3, None)])
def test_rewards_far_from_our_presets_get_a_hint(size, hint, capsys):
    sparse = np.where(np.arange(20) == 3, 0.9 * size, 0)
    run(env_id="none", dataset=save(arrays(rewards=sparse), "log.npz"))
    out = capsys.readouterr().out
    assert f"Try --reward-scale {hint}" in out if hint else "Hint" not in out


class Unplugged(Toy):
    def reset(self, *, seed=None, options=None):
        return np.zeros(2, np.float32), {}

    def step(self, action):
        raise NotImplementedError("no plant is connected")


LARGEST = float(np.finfo(np.float32).max)
gym.register("Unplugged-v0", Unplugged)
gym.register("Boundless-v0", Toy, kwargs={"low": (-LARGEST,), "high": (LARGEST,)})


@pytest.mark.parametrize(
    ("env_id", "message"),
    [
        ("Unplugged-v0", r"Could not step Unplugged-v0 \(no plant.*\n.*--env-id none"),
        ("Boundless-v0", r"bounded Box actions, but has \[-3.403e\+38, 3.403e\+38\]"),
    ],
)
def test_an_unusable_environment_is_refused_before_training(env_id, message):
    with pytest.raises(UserError, match=message):
        run(env_id=env_id, dataset=save(arrays(), "log.npz"))
    assert not Path("run").exists()
