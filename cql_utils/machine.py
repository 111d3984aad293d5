"""The device to train on, and the memory that there is."""

import ctypes
import os
import platform
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from cql_utils.errors import UserError, explain, warn

INSTALLER = "https://pytorch.org/get-started/locally"


def choose_device(cuda: bool, bf16: bool, steps: int, advice: str) -> torch.device:
    """The GPU if one is wanted and works, or else the CPU, with a warning if that will be slow."""
    if cuda and torch.cuda.is_available():
        if bf16 and not torch.cuda.is_bf16_supported(including_emulation=False):
            raise UserError("This GPU has no bfloat16, which came with Ampere. Drop --bf16.")
        remedy = f"Install a build for this card from {INSTALLER}, or add --no-cuda."
        with explain("PyTorch cannot run on this GPU", remedy):
            torch.ones(1, device="cuda").add(1).item()
        return torch.device("cuda")
    if cuda and steps >= 100_000:
        warn(f"no GPU is in use, and this run may take days on the CPU. {why_no_gpu()}\n{advice}")
    features = torch.cpu.get_capabilities()
    if bf16 and not any(features.get(name) for name in ("avx512_bf16", "amx_bf16", "bf16")):
        warn("this CPU has no bfloat16, so --bf16 can be 25 times slower. Drop it.")
    return torch.device("cpu")


def why_no_gpu() -> str:
    """The likely reason that PyTorch sees no GPU."""
    if not shutil.which("nvidia-smi"):
        return "There is no NVIDIA driver here, and Apple's GPUs are not supported."
    if torch.version.cuda is None:
        return f"This PyTorch is a CPU-only build: get one for CUDA from {INSTALLER}"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides the GPUs."
    return f"The driver may be too old for CUDA {torch.version.cuda}: update it, or see {INSTALLER}"


def free_memory() -> float:
    """The bytes of main memory that are available, within any container's or job's limit."""
    return min([psutil.virtual_memory().available, *_cgroup_limits(Path("/"))])


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's cgroup and of its parents, where Slurm puts a job's."""
    membership = root / "proc/self/cgroup"
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, name = line.split(":", 2)
        if not controllers:  # cgroup v2
            mount, limit_name = "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):  # v1
            mount, limit_name = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                yield int((root / mount / folder / limit_name).read_text())


def keep_freed_memory() -> None:
    """Stop glibc from handing back memory that the next step needs. It affects the process."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(-3, 2**25)  # M_MMAP_THRESHOLD
        libc.mallopt(-1, 2**28)  # M_TRIM_THRESHOLD


def home_for(size: int, device: torch.device) -> torch.device:
    """Where to keep a dataset of `size` bytes: on the device, if it fits with 2 GB to spare."""
    if device.type == "cuda" and size + 2e9 > torch.cuda.mem_get_info(device)[0]:
        return torch.device("cpu")
    return device
