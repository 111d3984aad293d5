"""Other people's machines, imitated: GPUs that are missing or old, and memory that runs out."""

import re
import shutil
import signal
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from helpers import as_flags, run, tiny_settings
from torch._inductor import exc

import cql_atari
import cql_continuous
from cql_utils import machine, runs

pytestmark = pytest.mark.parametrize("script", [cql_continuous, cql_atari])


@pytest.fixture
def fail(script, monkeypatch):
    """Run the command line, which must fail, and return its message."""

    def fail(error=None, **settings):
        def main(args):
            raise error

        monkeypatch.setattr(signal, "signal", lambda *_: None)
        monkeypatch.setattr(sys, "argv", ["cql", *as_flags(tiny_settings(script) | settings)])
        if error:
            monkeypatch.setattr(script, "main", main)
        with pytest.raises(SystemExit) as exit:
            script.cli()
        return str(exit.value)

    return fail


@pytest.mark.parametrize(
    ("smi", "cuda", "cause"),
    [(None, "13.0", "no NVIDIA driver"), ("smi", None, "CPU-only"), ("smi", "13.0", "too old")],
)
def test_a_long_run_that_misses_the_gpu_says_why(script, smi, cuda, cause, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    monkeypatch.setattr(shutil, "which", lambda _: smi)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    script.start_run(script.Args())
    warning = capsys.readouterr().err
    assert cause in warning and ("--quick" in warning or "breakout-demo" in warning)
    script.start_run(script.Args(cuda=False))
    script.start_run(script.Args(total_timesteps=30_000))
    assert not capsys.readouterr().err


def test_a_gpu_without_bfloat16_or_kernels_is_refused(script, fail, monkeypatch):
    def no_kernels(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    # A T4 says yes, unless it is asked to leave emulation out.
    monkeypatch.setattr(
        torch.cuda, "is_bf16_supported", lambda including_emulation=True: including_emulation
    )
    assert "Remove --bf16" in fail(cuda=True, bf16=True)
    monkeypatch.setattr(torch, "ones", no_kernels)
    assert "pytorch.org" in fail(cuda=True)


@pytest.mark.parametrize("has_it", [True, False])
def test_a_cpu_without_bfloat16_is_warned_of(script, has_it, monkeypatch, capsys):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx512_bf16": has_it})
    script.start_run(script.Args(bf16=True, cuda=False))
    assert ("25 times slower" in capsys.readouterr().err) != has_it


def test_a_failed_compilation_names_what_is_missing(fail):
    old_gpu = SimpleNamespace(name="GTX 1080", major=6, minor=1)
    for error in [exc.TritonMissing(None), exc.GPUTooOldForTriton(old_gpu, None)]:
        assert "Triton" in fail(error) and "C++" not in fail(error)
    assert "needs a C++ compiler" in fail(exc.InductorError(RuntimeError("no g++"), None))
    no_gcc = RuntimeError("Failed to find C compiler. Please set triton.knobs.build.impl.")
    message = fail(exc.InductorError(no_gcc, None))
    assert "a C compiler on a GPU" in message and "Triton" not in message


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's /dev/full")
@pytest.mark.parametrize("name", ["policy.pt2", "checkpoint.pt"])
def test_a_full_disk_is_a_short_message_and_keeps_the_checkpoint(script, fail, name, monkeypatch):
    run(script, total_timesteps=1)
    before = Path("run/checkpoint.pt").read_bytes()

    @contextmanager
    def full_at_one_file(path, atomic=runs.atomic):
        with atomic(path) as scratch:
            if path.name == name:
                scratch.symlink_to("/dev/full")
            yield scratch

    monkeypatch.setattr(runs, "atomic", full_at_one_file)
    assert re.fullmatch("Error: the disk is full .*\nFree some space.*", fail())
    assert Path("run/checkpoint.pt").read_bytes() == before


def test_running_out_of_memory_names_the_flags_to_lower(fail):
    assert "--batch-size" in fail(batch_size=10**15)
    for error in [torch.OutOfMemoryError("CUDA out of memory."), MemoryError()]:
        assert "--batch-size" in fail(error)
    with pytest.raises(RuntimeError, match="a bug"):
        fail(RuntimeError("a bug"))


def test_only_the_command_line_retunes_the_allocator(script, fail, monkeypatch):
    calls = []
    monkeypatch.setattr(machine, "keep_freed_memory", lambda: calls.append("retuned"))
    run(script)
    assert not calls
    fail(batch_size=0)
    assert calls


def test_a_run_folders_name_is_legal_on_windows(script):
    run_dir, _ = script.start_run(script.Args(env_id="my_module:ns/MyEnv-v0", cuda=False))
    assert run_dir.name.startswith("my_module_ns_MyEnv-v0__")
