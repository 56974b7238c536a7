"""Every engine keeps one contract."""

import numpy as np
import pytest

import mralp
from mralp._data.sample import Sample
from mralp._data.space import Space
from mralp._inference.engines.tree import TreeEngine
from mralp._inference.engines.vecchia import VecchiaEngine
from mralp._inference.neighbours import Ordering, Subsample
from mralp._model.field.component import Field
from mralp.approximations import resolve
from tests import dense
from tests.support import wavy

X, y = wavy(150)
SAMPLE = Sample(X, np.full((150, 1), 150**-0.5), y[:, None], None)
ORDERING = Ordering(X, 0, 1)
EVERY_ROW = Subsample.sampled(ORDERING.rank, np.inf)


def covariance(variance=1.3, lengths=(0.3, 0.3)):
    field = Field.of(mralp.Matern(variance=variance, length_scale=lengths), Space(2))
    return field.covariance(field.given())


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(
    "engine",
    [TreeEngine(resolve("exact"), 0, 1), VecchiaEngine(ORDERING, EVERY_ROW, 149)],
    ids=["tree", "vecchia"],
)
def test_a_complete_solver_gives_the_dense_value_and_gradient(engine, method):
    def expected(variance=1.3, length=0.3, nugget=0.05):
        sigma = dense.matern(1.5, variance, length)(X, X) + nugget * np.eye(150)
        return dense.log_likelihood(sigma, y, SAMPLE.basis, method == "reml")

    likelihood = engine.likelihood(SAMPLE, covariance(2.0), 0.5, method)
    evaluation = likelihood(covariance(), 0.05, 1, keep=True)
    assert evaluation.value == pytest.approx(expected(), abs=1e-7)
    gradient = evaluation.gradient(1)
    slopes = {
        "variance": (1.3, gradient.terms[0].by_variance),
        "length": (0.3, -2 * gradient.terms[0].moments.trace() / 0.3),
        "nugget": (0.05, gradient.by_nugget),
    }
    for name, (value, slope) in slopes.items():
        difference = expected(**{name: value + 1e-6}) - expected(**{name: value - 1e-6})
        assert slope == pytest.approx(difference / 2e-6, rel=1e-5), name


@pytest.mark.parametrize(
    "engine",
    [TreeEngine(mralp.Adaptive(exact_up_to=0), 0, 1), VecchiaEngine(ORDERING, EVERY_ROW, 10)],
    ids=["tree", "vecchia"],
)
def test_a_solver_is_stale_in_another_metric(engine):
    likelihood = engine.likelihood(SAMPLE, covariance(), 0.05, "ml")
    assert not engine.is_stale(likelihood, SAMPLE, covariance(1.4, (0.31, 0.29)), 0.055)
    assert engine.is_stale(likelihood, SAMPLE, covariance(lengths=(0.9, 0.1)), 0.05)


def test_a_tree_is_stale_with_less_noise_unless_it_is_exact():
    for approximation, expected in ((mralp.Adaptive(exact_up_to=0), True), ("exact", False)):
        engine = TreeEngine(resolve(approximation), 0, 1)
        likelihood = engine.likelihood(SAMPLE, covariance(), 0.5, "ml")
        assert engine.is_stale(likelihood, SAMPLE, covariance(), 0.01) == expected
