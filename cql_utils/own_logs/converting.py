"""Convert a log in any layout to complete transitions, and refuse what is certainly wrong.

Complete transitions have a row for each step, in an array for each of d4rl.KEYS and in three more.
"row" is each step's row in the user's file. The other two flag steps that count in the dataset's
return but are not trained on: "incomplete" the last row of a truncated episode whose next
observation is unknown, and "stray" a row with a wrong value.
"""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from cql_utils.d4rl import Arrays
from cql_utils.errors import require
from cql_utils.own_logs.reading import REMEDY


def separate_flags(log: Arrays) -> Arrays:
    """Replace "dones", which marks both kinds of end, with the flag that the log lacks."""
    for key in log.keys() & {"terminals", "timeouts", "dones"}:
        require(np.isin(log[key], [0, 1]).all(), f"The values of '{key}' must be 0 or 1.")
        require(log[key].size == log["rewards"].size, f"'{key}' must have a value for each reward.")
        log[key] = log[key].reshape(log["rewards"].shape) == 1
    dones = log.pop("dones", None)
    if dones is not None and "terminals" not in log:  # as in Stable-Baselines3
        log["terminals"] = dones & ~log["timeouts"] if "timeouts" in log else dones
    elif dones is not None and "timeouts" not in log and (dones != log["terminals"]).any():
        log["timeouts"] = dones & ~log["terminals"]  # as in d3rlpy 1
    return log


def convert(log: Arrays, time_limit: int | None) -> Arrays:
    """Put one transition in each row, and leave out the blank rows of an unfilled buffer."""
    log = log | {"row": np.indices(log["rewards"].shape)[0]}

    # Shape the arrays as [stream, time, ...]. A stream is one episode, or a run of several.
    is_by_episode = False
    if math.prod(log["rewards"].shape[1:]) == 1:
        log = {key: array[None] for key, array in log.items()}
    elif is_time_first(log):
        log = {key: array.swapaxes(0, 1) for key, array in log.items()}
    else:
        is_by_episode = log["rewards"].shape[1] <= (time_limit or math.inf)

    steps = log["rewards"].shape[1]
    log = {key: array.reshape(-1, *array.shape[2:]) for key, array in log.items()}
    if "next_observations" not in log:
        add_next_observations(log, steps, is_by_episode)
    rows = len(log["rewards"])
    for key, array in log.items():
        require(len(array) == rows, f"'{key}' is {list(array.shape)}, but there are {rows} steps.")
    return leave_out_blanks(log, steps)


def is_time_first(log: Arrays) -> bool:
    """Tell whether the arrays are shaped [time, env, ...], and not [episode, time, ...]."""
    first, second = log["rewards"].shape[:2]
    for key, array in log.items():
        allowed = [(first, second)]
        if key == "observations":
            allowed += [(first + 1, second), (first, second + 1)]
        require(array.shape[:2] in allowed, f"'{key}' must start with the axes {[first, second]}.")

    # Use the surest sign of time that the log has.
    obs = log["observations"]
    is_end = marked_ends(log).reshape(first, second)
    if obs.shape[:2] != (first, second):  # There is one more observation along time.
        return len(obs) > first
    if first == 1:
        return False
    if "next_observations" in log and log["next_observations"].shape == obs.shape:
        next_obs = log["next_observations"]
        return (next_obs[:-1] == obs[1:]).mean() > (next_obs[:, :-1] == obs[:, 1:]).mean()
    if is_end[-1].all() != is_end[:, -1].all():  # Every stream ends at the last time step.
        return is_end[-1].all()
    ranked = ranks(obs[:1000, :1000])
    difference = np.nansum(smoothness(ranked) - smoothness(ranked.swapaxes(0, 1)))
    by_chance = 3 * math.sqrt(ranked.shape[2] / math.prod(ranked.shape[:2]))
    require(abs(difference) > by_chance, f"Nothing shows which axis is time. {REMEDY}")
    return difference > 0


def marked_ends(log: Arrays) -> np.ndarray:
    """Mark each step in which a flag ends the episode, as a flat array."""
    return (log["terminals"] | log.get("timeouts", False)).ravel()


def add_next_observations(log: Arrays, steps: int, is_by_episode: bool) -> None:
    """Take each step's next observation from the row after it."""
    obs = log["observations"]
    terminals = log["terminals"].ravel()
    is_stream_end = np.arange(len(terminals)) % steps == steps - 1
    is_end = marked_ends(log) | is_stream_end
    finals = len(obs) - len(is_end)  # the number of final observations, which have no action
    require(
        finals in (0, is_stream_end.sum(), is_end.sum()),
        f"There are {len(obs):,} observations for {len(is_end):,} steps in {is_end.sum():,} "
        "episodes. Save one for each step, or one more for each episode.",
    )
    all_terminate = finals > 0 and finals == terminals.sum()
    require(
        "timeouts" in log or is_by_episode or all_terminate,
        "The file has neither 'timeouts' nor 'next_observations', so nothing shows where a time "
        f"limit or a reset cut an episode short. {REMEDY}",
    )

    # Each step's row among the observations must skip the final observations before it.
    has_final = is_end if finals == is_end.sum() else is_stream_end & (finals > 0)
    rows = np.arange(len(is_end)) + np.cumsum(has_final) - has_final
    log["observations"] = obs[rows]
    log["next_observations"] = obs[(rows + 1) % len(obs)]
    if finals and (finals == is_end.sum() or is_by_episode):
        return
    # A terminal row is complete anyway, because its target does not use the next observation.
    log["incomplete"] = is_end & ~has_final & ~terminals
    is_new = (obs[rows] != obs[rows - 1]).reshape(len(rows), -1).any(axis=1)  # Padding repeats.
    if is_end[is_new].sum() > 2 / 3 * is_new.sum():  # One-step episodes do not lead on.
        log["next_observations"][terminals] = log["observations"][terminals]


def leave_out_blanks(log: Arrays, steps: int) -> Arrays:
    """Leave out the rows that are zero throughout, unless the real rows may be joined to them."""

    def is_zero(key: str) -> np.ndarray:
        return np.count_nonzero(log[key].reshape(len(log[key]), -1), axis=1) == 0

    is_end = marked_ends(log)
    is_derived = "incomplete" in log  # each next observation was taken from the next row
    is_blank = is_zero("observations") & is_zero("actions") & is_zero("rewards")
    if is_derived:  # a flag may truncate a buffer at its last row, even if that is unfilled
        is_last = np.arange(len(is_end)) % steps == steps - 1
        is_blank &= ~is_end | (is_last & log["incomplete"])
    else:
        is_blank &= ~is_end & is_zero("next_observations")
    require(not is_blank.all(), "The file holds only zeros.")
    streams = is_blank.reshape(-1, steps)
    is_tail = np.logical_and.accumulate(streams[:, ::-1], axis=1)[:, ::-1]

    leads_to_zero = is_zero("next_observations") & ~is_blank & ~is_end
    if is_derived:  # the step before a stream's blank tail has no next observation
        leads_to_zero &= ~np.roll(is_tail, -1).ravel()
    starts_at_zero = is_blank[0] or (is_zero("observations") & ~is_blank).any()
    if starts_at_zero or leads_to_zero.any():  # zero is a real state, so only a tail is blank
        is_reached = (leads_to_zero.reshape(-1, steps)[:, :-1] & is_tail[:, 1:]).any(axis=1)
        is_real = is_reached | is_end[steps - 1 :: steps]
        is_blank = (is_tail & ~is_real[:, None]).ravel()

    if is_derived:
        log["incomplete"] |= np.roll(is_blank, -1) & ~log["terminals"].ravel()
    if is_blank.any():
        print(f"{is_blank.sum():,} of the {len(is_blank):,} rows are left out, as they are zeros.")
    return {key: array[~is_blank] for key, array in log.items()}


def tidy(log: Arrays, env: Any) -> Arrays:
    """Give complete transitions their standard shapes and types, and refuse impossible values."""
    rows = len(log["rewards"])
    obs_dim = log["observations"][0].size
    act_dim = log["actions"][0].size
    if env is not None:
        needed = gym.spaces.flatdim(env.observation_space), gym.spaces.flatdim(env.action_space)
        require(
            (obs_dim, act_dim) == needed,
            f"The dataset's observations and actions have {obs_dim} and {act_dim} columns, but "
            f"the simulator's have {needed[0]} and {needed[1]}. Give the --env-id that recorded "
            "the data or, with no simulator, --env-id none.",
        )

    tidied = {"row": log.get("row", np.arange(rows)).reshape(rows)}
    for key in ["terminals", "timeouts", "incomplete", "stray"]:
        tidied[key] = log.get(key, np.zeros(rows)).reshape(rows) != 0
    shapes = {"observations": [rows, obs_dim], "actions": [rows, act_dim], "rewards": [rows]}
    for key, shape in (shapes | {"next_observations": [rows, obs_dim]}).items():
        fits = log[key].size == math.prod(shape)
        require(fits, f"'{key}' has the shape {list(log[key].shape)}, but it must be {shape}.")
        tidied[key] = np.asarray(log[key], np.float32).reshape(shape)
        is_finite = np.isfinite(tidied[key]).reshape(rows, -1).all(axis=1)
        if key == "next_observations":
            is_finite |= tidied["terminals"]  # the Bellman target does not use these
        row = tidied["row"][is_finite.argmin()]
        require(is_finite.all(), f"'{key}' is not finite in row {row}. Correct it.")
    return tidied


def check_precision(obs: np.ndarray) -> None:
    """Refuse a column of observations whose changes would be lost in float32."""
    obs = obs.reshape(len(obs), -1)
    obs = obs[obs.any(axis=1)]  # padding with zeros would hide how little a column varies
    if not obs.size:
        return
    std = obs.std(axis=0, dtype=float)
    rounding = np.abs(obs - obs.astype(np.float32)).max(axis=0)
    changes = std > 1e-10 * np.abs(obs[0], dtype=float)  # by more than float64's own rounding
    is_lost = changes & (rounding > 0.03 * std)
    column = is_lost.argmax()
    require(
        not is_lost.any(),
        f"Column {column} (from 0) of the observations is near {obs[0, column]:.6g} but varies by "
        f"only {std[column]:.2g}, which float32 cannot resolve. Subtract an offset from it.",
    )


def separate_environments(log: Arrays) -> Arrays:
    """If the rows of several environments alternate, put each one's rows together."""
    obs = log["observations"][:2000]
    next_obs = log["next_observations"][:2000]
    # With k environments, nearly every row leads on to the row that is k below it.
    counts = range(1, min(257, 2 + len(obs) // 4))
    matches = [(next_obs[:-k] == obs[k:]).all(axis=1).sum() for k in counts]
    if max(matches) - matches[0] < len(obs) / 2:
        return log
    environment = np.arange(len(log["rewards"])) % counts[np.argmax(matches)]
    order = np.argsort(environment, kind="stable")
    return {key: array[order] for key, array in log.items()}


def ranks(values: np.ndarray) -> np.ndarray:
    """Replace values [rows, streams, ...] with their ranks in each column, from 0 to 1.

    Ranks do not depend on a column's units, and a wild reading does not disturb them.
    """
    columns = values.reshape(values.shape[0] * values.shape[1], -1).T
    ranked = [np.searchsorted(np.sort(column), column) / len(column) for column in columns]
    return np.stack(ranked, axis=1).reshape(*values.shape[:2], -1)


def smoothness(values: np.ndarray, lag: int = 1) -> np.ndarray:
    """Measure how alike the rows of values [rows, streams, columns] are when `lag` apart.

    For each column, this is near 1 if it changes smoothly, near 0 if the order of the rows means
    nothing, and NaN if it does not change.
    """
    change = np.square(values[lag:] - values[:-lag]).mean(axis=(0, 1))
    change_at_random = 2 * values.var(axis=0, ddof=1).mean(axis=0)
    return 1 - change / np.where(change_at_random > 1e-12, change_at_random, np.nan)
