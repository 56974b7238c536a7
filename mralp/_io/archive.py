"""A zip archive of one JSON text and plain arrays, read without trusting it."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from mralp._data.stored import need
from mralp._io.atomic import replacing

_HEADER = "model.json"
_LARGEST_HEADER = 2**24
# What reading a damaged file may raise.
DAMAGE = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    ArithmeticError,
    EOFError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
    OSError,
)


def write_archive(path: str | os.PathLike[str], header: Any, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


class Archive:
    def __init__(self, file: IO[bytes]) -> None:
        self._zip = zipfile.ZipFile(file)
        self.size = sum(member.file_size for member in self._zip.infolist())  # unpacked

    def header(self) -> Any:
        need(self._zip.getinfo(_HEADER).file_size <= _LARGEST_HEADER, "the header")
        with self._open(_HEADER) as member:
            return json.load(member)

    def arrays(self) -> dict[str, Any]:
        names = (name for name in self._zip.namelist() if name.endswith(".npy"))
        return {name.removesuffix(".npy"): self._array(name) for name in names}

    def _open(self, name: str) -> IO[bytes]:
        method = self._zip.getinfo(name).compress_type
        need(method in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED), name)
        return self._zip.open(name)

    def _array(self, name: str) -> Any:
        with self._open(name) as member:
            need(np.lib.format.read_magic(member) == (1, 0), name)
            try:
                shape, by_columns, dtype = np.lib.format.read_array_header_1_0(member)
            except Exception:  # NumPy lets the errors of Python's tokeniser through
                raise ValueError(f"the header of {name} is not valid") from None
            need(dtype.kind in "fi", name)
            content = member.read()  # to the end, which checks the CRC
        need(len(content) == math.prod(shape) * dtype.itemsize, name)
        return np.frombuffer(content, dtype).reshape(shape, order="F" if by_columns else "C").copy()
