"""Covariance parameters by name, and the coordinates in which the optimiser moves them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mralp.engine.arrays import Floats
from mralp.engine.covariance import Covariance
from mralp.kernels import Kernel

Values = dict[str, float]
NAMES = ("variance", "length_scale", "nugget")
SMALLEST_NUGGET = 1e-10  # of an estimate, over the variance


def given_values(kernel: Kernel, nugget: float | None) -> Values:
    values = zip(NAMES, (kernel.variance, kernel.length_scale, nugget), strict=True)
    return {name: value for name, value in values if value is not None}


def with_values(kernel: Kernel, values: Values) -> Kernel:
    return replace(kernel, variance=values["variance"], length_scale=values["length_scale"])


def covariance_at(kernel: Kernel, values: Values, noise: Floats | None) -> Covariance:
    return Covariance(kernel._form()[0], *(values[name] for name in NAMES), noise)


def named_gradient(values: Values, gradient: Floats) -> Values:
    """From the engine's gradient to derivatives by the parameters themselves."""
    scales = values["variance"], values["length_scale"], 1
    return dict(zip(NAMES, map(float, gradient / scales), strict=True))


def rescaled(values: Values, factor: float) -> Values:
    """The parameters that multiply the whole covariance matrix by a factor."""
    return values | {name: values[name] * factor for name in ("variance", "nugget")}


def can_rescale(free: tuple[str, ...], values: Values, noise: Floats | None) -> bool:
    return noise is None and "variance" in free and ("nugget" in free or values["nugget"] == 0)


@dataclass(frozen=True)
class Chart:
    """Logarithms of the moving parameters.

    The nugget enters as log(nugget + cushion). A nugget far below the cushion makes no difference
    to the fit, and a plain logarithm would creep towards zero for many steps.
    """

    base: Values
    moving: tuple[str, ...]
    cushion: float
    diameter: float  # of the data

    def _shift(self, name: str) -> float:
        return self.cushion if name == "nugget" else 0.0

    def limits(self, name: str) -> tuple[float, float]:
        variance = self.base["variance"]
        if name == "length_scale":
            return 1e-9 * self.diameter, 1e3 * self.diameter
        if name == "nugget":
            return SMALLEST_NUGGET * variance, 1e8 * variance
        return 1e-12 * variance, 1e12 * variance

    def position(self, values: Values) -> Floats:
        return np.log([values[name] + self._shift(name) for name in self.moving])

    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = ({name: self.limits(name)[end] for name in self.moving} for end in (0, 1))
        return self.position(lower), self.position(upper)

    def values(self, position: Floats) -> Values:
        return self.base | {
            name: max(math.exp(x) - self._shift(name), self.limits(name)[0])
            for name, x in zip(self.moving, position, strict=True)
        }

    def slope(self, values: Values, gradient: Values) -> Floats:
        return np.array([gradient[n] * (values[n] + self._shift(n)) for n in self.moving])
