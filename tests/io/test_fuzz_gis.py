"""A damaged GIS file gives a model or status 2, never a traceback. `make fuzz` runs many more."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mralp.cli import main
from tests.io.test_fuzz import EXAMPLES, fuzz, places

geopandas, rasterio, xarray = map(pytest.importorskip, ("geopandas", "rasterio", "xarray"))
pytest.importorskip("pyarrow")
pytestmark = pytest.mark.slow
FILES = ["a.gpkg", "a.geojson", "a.shp", "a.dbf", "a.prj", "a.parquet", "a.tif", "a.asc", "a.nc"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("gis"), np.random.default_rng(0)
    points = geopandas.points_from_xy(*rng.uniform(40, 41, (2, 30)))
    stations = geopandas.GeoDataFrame({"z": rng.random(30)}, geometry=points, crs=4326)
    for name in FILES[:3]:
        stations.to_file(folder / name)
    stations.to_parquet(folder / "a.parquet")
    cells = rng.random((5, 6))
    grid = {"height": 5, "width": 6, "count": 1, "dtype": "float32"}
    grid["transform"] = rasterio.Affine(0.1, 0, 40, 0, -0.1, 41)
    for name, crs in (("a.tif", "EPSG:4326"), ("a.asc", None)):
        with rasterio.open(folder / name, "w", crs=crs, **grid) as raster:
            raster.write(cells, 1)
    axes = {"lat": np.arange(5.0), "lon": np.arange(6.0)}
    xarray.DataArray(cells, axes, name="z").to_netcdf(folder / "a.nc", format="NETCDF3_CLASSIC")
    return folder


def fit(path):
    source = path.with_suffix(".shp") if path.suffix in (".dbf", ".prj") else path
    value = [] if path.suffix in (".tif", ".asc") else ["--value", "z"]
    with warnings.catch_warnings(action="ignore"):
        return main(["fit", str(source), *value, "--json"])


@pytest.mark.parametrize("name", FILES)
def test_the_whole_file_is_read(folder, name):
    assert fit(folder / name) == 0


@pytest.mark.parametrize("name", FILES)
@settings(fuzz, max_examples=EXAMPLES // 50 or 15)
@given(edits=st.lists(st.tuples(places, st.integers(0, 255)), max_size=6), end=st.none() | places)
def test_a_damaged_file(folder, name, edits, end):
    path = folder / name
    whole = path.read_bytes()
    content = bytearray(whole)
    for place, byte in edits:
        content[place % len(content)] = byte
    try:
        path.write_bytes(content[: end and end % len(content)])
        assert fit(path) in (0, 2)
    finally:
        path.write_bytes(whole)
