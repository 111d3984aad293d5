"""Load Triton, which torch's optimisers import, before MuJoCo's software renderer can be loaded.

Each has a copy of the LLVM library, and Triton crashes if it calls the renderer's copy.
"""

import ctypes
import importlib
import os
import sys
from contextlib import suppress

if sys.platform == "linux":
    usual_flags = sys.getdlopenflags()
    if hasattr(ctypes.CDLL(None), "LLVMContextCreate"):  # the program has loaded the renderer
        sys.setdlopenflags(usual_flags | os.RTLD_DEEPBIND)  # so Triton must prefer its own copy
    with suppress(ImportError):  # torch's CPU build has no Triton
        importlib.import_module("triton")
    sys.setdlopenflags(usual_flags)
