"""Whether the rows can say anything about the parameters, and which of them only repeat others."""

import math
from typing import Any

import numpy as np

from mralp._core.arrays import Integers
from mralp._data.collection import CollectionSample
from mralp._data.sample import Sample
from mralp._messages import Argument, InputError, Text
from mralp._model.families.base import Family
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Parameter, Values
from mralp._plan.resolution import distinct_rows, may_repeat
from mralp._solver.places import place_numbers
from mralp._solver.stacking import ROW

_CHANCE_TIES = 20  # at most, for each pair that differs by one step of the rounding


def require_information(
    sample: Sample, given: Values, unknown: tuple[Parameter, ...], measures_field: bool = True
) -> None:
    """`measures_field` says that without a nugget the values would be trend + field itself."""
    size, terms = sample.basis.shape
    kinds = dict.fromkeys(key.kind for key in unknown)
    otherwise = Text("or give the parameters and pass ", Argument("optimize", False), ".")
    if unknown and size <= max(terms, 1):
        raise InputError(
            f"{', '.join(kinds)} cannot be estimated from {size} sample(s) and a trend of "
            f"{terms} term(s).",
            Text("Add rows, ", otherwise),
        )
    if "length_scale" in kinds and not np.ptp(sample.unlabelled, axis=0).any():
        raise InputError(
            "length_scale cannot be estimated, because every row is at one location.",
            Text("Check the coordinate columns, ", otherwise),
        )
    if "variance" in kinds and sample.equals_its_trend:
        raise InputError(
            "variance cannot be estimated, because y is constant or equals its trend exactly.",
            Text("Check the values, ", otherwise),
        )
    has_no_errors = NUGGET not in unknown and given[NUGGET] == 0
    if has_no_errors and measures_field:
        _require_agreeing_repeats(sample)


def require_separable(model: Model, rows: Sample, unknown: tuple[Parameter, ...]) -> None:
    """Refuse a smooth or a random effect whose variance cannot be told from another's."""
    field = model.field
    if field.is_plain:
        return
    addends = field.covariance(dict.fromkeys(field.keys, 1.0)).addends
    seen: dict[Any, str] = {}
    for term, addend in zip(field.addends, addends, strict=True):
        title = field.titles[term]
        if addend.active or field.variance(term) not in unknown:
            continue
        levels, firsts = place_numbers(rows.points[:, addend.classes])
        signature: Any = levels.tobytes(), *addend.by
        for spline, column, _ in addend.splines:
            signature = column, spline.is_cyclic, spline.span
        if (other := seen.get(signature)) is not None:
            raise ValueError(
                f"{other} and {title} have the same effect on every row, so their variances cannot "
                "be told apart. Drop one of them."
            )
        seen[signature] = title
        if addend.classes and len(firsts) == 1:
            raise ValueError(
                f"{title} has one level, so it cannot be told apart from the trend. Drop that term."
            )
        is_noise = addend.classes and len(firsts) == rows.size and not addend.by
        if is_noise and NUGGET in unknown:
            raise ValueError(
                f"{title} has a level for every row, so it cannot be told apart from the nugget. "
                "Drop that term."
            )


def _require_agreeing_repeats(sample: Sample) -> None:
    rows = np.arange(len(sample.points))
    rows = rows if sample.noise is None else rows[sample.noise == 0]
    if len(rows) < 2 or len(distinct_rows(sample.points[rows])[0]) == len(rows):
        return
    rows = rows[np.lexsort(sample.points[rows].T)]
    together = ~np.diff(sample.points[rows], axis=0).any(axis=1)
    clashes = np.flatnonzero(together & np.diff(sample.values[rows], axis=0).any(axis=1))
    if len(clashes):
        raise ValueError(
            f"Rows {rows[clashes[0]]} and {rows[clashes[0] + 1]} have one location and different "
            f"values ({len(clashes):,} such pair(s) in all), which a zero nugget rules out. "
            "Estimate the nugget, or average the repeated rows."
        )


def copied_rows(sample: Sample) -> Integers:
    """The rows that were entered again, with an earlier one's place, covariates and value.

    They would pass for proof that there is no nugget. But rounded values also agree by chance, and
    then many rows at one place differ by a single step of the rounding. In that case none counts.
    """
    none = np.empty(0, np.intp)
    values = sample.values
    if isinstance(sample, CollectionSample) or not len(suspects := may_repeat(sample.points)):
        return none
    # Equal covariates give a basis that is equal only up to rounding.
    covariates = np.round(sample.basis[suspects] * math.sqrt(len(values)), 9)
    setting = np.c_[sample.points[suspects], covariates]
    among = np.lexsort([*values[suspects].T[::-1], *setting.T])
    order = suspects[among]
    together = ~np.diff(setting[among], axis=0).any(axis=1)
    rise = abs(np.diff(values[order], axis=0)).sum(axis=1)
    copies = order[1:][together & (rise == 0)]
    step = np.diff(np.unique(values)).min(initial=np.inf)
    near_ties = np.count_nonzero(together & (rise > 0) & (rise < 1.5 * step))
    return np.sort(copies) if len(copies) > _CHANCE_TIES * near_ties else none


def original_rows(sample: Sample) -> Integers:
    """Those that are no copies; or all, if too few would be left."""
    rows = np.arange(len(sample.points))
    kept = np.delete(rows, copied_rows(sample))
    return kept if len(kept) >= 10 + 2 * sample.basis.shape[1] else rows


def without_copies(sample: Sample) -> Sample:
    if len(kept := original_rows(sample)) == len(sample.points):
        return sample
    return sample.subset(kept)


def rows_to_fit(rows: Sample, family: Family) -> Integers:
    """All but the copies. Counts and limits agree by chance, and are never taken for such."""
    if rows.is_stacked:
        kept = np.concatenate([x[rows_to_fit(own, family)] for x, own in rows.by_response()])
        return np.flatnonzero(np.isin(rows.points[:, ROW], rows.points[kept, ROW]))  # whole rows
    by_chance = ~family.measures_field(rows.responses)
    if by_chance.all():
        return np.arange(len(rows.points))
    by_chance[original_rows(rows)] = True
    return np.flatnonzero(by_chance)
