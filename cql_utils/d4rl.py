"""List the datasets and reference scores of the D4RL benchmark, and download its files."""

import os
import socket
import tempfile
from itertools import product
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import torch

from cql_utils.errors import UserError, require

Arrays = dict[str, np.ndarray]  # A dataset in D4RL's layout has an array for each of KEYS.
KEYS = ["observations", "actions", "rewards", "next_observations", "terminals", "timeouts"]


class Task(NamedTuple):
    """The environment, time limit and reference returns that a group of D4RL datasets share."""

    gym_id: str
    horizon: int
    references: tuple[float, float]  # These are the returns of a random and an expert policy.


LOCOMOTION = ["halfcheetah", "hopper", "walker2d", "ant"]
ADROIT_TOOLS = ["pen", "hammer", "door", "relocate"]
TASKS = {
    "halfcheetah": Task("HalfCheetah-v4", 1000, (-280.178953, 12135.0)),
    "hopper": Task("Hopper-v4", 1000, (-20.272305, 3234.3)),
    "walker2d": Task("Walker2d-v4", 1000, (1.629008, 4592.3)),
    "ant": Task("Ant-v4", 1000, (-325.6, 3879.7)),
    "antmaze": Task("Ant-v5", 1000, (0.0, 1.0)),
    "pen": Task("AdroitHandPen", 100, (96.262799, 3076.833102)),
    "hammer": Task("AdroitHandHammer", 200, (-274.856578, 12794.134825)),
    "door": Task("AdroitHandDoor", 200, (-56.512833, 2880.569309)),
    "relocate": Task("AdroitHandRelocate", 200, (-6.425911, 4233.877798)),
    "kitchen": Task("FrankaKitchen", 280, (0.0, 4.0)),
    "maze2d-umaze": Task("Maze2D", 300, (23.85, 161.86)),
    "maze2d-medium": Task("Maze2D", 600, (13.13, 277.39)),
    "maze2d-large": Task("Maze2D", 800, (6.7, 273.99)),
}
# Each maze has its name in D4RL's files, then its rows, where # is a wall and G is the goal. The
# ant starts in row 1, column 1, counting from 0. Maze2D has the same walls.
MAZES = {
    "umaze": ("u", "##### #...# ###.# #G..# #####"),
    "medium": ("big", "######## #..##..# #..#...# ##...### #..#...# #.#..#.# #...#.G# ########"),
    "large": (
        "hardest",
        "############ #....#.....# #.##.#.#.#.# #......#...# #.####.###.# "
        "#..#.#.....# ##.#.#.#.### #..#...#.G.# ############",
    ),
}
QUALITIES = ["random", "medium", "expert", "medium-replay", "medium-expert", "full-replay"]
MAZE_DATASETS = ["umaze", "umaze-diverse", "medium-play", "medium-diverse"]
MAZE_DATASETS += ["large-play", "large-diverse"]


def d4rl_paths() -> dict[str, str]:
    """Map each D4RL id to the path of its file on D4RL's own server."""
    paths = {
        "kitchen-complete-v0": "kitchen/mini_kitchen_microwave_kettle_light_slider-v0.hdf5",
        "kitchen-partial-v0": "kitchen/kitchen_microwave_kettle_light_slider-v0.hdf5",
        "kitchen-mixed-v0": "kitchen/kitchen_microwave_kettle_bottomburner_light-v0.hdf5",
    }
    for robot, quality in product(LOCOMOTION, QUALITIES):
        stem = f"{robot}_{quality.replace('-', '_')}"
        paths[f"{robot}-{quality}-v2"] = f"gym_mujoco_v2/{stem}-v2.hdf5"
        if robot != "ant" and quality != "full-replay":
            stem = stem.replace("medium_replay", "mixed").replace("walker2d_mixed", "walker_mixed")
            paths[f"{robot}-{quality}-v0"] = f"gym_mujoco/{stem}.hdf5"
    for maze in MAZE_DATASETS:
        size, _ = MAZES[maze.split("-")[0]]
        stem = f"{size}-maze_noisy_multistart_{maze != 'umaze'}_multigoal_{'diverse' in maze}"
        paths[f"antmaze-{maze}-v2"] = f"ant_maze_v2/Ant_maze_{stem}_sparse_fixed.hdf5"
    for maze in MAZES:
        paths[f"maze2d-{maze}-v1"] = f"maze2d/maze2d-{maze}-sparse-v1.hdf5"
    for tool, quality in product(ADROIT_TOOLS, ["human", "cloned", "expert"]):
        paths[f"{tool}-{quality}-v1"] = f"hand_dapg_v1/{tool}-{quality}-v1.hdf5"
    return paths


D4RL_PATHS = d4rl_paths()
DEMO_TASKS = {"hopper-demo": "hopper", "maze-demo": "maze2d-medium"}


def task_name(env_id: str) -> str:
    """Return the key in TASKS for a D4RL id or a demo, and "" for any other id."""
    if env_id not in D4RL_PATHS:
        return DEMO_TASKS.get(env_id, "")
    if env_id.startswith("maze2d"):  # Each of these mazes has its own reference returns.
        return env_id.removesuffix("-v1")
    return env_id.split("-")[0]


def horizon(env_id: str) -> int:
    """Return the number of steps after which an episode of a D4RL task is truncated."""
    return 700 if env_id.startswith("antmaze-umaze") else TASKS[task_name(env_id)].horizon


def normalized_score(env_id: str, episode_return: float) -> float:
    """Convert a return to D4RL's normalised score: 0 for a random policy, 100 for an expert."""
    require(task_name(env_id), f"{env_id} has no normalised score, as it is not a D4RL id.")
    low, high = TASKS[task_name(env_id)].references
    return 100 * (episode_return - low) / (high - low)


# --- Downloading ---

HOSTS = [  # The unofficial mirror comes first, because D4RL's own host is often slow or down.
    "https://huggingface.co/datasets/imone/D4RL/resolve/main/{name}",
    "http://rail.eecs.berkeley.edu/datasets/offline_rl/{path}",
]
# These SHA-256 prefixes are from TensorFlow Datasets. It has none for Kitchen and Maze2D, and took
# those of Ant before D4RL replaced its files.
CHECKSUMS = {
    "antmaze-large-diverse-v2": "84f775eb7956ea9c",
    "antmaze-large-play-v2": "6d353df245782992",
    "antmaze-medium-diverse-v2": "ad9dcbac05d1f874",
    "antmaze-medium-play-v2": "c9fec1c1daad97c7",
    "antmaze-umaze-diverse-v2": "c771dd63963cd7d9",
    "antmaze-umaze-v2": "5ef15257771c50ef",
    "door-cloned-v1": "1f6a60ecc4d2a2e5",
    "door-expert-v1": "66df4cd4e0a1e0b7",
    "door-human-v1": "f9691288c3ddf2b4",
    "halfcheetah-expert-v0": "1959944d9dbff4a7",
    "halfcheetah-expert-v2": "d9fe53bb994eb1e2",
    "halfcheetah-full-replay-v2": "27fdf7ea86e5a2cb",
    "halfcheetah-medium-expert-v0": "c9c90f6b9fca3caa",
    "halfcheetah-medium-expert-v2": "015db75dae5bbe8e",
    "halfcheetah-medium-replay-v0": "61270f65dcadddae",
    "halfcheetah-medium-replay-v2": "48d494a4770c11f4",
    "halfcheetah-medium-v0": "fcaf602daa063c30",
    "halfcheetah-medium-v2": "41324e8487a9556d",
    "halfcheetah-random-v0": "5ba6381942a51100",
    "halfcheetah-random-v2": "25407aef85b5d16c",
    "hammer-cloned-v1": "e48d75b159bdd72f",
    "hammer-expert-v1": "1c069a0f6e485249",
    "hammer-human-v1": "3e42f3f49b5c92a9",
    "hopper-expert-v0": "6fea535033d962ef",
    "hopper-expert-v2": "01aa219a5f8eea5e",
    "hopper-full-replay-v2": "56baf95963c51c1e",
    "hopper-medium-expert-v0": "3a024c1ecb4ff816",
    "hopper-medium-expert-v2": "9d51ad87f8c905be",
    "hopper-medium-replay-v0": "901797e3f21a963b",
    "hopper-medium-replay-v2": "e121c5f7c9857a30",
    "hopper-medium-v0": "3e6530f00ba134b3",
    "hopper-medium-v2": "5bdf1bc4a713c829",
    "hopper-random-v0": "667e8a78d3460d19",
    "hopper-random-v2": "63103ef7059db4c0",
    "pen-cloned-v1": "6d1a982cee195050",
    "pen-expert-v1": "3791b8ca6a802061",
    "pen-human-v1": "209e345b2150b633",
    "relocate-cloned-v1": "8baf2b7f0a7e44e6",
    "relocate-expert-v1": "ab13714637424e63",
    "relocate-human-v1": "8820800fd733153f",
    "walker2d-expert-v0": "6b24651d8643f608",
    "walker2d-expert-v2": "2985dc3d436a8baa",
    "walker2d-full-replay-v2": "f2720f9d27b2acef",
    "walker2d-medium-expert-v0": "62b612b2fe593142",
    "walker2d-medium-expert-v2": "6b8d7f868c45bbae",
    "walker2d-medium-replay-v0": "d23588d4e07e58cb",
    "walker2d-medium-replay-v2": "e75de96a4f77acf7",
    "walker2d-medium-v0": "181a62086f3f2877",
    "walker2d-medium-v2": "cf00f43add04c17f",
    "walker2d-random-v0": "b68931aeb97c9c55",
    "walker2d-random-v2": "4e863bb6090cf4a4",
}


def download(env_id: str) -> Path:
    """Return the path of a dataset's file in D4RL's cache, downloading it first if necessary."""
    name = Path(D4RL_PATHS[env_id]).name
    path = Path(os.environ.get("D4RL_DATASET_DIR") or "~/.d4rl/datasets", name).expanduser()
    if path.exists():
        return path
    urls = [host.format(path=D4RL_PATHS[env_id], name=name) for host in HOSTS]
    if own_host := os.environ.get("D4RL_DATASET_URL"):
        urls = [f"{own_host.rstrip('/')}/{name}"]

    path.parent.mkdir(parents=True, exist_ok=True)
    failures = []
    for url in urls:
        usual_timeout = socket.getdefaulttimeout()
        socket.setdefaulttimeout(30)  # torch's download has no timeout of its own
        try:
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                partial = Path(folder, name)
                torch.hub.download_url_to_file(url, str(partial), CHECKSUMS.get(env_id))
                h5py.File(partial, locking=False).close()  # This fails if the file was cut short.
                return partial.replace(path)
        except Exception as error:  # A network can fail in many ways.
            failures.append(f"{url} ({error})")
        finally:
            socket.setdefaulttimeout(usual_timeout)
    remedy = f"Try again, put the file at {path}, or set D4RL_DATASET_URL to another host."
    raise UserError(f"Could not download {' or '.join(failures)}.\n{remedy}")
