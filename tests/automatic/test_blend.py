import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mralp
from tests.automatic.cases import blend_of, field
from tests.support import dense_tracks

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::mralp.ModelWarning"),
]
FRAME, Y, RNG = field(200)
X = FRAME.to_numpy()
AT = np.array([[0.3, 0.4], [0.5, 0.5], [1.2, 1.1], [1.3, 0.9]])
COUNTS = RNG.poisson(np.exp(1 + Y / 2))
AMOUNTS = np.exp(Y / 2) * (RNG.random(200) < stats.norm.cdf(Y + 0.5))
KINDS = {
    "gaussian": (Y, {}),
    "log": (np.exp(Y / 2), {"transform": "log"}),
    "counts": (COUNTS, {"family": "poisson"}),
    "hurdle": (AMOUNTS, {"family": "delta_gamma"}),
}


def test_scores_and_quantiles_are_those_of_a_mixture_of_normals():
    blend = blend_of(X, Y)
    means, stds = np.transpose(
        [member.predict(AT, True, include_nugget=True) for member in blend.estimators_], (1, 2, 0)
    )
    y = np.array([0.2, -1.0, 3.0, 0.0])

    def below(row, value):
        return stats.norm.cdf(value, means[row], stds[row]) @ blend.weights_

    crps = [
        integrate.quad(lambda v, i=i: below(i, v) ** 2, -30, y[i])[0]
        + integrate.quad(lambda v, i=i: (1 - below(i, v)) ** 2, y[i], 30)[0]
        for i in range(4)
    ]
    scores = blend.evaluate(AT, y)
    assert scores["crps"] == pytest.approx(np.mean(crps), rel=1e-4)
    densities = stats.norm.pdf(y[:, None], means, stds) @ blend.weights_
    assert scores["log_score"] == pytest.approx(-np.log(densities).mean())
    quantiles = blend.predict_quantiles(AT, 0.9, include_nugget=True).ravel()
    assert_allclose([below(i, quantiles[i]) for i in range(4)], 0.9, rtol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_every_answer_agrees_with_the_draws(kind):
    y, settings = KINDS[kind]
    blend = blend_of(X, y, **settings)
    draws = blend.sample_y(AT, 40_000, random_state=0)
    mean, std = blend.predict(AT, True)
    assert_allclose((draws.mean(axis=1) - mean) / std, 0, atol=0.03)
    assert_allclose(draws.std(axis=1), std, rtol=0.06)
    upper = blend.predict_quantiles(AT, [0.8])
    assert_allclose((draws <= upper).mean(axis=1), 0.8, atol=0.01)
    new = blend.sample_y(AT, 40_000, random_state=1, include_nugget=True)
    chance = blend.predict_exceedance(AT, 1.5, include_nugget=True)
    assert_allclose((new > 1.5).mean(axis=1), chance, atol=0.01)
    if kind == "gaussian":
        assert_allclose(blend.predict(AT, return_cov=True)[1], np.cov(draws), atol=0.04)
        average = np.ravel(blend.predict_average(AT, np.zeros(4)))
        assert_allclose(average, [draws.mean(), draws.mean(axis=0).std()], atol=0.015)


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_saved_whole_and_validated(kind, tmp_path):
    y, settings = KINDS[kind]
    blend = blend_of(X, y, **settings)
    blend.save(tmp_path / "blend")
    for other in (mralp.load(tmp_path / "blend"), pickle.loads(pickle.dumps(blend))):
        assert_allclose(other.predict(AT, True), blend.predict(AT, True), rtol=1e-6)
        assert_allclose(other.weights_, blend.weights_)
        assert other.summary() == blend.summary()
    own = [member.validate().leave_one_out["crps"] for member in blend.estimators_]
    assert 0.9 * min(own) < blend.validate().leave_one_out["crps"] < blend.weights_ @ own
    averages = [member.predict_average(AT, [0, 0, 1, 1])[0] for member in blend.estimators_]
    assert_allclose(blend.predict_average(AT, [0, 0, 1, 1])[0], blend.weights_ @ np.array(averages))


def test_the_search_blends_rivals_that_it_cannot_tell_apart(tmp_path):
    model = mralp.GaussianProcessCV(blend=True).fit(X, Y + 1.5 * X[:, 0], targets=AT + 0.3)
    assert len(model.estimators_) > 1
    assert model.estimators_[0] is model.best_estimator_
    assert model.weights_.sum() == pytest.approx(1)
    assert_allclose(model.predict(AT), model.weights_ @ [x.predict(AT) for x in model.estimators_])
    alone = mralp.GaussianProcessCV().fit(X, Y + 1.5 * X[:, 0], targets=AT + 0.3)
    assert_allclose(alone.predict(AT), model.best_estimator_.predict(AT))
    model.save(tmp_path / "blend")
    assert mralp.load(tmp_path / "blend").summary() == model.summary()
    with pytest.raises(ValueError, match="cannot be fitted"):
        mralp.load(tmp_path / "blend").fit(X, Y)


def test_a_clear_winner_keeps_the_weight():
    y = np.sin(9 * X[:, 0] + 2 * X[:, 1]) + 0.002 * Y
    model = mralp.GaussianProcessCV(blend=True).fit(X, y)
    assert not any(isinstance(member.kernel, mralp.Exponential) for member in model.estimators_)


@pytest.mark.slow
def test_without_targets_a_blend_costs_nothing_beside_the_data():
    """With a smooth short scale, a rough member is as good between them, but not on them."""
    (points, values), _ = dense_tracks()
    held = np.random.default_rng(0).random(len(points)) < 0.2
    model = mralp.GaussianProcessCV(blend=True).fit(points[~held], values[~held])
    blend, alone = (x.evaluate(points[held], values[held]) for x in (model, model.best_estimator_))
    assert blend["crps"] < 1.01 * alone["crps"]
