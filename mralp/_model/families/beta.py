"""Proportions strictly between 0 and 1.

With the mean μ and the precision φ, the two shapes are μ φ and (1 - μ) φ, and the variance is
μ (1 - μ) / (1 + φ) (Ferrari and Cribari-Neto, 2004).
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import betainc, digamma, expit, gammaln, logit

from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._messages import Argument, Text
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.mixture import Span
from mralp._model.distributions.normal import Link
from mralp._model.families.base import Rule
from mralp._model.families.linked import Linked, LinkedMixture
from mralp._model.families.links import LOGIT
from mralp._model.families.sites import Cavities, Tilted
from mralp._model.parameters import Parameter
from mralp._model.scales import Bounds, InverseScale, Scale, Vicinity

_NODES = 48
_TORN = 3.0  # standard deviations between a value and its cavity, which may leave two modes
_TORN_NODES = 400
_CAVITY_REACH = 9.0  # of the nodes, in standard deviations of the cavity
_PEAK_REACH = 40.0  # or in those of the peak, if that is less: its tails may be exponential
_MOST_STEPS = 100
_ROWS_AT_ONCE = 2000
_LEAST_PRECISION = 1e-7  # of a site, as in tilted.pyx


@dataclass(frozen=True)
class Beta(Linked):
    """Its log-likelihood is not concave far from a row's value. A row whose site would then have a
    negative precision gets next to none, and keeps its slope."""

    precision: float = 10.0

    identifier = "beta"
    arguments = ("censored",)
    effort = None
    link = LOGIT
    bounds: ClassVar = {"precision": Bounds(1e-2, 1e7, at_upper=None)}

    def _scale(self, key: Parameter, vicinity: Vicinity) -> Scale:
        """4 / precision, or more, acts like a nugget."""
        return InverseScale(key, self.bounds[key.kind], vicinity.resolution / 4)

    def _shapes(self, eta: Floats) -> tuple[Floats, Floats]:
        eta = np.clip(eta, -300, 300)
        return self.precision * expit(eta), self.precision * expit(-eta)

    def _integrate(self, y: Floats, effort: Floats, normal: Cavities, threads: int) -> Tilted:
        results = np.empty((4, len(y)))
        normal = Cavities(normal.mean, np.maximum(normal.variance, 1e-12))
        centre, spread = self.step_of(y, effort)
        is_torn = (centre - normal.mean) ** 2 > _TORN**2 * (normal.variance + spread**2)
        for chosen, find_nodes in ((~is_torn, self._around_one), (is_torn, self._around_two)):
            places = np.flatnonzero(chosen)
            for first in range(0, len(places), _ROWS_AT_ONCE):
                rows = places[first : first + _ROWS_AT_ONCE]
                cavities = normal.take(rows)
                results[:, rows] = self._moments(y[rows], cavities, *find_nodes(y[rows], cavities))
        log_mass, slope, site_variance, by_precision = results
        return Tilted(log_mass, slope, site_variance, {"precision": by_precision})

    def _around_one(self, y: Floats, normal: Cavities) -> tuple[Floats, Floats]:
        centre, spread = self.step_of(y, y)
        share = normal.variance / (normal.variance + spread**2)
        mode, width = self._peak(y, normal, normal.mean + share * (centre - normal.mean))
        reach = np.minimum(_CAVITY_REACH * np.sqrt(normal.variance), _PEAK_REACH * width)
        return _trapezoid(mode - normal.mean, width, reach, _NODES)

    def _around_two(self, y: Floats, normal: Cavities) -> tuple[Floats, Floats]:
        """One mode may lie near the cavity, and one near the value. The higher is the centre."""
        peaks = [self._peak(y, normal, start) for start in (normal.mean, self.step_of(y, y)[0])]
        offsets = np.column_stack([mode - normal.mean for mode, _ in peaks])
        heights = self._log_product(y, normal, offsets)
        mode, width = np.where(heights[:, 0] > heights[:, 1], *peaks)
        reach = np.ptp(offsets, axis=1) + 2 * _CAVITY_REACH * np.sqrt(normal.variance)
        return _trapezoid(mode - normal.mean, width, reach, _TORN_NODES)

    def _log_product(self, y: Floats, normal: Cavities, offsets: Floats) -> Floats:
        """Of cavity × likelihood, at rows x offsets from its mean, less what is the same at all."""
        a, b = self._shapes(normal.mean[:, None] + offsets)
        logs = a * np.log(y)[:, None] + b * np.log1p(-y)[:, None] - gammaln(a) - gammaln(b)
        return np.asarray(logs - offsets**2 / (2 * normal.variance[:, None]))

    def _moments(self, y: Floats, normal: Cavities, offsets: Floats, steps: Floats) -> list[Floats]:
        """log Z, the slope, the site's variance and the score of the precision."""
        logs = self._log_product(y, normal, offsets)
        top = logs.max(axis=1)
        weights = steps * np.exp(logs - top[:, None])
        mass = weights.sum(axis=1)
        log_mass = top + np.log(mass) + gammaln(self.precision) - np.log(y * (1 - y))
        log_mass -= np.log(2 * np.pi * normal.variance) / 2

        def expected(values: Floats) -> Floats:
            return np.asarray((weights * values).sum(axis=1) / mass)

        a, b = self._shapes(normal.mean[:, None] + offsets)
        by_a = np.log(y)[:, None] - digamma(a)
        by_b = np.log1p(-y)[:, None] - digamma(b)
        by_precision = expected(a * by_a + b * by_b) / self.precision + digamma(self.precision)
        slopes = a * b / self.precision * (by_a - by_b)
        shift = expected(offsets)
        centred = offsets - shift[:, None]
        spread = expected(centred**2)
        # Under a narrow cavity the two variances would cancel, and Stein's identity does not.
        is_narrow = spread > normal.variance / 2
        slope = np.where(is_narrow, expected(slopes), shift / normal.variance)
        bend = np.where(is_narrow, -expected(slopes * centred), 1 - spread / normal.variance)
        least = _LEAST_PRECISION / np.maximum(normal.variance, 1)
        return [log_mass, slope, 1 / np.maximum(bend / spread, least), by_precision]

    def _peak(self, y: Floats, normal: Cavities, eta: Floats) -> tuple[Floats, Floats]:
        """Roughly a mode of cavity × likelihood and its width, by Fisher's scoring from η."""
        mean, variance, _ = normal
        for _ in range(_MOST_STEPS):
            a, b = self._shapes(eta)
            slope = a * b / self.precision * (logit(y) - digamma(a) + digamma(b))
            information = a * b / self.precision + (a**2 + b**2) / self.precision**2
            # Beside an extreme value it falls like an exponential, whose bend is its slope.
            bend = np.maximum(information, abs(slope)) + 1 / variance
            step = (slope - (eta - mean) / variance) / bend
            eta = eta + np.clip(step, -2, 2)
            if (step**2 * bend).max(initial=0) < 0.01:
                break
        return eta, bend**-0.5

    def tail(self, y: Floats, eta: Floats, effort: Floats, above: bool) -> Floats:
        a, b = self._shapes(eta)
        y = np.minimum(y, 1)
        if not above:
            return np.asarray(betainc(a, b, y))
        is_tiny = y < 1e-6  # 1 - y would round it away, and a small shape has much mass there
        chance = betainc(
            np.where(is_tiny, a, b), np.where(is_tiny, b, a), np.where(is_tiny, y, 1 - y)
        )
        return np.where(is_tiny, 1 - chance, chance)

    def variance(self, mean: Floats, std: Floats, effort: Floats) -> Floats:
        return np.maximum(mean * (1 - mean) - std**2, 0) / (1 + self.precision)

    def step_of(self, y: Floats, effort: Floats) -> tuple[Floats, Floats]:
        """A tiny y is exceeded as soon as the first shape is about 1 / |log y|."""
        y = np.clip(y, 1e-300, 1 - 1e-16)
        a = y * self.precision + 1 / (2 - np.log(y))
        b = (1 - y) * self.precision + 1 / (2 - np.log1p(-y))
        return np.log(a / b), (a + b) / np.sqrt((self.precision + 1) * a * b)

    def draw(self, rate: Floats, effort: Floats, rng: np.random.Generator) -> Floats:
        return np.asarray(rng.beta(*self._shapes(logit(rate))))

    def largest(self, effort: Floats) -> Floats:
        return np.ones(len(effort))

    def started(self, rows: Responses) -> Self:
        """Tight enough for values near 0 or 1 to tell their means apart."""
        return replace(self, precision=10 / float(np.mean(rows.values * (1 - rows.values))))

    def noisier(self, factor: float) -> Self:
        return replace(self, precision=self.precision / factor)

    def new_values(
        self, mean: Floats, variance: Floats, nugget: Floats | float, effort: Floats, link: Link
    ) -> Distribution:
        return _Proportions(mean, np.sqrt(variance + nugget), self, effort)

    def rules(self, rows: Responses) -> list[Rule]:
        remedy = Text(
            "Divide percentages by 100. For successes out of so many use ",
            Argument("family", "binomial"),
            ". Give a 0 or a 1 as the nearest value that could be told from it, with ",
            Argument("censored"),
            " to mark it as a limit.",
        )
        y = rows.values
        return [Rule("values strictly between 0 and 1", (y <= 0) | (y >= 1), y, remedy)]


def _trapezoid(centre: Floats, width: Floats, reach: Floats, count: int) -> tuple[Floats, Floats]:
    """Rows x nodes that crowd around a peak, and their weights."""
    end = np.arcsinh(reach / (2 * width))[:, None]
    even = end * np.linspace(-1, 1, count)
    scale = 2 * width[:, None]
    return centre[:, None] + scale * np.sinh(even), scale * np.cosh(even) * 2 * end / (count - 1)


@dataclass(frozen=True, eq=False)
class _Proportions(LinkedMixture):
    """They may crowd against either end."""

    def _span(self) -> Span:
        span = super()._span()
        middle = expit(self.mu)
        origin = np.where(self.mu < 0, span.lower, span.upper)
        return span._replace(origin=origin, scale=abs(middle - origin) / 2 + 1e-16)

    def _at(self, u: Floats) -> Floats:
        width = self.family.step_of(expit(self.mu), self.effort)[1]
        return np.asarray(expit(self.mu + np.hypot(self.sigma, width) * u))
