"""Load a public dataset for continuous control: D4RL's, Minari's or a demo's."""

from itertools import pairwise
from typing import Any

import h5py
import numpy as np

from cql_utils import d4rl, envs, minari_data
from cql_utils.d4rl import KEYS, Arrays
from cql_utils.errors import explain, require

DEMO_CONTROLLER = [  # For each action dimension, a weight for each observation and then a bias.
    [0.29, -8.89, -0.94, 0.39, 0.12, 0.07, 0.0, -0.24, 0.03, 0.07, 0.0, -1.12],
    [-0.36, -0.56, 0.3, -0.37, 0.23, 0.11, -0.11, -0.48, 0.04, -0.06, 0.0, 0.14],
    [0.74, -5.46, 1.02, -0.81, -0.12, -0.23, -0.13, -0.43, 0.04, -0.01, 0.03, -0.64],
]


def load(env_id: str, env: Any) -> tuple[list[np.ndarray], dict[str, Any]]:
    """Load a dataset for a training loop of your own, and return it with its statistics.

    The arrays are float32: observations, actions, rewards, next observations and terminal flags.
    The actions are scaled from the bounds of `env` to [-1, 1].
    """
    arrays = load_arrays(env_id)
    low = env.action_space.low.ravel()
    high = env.action_space.high.ravel()
    actions = np.asarray(arrays["actions"], np.float32).reshape(-1, len(low)).clip(low, high)
    arrays["actions"] = (2 * actions - (high + low)) / np.where(high > low, high - low, 1)

    is_kept = ~arrays["incomplete"]
    columns = [np.asarray(arrays[key][is_kept], np.float32) for key in KEYS if key != "timeouts"]
    episodes = int(episode_ends(env_id, arrays).sum())
    stats = {
        "transitions": int(is_kept.sum()),
        "episodes": episodes,
        "mean_return": float(arrays["rewards"].sum(dtype=float) / episodes),
    }
    return columns, stats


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
