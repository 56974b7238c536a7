"""The models that the automatic choice knows, and the order in which it tries them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.sample import Sample
from mralp._data.space import Space
from mralp._model.families.lookup import family_of
from mralp._model.zeros import are_many_zeros
from mralp._plan.resolution import MOST_DIMENSIONS
from mralp.kernels import Exponential, Kernel, Matern, Part

_UNLIKE = 30  # sides of the data's box that differ so much are taken to have different units
_ROWS_A_TERM = 15  # of a trend
_KERNELS = {
    "exponential": "an exponential kernel",
    "matern32": "a Matérn 3/2 kernel",
    "matern": "a Matérn kernel of estimated smoothness",
    "matern32+exponential": "a Matérn 3/2 plus an exponential kernel",
}


class Term(NamedTuple):
    """One beside the main field. A length scale that it is given is held."""

    kernel: Part
    words: str


class Separable(NamedTuple):
    """The columns of a field that is one of the place times one of the time."""

    place: tuple[str | int, ...]
    time: str | int


@dataclass(frozen=True)
class Candidate:
    smoothness: str = "exponential"  # a key of _KERNELS
    anisotropy: str | None = None
    trend: str = "constant"
    transform: str | None = None
    stationary: bool = True
    method: str = "ml"
    rows: str = "all"  # that the kernel is fitted to: "all", "thinned", or "none" for no range
    family: str = "gaussian"
    nugget: bool = True  # only a family with a link can do without
    separable: Separable | None = None
    terms: tuple[Term, ...] = ()

    @property
    def is_linked(self) -> bool:
        return family_of(self.family).link is not None

    @property
    def is_plain(self) -> bool:
        """Whether it has the main field alone, on all the coordinates."""
        return not (self.terms or self.separable)

    @property
    def field(self) -> Kernel:
        """The main one."""
        shape: Any = {"anisotropy": self.anisotropy}
        if self.separable is None:
            return self._of_shape(shape)
        of_place = self._of_shape(shape | {"active_dims": self.separable.place})
        return of_place * Exponential(active_dims=[self.separable.time])

    def _of_shape(self, shape: dict[str, Any]) -> Kernel:
        if self.smoothness == "exponential":
            return Exponential(**shape)
        if self.smoothness == "matern":
            return Matern(None, **shape)
        if self.smoothness == "matern32":
            return Matern(**shape)
        return Matern(**shape) + Exponential(**shape)

    @property
    def kernel(self) -> Kernel:
        return sum((term.kernel for term in self.terms), self.field)

    @property
    def fixed(self) -> tuple[str, ...]:
        parts = enumerate(self.kernel._parts, 1)
        return tuple(f"length_scale_{i}" for i, x in parts if getattr(x, "length_scale", None))

    @property
    def structure(self) -> str | None:
        """In words."""
        product = ["a separable field"] if self.separable else []
        return "; ".join([*product, *(term.words for term in self.terms)]) or None

    def differs_in_shape_alone(self, other: "Candidate") -> bool:
        """In the smoothness, the direction or the trend of a field without further terms."""
        shape = {name: getattr(other, name) for name in ("smoothness", "anisotropy", "trend")}
        return self.is_plain and replace(self, **shape) == other

    def describe(self, apart_from: "Candidate | None" = None) -> str:
        shared = apart_from._phrases() if apart_from else []
        return "; ".join(phrase for phrase in self._phrases() if phrase not in shared)

    def _phrases(self) -> list[str]:
        if self.rows == "none":
            parts = [f"a {self.trend} trend alone"]
        else:
            direction = {
                None: "",
                "axes": " with a range for each axis",
                "rotated": " with a direction",
                "zonal": " with ranges east-west and north-south",
            }
            source = ", fitted to thinned rows" if self.rows == "thinned" else ""
            parts = [_KERNELS[self.smoothness] + direction[self.anisotropy] + source]
            parts += ["separable in space and time"] if self.separable else []
            parts += [term.words for term in self.terms]
            parts.append(f"a {self.trend} trend")
        if self.family != "gaussian":
            parts.append(f"the {self.family} family")
        if self.nugget and self.is_linked:
            parts.append("a nugget")
        if self.method == "ols":
            parts.append("coefficients from ordinary least squares")
        if self.transform:
            parts.append(f"a {self.transform} transform")
        if not self.stationary:
            parts.append("a variance that changes from place to place")
        return parts


Change = Callable[[Candidate], list[Candidate]]


def safe_candidate(points: Floats, space: Space, family: str) -> Candidate:
    """A rough kernel never strays far from its data. Time and depth get their own length scale."""
    sides = np.ptp(points, axis=0)
    unlike = space.dimensions == 2 and sides.max() > _UNLIKE * sides.min() > 0
    safe = Candidate(anisotropy="axes" if space.coordinates > 2 or unlike else None, family=family)
    return replace(safe, nugget=not safe.is_linked)


def can_afford(observed: Sample) -> bool:
    """Its trend."""
    return bool(_ROWS_A_TERM * observed.basis.shape[1] <= observed.size)


def changes(
    samples: Callable[[str], Sample],
    space: Space,
    covariates: int,
    lowest: float,
    has_outliers: bool,
    safe: Candidate,
    structure: Change,
) -> dict[str, Change]:
    """Each gives the alternatives to the best candidate so far, in one respect.

    `lowest` is the least value that a transform would have to take, and `has_outliers` says whether
    Student's t is worth a try. `structure` gives those with further terms.
    """
    values = samples("constant").values
    responses = samples("constant").responses

    def transform(best: Candidate) -> list[Candidate]:
        # Over a narrow range of values every power is nearly a straight line.
        if lowest < 0 or values.max() < 2 * lowest:
            return []
        kinds = ["log", "power"] if lowest > 0 else ["power"]
        return [replace(best, transform=kind) for kind in kinds]

    def smoothness(best: Candidate) -> list[Candidate]:
        names = list(_KERNELS) if space.dimensions <= MOST_DIMENSIONS else ["matern32"]
        return [replace(best, smoothness=name) for name in names if name != best.smoothness]

    def direction(best: Candidate) -> list[Candidate]:
        kind = "rotated" if space.is_regional else "zonal"
        return [replace(best, anisotropy=kind)] if space.coordinates in (2, 3) else []

    def smoothness_again(best: Candidate) -> list[Candidate]:
        """A field with a strong direction looks rough until that is known."""
        is_directed = best.anisotropy in ("rotated", "zonal")
        return smoothness(best) if best.smoothness == "exponential" and is_directed else []

    def trend(best: Candidate) -> list[Candidate]:
        kinds = ["linear", "quadratic"] if space.dimensions <= MOST_DIMENSIONS else ["linear"]
        affordable = (kind for kind in kinds if can_afford(samples(kind)))
        return [replace(best, trend=kind) for kind in affordable]

    def trend_again(best: Candidate) -> list[Candidate]:
        """It may have stood in for a term."""
        is_doubtful = best.trend != "constant" and not best.is_plain
        return [replace(best, trend="constant")] if is_doubtful else []

    def regression(best: Candidate) -> list[Candidate]:
        """Close pairs rule the coefficients too, and there a covariate may be mostly noise."""
        return [replace(best, method="ols")] if covariates else []

    def rows(best: Candidate) -> list[Candidate]:
        alternatives = [replace(best, rows="thinned")]
        if covariates or best.trend != "constant":
            alternatives.append(Candidate(trend=best.trend, transform=best.transform, rows="none"))
        return alternatives

    def variance(best: Candidate) -> list[Candidate]:
        return [replace(best, stationary=False)]

    def nugget(best: Candidate) -> list[Candidate]:
        if best.nugget or not family_of(best.family).may_be_overdispersed(responses):
            return []
        return [replace(best, nugget=True)]

    def errors(best: Candidate) -> list[Candidate]:
        """Last, as it is slow, and in place of whatever has made up for the outliers so far."""
        robust = replace(best, transform=None, stationary=True, method="ml", rows="all")
        robust = replace(robust, family="student_t")
        # The outliers may have drawn a direction too.
        plain = replace(safe, family="student_t", terms=best.terms)
        return list(dict.fromkeys([plain, robust])) if has_outliers else []

    def smoothness_at_last(best: Candidate) -> list[Candidate]:
        """Outliers hide it."""
        is_robust = has_outliers and best.family == "student_t"
        return smoothness(best) if is_robust and best.is_plain else []

    def of_known_gaussian_values(change: Change) -> Change:
        def guarded(best: Candidate) -> list[Candidate]:
            has_zeros = best.transform == "power" and are_many_zeros(values)
            is_known = best.family == "gaussian" and not (responses.censored.any() or has_zeros)
            return change(best) if is_known else []

        return guarded

    shared = [nugget, transform, smoothness, direction, smoothness_again, trend]
    of_gaussian = {x.__name__: of_known_gaussian_values(x) for x in (regression, rows, variance)}
    last = {x.__name__: x for x in (trend_again, errors, smoothness_at_last)}
    return {x.__name__: x for x in shared} | of_gaussian | {"structure": structure} | last
