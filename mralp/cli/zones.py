"""The averages of `mralp predict` over polygons."""

import math
import warnings
from typing import Any

import numpy as np

from mralp._core.arrays import Flags, Floats, sums_by
from mralp._data.polygons import polygon_points
from mralp._io.table import Shapes, Table
from mralp.cli.places import Places
from mralp.cli.quantities import Quantities

_NAMED = 10  # polygons in a warning


def over_polygons(
    quantities: Quantities,
    places: Places,
    table: Table,
    shapes: Shapes,
    columns: dict[int, Any],
    crs: str | None,
) -> tuple[dict[str, Floats], Flags]:
    """Each one's average or total, over the part of it that is not masked and has its covariates.

    The results are for those polygons that have such a part, which the flags mark.
    """
    size = len(shapes.geometries)
    within = places.layout if quantities.is_total else None
    points, owners, areas = polygon_points(shapes.geometries, crs, within)
    spread = {i: values[owners] for i, values in columns.items()}
    spread |= dict(zip(places.layout.coordinates, points.T, strict=False))
    X, kept = places.rows(spread, crs)

    def share(chosen: Flags) -> Floats:
        totals = np.bincount(owners, areas, size)
        return np.bincount(owners, areas * chosen, size) / np.where(totals > 0, totals, 1)

    covered = share(kept)
    whole = covered > 0
    results = quantities.averaged(X, owners[kept], areas[kept])
    if quantities.is_total:
        results["area"] = sums_by(owners, areas * kept, size)[whole]
    if places.mask or places.rasters:
        results["covered"] = covered[whole]
    if sources := [source for source, count in places.lacking.items() if count]:
        _warn_of_gaps(table, np.flatnonzero(share(places.last_gaps)), covered, sources)
        places.lacking.clear()  # which counts points, and not polygons
    return results, whole


def _warn_of_gaps(table: Table, rows: Any, covered: Floats, sources: list[str]) -> None:
    listing = ", ".join(
        f"{_name(table, row)} ({math.floor(100 * covered[row] + 1e-9)}%)"
        for row in sorted(rows, key=covered.__getitem__)[:_NAMED]
    )
    warnings.warn(
        f"{len(rows):,} polygon(s) are covered only in part, or not at all, by the data of "
        f"{' and '.join(sources)}: {listing}{' and others' * (len(rows) > _NAMED)}. Their results "
        "are of that part alone, whose share is in the column 'covered'. For all of each, fill or "
        "extend the raster.",
        stacklevel=1,
    )


def _name(table: Table, row: int) -> str:
    """Its number, with its first attribute that tells the polygons apart; text, if there is any."""
    columns = sorted(table.columns.values(), key=lambda column: column.dtype.kind not in "OUT")
    place = f"{table.unit} {table.lines[row]}"
    for column in columns:
        if column.notna().iloc[row] and column.astype(str).is_unique:
            return f"{place} {str(column.iloc[row])[:40]!r}"
    return place
