"""What the readers of rasters share."""

from pathlib import Path

from mralp._io.table import plain
from mralp._solver.memory import require_memory


def choose_layer(path: Path, names: list[str], value: str | None, any_layer: bool) -> int:
    for i, name in enumerate(names):
        only = value is None and (any_layer or len(names) == 1)
        if only or (value is not None and plain(value) in (plain(name), str(i + 1))):
            return i
    listing = ", ".join(f"{i} {name!r}" for i, name in enumerate(names, 1)) or "none"
    raise ValueError(
        f"Choose a layer of {path} with --value, or as FILE:LAYER. Its layers are: {listing}."
    )


def require_room(path: Path, cells: int) -> None:
    require_memory(40.0 * cells, f"The raster {path}", "Crop it, or make it coarser.")
