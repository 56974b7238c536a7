"""Checks of what a model file holds, which may be damaged."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mralp._core.arrays import Floats


def need(condition: Any, what: str) -> None:
    if not np.all(condition):
        raise ValueError(f"{what} is not valid")


def floats(arrays: Mapping[str, Any], name: str, *shape: int | None) -> Floats:
    array = shaped_array(arrays, name, shape, "f").astype(np.float64, order="C", copy=False)
    need(abs(array) < 1e150, name)
    return array


def shaped_array(
    arrays: Mapping[str, Any], name: str, shape: tuple[int | None, ...], kind: str
) -> Any:
    array = arrays[name]
    need(array.dtype.kind == kind and array.ndim == len(shape), name)
    need([size in (None, length) for size, length in zip(shape, array.shape, strict=True)], name)
    return array
