"""The three layouts of Atari data, the download, and a user's own log."""

import gzip
import io
import re
import shutil
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
from helpers import CPU, field, record, run, save_gz, shard, write_dopamine

import cql_atari as cql
from cql_atari import UserError


def load(num_actions=6, **settings):
    args = cql.Args(**dict(data_fraction=1.0, num_checkpoints=1) | settings)
    return cql.load_dataset(args, num_actions, CPU)


def column(name, folder="Pong/1/replay_logs"):
    return Path(folder, f"$store$_{name}_ckpt.0.gz")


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


def test_the_real_bucket_files_have_their_stated_return_and_their_rewards_on_time(reference):
    folder = reference / "dqn_replay/dqn/Pong/1/replay_logs"
    rewards = cql.load_array(column("reward", folder))
    ends = cql.load_array(column("terminal", folder)) == 1
    assert np.mean(cql.whole_returns(rewards, ends, ends, True)) == pytest.approx(-19.2, abs=0.05)
    assert rewards[ends].all()  # the last point ends the game


def test_only_the_prefix_of_a_real_sized_checkpoint_is_unpacked(reference):
    shutil.copytree(reference / "dqn_replay/dqn", "dqn", copy_function=shutil.copyfile)
    Path("dqn/Pong/1/replay_logs").chmod(0o755)
    with gzip.open(
        "dqn/Pong/1/replay_logs/$store$_observation_ckpt.0.gz", "wb", compresslevel=1
    ) as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "|u1", "fortran_order": False, "shape": (10**6, 84, 84)}
        )
        file.write(b"\x09" * 10_000 * 84 * 84)  # reading any further would fail
    data, stats = cql.load_dataset(cql.Args(dataset="dqn"), 6, CPU)
    assert len(data.frames) == 10_000 and -21 <= stats.mean_return <= -19


def test_the_real_rl_unplugged_episodes_have_their_stated_returns(reference):
    data, stats = load(
        9, env_id="Asterix", dataset=str(reference / "rl_unplugged"), data_fraction=0.01
    )
    assert (stats.transitions, stats.episodes, stats.mean_return) == (
        1093 + 600,
        2,
        (66 + 29) / 2,
    )
    assert data.terminals.sum() == 2


@pytest.mark.parametrize(("sample", "count"), [("rl_unplugged", 95), ("rl_unplugged_v2", 57)])
def test_a_real_reward_is_in_the_transition_in_which_the_score_changes(reference, sample, count):
    data, _ = load(9, env_id="Asterix", dataset=str(reference / sample), data_fraction=0.01)
    rows = data.valid[data.terminals[data.valid] == 0]
    score = data.frames[:, 73:77]  # the part of the screen that shows it
    changes = (score[rows] != score[rows + 1]).any(dim=2).any(dim=1)
    is_paid = data.rewards[rows] != 0
    assert is_paid.sum() == count and changes[is_paid].all()
    assert not changes.roll(1)[is_paid].all()  # as it would if the rewards were still a row early


def test_stacks_are_zero_padded_and_each_frame_is_stored_once():
    data, stats = load(dataset=write_dopamine(lengths=(2, 3, 2)))
    batch = cql.gather(data, data.valid)
    assert batch.obs[:, :, 0, 0].tolist() == [
        [0, 0, 0, 3], [0, 0, 3, 4], [0, 0, 0, 8], [0, 0, 8, 9], [0, 8, 9, 10], [0, 0, 0, 14],
    ]  # fmt: skip
    assert batch.next_obs[:, -1, 0, 0].tolist() == [4, 0, 9, 10, 0, 15]
    assert batch.terminals.tolist() == [0, 1, 0, 0, 1, 0]
    assert data.frames.nbytes == 16 * 7056 and stats.mean_return == pytest.approx(7 / 3)


@pytest.mark.parametrize(
    "folder",
    ["root", "root/dqn", "root/dqn/Pong", "root/dqn/Pong/2", "root/dqn/Pong/2/replay_logs"],
)
def test_the_dataset_may_be_any_level_of_the_tree(folder):
    for other in ["Pong/1", "Breakout/2"]:
        write_dopamine(f"root/dqn/{other}/replay_logs")
    write_dopamine("root/dqn/Pong/2/replay_logs", action=5)
    assert load(dataset=folder, data_run=2)[0].actions.max() == 5


@pytest.mark.parametrize("folder", ["20240101/replay_logs", "breakout/data/pong-log"])
def test_the_names_of_a_users_own_folders_mean_nothing(folder):
    assert load(dataset=write_dopamine(folder))[1].episodes == 3


def test_another_runs_folder_is_refused():
    with pytest.raises(UserError, match=r"run 3\. It has .*--data-run"):
        load(dataset=write_dopamine(), data_run=3)


def test_checkpoints_are_found_in_numeric_order_and_listed(capsys):
    for action, number in enumerate([0, 2, 10, 50], 1):
        write_dopamine(number=number, action=action)
    data, _ = load(dataset="Pong", num_checkpoints=50)
    assert data.actions[data.valid].unique_consecutive().tolist() == [1, 2, 3]
    assert "checkpoints [0, 2, 10]" in capsys.readouterr().out


def test_data_from_another_game_is_refused_by_name():
    with pytest.raises(
        UserError, match=r"action_ckpt.0.gz has action 17, but this game has 0 to 5"
    ):
        load(dataset=write_dopamine(action=17))
    with pytest.raises(UserError, match=r"of Pong, run 1. It has .*Breakout"):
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
    with pytest.raises(UserError, match=r"rewards .* not all finite"):
        load(dataset="Pong")
    shutil.rmtree("Pong")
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
    assert batch.terminals.tolist() == [0, 0, 1, 0, 1, 0, 0] and stats.episodes == 1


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
    with pytest.raises(UserError, match=r"Gravitar/run_3-00000-of-00049 .*404.*46 games") as error:
        load(env_id="gravitar", data_run=3, data_fraction=0.01)
    assert "Repeat" not in str(error.value) and len(server.requests) == 1


def test_a_busy_host_is_asked_again_with_a_growing_delay_but_not_for_ever(
    server, hosted, monkeypatch
):
    delays = []
    monkeypatch.setattr(time, "sleep", delays.append)
    server.faults = [429, 500, 503, 408]
    assert load(data_fraction=0.001)[1].episodes == 20 and delays == [2, 4, 8]
    server.faults = [503] * 20
    with pytest.raises(UserError, match=r"Could not download .*503"):
        load(data_fraction=0.001, num_checkpoints=2)


def test_the_download_goes_through_the_users_proxy(server, hosted, monkeypatch):
    # A proxy is asked for the whole address. Nothing listens at this one.
    server.files = {"http://127.0.0.1:9/Pong/run_1-00000-of-00050": hosted[0]}
    monkeypatch.setenv("ATARI_DATASET_URL", "http://127.0.0.1:9")
    monkeypatch.setenv("http_proxy", server.url)
    for name in ["NO_PROXY", "no_proxy"]:
        monkeypatch.delenv(name, raising=False)
    assert load(data_fraction=0.001)[1].episodes == 20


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
    with pytest.raises(UserError, match="--data-run"):
        load(dataset="d4rl/Pong/1/50", data_run=3)


def test_without_add_count_an_unfilled_end_is_left_out():
    folder = Path(write_dopamine())
    _, expected = load(dataset=folder)
    (folder / "add_count_ckpt.0.gz").unlink()
    for path in folder.iterdir():
        array = np.load(io.BytesIO(gzip.decompress(path.read_bytes())))
        save_gz(path, np.concatenate([array, 0 * array]))
    assert load(dataset=folder)[1] == expected


@pytest.mark.parametrize("number", [0, 1])
def test_without_add_count_dopamines_own_buffers_differ_only_at_the_cursor(reference, number):
    for path in reference.glob(f"dopamine/dqn/Breakout/1/replay_logs/$store$*.{number}.gz"):
        shutil.copy(path, ".")
    truth = np.load(reference / f"dopamine/truth/Breakout_1_ckpt{number}.npz")["drawn_indices"]
    data, _ = load(4, env_id="Breakout", dataset=".")
    assert len(set(data.valid.tolist()) ^ set(truth.tolist())) <= 4


@pytest.mark.parametrize("game", ["Pong", "Seaquest"])
def test_an_episode_of_rl_unplugged_is_shifted_unless_it_ends_with_a_reward(game):
    content, _ = shard([4, 3, 3], rewards=[[1, 0, -1, 0], [1, 0, -1], [0, 1, 0]])
    data, stats = load(**write_shard(content), env_id=game)
    assert data.rewards[data.valid].tolist() == [0, 1, 0, -1, 1, 0, -1, 0, 0, 1]
    assert stats.mean_return == pytest.approx(1 / 3)


def test_the_rewards_of_dqn_replays_layout_are_never_moved():
    write_dopamine(lengths=(5, 9, 20))
    rewards = -np.roll(cql.load_array(column("terminal")), -1).astype("f4")
    save_gz(column("reward"), rewards)
    np.testing.assert_array_equal(load(dataset="Pong")[0].rewards, rewards)


def test_a_users_own_log_is_read_whole_with_clipped_rewards_and_alpha_for_its_size():
    for number in range(3):
        write_dopamine("mine", number)
    save_gz(column("reward", "mine"), 7 * cql.load_array(column("reward", "mine")))
    args = cql.Args(dataset="mine")
    data, stats = cql.load_dataset(args, 6, CPU)
    assert (stats.transitions, data.rewards.max(), args.cql_alpha) == (3 * 30, 1, 4)
    assert cql.Args(dataset="mine", data_fraction=1, num_checkpoints=50).cql_alpha == 4
    save_gz(column("action", "mine"), np.zeros(2_000_000, "u1"))
    assert cql.Args(dataset="mine").cql_alpha == 1


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("observation", lambda frames: frames.clip(0, 1).reshape(-1, 84, 84), "only 0 and 1"),
        ("terminal", lambda flags: 1 - flags, "terminal flags"),
        ("terminal", lambda flags: np.roll(flags, -1), "terminal flags"),
        ("terminal", lambda flags: 0 * flags, "terminal flags"),
        ("terminal", lambda flags: 0.5 * flags, "terminal flags"),
        ("action", lambda actions: actions / 2, "has action 0.5"),
    ],
)
def test_a_column_that_cannot_be_right_is_refused(name, change, cause):
    write_dopamine()
    save_gz(column(name), change(cql.load_array(column(name))))
    with pytest.raises(UserError, match=cause):
        load(dataset="Pong")


def test_one_changed_pixel_is_noticed_by_gzip_or_by_a_continued_run():
    run(cql)
    content = bytearray(gzip.decompress(column("observation").read_bytes()))
    stored = bytearray(gzip.compress(content, 0))
    stored[50_000] ^= 64
    column("observation").write_bytes(stored)
    with pytest.raises(UserError, match=r"observation_ckpt.*CRC"):
        load(dataset="Pong")
    content[50_000] ^= 64
    column("observation").write_bytes(gzip.compress(content))
    with pytest.raises(UserError, match="other data"):
        run(cql, total_timesteps=8)


def write_shard(content):
    Path("run_1-00000-of-00050").write_bytes(content)
    return dict(dataset=".", data_fraction=0.001)


def test_a_file_of_joined_shards_gives_the_episodes_of_both():
    _, stats = load(**write_shard(shard([5])[0] + shard([6, 7])[0]))
    assert (stats.episodes, stats.mean_return) == (3, 6)


def test_a_damaged_length_and_another_layout_are_refused():
    damaged = bytearray(gzip.decompress(shard([2])[0]))
    damaged[5] = 1  # a terabyte
    with pytest.raises(UserError, match=r"run_1-00000-of-00050.*wrong checksum"):
        load(**write_shard(gzip.compress(damaged)))
    transition = record({"o_t": field(3, field(1, b"1"))})
    with pytest.raises(UserError, match=r"holds o_t.*episodes_ordered"):
        load(**write_shard(gzip.compress(transition)))


@pytest.mark.parametrize("heeds_ranges", [True, False])
def test_a_download_continues_after_a_cut_and_then_needs_no_network(server, hosted, heeds_ranges):
    server.ranges = heeds_ranges
    server.faults = ["cut"]
    with pytest.raises(UserError, match="Could not download"):
        load(data_fraction=0.001)
    data, stats = load(data_fraction=0.001)
    np.testing.assert_array_equal(data.frames[-13:-3], hosted[1][-1])
    assert load(data_fraction=0.001)[1] == stats and stats.episodes == 20
    assert [start for _, start in server.requests] == [0, len(hosted[0]) // 2]


@pytest.mark.parametrize("content", [b"<html>Log in</html>", b""])
def test_a_damaged_download_is_closed_and_then_removed(server, content, monkeypatch):
    def unlink_as_on_windows(path, missing_ok, unlink=Path.unlink):
        assert str(path) not in [file.path for file in psutil.Process().open_files()]
        unlink(path)

    monkeypatch.setattr(Path, "unlink", unlink_as_on_windows)
    server.files["/Pong/run_1-00000-of-00050"] = content
    with pytest.raises(UserError, match="has been removed"):
        load(data_fraction=0.001)
    assert not list(Path("cache/Pong").iterdir())
