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

    found = ", ".join(f"{name} {list(shapes[name])}" for name in list(shapes)[:12])
    for key in ["observations", "actions", "rewards", "terminals"]:
        require(
            key in names or (key == "terminals" and "dones" in names),
            f"The file has no '{key}', as one array for all the steps. Its top level holds "
            f"{found or 'no arrays'}. "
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
    require(len(log["actions"]) == streams * steps, "There must be an action for each reward.")
    if "next_observations" not in log:
        return find_next_observations(log, steps, is_by_episode)
    if any(len(array) != streams * steps for array in log.values()):
        return log  # The script names the array whose length is wrong.
    return leave_out(log, find_blank_ends(log, steps))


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


def find_next_observations(log: Arrays, steps: int, is_by_episode: bool) -> Arrays:
    """Take each step's next observation from the row after it, where that is the same episode."""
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
        return log

    # A terminal row is complete anyway, because its target does not use the next observation.
    is_blank = find_blank_rows(log) | find_blank_ends(log, steps)
    is_before_blank = np.roll(is_blank, -1)
    log["incomplete"] = ((is_end & ~has_final) | is_before_blank) & ~terminals

    # Where the next row is surely unrelated, reuse the row's own observation, to show the break.
    is_new = (obs[rows] != obs[rows - 1]).reshape(len(rows), -1).any(axis=1)  # Padding repeats.
    is_unrelated = (is_stream_end | is_before_blank) & log["incomplete"]
    if is_end[is_new].sum() > 2 / 3 * is_new.sum():
        check_one_step_episodes(log["observations"][is_new])
        is_unrelated = terminals
    else:
        check_order(log["observations"][~is_blank], is_end[~is_blank])
    log["next_observations"][is_unrelated] = log["observations"][is_unrelated]
    return leave_out(log, is_blank)


def are_zero(log: Arrays, *keys: str) -> np.ndarray:
    """Mark the rows in which all of the named arrays are zero."""
    counts = [np.count_nonzero(log[key].reshape(len(log[key]), -1), axis=1) for key in keys]
    return np.sum(counts, axis=0) == 0


def find_blank_rows(log: Arrays) -> np.ndarray:
    """Mark the rows of zeros that pad an episode or a buffer, unless zero is a real state."""
    is_blank = are_zero(log, "observations", "actions", "rewards")
    is_real_state = is_blank[0] or (are_zero(log, "observations") & ~is_blank).any()
    has_two_in_a_row = (is_blank[:-1] & is_blank[1:]).any()
    return is_blank & (has_two_in_a_row and not is_real_state)


def find_blank_ends(log: Arrays, steps: int) -> np.ndarray:
    """Mark the rows of zeros that end a stream, in a log whose episodes start from zero too."""
    is_blank = are_zero(log, "observations", "actions", "rewards").reshape(-1, steps)
    is_tail = np.logical_and.accumulate(is_blank[:, ::-1], axis=1)[:, ::-1]
    is_end = marked_ends(log).reshape(-1, steps)
    follows_an_end = (is_end & ~is_tail)[:, :-1] & is_tail[:, 1:]
    is_padded = follows_an_end.any(axis=1) & (len(is_tail) > 1)
    is_unfilled = ~(is_end & is_tail).any(axis=1) & (is_tail.sum(axis=1) > 1)
    starts_at_zero = are_zero(log, "observations")[0] and not is_tail.all()
    return (is_tail & (is_padded | is_unfilled)[:, None] & starts_at_zero).ravel()


def leave_out(log: Arrays, is_blank: np.ndarray) -> Arrays:
    """Remove the blank rows, and say how many there are."""
    if is_blank.any():
        print(f"{is_blank.sum():,} of the {len(is_blank):,} rows are left out, as they are zeros.")
    return {key: array[~is_blank] for key, array in log.items()}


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
    lengths = np.diff([-1, *np.flatnonzero(is_end[:-1]), len(is_end) - 1])
    is_shuffled = not is_correlated and not (len(lengths) > 2 and np.ptp(lengths[:-1]) == 0)

    # If k environments alternate, rows that are k apart are far more alike than neighbours are.
    lags = range(1, min(257, len(ranked) // 4, lengths.max()))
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
