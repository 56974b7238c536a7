"""GeoPackage, Shapefile and GeoJSON through GDAL, and the geometries of GeoParquet."""

import json
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mralp._data.crs import WGS84, full_turn, parse_crs
from mralp._extras import require
from mralp._io.geojson import read_properties, write_geojson
from mralp._io.kinds import reading_as
from mralp._io.table import Shapes, Table, cell_text

DRIVERS = {".gpkg": "GPKG", ".shp": "ESRI Shapefile", ".geojson": "GeoJSON"}
_SHAPEFILE_NAME = 10  # characters
_SHAPEFILE_WHOLE = (-(10**17), 10**18)  # readers take a field of over 18 characters for a real
_EXACT = 2**53  # whole numbers below this keep their digits as floats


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
    with path.open("rb") as file:
        is_json = not file.read(4).startswith((b"SQLi", b"\0"))
    # GDAL would take text for dates, and a Shapefile's longest whole numbers for reals.
    settings = {"DATE_AS_STRING": "YES", "ARRAY_AS_STRING": "YES"} if is_json else {}
    settings |= {"ADJUST_TYPE": "YES"} if path.suffix.lower() == ".shp" else {}
    read = partial(
        pyogrio.raw.read, path.resolve(), layer or layers[0], datetime_as_string=True, **settings
    )
    with reading_as(path, "a vector file"):
        meta, ids, shapes, fields = read(return_fids=True)
        shapes = shapely.from_wkb(shapes)
    names = list(meta["fields"])
    table = Table(str(path), names, lines=1 + np.arange(len(shapes)), unit="feature")
    properties = read_properties(path) if is_json else []
    if properties and len(properties) != len(shapes):  # GDAL skips the others without a word
        raise ValueError(
            f"Only {len(shapes):,} of the {len(properties):,} features of {path} can be read. "
            'Give each "type": "Feature", spelt just so.'
        )
    with reading_as(path, "a vector file"):
        for i, (name, values, kind) in enumerate(zip(names, fields, meta["dtypes"], strict=True)):
            is_long = values.dtype.kind == "f" and (abs(values) >= _EXACT).any()
            if (is_long or values.dtype == object) and any(name in each for each in properties):
                table.columns[i] = pd.Series([each.get(name) for each in properties], dtype=object)
            elif is_long and kind.startswith("int"):  # pyogrio makes floats of a column with gaps
                known = ~np.isnan(values)
                exact = np.zeros(len(values), np.int64)
                exact[known] = read(columns=[name], read_geometry=False, fids=ids[known])[3][0]
                table.columns[i] = pd.Series(pd.arrays.IntegerArray(exact, ~known))
            else:
                table.columns[i] = _column(values, kind)
    return with_shapes(table, Shapes(shapes, meta["crs"] and parse_crs(meta["crs"]).to_wkt()))


def _column(values: Any, kind: str) -> Any:
    """Of the type that the file declares."""
    column = pd.Series(values)
    if kind.startswith("datetime"):
        times = pd.to_datetime(column, format="ISO8601", utc=True).dt.tz_localize(None)
        is_date = kind == "datetime64[D]" and times.notna().any()
        return times.dt.date.where(times.notna(), None) if is_date else times
    if kind == "bool":
        return column.astype("boolean")
    return column.astype("Int64") if kind.startswith("int") else column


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
        places = np.full((len(kinds), 3), np.nan)
        points, rows = shapely.get_coordinates(shapes.geometries, include_z=True, return_index=True)
        places[rows] = points
        names = ("lon", "lat") if full_turn(shapes.crs) else ("x", "y")
        table.axes = [table.add(name, pd.Series(places[:, i])) for i, name in enumerate(names)]
        if not np.isnan(places[:, 2]).all():
            table.add("z", pd.Series(places[:, 2]))
    return table


def as_wkt(shapes: Shapes) -> Any:
    return _shapely().to_wkt(shapes.geometries, rounding_precision=-1)


def write_vector(path: Path, frame: Any, shapes: Shapes) -> None:
    if path.suffix.lower() == ".geojson":
        write_geojson(path, frame, shapes)
        return
    import pyogrio

    shapely = _shapely()
    geometries, crs, _ = shapes
    is_shapefile = path.suffix.lower() == ".shp"
    kinds = {each.geom_type for each in geometries if each is not None}
    is_mixed = kinds == {"Polygon", "MultiPolygon"}
    kind = "MultiPolygon" if is_mixed else kinds.pop() if len(kinds) == 1 else "Unknown"
    names = _field_names(frame.columns, _SHAPEFILE_NAME if is_shapefile else None)
    fields = [_field(column, is_shapefile) for _, column in frame.items()]
    try:
        pyogrio.raw.write(
            path,
            shapely.to_wkb(geometries),
            fields,
            names,
            field_mask=[column.isna().to_numpy() for _, column in frame.items()],
            driver=DRIVERS[path.suffix.lower()],
            geometry_type=kind + " Z" * bool(kind != "Unknown" and shapely.has_z(geometries).any()),
            crs=crs,
            encoding="UTF-8",
            promote_to_multi=is_mixed,
        )
        if len(frame) and not _is_whole(pyogrio.raw.read(path), geometries, fields):
            raise OSError("it does not read back whole")
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise OSError(str(error)) from None


def _is_whole(read_back: Any, geometries: Any, fields: list[Any]) -> bool:
    """GDAL does not report every failure to write."""
    shapely = _shapely()
    _, _, written, values = read_back
    if written is None or len(values) != len(fields):
        return False
    ours, theirs = (
        shapely.get_num_coordinates(each) > 0 for each in (geometries, shapely.from_wkb(written))
    )
    return np.array_equal(ours, theirs) and np.array_equal(pd.isna(values[-1]), pd.isna(fields[-1]))


def _field(column: Any, is_shapefile: bool) -> Any:
    """Whole numbers beyond the format's limits become text, and so keep their digits."""
    limits = _SHAPEFILE_WHOLE if is_shapefile else (-(2**63) - 1, 2**63)
    is_long = column.dtype.kind in "iu" and not all(
        limits[0] < int(number) < limits[1] for number in column.dropna()
    )
    if column.dtype.kind in "OM" and pd.api.types.infer_dtype(column) == "date":
        return np.array(column.astype(object).where(column.notna(), None).tolist(), "M8[D]")
    if column.dtype.kind in "iub" and not is_long:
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
    return column.astype(object).where(column.notna(), "").map(cell_text).to_numpy(object)


def _field_names(names: Iterable[str], longest: int | None) -> list[str]:
    """Distinct in any case, and not GeoPackage's own. The last ones, the results, choose first."""
    taken = {"fid", "geom"}
    chosen = []
    for name in reversed(list(names)):
        short = (name or "field")[:longest]
        number = 1
        while short.lower() in taken:
            short = f"{name[: longest and longest - 3]}_{number}"
            number = number + 1
        taken.add(short.lower())
        chosen.append(short)
    return chosen[::-1]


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
