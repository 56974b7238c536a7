"""The rows that `fit` and `validate` work on, from a table or from a raster."""

import fnmatch
import re
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mralp._core.arrays import Floats
from mralp._data.responses import PerRow
from mralp._data.state import Metadata
from mralp._fit.warp import BoxCox
from mralp._io.numbers import drop_markers, read_numbers, strip_limits
from mralp._io.rasters import parse_crs, read_raster
from mralp._io.readers import RASTERS, kind_of, read_table
from mralp._io.table import Table
from mralp.cli import note
from mralp.cli.settings import pairs, reading_of

_LONGITUDE = re.compile(r"(?<![a-z])(lon|long|lng|longitude)(?![a-z])", re.IGNORECASE)
_LATITUDE = re.compile(r"(?<![a-z])(lat|latitude)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Measurements:
    X: Any  # a data frame, with the coordinates first
    y: Floats
    per_row: PerRow
    dimensions: int
    lonlat: bool
    metadata: Metadata
    place: Callable[[int], str]  # where a row stands in the file
    dropped: int = 0


def read_measurements(options: Namespace) -> Measurements:
    path, crs = Path(options.file), options.crs and parse_crs(options.crs)
    found = (_from_raster if kind_of(path) in RASTERS else _from_table)(path, options)
    if crs and options.lonlat and not crs.is_geographic:
        raise ValueError(f"--crs {options.crs} is projected, so leave out --lonlat.")
    lonlat = found.lonlat or options.lonlat or bool(crs and crs.is_geographic)
    _check_order(found.X, lonlat, bool(crs or found.metadata.crs))
    metadata = replace(
        found.metadata, logged=options.log, crs=crs.to_wkt() if crs else found.metadata.crs
    )
    _require_in_domain(found, options)
    if (
        not (options.log or options.transform or options.auto or options.family)
        and found.y.min() > 0
        and _skewness(found.y) > 3 + abs(_skewness(np.log(found.y)))
    ):
        warnings.warn(f"{metadata.value!r} is positive and very skewed. Try --log.", stacklevel=1)
    if options.log:
        warp, noise = BoxCox("log"), found.per_row.noise_variance
        noise = None if noise is None else noise * warp.slope(found.y) ** 2
        found = replace(
            found, y=warp.forward(found.y), per_row=found.per_row._replace(noise_variance=noise)
        )
    return replace(found, lonlat=lonlat, metadata=metadata)


def _skewness(values: Floats) -> float:
    scaled = values / abs(values).max(initial=1e-300)
    return float(np.mean(((scaled - scaled.mean()) / (scaled.std() or 1)) ** 3))


def _check_order(X: Any, lonlat: bool, has_crs: bool) -> None:
    first, second = [*X.columns, ""][:2]
    if _LATITUDE.search(first) and _LONGITUDE.search(second):
        message = f"Longitude comes first: use --coords {second!r} {first!r}"
        if lonlat:
            raise ValueError(f"{message}.")
        warnings.warn(f"{message} --lonlat, or maps will be transposed.", stacklevel=1)
    in_degrees = (
        _LONGITUDE.search(first) and _LATITUDE.search(second) and X[second].abs().max() <= 90
    )
    if in_degrees and not (lonlat or has_crs):
        message = "These coordinates look like degrees, but are taken as flat. Add --lonlat."
        warnings.warn(message, stacklevel=1)


def _require_in_domain(found: Measurements, options: Namespace) -> None:
    flag, values = "--log" if options.log else f"--transform {options.transform}", found.y
    zeros = options.transform == "power"
    if (options.log or options.transform) and (bad := values < 0 if zeros else values <= 0).any():
        first = values[bad][0]
        instead = (
            f"leave out {flag}" if values.min() < 0 else "use --transform power, which takes zeros"
        )
        raise ValueError(
            f"{flag} needs values {'of zero or more' if zeros else 'above zero'}, and "
            f"{bad.sum():,} are not, first {first:g} in {found.place(int(bad.argmax()))}. If "
            f"that marks a missing value, drop them with --missing={first:g}; else {instead}."
        )


def _from_table(path: Path, options: Namespace) -> Measurements:
    if not options.coords or not options.value:
        names = read_table(path, [], reading_of(options)).names
        raise ValueError(f"Name the columns with --coords X Y and --value Z. {path} has {names}.")
    inputs, filters = options.coords + options.covariates, pairs(options.where, "--where")
    extras = {
        role: name for role in PerRow._fields if isinstance(name := getattr(options, role), str)
    }
    wanted = [*inputs, options.value, *extras.values()]
    table = read_table(path, wanted + [name for name, _ in filters], reading_of(options))
    for name, pattern in filters:
        table = _matching(table, name, pattern)
    columns = [table.find(name) for name in wanted]
    if len(set(columns)) < len(columns):
        raise ValueError(f"A column is named twice in {wanted}. Give each one role.")
    signs = {}
    if options.censored is True:
        signs["censored"] = strip_limits(table, columns[len(inputs)], reading_of(options))
    numbers = read_numbers(table, columns, reading_of(options))
    gaps = np.isnan(numbers)
    whole = ~gaps.any(axis=1)
    counts = zip(columns, gaps.sum(axis=0), strict=True)
    causes = ", ".join(f"{count:,} in {table.names[i]!r}" for i, count in counts if count)
    if not whole.any():
        raise ValueError(f"{table.source} has no complete rows (missing: {causes or 'all data'}).")
    if causes:
        note(f"dropped {(~whole).sum():,} of {len(numbers):,} rows for missing values: {causes}")
    table, numbers, value = table.subset(whole), numbers[whole], len(inputs)
    _refuse_totals(table, numbers)
    names = [
        table.names[i] if table.names.count(table.names[i]) == 1 else str(i + 1) for i in columns
    ]
    X = pd.DataFrame(numbers[:, :value], columns=names[:value])
    per_row = dict(zip(extras, numbers.T[value + 1 :], strict=True))
    per_row |= {role: sides[whole] for role, sides in signs.items()}
    if options.censored:
        below, above = (np.count_nonzero(per_row["censored"] == side) for side in (-1, 1))
        note(f"{below:,} value(s) are below their limits, and {above:,} above")
    metadata, dropped = Metadata(table.names[columns[value]]), int((~whole).sum())
    return Measurements(
        X,
        numbers[:, value],
        PerRow(**per_row),
        len(options.coords),
        False,
        metadata,
        partial(table.place, column=columns[value]),
        dropped,
    )


def _refuse_totals(table: Table, numbers: Floats) -> None:
    for name, combine in (("sum", np.sum), ("mean", np.mean)):
        if len(numbers) > 3 and np.ptp(numbers[:-1], axis=0).all() and numbers[-1].all():
            expected = combine(numbers[:-1], axis=0)
            if np.allclose(numbers[-1], expected, rtol=1e-9, atol=0):
                raise ValueError(
                    f"{table.source}, {table.unit} {table.lines[-1]}, is the {name} of the rows "
                    "above it. Delete it or, if it is a measurement, move it up."
                )


def _matching(table: Table, name: str, pattern: str) -> Table:
    text = pd.Series(np.asarray(table.columns[table.find(name)], object)).astype(str).str.strip()
    rows = (text == pattern) | text.str.fullmatch(fnmatch.translate(pattern).removesuffix(r"\Z"))
    if not rows.any():
        raise ValueError(
            f"No row has {name}={pattern}. Some values there: {list(text.unique()[:8])}."
        )
    return table.subset(rows.to_numpy(bool))


def _from_raster(path: Path, options: Namespace) -> Measurements:
    for name in ("covariates", "where", *PerRow._fields):
        if getattr(options, name):
            raise ValueError(
                f"--{name.replace('_', '-')} is for tables, not rasters. Leave it out."
            )
    raster = read_raster(path, options.value)
    drop_markers(raster.values, raster.name, reading_of(options))
    rows, columns = np.nonzero(np.isfinite(raster.values))
    if not len(rows):
        raise ValueError(f"Every cell of {path} is missing.")
    values, grid = raster.values[rows, columns], raster.grid
    note(f"{len(values):,} cells have values, and {raster.values.size - len(values):,} are gaps")
    names = ["lon", "lat"] if raster.geographic else ["x", "y"]
    X = pd.DataFrame(np.c_[grid.x[columns], grid.y[rows]], columns=names)
    metadata = Metadata(
        raster.name, crs=raster.crs, raster=grid.bounds and grid.bounds + grid.shape[::-1]
    )
    return Measurements(
        X,
        values,
        PerRow(),
        2,
        raster.geographic,
        metadata,
        lambda i: f"row {rows[i] + 1}, column {columns[i] + 1}",
    )
