"""`mralp predict` at the rows of a table, at points, or over polygons."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mralp._core.arrays import Flags, Floats
from mralp._data.crs import parse_crs
from mralp._data.polygons import polygon_points
from mralp._extras import require
from mralp._io import table_writers
from mralp._io.atomic import replacing
from mralp._io.inputs import read_inputs, split_points
from mralp._io.kinds import kind_of
from mralp._io.readers import read_table
from mralp._io.table import Shapes, Table
from mralp._io.vectors import DRIVERS, as_wkt, write_geoparquet, write_vector
from mralp.cli import note
from mralp.cli.coordinates import check_order
from mralp.cli.outputs import target_crs, unused, write_table
from mralp.cli.places import Places
from mralp.cli.quantities import Quantities
from mralp.cli.settings import reading_of


def run(quantities: Quantities, places: Places, options: Namespace, suffix: str) -> None:
    table, sources = _read(places, options)
    table_writers.prepare(suffix, len(table.lines))
    axes, size = places.layout.coordinates[:2], len(table.lines)
    is_own = [table.names[sources[i]] for i in axes if i in sources] == table.axes or not table.axes
    crs = target_crs(places.state, options.crs, table.crs if is_own else None)
    read = read_inputs(
        table, {j: places.role_of(i) for i, j in sources.items()}, reading_of(options)
    )
    columns = {i: read[j] for i, j in sources.items()}
    if table.shapes is not None and not table.axes and not options.coords:
        found, whole = _over_polygons(quantities, places, table.shapes, columns, crs)
    else:
        X, whole = places.rows(columns, crs or places.state.crs)
        found = quantities.at(X)
    if not whole.all():
        note(
            f"{(~whole).sum():,} of {size:,} rows have a missing value or are masked, and get no "
            "prediction"
        )
    numbers = {
        j: values
        for j, values in read.items()
        if values.dtype.kind == "f"
        and places.role_of(next(i for i in sources if sources[i] == j)) != "class"
    }
    frame = _inputs(table, numbers, found, suffix)
    for name, values in found.items():
        frame[name] = pd.Series(values, np.flatnonzero(whole)).reindex(range(size))
    shapes = table.shapes
    if shapes is None and suffix in DRIVERS:
        if len(axes) < 2 or not {*axes} <= columns.keys():
            raise ValueError(f"A {suffix} file needs two coordinates from the table. Write .csv.")
        x, y = (columns[i] for i in axes)
        points = require("shapely", "geo", f"Writing {suffix}").points(x, y)
        shapes = Shapes(np.where(np.isnan(x + y), None, points), crs or places.state.crs)
    _write(
        frame,
        shapes and shapes._replace(crs=shapes.crs or crs),
        options.output,
        suffix,
        bool(table.axes),
    )


def _read(places: Places, options: Namespace) -> tuple[Table, dict[int, int]]:
    """The table, and its column for each of the model's that no option gives."""
    layout, path = places.layout, Path(options.at)
    names = {
        i: name for i, name in enumerate(layout.labels) if i not in places.held | places.rasters
    }
    coordinates = [i for i in layout.coordinates if i in names]
    wanted = [
        *(options.coords or (names[i] for i in coordinates)),
        *(names[i] for i in names if i not in coordinates),
    ]
    try:
        table = read_table(
            path, wanted if kind_of(path) != "Parquet" else [], reading_of(options), everything=True
        )
        named = options.coords or []
        if named and (points := split_points(table, table.find(named[0]))):
            named = points + named[1:]
        elif not named and (table.axes or table.shapes):
            coordinates = coordinates[2:]
            names = {i: name for i, name in names.items() if i not in layout.coordinates[:2]}
            names |= dict(zip(layout.coordinates, table.axes, strict=False))
        if named and len(named) != len(coordinates):
            raise ValueError(
                f"--coords needs one name for each of {[names[i] for i in coordinates]}."
            )
        if not named and (
            numbered := [
                names[i] for i in names if names[i].isdecimal() and names[i] not in table.names
            ]
        ):
            raise ValueError(
                f"The model's column {numbered[0]} had no name, and those of {path} are "
                f"{table.names}. Name its coordinates with --coords."
            )
        names |= dict(zip(coordinates, named, strict=False))
        if len(named) > 1:
            check_order(named[0], named[1], places.state.geographic, True)
        return table, {i: table.find(name) for i, name in names.items()}
    except ValueError as error:
        if "no column" not in str(error):
            raise
        raise ValueError(
            f"{error} (Use --coords for other names, --hold NAME=VALUE or --raster NAME=FILE.)"
        ) from None


def _over_polygons(
    quantities: Quantities, places: Places, shapes: Shapes, columns: dict[int, Any], crs: str | None
) -> tuple[dict[str, Floats], Flags]:
    """Each one's average over the part of it that is not masked and has its covariates."""
    crs, size = crs or places.state.crs, len(shapes.geometries)
    points, owners, areas = polygon_points(
        shapes.geometries, bool(crs and parse_crs(crs).is_geographic)
    )
    spread = {i: values[owners] for i, values in columns.items()}
    X, kept = places.rows(
        spread | dict(zip(places.layout.coordinates, points.T, strict=False)), crs
    )
    return quantities.averaged(X, owners[kept], areas[kept]), np.bincount(
        owners[kept], minlength=size
    ) > 0


def _inputs(table: Table, numbers: dict[int, Floats], results: Iterable[str], suffix: str) -> Any:
    """The table's own columns. Those that were read as numbers are written in one convention."""
    output: dict[str, Any] = {}
    has_shapes = suffix in (*DRIVERS, ".parquet") and table.shapes is not None
    for i, name in enumerate(table.names):
        if i in table.added and (has_shapes or table.shapes is None):
            continue
        column = table.columns[i]
        if isinstance(column, np.ndarray):
            column = pd.Series(column.astype(object), dtype=object)
            if i in numbers:
                column = pd.Series(numbers[i])
            elif i in table.typed and (
                suffix == ".xlsx" or table.typed[i].dropna().map(type).nunique() == 1
            ):
                column = table.typed[i] if suffix == ".xlsx" else table.typed[i].infer_objects()
            elif suffix in (*DRIVERS, ".parquet", ".xlsx"):
                column = table_writers.as_numbers(column)
        if (free := unused(name, {*results, *output})) != name and name:
            note(f"the input's column {name!r} is written as {free!r}")
        output[free] = column
    return pd.DataFrame(output, range(len(table.lines)))


def _write(
    frame: Any, shapes: Shapes | None, output: str | None, suffix: str, are_points: bool
) -> None:
    if shapes is not None and output and suffix in (*DRIVERS, ".parquet"):
        with replacing(output) as temporary:
            (write_vector if suffix in DRIVERS else write_geoparquet)(temporary, frame, shapes)
        return
    if shapes is not None and not are_points and suffix != ".xlsx":  # whose cells are too short
        frame[unused("WKT", frame)] = as_wkt(shapes)
    write_table(output, suffix, [frame])
