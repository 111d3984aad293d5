"""Supply the functions through which cql_atari.py reaches emulators, datasets and folders.

Each one looks up the package's public functions when it is called, so a program may replace those.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cql_utils import _plumbing, _released, atari_envs, dqn_replay, machine, reports, runs
from cql_utils._plumbing import (  # noqa: F401  (the script calls these too)
    as_a_program,
    check_settings,
    finite_means,
    parse_args,
    prepare,
    print_summary,
)
from cql_utils.errors import optional


def set_up_script(names: dict[str, Any]) -> None:
    """Give the script, whose globals are `names`, its presets and the names of earlier releases."""
    _plumbing.add_presets(names)
    _released.keep_atari_names(names)


def make_envs(env_id: str, num_envs: int) -> Any:
    """Create `num_envs` parallel copies of an Atari game."""
    return atari_envs.make_envs(env_id, num_envs)


@contextmanager
def open_env(args: Any, run_dir: Path) -> Iterator[Any]:
    """Create one copy of the game, and lock the run's folder while it is in use."""
    if args.capture_video:
        optional("moviepy", "moviepy")  # fail now, not at the first evaluation
    with runs.claim(run_dir):
        yield atari_envs.make_envs(args.env_id, 1)


def film(env_id: str, seed: int, actions: list[np.ndarray], run_dir: Path) -> None:
    """Replay a game from its seed and actions, and save it among the run's videos."""
    video = Path("videos", runs.run_name(run_dir), f"{time.time_ns() // 10**6}.mp4")
    atari_envs.film(env_id, seed, actions, video)


def load(args: Any, num_actions: int) -> tuple[list[np.ndarray], dqn_replay.DatasetStats]:
    """Load the dataset that the settings name, and return it with its statistics."""
    sources = dqn_replay.open_sources(
        args.env_id, args.dataset, args.data_fraction, args.num_checkpoints, args.data_run
    )
    return dqn_replay.load(sources, args.env_id, num_actions)


def home_for(size: int, device: torch.device) -> torch.device:
    """Choose the device that stores a dataset of `size` bytes."""
    return machine.home_for(size, device)


def open_run(
    run_dir: Path, agent: Any, policy: nn.Module, data: Any, stats: Mapping[str, Any]
) -> _plumbing.Run:
    """Open the run's folder, and restore the agent from its checkpoint if it has one."""

    def find_warnings(metrics: runs.Metrics) -> Iterator[str]:
        """Yield a warning if Q is outside the range that clipped rewards allow."""
        return reports.clipped_health_warnings(metrics, agent.args.gamma)

    return _plumbing.Run(run_dir, agent, policy, stats, find_warnings)


def load_run(run_dir: str | Path) -> tuple[dict[str, Tensor], int]:
    """Load a saved run's weights, and the number of steps that it took."""
    return runs.load_weights(run_dir), _plumbing.saved_step(run_dir)
