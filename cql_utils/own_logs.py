"""Load a log, which is a dataset that the user recorded, from any of several common layouts.

Clear mistakes are repaired, and possible mistakes produce a warning. A repair may add a "cuts"
array, which marks each row after which the recording breaks off. Such a row truncates its episode.
"""

import math
import re
from contextlib import suppress
from itertools import product
from pathlib import Path

import gymnasium as gym
import numpy as np

from cql_utils import _log_checks
from cql_utils.array_files import (
    DONES,
    MANUAL,
    Shapes,
    choose_names,
    list_arrays,
    read_file,
    spelling,
)
from cql_utils.d4rl import KEYS, Columns, task_name
from cql_utils.envs import time_limit
from cql_utils.errors import UserError, require, shorten, warn
from cql_utils.transitions import (
    DatasetStats,
    Transitions,
    check_arrays,
    episode_ends,
    make_transitions,
    require_columns,
)

HINTS = {  # If a column is missing, an unread array whose name has one of these words may hold it.
    "next_observations": "next|prime|tp1",
    "timeouts": "mask|done|term|trunc|timeout|episode|ep_|traj|first|last|reset|valid|discount",
}


def load_own_file(
    path: Path, env: gym.Env | None, env_id: str, began_with: int | None = None
) -> tuple[Transitions, DatasetStats]:
    """Read and repair a user's log, report how it was read, and return transitions and statistics.

    When a saved run is resumed, `began_with` is the checksum of the data that it started with. If
    that matches the file without repairs, the unrepaired data is returned so that the run can
    continue.
    """
    shapes = list_arrays(path)
    names = choose_names(shapes)
    try:
        log = _read_and_repair(path, names, env, env_id)
        data, stats = make_transitions(log, env, env_id)
    except UserError as error:
        found = shorten([f"{name} {list(shape)}" for name, shape in shapes.items()])
        problem = str(error).splitlines()[0]
        raise UserError(f"{problem}\n{path} holds {found}. {MANUAL}") from error

    if began_with not in (None, stats["checksum"]):
        with suppress(UserError):  # If neither version matches, `runs.restore` reports the error.
            old_data, old_stats = load_unmended(path, env, env_id)
            if old_stats["checksum"] == began_with:
                warn(
                    "this run began with an older release, which read the file without repairs, "
                    "and it will continue on that data. Start a new run to use the repaired data."
                )
                return old_data, old_stats

    ends = episode_ends(log, env, env_id)
    report_reading(names, shapes, ends, log["terminals"] != 0)
    check_successors(log, ends)
    _log_checks.warn_of_too_many_ends(log)
    # D4RL's units suit its presets, even though some of its objects hardly move.
    if not task_name(env_id):
        _log_checks.warn_of_small_units(log["observations"])
    if "next_observations" not in log:
        _log_checks.warn_of_lost_rewards(log["rewards"], ends & (log["terminals"] == 0))
    return data, stats


def _read_and_repair(
    path: Path, names: dict[str, str], env: gym.Env | None, env_id: str
) -> Columns:
    """Read the arrays that `names` chooses, check them, and make every repair that they need."""
    log = read_file(path, names)
    require_columns(log)
    log = flatten_streams(log)
    _warn_of_other_kinds(log, has_simulator=env is not None)
    log = split_final_observations(log, env, env_id)
    log = check_arrays(log, env)
    # These come before any row is dropped, so that a warning gives the file's row number.
    if env is None:
        _log_checks.warn_of_stray_actions(log["actions"])
    _log_checks.warn_of_stray_observations(log["observations"])
    log = drop_unfilled_rows(log)
    # An episode with late actions has one extra row, so the environment's time limit would put its
    # end in the wrong place.
    _log_checks.warn_of_late_actions(log, episode_ends(log, None, env_id))
    log = drop_reset_rows(log, episode_ends(log, env, env_id))
    if not np.isin(log["terminals"], (0, 1)).all():
        warn(
            f"the values of '{names['terminals']}' are not all 0 or 1. Every non-zero value is "
            "read as the end of an episode."
        )
    return separate_time_limits(log, names["terminals"], env, env_id)


def load_unmended(path: Path, env: gym.Env | None, env_id: str) -> tuple[Transitions, DatasetStats]:
    """Load a file without repairs, as the first release did, so that its runs can continue."""
    known = [*KEYS, "terminations", "truncations"]
    shapes = {name: shape for name, shape in list_arrays(path).items() if name in known}
    return make_transitions(read_file(path, choose_names(shapes)), env, env_id)


# --- Repairs ---


def flatten_streams(log: Columns) -> Columns:
    """Flatten arrays shaped [time, env, ...] or [episode, time, ...] to one row for each step.

    The steps of each environment or episode stay together and in time order.
    """
    obs = log["observations"]
    if obs.ndim < 3 or any(array.ndim < 2 for array in log.values()):
        return log
    if log["rewards"].shape[1] == 1:
        return log
    # The time axis is the one along which neighbours differ least, relative to the variance.
    roughness = [math.inf, math.inf]
    for axis in (0, 1):
        if obs.shape[axis] > 1:
            spread = obs.var(axis=axis, ddof=1).mean() + 1e-12
            roughness[axis] = np.square(np.diff(obs, axis=axis)).mean() / spread
    if roughness[0] < roughness[1]:
        log = {key: array.swapaxes(0, 1) for key, array in log.items()}
    streams, steps = log["rewards"].shape[:2]
    print(f"The arrays hold {streams:,} environments or episodes, of {steps:,} steps each.")
    log = {key: array.reshape(-1, *array.shape[2:]) for key, array in log.items()}
    return log | {"cuts": np.arange(streams * steps) % steps == steps - 1}


def split_final_observations(log: Columns, env: gym.Env | None, env_id: str) -> Columns:
    """Build "next_observations", if each episode or recording ends with one extra observation."""
    obs = log["observations"]
    rows = len(log["rewards"])
    if "next_observations" in log or not rows < len(obs) <= 2 * rows:
        return log
    steps = check_arrays(log | {"observations": np.zeros_like(obs[:rows])}, env)
    recording_ends = (steps.get("cuts", 0) != 0) | (np.arange(rows) == rows - 1)
    for ends in (episode_ends(steps, env, env_id), recording_ends):
        if ends.sum() == len(obs) - rows:
            print(
                f"{ends.sum():,} observations have no action, so each is read as the final "
                "observation of an episode."
            )
            # Each row's index must skip the final observations of all earlier episodes.
            own = np.arange(rows) + np.cumsum(ends) - ends
            return log | {"observations": obs[own], "next_observations": obs[own + 1]}
    return log


def drop_unfilled_rows(log: Columns) -> Columns:
    """Drop the rows that are all zeros, if they look like the unfilled part of a replay buffer."""
    blank = np.full(len(log["rewards"]), True)
    for key in log.keys() & KEYS:
        blank &= ~log[key].reshape(len(blank), -1).any(axis=1)
    two_in_a_row = blank[:-1] & blank[1:]
    if not two_in_a_row.any():
        return log
    # If a step leads to an all-zero observation, that is a real state where the system may rest.
    if "next_observations" in log and (log["next_observations"][~blank] == 0).all(axis=1).any():
        return log
    require(not blank.all(), "The dataset is all zeros. Save the buffer once it has been filled.")
    return drop_rows(log, blank, "they are all zeros, like the unfilled part of a buffer")


def drop_reset_rows(log: Columns, ends: np.ndarray) -> Columns:
    """Drop the false transitions that lead from the end of one episode to the start of the next.

    A vector environment resets automatically, so a simple logging loop records each reset as if it
    were an ordinary step. `ends` marks the last row of each episode.
    """
    obs = log["observations"]
    has_successors = "next_observations" in log
    next_obs = log["next_observations"] if has_successors else np.roll(obs, -1, axis=0)
    # Consecutive steps of one environment are this many rows apart.
    stride = interleaved_streams(obs, next_obs)
    ended = ends & (log.get("cuts", 0) == 0)
    last_rows = np.flatnonzero(ended[:-stride])
    first_rows = last_rows + stride
    # If resets were recorded, the row after an episode's end starts from its last next observation.
    if len(last_rows) < 2 or not np.array_equal(next_obs[last_rows], obs[first_rows]):
        return log

    reason = "they lead from one episode's end to the next one's start"
    moves = np.abs(next_obs - obs) / (obs.std(axis=0) + 1e-9)

    # In Gymnasium, the step after an episode's end performs the reset, and has a reward of 0.
    dense_rewards = has_successors and np.mean(log["rewards"] != 0) > 0.5
    if not log["rewards"][first_rows].any() and (dense_rewards or leaps(moves, first_rows)):
        return drop_rows(log, np.isin(np.arange(len(obs)), first_rows), reason)

    # In older libraries, an episode's last step returns the first observation of the next episode.
    timed_out = (log.get("timeouts", 0) != 0) & (log["terminals"] == 0)
    if has_successors and timed_out.any() and leaps(moves, timed_out):
        _log_checks.warn_of_lost_rewards(log["rewards"], timed_out)
        return drop_rows(log, timed_out, reason)
    return log


def interleaved_streams(obs: np.ndarray, next_obs: np.ndarray) -> int:
    """Count the parallel environments whose steps alternate in the rows, up to 256.

    The count is the index of the row that continues from row 0, or 1 if there is no such row.
    """
    for row in range(1, min(257, len(obs))):
        if np.array_equal(next_obs[0], obs[row]):
            return row
    return 1


def leaps(moves: np.ndarray, rows: np.ndarray) -> bool:
    """Return whether most observation columns change far more at `rows` than they usually do."""
    further = np.median(moves[rows], axis=0) > 3 * moves.mean(axis=0)
    return further.sum() > moves.any(axis=0).sum() / 2


def drop_rows(log: Columns, wrong: np.ndarray, reason: str) -> Columns:
    """Remove the rows that `wrong` marks, with a warning that gives `reason`.

    The row before each removed one is marked in "cuts", so that no transition spans the removed
    rows.
    """
    if not wrong.any():
        return log
    warn(f"{wrong.sum():,} of the {len(wrong):,} rows are left out: {reason}.")
    cuts = (log.get("cuts", 0) != 0) | np.append(wrong[1:], False)
    return {key: array[~wrong] for key, array in (log | {"cuts": cuts}).items()}


def separate_time_limits(log: Columns, name: str, env: gym.Env | None, env_id: str) -> Columns:
    """Separate truncations from terminations, if the log has one "done" flag for both.

    `name` is the file's name for the array that was read as "terminals". If it is not a name such
    as "done", the flags are left unchanged, and those that look like time limits produce a warning.
    """
    terminals = log["terminals"] != 0
    timeouts = log.get("timeouts", 0) != 0
    at_limit = terminals & at_time_limit(episode_ends(log, env, env_id), time_limit(env))
    is_done_flag = spelling(name) in map(spelling, DONES.split())
    remedy = "Mark terminations only in 'terminals', and time limits only in 'timeouts'."

    if is_done_flag and "timeouts" in log:  # In Stable-Baselines3, a time limit sets both flags.
        return log | {"terminals": terminals & ~timeouts}
    if is_done_flag and terminals.any():
        guess = (
            f"{at_limit.sum():,} of its {terminals.sum():,} episode ends are read as time limits"
        )
        check = "That is wrong if the task itself terminates at a fixed step."
        problem = f"'{name}' does not say why an episode ended"
        warn(f"{problem}. Judging by the episodes' lengths, {guess}. {check} {remedy}")
        cuts = at_limit | (log.get("cuts", 0) != 0)
        return log | {"terminals": terminals & ~at_limit, "cuts": cuts}

    suspects = at_limit
    # A file that has any timeout without a terminal already tells the two apart.
    if "timeouts" in log:
        suspects = at_limit & timeouts & terminals[timeouts].all()
    if suspects.any():
        problem = f"'{name}' is set at {suspects.sum():,} episode ends that look like time limits"
        check = (
            "That is right if the task itself terminates at that step, with no more reward to come."
        )
        warn(f"{problem}, so Q does not bootstrap there. {check} If not, fix the flags. {remedy}")
    return log


def at_time_limit(ends: np.ndarray, limit: int) -> np.ndarray:
    """Mark the last row of each episode that seems to have been ended by a time limit.

    If at least two episodes, and at least a tenth of them, share the longest length, that length is
    taken as the time limit unless it is 1. Otherwise, `limit` is used.
    """
    lengths = np.zeros(len(ends), int)
    lengths[ends] = np.diff(np.flatnonzero(ends), prepend=-1)
    longest = lengths == lengths.max()
    if lengths.max() > 1 and longest.sum() >= max(2, ends.sum() / 10):
        return longest
    return lengths == limit


# --- Reporting ---


def _warn_of_other_kinds(log: Columns, has_simulator: bool) -> None:
    """Warn if the log seems to have image observations or discrete actions.

    cql_continuous.py would treat the images as flat vectors, and the actions as continuous.
    """
    recipe = (
        "The agent in cql_atari.py takes discrete actions and any network (see docs/tutorial.md)."
    )
    obs = log["observations"][:100]
    is_grid = obs.ndim > 3 or sum(size >= 16 for size in obs.shape[1:]) == 2
    is_bytes = np.isin(obs, range(256)).all() or np.isin((obs * 255).round(2), range(256)).all()
    if math.prod(obs.shape[1:]) >= 400 and (is_grid or is_bytes):
        warn(
            f"the observations, of shape {list(obs.shape[1:])}, may be images. They are flattened "
            "for a fully connected network, which learns poorly from pixels. Save features of the "
            f"images instead. {recipe}"
        )
    if has_simulator or not log["actions"].size:
        return
    # Beside continuous columns, whole numbers with a wide range are probably a rounded quantity.
    limit = 64 if np.isin(log["actions"], range(-1, 64)).all() else 10
    for column, actions in enumerate(log["actions"].reshape(len(log["actions"]), -1).T):
        values = np.unique(actions)
        are_indices = np.isin(values, range(-1, limit)).all() and len(values) > 1 and values[0] <= 1
        is_a_switch = len(values) == 2 and (values == values.round()).all() and len(actions) >= 100
        if are_indices or is_a_switch:
            warn(
                f"in column {column} (from 0), the actions are whole numbers from {values[0]:g} to "
                f"{values[-1]:g}, so they may be discrete choices. This policy is continuous, and "
                f"will also output values between them. {recipe}"
            )


def report_reading(
    names: dict[str, str],
    shapes: Shapes,
    ends: np.ndarray,
    terminals: np.ndarray,
) -> None:
    """Print which array was read as each column, and how the episodes end.

    Also warn about any unread array whose name suggests episode ends or next observations.
    """
    used = [name if name == column else f"{name} as {column}" for column, name in names.items()]
    unread = [name for name in shapes if name not in names.values()]
    print(f"Read: {', '.join(used)}. Not read: {shorten(unread) or 'nothing'}.")
    ended = (ends & terminals).sum()
    print(
        f"Episodes: {ended:,} end by termination and {ends.sum() - ended:,} by truncation (a time "
        "limit or a break in the log)."
    )
    for (column, words), name in product(HINTS.items(), unread):
        for_each_row = shapes[name][:1] == shapes[names["rewards"]][:1]
        is_hinted = for_each_row and bool(re.search(words, name.lower()))
        if column == "timeouts" and not for_each_row:
            is_hinted = _may_list_episodes(name, shapes[name], ends)
        if column not in names and is_hinted:
            warn(
                f"'{name}' is not read, but it may mark the ends of episodes or hold next "
                "observations. If so, use it to save 'terminals' (terminations), 'timeouts' "
                "(truncations) or 'next_observations'."
            )


def _may_list_episodes(name: str, shape: tuple[int, ...], ends: np.ndarray) -> bool:
    """Return whether an array may have an entry for each episode, and more than `ends` marks."""
    words = f"{HINTS['timeouts']}|start|begin|end|stop|len|bound|offset|split|path|rollout"
    found = ends.sum()
    most_entries = found + 1 if found > 1 else 1  # A list of boundaries includes both outer ones.
    is_longer = bool(shape) and most_entries < shape[0] < len(ends)
    return is_longer and bool(re.search(words, name.lower()))


def check_successors(log: Columns, ends: np.ndarray) -> None:
    """Warn if the next observations look wrong.

    If the log has "next_observations", they must not be copies of the observations, or be on a
    different scale. If it does not, they come from the next row, so the rows must be in time order.
    """
    # In float32, rounding would give a constant column a non-zero standard deviation.
    obs = log["observations"][:5000].astype(float)
    varying = obs.std(axis=0) > 1e-6 * np.abs(obs).max(axis=0)
    if len(obs) < 100 or not varying.any() or log["terminals"].mean() > 0.5:
        return
    if "next_observations" in log:
        if np.array_equal(log["next_observations"], log["observations"]):
            warn(
                "the next observations equal the observations, perhaps because the environment "
                "reuses one array. Copy each observation as you log it."
            )
        next_obs = log["next_observations"][:5000].astype(float)
        next_obs = np.where(np.isfinite(next_obs), next_obs, obs)  # It may be blank if terminal.
        shift = np.abs(obs.mean(axis=0) - next_obs.mean(axis=0))
        stretch = np.abs(obs.std(axis=0) - next_obs.std(axis=0))
        # This excludes columns that rarely change, such as contact forces.
        is_continuous = (obs != next_obs).mean(axis=0) > 0.5
        unlike = varying & is_continuous & (shift + stretch > 0.7 * obs.std(axis=0))
        # In short episodes, the two distributions may really differ.
        if unlike.any() and ends.mean() < 0.1:
            columns = shorten([str(column) for column in np.flatnonzero(unlike)])
            problem = (
                "the next observations may be scaled or ordered differently from the observations"
            )
            warn(f"{problem}. Compare their columns {columns} (from 0).")
        return

    # A column that rarely changes, such as a goal, says nothing about the order within episodes.
    varying &= (obs[1:] != obs[:-1]).mean(axis=0) > 0.1
    if not varying.any():
        return

    def change(lag: int) -> np.ndarray:
        """Return the mean absolute difference between rows `lag` apart, for each varying column."""
        return np.abs(obs[lag:] - obs[:-lag]).mean(axis=0)[varying]

    # A column's roughness is near 0 if it changes smoothly, and near 1 if neighbouring rows differ
    # as much as random pairs of rows do.
    shuffled = np.random.default_rng(0).permutation(obs)
    change_at_random = np.abs(obs - shuffled).mean(axis=0)[varying]
    # The maximum prevents a division by zero.
    roughness = change(1) / np.maximum(change_at_random, change(1) / 10)
    # If k environments are interleaved, rows k apart are the most alike. We try k up to 64.
    half_an_episode = len(ends) // (2 * ends.sum())
    lags = range(2, min(65, half_an_episode))
    interleaved = any(np.median(change(lag) / change(1)) < 0.5 for lag in lags)
    if roughness.min() > 0.7 or (interleaved and np.median(roughness) > 0.5):
        warn(
            "the rows may be shuffled or interleaved, because each is very different from the one "
            "before. Ignore this if you saved them in time order, one episode after another. "
            "Otherwise, add 'next_observations', because the next row does not hold the next "
            "observation."
        )
