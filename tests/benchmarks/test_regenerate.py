from pathlib import Path

import behavior
import h5py
import numpy as np
import pytest
import regenerate
from helpers import arrays, save
from scipy.stats import norm

import cql_continuous
from cql_utils import UserError, d4rl, envs


def save_policy():
    """A policy for three observations, whose action is tanh(N(1, 0.1)) whatever they are."""
    shapes = {"fc0": (4, 3), "fc1": (4, 4), "last_fc": (1, 4), "last_fc_log_std": (1, 4)}
    weights = {f"{layer}/weight": np.zeros(shape) for layer, shape in shapes.items()}
    weights |= {"fc0/bias": np.zeros(4), "fc1/bias": np.zeros(4)}
    weights |= {"last_fc/bias": np.ones(1), "last_fc_log_std/bias": np.log([0.1])}
    return Path(save(weights | {"nonlinearity": "relu", "output_distribution": "tanh_gaussian"}))


@pytest.mark.parametrize("name", ["data.npz", "data.hdf5"])
def test_a_file_with_no_policy_is_named(name):
    with pytest.raises(UserError, match=f"Could not read a policy from {name}"):
        behavior.load(Path(save(arrays(), name)))


def test_recorded_data_is_reproducible_labelled_and_in_the_environments_units():
    source = save_policy()
    for name in ("first.npz", "second.npz"):
        regenerate.main(regenerate.Args("Pendulum-v1", (source,), Path(name), size=300))
    first, second = np.load("first.npz"), np.load("second.npz")
    assert all(np.array_equal(first[key], second[key]) for key in d4rl.KEYS)
    assert len(first["actions"]) == 400 and "data.npz" in str(first["regenerated_from"])
    unsquashed = np.arctanh(first["actions"] / 2)  # the pendulum's torque is at most 2
    assert (unsquashed.mean(), unsquashed.std()) == pytest.approx((1, 0.1), abs=0.015)


def direction_shown(position, goal, rng):
    shown = []

    class Walker:
        def act(self, obs, rng):
            shown.append(obs[-2:])
            return np.zeros(8)

    navigator = behavior.Navigator(Walker(), d4rl.MAZES["umaze"][1].split())
    navigator.act(np.concatenate([position, np.zeros(27)]), np.array(goal), rng)
    return shown[0]


@pytest.mark.parametrize(
    "position, target",
    [
        ((-1, -1), (4.5, 0.5)),
        ((3.9, 0), (4.5, 0.5)),  # past the border between two cells, but not the second's centre
        ((8, 0), (8.5, 4.5)),
        ((7, 5), (4.5, 8.5)),  # taken to be inside a wall
        ((8, 8), (4.5, 8.5)),
        ((5, 8), (1, 9)),
        ((0, 9), (1, 9)),
    ],
)
def test_the_navigator_aims_where_d4rls_does(position, target):
    class NoChance:
        def uniform(self, low, high, size):
            return np.full(size, (low + high) / 2)

        def normal(self, mean, std):
            return mean

    way = np.subtract(target, position)
    shown = direction_shown(position, (1, 9), NoChance())
    assert shown == pytest.approx(10 * way / np.linalg.norm(way))


def test_one_goal_can_be_paid_in_every_episode_of_a_maze():
    flailing = behavior.Behavior([np.zeros((8, 29))] + 3 * [np.zeros((8, 8))], 4 * [np.zeros(8)])
    args = regenerate.Args("antmaze-umaze-v2", (), Path(), rewarded_goal=(0.2, 0))
    with envs.make_env(args.env_id) as env:
        episode = regenerate.record_maze(env, flailing, args, np.random.default_rng(0))
    near = np.linalg.norm(episode["next_observations"][:, :2] - (0.2, 0), axis=1) <= 0.5
    assert 0 < near.sum() < len(near) == 700
    assert np.array_equal(episode["rewards"], near)
    assert np.array_equal(episode["terminals"], near)


@pytest.mark.parametrize("robot", ["hopper", "walker2d", "halfcheetah", "ant"])
def test_a_d4rl_files_policy_gives_the_files_own_log_probabilities(reference, robot):
    path = reference / f"d4rl_files/{robot}_medium-v2.hdf5"
    policy = behavior.load(path)
    with h5py.File(path) as file:
        means, stds = zip(*map(policy.gaussian, file["observations"][:]))
        actions = file["actions"][:].astype(float)
        stored = file["infos/action_log_probs"][:]
    log_slope = np.log(1 - actions**2)
    ours = (norm.logpdf(np.arctanh(actions), means, stds) - log_slope).sum(axis=1)
    assert policy.squashed and np.median(np.abs(ours - stored)) < 1e-5


def test_a_new_recording_stands_in_for_d4rls_file_but_never_replaces_one(reference):
    source = reference / "d4rl_files/hopper_medium-v2.hdf5"
    args = regenerate.Args("hopper-medium-v2", (source,), Path("cache", source.name), size=10_000)
    regenerate.main(args)
    _, stats = cql_continuous.load_dataset(cql_continuous.Args(), None)
    assert stats.mean_return == pytest.approx(1422, rel=0.15)  # that of D4RL's whole file
    with pytest.raises(UserError, match="exists"):
        regenerate.main(args)
