"""Products with the sparse factor U, where Σ⁻¹ = Uᵀ U. It is made anew for each."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mralp._core import lanes, simd
from mralp._core.arrays import Floats, Members
from mralp._core.groups import Batches, add_to_rows
from mralp._core.sparse_gram import add_groups
from mralp._solver.covariance import Covariance
from mralp._solver.design import Design
from mralp._solver.jitter import SingularError

LEAST_PIVOT = 1e-12  # over the variance
_RESULTS_AT_ONCE = 1 << 22
_FEWEST_GROUPS = 256  # at once, which threads can share


class Places(NamedTuple):
    points: Floats
    errors: Floats
    data: Floats


class Products(NamedTuple):
    """Sums over some groups. What a task does not ask for is empty."""

    log_determinant: float
    gram: Floats
    derivatives: Floats  # each part's: by all the errors together, then the sums of a `Covariance`
    by_place: Floats  # Σ⁻¹ data; the diagonal of Σ⁻¹; and the derivatives by each error


class Task(NamedTuple):
    solve: bool = False
    invert: bool = False  # which needs `solve`
    differentiate: bool = False  # the log-likelihood, with all the data's squares in it
    in_parts: bool = False  # instead: for data x and y, the parts that 1, -β and β² multiply


def batches_of(
    covariance: Covariance,
    places: Places,
    members: Members,
    given: int,
    targets: Places | None = None,
    inflation: Floats | None = None,
) -> Batches:
    variance = covariance.variance
    callbacks = lanes.callbacks() + (lanes.table_callbacks() if covariance.responses else ())
    setting = covariance.bind(), callbacks, simd.LANES
    floor = LEAST_PIVOT * variance
    return Batches(*setting, places, members, given, variance, floor, targets, inflation)


def slabs(groups: int, results_of_each: int) -> Iterator[slice]:
    count = max(_RESULTS_AT_ONCE // results_of_each // _FEWEST_GROUPS, 1) * _FEWEST_GROUPS
    return (slice(first, first + count) for first in range(0, groups, count))


@dataclass(frozen=True, eq=False)
class Factor:
    """The rows of U that belong to some groups."""

    points: Floats
    members: Members
    given: int

    def products(
        self, covariance: Covariance, errors: Floats, data: Floats, task: Task, threads: int
    ) -> Products:
        places = Places(self.points, errors, np.ascontiguousarray(data))
        columns = data.shape[1]
        width = columns + task.invert + task.differentiate if task.solve else 0
        by_place = np.zeros((len(data), width))
        gram = np.zeros((columns, columns))
        derivatives = []
        log_determinant = 0.0
        for slab in slabs(len(self.members), self.members.shape[1] * (columns + 2)):
            members = self.members[slab]
            batches = batches_of(covariance, places, members, self.given)
            if task.in_parts:
                derivatives.append(batches.differentiate_in_parts(threads))
            elif task.differentiate:
                sums, by_member = batches.differentiate(task.solve, threads)
                derivatives.append(sums)
            elif task.solve:
                by_member = batches.invert(threads) if task.invert else batches.solve(threads)
            else:
                batches.whiten(threads)
            if batches.is_singular:
                raise SingularError(" for a group of neighbours")
            if task.solve:
                add_to_rows(members, by_member, by_place)
            else:
                whitened = batches.whitened.reshape(batches.scales.size, columns)
                gram += whitened.T @ whitened
                log_determinant += log_variances(batches, members).sum()
        return Products(log_determinant, gram, np.sum(derivatives, axis=0), by_place)

    def solve(self, covariance: Covariance, errors: Floats, data: Floats, threads: int) -> Floats:
        """Σ⁻¹ data, for many columns."""
        places = Places(self.points, errors, np.empty((len(errors), 0)))
        solved = np.zeros(data.shape)
        size = self.members.shape[1]
        for slab in slabs(len(self.members), 4 * (size - self.given) * size):
            members = self.members[slab]
            factors = batches_of(covariance, places, members, self.given).factor(threads)
            for group, factor in zip(members, factors, strict=True):
                rows, own = group[group >= 0], factor[:, group >= 0]
                solved[rows] += own.T @ (own @ data[rows])
        return solved

    def gram_of(
        self, covariance: Covariance, errors: Floats, design: Design, threads: int
    ) -> tuple[float, Floats]:
        """The log-determinant and the Gram matrix, for many columns or sparse ones."""
        places = Places(self.points, errors, np.empty((len(errors), 0)))
        sparse = design.sparse
        count = sparse.shape[1]
        entries = sparse.indptr.astype(np.intp), sparse.indices.astype(np.intp), sparse.data
        dense = np.ascontiguousarray(design.dense)
        gram = np.zeros((design.shape[1],) * 2)
        log_determinant = 0.0
        size = self.members.shape[1]
        for slab in slabs(len(self.members), 4 * (size - self.given) * (size + dense.shape[1])):
            members = self.members[slab]
            batches = batches_of(covariance, places, members, self.given)
            factor = batches.factor(threads)
            if batches.is_singular:
                raise SingularError(" for a group of neighbours")
            whitened = np.empty((*factor.shape[:2], dense.shape[1]))
            add_groups(members, factor, *entries, dense, gram[:count], whitened)
            whitened = whitened.reshape(-1, dense.shape[1])
            gram[count:, count:] += whitened.T @ whitened
            log_determinant += log_variances(batches, members).sum()
        gram[:count, :count] += gram[:count, :count].T
        gram[count:, :count] = gram[:count, count:].T
        return log_determinant, gram


def log_variances(batches: Batches, members: Members) -> Floats:
    """Each group's sum over its own places, each given the members before it."""
    scales = batches.scales
    is_present = members[:, -scales.shape[1] :] >= 0
    return np.asarray(-2 * np.log(np.where(is_present, scales, 1)).sum(axis=1))
