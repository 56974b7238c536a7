"""Transforms of the response, from the user's units to the scale on which the model is Gaussian."""

import math
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import boxcox

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.sample import Sample
from mralp._messages import Argument, InputError, Row, Text
from mralp._model.component import Component, Stored
from mralp._model.distributions.normal import Normal, Warped
from mralp._model.distributions.smoothed import SmoothedPower
from mralp._model.distributions.transformed import LogNormal, PowerNormal
from mralp._model.parameters import Values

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


class Transform(Component):
    """This base is the identity."""

    kind: str | None = None  # as in the argument `transform`

    @staticmethod
    def of(kind: Any) -> "Transform":
        checks.choice("transform", kind, TRANSFORMS)
        return IDENTITY if kind is None else BoxCox(kind)

    @property
    def is_identity(self) -> bool:
        return self.kind is None

    @property
    def is_estimated(self) -> bool:
        return self.kind == "power"

    def forward(self, y: Floats) -> Floats:
        return y

    def inverse(self, z: Floats) -> Floats:
        return z

    def slope(self, y: Floats) -> Floats:
        return np.ones(y.shape)

    def bend(self, y: Floats) -> Floats:
        """The derivative of the slope's logarithm."""
        return np.zeros(y.shape)

    def distribution(self, mu: Floats, sigma: Floats) -> Warped:
        return Normal(mu, sigma)

    def expected(self, mu: Floats, sigma: Floats, nugget: Floats | float) -> Warped:
        return Normal(mu, sigma)

    @property
    def takes_zero(self) -> bool:
        return True

    def require_in_domain(self, values: Floats) -> None:
        require_in_domain(self.kind, values, zeros=self.takes_zero)

    def require_predictable(self, values: Floats) -> None:
        self.require_in_domain(values)

    def pack(self, values: Values, observed: Sample) -> Stored:
        return Stored({"warp": None}, {})

    @staticmethod
    def unpack(stored: Stored) -> "Transform":
        entry = stored.header["warp"]
        if entry is None:
            return IDENTITY
        checks.choice("The transform", entry["kind"], TRANSFORMS[1:])
        exponent = checks.number("exponent", entry["exponent"], zero=True)
        shift = checks.number("shift", entry["shift"], zero=True)
        return BoxCox(entry["kind"], exponent, shift, checks.number("unit", entry["unit"]))


@dataclass(frozen=True)
class BoxCox(Transform):
    """z = (x^exponent - 1) / exponent, or log x at zero, with x = (y + shift) / unit.

    The exponent is never negative, as predictions would then have no mean.
    """

    kind: str = "log"
    exponent: float = 0.0
    shift: float = 0.0
    unit: float = 1.0

    exponent_limits: ClassVar = (0.0, 2.0)
    first_exponent: ClassVar = 0.5  # where its search starts

    @staticmethod
    def power(exponent: float, shift: float, typical: float) -> "BoxCox":
        """The unit is one, unless the 1 in the formula would swamp the values."""
        unit = typical if exponent * math.log(typical) < -10 else 1.0
        return BoxCox("power", float(exponent), float(shift), unit)

    @property
    def is_log(self) -> bool:
        return self.exponent == self.shift == 0

    @staticmethod
    def shift_limits(values: Floats, lowest: float) -> tuple[float, float]:
        """`values` may be only a sample of the rows, of which `lowest` is the least.

        At a zero the likelihood grows without end as the shift shrinks. The data do not resolve
        less than half of their smallest values, so that is its floor.
        """
        positive = values[values > 0]
        if lowest > 0 or not len(positive):
            return 0.0, 0.0
        return float(np.quantile(positive, 0.01)) / 2, float(np.median(positive))

    @property
    def held(self) -> dict[str, float]:
        estimates = {"exponent": self.exponent} if self.is_estimated else {}
        return estimates | ({"shift": self.shift} if self.shift else {})

    def summary(self, values: Values, observed: Sample) -> dict[str, str]:
        return {"Transform": f"{self._formula()}; the estimates are on that scale"}

    def pack(self, values: Values, observed: Sample) -> Stored:
        return Stored({"warp": asdict(self)}, {})

    def _formula(self) -> str:
        x = f"(y + {self.shift:.4g})" if self.shift else "y"
        x = x if self.unit == 1 else f"({x} / {self.unit:.6g})"
        if self.exponent == 0:
            return f"log {x}"
        return f"({x}^{self.exponent:.4g} - 1) / {self.exponent:.4g}"

    @property
    def takes_zero(self) -> bool:
        return self.shift > 0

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
            return LogNormal(mu, sigma, self, 0.0)
        return PowerNormal(mu, sigma, self, self.exponent)

    def expected(self, mu: Floats, sigma: Floats, nugget: Floats | float) -> Warped:
        if self.is_log or not np.any(nugget):
            return self.distribution(mu + nugget / 2, sigma)
        tau = np.broadcast_to(np.sqrt(nugget), len(mu))
        return SmoothedPower(mu, sigma, self, self.exponent, tau)

    def bend(self, y: Floats) -> Floats:
        return (self.exponent - 1) / (y + self.shift)


IDENTITY = Transform()
