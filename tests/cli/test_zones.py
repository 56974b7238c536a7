"""Polygons as masks and as targets: across the date line, in any CRS, missing or half covered."""

import io
import json
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import mralp
from mralp._data.polygons import polygon_parts, polygon_points
from tests.cli.files import UTM, write_tiff

FIXED = "--variance 1 --length-scale 300 --nugget 0.01 --fixed variance length_scale nugget"
JUMPING = shapely.Polygon([(178, 52), (-178, 52), (-178, 56), (178, 56)])


def printed_table(printed):
    return pd.read_csv(io.StringIO(printed.out))


def write_zones(path, shapes, crs=UTM, **columns):
    geopandas.GeoDataFrame(columns, geometry=shapes, crs=crs).to_file(path)


@pytest.fixture
def pacific(run):
    east, lat = np.random.default_rng(0).uniform([175, 50], [185, 60], (60, 2)).T
    rows = pd.DataFrame({"lon": (east + 180) % 360 - 180, "lat": lat, "v": np.sin(east / 2)})
    rows.to_csv("rows.csv")
    run(f"fit rows.csv --coords lon lat --value v --lonlat {FIXED} -o model")


@pytest.mark.usefixtures("pacific")
def test_a_polygon_that_jumps_at_the_date_line(run):
    write_zones("jump.gpkg", [JUMPING], 4326)
    write_zones("whole.gpkg", [shapely.box(178, 52, 182, 56)], 4326)
    printed = run("predict model --spacing 0.5 --mask jump.gpkg")
    assert "the short way" in printed.err
    cells = printed_table(printed)
    inside = (abs(cells.lon % 360 - 180) < 2) & (abs(cells.lat - 54) < 2)
    assert (inside.sum(), (cells["mean"].notna() == inside).all()) == (64, True)
    means = [printed_table(run(f"predict model --at {name}.gpkg")) for name in ("jump", "whole")]
    assert means[0]["mean"][0] == pytest.approx(means[1]["mean"][0])


@pytest.mark.usefixtures("pacific")
def test_the_geojson_that_we_write_is_cut_at_the_date_line(run):
    zone = geopandas.GeoSeries([shapely.box(178, 52, 182, 56)], crs=4326).to_crs(3832)
    write_zones("zone.gpkg", zone, 3832)
    run("predict model --at zone.gpkg -o zone.geojson")
    written = json.loads(Path("zone.geojson").read_text())["features"][0]["geometry"]
    bounds = shapely.bounds(shapely.get_parts(shapely.geometry.shape(written)))
    assert_allclose(sorted(bounds.tolist()), [[-180, 52, -178, 56], [178, 52, 180, 56]])
    printed = run("predict model --spacing 0.5 --mask zone.geojson")
    assert (printed_table(printed)["mean"].count(), "warning" in printed.err) == (64, False)


def test_a_map_in_degrees_of_projected_data_stays_at_the_date_line(run):
    rows = pd.read_csv("survey.csv")
    rows.assign(east=rows.east + 2_839_000).to_csv("survey.csv")  # 180° is at 3,339,585 m
    run(f"fit survey.csv --coords east north --value zinc --crs EPSG:3832 {FIXED} -o model")
    cells = printed_table(run("predict model --grid 4x4 --crs EPSG:4326"))
    assert abs(cells.lon - 180).max() < 0.01


@pytest.mark.parametrize(
    ("shape", "area", "way"),
    [
        (shapely.Polygon([(358, 0), (2, 0), (2, 1), (358, 1)]), 4, "short"),
        (
            shapely.Polygon(JUMPING.exterior, [shapely.box(-179.5, 53, -179, 55).exterior]),
            15,
            "short",
        ),
        (shapely.Polygon([(lon, -80) for lon in range(-170, 180, 20)]), 3600, "short"),
        (shapely.box(-179, -60, 179, 60), 358 * 120, "long"),
        (shapely.box(-100, 0, 100, 10), 2000, "long"),
    ],
)
def test_which_way_a_long_edge_goes(shape, area, way):
    with pytest.warns(UserWarning, match=f"the {way} way"):
        parts, _ = polygon_parts(np.array([shape]), 360)
    assert shapely.area(parts).sum() == pytest.approx(area)


def test_an_edge_all_round_the_globe_stays():
    parts, _ = polygon_parts(np.array([shapely.box(-180, -20, 180, 10)]), 360)
    assert shapely.area(parts) == 360 * 30


@pytest.mark.parametrize("crs", [4326, 3857, 3035, 3413, 4807])
def test_points_weigh_by_their_area_on_the_ground(crs):
    country = geopandas.GeoSeries([shapely.box(8, 40, 28, 75).segmentize(0.2)], crs=4326)
    points, _, areas = polygon_points(country.to_crs(crs).to_numpy(), f"EPSG:{crs}")
    lat = geopandas.GeoSeries(shapely.points(points), crs=crs).to_crs(4326).y
    # On a sphere, area is even in the sine of the latitude.
    expected = np.sin(np.radians([40, 75])).mean()
    assert np.average(np.sin(np.radians(lat)), weights=areas) == pytest.approx(expected, abs=2e-3)


@pytest.mark.usefixtures("model")
def test_polygons_that_are_missing_or_cross_themselves(run):
    box = shapely.box(500_100, 4_000_100, 500_300, 4_000_300)
    corners = shapely.get_coordinates(box)
    bow = shapely.Polygon(corners[[0, 2, 1, 3]])
    write_zones("zones.gpkg", [None, box, shapely.Polygon(), bow, shapely.make_valid(bow)])
    assert "2 of 5 rows" in run("predict model --at zones.gpkg -o out.gpkg").err
    means = geopandas.read_file("out.gpkg")["mean"]
    assert means.isna().tolist() == [True, False, True, False, False]
    model = mralp.load("model")
    assert means[1] == pytest.approx(model.predict_average(geopandas.GeoSeries([box]))[0][0])
    assert means[3] == pytest.approx(means[4])
    with pytest.raises(ValueError, match="no polygon with an area, first row 1"):
        model.predict_average(geopandas.GeoSeries([box, None]))


def test_zones_that_a_raster_covers_in_part(run):
    heights = np.random.default_rng(0).random((40, 60))
    write_tiff("all.tif", heights)
    write_tiff("west.tif", heights[:, :20])  # up to 500,300
    run(f"fit survey.csv --coords east north --value zinc --raster h=all.tif {FIXED} -o model")
    zones = [shapely.box(west, 4e6, west + 200, 4_000_200) for west in (5e5, 500_250, 500_600)]
    write_zones("zones.gpkg", zones, kind=["wood"] * 3, name=["Ash", "Birch", "Cedar"])
    printed = run("predict model --at zones.gpkg --raster h=west.tif")
    assert_allclose(printed_table(printed).covered, [1, 0.25, np.nan])
    assert "feature 3 'Cedar' (0%), feature 2 'Birch' (25%)." in printed.err
    printed = run("predict model --at zones.gpkg --raster h=all.tif --mask west.tif")
    assert_allclose(printed_table(printed).covered, [1, 0.25, np.nan])
    assert "warning" not in printed.err
    write_zones("zones.gpkg", zones[2:])
    assert "(0%)" in run("predict model --at zones.gpkg --raster h=west.tif").err


def test_the_advice_on_a_class_that_the_fit_did_not_see_works(run):
    cover = np.tile(np.uint8([3] * 30 + [7] * 30), (40, 1))
    write_tiff("old.tif", cover)
    cover[:20, :10] = 9
    cover[:20, 50:] = 11
    write_tiff("new.tif", cover)
    columns = "--coords east north --value zinc --raster cover=old.tif --classes cover"
    run(f"fit survey.csv {columns} {FIXED} -o model")
    line = "predict model --at new.tif --raster cover=new.tif"
    advice = run(line, status=2).err.partition("add ")[2]
    assert advice.split() == ["--missing", "cover=9", "cover=11"]
    assert (printed_table(run(f"{line} {advice}"))["mean"].isna() == (cover > 7).ravel()).all()


@pytest.mark.parametrize("scale", ["", "--log", "--transform log"])
def test_quantiles_and_chances_of_an_average(run, scale):
    given = "--variance 1 --length-scale 100 --nugget 0.5 --fixed variance length_scale nugget"
    run(
        f"fit survey.csv --coords east north --value dose --crs EPSG:32633 {given} {scale} -o model"
    )
    zone = shapely.box(500_100, 4_000_100, 500_300, 4_000_300)
    write_zones("zone.gpkg", [zone])
    model = mralp.load("model")
    draws = model.sample_y(polygon_points(np.array([zone]), None)[0][::5], 20_000, 0, latent=True)
    averages = (np.exp(draws + 0.25) if scale else draws).mean(axis=0)
    low, high = np.quantile(averages, [0.1, 0.8])
    out = printed_table(run(f"predict model --at zone.gpkg --quantiles 0.1 --threshold {high}"))
    assert out["mean"][0] == pytest.approx(averages.mean(), rel=0.015)
    assert out["q0.1"][0] == pytest.approx(low, rel=0.02)
    assert out.probability[0] == pytest.approx(0.2, abs=0.03)
