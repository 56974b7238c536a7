"""GeoPackage, Shapefile and GeoJSON through GDAL, and the geometries of GeoParquet."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mralp._data.crs import WGS84, parse_crs, reproject
from mralp._extras import require
from mralp._io.kinds import reading_as
from mralp._io.table import Shapes, Table

DRIVERS = {".gpkg": "GPKG", ".shp": "ESRI Shapefile", ".geojson": "GeoJSON"}
_SHAPEFILE_NAME = 10  # characters


def _shapely() -> Any:
    return require("shapely", "geo", "A file of geometries")


def read_vector(path: Path, layer: str | None) -> Table:
    pyogrio = require("pyogrio", "geo", "Reading a vector file")
    shapely = _shapely()
    with reading_as(path, "a vector file"):
        layers = [name for name, kind in pyogrio.list_layers(path.resolve()) if kind]
    if not layers or (layer not in layers if layer else len(layers) > 1):
        raise ValueError(
            f"Choose a layer of {path} with --layer. Those with geometries are {layers}."
        )
    with reading_as(path, "a vector file"):
        meta, _, shapes, replicates = pyogrio.raw.read(
            path.resolve(), layer=layer or layers[0], datetime_as_string=True
        )
        shapes = shapely.from_wkb(shapes)
    table = Table(str(path), list(meta["fields"]), lines=1 + np.arange(len(shapes)), unit="feature")
    for i, (values, kind) in enumerate(zip(replicates, meta["dtypes"], strict=True)):
        column = pd.Series(values)
        if kind.startswith("datetime"):
            column = pd.to_datetime(column, format="ISO8601", utc=True).dt.tz_localize(None)
        table.columns[i] = column.astype("Int64") if kind.startswith("int") else column
    return with_shapes(table, Shapes(shapes, meta["crs"] and parse_crs(meta["crs"]).to_wkt()))


def parquet_shapes(path: Path, file: Any) -> Shapes | None:
    """Those of its primary column, by the GeoParquet specification."""
    if (described := (file.schema_arrow.metadata or {}).get(b"geo")) is None:
        return None
    shapely = _shapely()
    with reading_as(path, "GeoParquet, with geometries in WKB"):
        name = (described := json.loads(described))["primary_column"]
        crs = described["columns"][name].get("crs", WGS84)
        shapes = shapely.from_wkb(file.read([name]).column(0).to_numpy(zero_copy_only=False))
    return Shapes(
        shapes, crs and parse_crs(crs if isinstance(crs, str) else json.dumps(crs)).to_wkt(), name
    )


def with_shapes(table: Table, shapes: Shapes) -> Table:
    """Points also become two columns of coordinates."""
    shapely = _shapely()
    table.shapes = shapes
    table.crs = shapes.crs
    kinds = shapely.get_type_id(shapes.geometries)
    if (
        np.isin(kinds, (-1, 0, 4)).all()
        and (shapely.get_num_coordinates(shapes.geometries) <= 1).all()
    ):
        places = np.full((len(kinds), 2), np.nan)
        found, rows = shapely.get_coordinates(shapes.geometries, return_index=True)
        places[rows] = found
        names = ("lon", "lat") if shapes.crs and parse_crs(shapes.crs).is_geographic else ("x", "y")
        table.axes = [
            table.add(name, pd.Series(each)) for name, each in zip(names, places.T, strict=True)
        ]
    return table


def as_wkt(shapes: Shapes) -> Any:
    return _shapely().to_wkt(shapes.geometries, rounding_precision=-1)


def write_vector(path: Path, frame: Any, shapes: Shapes) -> None:
    import pyogrio

    shapely = _shapely()
    geometries, crs, _ = shapes
    if path.suffix.lower() == ".geojson" and crs:  # which is always in degrees (RFC 7946)
        geometries = shapely.transform(
            geometries, lambda xy: np.column_stack(reproject(xy[:, 0], xy[:, 1], crs, WGS84))
        )
        crs = WGS84
    kinds = {each.geom_type for each in geometries if each is not None}
    is_mixed = kinds == {"Polygon", "MultiPolygon"}
    kind = "MultiPolygon" if is_mixed else kinds.pop() if len(kinds) == 1 else "Unknown"
    names = _field_names(frame.columns, _SHAPEFILE_NAME if path.suffix.lower() == ".shp" else None)
    replicates = [_field(column) for _, column in frame.items()]
    try:
        pyogrio.raw.write(
            path,
            shapely.to_wkb(geometries),
            replicates,
            names,
            field_mask=[column.isna().to_numpy() for _, column in frame.items()],
            driver=DRIVERS[path.suffix.lower()],
            geometry_type=kind + " Z" * bool(kind != "Unknown" and shapely.has_z(geometries).any()),
            crs=crs,
            encoding="UTF-8",
            promote_to_multi=is_mixed,
        )
        if len(frame) and not _is_whole(pyogrio.raw.read(path), geometries, replicates):
            raise OSError("it does not read back whole")
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise OSError(str(error)) from None


def _is_whole(found: Any, geometries: Any, replicates: list[Any]) -> bool:
    """GDAL does not report every failure to write."""
    shapely = _shapely()
    _, _, written, values = found
    if written is None or len(values) != len(replicates):
        return False
    ours, theirs = (
        shapely.get_num_coordinates(each) > 0 for each in (geometries, shapely.from_wkb(written))
    )
    return np.array_equal(ours, theirs) and np.array_equal(
        pd.isna(values[-1]), pd.isna(replicates[-1])
    )


def _field(column: Any) -> Any:
    if column.dtype.kind in "iub":
        return column.to_numpy(bool if column.dtype.kind == "b" else np.int64, na_value=0)
    if column.dtype.kind == "f":
        return column.to_numpy(np.float64, na_value=np.nan)
    if column.dtype.kind == "M":
        return (
            pd.to_datetime(column.astype(object), utc=True)
            .dt.tz_localize(None)
            .to_numpy()
            .astype("M8[ms]")
        )
    return column.astype(object).where(column.notna(), "").map(str).to_numpy(object)


def _field_names(names: Iterable[str], longest: int | None) -> list[str]:
    """Distinct in any case, and not GeoPackage's own. The last ones, the results, choose first."""
    taken = {"fid", "geom"}
    found = []
    for name in reversed(list(names)):
        short = (name or "field")[:longest]
        number = 1
        while short.lower() in taken:
            short = f"{name[: longest and longest - 3]}_{number}"
            number = number + 1
        taken.add(short.lower())
        found.append(short)
    return found[::-1]


def write_geoparquet(path: Path, frame: Any, shapes: Shapes) -> None:
    import pyarrow
    from pyarrow import parquet

    name = shapes.name or "geometry"
    while name in frame:
        name += "_"
    table = pyarrow.table(
        {
            **dict(frame.items()),
            name: pyarrow.array(_shapely().to_wkb(shapes.geometries), pyarrow.binary()),
        }
    )
    column: dict[str, Any] = {
        "encoding": "WKB",
        "geometry_types": [],
        "crs": shapes.crs and parse_crs(shapes.crs).to_json_dict(),
    }
    described = {"version": "1.0.0", "primary_column": name, "columns": {name: column}}
    parquet.write_table(table.replace_schema_metadata({"geo": json.dumps(described)}), path)
