"""Grids are placed and sampled alike from files and from xarray's arrays."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import mralp
from mralp._data.labelled import array_layer
from mralp._io.rasters import open_layer
from mralp._io.table import Reading
from tests.cli.files import UTM, write_netcdf, write_tiff

STEPS = np.arange(-2.0, 3)
CELLS = np.arange(25.0).reshape(5, 5)
MERCATOR = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 15.0,
    "scale_factor_at_central_meridian": 0.9996,
}
SATELLITE = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "semi_major_axis": 6378137.0,
    "semi_minor_axis": 6356752.31414,
    "sweep_angle_axis": "x",
    "longitude_of_projection_origin": -75.0,
}
CONE = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": 50.0,
    "latitude_of_projection_origin": 47.0,
    "longitude_of_central_meridian": 13.0,
}
SPHERE = {"grid_mapping_name": "sinusoidal", "semi_major_axis": 6371000.0}
IN_UTM = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(5e5, 5.21e6)
SURVEY_FOOT = 1200 / 3937
# The grid mapping, the unit, the middle cell in that, a step, and the middle cell in degrees.
GRIDS = {
    "km": (MERCATOR | {"false_easting": 500.0}, "km", (500, 5210), 1, IN_UTM),
    "100 km": (MERCATOR | {"false_easting": 5.0}, "100 km", (5, 52.1), 0.01, IN_UTM),
    "survey feet": (
        MERCATOR | {"false_easting": 5e5 / SURVEY_FOOT},
        "US_survey_foot",
        (5e5 / SURVEY_FOOT, 5.21e6 / SURVEY_FOOT),
        1,
        IN_UTM,
    ),
    "km under WKT": (pyproj.CRS(UTM).to_cf(), "Kilometers", (500, 5210), 1, IN_UTM),
    "scan angles": (SATELLITE, "rad", (-0.05, 0.1), 1e-4, None),
    "microradians": (SATELLITE, "microradian", (-5e4, 1e5), 100, None),
    "one parallel": (CONE, "m", (0, 0), 100, (13, 47)),
    "a sphere": (SPHERE, "m", (0, 6371000 * np.pi / 4), 100, (0, 45)),
    "radians": ({}, "radians", (np.pi / 18, np.pi / 4), 1e-3, (10, 45)),
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_grid(mapping, unit, middle, step):
    names = ("x", "y") if mapping else ("lon", "lat")
    axes = {
        name: (name, centre + step * STEPS, {"units": unit})
        for name, centre in zip(names, middle, strict=True)
    }
    attributes = {"grid_mapping": "crs"} if mapping else {}
    write_netcdf("a.nc", **axes, crs=("", 0, mapping), z=(" ".join(names), CELLS, attributes))


def file_layer(name="a.nc", **options):
    return open_layer(Path(name), None, Reading(**options), "z")


def both_layers():
    with xarray.open_dataset("a.nc", decode_coords="all") as dataset:
        return file_layer(), array_layer(dataset.z.load(), "z", ("east", "north"), None)


def at(layer, x, y, crs="EPSG:4326"):
    return layer.sample(np.atleast_1d(1.0 * np.array(x)), np.atleast_1d(y), crs, nearest=False)


@pytest.mark.parametrize("name", GRIDS)
def test_the_middle_cell_lies_where_it_should(name):
    *grid, degrees = GRIDS[name]
    write_grid(*grid)
    if degrees is None:
        satellite = pyproj.Proj("+proj=geos +h=35786023 +lon_0=-75 +sweep=x +ellps=GRS80")
        degrees = satellite(-0.05 * 35786023, 0.1 * 35786023, inverse=True)
    for layer in both_layers():
        assert at(layer, *degrees) == pytest.approx(CELLS[2, 2], abs=1e-3)


def test_a_false_origin_that_can_only_be_in_metres():
    write_grid(MERCATOR | {"false_easting": 5e5}, "km", (500, 5210), 1)
    with pytest.warns(UserWarning, match="taken to be in metres"):
        assert at(file_layer(), *IN_UTM) == pytest.approx(CELLS[2, 2])


def test_units_that_do_not_fit_or_are_not_known():
    write_grid(MERCATOR, "radians", (0, 0), 0.1)
    with pytest.raises(ValueError, match=r"radians.*projected"):
        file_layer()
    write_grid(MERCATOR, "cubits", (0, 0), 1)
    with pytest.warns(UserWarning, match="'cubits'"):
        file_layer()


def test_kilometres_without_a_mapping_take_the_unit_of_the_given_crs():
    axes = {name: (name, 500 + STEPS, {"units": "km"}) for name in "xy"}
    write_netcdf("a.nc", **axes, z=("y x", CELLS, {}))
    assert (file_layer().grid.x[2], file_layer(crs=UTM).grid.x[2]) == (500, 5e5)


def test_a_global_grid_has_no_seam():
    lon = np.arange(0.0, 360, 10)
    cells = np.tile(np.arange(36.0), (5, 1))
    write_netcdf("a.nc", lon=("lon", lon, {}), lat=("lat", STEPS, {}), z=("lat lon", cells, {}))
    for layer in both_layers():
        assert_allclose(at(layer, [-90, -8, -2, 365], np.zeros(4)), [27, 28, 7, 0.5])


def test_a_region_of_a_global_grid_on_both_sides_of_greenwich():
    lon = np.array([0.0, 1, 2, 358, 359])
    cells = np.tile([0.0, 1, 2, -2, -1], (5, 1))
    write_netcdf("a.nc", lon=("lon", lon, {}), lat=("lat", STEPS, {}), z=("lat lon", cells, {}))
    for layer in both_layers():
        assert_allclose(at(layer, [-1.5, -0.5, 1.5, 90], np.zeros(4)), [-1.5, -0.5, 1.5, np.nan])


def test_a_raster_in_grads_is_sampled_in_grads():
    write_tiff("a.tif", CELLS, -2.5, 52.5, 1, "EPSG:4807")
    lon, lat = pyproj.Transformer.from_crs(4807, 4326, always_xy=True).transform(1, 50)
    assert at(file_layer("a.tif"), lon, lat) == pytest.approx(CELLS[2, 3], abs=1e-4)


@pytest.mark.parametrize(
    "attributes",
    [
        {"axis": ("X", "Y")},
        {"standard_name": ("projection_x_coordinate", "projection_y_coordinate")},
        {"names": ("utm_e_x", "utm_n_y")},
        {"names": ("Easting", "Northing")},
        {"names": ("first", "second")},  # as the model calls them
    ],
)
def test_the_order_of_an_arrays_dimensions_does_not_matter(attributes):
    names = attributes.get("names", ("i", "j"))
    coords = {
        name: (name, STEPS, {key: pair[i] for key, pair in attributes.items()})
        for i, name in enumerate(names)
    }
    array = xarray.DataArray(10 * STEPS[:, None] + STEPS, coords, names)
    for each in (array, array.T, array[::-1], array[[1, 0, 4, 2, 3]]):
        assert at(array_layer(each, "z", ("first", "second"), None), 1.5, -1.0, None) == 14


@pytest.mark.parametrize("is_decoded", [True, False])
def test_an_arrays_packing_and_gaps(is_decoded):
    cells = np.int16([[10, 20, -1], [30, 101, 100]])
    packing = {"scale_factor": 0.1, "missing_value": np.int16(-1), "valid_max": np.int16(100)}
    write_netcdf("a.nc", x=("x", STEPS[:3], {}), y=("y", STEPS[:2], {}), z=("y x", cells, packing))
    with xarray.open_dataset("a.nc", mask_and_scale=is_decoded) as dataset:
        layers = file_layer(), array_layer(dataset.z.load(), "z", "xy", None)
    for layer in layers:
        assert_allclose(layer.whole(), [[3, np.nan, 10], [1, 2, np.nan]])


def test_an_array_that_lost_its_grid_mapping_is_pointed_out():
    write_grid(*GRIDS["km"][:4])
    with xarray.open_dataset("a.nc") as dataset, pytest.warns(UserWarning, match="decode_coords"):
        array_layer(dataset.z.load(), "z", "xy", None)


@pytest.mark.parametrize("marker", ["-9999", "z=-9999", "-999.9"])
def test_a_marker_is_a_gap_before_anything_is_interpolated(marker):
    write_tiff("a.tif", np.int16([[10, 10], [10, -9999]]), 0, 2, 1)
    with rasterio.open("a.tif", "r+") as file:
        file.scales = [0.1]
    layer = file_layer("a.tif", missing=[marker])
    assert_allclose(at(layer, [0.9, 1.1], [1.1, 0.9], None), [1, np.nan])


def test_a_marker_beside_the_places_is_pointed_out():
    write_tiff("a.tif", np.float32([[1, 1], [1, -9999]]), 0, 2, 1)
    with pytest.warns(UserWarning, match="--missing=-9999"):
        at(file_layer("a.tif"), 0.9, 1.1, None)


@pytest.mark.parametrize("gap", ["-9999", "-3.402823e+38"])
def test_an_ascii_grid_keeps_its_digits(gap):
    declared = gap.replace("823e", "8234663852886e")
    head = f"ncols 2\nnrows 1\nxllcorner 5\nyllcorner 5\ncellsize 1\nNODATA_value {declared}\n"
    Path("a.asc").write_text(f"{head}979000.123456 {gap}\n")
    assert_array_equal(file_layer("a.asc").whole(), [[979000.123456, np.nan]])


def test_complex_numbers_are_refused():
    write_tiff("a.tif", np.complex64(CELLS))
    with pytest.raises(ValueError, match="complex"):
        file_layer("a.tif").whole()
    with pytest.raises(ValueError, match="complex"):
        array_layer(xarray.DataArray(1j * CELLS, {"y": STEPS, "x": STEPS}), "z", "xy", None)


def model_with_height(x, y, **settings):
    rows = pd.DataFrame({"east": x, "north": y, "height": np.sin(np.arange(len(x)))})
    kernel = mralp.Matern(variance=1, length_scale=300)
    model = mralp.GaussianProcess(kernel, nugget=0.1, optimize=False, **settings)
    if "lonlat" not in settings:
        geopandas = pytest.importorskip("geopandas")
        points = geopandas.points_from_xy(x, y)
        rows = geopandas.GeoDataFrame(rows[["height"]], geometry=points, crs=UTM)
    return model.fit(rows, 3 * rows.height + np.cos(np.arange(len(x))))


def test_a_map_in_degrees_takes_a_global_array_and_has_a_crs():
    lon, lat = np.random.default_rng(0).uniform(-9, 9, (2, 30))
    model = model_with_height(lon, lat, lonlat=True, coords=["east", "north"])
    east = np.arange(0.0, 360)
    height = xarray.DataArray(np.tile((east + 180) % 360, (2, 1)), {"lat": [-20, 20], "lon": east})
    dataset = model.predict_grid((6, 4), bounds=(-6, -4, 6, 4), held={"height": height})
    cells = dataset.to_dataframe().reset_index()
    rows = cells[["east", "north"]].assign(height=cells.east + 180)
    assert_allclose(cells["mean"], model.predict(rows))
    assert (dataset.rio.crs.to_epsg(), dataset.rio.bounds()) == (4326, (-6, -4, 6, 4))
    with pytest.warns(UserWarning, match="Every cell lacks"):
        model.predict_grid((2, 2), held={"height": height[:, 100:110]})


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_map_goes_through_rioxarray_and_comes_back_as_a_covariate():
    x, y = np.random.default_rng(0).uniform(0, 900, (2, 30))
    model = model_with_height(5e5 + x, 4e6 + y)
    dataset = model.predict_grid(spacing=100, held={"height": 1})
    dataset["mean"].rio.to_raster("map.tif")
    dataset.to_netcdf("map.nc")
    with rasterio.open("map.tif") as file:
        assert (file.crs.to_epsg(), file.bounds) == (32633, (5e5, 4e6, 500_900, 4_000_900))
    assert pyproj.CRS(open_layer(Path("map.nc"), "mean", Reading()).crs).to_epsg() == 32633
    with rioxarray.open_rasterio("map.tif") as array:
        again = model.predict_grid(spacing=100, held={"height": array})
    assert_allclose(again["mean"] - dataset["mean"], model.coef_[1] * (dataset["mean"] - 1))
