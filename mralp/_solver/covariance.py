"""A covariance function, in the form that the core takes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigvalsh

from mralp._core import distances
from mralp._core.arrays import Floats
from mralp._core.terms import Terms
from mralp._solver.profiles import Profile
from mralp._solver.spline import Spline
from mralp._solver.stacking import LABELS, RESPONSE, responses_of

_FAINTEST = 1e-12  # a response's variance. Where there are several, each has one of about 1


@dataclass(frozen=True, eq=False)
class Term:
    """variance * profile(|metric @ (a - b)|)."""

    profile: Profile
    variance: float
    metric: Floats
    directional: bool = False  # whether the gradient is wanted for more than the metric's size
    multiplies: bool = False  # the term before it. Each factor has the variance of the product
    by: int | None = None  # the coordinate c for which it is multiplied by a[c] * b[c]
    classes: int | None = None  # the coordinate in which a and b must be equal, or it is zero
    size: float = 1.0  # the mean square of what the product is multiplied by

    @property
    def length_scale(self) -> float:
        """The geometric mean over the directions."""
        unit = abs(self.metric).max()  # so that rounding does not depend on the user's units
        return float(np.exp(-np.linalg.slogdet(self.metric / unit)[1] / len(self.metric)) / unit)


class SplineTerm(NamedTuple):
    spline: Spline
    column: int  # of the points
    variance: float


class TermGradient(NamedTuple):
    """A change d of the metric A changes the log-likelihood by 2 ⟨moments, d A⁻¹⟩."""

    by_variance: float
    by_log_length: float  # of all directions together
    by_shape: float
    moments: Floats  # empty unless the term is directional
    by_table: Any = 0.0  # with several responses: symmetric, for each entry alone

    def plus(self, other: "TermGradient") -> "TermGradient":
        pairs: Any = zip(self, other, strict=True)
        return TermGradient(*(mine + theirs for mine, theirs in pairs))


class Gradient(NamedTuple):
    terms: list[TermGradient]  # those of the splines last
    by_nugget: float
    by_row_errors: Any = 0.0

    def plus(self, other: "Gradient") -> "Gradient":
        terms = [mine.plus(theirs) for mine, theirs in zip(self.terms, other.terms, strict=True)]
        by_row_errors = self.by_row_errors + other.by_row_errors
        return Gradient(terms, self.by_nugget + other.by_nugget, by_row_errors)

    def times(self, factor: float) -> "Gradient":
        parts: Any = self.terms
        terms = [TermGradient(*(factor * each for each in term)) for term in parts]
        return Gradient(terms, factor * self.by_nugget, factor * self.by_row_errors)


@dataclass(frozen=True, eq=False)
class Covariance:
    """A sum of products of terms, and of splines. A solver takes one that `is_stationary`.

    With several responses the points are as in stacking.py. Each addend is then multiplied by the
    entry of its table for the two responses, and the errors of a row are part of the covariance.
    """

    terms: tuple[Term, ...]
    splines: tuple[SplineTerm, ...] = ()
    tables: tuple[Floats, ...] = ()
    row_errors: Floats | None = None

    @cached_property
    def _starts(self) -> list[int]:
        """Of the products among the terms."""
        return [i for i, term in enumerate(self.terms) if not (i and term.multiplies)]

    @cached_property
    def addends(self) -> tuple["Covariance", ...]:
        """Each product, and then each spline."""
        ends = pairwise([*self._starts, len(self.terms)])
        addends = [Covariance(self.terms[first:last]) for first, last in ends]
        addends += [Covariance((), (each,)) for each in self.splines]
        if not self.tables:
            return tuple(addends)
        return tuple(replace(x, tables=(t,)) for x, t in zip(addends, self.tables, strict=True))

    @staticmethod
    def sum_of(addends: Iterable["Covariance"]) -> "Covariance":
        addends = list(addends)
        terms = tuple(term for each in addends for term in each.terms)
        splines = tuple(spline for each in addends for spline in each.splines)
        return Covariance(terms, splines, tuple(table for x in addends for table in x.tables))

    def part(self, addends: Iterable[int]) -> "Covariance":
        """Some of them, in order, with the rows' errors."""
        chosen = Covariance.sum_of(self.addends[number] for number in addends)
        return replace(chosen, row_errors=self.row_errors)

    @property
    def responses(self) -> int:
        """Their number; or zero, if the points have no labels."""
        table = self.tables[0] if self.tables else self.row_errors
        return 0 if table is None else len(table)

    def unlabelled(self, points: Floats) -> Floats:
        return points[:, :RESPONSE] if self.responses else points

    def of_response(self, number: int | None) -> "Covariance":
        """Of one response, or of an average one: for unlabelled points, and with no errors."""
        terms: list[Term] = []
        splines: list[SplineTerm] = []
        for addend, table in zip(self.addends, self.tables, strict=True):
            factor = float(table.diagonal().mean() if number is None else table[number, number])
            factor = max(factor, _FAINTEST)
            for term in addend.terms:
                metric = term.metric[:RESPONSE, :RESPONSE]
                terms.append(replace(term, variance=factor * term.variance, metric=metric))
            splines += [x._replace(variance=factor * x.variance) for x in addend.splines]
        return Covariance(tuple(terms), tuple(splines))

    @property
    def typical(self) -> "Covariance":
        """What a plan goes by: itself, or that of an average response."""
        return self._of_average_response if self.responses else self

    @cached_property
    def _of_average_response(self) -> "Covariance":
        return self.of_response(None)

    @cached_property
    def least_error(self) -> float:
        """The error variance that makes `typical` as clear as the responses' clearest mixture."""
        if self.row_errors is None or not self.tables:
            return 0.0
        pairs = zip(self.addends, self.tables, strict=True)
        fields = sum(replace(addend, tables=()).variance * table for addend, table in pairs)
        total = fields + self.row_errors
        total += _FAINTEST * (1 + total.trace()) * np.eye(len(total))
        share = float(np.clip(eigvalsh(self.row_errors, total)[0], 0, 1 - _FAINTEST))
        return self.typical.variance * share / (1 - share)

    @cached_property
    def variance(self) -> float:
        """Of a typical point."""
        if self.responses:
            errors = 0.0 if self.row_errors is None else float(self.row_errors.diagonal().mean())
            return self.typical.variance + errors
        products = sum(self.terms[i].variance * self.terms[i].size for i in self._starts)
        return products + sum(each.variance for each in self.splines)

    def variances(self, points: Floats) -> Floats:
        """Of targets, which have no errors."""
        total = np.zeros(len(points))
        for addend in self.addends:
            if addend.terms:
                own = addend.terms[0].variance * addend.multiplier(points) ** 2
            else:
                spline, column, variance = addend.splines[0]
                own = variance * spline.variances(points[:, column])
            for table in addend.tables:
                own *= table.diagonal()[responses_of(points)]
            total += own
        return total

    def multiplier(self, points: Floats) -> Floats:
        """Of one product."""
        return np.asarray(points[:, self.by].prod(axis=1))

    @property
    def dimensions(self) -> int:
        return len(self.terms[0].metric)

    @property
    def active(self) -> list[int]:
        """The coordinates along which it decays."""
        return sorted({int(i) for t in self.terms for i in np.flatnonzero(t.metric.any(axis=0))})

    @property
    def by(self) -> list[int]:
        return [term.by for term in self.terms if term.by is not None]

    @property
    def classes(self) -> list[int]:
        return sorted({term.classes for term in self.terms if term.classes is not None})

    @property
    def inputs(self) -> list[int]:
        """All the coordinates that it depends on."""
        columns = (each.column for each in self.splines)
        labels = [RESPONSE] if self.responses else []
        return sorted({*self.active, *self.by, *self.classes, *columns, *labels})

    @property
    def unmultiplied(self) -> "Covariance":
        """Its products, before they multiply anything."""
        terms = tuple(replace(term, by=None, size=1.0) for term in self.terms)
        return self._with_products(terms)

    def _with_products(self, terms: tuple[Term, ...]) -> "Covariance":
        """In place of its own, and with no splines."""
        return Covariance(terms, (), self.tables[: len(self._starts)], self.row_errors)

    @property
    def has_products(self) -> bool:
        return len(self._starts) < len(self.terms)

    @cached_property
    def is_stationary(self) -> bool:
        """Whether it is a sum of fields that each decay in all directions."""
        if self.splines or self.by or self.classes:
            return False
        dimensions = self.dimensions - (LABELS if self.responses else 0)
        return all(len(each.active) == dimensions for each in self.addends)

    @cached_property
    def outline(self) -> "Covariance":
        """Of a stationary one, with each product as one term of about its reach."""
        if not self.has_products:
            return self
        terms = []
        for each in self.addends:
            stacked = np.vstack([term.metric for term in each.terms])
            metric = np.asarray(np.linalg.qr(stacked, mode="r"))
            terms.append(replace(each.terms[0], metric=metric, directional=True))
        return Covariance(tuple(terms))

    def within(self, dimensions: Sequence[int]) -> "Covariance":
        """Its products, for points with those coordinates alone. It forgets any other classes."""
        place = {dimension: i for i, dimension in enumerate(dimensions)}
        terms = []
        for term in self.terms:
            metric = term.metric[np.ix_(dimensions, dimensions)]
            by = None if term.by is None else place[term.by]
            classes = None if term.classes is None else place.get(term.classes)
            terms.append(replace(term, metric=metric, by=by, classes=classes))
        return self._with_products(tuple(terms))

    def equals(self, other: "Covariance") -> bool:
        def settings(term: Term) -> tuple[Any, ...]:
            shape = term.directional, term.multiplies, term.by, term.classes
            return term.profile, term.variance, term.metric.tobytes(), *shape

        are_alike = [*map(settings, self.terms)] == [*map(settings, other.terms)]
        mine: list[Any] = [*self.tables, self.row_errors]
        theirs: list[Any] = [*other.tables, other.row_errors]
        are_alike &= len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))
        return are_alike and self.splines == other.splines

    def in_frame(self, frame: Floats | None) -> "Covariance":
        """The same covariance, for points that have been multiplied by `frame`."""
        if frame is None:
            return self
        inverse = np.linalg.inv(frame)
        return self._with_products(tuple(replace(t, metric=t.metric @ inverse) for t in self.terms))

    def bind(self) -> Terms:
        return Terms(self.terms, distances.callbacks(), self.tables, self.row_errors)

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
        if not self.responses:
            return Gradient(gradients, by_nugget)
        *by_tables, by_row_errors = sums.reshape(-1, self.responses, self.responses)
        for first, table in zip(self._starts, self.tables, strict=False):
            by_table = (by_tables[first] + by_tables[first].T) / 2
            by_variance = float((by_table * table).sum()) / self.terms[first].variance
            gradients[first] = gradients[first]._replace(by_variance=by_variance, by_table=by_table)
        return Gradient(gradients, by_nugget, (by_row_errors + by_row_errors.T) / 2)

    def __call__(self, a: Floats, b: Floats) -> Floats:
        """Covariances between two sets of points, each points x d, or between stacks of sets."""
        if a.ndim == 2:
            matrix = self(a[None], b[None])[0] if self.terms else np.zeros((len(a), len(b)))
            for addend in self.addends[len(self._starts) :] if self.splines else ():
                spline, column, variance = addend.splines[0]
                own = variance * spline.covariance(a[:, column], b[:, column])
                for table in addend.tables:
                    own *= table[np.ix_(responses_of(a), responses_of(b))]
                matrix += own
            return matrix
        a, b = (np.ascontiguousarray(points.transpose(0, 2, 1)) for points in (a, b))
        return self.bind().fill(a, b)

    def contracted(self, weights: Floats, a: Floats, b: Floats) -> Gradient:
        """The derivatives of Σ weights * self(a, b), for products."""
        arrays = map(np.ascontiguousarray, (weights, a.T, b.T))
        return self.gradient(self.bind().contract(*arrays), 0.0, 0.0)


def to_frame(points: Floats, frame: Any) -> Floats:
    """points @ frame.T, rounded in the same way for every row, so that repeats stay repeats."""
    if frame is None:
        return points
    moved = np.zeros((len(points), len(frame)))
    for row, column in zip(*np.nonzero(frame), strict=True):
        moved[:, row] += frame[row, column] * points[:, column]
    return moved
