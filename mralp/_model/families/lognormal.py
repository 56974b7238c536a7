"""Amounts above zero, whose logarithm is normal."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import ndtr

from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._messages import Argument, Text
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.normal import Link
from mralp._model.families.base import Rule
from mralp._model.families.linked import Linked
from mralp._model.families.sites import Cavities, Tilted
from mralp._model.parameters import Parameter
from mralp._model.scales import Bounds, OffsetScale, Scale, Vicinity

_FIRST_DISPERSION = 0.1


@dataclass(frozen=True)
class Lognormal(Linked):
    """Around its mean μ, log y has the mean log μ - dispersion / 2, and that variance."""

    dispersion: float = 1.0

    identifier = "lognormal"
    bounds: ClassVar = {"dispersion": Bounds(1e-8, 100, at_lower=None)}

    def _scale(self, key: Parameter, vicinity: Vicinity) -> Scale:
        """It acts like a nugget."""
        return OffsetScale(key, self.bounds[key.kind], vicinity.resolution)

    def _integrate(self, y: Floats, effort: Floats, normal: Cavities, threads: int) -> Tilted:
        log_y = np.log(y)
        total = normal.variance + self.dispersion
        slope = (log_y + self.dispersion / 2 - normal.mean) / total
        log_mass = -(np.log(2 * np.pi * total) + slope**2 * total) / 2 - log_y
        by_dispersion = (slope**2 - 1 / total - slope) / 2
        site_variance = np.full(len(y), self.dispersion)
        return Tilted(log_mass, slope, site_variance, {"dispersion": by_dispersion})

    def tail(self, y: Floats, eta: Floats, effort: Floats, above: bool) -> Floats:
        excess = np.log(np.maximum(y / effort, 1e-300)) + self.dispersion / 2 - eta
        return np.asarray(ndtr((-excess if above else excess) / self.dispersion**0.5))

    def step_of(self, y: Floats, effort: Floats) -> tuple[Floats, Floats]:
        step = np.log(np.maximum(y / effort, 1e-300)) + self.dispersion / 2
        return step, np.full(step.shape, self.dispersion**0.5)

    def variance(self, mean: Floats, std: Floats, effort: Floats) -> Floats:
        return np.asarray((mean**2 + std**2) * np.expm1(self.dispersion))

    def new_values(
        self, mean: Floats, variance: Floats, nugget: Floats | float, effort: Floats, link: Link
    ) -> Distribution:
        mu = mean + np.log(effort) - self.dispersion / 2
        return self.link.distribution(mu, np.sqrt(variance + nugget + self.dispersion))

    def draw(self, rate: Floats, effort: Floats, rng: np.random.Generator) -> Floats:
        errors = rng.lognormal(-self.dispersion / 2, self.dispersion**0.5, rate.shape)
        return effort * rate * errors

    def started(self, rows: Responses) -> Self:
        return replace(self, dispersion=_FIRST_DISPERSION)

    def noisier(self, factor: float) -> Self:
        return replace(self, dispersion=self.dispersion * factor)

    def may_be_overdispersed(self, rows: Responses) -> bool:
        """A nugget would be more of its own dispersion."""
        return False

    def rules(self, rows: Responses) -> list[Rule]:
        hurdle = Argument("family", "delta_lognormal")
        remedy = Text("Drop those rows, or for zeros use ", hurdle, ".")
        return [
            *super().rules(rows),
            Rule("values above zero", rows.values <= 0, rows.values, remedy),
        ]
