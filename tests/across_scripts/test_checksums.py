"""A saved run continues only on data with the same checksum, so a file's bytes must never change.

The numbers here were computed by the release eaa1757. Never update them.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import CPU, load, shard

import cql_atari
import cql_continuous as cql
from cql_utils import d4rl

D4RL_FILES = {  # the start of each of D4RL's own files, with its transitions and its checksum
    "hopper-medium-v2": ("hopper_medium-v2", 911, 7576872064),
    "walker2d-medium-v2": ("walker2d_medium-v2", 2000, 11551310447),
    "halfcheetah-medium-v2": ("halfcheetah_medium-v2", 2000, 9988238825),
    "ant-medium-v2": ("ant_medium-v2", 2000, 12662320118),
    "hopper-medium-v0": ("hopper_medium", 524, 15320831187),
    "door-human-v1": ("door-human-v1", 598, 10658052859),
    "pen-cloned-v1": ("pen-cloned-v1", 198, 10344525972),
    "pen-expert-v1": ("pen-expert-v1", 198, 15568231856),
    "pen-human-v1": ("pen-human-v1", 398, 12900852174),
}


@pytest.mark.parametrize("env_id", D4RL_FILES)
def test_a_d4rl_file_gives_the_same_bytes_from_the_cache_and_as_a_users_file(reference, env_id):
    name, transitions, checksum = D4RL_FILES[env_id]
    path = reference / f"d4rl_files/{name}.hdf5"
    Path("cache").mkdir()
    shutil.copyfile(path, Path("cache", Path(d4rl.D4RL_PATHS[env_id]).name))
    _, cached = cql.load_dataset(cql.Args(env_id=env_id), cql.make_env(env_id))
    assert (cached.transitions, cached.checksum) == (transitions, checksum)
    assert load(path, env_id)[1] == cached


def made_up_log(kind):
    """Six episodes of 20 steps, made by arithmetic that is exact on every machine."""
    actions = (np.arange(120) * 37 % 64).reshape(6, 20, 1) / 32 - 1
    states = np.arange(1, 7)[:, None, None] * 16 + np.pad(actions, [(0, 0), (1, 0), (0, 0)]).cumsum(
        1
    )
    is_last = np.broadcast_to(np.arange(20) == 19, (6, 20))
    log = dict(observations=states[:, :-1], actions=actions, rewards=actions[:, :, 0] + 2)
    log |= dict(next_observations=states[:, 1:], terminals=0 * is_last, timeouts=is_last)
    log = {key: np.concatenate(array) for key, array in log.items()}
    if kind == "no next observations":
        del log["next_observations"]
    if kind == "one-step episodes":
        log = log | {"terminals": np.ones(120), "observations": np.arange(120) * 53 % 64}
        del log["next_observations"]
    if kind == "padded":
        rows = np.repeat(np.arange(120), 1 + 3 * log["timeouts"])
        log = {key: array[rows] for key, array in log.items()}
    if kind == "resets":
        log["next_observations"] = np.roll(log["observations"], -1, axis=0)
    return log


@pytest.mark.parametrize(
    ("kind", "on_doubt", "checksum"),
    [
        ("complete", "refuse", 13165086884),
        ("no next observations", "refuse", 8117387032),
        ("one-step episodes", "refuse", 16902685647),
        ("padded", "drop", 13165086884),
        ("resets", "drop", 11281504013),
    ],
)
def test_a_users_file_gives_the_same_bytes(kind, on_doubt, checksum):
    assert load(made_up_log(kind), on_doubt=on_doubt)[1].checksum == checksum


def write_pong():
    """Two files of RL Unplugged's Pong, whose first 20 rows end with a point."""
    content, _ = shard([5] * 4, rewards=[[-1, 0, 0, 1, 0]] * 4)
    for number in range(2):
        Path(f"run_1-0000{number}-of-00050").write_bytes(content)
    return cql_atari.Args(dataset=".", data_fraction=20e-6)


def test_pong_from_rl_unplugged_gives_the_same_bytes():
    assert cql_atari.load_dataset(write_pong(), 6, CPU)[1].checksum == 6574255660
