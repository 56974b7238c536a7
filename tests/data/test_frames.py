"""Dates, classes and geometries in the tables that users pass in."""

import pickle
from datetime import date

import geopandas
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import shapely
import xarray
from numpy.testing import assert_allclose

import mralp
from tests import dense
from tests.support import given, wavy

X, y = wavy(200)
DAYS = np.random.default_rng(1).integers(0, 20, 200)
SOIL = np.array(["sand", "clay", "loam"])[np.arange(200) % 3]
PLAIN = np.c_[X, 18_262 + DAYS, SOIL == "loam", SOIL == "sand"]
TABLE = pd.DataFrame(
    {"x": X[:, 0], "y": X[:, 1], "day": np.datetime64("2020-01-01") + DAYS, "soil": SOIL}
)
KERNEL = mralp.Matern(variance=1, length_scale=[0.3, 0.3, 9], anisotropy="axes")


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE.astype({"soil": "category"}),
        TABLE.assign(day=TABLE.day.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
        TABLE.assign(day=TABLE.day.dt.date),
        polars.from_pandas(TABLE).with_columns(polars.col("day").cast(polars.Date)),
        polars.from_pandas(TABLE).with_columns(polars.col("soil").cast(polars.Categorical)),
        pyarrow.Table.from_pandas(TABLE, preserve_index=False),
    ],
)
def test_dates_count_in_days_and_classes_become_terms(table):
    model, plain = given(table, y, KERNEL), given(PLAIN, y, KERNEL, coords=[0, 1, 2])
    assert_allclose(model.coef_, plain.coef_)
    assert {"soil[loam]", "soil[sand]"} <= model.summary().estimates.keys()
    for at in (table, TABLE):
        assert_allclose(model.predict(at), plain.predict(PLAIN))
    for day in ("2020-01-03", date(2020, 1, 3), 18_264):
        assert_allclose(
            model.predict([[0.5, 0.5, day, "loam"]]), plain.predict([[0.5, 0.5, 18_264, 1, 0]])
        )


def test_kinds_are_saved_and_held(tmp_path):
    model = given(TABLE, y, KERNEL)
    model.save(tmp_path / "model")
    for loaded in (mralp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_allclose(loaded.predict(TABLE), model.predict(TABLE))
        grid = loaded.predict_grid(
            (1, 1), bounds=(0, 0, 1, 1), held={"day": "2020-01-03", "soil": "sand"}
        )
        assert grid["mean"].item() == pytest.approx(model.predict([[0.5, 0.5, 18_264, "sand"]])[0])
    assert model.validate(TABLE[["x", "y", "day"]]).blocked["rmse"] > 0


def test_numbered_categories_are_classes_in_their_own_order():
    soil = pd.Categorical(np.arange(200) % 3 * 10, [20, 0, 10, 99])
    table = TABLE[["x", "y"]].assign(soil=soil)
    effects = np.array([2.0, -1.0, 0.0])[np.arange(200) % 3]
    model = given(table, y + effects, coords=["x", "y"])
    assert_allclose(model.coef_[1:], [2, -1], atol=0.15)
    assert_allclose(model.predict(table.astype({"soil": float})), model.predict(table))
    assert len(given(table, y).coef_) == 1, "as a coordinate they are numbers"


def test_bad_columns_are_named():
    model = given(TABLE, y, KERNEL)
    for call, message in [
        (
            lambda: model.predict(TABLE.assign(soil="peat")),
            "'soil' has the class 'peat'.*clay, loam, sand",
        ),
        (
            lambda: model.predict(TABLE.assign(soil=[None, *SOIL[1:]])),
            "'soil' has no class in 1 row",
        ),
        (lambda: model.predict(TABLE.assign(x=TABLE.day)), "'x'.*times"),
        (
            lambda: model.predict(pyarrow.Table.from_pandas(TABLE[["y", "x", "day", "soil"]])),
            "same order",
        ),
        (lambda: given(TABLE, y, coords=["x", "soil"]), "coordinate 'soil' holds classes"),
        (
            lambda: given(TABLE.assign(soil=["ND", *map(str, DAYS[1:])]), y),
            "both numbers and text.*ND",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_covariates_that_differ_only_by_rounding_are_refused():
    top, parts = X[:, 0].round(2), np.random.default_rng(0).dirichlet([3, 3, 3], 200) * 100
    for columns, cause in (
        (top + 0.3 - top, "is constant"),
        (parts.astype(np.float32), "collinear"),
    ):
        with pytest.raises(ValueError, match=cause):
            given(np.c_[X, columns], y, coords=[0, 1])
    assert len(given(np.c_[X, 1.7e9 + 100 * top], y, coords=[0, 1]).coef_) == 2


def test_the_pole_has_one_value_and_bounds_stay_on_the_globe():
    places = X * [140, 14.9] + [-70, 75]
    model = given(
        places, y, mralp.Matern(variance=1, length_scale=400), lonlat=True, trend="linear"
    )
    assert np.ptp(model.predict([[lon, 89.9999] for lon in (-170, 0, 60)])) < 1e-3
    with pytest.raises(ValueError, match="latitude beyond"):
        model.predict_grid((5, 5), bounds=(33, 135, 42, 145))


def stations():
    points = geopandas.points_from_xy(5e5 + 1000 * X[:, 0], 4e6 + 1000 * X[:, 1])
    return geopandas.GeoDataFrame({"height": X[:, 0] ** 2}, geometry=points, crs=32633)


def test_a_geodataframe_keeps_its_crs(tmp_path):
    kernel, rows = mralp.Matern(variance=1, length_scale=250), stations()
    given(rows, y, kernel).save(tmp_path / "model")
    model = mralp.load(tmp_path / "model")
    plain = given(
        np.c_[X, X[:, 0] ** 2], y, mralp.Matern(variance=1, length_scale=0.25), coords=[0, 1]
    )
    for at in (rows, rows.to_crs(4326).assign(other="text")):
        assert_allclose(model.predict(at), plain.predict(np.c_[X, X[:, 0] ** 2]), atol=1e-6)
    assert "km" in given(rows.to_crs(4326), y).summary()
    with pytest.raises(ValueError, match="no point"):
        model.predict(rows.assign(geometry=rows.buffer(5)))


def test_polygon_averages_equal_dense_algebra():
    model = given(stations().geometry, y, mralp.Matern(variance=1, length_scale=250), trend=None)
    ring = shapely.box(100, 100, 600, 500).difference(shapely.box(200, 200, 400, 400))
    shapes = [
        ring,
        shapely.MultiPolygon([shapely.box(700, 0, 800, 100), shapely.box(700, 600, 1200, 900)]),
    ]
    zones = geopandas.GeoSeries(shapes, ["west", "east"], 32633).translate(5e5, 4e6)
    found = model.predict_average(zones.to_crs(4326), as_frame=True)
    kernel = dense.matern(1.5, 1, 250)
    cells = np.mgrid[5:1200:10, 5:900:10].reshape(2, -1).T
    for name, shape in zip(zones.index, shapes, strict=True):
        inside = cells[shapely.contains_xy(shape, *cells.T)]
        cross = kernel(1000 * X, inside).mean(axis=1)
        weights = np.linalg.solve(kernel(1000 * X, 1000 * X) + 0.05 * np.eye(200), cross)
        assert found.loc[name, "mean"] == pytest.approx(weights @ y, abs=0.01)
        assert found.loc[name, "std"] == pytest.approx(
            (kernel(inside, inside).mean() - weights @ cross) ** 0.5, rel=0.03
        )


def test_labelled_averages_keep_the_order_of_np_unique():
    groups = pd.Categorical(["low", "high", "low"], ["low", "high"], ordered=True)
    found = (model := given(X, y)).predict_average(X[:3], groups, as_frame=True)
    assert list(found.index) == ["high", "low"]
    assert_allclose(found.T, model.predict_average(X[:3], groups))


def test_a_grid_takes_covariates_as_arrays():
    table = TABLE[["x", "y", "soil"]].assign(height=3 * X[:, 0] - X[:, 1] ** 2)
    model, axis = given(table, y, coords=["x", "y"]), np.linspace(0, 1, 201)
    height = xarray.DataArray(3 * axis[:, None] - axis**2, {"x": axis, "y": axis})
    soil = xarray.DataArray([["clay", "sand"]] * 2, {"y": [0.75, 0.25], "x": [0.25, 0.75]})
    found = model.predict_grid(
        (4, 3), bounds=(0, 0, 1, 1), held={"height": height.where(height.y < 0.7), "soil": soil}
    )
    cells = found.to_dataframe().reset_index()
    at = cells.assign(
        soil=np.where(cells.x < 0.5, "clay", "sand"), height=3 * cells.x - cells.y**2
    )[list(table)]
    assert_allclose(cells["mean"], np.where(cells.y < 0.7, model.predict(at), np.nan), atol=1e-4)


def test_categories_whose_accents_are_encoded_in_two_ways_are_one():
    X, y = wavy(60)
    table = pd.DataFrame({"x": X[:, 0], "y": X[:, 1]})
    plain, mixed = (
        given(table.assign(soil=pd.Categorical(["argile", "tuf\u00e9", last] * 20)), y)
        for last in ("tuf\u00e9", "tufe\u0301")
    )
    assert mixed.coef_ == pytest.approx(plain.coef_)


def test_classes_that_differ_only_in_spelling():
    with pytest.warns(UserWarning, match="'CLAY' and 'clay'"):
        given(TABLE.assign(soil=["CLAY", *SOIL[1:]]), y, KERNEL)
    assert len(given(TABLE.assign(soil=["ｃｌａｙ", *SOIL[1:]]), y, KERNEL).coef_) == 3


def test_arrow_dictionaries_in_pandas_are_classes():
    arrow = pyarrow.table({"x": X[:, 0], "y": X[:, 1], "soil": pyarrow.array(SOIL)})
    arrow = arrow.set_column(2, "soil", arrow["soil"].dictionary_encode())
    table = arrow.to_pandas(types_mapper=pd.ArrowDtype)
    plain = arrow.to_pandas()
    assert_allclose(given(table, y).predict(table[5:]), given(plain, y).predict(plain[5:]))


def test_long_ids_are_distinct_classes():
    table = pd.DataFrame({"x": X[:, 0], "cell": pd.Categorical([2**60, 2**60 + 1] * 100)})
    assert given(table, y + [0, 5] * 100, coords=["x"]).coef_[1] == pytest.approx(5, abs=0.5)


def test_the_third_number_of_points_can_be_a_coordinate():
    places = np.c_[X, X[:, 0] * X[:, 1]]
    points = geopandas.GeoSeries.from_xy(*places.T, crs=32633)
    model = given(points, y, coords=["z"])
    assert_allclose(model.predict(points[:9]), given(places, y).predict(places[:9]))


def test_grads_are_not_taken_for_degrees():
    with pytest.raises(ValueError, match=r"grads.*to_crs"):
        given(stations().to_crs(4807), y)
