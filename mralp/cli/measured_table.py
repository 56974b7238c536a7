"""Measurements from a table: which columns have which role, and which rows are kept."""

import fnmatch
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal, InvalidOperation
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mralp._core.arrays import Flags, Floats
from mralp._data.crs import parse_crs
from mralp._data.metadata import Metadata
from mralp._io.inputs import read_inputs, row_of_totals, split_points
from mralp._io.limits import read_limits, strict_counts
from mralp._io.readers import read_table
from mralp._io.table import Reading, Table, plain
from mralp._model.per_row import PerRow
from mralp.cli import note, term_columns
from mralp.cli.expressions import Word
from mralp.cli.kernels import ALL_ROLES, KernelOptions
from mralp.cli.measured import Measurements
from mralp.cli.settings import family_in, pairs


def from_table(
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
        *options.cokrige,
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
    used = [*coords, *covariates, value, *options.cokrige, *extras.values()]
    columns = [table.find(name) for name in used]
    if len(set(columns)) < len(columns):
        raise ValueError(f"A column is named twice in {used}. Give each one role.")
    inputs = columns[: len(coords) + len(covariates)]
    measured = table.find(value)
    helpers = [table.find(name) for name in options.cokrige]
    roles = dict.fromkeys(columns, "number") | dict.fromkeys(inputs, "covariate")
    roles |= {
        i: "place" if place < 2 and len(coords) > 1 else "time"
        for place, i in enumerate(columns[: len(coords)])
    }
    roles |= {table.find(name): "class" for name in options.classes if name in covariates}
    roles |= {table.find(name): "class" for name in labelled}
    if grouping:
        roles.setdefault(table.find(grouping), "class")
    reading = replace(
        reading, value=table.names[measured], cokriged=[table.names[i] for i in helpers]
    )
    qualifier = table.find(extras.pop("censored")) if "censored" in extras else None
    limits = read_limits(table, measured, qualifier, reading) if options.censored else None
    helpers_sides = [read_limits(table, i, None, reading).sides for i in helpers if limits]
    arrays = read_inputs(table, {i: role for i, role in roles.items() if i != qualifier}, reading)
    sides = {} if qualifier is None or limits is None else {qualifier: limits.sides}
    if helpers:
        of_value = {i: arrays[i] for i in map(table.find, extras.values())} | sides
        arrays[measured] = _where_described(table, measured, arrays[measured], of_value)
        needed = {i: x for i, x in arrays.items() if i not in (measured, *helpers, *of_value)}
        whole = _complete_rows(table, needed, {i: arrays[i] for i in (measured, *helpers)})
    else:
        whole = _complete_rows(table, arrays | sides, {})
    _note_unused_z(table, columns)
    if totals := row_of_totals(table, arrays, whole):
        raise ValueError(f"{totals}. Delete it or, if it is a measurement, move it up.")
    table = table.subset(whole)
    arrays = {i: values[whole] for i, values in arrays.items()}
    names = {
        i: table.names[i] if table.names.count(table.names[i]) == 1 else str(i + 1) for i in columns
    }
    X = pd.DataFrame({names[i]: arrays[i] for i in inputs})
    labelled += [x for x in undecided if term_columns.are_classes(arrays[table.find(x)], x)]
    X = X.astype({names[table.find(name)]: "category" for name in labelled})
    per_row = {role: arrays[table.find(name)] for role, name in extras.items()}
    if limits is not None:
        per_row["censored"] = limits.sides[whole]
        if family_in(options).is_discrete:
            arrays[measured] = strict_counts(
                arrays[measured], limits.sides[whole], limits.inclusive[whole]
            )
    y = arrays[measured]
    if helpers:
        y = np.column_stack([y, *(arrays[i] for i in helpers)])
        per_row = _for_all_responses(per_row, y, [each[whole] for each in helpers_sides])
    if limits is not None:
        below, above = (np.count_nonzero(per_row["censored"] == side) for side in (-1, 1))
        note(f"{below:,} value(s) are below their limits, and {above:,} above")
    crs = table.crs if [table.names[i] for i in inputs[:2]] == table.axes else None
    return Measurements(
        X,
        y,
        PerRow(**per_row),
        len(coords),
        False,
        Metadata(table.names[measured], crs=crs and parse_crs(crs).to_wkt()),
        partial(table.place, column=None if helpers else measured),
        int((~whole).sum()),
        arrays[table.find(grouping)] if grouping else None,
        {word.text: names[table.find(word.text)] for word in named(*ALL_ROLES)},
        added,
        tuple(names[i] for i in (measured, *helpers)) if helpers else (),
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


def _where_described(table: Table, value: int, values: Floats, others: dict[int, Floats]) -> Floats:
    """A value that lacks its error variance or its qualifier counts as not measured."""
    for i, column in others.items():
        lacking = np.isnan(column) & ~np.isnan(values)
        if lacking.any():
            note(
                f"left out {lacking.sum():,} value(s) of {table.names[value]!r} for missing values "
                f"in {table.names[i]!r}"
            )
            values = np.where(lacking, np.nan, values)
    return values


def _for_all_responses(
    of_value: dict[str, Floats], y: Floats, helpers_sides: list[Floats]
) -> dict[str, Floats]:
    """A column that an option names is about the value. The others have only their own signs."""
    tables = {}
    for role, column in of_value.items():
        table = np.zeros(y.shape)
        table[:, 0] = column
        if role == "censored":
            table[:, 1:] = np.transpose(helpers_sides)
        tables[role] = np.where(np.isnan(y), 0, table)
    return tables


def _complete_rows(table: Table, columns: dict[int, Any], responses: dict[int, Floats]) -> Flags:
    """Those that have all of the columns, and one at least of any responses."""
    gaps = [(repr(table.names[i]), pd.isna(values)) for i, values in columns.items()]
    if responses:
        gaps.append(("all the responses", np.isnan([*responses.values()]).all(axis=0)))
    whole = ~np.logical_or.reduce([each for _, each in gaps])
    causes = ", ".join(f"{each.sum():,} in {name}" for name, each in gaps if each.any())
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
