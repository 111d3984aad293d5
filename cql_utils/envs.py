"""Create the simulator of a D4RL, Minari or Gymnasium id, and play episodes in it."""

import difflib
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from cql_utils import d4rl, minari_data
from cql_utils.d4rl import KEYS, Arrays
from cql_utils.errors import UserError, explain


def make_env(env_id: str, **kwargs: Any) -> Any:
    """Create the environment for an id, with the same observations and actions as its dataset.

    `kwargs` are passed to `gymnasium.make`. The result is None for the id "none", and for a Minari
    dataset that has no usable environment.
    """
    if env_id == "none":
        return None
    if d4rl.task_name(env_id):
        return make_d4rl_env(env_id, **kwargs)
    if minari_data.is_minari_id(env_id):
        return minari_data.make_env(env_id, **kwargs)
    if env_id in gym.registry or ":" in env_id:
        return make_own_env(env_id, **kwargs)

    known = [*d4rl.D4RL_PATHS, *d4rl.DEMO_TASKS, "none", *gym.registry]
    nearest = difflib.get_close_matches(env_id, known, cutoff=0)
    raise UserError(
        f"Unknown --env-id {env_id}. The nearest ids are {', '.join(nearest)}. For your own "
        f"environment, name the module that registers it: my_module:{env_id}."
    )


def make_own_env(env_id: str, **kwargs: Any) -> gym.Env:
    """Create a Gymnasium environment, and try one step, so that a fault shows before training."""
    env = gym.wrappers.FlattenObservation(gym.make(env_id, **kwargs))
    space = checked_action_space(env_id, env)
    remedy = "It must follow Gymnasium's interface, and its reward must be one number."
    with explain(f"Could not take a step in {env_id}", remedy):
        env.reset(seed=0)
        _, reward, _, _, _ = env.step((space.low + space.high) / 2)
        float(np.asarray(reward).item())
    return env


def checked_action_space(env_id: str, env: gym.Env) -> gym.spaces.Box:
    """Return a simulator's action space, and refuse one that cannot be scaled to [-1, 1]."""
    space = env.action_space
    if not isinstance(space, gym.spaces.Box) or np.abs([space.low, space.high]).max() >= 1e9:
        raise UserError(f"{env_id} needs continuous actions with bounds, but has {space}.")
    return space


def make_d4rl_env(env_id: str, **kwargs: Any) -> gym.Env:
    """Create the environment of a D4RL dataset, rebuilt on Gymnasium."""
    # MuJoCo is imported only now, since it fails if MUJOCO_GL names a renderer that is missing.
    import mujoco

    from cql_utils import maze2d, robots

    mujoco.set_mju_user_warning(warnings.warn)  # Otherwise MuJoCo leaves a log file in this folder.
    warnings.filterwarnings("ignore", ".*'settotalmass' is deprecated")  # in HalfCheetah's model
    task = d4rl.task_name(env_id)
    if task.startswith("maze2d"):
        maze = maze2d.Maze2D(task.removeprefix("maze2d-"), **kwargs)
        return gym.wrappers.TimeLimit(maze, d4rl.horizon(env_id))
    return robots.make_robot(env_id, **kwargs)


def time_limit(env: gym.Env | None) -> int | None:
    """Return the number of steps after which the simulator truncates an episode, if it does."""
    if env is None or not env.has_wrapper_attr("_max_episode_steps"):
        return None
    return env.get_wrapper_attr("_max_episode_steps")


def rollout(env: gym.Env, act: Callable[[np.ndarray], np.ndarray], seed: int) -> Arrays:
    """Play one episode with the policy `act`, and return it as arrays in D4RL's layout."""
    obs, _ = env.reset(seed=seed)
    rows = []
    terminated = truncated = False
    while not (terminated or truncated):
        action = act(obs)
        next_obs, reward, terminated, truncated, _ = env.step(action)
        rows.append((obs, action, float(reward), next_obs, bool(terminated), bool(truncated)))
        obs = next_obs
    return {key: np.array(column) for key, column in zip(KEYS, zip(*rows))}
