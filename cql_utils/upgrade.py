"""Rewrite the checkpoint of an early release, so that today's scripts can open it.

    python -m cql_utils.upgrade RUN

Those checkpoints may hold NumPy's numbers among their settings, and may lack the policy's scaling.
The original is kept in the run's folder, as checkpoint.original.pt. No code from it is ever run.
"""

import json
import shutil
import sys
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tyro

from cql_utils.errors import UserError, explain


class SafeDtype:
    """A substitute for a pickled numpy.dtype. It keeps only the type code, such as <f8."""

    def __init__(self, code: str, *_: object) -> None:
        self.code = code

    def __setstate__(self, state: tuple) -> None:
        byte_order = state[1]
        self.code = f"{byte_order}{self.code}"


def safe_scalar(dtype: SafeDtype, content: bytes) -> object:
    """Decode a pickled NumPy number or string. `np.frombuffer` never creates other objects."""
    return np.frombuffer(content, str(dtype.code)).item()


def load_with_numpy_settings(path: Path) -> dict[str, Any]:
    """Load a checkpoint, and convert any NumPy numbers in it to Python's own types."""
    substitutes: list[Any] = [
        (SafeDtype, "numpy.dtype"),
        (safe_scalar, "numpy._core.multiarray.scalar"),
        (safe_scalar, "numpy.core.multiarray.scalar"),
    ]
    with torch.serialization.safe_globals(substitutes):
        return torch.load(path, map_location="cpu", weights_only=True)


def scale_from_policy(path: Path) -> dict[str, torch.Tensor]:
    """Read the scaling from an exported policy's bytes, since torch's loader may unpickle it."""
    buffers = {}
    with zipfile.ZipFile(path) as archive:
        (index,) = (name for name in archive.namelist() if name.endswith("_weights_config.json"))
        for name, entry in json.loads(archive.read(index))["config"].items():
            if "." not in name:  # Names with a dot belong to the network inside the policy.
                content = archive.read(f"{index.rpartition('/')[0]}/{entry['path_name']}")
                shape = [size["as_int"] for size in entry["tensor_meta"]["sizes"]]
                values = torch.frombuffer(bytearray(content), dtype=torch.float32)
                buffers[name] = values.view(shape)
    return buffers


def scale_from_dataset(settings: dict[str, Any]) -> dict[str, torch.Tensor]:
    """Compute the scaling again from the run's dataset, for a checkpoint that has no policy."""
    import cql_continuous as script

    # Those releases scaled a user's file as they scaled D4RL's, and had no doubts about it.
    args = script.Args(**script.plain_defaults() | settings | dict(run_dir=None, on_doubt="keep"))
    data, stats = script.load_dataset(args, script.make_env(args.env_id))
    stats.is_benchmark = True
    return script.policy_scale(args, data.obs, stats)


def main(run_dir: tyro.conf.Positional[Path]) -> None:
    """Upgrade the checkpoint in a run's folder. Repeating this does no harm."""
    path = run_dir.expanduser() / "checkpoint.pt"
    policy = path.with_name("policy.pt2")
    remedy = "Give the folder of a whole run, from the folder in which that run was started."
    with explain(f"Could not upgrade {path}", remedy):
        saved = load_with_numpy_settings(path)
        if "policy_buffers" not in saved:
            if "log_alpha" not in saved["agent"]:  # An Atari policy has no scaling of its own.
                saved["policy_buffers"] = {}
            elif policy.exists():
                saved["policy_buffers"] = scale_from_policy(policy)
            else:
                saved["policy_buffers"] = scale_from_dataset(saved["args"])

        original = path.with_name("checkpoint.original.pt")
        partial = path.with_name("upgrade.partial")
        if not original.exists():
            shutil.copyfile(path, partial)
            partial.replace(original)
        with partial.open("wb") as file:
            torch.save(saved, file)
        partial.replace(path)
    print(f"Upgraded {path}. The original is {original}.")


if __name__ == "__main__":
    try:
        tyro.cli(main, description=__doc__)
    except UserError as error:
        sys.exit(f"Error: {error}")
