import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import mralp
from mralp import GaussianProcess, Matern
from tests.support import wavy

X, y = wavy(150, noise=0.05)
FRAME = pd.DataFrame({"east": X[:, 0], "soil": np.cos(99 * y), "north": X[:, 1]})


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks([GaussianProcess()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipeline_with_data_frames():
    scaler = StandardScaler().set_output(transform="pandas")
    pipeline = make_pipeline(scaler, GaussianProcess(coords=["east", "north"]))
    assert cross_val_score(pipeline, FRAME, y, cv=3).min() > 0.9


def test_grid_search_over_the_kernel():
    model = GaussianProcess(Matern(), coords=["east", "north"])
    search = GridSearchCV(model, {"kernel__nu": [0.5, 2.5]}, cv=3, n_jobs=2).fit(FRAME, y)
    assert search.best_estimator_.kernel_.nu == 2.5
    assert model.kernel.nu == 1.5


def test_transformed_target():
    model = GaussianProcess(coords=["east", "north"])
    logged = TransformedTargetRegressor(model, func=np.log, inverse_func=np.exp)
    assert logged.fit(FRAME, np.exp(y)).score(FRAME, np.exp(y)) > 0.98


def test_known_errors_are_routed_through_a_cross_validated_pipeline():
    noise = np.where(np.arange(150) % 5, 1e-3, 1e4)
    spoilt = y + np.sqrt(noise) * np.random.default_rng(1).standard_normal(150)
    with sklearn.config_context(enable_metadata_routing=True):
        model = GaussianProcess().set_fit_request(noise_variance=True)
        pipeline = make_pipeline(StandardScaler(), model)
        found = cross_val_predict(pipeline, X, spoilt, params={"noise_variance": noise}, cv=3)
    assert np.std(found - y) < 0.2


def test_a_pipeline_sets_its_output_around_a_transform():
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    points = np.random.default_rng(0).random((40, 2))
    model = mralp.GaussianProcess(
        mralp.Matern(variance=1, length_scale=1), nugget=0.1, transform="log", optimize=False
    )
    pipeline = make_pipeline(StandardScaler(), model).set_output(transform="pandas")
    assert pipeline.fit(points, np.exp(points[:, 0])).score(points, np.exp(points[:, 0])) > 0.9
    assert list(model.feature_names_in_) == ["x0", "x1"]
