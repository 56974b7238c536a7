"""Small GIS files around the survey of conftest.py."""

import netCDF4
import numpy as np
import rasterio

UTM = "EPSG:32633"


def write_tiff(name, values, west=499_900, north=4_000_700, step=20, crs=UTM, **settings):
    values, cells = np.array(values, ndmin=3), rasterio.Affine(step, 0, west, 0, -step, north)
    count, height, width = values.shape
    with rasterio.open(
        name, "w", "GTiff", width, height, count, crs, cells, values.dtype, **settings
    ) as file:
        file.write(values)


def write_netcdf(name, **variables):
    """Each is its dimensions, its values and its attributes."""
    with netCDF4.Dataset(name, "w") as file:
        for key, (dimensions, values, attributes) in variables.items():
            values = np.asanyarray(values)
            for dimension, size in zip(dimensions.split(), values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            variable = file.createVariable(key, values.dtype, dimensions.split())
            variable[...] = values
            variable.setncatts(attributes)
