from pathlib import Path

import behavior
import numpy as np
import pytest
import regenerate
import torch
from helpers import arrays, save

from cql_utils import d4rl


def test_a_fit_recovers_the_mean_and_the_noise_of_a_known_policy():
    obs = 1000 + 50 * torch.randn(4000, 2)
    actions = torch.tanh((obs[:, :1] - 1000) / 100 + 0.2 * torch.randn(4000, 1))
    policy = behavior.fit(obs, actions, seed=0, steps=400)
    rng = np.random.default_rng(0)
    unsquashed = np.arctanh([policy.act(np.array([1050, 980]), rng) for _ in range(2000)])
    assert unsquashed.mean() == pytest.approx(0.5, abs=0.04)
    assert unsquashed.std() == pytest.approx(0.2, abs=0.03)


def test_recorded_data_is_reproducible_labelled_and_in_the_environments_units(monkeypatch):
    monkeypatch.setattr(behavior, "fit", lambda *given, fit=behavior.fit: fit(*given, steps=200))
    source = Path(save(arrays(200, 3, actions=np.random.default_rng(0).normal(1.5, 0.05, 200))))
    for name in ("first.npz", "second.npz"):
        regenerate.main(regenerate.Args("Pendulum-v1", (source,), Path(name), size=300))
    first, second = np.load("first.npz"), np.load("second.npz")
    assert all(np.array_equal(first[key], second[key]) for key in d4rl.KEYS)
    assert len(first["actions"]) == 400 and "data.npz" in str(first["regenerated_from"])
    assert np.median(first["actions"]) == pytest.approx(1.5, abs=0.3)


def test_the_navigator_follows_the_maze():
    shown = []

    class Walker:
        def act(self, obs, rng):
            shown.append(obs[-2:].tolist())
            return np.zeros(8)

    navigator = behavior.Navigator(Walker(), d4rl.MAZES["umaze"][1].split())
    for position in [(0, 0), (8, 0), (8, 8), (0, 7)]:
        obs = np.concatenate([position, np.zeros(27)])
        navigator.act(obs, np.array([1.0, 7.0]), np.random.default_rng(0))
    assert shown == [[10, 0], [0, 10], [-10, 0], [10, 0]]
