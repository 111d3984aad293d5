"""Both scripts' downloads, from a host on loopback that misbehaves on request."""

import hashlib
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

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
    return hdf5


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
    with pytest.raises(UserError, match="gave a web page"):
        download(script)
    assert download(script) == server.files[server.requests[0][0]]
    assert server.requests[2] == server.requests[1]


@both
def test_a_missing_file_is_asked_for_once(script, server):
    server.files = {}
    with pytest.raises(UserError, match="gave HTTP 404"):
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


def test_a_download_with_the_wrong_checksum_is_thrown_away(server, hosted, monkeypatch):
    monkeypatch.setitem(d4rl.CHECKSUMS, D4RL_ID, hashlib.sha256(hosted).hexdigest()[:16])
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
