"""Resolve users' paths, and write files safely despite crashes and other processes."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from cql_utils.errors import warn


def user_path(path: str | Path) -> Path:
    """Expand a leading ~ to the home folder, unless the path exists exactly as it is written."""
    return Path(path if os.path.exists(path) else os.path.expanduser(path))


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, and rename it to `path` if the `with` block succeeds.

    A crash therefore never leaves a half-written file at `path`.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder:
        scratch = Path(folder, path.name)
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file)
        scratch.replace(path)


@contextmanager
def waiting_lock(path: Path) -> Iterator[None]:
    """Hold the file lock at `path`, printing a message if we must wait for another process."""
    lock = filelock.FileLock(path)
    if can_lock(path.parent):
        try:
            lock.acquire(timeout=1)
        except filelock.Timeout:
            print(f"Waiting for the process that holds {path}", file=sys.stderr, flush=True)
            lock.acquire()
    try:
        yield
    finally:
        lock.release()


def can_lock(folder: Path) -> bool:
    """Return whether the folder's file system supports locks, and warn if it does not.

    Some network file systems, such as Lustre and NFS, can be set up without locks.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    # We test this ourselves because, where there are no locks, different releases of filelock raise
    # an error, wait for ever or leave stale locks.
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            warn(
                f"{folder} does not support file locks ({error.strerror}). Make sure that only "
                "one run uses it at a time."
            )
            return False
    return True
