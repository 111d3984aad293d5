"""Load Minari datasets in D4RL's layout, and recreate the environments that recorded them."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from cql_utils.d4rl import KEYS, Columns, task_name
from cql_utils.errors import explain, optional, require, warn
from cql_utils.files import user_path, waiting_lock

if TYPE_CHECKING:
    from minari import MinariDataset


def minari_dataset(env_id: str) -> "MinariDataset | None":
    """Load the Minari dataset `env_id`, downloading it if necessary. Return None for other ids."""
    is_minari = "/" in env_id or (minari_folder(env_id) / "data").is_dir()
    if not is_minari or task_name(env_id) or env_id in gym.registry or ":" in env_id:
        return None
    minari = optional("minari", "minari[hdf5,hf]")
    # Minari does not expand a leading ~ itself.
    if os.environ.get("MINARI_DATASETS_PATH", "").startswith("~"):
        os.environ["MINARI_DATASETS_PATH"] = str(minari_folder(""))
    with explain_minari(env_id), _one_run_at_a_time(env_id):
        return minari.load_dataset(env_id, download=True)


@contextmanager
def _one_run_at_a_time(env_id: str) -> Iterator[None]:
    """Hold a lock on the dataset, so that Minari never reads another run's unfinished download."""
    store = minari_folder("")
    lock = store / f".{quote(env_id, safe='')}.lock"
    store.mkdir(parents=True, exist_ok=True)
    is_ours = os.access(store, os.W_OK) and (not lock.exists() or os.access(lock, os.W_OK))
    with waiting_lock(lock) if is_ours else nullcontext():  # A shared folder may be read-only.
        yield


def minari_folder(env_id: str) -> Path:
    """Return the folder in which Minari stores the dataset `env_id`."""
    if store := os.environ.get("MINARI_DATASETS_PATH"):
        return user_path(store) / env_id
    return Path.home() / ".minari/datasets" / env_id


def explain_minari(env_id: str) -> AbstractContextManager:
    """Return a context manager that turns a failure to load a Minari dataset into a UserError.

    The message names the folder to delete, because Minari never repeats an incomplete download.
    """
    remedy = "Check --env-id and your network connection. "
    remedy += f"If the dataset was downloaded and {minari_folder(env_id)} exists, delete it."
    return explain(f"Minari could not load {env_id}", remedy)


def minari_env(dataset: "MinariDataset", **kwargs: Any) -> gym.Env:
    """Create a Minari dataset's environment, with only the observations that the dataset stores."""
    env = dataset.recover_environment(eval_env=True, **_recorded_maze(dataset) | kwargs)
    _restore_margins(dataset, env)
    shown = env.observation_space
    stored = dataset.observation_space
    both_dicts = isinstance(shown, gym.spaces.Dict) and isinstance(stored, gym.spaces.Dict)
    if both_dicts and set(stored) < set(shown):
        env = gym.wrappers.FilterObservation(env, list(stored))
    stored_size = gym.spaces.flatdim(stored)
    shown_size = gym.spaces.flatdim(env.observation_space)
    require(
        stored_size == shown_size,
        f"The dataset's observations have {stored_size} values, but those of its environment have "
        f"{shown_size}.",
    )
    return env


def _recorded_maze(dataset: "MinariDataset") -> dict[str, Any]:
    """Return the options that give the evaluation maze the same walls as the recorded maze.

    AntMaze's U-maze datasets store an evaluation maze that is a mirror image of the recorded one
    (Farama-Foundation/Minari#304). For other datasets, the result is empty.
    """
    mazes = []
    for key in ("env_spec", "eval_env_spec"):
        spec = json.loads(dataset.storage.metadata.get(key) or "{}")
        mazes.append(spec.get("kwargs", {}).get("maze_map"))
    recorded, evaluated = mazes
    if not recorded or not evaluated or _walls(evaluated) == _walls(recorded):
        return {}
    mirrored = [row[::-1] for row in evaluated]  # This also mirrors the start and the goal.
    if _walls(mirrored) == _walls(recorded):
        return {"maze_map": mirrored}
    warn(
        f"{dataset.id} is evaluated in a maze whose walls differ from those of the maze in which "
        "it was recorded."
    )
    return {}


def _walls(maze: list[list[int | str]]) -> list[list[bool]]:
    """Mark the cells of a maze that are walls. Other cells hold 0, or a start or goal letter."""
    return [[cell == 1 for cell in row] for row in maze]


def _restore_margins(dataset: "MinariDataset", env: gym.Env) -> None:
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


def read_minari(dataset: "MinariDataset") -> Columns:
    """Read all the episodes of a Minari dataset into arrays in D4RL's layout."""
    require(
        isinstance(dataset.action_space, Box),
        f"{dataset.id} does not have continuous (Box) actions. Choose a dataset that does.",
    )
    space = dataset.observation_space
    # The policy will see the environment's observations, whose keys may be in a different order.
    with suppress(Exception), minari_env(dataset) as env:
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
        return obs.reshape(len(obs), -1).astype(np.float32)
    return np.array([gym.spaces.flatten(space, row) for row in obs], np.float32)
