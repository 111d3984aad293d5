"""Warn about a user's log that loads without error, but may not mean what the scripts assume.

These checks only warn, and never change the log. Each one expects arrays that have already passed
`transitions.check_arrays`.
"""

import numpy as np

from cql_utils.d4rl import Columns
from cql_utils.errors import shorten, warn

_ROWS = 20_000  # The checks that compare a row with the next one read only this many rows.


def warn_of_lost_rewards(rewards: np.ndarray, dropped: np.ndarray) -> None:
    """Warn if the rows that will be dropped hold far more than their share of the reward.

    `dropped` is a boolean mask over `rewards`. This catches a task that gives its main reward in
    the last row of an episode, when that row has no next observation.
    """
    # Last rows whose rewards are all zero may be only padding.
    if dropped.all() or not rewards[dropped].any():
        return
    # Subtracting the median reward makes a final bonus stand out, even in a long episode.
    unusual = np.abs(rewards - np.median(rewards[~dropped]))
    lost = unusual[dropped]
    if lost.sum() > 0.05 * unusual.sum() and lost.mean() > 3 * unusual[~dropped].mean():
        share = np.abs(rewards[dropped]).sum() / np.abs(rewards).sum()
        warn(
            f"{share:.1%} of the reward is lost. Episodes have an unusual reward in their last "
            "row, and that row is left out because it has no next observation. If the task "
            "terminates there, set 'terminals' in that row instead of 'timeouts'. Otherwise, save "
            "'next_observations'."
        )


def warn_of_stray_actions(actions: np.ndarray) -> None:
    """Warn if a few action values are outliers, far from all the others in their column.

    Without a simulator, the action bounds are the smallest and largest values in the log, so an
    outlier would become a bound.
    """
    for column, values in enumerate(actions.T.astype(float)):
        is_stray = _find_strays(values)
        if is_stray.any():
            effect = "This outlier becomes a bound on the actions, so the policy may choose it."
            _warn_of_strays("action", column, values, is_stray, effect)


def warn_of_stray_observations(obs: np.ndarray) -> None:
    """Warn if a few outliers make up most of the standard deviation of an observation column."""
    # Searching a column is slow, so first rule out those in which nothing is far from the rest.
    some = obs[:: 1 + len(obs) // 1000]
    low, high = np.quantile(some, [0.25, 0.75], axis=0)
    suspects = np.flatnonzero(np.ptp(obs, axis=0) > 20 * (high - low))
    for column in suspects[:200]:  # An image may have thousands.
        values = obs[:, column].astype(float)
        is_stray = _find_strays(values)
        if is_stray.any() and values.std() > 3 * values[~is_stray].std():
            effect = (
                "Such outliers inflate the standard deviation, so standardising hides the other "
                "values from the policy."
            )
            _warn_of_strays("observation", column, values, is_stray, effect)


def _find_strays(values: np.ndarray) -> np.ndarray:
    """Mark the outliers in one column: a handful of distant values, or a sensor's error code."""
    distances = np.abs(values - np.median(values))
    # Values at the median are ignored. Otherwise, for an action that is usually idle, every real
    # use would look like an outlier.
    ranked = np.sort(distances[distances > 0])
    # Each jump of more than five times may separate the ordinary values from the outliers.
    for last in np.flatnonzero(ranked[1:] > 5 * ranked[:-1]):
        is_stray = distances > ranked[last]
        strays = values[is_stray]
        is_handful = len(strays) <= max(3, len(values) // 500)
        # A sensor's error code may repeat many times, but it is huge. A repeated 0 is more likely
        # to mean "off".
        is_huge = ranked[last + 1] > 50 * ranked[last]
        is_code = is_huge and len(set(strays)) <= 3 and strays.all()
        if (is_handful or is_code) and len(strays) <= last / 4:
            return is_stray
    return np.full(len(values), False)


def _warn_of_strays(
    kind: str, column: int, values: np.ndarray, is_stray: np.ndarray, effect: str
) -> None:
    """Name the furthest outlier in a column of actions or observations, and say what it does."""
    row = np.abs(values - np.median(values)).argmax()
    others = values[~is_stray]
    warn(
        f"the {kind} in row {row}, column {column} (from 0) is {values[row]:g}, but all except "
        f"{is_stray.sum():,} of that column's values lie between {others.min():.4g} and "
        f"{others.max():.4g}. {effect} If it is a faulty reading, correct it, or drop its row and "
        "set 'timeouts' in the row before."
    )


def warn_of_late_actions(log: Columns, ends: np.ndarray) -> None:
    """Warn if the actions and rewards seem to be stored one row later than their observations.

    In such a log, each episode starts with a zero action and a zero reward, and each later row
    holds the action that led to its observation. `ends` marks the last row of each episode.
    """
    obs = log["observations"][:_ROWS].astype(float)
    actions = log["actions"][:_ROWS].astype(float)
    is_first = np.append(True, ends[: len(obs) - 1])
    is_blank = (np.count_nonzero(actions, axis=1) == 0) & (log["rewards"][:_ROWS] == 0)
    if is_first.all() or is_blank[is_first].mean() < 0.8 or is_blank[~is_first].mean() > 0.5:
        return

    # An episode may really start with a zero action. In that case, a row's action fits the change
    # in observation after that row, which it caused, better than the change before it.
    may_be_first = is_first | is_blank  # The file may not mark every episode.
    rows = 1 + np.flatnonzero(~may_be_first[1:-1] & ~may_be_first[2:])
    if len(rows) < 4 * obs.shape[1]:  # With so few rows, any linear fit would look good.
        return
    error_before = _unexplained(actions[rows], np.hstack([obs[rows - 1], obs[rows]]))
    error_after = _unexplained(actions[rows], np.hstack([obs[rows], obs[rows + 1]]))
    # If several episodes start with zeros, a tie between the two fits is enough evidence.
    margin = 1.02 if is_blank.sum() > 2 else 0.9
    if error_before + 1e-6 < margin * error_after:
        warn(
            "the actions and rewards may be stored one row late. Episodes start with a zero "
            "action and reward, as in Dreamer's layout, where each row holds the action that led "
            "to it. Ignore this if your episodes really start that way. Otherwise, drop each "
            "episode's last row from the observations and any next observations, and its first "
            "row from the other arrays."
        )


def _unexplained(targets: np.ndarray, features: np.ndarray) -> float:
    """Return the share of the variance of `targets` left after a linear fit to `features`."""
    targets = _standardized(targets)
    features = _standardized(features)
    weights, *_ = np.linalg.lstsq(features, targets)
    return float(np.square(targets - features @ weights).mean())


def _standardized(columns: np.ndarray) -> np.ndarray:
    """Scale each column to a mean of 0 and, unless it is constant, a standard deviation of 1."""
    std = columns.std(axis=0)
    return (columns - columns.mean(axis=0)) / np.where(std > 0, std, 1)


def warn_of_too_many_ends(log: Columns) -> None:
    """Warn if most rows end an episode, unless the log looks like a real one-step problem."""
    terminals = log["terminals"] != 0
    timeouts = log.get("timeouts", np.zeros(len(terminals))) != 0
    has_long_episodes = 1 < timeouts.sum() < len(timeouts) / 2
    if terminals.mean() > 0.5:
        if _goes_on_after(terminals, log) or (has_long_episodes and terminals[~timeouts].all()):
            warn(
                f"{terminals.mean():.0%} of the rows are terminal, so Q will ignore later "
                "rewards. That is right only if episodes last one step, and these seem to be "
                "longer. Check how 'terminals' was made: the text 'no' converts to True, and a "
                "flag that means 'not done' must be inverted."
            )
    elif timeouts.mean() > 0.5:
        are_left_out = "next_observations" not in log
        if are_left_out or _goes_on_after(timeouts, log):
            effect = (
                ", and they are left out because they have no next observation"
                if are_left_out
                else ", although the episodes seem to continue"
            )
            warn(
                f"{timeouts.mean():.0%} of the rows are timeouts{effect}. "
                "Set 'timeouts' only in an episode's last row."
            )


def _goes_on_after(flags: np.ndarray, log: Columns) -> bool:
    """Return whether episodes seem to continue after the rows that `flags` marks as their ends.

    If the next row's observation helps to predict a row's action, then that action affected the
    next row, so there was no reset between the two.
    """
    obs = log["observations"][:_ROWS].astype(float)
    rows = np.flatnonzero(flags[: len(obs) - 1])
    if len(rows) < 20:
        return False
    actions = log["actions"][rows].astype(float)
    error_alone = _unexplained(actions, obs[rows])
    error_with_next = _unexplained(actions, np.hstack([obs[rows], obs[rows + 1]]))
    by_chance = 4 * obs.shape[1] / len(rows)  # Even unrelated columns improve a fit a little.
    return error_with_next + 1e-6 < (0.9 - by_chance) * error_alone


def warn_of_small_units(obs: np.ndarray) -> None:
    """Warn about observation columns whose standard deviation is below 0.001, but not zero.

    Standardising divides each column by its standard deviation plus 0.001, so such a column stays
    too small to have much effect on the networks.
    """
    std = obs.std(axis=0, dtype=float)
    is_constant = std <= 1e-6 * np.abs(obs.mean(axis=0, dtype=float))
    is_constant |= std < 1e-15  # Rounding errors can make a column of zeros vary this much.
    columns = [str(column) for column in np.flatnonzero(~is_constant & (std < 1e-3))]
    if columns:
        warn(
            "some observations have a standard deviation below 0.001, so they will have little "
            f"effect on the policy. Their columns (from 0) are: {shorten(columns)}. If they "
            "matter, multiply them by a power of ten, both in the log and wherever the policy is "
            "used."
        )
