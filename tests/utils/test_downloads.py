"""Both scripts' downloads, from a host on loopback that misbehaves on request."""

import email.utils
import errno
import gzip
import hashlib
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import requests
from helpers import CPU, arrays, run, save, shard

import cql_atari
import cql_continuous
from cql_utils import d4rl, downloads
from cql_utils.errors import UserError

D4RL_ID = "hopper-medium-v0"
both = pytest.mark.parametrize("script", [cql_continuous, cql_atari], ids=["continuous", "atari"])


@pytest.fixture(autouse=True)
def hosted(server, monkeypatch):
    hdf5 = Path(save(arrays(15_000, 11, 3), "source.hdf5")).read_bytes()
    server.files["/hopper_medium.hdf5"] = hdf5
    server.files["/Pong/run_1-00000-of-00050"] = shard([10] * 15)[0]
    monkeypatch.setattr(downloads, "PAUSES", (0.01,) * len(downloads.PAUSES))
    monkeypatch.setitem(d4rl.CHECKSUMS, D4RL_ID, hashlib.sha256(hdf5).hexdigest()[:16])
    return hdf5


@pytest.fixture
def no_checksum(hosted, monkeypatch):
    monkeypatch.delitem(d4rl.CHECKSUMS, D4RL_ID)


def download(script):
    """Fetch the script's file as a run would, and return what is then in the cache."""
    if script is cql_continuous:
        return d4rl.download(D4RL_ID).read_bytes()
    script.load_dataset(script.Args(num_checkpoints=1), 6, CPU)
    return Path("cache/Pong/run_1-00000-of-00050.prefix").read_bytes()


@both
@pytest.mark.parametrize("fault", [408, 429, 500, 503, "reset", "stall", "cut"])
def test_passing_faults_are_retried(script, fault, server, monkeypatch):
    monkeypatch.setattr(downloads, "TIMEOUTS", (6, 0.3))
    server.faults = [fault, fault]
    assert download(script) == server.files[server.requests[0][0]]
    assert len(server.requests) >= 3


@both
@pytest.mark.parametrize("lengths", [True, False])
@pytest.mark.parametrize("ranges", [True, False])
def test_a_cut_transfer_continues_from_its_bytes(script, ranges, lengths, server):
    server.faults, server.ranges, server.lengths = ["cut"], ranges, lengths
    content = download(script)
    (path, _), (_, resumed_at), *_ = server.requests
    assert content == server.files[path] and resumed_at > len(content) / 3


@both
def test_progress_earns_more_retries(script, server):
    server.faults = [503, 503, 503, "cut", 503, 503, 503]
    assert download(script) == server.files[server.requests[0][0]]


@both
def test_the_next_run_continues_where_one_gave_up(script, server):
    server.faults = ["cut"] + [503] * 4
    with pytest.raises(UserError, match=r"503.*\n.*epeat the command") as refusal:
        download(script)
    assert "Check the game" not in str(refusal.value) and not list(Path("cache").glob("*.hdf5"))
    content = download(script)
    path, resumed_at = server.requests[-1]
    assert content == server.files[path] and resumed_at > len(content) / 3
    assert download(script) == content and len(server.requests) == 6


@both
def test_a_login_page_leaves_the_bytes_so_far_as_they_were(script, server):
    server.faults = ["cut", "login"]
    with pytest.raises(UserError, match="returned a web page"):
        download(script)
    assert download(script) == server.files[server.requests[0][0]]
    assert server.requests[2] == server.requests[1]


@both
def test_a_missing_file_is_asked_for_once(script, server):
    server.files = {}
    with pytest.raises(UserError, match="returned HTTP 404"):
        download(script)
    assert len(server.requests) == 1


@both
def test_a_host_that_never_answers_is_tried_once(script, monkeypatch):
    clock = [0.0]

    def time_out(url, timeout, **_):
        clock[0] += timeout[0]
        raise requests.ConnectTimeout("timed out")

    monkeypatch.setattr(requests, "get", time_out)
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    with pytest.raises(UserError, match="timed out"):
        download(script)
    assert 3 < clock[0] <= 15 / len(d4rl.HOSTS)


def test_a_whole_file_that_was_never_renamed_is_not_fetched_again(server, hosted):
    Path("cache").mkdir()
    Path("cache/hopper_medium.hdf5.partial").write_bytes(hosted)
    assert "eval/normalized_score" in run(env_id=D4RL_ID, dataset=None)
    assert server.requests == [("/hopper_medium.hdf5", len(hosted))]


def test_runs_that_start_together_share_one_download(server, hosted):
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(download, [cql_continuous] * 3)) == [hosted] * 3
    assert len(server.requests) == 1


def test_a_download_with_the_wrong_checksum_is_thrown_away(server, hosted):
    server.files["/hopper_medium.hdf5"] = hosted[:-1] + b"?"
    with pytest.raises(UserError, match="wrong checksum"):
        download(cql_continuous)
    server.files["/hopper_medium.hdf5"] = hosted
    assert download(cql_continuous) == hosted


def test_the_mirror_is_tried_after_the_origin(server, monkeypatch):
    monkeypatch.delenv("D4RL_DATASET_URL")
    monkeypatch.setattr(d4rl, "HOSTS", [server.url + "/{path}", server.url + "/{name}"])
    download(cql_continuous)
    paths = [path for path, _ in server.requests]
    assert paths == ["/gym_mujoco/hopper_medium.hdf5", "/hopper_medium.hdf5"]


def test_with_no_network_the_error_says_which_file_to_put_where(monkeypatch):
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        monkeypatch.setenv("D4RL_DATASET_URL", f"http://127.0.0.1:{refusing.getsockname()[1]}")
        message = r"refused.*\nPut the file at .*cache.hopper_medium.hdf5.*hopper-demo$"
        with pytest.raises(UserError, match=message):
            download(cql_continuous)


def test_every_file_but_kitchens_and_maze2ds_has_a_checksum():
    unchecked = d4rl.D4RL_PATHS.keys() - d4rl.CHECKSUMS.keys()
    assert {env_id.split("-")[0] for env_id in unchecked} == {"kitchen", "maze2d"}
    assert all(len(bytes.fromhex(start)) == 8 for start in d4rl.CHECKSUMS.values())


def test_a_file_that_one_host_lacks_is_asked_of_the_next_and_both_are_named(server, monkeypatch):
    monkeypatch.delenv("D4RL_DATASET_URL")
    monkeypatch.setattr(d4rl, "HOSTS", [server.url + "/a/{name}", server.url + "/b/{name}"])
    with pytest.raises(UserError, match=r"/a/.*404.*/b/.*404"):
        download(cql_continuous)


@pytest.mark.parametrize("has_checksum", [True, False])
def test_a_partial_file_of_unknown_origin_is_not_trusted(has_checksum, hosted, request):
    if not has_checksum:
        request.getfixturevalue("no_checksum")
    Path("cache").mkdir()
    Path("cache/hopper_medium.hdf5.partial").write_bytes(hosted[:9000] + bytes(9000))
    assert download(cql_continuous) == hosted


@pytest.mark.parametrize(
    ("header", "prefix", "vouches"),
    [("ETag", "", True), ("Last-Modified", "", True), ("ETag", "W/", False), (None, "", False)],
)
@pytest.mark.parametrize("lengths", [True, False])
def test_with_no_checksum_a_cut_continues_only_if_the_host_vouches(
    header, prefix, vouches, lengths, server, hosted, no_checksum
):
    server.version_header, server.version_prefix, server.lengths = header, prefix, lengths
    server.faults = ["cut"]
    if not vouches and not lengths:  # the cut looks like the end
        with pytest.raises(UserError, match="Could not download"):
            download(cql_continuous)
    assert download(cql_continuous) == hosted
    assert (server.requests[1][1] > 0) == vouches
    assert not [*Path("cache").glob("*.partial"), *Path("cache").glob("*.version")]


@pytest.mark.parametrize("heeds_if_range", [True, False])
def test_two_versions_of_a_file_are_never_spliced(heeds_if_range, server, no_checksum):
    server.faults, server.heeds_if_range = ["cut"] + [503] * 4, heeds_if_range
    with pytest.raises(UserError, match="503"):
        download(cql_continuous)
    newer = arrays(15_000, 11, 3, actions=np.zeros((15_000, 3), "f4"))
    server.files["/hopper_medium.hdf5"] = Path(save(newer, "newer.hdf5")).read_bytes()
    assert download(cql_continuous) == server.files["/hopper_medium.hdf5"]


def test_a_host_that_always_cuts_and_never_vouches_is_given_up(server, no_checksum):
    server.faults, server.version_header = ["cut"] * 9, None
    with pytest.raises(UserError, match="cannot confirm that the file is unchanged"):
        download(cql_continuous)
    assert len(server.requests) == 3


SHARD = "/Pong/run_1-00000-of-00050"


@pytest.mark.parametrize(
    "reply",
    [b'{"error": "quota"}', gzip.compress(b"text"), gzip.compress(b"")],
    ids=["json", "gzipped text", "gzipped nothing"],  # gzip's bytes hold the time
)
def test_a_bad_reply_leaves_nothing_in_ataris_cache(reply, server):
    good, server.files[SHARD] = server.files[SHARD], reply
    with pytest.raises(UserError, match="was damaged"):
        download(cql_atari)
    assert not list(Path("cache/Pong").iterdir())
    server.files[SHARD] = good
    assert download(cql_atari) == good


@both
def test_a_short_reply_to_a_resumed_download_costs_no_bytes(script, server):
    server.faults = ["cut"] + [503] * 4
    with pytest.raises(UserError, match="503"):
        download(script)
    good, server.ranges = server.files, False
    server.files = dict.fromkeys(good, b'{"error": "quota"}')
    with pytest.raises(UserError, match="only 18 bytes"):
        download(script)
    server.files = good
    assert download(script) == good[server.requests[0][0]] and server.requests[-1][1] > 0


def test_a_shard_has_no_final_name_before_a_record_has_passed(server):
    server.files[SHARD] = shard([30])[0]
    server.faults = ["cut"] + [503] * 4
    with pytest.raises(UserError, match="503"):
        download(cql_atari)
    assert [path.suffix for path in Path("cache/Pong").iterdir()] == [".partial"]


def test_a_damaged_file_in_either_cache_is_named_and_then_fetched_again(server, hosted):
    path = Path(f"cache{SHARD}.prefix")
    content = download(cql_atari)
    path.write_bytes(content[:200_000] + bytes(999) + content[200_999:])
    with pytest.raises(UserError, match=rf"{path.name}.*removed\.\nRepeat the command"):
        download(cql_atari)
    assert download(cql_atari) == content

    Path("cache/hopper_medium.hdf5").write_bytes(hosted[:9000])
    with pytest.raises(UserError, match=r"hopper_medium.hdf5 is not a complete.*\n.*delete it"):
        run(env_id=D4RL_ID, dataset=None)


@both
@pytest.mark.parametrize("status", [429, 503])
def test_retry_after_is_honoured_aloud_up_to_a_limit(script, status, server, monkeypatch, capsys):
    slept = []
    clock = SimpleNamespace(sleep=slept.append, time=time.time, monotonic=time.monotonic)
    monkeypatch.setattr(downloads, "time", clock)
    server.faults = [(status, "301")]
    with pytest.raises(UserError, match=r"wait 301 s\. We wait at most 300"):
        download(script)
    in_a_minute = email.utils.formatdate(time.time() + 60, usegmt=True)
    server.faults = [(status, "120"), (status, in_a_minute), (status, "soon")]
    download(script)
    assert slept == [120, pytest.approx(55, abs=5), 0.01]
    assert "wait 120 s. The download will continue after that." in capsys.readouterr().err


@pytest.fixture
def slow_origin(server, monkeypatch):
    """Two hosts, and a clock by which each chunk from the first takes a second."""
    monkeypatch.delenv("D4RL_DATASET_URL")
    monkeypatch.setattr(d4rl, "HOSTS", [server.url + "/{name}", server.url + "/mirror/{name}"])
    clock = SimpleNamespace(now=0)

    def monotonic():
        clock.now += not server.requests or "mirror" not in server.requests[-1][0]
        return clock.now

    monkeypatch.setattr(d4rl, "time", SimpleNamespace(monotonic=monotonic))


def test_a_slow_host_gives_way_to_the_mirror(slow_origin, server, hosted, capsys):
    server.files["/mirror/hopper_medium.hdf5"] = hosted
    assert download(cql_continuous) == hosted
    _, (path, resumed_at) = server.requests
    assert path == "/mirror/hopper_medium.hdf5" and 0 < resumed_at < len(hosted) / 4
    said = capsys.readouterr().err
    assert "sends only 4.1 kB a second" in said and f"/{len(hosted) / 1e3:.0f}k" in said


def test_two_hosts_version_tags_are_not_compared(slow_origin, server, hosted, no_checksum, capsys):
    # The server's tag is a checksum, so one more byte gives the mirror a tag of its own.
    server.files["/mirror/hopper_medium.hdf5"] = hosted + b"\0"
    assert download(cql_continuous) == hosted + b"\0"
    said = capsys.readouterr().err
    assert "changed" not in said and "parts from two hosts cannot be joined" in said


def test_a_downloader_with_three_arguments_can_replace_ours(monkeypatch):
    monkeypatch.setattr(d4rl, "download_from", lambda url, path, checksum: path.write_text("mine"))
    assert download(cql_continuous) == b"mine"


def test_a_slow_host_is_waited_for_if_no_other_has_the_file(slow_origin, server, hosted):
    assert download(cql_continuous) == hosted
    assert ["mirror" in path for path, _ in server.requests] == [False, True, False]


def test_a_read_only_atari_cache_serves_what_it_has(server, monkeypatch):
    def load(rows):
        args = cql_atari.Args(num_checkpoints=1, data_fraction=rows / 1e6)
        return cql_atari.load_dataset(args, 6, CPU)[1]

    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    def open_to_read(path, mode="r", *others, open=Path.open, **named):
        return open(path, mode, *others, **named) if mode in ("r", "rb") else refuse()

    expected = load(30)
    for name in ("touch", "replace", "unlink"):  # since permissions do not stop root
        monkeypatch.setattr(Path, name, refuse)
    monkeypatch.setattr(Path, "open", open_to_read)
    assert load(30) == expected
    with pytest.raises(UserError, match="incomplete and read-only"):
        load(150)
    assert len(server.requests) == 1
