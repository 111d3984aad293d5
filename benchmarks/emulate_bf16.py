"""Imitate bfloat16's rounding at float32's speed, on a CPU that has no bfloat16 instructions.

Like the hardware, this multiplies bfloat16 inputs, sums in float32, and rounds the result.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F


def emulated(operation: Callable[..., torch.Tensor]) -> Callable[..., torch.Tensor]:
    """Wrap a matrix operation so that, where it would use bfloat16, it only rounds to it."""

    def call(*inputs: Any) -> torch.Tensor:
        if inputs[0].dtype != torch.bfloat16 and not torch.is_autocast_enabled("cpu"):
            return operation(*inputs)
        with torch.autocast("cpu", enabled=False):
            return operation(
                *(x.bfloat16().float() if torch.is_tensor(x) else x for x in inputs)
            ).bfloat16()

    return call


def install() -> None:
    """Replace the three operations that the scripts run in bfloat16, for this whole process."""
    for module, name in [(torch, "baddbmm"), (F, "linear"), (F, "conv2d")]:
        setattr(module, name, emulated(getattr(module, name)))
