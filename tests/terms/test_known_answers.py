"""Real studies with published or exact answers. docs/contributing.md names the sources."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mralp import Exponential, GaussianProcess, Matern, ModelWarning, RandomEffect, Smooth
from tests.support import public_data, rms

XY = ["x", "y"]
LONLAT = ["lon", "lat"]


def separable(space):
    return Exponential(active_dims=space) * Exponential(active_dims=["day"])


@pytest.mark.parametrize(
    ("effects", "maximum"),
    [
        ([], -183.5982),
        ([RandomEffect("sample")], -167.5468),
        ([RandomEffect("sample"), RandomEffect("year")], -113.2570),
        (
            [
                RandomEffect("sample"),
                RandomEffect("year"),
                RandomEffect("year", by="log_dist2road"),
            ],
            -94.7139,
        ),
    ],
)
def test_moss_by_reml(effects, maximum):
    table = public_data("moss")
    X = table[[*XY, "log_dist2road", *dict.fromkeys(each.column for each in effects)]]
    model = GaussianProcess(sum(effects, Exponential()), coords=XY, method="reml")
    design = np.c_[np.ones(len(X)), X.log_dist2road]
    as_in_r = (
        model.fit(X, table.log_Zn).log_likelihood_ - np.linalg.slogdet(design.T @ design)[1] / 2
    )
    assert as_in_r == pytest.approx(maximum, abs=0.05)


def test_georgia_with_a_varying_slope():
    """The dense maximum is for one length scale, so two can only be higher."""
    table = public_data("georgia")
    scaled = table[["PctFB", "PctBlack", "PctRural", "PctBach"]]
    scaled = (scaled - scaled.mean()) / scaled.std(ddof=0)
    X = pd.concat([table[["X", "Y"]], scaled.iloc[:, :3]], axis=1)
    model = GaussianProcess(Exponential() + Exponential(by="PctFB"), coords=["X", "Y"])
    assert model.fit(X, scaled.PctBach).log_likelihood_ > -141.376
    dense = Exponential(variance=0.2961, length_scale=16570) + Exponential(
        variance=0.1120, length_scale=16570, by="PctFB"
    )
    assert model.log_likelihood(dense, 0) == pytest.approx(-141.376, abs=0.005)


@pytest.mark.slow
def test_irish_wind():
    table = public_data("irish_wind")
    model = GaussianProcess(separable(LONLAT), lonlat=True)
    model.fit(table[[*LONLAT, "day"]], np.sqrt(table.speed))
    assert model.log_likelihood_ == pytest.approx(-6340.684, abs=0.002 * len(table))
    space, time = model.kernel_.parts
    found = [space.variance, space.length_scale, time.length_scale, model.nugget_]
    assert_allclose(found, [1.46522, 923.72, 5.0288, 0.032154], rtol=0.1)


def test_gambia_with_a_village_effect():
    table = public_data("gambia")
    X = table[["age", "netuse", "treated", "green", "phc", "village"]]
    model = GaussianProcess(RandomEffect("village"), family="binomial").fit(X, table.pos)
    assert model.log_likelihood_ == pytest.approx(-1188.84, abs=0.3)
    assert model.kernel_.variance == pytest.approx(0.69198, rel=0.02)


@pytest.mark.parametrize(
    ("family", "value", "curve", "errors"),
    [
        (
            "tweedie",
            "density",
            [1.759, 3.561, 4.415, 3.440, 2.328, 0.401],
            [0.307, 0.120, 0.069, 0.097, 0.137, 0.223],
        ),
        (
            "binomial",
            "present",
            [-2.299, 0, 0.908, 0.104, -0.873, -2.484],
            [0.339, 0.124, 0.085, 0.098, 0.125, 0.234],
        ),
    ],
)
def test_cod_by_depth_is_the_curve_of_mgcv(family, value, curve, errors):
    tows = public_data("pcod")
    model = GaussianProcess(Smooth("depth"), family=family, method="reml")
    model.fit(tows[["depth"]], tows[value])
    found = model.predict(pd.DataFrame({"depth": np.arange(50, 301, 50)}), latent=True)
    assert (abs(found - curve) < errors).all()


@pytest.mark.slow
def test_cod_totals_are_near_those_of_sdmtmb_or_warn():
    """Its mesh cannot hold a Tweedie field's fine variance, which inflates the exact totals."""
    tows, grid = public_data("pcod"), public_data("pcod_grid")
    X = tows[["X", "Y", "year"]].astype({"year": "category"})
    cells = pd.concat(grid.assign(year=year) for year in X.year.cat.categories)[X.columns]

    def tonnes(family):
        model = GaussianProcess(Matern(1.0) + Matern(1.0, by="year"), family=family)
        model.fit(X, tows.density)
        return model.predict_average(cells, cells.year, np.full(len(cells), 0.004), total=True)

    total, std = tonnes("delta_gamma")
    assert (abs(total - [936, 1832, 1757, 452, 723, 1358, 1423, 1487, 750]) < 2 * std).all()
    with pytest.warns(ModelWarning, match="totals are probably too high"):
        tonnes("tweedie")


@pytest.mark.slow
def test_gaps_in_german_pm10():
    table = public_data("de_pm10")
    is_gap = (pd.factorize(table.station)[0] + table.day // 14) % 5 == 0
    X = table[[*XY, "day", "station"]]
    model = GaussianProcess(separable(XY) + RandomEffect("station"))
    model.fit(X[~is_gap], table.pm10[~is_gap])
    assert rms(model.predict(X[is_gap]) - table.pm10[is_gap]) < 5.55


@pytest.mark.slow
def test_stations_of_german_pm10_share_their_offsets_with_a_lasting_field():
    """Either term can take all of them, and a search that starts there stays."""
    table = public_data("de_pm10").query("day < 120")
    X = table[[*XY, "day", "station"]]
    fields = Exponential(active_dims=XY) + separable(XY)
    both = GaussianProcess(fields + RandomEffect("station")).fit(X, table.pm10)
    alone = GaussianProcess(fields).fit(X.drop(columns="station"), table.pm10)
    nested = alone.kernel_ + RandomEffect("station", variance=1e-6)
    assert both.log_likelihood_ > both.log_likelihood(nested, alone.nugget_)


def test_new_stations_of_new_york_ozone():
    table = public_data("ny_ozone").dropna()
    X = table[[*LONLAT, "day", "cMAXTMP", "WDSP", "RH", "station"]]
    test = table.split == "test"
    kernel = separable(LONLAT) + RandomEffect("station")
    model = GaussianProcess(kernel, coords=[*LONLAT, "day"], lonlat=True)
    mean = model.fit(X[~test], np.sqrt(table.o8hrmax[~test])).predict(X[test])
    assert rms(mean**2 - table.o8hrmax[test]) < 6.4


@pytest.mark.slow
def test_house_prices_with_three_smooths():
    table = public_data("lucas_houses")
    X = table[[*XY, "yrbuilt", "TLA", "lotsize"]]
    train, test = table.split == "train", table.subset == "interpolation"
    model = GaussianProcess(Exponential() + Smooth("yrbuilt") + Smooth("TLA") + Smooth("lotsize"))
    model.fit(X[train], np.log(table.price[train]))
    assert rms(model.predict(X[test]) - np.log(table.price[test])) < 0.267
