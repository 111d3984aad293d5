"""Load any dataset for continuous control as the columns of a Batch, with its statistics."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from gymnasium.spaces import Box

from cql_utils import d4rl, envs, minari_data, own_logs
from cql_utils.d4rl import KEYS, Arrays
from cql_utils.episodes import is_marked_end, leads_on, split_episodes
from cql_utils.errors import explain, require
from cql_utils.own_logs import checking, converting

DEMO_CONTROLLER = [  # For each action dimension, a weight for each observation and then a bias.
    [0.29, -8.89, -0.94, 0.39, 0.12, 0.07, 0.0, -0.24, 0.03, 0.07, 0.0, -1.12],
    [-0.36, -0.56, 0.3, -0.37, 0.23, 0.11, -0.11, -0.48, 0.04, -0.06, 0.0, 0.14],
    [0.74, -5.46, 1.02, -0.81, -0.12, -0.23, -0.13, -0.43, 0.04, -0.01, 0.03, -0.64],
]


def load(
    env_id: str, env: Any, path: str | Path | None = None, on_doubt: str = "refuse"
) -> tuple[list[np.ndarray], dict[str, Any]]:
    """Load the dataset of an id, or else your own file at `path`, and return it with statistics.

    The arrays are float32: observations, actions, rewards, next observations and terminal flags.
    The actions are scaled to [-1, 1] from the bounds of `env` or, if it is None, from their range.
    `on_doubt` is the answer if your own data looks wrong: "refuse", "keep" or "drop".
    """
    is_own = path is not None or minari_data.is_own_recording(env_id)
    space = action_space(env_id, env)
    if path is not None:
        arrays = own_logs.load(path, env, on_doubt)
    else:
        stored = load_arrays(env_id)
        arrays = converting.tidy(stored, env)
        if is_own:  # Minari stores how episodes end, so only its values can be in doubt.
            converting.check_precision(stored["observations"])
            source = checking.Source(env, space)
            arrays = checking.settle(arrays, source, checking.ABOUT_VALUES, on_doubt)
    stats = episode_stats(arrays, envs.time_limit(env)) | task_stats(env_id, arrays)
    if arrays["stray"].any():
        arrays = {key: array[~arrays["stray"]] for key, array in arrays.items()}
    remedy = "Save 'next_observations' or, if the task terminates there, set 'terminals'."
    is_kept = ~arrays["incomplete"]
    require(is_kept.any(), f"Every row is the last of a truncated episode. {remedy}")

    obs = arrays["observations"]
    actions = arrays["actions"]
    bounds = [actions.min(axis=0), actions.max(axis=0)]
    if space is not None:
        bounds = [space.low, space.high]
    low, high = (bound.ravel() for bound in bounds)
    scaled = (2 * actions.clip(low, high) - (high + low)) / np.where(high > low, high - low, 1)
    next_obs = arrays["next_observations"]
    next_obs = np.where(np.isfinite(next_obs), next_obs, obs)  # A terminal row's may be blank.
    columns = [obs, scaled, arrays["rewards"], next_obs, arrays["terminals"]]

    stats["transitions"] = int(is_kept.sum())
    stats["action_bounds"] = [bound.tolist() for bound in bounds]
    # A file that stands in for a benchmark's dataset is scaled as that dataset would be.
    stats["is_benchmark"] = not is_own or (path is not None and stats["references"] is not None)
    for name, array in {"observation": obs, "action": actions}.items():
        ranges = np.column_stack([array.min(axis=0), array.max(axis=0)]).tolist()
        stats[f"{name}_ranges"] = ranges
        if is_own:
            print(f"{name.title()}s:", *(f"[{least:.4g}, {most:.4g}]" for least, most in ranges))
    return [np.asarray(column[is_kept], np.float32) for column in columns], stats


def action_space(env_id: str, env: Any) -> Any:
    """Return the space of the simulator's actions, or None if no simulator is known."""
    if env is not None:
        return envs.checked_action_space(env_id, env)
    if minari_data.is_minari_id(env_id):
        dataset = minari_data.open_dataset(env_id)
        space = dataset.action_space
        # Such a recording is not scored, but its simulator's bounds still hold.
        if minari_data.is_normalized(dataset) and isinstance(space, Box) and space.is_bounded():
            return space
    return None


def load_arrays(env_id: str) -> Arrays:
    """Download or record a dataset, and return it in D4RL's layout, with an array for each of KEYS.

    One more flag, "incomplete", marks the rows whose next observation is unknown.
    """
    if minari_data.is_minari_id(env_id):
        arrays = minari_data.load_arrays(env_id)
    elif env_id == "hopper-demo":
        arrays = record_hopper_demo()
    elif env_id == "maze-demo":
        from cql_utils import maze2d

        arrays = maze2d.record("medium")
    else:
        require(env_id in d4rl.D4RL_PATHS, f"{env_id} has no dataset. Add --dataset FILE.")
        arrays = read_d4rl_file(env_id)

    rows = len(arrays["observations"])
    arrays["rewards"] = arrays["rewards"].reshape(rows)
    arrays["terminals"] = arrays["terminals"].reshape(rows) != 0
    if "timeouts" not in arrays:
        arrays["timeouts"] = time_limits(arrays["terminals"], d4rl.horizon(env_id))
    arrays["timeouts"] = arrays["timeouts"].reshape(rows) != 0

    arrays["incomplete"] = np.zeros(rows, bool)
    if "next_observations" not in arrays:
        # The next observation is in the next row, unless that row starts a new episode. A terminal
        # row is complete anyway, because its target does not use the next observation.
        arrays["next_observations"] = np.roll(arrays["observations"], -1, axis=0)
        arrays["incomplete"] = episode_ends(env_id, arrays) & ~arrays["terminals"]
    return arrays


def read_d4rl_file(env_id: str) -> Arrays:
    """Read a dataset's file from D4RL's cache, where the d4rl package may have left half of one."""
    path = d4rl.download(env_id)
    remedy = "Delete it, and the next run will download it again."
    with explain(f"{path} is damaged", remedy), h5py.File(path, locking=False) as file:
        optional = file.keys() & {"next_observations", "timeouts"}
        keys = ["observations", "actions", "rewards", "terminals", *optional]
        return {key: np.asarray(file[key], np.float32) for key in keys}


def record_hopper_demo() -> Arrays:
    """Record 30,000 transitions of Hopper, from a linear controller with Gaussian noise."""
    rng = np.random.default_rng(0)

    def act(obs: np.ndarray) -> np.ndarray:
        return rng.normal(np.array(DEMO_CONTROLLER) @ np.append(obs, 1), 0.3).clip(-1, 1)

    episodes: list[Arrays] = []
    with envs.make_env("hopper-demo") as env:
        while sum(len(episode["rewards"]) for episode in episodes) < 30_000:
            episodes.append(envs.rollout(env, act, seed=int(rng.integers(2**31))))
    return {key: np.concatenate([episode[key] for episode in episodes]) for key in KEYS}


def time_limits(terminals: np.ndarray, horizon: int) -> np.ndarray:
    """Mark the rows in which an episode reaches `horizon` steps, for a file with no timeouts."""
    timeouts = np.zeros(len(terminals), bool)
    for start, stop in pairwise([0, *np.flatnonzero(terminals) + 1, len(terminals)]):
        timeouts[start + horizon - 1 : stop : horizon] = True
    return timeouts


def episode_ends(env_id: str, arrays: Arrays) -> np.ndarray:
    """Mark the last row of each episode, whether it was terminated or truncated."""
    ends = arrays["timeouts"].copy()
    if d4rl.task_name(env_id) != "antmaze":  # AntMaze's trajectories continue after the goal.
        ends |= arrays["terminals"]
    ends[-1] = True
    return ends


def episode_stats(arrays: Arrays, limit: int | None) -> dict[str, Any]:
    """Count the episodes, and average their returns, both whole and up to the time limit."""
    rewards = arrays["rewards"].astype(float)
    is_end = is_marked_end(arrays)
    # The rows are in order if at least half of those that end no episode lead on to the next.
    continues = leads_on(arrays)[:-1][~is_end[:-1]]
    is_in_order = continues.sum() >= len(continues) / 2
    if not is_in_order:
        # Shuffled rows can be counted by their flags, provided that time limits have one too.
        episodes = int(is_end.sum()) if arrays["timeouts"].any() else None
        mean = float(rewards.sum() / episodes) if episodes else None
        steps = limit or 1000
        return dict(episodes=episodes, mean_return=mean, scored_return=mean, eval_steps=steps)

    starts, lengths = split_episodes(arrays)
    eval_steps = limit or int(lengths.max())
    step_in_episode = np.arange(len(rewards)) - np.repeat(starts, lengths)
    return dict(
        episodes=len(starts),
        mean_return=float(rewards.sum() / len(starts)),
        scored_return=float(rewards[step_in_episode < eval_steps].sum() / len(starts)),
        eval_steps=eval_steps,
    )


def task_stats(env_id: str, arrays: Arrays) -> dict[str, Any]:
    """Return an id's reference returns, and the statistics that its domain counts in its own way.

    "scored_return" is the dataset's mean return, counted as an evaluation would count it.
    """
    task = d4rl.task_name(env_id)
    if minari_data.is_minari_id(env_id):
        return {"references": minari_data.references(env_id)}
    if not task:
        return {"references": None}

    stats: dict[str, Any] = {"references": d4rl.TASKS[task].references}
    rewards = arrays["rewards"].astype(float)
    if task.startswith("maze2d"):
        # The dataset is one unbroken run, which its timeouts divide into short trips. We report
        # what that run earns in as many steps as an evaluation episode has.
        stats["scored_return"] = float(rewards.mean() * d4rl.horizon(env_id))
    if task == "kitchen" or (task == "antmaze" and arrays["timeouts"].any()):
        # The dataset pays at every step in which a goal is met, but an evaluation pays only once.
        starts = np.flatnonzero(np.roll(episode_ends(env_id, arrays), 1))
        stats["episodes"] = len(starts)
        stats["mean_return"] = float(rewards.sum() / len(starts))
        stats["scored_return"] = float(np.maximum.reduceat(rewards, starts).mean())
    return stats
