"""Keep the best episodes of a dataset, for the baseline of filtered behaviour cloning.

    python benchmarks/best_episodes.py runs/remade/hopper-medium-replay.npz

This writes two files beside each dataset. NAME-best.npz has the best 10% of the episodes.
NAME-best-transitions.npz has as many of the best episodes as make up 10% of the transitions.
A dataset may be any file that cql_continuous.py accepts. It gets the same checks and repairs.
"""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
import tyro

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from cql_utils import array_files, envs, own_logs, transitions
from cql_utils.d4rl import Columns
from cql_utils.errors import UserError, require
from cql_utils.files import atomic, user_path


def read(path: Path, env_id: str) -> Columns:
    """Read a dataset as training does, with a terminal or a timeout at each episode's end."""
    env = None if env_id == "none" else envs.make_env(env_id)
    names = array_files.choose_names(array_files.list_arrays(path))
    log = transitions.check_arrays(own_logs._read_and_repair(path, names, env, env_id), env)
    ends = transitions.episode_ends(log, env, env_id)
    # Training also ends an episode at the file's last row, but that one may be unfinished.
    last_length = np.diff(np.flatnonzero(ends), prepend=-1)[-1]
    ends[-1] = log.pop("cuts", [0])[-1] or last_length == envs.time_limit(env)
    is_truncated = ends & (log["terminals"] == 0)
    return log | {"timeouts": is_truncated | (log.get("timeouts", 0) != 0)}


def best_episodes(data: Columns, fraction: float, by_transitions: bool = False) -> Columns:
    """Keep the complete episodes with the highest returns.

    They make up the given fraction of the episodes or, with `by_transitions`, of the transitions.
    """
    ends = np.flatnonzero(np.logical_or(data["terminals"].ravel(), data["timeouts"].ravel()))
    require(len(ends), "The dataset has no complete episode. Give --env-id, for its time limit.")
    *episodes, _unfinished = np.split(np.arange(len(data["rewards"])), ends + 1)
    episodes.sort(key=lambda rows: data["rewards"][rows].sum(), reverse=True)

    sizes = [len(rows) if by_transitions else 1 for rows in episodes]
    wanted = math.ceil(round(fraction * sum(sizes), 9))  # in floating point, 0.07 * 100 exceeds 7
    count = np.searchsorted(np.cumsum(sizes), wanted) + 1
    kept = np.concatenate(episodes[:count])
    return {key: column[kept] for key, column in data.items()}


def main(
    files: tyro.conf.Positional[tuple[Path, ...]], fraction: float = 0.1, env_id: str = "none"
) -> None:
    """Write the best `fraction` of each dataset beside it, counted in both ways.

    If a file has no `timeouts`, give `env_id`, whose time limit then ends its episodes.
    """
    require(0 < fraction <= 1, f"--fraction must be above 0 and at most 1, not {fraction}.")
    for path in map(user_path, files):
        try:
            data = read(path, env_id)
        except UserError as error:
            raise UserError(f"Cannot read {path}. {error}") from error
        for ending, by_transitions in {"best": False, "best-transitions": True}.items():
            best: dict[str, Any] = best_episodes(data, fraction, by_transitions)
            out = path.with_name(f"{path.stem}-{ending}.npz")
            with atomic(out) as scratch:
                np.savez(scratch, **best)
            episodes = np.logical_or(best["terminals"], best["timeouts"]).sum()
            mean_return = best["rewards"].sum() / episodes
            print(f"{out}: {episodes:,} episodes, with a mean return of {mean_return:.0f}")


if __name__ == "__main__":
    try:
        tyro.cli(main, description=__doc__)
    except (UserError, OSError) as error:
        sys.exit(f"Error: {error}")
