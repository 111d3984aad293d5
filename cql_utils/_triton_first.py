"""Load Triton early, so that Mesa's software renderer cannot make it crash later.

Mesa makes the system's LLVM library visible to the whole process. With MUJOCO_GL=osmesa that
happens when mujoco is imported, and with egl or glfw when it first renders. Triton, which torch's
optimisers import, contains its own copy of LLVM. If Triton is loaded after Mesa, it calls the
system's copy and crashes with a segmentation fault. Importing this module prevents that.
"""

import ctypes
import importlib
import os
import sys
from contextlib import suppress


def _load_triton() -> None:
    """Import Triton if it is installed, whether or not the program has loaded Mesa already."""
    usual_flags = sys.getdlopenflags()
    # If the system's LLVM was loaded first, Triton must be told to prefer its own symbols.
    if hasattr(ctypes.CDLL(None), "LLVMContextCreate"):
        sys.setdlopenflags(usual_flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        with suppress(ImportError):
            importlib.import_module("triton")
    finally:
        sys.setdlopenflags(usual_flags)


if sys.platform == "linux":
    _load_triton()
