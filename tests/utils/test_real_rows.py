"""The environments against rows of D4RL's own files, and policies with published returns."""

import math

import behavior
import h5py
import mujoco
import numpy as np
import pytest
from helpers import load

import cql_continuous as cql
from cql_utils import d4rl, envs


def replay(env, rows):
    """Step from each row's state, and yield the row's number with what the environment gives."""
    env.reset(seed=0)
    robot = env.unwrapped
    hidden = robot.model.nq + robot.model.nv - rows["observations"].shape[1]
    interesting = np.flatnonzero(rows["terminals"])
    for i in [*range(0, len(rows["actions"]), 40), *interesting]:
        state = np.concatenate([np.zeros(hidden), rows["observations"][i]])
        if not (np.abs(state) == 10).any():  # a clipped velocity does not give the state
            robot.set_state(state[: robot.model.nq], state[robot.model.nq :])
            yield i, *env.step(rows["actions"][i])[:3]


def median_errors(env, rows):
    obs_errors = []
    reward_errors = []
    for i, obs, reward, _ in replay(env, rows):
        obs_errors.append(np.abs(obs - rows["next_observations"][i]).max())
        reward_errors.append(abs(reward - rows["rewards"][i]))
    assert len(obs_errors) > 50
    return np.median(obs_errors), np.median(reward_errors)


@pytest.mark.parametrize(
    "env_id",
    [
        "hopper-medium-v2",
        "hopper-medium-replay-v2",
        "hopper-medium-expert-v2",
        "walker2d-medium-v2",
        "walker2d-medium-replay-v2",
        "halfcheetah-medium-v2",
    ],
)
def test_locomotion_matches_d4rl_where_gymnasiums_v5_does_not(reference, env_id):
    rows = dict(np.load(reference / f"d4rl_rows/{env_id}.npz"))
    env = cql.make_env(env_id)
    obs_error, reward_error = median_errors(env, rows)
    assert median_errors(envs.make_env(env_id), rows) == (obs_error, reward_error)
    v5_error, _ = median_errors(cql.gym.make(env.spec.id.replace("v4", "v5")), rows)
    print(f"{env_id}: {obs_error:.0e}, reward {reward_error:.0e}; v5 {v5_error:.0e}")
    assert obs_error < 2e-6 and reward_error < 2e-6 and v5_error > 1e-3
    assert all(ended == rows["terminals"][i] for i, _, _, ended in replay(env, rows))


@pytest.mark.parametrize("robot", ["hopper", "walker2d", "halfcheetah", "ant"])
def test_locomotion_matches_the_start_of_d4rls_own_file(reference, robot):
    with h5py.File(reference / f"d4rl_files/{robot}_medium-v2.hdf5") as file:
        rows = {key: file[key][:] for key in [*d4rl.KEYS, "infos/qpos", "infos/qvel"]}
    env = envs.make_env(f"{robot}-medium-v2")
    env.reset(seed=0)
    errors = []
    for i in range(1, 400, 4):  # the stored state is the one after each row's step
        env.unwrapped.set_state(rows["infos/qpos"][i - 1], rows["infos/qvel"][i - 1])
        obs, reward, *_ = env.step(rows["actions"][i])
        errors.append(
            [abs(obs - rows["next_observations"][i]).max(), abs(reward - rows["rewards"][i])]
        )
    obs_error, reward_error = np.median(errors, axis=0)
    print(f"{robot}'s file: {obs_error:.0e}, reward {reward_error:.0e}")
    assert obs_error < (1e-5 if robot == "ant" else 2e-6)
    assert reward_error < (1e-3 if robot == "ant" else 1e-4)


def test_the_door_demonstrations_are_scored_on_their_first_200_steps(reference):
    path = reference / "d4rl_rows/door-human-dapg.npz"
    _, stats = load(path, "door-human-v1")
    scores = [
        d4rl.normalized_score("door-human-v1", getattr(stats, key))
        for key in ("scored_return", "mean_return")
    ]
    assert scores == pytest.approx([7.8, 29.0], abs=0.05)


def test_antmaze_matches_d4rl(reference):
    rows = dict(np.load(reference / "d4rl_rows/antmaze-umaze-v0.npz"))
    env = envs.make_env("antmaze-umaze-v2")
    obs_error, _ = median_errors(env, rows)
    print(f"antmaze: {obs_error:.0e}")
    # mujoco 4 integrates a free body's rotation more exactly than the version that made the data.
    assert obs_error < (1e-5 if mujoco.__version__.startswith("3.") else 1e-4)
    # The rows hold no goals, but each paid one must be within reach of where we may put one.
    np.testing.assert_array_equal(rows["rewards"], rows["terminals"])
    paid_at = rows["observations"][rows["rewards"] == 1, :2]
    nearest_goals = paid_at.clip(env.goal_cell, env.goal_cell + 1.5)
    assert len(paid_at) == 94 and max(map(math.dist, paid_at, nearest_goals)) <= 0.5
    assert np.linalg.norm(env.reset(seed=1)[0][3:7]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("env_id", "name", "episodes"),
    [
        ("hopper-medium-v2", "hopper_online_10", 20),
        ("walker2d-medium-v2", "walker_online_5", 5),
        ("halfcheetah-medium-v2", "halfcheetah_online_10", 5),
        ("door-expert-v1", "door_dapg_10", 10),
        ("hammer-expert-v1", "hammer_dapg_5", 10),
        ("pen-expert-v1", "pen_dapg_10", 30),
        ("relocate-expert-v1", "relocate_dapg_10", 30),
    ],
)
@pytest.mark.slow
def test_a_policy_earns_its_published_return(reference, env_id, name, episodes):
    path = reference / f"policies/{name}.npz"
    env, policy, published = envs.make_env(env_id), behavior.load(path), np.load(path)
    # Adroit's published returns are matched by the mean action. With noise, some hammers drop.
    rng = None if "dapg" in name else np.random.default_rng(0)
    runs = [envs.rollout(env, lambda obs: policy.act(obs, rng), seed) for seed in range(episodes)]
    mean = np.mean([run["rewards"].sum() for run in runs])
    standard_error = published["return_std"] / math.sqrt(episodes)
    print(f"{name}: {mean:.0f}, published {published['return_mean']:.0f} ± {standard_error:.0f}")
    assert abs(mean - published["return_mean"]) < 3 * standard_error
