"""Clusters and services, imitated: file systems with no locks, cgroups, and Weights & Biases."""

import errno
import fcntl
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import filelock
import h5py
import mujoco
import pytest
from helpers import arrays, run, save

from cql_utils import d4rl, envs, files, machine
from cql_utils.errors import UserError


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_with_no_locks_a_run_downloads_and_trains_with_a_warning(code, server, monkeypatch, capsys):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    class File(h5py.File):
        def __init__(self, path, locking=True):
            if locking:
                refuse()
            super().__init__(path, locking=False)

    server.files["/hopper_medium.hdf5"] = Path(save(arrays(20, 11, 3), "a.hdf5")).read_bytes()
    monkeypatch.delitem(d4rl.CHECKSUMS, "hopper-medium-v0")
    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(h5py, "File", File)
    assert run(env_id="hopper-medium-v0", dataset=None)["step"] == 4
    assert capsys.readouterr().err.count("does not support file locks") == 2
    assert not Path("run/run.lock").exists()


def test_a_lock_that_is_taken_is_waited_for_aloud(monkeypatch):
    holder = filelock.FileLock("a.lock", thread_local=False)
    with ThreadPoolExecutor() as pool:  # filelock refuses to wait for its own thread
        pool.submit(holder.acquire)
    said = []
    stderr = SimpleNamespace(write=said.append, flush=threading.Timer(0.1, holder.release).start)
    monkeypatch.setattr(sys, "stderr", stderr)
    with files.waiting_lock(Path("a.lock")), pytest.raises(filelock.Timeout):
        filelock.FileLock("a.lock", timeout=0).acquire()
    assert said[0] == "Waiting for the process that holds a.lock"


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/", {"memory.max": "1000"}),
        ("0::/job/step/task", {"job/memory.max": "1000", "job/step/task/memory.max": "max"}),
        ("0::/job/step", {"job/memory.max": "5000", "job/step/memory.max": "1000"}),
        ("3:cpu:/other\n2:memory:/job/step\n0::/", {"memory/job/memory.limit_in_bytes": "1000"}),
        ("2:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "1000"}),
    ],
)
def test_a_limit_on_any_enclosing_cgroup_counts(membership, limits, monkeypatch, tmp_path):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    texts |= {"proc/self/cgroup": membership, "sys/fs/cgroup/other/memory.max": "5"}
    for name, text in texts.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    real = machine._cgroup_limits
    monkeypatch.setattr(machine, "_cgroup_limits", lambda _: real(tmp_path))
    assert machine.free_memory() == 1000
    with pytest.raises(UserError, match="of memory"):
        run()


def test_kitchen_on_a_newer_mujoco_says_what_to_install(monkeypatch):
    monkeypatch.setattr(mujoco, "__version__", "4.2.0")
    with pytest.raises(UserError, match=r"mujoco 4\.2\.0.*pip install 'mujoco<3\.12'"):
        envs.make_env("kitchen-mixed-v0")


def test_a_deleted_wandb_run_is_replaced_but_an_outage_changes_nothing(monkeypatch, capsys):
    service = SimpleNamespace(is_up=True, deleted=set())

    def init(id, **_):
        if id in service.deleted or not service.is_up:
            raise RuntimeError("Run initialization has timed out")
        return nullcontext()

    monkeypatch.setitem(sys.modules, "wandb", SimpleNamespace(init=init))
    run(track=True, total_timesteps=1)
    first = Path("run/wandb-id.txt").read_text()
    service.is_up = False
    with pytest.raises(UserError, match="--track could not start"):
        run(track=True)
    assert Path("run/wandb-id.txt").read_text() == first
    service.is_up, service.deleted = True, {first}
    assert run(track=True)["step"] == 4
    assert Path("run/wandb-id.txt").read_text() != first and "a new one" in capsys.readouterr().err
