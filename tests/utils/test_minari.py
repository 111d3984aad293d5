"""Minari's datasets, made locally."""

import errno
import fcntl
import importlib
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import MagicMock

import gymnasium as gym
import h5py
import minari
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array
from helpers import Toy, run

import cql_continuous as cql
from cql_utils import UserError, envs, minari_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Nested(Toy):
    def __init__(self):
        super().__init__()
        pair = spaces.Tuple([spaces.Box(0, 1, (2,)), spaces.Discrete(2)])
        parts = [("speed", spaces.Box(0, 1, (1,))), ("gear", spaces.Discrete(3)), ("pair", pair)]
        self.observation_space = spaces.Dict(parts, seed=0)

    def step(self, action):
        return self.observation_space.sample(), 1.0, False, False, {}


gym.register("Nested-v0", f"{__name__}:Nested")


def create(gym_id, dataset_id="toy-v0", keys=None, wrap=lambda env: env, **options):
    """Record two episodes of 6 steps, and return their observations as Gymnasium flattens them."""
    env = wrap(gym.make(gym_id, max_episode_steps=6))
    env.action_space.seed(0)
    shown = gym.wrappers.FilterObservation(env, keys) if keys else env
    space = shown.observation_space
    buffers = []
    flat = []
    for seed in range(2):
        actions = [env.action_space.sample() for _ in range(6)]
        observations = [shown.reset(seed=seed)[0]] + [shown.step(a)[0] for a in actions]
        flat.append([spaces.flatten(space, obs) for obs in observations])
        buffer = minari.data_collector.EpisodeBuffer(
            observations=concatenate(space, observations, create_empty_array(space, 7)),
            actions=actions,
            rewards=[1.0] * 6,
            terminations=[False] * 6,
            truncations=[False] * 5 + [True],
        )
        buffers.append(buffer)
    described = dict(env=env, observation_space=space, action_space=env.action_space)
    minari.create_dataset_from_buffers(dataset_id, buffers, **described | options)
    return np.array(flat)


@pytest.mark.parametrize(
    ("gym_id", "keys"),
    [
        ("Pendulum-v1", None),
        ("PointMaze_UMaze-v3", None),
        ("PointMaze_UMaze-v3", ["observation", "desired_goal"]),
        ("Nested-v0", None),
    ],
)
def test_observations_are_flattened_as_the_environments_are(gym_id, keys):
    importlib.import_module("gymnasium_robotics")
    flat = create(gym_id, keys=keys)
    env = envs.make_env("toy-v0")
    data, stats = cql.load_dataset(cql.Args(env_id="toy-v0"), env)
    np.testing.assert_allclose(data.obs, np.concatenate(flat[:, :-1]), atol=1e-6)
    np.testing.assert_allclose(data.next_obs, np.concatenate(flat[:, 1:]), atol=1e-6)
    env.unwrapped.observation_space.seed(0)  # Nested draws its observations from this
    np.testing.assert_allclose(env.reset(seed=0)[0], flat[0, 0], atol=1e-6)
    assert (stats.episodes, stats.mean_return) == (2, 6) and not data.terminals.any()


def test_a_dataset_is_scored_against_its_own_references():
    create("Pendulum-v1", "ours/swing/random-v0", ref_min_score=-10, ref_max_score=10)
    result = run(env_id="ours/swing/random-v0", dataset=None, run_dir=None)
    assert result["eval/normalized_score"] == pytest.approx(5 * result["eval/episodic_return"] + 50)
    assert len(list(Path("runs").glob("*__cql_continuous__1__*/checkpoint.pt"))) == 1


@pytest.mark.parametrize("env", [None, gym.envs.registration.EnvSpec("Gone-v0", "gone:Env")])
def test_a_dataset_with_no_usable_environment_trains_without_one(env, capsys):
    create("Nested-v0", env=None)
    if env:
        minari.load_dataset("toy-v0").storage.update_metadata({"env_spec": env.to_json()})
    result = run(env_id="toy-v0", dataset=None)
    assert "eval/action_distance" in result and "eval/episodic_return" not in result
    assert "no usable simulator" in capsys.readouterr().out


@pytest.mark.parametrize("file", ["main_data.hdf5", "metadata.json"])
def test_a_damaged_dataset_is_named_and_neither_replaced_nor_to_be_deleted(file, monkeypatch):
    create("Pendulum-v1")
    path = Path("cache/toy-v0/data", file)
    path.write_bytes(path.read_bytes()[:100])
    monkeypatch.setattr(minari.storage.hosting, "download_dataset", pytest.fail)
    with pytest.raises(cql.UserError, match=re.escape(str(path.parents[1]))) as error:
        run(env_id="toy-v0", dataset=None)
    assert " delete" not in str(error.value).lower() and path.stat().st_size == 100


def test_a_dataset_from_a_newer_minari_asks_for_that_version():
    create("Pendulum-v1")
    path = Path("cache/toy-v0/data/metadata.json")
    path.write_text(path.read_text().replace(f'"{minari.__version__}"', '"9.0.0"'))
    with pytest.raises(UserError, match=r"Minari 9\.0\.0.*\n.*install that version"):
        envs.make_env("toy-v0")


@pytest.mark.parametrize(
    "path", ["toy-v0", "cache/toy-v0", "cache/toy-v0/data", "cache/toy-v0/data/main_data.hdf5"]
)
def test_a_dataset_that_is_given_as_a_file_is_sent_to_env_id(path):
    create("Pendulum-v1")
    with pytest.raises(cql.UserError, match=r"is a Minari dataset\. Give its id as --env-id"):
        run(dataset=path)


def test_a_stored_render_mode_opens_no_window():
    create("Pendulum-v1", env=gym.make("Pendulum-v1", render_mode="human").spec)
    assert envs.make_env("toy-v0").render_mode is None
    assert envs.make_env("toy-v0", render_mode="rgb_array").render_mode == "rgb_array"


@pytest.mark.parametrize("wrap", [gym.wrappers.NormalizeObservation, gym.wrappers.NormalizeReward])
def test_a_recording_through_running_statistics_is_trained_on_but_not_scored(wrap, capsys):
    create("Pendulum-v1", wrap=wrap, eval_env=gym.make("Pendulum-v1"))
    result = run(env_id="toy-v0", dataset=None)
    assert "eval/episodic_return" not in result and wrap.__name__ in capsys.readouterr().out
    assert cql.load_agent("run")[1].high == 2  # the simulator's bound, and not the dataset's

    with h5py.File("cache/toy-v0/data/main_data.hdf5", "r+") as file:
        file["episode_0/actions"][:] = 9
    with pytest.raises(cql.UserError, match="out of bounds"):
        run(env_id="toy-v0", dataset=None, run_dir="other")


class Gauge(Toy):
    """It reads `offset`, plus noise in the given `unit`."""

    def __init__(self, unit=1.0, offset=0.0):
        super().__init__()
        self.observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.unit, self.offset = unit, offset

    def step(self, action):
        return self.offset + self.unit * self.np_random.random(1), 1.0, False, False, {}


@pytest.fixture
def create_gauge(monkeypatch):
    def create_gauge(dataset_id="toy-v0", **options):
        spec = gym.envs.registration.EnvSpec("Gauge-v0", f"{__name__}:Gauge", kwargs=options)
        monkeypatch.setitem(gym.registry, spec.id, spec)
        return create(spec.id, dataset_id)

    return create_gauge


@pytest.mark.parametrize(("dataset_id", "added"), [("toy-v0", 0), ("mujoco/toy-v0", 1e-3)])
def test_only_a_benchmark_has_a_constant_added_to_its_deviation(create_gauge, dataset_id, added):
    obs = create_gauge(dataset_id, unit=1e-6)
    run(env_id=dataset_id, dataset=None)
    assert cql.load_agent("run")[1].obs_std == pytest.approx(obs[:, :-1].std() + added, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [(dict(offset=5e7), "Subtract an offset"), (dict(unit=0.0), "never change.*\n.*--on-doubt")],
)
def test_ones_own_recording_has_its_values_checked(create_gauge, options, cause):
    create_gauge(**options)
    with pytest.raises(cql.UserError, match=cause):
        run(env_id="toy-v0", dataset=None)
    create_gauge("D4RL/toy-v0", **options)  # a benchmark is not the user's to correct
    assert run(env_id="D4RL/toy-v0", dataset=None)["step"] == 4


def test_a_store_that_refuses_locks_is_named(monkeypatch):
    create("Pendulum-v1")
    monkeypatch.setattr(fcntl, "flock", MagicMock(side_effect=OSError(errno.ENOLCK, "no locks")))
    with pytest.raises(UserError, match=r"toy-v0\.lock.*\n.*MINARI_DATASETS_PATH"):
        envs.make_env("toy-v0")


def test_a_missing_dataset_is_left_to_minari_to_download(monkeypatch):
    def offline(dataset_id, download):
        raise ConnectionError(f"download={download}")

    monkeypatch.setattr(minari, "load_dataset", offline)
    with pytest.raises(UserError, match=r"download=True.*\n.*my_module:mujoco/hopper"):
        envs.make_env("mujoco/hopper/medium-v0")


def test_runs_that_start_together_wait_for_one_whole_download(monkeypatch):
    create("Pendulum-v1", "ours/toy-v0")
    Path("cache/ours").rename("hosted")
    downloads = []

    def download_slowly(dataset_id):
        downloads.append(dataset_id)
        Path("cache", dataset_id, "data").mkdir(parents=True, exist_ok=True)
        time.sleep(0.3)
        shutil.copytree("hosted", "cache/ours", dirs_exist_ok=True)

    monkeypatch.setattr(minari.storage.hosting, "download_dataset", download_slowly)
    with ThreadPoolExecutor(3) as pool:
        loaded = list(pool.map(minari_data.open_dataset, ["ours/toy-v0"] * 3))
    assert [dataset.total_steps for dataset in loaded] == [12] * 3 and len(downloads) == 1


def test_a_store_under_the_home_folder(monkeypatch):
    create("Pendulum-v1")
    monkeypatch.setenv("HOME", str(Path.cwd()))
    monkeypatch.setenv("MINARI_DATASETS_PATH", "~/cache")
    monkeypatch.setattr(minari.storage.hosting, "download_dataset", pytest.fail)
    assert minari_data.open_dataset("toy-v0").total_steps == 12 and not Path("~").exists()


def maze(rows):
    return [[int(cell) if cell.isdigit() else cell for cell in row] for row in rows.split()]


@pytest.mark.parametrize(
    ("stored", "used"),
    [
        ("11111 100r1 10111 100g1 11111", "11111 1r001 11101 1g001 11111"),
        ("11111 1r001 11101 1g001 11111", "11111 1r001 11101 1g001 11111"),
        ("11111 1r001 10001 1g001 11111", None),
    ],
)
def test_a_mirrored_maze_is_turned_back_and_one_with_other_walls_is_not_scored(stored, used):
    importlib.import_module("gymnasium_robotics")
    create("PointMaze_UMaze-v3", eval_env=gym.make("PointMaze_UMaze-v3", maze_map=maze(stored)))
    env = envs.make_env("toy-v0")
    assert env.unwrapped.maze.maze_map == maze(used) if used else env is None


@pytest.mark.parametrize(
    ("requirements", "margin"),
    [
        (["mujoco==3.2.3", "gymnasium>=1.0.0"], 0.0005),
        (["mujoco>=3.1.1,<=3.1.6"], 0.0005),
        (["mujoco>=3.2.3"], 0.001),
        (["mujoco==3.11.0"], 0.001),
        (None, 0.001),
    ],
)
def test_data_from_an_older_mujoco_gets_its_contact_margins(requirements, margin):
    create("Hopper-v5", requirements=requirements)
    assert set(envs.make_env("toy-v0").unwrapped.model.geom_margin) == {margin}
