"""Gaussian-process fitting and kriging of large spatial data sets, by M-RA-lp.

The names in `__all__`, here and in `mralp.plot`, `mralp.jax` and `mralp.pymc`, are the public
interface. The modules behind them may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mralp._io.old_pickles import register_old_modules

__version__ = "0.1.0"

if TYPE_CHECKING:
    from mralp import plot
    from mralp.approximations import Adaptive, Neighbours
    from mralp.empirical import variogram
    from mralp.kernels import CustomKernel, Exponential, Gaussian, Matern, Spherical
    from mralp.model import GaussianProcess, load
    from mralp.paper import MLP, MRA, MRALP
    from mralp.reports import ModelWarning
    from mralp.scoring import scores
    from mralp.selection import GaussianProcessCV
    from mralp.simulation import simulate
    from mralp.tapers import SphericalTaper, WendlandTaper
    from mralp.terms import RandomEffect, Smooth

__all__ = [
    "MLP",
    "MRA",
    "MRALP",
    "Adaptive",
    "CustomKernel",
    "Exponential",
    "Gaussian",
    "GaussianProcess",
    "GaussianProcessCV",
    "Matern",
    "ModelWarning",
    "Neighbours",
    "RandomEffect",
    "Smooth",
    "Spherical",
    "SphericalTaper",
    "WendlandTaper",
    "load",
    "plot",
    "scores",
    "simulate",
    "variogram",
]

# Imported on first use: Numba and scikit-learn take seconds, and `mralp --help` needs neither.
_MODULES = (
    "tapers",
    "scoring",
    "kernels",
    "terms",
    "approximations",
    "paper",
    "empirical",
    "simulation",
    "model",
    "reports",
    "selection",
)
register_old_modules()


def __getattr__(name: str) -> Any:
    if name in ("plot", "jax", "pymc"):
        return import_module(f"mralp.{name}")
    if name in __all__:
        for module in _MODULES:
            if (member := vars(import_module(f"mralp.{module}")).get(name)) is not None:
                globals()[name] = member
                return member
    raise AttributeError(f"module 'mralp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
