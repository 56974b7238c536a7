"""The rows that `fit` and `validate` work on, from a table or from a raster."""

import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mralp._core.arrays import Floats
from mralp._data.crs import WGS84, differ, parse_crs, reproject, require_degrees
from mralp._data.layers import Layer
from mralp._data.metadata import Metadata
from mralp._io.kinds import kind_of
from mralp._io.raster import require_room
from mralp._io.rasters import is_raster, named_layer, open_layer
from mralp._io.table import Reading, plain
from mralp._model.per_row import PerRow
from mralp._model.transforms import BoxCox
from mralp.cli import note
from mralp.cli.coordinates import check_order, check_units
from mralp.cli.kernels import KernelOptions
from mralp.cli.measured import Measurements
from mralp.cli.measured_table import from_table
from mralp.cli.settings import pairs, reading_of


def read_measurements(options: Namespace, terms: KernelOptions) -> Measurements:
    path = Path(options.file)
    crs = options.crs and parse_crs(options.crs)
    is_table = kind_of(path) == "NetCDF" and len(options.coords or ()) > 2
    reading = replace(reading_of(options), crs=options.crs)
    if not is_table and is_raster(path, options.value):
        data = _from_raster(path, options, reading)
    else:
        data = from_table(path, options, reading, terms)
    data = _placed(data, crs, options.lonlat)
    data = _with_rasters(data, options, terms)
    metadata = replace(data.metadata, logged=options.log)
    for name, values in data.by_response().items():
        _require_in_domain(data, name, values, options)
    if not (options.log or options.transform or options.auto or options.family):
        _warn_of_skewness(data)
    if options.log:
        warp = BoxCox("log")
        noise = data.per_row.noise_variance
        noise = None if noise is None else noise * warp.slope(data.y) ** 2  # NaN where y is
        data = replace(
            data, y=warp.forward(data.y), per_row=data.per_row._replace(noise_variance=noise)
        )
    return replace(data, metadata=metadata)


def _placed(data: Measurements, crs: Any, lonlat: bool) -> Measurements:
    """In the CRS that was asked for. A file that has its own is reprojected."""
    own = data.metadata.crs or (WGS84 if data.lonlat else None)
    names = list(data.X.columns[: min(data.dimensions, 2)])
    wanted = crs.to_wkt() if crs else data.metadata.crs
    if wanted and lonlat and not parse_crs(wanted).is_geographic:
        raise ValueError(f"{parse_crs(wanted).name} is projected, so leave out --lonlat.")
    remedy = "Add --crs EPSG:4326 to reproject it."
    require_degrees(wanted, remedy if own else "Convert the coordinates to EPSG:4326 first.")
    lonlat = parse_crs(wanted).is_geographic if wanted else lonlat or data.lonlat
    data = replace(data, lonlat=lonlat, metadata=replace(data.metadata, crs=wanted))
    if len(names) < 2 or any(data.X[name].dtype.kind == "M" for name in names):
        return data
    x, y = (data.X[name].to_numpy() for name in names)
    check_order(names[0], names[1], lonlat, bool(wanted))
    if not own:
        check_units(names, x, y, lonlat, wanted)
    elif crs and differ(own, wanted):
        note(f"reprojected from {parse_crs(own).name} to {crs.name}")
        X = data.X.assign(**dict(zip(names, reproject(x, y, own, wanted), strict=True)))
        return replace(data, X=X, metadata=replace(data.metadata, raster=None))
    return data


def _with_rasters(data: Measurements, options: Namespace, terms: KernelOptions) -> Measurements:
    """And with the classes as such."""
    X = data.X.copy()
    crs = data.metadata.crs or (WGS84 if data.lonlat else None)
    classes = {plain(name) for name in options.classes}
    classes |= {plain(word.text) for word in terms.columns("group")} - {*map(plain, X)}
    for name, text in pairs(options.raster, "--raster"):
        if name in X or data.dimensions < 2:
            raise ValueError(
                f"--raster needs two coordinates, and a name of its own; {list(X)} are taken."
            )
        x, y = (X[each].to_numpy() for each in X.columns[:2])
        reading = replace(reading_of(options), crs=crs, value=data.metadata.value)
        values = named_layer(text, reading, name).sample(x, y, crs, nearest=plain(name) in classes)
        X[name] = values
        if gaps := int(np.isnan(values).sum()):
            if gaps == len(values):
                raise ValueError(
                    f"{text} has no data at any of the rows. Check its extent, and --crs."
                )
            note(f"dropped {gaps:,} row(s) where {text} has no data")
    rows = np.flatnonzero(X.notna().all(axis=1))
    X = X.iloc[rows].reset_index(drop=True)
    X = X.astype(
        {
            name: "category"
            for name in X.columns[data.dimensions :]
            if plain(name) in classes or X[name].dtype.kind in "OUT"
        }
    )
    per_row = PerRow._make(None if each is None else each[rows] for each in data.per_row)
    dropped = data.dropped + len(data.y) - len(rows)
    return replace(
        data,
        X=X,
        y=data.y[rows],
        per_row=per_row,
        groups=None if data.groups is None else data.groups[rows],
        dropped=dropped,
        place=lambda i: data.place(rows[i]),
    )


def _skewness(values: Floats) -> float:
    scaled = values / abs(values).max(initial=1e-300)
    return float(np.mean(((scaled - scaled.mean()) / (scaled.std() or 1)) ** 3))


def _warn_of_skewness(data: Measurements) -> None:
    if (data.y <= 0).any():
        return
    for name, column in data.by_response().items():
        values = column[~np.isnan(column)]
        if len(values) and _skewness(values) > 3 + abs(_skewness(np.log(values))):
            warnings.warn(f"{name!r} is positive and very skewed. Try --log.", stacklevel=1)


def _require_in_domain(data: Measurements, name: str, values: Floats, options: Namespace) -> None:
    flag = "--log" if options.log else f"--transform {options.transform}"
    zeros = options.transform == "power"
    if (options.log or options.transform) and (bad := values < 0 if zeros else values <= 0).any():
        first = values[bad][0]
        instead = (
            f"leave out {flag}"
            if (data.y < 0).any()
            else "use --transform power, which takes zeros"
        )
        whose = f" of {name!r}" if data.responses else ""
        raise ValueError(
            f"{flag} needs values {'of zero or more' if zeros else 'above zero'}, and "
            f"{bad.sum():,}{whose} are not, first {first:g} in {data.place(int(bad.argmax()))}. If "
            f"that marks a missing value, drop them with --missing={first:g}; else {instead}."
        )


def _from_raster(path: Path, options: Namespace, reading: Reading) -> Measurements:
    for name in ("covariates", "groups", *PerRow._fields):
        if getattr(options, name, None):
            raise ValueError(
                f"--{name.replace('_', '-')} is for tables, not rasters. Leave it out."
            )
    where = dict(pairs(options.where, "--where"))
    layers = [
        open_layer(path, name, replace(reading, value=None), where=where)
        for name in (options.value, *options.cokrige)
    ]
    _require_one_grid(path, layers)
    raster = layers[0]
    grid = raster.north_up
    require_room(path, len(layers) * len(grid.x) * len(grid.y))
    cells = np.stack([layer.whole() for layer in layers], axis=-1)
    rows, columns = np.nonzero(np.isfinite(cells).any(axis=-1))
    if not len(rows):
        raise ValueError(f"Every cell of {path} is missing.")
    values = cells[rows, columns]
    gaps = len(grid.x) * len(grid.y) - len(values)
    note(f"{len(values):,} cells have values, and {gaps:,} are gaps")
    names = ["lon", "lat"] if raster.geographic else ["x", "y"]
    X = pd.DataFrame(np.c_[grid.x[columns], grid.y[rows]], columns=names)
    metadata = Metadata(
        raster.name, crs=raster.crs, raster=grid.bounds and grid.bounds + grid.shape[::-1]
    )
    return Measurements(
        X,
        values if options.cokrige else values[:, 0],
        PerRow(),
        2,
        raster.geographic,
        metadata,
        lambda i: f"row {rows[i] + 1}, column {columns[i] + 1}",
        responses=tuple(layer.name for layer in layers) if options.cokrige else (),
    )


def _require_one_grid(path: Path, layers: list[Layer]) -> None:
    names = [layer.name for layer in layers]
    if len(set(names)) < len(names):
        raise ValueError(f"A layer is named twice in {names}. Give each response once.")
    grid = layers[0].north_up
    for layer in layers[1:]:
        own = layer.north_up
        if not (np.array_equal(own.x, grid.x) and np.array_equal(own.y, grid.y)):
            raise ValueError(
                f"In {path}, {layer.name!r} is on another grid than {names[0]!r}. Put both on one "
                "grid, or into a table."
            )
