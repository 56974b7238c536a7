"""The report of a fit."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from mralp._assess.standard_errors import standard_errors
from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._estimate.fitted import Fitted
from mralp._estimate.state import ModelState
from mralp._messages import Text, joined
from mralp._model.families.base import Family
from mralp._model.parameters import Parameter

_LISTED_FIELDS = 3
_NEGLIGIBLE = 0.05  # the correlation at the effective range


class Summary(NamedTuple):
    text: Text
    estimates: dict[str, float]
    standard_errors: dict[str, float]


def aic(fitted: Fitted, log_likelihood: float) -> float:
    estimated: float = len(fitted.record.free) + fitted.sample.least_squares.size
    estimated += fitted.observation.degrees_of_freedom
    return 2 * estimated - 2 * log_likelihood


def summarise(state: ModelState, threads: int) -> Summary:
    fitted = state.fitted
    parameters = fitted.parameters
    record = fitted.record
    if record.errors is None:
        record.errors = standard_errors(fitted, record.free, threads) if record.free else {}
    estimates = {parameters.label(key): fitted.values[key] for key in parameters.all_keys}
    errors = {parameters.label(key): error for key, error in record.errors.items()}
    free = {parameters.label(key) for key in record.free}
    remarks = {name: "none" if name in free else "fixed" for name in estimates}
    if (warp := fitted.observation.warp) is not None:
        estimates |= warp.estimates
        remarks |= dict.fromkeys(warp.estimates, "then held")
    listed = len(estimates) + _LISTED_FIELDS * len(state.trend.names)
    for name, value, error in _coefficients(state, threads):
        while name in estimates:  # a covariate may be called "nugget"
            name += " (trend)"
        estimates[name] = float(value)
        remarks[name] = "as if known" if fitted.sample.ordinary else "redundant"
        if error:
            errors[name] = float(error)

    evaluation = fitted.evaluation(threads, keep=False)
    head = _head(fitted, fitted.log_likelihood(threads), " km" if state.geographic else "")
    width = max(len(name) for name in [*head, *estimates]) + 2
    lines = [f"{name:{width}}{text}" for name, text in head.items()]
    lines += ["", f"{'':{width}}{'estimate':>13}{'std. error':>15}"]
    for name, value in list(estimates.items())[:listed]:
        shown = f"{errors[name]:.3g}" if name in errors else remarks[name]
        lines.append(f"{name:{width}}{value:13.6g}{shown:>15}")
    notes = [*record.problems, *record.misfits, *_notes(fitted, evaluation.added_nugget)]
    if len(estimates) > listed:
        notes.append("The other fields' coefficients are in `estimates` and in the model's coef_.")
    if not free <= errors.keys():
        notes.append("An estimate at a bound, or on a flat likelihood, has no standard error.")
    if notes:
        lines += ["", *(Text("Note: ", note) for note in notes)]
    if state.choice:
        lines = [state.choice, "", *lines]
    return Summary(joined("\n", lines), estimates, errors)


def _coefficients(state: ModelState, threads: int) -> Iterator[tuple[str, float, float]]:
    """The name, estimate and standard error of each, field by field."""
    estimates, errors = state.coefficients(threads)
    for field, values in enumerate(estimates):
        for name, value, error in zip(state.trend.names, values, errors, strict=True):
            yield name if len(estimates) == 1 else f"{name} (field {field})", value, error


def _head(fitted: Fitted, log_likelihood: float, unit: str) -> dict[str, str]:
    parameters = fitted.parameters
    record = fitted.record
    fields = fitted.sample.fields
    outcome = "did not converge" if record.problems else "converged"
    outcome = f"{outcome} after {record.evaluations} evaluations"
    method = "REML" if fitted.sample.restricted else "maximum likelihood"
    if fitted.sample.ordinary:
        method = f"least squares for the trend, then {method}"
    terms = (
        f"{parameters.name(Parameter('variance', number))} * {part._formula()}"
        for number, part in enumerate(parameters.parts)
    )
    first, *others = (f"{distance:.4g}" for distance in effective_ranges(fitted))
    return {
        "Observations": f"{fitted.sizes.rows:,}"
        + (f" in each of {fields:,} fields" if fields > 1 else ""),
        "Kernel": " + ".join(type(part).__name__ for part in parameters.parts),
        "Covariance": f"{' + '.join(terms)};  h = distance / length_scale",
        "Effective range": f"{' by '.join([first + unit, *others])} (correlation {_NEGLIGIBLE})",
        **_describe_observation(fitted),
        "Method": f"{method}, {outcome if record.free else 'parameters as given'}",
        "Log-likelihood": f"{log_likelihood:,.2f}",
        "AIC": f"{aic(fitted, log_likelihood):,.2f}",
        "Approximation": repr(record.approximation),
        "Plan": _describe_plan(fitted),
    }


def _describe_observation(fitted: Fitted) -> dict[str, str]:
    observation = fitted.observation
    found = {}
    if observation.family is not None:
        found["Family"] = _describe_family(observation.family, fitted.observed.responses)
    if observation.warp is not None:
        found["Transform"] = f"{observation.warp.formula()}; the estimates are on that scale"
    if not observation.stationary:
        found["Local variance"] = "no clear evidence that it varies, so it is the same everywhere"
    if (surfaces := observation.surfaces) is not None:
        points = fitted.sample.points
        spreads = np.sqrt(surfaces.factors(points[:: len(points) // 100_000 + 1]))
        (field, error), (field_up, error_up) = np.quantile(spreads, [0.05, 0.95], axis=0)
        found["Local variance"] = (
            f"std of the field times {field:.2g} to {field_up:.2g}, of the errors times "
            f"{error:.2g} to {error_up:.2g} (90% of rows); "
            f"{surfaces.degrees_of_freedom:,.0f} effective parameters"
        )
    return found


def _describe_family(family: Family, rows: Responses) -> str:
    parts = [family.describe()]
    for side, where in ((-1, "below"), (1, "above")):
        if count := np.count_nonzero(rows.censored == side):
            parts.append(f"{count:,} value(s) {where} their limits")
    return "; ".join(parts)


def effective_ranges(fitted: Fitted) -> list[float]:
    """Where the correlation first becomes negligible, along each axis of the anisotropy."""
    parameters = fitted.parameters
    covariance = fitted.covariance
    number = int(np.argmax([term.directional * term.variance for term in covariance.terms]))
    rows = [parameters.axes.index(key.axis) for key in parameters.lengths(number)]

    def excess(direction: Floats, distance: Floats) -> Floats:
        points = np.multiply.outer(np.atleast_1d(distance), direction)
        return covariance(0 * points[:1], points)[0] / covariance.variance - _NEGLIGIBLE

    ranges = []
    for direction in parameters.rotation(fitted.values, number)[rows]:
        rates = [np.linalg.norm(term.metric @ direction) for term in covariance.terms]
        grid = np.r_[0, np.geomspace(1e-3 / max(rates), 1e6 / min(rates), 2000)]
        along = partial(excess, direction)
        if not len(below := np.flatnonzero(along(grid) < 0)):
            ranges.append(np.inf)
            continue
        ends = grid[below[0] - 1 : below[0] + 1]
        ranges.append(brentq(lambda x, along=along: along(x)[0], *ends, xtol=1e-9 * ends[1]))
    return ranges


def _describe_plan(fitted: Fitted) -> str:
    plan = fitted.sizes
    if plan.levels == 0:
        return "exact (one dense matrix)"
    return (
        f"{plan.leaves:,} {'sparse' if plan.tapered else 'dense'} leaves of up to "
        f"{plan.largest_leaf:,} rows, {plan.levels} levels, {plan.features:,} features, "
        f"largest front {plan.largest_front:,}"
    )


def _notes(fitted: Fitted, added: float) -> list[str]:
    notes = []
    if added:
        notes.append(jitter_message(added))
    if fitted.covariance.variance < 1e-3 * fitted.nugget:
        notes.append("The data show next to no spatial correlation, so a map is just the trend.")
    if fitted.sizes.widening > 1.05:
        notes.append(
            f"To bound time and memory, knots on the longest cuts are up to "
            f"{fitted.sizes.widening:.1f} times as far apart as elsewhere."
        )
    return notes


def jitter_message(added: float) -> str:
    return (
        f"The covariance matrix is numerically singular, so a jitter of {added:.3g} was added to "
        "the nugget. Give a nugget at least that large to avoid it."
    )
