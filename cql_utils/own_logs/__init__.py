"""Read a log, which is a dataset that a user recorded, correctly or not at all.

reading     Finds the arrays in the file, under any of their usual names
converting  Turns any layout into complete transitions, and refuses what is certainly wrong
checking    Raises doubts about those transitions, which only the user can settle
"""

from pathlib import Path
from typing import Any

from cql_utils import envs
from cql_utils.d4rl import Arrays
from cql_utils.own_logs import checking, converting, reading
from cql_utils.own_logs.reading import NAMES

__all__ = ["NAMES", "load"]


def load(path: str | Path, env: Any, on_doubt: str = "refuse") -> Arrays:
    """Return a file's complete transitions. `env` is the simulator, or None if there is none."""
    arrays = converting.separate_flags(reading.read(Path(path).expanduser()))
    space = None if env is None else env.action_space
    source = checking.Source(env, space, "timeouts" in arrays, "next_observations" in arrays)
    arrays = converting.convert(arrays, envs.time_limit(env))
    log = converting.separate_environments(converting.tidy(arrays, env))
    converting.check_precision(arrays["observations"])
    return checking.settle(log, source, checking.ABOUT_EPISODES + checking.ABOUT_VALUES, on_doubt)
