"""The kind of a file, which is told by its first bytes and not by its name."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mralp._extras import MissingExtraError

_SIGNATURES = {
    (b"PK\x03\x04",): "xlsx",
    (b"\xd0\xcf\x11\xe0",): "xls",
    (b"PAR1",): "Parquet",
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): "GeoTIFF",
    (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"): "NetCDF",
    (b"SQLi", b"\0\0\x27\x0a"): "vector",  # GeoPackage and Shapefile
}


_TEXTS = {
    "vector": re.compile(rb'\s*\{.*"type"\s*:\s*"Feature', re.DOTALL),
    "ASCII grid": re.compile(rb"\s*ncols\s+\d+\s+nrows\s", re.IGNORECASE),
}
GDAL_RASTERS = {"GeoTIFF": "GTiff", "ASCII grid": "AAIGrid"}


def kind_of(path: Path) -> str:
    if not path.exists() or path.is_dir():
        raise ValueError(f"{path} is {'a folder' if path.exists() else 'not there'}. Give a file.")
    if not path.is_file():  # a pipe can be read only once
        return "text"
    with path.open("rb") as file:
        start = file.read(4096).removeprefix(b"\xef\xbb\xbf")
    kinds = [kind for starts, kind in _SIGNATURES.items() if start[:4] in starts]
    return [*kinds, *(kind for kind, form in _TEXTS.items() if form.match(start)), "text"][0]


@contextmanager
def reading_as(path: Path, kind: str) -> Iterator[None]:
    """A library fails on a damaged file in many ways; the user needs only one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (MissingExtraError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} cannot be read as {kind} ({error}). Copy or export it again; a zip archive "
            "has to be unpacked first."
        ) from None
