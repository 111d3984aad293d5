"""Read the files that earlier releases saved in a run folder, without running code from them."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cql_utils.errors import explain


def load_with_numpy_settings(path: Path) -> dict[str, Any]:
    """Load a checkpoint that holds NumPy numbers or strings, converting them to Python's types."""
    # The file asks for NumPy's constructors. It is given safe substitutes that only decode bytes.
    stand_ins: list[Any] = [
        (_Dtype, "numpy.dtype"),
        (_scalar, "numpy._core.multiarray.scalar"),
        (_scalar, "numpy.core.multiarray.scalar"),
    ]
    with torch.serialization.safe_globals(stand_ins):
        return torch.load(path, map_location="cpu", weights_only=True)


class _Dtype:
    """A safe substitute for a pickled numpy.dtype. It keeps only the type code, such as <f8."""

    def __init__(self, code: str, *_: object) -> None:
        """Store the type code, and ignore the other arguments of numpy.dtype."""
        self.code = code

    def __setstate__(self, state: tuple) -> None:
        """Put the pickled byte order in front of the type code."""
        byte_order = state[1]
        self.code = f"{byte_order}{self.code}"


def _scalar(dtype: _Dtype, content: bytes) -> object:
    """Decode the number or string in `content`.

    This is safe because `np.frombuffer` refuses to create arbitrary Python objects.
    """
    return np.frombuffer(content, str(dtype.code)).item()


def read_policy_buffers(path: Path) -> dict[str, torch.Tensor]:
    """Read the observation statistics and action bounds from an exported policy file.

    The tensors are decoded from the raw bytes, because torch's own loader may unpickle the file,
    which could run code from it.
    """
    remedy = "To add them to the checkpoint, train one more step with a larger --total-timesteps."
    buffers = {}
    with (
        explain(f"Could not read the observation statistics and action bounds from {path}", remedy),
        zipfile.ZipFile(path) as archive,
    ):
        (index,) = (name for name in archive.namelist() if name.endswith("_weights_config.json"))
        for name, entry in json.loads(archive.read(index))["config"].items():
            if "." not in name:  # Names with a dot belong to the network inside the policy.
                content = archive.read(f"{index.rpartition('/')[0]}/{entry['path_name']}")
                shape = [size["as_int"] for size in entry["tensor_meta"]["sizes"]]
                values = torch.frombuffer(bytearray(content), dtype=torch.float32)
                buffers[name] = values.view(shape)
    return buffers
