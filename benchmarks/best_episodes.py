"""Keep the best episodes of a dataset, for the baseline of filtered behaviour cloning.

    python benchmarks/best_episodes.py runs/remade/hopper-medium-replay.npz

This writes two files beside each dataset. NAME-best.npz has the best 10% of the episodes.
NAME-best-transitions.npz has as many of the best episodes as make up 10% of the transitions.
A dataset may be any file that cql_continuous.py accepts. It gets the same checks.
"""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
import tyro

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from cql_utils import own_logs
from cql_utils.d4rl import KEYS, Arrays
from cql_utils.episodes import split_episodes
from cql_utils.errors import UserError, require


def best_episodes(log: Arrays, fraction: float, by_transitions: bool = False) -> Arrays:
    """Keep the episodes with the highest returns, leaving out a last one that is unfinished.

    They make up the given fraction of the episodes or, with `by_transitions`, of the transitions.
    """
    starts, lengths = split_episodes(log)
    episodes = [np.arange(start, start + length) for start, length in zip(starts, lengths)]
    is_full_length = lengths[-1] == lengths[:-1].max(initial=0)
    if not (log["terminals"][-1] or log["timeouts"][-1] or is_full_length):
        episodes.pop()
    require(episodes, "The dataset has no complete episode.")
    episodes.sort(key=lambda rows: log["rewards"][rows].sum(), reverse=True)

    sizes = [len(rows) if by_transitions else 1 for rows in episodes]
    wanted = math.ceil(round(fraction * sum(sizes), 9))  # in floating point, 0.07 * 100 exceeds 7
    count = np.searchsorted(np.cumsum(sizes), wanted) + 1
    kept = np.concatenate(episodes[:count])
    is_last = np.isin(kept, starts + lengths - 1)
    best = {key: log[key][kept] for key in KEYS}
    best["timeouts"] = is_last & ~best["terminals"]
    if log["incomplete"].any():  # the source had no next observations, so neither has the result
        del best["next_observations"]
    return best


def main(
    files: tyro.conf.Positional[tuple[Path, ...]], fraction: float = 0.1, on_doubt: str = "refuse"
) -> None:
    """Write the best `fraction` of each dataset beside it, counted in both ways."""
    require(0 < fraction <= 1, f"--fraction must be above 0 and at most 1, not {fraction}.")
    for path in map(Path.expanduser, files):
        try:
            log = own_logs.load(path, None, on_doubt)
        except UserError as error:
            raise UserError(f"Cannot read {path}. {error}") from error
        for ending, by_transitions in {"best": False, "best-transitions": True}.items():
            best: dict[str, Any] = best_episodes(log, fraction, by_transitions)
            out = path.with_name(f"{path.stem}-{ending}.npz")
            np.savez(out, **best)
            episodes = (best["terminals"] | best["timeouts"]).sum()
            mean_return = best["rewards"].sum() / episodes
            print(f"{out}: {episodes:,} episodes, with a mean return of {mean_return:.0f}")


if __name__ == "__main__":
    try:
        tyro.cli(main, description=__doc__)
    except (UserError, OSError) as error:
        sys.exit(f"Error: {error}")
