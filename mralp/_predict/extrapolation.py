"""The warnings about targets that the data say little of."""

from collections.abc import Iterator

import numpy as np

from mralp._core.arrays import Floats
from mralp._estimate.fitted import Fitted
from mralp._messages import Problem


def far_targets(fitted: Fitted, points: Floats) -> Iterator[Problem]:
    """Looks at all targets only if one of a few, the outermost among them, is far."""
    if not len(points):
        return
    some = np.r_[
        points.argmin(axis=0), points.argmax(axis=0), : len(points) : len(points) // 1000 + 1
    ]
    if fitted.footprint.are_far(points[some]).any():
        far = fitted.footprint.are_far(points)
        yield Problem(
            f"{far.sum():,} of {len(far):,} target(s) lie far from all data, first row "
            f"{far.argmax()}, so their predictions rest on the trend and not on measurements.",
            "Check the units and the order of their coordinates, or leave them out.",
        )
