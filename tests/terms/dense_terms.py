"""Models of several terms in dense algebra. It shares no code with the package."""

import numpy as np
import pandas as pd
from scipy.special import gamma, kv

import mralp


def survey(n, seed=0, stations=None):
    """Places, days, a depth, a slope's covariate, years and vessels."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 10, (n, 2))
    if stations:
        places = np.random.default_rng(7).uniform(0, 10, (stations, 2))[
            rng.integers(stations, size=n)
        ]
    return pd.DataFrame(
        {
            "x": places[:, 0],
            "y": places[:, 1],
            "day": rng.uniform(0, 30, n),
            "depth": rng.gamma(4, 30, n),
            "heat": rng.normal(1, 2, n),
            "year": rng.choice(["a", "b", "c"], n),
            "vessel": rng.integers(12, size=n).astype(str).astype(object) + "v",
        }
    )


def _correlation(part, h):
    if isinstance(part, mralp.Gaussian):
        return np.exp(-(h**2) / 2)
    nu = getattr(part, "nu", 0.5)
    z = np.sqrt(2 * nu) * np.maximum(h, 1e-100)
    return np.where(h == 0, 1, 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z))


def _by(column, A, B):
    if column is None:
        return 1
    a, b = A[column].to_numpy()[:, None], B[column].to_numpy()
    return a * b if a.dtype.kind == "f" else 1.0 * (a == b)


def _field(part, A, B, coords):
    columns = list(part.active_dims or coords)
    lags = A[columns].to_numpy()[:, None] - B[columns].to_numpy()
    if part.angle is not None:
        cos, sin = np.cos(np.radians(part.angle)), np.sin(np.radians(part.angle))
        lags[..., :2] = lags[..., :2] @ [[cos, -sin], [sin, cos]]
    h = np.linalg.norm(lags / np.array(part.length_scale), axis=2)
    return _correlation(part, h) * _by(part.by, A, B)


def _spline(part, A, B, X):
    """From the reproducing kernel of ∫ f''² on the knots, with weights on the intervals."""
    x = X[part.column].to_numpy()
    if part.period:
        origin, span, knots = 0, part.period, np.arange(part.size) / part.size
    else:
        origin, span = x.min(), np.ptp(x)
        rounded, even = np.round((x - origin) / span, 4), np.linspace(0, 1, part.size)
        levels = even / 4 + 3 * (1 - np.cos(np.pi * even)) / 8
        knots = np.mean([np.quantile(each, levels) for each in (rounded, np.unique(rounded))], 0)
    x, a, b = ((each[part.column].to_numpy() - origin) / span for each in (X, A, B))
    free = 1 if part.period else 2

    def green(s, t):
        lag = (s[:, None] - t) % 1
        return -((lag * (1 - lag)) ** 2) / 24 if part.period else abs(s[:, None] - t) ** 3 / 12

    contrasts = np.linalg.svd(np.vander(knots, free))[0][:, free:]
    penalty = green(knots, knots)
    if not part.period:
        steps = np.diff(knots)
        nodes = (knots[:-1] + steps * (1 + np.array([[-1], [1]]) / 3**0.5) / 2).ravel()
        bends = abs(nodes[:, None] - knots) / 2
        penalty = bends.T * np.tile(steps**3 * len(steps) ** 2 / 2, 2) @ bends
    root = np.linalg.cholesky(contrasts.T @ penalty @ contrasts)
    weights = contrasts @ np.linalg.inv(root).T
    line = np.linalg.lstsq(np.vander(x, free), green(x, knots) @ weights)[0]
    own, left, right = (green(s, knots) @ weights - np.vander(s, free) @ line for s in (x, a, b))
    matrix = left @ right.T
    for s, t in () if part.period else ((a - 1, b - 1), (-a, -b)):
        near = np.maximum(np.minimum.outer(s, t), 0)
        matrix += near**2 * np.maximum.outer(s, t) / 2 - near**3 / 6
    return matrix / (own**2).sum(axis=1).mean()


def terms_of(kernel):
    return list(kernel.parts) if type(kernel).__name__ == "Sum" else [kernel]


def term_covariance(term, A, B, X, coords):
    if isinstance(term, mralp.Smooth):
        return term.variance * _spline(term, A, B, X)
    if isinstance(term, mralp.RandomEffect):
        is_same = A[term.column].to_numpy()[:, None] == B[term.column].to_numpy()
        return term.variance * is_same * _by(term.by, A, B)
    factors = [_field(part, A, B, coords) for part in getattr(term, "parts", [term])]
    return term.variance * np.prod(factors, axis=0)


class Dense:
    """`trend` gives the design matrix of a table."""

    def __init__(self, kernel, nugget, X, y, coords, trend, noise=0.0):
        self.terms, self.X, self.y, self.coords, self.trend = terms_of(kernel), X, y, coords, trend
        self.matrix = self.covariance(X, X) + np.diag(np.broadcast_to(nugget + noise, len(X)))
        self.inverse = np.linalg.inv(self.matrix)
        self.design = trend(X)
        solved = self.inverse @ self.design
        self.of_trend = np.linalg.inv(self.design.T @ solved)
        self.beta = self.of_trend @ solved.T @ y
        self.projector = self.inverse - solved @ self.of_trend @ solved.T

    def covariance(self, A, B, terms=None):
        terms = self.terms if terms is None else terms
        return sum(term_covariance(term, A, B, self.X, self.coords) for term in terms)

    def log_likelihood(self, method="ml"):
        count, log_determinant = len(self.y), np.linalg.slogdet(self.matrix)[1]
        if method == "reml":
            count -= len(self.beta)
            log_determinant -= np.linalg.slogdet(self.of_trend @ self.design.T @ self.design)[1]
        return -(count * np.log(2 * np.pi) + log_determinant + self.y @ self.projector @ self.y) / 2

    def predict(self, T):
        """The mean and the covariance."""
        cross = self.covariance(T, self.X)
        weights = cross @ self.inverse
        left = self.trend(T) - weights @ self.design
        matrix = self.covariance(T, T) - weights @ cross.T + left @ self.of_trend @ left.T
        return weights @ self.y + left @ self.beta, matrix

    def term(self, number, T):
        """Its mean and std."""
        cross = self.covariance(T, self.X, [self.terms[number]])
        prior = self.covariance(T, T, [self.terms[number]]).diagonal()
        variance = prior - (cross @ self.projector * cross).sum(axis=1)
        return cross @ self.projector @ self.y, np.sqrt(variance)

    def loo(self):
        variance = 1 / self.projector.diagonal()
        return self.y - variance * (self.projector @ self.y), np.sqrt(variance)
