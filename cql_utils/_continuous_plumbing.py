"""Supply the functions through which cql_continuous.py reaches simulators, datasets and folders.

Each one looks up the package's public functions when it is called, so a program may replace those.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from torch import Tensor, nn

from cql_utils import _plumbing, _released, d4rl, datasets, envs, mismatches, reports, runs
from cql_utils._plumbing import (  # noqa: F401  (the script calls these too)
    as_a_program,
    check_settings,
    finite_means,
    parse_args,
    prepare,
    print_summary,
)
from cql_utils.envs import make_env
from cql_utils.transitions import DatasetStats, Transitions

_OUR_MAKE_ENV = make_env


def set_up_script(names: dict[str, Any]) -> None:
    """Give the script, whose globals are `names`, its presets and the names of earlier releases."""
    _plumbing.add_presets(names)
    _released.keep_continuous_names(names)


def task_name(env_id: str) -> str:
    """Return the robot or domain that a D4RL id or a demo names, or "" for any other id."""
    return d4rl.task_name(env_id)


@contextmanager
def open_env(args: Any, run_dir: Path, make: Callable) -> Iterator[gym.Env | None]:
    """Create the environment for evaluation, and lock the run's folder while it is in use.

    `make` is the script's `make_env`, which is ours unless the user has defined their own.
    """
    options = (args.env_id, args.capture_video, run_dir, args.eval_episodes)
    if make in (_OUR_MAKE_ENV, envs.make_env):
        env = envs.make_eval_env(*options)
    else:
        env = envs._make_eval_env(make, *options)
    with runs.claim(run_dir), env or nullcontext():
        yield env


def rollout(env: gym.Env, act: Callable[[np.ndarray], np.ndarray], seed: int) -> d4rl.Columns:
    """Play one episode with the policy `act`."""
    return envs.rollout(env, act, seed=seed)


def load(args: Any, env: gym.Env | None) -> tuple[Transitions, DatasetStats]:
    """Load the dataset that the settings name, and return it with its statistics."""
    if args.dataset is not None and args.env_id == "hopper-medium-v2":
        print(f"--env-id is {args.env_id}, the default. With no simulator, use --env-id none.")
    return datasets.load(args.env_id, env, args.dataset, args.run_dir)


def describe_dataset(args: Any, env: gym.Env | None, data: Any, stats: Mapping[str, Any]) -> None:
    """Print the dataset's size, and any sign that it does not suit the simulator or alpha."""
    if args.dataset is not None and env is not None:
        mismatches.compare_with_simulator(env, args.env_id, data.obs, data.actions, data.next_obs)
    rewards = args.reward_scale * data.rewards + args.reward_shift
    is_proven = d4rl.has_public_results(args.env_id)
    reports.print_advice(args.env_id, is_proven, rewards, args.cql_alpha, args.reward_scale)
    parts = "trips between cells" if d4rl._is_maze2d(args.env_id) else "episodes"
    print(f"Data: {stats['transitions']:,} transitions in {stats['episodes']:,} {parts}")


def open_run(
    run_dir: Path, agent: Any, policy: nn.Module, data: Any, stats: Mapping[str, Any]
) -> _plumbing.Run:
    """Open the run's folder, and restore the agent from its checkpoint if it has one."""
    limits = (agent.args.gamma, agent.args.cql_threshold, agent.ALPHA_MAX)

    def find_warnings(metrics: runs.Metrics) -> Iterator[str]:
        """Yield a warning for each sign that Q or alpha is diverging."""
        return reports.health_warnings(metrics, data.rewards, *limits)

    return _plumbing.Run(run_dir, agent, policy, stats, find_warnings)


def load_run(run_dir: str | Path) -> tuple[dict[str, Tensor], dict[str, Tensor], int]:
    """Load a saved run's weights, its policy's scaling, and the number of steps that it took."""
    weights = runs.load_weights(run_dir)
    return weights, runs.load_policy_buffers(run_dir), _plumbing.saved_step(run_dir)
