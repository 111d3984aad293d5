"""A user's file is read correctly, or it is refused with its cause."""

import functools
import os
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import pytest
import torch
from helpers import arrays, load, save

import cql_continuous as cql
from cql_continuous import KEYS, UserError
from cql_utils import UserError as PackageError
from cql_utils import datasets
from cql_utils.own_logs import reading

EPISODES, STEPS = 4, 200


@functools.cache
def play(env_id, count, steps=1000):
    """Episodes of random actions."""
    env = gym.make(env_id)
    env.action_space.seed(0)
    return [cql.rollout(env, lambda _: env.action_space.sample(), k, steps) for k in range(count)]


def join(episodes):
    return {key: np.concatenate([episode[key] for episode in episodes]) for key in episodes[0]}


@pytest.fixture
def log():
    return join(play("Pendulum-v1", EPISODES))


def without(log, *keys):
    return {key: array for key, array in log.items() if key not in keys}


def by_episode(log):
    return {key: x.reshape(EPISODES, STEPS, *x.shape[1:]) for key, x in log.items()}


def by_time(log):
    return {key: array.swapaxes(0, 1) for key, array in by_episode(log).items()}


def flat(stacked):
    return {key: np.concatenate(array) for key, array in stacked.items()}


def with_final_observations(log):
    stacked = by_episode(log)
    final = stacked.pop("next_observations")[:, -1:]
    return stacked | {"observations": np.concatenate([stacked["observations"], final], axis=1)}


def named(names):
    return lambda log: dict(zip(names.split(), log.values()))


def unfilled(log):
    return {key: np.concatenate([array, 0 * array]) for key, array in log.items()}


def shuffled(log):
    order = np.random.default_rng(0).permutation(len(log["rewards"]))
    return {key: array[order] for key, array in log.items()}


def assert_same(first, second):
    torch.testing.assert_close(first[0], second[0], rtol=0, atol=0)
    assert first[1] == second[1]


# --- Read correctly ---

LAYOUTS = {
    "float64": lambda log: {key: array.astype("f8") for key, array in log.items()},
    "big-endian": lambda log: {key: np.asfortranarray(x.astype(">f4")) for key, x in log.items()},
    "columns": lambda log: {key: array.reshape(800, -1) for key, array in log.items()},
    "scalar actions": lambda log: log | {"actions": log["actions"][:, 0]},
    "extra arrays": lambda log: log | {"masks": np.ones(800), "qpos": np.full(3, np.nan)},
    "no timeouts": lambda log: without(log, "timeouts") | {"episode_id": np.arange(800) // 200},
    "short names": named("obs action reward next_obs terminated truncated"),
    "capitals": named("State ACTION Rewards NextState Terminal TimeLimit.truncated"),
    "buffers": named("obs_buf act_buf rew_buf obs2_buf done_buf timeout_buf"),
    "time, env": by_time,
    "episode, time": by_episode,
    "interleaved": lambda log: flat(by_time(log)),
    "one env": lambda log: {key: array[:, None] for key, array in log.items()},
    "stacked final observations": with_final_observations,
    "flat final observations": lambda log: flat(with_final_observations(log)),
    "Stable-Baselines3": lambda log: by_time(
        without(log, "terminals") | {"dones": log["timeouts"]}
    ),
    "d3rlpy 1": lambda log: without(log, "timeouts") | {"episode_terminals": log["timeouts"]},
    "a simulator's state": lambda log: (
        flat(with_final_observations(log))
        | dict.fromkeys(["state", "next_state"], np.ones((804, 3)))
    ),
    "unfilled": unfilled,
    "unfilled, by time": lambda log: unfilled(by_time(log)),
}


@pytest.mark.parametrize("kind", LAYOUTS)
def test_every_layout_gives_the_clean_files_transitions(log, kind):
    for env_id, path in [("Pendulum-v1", "other.npz"), ("none", "données 1.h5")]:
        assert_same(load(LAYOUTS[kind](log), env_id, path), load(log, env_id))


def test_the_clean_files_transitions_and_statistics(log):
    data, stats = load(log, "Pendulum-v1")
    expected = log | {"actions": log["actions"] / 2}
    for key, column in zip(KEYS, data):
        np.testing.assert_allclose(column, expected[key], rtol=1e-6)
    assert (stats.transitions, stats.episodes) == (800, 4)
    assert stats.mean_return == pytest.approx(log["rewards"].sum() / 4)
    speeds = log["observations"][:, 2]
    assert stats.observation_ranges[2] == [speeds.min(), speeds.max()]


@pytest.mark.parametrize(
    "vary",
    [
        lambda log: log,
        unfilled,
        by_time,
        lambda log: by_episode(without(log, "timeouts")),
        lambda log: unfilled(by_time(log)),
    ],
)
def test_without_next_observations_a_last_row_counts_only_in_the_return(log, vary):
    data, stats = load(vary(without(log, "next_observations")))
    np.testing.assert_array_equal(data.next_obs, log["next_observations"][~log["timeouts"]])
    assert stats.episodes == 4 and stats.mean_return == pytest.approx(log["rewards"].sum() / 4)


def test_a_rare_reward_raises_no_doubt_by_falling_in_one_truncated_row(log):
    log["rewards"] = 1.0 * np.isin(np.arange(800), [50, 199, 250, 450, 650])
    assert load(without(log, "next_observations"))[0].rewards.sum() == 4


def test_one_loud_sensor_does_not_choose_the_time_axis(log):
    noise = np.random.default_rng(0).normal(0, 1000, 800)
    log = without(log, "next_observations") | {"observations": np.c_[log["observations"], noise]}
    assert_same(load(by_episode(log)), load(log))
    assert_same(load(by_time(log)), load(log))


def test_the_flags_show_the_time_axis_when_the_days_are_more_alike_than_the_hours():
    hours = np.arange(60 * 24).reshape(60, 24)
    obs = hours / 1000 + np.cos(2 * np.pi * hours / 24) + 0.1 * (hours % 2)
    log = dict(observations=obs, actions=np.sin(hours), rewards=np.cos(hours))
    data, stats = load(log | {"terminals": 0 * hours, "timeouts": hours % 24 == 23})
    np.testing.assert_allclose(data.next_obs[:, 0], obs[:, 1:].ravel(), rtol=1e-6)
    assert stats.episodes == 60


@pytest.mark.parametrize("steps", [5, 12])
def test_short_episodes_that_start_alike_are_not_taken_for_parallel_environments(steps):
    actions = np.random.default_rng(0).uniform(0.5, 1.5, (100, steps))
    timeouts = np.arange(100 * steps) % steps == steps - 1
    log = arrays(100 * steps, observations=(actions.cumsum(axis=1) - actions).ravel())
    assert load(log | {"terminals": 0 * timeouts, "timeouts": timeouts})[1].episodes == 100


@pytest.mark.parametrize("left_out", [(), ("next_observations",)])
def test_an_unfilled_buffer_is_cut_even_if_episodes_start_from_zero(log, left_out):
    log["observations"][::STEPS] = 0
    log = without(log, *left_out)
    assert_same(load(unfilled(by_time(log))), load(log))
    assert_same(load(unfilled(log)), load(log))


def padded(episode, length, kind):
    rows = np.arange(length)
    is_real = rows < len(episode["rewards"])
    filled = {key: x[np.minimum(rows, len(x) - 1)] for key, x in episode.items()}
    blanked = {"zeros": KEYS, "zeros, still terminal": KEYS[:4], "repeats": ["rewards"]}
    for key in blanked.get(kind, ["actions", "rewards"]):
        filled[key][~is_real] = 0
    if kind == "the final state":
        filled["observations"][~is_real] = episode["next_observations"][-1]
    return filled


@pytest.mark.parametrize("kind", ["zeros", "zeros, still terminal", "repeats", "the final state"])
@pytest.mark.parametrize("left_out", [(), ("timeouts",), ("next_observations",)])
@pytest.mark.parametrize("is_stacked", [False, True])
def test_padding_is_left_out_if_it_is_zeros_and_else_only_when_asked(kind, left_out, is_stacked):
    episodes = play("Hopper-v5", 30)
    length = max(len(episode["rewards"]) for episode in episodes) + 2
    log = without(join([padded(episode, length, kind) for episode in episodes]), *left_out)
    if is_stacked:
        log = {key: x.reshape(30, length, *x.shape[1:]) for key, x in log.items()}
    if kind != "zeros":
        with pytest.raises(UserError, match=r"look like padding.*\n.*keep.*--on-doubt drop"):
            load(log)
        assert load(log, on_doubt="keep")[1].transitions == 30 * length
    data, stats = load(log, on_doubt="refuse" if kind == "zeros" else "drop")
    np.testing.assert_allclose(data.obs, join(episodes)["observations"], rtol=1e-6)
    assert stats.episodes == 30 and data.terminals.sum() == 30


def test_zeros_that_pad_after_a_final_observation_are_dropped_with_it():
    episodes = play("Hopper-v5", 30)
    length = max(len(episode["rewards"]) for episode in episodes) + 2
    log = {key: [] for key in KEYS if key != "next_observations"}
    for episode in episodes:
        seen = np.concatenate([episode["observations"], episode["next_observations"][-1:]])
        for key, parts in log.items():
            array = seen if key == "observations" else episode[key]
            parts.append(np.zeros((length + (array is seen), *array.shape[1:])))
            parts[-1][: len(array)] = array
    assert_same(load(log, on_doubt="drop"), load(join(episodes)))


def test_an_unfilled_buffer_is_cut_even_if_its_last_row_is_flagged(log):
    log = {key: array[:700] for key, array in without(log, "next_observations").items()}
    buffer = unfilled(log)
    buffer["timeouts"][-1] = True
    assert_same(load(buffer), load(log))


def vector_log(mode, saved):
    """A hundred steps of three pendulums, in a vector environment that resets them itself."""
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
    log = {key: np.array(column) for key, column in zip(KEYS, zip(*rows))}
    if saved == "interleaved":
        log = flat(log)
    elif saved != "by time":
        del log["next_observations"]
    if saved == "one more observation":
        log["observations"] = np.concatenate([log["observations"], obs[None]])
    return log


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("saved", ["by time", "interleaved", "one more observation", "no next"])
def test_no_transition_from_a_vector_environment_crosses_a_reset(mode, saved):
    log = vector_log(mode, saved)
    if mode == "NextStep" or saved in ("by time", "interleaved"):  # the others lack those rows
        with pytest.raises(UserError, match=r"9 of the 300 rows.*look like resets"):
            load(log, "Pendulum-v1")
    data, _ = load(log, "Pendulum-v1", on_doubt="drop")
    # The pendulum's own law of motion, with the torque scaled to [-1, 1].
    speed = data.obs[:, 2] + 0.05 * (15 * data.obs[:, 1] + 6 * data.actions[:, 0])
    torch.testing.assert_close(data.next_obs[:, 2], speed.clamp(-8, 8), atol=1e-4, rtol=0)
    assert len(speed) >= 300 - 21


def test_shuffled_transitions_have_a_return_only_if_both_flags_count_the_episodes(log):
    assert load(shuffled(log))[1].mean_return == pytest.approx(log["rewards"].sum() / 4)
    stats = load(without(shuffled(log), "timeouts"))[1]
    assert (stats.transitions, stats.episodes, stats.mean_return) == (800, None, None)


def test_a_few_actions_out_of_bounds_are_clipped_and_many_only_when_asked():
    actions = np.append([-4, 0.5, 2, 0], np.zeros(16))
    assert load(arrays(actions=actions), "Toy-v0")[0].actions[:4, 0].tolist() == [-1, 0.5, 1, 0]
    actions[3] = 7
    with pytest.raises(UserError, match=r"15% of the actions .* out of bounds"):
        load(arrays(actions=actions), "Toy-v0")
    assert load(arrays(actions=actions), "Toy-v0", on_doubt="keep")[0].actions[3] == 1


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_actions_at_the_bounds_are_inside_them_in_any_precision(dtype):
    env = gym.make("Toy-v0")
    env.action_space = gym.spaces.Box(-0.3, 0.3, (1,), np.float64)
    log = save(arrays(actions=np.resize([-0.3, 0.3], 20).astype(dtype)))
    data, _ = cql.load_dataset(cql.Args(env_id="Toy-v0", dataset=log), env)
    np.testing.assert_allclose(data.actions.abs(), 1, atol=1e-6)


def test_a_terminal_rows_next_observation_may_be_blank():
    log = join(play("Hopper-v5", 30))
    log["next_observations"][log["terminals"]] = np.nan
    data, stats = load(log)
    assert data.next_obs.isfinite().all() and stats.episodes == 30


def honest_log(rng):
    """Simulate a random kind of process, and return its complete transitions."""
    width = rng.integers(1, 5)
    limit = rng.choice([1, 2, 5, 20, 100])
    risk = rng.choice([0, 0, 0.03, 0.3])
    start = rng.choice(["random", "at zero", "at rest", "no reset"])
    control = rng.choice(["uniform", "bang-bang", "on-off", "mostly idle", "feedback"])
    sensor = rng.choice(["exact", "heavy-tailed", "rounded", "with a constant", "with a clock"])
    pay = rng.choice(["cost", "sparse", "on termination", "speed"])
    if start == "no reset":
        risk = 0
        limit = max(limit, 2)
    gains = rng.uniform(0.1, 0.5, width)
    noise = 0 if start.startswith("at") else 0.05

    def observe(x, step):
        if sensor == "heavy-tailed":
            return x + 0.01 * rng.standard_cauchy(width)
        if sensor == "rounded":
            return x.round(1)
        return np.append(x, {"with a constant": 7.3, "with a clock": step}.get(sensor, []))

    def act(x, step):
        if start.startswith("at") and step < rng.integers(4):
            return 0.0
        choices = {
            "uniform": rng.uniform(-1, 1),
            "bang-bang": rng.choice([-1.0, 1.0]),
            "on-off": rng.choice([0.0, 1.0]),
            "mostly idle": rng.uniform(-1, 1) * (rng.random() < 0.1),
            "feedback": np.clip(rng.normal(-x[0], 0.3), -1, 1),
        }
        return choices[control]

    rows = []
    size = rng.choice([150, 600])
    while len(rows) < size:
        if not rows or start != "no reset":
            x = np.zeros(width) if start == "at zero" else rng.normal(size=width)
            obs = observe(x, 0)
        for step in range(limit):
            action = act(x, step)
            moved = gains * action + noise * (rng.normal(size=width) - x)
            x = x + moved
            ended = rng.random() < risk or (limit == 1 and start != "no reset")
            cut = step == limit - 1 and not ended
            rewards = {"cost": -abs(x[0]), "speed": moved[0], "on termination": float(ended)}
            reward = rewards.get(pay, float(rng.random() < 0.03))
            next_obs = observe(x, (step + 1) % limit if start == "no reset" else step + 1)
            rows.append((obs, [action], reward, next_obs, ended, cut))
            obs = next_obs
            if ended:
                break
    return {key: np.array(column) for key, column in zip(KEYS, zip(*rows))}


def whole_or_doubted(log):
    """Load a log, with --on-doubt keep if it raises a doubt, and tell whether it did."""
    try:
        return *load(log), False
    except UserError as error:
        assert "--on-doubt keep" in str(error)
        return *load(log, on_doubt="keep"), True


@pytest.mark.parametrize("first_seed", range(0, 300, 100))
def test_no_honest_log_is_cut_and_keep_gives_back_every_row_that_is_not_zero(first_seed, capsys):
    doubts = 0
    for seed in range(first_seed, first_seed + 100):
        log = honest_log(np.random.default_rng(seed))
        data, stats, is_doubted = whole_or_doubted(log)
        doubts += is_doubted
        np.testing.assert_array_equal(data.obs, log["observations"].astype("f4"), f"seed {seed}")
        assert stats.episodes == (log["terminals"] | log["timeouts"]).sum()

        for variant in [shuffled(log), unfilled(log)]:
            table = np.column_stack([variant[key] for key in KEYS])
            data, _ = load(variant, on_doubt="keep")
            assert table.any(axis=1).sum() <= len(data.obs)
            ours = np.column_stack([data.obs, data.rewards, data.next_obs])
            given = np.column_stack([variant[KEYS[k]] for k in (0, 2, 3)]).astype("f4")
            np.testing.assert_array_equal(ours[ours.any(axis=1)], given[given.any(axis=1)])

        # Without next observations, only the truncated rows go.
        data, _, _ = whole_or_doubted(without(log, "next_observations"))
        assert len(data.obs) == (~log["timeouts"]).sum(), seed
    # These are the logs with heavy-tailed sensors, or with episodes in which nothing happens.
    assert doubts <= 20 and not capsys.readouterr().err


def test_a_shop_that_never_resets_keeps_its_deliveries():
    rng = np.random.default_rng(0)
    is_last = np.arange(600) % 60 == 59
    stock = np.cumsum([[100, 100], *(60 * is_last[:, None] - rng.uniform(0.5, 1.5, (600, 2)))], 0)
    log = arrays(600, observations=stock[:-1], next_observations=stock[1:])
    data, _, is_doubted = whole_or_doubted(log | {"terminals": 0 * is_last, "timeouts": is_last})
    assert is_doubted and (data.next_obs > data.obs).all(dim=1).sum() == 10


@pytest.mark.parametrize(
    "env_id",
    [
        "Pendulum-v1",
        "MountainCarContinuous-v0",
        "Hopper-v5",
        "HalfCheetah-v5",
        "Ant-v5",
        "Humanoid-v5",
        "Reacher-v5",
        "InvertedPendulum-v5",
    ],
)
def test_an_ordinary_gymnasium_log_raises_no_doubt(env_id):
    env = gym.make(env_id, max_episode_steps=100)
    env.action_space.seed(0)
    log = join([cql.rollout(env, lambda _: env.action_space.sample(), k, 100) for k in range(12)])
    for simulator in [env_id, "none"]:
        assert load(log, simulator)[1].transitions == len(log["rewards"])
        assert load(without(log, "next_observations"), simulator)[1].episodes == 12


def test_real_samples_load_whole_and_raise_no_doubt(reference):
    ids = {"antmaze-umaze-v0": "antmaze-umaze-v2", "door-human-dapg": "door-human-v1"}
    ids |= {"hopper": "hopper-expert-v2", "walker2d": "walker2d-expert-v2", "ant": "Ant-v4"}
    paths = [*reference.glob("d4rl_rows/*.npz"), *reference.glob("mujoco_py/*.hdf5")]
    assert len(paths) == 11
    for path in paths:
        (rows,) = reading.list_arrays(path)["rewards"]
        for env_id in [ids.get(path.stem, path.stem), "none"]:
            answer = "refuse"
            if env_id.endswith("expert-v2") and path.suffix == ".hdf5":  # saved before clipping
                with pytest.raises(UserError, match=r"^\d+% of the actions .* out of bounds.*\nIf"):
                    load(path, env_id)
                answer = "keep"
            _, stats = load(path, env_id, on_doubt=answer)
            assert stats.transitions == rows - 25 * ("door" in path.name)


def test_other_peoples_forms_of_one_log(reference):
    def sample(name):
        return load(reference / f"own_files/{name}.npz", "Pendulum-v1")

    for name in ["short_names", "unfilled", "env_axis", "last_observation"]:
        assert_same(sample(name), sample("clean"))
    assert sample("shuffled_next_obs")[1].transitions == 600
    assert sample("truncated_key")[1].episodes == 3
    causes = {"dones_and_timeouts": "time limit", "masks": "'masks'"}
    for name, cause in (causes | {"interleaved": "time order", "unit_actions": "scaled"}).items():
        with pytest.raises(UserError, match=cause):
            sample(name)


# --- Refused ---


def changed(**changes):
    return lambda log: log | {key: change(log) for key, change in changes.items()}


def no_next(vary):
    return lambda log: without(vary(log), "next_observations")


def one_flag(name):
    return lambda log: without(log, "terminals", "timeouts") | {name: log["timeouts"]}


def at_row_7(key, value):
    return changed(**{key: lambda log: np.where(np.arange(800) == 7, value, log[key].T).T})


def rescaled(scale, shift):
    return changed(next_observations=lambda log: scale * log["next_observations"] + shift)


def offset(log):
    return log | {key: log[key] + np.array([0, 5e7, 0]) for key in KEYS if "observations" in key}


def overwritten(*keys):
    """Every row of an episode holds its last observation, as if they all shared one array."""

    def last(log):
        return np.repeat(log["next_observations"][STEPS - 1 :: STEPS], STEPS, axis=0)

    return changed(**dict.fromkeys(keys, last))


def standardized(log):
    mean, std = log["observations"].mean(axis=0), log["observations"].std(axis=0)
    return log | {key: (log[key] - mean) / std for key in KEYS if "observations" in key}


CERTAIN = {"no rewards", "empty", "only zeros", "a short array", "text", "NaN", "infinity", "masks"}
CERTAIN |= {"no ends", "no ends, by time", "discounts as flags", "an offset", "an offset, unfilled"}
REFUSED = {
    "no rewards": (lambda log: without(log, "rewards"), r"no 'rewards'.*actions \[800, 1\]"),
    "empty": (lambda log: {key: array[:0] for key, array in log.items()}, "empty"),
    "only zeros": (lambda log: {key: 0 * array for key, array in log.items()}, "only zeros"),
    "a short array": (changed(actions=lambda log: log["actions"][1:]), r"'actions'.*\[799, 1\]"),
    "text": (changed(rewards=lambda log: log["rewards"].astype(str)), "must hold numbers"),
    "NaN": (at_row_7("rewards", np.nan), "'rewards' is not finite in row 7"),
    "infinity": (at_row_7("next_observations", np.inf), "'next_observations'.* row 7"),
    "no ends": (no_next(lambda log: without(log, "timeouts")), "neither 'timeouts' nor"),
    "no ends, by time": (no_next(lambda log: by_time(without(log, "timeouts"))), "neither"),
    "discounts as flags": (changed(terminals=lambda log: np.full(800, 0.99)), "0 or 1"),
    "inverted": (changed(terminals=lambda log: ~log["terminals"]), "inverted"),
    "inverted timeouts": (changed(timeouts=lambda log: ~log["timeouts"]), "inverted"),
    "inverted, no next": (no_next(changed(terminals=lambda log: ~log["terminals"])), "invert"),
    "late": (changed(timeouts=lambda log: np.roll(log["timeouts"], 1)), "one row late"),
    "early": (changed(timeouts=lambda log: np.roll(log["timeouts"], -1)), "one row early"),
    "done": (one_flag("done"), "4 episodes are terminal after exactly 200 steps"),
    "terminals at the limit": (one_flag("terminals"), "may be a time limit"),
    "both flags": (changed(terminals=lambda log: log["timeouts"]), "may be a time limit"),
    "done, interleaved": (lambda log: flat(by_time(one_flag("terminals")(log))), "time limit"),
    "one flag twice": (lambda log: one_flag("done")(log) | one_flag("terminals")(log), "limit"),
    "masks": (lambda log: without(log, "timeouts") | {"masks": np.ones(800)}, "'masks'"),
    "shuffled": (no_next(shuffled), "time order"),
    "interleaved": (no_next(lambda log: flat(by_time(log))), "time order"),
    "last rewards": (no_next(changed(rewards=lambda log: log["timeouts"])), "would be lost"),
    "a last bonus": (
        no_next(changed(rewards=lambda log: log["rewards"] + 50 * log["timeouts"])),
        "would be lost",
    ),
    "copies": (changed(next_observations=lambda log: log["observations"]), "is a copy"),
    "scaled": (rescaled(1.2, 0), "Column 0 .* other units"),
    "shifted": (rescaled(1, np.array([0, 273, 0])), "Column 1 .* other units"),
    "one array": (overwritten("observations", "next_observations"), "never change"),
    "one array for the next": (overwritten("next_observations"), "never change"),
    "one array, no next": (no_next(overwritten("observations")), "never change"),
    "a faulty reading": (at_row_7("observations", -99999), "row 7, .* column 0 .* -99999"),
    "standardised": (standardized, "seem to be standardised"),
    "doubled actions": (changed(actions=lambda log: 2 * log["actions"]), "out of bounds"),
    "degrees": (changed(actions=lambda log: np.degrees(log["actions"])), "out of bounds"),
    "unit actions": (changed(actions=lambda log: log["actions"] / 2), r"scaled to \[-1, 1\]"),
    "an offset": (offset, r"Column 1 .*Subtract an offset"),
    "an offset, unfilled": (lambda log: unfilled(offset(log)), "Subtract an offset"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_a_wrong_or_doubtful_log_is_refused_with_its_cause(log, kind):
    vary, cause = REFUSED[kind]
    with pytest.raises(UserError, match=cause) as refusal:
        load(vary(log), "Pendulum-v1")
    assert ("--on-doubt keep" in str(refusal.value)) == (kind not in CERTAIN)
    assert ("--on-doubt drop" in str(refusal.value)) == (kind == "a faulty reading")

    # An answer cannot excuse what is certainly wrong, and dropping answers only for some rows.
    for answer in ["keep", "drop"]:
        if kind in CERTAIN or (answer == "drop" and kind != "a faulty reading"):
            with pytest.raises(UserError, match=cause):
                load(vary(log), "Pendulum-v1", on_doubt=answer)
        else:
            assert load(vary(log), "Pendulum-v1", on_doubt=answer)[1].transitions


def test_one_refusal_shows_every_doubt_that_keep_would_settle(log):
    log = at_row_7("observations", 1e4)(log) | {"actions": log["actions"] / 2}
    with pytest.raises(UserError, match=r"(?s)stray value.*scaled to \[-1, 1\].*correct the rest"):
        load(log, "Pendulum-v1")


def test_dropping_stray_readings_of_two_sizes_leaves_out_just_the_rows_that_hold_them(log):
    for row, value in [(7, -99999), (500, 999)]:
        log["observations"][row, 2] = log["next_observations"][row - 1, 2] = value
    columns, stats = datasets.load("none", None, save(log), on_doubt="drop")
    assert (stats["episodes"], stats["eval_steps"]) == (4, 200)
    assert stats["mean_return"] == pytest.approx(log["rewards"].sum() / 4)
    assert np.abs(stats["observation_ranges"]).max() <= 8
    np.testing.assert_array_equal(
        columns[2], np.delete(log["rewards"], [6, 7, 499, 500]).astype("f4")
    )


def test_a_time_limit_among_real_terminations_needs_its_own_flag():
    log = join(play("Hopper-v5", 40, steps=25))
    ends = np.append((log["next_observations"][:-1] != log["observations"][1:]).any(axis=1), True)
    assert 5 < log["terminals"].sum() < 35
    with pytest.raises(UserError, match="after exactly 25 steps"):
        load(without(log, "terminals", "timeouts") | {"done": ends})
    # The remedy is always accepted, and so is one flag for episodes of many lengths.
    assert load(log | {"terminals": ends})[0].terminals.sum() == 40
    assert load(without(join(play("Hopper-v5", 30)), "timeouts"))[1].episodes == 30


def test_a_stray_action_is_refused_only_where_it_would_become_a_bound(log):
    log = at_row_7("actions", 999)(log)
    assert load(log, "Pendulum-v1")[0].actions[7] == 1
    with pytest.raises(UserError, match=r"row 7, .* column 0 .* actions, .* 999"):
        load(log)


def test_a_simulator_from_ones_own_make_env_needs_bounded_actions_too(log):
    env = gym.wrappers.ClipAction(gym.make("Pendulum-v1"))
    with pytest.raises(PackageError, match="needs continuous actions with bounds"):
        datasets.load("mine", env, save(log))


def test_data_for_another_simulator_is_refused(log):
    with pytest.raises(UserError, match=r"3 and 1 columns.*11 and 3.*--env-id none"):
        load(log, "hopper-medium-v2")


@pytest.mark.parametrize("name", ["data.npz", "data.hdf5"])
@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_file_that_is_cut_short_is_named(name, share):
    path = Path(save(arrays(), name))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(UserError, match=f"{name} is not a whole"):
        load(path)


def test_a_pickled_array_is_never_unpickled():
    class Trap:
        def __reduce__(self):
            return os.mkdir, ("unpickled",)

    with pytest.raises(UserError, match="not a whole"):
        load(arrays(rewards=np.array([Trap()] * 20)))
    assert load(arrays(infos=np.array([Trap()])))[1].episodes == 4
    assert not Path("unpickled").exists()


def test_a_file_too_large_for_memory_is_refused_from_its_header():
    with h5py.File("huge.hdf5", "w") as file:
        for key in KEYS:
            file.create_dataset(key, (10**10,), "f4", chunks=True)
    with pytest.raises(UserError, match=r"needs 1200\.0 GB of memory"):
        load(Path("huge.hdf5"))
