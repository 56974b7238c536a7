"""Where the fit starts, if it can: samples that show every scale, and a search on a coarse grid."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from mralp._core.arrays import Floats, Integers
from mralp._fit.likelihood import Likelihood, Sample
from mralp._fit.parameters import NUGGET, Parameter, Parameters, Values, can_rescale, rescaled
from mralp._fit.transform import extents
from mralp._plan.resolution import distinct_rows

_NUGGET_RATIOS = (1e-4, 0.03, 0.5)
_MOST_GUESSES, _MOST_ORDERS = 90, 3


def units_of(parameters: Parameters, points: Floats) -> Floats:
    """What to divide the dimensions by, before the fit has told how they compare."""
    reach = extents(parameters, points)
    for number, part in enumerate(parameters.parts):
        if part.anisotropy:
            return np.array(
                [reach[Parameter("length_scale", number, axis)] for axis in parameters.axes]
            )
    return np.full(points.shape[1], reach[Parameter("length_scale")])


def clustered_rows(points: Floats, size: int, scattered: int, cluster: int, seed: int) -> Integers:
    """Tight clusters, which show the nugget and the roughness, among scattered points."""
    if len(points) <= size:
        return np.arange(len(points))
    rows = np.random.default_rng(seed).choice(len(points), scattered, replace=False)
    # Nudged, so that rounding does not decide between equally distant points of a grid.
    nudge = 1e-7 * np.ptp(points, axis=0) * np.sqrt(np.arange(2, 2 + points.shape[1]))
    centres = points[rows[: (size - scattered) // cluster]] + nudge
    search = KDTree(points, leafsize=256, balanced_tree=False, compact_nodes=False)
    return np.union1d(rows, search.query(centres, cluster)[1])


def pilot_rows(points: Floats, seed: int) -> Integers:
    """Few enough for the exact likelihood to be cheap."""
    return clustered_rows(points, size=450, scattered=150, cluster=15, seed=seed)


def search_grid(
    pilot: Likelihood, parameters: Parameters, known: Values, threads: int
) -> list[Values]:
    """The best of a few guesses at the parameters that are not known.

    A sum has a maximum for each order of its parts from short to long, and gets a guess for each.
    """
    sample, missing = pilot.sample, tuple(key for key in parameters.keys if key not in known)
    spread = float(np.mean(sample.residuals**2)) or 1.0
    guesses = {
        tuple((guess | known).values()): (order, guess | known)
        for order, guess in _guesses(parameters, sample.points, known, spread)
    }
    best: dict[tuple[int, ...], tuple[float, Values]] = {}
    for order, values in guesses.values():
        rescale = can_rescale(missing, values, sample.noise)
        try:
            found = pilot(parameters.covariance(values), values[NUGGET], threads, rescale=rescale)
        except np.linalg.LinAlgError:
            continue
        if order not in best or found.values[0] > best[order][0]:
            best[order] = found.values[0], rescaled(values, found.scale)
    ranked = sorted(best.values(), key=lambda pair: -pair[0])[:_MOST_ORDERS]
    return [values for _, values in ranked] or [next(iter(guesses.values()))[1]]


def _guesses(
    parameters: Parameters, points: Floats, known: Values, spread: float
) -> Iterator[tuple[tuple[int, ...], Values]]:
    parts, reach = parameters.parts, extents(parameters, points)
    sites = np.unique(points / units_of(parameters, points), axis=0)
    spacing = np.median(KDTree(sites).query(sites, [2])[0]) if len(sites) > 1 else 1
    sizes = np.geomspace(spacing, 1, 7 if len(parts) == 1 else len(parts) + 3)
    # A time or a depth may be far rougher or smoother than its extent suggests.
    layered = len(parameters.axes) > 2 and any(part.anisotropy for part in parts)
    choices = [
        (chosen, depth, ratio)
        for chosen in itertools.islice(itertools.permutations(sizes, len(parts)), 10_000)
        for depth in ((0.1, 1, 10) if layered else (1,))
        for ratio in _NUGGET_RATIOS
    ]
    kinds = [(type(p), getattr(p, "nu", 0), p.anisotropy) for p in parts]
    for index in np.random.default_rng(0).permutation(len(choices))[:_MOST_GUESSES]:
        chosen, depth, ratio = choices[index]
        guess = {}
        for key in parameters.keys[:-1]:
            if key.kind == "length_scale":
                guess[key] = reach[key] * chosen[key.part]
                if key.axis == parameters.axes[-1]:
                    guess[key] *= depth
            else:
                variance = spread / (1 + ratio) / len(parts)
                guess[key] = known.get(key, {"variance": variance, "angle": 0, "nu": 1}[key.kind])
        guess[NUGGET] = ratio * sum(
            guess[Parameter("variance", part)] for part in range(len(parts))
        )
        lengths = [(guess | known)[Parameter("length_scale", part)] for part in range(len(parts))]
        yield tuple(kinds.index(kinds[part]) for part in np.argsort(lengths)), guess


def has_residuals(part: Sample, whole: Sample) -> bool:
    return bool(abs(part.residuals).max() > 1e-11 * abs(whole.values).max())


def require_information(sample: Sample, given: Values, unknown: tuple[Parameter, ...]) -> None:
    size, terms = sample.basis.shape
    kinds = dict.fromkeys(key.kind for key in unknown)
    remedy = "or give the parameters and pass optimize=False."
    if unknown and size <= max(terms, 1):
        raise ValueError(
            f"{', '.join(kinds)} cannot be estimated from {size} sample(s) and a trend of "
            f"{terms} term(s). Add rows, {remedy}"
        )
    if "length_scale" in kinds and not np.ptp(sample.points, axis=0).any():
        raise ValueError(
            "length_scale cannot be estimated, because every row is at one location. Check the "
            f"coordinate columns, {remedy}"
        )
    if "variance" in kinds and not has_residuals(sample, sample):
        raise ValueError(
            "variance cannot be estimated, because y is constant or equals its trend exactly. "
            f"Check the values, {remedy}"
        )
    if NUGGET not in unknown and given[NUGGET] == 0:
        _require_agreeing_repeats(sample)


def _require_agreeing_repeats(sample: Sample) -> None:
    rows = np.arange(len(sample.points))
    rows = rows if sample.noise is None else rows[sample.noise == 0]
    if len(rows) < 2 or len(distinct_rows(sample.points[rows])[0]) == len(rows):
        return
    rows = rows[np.lexsort(sample.points[rows].T)]
    together = ~np.diff(sample.points[rows], axis=0).any(axis=1)
    clashes = np.flatnonzero(together & (np.diff(sample.values[rows, 0]) != 0))
    if len(clashes):
        raise ValueError(
            f"Rows {rows[clashes[0]]} and {rows[clashes[0] + 1]} have one location and different "
            f"values ({len(clashes):,} such pair(s) in all), which a zero nugget rules out. "
            "Estimate the nugget, or average the repeated rows."
        )
