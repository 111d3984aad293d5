"""Choose the device to train on, and measure and manage memory."""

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
    """Return the GPU if `cuda` is true and a GPU is available, and otherwise the CPU.

    A GPU that cannot run the job raises a UserError. If a run of many `steps` falls back to the
    CPU, a warning gives the likely reason, followed by `advice`.
    """
    if cuda and torch.cuda.is_available():
        if bf16 and not torch.cuda.is_bf16_supported(including_emulation=False):
            raise UserError(
                "This GPU does not support bfloat16, which needs Ampere or newer. Remove --bf16."
            )
        remedy = f"Install a build for this GPU from {INSTALLER}, or add --no-cuda."
        with explain("PyTorch cannot run on this GPU", remedy):
            torch.ones(1, device="cuda").add(1).item()
        return torch.device("cuda")
    if cuda and steps >= 100_000:
        warn(f"no GPU is in use, and this run may take days on the CPU. {why_no_gpu()}\n{advice}")
    features = torch.cpu.get_capabilities()
    if bf16 and not any(features.get(name) for name in ("avx512_bf16", "amx_bf16", "bf16")):
        warn(
            "this CPU does not support bfloat16, so --bf16 can make training 25 times slower. "
            "Remove --bf16."
        )
    return torch.device("cpu")


def why_no_gpu() -> str:
    """Return a sentence that gives the likely reason why PyTorch finds no GPU."""
    if not shutil.which("nvidia-smi"):
        return "There is no NVIDIA driver here, and Apple's GPUs are not supported."
    if torch.version.cuda is None:
        return f"This PyTorch is a CPU-only build. Install a CUDA build from {INSTALLER}"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides the GPUs."
    return f"The driver may be too old for CUDA {torch.version.cuda}: update it, or see {INSTALLER}"


def free_memory() -> float:
    """Return the available main memory in bytes, capped by any limit on the container or job."""
    return min([psutil.virtual_memory().available, *_cgroup_limits(Path("/"))])


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits of this process's Linux control group (cgroup) and of its parents.

    The parents matter because the Slurm scheduler sets a job's limit on one of them.
    """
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
            # Without a limit, the file is missing or says "max".
            with suppress(OSError, ValueError):
                yield int((root / mount / folder / limit_name).read_text())


def keep_freed_memory() -> None:
    """Make glibc keep freed memory for reuse, instead of returning it to the operating system.

    This saves time, because the next training step needs that memory again. The setting affects the
    whole process.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(-3, 2**25)  # M_MMAP_THRESHOLD
        libc.mallopt(-1, 2**28)  # M_TRIM_THRESHOLD


def home_for(size: int, device: torch.device) -> torch.device:
    """Choose the device that stores a dataset of `size` bytes.

    This is `device`, unless that is a GPU on which less than 2 GB would stay free. Then it is the
    CPU.
    """
    if device.type == "cuda" and size + 2e9 > torch.cuda.mem_get_info(device)[0]:
        return torch.device("cpu")
    return device
