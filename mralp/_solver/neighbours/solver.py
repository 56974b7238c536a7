"""The solver of a plan of groups. protocol.py describes its methods.

It keeps nothing but the data and their errors, so every question is one pass over the groups.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._solver.covariance import Covariance, Gradient
from mralp._solver.neighbours.cluster import SpreadFactor
from mralp._solver.neighbours.cokriging import kriging_for
from mralp._solver.neighbours.dense import DenseKriging
from mralp._solver.neighbours.factor import LEAST_PIVOT, Factor, Places, Products, Task
from mralp._solver.neighbours.kriging import Kriging
from mralp._solver.neighbours.plan import GroupPlan, GroupSize
from mralp._solver.neighbours.repeats import Repeats
from mralp._solver.protocol import Coefficients, error_variances
from mralp._solver.workers import Workers


class GroupSolver:
    def __init__(self, plan: GroupPlan, workers: Workers | None = None) -> None:
        self.plan = plan
        self.workers = workers
        self.whole = Factor(plan.points, plan.members, plan.given)
        self.factor = self.whole if workers is None else SpreadFactor(self.whole, workers)

    @property
    def sizes(self) -> GroupSize:
        return self.plan.sizes

    def place(self, array: Floats) -> Floats:
        return array[self.plan.order]

    def collect(self, placed: Floats) -> Floats:
        array = np.empty_like(placed)
        array[self.plan.order] = placed
        return array

    def columns(self, placed: Floats, chosen: Integers) -> Floats:
        return placed.take(chosen, axis=1)

    def prior(self, covariance: Covariance, jitter: float, keep: bool) -> "GroupPrior":
        return GroupPrior(self, covariance, jitter)


@dataclass(frozen=True, eq=False)
class GroupPrior:
    solver: GroupSolver
    covariance: Covariance
    jitter: float  # has no use, as there are no features

    def condition(
        self,
        data: Floats,
        noise: Floats | None,
        nugget: float,
        threads: int,
        keep: bool,
        for_gradient: bool = False,
    ) -> "GroupPosterior":
        return self.precision(len(data), noise, nugget).given(data, threads, for_gradient)

    def precision(self, rows: int, noise: Floats | None, nugget: float) -> "Precision":
        errors, shares = error_variances(rows, noise, nugget)
        counts = self.solver.plan.repeats
        if counts is None:
            return Precision(self, errors, shares, None)
        repeats = Repeats(counts, errors, LEAST_PIVOT * self.covariance.variance)
        return Precision(self, repeats.errors, shares, repeats)


@dataclass(frozen=True, eq=False)
class Precision:
    """Σ⁻¹, of all the rows."""

    prior: GroupPrior
    errors: Floats  # of the places
    shares: Floats | None  # each row's, of the nugget
    repeats: Repeats | None

    def at_places(self, data: Floats) -> Floats:
        return np.ascontiguousarray(data if self.repeats is None else self.repeats.means(data))

    def products(self, data: Floats, task: Task, threads: int) -> Products:
        """With results by row, and not by place."""
        factor = self.prior.solver.factor
        arguments = self.prior.covariance, self.errors, self.at_places(data)
        products = factor.products(*arguments, task, threads)
        if self.repeats is None or not task.solve:
            return products
        return products._replace(by_place=self.repeats.spread(data, products.by_place))

    @property
    def errors_are_alike(self) -> bool:
        """Whether they all change as the nugget does."""
        return self.shares is None and self.repeats is None

    def given(self, data: Floats, threads: int, for_gradient: bool = False) -> "GroupPosterior":
        """With a trend of one term at most, the gradient can come from the same pass."""
        task = Task()
        if for_gradient and self.errors_are_alike:
            task = Task(differentiate=data.shape[1] == 1, in_parts=data.shape[1] == 2)
        log_determinant, gram, derivatives, _ = self.products(data, task, threads)
        if self.repeats is not None:
            log_determinant += self.repeats.log_determinant
            gram = gram + self.repeats.gram(data)
        return GroupPosterior(
            self, data, float(log_determinant), gram, derivatives if any(task) else None
        )

    def gradient(
        self, residuals: Floats, threads: int, by_rows: bool
    ) -> tuple[Gradient, Floats | None]:
        """The first column is their mean, and the others' squares add up to their variance."""
        needs_rows = by_rows or not self.errors_are_alike
        task = Task(solve=needs_rows, invert=needs_rows, differentiate=True)
        *_, (sums,), rows = self.products(residuals, task, threads)
        by_nugget = sums[0]
        if not self.errors_are_alike:
            by_nugget = np.sum(rows[:, -1] * (1 if self.shares is None else self.shares))
        gradient = self.prior.covariance.gradient(sums[1:], 0.0, float(by_nugget))
        return gradient, rows[:, [0, -1]] if by_rows else None

    def precisions(self, residuals: Floats, threads: int) -> Floats:
        rows = self.products(residuals, Task(solve=True, invert=True), threads).by_place
        return np.column_stack([rows[:, 0], rows[:, -1], (rows[:, 1:-1] ** 2).sum(axis=1)])


@dataclass(frozen=True, eq=False)
class GroupPosterior:
    precision: Precision
    data: Floats
    log_determinant: float
    gram: Floats
    derivatives: Floats | None  # in the parts that 1, -β and β² multiply
    _dense: list[DenseKriging] = field(default_factory=list)  # once it has been needed

    def with_data(self, data: Floats, threads: int) -> "GroupPosterior":
        return self.precision.given(data, threads)

    def _residuals(self, coefficients: Coefficients) -> Floats:
        """Their mean, and then columns whose squares add up to their variance."""
        return self.data @ np.hstack([-coefficients.mean, coefficients.root()])

    def gradient(
        self, coefficients: Coefficients, threads: int, by_rows: bool = False
    ) -> tuple[Gradient, Floats | None]:
        precision = self.precision
        mean, covariance = coefficients
        if self.derivatives is not None and not by_rows and mean[-1, 0] == -1:
            powers = np.array([1, -mean[0, 0], mean[0, 0] ** 2 + covariance[0, 0]])
            sums = powers[: len(self.derivatives)] @ self.derivatives
            return precision.prior.covariance.gradient(sums[1:], 0.0, float(sums[0])), None
        return precision.gradient(self._residuals(coefficients), threads, by_rows)

    def precisions(self, coefficients: Coefficients, threads: int) -> Floats:
        return self.precision.precisions(self._residuals(coefficients), threads)

    def solve(self, mean: Floats, threads: int) -> Floats:
        return self.precision.products(self.data @ -mean, Task(solve=True), threads).by_place

    def _places(self) -> Places:
        precision = self.precision
        points = precision.prior.solver.plan.points
        return Places(points, precision.errors, precision.at_places(self.data))

    @cached_property
    def kriging(self) -> Kriging:
        prior = self.precision.prior
        plan = prior.solver.plan
        return kriging_for(prior.covariance, self._places(), plan.frame, plan.kriging_width)

    def dense_kriging(self, threads: int) -> DenseKriging | None:
        prior = self.precision.prior
        if not prior.solver.plan.kriges_densely:
            return None
        if not self._dense:
            self._dense[:] = [DenseKriging(prior.covariance, self._places(), threads)]
        return self._dense[0]

    def predict(
        self,
        coefficients: Coefficients,
        points: Floats,
        columns: Floats,
        variances: bool,
        threads: int,
    ) -> Floats:
        kriging = self.dense_kriging(threads) or self.kriging
        loadings, own = kriging(points, columns, threads)
        results = coefficients.moments_of(loadings, variances)
        if variances:
            results[-1] += own
        return results
