"""Read a dataset from an .hdf5 or .npz file, matching the file's array names to D4RL's.

A "column" here is one of the six arrays of D4RL's layout, such as "observations" or "rewards".
"""

import errno
import math
import re
import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from itertools import product
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from cql_utils.d4rl import KEYS, REQUIRED, Columns
from cql_utils.errors import UserError, explain, require
from cql_utils.files import user_path
from cql_utils.machine import free_memory

Shapes = dict[str, tuple[int, ...]]  # This maps each array's name in a file to its shape.
DONES = "done dones_float is_done"  # These flags may mix truncation with termination.
NAMES = {  # Each column's accepted names are listed best first, and compared through `spelling`.
    "observations": "observation obs state s o",
    "actions": "action act a",
    "rewards": "reward rew r",
    "next_observations": "next_observation next_obs next_state new_observation new_obs new_state "
    "observation_next obs_next state_next obs2 next_s s_next s2 o2",
    "terminals": f"termination terminal terminated term {DONES}",
    "timeouts": "truncation timeout truncated trunc time_limit TimeLimit.truncated "
    f"episode_terminal {DONES}",
}
MANUAL = "docs/your-data.md shows how to convert a table, or a file in another layout."
# A file's first bytes identify its format, and so the function that can read it.
_OTHER_FORMATS = {
    rb"\x80[\x02-\x05]|\([dl]p0\n": ("a pickle", "pickle.load (only if you trust the file)"),
    rb"PK.*/data\.pkl": ("a pickle saved by torch", "torch.load"),
    rb"\x93NUMPY": ("a single array", "np.load"),
    rb"\x1f\x8b": ("compressed with gzip", "gzip.open"),
    rb"PAR1": ("a Parquet table", "pandas.read_parquet"),
    rb"MATLAB": ("a MATLAB file", "scipy.io.loadmat"),
    rb"(\xef\xbb\xbf)?[\t\r\n -~]{8}|\xff\xfe": ("text, such as CSV or JSON", "pandas"),
}


def read_file(path: Path, names: dict[str, str] | None = None) -> Columns:
    """Read an .hdf5 or .npz file, and return its columns as float32 arrays under D4RL's names.

    `names` maps each D4RL name to the name of an array in the file. By default, `choose_names`
    finds this mapping. A file that is too large for the free memory is refused before it is read.
    """
    path = user_path(path)
    shapes = list_arrays(path)
    names = choose_names(shapes) if names is None else names
    # Loading holds up to three copies of the data, at four bytes for each value.
    needed = 3 * 4 * sum(math.prod(shapes[name]) for name in names.values())
    if needed > free_memory():
        sizes = f"{needed / 1e9:.1f} GB of memory, and {free_memory() / 1e9:.1f} GB is free"
        raise UserError(f"Loading {path} needs {sizes}. Save fewer transitions in the file.")
    # Neither reader unpickles anything, so the file cannot run code.
    reader: Callable = _open_hdf5 if h5py.is_hdf5(path) else np.lib.npyio.NpzFile
    with explain_file(path), reader(path) as file:
        return {
            column: np.atleast_1d(np.asarray(file[name][()], np.float32))
            for column, name in names.items()
        }


def list_arrays(path: Path) -> Shapes:
    """Return the name and shape of each array in an .hdf5 or .npz file, reading only headers."""
    path = user_path(path)
    require(path.is_file(), f"There is no file at {path}. Check --dataset.")
    shapes = {}
    with explain_file(path):
        _refuse_other_formats(path)
        if h5py.is_hdf5(path):
            with _open_hdf5(path) as file:
                names: list[str] = []
                file.visit_links(names.append)
                for name in names:
                    if isinstance(file.get(name), h5py.Dataset):
                        shapes[name] = file[name].shape or ()
        else:
            with zipfile.ZipFile(path) as archive:
                for name in archive.namelist():
                    if name.endswith(".npy"):
                        with archive.open(name) as member:
                            shapes[name.removesuffix(".npy")] = npy_shape(member)
        if not shapes:
            raise ValueError("it has no arrays")
    return shapes


def _refuse_other_formats(path: Path) -> None:
    """Raise a UserError with advice on converting the file, if it is in another known format."""
    with path.open("rb") as file:
        start = file.read(100)
    for pattern, (name, reader) in _OTHER_FORMATS.items():
        if re.match(pattern, start, re.DOTALL) and not h5py.is_hdf5(path):
            remedy = f"Open it with {reader}, and save its arrays with np.savez. {MANUAL}"
            raise UserError(f"{path} is {name}, not an .hdf5 or .npz file.\n{remedy}")


def _open_hdf5(path: Path) -> h5py.File:
    """Open an HDF5 file for reading, without HDF5's lock if the file system refuses locks."""
    try:
        return h5py.File(path)
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        return h5py.File(path, locking=False)


def npy_shape(file: IO[bytes]) -> tuple[int, ...]:
    """Read the array's shape from the header of an open .npy file."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)[0]
    return np.lib.format.read_array_header_2_0(file)[0]


def explain_file(path: Path) -> AbstractContextManager:
    """Return a context manager that turns a failure to read `path` into a UserError."""
    remedy = f"If the file is incomplete, copy or save it again. Otherwise, {MANUAL}"
    return explain(f"{path} is not a complete .hdf5 or .npz file of numeric arrays", remedy)


def choose_names(shapes: Shapes) -> dict[str, str]:
    """Map each of D4RL's column names to the name of the array that holds it in the file.

    Columns that the file lacks are left out, and no array is used for two columns.
    """
    # If two arrays match equally well, the one with D4RL's exact name is chosen.
    unused = sorted(shapes, key=lambda name: name not in KEYS)
    names: dict[str, str] = {}
    for column, known in NAMES.items():
        for candidate, name in product(known.split(), unused):
            if spelling(name) == spelling(candidate) and fits(column, name, names, shapes):
                names[column] = name
                unused.remove(name)
                break
    return names


def spelling(name: str) -> str:
    """Simplify a name for matching, by removing its case, punctuation, plural and `_buf` suffix."""
    letters = re.sub(r"[^a-z0-9]", "", name.lower())
    return re.sub(r"(?<=.)s?(buf|buffer)?$", "", letters)


def fits(column: str, name: str, chosen: dict[str, str], shapes: Shapes) -> bool:
    """Return whether the array `name`, whose name suggests `column`, can really be that column.

    For example, a single number called `time_limit` is not the "timeouts" column. `chosen` holds
    the columns that have been matched so far.
    """
    if column in REQUIRED or name in KEYS or not {"observations", "rewards"} <= chosen.keys():
        return True
    if column == "timeouts":
        return shapes[name][:1] == shapes[chosen["rewards"]][:1]
    # If a file has both `obs` and `state`, its `next_state` is not the next observation.
    has_other_state = "state" in map(spelling, shapes.keys() - chosen.values())
    if has_other_state and "state" in spelling(name):
        return False
    return shapes[name] == shapes[chosen["observations"]]
