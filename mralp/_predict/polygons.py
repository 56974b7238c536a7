"""The targets of an average: groups of points, or points that stand for polygons."""

from typing import Any

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats, Integers
from mralp._data.columns import Encoded
from mralp._data.frames import crs_of, geometry_of
from mralp._data.polygons import polygon_points
from mralp._estimate.state import ModelState
from mralp._extras import require


def grouped_targets(
    state: ModelState, X: Any, groups: Any, weights: Any, total: bool
) -> tuple[Any, Integers, Floats, Any]:
    """The rows, the number of each one's group, its share of that, and the groups' labels."""
    geometry = geometry_of(X)
    if geometry is None or (geometry.geom_type == "Point").all():
        if groups is None:
            raise ValueError("groups needs a label for each point. Only polygons can do without.")
        X = Encoded(state.layout.encode(X))
        return (
            X,
            *checks.groups(groups, weights, len(X.array), not total),
            np.unique(np.asarray(groups)),
        )
    if groups is not None or weights is not None:
        raise ValueError(
            "Each polygon is a group, so leave out groups and weights. To join some, dissolve them."
        )
    crs = crs_of(X) or state.crs
    points, owners, areas = polygon_points(
        geometry.to_numpy(), crs, state.layout if total else None
    )
    if (lacking := np.bincount(owners, minlength=len(geometry)) == 0).any():
        raise ValueError(
            f"{lacking.sum():,} row(s) have no polygon with an area, first row "
            f"{lacking.argmax()}. Drop them."
        )
    spread = X.iloc[owners].copy() if hasattr(X, "columns") else X.iloc[owners].to_frame("geometry")
    spread = spread.set_geometry(require("shapely", "geo", "Polygons").points(points), crs=crs)
    return spread, *checks.groups(owners, areas, len(owners), not total), X.index
