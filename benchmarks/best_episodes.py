"""Keep the best episodes of a dataset, for the baseline of filtered behaviour cloning.

    python benchmarks/best_episodes.py runs/remade/hopper-medium-replay.npz

This writes two files beside each dataset. NAME-best.npz has the best 10% of the episodes.
NAME-best-transitions.npz has as many of the best episodes as make up 10% of the transitions.
A dataset must be an .npz file in D4RL's layout, with both `terminals` and `timeouts`.
"""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
import tyro

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from cql_utils.d4rl import KEYS, Columns
from cql_utils.errors import UserError, explain, require
from cql_utils.files import atomic, user_path


def best_episodes(data: Columns, fraction: float, by_transitions: bool = False) -> Columns:
    """Keep the complete episodes with the highest returns.

    They make up the given fraction of the episodes or, with `by_transitions`, of the transitions.
    """
    ends = np.flatnonzero(np.logical_or(data["terminals"], data["timeouts"]))
    require(len(ends), "The dataset has no complete episode.")
    *episodes, _unfinished = np.split(np.arange(len(data["rewards"])), ends + 1)
    episodes.sort(key=lambda rows: data["rewards"][rows].sum(), reverse=True)

    sizes = [len(rows) if by_transitions else 1 for rows in episodes]
    wanted = math.ceil(round(fraction * sum(sizes), 9))  # in floating point, 0.07 * 100 exceeds 7
    count = np.searchsorted(np.cumsum(sizes), wanted) + 1
    kept = np.concatenate(episodes[:count])
    return {key: column[kept] for key, column in data.items()}


def main(files: tyro.conf.Positional[tuple[Path, ...]], fraction: float = 0.1) -> None:
    """Write the best `fraction` of each dataset beside it, counted in both ways."""
    require(0 < fraction <= 1, f"--fraction must be above 0 and at most 1, not {fraction}.")
    for path in map(user_path, files):
        with explain(f"Cannot read {path}", f"It needs {', '.join(KEYS)}."), np.load(path) as file:
            data = {key: file[key] for key in KEYS}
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
