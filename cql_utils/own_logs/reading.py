"""Find a log's arrays in an .hdf5 or .npz file, and read them. Nothing is ever unpickled."""

import math
import re
import zipfile
from itertools import product
from pathlib import Path

import h5py
import numpy as np
import psutil

from cql_utils import minari_data
from cql_utils.d4rl import Arrays
from cql_utils.errors import explain, require

Shapes = dict[str, tuple[int, ...]]  # This maps each array's name in a file to its shape.
NAMES = {  # Each array's accepted names are listed best first, and compared through `spelling`.
    "observations": "observation obs state s o",
    "actions": "action act a",
    "rewards": "reward rew r",
    "next_observations": "next_observation next_obs next_state new_observation new_obs new_state "
    "observation_next obs_next state_next obs2 next_s s_next s2 o2",
    "terminals": "terminal termination terminated term",
    "timeouts": "timeout truncation truncated trunc time_limit TimeLimit.truncated",
    "dones": "done dones_float is_done episode_terminal",  # These mark both kinds of end.
}
MAY_MARK_ENDS = "done|term|trunc|time.?(out|limit)|mask|discount"  # words in an array's name
REMEDY = "Save 'next_observations', 'terminals' and 'timeouts', as docs/your-data.md describes."


def read(path: Path) -> Arrays:
    """Read each array of NAMES that the file has, with the shape and type that it was saved in."""
    remedy = "Give its id as --env-id instead, and set MINARI_DATASETS_PATH if it is elsewhere."
    require(not minari_data.is_minari_path(path), f"{path} is a Minari dataset. {remedy}")
    require(path.is_file(), f"There is no file at {path}. Check --dataset.")
    remedy = "Save plain numeric arrays with np.savez, as docs/your-data.md shows."
    with explain(f"{path} is not a whole .hdf5 or .npz file of numbers", remedy):
        shapes = list_arrays(path)
        names = choose_names(shapes)
        needed = 20 * sum(math.prod(shapes[name]) for name in names.values())
        free = psutil.virtual_memory().available
        problem = f"{path} needs {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free."
        require(needed < free, f"{problem} Save fewer transitions in the file.")
        with h5py.File(path, locking=False) if h5py.is_hdf5(path) else np.load(path) as file:
            arrays = {key: np.asarray(file[name]) for key, name in names.items()}
    for key, array in arrays.items():
        require(array.dtype.kind in "biuf", f"'{names[key]}' must hold numbers, not {array.dtype}.")
        require(array.size, f"'{names[key]}' is empty.")
    return arrays


def list_arrays(path: Path) -> Shapes:
    """Return the shape of each array in a file, reading only their headers."""
    if h5py.is_hdf5(path):
        with h5py.File(path, locking=False) as file:
            arrays = [name for name in file if isinstance(file.get(name), h5py.Dataset)]
            return {name: file[name].shape or () for name in arrays}
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    np.lib.format.read_magic(member)
                    shape, _, _ = np.lib.format.read_array_header_1_0(member)
                shapes[name.removesuffix(".npy")] = shape
    return shapes


def choose_names(shapes: Shapes) -> dict[str, str]:
    """Map each key of NAMES to the name of the array that holds it, if the file has one."""
    names: dict[str, str] = {}
    exact_first = sorted(shapes, key=lambda name: name not in NAMES)
    for key, known in NAMES.items():
        for candidate, name in product(known.split(), exact_first):
            if spelling(name) == spelling(candidate) and fits(key, name, names, shapes):
                names.setdefault(key, name)

    if {"terminals", "timeouts"} <= names.keys():
        names.pop("dones", None)

    found = ", ".join(f"{name} {list(shapes[name])}" for name in list(shapes)[:12])
    for key in ["observations", "actions", "rewards", "terminals"]:
        require(
            key in names or (key == "terminals" and "dones" in names),
            f"The file has no '{key}', as one array for all the steps. Its top level holds "
            f"{found or 'no arrays'}. docs/your-data.md shows how to convert it.",
        )

    # Two of the three flags say how every episode ends. With one, another array may say more.
    has_both_flags = len(names.keys() & {"terminals", "timeouts", "dones"}) > 1
    for name in sorted(shapes.keys() - names.values()):
        is_for_each_step = shapes[name][:1] == shapes[names["rewards"]][:1]
        require(
            has_both_flags or not (is_for_each_step and re.search(MAY_MARK_ENDS, name.lower())),
            f"'{name}' may say how episodes end, but it is not an array that we read. {REMEDY}",
        )

    read = [name if name == key else f"{name} as {key}" for key, name in names.items()]
    print(f"Reading {', '.join(read)}.")
    return names


def spelling(name: str) -> str:
    """Simplify a name for matching, by removing its case, punctuation, plural and `_buf` suffix."""
    letters = re.sub(r"[^a-z0-9]", "", name.lower())
    return re.sub(r"(?<=.)s?(buf|buffer)?$", "", letters)


def fits(key: str, name: str, chosen: dict[str, str], shapes: Shapes) -> bool:
    """Tell whether the array `name` can be `key`, given the arrays that are already `chosen`."""
    if not shapes[name]:  # For example, a single number called `time_limit` is not a flag.
        return False
    # If a file has both `obs` and `state`, its `next_state` is not the next observation.
    has_other_state = "state" in map(spelling, shapes.keys() - chosen.values())
    return not (key == "next_observations" and "state" in spelling(name) and has_other_state)
