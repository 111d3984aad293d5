"""One Pendulum log, saved in the many ways that people do."""

import functools
import re
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import h5py
import numpy as np
import pytest
import torch
from helpers import arrays, save

import cql_continuous as cql
from cql_utils import array_files, d4rl, envs
from cql_utils.errors import UserError

EPISODES, STEPS = 4, 200
with_and_without_a_simulator = pytest.mark.parametrize("env_id", ["Pendulum-v1", "none"])


@functools.cache
def recorded():
    env = gym.make("Pendulum-v1")
    env.action_space.seed(0)
    episodes = [envs.rollout(env, lambda _: env.action_space.sample(), k) for k in range(EPISODES)]
    return {key: np.concatenate([episode[key] for episode in episodes]) for key in d4rl.KEYS}


@pytest.fixture
def log():
    return {key: array.copy() for key, array in recorded().items()}


@pytest.fixture
def load(capsys):
    def load(data, env_id="Pendulum-v1", path="data.npz"):
        env = None if env_id == "none" else envs.make_env(env_id)
        capsys.readouterr()
        path = data if isinstance(data, Path) else save(data, path)
        batch, stats = cql.load_dataset(cql.Args(env_id=env_id, dataset=path), env)
        out, err = capsys.readouterr()
        return SimpleNamespace(batch=batch, stats=stats, said=out, warned=err)

    return load


def without(log, *keys):
    return {key: array for key, array in log.items() if key not in keys}


def by_episode(log):
    return {key: x.reshape(EPISODES, STEPS, *x.shape[1:]) for key, x in log.items()}


def by_time(log):
    return {key: array.swapaxes(0, 1) for key, array in by_episode(log).items()}


def with_final_observations(log):
    stacked = by_episode(log)
    final = stacked.pop("next_observations")[:, -1:]
    return stacked | {"observations": np.concatenate([stacked["observations"], final], axis=1)}


def flat(stacked):
    return {key: np.concatenate(array) for key, array in stacked.items()}


def named(names):
    return lambda log: dict(zip(names.split(), log.values()))


def stable_baselines(log):
    buffer = by_time(log) | {"dones": by_time(log)["timeouts"]}
    return without(buffer, "terminals") | {"pos": np.array(STEPS)}


def d3rlpy_1(log):
    return without(log, "timeouts") | {"episode_terminals": log["timeouts"], "version": "1.0"}


SAME = {
    "short names": named("obs action reward next_obs terminated truncated"),
    "capitals": named("State ACTION Rewards NextState Terminal TimeLimit.truncated"),
    "letters": named("s a r s2 terminal timeout"),
    "buffers": named("obs_buf act_buf rew_buf obs2_buf done_buf timeout_buf"),
    "time, env": by_time,
    "episode, time": by_episode,
    "one env": lambda log: {key: array[:, None] for key, array in log.items()},
    "stacked, with final observations": with_final_observations,
    "flat, with final observations": lambda log: flat(with_final_observations(log)),
    "Stable-Baselines3": stable_baselines,
    "d3rlpy 1": d3rlpy_1,
    "a simulator's state": lambda log: (
        flat(with_final_observations(log))
        | dict.fromkeys(["state", "next_state"], np.ones((804, 3)))
    ),
    "three flags": lambda log: log | {"dones": log["timeouts"], "episode_id": np.arange(800)},
}


@with_and_without_a_simulator
@pytest.mark.parametrize("kind", SAME)
def test_another_layout_gives_the_same_transitions_and_no_warning(load, log, kind, env_id):
    clean, other = load(log, env_id), load(SAME[kind](log), env_id, "other.hdf5")
    assert other.stats == clean.stats
    assert not clean.warned and not other.warned


def unfilled(log):
    return {key: np.concatenate([array, 0 * array]) for key, array in log.items()}


MENDED = {
    "dones alone": (
        lambda log: without(log, "terminals", "timeouts") | {"done": log["timeouts"]},
        "4 of its 4 episode ends are read as time limits",
    ),
    "unfilled": (unfilled, "800 of the 1,600 rows are left out"),
    "unfilled, by time": (lambda log: unfilled(by_time(log)), "800 of the 1,600 rows"),
}


@with_and_without_a_simulator
@pytest.mark.parametrize("kind", MENDED)
def test_a_mended_log_gives_the_same_transitions_and_says_so(load, log, kind, env_id):
    vary, warning = MENDED[kind]
    clean, other = load(log, env_id), load(vary(log), env_id)
    assert other.stats == clean.stats
    assert re.search(warning, other.warned)


def shuffled(log):
    order = np.random.default_rng(0).permutation(EPISODES * STEPS)
    return {key: array[order] for key, array in log.items()}


def interleaved_with_a_clock(log):
    log["observations"][:, 0] = np.arange(800) % STEPS  # smooth, whatever the order of the envs
    return without(flat(by_time(log)), "next_observations")


SUSPECT = {
    "OGBench": (
        lambda log: (
            without(log, "timeouts") | {"terminals": log["timeouts"], "masks": np.ones(800)}
        ),
        "'masks' is not read",
    ),
    "terminals at the limit": (
        lambda log: without(log, "timeouts") | {"terminals": log["timeouts"]},
        "4 episode ends that look like time limits",
    ),
    "both flags": (lambda log: log | {"terminals": log["timeouts"]}, "look like time limits"),
    "discounts": (lambda log: log | {"terminals": np.full(800, 0.99)}, "not all 0 or 1"),
    "episode ids": (
        lambda log: without(log, "timeouts") | {"Episode": np.arange(800) // 200},
        "'Episode' is not read",
    ),
    "a new name for successors": (named("s a r s_prime terminal timeout"), "'s_prime' is not read"),
    "interleaved": (lambda log: without(flat(by_time(log)), "next_observations"), "time order"),
    "interleaved with a clock": (interleaved_with_a_clock, "time order"),
    "shuffled": (lambda log: without(shuffled(log), "next_observations"), "time order"),
    "aliased": (lambda log: log | {"next_observations": log["observations"]}, "equal the obs"),
    "unit actions": (
        lambda log: log | {"actions": log["actions"] / 2},
        r"span \[-0.99\d*, 0.99\d*\] and the bounds are \[-2, 2\]",
    ),
    "tiny actions": (lambda log: log | {"actions": log["actions"] / 1000}, "other units"),
}


@pytest.mark.parametrize("kind", SUSPECT)
def test_a_doubtful_log_is_warned_of(load, log, kind):
    vary, warning = SUSPECT[kind]
    assert re.search(warning, load(vary(log)).warned)


@with_and_without_a_simulator
def test_no_false_alarm_on_other_sound_logs(load, log, env_id):
    falls = np.isin(np.arange(800), [30, 95, 180, 333, 500, 690, 799])
    continuing = {key: array[:STEPS] for key, array in log.items()}
    clock = np.arange(STEPS + 1)[:, None] % 20
    timed = np.hstack([clock, log["observations"][: STEPS + 1, :2]])
    with_a_clock = {"observations": timed[:-1], "next_observations": timed[1:]}
    coming_to_rest = {key: array[:50].copy() for key, array in log.items()}
    coming_to_rest["next_observations"][-1] = 0
    sound = [
        shuffled(log),
        without(log, "next_observations"),
        without(log, "timeouts") | {"terminals": falls},
        log | {"terminals": falls, "timeouts": np.arange(800) == 799},
        log | {"rewards": 0 * log["rewards"], "actions": log["actions"] / 4},
        continuing | {"timeouts": np.arange(STEPS) % 20 == 19},
        continuing | {"timeouts": np.arange(STEPS) % 20 == 19} | with_a_clock,
        {key: np.concatenate([array, 0 * array]) for key, array in coming_to_rest.items()},
        flat(by_time(log)),
    ]
    assert [load(each, env_id).warned for each in sound] == [""] * len(sound)


def test_a_key_that_only_sounds_like_a_column_is_left_unread(load, log):
    bare = without(log, "timeouts", "next_observations")
    other = load(bare | {"time_limit": np.array(200), "next_states": np.zeros((800, 7))})
    assert other.stats == load(bare).stats


def test_the_reading_is_reported(load, log):
    log["terminals"][49] = True
    said = load(SAME["short names"](log) | {"qpos": np.zeros(800)}).said
    assert "obs as observations" in said and "truncated as timeouts. Not read: qpos." in said
    assert "1 end by termination and 4 by truncation" in said


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("saved", ["successors", "flat", "one more observation", "neither"])
def test_no_transition_from_a_vector_environment_crosses_a_reset(load, mode, saved):
    options = {"vectorization_mode": "sync", "vector_kwargs": {"autoreset_mode": mode}}
    envs = gym.make_vec("Pendulum-v1", 3, max_episode_steps=30, **options)
    envs.action_space.seed(0)
    obs, _ = envs.reset(seed=0)
    rows = []
    for _ in range(100):
        actions = envs.action_space.sample()
        next_obs, rewards, terminated, truncated, _ = envs.step(actions)
        rows.append((obs, actions, rewards, next_obs, terminated, truncated))
        obs = next_obs
    log = {key: np.array(column) for key, column in zip(d4rl.KEYS, zip(*rows))}
    if saved == "flat":
        log = flat(log)
    elif saved != "successors":
        del log["next_observations"]
    if saved == "one more observation":
        log["observations"] = np.concatenate([log["observations"], obs[None]])

    batch = load(log).batch
    # The pendulum's own law of motion, with the torque scaled to [-1, 1].
    speed = batch.obs[:, 2] + 0.05 * (15 * batch.obs[:, 1] + 6 * batch.actions[:, 0])
    torch.testing.assert_close(batch.next_obs[:, 2], speed.clamp(-8, 8), atol=1e-4, rtol=0)
    assert len(speed) >= 300 - 21


@pytest.mark.parametrize("name", ["data/demo_{}/{}", "{1}_{0}"], ids=["robomimic", "d3rlpy 2"])
def test_an_array_for_each_episode_is_refused_with_the_keys_found(load, log, name):
    stacked = by_episode(log)
    data = {name.format(k, key): stacked[key][k] for key in stacked for k in range(EPISODES)}
    first = re.escape(name.format(0, "actions"))
    with pytest.raises(UserError, match=rf"one array.*\n.*{first} \[200, 1\].*your-data.md"):
        load(data, path="data.hdf5")


def test_a_refusal_of_sizes_gives_the_shapes_and_suggests_no_simulator(load, log):
    with pytest.raises(UserError, match=r"--env-id none\.\n.*observations \[800, 3\]"):
        load(log, "hopper-medium-v2")


def test_a_dataset_without_an_env_id_says_that_it_means_hopper(load):
    assert "--env-id is hopper-medium-v2" in load(arrays(20, 11, 3), cql.Args.env_id).said


@pytest.mark.parametrize("name", ["log.csv", "log.pt", "log.npy"])
def test_another_format_is_told_what_is_read_and_where_to_convert(name):
    Path("log.csv").write_text("obs,action\n1,2\n")
    torch.save({"obs": torch.zeros(3)}, "log.pt")
    np.save("log.npy", np.zeros(3))
    with pytest.raises(UserError, match=r"\.hdf5 or \.npz.*\n.*your-data\.md.*table"):
        array_files.read_file(Path(name))


def test_a_file_too_large_for_memory_is_refused_from_its_header():
    with h5py.File("huge.hdf5", "w") as file:
        for key in d4rl.REQUIRED:
            file.create_dataset(key, (2 * 10**10,), "f4", chunks=True)
    with pytest.raises(UserError, match=r"needs 960\.0 GB of memory, and [\d.]+ GB is free"):
        array_files.read_file(Path("huge.hdf5"))


def test_other_peoples_samples(load, reference):
    def sample(name):
        return load(reference / f"own_files/{name}.npz")

    clean = sample("clean")
    assert not clean.warned
    for name in ["short_names", "unfilled", "env_axis", "last_observation"]:
        assert sample(name).stats == clean.stats, name
    pairs = [
        sorted(torch.cat([batch.obs, batch.next_obs], dim=1).tolist())
        for batch in (clean.batch, sample("shuffled_next_obs").batch)
    ]
    assert pairs[0] == pairs[1]
    assert "time limits" in sample("dones_and_timeouts").warned
    assert sample("truncated_key").stats["episodes"] == 3
    for name, words in {
        "masks": "'masks'",
        "interleaved": "order",
        "unit_actions": "units",
    }.items():
        assert words in sample(name).warned
