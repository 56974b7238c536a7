"""The terms of a model that are no fields. They add to kernels, and to each other."""

from dataclasses import KW_ONLY, dataclass

from mralp import _checks as checks
from mralp.kernels import Part, column_named

_MOST_FUNCTIONS = 200


@dataclass(frozen=True, repr=False)
class Smooth(Part):
    """A smooth curve in one column: a penalised cubic spline, whose wiggliness is estimated.

    Its straight part is the trend's. Beyond the data it goes straight on, ever less certainly.
    With a log link or a transform it levels off there instead, so that means stay finite.

    Parameters
    ----------
    column : str or int
        Its name or position in X. It holds numbers or dates.
    size : int, default 10
        The number of basis functions, from 3 to 200. It limits the wiggles, and does not set them.
    period : float, optional
        Makes the curve repeat, with no straight part. Dates count in days.
    variance : float, optional
        Of the curve about its straight part, averaged over the rows; or a start for it.

    Examples
    --------
    >>> import numpy as np, mralp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 6, (500, 1))
    >>> y = np.sin(X[:, 0]) + rng.normal(0, 0.2, 500)
    >>> mralp.GaussianProcess(mralp.Smooth(0)).fit(X, y).predict([[np.pi / 2]]).round(1)
    array([1.])
    """

    column: str | int
    _: KW_ONLY
    size: int = 10
    period: float | None = None
    variance: float | None = None

    def __post_init__(self) -> None:
        self._set("column", column_named("column", self.column))
        self._set("size", checks.count("size", self.size, least=3))
        if self.size > _MOST_FUNCTIONS:
            raise ValueError(
                f"size must be at most {_MOST_FUNCTIONS}; got {self.size}. For finer detail, use a "
                "kernel with that column as its active_dims."
            )
        for name in ("period", "variance"):
            if (value := getattr(self, name)) is not None:
                self._set(name, checks.number(name, value))


@dataclass(frozen=True, repr=False)
class RandomEffect(Part):
    """An independent normal effect for each value of a column, such as a vessel or a station.

    A value that the fit did not see gets a mean of zero, and the whole variance.

    Parameters
    ----------
    column : str or int
        Its name or position in X. It holds up to 5,000 different labels or numbers.
    by : str or int, optional
        A column of numbers. The effects are then slopes on it, and not intercepts.
    variance : float, optional
        Of the effects, or a start for it.

    Examples
    --------
    >>> import numpy as np, mralp
    >>> rng = np.random.default_rng(0)
    >>> vessel = rng.integers(200, size=(2000, 1))
    >>> y = rng.normal(0, 2, 200)[vessel[:, 0]] + rng.normal(0, 1, 2000)
    >>> round(mralp.GaussianProcess(mralp.RandomEffect(0)).fit(vessel, y).kernel_.variance**0.5)
    2
    """

    column: str | int
    _: KW_ONLY
    by: str | int | None = None
    variance: float | None = None

    def __post_init__(self) -> None:
        self._set("column", column_named("column", self.column))
        if self.by is not None:
            self._set("by", column_named("by", self.by))
        if self.variance is not None:
            self._set("variance", checks.number("variance", self.variance))
