"""The rows that `fit` and `validate` work on, from a table or from a raster."""

import fnmatch
import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal, InvalidOperation
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mralp._core.arrays import Flags, Floats
from mralp._data.crs import WGS84, differ, parse_crs, reproject, require_degrees
from mralp._data.metadata import Metadata
from mralp._io.inputs import read_inputs, row_of_totals, split_points
from mralp._io.kinds import kind_of
from mralp._io.limits import read_limits, strict_counts
from mralp._io.raster import require_room
from mralp._io.rasters import is_raster, named_layer, open_layer
from mralp._io.readers import read_table
from mralp._io.table import Reading, Table, plain
from mralp._model.families.lookup import family_of
from mralp._model.per_row import PerRow
from mralp._model.transforms import BoxCox
from mralp.cli import note, term_columns
from mralp.cli.coordinates import check_order, check_units
from mralp.cli.expressions import Word
from mralp.cli.kernels import ALL_ROLES, KernelOptions
from mralp.cli.settings import pairs, reading_of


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
    groups: Any = None  # of --groups
    names: dict[str, str] = field(default_factory=dict)  # in X, of the columns that --kernel names
    added: int = 0  # the last coordinates, which only --kernel names

    def column(self, word: Word) -> str:
        if word.text in self.names:
            return self.names[word.text]
        return str(self.X.columns[term_columns.find(Table("The model", list(self.X)), word)])


def read_measurements(options: Namespace, terms: KernelOptions) -> Measurements:
    path = Path(options.file)
    crs = options.crs and parse_crs(options.crs)
    is_table = kind_of(path) == "NetCDF" and len(options.coords or ()) > 2
    reading = replace(reading_of(options), crs=options.crs)
    if not is_table and is_raster(path, options.value):
        data = _from_raster(path, options, reading)
    else:
        data = _from_table(path, options, reading, terms)
    data = _placed(data, crs, options.lonlat)
    data = _with_rasters(data, options, terms)
    metadata = replace(data.metadata, logged=options.log)
    _require_in_domain(data, options)
    if (
        not (options.log or options.transform or options.auto or options.family)
        and data.y.min() > 0
        and _skewness(data.y) > 3 + abs(_skewness(np.log(data.y)))
    ):
        warnings.warn(f"{metadata.value!r} is positive and very skewed. Try --log.", stacklevel=1)
    if options.log:
        warp = BoxCox("log")
        noise = data.per_row.noise_variance
        noise = None if noise is None else noise * warp.slope(data.y) ** 2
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


def _require_in_domain(data: Measurements, options: Namespace) -> None:
    flag = "--log" if options.log else f"--transform {options.transform}"
    values = data.y
    zeros = options.transform == "power"
    if (options.log or options.transform) and (bad := values < 0 if zeros else values <= 0).any():
        first = values[bad][0]
        instead = (
            f"leave out {flag}" if values.min() < 0 else "use --transform power, which takes zeros"
        )
        raise ValueError(
            f"{flag} needs values {'of zero or more' if zeros else 'above zero'}, and "
            f"{bad.sum():,} are not, first {first:g} in {data.place(int(bad.argmax()))}. If "
            f"that marks a missing value, drop them with --missing={first:g}; else {instead}."
        )


def _from_table(
    path: Path, options: Namespace, reading: Reading, terms: KernelOptions
) -> Measurements:
    filters = pairs(options.where, "--where")
    sampled = [plain(name) for name, _ in pairs(options.raster, "--raster")]
    covariates = [
        name
        for name in dict.fromkeys(options.covariates + options.classes)
        if plain(name) not in sampled
    ]
    extras = {
        role: name for role in PerRow._fields if isinstance(name := getattr(options, role), str)
    }
    wanted = [
        *(options.coords or ()),
        *covariates,
        *extras.values(),
        *(name for name, _ in filters),
        *filter(None, [options.value, grouping := getattr(options, "groups", None)]),
    ]
    named = partial(term_columns.named, terms, sampled)
    table = _read(path, wanted, named(*ALL_ROLES), reading)
    coords = _coordinates(table, options) if terms.has_field or options.coords else table.axes
    of_terms = term_columns.not_among(table, named("coordinate"), coords)
    added = len(of_terms) if coords else 0
    coords = coords + of_terms
    undecided = term_columns.not_among(table, named("by"), coords + covariates)
    covariates += term_columns.not_among(table, named(*ALL_ROLES), coords + covariates)
    numeric = coords + [word.text for word in named("curve", "slope")]
    labelled = term_columns.not_among(table, named("group"), numeric)
    value = options.value or table.value
    if (terms.has_field and not coords) or not value:
        raise ValueError(
            f"Name the columns with --coords X Y and --value Z. {path} has {table.names}."
        )
    for name, pattern in filters:
        table = _matching(table, name, pattern)
    columns = [table.find(name) for name in (*coords, *covariates, value, *extras.values())]
    if len(set(columns)) < len(columns):
        raise ValueError(
            f"A column is named twice in {[*coords, *covariates, value, *extras.values()]}. Give "
            "each one role."
        )
    inputs = columns[: len(coords) + len(covariates)]
    measured = columns[len(coords) + len(covariates)]
    roles = dict.fromkeys(columns, "number") | dict.fromkeys(inputs, "covariate")
    roles |= {
        i: "place" if place < 2 and len(coords) > 1 else "time"
        for place, i in enumerate(columns[: len(coords)])
    }
    roles |= {table.find(name): "class" for name in options.classes if name in covariates}
    roles |= {table.find(name): "class" for name in labelled}
    if grouping:
        roles.setdefault(table.find(grouping), "class")
    reading = replace(reading, value=table.names[measured])
    qualifier = table.find(extras.pop("censored")) if "censored" in extras else None
    limits = read_limits(table, measured, qualifier, reading) if options.censored else None
    arrays = read_inputs(table, {i: role for i, role in roles.items() if i != qualifier}, reading)
    sides = {} if qualifier is None or limits is None else {qualifier: limits.sides}
    whole = _complete_rows(table, arrays | sides)
    _note_unused_z(table, columns)
    if totals := row_of_totals(table, arrays, whole):
        raise ValueError(f"{totals}. Delete it or, if it is a measurement, move it up.")
    table = table.subset(whole)
    arrays = {i: values[whole] for i, values in arrays.items()}
    names = {
        i: table.names[i] if table.names.count(table.names[i]) == 1 else str(i + 1) for i in inputs
    }
    X = pd.DataFrame({names[i]: arrays[i] for i in inputs})
    labelled += [x for x in undecided if term_columns.are_classes(arrays[table.find(x)], x)]
    X = X.astype({names[table.find(name)]: "category" for name in labelled})
    per_row = {role: arrays[table.find(name)] for role, name in extras.items()}
    if limits is not None:
        per_row["censored"] = limits.sides[whole]
        family = family_of(options.family or "gaussian")
        if family.is_discrete:
            arrays[measured] = strict_counts(
                arrays[measured], limits.sides[whole], limits.inclusive[whole]
            )
        below, above = (np.count_nonzero(per_row["censored"] == side) for side in (-1, 1))
        note(f"{below:,} value(s) are below their limits, and {above:,} above")
    crs = table.crs if [table.names[i] for i in inputs[:2]] == table.axes else None
    return Measurements(
        X,
        arrays[measured],
        PerRow(**per_row),
        len(coords),
        False,
        Metadata(table.names[measured], crs=crs and parse_crs(crs).to_wkt()),
        partial(table.place, column=measured),
        int((~whole).sum()),
        arrays[table.find(grouping)] if grouping else None,
        {word.text: names[table.find(word.text)] for word in named(*ALL_ROLES)},
        added,
    )


def _read(path: Path, wanted: list[str], words: list[Word], reading: Reading) -> Table:
    try:
        return read_table(path, wanted + [word.text for word in words], reading)
    except ValueError as error:
        for word in words:
            if f"no column {word.text!r}" in str(error):
                word.refuse(str(error))
        raise


def _coordinates(table: Table, options: Namespace) -> list[str]:
    """Those that were named. A file's own places come first, unless two others are named."""
    named = options.coords or []
    if table.shapes is not None and not table.axes and len(named) < 2:
        raise ValueError(
            f"{table.source} holds geometries that are not points. Save their centroids, or name "
            "--coords."
        )
    if named and (points := split_points(table, table.find(named[0]))):
        return points + named[1:]
    if table.axes and len(named) < 2:
        chosen = [name for name, _ in pairs(options.where, "--where")]
        return table.axes + (named or [name for name in table.times if name not in chosen])
    return list(named)


def _note_unused_z(table: Table, used: list[int]) -> None:
    for i in table.added[2:3]:
        if i not in used and table.columns[i].nunique() > 1:
            name = table.names[i]
            note(f"the points' third number is not used; to use it, name it as the column {name}")


def _complete_rows(table: Table, columns: dict[int, Any]) -> Flags:
    gaps = {i: pd.isna(values) for i, values in columns.items()}
    whole = ~np.logical_or.reduce(list(gaps.values()))
    causes = ", ".join(
        f"{each.sum():,} in {table.names[i]!r}" for i, each in gaps.items() if each.any()
    )
    if not whole.any():
        raise ValueError(f"{table.source} has no complete rows (missing: {causes or 'all data'}).")
    if causes:
        note(f"dropped {(~whole).sum():,} of {len(whole):,} rows for missing values: {causes}")
    return np.asarray(whole)


def _matching(table: Table, name: str, pattern: str) -> Table:
    column = table.find(name)
    cells = table.labels.get(column, table.columns[column]).astype(object)
    codes, texts = pd.factorize(np.array([str(cell).strip() for cell in cells], object))
    rows = np.array([_fits(text, pattern) for text in texts], bool)[codes]
    if not rows.any():
        raise ValueError(f"No row has {name}={pattern}. Some values there: {list(texts[:8])}.")
    note(f"{rows.sum():,} of {len(rows):,} rows have {name}={pattern}")
    return table.subset(rows)


def _fits(text: str, pattern: str) -> bool:
    if text in (pattern, f"{pattern} 00:00:00") or fnmatch.fnmatchcase(text, pattern):
        return True
    with suppress(InvalidOperation):  # 10 is also 10.0, but two long ids are never one float
        return Decimal(text.replace(",", ".")) == Decimal(pattern.replace(",", "."))
    return False


def _from_raster(path: Path, options: Namespace, reading: Reading) -> Measurements:
    for name in ("covariates", "groups", *PerRow._fields):
        if getattr(options, name, None):
            raise ValueError(
                f"--{name.replace('_', '-')} is for tables, not rasters. Leave it out."
            )
    where = dict(pairs(options.where, "--where"))
    raster = open_layer(path, options.value, replace(reading, value=None), where=where)
    grid = raster.north_up
    require_room(path, len(grid.x) * len(grid.y))
    cells = raster.whole()
    rows, columns = np.nonzero(np.isfinite(cells))
    if not len(rows):
        raise ValueError(f"Every cell of {path} is missing.")
    values = cells[rows, columns]
    note(f"{len(values):,} cells have values, and {cells.size - len(values):,} are gaps")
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
