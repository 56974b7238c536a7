"""The properties of GeoJSON, which GDAL would turn into dates, arrays and rounded numbers."""

import json
import math
from datetime import date, time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mralp._data.antimeridian import cut_at_date_line
from mralp._data.crs import WGS84, full_turn, reproject
from mralp._extras import require
from mralp._io.table import Shapes


def read_properties(path: Path) -> list[dict[str, Any]]:
    """Each feature's, as they were written. Empty if only GDAL's more lenient parser reads them."""
    try:
        document = json.loads(path.read_bytes())
        features = document.get("features", [document])
        return [dict(feature.get("properties") or {}) for feature in features]
    except (ValueError, TypeError, AttributeError, RecursionError):
        return []


def write_geojson(path: Path, frame: Any, shapes: Shapes) -> None:
    """In degrees, if the CRS is known (RFC 7946)."""
    geometries = _in_degrees(shapes) if shapes.crs else shapes.geometries
    names = list(frame.columns)
    rows = zip(geometries, *(column for _, column in frame.items()), strict=True)
    with path.open("w", encoding="utf-8", errors="backslashreplace") as file:
        file.write(f'{{"type": "FeatureCollection", "name": {json.dumps(path.stem)}, "features": [')
        for number, (geometry, *cells) in enumerate(rows):
            is_there = geometry is not None and not geometry.is_empty
            feature = {
                "type": "Feature",
                "properties": dict(zip(names, map(_plain, cells), strict=True)),
                "geometry": geometry.__geo_interface__ if is_there else None,
            }
            file.write(",\n" if number else "\n")
            file.write(json.dumps(feature, ensure_ascii=False, default=_text))
        file.write("\n]}\n")


def _in_degrees(shapes: Shapes) -> Any:
    shapely = require("shapely", "geo", "Writing GeoJSON")

    def moved(places: Any) -> Any:
        lon, lat = reproject(places[:, 0], places[:, 1], shapes.crs, WGS84)
        return np.column_stack([lon, lat, places[:, 2:]])

    geometries = np.array(shapes.geometries, object)
    has_z = shapely.has_z(geometries)
    geometries[has_z] = shapely.transform(geometries[has_z], moved, include_z=True)
    geometries[~has_z] = shapely.transform(geometries[~has_z], moved)
    places, rows = shapely.get_coordinates(geometries, return_index=True)
    geometries[rows[np.isnan(places).any(axis=1)]] = None  # they are off their own map
    return geometries if full_turn(shapes.crs) else cut_at_date_line(geometries)


def _plain(cell: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(cell, np.number | np.bool_):
        cell = cell.item()
    if cell is pd.NA or cell is pd.NaT or (isinstance(cell, float) and not math.isfinite(cell)):
        return None
    return cell


def _text(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.number | np.bool_):
        return value.tolist()
    if isinstance(value, date | time):
        return value.isoformat()
    return value.hex() if isinstance(value, bytes) else str(value)
