"""The mean of the model: a polynomial in the coordinates, plus covariates."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import solve_triangular

from mralp._core.arrays import Floats

DEGREES = {None: -1, "constant": 0, "linear": 1, "quadratic": 2}
_DEPENDENT = 1e-7  # the share of a column that must be new


@dataclass(frozen=True, eq=False)
class Trend:
    """Maps rows of variables (the coordinates, then the covariates) to basis functions.

    The basis is orthonormal on the training rows, whatever the units and the origin.
    """

    terms: tuple[tuple[int, ...], ...]  # each is the product of these variables
    names: tuple[str, ...]
    centre: Floats
    rotation: Floats  # from the centred terms to the basis; a redundant term's row is zero
    rounding: Floats | float = 0.0  # of each term's values; only until it is orthonormal

    @staticmethod
    def of(
        kind: str | None,
        variables: Floats,
        names: list[str],
        covariates: int,
        straight: Iterable[int] = (),
    ) -> "Trend":
        """The centred terms, not yet orthonormal. The `straight` coordinates get a slope anyway."""
        dimensions = len(names) - covariates
        terms = [
            term
            for degree in range(DEGREES[kind] + 1)
            for term in combinations_with_replacement(range(dimensions), degree)
        ]
        terms += [(column,) for column in sorted(set(straight)) if (column,) not in terms]
        terms += [(column,) for column in range(dimensions, len(names))]
        labels = tuple("*".join(names[i] for i in term) or "intercept" for term in terms)
        # The median leaves a constant column exactly zero.
        centre = np.zeros(len(names)) if kind is None else np.median(variables, axis=0)
        rounding = np.zeros(len(terms))
        rounding[len(terms) - covariates :] = _rounding(variables[:, dimensions:])
        return Trend(tuple(terms), labels, centre, np.eye(len(terms)), rounding)

    def orthonormal(self, columns: Floats, covariates: int, rows: int) -> "Trend":
        """`columns` are the terms on the training rows, or any others with their Gram matrix."""
        polynomial = len(self.terms) - covariates
        rounding = np.asarray(self.rounding) * rows**0.5
        return replace(self, rotation=_orthonormalise(columns, self.names, polynomial, rounding))

    def basis(self, variables: Floats) -> Floats:
        columns = np.ones((len(variables), len(self.terms)))
        for column, term in zip(columns.T, self.terms, strict=True):
            for variable in term:
                column *= variables[:, variable] - self.centre[variable]
        return columns @ self.rotation

    def variables(self, basis: Floats) -> dict[int, Floats]:
        """The way back, for those that have a linear term."""
        used = np.flatnonzero(self.rotation.any(axis=1))
        if not any(len(self.terms[term]) == 1 for term in used):
            return {}
        columns = np.linalg.inv(self.rotation[used]).T @ basis.T
        return {
            self.terms[term][0]: column + self.centre[self.terms[term][0]]
            for term, column in zip(used, columns, strict=True)
            if len(self.terms[term]) == 1
        }

    @property
    def term_sizes(self) -> Floats:
        """The matrix from coefficients of the basis to the length of each centred term's part."""
        used = self.rotation.any(axis=1)
        lengths = np.zeros(len(self.terms))
        lengths[used] = np.linalg.norm(np.linalg.inv(self.rotation[used]), axis=0)
        return lengths[:, None] * self.rotation

    @property
    def to_user_units(self) -> Floats:
        """The matrix from coefficients of the basis to those of the terms, not centred."""
        expansion = np.zeros((len(self.terms),) * 2)
        for column, term in enumerate(self.terms):
            products: list[tuple[tuple[int, ...], float]] = [((), 1.0)]
            for variable in term:
                shifted = [(part, -self.centre[variable] * weight) for part, weight in products]
                products = shifted + [((*part, variable), weight) for part, weight in products]
            for part, weight in products:
                if weight:
                    expansion[self.terms.index(part), column] += weight
        return expansion @ self.rotation


def _rounding(columns: Floats) -> Floats:
    """Generous in double precision, since the values may be differences of larger ones."""
    with np.errstate(over="ignore"):
        is_single = (columns.astype(np.float32) == columns).all(axis=0)
    # Whole numbers and short fractions fit in single precision without having been rounded to it.
    is_single &= (columns * 64 % 1 != 0).any(axis=0)
    return np.asarray(np.where(is_single, 1e-7, 1e-13) * np.sqrt(np.mean(columns**2, axis=0)))


def triangle_of(columns: Floats) -> Floats:
    return np.asarray(np.linalg.qr(columns, mode="r"))


def _orthonormalise(
    columns: Floats, names: tuple[str, ...], polynomial: int, rounding: Floats
) -> Floats:
    """Polynomial terms that the layout makes redundant are dropped; covariates are refused."""
    norms = np.linalg.norm(columns, axis=0)
    norms[norms == 0] = 1
    compact = triangle_of(columns / norms)
    kept: list[int] = []
    for index, column in enumerate(compact.T):
        weights = np.linalg.lstsq(compact[:, kept], column)[0]
        noise = rounding[index] / norms[index] + abs(weights) @ (rounding / norms)[kept]
        if np.linalg.norm(column - compact[:, kept] @ weights) > max(_DEPENDENT, noise):
            kept.append(index)
        elif index >= polynomial:
            others = [names[i] for i, w in zip(kept, weights, strict=True) if abs(w) > 1e-6]
            is_constant = not others or rounding[index] > norms[index]
            cause = "is constant" if is_constant else f"is collinear with {', '.join(others)}"
            raise ValueError(
                f"The covariate {names[index]} {cause}, so its coefficient cannot be estimated. "
                "Drop that column, or use a simpler trend."
            )
    rotation = np.zeros((len(names), len(kept)))
    if kept:
        triangle = triangle_of(compact[:, kept])
        rotation[kept] = solve_triangular(triangle, np.eye(len(kept))) / norms[kept, None]
    return rotation
