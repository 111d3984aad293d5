"""Telling when a log's observations are not those that the environment gives."""

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from cql_utils.d4rl import LOCOMOTION, task_name
from cql_utils.errors import warn
from cql_utils.own_logs import shorten

_RESETS = 16  # episodes that show how much the environment's observations vary
_STEPS = 5  # to replay
_STARTS = 10  # rows of the log to try as an episode's start


def compare_with_simulator(
    obs: ArrayLike, actions: ArrayLike, next_obs: ArrayLike, env: gym.Env, env_id: str
) -> None:
    """Warn of columns that break the environment's bounds, or differ when a start is replayed."""
    obs, actions, next_obs = (np.asarray(column)[:100_000] for column in (obs, actions, next_obs))
    if isinstance(env, gym.wrappers.RecordVideo):
        env = env.env
    starts_elsewhere = task_name(env_id) not in ("", *LOCOMOTION)  # as human demonstrations do
    if len(obs) < 100 or starts_elsewhere:
        return
    space = env.observation_space
    assert isinstance(space, gym.spaces.Box)
    spread = obs.std(axis=0, dtype=float) + 1e-3
    outside = (obs < space.low - spread / 10) | (obs > space.high + spread / 10)
    wrong = outside.mean(axis=0) > 0.01

    # The rows that are most like a reset are the log's starts, in whatever order it is.
    resets = _replay(env, actions[:0])[:, 0]
    distances = np.abs(obs - obs.clip(resets.min(axis=0), resets.max(axis=0))) / spread
    closest = np.full(len(spread), True)
    for start in distances.sum(axis=1).argsort(kind="stable")[:_STARTS]:
        rows = [start]
        while len(rows) < _STEPS and np.array_equal(obs[rows[-1] + 1 :][:1], next_obs[rows[-1:]]):
            rows.append(rows[-1] + 1)
        logged = np.vstack([obs[start], next_obs[rows]])
        differs = _differs(logged, _replay(env, actions[rows]), spread)
        closest = min(closest, differs, key=np.count_nonzero)
        if not closest.any():
            break

    columns = [str(column) for column in np.flatnonzero(wrong | closest)]
    if columns:
        warn(
            "the log's observations may not be the environment's, which differ in columns "
            f"{shorten(columns)} (from 0). Were they reordered, standardised or flattened by other "
            "rules? Compare an episode's first row with cql_utils.envs.make_env(env_id).reset()."
        )


def _replay(env: gym.Env, actions: np.ndarray) -> np.ndarray:
    """What actions in [-1, 1] lead to from several resets: [resets, steps + 1, observations]."""
    space = env.action_space
    assert isinstance(space, gym.spaces.Box)
    episodes = []
    for seed in range(_RESETS):
        seen = [np.array(env.reset(seed=seed)[0])]
        for action in actions:
            scaled = space.low + (action.reshape(space.shape) + 1) / 2 * (space.high - space.low)
            obs, _, terminated, truncated, _ = env.step(scaled.astype(space.dtype))
            seen.append(np.array(obs))
            if terminated or truncated:
                break
        episodes.append(seen)
    steps = min(map(len, episodes))
    return np.array([seen[:steps] for seen in episodes])


def _differs(logged: np.ndarray, replays: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Whether each logged column is far from the replays', at the start or on two steps."""
    low = replays.min(axis=0)
    high = replays.max(axis=0)
    slack = (high - low) + spread / 10
    logged = logged[: len(low)]
    is_far = (logged < low - slack) | (logged > high + slack)  # [steps, observations]
    return is_far[0] | (is_far.sum(axis=0) >= 2)
