"""Detect when the observations in a user's log do not match those of the environment.

This happens if the log's columns were reordered or standardised, for example. The log is compared
with a short run of random actions in the simulator.
"""

from typing import NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from cql_utils.d4rl import LOCOMOTION, task_name
from cql_utils.errors import shorten, warn

_ROWS = 20_000  # Only this many rows of the log are examined.
_STEPS = 400  # The simulator runs for this many steps.
_EPISODE = 25  # The simulator is reset after this many steps.
_COLUMNS = 500  # The dynamics of at most this many columns, evenly spaced, are compared.
_CAUSES = 16  # This many predictors are tried for the change in each column.


class _Steps(NamedTuple):
    """Transitions, stored as the change in the observation and the values that may predict it."""

    causes: np.ndarray  # Each row holds the observation halfway through the step, then the action.
    changes: np.ndarray


def compare_with_simulator(
    env: gym.Env, env_id: str, obs: ArrayLike, actions: ArrayLike, next_obs: ArrayLike
) -> None:
    """Warn about observation columns in the log that behave differently in the simulator.

    A column is reported if it leaves the environment's bounds, if it changes from step to step in a
    different way, or if episodes start at different values. `actions` must be scaled to [-1, 1]. A
    log with fewer than 100 transitions is not checked.
    """
    obs, actions, next_obs = (np.asarray(column)[:_ROWS] for column in (obs, actions, next_obs))
    if len(obs) < 100:
        return
    if isinstance(env, gym.wrappers.RecordVideo):
        env = env.env
    simulated_obs, simulated_actions, simulated_next_obs = _simulate(env)
    simulated = _as_steps(simulated_obs, simulated_actions, simulated_next_obs)

    space = env.observation_space
    assert isinstance(space, gym.spaces.Box)
    slack = obs.std(axis=0, dtype=float) / 10 + 1e-3
    wrong = ((obs < space.low - slack) | (obs > space.high + slack)).mean(axis=0) > 0.01
    wrong |= _break_a_law(_as_steps(obs, actions, next_obs), simulated)
    # In D4RL's other datasets, episodes do not start from a reset of the environment.
    if task_name(env_id) in ("", *LOCOMOTION):
        wrong |= _start_elsewhere(obs, next_obs, simulated_obs[::_EPISODE])
    columns = [str(column) for column in np.flatnonzero(wrong)]
    if columns:
        warn(
            f"the log's observations may not match the environment's: columns {shorten(columns)} "
            "(from 0) have different bounds, starting values or dynamics. Check whether they were "
            "reordered, standardised or flattened differently, by comparing an episode's first "
            "row with cql_utils.envs.make_env(env_id).reset()."
        )


def _simulate(env: gym.Env) -> list[np.ndarray]:
    """Act at random, and return the observations, actions in [-1, 1] and next observations."""
    space = env.action_space
    assert isinstance(space, gym.spaces.Box)
    rng = np.random.default_rng(0)
    rows = []
    has_ended = True
    for step in range(_STEPS):
        if has_ended or step % _EPISODE == 0:
            obs = np.array(env.reset(seed=step)[0])
        action = rng.uniform(-1, 1, space.shape)
        scaled = space.low + (action + 1) / 2 * (space.high - space.low)
        next_obs, _, terminated, truncated, _ = env.step(scaled.astype(space.dtype))
        has_ended = terminated or truncated
        next_obs = np.array(next_obs)  # Copy it, because some environments reuse the array.
        rows.append((obs, action.ravel(), next_obs))
        obs = next_obs
    return [np.array(column, float) for column in zip(*rows)]


def _as_steps(obs: np.ndarray, actions: np.ndarray, next_obs: np.ndarray) -> _Steps:
    """Pair the change in observation in each transition with the values that may predict it."""
    return _Steps(np.hstack([(obs + next_obs) / 2, actions]), next_obs - obs)


def _start_elsewhere(obs: np.ndarray, next_obs: np.ndarray, resets: np.ndarray) -> np.ndarray:
    """Mark the columns in which every logged episode starts far from the simulator's `resets`."""
    is_start = np.append(True, (obs[1:] != next_obs[:-1]).any(axis=1))
    # The starts are unknown if the log is part of one episode, or if its rows are shuffled.
    if not 2 <= is_start.sum() < len(obs) / 2:
        return np.full(obs.shape[1], False)
    slack = np.ptp(resets, axis=0) + obs.std(axis=0, dtype=float) / 10 + 1e-3
    starts = obs[is_start]
    is_far = (starts < resets.min(axis=0) - slack) | (starts > resets.max(axis=0) + slack)
    return is_far.all(axis=0)


def _break_a_law(logged: _Steps, simulated: _Steps) -> np.ndarray:
    """Mark the columns that follow a simple law in the simulator, but not in the log.

    A "law" means that the change in a column is proportional to one observation or action, as the
    change in an angle is proportional to the angular velocity. Such a law holds under any policy,
    so the log does not need to resemble the simulator's random actions.
    """
    # Some laws hold only near the simulated states, so we also test the log's closest rows alone.
    clipped = logged.causes.clip(simulated.causes.min(axis=0), simulated.causes.max(axis=0))
    scale = logged.causes.std(axis=0) + simulated.causes.std(axis=0) + 1e-6
    nearest = (np.abs(logged.causes - clipped) / scale).sum(axis=1).argsort()[:50]

    obs_dim = logged.changes.shape[1]
    is_law = np.full(obs_dim, False)
    fails = np.full(obs_dim, False)
    cause_sizes = np.square(simulated.causes).sum(axis=0) + 1e-12
    for column in range(0, obs_dim, 1 + obs_dim // _COLUMNS):
        change = simulated.changes[:, column]
        if np.median(np.abs(change)) < 1e-5 or _misfit(np.median(change), change) < 0.5:
            # The column is constant or drifts steadily, which any steady value would predict.
            continue
        slopes = change @ simulated.causes / cause_sizes
        # Medians are slow to compute, so least squares first selects a few likely predictors.
        likely = (slopes**2 * cause_sizes).argsort()[-_CAUSES:]
        misfits = _misfit(slopes[likely] * simulated.causes[:, likely], change[:, None])
        cause = likely[misfits.argmin()]
        # A motor's effect depends on what the limb touches, so a law that is based on an action
        # counts only if it is almost exact.
        is_law[column] = misfits.min() < (0.25 if cause < obs_dim else 0.01)
        predicted = slopes[cause] * logged.causes[:, cause]
        actual = logged.changes[:, column]
        misfit = min(_misfit(predicted, actual), _misfit(predicted[nearest], actual[nearest]))
        fails[column] = misfit > 0.3 + misfits.min()
    broken = is_law & fails
    # A few of many laws may be coincidences, so more than an eighth of them must be broken.
    return broken & (broken.sum() > is_law.sum() / 8)


def _misfit(predicted: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """Return the median error relative to the values' size: 0 if exact, and near 1 if unrelated."""
    size = np.median(np.abs(predicted) + np.abs(actual), axis=0)
    return np.median(np.abs(predicted - actual), axis=0) / (size + 1e-9)
