"""Whether the data can say anything about the parameters that are wanted."""

import numpy as np

from mralp.engine.resolution import distinct_rows
from mralp.estimation.likelihood import Sample
from mralp.estimation.parameters import NUGGET, Key, Values


def has_residuals(part: Sample, whole: Sample) -> bool:
    return bool(abs(part.residuals).max() > 1e-11 * abs(whole.values).max())


def require_information(sample: Sample, given: Values, unknown: tuple[Key, ...]) -> None:
    size, terms = sample.basis.shape
    kinds = dict.fromkeys(key.kind for key in unknown)
    remedy = "or give the parameters and pass optimize=False."
    if unknown and size <= max(terms, 1):
        raise ValueError(
            f"{', '.join(kinds)} cannot be estimated from {size} sample(s) and a trend of "
            f"{terms} term(s). Add rows, {remedy}"
        )
    if "length_scale" in kinds and not np.ptp(sample.points, axis=0).any():
        raise ValueError(
            "length_scale cannot be estimated, because every row is at one location. Check the "
            f"coordinate columns, {remedy}"
        )
    if "variance" in kinds and not has_residuals(sample, sample):
        raise ValueError(
            "variance cannot be estimated, because y is constant or equals its trend exactly. "
            f"Check the values, {remedy}"
        )
    if NUGGET not in unknown and given[NUGGET] == 0:
        _require_agreeing_repeats(sample)


def _require_agreeing_repeats(sample: Sample) -> None:
    rows = np.arange(len(sample.points))
    rows = rows if sample.noise is None else rows[sample.noise == 0]
    if len(rows) < 2 or len(distinct_rows(sample.points[rows])[0]) == len(rows):
        return
    rows = rows[np.lexsort(sample.points[rows].T)]
    together = ~np.diff(sample.points[rows], axis=0).any(axis=1)
    clashes = np.flatnonzero(together & (np.diff(sample.values[rows, 0]) != 0))
    if len(clashes):
        raise ValueError(
            f"Rows {rows[clashes[0]]} and {rows[clashes[0] + 1]} have one location and different "
            f"values ({len(clashes):,} such pair(s) in all), which a zero nugget rules out. "
            "Estimate the nugget, or average the repeated rows."
        )
