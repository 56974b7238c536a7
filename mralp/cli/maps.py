"""`mralp predict` on a grid."""

import math
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mralp._data.crs import WGS84, differ, full_turn, parse_crs
from mralp._data.grids import Grid, held_columns
from mralp._io import map_writers, table_writers
from mralp._io.atomic import replacing
from mralp._io.map_writers import Levels, Map, Strips
from mralp._io.rasters import open_layer
from mralp._io.vectors import DRIVERS
from mralp._predict.grids import grid_over
from mralp._progress import progress_bar
from mralp.cli import note
from mralp.cli.outputs import target_crs, unused, write_table
from mralp.cli.places import Places
from mralp.cli.quantities import Quantities

_FEW_CELLS = 9


def run(quantities: Quantities, places: Places, options: Namespace, suffix: str) -> None:
    if suffix in DRIVERS:
        raise ValueError(
            f"A {suffix} file holds points or polygons, from --at. Write a grid as '.tif' or '.nc'."
        )
    page = _choose_map(quantities, places, options)
    layout = places.layout
    height, width = page.grid.shape
    levels = page.levels
    given = {layout.labels[i]: None for i in places.held | places.rasters}
    held_columns(layout, given | ({} if levels is None else {levels.name: None}))
    if suffix in table_writers.WRITERS:
        table_writers.prepare(suffix, height * width * len(page.bands) // len(page.layers))
        write_table(options.output, suffix, _frames(page, _strips(page, quantities, places)))
        return
    map_writers.prepare(suffix, page)
    if suffix != ".png" and not (page.crs or page.geographic):
        note("the map has no coordinate reference system; give one with --crs")
    with replacing(options.output) as temporary:
        map_writers.WRITERS[suffix](temporary, page, _strips(page, quantities, places))


def _choose_map(quantities: Quantities, places: Places, options: Namespace) -> Map:
    state = places.state
    template = None
    own = None
    if options.at:
        template = open_layer(Path(options.at), None, places.reading, any_layer=True)
        own = template.crs or (WGS84 if template.geographic and state.layout.crs else None)
    crs = target_crs(state, options.crs, own)
    other = crs if differ(crs, state.crs) else None
    size = options.grid and re.fullmatch(r"(\d+)\s*[xX×]\s*(\d+)", options.grid)
    if options.grid and not size:
        raise ValueError(f"--grid takes COLUMNSxROWS, such as 500x400; got {options.grid!r}.")
    grid = grid_over(
        state, size and (int(size[1]), int(size[2])), options.spacing, options.bounds, other
    )
    geographic = parse_crs(other).is_geographic if other else state.geographic
    if template is not None:
        grid = template.north_up
    elif options.spacing is not None:
        unit = parse_crs(crs).axis_info[0].unit_name if crs else "units"
        if full_turn(crs or state.crs) == 360:
            unit = "degrees"
        text = (
            f"the grid has {len(grid.x):,} x {len(grid.y):,} cells of {options.spacing:g} ({unit})"
        )
        if geographic and options.spacing > 90:
            raise ValueError(f"--spacing is in degrees here, so {options.spacing:g} is too large.")
        if math.prod(grid.shape) < _FEW_CELLS:
            warnings.warn(f"{text}. Is --spacing in that unit?", stacklevel=1)
        else:
            note(text)
    elif not size:
        if (raster := state.metadata.raster) is None or other:
            raise ValueError(
                "Say where to predict, with --at FILE, --grid 500x400 or --spacing 30."
            )
        grid = Grid.regular(raster[:4], *(int(n) for n in raster[4:]))
    x, y = (("lon", "lat") if geographic else ("x", "y")) if other else state.coordinate_names[:2]
    layers = quantities.meanings
    levels = _levels(places, options)
    return Map(grid, (x, y), layers, crs, geographic, levels, options.cog, quantities.prefixes)


def _levels(places: Places, options: Namespace) -> Levels | None:
    if not options.times:
        return None
    if len(places.layout.coordinates) < 3 or (third := places.layout.coordinates[2]) in places.held:
        raise ValueError(
            "--times needs a model with a third coordinate that is not held. Leave it out."
        )
    values = [places.value_of(third, text, "--times", places.reading) for text in options.times]
    days = np.unique(places.layout.encode_column(third, np.array(values)))
    return Levels(places.layout.labels[third], days, places.layout.is_date(third))


def _strips(page: Map, quantities: Quantities, places: Places) -> Strips:
    grid = page.grid
    axes = places.layout.coordinates
    levels = [{}] if page.levels is None else [{axes[2]: each} for each in page.levels.values]
    crs = page.crs or places.state.crs
    predicted = 0
    with progress_bar(
        sys.stderr.isatty(), "Predicting", "cells", math.prod(grid.shape)
    ) as progress:
        for rows, x, y in grid.strips(full_turn(crs) == 360, len(levels)):
            layers = {name: np.full((len(levels), len(x)), np.nan) for name in page.layers}
            X, whole = places.rows({axes[0]: x, axes[1]: y} | levels[0], crs)
            for number, level in enumerate(levels if whole.any() else ()):
                X.array[:, list(level)] = list(level.values())
                for name, values in quantities.at(X).items():
                    layers[name][number, whole] = values
            predicted += int(whole.sum())
            yield (
                rows,
                {name: each.reshape(len(levels), -1, len(grid.x)) for name, each in layers.items()},
            )
            progress.update(len(x))
    if not predicted:
        raise ValueError(
            "Every cell is masked, or lacks a covariate. Check the extent and the CRS of those "
            "files."
        )


def _frames(page: Map, strips: Strips) -> Iterator[Any]:
    for rows, layers in strips:
        names = (unused(name, layers) for name in page.axes)
        cells = dict(
            zip(names, map(np.ravel, np.meshgrid(page.grid.x, page.grid.y[rows])), strict=True)
        )
        for number, label in enumerate(page.levels.labels if page.levels else [""]):
            level = {unused(page.levels.name, layers): label} if page.levels else {}
            yield pd.DataFrame(
                cells | level | {name: each[number].ravel() for name, each in layers.items()}
            )
