"""The three approximations that Hirano's paper compares, with the checks of their settings."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._plan.adaptive import plan_exact
from mralp._plan.cluster import Partitions, PlanInParts
from mralp._plan.in_parts import plan_levels_in_parts
from mralp._plan.paper import Level, plan_levels
from mralp._plan.partition import regular_tree
from mralp._plan.projection import eigen_basis, randomized_basis
from mralp._plan.resolution import MOST_DIMENSIONS, Errors
from mralp._solver.covariance import Covariance
from mralp._solver.plan import Plan
from mralp.approximations import Approximation, limit_dimensions
from mralp.tapers import Taper

_PROJECTIONS = {"randomized": randomized_basis, "eigen": eigen_basis}
_MOST_LEAVES = 5_000_000
_MOST_LEVELS = 64


class _Printed(Approximation):
    """What the paper's three methods share. The class attributes make MRA and MLP its cases."""

    _projected: ClassVar[bool] = True
    splits: Any = (1,)
    knots: Any = "all"
    rank: Any = None
    tol: Any = None
    projection: Any = "randomized"
    taper: Any = None
    partition: Any = "area"
    domain: Any = None

    def __post_init__(self) -> None:
        if np.ndim(self.splits) != 1:
            raise ValueError(f"splits must be a sequence such as (4, 4); got {self.splits!r}.")
        self._set("splits", tuple(checks.count("Each of splits", part) for part in self.splits))
        if math.prod(self.splits) > _MOST_LEAVES:
            raise ValueError(
                f"splits={self.splits} makes {math.prod(self.splits):,} leaves, and the limit is "
                f"{_MOST_LEAVES:,}. Use fewer splits."
            )
        if len(self.splits) > _MOST_LEVELS:
            raise ValueError(f"splits has {len(self.splits)} levels. Use at most {_MOST_LEVELS}.")
        checks.choice("partition", self.partition, ["area", "count"])
        checks.choice("projection", self.projection, list(_PROJECTIONS))
        self._check_levels("knots", _knot_count)
        self._check_levels("rank", checks.count, optional=True)
        self._check_levels("tol", checks.number, optional=True)
        if self._projected and self.splits and (self.rank is None) == (self.tol is None):
            raise ValueError("Give either rank (a fixed rank) or tol (a target error), not both.")
        for level in self._levels():
            if level.rank and level.knots and level.rank > level.knots:
                raise ValueError(
                    f"A rank of {level.rank} needs at least as many knots; got {level.knots}. "
                    "Lower the rank or add knots."
                )
        if self.taper is not None and not isinstance(self.taper, Taper):
            got = "none was given" if self.taper is ... else f"got {self.taper!r}"
            raise ValueError(
                f"taper must be SphericalTaper(range), WendlandTaper(range) or None; {got}."
            )
        if self.domain is not None:
            self._set("domain", _corners(self.domain))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_levels(self, name: str, check: Callable[..., Any], optional: bool = False) -> None:
        value = getattr(self, name)
        if np.ndim(value) == 0:
            self._set(name, None if optional and value is None else check(name, value))
        elif len(value) == len(self.splits):
            self._set(name, tuple(check(name, each) for each in value))
        else:
            raise ValueError(
                f"{name} has {len(value)} values for {len(self.splits)} levels of splits. "
                "Give one value, or one for each level."
            )

    def _levels(self) -> list[Level]:
        projection = _PROJECTIONS[self.projection] if self._projected else None
        settings = (self.knots, self.rank, self.tol)
        spread = (x if isinstance(x, tuple) else (x,) * len(self.splits) for x in settings)
        return [
            Level(None if knots == "all" else knots, projection, rank, tol)
            for knots, rank, tol in zip(*spread, strict=True)
        ]

    def _plan(
        self, points: Floats, covariance: Covariance, errors: Errors, seed: int, threads: int
    ) -> Plan:
        if not self.splits:  # Algorithm 1 returns the kernel itself, without a taper
            return plan_exact(points)
        by_count = self.partition == "count"
        tree, _ = regular_tree(points, self.splits, by_count, self._domain(points), threads)
        return plan_levels(tree, self._levels(), self.taper, covariance, seed)

    def _plan_in_parts(
        self,
        partitions: Partitions,
        sample: Floats,
        covariance: Covariance,
        errors: Errors,
        seed: int,
        threads: int,
    ) -> PlanInParts:
        if not self.splits:
            return super()._plan_in_parts(partitions, sample, covariance, errors, seed, threads)
        tree = self.splits, self.partition == "count", self._domain(partitions.corners)
        return plan_levels_in_parts(
            partitions, sample, *tree, self._levels(), self.taper, covariance, seed, threads
        )

    def _is_fixed(self, size: int) -> bool:
        return not (self._projected and self.splits)

    def _check(self, points: Floats) -> None:
        if self.taper is not None:
            limit_dimensions(points, 3, "A taper")
        limit_dimensions(points, MOST_DIMENSIONS, "The tree")

    def _domain(self, points: Floats) -> Floats:
        if self.domain is None:
            return np.array([points.min(axis=0), points.max(axis=0)])
        domain = np.array(self.domain)
        if domain.shape[1] != points.shape[1]:
            raise ValueError(
                f"domain has {domain.shape[1]} coordinates and the data have {points.shape[1]}. "
                "Give (lower corner, upper corner), or leave it out, as lonlat=True requires."
            )
        outside = np.flatnonzero(((points < domain[0]) | (points > domain[1])).any(axis=1))
        if len(outside):
            raise ValueError(
                f"{len(outside):,} row(s) lie outside domain={self.domain}, first row "
                f"{outside[0]}. Widen the domain, or leave it out."
            )
        return domain


def _knot_count(name: str, value: Any) -> int | str:
    return "all" if value == "all" else checks.count(f'{name}, unless it is "all",', value)


def _corners(domain: Any) -> tuple[tuple[float, ...], ...]:
    corners = checks.numbers("domain", domain)
    corners = corners[:, None] if corners.ndim == 1 else corners
    if corners.ndim != 2 or len(corners) != 2 or (corners[0] > corners[1]).any():
        raise ValueError(f"domain must be (lower corner, upper corner); got {domain!r}.")
    return tuple(map(tuple, corners.tolist()))


@dataclass(frozen=True)
class MRALP(_Printed):
    """The multi-resolution approximation via linear projection, as Hirano's paper prints it.

    Parameters
    ----------
    splits : sequence of int
        (J₁, ..., J_M): the number of children of each region, level by level. 2^k parts are k
        halvings across the longest side, other counts give near-square cells, and () is exact.
    knots : int, "all", or a sequence of those
        How many of a region's observations are drawn as knots: once, or for each level.
    rank : int or sequence of int, optional
        The rank of Φ, once or for each level. Give this or `tol`.
    tol : float or sequence of float, optional
        Algorithm 2's target error, once or for each level.
    projection : {"randomized", "eigen"}, default "randomized"
        Algorithm 2, or the leading eigenvectors.
    taper : SphericalTaper or WendlandTaper, optional
        Makes the leaves sparse. Without one they are dense.
    partition : {"area", "count"}, default "area"
        Whether a region's box is divided evenly, or its points.
    domain : (lower corner, upper corner), optional
        The box that is divided; by default that of the data.

    Examples
    --------
    >>> import numpy as np, mralp
    >>> X = np.random.default_rng(0).random((500, 2))
    >>> paper = mralp.MRALP((2, 2), knots=(60, 30), rank=10, taper=mralp.SphericalTaper(0.1))
    >>> kernel = mralp.Exponential(variance=1, length_scale=0.2)
    >>> mralp.simulate(X, kernel, approximation=paper, random_state=0).shape
    (500,)
    """

    splits: Sequence[int] = field()
    knots: int | Sequence[int | str] | str = field()
    rank: int | Sequence[int] | None = None
    tol: float | Sequence[float] | None = None
    projection: str = "randomized"
    taper: Taper | None = None
    partition: str = "area"
    domain: Any = None


@dataclass(frozen=True)
class MRA(_Printed):
    """Katzfuss's multi-resolution approximation: `MRALP` with Φ = I and no taper.

    Parameters
    ----------
    splits : sequence of int
        (J₁, ..., J_M): the number of children of each region, level by level.
    knots : int, "all", or a sequence of those
        How many of a region's observations are drawn as knots: once, or for each level.
    partition : {"area", "count"}, default "area"
        Whether a region's box is divided evenly, or its points.
    domain : (lower corner, upper corner), optional
        The box that is divided; by default that of the data.
    """

    _projected = False
    splits: Sequence[int] = field()
    knots: int | Sequence[int | str] | str = field()
    partition: str = "area"
    domain: Any = None


@dataclass(frozen=True)
class MLP(_Printed):
    """The modified linear projection: `MRALP` with one leaf and every observation as a knot.

    Parameters
    ----------
    rank : int, optional
        The rank of Φ. Give this or `tol`.
    tol : float, optional
        Algorithm 2's target error.
    projection : {"randomized", "eigen"}, default "randomized"
        Algorithm 2, or the leading eigenvectors.
    taper : SphericalTaper, WendlandTaper or None
        It has to be given. None leaves the one leaf dense.
    """

    rank: int | None = None
    tol: float | None = None
    projection: str = "randomized"
    taper: Any = ...
