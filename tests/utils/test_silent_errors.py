"""Logs that would train in silence on the wrong thing, and honest ones that look like them."""

import copy
import functools
import re

import heater
import numpy as np
import pytest
from helpers import CPU, save, save_gz, write_dopamine

import cql_atari
from cql_utils import array_files, d4rl, datasets, envs
from cql_utils.errors import UserError

STEPS = 60  # in each episode


def tank(noise=20, **changes):
    """Ten batches of the manual's heater log, as its recipe saves them."""
    table = np.array(heater.operate(heater.old_controller(noise), batches=10, seed=0))
    log = {
        "observations": table[:, 1:4],
        "actions": table[:, 4:5],
        "rewards": -table[:, 5],
        "terminals": np.zeros(len(table), bool),
        "timeouts": np.arange(len(table)) % STEPS == STEPS - 1,
    }
    return {key: array for key, array in (log | changes).items() if array is not None}


IS_LAST = tank()["timeouts"]
IS_FIRST = np.roll(IS_LAST, 1)
ROWS = len(IS_LAST)


@functools.cache
def played(env_id):
    env = envs.make_env(env_id, max_episode_steps=STEPS)
    env.action_space.seed(0)
    episodes = [envs.rollout(env, lambda _: env.action_space.sample(), k) for k in range(10)]
    return {key: np.concatenate([episode[key] for episode in episodes]) for key in d4rl.KEYS}


@pytest.fixture
def warnings(capsys):
    def warnings(log, env_id="none"):
        env = None if env_id == "none" else envs.make_env(env_id)
        datasets.load(env_id, env, save(log))
        return capsys.readouterr().err

    return warnings


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_manuals_log_and_the_demo_raise_no_alarm(warnings):
    assert not warnings(tank()) and not warnings(tank(noise=0))
    assert not warnings(datasets.record_demo(size=3000))


def test_other_peoples_recordings_raise_no_alarm(warnings, reference):
    paths = [*reference.glob("d4rl_rows/*.npz"), *reference.glob("mujoco_py/*.hdf5")]
    assert len(paths) == 11
    for path in paths:
        log = array_files.read_file(path)
        for keys in (log.keys(), log.keys() - {"next_observations"}):
            said = warnings({key: log[key] for key in keys})
            alarms = "is lost|faulty reading|row late|% of the rows|0.001|discrete"
            assert not re.search(alarms, said), path.name


# --- A reward in an episode's last row ---


@pytest.mark.parametrize(
    ("rewards", "share"),
    [
        (3.0 * IS_LAST, "100.0%"),
        (-1.0 * (np.arange(ROWS) == STEPS - 1), "100.0%"),
        (-1.0 * (np.arange(ROWS) % (2 * STEPS) != STEPS - 1), "0.8%"),  # a success pays 0
        (np.where(IS_LAST, 59, -1), "50.0%"),
        (np.where(IS_LAST, 2, 1), "3.3%"),  # small, but all that tells episodes apart
    ],
)
def test_a_reward_that_is_dropped_with_the_last_row_is_measured(warnings, rewards, share):
    assert f" {share} of the reward is lost" in warnings(tank(rewards=rewards))


def test_a_last_reward_that_is_kept_or_ordinary_raises_no_alarm(warnings):
    log = tank(rewards=3.0 * IS_LAST)
    assert not warnings(log | {"next_observations": log["observations"] + 0.1})
    assert "lost" not in warnings(log | {"terminals": IS_LAST})
    assert not warnings(tank(rewards=1.0 * ~IS_LAST))  # the last row holds only an observation
    assert not warnings(tank(timeouts=np.arange(ROWS) % 3 == 2))


# --- Stray actions ---


@pytest.mark.parametrize(
    ("rows", "values"),
    [([123], -9999), ([123], 999), ([123, 7], [1e6, -999]), (range(123, 143), 65535)],
)
@pytest.mark.parametrize("has_few_levels", [False, True])
def test_a_stray_action_is_named_by_its_row(warnings, rng, rows, values, has_few_levels):
    powers = rng.choice([0, 50.5, 100], ROWS) if has_few_levels else tank()["actions"][:, 0]
    powers[list(rows)] = values
    said = warnings(tank(actions=np.column_stack([rng.normal(size=ROWS), powers])))
    assert re.search(f"row 123, column 1 .* all except {len(rows)} .* between 0 and 100", said)


def test_a_stray_is_found_in_a_rarely_used_action(warnings, rng):
    doses = rng.uniform(20, 60, ROWS) * (rng.random(ROWS) < 0.02)
    doses[123] = -9999
    assert "row 123, column 0" in warnings(tank(actions=doses))


def test_rare_constant_and_long_tailed_actions_are_no_strays(warnings, rng):
    is_used = rng.random(ROWS) < 0.02
    columns = [
        80.5 * is_used,
        rng.uniform(0, 100, ROWS) * is_used,
        7.5 * (np.arange(ROWS) == 5),
        np.where(rng.random(ROWS) < 0.3, 0, rng.uniform(95, 100, ROWS)),
        np.where(is_used, rng.uniform(20, 60, ROWS), rng.normal(0, 0.05, ROWS)),
        np.where(is_used, 1, rng.normal(0, 0.02, ROWS)),
        np.where(is_used, 0, rng.choice([20, 21, 22], ROWS)),
        np.where(is_used, 5, rng.choice([0, 0.5], ROWS)),
        rng.lognormal(size=ROWS),
        rng.laplace(size=ROWS),
        np.zeros(ROWS),
    ]
    assert not warnings(tank(actions=np.column_stack(columns)))


# --- Actions and rewards stored one row late ---


def starts(log):
    return np.roll(log["terminals"] | log["timeouts"], 1)


def one_row_late(log):
    late = {key: array for key, array in log.items() if key != "next_observations"}
    for key in ("actions", "rewards"):
        late[key] = np.roll(log[key], 1, axis=0)
        late[key][starts(log)] = 0
    return late


LOGS = {
    "the tank": tank,
    "Pendulum": lambda: played("Pendulum-v1"),
    "Hopper": lambda: played("Hopper-v5"),
    "the demo": lambda: datasets.record_demo(size=1000),
}


@pytest.mark.parametrize("name", LOGS)
def test_late_actions_are_told_from_an_idle_start(warnings, name):
    log = LOGS[name]()
    assert "one row late" in warnings(one_row_late(log))
    for idle in (starts(log), np.arange(len(log["rewards"])) == 0):
        honest = log | {"actions": log["actions"] * ~idle[:, None]}
        assert not warnings(honest)
        assert "one row late" not in warnings(honest | {"rewards": log["rewards"] * ~idle})


def test_late_actions_are_found_in_any_layout(warnings):
    late = one_row_late(played("Pendulum-v1"))
    stacked = {key: array.reshape(10, STEPS, -1) for key, array in late.items()}
    one_episode = {key: array[:STEPS] for key, array in late.items()}
    unmarked = {key: array for key, array in late.items() if key != "timeouts"}
    for log in (stacked, one_episode, unmarked):
        assert "one row late" in warnings(log, "Pendulum-v1")


def test_a_controller_without_noise_is_told_from_a_late_one(warnings):
    log = tank(noise=0)
    assert "one row late" in warnings(one_row_late(log))
    assert not warnings(log | {"actions": log["actions"] * ~IS_FIRST[:, None]})


# --- Nearly every row ends an episode ---


@pytest.mark.parametrize("terminals", [np.full(ROWS, True), ~IS_LAST], ids=["all", "a mask"])
def test_terminals_within_episodes_are_named(warnings, rng, terminals):
    unrelated = rng.normal(size=(ROWS, 3))
    for changes in ({}, {"timeouts": None}, {"observations": unrelated}):
        assert "of the rows are terminal" in warnings(tank(terminals=terminals, **changes))


@pytest.mark.parametrize("timeouts", [None, np.full(ROWS, False), np.full(ROWS, True)])
def test_a_one_step_problem_raises_no_alarm(warnings, rng, timeouts):
    hours = np.arange(ROWS) / 4
    contexts = np.column_stack([rng.normal(size=ROWS), np.sin(hours), np.cos(hours), hours])
    actions = contexts[:, :2].sum(axis=1) + rng.normal(size=ROWS)
    log = tank(observations=contexts, actions=actions, timeouts=timeouts)
    log["terminals"] = np.full(ROWS, True)
    assert not warnings(log) and not warnings(log | {"next_observations": contexts})


def test_real_rows_that_are_all_marked_terminal_are_named(warnings, reference):
    log = array_files.read_file(reference / "d4rl_rows/halfcheetah-medium-v2.npz")
    assert "100% of the rows are terminal" in warnings(
        log | {"terminals": 1 + log["terminals"] * 0}
    )


def test_timeouts_within_episodes_are_named(warnings):
    with pytest.raises(UserError, match=r"^Every row is a timeout.*blanks"):
        warnings(tank(timeouts=np.full(ROWS, True)))
    assert re.search("98% of the rows are timeouts.*left out", warnings(tank(timeouts=~IS_LAST)))
    log = played("Pendulum-v1") | {"timeouts": np.full(ROWS, True)}
    assert "100% of the rows are timeouts" in warnings(log)
    order = np.random.default_rng(0).permutation(ROWS)
    assert not warnings({key: array[order] for key, array in log.items()})


def test_an_atari_log_of_terminals_is_refused():
    save_gz(f"{write_dopamine('log')}/$store$_terminal_ckpt.0.gz", np.ones(40, "u1"))
    args = cql_atari.Args(dataset="log", data_fraction=1, num_checkpoints=1)
    with pytest.raises(UserError, match=r"Most rows .* are terminal"):
        cql_atari.load_dataset(args, 6, CPU)


# --- Small units ---


@pytest.mark.parametrize(
    ("units", "columns"), [([1e-7] * 3, "0, 1, 2"), ([1, 1e-12, 1], "1"), ([1, 0, 5e-5], "2")]
)
def test_observations_in_small_units_are_named(warnings, units, columns):
    log = tank()
    log["observations"] = log["observations"] * units + [0, 0, units[2] * 100]
    assert f"Their columns (from 0) are: {columns}." in warnings(log)


# --- Blanks, lists of episodes, switches and error codes ---


@pytest.mark.parametrize("blank", [np.nan, np.inf])
def test_a_terminal_row_needs_no_next_observation(warnings, blank):
    log = tank(terminals=IS_LAST, timeouts=np.arange(ROWS) == 5)
    log["next_observations"] = np.where(
        IS_LAST[:, None], blank, np.roll(log["observations"], -1, 0)
    )
    log["next_observations"][5] += 0.1
    assert not warnings(log)
    data, _ = datasets.load("none", None, save(log))
    assert np.isfinite(data.next_obs).all() and len(data.rewards) == ROWS
    np.testing.assert_equal(data.next_obs[~IS_LAST], np.float32(log["next_observations"][~IS_LAST]))

    with pytest.raises(UserError, match="'next_observations' is not finite in row 59"):
        warnings(log | {"terminals": ~np.ones(ROWS, bool), "timeouts": IS_LAST})


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("episode_starts", np.flatnonzero(IS_FIRST)),
        ("traj_lengths", np.full(10, STEPS)),
        ("offsets", np.arange(0, ROWS + 1, STEPS)),
        ("start_and_end", np.ones((10, 2))),
    ],
)
def test_an_unread_list_of_episodes_is_named_unless_they_are_marked(warnings, name, values):
    assert f"'{name}' is not read" in warnings(tank(timeouts=None, **{name: values}))
    assert not warnings(tank(**{name: values}))
    assert "not read" not in warnings(tank(timeouts=None, terminals=IS_LAST, **{name: values}))


@pytest.mark.parametrize("levels", [[0, 1], [-1, 0, 1], [1, 2, 3], [0, 100]])
def test_one_discrete_column_among_continuous_actions_is_named(warnings, rng, levels):
    actions = np.column_stack([tank()["actions"], rng.choice(levels, ROWS)])
    said = warnings(tank(actions=actions))
    assert "in column 1 (from 0)" in said and said.count("discrete choices") == 1


@pytest.mark.parametrize(("rows", "code"), [([123], 999), (range(123, 129), -9999)])
@pytest.mark.parametrize("env_id", ["none", "Pendulum-v1"])
def test_an_error_code_among_the_observations_is_named(warnings, rows, code, env_id):
    log = tank() if env_id == "none" else copy.deepcopy(played(env_id))
    log["observations"][list(rows), 1] = code
    assert f"the observation in row 123, column 1 (from 0) is {code}," in warnings(log, env_id)
