"""The report of a fit."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq

from mralp._results.fitted import Fitted
from mralp._results.uncertainty import standard_errors
from mralp.approximations import Approximation
from mralp.engine.arrays import Floats
from mralp.estimation.parameters import Key, Values

_NEGLIGIBLE = 0.05  # the correlation at the effective range


@dataclass(eq=False)
class History:
    """How a fit went."""

    approximation: Approximation
    seed: int
    free: tuple[Key, ...]
    evaluations: int
    problems: tuple[str, ...]
    errors: Values | None = None  # computed when first wanted


class Report(str):
    """Text that shows as itself in a notebook or at the prompt, with its table as two dicts."""

    estimates: dict[str, float]
    standard_errors: dict[str, float]

    def __repr__(self) -> str:
        return str(self)


def aic(fitted: Fitted, history: History) -> float:
    estimated = len(history.free) + fitted.sample.basis.shape[1]
    return float(2 * estimated - 2 * fitted.evaluation.values[0])


def summarise(fitted: Fitted, history: History, threads: int) -> Report:
    if history.errors is None:
        history.errors = standard_errors(fitted, history.free, threads) if history.free else {}
    parameters, trend = fitted.parameters, fitted.trend
    estimates = {parameters.label(key): fitted.values[key] for key in parameters.keys}
    errors = {parameters.label(key): error for key, error in history.errors.items()}
    free = {parameters.label(key) for key in history.free}
    remarks = {name: "none" if name in free else "fixed" for name in estimates}
    for name, value, error in zip(
        trend.names, fitted.coefficients, fitted.coefficient_errors, strict=True
    ):
        while name in estimates:  # a covariate may be called "nugget"
            name += " (trend)"
        estimates[name], remarks[name] = float(value), "redundant"
        errors |= {name: float(error)} if error else {}

    head = _head(fitted, history)
    width = max(len(name) for name in [*head, *estimates]) + 2
    lines = [f"{name:{width}}{text}" for name, text in head.items()]
    lines += ["", f"{'':{width}}{'estimate':>13}{'std. error':>15}"]
    for name, value in estimates.items():
        error = f"{errors[name]:.3g}" if name in errors else remarks[name]
        lines.append(f"{name:{width}}{value:13.6g}{error:>15}")
    notes = [*history.problems, *_notes(fitted)]
    if not free <= errors.keys():
        notes.append("An estimate at a bound, or on a flat likelihood, has no standard error.")
    report = Report("\n".join(lines + [""] * bool(notes) + [f"Note: {note}" for note in notes]))
    report.estimates, report.standard_errors = estimates, errors
    return report


def _head(fitted: Fitted, history: History) -> dict[str, str]:
    outcome = "did not converge" if history.problems else "converged"
    outcome = f"{outcome} after {history.evaluations} evaluations"
    method = "REML" if fitted.sample.restricted else "maximum likelihood"
    parameters, unit = fitted.parameters, " km" * (fitted.layout.globe is not None)
    terms = (
        f"{parameters.name(Key('variance', number))} * {part._formula()}"
        for number, part in enumerate(parameters.parts)
    )
    first, *others = (f"{distance:.4g}" for distance in effective_ranges(fitted))
    return {
        "Observations": f"{fitted.outline.rows:,}",
        "Kernel": " + ".join(type(part).__name__ for part in parameters.parts),
        "Covariance": f"{' + '.join(terms)};  h = distance / length_scale",
        "Effective range": f"{' by '.join([first + unit, *others])} (correlation {_NEGLIGIBLE})",
        "Method": f"{method}, {outcome if history.free else 'parameters as given'}",
        "Log-likelihood": f"{fitted.evaluation.values[0]:,.2f}",
        "AIC": f"{aic(fitted, history):,.2f}",
        "Approximation": repr(history.approximation),
        "Plan": _describe_plan(fitted),
    }


def effective_ranges(fitted: Fitted) -> list[float]:
    """Where the correlation first becomes negligible, along each axis of the anisotropy."""
    parameters, covariance = fitted.parameters, fitted.covariance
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
    plan = fitted.outline
    if plan.levels == 0:
        return "exact (one dense matrix)"
    return (
        f"{plan.leaves:,} {'sparse' if plan.tapered else 'dense'} leaves of up to "
        f"{plan.largest_leaf:,} rows, {plan.levels} levels, {plan.features:,} features, "
        f"largest front {plan.largest_front:,}"
    )


def _notes(fitted: Fitted) -> list[str]:
    notes = []
    if added := fitted.evaluation.evidence.added_nugget:
        notes.append(jitter_message(added))
    if fitted.covariance.variance < 1e-3 * fitted.covariance.nugget:
        notes.append("The data show next to no spatial correlation, so a map is just the trend.")
    if fitted.outline.widening > 1.05:
        notes.append(
            f"To bound time and memory, knots on the longest cuts are up to "
            f"{fitted.outline.widening:.1f} times as far apart as elsewhere."
        )
    return notes


def jitter_message(added: float) -> str:
    return (
        f"The covariance matrix is numerically singular, so a jitter of {added:.3g} was added to "
        "the nugget. Give a nugget at least that large to avoid it."
    )
