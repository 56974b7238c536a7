"""For each row, a normal density N(η | m, c) times the likelihood of its value.

Of that product's mass Z come log Z, the slope α = ∂ log Z / ∂m, and the variance of the Gaussian
site that would bend log Z as much: 1 / β - c, where β = -∂² log Z / ∂m².
"""

from cython.parallel cimport prange
from libc.math cimport INFINITY, M_PI, erfc, exp, expm1, fabs, log, log1p, sqrt

from mralp._core.linalg cimport Index

import numpy as np

cdef enum:
    RESULTS = 7  # for each row: those three, and what the derivatives by parameters need
    CHUNK = 512
    MOST_STEPS = 200

cdef double NEGLIGIBLE = -26  # the logarithm of a node's weight, over that at the mode
# A site says no less than this, over the normal variance. A looser one would lose its cavity to
# rounding, and this one changes the likelihood by about the square of it.
cdef double LEAST_PRECISION = 1e-7


# The upper half of Gauss and Hermite's rule of eight nodes, with weights for an even density.
cdef double NODES[4]
cdef double WEIGHTS[4]
for _place, (_node, _weight) in enumerate(np.transpose(np.polynomial.hermite_e.hermegauss(8))[4:]):
    NODES[_place] = _node
    WEIGHTS[_place] = _weight * np.exp(_node * _node / 2)


cdef enum Kind:  # of a log-likelihood in η
    EXPONENTIAL  # linear η - first e^sη - second e^tη
    LOGISTIC  # linear η - first log(1 + e^η)
    HYPERBOLIC  # - first √(1 + η²)


cdef struct Curve:
    Kind kind
    double linear, first, second, s, t


cdef struct Point:
    double value, slope, bend  # the last is minus the second derivative
    double first, second  # the two terms that are subtracted


cdef inline Point point_of(Curve* curve, double eta) noexcept nogil:
    cdef Point point
    cdef double small, share
    if curve.kind == LOGISTIC:
        small = exp(-fabs(eta))
        share = 1 / (1 + small)
        point.first, point.second = curve.first * (max(eta, 0.0) + log1p(small)), 0
        point.slope = curve.linear - curve.first * (share if eta > 0 else small * share)
        point.bend = curve.first * small * share * share
    elif curve.kind == HYPERBOLIC:
        share = 1 / sqrt(1 + eta * eta)
        point.first, point.second = curve.first * (1 + eta * eta) * share, 0
        point.slope = -curve.first * eta * share
        point.bend = curve.first * share * share * share
    else:
        point.first = curve.first * exp(min(curve.s * eta, 300.0)) if curve.first else 0
        point.second = curve.second * exp(min(curve.t * eta, 300.0)) if curve.second else 0
        point.slope = curve.linear - curve.s * point.first - curve.t * point.second
        point.bend = curve.s * curve.s * point.first + curve.t * curve.t * point.second
    point.value = curve.linear * eta - point.first - point.second
    return point


cdef double mode_of(Curve* curve, double m, double c) noexcept nogil:
    """As an offset from m: by Newton's method, within a bracket and a growing stride."""
    cdef double x = 0, lower = -INFINITY, upper = INFINITY, stride = 2, slope, bend, step
    cdef Point point
    cdef int _
    for _ in range(MOST_STEPS):
        point = point_of(curve, m + x)
        slope, bend = point.slope - x / c, point.bend + 1 / c
        step = slope / bend
        if not step * slope > 1e-4:
            break
        if slope > 0:
            lower = x
        else:
            upper = x
        x += max(-stride, min(step, stride))
        stride *= 2
        if not lower < x < upper:
            x = (lower + upper) / 2
    return x


cdef inline double step_of(Curve* curve, double eta, double width) noexcept nogil:
    """It resolves the peak, and also the curve's knee, which a wide normal density leaves sharper."""
    cdef double knee = 0.85 if curve.kind == LOGISTIC and curve.first <= 1 else 0.43
    if curve.kind == HYPERBOLIC:
        knee, width = 0.2, width / sqrt(1 + eta * eta)
    knee = max(knee, width / 100)
    return 1 / sqrt(1 / (0.7 * width * width) + 1 / (knee * knee))


cdef void integrate_row(Curve curve, double m, double c, double* out) noexcept nogil:
    """The trapezoid rule from the mode outwards, which converges geometrically: to about 1e-10.

    A hyperbolic curve may be a needle with long slopes, so its nodes are even in asinh η. A
    narrow product that is hardly skewed, as most are in a large data set, needs only eight.
    """
    cdef double mode = mode_of(&curve, m, c), x, weight, excess, mass = 0, grown
    cdef Point top = point_of(&curve, m + mode), point
    cdef double height = top.value - mode * mode / (2 * c), root = sqrt(1 + (m + mode) * (m + mode))
    cdef double width = 1 / sqrt(top.bend + 1 / c)
    cdef bint is_normal = curve.kind != HYPERBOLIC and width < 0.25 and top.bend * width ** 3 < 0.003
    cdef double step = width if is_normal else step_of(&curve, m + mode, width)
    cdef double shift = 0, square = 0, slope = 0, bend = 0, precision
    cdef int side, node
    for node in range(3, RESULTS):
        out[node] = 0
    for side in range(2):
        for node in range(0 if is_normal else side, 4 if is_normal else 100_000):
            x = (-step if side else step) * (NODES[node] if is_normal else node)
            if curve.kind == HYPERBOLIC:
                grown = expm1(x)
                x = grown * ((m + mode) * grown + root * (2 + grown)) / (2 + 2 * grown)
            point = point_of(&curve, m + mode + x)
            excess = point.value - (mode + x) * (mode + x) / (2 * c) - height
            if not excess > NEGLIGIBLE:
                break
            weight = exp(excess) * (WEIGHTS[node] if is_normal else 1)
            if curve.kind == HYPERBOLIC:
                weight *= point.first / curve.first
            mass += weight
            shift += weight * x
            square += weight * x * x
            slope += weight * (point.slope - top.slope)
            bend += weight * (point.bend - (point.slope - top.slope) * (point.slope - top.slope))
            out[3] += weight * point.first
            out[4] += weight * point.first * (m + mode + x)
            out[5] += weight * point.second
            out[6] += weight * point.second * (m + mode + x)
    for node in range(3, RESULTS):
        out[node] /= mass
    out[0] = height + log(mass * step / sqrt(2 * M_PI * c))
    if c < 1 and c * top.bend < 0.5:  # the product is too like the normal density to compare them
        out[1] = top.slope + slope / mass
        bend = bend / mass + (slope / mass) * (slope / mass)
        precision = bend / (1 - c * bend)
    else:
        out[1] = (mode + shift / mass) / c
        precision = 1 / (square / mass - (shift / mass) * (shift / mass)) - 1 / c
    out[2] = 1 / max(precision, LEAST_PRECISION / max(c, 1.0))


def integrate(
    bint logistic, const double[:] linear, const double[:] first, const double[:] second,
    double s, double t, const double[:] mean, const double[:] variance, int threads,
):
    """Rows x 7: log Z, α, the site's variance, and the means of each subtracted term and of η
    times it."""
    cdef Index count = mean.shape[0], i
    cdef Kind kind = LOGISTIC if logistic else EXPONENTIAL
    found = np.empty((count, RESULTS))
    cdef double[:, ::1] out = found
    threads = max(1, min(threads, count // CHUNK))
    for i in prange(count, nogil=True, schedule="dynamic", chunksize=CHUNK, num_threads=threads):
        integrate_row(
            Curve(kind, linear[i], first[i], second[i], s, t), mean[i], variance[i], &out[i, 0]
        )
    return found


cdef void normal_row(double residual, double side, double c, double error, double* out) noexcept nogil:
    """With a normal error: log Z, α, the site's variance and the derivative by that error's."""
    cdef double total = c + error, u, ratio, rest, share
    cdef int term
    if not side:
        out[0] = -(log(2 * M_PI * total) + residual * residual / total) / 2
        out[1], out[2] = residual / total, error
        out[3] = (out[1] * out[1] - 1 / total) / 2
        return
    u = -side * residual / sqrt(total)
    if u > -6:
        share = erfc(-u / sqrt(2.0)) / 2
        out[0], ratio = log(share), exp(-u * u / 2) / (sqrt(2 * M_PI) * share)
        rest = u + ratio
    else:  # Laplace's continued fraction for Mills' ratio
        rest = 0
        for term in range(30, 0, -1):
            rest = term / (rest - u)
        ratio = rest - u
        out[0] = -(u * u + log(2 * M_PI)) / 2 - log(ratio)
    share = ratio * rest
    out[1], out[3] = side * ratio / sqrt(total), -u * ratio / (2 * total)
    out[2] = error + total * max(1 / max(share, LEAST_PRECISION) - 1, 0.0)


cdef void weigh_row(
    double residual, double side, double c, double nugget, double df, double weight, double* out
) noexcept nogil:
    """Student's t, bounded from below by a normal density of variance nugget / w.

    EM finds the tightest w near its start. The results are log Z, α, the site's variance, the
    derivative by the nugget, and that by df less what is the same for all rows.
    """
    cdef double before, error
    cdef int _
    for _ in range(MOST_STEPS):
        error, before = nugget / weight, weight
        normal_row(residual, side, c, error, out)
        weight = (df + 1) / (df + (1 + 2 * error * out[3]) / weight)
        if fabs(weight - before) < 1e-10 * before:
            break
    out[0] += (df * (log(before) - before + 1) + 1 + log(2 * M_PI) - (df + 1) * log1p(1 / df)) / 2
    out[3] /= before
    out[4] = (log(before) - before + 1 - log1p(1 / df)) / 2


cdef void touch_row(
    double residual, double c, double nugget, double df, double start, double* out
) noexcept nogil:
    """The same with a hyperbolic density, which is far closer and still log-concave.

    With s² = 1 + 2 error² / (df nugget), t's logarithm is -(df + 1) log((1 + s²) / 2) / 2. That is
    convex in s, so any tangent is a bound, and the tightest touches at the mean of s.
    """
    cdef double unit = sqrt(df * nugget / 2), m = -residual / unit, variance = c / (unit * unit)
    cdef double at = sqrt(1 + 2 * start * start / (df * nugget)), rate, mean, before = 0, last = 0
    cdef double found[RESULTS]
    cdef double pace, excess
    cdef int step
    for step in range(MOST_STEPS):
        rate = (df + 1) * at / (1 + at * at)
        integrate_row(Curve(HYPERBOLIC, 0, rate, 0, 0, 0), m, variance, found)
        mean = found[3] / rate
        if fabs((df + 1) * mean / (1 + mean * mean) - rate) < 1e-8 * rate:
            break
        pace = (mean - last) / (at - before) if step else 0  # for the secant method
        before, last = at, mean
        at = max(at + (mean - at) / (1 - min(max(pace, 0.0), 0.8)), (1 + mean) / 2)
    out[0] = found[0] + found[3] - ((df + 1) * log((1 + mean * mean) / 2) + log(nugget)) / 2
    out[1], out[2] = found[1] / unit, found[2] * unit * unit
    excess = out[1] * out[1] - 1 / (c + out[2])
    if out[2] < 1e-4 * c:  # the exact derivative would cancel, and the error is as good as normal
        out[3] = excess * out[2] / (2 * nugget)
    else:
        out[3] = (residual * out[1] - c * excess - 1) / (2 * nugget)
    out[4] = nugget * out[3] / df - log((1 + mean * mean) / 2) / 2


cdef void student_row(
    double residual, double side, double c, double anchor, double nugget, double df, double* out
) noexcept nogil:
    """A far value may be the field's or the error's, so it starts from both.

    It takes the likelier or, given an anchor, the one whose site is nearer to that.
    """
    cdef double wild[5]
    cdef double share = nugget / (c + nugget)
    cdef bint is_far = residual * residual > 4 * (c + nugget) and side * residual >= 0 and nugget > 0
    cdef int j
    if side or not nugget:
        weigh_row(residual, side, c, nugget, df, 1, out)
        if is_far:
            weigh_row(residual, side, c, nugget, df, (df + 1) / (df + residual * residual / nugget), wild)
    else:
        touch_row(residual, c, nugget, df, sqrt(share * (c + share * residual * residual)), out)
        if is_far:
            touch_row(residual, c, nugget, df, residual, wild)
    if is_far and (anchor * anchor > out[2] * wild[2] if anchor > 0 else wild[0] > out[0]):
        for j in range(5):
            out[j] = wild[j]


def add_errors(
    const double[:] residual, const double[:] side, const double[:] variance,
    const double[:] anchor, double nugget, double df, int threads,
):
    """Rows x 5, as from `weigh_row`; log Z lacks t's constant. An infinite `df` is a normal error.

    Where `side` is -1 or 1, the true value is below or above the one in `residual`.
    """
    cdef Index count = residual.shape[0], i
    found = np.zeros((count, 5))
    cdef double[:, ::1] out = found
    threads = max(1, min(threads, count // CHUNK))
    for i in prange(count, nogil=True, schedule="dynamic", chunksize=CHUNK, num_threads=threads):
        if df == INFINITY:
            normal_row(residual[i], side[i], variance[i], nugget, &out[i, 0])
        else:
            student_row(residual[i], side[i], variance[i], anchor[i], nugget, df, &out[i, 0])
    return found
