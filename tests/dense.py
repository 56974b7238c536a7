"""The paper's formulas in dense algebra. Nothing here comes from mralp."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv


def matern(nu, variance, length_scale):
    """The Bessel form; nu = inf is the Gaussian kernel."""

    def covariance(a, b):
        h = cdist(a / length_scale, b / length_scale)
        if nu == np.inf:
            return variance * np.exp(-(h**2) / 2)
        x = np.sqrt(2 * nu) * np.where(h > 0, h, 1)
        return variance * np.where(h > 0, 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x), 1)

    return covariance


def spherical_taper(reach):
    return lambda d: np.where(d < reach, 1 - 1.5 * d / reach + 0.5 * (d / reach) ** 3, 0)


def wendland_taper(reach):
    def taper(d):
        h = d / reach
        return np.maximum(1 - h, 0) ** 6 * (1 + 6 * h + 35 * h**2 / 3)

    return taper


def halving_paths(points, splits, lower, upper):
    """(j₁, ..., j_M) for each point, when every J is a power of two."""
    paths = np.zeros((len(points), len(splits)), int)
    for path, point in zip(paths, points, strict=True):
        low, high = np.array(lower, float), np.array(upper, float)
        for level, parts in enumerate(splits):
            for _ in range(int(np.log2(parts))):
                axis = np.argmax(high - low)
                middle = (low[axis] + high[axis]) / 2
                above = point[axis] >= middle
                (low if above else high)[axis] = middle
                path[level] = 2 * path[level] + above
    return paths


def algorithm_1(kernel, points, paths, choose, taper=None):
    """C_{M-RA-lp} between all the points.

    `choose(path, residual)` gives a region's knots Q and its Φ, or None if it has no knots;
    `residual` is the region's covariance function C_m.
    """
    depth, total = paths.shape[1], np.zeros((len(points),) * 2)
    if depth == 0:
        return kernel(points, points)

    def visit(path, rows, residual):
        here, block = points[rows], np.ix_(rows, rows)
        if len(path) == depth:  # Step 4
            total[block] += residual(here, here) * (taper(cdist(here, here)) if taper else 1)
            return
        remainder = residual
        if (chosen := choose(path, residual)) is not None:  # Steps 1 and 3
            knots, phi = chosen
            k_hat_inverse = phi @ residual(knots, knots) @ phi.T

            def projected(a, b):
                left, right = residual(a, knots) @ phi.T, residual(b, knots) @ phi.T
                return left @ np.linalg.solve(k_hat_inverse, right.T)

            def remainder(a, b):
                return residual(a, b) - projected(a, b)

            total[block] += projected(here, here)
        for child in np.unique(paths[rows, len(path)]):
            visit((*path, child), rows[paths[rows, len(path)] == child], remainder)

    visit((), np.arange(len(points)), kernel)
    return total


def log_likelihood(sigma, y, design=None, restricted=False):
    """With the trend at its generalised least squares estimate."""
    count, log_determinant = len(y), np.linalg.slogdet(sigma)[1]
    if design is not None:
        information = design.T @ np.linalg.solve(sigma, design)
        y = y - design @ np.linalg.solve(information, design.T @ np.linalg.solve(sigma, y))
        if restricted:
            count -= design.shape[1]
            log_determinant += np.linalg.slogdet(information)[1]
            log_determinant -= np.linalg.slogdet(design.T @ design)[1]
    return -(count * np.log(2 * np.pi) + log_determinant + y @ np.linalg.solve(sigma, y)) / 2


def krige(joint, errors, y, design=None):
    """Mean and covariance at the rows of `joint` after the first len(y). A design is a trend."""
    n = len(y)
    inverse = np.linalg.inv(joint[:n, :n] + errors * np.eye(n))
    weights = joint[n:, :n] @ inverse
    mean, covariance = weights @ y, joint[n:, n:] - weights @ joint[:n, n:]
    if design is not None:
        gap = design[n:] - weights @ design[:n]
        spread = np.linalg.inv(design[:n].T @ inverse @ design[:n])
        mean = mean + gap @ spread @ design[:n].T @ inverse @ y
        covariance = covariance + gap @ spread @ gap.T
    return mean, covariance


def vecchia_divergence(kernel, points, nugget, neighbours):
    """What Vecchia's approximation loses, with the rows in their own order."""
    sigma, distance = kernel(points, points) + nugget * np.eye(len(points)), cdist(points, points)
    total = -np.linalg.slogdet(sigma)[1]
    for i in range(len(points)):
        near = np.argsort(distance[i, :i])[:neighbours]
        weights = np.linalg.solve(sigma[np.ix_(near, near)], sigma[near, i])
        total += np.log(sigma[i, i] - weights @ sigma[near, i])
    return total / 2


def draw(kernel, points, nugget, rng, count=None):
    factor = np.linalg.cholesky(kernel(points, points) + nugget * np.eye(len(points)))
    return factor @ rng.standard_normal(len(points) if count is None else (len(points), count))


def by_rows(sigma, y, design, restricted):
    """The log-likelihood's derivatives by each value, and by each error variance."""
    inverse = np.linalg.inv(sigma)
    weighted = inverse @ design
    projected = inverse - weighted @ np.linalg.solve(design.T @ weighted, weighted.T)
    weights = projected @ y
    return -weights, (weights**2 - np.diag(projected if restricted else inverse)) / 2


def vecchia_precision(sigma, groups):
    """Of the density in which each group of rows is given some others: pairs (own, given)."""
    precision = np.zeros_like(sigma)
    for own, given in groups:
        for rows, sign in ((np.r_[own, given], 1), (given, -1)):
            precision[np.ix_(rows, rows)] += sign * np.linalg.inv(sigma[np.ix_(rows, rows)])
    return precision
