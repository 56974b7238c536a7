"""--cokrige and --all-responses."""

import io
import json
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import shapely
from matplotlib.image import imread
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm

import mralp
from tests.cli.files import UTM, write_netcdf, write_tiff

NAMES = ["Cd", "Ni", "Zn"]
PLACES = ["east", "north"]
COLUMNS = "--coords east north --value Cd --cokrige Ni Zn"
FIT = f"fit soil.csv {COLUMNS} --kernel exponential"


@pytest.fixture
def soil(run):
    """soil.csv has no Cd in its first 20 rows, and no Ni in the next 5."""
    rng = np.random.default_rng(0)
    X = [500_000, 4_000_000] + [1000, 600] * rng.random((70, 2))
    table = np.array([[1, 0.7, 0.5], [0.7, 1, 0.4], [0.5, 0.4, 1]])
    whole = np.kron(np.exp(-cdist(X, X) / 200), table) + 0.2 * np.eye(210)
    fields = (np.linalg.cholesky(whole) @ rng.standard_normal(210)).reshape(70, 3)
    Y = [1, 20, 80] * np.exp(fields / 5)
    Y[:20, 0] = Y[20:25, 1] = np.nan
    frame = pd.DataFrame(np.c_[X, Y].round(4), columns=PLACES + NAMES)
    frame["farm"] = rng.choice(list("pqrs"), 70)
    frame.to_csv("soil.csv", index=False)
    return frame


def in_python(frame, transform=None, **per_row):
    model = mralp.GaussianProcess(mralp.Exponential(), multivariate=True, transform=transform)
    return model.fit(frame[PLACES], frame[NAMES], **per_row)


def table_of(printed):
    return pd.read_csv(io.StringIO(printed.out))


def likelihood(printed):
    return pytest.approx(json.loads(printed.out)["log_likelihood"], abs=1e-3)


def dense(frame, fit, targets):
    """From the JSON: the covariance of the measured values, and theirs with the fields."""
    measured = frame[NAMES].notna().to_numpy().ravel()
    length = fit["kernel"]["length_scale"]
    own, cross = (
        np.kron(np.exp(-cdist(frame[PLACES], each[PLACES]) / length), fit["coregionalization"][0])
        for each in (frame, targets)
    )
    own += np.kron(np.eye(len(frame)), fit["nugget"])
    means = [each["intercept"] for each in fit["trend"]]
    residuals = (frame[NAMES] - means).to_numpy().ravel()[measured]
    return residuals, own[measured][:, measured], cross[measured], means


def test_the_fit_and_its_predictions_are_those_of_dense_algebra(run, soil):
    printed = run(f"{FIT} --json -o model")
    fit = json.loads(printed.out)
    assert "dropped" not in printed.err
    assert (fit["n"], fit["dropped"], fit["value"]) == (70, 0, "Cd")
    assert (fit["responses"], fit["counts"]) == (NAMES, [50, 65, 70])
    residuals, own, cross, means = dense(soil, fit, soil)
    assert multivariate_normal(cov=own).logpdf(residuals) == likelihood(printed)
    assert fit["aic"] == pytest.approx(2 * 16 - 2 * fit["log_likelihood"])

    expected = means + (np.linalg.solve(own, residuals) @ cross).reshape(-1, 3)
    value = table_of(run("predict model --at soil.csv"))
    assert list(value) == [*soil, "mean", "std"]
    assert_allclose(value["mean"], expected[:, 0], rtol=1e-6)
    every = table_of(
        run("predict model --at soil.csv --all-responses --threshold 1 --quantiles .1")
    )
    assert list(every)[6:] == [
        *["Cd_mean", "Cd_std", "Cd_q0.1", "Cd_probability"],
        *["Ni_mean", "Ni_std", "Ni_q0.1", "Zn_mean", "Zn_std", "Zn_q0.1"],
    ]
    assert_allclose(every[[f"{name}_mean" for name in NAMES]], expected, rtol=1e-6)
    assert_allclose(every.Cd_probability, norm.sf(1, every.Cd_mean, every.Cd_std))
    assert_allclose(every["Zn_q0.1"], norm.ppf(0.1, every.Zn_mean, every.Zn_std))
    new = table_of(run("predict model --at soil.csv --all-responses --include-nugget"))
    assert_allclose(new.Ni_std**2 - every.Ni_std**2, fit["nugget"][1][1])


def test_a_row_needs_its_place_and_one_response(run, soil):
    soil.loc[30, NAMES] = np.nan
    soil.loc[31, "north"] = np.nan
    soil.loc[32, "Zn"] = soil.loc[33, "Cd"] = soil.loc[34, "Ni"] = np.nan
    written = soil.astype(object)
    written.loc[32, "Zn"], written.loc[33, "Cd"], written.loc[34, "Ni"] = 0, -99, "n.a."
    written.to_csv("soil.csv", index=False)
    printed = run(f"{FIT} --json --missing 0 -99 Ni=n.a.")
    assert "dropped 2 of 70 rows for missing values: 1 in 'north', 1 in all the" in printed.err
    assert json.loads(printed.out)["counts"] == [47, 62, 67]
    assert in_python(soil.drop([30, 31])).log_likelihood_ == likelihood(printed)


def test_a_row_of_totals_may_lack_a_response(run, soil):
    pd.concat([soil, soil[[*PLACES, "Cd", "Zn"]].sum().to_frame().T]).to_csv("soil.csv")
    assert "line 72, is the sum of the rows above" in run(FIT, 2).err


def test_limits_in_any_response(run, soil):
    sides = (soil[NAMES] > [9, 99, 100]).astype(int) - (soil[NAMES] < [0.8, 17, 0])
    soil[NAMES] = soil[NAMES].clip([0.8, 17, 0], [9, 99, 100], axis=1)
    signs = sides.map({-1: "<", 0: "", 1: ">"}.get)
    written = soil.assign(**{name: signs[name] + soil[name].map(str) for name in NAMES})
    written.to_csv("soil.csv", index=False)
    assert "add --censored" in run(FIT, 2).err
    printed = run(f"{FIT} --censored --json")
    assert f"{(sides < 0).sum().sum()} value(s) are below their limits, and {sides.Zn.sum()} " in (
        printed.err
    )
    expected = in_python(soil, censored=sides).log_likelihood_
    assert expected == likelihood(printed)
    written.assign(Cd=soil.Cd, flag=signs.Cd).to_csv("soil.csv", index=False)
    assert expected == likelihood(run(f"{FIT} --censored flag --json"))


def test_known_errors_are_the_values_and_log_gives_the_maps_of_the_transform(run, soil):
    soil["error"] = 0.005 * soil.Cd
    soil.loc[40, "error"] = np.nan
    soil.to_csv("soil.csv", index=False)
    printed = run(f"{FIT} --noise-variance error --transform log --json -o transformed")
    assert "left out 1 value(s) of 'Cd' for missing values in 'error'" in printed.err
    soil.loc[40, "Cd"] = np.nan
    model = in_python(soil, "log", noise_variance=[soil.error, 0, 0])
    assert model.log_likelihood_ == likelihood(printed)

    logged = json.loads(run(f"{FIT} --noise-variance error --log --json -o logged").out)
    assert logged["responses"] == ["log(Cd)", "log(Ni)", "log(Zn)"]
    write_fields()
    for where in ("--grid 3x2 --include-nugget", "--at fields.gpkg"):
        first, second = (
            table_of(run(f"predict {name} {where} --all-responses --threshold 1 --terms"))
            for name in ("transformed", "logged")
        )
        pd.testing.assert_frame_equal(first, second, rtol=2e-3, atol=1e-4)


def write_fields():
    boxes = shapely.box([500_100, 500_600], 4_000_100, [500_300, 500_900], 4_000_300)
    pyogrio.raw.write(
        "fields.gpkg", shapely.to_wkb(boxes), [], [], geometry_type="Polygon", crs=UTM
    )


def test_polygons_totals_and_terms(run, soil):
    run(f"{FIT} --crs {UTM} -o model")
    write_fields()
    means = table_of(run("predict model --at fields.gpkg --all-responses --terms"))
    totals = table_of(run("predict model --at fields.gpkg --all-responses --total"))
    cells = table_of(
        run("predict model --grid 40x40 --bounds 500100 4000100 500300 4000300 --all-responses")
    )
    assert_allclose(totals.area, [40_000, 60_000])
    for name in NAMES:
        mean = means[f"{name}_mean"]
        assert mean[0] == pytest.approx(cells[f"{name}_mean"].mean(), rel=2e-3)
        assert_allclose(totals[f"{name}_mean"], mean * totals.area)
        assert_allclose(means[f"{name}_trend"] + means[f"{name}_term_1"], mean)


def test_every_format_names_each_response(run, soil):
    names = ["=Cd (mg/kg)", "$Nickel$", "亜鉛"]
    model = mralp.GaussianProcess(mralp.Exponential(), multivariate=True)
    model.set_params(transform=[None, "log", None])
    model.fit(soil[PLACES], soil[NAMES].set_axis(names, axis=1)).save("model")
    command = f"predict model --all-responses --crs {UTM}"
    printed = run(f"{command} --grid 4x3")
    assert "Cd_mg_kg_ for '=Cd (mg/kg)', Nickel_ for '$Nickel$'" in printed.err
    cells = table_of(printed)
    results = list(cells)[2:]
    of_nickel = [f"Nickel_{name}" for name in ("mean", "std", "median", "lower", "upper")]
    assert results == ["Cd_mg_kg_mean", "Cd_mg_kg_std", *of_nickel, "亜鉛_mean", "亜鉛_std"]
    mean, std = model.predict(cells[PLACES], return_std=True)
    assert_allclose(cells.filter(like="_mean"), mean)
    assert_allclose(cells.filter(like="_std"), std)

    run(f"{command} --grid 4x3 -o map.tif")
    with rasterio.open("map.tif") as file:
        assert list(file.descriptions) == results
        assert_allclose(file.read().reshape(9, -1).T, cells[results])
    run(f"{command} --grid 4x3 -o map.nc")
    with netCDF4.Dataset("map.nc") as file:
        assert file["Cd_mg_kg_std"].long_name == "Standard deviation of =Cd (mg/kg)"
        assert_allclose(np.transpose([file[name][:].ravel() for name in results]), cells[results])
    cells[PLACES].to_csv("at.csv", index=False)
    for name, read in (("out.parquet", pd.read_parquet), ("out.xlsx", pd.read_excel)):
        run(f"{command} --at at.csv -o {name}")
        assert_allclose(read(name)[results], cells[results])
    short = [
        x.replace("Cd_mg_kg", "Cd").replace("Nickel", "Nic").replace("鉛", "") for x in results
    ]
    for name, fields in (("out.gpkg", results), ("out.geojson", results), ("out.shp", short)):
        run(f"{command} --at at.csv -o {name}")
        meta, _, _, values = pyogrio.raw.read(name)
        assert list(meta["fields"][2:]) == fields
        assert_allclose(np.transpose(values[2:]), cells[results])


def test_names_that_would_be_alike_are_numbered(run, soil):
    soil.rename(columns={"Ni": "Cd%"}).to_csv("soil.csv", index=False)
    run("fit soil.csv --coords east north --value Cd --cokrige Cd% -o model")
    printed = run("predict model --grid 2x2 --all-responses")
    assert list(table_of(printed))[2:] == ["r1_mean", "r1_std", "r2_mean", "r2_std"]
    assert "r1_ for 'Cd', r2_ for 'Cd%'" in printed.err


def test_a_picture_has_a_row_for_each_response(run, soil):
    run(f"{FIT} -o model")
    run("predict model --grid 8x6 --threshold 1 -o one.png")
    run("predict model --grid 8x6 --threshold 1 --all-responses -o all.png")
    height, width, _ = imread("one.png").shape
    assert imread("all.png").shape[:2] == (3 * height, width)


def test_validation_of_a_table_and_of_a_model(run, soil):
    run(f"{FIT} -o model")
    scores = json.loads(run(f"validate soil.csv {COLUMNS} --kernel exponential --json").out)
    saved = json.loads(run("validate model --json -o saved.png").out)
    expected = in_python(soil).validate()
    for each in (scores, saved):
        assert_allclose(each["leave_one_out"]["rmse"], expected.leave_one_out["rmse"], rtol=1e-4)
        assert_allclose(each["map_gaps"]["crps"], expected.blocked["crps"], rtol=1e-4)
        assert (np.array(each["blocked"]["rmse"]) > each["leave_one_out"]["rmse"]).all()
    assert Path("saved.png").exists()
    lines = run("validate model").out.partition("Scores for Cd, Ni, Zn\n")[2].splitlines()
    assert lines[7].split()[0] == "Ni"
    assert float(lines[9].split()[1]) == pytest.approx(saved["leave_one_out"]["rmse"][1], rel=1e-3)


def test_terms_and_groups(run, soil):
    options = f"{COLUMNS} --kernel exponential+random(farm) --transform power"
    run(f"fit soil.csv {options} -o model")
    expected = mralp.load("model").validate(groups=soil.farm).blocked["rmse"]
    for source in (f"soil.csv {options}", "model"):
        scores = json.loads(run(f"validate {source} --groups farm --json").out)
        assert_allclose(scores["blocked"]["rmse"], expected, rtol=1e-4)


def test_points_on_the_globe_with_a_filter_and_a_raster(run, soil):
    X = pd.DataFrame({"lon": (soil.east - 5e5) / 1e3 + 10, "lat": (soil.north - 4e6) / 1e3 + 50})
    pyogrio.raw.write(
        "soil.gpkg",
        shapely.to_wkb(shapely.points(X.to_numpy())),
        [soil[name].to_numpy() for name in [*NAMES, "farm"]],
        [*NAMES, "farm"],
        geometry_type="Point",
        crs="EPSG:4326",
    )
    write_tiff("height.tif", [np.arange(20.0)] * 20, 9.5, 51.5, 0.1, "EPSG:4326")
    options = "--value Cd --cokrige Ni Zn --where farm=[pqr] --raster height=height.tif"
    printed = run(f"fit soil.gpkg {options} --json -o model")
    kept = soil.farm != "s"
    X["height"] = 10 * (X.lon - 9.55)
    model = mralp.GaussianProcess(coords=["lon", "lat"], lonlat=True, multivariate=True)
    assert model.fit(X[kept], soil[NAMES][kept]).log_likelihood_ == likelihood(printed)
    run("predict model --grid 3x3 --raster height=height.tif -o map.tif")
    with rasterio.open("map.tif") as file:
        assert file.crs.to_epsg() == 4326


def test_the_layers_of_a_raster(run, soil):
    bands = soil[NAMES].to_numpy().T.reshape(3, 7, 10).copy()
    bands[:, 6, 9] = np.nan
    east, north = 499_910 + 20.0 * np.arange(10), 4_000_690 - 20.0 * np.arange(7)
    cells = soil.assign(east=np.tile(east, 7), north=north.repeat(10))[:-1]
    options = "--kernel exponential --length-scale 50 --fixed length_scale --json"
    cells.to_csv("cells.csv")
    expected = json.loads(run(f"fit cells.csv {COLUMNS} {options}").out)["log_likelihood"]

    write_tiff("soil.tif", bands)
    printed = run(f"fit soil.tif --value 1 --cokrige 2 3 {options} -o model")
    assert "69 cells have values, and 1 are gaps" in printed.err
    assert expected == likelihood(printed)
    filled = table_of(run("predict model --all-responses"))
    assert len(filled.band_3_mean.dropna()) == 70
    assert "named twice" in run("fit soil.tif --value 1 --cokrige 1", 2).err

    layers = {name: ("y x", band, {}) for name, band in zip(NAMES, bands, strict=True)}
    axes = {"x": ("x", east, {"axis": "X"}), "y": ("y", north, {"axis": "Y"})}
    other = {"u": ("u", east + 5, {"axis": "X"}), "Pb": ("y u", bands[2], {})}
    write_netcdf("soil.nc", **axes, **layers, **other)
    assert expected == likelihood(run(f"fit soil.nc --value Cd --cokrige Ni Zn {options}"))
    assert "on another grid" in run("fit soil.nc --value Cd --cokrige Pb", 2).err


@pytest.mark.slow
def test_on_a_cluster(run, soil):
    from distributed import LocalCluster

    settings = {"processes": False, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(n_workers=2, threads_per_worker=1, protocol="tcp://", **settings) as cluster:
        there = f"--scheduler {cluster.scheduler_address}"
        fit = json.loads(run(f"{FIT} --approximation neighbours --json -o model {there}").out)
        cells = table_of(run(f"predict model --grid 3x2 --all-responses {there}"))
        scores = json.loads(run(f"validate model --json {there}").out)
    assert fit["log_likelihood"] == likelihood(run(f"{FIT} --approximation neighbours --json"))
    assert_allclose(cells, table_of(run("predict model --grid 3x2 --all-responses")), rtol=1e-6)
    here = json.loads(run("validate model --json").out)
    assert_allclose(scores["blocked"]["rmse"], here["blocked"]["rmse"], rtol=1e-6)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--auto --family gamma", "--cokrige does not go with --family gamma."),
        ("--family gamma", "--cokrige does not go with --family gamma."),
        ("--non-stationary", "--cokrige does not go with --non-stationary."),
        ("--approximation mra --splits 2 --knots 9", "Use --approximation balanced"),
        ("--variance 2", "Leave out --variance"),
        ("--fixed variance", "Leave out --variance"),
        ("--kernel matern32(variance=2)", "Leave out --variance"),
        ("Cd", "A column is named twice"),
        ("Pb", "no column 'Pb'"),
        ("a b c d e f g h", "up to 9 responses beside the value; got 10"),
        ("empty", "'empty' has no values at all"),
        ("twice", "'twice' is a copy or a multiple of 'Zn'"),
        ("level --log", "1 of 'level' are not, first -1 in soil.csv, line 5. "),
    ],
)
def test_refusals(more, message, run, soil):
    level = np.where(soil.index == 3, -1, soil.index + 1)
    soil.assign(empty=np.nan, twice=2 * soil.Zn, level=level).to_csv("soil.csv", index=False)
    assert message in run(f"fit soil.csv {COLUMNS} {more}", 2).err


def test_a_model_of_one_response_has_no_others(run, model):
    assert "fitted with --cokrige" in run("predict model --grid 2x2 --all-responses", 2).err
    assert "leave out --cokrige" in run("validate model --cokrige dose", 2).err
