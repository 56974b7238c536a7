"""A covariance function and the errors around it, in the form that the core takes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mralp._core import blocks, fills
from mralp.engine.arrays import Floats


@dataclass(frozen=True)
class Profile:
    """The correlation polynomial(x) exp(-x), with x = rate * h, squared if `gaussian`."""

    rate: float
    polynomial: tuple[float, float, float] = (1.0, 0.0, 0.0)
    gaussian: bool = False


@dataclass(frozen=True, eq=False)
class Covariance:
    """variance * profile(distance / length_scale), plus independent errors on the observations.

    `noise` holds known error variances, in the caller's order of rows, on top of the nugget.
    """

    profile: Profile
    variance: float
    length_scale: float
    nugget: float = 0.0
    noise: Floats | None = None

    @cached_property
    def packed(self) -> Floats:
        """The five numbers that `_core.fills` reads."""
        head = [self.profile.gaussian, self.profile.rate / self.length_scale]
        return np.array(head + [self.variance * term for term in self.profile.polynomial])

    @property
    def typical_error(self) -> float:
        """The error variance that a plan should be good for."""
        return self.nugget + (0.0 if self.noise is None else float(np.quantile(self.noise, 0.25)))

    def __call__(self, a: Floats, b: Floats, threads: int = 1) -> Floats:
        """Covariances between two sets of points, each points x d, or between stacks of sets."""
        if a.ndim == 2:
            return self(a[None], b[None])[0]
        out = np.empty((len(a), a.shape[1], b.shape[1]))
        a, b = (np.ascontiguousarray(points.transpose(0, 2, 1)) for points in (a, b))
        blocks.fill_blocks(fills.callbacks()[0].address, self.packed, a, b, out, threads)
        return out
