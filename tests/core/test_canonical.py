"""A panel's features, against SciPy's generalised eigenvectors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigh, subspace_angles

import mralp
from mralp._core.canonical import variates
from mralp._data.space import Space
from mralp._model.field.component import Field
from mralp._solver.walk import install_tiles
from tests import dense


@pytest.mark.parametrize("dimensions", [1, 2, 4])
def test_the_features_span_the_leading_canonical_variates(dimensions):
    rng = np.random.default_rng(0)
    start = np.cumsum([0, 12, 1, 5, 12])
    knots, points = rng.random((30, dimensions)), rng.random((40, dimensions))
    near, errors = rng.integers(40, size=(30, 4)), rng.uniform(0.01, 0.1, 40)
    field = Field.of(mralp.Exponential(variance=2, length_scale=0.6), Space(dimensions))
    install_tiles()
    terms = field.covariance(field.given()).bind()
    ranks, rows = variates(terms, knots.T.copy(), start, near, points, errors, 2, 0.1, 2)
    kernel = dense.matern(0.5, 2, 0.6)
    for first, last, rank, row in zip(start[:-1], start[1:], ranks, rows, strict=True):
        own, sites = knots[first:last], np.unique(near[first:last])
        cross = kernel(points[sites], own)
        among = kernel(points[sites], points[sites]) + np.diag(errors[sites])
        ridge = 1e-3 * errors[sites].min() * np.eye(len(own))
        shares, vectors = eigh(cross.T @ np.linalg.solve(among, cross), kernel(own, own) + ridge)
        assert rank == (shares > 0.1).sum() > 0
        phi = row[: len(own) * rank].reshape(-1, rank)
        assert subspace_angles(phi, vectors[:, -rank:]).max() < 1e-6
        assert_allclose(phi.T @ phi, np.eye(rank), atol=1e-12)
        features = phi.T @ kernel(own, own) @ phi
        assert_allclose(features, np.diag(features.diagonal()), atol=1e-12)
