"""Raise doubts about complete transitions that look wrong, but may be right.

A guess never changes the data. So a doubt is refused, until the user answers it with --on-doubt.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cql_utils import envs
from cql_utils.d4rl import Arrays
from cql_utils.episodes import is_marked_end, leads_on, split_episodes
from cql_utils.errors import UserError, require
from cql_utils.own_logs.converting import ranks, smoothness


class Source(NamedTuple):
    """What is known about a log besides its transitions."""

    env: Any  # its simulator, or None
    action_space: Any  # the bounds to which actions are clipped, or None
    has_timeouts: bool = True  # these two are false if the file lacked that array
    has_next_observations: bool = True


class Doubt(NamedTuple):
    """What was seen and how to correct it, with the rows at fault if it is about only some."""

    message: str
    rows: np.ndarray | None = None  # a flag for each row
    mark: str = ""  # real steps are not removed, but get this flag, so that their rewards count


Doubts = Iterator[Doubt]


def settle(log: Arrays, source: Source, checks: Sequence[Callable], on_doubt: str) -> Arrays:
    """Run the checks, and then keep the log, drop its doubtful rows or refuse it, as asked."""
    require(on_doubt in ("refuse", "keep", "drop"), "--on-doubt must be refuse, keep or drop.")
    if on_doubt == "keep":
        return log
    unsettled = []  # one answer settles them all, so the user must see them all
    for check in checks:
        for doubt in check(log, source):
            if doubt.rows is None or on_doubt == "refuse":
                unsettled.append(doubt)
            else:
                print(f"Dropping {doubt.rows.sum():,} rows. {doubt.message}")
            if doubt.mark:
                log = log | {doubt.mark: log[doubt.mark] | doubt.rows}
            elif doubt.rows is not None:  # even if refused, they would raise false doubts later
                log = {key: array[~doubt.rows] for key, array in log.items()}
    if not unsettled:
        return log
    answers = "If the data is right as it is, add --on-doubt keep."
    if all(doubt.rows is not None for doubt in unsettled):
        answers += " To leave those rows out, add --on-doubt drop."
    elif any(doubt.rows is not None for doubt in unsettled):
        answers += " To leave out the doubtful rows, correct the rest and add --on-doubt drop."
    raise UserError("\n".join([*(doubt.message for doubt in unsettled), answers]))


def describe(log: Arrays, rows: np.ndarray) -> str:
    """Say how many rows are flagged in `rows`, and where the first of them is in the file."""
    return f"{rows.sum():,} of the {len(rows):,} rows, such as row {log['row'][rows.argmax()]},"


# --- Doubts about where episodes start and end ---


def padding(log: Arrays, source: Source) -> Doubts:
    """Doubt episodes in which nothing happens, as if 5 6 7 were padded with 7 7 or with 0 0."""
    obs = log["observations"]
    actions = log["actions"]
    is_idle = ~actions.any(axis=1)
    is_zero = ~(obs.any(axis=1) & log["next_observations"].any(axis=1))
    is_zero &= is_idle & (log["rewards"] == 0)
    stays = (obs == np.roll(obs, 1, axis=0)).all(axis=1)
    stays |= np.roll(leads_on(log), 1) & (obs == log["next_observations"]).all(axis=1)
    stays &= is_idle | (actions == np.roll(actions, 1, axis=0)).all(axis=1)

    starts, lengths = split_episodes(log)
    is_padding = np.logical_and.reduceat(is_zero | stays, starts)
    is_padding[0] = False
    if is_padding.any():
        rows = np.repeat(is_padding, lengths)
        seen = f"{describe(log, rows)} look like padding, because nothing happens in their episode."
        yield Doubt(f"{seen} Save only real steps.", rows)


def resets(log: Arrays, source: Source) -> Doubts:
    """Doubt the steps that jump from one episode into the next, as a vector environment's do."""
    is_flagged = log["terminals"] | log["timeouts"]
    is_last = is_flagged & leads_on(log)
    is_first = np.roll(is_last, 1)
    is_ordinary = ~is_flagged & ~is_first
    if is_last.sum() < max(2, is_flagged[:-1].sum() / 2) or is_ordinary.mean() < 0.25:
        return
    moves = np.abs(np.nan_to_num(log["next_observations"] - log["observations"]))
    moves = moves[:, moves.any(axis=0)]
    if not moves.size:
        return
    usual = np.quantile(moves[is_ordinary], 0.97, axis=0) + 1e-30

    def jump(rows: np.ndarray) -> float:
        """Return the median move in these rows, as a multiple of a large ordinary move."""
        by_column = np.quantile(moves[rows], 0.5, axis=0, method="lower") / usual
        return np.quantile(by_column, 0.5, method="lower")

    # In Gymnasium, the step after an episode's end performs the reset, and has a reward of 0.
    is_zero_odd = np.mean(log["rewards"] != 0) > 0.5 and source.has_next_observations
    first_jumps = jump(is_first) > max(1, jump(is_last)) or (is_zero_odd and jump(is_last) < 1)
    # In other libraries, an episode's last step returns the first observation of the next one.
    is_truncated = is_last & ~log["terminals"] & ~log["incomplete"]
    seen = "look like resets, because they jump between two episodes. Save only real steps."
    if first_jumps and not log["rewards"][is_first].any():
        yield Doubt(f"{describe(log, is_first)} {seen}", is_first)
    elif is_truncated.any() and jump(is_last) > 1:
        yield Doubt(f"{describe(log, is_truncated)} {seen}", is_truncated, "incomplete")


def misplaced_flags(log: Arrays, source: Source) -> Doubts:
    """Doubt flags that end an episode in a row after which it seems to go on."""
    obs = log["observations"]
    continues = leads_on(log)
    goes_on = continues & (obs != log["next_observations"]).any(axis=1)
    if not source.has_next_observations and len(obs) >= 100:
        goes_on |= (smoothness(ranks(obs[:5000, None])) > 0.5).any()
    for key in ["terminals", "timeouts"]:
        if (log[key] & goes_on).mean() >= 2 / 3:
            yield Doubt(
                f"'{key}' looks inverted: it is set in {log[key].mean():.0%} of the rows, although "
                "each follows on from the one before. Set it only in an episode's last row."
            )

    is_end = is_marked_end(log)
    is_unmarked_break = ~continues & ~is_end
    is_unmarked_break[-1] = False
    for shift, mistake in [(1, "late"), (-1, "early")]:
        rows = is_end & continues & np.roll(is_unmarked_break, shift)
        if rows.sum() > is_end[:-1].sum() / 2:
            seen = f"{describe(log, rows)} seem to end their episode one row {mistake}."
            yield Doubt(f"{seen} Shift the flags to each episode's last row.")


def time_limits(log: Arrays, source: Source) -> Doubts:
    """Doubt a pile of terminations at the greatest length, since Q bootstraps at a time limit."""
    terminals = log["terminals"]
    copies_timeouts = log["timeouts"].any() and terminals[log["timeouts"]].all()
    if source.has_timeouts and not copies_timeouts:
        return
    starts, lengths = split_episodes(log)
    ended = lengths[terminals[starts + lengths - 1]]
    longest = lengths.max()
    count = (ended == longest).sum()
    is_pile = count == len(ended) > 1 or count > 2 + 2 * (ended == longest - 1).sum()
    is_at_limit = count > 0 and longest == envs.time_limit(source.env)
    if longest > 1 and (is_pile or is_at_limit):
        yield Doubt(
            f"{count:,} episodes are terminal after exactly {longest:,} steps, which may be a time "
            "limit. Mark a time limit in 'timeouts' alone, and not in 'terminals'."
        )


def time_order(log: Arrays, source: Source) -> Doubts:
    """Doubt rows that seem shuffled or interleaved, if each was taken to lead to the next."""
    ranked = ranks(log["observations"][:5000, None])
    inner_rows = (~is_marked_end(log)).sum()
    if source.has_next_observations or inner_rows < 100 or not np.ptp(ranked, axis=0).any():
        return
    by_chance = 3 / np.sqrt(len(ranked))
    is_shuffled = np.nanmax(np.abs([smoothness(ranked, lag) for lag in (1, 2)])) < by_chance
    # If k environments alternate, rows that are k apart are far more alike than neighbours are.
    _, lengths = split_episodes(log)
    lags = range(1, min(257, len(ranked) // 4, lengths.max()))
    alike = [np.nanquantile(smoothness(ranked, lag), 0.5, method="lower") for lag in lags]
    if is_shuffled or (alike[0] < 0.75 and 1 - max(alike) < (1 - alike[0]) / 4):
        yield Doubt(
            "The rows do not seem to be in time order, one episode after another, so the next row "
            "may not hold the next observation. Save 'next_observations'."
        )


def lost_rewards(log: Arrays, source: Source) -> Doubts:
    """Doubt a log whose main reward is in the rows that have no next observation."""
    is_lost = log["incomplete"]
    if is_lost.all() or not is_lost.any():
        return
    rewards = log["rewards"]
    surprise = np.abs(rewards - np.median(rewards[~is_lost]))
    lost = np.where(rewards == 0, 0, surprise)[is_lost]
    # Either those rows hold most of all the unusual reward, or most hold one that no other row has.
    is_most = lost.sum() > surprise.sum() * (1 + is_lost.mean()) / 2
    is_a_bonus = len(lost) > 1 and np.mean(lost > 2 * np.quantile(surprise[~is_lost], 0.99)) > 0.5
    if is_most or is_a_bonus:
        yield Doubt(
            "An important reward would be lost, because the last row of a truncated episode has no "
            "next observation. Save 'next_observations' or, if the task ends there, 'terminals'."
        )


# --- Doubts about the values ---


def reused_arrays(log: Arrays, source: Source) -> Doubts:
    """Doubt observations that were overwritten by later ones before they were saved."""
    remedy = "The simulator may reuse one array, so copy each observation as you log it."
    is_inner = ~is_marked_end(log)[:-1]
    if not is_inner.any():
        return
    obs = log["observations"]
    next_obs = log["next_observations"]
    moves = [(x[:-1] != x[1:]).any(axis=1) & is_inner for x in (obs, next_obs)]
    if not (moves[0].any() and moves[1].any()):
        yield Doubt(f"The observations never change within an episode. {remedy}")
    elif (obs == next_obs).all(axis=1)[:-1][is_inner].all():
        yield Doubt(f"'next_observations' is a copy of 'observations'. {remedy}")


def stray_values(log: Arrays, source: Source) -> Doubts:
    """Doubt the rare values that are ten times further from a column's median than all the rest."""
    obs = log["observations"]
    is_unused = (log["terminals"] | log["incomplete"])[:, None]
    next_obs = np.where(is_unused, obs, log["next_observations"])
    groups = {"observations": [obs, next_obs]}
    if source.action_space is None:  # or else its bounds clip a stray action
        groups["actions"] = [log["actions"]]
    for key, arrays in groups.items():
        for column in range(arrays[0].shape[1]):
            values = np.stack([array[:, column] for array in arrays]).astype(float)
            distances = np.abs(values - np.median(values))
            ordered = np.sort(distances, axis=None)
            varies = ordered[int(0.95 * len(ordered))] > 0
            rare = ordered[-1 - len(ordered) // 100 :]
            gaps = np.flatnonzero(rare[1:] > 10 * rare[:-1])
            if varies and len(gaps):
                rows = (distances > rare[gaps[0]]).any(axis=0)
                seen = f"{describe(log, rows)} have a stray value in column {column} (from 0)"
                worst = values.flat[distances.argmax()]
                seen += f" of the {key}, as far out as {worst:g}. Correct it."
                yield Doubt(seen, rows, "stray")


def next_observation_units(log: Arrays, source: Source) -> Doubts:
    """Doubt next observations that move with the next row's observation, but do not equal it."""
    rows = np.flatnonzero(~is_marked_end(log)[:-1])[:100_000]
    pairs = zip(log["next_observations"][rows].T, log["observations"][rows + 1].T)
    for column, (claimed, actual) in enumerate(pairs):
        if len(rows) < 20 or not (np.ptp(claimed) and np.ptp(actual)):
            continue
        differs = np.median(np.abs(claimed - actual)) > 0.01 * actual.std(dtype=float)
        if differs and np.corrcoef(claimed, actual)[0, 1] > 0.9:
            seen = f"Column {column} (from 0) of 'next_observations' seems to be in other units"
            yield Doubt(f"{seen} than the next row's observation. Scale both in the same way.")
            return


def simulator_units(log: Arrays, source: Source) -> Doubts:
    """Doubt actions or observations that seem to be in other units than the simulator's."""
    if source.action_space is None:
        return
    remedy = "Convert them to the simulator's units."
    actions = log["actions"]
    low = source.action_space.low.ravel()
    high = source.action_space.high.ravel()
    slack = 1e-3 * (high - low)  # for actions at a bound that were saved in a lower precision
    outside = ((actions < low - slack) | (actions > high + slack)).mean(axis=0)
    if outside.mean() > 0.1 or outside.max() > 0.5:
        seen = f"{outside.max():.0%} of the actions in column {outside.argmax()} (from 0)"
        yield Doubt(f"{seen} are out of bounds, and would be clipped. {remedy}")

    with_wider_bounds = actions[:, np.maximum(-low, high) > 1.1]
    lowest = with_wider_bounds.min(initial=0)
    highest = with_wider_bounds.max(initial=0)
    if -1 <= lowest < -0.95 and 0.95 < highest <= 1:
        seen = "The actions seem to be scaled to [-1, 1], as Stable-Baselines3 stores them."
        yield Doubt(f"{seen} {remedy}")

    mean = log["observations"].mean(axis=0, dtype=float)
    std = log["observations"].std(axis=0, dtype=float)
    is_standard = (np.abs(mean) < 0.1) & (np.abs(std - 1) < 0.1)
    if source.env is not None and is_standard.sum() > 0.8 * np.count_nonzero(std):
        seen = "The observations seem to be standardised, to a mean of 0 and a deviation of 1."
        yield Doubt(f"{seen} {remedy}")


ABOUT_EPISODES = [padding, resets, misplaced_flags, time_limits, time_order, lost_rewards]
ABOUT_VALUES = [reused_arrays, stray_values, next_observation_units, simulator_units]
