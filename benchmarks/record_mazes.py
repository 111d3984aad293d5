"""Record a dataset in each of Maze2D's three mazes, by D4RL's recipe. It takes about a minute.

    python benchmarks/record_mazes.py

The medium maze's dataset is the one that `--env-id maze-demo` records for itself.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import tyro

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from cql_utils import d4rl, maze2d
from cql_utils.errors import UserError, require


def main(out: Path = Path("runs/mazes"), size: int | None = None) -> None:
    """Write umaze.npz, medium.npz and large.npz in the folder `out`, each with `size` rows."""
    require(size is None or size > 0, f"--size must be positive, not {size}.")
    for maze in d4rl.MAZES:
        data: dict[str, Any] = maze2d.record(maze, size)
        path = out.expanduser() / f"{maze}.npz"
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **data)
        print(f"{path}: {len(data['rewards']):,} rows in {data['timeouts'].sum():,} trips")


if __name__ == "__main__":
    try:
        tyro.cli(main, description=__doc__)
    except (UserError, OSError) as error:
        sys.exit(f"Error: {error}")
