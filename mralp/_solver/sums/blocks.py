"""The solvers of a plan's independent classes as one, in the caller's order of rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._solver.covariance import Covariance, Gradient
from mralp._solver.design import Design
from mralp._solver.neighbours.solver import GroupPrior, GroupSolver
from mralp._solver.neighbours.wide import WidePosterior
from mralp._solver.protocol import Coefficients, Posterior, Prior, Solver, error_variances
from mralp._solver.sums.independent import IndependentPosterior
from mralp._solver.sums.plan import SumPlan

NARROW = 48  # columns, which the groups take together


@dataclass(frozen=True, eq=False)
class BlockSolver:
    rows: Integers
    solver: Solver | None  # None if there is no field

    def place(self, design: Design) -> Any:
        if self.solver is None:
            return design
        if isinstance(self.solver, GroupSolver) and design.shape[1] > NARROW:
            return design.take(self.rows[self.solver.plan.order])
        return self.solver.place(design.take(self.rows).to_array())

    def collect(self, placed: Any) -> Floats:
        return np.asarray(placed if self.solver is None else self.solver.collect(placed))

    def condition(
        self,
        prior: Prior | None,
        design: Design,
        noise: Floats | None,
        nugget: float,
        threads: int,
        keep: bool,
    ) -> Posterior:
        if prior is None or self.solver is None:
            return IndependentPosterior(design, *error_variances(len(self.rows), noise, nugget))
        data = self.place(design)
        noise = None if noise is None else self.solver.place(noise[self.rows])
        if isinstance(prior, GroupPrior) and isinstance(data, Design):
            return WidePosterior(prior.precision(len(self.rows), noise, nugget), data, threads)
        return prior.condition(data, noise, nugget, threads, keep)

    def with_data(self, posterior: Posterior, design: Design, threads: int) -> Posterior:
        data = self.place(design)
        if not isinstance(self.solver, GroupSolver):
            return posterior.with_data(data, threads)
        precision = posterior.precision  # type: ignore[attr-defined]
        if isinstance(data, Design):
            return WidePosterior(precision, data, threads)
        narrow: Posterior = precision.given(data, threads)
        return narrow


@dataclass(frozen=True, eq=False)
class BlockPosterior:
    """protocol.py describes its methods."""

    plan: SumPlan
    main: Covariance
    solvers: Sequence[BlockSolver]
    posteriors: Sequence[Posterior]

    @property
    def log_determinant(self) -> float:
        return sum(each.log_determinant for each in self.posteriors)

    @cached_property
    def gram(self) -> Floats:
        return np.asarray(reduce(np.add, (each.gram for each in self.posteriors)))

    def with_data(self, design: Design, threads: int) -> "BlockPosterior":
        pairs = zip(self.solvers, self.posteriors, strict=True)
        posteriors = [solver.with_data(each, design, threads) for solver, each in pairs]
        return replace(self, posteriors=posteriors)

    def _collect(self, parts: Sequence[Any]) -> Floats:
        if len(parts) == 1:
            return self.solvers[0].collect(parts[0])
        pieces = [solver.collect(part) for solver, part in zip(self.solvers, parts, strict=True)]
        whole = np.empty((self.plan.size, pieces[0].shape[1]))
        for solver, piece in zip(self.solvers, pieces, strict=True):
            whole[solver.rows] = piece
        return whole

    def gradient(
        self, coefficients: Coefficients, threads: int, by_rows: bool
    ) -> tuple[Gradient, Floats | None]:
        parts = [each.gradient(coefficients, threads, by_rows) for each in self.posteriors]
        gradients, rows = zip(*parts, strict=True)
        return reduce(Gradient.plus, gradients), self._collect(rows) if by_rows else None

    def precisions(self, coefficients: Coefficients, threads: int) -> Floats:
        return self._collect([each.precisions(coefficients, threads) for each in self.posteriors])

    def solve(self, mean: Floats, threads: int) -> Floats:
        return self._collect([each.solve(mean, threads) for each in self.posteriors])

    def of_zeros(self, number: int, threads: int) -> Posterior:
        """One block's, for a single column of them."""
        posterior = self.posteriors[number]
        if isinstance(posterior, WidePosterior):
            return posterior.of_zeros
        block = self.solvers[number]
        assert block.solver is not None
        return posterior.with_data(block.solver.place(np.zeros((len(block.rows), 1))), threads)

    def predict(
        self,
        coefficients: Coefficients,
        points: Floats,
        columns: Floats,
        variances: bool,
        threads: int,
    ) -> Floats:
        results = np.empty((coefficients.mean.shape[1] + variances, len(points)))
        for number, rows, own in self.plan.deal(points):
            some = columns if len(rows) == len(columns) else columns[rows]
            if number is None:
                results[:, rows] = coefficients.moments_of(some, variances)
                results[coefficients.mean.shape[1] :, rows] += self.main.variances(own)
                continue
            posterior = self.posteriors[number]
            results[:, rows] = posterior.predict(coefficients, own, some, variances, threads)
        return results
