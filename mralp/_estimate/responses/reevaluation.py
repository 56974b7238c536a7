"""The log-likelihood of several responses at other parameters, values or known errors."""

from dataclasses import replace
from typing import Any

import numpy as np

from mralp._estimate.reevaluation import Outcome, Reevaluation
from mralp._estimate.responses.estimation import given_tables
from mralp._estimate.responses.reader import about, columns_of
from mralp._estimate.responses.state import CokrigedState, Response, stacked
from mralp._model.per_row import PerRow
from mralp._model.zeros import with_other_values


def _with_data(state: CokrigedState, y: Any, noise: Any) -> list[Response]:
    if y is None:
        y = np.full((state.size, len(state.responses)), np.nan)
        for column, response in zip(y.T, state.responses, strict=True):
            column[response.rows] = response.observed.values[:, 0]
    columns = columns_of(y, state.size, PerRow(noise), state.fitted.model.family, state.names)
    responses = []
    for response, part, column in zip(state.responses, state.parts, columns, strict=True):
        with about(response.name, column.rows):
            if not np.array_equal(column.rows, response.rows):
                raise ValueError("y must have NaN just where the fitted one had. Or fit again.")
            response.transform.require_in_domain(column.values)
            observed = with_other_values(part.fitted.model, response.observed, column.values)
            if not np.array_equal(
                observed.responses.censored, response.observed.responses.censored
            ):
                raise ValueError("y must have zeros just where the fitted one had. Or fit again.")
        if noise is not None:
            observed = replace(observed, noise=column.per_row.noise_variance)
        responses.append(replace(response, observed=observed))
    return responses


def reevaluated(
    state: CokrigedState,
    kernel: Any,
    matrices: tuple[Any, Any],
    data: tuple[Any, Any],
    gradient: bool,
    threads: int,
) -> Outcome:
    """The `matrices` are those of the terms and the nugget, and the `data` y and its known errors.

    A variance in the kernel multiplies its term's matrix.
    """
    fitted = state.fitted
    model, values = fitted.model.changed(fitted.values, kernel, None)
    terms = model.field
    if terms.terms != fitted.model.field.terms:
        raise ValueError("kernel must have as many terms as the fitted one. For others, fit again.")
    variances = [terms.variance(term) for term in range(len(terms.terms))]
    factors = {} if kernel is None else terms.given()
    unit = terms.like(terms.kernel_at(values | dict.fromkeys(variances, 1.0)))
    tables = replace(state.coregionalisation, terms=unit)
    model = replace(model, responses=tables)
    values |= given_tables(tables, state.units, *matrices)
    values |= {key: factors.get(key, 1.0) / key.size for key in variances}

    responses = list(state.responses)
    y = noise = None
    if any(each is not None for each in data):
        responses = _with_data(state, *data)
        sample = stacked(responses)
        y, noise = sample.values, sample.error_variances(0)
    outcome = Reevaluation(fitted, model, values, gradient, False, threads).total(y, noise)
    value = outcome.value + sum(response.log_jacobian(model.method) for response in responses)
    if not gradient:
        return outcome._replace(value=value)

    slopes = dict(outcome.gradient)
    by_tables = []
    for keys, units in zip(tables.table_keys, state.units, strict=True):
        by_entry = slopes.pop(tables.name(keys[0]))
        by_tables.append((by_entry + np.diag(by_entry.diagonal())) / 2 / units)
    for key in variances:
        slopes[terms.name(key)] /= key.size
    slopes |= {"coregionalization": np.array(by_tables[:-1]), "nugget": by_tables[-1]}
    return outcome._replace(value=value, gradient=slopes)
