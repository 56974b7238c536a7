"""A covariance function, in the form that the core takes."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mralp._core import distances
from mralp._core.arrays import Floats
from mralp._core.terms import Terms
from mralp._solver.profiles import Profile


@dataclass(frozen=True, eq=False)
class Term:
    """variance * profile(|metric @ (a - b)|)."""

    profile: Profile
    variance: float
    metric: Floats
    directional: bool = False  # whether the gradient is wanted for more than the metric's size

    @property
    def length_scale(self) -> float:
        """The geometric mean over the directions."""
        unit = abs(self.metric).max()  # so that rounding does not depend on the user's units
        return float(np.exp(-np.linalg.slogdet(self.metric / unit)[1] / len(self.metric)) / unit)


class TermGradient(NamedTuple):
    """A change d of the metric A changes the log-likelihood by 2 ⟨moments, d A⁻¹⟩."""

    by_variance: float
    by_log_length: float  # of all directions together
    by_shape: float
    moments: Floats  # empty unless the term is directional


class Gradient(NamedTuple):
    terms: list[TermGradient]
    by_nugget: float

    def plus(self, other: "Gradient") -> "Gradient":
        pairs: Any = zip(self.terms, other.terms, strict=True)
        terms = [TermGradient(*map(np.add, mine, theirs)) for mine, theirs in pairs]
        return Gradient(terms, self.by_nugget + other.by_nugget)

    def times(self, factor: float) -> "Gradient":
        parts: Any = self.terms
        terms = [TermGradient(*(factor * each for each in term)) for term in parts]
        return Gradient(terms, factor * self.by_nugget)


@dataclass(frozen=True, eq=False)
class Covariance:
    """A sum of stationary terms."""

    terms: tuple[Term, ...]

    @property
    def variance(self) -> float:
        return sum(term.variance for term in self.terms)

    @property
    def dimensions(self) -> int:
        return len(self.terms[0].metric)

    def equals(self, other: "Covariance") -> bool:
        return len(self.terms) == len(other.terms) and all(
            (a.profile, a.variance, a.directional) == (b.profile, b.variance, b.directional)
            and np.array_equal(a.metric, b.metric)
            for a, b in zip(self.terms, other.terms, strict=True)
        )

    def in_frame(self, frame: Floats | None) -> "Covariance":
        """The same covariance, for points that have been multiplied by `frame`."""
        if frame is None:
            return self
        inverse = np.linalg.inv(frame)
        return Covariance(tuple(replace(t, metric=t.metric @ inverse) for t in self.terms))

    def bind(self) -> Terms:
        return Terms(self.terms, distances.callbacks())

    def gradient(self, sums: Floats, by_variance: float, by_nugget: float) -> Gradient:
        """From the core's sums; `by_variance` is what the jitter adds for each term."""
        gradients = []
        for term in self.terms:
            size = self.dimensions if term.directional else 0
            value, slope, shape = sums[:3]
            moments = sums[3 : 3 + size**2].reshape(size, size)
            sums = sums[3 + size**2 :]
            if size:
                moments = moments + np.tril(moments, -1).T
            gradients.append(
                TermGradient(value / term.variance + by_variance, -2 * slope, shape, moments)
            )
        return Gradient(gradients, by_nugget)

    def __call__(self, a: Floats, b: Floats) -> Floats:
        """Covariances between two sets of points, each points x d, or between stacks of sets."""
        if a.ndim == 2:
            return self(a[None], b[None])[0]
        a, b = (np.ascontiguousarray(points.transpose(0, 2, 1)) for points in (a, b))
        return self.bind().fill(a, b)


def to_frame(points: Floats, frame: Any) -> Floats:
    """points @ frame.T, rounded in the same way for every row, so that repeats stay repeats."""
    if frame is None:
        return points
    moved = np.zeros((len(points), len(frame)))
    for row, column in zip(*np.nonzero(frame), strict=True):
        moved[:, row] += frame[row, column] * points[:, column]
    return moved
