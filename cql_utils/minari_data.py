"""Load Minari datasets in D4RL's layout, and recreate the environments that recorded them."""

import json
import os
import re
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import gymnasium as gym
import numpy as np
from filelock import FileLock, Timeout
from gymnasium.spaces import Box

from cql_utils.d4rl import KEYS, Arrays, task_name
from cql_utils.errors import explain, require

if TYPE_CHECKING:
    from minari import MinariDataset


def store() -> Path:
    """Return the folder in which Minari keeps its datasets."""
    return Path(os.environ.get("MINARI_DATASETS_PATH") or "~/.minari/datasets").expanduser()


def is_minari_id(env_id: str) -> bool:
    """Tell whether an id names a dataset in Minari's store, or one that Minari may download."""
    if task_name(env_id) or env_id in gym.registry or ":" in env_id:
        return False
    return "/" in env_id or (store() / env_id / "data").is_dir()


def is_own_recording(env_id: str) -> bool:
    """Tell whether an id names a Minari dataset outside the groups of Minari's own benchmarks."""
    return is_minari_id(env_id) and not env_id.startswith(("D4RL/", "mujoco/"))


def is_minari_path(path: Path) -> bool:
    """Tell whether a path is a Minari dataset's id, one of its folders or one of its files."""
    is_its_file = path.name in ("main_data.hdf5", "metadata.json")
    folders = [store() / path / "data", path / "data", path.parent if is_its_file else path]
    return any((folder / "metadata.json").is_file() for folder in folders)


def open_dataset(env_id: str) -> "MinariDataset":
    """Open a Minari dataset, downloading it if necessary."""
    store().mkdir(parents=True, exist_ok=True)
    os.environ["MINARI_DATASETS_PATH"] = str(store())  # Minari does not expand a leading ~.
    problem = f"{env_id} is not registered with Gymnasium, and Minari's datasets need a package"
    with explain(problem, "Check --env-id, or run: pip install 'minari[hdf5,hf]'"):
        import minari
    with lock(env_id) if os.access(store(), os.W_OK) else nullcontext(), explain_minari(env_id):
        # Minari may replace a dataset that it cannot read, which could be the user's only copy.
        return minari.load_dataset(env_id, download=not (store() / env_id / "data").exists())


def lock(env_id: str) -> Any:
    """Wait for a dataset's lock, with which Minari never reads another run's partial download."""
    path = store() / f".{quote(env_id, safe='')}.lock"
    with explain(f"Could not lock {path}", "Set MINARI_DATASETS_PATH to a disk with locks."):
        with suppress(Timeout):
            return FileLock(path).acquire(timeout=5)
        print(f"Waiting for another run that uses {env_id}. If it was killed, remove {path}.")
        return FileLock(path).acquire()


def explain_minari(env_id: str) -> AbstractContextManager:
    """Return a context manager that turns a failure to load a Minari dataset into a UserError."""
    if (store() / env_id).exists():
        return explain(
            f"Could not read the Minari dataset in {store() / env_id}",
            "If another version of Minari wrote it, install that version. If it is an interrupted "
            "download, move that folder away, and it will be downloaded again.",
        )
    return explain(
        f"{env_id} is not registered with Gymnasium, and could not be loaded as a Minari dataset",
        f"For your own environment, name the module that registers it: my_module:{env_id}. For a "
        "dataset, check its id, your connection and MINARI_DATASETS_PATH.",
    )


def make_env(env_id: str, **kwargs: Any) -> gym.Env | None:
    """Create a dataset's environment, or return None if it has none that could score a policy."""
    dataset = open_dataset(env_id)
    try:
        lost = "the statistics of its NormalizeObservation or NormalizeReward were not saved"
        require(not is_normalized(dataset), lost)
        env = gym.wrappers.FlattenObservation(recover_env(dataset, **kwargs))
        space = env.action_space
        require(isinstance(space, Box) and space.is_bounded(), "its actions have no bounds")
        env.reset(seed=0)
        env.step(space.sample())
    except Exception as error:  # The dataset names code that may be missing, or may fail.
        print(f"{env_id} has no usable simulator, so the policy will not be scored: {error}")
        return None
    return env


def is_normalized(dataset: "MinariDataset") -> bool:
    """Tell whether a dataset was recorded through a wrapper that keeps running statistics."""
    wrappers = dataset.env_spec.additional_wrappers if dataset.env_spec else ()
    return any(wrapper.name in ("NormalizeObservation", "NormalizeReward") for wrapper in wrappers)


def stored_options(dataset: "MinariDataset", key: str) -> dict[str, Any]:
    """Return the options of a dataset's environment, whose `key` is env_spec or eval_env_spec."""
    return json.loads(dataset.storage.metadata.get(key) or "{}").get("kwargs", {})


def recover_env(dataset: "MinariDataset", **kwargs: Any) -> gym.Env:
    """Create a Minari dataset's environment, with only the observations that the dataset stores."""
    options = stored_options(dataset, "eval_env_spec") or stored_options(dataset, "env_spec")
    if options.get("render_mode") == "human":  # That would open a window.
        kwargs = {"render_mode": None} | kwargs
    env = dataset.recover_environment(eval_env=True, **recorded_maze(dataset) | kwargs)
    restore_margins(dataset, env)
    shown = env.observation_space
    stored = dataset.observation_space
    both_dicts = isinstance(shown, gym.spaces.Dict) and isinstance(stored, gym.spaces.Dict)
    if both_dicts and set(stored) < set(shown):
        env = gym.wrappers.FilterObservation(env, list(stored))
    stored_size = gym.spaces.flatdim(stored)
    shown_size = gym.spaces.flatdim(env.observation_space)
    require(
        stored_size == shown_size,
        f"its observations have {shown_size} values, and the dataset's have {stored_size}",
    )
    return env


def recorded_maze(dataset: "MinariDataset") -> dict[str, Any]:
    """Return the options that give the evaluation maze the same walls as the recorded maze.

    AntMaze's U-maze datasets store an evaluation maze that is a mirror image of the recorded one
    (Farama-Foundation/Minari#304). For other datasets, the result is empty.
    """
    recorded = stored_options(dataset, "env_spec").get("maze_map")
    evaluated = stored_options(dataset, "eval_env_spec").get("maze_map")
    if not recorded or not evaluated or walls(evaluated) == walls(recorded):
        return {}
    mirrored = [row[::-1] for row in evaluated]  # This also mirrors the start and the goal.
    require(walls(mirrored) == walls(recorded), "its maze has other walls than the recorded one")
    return {"maze_map": mirrored}


def walls(maze: list[list[int | str]]) -> list[list[bool]]:
    """Mark the cells of a maze that are walls. Other cells hold 0, or a start or goal letter."""
    return [[cell == 1 for cell in row] for row in maze]


def restore_margins(dataset: "MinariDataset", env: gym.Env) -> None:
    """Restore the old contact margins, if the dataset requires a version of mujoco before 3.5.

    A contact's margin is the distance at which two shapes start to interact. It used to be the
    larger of the two shapes' margins, and is now their sum. Halving the margins undoes this only if
    they are all equal, as they are in each of Gymnasium's own robots.
    """
    margins = getattr(getattr(env.unwrapped, "model", None), "geom_margin", None)
    if margins is None or len(set(margins)) > 1:
        return
    requirements = " ".join(dataset.storage.metadata.get("requirements", []))
    newest = re.search(r"\bmujoco(?:>=[\d.]+, ?)?[=<]=(\d+)\.(\d+)", requirements)
    if newest and (int(newest[1]), int(newest[2])) < (3, 5):
        margins /= 2


def references(env_id: str) -> tuple[float, float] | None:
    """Return the returns of a random and an expert policy, if the dataset gives them."""
    metadata = open_dataset(env_id).storage.metadata
    if "ref_min_score" in metadata and "ref_max_score" in metadata:
        return float(metadata["ref_min_score"]), float(metadata["ref_max_score"])
    return None


def load_arrays(env_id: str) -> Arrays:
    """Read all the episodes of a Minari dataset into arrays in D4RL's layout."""
    dataset = open_dataset(env_id)
    require(
        isinstance(dataset.action_space, Box),
        f"{dataset.id} does not have continuous (Box) actions. Choose a dataset that does.",
    )
    space = dataset.observation_space
    # The policy will see the environment's observations, whose keys may be in a different order.
    with suppress(Exception), recover_env(dataset) as env:
        space = env.observation_space
    episodes = []
    with explain_minari(dataset.id):
        for episode in dataset:
            obs = flatten_observations(space, episode.observations)
            is_last = np.arange(len(episode)) == len(episode) - 1
            columns = {
                "observations": obs[:-1],
                "actions": episode.actions,
                "rewards": episode.rewards,
                "next_observations": obs[1:],
                "terminals": episode.terminations,
                "timeouts": is_last,
            }
            episodes.append(columns)
    return {key: np.concatenate([columns[key] for columns in episodes]) for key in KEYS}


def flatten_observations(space: gym.Space, obs: Any) -> np.ndarray:
    """Flatten a whole episode's observations, as Gymnasium's FlattenObservation does for one."""
    if isinstance(space, gym.spaces.Dict):
        return np.hstack([flatten_observations(space[key], obs[key]) for key in space])
    if isinstance(space, gym.spaces.Tuple):
        return np.hstack([flatten_observations(*part) for part in zip(space, obs)])
    if isinstance(space, Box):
        return obs.reshape(len(obs), -1)
    return np.array([gym.spaces.flatten(space, row) for row in obs], np.float32)
