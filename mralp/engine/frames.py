"""The coordinates in which a plan is made: those in which the field is nearly isotropic."""

from typing import Any

import numpy as np

from mralp.engine.arrays import Floats
from mralp.engine.covariance import Covariance


def to_frame(points: Floats, frame: Any) -> Floats:
    """points @ frame.T, rounded in the same way for every row, so that repeats stay repeats."""
    if frame is None:
        return points
    moved = np.zeros((len(points), len(frame)))
    for row, column in zip(*np.nonzero(frame), strict=True):
        moved[:, row] += frame[row, column] * points[:, column]
    return moved


def isotropic_frame(points: Floats, covariance: Covariance) -> Floats | None:
    """Each term counts by how much it varies between neighbouring points. None if isotropic."""
    if not any(term.directional for term in covariance.terms):
        return None
    extent, dimensions = np.ptp(points, axis=0), covariance.dimensions
    step = np.linalg.norm(extent) / len(points) ** (1 / min(dimensions, 2))
    total = np.zeros((dimensions, dimensions))
    for term in covariance.terms:
        steps = np.vstack([np.zeros(dimensions), np.diag(extent * step / (extent.max() or 1))])
        change = term.variance - Covariance((term,))(steps[:1], steps[1:]).mean()
        shape = term.metric * term.length_scale
        total += (change + 1e-12 * term.variance) * shape.T @ shape
    # A triangular root keeps the last axis, and so the rows of a grid, along the cuts.
    root = np.linalg.cholesky(total).T
    return root / np.exp(np.log(np.diag(root)).mean())
