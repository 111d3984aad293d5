"""Manage a run's folder: name it, lock it, and write and read its logs and checkpoint."""

import copy
import functools
import importlib.metadata
import io
import json
import os
import pickle
import re
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import filelock
import torch
from torch import nn

from cql_utils import _old_checkpoints, _setting_types
from cql_utils.errors import UserError, cause, explain, optional, require, warn
from cql_utils.files import atomic, can_lock, user_path

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

Metrics = dict[str, float]
FORMAT_VERSION = 1
FOREIGN = (
    "was saved by another script or a newer release. Continue the run with that script or "
    "release, or use another --run-dir."
)


class _Agent(Protocol):
    """The parts of either script's CQL agent that are needed to save and restore a checkpoint."""

    args: Any
    device: torch.device
    optimizer: torch.optim.Adam

    def state_dict(self) -> dict[str, Any]:
        """Return the agent's parameters and buffers."""
        ...

    def load_state_dict(self, state_dict: dict[str, Any]) -> object:
        """Restore the agent's parameters and buffers."""
        ...


def new_folder(env_id: str, exp_name: str, seed: int) -> Path:
    """Return the default folder for a run that has no --run-dir, without creating it."""
    task = re.sub(r'[<>:"/\\|?*]', "_", env_id)  # Windows forbids these characters in file names.
    milliseconds = time.time_ns() // 10**6
    return Path(f"runs/{task}__{exp_name}__{seed}__{milliseconds}")


def run_name(run_dir: Path) -> str:
    """Return a display name for the run, which is normally the name of its folder.

    If that name is only a number, as it is for each seed of a sweep, the names of two parent
    folders are put before it.
    """
    return "__".join(run_dir.absolute().parts[1:][-3:]) if run_dir.name.isdigit() else run_dir.name


@contextmanager
def claim(run_dir: Path) -> Iterator[None]:
    """Create and lock the run's folder, so that no other run can use it at the same time.

    The operating system releases the lock even if this process is killed.
    """
    run_dir = user_path(run_dir)
    is_new = not run_dir.exists()
    run_dir.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(run_dir / "run.lock", timeout=0)
    try:
        # A read-only run can still be evaluated.
        if os.access(run_dir, os.W_OK) and can_lock(run_dir):
            lock.acquire()
    except filelock.Timeout:
        remedy = "Wait for it to finish, or use another --run-dir."
        raise UserError(f"Another run is using {run_dir}. {remedy}") from None
    try:
        yield
    finally:
        with suppress(OSError):
            Path(lock.lock_file).unlink(missing_ok=True)
            if is_new:
                run_dir.rmdir()  # This succeeds only if the run stopped before it wrote anything.
        lock.release()


@contextmanager
def open_log(
    run_dir: Path, settings: dict[str, Any], stats: Mapping[str, Any], saved_step: int
) -> Iterator["SummaryWriter"]:
    """Write run.json and yield a TensorBoard writer, which --track copies to Weights & Biases."""
    # This import is here because it loads TensorFlow, if that is installed, unless
    # `flags.as_a_program` has run first.
    from torch.utils.tensorboard import SummaryWriter

    run_dir = user_path(run_dir)
    settings = _setting_types.storable(settings)
    description = {"args": settings, "dataset": stats, "versions": _versions()}
    with atomic(run_dir / "run.json") as path:
        path.write_text(json.dumps(description, indent=2))
    tracker = start_wandb(run_dir, settings) if settings["track"] else nullcontext()
    # purge_step hides what a killed run logged after its last checkpoint.
    with tracker, SummaryWriter(run_dir, purge_step=saved_step + 1) as writer:
        yield writer


def _versions() -> dict[str, str]:
    """Return the version of each installed package, using the copy that Python would import."""
    versions: dict[str, str] = {}
    seen = set()
    for package in importlib.metadata.distributions():  # They come in Python's search order.
        name = package.name
        module_name = re.sub(r"[-_.]+", "_", name or "").lower()
        if not name or module_name in seen:
            continue
        seen.add(module_name)
        # A source checkout has no metadata, so an imported module's __version__ takes priority.
        imported = getattr(sys.modules.get(module_name), "__dict__", {}).get("__version__")
        versions[name] = str(imported) if isinstance(imported, str) else package.version
    return versions


def start_wandb(run_dir: Path, settings: dict[str, Any]) -> AbstractContextManager:
    """Start this folder's Weights & Biases run, or continue it."""
    wandb = optional("wandb", "wandb")
    id_file = run_dir / "wandb-id.txt"
    start = functools.partial(
        wandb.init,
        project=settings["wandb_project_name"],
        entity=settings["wandb_entity"],
        resume="allow",
        name=run_name(run_dir),
        config=settings,
        allow_val_change=True,
        sync_tensorboard=True,
        save_code=True,
    )
    if id_file.exists():
        try:
            return start(id=id_file.read_text())
        # The id of a deleted run is refused, and the error often looks like a timeout.
        except Exception as error:
            warn(
                f"the Weights & Biases run could not be resumed ({cause(error)}). Starting a new "
                "one."
            )
    new_id = uuid.uuid4().hex
    with explain(
        "--track could not start", "Check that you are logged in, by running: wandb login"
    ):
        tracker = start(id=new_id)
    with atomic(id_file) as path:
        path.write_text(new_id)
    return tracker


def save_run(
    run_dir: Path,
    agent: _Agent,
    policy: nn.Module,
    stats: Mapping[str, Any],
    history: list[Metrics],
) -> None:
    """Save the exported policy, the metrics and a checkpoint in the run's folder.

    The checkpoint is written last, so that after a crash the other files are never older than it.
    """
    run_dir = user_path(run_dir)
    on_cpu = copy.deepcopy(policy).cpu().requires_grad_(False)
    any_batch_size = [{0: torch.export.Dim.DYNAMIC}]
    exported = torch.export.export(on_cpu, (policy.example,), dynamic_shapes=any_batch_size)
    _write(torch.export.save, exported, run_dir / "policy.pt2")
    settings = _setting_types.storable(asdict(agent.args))
    if settings.get("keep_policies"):
        with atomic(run_dir / "policies" / f"{history[-1]['step']}.pt2") as path:
            shutil.copyfile(run_dir / "policy.pt2", path)
    with atomic(run_dir / "metrics.jsonl") as path:
        path.write_text("".join(json.dumps(metrics) + "\n" for metrics in history))
    checkpoint = {
        "format": FORMAT_VERSION,
        "args": settings,
        "dataset": stats,
        "history": history,
        "agent": agent.state_dict(),
        "policy_buffers": dict(on_cpu.named_buffers(recurse=False)),
        "optimizer": agent.optimizer.state_dict(),
        "rng": torch.get_rng_state(),
        "cuda_rng": torch.cuda.get_rng_state() if agent.device.type == "cuda" else None,
    }
    _write(torch.save, checkpoint, run_dir / "checkpoint.pt")


def _write(save: Callable[[Any, io.BytesIO], None], value: object, path: Path) -> None:
    """Serialise `value` in memory with one of torch's `save` functions, then write it to `path`.

    torch's own file writer aborts the process when the disk is full, and on Windows it cannot
    open a path with non-ASCII characters.
    """
    buffer = io.BytesIO()
    save(value, buffer)
    with atomic(path) as scratch:
        scratch.write_bytes(buffer.getbuffer())


def load_checkpoint(run_dir: str | Path | None) -> dict[str, Any]:
    """Load the checkpoint in `run_dir`, or return an empty dict if there is none."""
    if run_dir is None:
        return {}
    path = user_path(run_dir) / "checkpoint.pt"
    if not path.exists():
        return {}
    with explain(f"{path} is damaged or not a checkpoint", "Restore it, or use another --run-dir."):
        try:
            saved = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            saved = _old_checkpoints.load_with_numpy_settings(path)
        require(saved["format"] <= FORMAT_VERSION and saved["args"], f"{path} {FOREIGN}")
    return saved


def restore(run_dir: Path, agent: _Agent, stats: Mapping[str, Any]) -> list[Metrics]:
    """Restore the agent, optimiser and random state from the run's checkpoint, if it has one.

    Return the metrics of the evaluations so far. Raise a UserError if the run began with a
    different dataset from the one that `stats` describes.
    """
    saved = load_checkpoint(run_dir)
    if not saved:
        return []
    require(
        saved["dataset"]["checksum"] == stats["checksum"],
        f"The run in {run_dir} began with other data. Give the same --dataset as before, or use "
        "another --run-dir.",
    )
    agent.load_state_dict(saved["agent"])
    agent.optimizer.load_state_dict(saved["optimizer"])
    torch.set_rng_state(saved["rng"])
    if saved["cuda_rng"] is not None and agent.device.type == "cuda":
        torch.cuda.set_rng_state(saved["cuda_rng"])
    return saved["history"]


def load_weights(run_dir: str | Path) -> dict[str, torch.Tensor]:
    """Return the agent's state dict from the checkpoint in `run_dir`."""
    saved = load_checkpoint(run_dir)
    require(saved, f"{run_dir} has no checkpoint.pt. Give the folder of a saved run.")
    return saved["agent"]


def load_policy_buffers(run_dir: str | Path) -> dict[str, torch.Tensor]:
    """Load the observation statistics and action bounds that the run's saved policy uses."""
    saved = load_checkpoint(run_dir)
    if "policy_buffers" in saved:
        return saved["policy_buffers"]
    return _old_checkpoints.read_policy_buffers(user_path(run_dir) / "policy.pt2")
