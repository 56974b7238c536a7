"""How the names of each response's results start, with --all-responses."""

import re
from collections.abc import Sequence

from mralp._io.table import plain
from mralp.cli import note

_LONGEST = 60  # bytes
_IN_A_SHAPEFILE = 3  # which leaves room for "_median" and "_term_1" in its ten


def _stem(name: str, longest: int) -> str:
    words = "_".join(re.findall(r"[^\W_]+", name))
    return words.encode()[:longest].decode(errors="ignore").rstrip("_")


def prefixes_of(names: Sequence[str], suffix: str) -> list[str]:
    """Any file can hold them, and they differ in more than their case."""
    longest = _IN_A_SHAPEFILE if suffix == ".shp" else _LONGEST
    stems = [_stem(name, longest) for name in names]
    if not all(stems) or len(set(map(plain, stems))) < len(stems):
        stems = [f"r{number}" for number in range(1, len(names) + 1)]
    pairs = zip(names, stems, strict=True)
    if changes := [f"{stem}_ for {name!r}" for name, stem in pairs if stem != name]:
        note(f"the names of the results start with {', '.join(changes)}")
    return [f"{stem}_" for stem in stems]
