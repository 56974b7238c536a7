"""What a solver does: the tree or the neighbours, on one machine or on a cluster.

sums/ lays further terms over either, and is then a solver too.

    prior = solver.prior(covariance, jitter)      # the kernel on the plan: no data, no errors
    posterior = prior.condition(data, noise, nugget, threads)
    posterior.gram, posterior.log_determinant     # all that a likelihood needs
    posterior.gradient(coefficients, threads)     # or predict

Σ is the approximate covariance plus the errors. Everything that is not the stationary Gaussian
model can be a loop around `condition`. Threads may share any of these objects.
"""

from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._solver.covariance import Covariance, Gradient

# An array with one row for each observation, in the order and the place where a solver needs it.
Placed: TypeAlias = Any


class Coefficients(NamedTuple):
    """The posterior of the factors on the q data columns, with residuals = -data @ mean.

    For data [X, y] the mean is (β, -1), and the covariance is that of β with a border of zeros. In
    a subtree the inherited features follow them.
    """

    mean: Floats  # q x s, for s residuals at once
    covariance: Floats

    def root(self) -> Floats:
        """Of the covariance, with as few columns as its rank."""
        sizes, axes = np.linalg.eigh(self.covariance)
        return np.asarray(axes[:, sizes > 0] * np.sqrt(sizes[sizes > 0]))

    def moments_of(self, columns: Floats, variances: bool) -> Floats:
        """Rows as from `predict`, for columns @ coefficients alone."""
        count = columns.shape[1]
        means = (columns @ self.mean[:count]).T
        if not variances:
            return means
        spread = columns @ self.covariance[:count, :count]
        return np.vstack([means, np.einsum("ij,ij->i", spread, columns)])


class Factored(Coefficients):
    """They come with a root of their covariance."""

    _root: Floats

    @staticmethod
    def of(mean: Floats, root: Floats) -> "Factored":
        coefficients = Factored(mean, root @ root.T)
        coefficients._root = root
        return coefficients

    def root(self) -> Floats:
        return self._root


def error_variances(rows: int, noise: Floats | None, nugget: float) -> tuple[Floats, Floats | None]:
    """From the arguments of `condition`; with each row's factor on the nugget, if it has one."""
    if noise is None:
        return np.full(rows, float(nugget)), None
    if noise.ndim == 1:
        return noise + nugget, None
    return noise @ [1, nugget], noise[:, 1]


class Size(Protocol):
    """Of a plan."""

    @property
    def rows(self) -> int: ...

    def chunks(self, targets: int) -> list[slice]:
        """Those that should be predicted at once."""


class Solver(Protocol):
    """A plan, and the machines that walk it."""

    @property
    def sizes(self) -> Size: ...

    def place(self, array: Floats) -> Placed:
        """From the caller's order of rows."""

    def collect(self, placed: Placed) -> Floats:
        """The way back."""

    def columns(self, placed: Placed, chosen: Integers) -> Placed:
        """Some of them, where they are."""

    def prior(self, covariance: Covariance, jitter: float, keep: bool) -> "Prior":
        """The features get `jitter` times the variance, or more if the plan asks for it.

        The work is done when it is first needed. With `keep` it is not done again, as long as
        there is room; the numbers are the same either way.
        """


class Prior(Protocol):
    @property
    def covariance(self) -> Covariance: ...

    @property
    def jitter(self) -> float: ...

    def condition(
        self,
        data: Placed,
        noise: Placed | None,
        nugget: float,
        threads: int,
        keep: bool,
        for_gradient: bool = False,
    ) -> "Posterior":
        """On n x q data columns whose rows have the error variance noise + nugget.

        If `noise` is n x 2, its second column is each row's factor on the nugget.
        Without `keep` the posterior has its two attributes, and its methods must not be called.
        `for_gradient` says that one will be asked for, which may then come from the same pass.
        """


class Posterior(Protocol):
    @property
    def log_determinant(self) -> float:
        """Of Σ."""

    @property
    def gram(self) -> Floats:
        """dataᵀ Σ⁻¹ data."""

    def with_data(self, data: Placed, threads: int) -> "Posterior":
        """Other columns with the same errors. The tree takes a fraction of the work."""

    def gradient(
        self, coefficients: Coefficients, threads: int, by_rows: bool = False
    ) -> tuple[Gradient, Placed | None]:
        """Of the log-likelihood of one residual r.

        `by_rows` adds n x 2 results from the same pass: Σ⁻¹ r, and the derivative by each row's
        error variance.
        """

    def precisions(self, coefficients: Coefficients, threads: int) -> Placed:
        """n x 3: P r, the diagonal of P if the features were known, and what they take from it.

        P is Σ⁻¹ less what the covariance of the coefficients takes. It costs half of a gradient.
        """

    def solve(self, mean: Floats, threads: int) -> Placed:
        """n x s: Σ⁻¹ r, for the residuals of the coefficients' s means."""

    def predict(
        self,
        coefficients: Coefficients,
        points: Floats,
        columns: Floats,
        variances: bool,
        threads: int,
    ) -> Floats:
        """Rows of the s means of field + columns @ coefficients, and the variance if asked for.

        The last of the q columns may be left out, if they are zero.
        """
