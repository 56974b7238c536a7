"""The warnings about targets that the data say little of, and about implausible predictions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Flags, Floats
from mralp._data.frames import date_text
from mralp._data.targets import Targets
from mralp._estimate.fitted import Fitted
from mralp._estimate.state import ModelState
from mralp._messages import QUANTILES, Problem, Text
from mralp._model.distributions.normal import Link

_FAR_COVARIATE = 1.0  # beyond its range, in widths of that range
_FAR_MEAN = 3.0  # likewise
_FAR_RATE = 10.0  # over the largest value, on a scale that multiplies


def target_problems(state: ModelState, targets: Targets) -> Iterator[Problem]:
    yield from _far_targets(state.fitted, targets.points)
    for column in _columns_beyond(state, targets, _FAR_COVARIATE):
        if not column.is_on_map:
            yield Problem(
                Text(
                    f"{column.rows.sum():,} of {len(column.rows):,} target(s) are far outside the "
                    "fitted range: ",
                    _describe(column, int(column.rows.argmax())),
                    ".",
                ),
                "Check its units, or keep it within that range: the trend is only extrapolated.",
            )


def value_problems(
    state: ModelState, targets: Targets, link: Link, mu: Floats, predicted: Floats
) -> Iterator[Problem]:
    """`predicted` is on the user's scale and `mu` on the link's, with a row for each target."""
    lowest, highest = state.fitted.observed_range
    if state.fitted.model.link is not link:  # the model is of logarithms, and its map is not
        lowest, highest = link.inverse(np.array([lowest, highest]))
    floor, ceiling = link.inverse(np.array([-np.inf, np.inf]))
    margin = _FAR_MEAN * (highest - lowest) + 1e-6 * abs(highest)
    limits = (lowest - margin, highest + margin) if floor < 0 else (0, _FAR_RATE * highest)
    if np.isfinite(ceiling) or limits[0] <= predicted.min() <= predicted.max() <= limits[1]:
        return
    excess = np.nan_to_num(abs(predicted - np.clip(predicted, *limits)), nan=np.inf, posinf=np.inf)
    excess = excess.reshape(len(predicted), -1)
    row = int(excess.max(axis=1).argmax())
    worst = excess.argmax()
    median = float(link.inverse(mu.flat[worst : worst + 1])[0])
    finding = (
        f"{excess.any(axis=1).sum():,} of {len(excess):,} prediction(s) lie far outside all that "
        f"was observed ({lowest:.3g} to {highest:.3g}), at worst {predicted.flat[worst]:.3g}. "
    )
    beyond = [column for column in _columns_beyond(state, targets, 0.0) if column.rows[row]]
    if limits[0] <= median <= limits[1]:
        yield Problem(
            f"{finding}The field is so uncertain there that a remote tail rules the mean; the "
            f"median is {median:.3g}.",
            Text("Use the median, from ", QUANTILES, "; or predict only near the data."),
        )
    elif beyond:
        column = max(
            beyond, key=lambda each: abs(each.values[row] - each.lower) / (each.upper - each.lower)
        )
        yield Problem(
            Text(f"{finding}The trend is extrapolated: ", _describe(column, row), "."),
            "Keep the targets within that range, or use a simpler trend.",
        )
    else:
        yield Problem(
            f"{finding}The field overshoots its data there, or the model's mean is far from them.",
            "Use a rougher kernel, a nugget or a constant trend, or predict only near the data.",
        )


class _Column(NamedTuple):
    """One that the trend is linear in."""

    name: str
    is_date: bool
    is_on_map: bool
    lower: float
    upper: float
    values: Floats  # at the targets
    rows: Flags  # those that are beyond the range


def _columns_beyond(state: ModelState, targets: Targets, widths: float) -> Iterator[_Column]:
    if not state.variable_ranges:
        return
    layout = state.layout
    variables = state.variables_at(targets)
    on_map = len(layout.variable_names) - len(layout.covariate_terms) - len(layout.coordinates[2:])
    for variable, (lower, upper) in state.variable_ranges.items():
        values = variables[variable]
        rows = abs(values - np.clip(values, lower, upper)) > (widths + 1e-6) * (upper - lower)
        if rows.any():
            name = layout.variable_names[variable]
            is_date = name in layout.labels and layout.is_date(layout.labels.index(name))
            yield _Column(name, is_date, variable < on_map, lower, upper, values, rows)


def _describe(column: _Column, row: int) -> str:
    numbers = column.values[row], column.lower, column.upper
    value, lower, upper = (date_text(x) if column.is_date else f"{x:.4g}" for x in numbers)
    return f"{column.name!r} is {value} in row {row}, and the data have {lower} to {upper}"


def _far_targets(fitted: Fitted, points: Floats) -> Iterator[Problem]:
    """Looks at all targets only if one of a few, the outermost among them, is far."""
    if not len(points):
        return
    some = np.r_[
        points.argmin(axis=0), points.argmax(axis=0), : len(points) : len(points) // 1000 + 1
    ]
    if fitted.are_far(points[some]).any():
        far = fitted.are_far(points)
        yield Problem(
            f"{far.sum():,} of {len(far):,} target(s) lie far from all data, first row "
            f"{far.argmax()}, so their predictions rest on the trend and not on measurements.",
            "Check the units and the order of their coordinates, or leave them out.",
        )
