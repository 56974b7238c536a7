"""Checks of what users pass in. Each error gives the cause and the remedy."""

import math
import warnings
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from mralp._core.arrays import Floats, Integers

_LARGEST = 1e100  # squares and sums of squares must stay finite


class _NotNumbersError(ValueError, TypeError):
    """scikit-learn's conventions expect the one or the other."""


def number(name: str, value: Any, *, zero: bool = False) -> float:
    """A finite number above zero, or at least zero."""
    real = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or value < 0 or (value == 0 and not zero):
        wanted = "zero or more" if zero else "above zero"
        raise ValueError(f"{name} must be a finite number, {wanted}; got {value!r}.")
    return float(value)


def count(name: str, value: Any, *, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def choice(name: str, value: Any, options: Sequence[Any]) -> None:
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_ | Integral):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def threads(value: Any) -> int | None:
    return None if value is None else count("n_threads", value)


def is_collection(values: Any) -> bool:
    return type(values).__module__.partition(".")[0] in ("dask", "dask_expr")


def numbers(name: str, values: Any) -> Floats:
    """A finite float64 array, which may share memory with the input."""
    if sparse.issparse(values):
        raise TypeError(f"{name} is a sparse matrix; pass {name}.toarray().")
    if is_collection(values):
        raise ValueError(
            f"{name} is a Dask collection, and this needs all its rows here. Pass {name}.compute()."
        )
    if values is None:
        raise ValueError(f"{name} is None, and {name} should be a 1d array or table of numbers.")
    try:
        array = np.asanyarray(values)
        if array.dtype.kind in "cmM":
            cause = "Complex data not supported" if array.dtype.kind == "c" else "it holds times"
            raise ValueError(cause)
        array = np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise _NotNumbersError(
            f"{name} must hold real numbers in rows of one length: {error}. "
            "Convert or drop the other values first."
        ) from None
    if array.size and not (array.min() > -_LARGEST and array.max() < _LARGEST):
        missing = ~np.isfinite(array)
        bad = missing
        what = "NaN or infinity"
        remedy = "Drop or fill those rows"
        if not missing.any():
            bad = abs(array) >= _LARGEST
            what = f"a magnitude above {_LARGEST:g}"
            remedy = "Drop those rows or change the units"
        rows = np.flatnonzero(np.atleast_1d(bad).reshape(len(np.atleast_1d(bad)), -1).any(axis=1))
        raise ValueError(
            f"{name} contains {what} in {len(rows):,} row(s), first in row {rows[0]}. {remedy}."
        )
    return array


def table(name: str, values: Any) -> Floats:
    """Rows of points."""
    array = numbers(name, values)
    if array.ndim == 2 and array.shape[1] == 0:
        raise ValueError(
            f"{name} has 0 feature(s) (shape={array.shape}) while a minimum of 1 is required. "
            "Pass one column for each coordinate."
        )
    if array.ndim != 2:
        raise ValueError(
            f"{name} must have one row for each point and one column for each coordinate; got "
            f"shape {array.shape}. Reshape your data: use {name}.reshape(-1, 1) for one "
            f"coordinate, or {name}.reshape(1, -1) for one point."
        )
    return array


def columns(name: str, values: Any, rows: int) -> Floats:
    """One value for each row of X, or several columns of them."""
    array = numbers(name, values)
    if array.ndim not in (1, 2) or len(array) != rows:
        hint = " If the rows of X are the coordinates, pass X.T." if rows <= 4 < array.size else ""
        raise ValueError(
            f"{name} must have one row for each of the {rows:,} rows of X; got shape {array.shape}."
            + hint
        )
    return array


def vector(name: str, values: Any, rows: int) -> Floats:
    array = columns(name, values, rows)
    if array.ndim == 2 and array.shape[1] != 1:
        raise ValueError(f"{name} must be one column; got shape {array.shape}.")
    return array.reshape(rows)


def replicates(y: Any, rows: int) -> Floats:
    """Rows x replicates. It may share memory with y."""
    try:
        values = columns("y", y, rows)
    except ValueError:
        _refuse_uneven_gaps(y)
        raise
    if values.shape[1:] == (0,):
        raise ValueError("y has no columns. Pass the values of one field or more.")
    return values[:, None] if values.ndim == 1 else values


def _refuse_uneven_gaps(y: Any) -> None:
    import pandas as pd

    if is_collection(y) or (table := np.asarray(y, object)).ndim != 2:
        return
    gaps = pd.isna(table) | np.ma.getmask(y)
    if (uneven := gaps.any(axis=1) & ~gaps.all(axis=1)).any():
        row = uneven.argmax()
        raise ValueError(
            f"The columns of y must share their rows, but {gaps[uneven].any(axis=0).sum():,} of "
            f"them have NaN where others have values, in {uneven.sum():,} row(s), first row {row} "
            f"of column {gaps[row].argmax()}. Drop those rows; or fit the whole columns together, "
            "and then each other one on its own rows, with kernel=model.kernel_, "
            "nugget=model.nugget_ and optimize=False. If they are different quantities, pass "
            "multivariate=True."
        ) from None


def response(y: Any, rows: int) -> Floats:
    """A copy of y, as rows x fields."""
    values = replicates(y, rows)
    if values.shape[1] == 1 and np.asarray(y).ndim == 2:
        from sklearn.exceptions import DataConversionWarning

        message = "A column-vector y was passed when a 1d array was expected. Pass y.ravel()."
        warnings.warn(message, DataConversionWarning, stacklevel=3)
    return values.copy()


def for_each_row(name: str, values: Any, rows: int) -> Floats:
    """A copy, from one number or from one for each row."""
    array = numbers(name, values)
    return np.full(rows, array) if array.ndim == 0 else vector(name, array, rows).copy()


def variances(values: Any, rows: int) -> Floats:
    array = for_each_row("noise_variance", values, rows)
    if (negative := array < 0).any():
        raise ValueError(
            f"noise_variance is negative in {negative.sum():,} row(s), first in row "
            f"{negative.argmax()}. Pass variances: the squares of the standard errors."
        )
    return array


def seed(random_state: Any) -> int:
    """A whole number, from any of the things that NumPy and scikit-learn take as a seed."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return count("random_state", random_state, least=0)


def groups(labels: Any, weights: Any, rows: int, scaled: bool = True) -> tuple[Integers, Floats]:
    """Each row's group, in the sorted order of the labels; and its weight, or its share."""
    labels = np.asarray(labels)
    if labels.shape != (rows,):
        raise ValueError(
            f"groups must have one label for each of {rows:,} rows; got {labels.shape}."
        )
    try:
        if (labels != labels).any():
            raise TypeError("some are NaN")
        names, group = np.unique(labels, return_inverse=True)
    except TypeError as error:
        raise ValueError(
            f"The labels in groups cannot be sorted ({error}). Drop the rows that have none."
        ) from None
    shares = np.ones(rows) if weights is None else vector("weights", weights, rows)
    totals = np.bincount(group, shares)
    if (shares < 0).any() or not totals.all():
        where = group[shares.argmin()] if (shares < 0).any() else totals.argmin()
        raise ValueError(
            "weights must not be negative, and must not all be zero in a group; see the group "
            f"{names[where]}."
        )
    return group, shares / totals[group] if scaled else shares


def probabilities(name: str, values: Any) -> Floats:
    array = np.atleast_1d(numbers(name, values))
    if array.ndim != 1 or not len(array) or ((array <= 0) | (array >= 1)).any():
        raise ValueError(
            f"{name} must be one or more probabilities strictly between 0 and 1, such as "
            f"[0.025, 0.975]; got {values!r}."
        )
    return array
