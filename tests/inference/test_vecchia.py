"""Vecchia's likelihood against its definition, in dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import mralp
from mralp._data.space import Space
from mralp._estimate.reader import SampleReader
from mralp._inference.engines.vecchia import Vecchia
from mralp._inference.neighbours import NeighbourIndex, Subsample
from mralp._model.field.component import Field
from mralp._model.model import Model
from mralp._model.nugget import Nugget
from mralp._model.parameters import NUGGET
from mralp._model.per_row import PerRow
from tests import dense
from tests.support import cauchy, given, wavy

X, y = wavy(203, 3)
NOISE = np.random.default_rng(1).uniform(0, 0.1, len(y))
RANK = np.random.default_rng(2).permutation(len(y))
KERNELS = [
    mralp.Exponential(variance=1.3, length_scale=0.3),
    mralp.Matern(None, variance=0.7, length_scale=(0.5, 0.2, 0.9), angle=25),
    mralp.Gaussian(variance=1, length_scale=(0.2, 0.3, 0.1))
    + mralp.Spherical(variance=0.3, length_scale=0.7),
    mralp.CustomKernel(cauchy, variance=1, length_scale=0.2),
]


def likelihood(count, restricted=False, summands=None, threads=1, frame=None):
    sample = SampleReader(None, False, "linear", None).read(X, y, PerRow(NOISE))[2]
    index = NeighbourIndex(X, frame, RANK, threads)
    return Vecchia(
        sample,
        "reml" if restricted else "ml",
        index,
        summands or Subsample.sampled(RANK, np.inf),
        count,
        threads,
    )


def start(kernel):
    parameters = Model(Field.of(kernel, Space(3)), Nugget(0.05))
    return parameters, dict.fromkeys(parameters.keys, 0.8) | parameters.given()


@pytest.mark.parametrize("count", [1, 6, 30])
@pytest.mark.parametrize("restricted", [False, True])
def test_the_value_is_that_of_the_sparse_precision(count, restricted):
    frame = np.diag([1.0, 3.0, 0.5])
    sigma = dense.matern(0.5, 1.3, 0.3)(X, X) + np.diag(0.05 + NOISE)
    distance, root = cdist(X @ frame, X @ frame), np.zeros_like(sigma)
    for i in range(len(y)):
        earlier = np.flatnonzero(RANK[i] > RANK)
        near = earlier[np.argsort(distance[i, earlier])[:count]]
        weights = np.linalg.solve(sigma[np.ix_(near, near)], sigma[near, i])
        root[i, [*near, i]] = np.r_[-weights, 1] / np.sqrt(sigma[i, i] - weights @ sigma[near, i])
    design = np.c_[np.ones(len(y)), X]
    expected = dense.log_likelihood(np.linalg.inv(root.T @ root), y, design, restricted)
    found = likelihood(count, restricted, frame=frame).score(*start(KERNELS[0]))
    assert found.value == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: type(kernel).__name__)
@pytest.mark.parametrize("restricted", [False, True])
def test_the_gradient_of_a_sample_against_differences(kernel, restricted):
    vecchia, (parameters, values) = (
        likelihood(9, restricted, Subsample.sampled(RANK, 90)),
        start(kernel),
    )
    gradient = vecchia.score(parameters, values, parameters.keys).gradient
    for key, slope in zip(parameters.keys, gradient, strict=True):
        up, down = (
            vecchia.score(parameters, values | {key: factor * values[key]}).value
            for factor in (1 + 1e-5, 1 - 1e-5)
        )
        assert slope * values[key] == pytest.approx((up - down) / 2e-5, rel=1e-5, abs=1e-5), key


@pytest.mark.parametrize("kernel", KERNELS[:3], ids=lambda kernel: type(kernel).__name__)
def test_with_all_neighbours_the_information_is_exact(kernel):
    parameters, values = start(kernel)

    def sigma(changed):
        model = given(X, y, parameters.field.kernel_at(values | changed), approximation="exact")
        return model.covariance(X) + np.diag((values | changed)[NUGGET] + NOISE)

    inverse = np.linalg.inv(sigma({}))
    slopes = [
        inverse @ (sigma({key: values[key] + 1e-5}) - sigma({key: values[key] - 1e-5})) / 2e-5
        for key in parameters.keys
    ]
    expected = [[(a * b.T).sum() / 2 for a in slopes] for b in slopes]
    found = likelihood(len(y) - 1).score(parameters, values, parameters.keys).information
    assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


def test_a_sample_stands_for_all_rows_and_threads_change_nothing():
    summands = Subsample.sampled(np.random.default_rng(0).permutation(50_000), 2000)
    assert summands.weights.sum() == pytest.approx(50_000)
    assert 1500 < len(summands.rows) < 2100
    points, values = wavy(3000)
    sample = SampleReader(None, False, "constant", None).read(points, values, PerRow())[2]
    rank, parameters = np.arange(3000), Model(Field.of(KERNELS[0], Space(2)), Nugget(0.1))
    one, two = (
        Vecchia(
            sample,
            "ml",
            NeighbourIndex(points, None, rank, n),
            Subsample.sampled(rank, np.inf),
            10,
            n,
        ).score(parameters, parameters.given(), parameters.keys)
        for n in (1, 2)
    )
    assert (one.value, *one.gradient) == (two.value, *two.gradient)


@pytest.mark.parametrize("later_too", [False, True])
def test_each_row_given_its_neighbours_under_its_own_factors(later_too):
    summands = Subsample(RANK, np.arange(len(y)), np.ones(len(y)), later_too)
    vecchia, (parameters, values) = likelihood(7, summands=summands), start(KERNELS[0])
    factors = np.random.default_rng(3).uniform(0.3, 3, (len(y), 2))
    found = vecchia.conditionals(parameters.covariance(values), 0.05, np.zeros(4), factors)
    design = np.c_[np.ones(len(y)), X]
    residuals, distance = y - design @ np.linalg.lstsq(design, y)[0], cdist(X, X)
    for number, row in enumerate(vecchia.rows):
        others = np.flatnonzero((RANK[row] != RANK) if later_too else (RANK[row] > RANK))
        rows = np.r_[others[np.argsort(distance[row, others])[:7]], row]
        parts = [dense.matern(0.5, 1.3, 0.3)(X[rows], X[rows]), 0.05 * np.eye(len(rows))]
        parts *= factors[number, :, None, None]
        sigma, score, information = parts.sum(axis=0) + np.diag(NOISE[rows]), 0, 0
        for sign, kept in [(1, slice(None)), (-1, slice(-1))]:  # all of them, less the neighbours
            inverse, some = np.linalg.inv(sigma[kept, kept]), parts[:, kept, kept]
            weights, ratios = inverse @ residuals[rows][kept], inverse @ some
            score += sign * (some @ weights @ weights - np.trace(ratios, axis1=1, axis2=2)) / 2
            information += sign * np.einsum("aij,bji->ab", ratios, ratios) / 2
        precision = np.linalg.inv(sigma)[-1]
        assert found.std[number] == pytest.approx(precision[-1] ** -0.5)
        assert found.errors[number] == pytest.approx(
            precision @ residuals[rows] * found.std[number]
        )
        assert_allclose(
            found.by_squares[number] - found.by_log_variance[number] / 2, score, atol=1e-8
        )
        assert_allclose(found.information[number], information[np.tril_indices(2)], atol=1e-8)
