"""xarray's arrays as layers, and maps as its Datasets."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.cf import Coordinate, axis_attributes, grid_axes, mapping_name
from mralp._data.crs import full_turn, parse_crs
from mralp._data.frames import days_of
from mralp._data.grids import Grid
from mralp._data.layers import Layer, cf_layer
from mralp._extras import MissingExtraError, require

_MAPPING = "spatial_ref"  # where rioxarray looks by default
_MAPPING_KEYS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")


def array_layer(array: Any, name: str, model_axes: Sequence[str], crs: str | None) -> Layer:
    """A covariate for a model whose first two coordinates have those names, and that CRS."""
    source = f"the array for {name!r}"
    array = array.squeeze()
    coordinates = {
        key: Coordinate(str(key), each.attrs, each.to_numpy()) for key, each in array.coords.items()
    }
    axes = [coordinates[key] for key in array.dims if key in coordinates]
    if array.ndim != 2 or len(axes) != 2 or any(a.values.dtype.kind not in "fiuM" for a in axes):
        raise ValueError(
            f"The array for {name!r} has the dimensions {array.dims}. It needs two, with "
            f"coordinates: {' and '.join(model_axes)}."
        )
    x, y = grid_axes(axes) or axes[::-1]
    if x.name == model_axes[1] or y.name == model_axes[0]:
        x, y = y, x
    mapping = _mapping_of(array, x.name, source)
    is_curved = any(each.is_on_globe and each.values.ndim == 2 for each in coordinates.values())
    if is_curved and full_turn(crs) and not (mapping or x.is_on_globe):
        raise ValueError(
            f"The array for {name!r} lies on a curved grid. Give it its CRS, or interpolate it to "
            "a grid of longitudes and latitudes."
        )
    values = _decoded(array.transpose(*(array.dims[::-1] if axes[0] is x else array.dims)), source)
    x = x._replace(values=days_of(x.values))
    y = y._replace(values=days_of(y.values))
    return cf_layer(source, name, values, (x, y), mapping, crs)


def _mapping_of(array: Any, axis: str, source: str) -> Mapping[str, Any]:
    named = mapping_name(str((array.encoding | array.attrs).get("grid_mapping", "")), axis)
    if named in array.coords:
        return dict(array.coords[named].attrs)
    for coordinate in array.coords.values():
        if coordinate.attrs.keys() & _MAPPING_KEYS:
            return dict(coordinate.attrs)
    if isinstance(array.attrs.get("crs"), str):
        with suppress(ValueError):
            return {"crs_wkt": parse_crs(array.attrs["crs"]).to_wkt()}
    if named and not Coordinate(axis, array[axis].attrs).is_on_globe:
        warnings.warn(
            f"The grid mapping {named!r} is not among the coordinates of {source}, so that is "
            'taken to be in the model\'s CRS. Open its file with decode_coords="all".',
            stacklevel=2,
        )
    return {}


def _decoded(array: Any, source: str) -> Any:
    """With NaN in the gaps that its attributes declare, and unpacked if it is not yet."""
    if array.dtype.kind == "c":
        raise ValueError(f"{source.capitalize()} holds complex numbers. Pass its abs() or .real.")
    if array.dtype.kind not in "fiub":
        values = array.to_numpy()
        return days_of(values) if values.dtype.kind == "M" else values
    xarray = require("xarray", "geo", "An array of covariates")
    packing = {key: array.attrs[key] for key in _PACKING if key in array.attrs}
    if np.isscalar(array.attrs.get("nodata")):
        packing.setdefault("_FillValue", array.attrs["nodata"])
    packed = xarray.Dataset({"cells": (("y", "x"), array.to_numpy(), packing)})
    with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
        values = xarray.decode_cf(packed)["cells"].to_numpy()
    lowest = array.attrs.get("valid_min", -np.inf)
    highest = array.attrs.get("valid_max", np.inf)
    limits = np.ravel(array.attrs.get("valid_range", (lowest, highest))).astype(np.float64)
    # xarray leaves the valid range alone, which is that of the packed numbers.
    packing = array.encoding | packing
    if "scale_factor" in packing or "add_offset" in packing:
        is_whole = np.dtype(packing.get("dtype", array.dtype)).kind in "iu"
        limits += [-0.5, 0.5] if is_whole else 0
        limits = limits * packing.get("scale_factor", 1) + packing.get("add_offset", 0)
    is_valid = np.isfinite(values) & (values >= limits.min()) & (values <= limits.max())
    return values if is_valid.all() else np.where(is_valid, values, np.nan)


def map_dataset(
    layers: Mapping[str, Floats], grid: Grid, axes: Sequence[str], crs: str | None
) -> Any:
    """From layers that are rows by columns, and perhaps by fields. `axes` names x and y."""
    xarray = require("xarray", "geo", "A Dataset")
    dimensions = (axes[1], axes[0], "field")
    dataset = xarray.Dataset(
        {name: (dimensions[: values.ndim], values) for name, values in layers.items()},
        {axes[0]: grid.x, axes[1]: grid.y},
    )
    with suppress(MissingExtraError):  # a map in degrees needs no pyproj but for this
        for name, attributes in zip(axes, axis_attributes(crs, False).values(), strict=True):
            dataset[name].attrs = attributes
        if crs:
            dataset.coords[_MAPPING] = ((), 0, parse_crs(crs).to_cf())
            for name in layers:
                dataset[name].encoding["grid_mapping"] = _MAPPING
    return dataset
