"""Data that is not what the scripts take it for, and sound data that must raise no alarm."""

import functools
import gzip
import pickle
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import CPU, arrays, run, save, save_gz, write_dopamine

import cql_atari
from cql_utils import d4rl, datasets, envs, mismatches
from cql_utils.errors import UserError

GYMNASIUM = "Pendulum-v1 MountainCarContinuous-v0 Ant-v5 HalfCheetah-v5 Hopper-v5 Humanoid-v5"
GYMNASIUM += " HumanoidStandup-v5 InvertedDoublePendulum-v5 InvertedPendulum-v5 Pusher-v5"
GYMNASIUM += " Reacher-v5 Swimmer-v5 Walker2d-v5"


@functools.cache
def random_log(env_id):
    env = envs.make_env(env_id, max_episode_steps=60)
    env.action_space.seed(0)
    episodes = []
    while sum(len(episode["rewards"]) for episode in episodes) < 200:
        episodes.append(envs.rollout(env, lambda _: env.action_space.sample(), 99 + len(episodes)))
    return {key: np.concatenate([episode[key] for episode in episodes]) for key in d4rl.KEYS}


@pytest.fixture
def warnings(capsys):
    def warnings(log, env_id="none"):
        env = None if env_id == "none" else envs.make_env(env_id)
        data, _ = datasets.load(env_id, env, log if isinstance(log, Path) else save(log))
        if env is not None:
            mismatches.compare_with_simulator(env, env_id, data.obs, data.actions, data.next_obs)
        return capsys.readouterr().err

    return warnings


def with_observations(log, change):
    return log | {key: change(log[key]) for key in ("observations", "next_observations")}


@pytest.mark.parametrize("env_id", GYMNASIUM.split())
def test_a_log_is_told_from_a_reordered_or_standardised_one(warnings, env_id):
    log = random_log(env_id)
    order = np.random.default_rng(0).permutation(len(log["rewards"]))
    assert not warnings(log, env_id) and not warnings(log)
    assert not warnings({key: column[order] for key, column in log.items()}, env_id)
    mean, std = log["observations"].mean(axis=0), log["observations"].std(axis=0) + 1e-3
    for change in (lambda obs: obs[:, ::-1], lambda obs: (obs - mean) / std):
        assert "may not match the environment's" in warnings(with_observations(log, change), env_id)


def test_only_columns_that_differ_are_named_even_if_they_start_alike(capsys):
    order = [0, 1, 3, 2, *range(4, 11)]  # two joints' angles, which are both 0 at a reset
    log = with_observations(random_log("Hopper-v5"), lambda obs: obs[:, order])
    run(env_id="Hopper-v5", dataset=save(log, "log.npz"))
    assert ": columns 2, 3 (from 0)" in capsys.readouterr().err


class Reach(gym.Env):
    """A point and its goal, which start anywhere. Gymnasium flattens them as [goal, point]."""

    box = gym.spaces.Box(-9, 9, (2,), float)
    observation_space = gym.spaces.Dict({"point": box, "goal": box})
    action_space = gym.spaces.Box(-1, 1, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.point, self.goal = self.np_random.uniform(-1, 1, (2, 2))
        return {"point": self.point, "goal": self.goal}, {}

    def step(self, action):
        self.point = self.point + action / 10
        return {"point": self.point, "goal": self.goal}, 0.0, False, False, {}


gym.register("Reach-v0", Reach, disable_env_checker=True)


def test_a_dict_flattened_in_another_order_is_named(warnings):
    log = random_log("Reach-v0")
    assert not warnings(log, "Reach-v0")
    swapped = with_observations(log, lambda obs: np.roll(obs, 2, axis=1))
    assert "columns 2, 3 (from 0)" in warnings(swapped, "Reach-v0")


def test_successors_in_other_units_are_named(warnings):
    log = random_log("Pendulum-v1")
    said = warnings(log | {"next_observations": log["next_observations"] * [1, 1, 10]})
    assert "differently from the observations. Compare their columns 2 " in said


def test_real_rows_and_the_demo_match_their_environments(warnings, reference):
    ids = {"antmaze-umaze-v0": "antmaze-umaze-v2", "door-human-dapg": "door-human-v1"}
    for path in reference.glob("d4rl_rows/*.npz"):
        assert "may" not in warnings(path, ids.get(path.stem, path.stem)), path.name
    assert not warnings(datasets.record_demo(size=1000), "hopper-demo")


@pytest.mark.parametrize(
    ("values", "width", "are_choices"),
    [
        ([0, 1, 2], 1, True),
        ([-1.0, 1.0], 1, True),
        ([1, 2, 5], 2, True),
        ([18, 19, 20, 21], 1, False),
        (range(101), 1, False),
        ([0, 0.5, 1], 1, False),
    ],
)
def test_choices_are_told_from_whole_set_points(warnings, values, width, are_choices):
    actions = np.random.default_rng(0).choice(values, (90, width))
    said = warnings(arrays(90, actions=actions))
    assert bool(re.search("discrete choices.*tutorial", said)) == are_choices


@pytest.mark.parametrize(
    ("shape", "dtype"), [((3, 32, 32), "u1"), ((16, 16, 3), "f4"), ((28, 28), "f8"), ((784,), "u1")]
)
def test_pictures_are_named(warnings, shape, dtype):
    pixels = np.random.default_rng(0).integers(256, size=(20, *shape))
    pixels = pixels if dtype == "u1" else pixels / 255
    assert "may be images" in warnings(arrays(observations=pixels.astype(dtype)))
    assert not warnings(arrays(observations=np.random.default_rng(0).random((20, 4, 200))))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("constant", [0, 0.1, 1e4 / 3])
def test_a_constant_or_slow_column_does_not_hide_disorder(warnings, constant):
    log = {key: np.concatenate([column] * 3) for key, column in random_log("Pendulum-v1").items()}
    del log["next_observations"]
    log["observations"] = np.insert(log["observations"], 1, constant, axis=1)
    assert not warnings(log)
    order = np.random.default_rng(0).permutation(len(log["rewards"]))
    log = {key: column[order] for key, column in log.items()}
    log["observations"] = np.column_stack([log["observations"], np.arange(len(order)) // 60])
    said = warnings(log)
    assert re.search("may be shuffled.*Ignore this if", said)


def test_ends_at_a_fixed_step_are_a_possibility_with_a_way_to_tell(warnings):
    assert "That is right if the task itself" in warnings(arrays(timeouts=None))


FORMATS = {
    "pickle": lambda path: path.write_bytes(pickle.dumps({})),
    "a pickle": lambda path: path.write_bytes(pickle.dumps({"obs": 1}, protocol=0)),
    "torch": lambda path: torch.save({}, path),
    "gzip": lambda path: path.write_bytes(gzip.compress(b"")),
    "CSV": lambda path: path.write_text("obs,action\n1,2\n", encoding="utf-8-sig"),
    "not a complete": lambda path: path.write_bytes(Path(save(arrays())).read_bytes()[:99]),
}


@pytest.mark.parametrize("name", FORMATS)
def test_another_format_is_named_and_nobody_is_told_to_delete_it(name):
    FORMATS[name](Path("log"))
    with pytest.raises(UserError, match=rf"{name}.*\n.*your-data\.md") as refusal:
        datasets.load("none", None, "log")
    assert "delete" not in str(refusal.value)


def load_atari(data_fraction=1.0, **columns):
    write_dopamine("log")
    for name, column in columns.items():
        save_gz(f"log/$store$_{name}_ckpt.0.gz", column)
    args = cql_atari.Args(dataset="log", data_fraction=data_fraction, num_checkpoints=1)
    return cql_atari.load_dataset(args, 6, CPU)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        (dict(reward=np.full(40, -200.0)), "reach 200 in magnitude.*clip"),
        (dict(observation=np.ones((40, 84, 84), "u1")), "all 0 or 1"),
        (dict(data_fraction=0.5), "first 20 of the 40 rows.*--data-fraction 1"),
    ],
)
def test_an_atari_log_in_other_units_or_cut_short_is_warned_of(changes, warning, capsys):
    load_atari()
    assert "Warning" not in capsys.readouterr().err
    load_atari(**changes)
    assert re.search(warning, capsys.readouterr().err)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(observation=np.ones((40, 84, 84), "f4")), r"has float32 \[40, 84, 84\], not uint8"),
        (dict(observation=np.ones((40, 4, 84, 84), "u1")), r"\[40, 4, 84, 84\], not uint8"),
        (dict(action=np.full(40, 0.5)), "not whole numbers"),
    ],
)
def test_an_atari_log_in_another_layout_is_told_the_layout(changes, message):
    with pytest.raises(UserError, match=rf"{message}.*your-data\.md") as refusal:
        load_atari(**changes)
    assert "delete" not in str(refusal.value)
    with pytest.raises(UserError, match=r"\$store\$_.*your-data\.md"):
        run(cql_atari, dataset=save(arrays()))


class Wide(gym.Env):
    """Many points that fall: the positions, then the speeds."""

    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, size):
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (size,), float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.normal(size=self.observation_space.shape)
        return self.state, {}

    def step(self, action):
        positions, speeds = np.split(self.state, 2)
        self.state = np.concatenate([positions + speeds / 10, speeds - 0.01])
        return self.state, 0.0, False, False, {}


def test_a_wide_observation_is_compared_without_a_median_for_each_pair_of_columns(
    monkeypatch, capsys
):
    env = Wide(1024)
    obs, actions, next_obs = mismatches._simulate(env)
    sizes = []
    median = np.median
    monkeypatch.setattr(np, "median", lambda x, **named: sizes.append(x.size) or median(x, **named))
    mismatches.compare_with_simulator(env, "Wide-v0", obs, actions, next_obs)
    assert not capsys.readouterr().err and sum(sizes) < 50 * obs.size
    mismatches.compare_with_simulator(env, "Wide-v0", obs[:, ::-1], actions, next_obs[:, ::-1])
    assert "may not match the environment's" in capsys.readouterr().err
