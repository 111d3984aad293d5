"""Load a continuous-control dataset from D4RL, Minari, a built-in demo or a user's file."""

from pathlib import Path

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from cql_utils import maze2d, own_logs, runs, transitions
from cql_utils.array_files import list_arrays, read_file
from cql_utils.d4rl import _DEMO_TASKS, KEYS, TASKS, Columns, download, task_name
from cql_utils.envs import describe_range, make_env, rollout
from cql_utils.errors import UserError, require
from cql_utils.files import user_path
from cql_utils.minari_data import minari_dataset, read_minari
from cql_utils.transitions import DatasetStats, Transitions


def load(
    env_id: str, env: gym.Env | None, path: str | Path | None = None, run_dir: str | None = None
) -> tuple[Transitions, DatasetStats]:
    """Load the dataset of `env_id`, or the file at `path`. Return its transitions and statistics.

    `env` supplies the action bounds and the time limit. If it is None, the bounds come from the
    data. If `run_dir` holds a run that began when the first release read the file differently, the
    file is read in that old way, so that the run can continue.
    """
    task = task_name(env_id)
    minari = minari_dataset(env_id)
    if path is not None:
        began_with = runs.load_checkpoint(run_dir).get("dataset", {}).get("checksum")
        data, stats = own_logs.load_own_file(user_path(path), env, env_id, began_with)
    elif minari is not None:
        data, stats = transitions.make_transitions(read_minari(minari), env, env_id)
    elif env_id in _DEMO_TASKS:
        recording = record_demo() if env_id == "hopper-demo" else maze2d.record("medium")
        data, stats = transitions.make_transitions(recording, env, env_id)
        # A demo is recorded on every run, and its rounding errors depend on the machine, so a
        # checksum would stop a run from continuing elsewhere.
        stats["checksum"] = 0
    else:
        require(task, f"--env-id {env_id} has no dataset of its own. Add --dataset FILE.")
        data, stats = transitions.make_transitions(_read_cached(download(env_id)), env, env_id)

    stats["references"] = list(TASKS[task].references) if task else [None, None]
    if minari is not None:
        metadata = minari.storage.metadata
        stats["references"] = [metadata.get("ref_min_score"), metadata.get("ref_max_score")]
    if env is None:
        print(f"Action bounds, from the data: {describe_range(*stats['action_bounds'])}")
    return data, stats


def _read_cached(path: Path) -> Columns:
    """Read a file in D4RL's cache, and advise deleting it if it is damaged.

    The `d4rl` package shares this cache, and leaves interrupted downloads in it.
    """
    try:
        list_arrays(path)
    except UserError as error:
        remedy = "If the file was downloaded, delete it, and the next run will download it again."
        raise UserError(f"{str(error).splitlines()[0]}\n{remedy}") from error
    return read_file(path)


# This linear controller was found by random search. Each row is for one action dimension, and holds
# a weight for each observation dimension, followed by a bias.
DEMO_CONTROLLER = (
    (0.29, -8.89, -0.94, 0.39, 0.12, 0.07, 0.0, -0.24, 0.03, 0.07, 0.0, -1.12),
    (-0.36, -0.56, 0.3, -0.37, 0.23, 0.11, -0.11, -0.48, 0.04, -0.06, 0.0, 0.14),
    (0.74, -5.46, 1.02, -0.81, -0.12, -0.23, -0.13, -0.43, 0.04, -0.01, 0.03, -0.64),
)


def record_demo(
    controller: ArrayLike = DEMO_CONTROLLER, noise: float = 0.3, size: int = 30_000
) -> Columns:
    """Record the hopper-demo dataset, using a linear controller with Gaussian action noise.

    Whole episodes are recorded until there are at least `size` transitions.
    """
    rng = np.random.default_rng(0)
    weights = np.array(controller)

    def act(obs: np.ndarray) -> np.ndarray:
        """Return the controller's action with noise added, clipped to [-1, 1]."""
        return rng.normal(weights @ np.append(obs, 1), noise).clip(-1, 1)

    episodes: list[Columns] = []
    with make_env("hopper-demo") as env:
        while sum(len(episode["rewards"]) for episode in episodes) < size:
            episodes.append(rollout(env, act, seed=int(rng.integers(2**31))))
    return {key: np.concatenate([episode[key] for episode in episodes]) for key in KEYS}
