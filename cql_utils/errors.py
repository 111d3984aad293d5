"""Report the problems that a user can fix as short errors and warnings."""

import errno
import importlib
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from tqdm import tqdm


class UserError(Exception):
    """An error that the user can fix. The scripts print its message without a traceback."""


def require(condition: object, message: str) -> None:
    """Raise a UserError with `message` unless `condition` is true."""
    if not condition:
        raise UserError(message)


def warn(message: str) -> None:
    """Print a warning without breaking a progress bar."""
    tqdm.write(f"Warning: {message}", file=sys.stderr)


def shorten(items: list[str], most: int = 12) -> str:
    """Join the first `most` items with commas, and say how many more there are."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def cause(error: BaseException) -> str:
    """Return the first sentence of the original error in a chain of exceptions."""
    while error.__context__:
        error = error.__context__
    return re.split(r"\. |\n", str(error))[0] or repr(error)


def _is_full_disk(error: BaseException | None) -> bool:
    """Return whether an error means that the disk, or the user's quota on it, is full."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


@contextmanager
def explain(problem: str, remedy: str) -> Iterator[None]:
    """Turn an exception in the `with` block into a UserError that states `problem` and `remedy`.

    Use this around files and other libraries, which can fail in many ways. A UserError, a
    MemoryError or an error from a full disk passes through unchanged.
    """
    try:
        yield
    except (UserError, MemoryError):
        raise
    except Exception as error:
        if _is_full_disk(error):  # The remedy would not help with a full disk.
            raise
        raise UserError(f"{problem} ({cause(error)}).\n{remedy}") from error


def optional(module: str, package: str) -> ModuleType:
    """Import an optional `module`, or raise a UserError that says how to install `package`."""
    with explain(f"Could not import {module}", f"Install it with: pip install '{package}'"):
        return importlib.import_module(module)
