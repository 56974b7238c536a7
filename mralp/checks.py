"""Checks of what users pass in. Each error gives the cause and the remedy."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from mralp.engine.arrays import Floats

_LARGEST = 1e100  # squares and sums of squares must stay finite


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


def numbers(name: str, values: Any) -> Floats:
    """A finite float64 array, which may share memory with the input."""
    if sparse.issparse(values):
        raise TypeError(f"{name} is a sparse matrix; pass {name}.toarray().")
    if values is None:
        raise ValueError(f"{name} is None; pass an array of numbers.")
    try:
        array = np.asanyarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it holds {array.dtype}")
        array = np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold real numbers in rows of one length: {error}. "
            "Convert or drop the other values first."
        ) from None
    if array.size and not (array.min() > -_LARGEST and array.max() < _LARGEST):
        missing = ~np.isfinite(array)
        bad, what, remedy = missing, "NaN or infinity", "Drop or fill those rows"
        if not missing.any():
            bad, what = abs(array) >= _LARGEST, f"a magnitude above {_LARGEST:g}"
            remedy = "Drop those rows or change the units"
        rows = np.flatnonzero(np.atleast_1d(bad).reshape(len(np.atleast_1d(bad)), -1).any(axis=1))
        raise ValueError(
            f"{name} contains {what} in {len(rows):,} row(s), first in row {rows[0]}. {remedy}."
        )
    return array


def table(name: str, values: Any) -> Floats:
    """Rows of points."""
    array = numbers(name, values)
    if array.ndim != 2 or array.shape[1] == 0:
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
        raise ValueError(
            f"{name} must have one row for each of the {rows:,} rows of X; got shape {array.shape}."
        )
    return array


def vector(name: str, values: Any, rows: int) -> Floats:
    array = columns(name, values, rows)
    if array.ndim == 2 and array.shape[1] != 1:
        raise ValueError(f"{name} must be one column; got shape {array.shape}. Fit them in turn.")
    return array.reshape(rows)


def variances(values: Any, rows: int) -> Floats:
    """A copy of `noise_variance`: one number, or one for each row."""
    array = numbers("noise_variance", values)
    array = (
        np.full(rows, array) if array.ndim == 0 else vector("noise_variance", array, rows).copy()
    )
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
