import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mralp
from tests.automatic.cases import field

pytestmark = pytest.mark.filterwarnings("default")
FIT = "fit sites.csv --coords x y --value"


@pytest.fixture
def sites(run):
    X, y, rng = field(150)
    table = X.assign(
        dose=np.exp(y + 1.5 * X.x),
        helper=y + rng.normal(0, 0.2, 150),
        eggs=rng.poisson(np.exp(2 + y / 2) * rng.exponential(size=150)),
        team=rng.choice(list("abcdefgh"), 150),
    )
    table.to_csv("sites.csv", index=False)
    return table


def test_a_blend_of_logarithms_is_saved_mapped_and_validated(run, sites):
    fitted = json.loads(run(f"{FIT} dose --log --blend --crs EPSG:32633 --json -o model").out)
    model = mralp.load("model")
    assert [each["weight"] for each in fitted["blend"]] == model.weights_.tolist()
    written = pd.read_csv(io.StringIO(run("predict model --at sites.csv --terms").out))
    logs = [member.predict(sites[["x", "y"]], True) for member in model.estimators_]
    means = [np.exp(mean + std**2 / 2) for mean, std in logs]
    assert_allclose(written["mean"], model.weights_ @ means, rtol=1e-5)
    median = np.exp(model.predict_quantiles(sites[["x", "y"]], [0.5])[:, 0])
    assert_allclose(written["median"], median, rtol=1e-5)
    run("predict model --grid 4x3 -o map.tif")
    scores = json.loads(run("validate model --json").out)["leave_one_out"]
    assert scores["crps"] == pytest.approx(model.validate().leave_one_out["crps"])


def test_counts_with_groups(run, sites):
    printed = " ".join(run(f"{FIT} eggs --auto --family counts --groups team").out.split())
    assert "The family is negative_binomial" in printed
    assert "whole groups" in printed
    assert "mralp.GaussianProcess(" in printed


def test_further_responses(run, sites):
    assert "With helper" in run(f"{FIT} dose --cokrige helper --auto -o model").out
    assert "helper_mean" in run("predict model --grid 2x2 --all-responses").out


def test_a_cycle_in_a_covariate_of_dates(run, sites):
    days = np.random.default_rng(0).integers(1200, size=150)
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    sites.assign(date=dates, helper=sites.helper + 2 * np.sin(days / 58.13)).to_csv("sites.csv")
    assert "a cycle of 365.25" in run(f"{FIT} helper --covariates date --auto -o model").out
    spring, autumn = (
        pd.read_csv(io.StringIO(run(f"predict model --grid 2x2 --hold date=2024-{day}").out))
        for day in ("04-01", "10-01")
    )
    assert_allclose(spring["mean"] - autumn["mean"], 4, atol=0.7)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("eggs --family counts", "--family counts is a choice among families. Use --auto"),
        ("eggs --groups team", "Add --auto"),
        ("eggs --blend --kernel matern", "leave out --kernel"),
        ("eggs --auto --family counts --log", "--family counts has a link already"),
    ],
)
def test_refusals(run, sites, more, message):
    assert message in run(f"{FIT} {more}", status=2).err
