"""Kernels, tapers and approximations as JSON. Only the classes listed here are ever made."""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from mralp.approximations import Adaptive, Neighbours, resolve
from mralp.kernels import CustomKernel, Exponential, Gaussian, Matern, Product, Spherical, Sum
from mralp.paper import MLP, MRA, MRALP
from mralp.tapers import SphericalTaper, WendlandTaper
from mralp.terms import RandomEffect, Smooth

Correlations = Mapping[str, Callable[[float], float]]
_KERNELS = (
    Exponential,
    Matern,
    Gaussian,
    Spherical,
    CustomKernel,
    Sum,
    Product,
    Smooth,
    RandomEffect,
)
_CLASSES = {
    kind.__name__: kind
    for kind in (*_KERNELS, Adaptive, Neighbours, MRALP, MRA, MLP, SphericalTaper, WendlandTaper)
}


class MissingCorrelationError(ValueError):
    """A file holds no code, so the function of a `CustomKernel` has to be given again."""


def describe(value: Any) -> Any:
    if isinstance(value, type(resolve("exact"))):
        return "exact"
    if is_dataclass(value):
        if _CLASSES.get(type(value).__name__) is not type(value):
            raise ValueError(f"A subclass such as {type(value).__name__} cannot be saved.")
        settings = {field.name: describe(getattr(value, field.name)) for field in fields(value)}
        return {"type": type(value).__name__} | settings
    if isinstance(value, Mapping):
        return {"mapping": {name: describe(item) for name, item in value.items()}}
    if callable(value):
        return {"function": getattr(value, "__name__", "correlation")}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    return [describe(item) for item in value]


def rebuild(value: Any, correlations: Correlations) -> Any:
    if isinstance(value, list):
        return tuple(rebuild(item, correlations) for item in value)
    if not isinstance(value, dict):
        return value
    if "mapping" in value:
        return dict(value["mapping"])
    if (name := value.get("function")) is not None:
        if name not in correlations:
            raise MissingCorrelationError(
                f"This model uses the correlation function {name!r}, and a file holds no code. In "
                f"Python, open it with mralp.load(path, correlations={{{name!r}: function}})."
            )
        return correlations[name]
    settings = {key: rebuild(item, correlations) for key, item in value.items() if key != "type"}
    return _CLASSES[value["type"]](**settings)
