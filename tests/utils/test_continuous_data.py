import os
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import arrays, run, save
from hypothesis import given
from hypothesis import strategies as st

import cql_continuous as cql
from cql_utils import array_files, d4rl, datasets, envs, transitions
from cql_utils.errors import UserError


def load(data, env_id="Toy-v0", path="data.npz"):
    return cql.load_dataset(
        cql.Args(env_id=env_id, dataset=save(data, path)), envs.make_env(env_id)
    )


def column(key):
    return lambda data: data | {key: data[key][:, None]}


def renamed(data):
    return {
        {"terminals": "terminations", "timeouts": "truncations"}.get(key, key): data[key]
        for key in data
    }


@pytest.mark.parametrize("path", ["other.npz", "other.hdf5", "données 1.h5"])
@pytest.mark.parametrize(
    "vary",
    [
        *map(column, ["rewards", "terminals", "timeouts"]),
        renamed,
        lambda data: data | {"actions": data["actions"][:, 0]},
        lambda data: data | {key: data[key].astype("i8") for key in ("terminals", "timeouts")},
        lambda data: {key: value.astype("f8") for key, value in data.items()},
        lambda data: {key: np.asfortranarray(value.astype(">f4")) for key, value in data.items()},
        lambda data: (
            data | {"infos/qpos": np.full(3, np.nan), "metadata/algorithm": np.bytes_("SAC")}
        ),
    ],
)
def test_ordinary_variations_load_to_the_same_transitions(vary, path):
    (clean, clean_stats), (varied, stats) = load(arrays()), load(vary(arrays()), path=path)
    torch.testing.assert_close(varied, clean, rtol=0, atol=0)
    assert stats == clean_stats


@given(st.lists(st.tuples(st.integers(2, 6), st.booleans()), min_size=1, max_size=6), st.booleans())
def test_no_pair_crosses_episodes_and_no_terminal_reward_is_lost(episodes, with_next):
    obs = np.concatenate([100.0 * k + np.arange(length) for k, (length, _) in enumerate(episodes)])
    ends = np.diff(obs, append=-1) != 1
    terminals = ends & np.repeat(
        [falls for _, falls in episodes], [length for length, _ in episodes]
    )
    pair = np.stack([obs, obs], 1)
    raw = arrays(
        len(obs), observations=pair, rewards=obs, terminals=terminals, timeouts=ends & ~terminals
    )
    raw |= {"next_observations": pair + 1} if with_next else {}
    data, stats = transitions.make_transitions(raw, envs.make_env("Toy-v0"), "Toy-v0")
    assert ((data.next_obs - data.obs)[data.terminals == 0] == 1).all()
    assert data.rewards[data.terminals == 1].tolist() == obs[terminals].tolist()
    assert stats["transitions"] == len(obs) - (0 if with_next else (ends & ~terminals).sum())
    assert stats["episodes"] == len(episodes)
    assert stats["mean_return"] == pytest.approx(obs.sum() / len(episodes))


def test_consecutive_and_final_sparse_rewards_survive():
    terminals = np.array([0, 0, 1, 1, 1, 0, 0, 1])
    data, _ = load(arrays(8, rewards=terminals, terminals=terminals, timeouts=np.arange(8) == 4))
    assert data.rewards.sum() == 4


def test_without_timeouts_the_horizon_is_counted_from_each_episodes_start():
    data, stats = load(
        arrays(14, rewards=np.arange(14), terminals=np.arange(14) == 1, timeouts=None)
    )
    assert sorted(set(range(14)) - set(data.rewards.tolist())) == [6, 11, 13]
    assert stats["episodes"] == 4


def test_a_time_limit_does_not_stop_bootstrapping():
    data = arrays(
        100, observations=np.full((100, 2), 1000), rewards=np.ones(100), terminals=np.zeros(100)
    )
    data |= {"timeouts": np.arange(100) % 5 == 4, "next_observations": data["observations"]}
    settings = dict(
        cql_alpha=0.0,
        gamma=0.9,
        tau=0.2,
        q_lr=0.01,
        total_timesteps=500,
        batch_size=32,
        hidden_size=32,
    )
    assert run(env_id="Toy-v0", dataset=save(data, "a.npz"), **settings)[
        "losses/q_values"
    ] == pytest.approx(10, abs=0.5)


def test_the_policy_acts_within_unequal_bounds_far_from_the_origin():
    rng = np.random.default_rng(0)
    data = arrays(
        200,
        observations=rng.normal(1000, 1, (200, 2)),
        actions=rng.normal([70, -1.5], [2, 0.04], (200, 2)),
    )
    run(
        env_id="ToyWide-v0",
        dataset=save(data, "a.npz"),
        total_timesteps=200,
        batch_size=32,
        q_lr=0.01,
        policy_lr=0.01,
    )
    action = torch.export.load("run/policy.pt2").module()(torch.full((1, 2), 1000.0))[0]
    assert action[0] == pytest.approx(70, abs=5) and action[1] == pytest.approx(-1.5, abs=0.1)


def test_actions_out_of_bounds_are_clipped_and_counted(capsys):
    data, _ = load(arrays(3, actions=np.array([-4, 0.5, 2]), next_observations=np.zeros((3, 2))))
    assert data.actions.flatten().tolist() == [-1, 0.5, 1]
    assert "2 of the dataset's 3 action values" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rewards": None}, "no 'rewards'"),
        ({"actions": np.zeros((19, 1))}, "'actions' has 19 rows but 'observations' has 20"),
        ({"rewards": np.float32(1)}, "'rewards' has 1 rows"),
        ({"rewards": np.where(np.arange(20) == 7, np.nan, 0)}, "'rewards' is not finite in row 7"),
        (
            {"observations": np.where(np.arange(40).reshape(20, 2) == 7, np.inf, 0)},
            "'observations'.* row 3",
        ),
        ({"observations": np.zeros((20, 5))}, "5 columns, but --env-id needs 2"),
        ({"observations": np.zeros((0, 2))}, "empty"),
        ({"terminals": np.zeros(20), "timeouts": np.ones(20)}, "Every row is a timeout"),
        ({"rewards": np.array(["a"] * 20)}, "data.npz is not a complete"),
    ],
)
def test_bad_arrays_are_refused_by_name(changes, message):
    with pytest.raises(UserError, match=message):
        load(arrays(**changes))


@pytest.mark.parametrize("name", ["data.npz", "data.hdf5"])
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_truncated_and_empty_files_are_refused_by_name(name, share):
    path = Path(save(arrays(), name))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(UserError, match=f"{name} is not a complete"):
        array_files.read_file(path)


def test_a_pickled_array_is_never_unpickled():
    class Trap:
        def __reduce__(self):
            return os.mkdir, ("unpickled",)

    with pytest.raises(UserError, match="not a complete"):
        load(arrays(rewards=np.array([Trap()] * 20)))
    assert load(arrays(infos=np.array([Trap()])))[1]["episodes"] == 4
    assert not Path("unpickled").exists()


def test_the_ids_have_d4rls_paths():
    maze = "ant_maze_v2/Ant_maze_{}-maze_noisy_multistart_{}_multigoal_{}_sparse_fixed.hdf5".format
    irregular = {
        "walker2d-medium-replay-v0": "gym_mujoco/walker_mixed.hdf5",
        "hopper-medium-replay-v0": "gym_mujoco/hopper_mixed.hdf5",
        "ant-full-replay-v2": "gym_mujoco_v2/ant_full_replay-v2.hdf5",
        "antmaze-umaze-v2": maze("u", False, False),
        "antmaze-medium-play-v2": maze("big", True, False),
        "antmaze-large-diverse-v2": maze("hardest", True, True),
        "pen-human-v1": "hand_dapg_v1/pen-human-v1.hdf5",
    }
    assert irregular.items() <= d4rl.D4RL_PATHS.items() and len(set(d4rl.D4RL_PATHS.values())) == 63


def test_the_demo_records_mediocre_play_from_a_good_controller():
    noisy, clean = (datasets.record_demo(noise=noise, size=3000) for noise in (0.3, 0.0))
    noisy_return, clean_return = (
        d["rewards"].sum() / (d["terminals"] | d["timeouts"]).sum() for d in (noisy, clean)
    )
    assert 500 < noisy_return < 2000 < clean_return


@pytest.mark.parametrize(("order", "scored"), [(range(12), (5 + 3) / 2), (range(11, -1, -1), 6)])
def test_the_datas_score_stops_at_the_time_limit_if_its_rows_are_in_order(order, scored):
    obs = np.arange(24.0).reshape(12, 2)
    log = arrays(12, observations=obs[order], next_observations=obs[order] + 2, rewards=np.ones(12))
    log |= {"terminals": np.zeros(12), "timeouts": np.arange(12) == 8}
    _, stats = transitions.make_transitions(log, envs.make_env("Toy-v0"), "Toy-v0")
    assert (stats["scored_return"], stats["mean_return"]) == (scored, 6)
