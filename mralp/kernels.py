"""Covariance functions. Each is variance * correlation(h), with h = distance / length_scale."""

import math
from dataclasses import KW_ONLY, dataclass, fields

from mralp import checks
from mralp.engine.covariance import Profile

_MATERN = {
    0.5: (Profile(1.0), "exp(-h)"),
    1.5: (Profile(math.sqrt(3), (1, 1, 0)), "(1 + sqrt(3) h) exp(-sqrt(3) h)"),
    2.5: (Profile(math.sqrt(5), (1, 1, 1 / 3)), "(1 + sqrt(5) h + 5 h^2 / 3) exp(-sqrt(5) h)"),
}


@dataclass(frozen=True, repr=False)
class Kernel:
    """A value that is given is where the fit starts; one left out is chosen from the data."""

    _: KW_ONLY
    variance: float | None = None
    length_scale: float | None = None

    def __post_init__(self) -> None:
        for name in ("variance", "length_scale"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.number(name, getattr(self, name)))

    def __repr__(self) -> str:
        ordered = sorted(fields(self), key=lambda field: bool(field.kw_only))
        values = ((field.name, getattr(self, field.name)) for field in ordered)
        given = ", ".join(f"{name}={value!r}" for name, value in values if value is not None)
        return f"{type(self).__name__}({given})"

    def _form(self) -> tuple[Profile, str]:
        """The correlation for the engine, and as text."""
        raise NotImplementedError


@dataclass(frozen=True, repr=False)
class Exponential(Kernel):
    """variance * exp(-h): a continuous but rough field. The same as `Matern(nu=0.5)`."""

    def _form(self) -> tuple[Profile, str]:
        return _MATERN[0.5]


@dataclass(frozen=True, repr=False)
class Matern(Kernel):
    """The Matérn kernel with smoothness `nu` of 0.5, 1.5 or 2.5, and Bessel argument √(2ν) h."""

    nu: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu not in list(_MATERN):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5; got {self.nu!r}.")

    def _form(self) -> tuple[Profile, str]:
        return _MATERN[self.nu]


@dataclass(frozen=True, repr=False)
class Gaussian(Kernel):
    """variance * exp(-h² / 2): an infinitely smooth field."""

    def _form(self) -> tuple[Profile, str]:
        return Profile(math.sqrt(0.5), gaussian=True), "exp(-h^2 / 2)"
