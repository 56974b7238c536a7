"""The report of a fit of several responses. Each matrix shows as variances and correlations."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mralp._assess.summary import (
    NO_ERROR,
    UNASKED,
    Summary,
    Table,
    aic,
    has_slow_errors,
    head_of,
    notes_of,
    table_rows,
)
from mralp._core.arrays import Floats
from mralp._estimate.responses.information import expected_errors
from mralp._estimate.responses.state import CokrigedState
from mralp._estimate.uncertainty import principal_errors
from mralp._model.parameters import Parameter, Values
from mralp._model.table_scale import table_of

_NOTHING = 1e-6  # of a response's variance: a term with less has no correlations


class _Line(NamedTuple):
    name: str
    value: float
    error: float  # zero if it has none
    remark: str


def summarise_responses(state: CokrigedState, threads: int, is_quick: bool) -> Summary:
    skips_errors = is_quick and has_slow_errors(state.fitted)
    principal = [] if skips_errors else _principal_errors(state, threads)
    estimates: dict[str, float] = {}
    errors = {}
    remarks = {}
    for name, value, error, remark in _lines(state, principal, threads):
        while name in estimates:  # a covariate may be called "nugget"
            name += " (trend)"
        estimates[name] = float(value)
        remarks[name] = "" if skips_errors and remark == "none" else remark
        if error:
            errors[name] = float(error)
    notes = [*notes_of(state.fitted, threads), *_notes(state)]
    if any(remark == "none" and name not in errors for name, remark in remarks.items()):
        notes.append(NO_ERROR)
    if skips_errors:
        notes.append(UNASKED)
    table = Table(
        _head(state, threads), table_rows(estimates, errors, remarks), notes, state.choice
    )
    return Summary(table.text(), estimates, errors, (table,))


def _head(state: CokrigedState, threads: int) -> dict[str, str]:
    log_likelihood = state.log_likelihood(threads)
    head = head_of(state.fitted, log_likelihood)
    counts = ", ".join(f"{len(each.rows):,} of {each.name}" for each in state.responses)
    own = {"Observations": f"{head.pop('Observations')} in {state.size:,} rows: {counts}"}
    for each in state.responses:
        for title, text in each.transform.summary({}, each.observed).items():
            own[f"{title} of {each.name}"] = text
    if len(state.fitted.model.field.terms) > 1:  # each response has one of its own
        head.pop("Effective range", None)
    held = sum(each.transform.degrees_of_freedom for each in state.responses)
    return own | head | {"AIC": f"{aic(state.fitted, log_likelihood) + 2 * held:,.2f}"}


def _principal_errors(state: CokrigedState, threads: int) -> list[Values]:
    fitted = state.fitted
    tables = state.coregionalisation
    is_singular = any(
        keys[0] in fitted.record.free and _rank(table) < tables.count
        for keys, table in zip(tables.table_keys, tables.tables(fitted.values), strict=True)
    )
    return (expected_errors if is_singular else principal_errors)(fitted, threads)


def _lines(state: CokrigedState, errors: list[Values], threads: int) -> Iterator[_Line]:
    fitted = state.fitted
    field = fitted.model.field
    for term, numbers in enumerate(field.terms):
        names = field.name(field.variance(term)), field.name(Parameter("correlation", numbers[0]))
        yield from _of_matrix(state, term, names, errors)
        for key in (x for x in field.keys if x.part in numbers and x.kind != "variance"):
            error = math.hypot(*(each.get(key, 0) for each in errors))
            remark = "none" if key in fitted.record.free else "fixed"
            yield _Line(field.label(key), fitted.values[key], error, remark)
    yield from _of_matrix(state, -1, ("nugget", "nugget_correlation"), errors)

    remark = "as if known" if fitted.model.method == "ols" else "redundant"
    for response, part in zip(state.responses, state.parts, strict=True):
        for name, value in response.transform.held.items():
            yield _Line(f"{name}[{response.name}]", value, 0, "then held")
        (coefficients,), spreads = part.coefficients(threads)
        for name, value, error in zip(part.trend.names, coefficients, spreads, strict=True):
            yield _Line(f"{name}[{response.name}]", value, error, remark)


def _of_matrix(
    state: CokrigedState, number: int, names: tuple[str, str], errors: list[Values]
) -> Iterator[_Line]:
    """The standard errors are by the delta method."""
    keys = state.coregionalisation.table_keys[number]
    matrix = state.matrices()[number]
    units = state.units[number]
    tables = [table_of(keys, error) for error in errors if keys[0] in error]
    changes = units * np.reshape(tables, (-1, *matrix.shape))
    remark = "none" if keys[0] in state.fitted.record.free else "fixed"
    is_there = matrix.diagonal() > _NOTHING * units.diagonal()
    for a, name in enumerate(state.names):
        error = float(np.linalg.norm(changes[:, a, a]))
        yield _Line(f"{names[0]}[{name}]", matrix[a, a], error, remark)
    for a, b in combinations(range(len(matrix)), 2):
        is_seen = number >= 0 or state.coregionalisation.shared[a, b]
        if is_there[a] and is_there[b] and is_seen:
            name = f"{names[1]}[{state.names[a]}, {state.names[b]}]"
            yield _Line(name, *_correlation(matrix, changes, a, b), remark)


def _correlation(matrix: Floats, changes: Floats, a: int, b: int) -> tuple[float, float]:
    scale = math.sqrt(matrix[a, a]) * math.sqrt(matrix[b, b])
    value = float(np.clip(matrix[a, b] / scale, -1, 1))
    growth = changes[:, a, a] / matrix[a, a] + changes[:, b, b] / matrix[b, b]
    return value, float(np.linalg.norm(changes[:, a, b] / scale - value * growth / 2))


def _rank(table: Floats) -> int:
    return int((np.linalg.eigvalsh(table) > _NOTHING).sum())


def _notes(state: CokrigedState) -> Iterator[str]:
    tables = state.coregionalisation
    titles = [*tables.terms.titles, "the nugget"]
    for title, table in zip(titles, tables.tables(state.fitted.values), strict=True):
        if (rank := _rank(table)) < tables.count:
            yield (
                f"The matrix of {title} is singular, with the rank {rank}: some mixture of the "
                "responses has no variance from it. That is allowed, but the intervals take "
                "it for known."
            )
    apart = np.argwhere(np.triu(~tables.shared))
    if len(apart):
        pairs = "; ".join(f"{state.names[a]} and {state.names[b]}" for a, b in apart)
        yield f"No row shows how these errors are correlated, which changes no map: {pairs}."
