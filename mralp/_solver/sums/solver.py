"""The solver of a sum of unlike terms. protocol.py describes its methods.

With Σ₀ the covariance that the blocks' solvers have, and Z the other addends' loadings,

    Σ = Σ₀ + Z Zᵀ,    A = I + Zᵀ Σ₀⁻¹ Z = L Lᵀ,    log det Σ = log det Σ₀ + log det A.

The blocks are conditioned on the columns [Z, data]. Each question then goes to them with the joint
posterior of Z's coefficients u and of the data's, as if Z were part of the trend.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.lapack import dtrtri

from mralp._core.arrays import Floats, Integers, starts_of
from mralp._solver.covariance import Covariance, Gradient, TermGradient
from mralp._solver.design import Design
from mralp._solver.jitter import SingularError
from mralp._solver.protocol import Coefficients, Factored, Posterior, Prior, Solver
from mralp._solver.sums.blocks import BlockPosterior, BlockSolver
from mralp._solver.sums.coregional import CoregionalEffect, RowPosterior
from mralp._solver.sums.effects import Effect, effect_of
from mralp._solver.sums.plan import SumPlan, SumSize
from mralp._solver.workers import Workers

_PROBES = 15
_PROBED_FROM = 10_000  # rows


class SumSolver:
    """Its arrays stay in the caller's order."""

    def __init__(
        self, plan: SumPlan, solvers: Sequence[Solver | None], workers: Workers | None
    ) -> None:
        self.plan = plan
        self.workers = workers
        pairs = zip(plan.blocks, solvers, strict=True)
        self.blocks = [BlockSolver(block.rows, solver) for block, solver in pairs]

    @property
    def sizes(self) -> SumSize:
        return self.plan.sizes

    def place(self, array: Floats) -> Floats:
        return array

    def collect(self, placed: Floats) -> Floats:
        return placed

    def columns(self, placed: Floats, chosen: Integers) -> Floats:
        return placed.take(chosen, axis=1)

    def prior(self, covariance: Covariance, jitter: float, keep: bool) -> "SumPrior":
        return SumPrior(self, covariance, jitter, keep)


class SumPrior:
    def __init__(
        self, solver: SumSolver, covariance: Covariance, jitter: float, keep: bool
    ) -> None:
        self.solver = solver
        self.covariance = covariance
        self.jitter = jitter
        self.plan = plan = solver.plan.suited_to(covariance)
        self._main = plan.main_of(covariance)
        self._priors: list[Prior | None] = [
            None if block.solver is None else block.solver.prior(self._main, jitter, keep)
            for block in solver.blocks
        ]
        make = CoregionalEffect if covariance.responses else effect_of
        effects = {
            number: make(addend, plan.points, plan.knots.get(number))
            for number, addend in enumerate(covariance.addends)
            if number not in plan.main
        }
        # By the number of their addend, in the order of their columns.
        self.effects = dict(sorted(effects.items(), key=lambda pair: not pair[1].is_sparse))
        starts = starts_of([effect.width for effect in self.effects.values()])
        self.places = {n: slice(*starts[i : i + 2]) for i, n in enumerate(self.effects)}
        self.width = int(starts[-1])

    def each(self) -> list[tuple[Effect, slice]]:
        return [(effect, self.places[number]) for number, effect in self.effects.items()]

    @cached_property
    def _sparse(self) -> sparse.csr_array:
        columns = [effect.columns for effect in self.effects.values() if effect.is_sparse]
        return sparse.hstack([sparse.csr_array((self.plan.size, 0)), *columns], format="csr")

    def design(self, data: Floats) -> Design:
        dense = [effect.columns for effect in self.effects.values() if not effect.is_sparse]
        return Design(self._sparse, np.hstack([*dense, data]))

    def unwhitened(self, matrix: Floats, transposed: bool = False) -> Floats:
        """With its rows for u turned into rows for the coefficients of the columns."""
        result = matrix.copy()
        for effect, place in self.each():
            if effect.is_sparse:
                result[place] = effect.unwhitened(matrix[place], transposed)
        return result

    def condition(
        self,
        data: Floats,
        noise: Floats | None,
        nugget: float,
        threads: int,
        keep: bool,
        for_gradient: bool = False,
    ) -> "SumPosterior":
        for effect in self.effects.values():
            if effect.remainder is not None:
                noise = _noisier(noise, effect.remainder)
        design = self.design(data)
        posteriors: list[Posterior]
        if self._main.responses and not self.plan.main:
            posteriors = [RowPosterior.of(design, self.plan.points, self._main, noise, nugget)]
        else:
            posteriors = [
                block.condition(prior, design, noise, nugget, threads, keep)
                for block, prior in zip(self.solver.blocks, self._priors, strict=True)
            ]
        blocks = BlockPosterior(self.plan, self._main, self.solver.blocks, posteriors)
        own = blocks.gram[: self.width, : self.width]
        precision = self.unwhitened(self.unwhitened(own, True).T, True)
        precision[np.diag_indices(self.width)] += 1
        try:
            root = cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            raise SingularError(" for the coefficients of its terms") from None
        return SumPosterior(self, blocks, root)


def _noisier(noise: Floats | None, extra: Floats) -> Floats:
    if noise is None:
        return extra
    return noise + extra if noise.ndim == 1 else np.c_[noise[:, 0] + extra, noise[:, 1]]


@dataclass(frozen=True, eq=False)
class SumPosterior:
    prior: SumPrior
    blocks: BlockPosterior
    root: Floats  # L
    is_rough: bool = False
    _known: dict[bytes, Factored] = field(default_factory=dict)  # the last that predicted

    @property
    def log_determinant(self) -> float:
        return self.blocks.log_determinant + 2 * float(np.log(self.root.diagonal()).sum())

    def _divided(self, matrix: Floats, form: str) -> Floats:
        if not len(matrix):
            return matrix
        return np.asarray(solve_triangular(self.root, matrix, form, True, check_finite=False))

    @cached_property
    def _cross(self) -> Floats:
        """L⁻¹ Zᵀ Σ₀⁻¹ data."""
        width = self.prior.width
        return self._divided(self.prior.unwhitened(self.blocks.gram[:width, width:], True), "N")

    @cached_property
    def gram(self) -> Floats:
        width = self.prior.width
        return self.blocks.gram[width:, width:] - self._cross.T @ self._cross

    def with_data(self, data: Floats, threads: int) -> "SumPosterior":
        blocks = self.blocks.with_data(self.prior.design(data), threads)
        return SumPosterior(self.prior, blocks, self.root)

    def rough(self) -> "SumPosterior":
        """For a search. With many rows and columns, a few random ones stand for u's variance.

        The blocks' part of a gradient is then off by a small share of its sampling error.
        """
        is_large = self.prior.plan.size >= _PROBED_FROM and self.prior.width > _PROBES
        return replace(self, is_rough=True) if is_large else self

    def _following(self, matrix: Floats) -> Floats:
        """Some coefficients of the data, below the means of u that go with them."""
        return np.vstack([-self._divided(self._cross @ matrix, "T"), matrix])

    def _whitened(self, coefficients: Coefficients) -> tuple[Floats, Floats]:
        """The joint mean, and a root of the joint covariance."""
        width = self.prior.width
        following = self._following(coefficients.root())
        root = np.hstack([np.zeros((len(following), width)), following])
        if width:
            root[:width, :width] = dtrtri(self.root, lower=True)[0].T
        return self._following(coefficients.mean), root

    def _for_blocks(self, mean: Floats, root: Floats) -> Factored:
        if self.is_rough:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (root.shape[1], _PROBES))
            root = root @ signs / _PROBES**0.5
        return Factored.of(self.prior.unwhitened(mean), self.prior.unwhitened(root))

    def joint(self, coefficients: Coefficients) -> Factored:
        """Of all the columns that the blocks have."""
        key = coefficients.mean.tobytes() + coefficients.covariance.tobytes()
        if (joint := self._known.get(key)) is None:
            joint = self._for_blocks(*self._whitened(coefficients))
            self._known.clear()
            self._known[key] = joint
        return joint

    def gradient(
        self, coefficients: Coefficients, threads: int, by_rows: bool = False
    ) -> tuple[Gradient, Floats | None]:
        prior = self.prior
        mean, root = self._whitened(coefficients)
        has_knots = any(each.remainder is not None for each in prior.effects.values())
        needs_rows = by_rows or (has_knots and not self.is_rough)
        main, rows = self.blocks.gradient(self._for_blocks(mean, root), threads, needs_rows)
        if has_knots and self.is_rough:  # their slopes are small differences of large ones
            exact = Factored.of(prior.unwhitened(mean), prior.unwhitened(root))
            weights, inner, explained = self.blocks.precisions(exact, threads).T
            rows = np.c_[weights, (weights**2 - inner + explained) / 2]
        moments = np.hstack([mean, root])
        of_main = iter(main.terms)
        terms = []
        for number, addend in enumerate(prior.covariance.addends):
            if number in prior.plan.main:
                terms += [self._widened(next(of_main)) for _ in addend.terms]
                continue
            own = moments[prior.places[number]]

            def pulls(own: Floats = own) -> tuple[Floats, Floats]:
                assert rows is not None
                return self.blocks.solve(prior.unwhitened(moments @ own.T / 2), threads), rows[:, 1]

            terms += prior.effects[number].gradient(own, pulls)
        return main._replace(terms=terms), rows if by_rows else None

    def _widened(self, term: TermGradient) -> TermGradient:
        """From the blocks' coordinates to all."""
        if not term.moments.size:
            return term
        plan = self.prior.plan
        moments = np.zeros((plan.points.shape[1],) * 2)
        moments[np.ix_(plan.dimensions, plan.dimensions)] = term.moments
        return term._replace(moments=moments)

    def precisions(self, coefficients: Coefficients, threads: int) -> Floats:
        return self.blocks.precisions(self._for_blocks(*self._whitened(coefficients)), threads)

    def solve(self, mean: Floats, threads: int) -> Floats:
        return self.blocks.solve(self.prior.unwhitened(self._following(mean)), threads)

    def columns_at(self, points: Floats, columns: Floats) -> tuple[Floats, Floats]:
        """The targets' columns for the blocks, and the variance of their remainders."""
        width = self.prior.width
        wider = np.empty((len(points), width + columns.shape[1]))
        wider[:, width:] = columns
        remainder = np.zeros(len(points))
        for effect, place in self.prior.each():
            wider[:, place], own = effect.at(points)
            remainder += own
        return wider, remainder

    def predict(
        self,
        coefficients: Coefficients,
        points: Floats,
        columns: Floats,
        variances: bool,
        threads: int,
    ) -> Floats:
        wider, remainder = self.columns_at(points, columns)
        results = self.blocks.predict(self.joint(coefficients), points, wider, variances, threads)
        if variances:
            results[-1] += remainder
        return results

    def predict_addend(
        self, number: int, coefficients: Coefficients, points: Floats, columns: Floats, threads: int
    ) -> Floats:
        """With its variance, and without the others. A main one stands for all the main ones."""
        joint = self.joint(coefficients)
        prior = self.prior
        if number in prior.plan.main:
            wider = np.hstack([np.zeros((len(points), prior.width)), columns])
            return self.blocks.predict(joint, points, wider, True, threads)
        own, remainder = prior.effects[number].at(points)
        used = np.r_[prior.places[number], prior.width : prior.width + columns.shape[1]]
        marginal = Coefficients(joint.mean[used], joint.covariance[np.ix_(used, used)])
        moments = marginal.moments_of(np.hstack([own, columns]), True)
        moments[-1] += remainder
        return moments
