"""Transforms of the response, from the user's units to the scale on which the model is Gaussian."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import boxcox, expit, logit

from mralp._core.arrays import Floats
from mralp._messages import Argument, InputError, Row, Text
from mralp._model.distributions.normal import Normal, Warped
from mralp._model.distributions.transformed import LogitNormal, LogNormal, PowerNormal

TRANSFORMS = (None, "log", "power")


def require_in_domain(kind: str | None, values: Floats, zeros: bool | None = None) -> None:
    """`zeros` says whether they are allowed, if not just by the kind of transform."""
    if kind is None:
        return
    zeros = kind == "power" if zeros is None else zeros
    bad = values < 0 if zeros else values <= 0
    if not bad.any():
        return
    rows = np.flatnonzero(bad.reshape(len(values), -1).any(axis=1))
    remedy = Text("Drop those rows, or leave the transform out.")
    if not (values < 0).any():
        power = Argument("transform", "power")
        remedy = Text("Drop those rows, or fit ", power, " to rows that include zeros.")
    cause = Text(
        Argument("transform", kind),
        f" needs values {'of zero or more' if zeros else 'above zero'}, and {len(rows):,} row(s) "
        f"have others, first {values[bad][0]:g} in ",
        Row(int(rows[0])),
        ".",
    )
    raise InputError(cause, remedy)


@dataclass(frozen=True)
class Identity:
    name = "identity"

    def forward(self, y: Floats) -> Floats:
        return y

    def inverse(self, z: Floats) -> Floats:
        return z

    def slope(self, y: Floats) -> Floats:
        return np.ones(y.shape)

    def distribution(self, mu: Floats, sigma: Floats) -> Warped:
        return Normal(mu, sigma)


@dataclass(frozen=True)
class BoxCox:
    """z = (x^exponent - 1) / exponent, or log x at zero, with x = (y + shift) / unit.

    The exponent is never negative, as predictions would then have no mean.
    """

    kind: str
    exponent: float = 0.0
    shift: float = 0.0
    unit: float = 1.0

    @staticmethod
    def power(exponent: float, shift: float, typical: float) -> "BoxCox":
        """The unit is one, unless the 1 in the formula would swamp the values."""
        unit = typical if exponent * math.log(typical) < -10 else 1.0
        return BoxCox("power", float(exponent), float(shift), unit)

    @property
    def name(self) -> str:
        return self.kind

    @property
    def is_log(self) -> bool:
        return self.exponent == self.shift == 0

    @property
    def estimates(self) -> dict[str, float]:
        found = {"exponent": self.exponent} if self.kind == "power" else {}
        return found | ({"shift": self.shift} if self.shift else {})

    def formula(self) -> str:
        x = f"(y + {self.shift:.4g})" if self.shift else "y"
        x = x if self.unit == 1 else f"({x} / {self.unit:.6g})"
        if self.exponent == 0:
            return f"log {x}"
        return f"({x}^{self.exponent:.4g} - 1) / {self.exponent:.4g}"

    def require_in_domain(self, values: Floats) -> None:
        require_in_domain(self.kind, values, zeros=self.shift > 0)

    def require_predictable(self, values: Floats) -> None:
        """Any power but the plain logarithm gives zero a probability."""
        require_in_domain(self.kind, values, zeros=not self.is_log)

    def forward(self, y: Floats) -> Floats:
        return np.asarray(boxcox((y + self.shift) / self.unit, self.exponent))

    def inverse(self, z: Floats) -> Floats:
        """Whatever lies below the transform of zero is zero."""
        with np.errstate(divide="ignore", over="ignore"):
            if self.exponent:
                z = np.log1p(np.maximum(self.exponent * z, -1)) / self.exponent
            return np.maximum(self.unit * np.exp(z) - self.shift, 0)

    def slope(self, y: Floats) -> Floats:
        return ((y + self.shift) / self.unit) ** (self.exponent - 1) / self.unit

    def distribution(self, mu: Floats, sigma: Floats) -> Warped:
        if self.is_log:
            return LogNormal(mu, sigma, self)
        return PowerNormal(mu, sigma, self, self.exponent)

    def bend(self, y: Floats) -> Floats:
        """The derivative of the slope's logarithm."""
        return (self.exponent - 1) / (y + self.shift)


class Logit:
    """The link of a probability."""

    name = "logit"

    def forward(self, y: Floats) -> Floats:
        return np.asarray(logit(np.minimum(y, 1)))

    def inverse(self, z: Floats) -> Floats:
        return np.asarray(expit(z))

    def slope(self, y: Floats) -> Floats:
        return 1 / (y * (1 - y))

    def distribution(self, mu: Floats, sigma: Floats) -> Warped:
        return LogitNormal(mu, sigma, self)


IDENTITY = Identity()
LOG = BoxCox("log")
LOGIT = Logit()
