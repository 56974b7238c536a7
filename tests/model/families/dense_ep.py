"""Expectation propagation in dense algebra, on fine grids. Nothing here comes from mralp.

It follows Rasmussen and Williams (2006), section 3.6, in the sites' natural parameters.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit, gammaln, logsumexp

GRID = np.linspace(-9, 9, 1201)
SETTLED = 1e-7  # the largest move of a site


def tweedie_parts(mean, dispersion, power):
    """The terms' probabilities (last axis), with their gamma distributions."""
    j, mean = np.arange(1, 80), np.asarray(mean)[..., None]
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    scale = dispersion * (power - 1) * mean ** (power - 1)
    return (
        rate[..., 0],
        stats.poisson.pmf(j, rate),
        stats.gamma(j * (2 - power) / (power - 1), scale=scale),
    )


class Tweedie(NamedTuple):
    mu: np.ndarray
    dispersion: float
    power: float

    def logpdf(self, y):
        a, j = (2 - self.power) / (self.power - 1), np.arange(1, 150)
        rate = self.mu ** (2 - self.power) / (self.dispersion * (2 - self.power))
        scale = self.dispersion * (self.power - 1) * self.mu ** (self.power - 1)
        x = np.where(y > 0, y, 1)
        # rate / scale^a is the same at every mean.
        ratio = np.log(rate / scale**a).flat[0] + a * np.log(x)
        series = logsumexp(j * ratio[..., None] - gammaln(j + 1) - gammaln(j * a), axis=-1)
        return -rate + np.where(y > 0, series - np.log(x) - y / scale, 0)

    def cdf(self, y):
        rate, chances, sums = tweedie_parts(*self)
        return np.exp(-rate) + (chances * sums.cdf(np.asarray(y)[..., None])).sum(axis=-1)

    def sf(self, y):
        return 1 - self.cdf(y)


def given_eta(family, eta, effort=1, shape=None, dispersion=None, power=None, precision=None):
    if family == "binomial":
        return stats.binom(effort, expit(eta))
    if family == "beta":
        return stats.beta(precision * expit(eta), precision * expit(-eta))
    mean = effort * np.exp(eta)
    if family == "poisson":
        return stats.poisson(mean)
    if family == "negative_binomial":
        return stats.nbinom(shape, shape / (shape + mean))
    if family == "gamma":
        return stats.gamma(shape, scale=mean / shape)
    if family == "lognormal":
        return stats.lognorm(dispersion**0.5, scale=mean * np.exp(-dispersion / 2))
    return Tweedie(mean, dispersion, power)


def log_density(distribution, y):
    return (distribution.logpmf if hasattr(distribution, "logpmf") else distribution.logpdf)(y)


def moments_on_grid(log_likelihood):
    """For rows x nodes of η. Gives log Z, and the tilted mean and variance."""

    def moments(m, c):
        eta = m[:, None] + np.sqrt(c)[:, None] * GRID
        with np.errstate(divide="ignore"):
            logs = log_likelihood(eta) + stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])
        weights = np.exp(logs - (log_mass := logsumexp(logs, axis=1))[:, None])
        mean = (weights * eta).sum(axis=1)
        return log_mass, mean, (weights * (eta - mean[:, None]) ** 2).sum(axis=1)

    return moments


def student_bound(y, nugget, df):
    """Each row's highest hyperbolic density below Student's t, by EM from two starts."""
    constant, unit = stats.t.logpdf(0, df, scale=nugget**0.5), df * nugget / 2

    def tangent(at):
        at, rate = at[:, None], ((df + 1) * at / (1 + at**2))[:, None]
        height = constant - (df + 1) / 2 * np.log((1 + at**2) / 2)
        return lambda eta: height - rate * (np.sqrt(1 + (y[:, None] - eta) ** 2 / unit) - at)

    touching = [np.ones(len(y)), np.full(len(y), 30.0)]

    def moments(m, c):
        eta = m[:, None] + np.sqrt(c)[:, None] * GRID
        s = np.sqrt(1 + (y[:, None] - eta) ** 2 / unit)
        for at in touching * 2:
            weights = np.exp(tangent(at)(eta)) * stats.norm.pdf(GRID)
            at[:] = (weights * s).sum(axis=1) / weights.sum(axis=1)
        first, second = (np.array(moments_on_grid(tangent(at))(m, c)) for at in touching)
        return np.where(first[0] >= second[0], first, second)

    return moments


class Result(NamedTuple):
    log_likelihood: float
    coefficients: np.ndarray
    values: np.ndarray  # of the sites
    inverse: np.ndarray  # of the covariance plus the sites' variances


def propagate(covariance, basis, moments, restricted=False):
    size = len(covariance)
    precision, shift = np.full(size, 1 / size), np.zeros(size)  # wide cavities, to cover any row
    for _ in range(500):
        z, v = shift / precision, 1 / precision
        inverse = np.linalg.inv(covariance + np.diag(v))
        gram = basis.T @ inverse @ basis
        beta = np.linalg.solve(gram, basis.T @ inverse @ z)
        a, d = inverse @ (z - basis @ beta), np.diag(inverse)
        if restricted:
            d = d - np.diag(inverse @ basis @ np.linalg.solve(gram, basis.T @ inverse))
        m, c = z - a / d, 1 / d - v
        log_mass, mean, variance = moments(m, c)
        wanted = np.maximum(1 / variance - 1 / c, 1e-7)
        moves = wanted - precision, mean * (wanted + 1 / c) - m / c - shift
        if max(abs(move * variance).max() for move in moves) < SETTLED:
            break
        precision, shift = precision + 0.8 * moves[0], shift + 0.8 * moves[1]
    else:
        raise AssertionError("the dense sweeps did not converge")
    value = (np.linalg.slogdet(inverse / (2 * np.pi))[1] - a @ (z - basis @ beta)) / 2
    if restricted:
        value -= np.linalg.slogdet(gram / (2 * np.pi))[1] / 2
    value += (log_mass - stats.norm.logpdf(z, m, np.sqrt(c + v))).sum()
    return Result(value, beta, z, inverse)


def krige(found, basis, cross, prior, new_basis):
    """The mean and the covariance of trend + field at targets."""
    weights = found.inverse @ cross
    mean = new_basis @ found.coefficients + weights.T @ (found.values - basis @ found.coefficients)
    left = new_basis - weights.T @ basis
    return mean, prior - cross.T @ weights + left @ np.linalg.solve(
        basis.T @ found.inverse @ basis, left.T
    )
