"""Terms that may not mean what the user meant, and those that are approximated coarsely."""

from collections.abc import Iterator

import numpy as np

from mralp._estimate.fitted import Fitted
from mralp._messages import Argument, Problem, Text
from mralp._solver.sums.plan import SumPlan

_FEW_VALUES = 50  # of a column of whole numbers that looks like classes
_NOTABLE_LOSS = 0.003  # of log-likelihood, for each row


def doubtful_terms(fitted: Fitted) -> Iterator[Problem]:
    field = fitted.model.field
    points = fitted.observed.points
    for term, numbers in enumerate(() if field.is_plain else field.terms):
        title = field.titles[term]
        for part, binding in ((field.parts[i], field.bindings[i]) for i in numbers):
            if binding.by is not None and binding.active and _are_labels(points[:, binding.by]):
                yield Problem(
                    f"In {title}, the field multiplies the numbers in that column, which look like "
                    "labels.",
                    "For an independent field in each class, make the column categorical.",
                )
            if binding.active and binding.classes and not np.ptp(points[:, binding.classes]):
                yield Problem(f"{title} has one class, so it is a plain field.", "Leave out by.")
            spline = binding.spline
            if spline and not spline.is_cyclic and len(spline.knots) < part.size:
                yield Problem(
                    f"{title} has only {len(spline.knots)} different values, so it has as many "
                    f"basis functions, and not {part.size}.",
                    "Lower its size, or make the column categorical.",
                )
    yield from _idle_coordinates(fitted)


def _are_labels(x: np.ndarray) -> bool:
    """Such as years: a few whole numbers, far from zero."""
    is_narrow = np.ptp(x) < min(_FEW_VALUES, abs(x).min() / 10)
    return bool(is_narrow and (x == np.round(x)).all())


def _idle_coordinates(fitted: Fitted) -> Iterator[Problem]:
    space = fitted.model.field.space
    used = fitted.covariance.inputs
    idle = [
        s.label
        for s in space.slots
        if 0 <= s.dimension < space.dimensions and s.dimension not in used
    ]
    if idle and fitted.covariance.active:
        yield Problem(
            f"No term acts on the coordinate(s) {', '.join(map(repr, idle))}.",
            Text("To make them covariates, name the others in ", Argument("coords"), "."),
        )


def too_coarse(fitted: Fitted) -> Iterator[Problem]:
    plan = fitted.posterior.likelihood.plan
    if not isinstance(plan, SumPlan):
        return
    field = fitted.model.field
    if plan.loss > _NOTABLE_LOSS * plan.size:
        numbers = [number for number, knots in plan.knots.items() if knots.of_rows is None]
        yield Problem(
            f"{' and '.join(field.titles[field.addends[number]] for number in numbers)} has more "
            f"detail than its knots can carry, and the rest counts as noise. That costs about "
            f"{plan.loss:,.0f} in log-likelihood, and blurs that term's map.",
            Text("Try ", Argument("approximation", "accurate"), ", or fit smaller regions."),
        )
    if fitted.solver_name == "tree" and plan.main_of(fitted.covariance).has_products:
        yield Problem(
            "The tree approximates a product of kernels coarsely.",
            "Check approximation_error(), or use one kernel with a length scale for each axis.",
        )
