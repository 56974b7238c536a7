"""Covariance functions. Each is variance * correlation(h), with h = distance / length_scale."""

import copy
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property, lru_cache
from numbers import Integral
from typing import Any, Self

import numpy as np
from numba.core.errors import NumbaError

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._messages import Argument, InputError, Text
from mralp._solver import profiles
from mralp._solver.covariance import Covariance, Term
from mralp._solver.profiles import Profile

NU_LIMITS = 0.01, 200
_MATERN = {
    0.5: "exp(-h)",
    1.5: "(1 + sqrt(3) h) exp(-sqrt(3) h)",
    2.5: "(1 + sqrt(5) h + 5 h^2 / 3) exp(-sqrt(5) h)",
}


class Kernel:
    """`k1 + k2` is the covariance of the sum of two independent terms; `k1 * k2` a product."""

    @property
    def _terms(self) -> tuple["Kernel", ...]:
        """Of the sum."""
        return (self,)

    @property
    def _parts(self) -> tuple["Part", ...]:
        """From left to right, over the whole expression."""
        raise NotImplementedError

    def __add__(self, other: Any) -> "Sum":
        return Sum(self._terms + other._terms) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: Any) -> "Product":
        if not isinstance(other, Kernel):
            return NotImplemented
        sides: Any = (side.parts if isinstance(side, Product) else [side] for side in (self, other))
        return Product(tuple(factor for side in sides for factor in side))


def column_named(argument: str, column: Any) -> str | int:
    if isinstance(column, str):
        return str(column)
    if not isinstance(column, Integral) or isinstance(column, bool):
        raise ValueError(
            f"{argument} must name a column of X, or give its position; got {column!r}."
        )
    return int(column)


@dataclass(frozen=True, repr=False)
class Part(Kernel):
    """A kernel that is made of no others."""

    def __post_init__(self) -> None:
        """Check the settings, and put them in their usual form."""

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _with(self, **changes: Any) -> Self:
        """Unlike `dataclasses.replace`, this keeps what a custom correlation meant."""
        kernel = copy.copy(self)
        kernel.__dict__.update(changes)
        if "correlation" in changes:
            kernel.__dict__.pop("_snapshot", None)
        kernel.__post_init__()
        return kernel

    def __repr__(self) -> str:
        ordered = sorted(fields(self), key=lambda field: bool(field.kw_only))
        values = ((field.name, getattr(self, field.name)) for field in ordered)
        given = (f"{name}={value!r}" for name, value in values if value is not None or name == "nu")
        return f"{type(self).__name__}({', '.join(given)})"

    @property
    def _parts(self) -> tuple["Part", ...]:
        return (self,)


@dataclass(frozen=True, repr=False)
class Stationary(Part):
    """What all single kernels share.

    A value that is given is where the fit starts; one left out is chosen from the data.

    Parameters
    ----------
    variance : float, optional
        The variance of the field at a point.
    length_scale : float or sequence of float, optional
        What distances are divided by to give h. With anisotropy, one for each coordinate.
    anisotropy : {None, "axes", "rotated", "dipping", "zonal"}, default None
        "axes" gives each coordinate a length scale. "rotated" also turns the first two axes, and
        "dipping" the first three. "zonal" tells east-west from north-south on the globe.
    angle : float, optional
        In degrees, from the first coordinate towards the second, of the first length scale's
        axis.
    dip : float, optional
        In degrees, by which that axis then rises towards the third coordinate.
    roll : float, optional
        In degrees, by which the second axis then turns about it, towards the third.
    active_dims : sequence of str or int, optional
        The coordinates that it acts on, by name or by position in X; all by default.
    by : str or int, optional
        A column of numbers that the field multiplies, or of classes that each have their own field.
    """

    _: KW_ONLY
    variance: float | None = None
    length_scale: Any = None
    anisotropy: str | None = None
    angle: float | None = None
    dip: float | None = None
    roll: float | None = None
    active_dims: Any = None
    by: str | int | None = None

    def __post_init__(self) -> None:
        checks.choice("anisotropy", self.anisotropy, [None, "axes", "rotated", "dipping", "zonal"])
        if self.variance is not None:
            self._set("variance", checks.number("variance", self.variance))
        for name in ("dip", "roll"):
            if (value := getattr(self, name)) is not None:
                if self.anisotropy not in (None, "dipping") or checks.numbers(name, value).ndim:
                    raise InputError(
                        Text(
                            f"{name} must be one number, with ",
                            Argument("anisotropy", "dipping"),
                            ".",
                        ),
                        "Change one of the two.",
                    )
                self._set(name, float(value))
                self._set("anisotropy", "dipping")
        if self.angle is not None:
            if self.anisotropy in ("axes", "zonal") or checks.numbers("angle", self.angle).ndim:
                raise InputError(
                    Text("angle must be one number, with ", Argument("anisotropy", "rotated"), "."),
                    "Change one of the two.",
                )
            self._set("angle", float(self.angle))
            self._set("anisotropy", self.anisotropy or "rotated")
        if np.ndim(self.length_scale) == 1 and len(self.length_scale):
            lengths = (checks.number("Each length_scale", x) for x in self.length_scale)
            self._set("length_scale", tuple(lengths))
            self._set("anisotropy", self.anisotropy or "axes")
        elif self.length_scale is not None:
            self._set("length_scale", checks.number("length_scale", self.length_scale))
        if self.by is not None:
            self._set("by", column_named("by", self.by))
        if self.active_dims is not None:
            columns = np.atleast_1d(np.array(self.active_dims, object)).tolist()
            if not columns:
                raise ValueError(
                    "active_dims is empty. Name a coordinate, or leave it out for all."
                )
            self._set("active_dims", tuple(column_named("active_dims", x) for x in columns))

    def _profile(self) -> Profile:
        raise NotImplementedError

    def _formula(self) -> str:
        raise NotImplementedError

    def _check(self, dimensions: int) -> None:
        """Refuse a number of dimensions in which this is no covariance."""


@dataclass(frozen=True, repr=False)
class Exponential(Stationary):
    """variance * exp(-h): a continuous but rough field. The same as `Matern(nu=0.5)`.

    A value that is given is where the fit starts; one left out is chosen from the data.

    Parameters
    ----------
    variance : float, optional
        The variance of the field at a point.
    length_scale : float or sequence of float, optional
        What distances are divided by to give h. With anisotropy, one for each coordinate.
    anisotropy : {None, "axes", "rotated", "dipping", "zonal"}, default None
        "axes" gives each coordinate a length scale. "rotated" also turns the first two axes, and
        "dipping" the first three. "zonal" tells east-west from north-south on the globe.
    angle : float, optional
        In degrees, from the first coordinate towards the second, of the first length scale's
        axis.
    dip : float, optional
        In degrees, by which that axis then rises towards the third coordinate.
    roll : float, optional
        In degrees, by which the second axis then turns about it, towards the third.
    active_dims : sequence of str or int, optional
        The coordinates that it acts on, by name or by position in X; all by default.
    by : str or int, optional
        A column of numbers that the field multiplies, or of classes that each have their own field.
    """

    def _profile(self) -> Profile:
        return profiles.matern(0.5)

    def _formula(self) -> str:
        return _MATERN[0.5]


@dataclass(frozen=True, repr=False)
class Matern(Stationary):
    """The Matérn kernel, with Bessel argument √(2ν) h.

    A value that is given is where the fit starts; one left out is chosen from the data.

    Parameters
    ----------
    nu : float or None, default 1.5
        The smoothness, from 0.01 to 200. None estimates it.
    variance : float, optional
        The variance of the field at a point.
    length_scale : float or sequence of float, optional
        What distances are divided by to give h. With anisotropy, one for each coordinate.
    anisotropy : {None, "axes", "rotated", "dipping", "zonal"}, default None
        "axes" gives each coordinate a length scale. "rotated" also turns the first two axes, and
        "dipping" the first three. "zonal" tells east-west from north-south on the globe.
    angle : float, optional
        In degrees, from the first coordinate towards the second, of the first length scale's
        axis.
    dip : float, optional
        In degrees, by which that axis then rises towards the third coordinate.
    roll : float, optional
        In degrees, by which the second axis then turns about it, towards the third.
    active_dims : sequence of str or int, optional
        The coordinates that it acts on, by name or by position in X; all by default.
    by : str or int, optional
        A column of numbers that the field multiplies, or of classes that each have their own field.

    Examples
    --------
    >>> import mralp
    >>> mralp.Matern(2.5, length_scale=(40, 10), angle=30).anisotropy
    'rotated'
    >>> (mralp.Matern(variance=3) + mralp.Exponential(variance=1)).variance
    4.0
    """

    nu: float | None = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu is not None:
            self._set("nu", checks.number("nu", self.nu))
            if not NU_LIMITS[0] <= self.nu <= NU_LIMITS[1]:
                raise ValueError(
                    f"nu must be between 0.01 and 200; got {self.nu}. Gaussian() is the limit of "
                    "a large nu."
                )

    def _profile(self) -> Profile:
        return profiles.matern(self.nu)

    def _formula(self) -> str:
        return _MATERN.get(self.nu or 0, "2^(1 - nu) / Gamma(nu) x^nu K_nu(x), x = sqrt(2 nu) h")


@dataclass(frozen=True, repr=False)
class Gaussian(Stationary):
    """variance * exp(-h² / 2): an infinitely smooth field.

    A value that is given is where the fit starts; one left out is chosen from the data.

    Parameters
    ----------
    variance : float, optional
        The variance of the field at a point.
    length_scale : float or sequence of float, optional
        What distances are divided by to give h. With anisotropy, one for each coordinate.
    anisotropy : {None, "axes", "rotated", "dipping", "zonal"}, default None
        "axes" gives each coordinate a length scale. "rotated" also turns the first two axes, and
        "dipping" the first three. "zonal" tells east-west from north-south on the globe.
    angle : float, optional
        In degrees, from the first coordinate towards the second, of the first length scale's
        axis.
    dip : float, optional
        In degrees, by which that axis then rises towards the third coordinate.
    roll : float, optional
        In degrees, by which the second axis then turns about it, towards the third.
    active_dims : sequence of str or int, optional
        The coordinates that it acts on, by name or by position in X; all by default.
    by : str or int, optional
        A column of numbers that the field multiplies, or of classes that each have their own field.
    """

    def _profile(self) -> Profile:
        return profiles.GAUSSIAN

    def _formula(self) -> str:
        return "exp(-h^2 / 2)"


@dataclass(frozen=True, repr=False)
class Spherical(Stationary):
    """variance * (1 - 3 h / 2 + h³ / 2), and zero from h = 1 on. Valid up to three dimensions.

    A value that is given is where the fit starts; one left out is chosen from the data.

    Parameters
    ----------
    variance : float, optional
        The variance of the field at a point.
    length_scale : float or sequence of float, optional
        What distances are divided by to give h. With anisotropy, one for each coordinate.
    anisotropy : {None, "axes", "rotated", "dipping", "zonal"}, default None
        "axes" gives each coordinate a length scale. "rotated" also turns the first two axes, and
        "dipping" the first three. "zonal" tells east-west from north-south on the globe.
    angle : float, optional
        In degrees, from the first coordinate towards the second, of the first length scale's
        axis.
    dip : float, optional
        In degrees, by which that axis then rises towards the third coordinate.
    roll : float, optional
        In degrees, by which the second axis then turns about it, towards the third.
    active_dims : sequence of str or int, optional
        The coordinates that it acts on, by name or by position in X; all by default.
    by : str or int, optional
        A column of numbers that the field multiplies, or of classes that each have their own field.
    """

    def _profile(self) -> Profile:
        return profiles.SPHERICAL

    def _formula(self) -> str:
        return "(1 - 3 h / 2 + h^3 / 2 for h < 1)"

    def _check(self, dimensions: int) -> None:
        if dimensions > 3:
            raise ValueError(
                f"The spherical kernel is not valid in {dimensions} dimensions (longitude and "
                "latitude count as three). Use Exponential, which is as rough."
            )


@dataclass(frozen=True, repr=False)
class CustomKernel(Stationary):
    """variance * correlation(h), for a function of your own.

    A value that is given is where the fit starts; one left out is chosen from the data.

    Parameters
    ----------
    correlation : callable
        From one float to another, in code that Numba can compile. It must be 1 at h = 0, and
        positive definite in the dimensions of the data. The globals and the closure that it
        reads keep the values that they have when the kernel is made.
    variance : float, optional
        The variance of the field at a point.
    length_scale : float or sequence of float, optional
        What distances are divided by to give h. With anisotropy, one for each coordinate.
    anisotropy : {None, "axes", "rotated", "dipping", "zonal"}, default None
        "axes" gives each coordinate a length scale. "rotated" also turns the first two axes, and
        "dipping" the first three. "zonal" tells east-west from north-south on the globe.
    angle : float, optional
        In degrees, from the first coordinate towards the second, of the first length scale's
        axis.
    dip : float, optional
        In degrees, by which that axis then rises towards the third coordinate.
    roll : float, optional
        In degrees, by which the second axis then turns about it, towards the third.
    active_dims : sequence of str or int, optional
        The coordinates that it acts on, by name or by position in X; all by default.
    by : str or int, optional
        A column of numbers that the field multiplies, or of classes that each have their own field.

    Examples
    --------
    >>> import mralp
    >>> def cauchy(h):
    ...     return 1 / (1 + h * h)
    >>> kernel = mralp.CustomKernel(cauchy, variance=2, length_scale=1)
    >>> gp = mralp.GaussianProcess(kernel, nugget=0.1, optimize=False).fit([[0], [1]], [3, 4])
    >>> gp.covariance([[0]], [[1]])
    array([[1.]])
    """

    correlation: Callable[[float], float]

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            self._profile().callbacks()
        except (NumbaError, TypeError) as error:
            raise ValueError(
                "Numba cannot compile the correlation. Write it as a function of one float that "
                "returns a float, with math or NumPy alone; under NUMBA_DISABLE_JIT it cannot "
                f"call your other functions. Numba says: {error}"
            ) from None
        h = np.r_[0, np.logspace(-12, 12, 500)][:, None]
        values = _correlations(self._profile(), h[:1], h)[0]
        if (bad := ~(abs(values) <= 1 + 1e-9) | ((h[:, 0] == 0) & (values < 1 - 1e-12))).any():
            raise ValueError(
                f"The correlation is {values[bad][0]:g} at h = {h[bad][0, 0]:g}. It must be 1 at "
                "h = 0, and between -1 and 1 everywhere; treat h = 0 or a huge h as a case apart."
            )

    @cached_property
    def _snapshot(self) -> profiles.Snapshot:
        return profiles.snapshot_of(self.correlation)

    def _profile(self) -> Profile:
        return profiles.custom(self.correlation, self._snapshot)

    def _formula(self) -> str:
        return f"{getattr(self.correlation, '__name__', 'correlation')}(h)"

    def _check(self, dimensions: int) -> None:
        if not _is_definite(self._profile(), dimensions):
            raise ValueError(
                f"{self._formula()} is not positive definite in {dimensions} dimension(s), so it "
                "is no covariance there. Use another function."
            )


def _correlations(profile: Profile, a: Floats, b: Floats) -> Floats:
    return Covariance((Term(profile, 1.0, np.eye(a.shape[1])),))(a, b)


@lru_cache(64)
def _is_definite(profile: Profile, dimensions: int) -> bool:
    points = np.random.default_rng(0).random((200, dimensions))
    matrices = (_correlations(profile, size * points, size * points) for size in (0.3, 3, 10, 30))
    return all(np.linalg.eigvalsh(matrix)[0] > -1e-8 for matrix in matrices)


@dataclass(frozen=True)
class Sum(Kernel):
    """What `k1 + k2` gives. Its parameters are named `variance_1`, `variance_2`, and so on.

    Parameters
    ----------
    parts : tuple of Kernel
        Independent terms: fields, products, smooths and random effects.

    Attributes
    ----------
    variance : float or None
        The total, if every part has one.
    """

    parts: tuple[Any, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    @property
    def _terms(self) -> tuple[Kernel, ...]:
        return self.parts

    @property
    def _parts(self) -> tuple[Part, ...]:
        return tuple(part for term in self.parts for part in term._parts)

    @property
    def variance(self) -> float | None:
        variances = [part.variance for part in self.parts if part.variance is not None]
        return math.fsum(variances) if len(variances) == len(self.parts) else None


@dataclass(frozen=True)
class Product(Kernel):
    """What `k1 * k2` gives. Its factors are numbered as the parts of a sum are.

    Parameters
    ----------
    parts : tuple of Kernel
        The factors. Only the first has a variance.

    Attributes
    ----------
    variance : float or None
        That of the first factor.
    """

    parts: tuple[Stationary, ...]

    def __post_init__(self) -> None:
        for number, part in enumerate(self.parts):
            if not isinstance(part, Stationary):
                raise ValueError(
                    f"{part!r} cannot be a factor of a product, which takes single kernels. "
                    "Multiply a sum out, and add a Smooth or a RandomEffect."
                )
            if number and part.variance not in (None, 1):
                raise ValueError(
                    "A product has one variance, that of its first factor. Leave it out of "
                    f"{part!r}."
                )

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.parts))

    @property
    def _parts(self) -> tuple[Part, ...]:
        return self.parts

    @property
    def variance(self) -> float | None:
        return self.parts[0].variance
