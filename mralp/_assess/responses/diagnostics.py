"""Quick checks of each response against all the other values."""

from collections.abc import Iterator

import numpy as np
from scipy import stats
from scipy.special import ndtri

from mralp._assess.approximation_error import approximation_error
from mralp._assess.diagnostics.neighbour_residuals import FALSE_ALARMS
from mralp._assess.diagnostics.remedies import NO_REMEDY
from mralp._assess.diagnostics.residuals import FEWEST_ROWS
from mralp._assess.diagnostics.rows import reversed_sides
from mralp._assess.diagnostics.terms import doubtful_terms, too_coarse
from mralp._core.arrays import Floats, Integers
from mralp._estimate.fitted import Fitted
from mralp._estimate.responses.state import CokrigedState, Response
from mralp._messages import Argument, Problem, Row, Text, joined, with_rows_of
from mralp._model.zeros import are_many_zeros
from mralp._solver.neighbours.plan import GroupPlan
from mralp._solver.sums.plan import SumPlan

_NAMED = 5  # wild rows
_FEW = 0.02  # the share of rows that may be called wild
_SKEWNESS = 0.5
_NOTABLE_LOSS = 0.005  # of log-likelihood, for each value
_FEW_VALUES = 10  # of a response, beyond its trend's terms and for each other response


def response_misfits(state: CokrigedState, threads: int) -> Iterator[str]:
    fitted = state.fitted
    yield from too_coarse(fitted)
    yield from _too_few_neighbours(fitted, threads)
    if not fitted.record.free:
        return
    yield from doubtful_terms(fitted)
    mean, variance, _ = fitted.posterior.cavities(threads, rough=True)
    errors = (fitted.sample.values[:, 0] - mean) / np.sqrt(
        variance + fitted.sample.error_variances(0)
    )
    for response, values in zip(state.responses, state.value_ranges, strict=True):
        for problem in _problems(response, errors[values], len(state.responses), len(errors)):
            yield with_rows_of(response.rows, problem, f"In the response {response.name!r}: ")


def _too_few_neighbours(fitted: Fitted, threads: int) -> Iterator[Problem]:
    """Where the tree would be too large to take their place."""
    plan = fitted.plan
    plans = [block.plan for block in plan.blocks] if isinstance(plan, SumPlan) else [plan]
    if not any(isinstance(each, GroupPlan) and each.falls_short for each in plans):
        return
    if (loss := approximation_error(fitted.gathered(), threads)) > _NOTABLE_LOSS * plan.size:
        yield Problem(
            f"Neighbours see too little of these fields. That costs about {loss:,.0f} in "
            "log-likelihood, and may make the maps rougher than they should be.",
            "Keep the responses that help most, or fit smaller regions.",
        )


def _problems(response: Response, errors: Floats, count: int, in_all: int) -> Iterator[Problem]:
    observed = response.observed
    yield from reversed_sides(observed.responses)
    if observed.size < observed.basis.shape[1] + _FEW_VALUES * count**0.5:
        yield Problem(
            f"{observed.size} values say little about its correlations with the others, and "
            "the intervals take those for known, so they are too narrow.",
            "Compare with a fit of that response alone.",
        )
    exact = np.flatnonzero(observed.responses.censored == 0)
    if response.transform.is_estimated and are_many_zeros(observed.values[exact]):
        yield Problem(
            "Its many zeros have to be taken for exact values, so zero gets too small a chance.",
            Text(
                "Use ",
                Argument("approximation", "balanced"),
                " and ",
                Argument("method", "ml"),
                ".",
            ),
        )
    if len(exact) < FEWEST_ROWS:
        return
    sizes = abs(errors[exact])
    wild = exact[np.argsort(-sizes)][: (sizes > -ndtri(FALSE_ALARMS / 40 / in_all)).sum()]
    if len(wild) > max(_FEW * len(exact), 3):
        yield _not_normal(response, "have long tails")
        return
    if len(wild):
        yield _wild(wild)
    rest = errors[np.setdiff1d(exact, wild)]
    is_skewed = len(exact) == observed.size and abs(skewness := stats.skew(rest)) > _SKEWNESS
    if is_skewed and stats.skewtest(rest).pvalue < FALSE_ALARMS / count / 2:
        yield _not_normal(response, f"are skewed (skewness {skewness:.1f})")


def _wild(rows: Integers) -> Problem:
    names = [Row(int(row)) for row in rows[:_NAMED]]
    listed = joined("; ", [*names, "and others"] if len(rows) > _NAMED else names)
    cause = Text(f"{len(rows):,} row(s) are wild, far from what the others predict: ", listed, ".")
    return Problem(cause, "Check them, and empty or correct any that are wrong.", rows.tolist())


def _not_normal(response: Response, how: str) -> Problem:
    remedy = NO_REMEDY
    if response.transform.is_identity and response.observed.values.min() >= 0:
        remedy = Text("Try ", Argument("transform", "power"), ".")
    return Problem(
        f"The errors are far from Gaussian: they {how}, so the intervals are off.", remedy
    )
