"""Where the tables of `predict` go."""

import sys
from collections.abc import Iterable
from typing import Any

from mralp._data.crs import differ, parse_crs
from mralp._estimate.state import ModelState
from mralp._io import table_writers
from mralp._io.atomic import replacing


def write_table(output: str | None, suffix: str, chunks: Iterable[Any]) -> None:
    if output is None:
        table_writers.write_text(sys.stdout, chunks)
        return
    with replacing(output) as temporary:
        table_writers.WRITERS[suffix](temporary, chunks)


def unused(name: str, taken: Any) -> str:
    while name in taken:
        name += "_input"
    return name


def target_crs(state: ModelState, given: str | None, own: str | None) -> str | None:
    """That of the targets: their file's own, or else --crs, or else the model's."""
    wanted = given and parse_crs(given).to_wkt()
    if wanted and own and differ(wanted, own):
        raise ValueError(
            f"The targets' file is in {parse_crs(own).name}, and not in {given}. Leave out --crs."
        )
    crs = own or wanted or state.layout.crs
    if crs and not state.crs and parse_crs(crs).is_geographic:
        places = state.fitted.sample.unlabelled
        x, y = places.T[[0, -1 if len(state.layout.coordinates) < 2 else 1]]
        if abs(x).max() > 360 or abs(y).max() > 90:
            raise ValueError(
                "The targets are in degrees, and the model's coordinates are not. Fit it again "
                "with their --crs, so that the targets can be reprojected."
            )
    return crs
