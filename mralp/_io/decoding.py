"""From the bytes of a text file to its text."""

import codecs
import gzip
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path

from mralp._io.table import plain
from mralp._solver.memory import require_memory, total_memory

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEGACY = {"cp1252": "Windows-1252", "cp932": "Shift-JIS"}
_GROWTH = 10  # bytes of memory for each byte of text


def read_text(path: Path, encoding: str | None, wanted: Sequence[str]) -> str:
    """`wanted` are names that the text should hold, which may tell two code pages apart."""
    content = _read_bytes(path)
    encoding = encoding or _marked(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not known. Try cp1252 or cp932.") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"{path} is not in {encoding}: {error}. Set --encoding.") from None
        text = _legacy(path, content, wanted)
    if 0 < 100 * text.count("\0") < len(text) and "\0" not in text[:20]:
        line = len(text[: text.index("\0") + 1].splitlines())
        raise ValueError(
            f"{path}, line {line}, has a NUL character, so the file is damaged or is not text. "
            "Remove that, or export it again."
        )
    if "\0" in text:
        raise ValueError(
            f"{path} is not text. mralp reads delimited text, GeoEAS, xlsx, Parquet, GeoTIFF, "
            "NetCDF, GeoPackage, Shapefile and GeoJSON; save the data as one of those."
        )
    return text.lstrip("\ufeff").rstrip("\x1a")


def _read_bytes(path: Path) -> bytes:
    remedy = "Convert it to Parquet, or use fewer rows."
    require_memory(_GROWTH * path.stat().st_size, f"Reading {path}", remedy)
    with path.open("rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            return file.read()
        parts: list[bytes] = []
        try:
            with gzip.open(file) as unpacked:
                while part := unpacked.read(2**24):
                    parts.append(part)
                    if _GROWTH * 2**24 * len(parts) > total_memory() / 2:
                        require_memory(_GROWTH * sum(map(len, parts)), f"Reading {path}", remedy)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}). Copy it again.") from None
        return b"".join(parts)


def _marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 leave every other byte zero.
    even, odd = (content[first:2000:2] for first in (0, 1))
    for encoding, zeros, others in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if 2 * zeros.count(0) > len(zeros) and 10 * others.count(0) < len(others):
            return encoding
    return None


def _legacy(path: Path, content: bytes, wanted: Sequence[str]) -> str:
    from charset_normalizer import from_bytes

    texts = {}
    for encoding in _LEGACY:
        try:
            texts[encoding] = content.decode(encoding)
        except UnicodeError:
            continue
    if not texts:
        if b"\0" in content:
            return "\0"
        raise ValueError(f"{path} is not in UTF-8, Windows-1252 or Shift-JIS. Set --encoding.")
    names = [plain(name) for name in wanted if not name.isascii()]
    for text in texts.values():
        if names and all(name in plain(text[:50_000]) for name in names):
            return text
    sample = b"\n".join(line for line in content[:200_000].splitlines()[:-1] if not line.isascii())
    best = from_bytes(sample or content, cp_isolation=list(texts), threshold=1).best()
    encoding = best.encoding if best and best.encoding in texts else next(iter(texts))
    warnings.warn(
        f"{path} is not in UTF-8, and was read as {_LEGACY[encoding]}. The numbers do not depend "
        "on that; if names look wrong, set --encoding.",
        stacklevel=2,
    )
    return texts[encoding]
