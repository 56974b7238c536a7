"""`mralp predict` at the rows of a table, at points, or over polygons."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mralp._core.arrays import Floats
from mralp._extras import require
from mralp._io import table_writers
from mralp._io.atomic import replacing
from mralp._io.inputs import read_inputs, row_of_totals, split_points
from mralp._io.readers import read_table
from mralp._io.table import Shapes, Table, cell_text
from mralp._io.vectors import DRIVERS, as_wkt, write_geoparquet, write_vector
from mralp.cli import note
from mralp.cli.coordinates import check_order
from mralp.cli.outputs import target_crs, unused, write_table
from mralp.cli.places import Places
from mralp.cli.quantities import Quantities
from mralp.cli.zones import over_polygons


def run(quantities: Quantities, places: Places, options: Namespace, suffix: str) -> None:
    table, sources = _read(places, options)
    table_writers.prepare(suffix, size := len(table.lines))
    axes = [i for i in places.layout.coordinates[:2] if i in sources]
    is_own = [table.names[sources[i]] for i in axes] == table.axes
    crs = target_crs(places.state, options.crs, table.crs if is_own else None) or places.state.crs
    roles = {column: places.role_of(i) for i, column in sources.items()}
    read = read_inputs(table, roles, places.reading)
    columns = {i: read[column] for i, column in sources.items()}
    shapes = table.shapes
    if shapes is not None and not axes:
        results, whole = over_polygons(quantities, places, table, shapes, columns, crs)
    else:
        X, whole = places.rows(columns, crs)
        results = quantities.at(X)
    if totals := row_of_totals(table, read, whole):  # which may also be the targets' centre
        note(f"{totals}. It gets a prediction like them; delete it if it is no place")
    if left := np.count_nonzero(~whole):
        note(f"{left:,} of {size:,} rows have a missing value or are masked, and get no prediction")
    numbers = {i: read[i] for i, role in roles.items() if role in ("number", "place")}
    frame = _inputs(table, numbers, results, suffix)
    for name, values in results.items():
        frame[name] = pd.Series(values, np.flatnonzero(whole)).reindex(range(size))
    if shapes is None and suffix in DRIVERS:
        if len(axes) < 2:
            raise ValueError(f"A {suffix} file needs two coordinates from the table. Write .csv.")
        x, y = (columns[i] for i in axes)
        points = require("shapely", "geo", f"Writing {suffix}").points(x, y)
        shapes = Shapes(np.where(np.isnan(x + y), None, points), crs)
    shapes = shapes and shapes._replace(crs=shapes.crs or crs)
    _write(frame, shapes, options.output, suffix, bool(table.axes))


def _read(places: Places, options: Namespace) -> tuple[Table, dict[int, int]]:
    """The table, and its column for each of the model's that no option gives."""
    layout = places.layout
    given = places.held | places.rasters
    names = {i: name for i, name in enumerate(layout.labels) if i not in given}
    coordinates = [i for i in layout.coordinates if i in names]
    covariates = {i: name for i, name in names.items() if i not in coordinates}
    wanted = [*(options.coords or (names[i] for i in coordinates)), *covariates.values()]
    try:
        table = read_table(Path(options.at), wanted, places.reading, everything=True)
        chosen = _coordinates(table, {i: names[i] for i in coordinates}, places, options)
        return table, {i: table.find(name) for i, name in (chosen | covariates).items()}
    except ValueError as error:
        if "no column" not in str(error):
            raise
        remedy = "Use --coords for other names, --hold NAME=VALUE or --raster NAME=FILE."
        raise ValueError(f"{error} ({remedy})") from None


def _coordinates(
    table: Table, names: dict[int, str], places: Places, options: Namespace
) -> dict[int, str]:
    """The table's names for the model's coordinates. Polygons have none for the first two."""
    if named := options.coords:
        named = (split_points(table, table.find(named[0])) or named[:1]) + named[1:]
        if len(named) != len(names):
            raise ValueError(f"--coords needs one name for each of {list(names.values())}.")
        if len(named) > 1:
            check_order(named[0], named[1], places.state.geographic, True)
        return dict(zip(names, named, strict=True))
    own = [name for i, name in enumerate(table.names) if i not in table.added]
    # Parquet is a table first, whose own columns count if it has the model's.
    is_plain = table.shapes and table.shapes.name and {*names.values()} <= {*own}
    if (table.axes or table.shapes) and not is_plain:
        axes = places.layout.coordinates[:2]
        return {i: names[i] for i in names if i not in axes} | dict(
            zip(axes, table.axes, strict=False)
        )
    if numbered := [name for name in names.values() if name.isdecimal() and name not in own]:
        raise ValueError(
            f"The model's column {numbered[0]} had no name, and those of {table.source} are "
            f"{table.names}. Name its coordinates with --coords."
        )
    return names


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
        elif column.dtype == object and suffix != ".geojson":
            column = _of_one_kind(column)
        if (free := unused(name, {*results, *output})) != name and name:
            note(f"the input's column {name!r} is written as {free!r}")
        output[free] = column
    return pd.DataFrame(output, range(len(table.lines)))


def _of_one_kind(column: Any) -> Any:
    """GeoJSON may mix text, numbers and objects in a column, which other files hold as text."""
    kind = pd.api.types.infer_dtype(column)
    if kind == "integer" and all(abs(number) < 2**63 for number in column.dropna()):
        return column.astype("Int64")
    if kind == "floating":
        return column.astype(np.float64)
    if kind == "integer" or kind.startswith("mixed"):
        return column.map(cell_text, na_action="ignore")
    return column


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
