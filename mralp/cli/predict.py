"""`mralp predict`."""

import math
import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mralp import _checks as checks
from mralp._data.grids import Grid
from mralp._io import map_writers, table_writers
from mralp._io.atomic import check_output, replacing
from mralp._io.map_writers import Map
from mralp._io.numbers import read_numbers
from mralp._io.rasters import parse_crs, read_raster
from mralp._io.readers import RASTERS, kind_of, read_table
from mralp._io.table import Table
from mralp._progress import progress_bar
from mralp.cli import note
from mralp.cli.quantities import Quantities
from mralp.cli.settings import pairs, reading_of
from mralp.model import GaussianProcess, load_on
from mralp.predictor import state_of


def run(options: Namespace) -> None:
    suffix = Path(options.output).suffix.lower() if options.output else ".csv"
    checks.choice("The output's extension", suffix, [*table_writers.WRITERS, *map_writers.WRITERS])
    if options.output:
        check_output(options.output, options.model, options.at)
    if options.bounds and not options.grid and options.spacing is None:
        raise ValueError("--bounds goes with --grid or --spacing.")
    model = load_on(options.client, options.model, options.threads, {})
    quantities = Quantities(model, options.threshold, options.include_nugget)
    held = _held(model, options.hold)
    if options.at and kind_of(Path(options.at)) not in RASTERS:
        if suffix in map_writers.WRITERS:
            raise ValueError(
                f"A {suffix} file holds a grid. Use --grid or --spacing, or write .csv."
            )
        model.verbose = sys.stderr.isatty()
        frame = _at_rows(quantities, options, held, suffix)
        _write_table(options.output, suffix, [frame])
    else:
        _on_grid(quantities, options, held, suffix)
    if options.output:
        note(f"saved {options.output}")


def _held(model: GaussianProcess, texts: list[str]) -> dict[str, float]:
    columns, held = Table("The model", list(state_of(model).layout.labels)), {}
    for name, text in pairs(texts, "--hold"):
        column = columns.names[columns.find(name)]
        held[column] = float(checks.numbers(f"--hold {name}", text))
    return held


def _write_table(output: str | None, suffix: str, chunks: Iterable[Any]) -> None:
    if output is None:
        table_writers.write_text(sys.stdout, chunks)
        return
    with replacing(output) as temporary:
        table_writers.WRITERS[suffix](temporary, chunks)


def _unused(name: str, taken: Any) -> str:
    while name in taken:
        name += "_input"
    return name


def _at_rows(
    quantities: Quantities, options: Namespace, held: dict[str, float], suffix: str
) -> Any:
    layout = state_of(quantities.model).layout
    names = {i: name for i, name in enumerate(layout.labels) if name not in held}
    if options.coords:
        places = [i for i in layout.coordinates if i in names]
        if len(options.coords) != len(places):
            raise ValueError(f"--coords needs one name for each of {[names[i] for i in places]}.")
        names |= dict(zip(places, options.coords, strict=True))
    try:
        table = read_table(
            Path(options.at), list(names.values()), reading_of(options), everything=True
        )
    except ValueError as error:
        if "no column" not in str(error):
            raise
        raise ValueError(f"{error} (Use --coords for other names, or --hold NAME=VALUE.)") from None
    table_writers.prepare(suffix, len(table.lines))
    columns = [table.find(name) for name in names.values()]
    X = np.tile([held.get(name, np.nan) for name in layout.labels], (len(table.lines), 1))
    X[:, list(names)] = read_numbers(table, columns, reading_of(options))
    whole = ~np.isnan(X).any(axis=1)
    if not whole.all():
        note(f"{(~whole).sum():,} of {len(X):,} rows have a missing value, and get no prediction")

    found = quantities.at(X[whole])
    output: dict[str, Any] = {}
    for i, name in enumerate(table.names):
        column = table.columns[i]
        if isinstance(column, np.ndarray):
            column = pd.Series(column.astype(object), dtype=object)
            if i in columns:  # written in one convention, whichever they came in
                column = pd.Series(X[:, list(names)[columns.index(i)]])
        if (free := _unused(name, {*found, *output})) != name and name:
            note(f"the input's column {name!r} is written as {free!r}")
        output[free] = column
    for name, values in found.items():
        output[name] = pd.Series(values, np.flatnonzero(whole)).reindex(range(len(X)))
    return pd.DataFrame(output)


def _choose_map(quantities: Quantities, options: Namespace) -> Map:
    state = state_of(quantities.model)
    metadata = state.metadata
    crs = parse_crs(options.crs).to_wkt() if options.crs else metadata.crs
    size = options.grid and re.fullmatch(r"(\d+)\s*[xX×]\s*(\d+)", options.grid)
    if options.grid and not size:
        raise ValueError(f"--grid takes COLUMNSxROWS, such as 500x400; got {options.grid!r}.")
    grid = Grid.covering(
        state, size and (int(size[1]), int(size[2])), options.spacing, options.bounds
    )
    if options.at:
        raster = read_raster(Path(options.at), None, any_layer=True)
        if crs and raster.crs and not parse_crs(crs).equals(raster.crs, ignore_axis_order=True):
            raise ValueError(
                f"{options.at} and the model differ in their CRS. Reproject the raster."
            )
        grid, crs = raster.grid, crs or raster.crs
    elif not size and options.spacing is None:
        if metadata.raster is None:
            raise ValueError(
                "Say where to predict, with --at FILE, --grid 500x400 or --spacing 30."
            )
        grid = Grid.covering(
            state, [int(n) for n in metadata.raster[4:]], None, metadata.raster[:4]
        )
    x, y = state.coordinate_names[:2]
    return Map(grid, (x, y), quantities.meanings, crs, state.geographic)


def _on_grid(
    quantities: Quantities, options: Namespace, held: dict[str, float], suffix: str
) -> None:
    page, layout = _choose_map(quantities, options), state_of(quantities.model).layout
    grid, cells = page.grid, math.prod(page.grid.shape)

    def strips() -> Iterator[tuple[slice, dict[str, Any]]]:
        with progress_bar(sys.stderr.isatty(), "Predicting", "cells", cells) as progress:
            for rows, X in grid.strips(layout, held):
                yield rows, {n: v.reshape(-1, len(grid.x)) for n, v in quantities.at(X).items()}
                progress.update(len(X))

    def frames() -> Iterator[Any]:
        for rows, layers in strips():
            names = (_unused(name, layers) for name in page.axes)
            columns = dict(zip(names, np.meshgrid(grid.x, grid.y[rows]), strict=True)) | layers
            yield pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    if suffix in table_writers.WRITERS:
        table_writers.prepare(suffix, cells)
        _write_table(options.output, suffix, frames())
        return
    map_writers.prepare(suffix, page)
    if suffix != ".png" and not (page.crs or page.geographic):
        note("the map has no coordinate reference system; give one with --crs")
    with replacing(options.output) as temporary:
        map_writers.WRITERS[suffix](temporary, page, strips())
