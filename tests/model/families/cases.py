"""One small problem of each kind, with its likelihood in SciPy's terms."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats

import mralp
from tests import dense
from tests.model.families import dense_ep

KERNEL, COVARIANCE = mralp.Matern(variance=1.3, length_scale=0.25), dense.matern(1.5, 1.3, 0.25)
OWN = {
    "binomial": {},
    "poisson": {},
    "negative_binomial": {"shape": 2.5},
    "gamma": {"shape": 3.0},
    "lognormal": {"dispersion": 0.3},
    "tweedie": {"dispersion": 1.5, "power": 1.4},
    "beta": {"precision": 8.0},
    "student_t": {"df": 3.5},
    "gaussian": {},
}
LINKED = list(OWN)[:7]
NAMES = [
    "binary",
    *list(OWN)[:8],
    "censored gaussian",
    "censored negative_binomial",
    "censored gamma",
    "censored beta",
]


class Case(NamedTuple):
    family: str
    X: np.ndarray
    y: np.ndarray
    field: np.ndarray  # with the trend
    rows: dict  # the other arguments of fit
    nugget: float | None

    def given(self, **settings):
        settings = {"nugget": self.nugget, "family_parameters": OWN[self.family]} | settings
        model = mralp.GaussianProcess(KERNEL, family=self.family, optimize=False, **settings)
        return model.fit(self.X, self.y, **self.rows)

    def fitted(self, **settings):
        return mralp.GaussianProcess(family=self.family, **settings).fit(
            self.X, self.y, **self.rows
        )

    def take(self, rows):
        others = {name: values[rows] for name, values in self.rows.items()}
        return Case(self.family, self.X[rows], self.y[rows], self.field[rows], others, self.nugget)

    @property
    def effort(self):
        return self.rows.get("trials", self.rows.get("exposure", np.ones(len(self.y))))

    def log_likelihood(self, eta):
        y, side = self.y[:, None], self.rows.get("censored", 0 * self.y)[:, None]
        if self.family == "gaussian":
            found = stats.norm(eta, self.nugget**0.5)
        else:
            found = dense_ep.given_eta(self.family, eta, self.effort[:, None], **OWN[self.family])
        logs = dense_ep.log_density(found, y)
        if side.any():
            below = found.cdf(y - 1e-9 * (self.family == "negative_binomial"))
            logs = np.select([side < 0, side > 0], [np.log(below), np.log(found.sf(y))], logs)
        return logs

    def dense(self, restricted=False, covariance=None, basis=None):
        covariance = COVARIANCE(self.X, self.X) if covariance is None else covariance
        moments = dense_ep.moments_on_grid(self.log_likelihood)
        if self.family == "student_t":
            moments = dense_ep.student_bound(self.y, self.nugget, **OWN[self.family])
        elif self.family != "gaussian":
            covariance += (self.nugget or 0) * np.eye(len(self.y))
        basis = np.full((len(self.y), 1), len(self.y) ** -0.5) if basis is None else basis
        return dense_ep.propagate(covariance, basis, moments, restricted), basis


@cache
def case(name, size=80, seed=0):
    rng = np.random.default_rng(seed)
    family = name.removeprefix("censored ").replace("binary", "binomial")
    X, rows = rng.random((size, 2)), {}
    eta = 0.4 + mralp.simulate(X, KERNEL, random_state=seed)
    if family not in LINKED:
        errors = rng.standard_t(3.5, size) if family == "student_t" else rng.standard_normal(size)
        y, nugget = eta + 0.3 * errors, 0.09
    else:
        nugget = 0.1 if family == "poisson" else None
        if name == "binomial":
            rows["trials"] = rng.integers(1, 30, size)
        elif name != "binary" and family != "beta":
            rows["exposure"] = rng.uniform(0.5, 3, size)
        noisy = eta + (nugget or 0) ** 0.5 * rng.standard_normal(size)
        found = dense_ep.given_eta(family, noisy, next(iter(rows.values()), 1), **OWN[family])
        if family == "tweedie":
            rate, _, sums = dense_ep.tweedie_parts(*found)
            y = rng.gamma(rng.poisson(rate) * sums.args[0][0], sums.kwds["scale"][:, 0])
        else:
            y = found.rvs(random_state=rng).astype(float)
    if name.startswith("censored"):
        lower, upper = np.quantile(y, [0.35, 0.9], method="higher") + (
            family == "negative_binomial"
        )
        y, rows["censored"] = np.clip(y, lower, upper), 1 * (y > upper) - (y < lower)
    return Case(family, X, y, eta, rows, nugget)
