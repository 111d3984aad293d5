"""Check arrays in D4RL's layout, and convert them to transitions with actions in [-1, 1]."""

import zlib
from itertools import pairwise
from typing import NamedTuple, NotRequired, TypedDict, cast

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from cql_utils.d4rl import REQUIRED, Columns, _is_maze2d, task_name
from cql_utils.envs import _has_default_limit, describe_range, time_limit
from cql_utils.errors import UserError, require, warn


class Transitions(NamedTuple):
    """A dataset as float32 arrays, in the same order as the fields of the script's Batch."""

    obs: np.ndarray
    actions: np.ndarray  # scaled to [-1, 1]
    rewards: np.ndarray
    next_obs: np.ndarray
    terminals: np.ndarray


class DatasetStats(TypedDict):
    """The statistics of a dataset, as saved in run.json and in the checkpoint."""

    transitions: int
    episodes: int
    mean_return: float
    scored_return: float  # This is the mean return, counted as an evaluation would count it.
    checksum: int  # This shows whether a resumed run has the same data.
    # These are the returns of a random and an expert policy.
    references: NotRequired[list[float | None]]
    # Without an environment, the lower and upper bounds are taken from the data.
    action_bounds: NotRequired[list[list[float]]]


def make_transitions(
    raw: Columns, env: gym.Env | None, env_id: str
) -> tuple[Transitions, DatasetStats]:
    """Convert arrays in D4RL's layout to transitions, and return them with their statistics.

    Actions are scaled to [-1, 1], using the bounds of `env` or, if it is None, the range of the
    data. If "next_observations" is missing, the last row of each truncated episode is dropped.
    """
    data = check_arrays(raw, env)
    rewards = data["rewards"]
    terminals = data["terminals"] != 0
    ends = episode_ends(data, env, env_id)
    if "next_observations" in data:
        # Only a terminal row can have a blank here, and its target does not use it.
        next_obs = data["next_observations"]
        if not np.isfinite(next_obs).all():
            next_obs = np.where(np.isfinite(next_obs), next_obs, data["observations"])
        keep = np.full(len(ends), True)
    else:
        # The next observation is in the next row, unless that row starts a new episode. A terminal
        # row is kept anyway, because its target does not use the next observation.
        next_obs = np.roll(data["observations"], -1, axis=0)
        keep = terminals | ~ends
    require(
        keep.any(),
        "Every row is a timeout, or is the last of its episode for another reason, so no row has "
        "a next observation. Set 'timeouts' only in an episode's last row, and check for blanks "
        "in the column that you made it from. If the rows are unrelated transitions, add "
        "'next_observations'.",
    )

    if env is None:
        low = data["actions"].min(axis=0)
        high = data["actions"].max(axis=0)
    else:
        low = cast(Box, env.action_space).low.ravel()
        high = cast(Box, env.action_space).high.ravel()
    actions = scale_actions(data["actions"], low, high)
    columns = [data["observations"], actions, rewards, next_obs, terminals]
    columns = [np.asarray(column[keep], np.float32) for column in columns]

    starts = np.flatnonzero([True, *ends[:-1]])
    returns = np.add.reduceat(rewards.astype(float), starts)
    stats = DatasetStats(
        transitions=int(keep.sum()),
        episodes=len(starts),
        mean_return=float(returns.mean()),
        scored_return=_scored_return(data, next_obs, env, env_id),
        checksum=sum(zlib.crc32(column.data) for column in columns),
    )
    if env is None:
        stats["action_bounds"] = [low.tolist(), high.tolist()]
    return Transitions(*columns), stats


def _scored_return(data: Columns, next_obs: np.ndarray, env: gym.Env | None, env_id: str) -> float:
    """Compute the dataset's mean return by the rules that an evaluation applies to the policy."""
    if _is_maze2d(env_id) and env is not None:
        # These datasets are one unbroken run, which their timeouts divide into short trips. We
        # report what that run earns in as many steps as an evaluation episode has.
        return float(data["rewards"].mean(dtype=float) * time_limit(env))

    # The default time limit that `make_env` adds says nothing about the recorded episodes.
    ends = episode_ends(data, None if _has_default_limit(env) else env, env_id)
    starts = np.flatnonzero([True, *ends[:-1]])
    rewards = data["rewards"].astype(float)

    # An evaluation stops at the time limit, so the dataset's rewards after it are not counted.
    follows_on = (next_obs[:-1] == data["observations"][1:]).all(axis=1)
    # If the rows are shuffled, their positions in an episode are unknown.
    if follows_on.sum() > len(ends) / 2:
        lengths = np.diff(starts, append=len(ends))
        steps = np.arange(len(ends)) - np.repeat(starts, lengths)
        rewards[steps >= time_limit(env)] = 0

    if task_name(env_id) in ("antmaze", "kitchen"):
        # These datasets store a reward at every step in which a goal is met, but an evaluation
        # counts each goal only once.
        return float(np.maximum.reduceat(rewards, starts).mean())
    return float(np.add.reduceat(rewards, starts).mean())


def check_arrays(raw: Columns, env: gym.Env | None) -> Columns:
    """Check a dataset's arrays, and return them as float32, shaped [rows] or [rows, size].

    Raise a UserError if an array is missing or empty, has the wrong shape for the other arrays or
    the environment, or holds a value that is not finite. The exception is the next observation of a
    terminal row, which may be blank.
    """
    require_columns(raw)
    arrays = {key: np.atleast_1d(np.asarray(raw[key], np.float32)) for key in raw}
    rows = len(arrays["observations"])
    for key, array in arrays.items():
        require(array.size, f"The dataset's '{key}' is empty.")
    if env is None:
        obs_dim = arrays["observations"][0].size
        act_dim = arrays["actions"][0].size
    else:
        obs_dim = gym.spaces.flatdim(env.observation_space)
        act_dim = gym.spaces.flatdim(env.action_space)
    sizes = {"observations": obs_dim, "next_observations": obs_dim, "actions": act_dim}

    for key, array in arrays.items():
        subject = f"The dataset's '{key}'"
        size = sizes.get(key, 1)
        if len(array) != rows:
            remedy = "Save a row for each step in every array."
            raise UserError(
                f"{subject} has {len(array)} rows but 'observations' has {rows}. {remedy}"
            )
        if array[0].size != size and env is not None and key in sizes:
            remedy = (
                "Give the environment that recorded the data or, with no simulator, --env-id none."
            )
            raise UserError(
                f"{subject} has {array[0].size} columns, but --env-id needs {size}. {remedy}"
            )
        require(array[0].size == size, f"{subject} has {array[0].size} columns. It needs {size}.")
        arrays[key] = array.reshape(rows, size) if key in sizes else array.reshape(rows)

    for key, array in arrays.items():
        finite = np.isfinite(array.reshape(rows, -1)).all(axis=1)
        if key == "next_observations":
            finite |= arrays["terminals"] != 0
        require(
            finite.all(),
            f"The dataset's '{key}' is not finite in row {finite.argmin()}. Correct or remove that "
            "row.",
        )
    return arrays


def require_columns(raw: Columns) -> None:
    """Raise a UserError if the dataset lacks observations, actions, rewards or terminals."""
    for key in REQUIRED:
        remedy = f"It needs {', '.join(REQUIRED)}, each as one array for all the steps."
        require(key in raw, f"The dataset has no '{key}'. {remedy}")


def episode_ends(data: Columns, env: gym.Env | None, env_id: str) -> np.ndarray:
    """Mark the last row of each episode, whether the episode was terminated or truncated."""
    ends = np.full(len(data["rewards"]), False)
    for key in ("timeouts", "cuts"):  # A repaired log has "cuts" where its recording breaks off.
        ends |= data.get(key, 0) != 0
    if task_name(env_id) != "antmaze":  # AntMaze's trajectories continue after the goal.
        ends |= data["terminals"] != 0
    if "timeouts" not in data:
        # Without timeouts, we assume that episodes were truncated at the environment's time limit.
        horizon = time_limit(env)
        for start, stop in pairwise([0, *np.flatnonzero(ends) + 1, len(ends)]):
            ends[start + horizon - 1 : stop : horizon] = True
    ends[-1] = True
    return ends


def scale_actions(actions: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Scale actions from [low, high] to [-1, 1], clipping any that are out of bounds.

    Warn if any are clipped, or if the actions and the bounds seem to be in different units.
    """
    least = actions.min(axis=0)
    most = actions.max(axis=0)
    ranges = f"The actions span {describe_range(least, most)}"
    ranges += f" and the bounds are {describe_range(low, high)}."
    outside = np.count_nonzero((actions < low) | (actions > high))
    in_unit_box = 0.9 < np.abs(actions).max() <= 1 and np.abs([low, high]).max() > 1.1
    narrow = (most > least).any() and (most - least < 0.01 * (high - low)).all()
    if outside:
        count = f"{outside} of the dataset's {actions.size} action values"
        warn(f"{count} were out of bounds, and have been clipped. {ranges}")
    elif in_unit_box or narrow:
        warn(
            f"the actions may be in other units than the environment's. {ranges} Convert the "
            "actions, or correct the bounds."
        )
    width = np.where(high > low, high - low, 1)
    return (2 * actions.clip(low, high) - (high + low)) / width
