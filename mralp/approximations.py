"""What an approximation is, the two that choose their own settings, and the presets."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._messages import Argument, InputError, Text
from mralp._plan.adaptive import PlanSettings, plan_adaptive, plan_exact
from mralp._plan.cluster import Partitions, PlanInParts
from mralp._plan.in_parts import plan_adaptive_in_parts
from mralp._plan.resolution import MOST_DIMENSIONS, Errors
from mralp._solver.covariance import Covariance
from mralp._solver.local import require_room_for_leaf
from mralp._solver.plan import Plan


class Approximation:
    def _plan(
        self, points: Floats, covariance: Covariance, errors: Errors, seed: int, threads: int
    ) -> Plan:
        """`errors` are the error variances that it should be good for."""
        raise NotImplementedError

    def _plan_in_parts(
        self,
        partitions: Partitions,
        sample: Floats,
        covariance: Covariance,
        errors: Errors,
        seed: int,
        threads: int,
    ) -> PlanInParts:
        """For the rows of a Dask collection, of which the client has a sample."""
        partitions.refuse("The exact solution, which cannot be divided,")

    def _is_fixed(self, size: int) -> bool:
        """Whether the plan for so many points is the same at all parameters."""
        return False

    def _check(self, points: Floats) -> None:
        """Refuse points that no plan can be made for."""


@dataclass(frozen=True)
class Adaptive(Approximation):
    """M-RA-lp with its tree, knots and ranks chosen from the data.

    Parameters
    ----------
    detail : float, default 1
        Trades time for accuracy, from 0.25 to 4. The presets "fast", "balanced" and "accurate"
        use 0.5, 1 and 2.
    exact_up_to : int, default 1000
        Data sets with no more rows than this are solved exactly.
    """

    _: KW_ONLY
    detail: float = 1.0
    exact_up_to: int = 1000

    def __post_init__(self) -> None:
        checks.count("exact_up_to", self.exact_up_to, least=0)
        _check_detail(self.detail)

    def _plan(
        self, points: Floats, covariance: Covariance, errors: Errors, seed: int, threads: int
    ) -> Plan:
        if self._is_fixed(len(points)):
            return plan_exact(points)
        return plan_adaptive(points, covariance, errors, float(self.detail), threads)

    def _plan_in_parts(
        self,
        partitions: Partitions,
        sample: Floats,
        covariance: Covariance,
        errors: Errors,
        seed: int,
        threads: int,
    ) -> PlanInParts:
        if self._is_fixed(partitions.size):
            return super()._plan_in_parts(partitions, sample, covariance, errors, seed, threads)
        settings = PlanSettings.of(sample, covariance, errors, float(self.detail), partitions.size)
        return plan_adaptive_in_parts(partitions, sample, settings, threads)

    def _is_fixed(self, size: int) -> bool:
        return size <= self.exact_up_to

    def _check(self, points: Floats) -> None:
        if self._is_fixed(len(points)):
            require_room_for_leaf(len(points))
        else:
            limit_dimensions(points, MOST_DIMENSIONS, "The tree")


@dataclass(frozen=True)
class Neighbours(Approximation):
    """Vecchia's approximation in groups of rows, with as many neighbours as the accuracy takes.

    It suits rough fields, full grids, volumes and space with time, in up to 32 dimensions. It takes
    Gaussian values that are all known, after any transform.

    Parameters
    ----------
    detail : float, default 1
        Trades time for accuracy, from 0.25 to 4, as in `Adaptive`.

    Examples
    --------
    >>> import numpy as np, mralp
    >>> X = np.random.default_rng(0).random((2000, 5))
    >>> y = np.sin(4 * X[:, 0]) + X[:, 1] + 0.1 * np.random.default_rng(1).normal(size=2000)
    >>> mralp.GaussianProcess(approximation=mralp.Neighbours(detail=0.5)).fit(X, y).solver_
    'neighbours'
    """

    _: KW_ONLY
    detail: float = 1.0

    def __post_init__(self) -> None:
        _check_detail(self.detail)


@dataclass(frozen=True)
class Preset(Approximation):
    """An accuracy, by whichever solver is cheaper. A fitted model records the one that it took."""

    detail: float

    @property
    def tree(self) -> Adaptive:
        return Adaptive(detail=self.detail)

    @property
    def neighbours(self) -> Neighbours:
        return Neighbours(detail=self.detail)


def _check_detail(detail: float) -> None:
    if not 0.25 <= checks.number("detail", detail) <= 4:
        raise ValueError(f"detail must be between 0.25 and 4; got {detail!r}.")


def limit_dimensions(points: Floats, most: int, what: str) -> None:
    if points.shape[1] > most:
        raise InputError(
            f"{what} works in at most {most} dimensions (longitude and latitude count as three), "
            f"and these {len(points):,} rows have {points.shape[1]}.",
            Text(
                "Name the coordinates with ",
                Argument("coords"),
                ", so that the other columns become covariates, or use ",
                Argument("approximation", "exact"),
                ".",
            ),
        )


@dataclass(frozen=True)
class _Exact(Approximation):
    def __repr__(self) -> str:
        return "exact"

    def _plan(
        self, points: Floats, covariance: Covariance, errors: Errors, seed: int, threads: int
    ) -> Plan:
        return plan_exact(points)

    def _is_fixed(self, size: int) -> bool:
        return True

    def _check(self, points: Floats) -> None:
        require_room_for_leaf(len(points))


_PRESETS = {
    "fast": Preset(0.5),
    "balanced": Preset(1.0),
    "accurate": Preset(2.0),
    "neighbours": Neighbours(),
    "exact": _Exact(),
}


def resolve(approximation: Any) -> Approximation:
    """The object that `GaussianProcess(approximation=...)` stands for."""
    if isinstance(approximation, Approximation):
        return approximation
    checks.choice(
        "approximation, unless it is an Adaptive, Neighbours, MRALP, MRA or MLP object,",
        approximation,
        list(_PRESETS),
    )
    return _PRESETS[approximation]
