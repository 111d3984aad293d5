import gzip
import io
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
from atari_memory import episode_record
from helpers import CPU, run, save_gz, shard, write_dopamine

import cql_atari as cql
from cql_utils import dqn_replay, replay_formats
from cql_utils.errors import UserError


def load(num_actions=6, **settings):
    return cql.load_dataset(
        cql.Args(**dict(data_fraction=1.0, num_checkpoints=1) | settings), num_actions, CPU
    )


@pytest.mark.parametrize(
    ("number", "cap"), [(0, ""), (1, ""), (2, ""), (0, "_cap300"), (1, "_cap300")]
)
def test_transitions_equal_those_of_dopamines_sampler(reference, number, cap):
    for path in (reference / "dopamine/dqn/Breakout/1/replay_logs").glob(f"*.{number}.gz"):
        shutil.copy(path, ".")
    truth = np.load(reference / f"dopamine/truth/Breakout_1_ckpt{number}{cap}.npz")
    data, _ = load(4, env_id="Breakout", dataset=".", data_fraction=0.1 if cap else 1.0)
    assert set(data.valid.tolist()) ^ set(truth["drawn_indices"].tolist()) <= (
        {298, 299} if cap else set()
    )
    rows = np.isin(truth["indices"], data.valid)
    batch = cql.gather(data, torch.tensor(truth["indices"][rows]).long())
    assert rows.sum() >= 39
    for ours, key in zip(batch, ["state", "action", "reward", "next_state", "terminal"]):
        np.testing.assert_array_equal(
            ours.movedim(1, -1) if ours.ndim > 1 else ours, truth[key][rows]
        )


def test_the_real_bucket_files_have_their_stated_return(reference):
    folder = reference / "dqn_replay/dqn/Pong/1/replay_logs"
    rewards, ends = (
        replay_formats.load_array(folder / f"$store$_{key}_ckpt.0.gz")
        for key in ("reward", "terminal")
    )
    assert np.mean(
        dqn_replay.episode_returns(rewards, ends != 0, ends != 0, True)
    ) == pytest.approx(-19.2, abs=0.05)


def test_only_the_prefix_of_a_real_sized_checkpoint_is_unpacked(reference):
    shutil.copytree(reference / "dqn_replay/dqn", "dqn", copy_function=shutil.copyfile)
    Path("dqn/Pong/1/replay_logs").chmod(0o755)
    with gzip.open(
        "dqn/Pong/1/replay_logs/$store$_observation_ckpt.0.gz", "wb", compresslevel=1
    ) as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "|u1", "fortran_order": False, "shape": (10**6, 84, 84)}
        )
        file.write(bytes(10_000 * 84 * 84))  # reading any further would fail
    data, stats = load(dataset="dqn", data_fraction=0.01, num_checkpoints=50)
    assert len(data.frames) == 10_000 and -21 <= stats["mean_return"] <= -19


def test_the_real_rl_unplugged_episodes_have_their_stated_returns(reference):
    data, stats = load(
        9, env_id="Asterix", dataset=str(reference / "rl_unplugged"), data_fraction=0.01
    )
    assert (stats["transitions"], stats["episodes"], stats["mean_return"]) == (
        1093 + 600,
        2,
        (66 + 29) / 2,
    )
    assert data.terminals.sum() == 2


@pytest.mark.parametrize(
    ("game", "folder"), [("Breakout", "dopamine"), ("Asterix", "rl_unplugged")]
)
def test_a_run_on_each_real_fixture(reference, game, folder):
    assert run(cql, env_id=game, dataset=str(reference / folder), data_fraction=0.1)["step"] == 4


def test_stacks_are_zero_padded_and_each_frame_is_stored_once():
    data, stats = load(dataset=write_dopamine(lengths=(2, 3, 2)))
    batch = cql.gather(data, data.valid)
    assert batch.obs[:, :, 0, 0].tolist() == [
        [0, 0, 0, 3], [0, 0, 3, 4], [0, 0, 0, 8], [0, 0, 8, 9], [0, 8, 9, 10], [0, 0, 0, 14],
    ]  # fmt: skip
    assert batch.next_obs[:, -1, 0, 0].tolist() == [4, 0, 9, 10, 0, 15]
    assert batch.terminals.tolist() == [0, 1, 0, 0, 1, 0]
    assert data.frames.nbytes == 16 * 7056 and stats["mean_return"] == pytest.approx(7 / 3)


@pytest.mark.parametrize(
    "folder",
    ["root", "root/dqn", "root/dqn/Pong", "root/dqn/Pong/2", "root/dqn/Pong/2/replay_logs"],
)
def test_the_dataset_may_be_any_level_of_the_tree(folder):
    for other in ["Pong/1", "Breakout/2"]:
        write_dopamine(f"root/dqn/{other}/replay_logs")
    write_dopamine("root/dqn/Pong/2/replay_logs", action=5)
    assert load(dataset=folder, data_run=2)[0].actions.max() == 5


def test_another_runs_folder_is_refused():
    with pytest.raises(UserError, match=r"not from run 3\. Set --data-run"):
        load(dataset=write_dopamine(), data_run=3)


def test_checkpoints_are_found_in_numeric_order_and_a_shortfall_is_stated(capsys):
    for action, number in enumerate([0, 2, 10, 50], 1):
        write_dopamine(number=number, action=action)
    data, _ = load(dataset="Pong", num_checkpoints=50)
    assert data.actions[data.valid].unique_consecutive().tolist() == [1, 2, 3]
    assert (
        "first 50 checkpoints, but these 3 were found and will be used: [0, 2, 10]"
        in capsys.readouterr().err
    )


def test_data_from_another_game_is_refused_by_name():
    with pytest.raises(UserError, match=r"action_ckpt.0.gz has action 17, but Pong has 6"):
        load(dataset=write_dopamine(action=17))
    with pytest.raises(UserError, match=r"action_ckpt.0.gz is from Breakout, not Pong"):
        load(dataset=write_dopamine("Breakout/1/replay_logs"))
    with pytest.raises(UserError, match=r"holds no .* of Seaquest, run 1"):
        load(dataset=".", env_id="Seaquest")


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "text": lambda path: path.write_bytes(b"<Error>AccessDenied</Error>"),
    "pickle": lambda path: save_gz(path, np.array([{}], object)),
    "wrong shape": lambda path: save_gz(path, np.zeros((2, 2), "u1")),
    "nothing inside": lambda path: path.write_bytes(gzip.compress(b"")),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    "name", ["$store$_observation", "$store$_action", "$store$_terminal", "add_count", "shard"]
)
def test_a_damaged_file_is_named(name, damage):
    path = (
        Path("run_1-00000-of-00050")
        if name == "shard"
        else Path(write_dopamine(), f"{name}_ckpt.0.gz")
    )
    if name == "shard":
        path.write_bytes(shard([5, 5])[0])
    DAMAGE[damage](path)
    with pytest.raises(UserError, match=re.escape(path.name)):
        load(dataset=".", data_fraction=0.01 if name == "shard" else 1.0)


def test_a_missing_file_a_bad_reward_and_a_flipped_bit_are_named():
    Path(write_dopamine(), "$store$_observation_ckpt.0.gz").unlink()
    with pytest.raises(UserError, match=r"observation_ckpt\.0\.gz"):
        load(dataset="Pong")
    save_gz(
        Path(write_dopamine(), "$store$_reward_ckpt.0.gz"), np.where(np.arange(40) == 7, np.nan, 0)
    )
    with pytest.raises(UserError, match=r"rewards .* not finite in row 7"):
        load(dataset="Pong")
    records = bytearray(gzip.decompress(shard([5])[0]))
    records[999] ^= 1
    Path("run_1-00000-of-00050").write_bytes(gzip.compress(records))
    with pytest.raises(UserError, match=r"of-00050 .*checksum"):
        load(dataset=".", data_fraction=0.01)


def test_an_old_80_byte_header_is_parsed():
    path = Path(write_dopamine(), "$store$_observation_ckpt.0.gz")
    frames = np.load(io.BytesIO(gzip.decompress(path.read_bytes())))
    header = b"{'descr': '|u1', 'fortran_order': False, 'shape': (40, 84, 84), }".ljust(69) + b"\n"
    path.write_bytes(gzip.compress(b"\x93NUMPY\x01\x00\x46\x00" + header + frames.tobytes()))
    np.testing.assert_array_equal(load(dataset="Pong")[0].frames, frames)


def test_pieces_of_episodes_at_a_shards_edges_are_neither_padded_nor_ended():
    content, episodes = shard([6, 2, 3], last_is_piece=True)
    Path("run_1-00001-of-00050").write_bytes(content)
    data, stats = load(dataset=".", data_fraction=0.01)
    batch = cql.gather(data, data.valid)
    np.testing.assert_array_equal(batch.obs[0], episodes[0][:4])
    np.testing.assert_array_equal(batch.next_obs[-1, 1:], episodes[2])
    assert batch.terminals.tolist() == [0, 0, 1, 0, 1, 0, 0] and stats["episodes"] == 1


def test_a_request_too_large_for_memory_is_refused_before_any_download(server, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2e9))
    with pytest.raises(UserError, match=r"needs 36\.3 GB.*--data-fraction"):
        load(data_fraction=0.1, num_checkpoints=50)
    assert not server.requests


@pytest.fixture
def hosted(server):
    content, episodes = shard([10] * 20)
    server.files = {f"/Pong/run_1-0000{number}-of-00050": content for number in range(2)}
    return content, episodes


def test_only_a_prefix_is_fetched_and_a_later_run_needs_no_network(server, hosted):
    first, _ = load(data_fraction=30e-6, num_checkpoints=2)
    np.testing.assert_array_equal(first.frames[3:13], hosted[1][0])
    assert len(first.frames) == 60 and all(
        p.stat().st_size < len(hosted[0]) / 4 for p in Path("cache/Pong").iterdir()
    )
    assert run(cql, dataset=None, data_fraction=30e-6, num_checkpoints=2)["step"] == 4
    assert len(server.requests) == 2


def test_the_demo_heeds_the_flags_that_choose_the_data():
    def frames(**settings):
        return load(4, env_id="breakout-demo", data_fraction=2e-4, **settings)[0].frames

    first, both = frames(), frames(num_checkpoints=2)
    assert (
        len(first) == 200 and torch.equal(both[:200], first) and not torch.equal(both[200:], first)
    )
    assert not torch.equal(frames(data_run=2), first)


def test_a_game_that_the_host_lacks_is_named(server):
    with pytest.raises(UserError, match="Gravitar/run_3-00000-of-00049 returned HTTP 404"):
        load(env_id="gravitar", data_run=3, data_fraction=0.01)


def rename_as_d4rl_atari(folder, number, target):
    Path(target).mkdir(parents=True)
    for column in ("observation", "action", "reward", "terminal"):
        shutil.copyfile(f"{folder}/$store$_{column}_ckpt.{number}.gz", f"{target}/{column}.gz")


@pytest.mark.parametrize("folder", ["d4rl", "d4rl/Pong", "d4rl/Pong/2", "d4rl/Pong/2/10"])
def test_d4rl_ataris_cache_is_read_from_any_level(folder):
    _, expected = load(dataset=write_dopamine(action=5))
    rename_as_d4rl_atari("Pong/1/replay_logs", 0, "d4rl/Pong/2/10")
    rename_as_d4rl_atari(write_dopamine(), 0, "d4rl/Pong/1/10")
    assert load(dataset=folder, data_run=2)[1] == expected


def test_checkpoint_50_is_read_only_when_it_is_alone():
    rename_as_d4rl_atari(write_dopamine(action=5), 0, "d4rl/Pong/1/50")
    assert load(dataset="d4rl", num_checkpoints=50)[0].actions.max() == 5
    rename_as_d4rl_atari(write_dopamine(action=1), 0, "d4rl/Pong/1/1")
    assert load(dataset="d4rl", num_checkpoints=50)[0].actions.max() == 1
    with pytest.raises(UserError, match="Set --data-run 1"):
        load(dataset="d4rl/Pong/1/50", data_run=3)


def test_without_add_count_an_unfilled_end_is_left_out():
    folder = Path(write_dopamine())
    _, expected = load(dataset=folder)
    (folder / "add_count_ckpt.0.gz").unlink()
    for path in folder.iterdir():
        array = replay_formats.load_array(path)
        save_gz(path, np.concatenate([array, 0 * array]))
    assert load(dataset=folder)[1] == expected


@pytest.mark.parametrize("number", [0, 1])
def test_without_add_count_dopamines_own_buffers_differ_only_at_the_cursor(reference, number):
    for path in reference.glob(f"dopamine/dqn/Breakout/1/replay_logs/$store$*.{number}.gz"):
        shutil.copy(path, ".")
    truth = np.load(reference / f"dopamine/truth/Breakout_1_ckpt{number}.npz")["drawn_indices"]
    data, _ = load(4, env_id="Breakout", dataset=".")
    assert len(set(data.valid.tolist()) ^ set(truth.tolist())) <= 4


@pytest.mark.parametrize("shift", [0, -1])
def test_pongs_last_point_shows_whether_rewards_are_early(shift, capsys):
    folder = Path(write_dopamine(lengths=(5, 9, 20)))
    terminals = replay_formats.load_array(folder / "$store$_terminal_ckpt.0.gz")
    save_gz(folder / "$store$_reward_ckpt.0.gz", -np.roll(terminals, shift).astype("f4"))
    load(dataset=folder)
    out, err = capsys.readouterr()
    assert "one row early: 3 of 3" in err if shift else "on time: 3 of 3" in out


def test_real_pong_is_on_time_and_would_be_caught_if_shifted(reference, capsys):
    folder = reference / "dqn_replay/dqn/Pong/1/replay_logs"
    rewards = replay_formats.load_array(folder / "$store$_reward_ckpt.0.gz")
    terminals = replay_formats.load_array(folder / "$store$_terminal_ckpt.0.gz")
    dqn_replay.check_reward_timing(rewards, terminals)
    assert not capsys.readouterr().err
    dqn_replay.check_reward_timing(np.roll(rewards, -1), terminals)
    assert f"{terminals.sum()} of {terminals.sum()} games" in capsys.readouterr().err


def write_shard(content):
    Path("Pong").mkdir(exist_ok=True)
    Path("Pong/run_1-00000-of-00050").write_bytes(content)
    return dict(dataset="Pong", data_fraction=0.001)


@pytest.mark.parametrize("split", [0, 5, 5000, -1])
@pytest.mark.parametrize("chunk_size", [7, 10**6])
def test_records_continue_through_every_gzip_member(split, chunk_size):
    content = gzip.decompress(shard([1, 2])[0])
    members = gzip.compress(content[:split]) + gzip.compress(content[split:])
    chunks = [members[i : i + chunk_size] for i in range(0, len(members), chunk_size)]
    records = list(replay_formats.read_records(chunks))
    assert len(records) == 2 and records == [*replay_formats.read_records([gzip.compress(content)])]


def test_a_file_of_joined_shards_gives_the_episodes_of_both():
    _, stats = load(**write_shard(shard([5])[0] + shard([6, 7])[0]))
    assert (stats["episodes"], stats["mean_return"]) == (3, 6)


def test_a_damaged_length_is_refused_before_any_more_is_read():
    damaged = bytearray(gzip.decompress(shard([2])[0]))
    damaged[5] = 1  # a terabyte

    def chunks():
        yield gzip.compress(damaged)
        pytest.fail("it read on")

    with pytest.raises(ValueError, match="length"):
        next(replay_formats.read_records(chunks()))
    with pytest.raises(UserError, match=r"run_1-00000-of-00050.*length has the wrong checksum"):
        load(**write_shard(gzip.compress(damaged)))


@pytest.mark.parametrize("keys", [["o_t", "a_t", "r_t"], ["observations", "actions"], []])
def test_records_in_another_layout_are_refused_with_the_one_that_we_read(keys):
    example = replay_formats._example_class()()
    for key in keys:
        example.features.feature[key].int64_list.value.append(1)
    record = example.SerializeToString()
    length = len(record).to_bytes(8, "little")
    framed = length + replay_formats._checksum(length) + record + replay_formats._checksum(record)
    with pytest.raises(UserError, match=f"holds {min(keys, default='nothing')}.*episodes_ordered"):
        load(**write_shard(gzip.compress(50 * framed)))


def test_a_record_with_no_frames_is_refused():
    with pytest.raises(UserError, match="not PNG images"):
        load(**write_shard(gzip.compress(episode_record([], 0, 0, is_whole=True))))


def test_a_whole_cached_shard_needs_no_network(server):
    server.files["/Pong/run_1-00000-of-00050"] = shard([5, 6])[0]
    first = load(data_fraction=0.001)[1]
    requests = len(server.requests)
    assert load(data_fraction=0.001)[1] == first and len(server.requests) == requests
