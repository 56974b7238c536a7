"""Cython and Numba: the algebra of one region, and the loops over many. It trusts its indices."""

import ctypes
import os
from pathlib import Path


def _inherits_openmp() -> bool:
    """Whether this is a forked child, whose parent may have left GNU OpenMP's threads behind.

    It has to be asked before the compiled modules load that runtime themselves.
    """
    try:
        ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD)
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
    except (OSError, AttributeError):
        return False
    return bool(int(flags) & 0x40)  # Linux's PF_FORKNOEXEC


INHERITED_OPENMP = _inherits_openmp()
