"""The trend and each term of the sum, apart."""

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.targets import Targets
from mralp._estimate.fitted import Fitted
from mralp._inference.engines.choice import engine_for
from mralp._inference.engines.sums import SumEngine, for_terms
from mralp._inference.likelihood import Likelihood
from mralp._inference.posterior import GaussianPosterior
from mralp._plan.sums import Split, split_of
from mralp._solver.sums.plan import SumPlan
from mralp._solver.sums.solver import SumPosterior
from mralp.approximations import Adaptive, Neighbours, resolve


class TermPredictor:
    """Means and variances, as two rows, on the scale of the stationary model."""

    def __init__(self, fitted: Fitted, threads: int) -> None:
        self._fitted = fitted
        self._threads = threads
        self._apart = _with_one_main_term(fitted, threads)
        self._posterior, self._coefficients = self._apart.predictors(threads)[0][0]
        self._trend = fitted.posterior.predictors(threads)[0][0][1]

    def trend(self, basis: Floats) -> Floats:
        moments = self._trend.moments_of(basis, True)
        moments[0] += basis @ self._fitted.sample.least_squares[:, 0]
        return moments

    def term(self, term: int, points: Floats, basis: Floats) -> Floats:
        """Plus the part of the trend that has this basis."""
        number = self._fitted.model.field.addends.index(term)
        moments = np.empty((2, len(points)))
        for chunk in self._apart.likelihood.solver.sizes.chunks(len(points)):
            question = self._coefficients, points[chunk], basis[chunk]
            if isinstance(self._posterior, SumPosterior):
                moments[:, chunk] = self._posterior.predict_addend(number, *question, self._threads)
            else:
                moments[:, chunk] = self._posterior.predict(*question, True, self._threads)
        moments[0] += basis @ self._fitted.sample.least_squares[:, 0]
        return moments

    def all_terms(self, targets: Targets) -> Floats:
        """2 x (1 + terms) x targets, in the user's units. The means add up to the model's own.

        Where two approximations differ, the least certain field takes the difference.
        """
        points = targets.points
        terms = range(len(self._fitted.model.field.terms))
        moments = [self.trend(targets.basis)]
        moments += [self.term(term, points, 0 * targets.basis) for term in terms]
        means, variances = np.stack(moments, axis=1)
        if len(points):
            whole = self._fitted.posterior.predict(targets, False, self._threads)[0]
            field = self._fitted.model.field
            are_fields = [bool(field.lengths(numbers[0])) for numbers in field.terms]
            doubts = variances[1:].mean(axis=1) * are_fields
            means[1 + doubts.argmax()] += whole - means.sum(axis=0)
        return np.array([means, np.sqrt(variances)]) * targets.scale


def _with_one_main_term(fitted: Fitted, threads: int) -> GaussianPosterior:
    """A solver cannot tell its own terms apart, so all but the roughest become columns."""
    plan = fitted.plan
    covariance = fitted.covariance
    main = plan.main if isinstance(plan, SumPlan) else covariance.addends
    if len(main) <= 1:
        return fitted.posterior
    used = fitted.record.approximation
    if not isinstance(used, Adaptive | Neighbours):
        used = resolve("exact") if fitted.solver_name == "exact" else Adaptive()
    engine = for_terms(engine_for(used, fitted.record.seed, threads), fitted.model.field, True)
    assert isinstance(engine, SumEngine)
    split = split_of(fitted.sample.points, covariance)
    if len(split.main) > 1:
        split = split._replace(main=(_roughest(fitted, split),))
    apart = engine.plan(fitted.sample, covariance, fitted.nugget, split)
    assert apart is not None
    return fitted.posterior.on(Likelihood.on(fitted.sample, apart, fitted.model.method))


def _roughest(fitted: Fitted, split: Split) -> int:
    """Between rows that are near each other."""
    points = fitted.covariance.unlabelled(fitted.sample.points.take(split.dimensions, axis=1))
    step = np.ptp(points, axis=0)[None] / len(points) ** (1 / points.shape[1])

    def change(number: int) -> float:
        field = split._replace(main=(number,)).field(fitted.covariance).typical
        return float(field.variance - field(0 * step, step)[0, 0])

    return max(split.main, key=change)
