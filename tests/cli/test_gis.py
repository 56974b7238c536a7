"""Covariate rasters, masks, vector files, coordinate systems and times."""

import io
import os
import resource
import shlex
import warnings
from pathlib import Path

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray
from numpy.testing import assert_allclose

import mralp
from mralp._data import grids, layers
from mralp.cli import main
from tests import dense
from tests.cli.files import UTM, write_tiff
from tests.support import blocks

FIT = f"fit survey.csv --coords east north --value zinc --crs {UTM} -o model"
TO_DEGREES = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True)
ZONES = [
    shapely.box(500_100, 4_000_100, 500_500, 4_000_400),
    shapely.box(500_600, 4_000_000, 500_900, 4_000_200),
]


def height(east, north):
    return 100 + 20 * np.sin((east - 5e5) / 150) * np.cos((north - 4e6) / 200)


@pytest.fixture
def job(run, monkeypatch):
    """Stations in UTM, heights in degrees with a hole, land cover, and zones in Web Mercator."""
    monkeypatch.setattr(grids, "_CELLS_AT_ONCE", 400)
    monkeypatch.setattr(layers, "_WINDOW", 64)
    rows = pd.read_csv("survey.csv")
    rows["zinc"] += 0.05 * height(rows.east, rows.north) + (rows.east > 500_500)
    points = geopandas.points_from_xy(rows.east, rows.north)
    geopandas.GeoDataFrame(rows[["zinc"]], geometry=points, crs=UTM).to_file("stations.gpkg")
    west, north = TO_DEGREES.transform(499_900, 4_000_700)
    lon, lat = np.meshgrid(
        west + 5e-5 * (np.arange(280) + 0.5), north - 5e-5 * (np.arange(160) + 0.5)
    )
    x, y = TO_DEGREES.transform(lon, lat, direction="INVERSE")
    heights = np.where(np.hypot(x - 500_310, y - 4_000_310) < 12, -1, height(x, y))
    write_tiff("dem.tif", heights, west, north, 5e-5, "EPSG:4326", nodata=-1)
    write_tiff("cover.tif", np.tile(np.uint8([3] * 30 + [7] * 30), (40, 1)))
    geopandas.GeoDataFrame({"name": ["1.10", "=b"]}, geometry=ZONES, crs=UTM).to_crs(3857).to_file(
        "boundary.gpkg"
    )
    return rows


def cells_of(file):
    return np.meshgrid(
        file.xy(0 * np.arange(file.width), np.arange(file.width))[0],
        file.xy(np.arange(file.height), 0 * np.arange(file.height))[1],
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_manuals_commands(job):
    lines = "".join(blocks("docs/gis.md", "sh")).splitlines()
    assert [main(shlex.split(line)[1:]) for line in lines] == [0] * 3
    with rasterio.open("zinc.tif") as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert file.descriptions[-3:] == ("q0.1", "q0.9", "probability")
    assert geopandas.read_file("zones.gpkg")["std"].between(0, 0.1).all()


def test_external_drift_and_a_mask_equal_dense_algebra(job, run):
    layers = "--raster height=dem.tif --raster cover=cover.tif"
    fixed = "--variance 1 --length-scale 300 --nugget 0.01 --fixed variance length_scale nugget"
    run(f"fit stations.gpkg --value zinc {layers} --classes cover {fixed} -o model")
    printed = run(f"predict model --spacing 20 {layers} --mask boundary.gpkg -o map.tif")
    assert "1 target(s) get no prediction, as dem.tif has no data" in printed.err
    with rasterio.open("map.tif") as file:
        (mean, std), (x, y) = file.read(), cells_of(file)
        assert file.crs.to_epsg() == 32633
    inside = shapely.contains_xy(shapely.union_all(ZONES), x, y) & (
        (x != 500_310) | (y != 4_000_310)
    )
    assert (np.isnan(mean) == ~inside).all()

    rows = job[np.hypot(job.east - 500_310, job.north - 4_000_310) > 12]
    places = rows[["east", "north"]].to_numpy(), np.c_[x[inside], y[inside]]
    F, f = (np.c_[np.ones(len(at)), height(*at.T), at[:, 0] > 500_500] for at in places)
    kernel = dense.matern(1.5, 1, 300)
    system = np.block(
        [[kernel(places[0], places[0]) + 0.01 * np.eye(len(F)), F], [F.T, np.zeros((3, 3))]]
    )
    weights = np.linalg.solve(system, right := np.vstack([kernel(*places), f.T]))
    assert_allclose(mean[inside], rows.zinc @ weights[:-3], atol=1e-3)
    assert_allclose(std[inside] ** 2, 1 - (weights * right).sum(axis=0), atol=1e-5)


@pytest.mark.parametrize("name", ["out.gpkg", "out.shp", "out.geojson", "out.parquet"])
def test_vector_files_come_back_whole(job, run, name):
    run("fit stations.gpkg --value zinc -o model")
    model = mralp.load("model")
    read = geopandas.read_parquet if "parquet" in name else geopandas.read_file
    run(f"predict model --at boundary.gpkg -o {name}")
    written, zones = read(name), geopandas.read_file("boundary.gpkg")
    assert written.crs.to_epsg() == (4326 if "json" in name else 3857)
    assert written.to_crs(3857).hausdorff_distance(zones.geometry).max() < 0.05
    assert list(written.name) == ["1.10", "=b"]
    assert_allclose(written[["mean", "std"]].T, model.predict_average(zones), rtol=1e-6)

    run(f"predict model --at stations.gpkg -o {name}")
    assert_allclose(read(name)["mean"], model.predict(job[["east", "north"]].to_numpy()), rtol=1e-6)
    run(f"fit {name} --value zinc --crs {UTM} -o again")
    assert mralp.load("again").log_likelihood_ == pytest.approx(model.log_likelihood_, abs=0.05)
    run("predict model --at survey.csv --coords east north -o points.gpkg")
    assert_allclose(geopandas.read_file("points.gpkg").geometry.x, job.east)


def test_targets_and_maps_in_another_crs_are_reprojected(run):
    run(FIT)
    model, rows = mralp.load("model"), pd.read_csv("survey.csv")[["east", "north"]][:5]
    pd.DataFrame(
        np.transpose(TO_DEGREES.transform(rows.east, rows.north)), columns=list(rows)
    ).to_csv("at.csv")
    written = pd.read_csv(io.StringIO(run("predict model --at at.csv --crs EPSG:4326").out))
    assert_allclose(written["mean"], model.predict(rows), atol=1e-6)
    for where, name in (("--grid 9x7 --crs EPSG:4326", "map.tif"), ("--at map.tif", "again.tif")):
        run(f"predict model {where} -o {name}")
        with rasterio.open(name) as file:
            x, y = TO_DEGREES.transform(*cells_of(file), direction="INVERSE")
            assert file.crs.to_epsg() == 4326
            assert_allclose(
                file.read(1).ravel(), model.predict(np.c_[x.ravel(), y.ravel()]), atol=1e-6
            )
    assert "degrees" in run("predict model --spacing 100 --crs EPSG:4326 -o map.tif", status=2).err
    write_tiff("compound.tif", np.ones((3, 3)), crs="EPSG:32633+5773")
    run("predict model --at compound.tif -o map.tif")
    run("fit survey.csv --coords east north --value zinc -o bare")
    assert "Fit it again" in run("predict bare --grid 5x5 --crs EPSG:4326 -o map.tif", status=2).err


def test_masks_from_a_raster_and_the_hull(run):
    run(FIT)
    write_tiff("mask.tif", np.float32([[1, 0, -1], [2, 1, 1]]), 500_000, 4_000_600, 300, nodata=-1)
    run("predict model --at mask.tif --mask mask.tif -o map.tif")
    with rasterio.open("map.tif") as file:
        assert np.isnan(file.read(1)).tolist() == [[False, True, True], [False] * 3]
    cells = pd.read_csv(io.StringIO(run("predict model --spacing 25 --mask hull").out))
    hull = shapely.MultiPoint(pd.read_csv("survey.csv")[["east", "north"]].to_numpy()).convex_hull
    assert (cells["mean"].notna() == shapely.contains_xy(hull, cells.east, cells.north)).all()
    write_tiff("far.tif", np.ones((2, 2)), 0, 0)
    assert "Every cell" in run("predict model --grid 5x5 --mask far.tif -o map.tif", status=2).err


def test_a_cube_of_dates(run):
    rows = pd.read_csv("survey.csv").assign(day=[f"{10 + i % 9}/01/2023" for i in range(120)])
    rows.assign(zinc=rows.zinc + np.sin(np.arange(120) % 9 / 2)).to_csv("survey.csv")
    run("fit survey.csv --coords east north day --value zinc --anisotropy axes -o model")
    for name in ("map.nc", "map.tif", "map.csv"):
        run(f"predict model --grid 6x4 --times 2023-01-12 15.1.2023 -o {name}")
    expected = [
        mralp.load("model").predict_grid((6, 4), held={"day": f"2023-01-{day}"})["mean"]
        for day in (12, 15)
    ]
    with xarray.open_dataset("map.nc") as cube, rasterio.open("map.tif") as file:
        assert list(cube.time.dt.day) == [12, 15]
        assert file.descriptions[:2] == ("mean 2023-01-12", "mean 2023-01-15")
        for means in (
            cube["mean"],
            file.read()[:2],
            pd.read_csv("map.csv")["mean"].to_numpy().reshape(2, 4, 6),
        ):
            assert_allclose(means, expected)


def test_an_old_maps_overviews_go_with_it(run):
    run(FIT)
    for name in ("map.tif", "map.tif.ovr", "map.tif.aux.xml"):
        Path(name).write_text("old")
    run("predict model --grid 5x5 -o map.tif")
    assert sorted(os.listdir()) == ["map.tif", "model", "survey.csv"]
    assert "mralp predict" in run(f"{FIT} -o map.tif", status=2).err


def test_cells_keep_their_text_and_their_types(run):
    run(FIT)
    Path("ids.csv").write_text(
        "east,north,plot,well,depth,née\n500100,4000100,1.1,12E3,2.50,é\n500200,4000100,1.10,7E1,3.25,ë\n",
        "utf-8",
    )
    run("predict model --at ids.csv -o out.parquet")
    assert pd.read_parquet("out.parquet").iloc[1, 2:5].tolist() == ["1.10", "7E1", 3.25]
    run("predict model --at ids.csv -o out.tsv.gz")
    assert pd.read_csv("out.tsv.gz", sep="\t")["née"].tolist() == ["é", "ë"]
    book = openpyxl.Workbook()
    cells = [500_100, 4_000_100, pd.Timestamp("2023-01-21").to_pydatetime(), True, "1.10"]
    for row in (["east", "north", "day", "ok", "plot"], cells):
        book.active.append(row)
    book.save("in.xlsx")
    run("predict model --at in.xlsx -o out.xlsx")
    assert [cell.value for cell in openpyxl.load_workbook("out.xlsx").active[2][:5]] == cells


def test_targets_are_never_taken_by_position_or_swapped(run):
    rows = pd.read_csv("survey.csv")
    rows.to_csv("bare.xyz", header=False, index=False)
    run("fit bare.xyz --coords 1 2 --value 3 -o model")
    rows.to_csv("at.csv", index_label="id")
    assert "--coords" in run("predict model --at at.csv", status=2).err
    run("predict model --at bare.xyz")
    rows["decimalLongitude"], rows["decimalLatitude"] = TO_DEGREES.transform(rows.east, rows.north)
    rows.assign(X=rows.decimalLongitude, Y=rows.decimalLatitude).to_csv("at.csv")
    run("fit at.csv --coords X Y --value zinc --lonlat -o model")
    swapped = "at.csv --coords decimalLatitude decimalLongitude"
    for line in (f"predict model --at {swapped}", f"fit {swapped} --value zinc --lonlat"):
        assert "Longitude comes first" in run(line, status=2).err
    for flags in ("", f"--crs {UTM}"):
        assert "look like degrees" in run(f"fit at.csv --coords X Y --value zinc {flags}").err
    assert "Is --spacing in that unit" in run("predict model --spacing 30 -o map.tif").err


def test_geoparquet_with_the_models_own_columns_is_read_by_them(run):
    run(FIT)
    rows = pd.read_csv("survey.csv")[["east", "north"]][:2]
    geopandas.GeoDataFrame(rows, geometry=ZONES, crs=UTM).to_parquet("at.parquet")
    written = pd.read_csv(io.StringIO(run("predict model --at at.parquet").out))
    assert_allclose(written["mean"], mralp.load("model").predict(rows))
    assert written.WKT.str.startswith("POLYGON").all()


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.tif"])
def test_a_full_disk_leaves_the_old_gis_file(run, name):
    run(FIT)
    Path(name).write_text("old")
    where = "--grid 40x40 --cog" if name == "a.tif" else "--at survey.csv"
    before, limits = sorted(os.listdir()), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (6000, limits[1]))
    try:
        with warnings.catch_warnings(action="ignore"):
            printed = run(f"predict model {where} -o {name}", status=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "unchanged" in printed.err
    assert (Path(name).read_text(), sorted(os.listdir())) == ("old", before)
