"""Files as people and programs write them, and the rows that `fit` takes from them."""

import os
import shlex
import warnings
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
from numpy.testing import assert_allclose
from rasterio.control import GroundControlPoint

from mralp.cli.kernels import KernelOptions
from mralp.cli.measurements import read_measurements
from mralp.cli.options import parser
from tests.cli.files import UTM, write_netcdf, write_tiff

pytestmark = pytest.mark.usefixtures("run")
VALUES = np.sin(np.arange(12.0)).reshape(3, 4) + 5
LON = ("lon", [15.0, 16, 17, 18], {"units": "degrees_east"})
LAT = ("lat", [47.0, 48, 49], {"units": "degrees_north"})


def read(line, text=None):
    if text is not None:
        Path(line.split()[0]).write_text(text, "utf-8")
    options = parser().parse_args(["fit", *shlex.split(line)])
    return read_measurements(options, KernelOptions(options))


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("id,x,y,z\n#1 Well,1.5,20,3\nWell 2,4,50,6.5\n# a remark\n", "--coords x y --value z"),
        ("# from the survey logger\n1.5 20 3\n4 50 6.5\n", "--coords 1 2 --value 3"),
        ("1,5 20,0 3,0\n4,0 50,0 6,5\n", "--coords 1 2 --value 3"),
        ('"x" "y" "z"\n"1" 1.5 20 3\n"2" 4 50 6.5\n', "--coords x y --value z"),
        ("WKT,z\nPOINT (1.5 20),3\nPOINT Z (4 50 9),6.5\n", "--coords WKT --value z"),
        (
            "lon;lat;z\n1°30'E;20°N;3\n4°0'0\"E;N 49°59'59.99999\";6.5\n",
            "--coords lon lat --value z --lonlat",
        ),
        ("x,y,z,d\n1.5,20,3,10\n0,0,0,20\n4,50,6.5,10.0\n", "--coords x y --value z --where d=10"),
        (
            "x,y,z\n1.5,20,3\n1,1,-3.4028235e+38\n4,50,6.5\n",
            "--coords x y --value z --missing -3.40282e+38",
        ),
        ("x,y,z\n1.5,20,3\n0,0,1\n4,50,6.5\n", "--coords x y --value z --missing x=0"),
    ],
)
def test_tables(text, flags):
    data = read(f"a.txt {flags}", text)
    assert_allclose(np.c_[data.X, data.y], [[1.5, 20, 3], [4, 50, 6.5]])


def test_a_missing_zero_is_one_of_the_value():
    data = read("a.csv --coords x y --value z --log --missing=0", "x,y,z\n0,0,1\n1,0,0\n0,3,2\n")
    assert (len(data.y), data.dropped) == (2, 1)


@pytest.mark.parametrize("marker", ["1.70141e38", "-1e21", "-32767", "-999.99", "9999"])
def test_fill_values_are_pointed_out(marker):
    with pytest.warns(UserWarning, match="marks a missing value"):
        read("a.csv --coords x y --value z", f"x,y,z\n0,0,-1\n1,0,{marker}\n0,3,2\n")


def test_rows_that_are_commented_out_are_counted():
    with pytest.warns(UserWarning, match="1 line.* comment mark"):
        assert len(read("a.csv --coords x y --value z", "x,y,z\n0,0,1\n# 1,0,5\n0,3,2\n").y) == 2


@pytest.mark.parametrize(
    ("cells", "flags"),
    [
        (["2023-01-31", "2023-02-01T12:00"], ""),
        (["2023/1/31", "2023-02-01 13:00+01:00"], ""),
        (["31/01/2023", "1/2/2023 12:00"], ""),
        (["1/31/23", "2/1/23 12:00 PM"], ""),
        (["31.1.2023", "01.02.2023 12:00"], ""),
        (["31-Jan-2023", "February 1, 2023 12:00"], ""),
        (["2023年1月31日", "2023年2月1日 12:00"], ""),
        (["2023-01-31", "02/01/2023 12:00"], "--dates month-first"),
        (["20230131", "20230201 12:00"], ""),
    ],
)
def test_dates(cells, flags):
    with warnings.catch_warnings(action="ignore"):
        data = read(
            f"a.csv --coords x y t --value z {flags}",
            f"x;y;t;z\n0;0;{cells[0]};1\n1;5;{cells[1]};2\n",
        )
    assert list(data.X.t) == [pd.Timestamp("2023-01-31"), pd.Timestamp("2023-02-01 12:00")]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2023"] * 2, "line 2.*two ways.*--dates"),
        (["13/01/2023", "01/13/2023"], "line 3.*not a date"),
        (["2023-02-28", "2023-02-30"], "line 3.*not a date"),
    ],
)
def test_unclear_dates(cells, message):
    with pytest.raises(ValueError, match=message):
        read("a.csv --coords x y t --value z", f"x,y,t,z\n0,0,{cells[0]},1\n1,5,{cells[1]},2\n")


def test_classes():
    text = "x,y,z,soil,use\n0,0,1,clay,3\n1,5,2,sand,7\n2,1,2,,7\n"
    data = read("a.csv --coords x y --value z --covariates soil --classes use", text)
    assert [list(data.X[name].cat.categories) for name in ("soil", "use")] == [
        ["clay", "sand"],
        [3, 7],
    ]
    with pytest.raises(ValueError, match="'ND' is not a number"):
        read("a.csv --coords x y --value z --covariates use", text.replace("7\n2", "ND\n2"))


def test_netcdf_masks_and_axes():
    values = np.ma.masked_equal(np.int16([[1, 2, 3], [4, 500, 6], [7, 8, 0], [1, 1, 1]]), 0)
    axes = {
        "i": ("i", np.float32([358, 359, 0, 1]), {"units": "degree_E"}),
        "j": ("j", LAT[1], {"units": "degreeN"}),
    }
    write_netcdf(
        "a.nc", **axes, z=("i j", values, {"valid_range": np.int16([0, 100]), "scale_factor": 0.5})
    )
    data = read("a.nc")
    assert (len(data.y), data.y.max(), data.lonlat) == (10, 4, True)
    assert data.metadata.raster == (-2.5, 46.5, 1.5, 49.5, 4, 3)
    assert data.y[(data.X.lon == -1) & (data.X.lat == 47)] == 2
    write_netcdf(
        "a.nc",
        lon=("lon", np.float32(150 + np.arange(4) / 3600), LON[2]),
        lat=LAT,
        z=("lat lon", VALUES, {}),
    )
    assert read("a.nc").metadata.raster is not None


def test_netcdf_in_kilometres_with_a_long_grid_mapping():
    axes = {
        name: (name, start + np.arange(size), {"units": "km"})
        for name, start, size in (("x", 500.5, 4), ("y", 4000.5, 3))
    }
    write_netcdf(
        "a.nc",
        **axes,
        crs=("", 0, pyproj.CRS(32633).to_cf()),
        z=("y x", VALUES, {"grid_mapping": "crs: x y"}),
    )
    metadata = read("a.nc").metadata
    assert (pyproj.CRS(metadata.crs).to_epsg(), metadata.raster[:4]) == (
        32633,
        (5e5, 4e6, 504e3, 4003e3),
    )


def test_netcdf_cubes_stations_and_curved_grids():
    time = "time", [0.0, 1.0], {"units": "days since 2020-01-01"}
    write_netcdf(
        "a.nc",
        lon=LON,
        lat=LAT,
        time=time,
        z=("time lat lon", [VALUES, 2 * VALUES], {}),
        land=("lat lon", VALUES, {}),
    )
    for flags, message in (
        ("", "--value"),
        ("--value z", "time, lat, lon.*--where time=2020-01-01"),
    ):
        with pytest.raises(ValueError, match=message):
            read(f"a.nc {flags}")
    assert read("a.nc --value z --where time=2020-01-02").y.max() == 2 * VALUES.max()
    assert read("a.nc --value z --coords lon lat time").X.shape == (24, 3)

    places = {"lon": ("station", LON[1], LON[2]), "lat": ("station", [1.0, 5, 2, 3], LAT[2])}
    write_netcdf(
        "a.nc",
        station=("station", np.arange(4), {}),
        **places,
        time=time,
        z=("time station", VALUES[:2], {}),
    )
    data = read("a.nc")
    assert (data.X.iloc[5].tolist(), data.y[5], data.lonlat) == (
        [16, 5, pd.Timestamp("2020-01-02")],
        VALUES[1, 1],
        True,
    )

    index = {"x": ("x", np.arange(4.0), {}), "y": ("y", np.arange(3.0), {})}
    write_netcdf(
        "a.nc",
        **index,
        lon=("y x", VALUES + 10, LON[2]),
        lat=("y x", VALUES**2, LAT[2]),
        z=("y x", VALUES, {"coordinates": "lat lon"}),
    )
    assert_allclose(read("a.nc").X, np.c_[VALUES.ravel() + 10, VALUES.ravel() ** 2])


def test_a_rotated_pole_keeps_its_crs(run):
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    }
    axes = {
        name: (name, np.arange(size) / 10, {"standard_name": f"grid_{kind}"})
        for name, size, kind in (("rlon", 4, "longitude"), ("rlat", 3, "latitude"))
    }
    write_netcdf(
        "a.nc", **axes, crs=("", 0, pole), z=("rlat rlon", VALUES, {"grid_mapping": "crs"})
    )
    for line in ("fit a.nc -o m", "predict m -o map.tif", "predict m -o map.nc"):
        run(line)
    with rasterio.open("map.tif") as file:
        assert "39.25" in file.crs.to_wkt()
    assert not [name for name in os.listdir() if name.startswith(".")]
    assert b"grid_longitude" in Path("map.nc").read_bytes()


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_tiffs_and_ascii_grids():
    write_tiff("a.tif", np.float32([VALUES, VALUES > 5]), alpha="yes", photometric="minisblack")
    assert len(read("a.tif").y) == (VALUES > 5).sum()
    with rasterio.open("b.tif", "w", "GTiff", 4, 3, 1, dtype="float64") as file:
        file.write(VALUES, 1)
        file.gcps = (
            [GroundControlPoint(0, 0, 5, 9), GroundControlPoint(3, 4, 6, 8)],
            rasterio.CRS.from_epsg(4326),
        )
    with pytest.raises(ValueError, match=r"control points.*gdalwarp"):
        read("b.tif")
    data = read(
        "a.asc",
        "ncols 2\nnrows 2\nxllcorner 10\nyllcorner 500\ncellsize 4\nNODATA_value -1\n1 2\n-1 4\n",
    )
    assert_allclose(np.c_[data.X, data.y], [[12, 506, 1], [16, 506, 2], [16, 502, 4]])


@pytest.mark.parametrize(
    ("pattern", "rows"),
    [("*well*", [0, 2]), ("?ld*_?", [0]), ("[a]", [1]), ("617700169958293503", [3])],
)
def test_patterns_of_where(pattern, rows):
    sites = ["old_well_1", "[a]", "(well", "617700169958293503", "617700169958293504"]
    text = "x,y,z,site\n" + "".join(f"{i},0,{i},{site}\n" for i, site in enumerate(sites))
    assert read(f"a.csv --coords x y --value z --where 'site={pattern}'", text).y.tolist() == rows


def censored(values, flags, options):
    rows = "".join(
        f"{i};0;{z};{flag}\n" for i, (z, flag) in enumerate(zip(values, flags, strict=True))
    )
    data = read(f"a.csv --coords x y --value z {options}", f"x;y;z;flag\n{rows}")
    return data.y.tolist(), data.per_row.censored.tolist()


@pytest.mark.parametrize(
    "flags",
    [("<", "", ">"), ("left", "no", "right"), ("-1", "", "1"), ("<LOD", "=", "≥"), ("U", "0", "1")],
)
def test_a_column_of_qualifiers(flags):
    assert censored([1, 2, 3], flags, "--censored flag") == ([1, 2, 3], [-1, 0, 1])


def test_qualifiers_that_are_missing_unclear_or_also_in_the_value():
    assert censored([1, 2, 3], ["-1", "", "0"], "--censored flag") == ([1, 3], [-1, 0])
    assert censored(["<1", "<2", 3], ["<", "", ""], "--censored flag") == ([1, 2, 3], [-1, -1, 0])
    with pytest.raises(ValueError, match=r"line 3.*'yes' does not say on which side"):
        censored([1, 2], ["no", "yes"], "--censored flag")
    with pytest.raises(ValueError, match="contradicts"):
        censored(["<1", 2], [">", ""], "--censored flag")


def test_an_inclusive_limit_of_a_count_includes_it():
    cells = ["<=4", "≤4", "=<4.5", "<5", ">=10", "≥ 10", ">9", "7"]
    sides = [-1] * 4 + [1] * 3 + [0]
    for family in ("poisson", "negative_binomial"):
        counts = censored(cells, [""] * 8, f"--censored --family {family}")
        assert counts == ([5, 5, 5, 5, 9, 9, 9, 7], sides)
    assert censored(cells, [""] * 8, "--censored")[0] == [4, 4, 4.5, 5, 10, 10, 9, 7]
    assert censored([4, 4], ["<=", "<"], "--censored flag --family poisson")[0] == [5, 4]


@pytest.mark.parametrize(("name", "coords"), [("a.gpkg", ""), ("a.csv", "WKT")])
def test_the_third_number_of_points(name, coords, capsys):
    points = geopandas.GeoSeries.from_xy([1, 2, 3], [4, 6, 5], [-7, -8, -9.5], crs=UTM)
    geopandas.GeoDataFrame({"v": [1, 3, 2]}, geometry=points).to_file("a.gpkg")
    pd.DataFrame({"v": [1, 3, 2], "WKT": points.to_wkt()}).to_csv("a.csv", index=False)
    plain = f"{name} {coords and '--coords'} {coords}"
    assert read(f"{plain} --value z").y.tolist() == [-7, -8, -9.5]
    assert read(f"{name} --coords {coords} z --value v").X.iloc[2].tolist() == [3, 5, -9.5]
    assert not capsys.readouterr().err
    assert read(f"{plain} --value v").dimensions == 2
    assert "third number is not used" in capsys.readouterr().err


def test_long_ids_are_classes_of_their_own():
    rows = pd.DataFrame({"x": [0, 1], "y": [0, 2], "z": [1, 2], "cell": [2**60, 2**60 + 1]})
    rows.to_csv("a.csv")
    rows.to_parquet("a.parquet")
    for name in ("a.csv", "a.parquet"):
        classes = read(f"{name} --coords x y --value z --classes cell").X.cell.cat.categories
        assert list(classes) == [str(2**60), str(2**60 + 1)]


def test_a_spreadsheets_serial_dates_are_pointed_out():
    with pytest.warns(UserWarning, match="44931 for 2023-01-05"):
        read("a.csv --coords x y day --value z", "x,y,day,z\n0,0,44931,1\n1,5,44936,2\n")


def test_the_dates_of_targets_follow_those_of_the_fit(run):
    rows = pd.read_csv("survey.csv")
    rows.assign(day=pd.date_range("1905-01-31", periods=120, freq="30D")).to_csv("survey.csv")
    run("fit survey.csv --coords east north --covariates day --value zinc -o model")
    maps = [run(f"predict model --grid 2x2 --hold day=1/31/{year}").out for year in (12, 1912)]
    assert maps[0] == maps[1]
    rows.assign(day=44931).to_parquet("at.parquet")
    assert "a spreadsheet's dates" in run("predict model --at at.parquet").err


def test_grads_are_refused_or_reprojected():
    write_tiff("a.tif", VALUES, -0.5, 50.5, 1, "EPSG:4807")
    with pytest.raises(ValueError, match=r"grads.*--crs EPSG:4326"):
        read("a.tif")
    # The meridian of Paris, and 50 grads
    assert read("a.tif --crs EPSG:4326").X.iloc[0].tolist() == pytest.approx([2.337, 45], abs=2e-3)


def write_stations(times, calendar="standard", units="days since 2001-01-01"):
    write_netcdf(
        "a.nc",
        lon=("obs", np.radians(LON[1]), {"units": "radians"}),
        lat=("obs", np.radians([1.0, 5, 2, 3]), {"units": "radians"}),
        time=("obs", times, {"units": units, "calendar": calendar}),
        z=("obs", VALUES[0], {}),
    )


def test_netcdf_stations_in_radians_with_a_missing_time():
    write_stations(np.ma.masked_less([-1.0, 0, 1, 2], 0))
    data = read("a.nc")
    assert (data.dropped, data.X.time.dt.day.tolist()) == (1, [1, 2, 3])
    assert_allclose(data.X[["lon", "lat"]], [[16, 5], [17, 2], [18, 3]])


def test_netcdf_times_that_are_no_real_dates():
    write_stations([58.0, 59, 59, 60], "360_day")
    with pytest.warns(UserWarning, match="360_day"):
        assert_allclose(read("a.nc --where time=2001-02-30").y, VALUES[0, 1:3])
    write_stations([0.0, 1, 2, 3], units="months since 2001-01-01")
    with pytest.warns(UserWarning, match="plain numbers"):
        assert read("a.nc").X.time.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(("calendar", "day"), [("noleap", "2000-03-01"), ("360_day", "2000-02-30")])
def test_one_time_of_a_climate_model(calendar, day):
    time = "time", [58.5, 59.5], {"units": "days since 2000-01-01", "calendar": calendar}
    write_netcdf("a.nc", lon=LON, lat=LAT, time=time, z=("time lat lon", [VALUES, -VALUES], {}))
    for text in (day, f"{day}T12:00", f"'{day} 12:00:00'"):
        assert read(f"a.nc --where time={text}").y.max() == -VALUES.min()
