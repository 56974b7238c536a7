"""The report of a fit."""

from collections.abc import Iterator
from typing import NamedTuple

from mralp._estimate.fitted import Fitted
from mralp._estimate.hurdle import PART_NAMES, HurdleState
from mralp._estimate.state import ModelState
from mralp._estimate.uncertainty import standard_errors
from mralp._messages import Text, joined
from mralp._solver.neighbours.plan import GroupPlan, GroupSize
from mralp._solver.plan import PlanSize
from mralp._solver.protocol import Size
from mralp._solver.sums.plan import SumPlan

_LISTED_REPLICATES = 3
_QUICK = 500_000  # rows, times the parameters that each take a gradient
UNASKED = "Standard errors of the covariance take some time at this size. summary() finds them."
WIDENED = "To bound time and memory, knots on the longest cuts are up to"
UNLISTED = "The other fields' coefficients are in `estimates` and in the model's coef_."
NO_ERROR = "An estimate at a bound, or on a flat likelihood, has no standard error."


class Table(NamedTuple):
    """The summary of one model, or of one part of a hurdle."""

    head: dict[str, str]
    rows: list[tuple[str, str, str]]  # a name, its estimate, and its standard error or a remark
    notes: list[str]
    choice: str | None
    title: str = ""

    def text(self) -> Text:
        width = max(len(name) for name in [*self.head, *(row[0] for row in self.rows)]) + 2
        lines = [self.choice, ""] if self.choice else []
        lines += [f"{name:{width}}{text}" for name, text in self.head.items()]
        lines += ["", f"{'':{width}}{'estimate':>13}{'std. error':>15}"]
        lines += [f"{name:{width}}{value:>13}{error:>15}" for name, value, error in self.rows]
        if self.notes:
            lines += ["", *(Text("Note: ", note) for note in self.notes)]
        return joined("\n", lines)


class Summary(NamedTuple):
    text: Text
    estimates: dict[str, float]
    standard_errors: dict[str, float]
    tables: tuple[Table, ...]


def aic(fitted: Fitted, log_likelihood: float) -> float:
    estimated: float = len(fitted.record.free) + fitted.sample.least_squares.size
    estimated += fitted.model.degrees_of_freedom
    estimated -= len(fitted.model.unseen(fitted.values).keys() & fitted.record.free)
    return 2 * estimated - 2 * log_likelihood


def has_slow_errors(fitted: Fitted) -> bool:
    record = fitted.record
    is_known = record.errors is not None or record.principal_errors is not None
    return not is_known and fitted.sample.size * len(record.free) > _QUICK


def summarise(state: ModelState, threads: int, is_quick: bool) -> Summary:
    fitted = state.fitted
    model = fitted.model
    record = fitted.record
    skips_errors = is_quick and has_slow_errors(fitted)
    if record.errors is None and not skips_errors:
        record.errors = standard_errors(fitted, threads)
    estimates = {model.label(key): fitted.values[key] for key in model.keys}
    errors = {model.label(key): error for key, error in (record.errors or {}).items()}
    free = {model.label(key) for key in record.free}
    lacking = "" if skips_errors else "none"
    remarks = {name: lacking if name in free else "fixed" for name in estimates}
    estimates |= model.held
    remarks |= dict.fromkeys(model.held, "then held")
    listed = len(estimates) + _LISTED_REPLICATES * len(state.trend.names)
    for name, value, error in _coefficients(state, threads):
        while name in estimates:  # a covariate may be called "nugget"
            name += " (trend)"
        estimates[name] = float(value)
        remarks[name] = "as if known" if fitted.model.method == "ols" else "redundant"
        if error:
            errors[name] = float(error)

    head = head_of(fitted, fitted.posterior.log_likelihood(threads))
    notes = notes_of(fitted, threads)
    if len(estimates) > listed:
        notes.append(UNLISTED)
    if not free <= errors.keys():
        notes.append(UNASKED if skips_errors else NO_ERROR)
    table = Table(head, table_rows(estimates, errors, remarks)[:listed], notes, state.choice)
    return Summary(table.text(), estimates, errors, (table,))


def table_rows(
    estimates: dict[str, float], errors: dict[str, float], remarks: dict[str, str]
) -> list[tuple[str, str, str]]:
    return [
        (name, f"{value:.6g}", f"{errors[name]:.3g}" if name in errors else remarks[name])
        for name, value in estimates.items()
    ]


def summarise_parts(hurdle: HurdleState, threads: int, is_quick: bool) -> Summary:
    values = [state.fitted.posterior.log_likelihood(threads) for state in hurdle.parts]
    criteria = (aic(state.fitted, x) for state, x in zip(hurdle.parts, values, strict=True))
    head = {
        "Family": f"{hurdle.family.identifier}: presence times the amount above zero",
        "Log-likelihood": f"{sum(values):,.2f}",
        "AIC": f"{sum(criteria):,.2f}",
    }
    lines = [f"{name:16}{text}" for name, text in head.items()]
    tables = [Table(head, [], [], None)]
    estimates: dict[str, float] = {}
    errors: dict[str, float] = {}
    for name, state in zip(PART_NAMES, hurdle.parts, strict=True):
        part = summarise(state, threads, is_quick)
        lines += ["", name.capitalize(), "-" * len(name), part.text]
        tables.append(part.tables[0]._replace(title=name.capitalize()))
        estimates |= {f"{name}: {key}": x for key, x in part.estimates.items()}
        errors |= {f"{name}: {key}": x for key, x in part.standard_errors.items()}
    return Summary(joined("\n", lines), estimates, errors, tuple(tables))


def _coefficients(state: ModelState, threads: int) -> Iterator[tuple[str, float, float]]:
    """The name, estimate and standard error of each, field by field."""
    estimates, errors = state.coefficients(threads)
    for replicate, values in enumerate(estimates):
        for name, value, error in zip(state.trend.names, values, errors, strict=True):
            yield name if len(estimates) == 1 else f"{name} (field {replicate})", value, error


def head_of(fitted: Fitted, log_likelihood: float) -> dict[str, str]:
    model = fitted.model
    record = fitted.record
    replicates = fitted.sample.replicates
    outcome = "did not converge" if record.problems else "converged"
    outcome = f"{outcome} after {record.evaluations} evaluations"
    method = "REML" if fitted.model.method == "reml" else "maximum likelihood"
    if fitted.model.method == "ols":
        method = f"least squares for the trend, then {method}"
    return {
        "Observations": f"{fitted.sizes.rows:,}"
        + (f" in each of {replicates:,} fields" if replicates > 1 else ""),
        **model.summary(fitted.values, fitted.observed),
        "Method": f"{method}, {outcome if record.free else 'parameters as given'}",
        "Log-likelihood": f"{log_likelihood:,.2f}",
        "AIC": f"{aic(fitted, log_likelihood):,.2f}",
        "Approximation": repr(record.approximation),
        "Plan": _describe_plan(fitted),
    }


def _describe_plan(fitted: Fitted) -> str:
    plan = fitted.posterior.likelihood.plan
    if not isinstance(plan, SumPlan):
        return _describe_solver(fitted.sizes, plan)
    largest = max(plan.blocks, key=lambda block: len(block.rows)).plan
    parts = [_describe_solver(largest.sizes, largest)] if largest else []
    if len(plan.blocks) > 1:
        parts = [f"{len(plan.blocks):,} classes, the largest with {parts[0]}"]
    for number, knots in plan.knots.items():
        kind = "knots" if knots.of_rows is None else "exact values"
        parts.append(f"term {fitted.model.field.addends[number] + 1} by {len(knots.rows):,} {kind}")
    return "; ".join(parts) or "exact"


def _describe_solver(plan: Size, whole: object) -> str:
    if isinstance(plan, GroupSize):
        assert isinstance(whole, GroupPlan)
        groups = f"neighbours: {plan.groups:,} groups of {plan.own}, each given {plan.given} more"
        return f"{groups}; {_describe_kriging(whole)}"
    assert isinstance(plan, PlanSize)
    if plan.levels == 0:
        return "exact (one dense matrix)"
    return (
        f"{plan.leaves:,} {'sparse' if plan.tapered else 'dense'} leaves of up to "
        f"{plan.largest_leaf:,} rows, {plan.levels} levels, {plan.features:,} features, "
        f"largest front {plan.largest_front:,}"
    )


def _describe_kriging(plan: GroupPlan) -> str:
    if plan.tree is not None:
        return "a tree predicts"
    return "predictions are exact" if plan.kriges_densely else f"{plan.kriging_width - 1} predict"


def notes_of(fitted: Fitted, threads: int) -> list[str]:
    notes = [*fitted.record.problems, *fitted.record.misfits]
    if added := fitted.posterior.evaluation(threads, keep=False).added_nugget:
        notes.append(jitter_message(added))
    if fitted.covariance.variance < 1e-3 * fitted.nugget:
        notes.append("The data show next to no spatial correlation, so a map is just the trend.")
    plan = fitted.posterior.likelihood.plan
    plans = [block.plan for block in plan.blocks] if isinstance(plan, SumPlan) else [plan]
    if any(isinstance(each, GroupPlan) and each.falls_short for each in plans):
        notes.append(
            "To bound the time, the groups have fewer neighbours than this accuracy would take."
            " approximation_error() says how much log-likelihood that loses."
        )
    if isinstance(fitted.sizes, PlanSize) and fitted.sizes.widening > 1.05:
        notes.append(f"{WIDENED} {fitted.sizes.widening:.1f} times as far apart as elsewhere.")
    return notes


def jitter_message(added: float) -> str:
    return (
        f"The covariance matrix is numerically singular, so a jitter of {added:.3g} was added to "
        "the nugget. Give a nugget at least that large to avoid it."
    )


def copies_message(fitted: Fitted) -> str:
    unit = "value" if fitted.sample.is_stacked else "row"
    return (
        f"{fitted.record.copies:,} {unit}(s) repeat an earlier one exactly, value included, and "
        "were left out of the estimates; the model still has them. If they were entered twice, "
        "drop them."
    )
