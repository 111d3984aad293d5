"""Minari's datasets, in D4RL's layout, and the environments that they were recorded in."""

import os
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from cql_utils.d4rl import KEYS, Columns, task_name
from cql_utils.errors import explain, optional, require

if TYPE_CHECKING:
    from minari import MinariDataset


def minari_dataset(env_id: str) -> "MinariDataset | None":
    """The Minari dataset of this id, or None if the id is of another kind."""
    is_minari = "/" in env_id or (minari_folder(env_id) / "data").is_dir()
    if not is_minari or task_name(env_id) or env_id in gym.registry or ":" in env_id:
        return None
    minari = optional("minari", "minari[hdf5,hf]")
    with explain_minari(env_id):
        return minari.load_dataset(env_id, download=True)


def minari_folder(env_id: str) -> Path:
    """Where Minari keeps this dataset."""
    return Path(os.environ.get("MINARI_DATASETS_PATH", "~/.minari/datasets"), env_id).expanduser()


def explain_minari(env_id: str) -> AbstractContextManager:
    """Give the remedy for a dataset that fails: Minari never fetches one that it has in part."""
    remedy = "Check --env-id and the network. "
    remedy += f"If the dataset is a download and {minari_folder(env_id)} exists, delete it."
    return explain(f"Minari could not load {env_id}", remedy)


def minari_env(dataset: "MinariDataset", **kwargs: Any) -> gym.Env:
    """The dataset's own environment, showing only the observations that the dataset stores."""
    env = dataset.recover_environment(eval_env=True, **kwargs)
    shown = env.observation_space
    stored = dataset.observation_space
    both_dicts = isinstance(shown, gym.spaces.Dict) and isinstance(stored, gym.spaces.Dict)
    if both_dicts and set(stored) < set(shown):
        env = gym.wrappers.FilterObservation(env, list(stored))
    stored_size = gym.spaces.flatdim(stored)
    shown_size = gym.spaces.flatdim(env.observation_space)
    require(
        stored_size == shown_size,
        f"It stores {stored_size} observations, but its environment has {shown_size}.",
    )
    return env


def read_minari(dataset: "MinariDataset") -> Columns:
    """A Minari dataset in D4RL's layout."""
    require(isinstance(dataset.action_space, Box), f"{dataset.id} needs Box actions.")
    space = dataset.observation_space
    # The environment may list the keys in another order, and it is what the policy will see.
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
    """What Gymnasium's FlattenObservation gives, but for a whole episode at once."""
    if isinstance(space, gym.spaces.Dict):
        return np.hstack([flatten_observations(space[key], obs[key]) for key in space])
    if isinstance(space, gym.spaces.Tuple):
        return np.hstack([flatten_observations(*part) for part in zip(space, obs)])
    if isinstance(space, Box):
        return obs.reshape(len(obs), -1).astype(np.float32)
    return np.array([gym.spaces.flatten(space, row) for row in obs], np.float32)
