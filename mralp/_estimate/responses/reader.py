"""From what `fit` is given to responses, each with its own rows. Errors name their response."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mralp import _checks as checks
from mralp._core.arrays import Floats, Integers
from mralp._core.terms import MOST_DIMENSIONS
from mralp._data.columns import Encoded, Layout
from mralp._data.frames import column_names
from mralp._data.sample import Sample
from mralp._estimate.inputs import fetched
from mralp._estimate.reader import SampleReader
from mralp._estimate.responses.state import Response
from mralp._messages import Argument, InputError, Text, text_of, with_rows_of
from mralp._model.coregionalisation import MOST_RESPONSES
from mralp._model.families.base import Family
from mralp._model.families.domain import require_estimable
from mralp._model.per_row import PerRow
from mralp._model.transforms import Transform, require_in_domain
from mralp._solver.stacking import LABELS

MULTIVARIATE = Argument("multivariate", True)
_DEPENDENT = 1e-4  # the share of a response's spread that the others must leave
_SPARE_ROWS = 3  # beyond those that any responses would agree in
_PATTERNS = 20  # of measured responses, the commonest


class Column(NamedTuple):
    """A response's cells in the rows in which it was measured."""

    rows: Integers
    values: Floats
    per_row: PerRow


@contextmanager
def about(name: str, rows: Integers | None = None) -> Iterator[None]:
    """An error then names the response, and counts its `rows` as the user does."""
    try:
        yield
    except ValueError as error:
        prefix = f"In the response {name!r}: "
        text = text_of(error)
        error.args = (Text(prefix, text) if rows is None else with_rows_of(rows, text, prefix),)
        raise


def require_few(y: Any) -> None:
    """Before any work, and before a Dask collection is fetched."""
    shape = getattr(y, "shape", None) or np.shape(np.asarray(y, object))
    count = shape[1] if len(shape) == 2 else 1
    if count > MOST_RESPONSES:
        raise InputError(
            Text(MULTIVARIATE, f" takes up to {MOST_RESPONSES} responses, and y has {count:,}."),
            "If its columns are many fields of one quantity, leave that out: they then share one "
            "covariance. Otherwise keep the responses that are most like the one that you want.",
        )
    if count < 2:
        raise InputError(
            Text(MULTIVARIATE, " needs a y with a column for each of two or more responses."),
            "For one response, leave that out.",
        )


def require_same_names(y: Any, names: Sequence[str]) -> None:
    """As in the fit, if that had any."""
    given = column_names(y)
    if given not in (None, tuple(names)) and list(names) != _numbered(len(names)):
        raise ValueError(
            f"y has the columns {list(given or ())}, but the model was fitted on {list(names)}. "
            "Pass the same responses in the same order."
        )


def _numbered(count: int) -> list[str]:
    return [f"y{number}" for number in range(count)]


def with_gaps(name: str, table: Any) -> Floats:
    """As numbers, with NaN in every empty cell."""
    if isinstance(table, pd.DataFrame | pd.Series):
        table = table.astype(object).where(table.notna(), np.nan) if _has_na(table) else table
    cells = np.asanyarray(table)
    gaps = pd.isna(np.asarray(cells)) | np.ma.getmaskarray(cells)
    if cells.dtype.kind not in "fO" and not gaps.any():
        return checks.numbers(name, cells)
    return np.where(gaps, np.nan, checks.numbers(name, np.where(gaps, 0, np.asarray(cells))))


def _has_na(table: Any) -> bool:
    return any(not isinstance(each, np.dtype) for each in np.atleast_1d(table.dtypes))


def _for_each(name: str, given: Any, size: int, count: int) -> list[Any]:
    """One for all responses, a list with one for each, or an array in the shape of y."""
    if isinstance(given, list | tuple) and len(given) == count:
        return list(given)
    if given is None or np.ndim(given) == 0:
        return [given] * count
    shape = np.shape(given)
    if shape == (size, count):
        return list(np.asanyarray(given).T)
    if shape == (size,):
        return [given] * count
    if shape == (count,):
        return list(given)
    raise ValueError(
        f"{name} must be one value for all, a list with one for each of the {count} responses, or "
        f"an array in the shape of y, {(size, count)}; got shape {shape}."
    )


def _where_measured(name: str, given: Any, measured: Any) -> Any:
    """Any cell may be empty where the response is."""
    if given is None or np.ndim(given) == 0:
        return given if given is None or name != "censored" else np.full(len(measured), given)
    if np.shape(given) != measured.shape:
        raise ValueError(f"{name} must have one value for each of the {len(measured):,} rows.")
    if np.asarray(given).dtype == bool:
        return np.asarray(given) & measured
    return np.where(measured, with_gaps(name, given), 0)


def columns_of(
    y: Any, size: int, per_row: PerRow, family: Family, names: Sequence[str]
) -> list[Column]:
    per_row.require_meaning(family)
    table = with_gaps("y", y)
    if table.shape != (size, len(names)):
        raise ValueError(
            f"y must have a row for each row of X and a column for each response, "
            f"{(size, len(names))}; got shape {table.shape}."
        )
    noises = _for_each("noise_variance", per_row.noise_variance, *table.shape)
    sides = _for_each("censored", per_row.censored, *table.shape)
    columns = []
    for name, values, noise, side in zip(names, table.T, noises, sides, strict=True):
        measured = ~np.isnan(values)
        with about(name):
            noise = _where_measured("noise_variance", noise, measured)
            side = _where_measured("censored", side, measured)
            noise, _, side = PerRow(noise, censored=side).read(family, np.nan_to_num(values))
        noise, side = (each if each is None else each[measured] for each in (noise, side))
        own = PerRow(noise, censored=side)
        columns.append(Column(np.flatnonzero(measured), values[measured], own))
    return columns


def transforms_of(given: Any, count: int) -> list[Transform]:
    if not isinstance(given, list | tuple | np.ndarray):
        return [Transform.of(given)] * count
    if len(given) != count:
        raise ValueError(
            f"transform must be one for all, or a list with one for each of the {count} "
            f"responses; got {len(given)}."
        )
    return [Transform.of(each) for each in given]


def read_responses(
    reader: SampleReader, X: Any, y: Any, per_row: PerRow, transform: Any
) -> tuple[Layout, int, list[Response]]:
    """With the number of rows. Their transforms and spreads are still to be estimated."""
    require_few(y)
    X, y, per_row = fetched(reader, X, y, per_row)
    layout = Layout.of(X, reader.coords, reader.lonlat, reader.roles)
    if layout.space.width + LABELS > MOST_DIMENSIONS:
        raise ValueError(
            f"The coordinates and the terms take {layout.space.width} columns, and with several "
            f"responses the limit is {MOST_DIMENSIONS - LABELS}. Leave some as plain covariates."
        )
    table = layout.encode(X)
    points, variables = layout.read(Encoded(table))
    count = np.shape(y)[1]
    names = column_names(y) or _numbered(count)
    if len(set(names)) < count:
        raise ValueError(f"The columns of y need different names; got {list(names)}. Rename them.")
    columns = columns_of(y, len(points), per_row, reader.family, names)
    responses = []
    for name, column, warp in zip(names, columns, transforms_of(transform, count), strict=True):
        rows = column.rows
        if not len(rows):
            raise ValueError(f"The response {name!r} has no values at all. Leave it out.")
        with about(name, rows):
            require_in_domain(warp.kind, column.values)
            _require_all_classes(layout, table[rows])
            trend = reader.terms(layout, variables[rows])
            _require_enough(len(rows), len(trend.terms))
            covariates = len(layout.covariate_terms)
            trend = trend.orthonormal(trend.basis(variables[rows]), covariates, len(rows))
            observed = Sample(
                points[rows], trend.basis(variables[rows]), column.values[:, None], None
            )
            noise, _, _, censored = column.per_row
            observed = replace(observed, noise=noise, censored=censored)
            estimated = observed.basis, trend.term_sizes, trend.names
            require_estimable(reader.family, observed.responses, *estimated)
        responses.append(Response(name, rows, observed, trend, warp))
    return layout, len(points), responses


def _require_all_classes(layout: Layout, table: Floats) -> None:
    for column in layout.covariates:
        classes = layout.classes_of(column) or ()
        if len(unseen := np.setdiff1d(np.arange(len(classes)), table[:, column])):
            raise ValueError(
                f"It has no value where {layout.labels[column]!r} is {classes[unseen[0]]!r}, so "
                "its mean there is unknown. Merge that class with another, or make the column a "
                "RandomEffect."
            )


def _require_enough(values: int, terms: int) -> None:
    if values <= max(terms, 1):
        raise ValueError(
            f"{values} value(s) are too few to show a variance around a trend of {terms} term(s). "
            "Leave that response out."
        )


def require_varying(response: Response) -> None:
    observed = response.observed
    if observed.equals_its_trend or not np.ptp(observed.values):
        raise ValueError(
            f"The response {response.name!r} is constant, or equals its trend exactly, so it says "
            "nothing about the others. Leave it out."
        )


def require_independent(responses: Sequence[Response], size: int) -> None:
    """Refuse any that others determine: the likelihood would then have no maximum."""
    parts = [response.standardised() for response in responses]
    places = np.full((size, len(parts)), -1)
    for number, (response, part) in enumerate(zip(responses, parts, strict=True)):
        exact = np.flatnonzero(part.responses.censored == 0)
        places[response.rows[exact], number] = exact
    bits = 1 << np.arange(len(parts))
    counts = np.bincount((places >= 0) @ bits)
    patterns = [np.flatnonzero(x & bits) for x in np.argsort(-counts)[:_PATTERNS] if counts[x]]
    sets: list[Any] = [
        *map(list, combinations(range(len(parts)), 2)),
        *(x for x in patterns if len(x) > 2),
    ]
    for numbers in sets:
        rows = places[(places[:, numbers] >= 0).all(axis=1)]
        rows = rows[:: len(rows) // 20_000 + 1]
        basis = parts[numbers[0]].basis[rows[:, numbers[0]]]
        values = np.hstack([parts[i].values[rows[:, i]] for i in numbers])
        distinct = len(np.unique(values[:1000], axis=0))
        if distinct < basis.shape[1] + len(numbers) + _SPARE_ROWS:
            continue
        residuals = values - basis @ np.linalg.lstsq(basis, values)[0]
        sizes, axes = np.linalg.svd(residuals / len(rows) ** 0.5, full_matrices=False)[1:]
        involved = [responses[i].name for i in np.array(numbers)[abs(axes[-1]) > 1e-3]]
        if sizes[-1] < _DEPENDENT and len(involved) > 1:
            *others, last = map(repr, involved)
            relation = "a copy or a multiple of" if len(others) == 1 else "a weighted sum of"
            raise ValueError(
                f"The response {last} is {relation} {' and '.join(others)}, but for the trend, in "
                "the rows that have them all. Leave one of them out; or if they are one quantity, "
                "merge them into one column."
            )
