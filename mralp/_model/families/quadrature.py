"""Integrals of a row's likelihood against the normal distribution of its η."""

from typing import NamedTuple

import numpy as np

from mralp._core import tilted
from mralp._core.arrays import Floats
from mralp._model.families.sites import Cavities, Tilted


class Integrals(NamedTuple):
    """The columns of `tilted.integrate`."""

    log_mass: Floats
    slope: Floats
    site_variance: Floats
    first: Floats
    first_moment: Floats
    second: Floats
    second_moment: Floats

    def tilted(self, constant: Floats, **scores: Floats) -> Tilted:
        return Tilted(self.log_mass + constant, self.slope, self.site_variance, scores)


def logistic(linear: Floats, count: Floats, normal: Cavities, threads: int) -> Integrals:
    """Of the log-likelihood linear η - count log(1 + e^η)."""
    return Integrals(*tilted.integrate(True, linear, count, count, 0, 0, *normal[:2], threads).T)


def exponential(
    linear: Floats | float,
    first: Floats | float,
    second: Floats | float,
    s: float,
    t: float,
    normal: Cavities,
    threads: int,
) -> Integrals:
    """Of the log-likelihood linear η - first e^sη - second e^tη."""
    a, b, c = (np.broadcast_to(each, len(normal.mean)) for each in (linear, first, second))
    return Integrals(*tilted.integrate(False, a, b, c, s, t, *normal[:2], threads).T)


def nodes_around(
    step: Floats, width: Floats, lower: Floats, upper: Floats, count: int
) -> tuple[Floats, Floats]:
    """For each row, nodes and weights for the standard normal density that crowd around a step."""
    step = np.clip(step, lower, upper)
    width = np.clip(width, 1e-3, 100)
    first, last = (np.arcsinh((end - step) / width) for end in (lower, upper))
    even = np.linspace(first, last, count, axis=1)
    nodes = step[:, None] + width[:, None] * np.sinh(even)
    spacing = (width * (even[:, 1] - even[:, 0]))[:, None] * np.cosh(even)
    return nodes, spacing * np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi)
