"""Load Triton early, so that the OSMesa renderer cannot make it crash later.

With MUJOCO_GL=osmesa, importing mujoco makes the system's LLVM library visible to the whole
process. Triton, which torch's optimisers import, contains its own copy of LLVM. If Triton is loaded
after mujoco, it calls the system's copy and crashes with a segmentation fault. Importing this
module prevents that.
"""

import importlib
import os
import sys
from contextlib import suppress


def _load_triton() -> None:
    """Import Triton if it is installed, whether or not the program has imported mujoco already."""
    usual_flags = sys.getdlopenflags()
    # If mujoco was loaded first, Triton must be told to prefer its own symbols.
    if "mujoco" in sys.modules:
        sys.setdlopenflags(usual_flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        with suppress(ImportError):
            importlib.import_module("triton")
    finally:
        sys.setdlopenflags(usual_flags)


if sys.platform == "linux" and os.environ.get("MUJOCO_GL", "").strip().lower() == "osmesa":
    _load_triton()
