import io
import os
import resource
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio
import xarray
from matplotlib.image import imread
from numpy.testing import assert_allclose
from scipy.stats import lognorm

import mralp
from mralp._data import grids
from tests.cli.conftest import surface

FIT = "fit survey.csv --coords east north --value zinc --crs EPSG:32633 -o model"
SITES = "id;North;East;mean\n007;4000300,5;500200;=1+1\n008;NA;500300;-\n009;4000100;500900;@a\n"
AT = [[500_200, 4_000_300.5], [500_900, 4_000_100]]
CENTRE = 500_210, 4_000_490


@pytest.fixture(autouse=True)
def several_strips(monkeypatch):
    monkeypatch.setattr(grids, "_CELLS_AT_ONCE", 400)


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.parquet", "out.xlsx"])
def test_rows_come_back_in_order_with_their_text(name, run):
    run(FIT)
    Path("sites.csv").write_text(SITES)
    assert "1 of 3 rows" in run(f"predict model --at sites.csv -o {name}").err
    read = {"xlsx": pd.read_excel}.get(name[4:], pd.read_csv)
    table = pd.read_parquet(name) if "parquet" in name else read(name, dtype={"id": str})
    assert list(table) == ["id", "North", "East", "mean_input", "mean", "std"]
    assert list(table.id) == ["007", "008", "009"]
    assert table.mean_input[0] == ("'=1+1" if "csv" in name else "=1+1")
    assert table.North[0] == 4_000_300.5
    assert_allclose(table[["mean", "std"]].dropna().T, mralp.load("model").predict(AT, True))
    if name.endswith("xlsx"):
        assert openpyxl.load_workbook(name).active["D2"].data_type == "s"


def test_a_row_of_totals_among_the_targets_is_named(run):
    run(FIT)
    table = pd.read_csv("survey.csv")[["east", "north"]].head(6)
    table.to_csv("sites.csv")
    assert not run("predict model --at sites.csv").err
    table.loc["Total"] = table.sum()
    table.to_csv("sites.csv")
    printed = run("predict model --at sites.csv")
    assert "line 8, is the sum" in printed.err
    assert len(pd.read_csv(io.StringIO(printed.out))) == 7
    assert "the sum" not in run("predict model --at sites.csv --mask hull").err


def test_logarithms_are_transformed_back(run):
    run("fit survey.csv --coords east north --value dose --log -o model")
    Path("far.csv").write_text("x,y\n501400,4000900\n")
    printed = run("predict model --at far.csv --coords x y --threshold 30 --include-nugget").out
    row = pd.read_csv(io.StringIO(printed)).iloc[0]
    mean, std = mralp.load("model").predict([[501_400, 4_000_900]], True, include_nugget=True)
    law = lognorm(std[0], scale=np.exp(mean[0]))
    expected = [law.mean(), law.std(), *law.ppf([0.5, 0.025, 0.975]), law.sf(30)]
    assert_allclose(row[["mean", "std", "median", "lower", "upper", "probability"]], expected)


def test_a_geotiff_has_the_right_value_at_a_known_coordinate(run):
    run(FIT)
    run("predict model --spacing 20 --threshold 2.5 -o map.tif")
    with rasterio.open("map.tif") as file:
        assert file.crs.to_epsg() == 32633
        assert (file.transform.a, file.transform.e) == (20, -20)
        assert file.descriptions == ("mean", "std", "probability")
        bands = next(file.sample([CENTRE]))
    assert_allclose(bands[:2], np.ravel(mralp.load("model").predict([CENTRE], True)))
    assert bands[0] == pytest.approx(surface(*CENTRE), abs=0.05)


def test_every_format_holds_the_same_map(run):
    run(FIT)
    for name in ("map.nc", "map.csv", "map.parquet", "map.png"):
        run(f"predict model --grid 50x30 --bounds 500000 4000000 501000 4000600 -o {name}")
    expected = mralp.load("model").predict_grid(spacing=20)
    assert expected["mean"].sel(east=CENTRE[0], north=CENTRE[1]) == pytest.approx(
        surface(*CENTRE), abs=0.05
    )
    for table in (pd.read_csv("map.csv"), pd.read_parquet("map.parquet")):
        assert_allclose(table, expected.to_dataframe(["north", "east"]).reset_index()[list(table)])
    with xarray.open_dataset("map.nc") as dataset, rasterio.open("netcdf:map.nc:mean") as by_gdal:
        assert_allclose(dataset["std"], expected["std"])
        assert dataset.crs.grid_mapping_name == "transverse_mercator"
        assert by_gdal.crs.to_epsg() == 32633
        assert_allclose(by_gdal.read(1), expected["mean"])
    assert imread("map.png").std() > 0.1


@pytest.mark.parametrize("name", ["in.tif", "in.nc"])
def test_gaps_in_a_raster_are_filled(name, run):
    east, north = 500_010 + 20 * np.arange(25), 4_000_290 - 20 * np.arange(15)
    truth = surface(east, north[:, None])
    holed = truth.copy()
    holed[3:6, 4:9] = np.nan
    if name.endswith("tif"):
        cells = rasterio.Affine(20, 0, 500_000, 0, -20, 4_000_300)
        with rasterio.open(
            name, "w", "GTiff", 25, 15, 1, "EPSG:32633", cells, "float32", -1
        ) as file:
            file.write(np.nan_to_num(holed, nan=-1), 1)
    else:  # by columns, and south up
        layer = xarray.DataArray(holed[::-1].T, {"x": east, "y": north[::-1]}, name="height")
        layer.to_netcdf(name)
    assert "15 are gaps" in run(f"fit {name} --kernel matern52 -o model").err
    for where in ("", f"--at {name}"):
        run(f"predict model {where} -o filled.tif")
        with rasterio.open("filled.tif") as file:
            assert_allclose(file.read(1), truth, atol=2e-3)
            assert file.bounds == (500_000, 4_000_000, 500_500, 4_000_300)
            assert (file.crs and file.crs.to_epsg()) == (32633 if name.endswith("tif") else None)


def test_degrees_across_the_date_line_with_a_covariate(run):
    table = pd.read_csv("survey.csv")
    table = table.assign(lon=(table.east / 100 - 5005) % 360 - 180, lat=table.north / 100 - 40_000)
    table.to_csv("survey.csv")
    run("fit survey.csv --coords lon lat --value zinc --covariates soil --lonlat -o model")
    assert "--hold" in run("predict model --grid 9x9 -o map.tif", status=2).err
    run("predict model --spacing 0.2 --hold Soil=0.5 -o map.tif")
    with rasterio.open("map.tif") as file:
        assert (file.crs.to_epsg(), file.width) == (4326, 50)
        expected = mralp.load("model").predict([[*file.xy(3, 40), 0.5]])
        assert file.read(1)[3, 40] == pytest.approx(expected[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "Say where"),
        ("--grid 50", "500x400"),
        ("--spacing 1e-9", "too large"),
        ("--grid 5x5 -o map.shp", "'.tif'"),
        ("--at survey.csv -o map.tif", "holds a grid"),
        ("--at survey.csv -o survey.csv", "also an input"),
        ("--grid 2000x2000 -o map.xlsx", "cannot hold"),
    ],
)
def test_bad_requests(options, message, run):
    run(FIT)
    assert message in run(f"predict model {options}", status=2).err


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.tif", "a.nc", "a.png", "a.mralp"])
def test_a_full_disk_leaves_the_old_file(name, run):
    run(FIT)
    Path(name).write_text("old")
    line = f"{FIT} -o {name}" if name == "a.mralp" else f"predict model --grid 40x40 -o {name}"
    before, limits = sorted(os.listdir()), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (6000, limits[1]))
    try:
        printed = run(line, status=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "unchanged" in printed.err
    assert (Path(name).read_text(), sorted(os.listdir())) == ("old", before)
