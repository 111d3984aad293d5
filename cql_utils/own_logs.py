"""Convert a log, which is a dataset that a user recorded, to complete transitions, or refuse it.

cql_continuous.py reads the file, and afterwards checks the result as it would check any other.
"""

import math
import re
from itertools import product

import numpy as np

from cql_utils.d4rl import Arrays
from cql_utils.errors import require

Shapes = dict[str, tuple[int, ...]]  # This maps each array's name in a file to its shape.
NAMES = {  # Each array's accepted names are listed best first, and compared through `spelling`.
    "observations": "observation obs state s o",
    "actions": "action act a",
    "rewards": "reward rew r",
    "next_observations": "next_observation next_obs next_state new_observation new_obs new_state "
    "observation_next obs_next state_next obs2 next_s s_next s2 o2",
    "terminals": "terminal termination terminated term",
    "timeouts": "timeout truncation truncated trunc time_limit TimeLimit.truncated",
    "dones": "done dones_float is_done episode_terminal",  # These mark both kinds of end.
}
MAY_MARK_ENDS = "done|term|trunc|time.?(out|limit)|mask|discount"  # words in an array's name
REMEDY = "Save 'next_observations', 'terminals' and 'timeouts', as docs/your-data.md describes."


def choose_names(shapes: Shapes) -> dict[str, str]:
    """Map each key of NAMES to the name of the array that holds it, if the file has one."""
    names: dict[str, str] = {}
    exact_first = sorted(shapes, key=lambda name: name not in NAMES)
    for key, known in NAMES.items():
        for candidate, name in product(known.split(), exact_first):
            if spelling(name) == spelling(candidate) and fits(key, name, names, shapes):
                names.setdefault(key, name)

    found = ", ".join(f"{name} {list(shapes[name])}" for name in list(shapes)[:12]) or "nothing"
    for key in ["observations", "actions", "rewards", "terminals"]:
        require(
            key in names or (key == "terminals" and "dones" in names),
            f"The file has no '{key}', as one array for all the steps. It holds {found}. "
            "docs/your-data.md shows how to convert it.",
        )

    # Two of the three flags say how every episode ends. With one, another array may say more.
    has_both_flags = len(names.keys() & {"terminals", "timeouts", "dones"}) > 1
    for name in sorted(shapes.keys() - names.values()):
        is_for_each_step = shapes[name][:1] == shapes[names["rewards"]][:1]
        require(
            has_both_flags or not (is_for_each_step and re.search(MAY_MARK_ENDS, name.lower())),
            f"'{name}' may say how episodes end, but it is not an array that we read. {REMEDY}",
        )

    read = [name if name == key else f"{name} as {key}" for key, name in names.items()]
    print(f"Reading {', '.join(read)}.")
    return names


def spelling(name: str) -> str:
    """Simplify a name for matching, by removing its case, punctuation, plural and `_buf` suffix."""
    letters = re.sub(r"[^a-z0-9]", "", name.lower())
    return re.sub(r"(?<=.)s?(buf|buffer)?$", "", letters)


def fits(key: str, name: str, chosen: dict[str, str], shapes: Shapes) -> bool:
    """Tell whether the array `name` can be `key`, given the arrays that are already `chosen`."""
    if not shapes[name]:  # For example, a single number called `time_limit` is not a flag.
        return False
    # If a file has both `obs` and `state`, its `next_state` is not the next observation.
    has_other_state = "state" in map(spelling, shapes.keys() - chosen.values())
    return not (key == "next_observations" and "state" in spelling(name) and has_other_state)


def convert(log: Arrays, time_limit: int | None) -> Arrays:
    """Convert arrays, under the keys of NAMES, to one transition in each row.

    If the log has no next observations, the result has a flag "incomplete". It marks the last row
    of each truncated episode, whose next observation is then unknown.
    """
    require(all(array.size for array in log.values()), "The dataset is empty.")
    log = separate_flags(log)

    # Shape the arrays as [stream, time, ...]. A stream is one episode, or a run of several.
    is_by_episode = False
    if math.prod(log["rewards"].shape[1:]) == 1:
        log = {key: array[None] for key, array in log.items()}
    elif is_time_first(log):
        log = {key: array.swapaxes(0, 1) for key, array in log.items()}
    else:
        is_by_episode = log["rewards"].shape[1] <= (time_limit or math.inf)

    streams, steps = log["rewards"].shape[:2]
    log = {key: array.reshape(-1, *array.shape[2:]) for key, array in log.items()}
    if "next_observations" in log:
        return log
    require(len(log["actions"]) == streams * steps, "There must be an action for each reward.")
    is_stream_end = np.arange(streams * steps) % steps == steps - 1
    return find_next_observations(log, is_stream_end, is_by_episode)


def separate_flags(log: Arrays) -> Arrays:
    """Replace "dones", which marks both kinds of end, with the flag that the log lacks."""
    for key in log.keys() & {"terminals", "timeouts", "dones"}:
        require(np.isin(log[key], [0, 1]).all(), f"The values of '{key}' must be 0 or 1.")
        require(log[key].size == log["rewards"].size, f"'{key}' must have a value for each reward.")
        log[key] = log[key].reshape(log["rewards"].shape) == 1
    dones = log.pop("dones", None)
    if dones is not None and "terminals" not in log:  # as in Stable-Baselines3
        log["terminals"] = dones & ~log["timeouts"] if "timeouts" in log else dones
    elif dones is not None and "timeouts" not in log:  # as in d3rlpy 1
        log["timeouts"] = dones & ~log["terminals"]
    return log


def is_time_first(log: Arrays) -> bool:
    """Tell whether the arrays are shaped [time, env, ...], and not [episode, time, ...]."""
    first, second = log["rewards"].shape[:2]
    for key, array in log.items():
        allowed = [(first, second)]
        if key == "observations":
            allowed += [(first + 1, second), (first, second + 1)]
        require(array.shape[:2] in allowed, f"'{key}' must start with the axes {[first, second]}.")

    obs = log["observations"]
    if obs.shape[:2] != (first, second) or first == 1:
        return len(obs) > first  # There is one more observation along time.
    ranked = ranks(obs[:1000, :1000])
    lead = np.nansum(smoothness(ranked) - smoothness(ranked.swapaxes(0, 1)))
    by_chance = 3 * math.sqrt(ranked.shape[2] / math.prod(ranked.shape[:2]))
    is_clear = abs(lead) > by_chance or "next_observations" in log
    require(is_clear, f"Nothing shows which axis of the arrays is time. {REMEDY}")
    return lead > 0


def find_next_observations(log: Arrays, is_stream_end: np.ndarray, is_by_episode: bool) -> Arrays:
    """Take each step's next observation from the row after it, where that is the same episode."""
    obs = log["observations"]
    terminals = log["terminals"].ravel()
    timeouts = log["timeouts"].ravel() if "timeouts" in log else np.zeros_like(terminals)
    is_end = terminals | timeouts | is_stream_end
    extra = len(obs) - len(is_end)
    require(
        extra in (0, is_stream_end.sum(), is_end.sum()),
        f"There are {len(obs):,} observations for {len(is_end):,} steps in {is_end.sum():,} "
        "episodes. Save one for each step, or one more for each episode.",
    )
    require(
        "timeouts" in log or is_by_episode or extra == terminals.sum() > 0,
        "The file has neither 'timeouts' nor 'next_observations', so nothing shows where a time "
        f"limit or a reset cut an episode short. {REMEDY}",
    )

    # Each step's row among the observations must skip the final observations before it.
    has_final = is_end if extra == is_end.sum() else is_stream_end & (extra > 0)
    rows = np.arange(len(is_end)) + np.cumsum(has_final) - has_final
    log["observations"] = obs[rows]
    log["next_observations"] = obs[(rows + 1) % len(obs)]
    if extra and (extra == is_end.sum() or is_by_episode):
        return log

    # A terminal row is complete anyway, because its target does not use the next observation.
    is_blank = find_blank_rows(log)
    breaks_off = (is_stream_end & ~has_final) | np.roll(is_blank, -1)
    log["incomplete"] = (breaks_off | (timeouts & ~has_final)) & ~terminals
    is_new = (obs[rows] != obs[rows - 1]).reshape(len(rows), -1).any(axis=1)  # Padding repeats.
    is_one_step = is_end[is_new].sum() > 2 / 3 * is_new.sum()
    leads_nowhere = terminals if is_one_step else breaks_off & ~terminals
    log["next_observations"][leads_nowhere] = log["observations"][leads_nowhere]
    if is_one_step:
        check_one_step_episodes(log["observations"][is_new])
    else:
        check_order(log["observations"][~is_blank], is_end[~is_blank])
    return {key: array[~is_blank] for key, array in log.items()}


def find_blank_rows(log: Arrays) -> np.ndarray:
    """Mark the rows of zeros that pad an episode or a buffer, unless zero is a real state."""
    rows = len(log["observations"])
    is_zero = np.count_nonzero(log["observations"].reshape(rows, -1), axis=1) == 0
    is_idle = ~log["actions"].reshape(rows, -1).any(axis=1) & (log["rewards"].ravel() == 0)
    is_real_state = is_zero[0] or (is_zero & ~is_idle).any()
    if is_real_state or not (is_zero[:-1] & is_zero[1:]).any():
        return np.zeros(rows, bool)
    print(f"{is_zero.sum():,} of the {rows:,} rows are left out, because they are all zeros.")
    return is_zero


def check_one_step_episodes(obs: np.ndarray) -> None:
    """Refuse observations that follow on from each other, although flags end their episodes."""
    require(
        len(obs) < 100 or not (smoothness(ranks(obs[:5000, None])) > 0.5).any(),
        "Most rows are flagged as the end of an episode, but each is close to the one before. Set "
        "'terminals' and 'timeouts' only in an episode's last row, and do not invert them. If "
        "each episode really has one step, save 'next_observations'.",
    )


def check_order(obs: np.ndarray, is_end: np.ndarray) -> None:
    """Refuse rows that are shuffled, or that alternate between several environments."""
    ranked = ranks(obs[:5000, None])
    rows = np.flatnonzero(~is_end[: len(ranked) - 1])
    if len(rows) < 100 or not np.ptp(ranked, axis=0).any():
        return

    # In time order, some column is correlated with its next value, by more than chance.
    now = ranked[rows] - ranked[rows].mean(axis=0)
    later = ranked[rows + 1] - ranked[rows + 1].mean(axis=0)
    by_chance = 3 * now.std(axis=0) * later.std(axis=0) / math.sqrt(len(rows))
    is_correlated = (np.abs((now * later).mean(axis=0)) > by_chance + 1e-12).any()
    # Shuffling would have scattered the flags too, so regular flags show that there was none.
    lengths = np.diff(np.flatnonzero(is_end), prepend=-1)[:-1]
    is_shuffled = not is_correlated and not (len(lengths) > 1 and np.ptp(lengths) == 0)

    # If k environments alternate, rows that are k apart are far more alike than neighbours are.
    lags = range(2, min(257, len(ranked) // 4))
    best = max(np.nanquantile(smoothness(ranked, lag), 0.5, method="lower") for lag in lags)
    typical = np.nanmedian(smoothness(ranked))
    is_interleaved = typical < 0.75 and 1 - best < (1 - typical) / 4
    require(
        not (is_shuffled or is_interleaved),
        "The rows do not seem to be in time order, one episode after another, so the next row "
        f"does not hold the next observation. {REMEDY}",
    )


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
