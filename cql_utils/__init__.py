"""A stand-in for the d4rl package, with more datasets and simulators for cql_continuous.py.

The CQL algorithm is not in this package: each script contains all of its own algorithm.

datasets     Any dataset as arrays, with its statistics: `load`
envs         A dataset's simulator: `make_env`. D4RL's own are built in `robots` and `maze2d`.
d4rl         D4RL's ids, files and scores: `normalized_score`
minari_data  Minari's datasets and their simulators
own_logs     A user's file, which is read, converted to complete transitions, and checked
episodes     Finds the episodes in such transitions
triton_first Keeps MuJoCo's software renderer from crashing torch
upgrade      A command that rewrites the checkpoint of an early release
"""

from cql_utils import triton_first  # noqa: F401  (it must come before mujoco)

# isort: split
from cql_utils import d4rl, datasets, envs, own_logs
from cql_utils.errors import UserError

__all__ = ["UserError", "d4rl", "datasets", "envs", "own_logs"]
