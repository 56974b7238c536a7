"""Cython and Numba: the algebra of one region, and the loops over many. It trusts its indices."""

import ctypes
import os
from pathlib import Path


def _is_loaded(library: str) -> bool:
    try:
        ctypes.CDLL(library, os.RTLD_NOLOAD)
    except (OSError, AttributeError):
        return False
    return True


def _inherits_openmp() -> bool:
    """Whether this is a forked child, whose parent may have left GNU OpenMP's threads behind.

    It has to be asked before the compiled modules load that runtime themselves. A wheel bundles
    it under another name, which other packages' wheels may share.
    """
    bundled = [path.name for path in Path(__file__).parents[2].glob("mralp.libs/libgomp*")]
    if not any(map(_is_loaded, bundled or ["libgomp.so.1"])):
        return False
    try:
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
    except OSError:
        return False
    return bool(int(flags) & 0x40)  # Linux's PF_FORKNOEXEC


INHERITED_OPENMP = _inherits_openmp()
