"""Quick checks of a fit against its own rows. Each finding comes with a remedy.

A row given any other rows is exactly normal under the model, so its neighbours serve as well as all
rows would. Each test raises a false alarm in about 1 fit in 500, and also asks for a large effect.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from mralp._core.arrays import Floats, Integers
from mralp._fit.fitted import Fitted
from mralp._fit.gaps import hull_targets, matched_folds, search_in, thinned
from mralp._fit.guide import Guide
from mralp._fit.information import original_rows
from mralp._fit.likelihood import Sample
from mralp._fit.observation import ObservationModel
from mralp._fit.parameters import Parameters, Values
from mralp._fit.validation import FOLDS, coarse_model, from_other_folds, gain_over
from mralp._fit.vecchia import Ordering, Summands, Vecchia
from mralp._plan.partition import balanced_tree
from mralp._plan.resolution import isotropic_frame
from mralp._progress import SILENT
from mralp._solver.covariance import to_frame
from mralp.approximations import MOST_DIMENSIONS
from mralp.kernels import Exponential

FEWEST_ROWS, FALSE_ALARMS = 50, 0.002
_NEIGHBOURS, _AT_ONCE, _SAMPLED = 12, 250_000, 20_000
_FEW, _NAMED = 0.02, 5  # the share of rows that may be called wild, and how many are listed
_ROWS_A_REGION, _MOST_REGIONS, _UNEVEN = 40, 32, 1.7  # the last is a ratio of two spreads
_SKEWNESS, _KURTOSIS = 0.5, (-0.6, 1.0)
_WIDE_GAPS = 3.0  # over the spacing of the rows
_THINNED_ROWS, _BETTER_IN_GAPS = 1500, 0.05
NO_REMEDY = "See how much that matters with validate(), before relying on the intervals."


class Misfit(NamedTuple):
    finding: str
    remedy: str
    rows: tuple[int, ...] = ()  # the wild ones, the worst first


def misfits(fitted: Fitted, was_chosen: bool, threads: int) -> Iterator[Misfit]:
    """A model that `was_chosen` automatically has had the usual remedies tried."""
    for misfit in _findings(fitted, threads):
        yield misfit._replace(remedy=NO_REMEDY) if was_chosen and not misfit.rows else misfit


def has_wild_rows(fitted: Fitted, threads: int) -> bool:
    kept = original_rows(fitted.sample)
    return len(kept) >= FEWEST_ROWS and len(_Neighbours.of(fitted, kept, threads).wild_rows()) > 0


def _findings(fitted: Fitted, threads: int) -> Iterator[Misfit]:
    if len(kept := original_rows(sample := fitted.sample)) < FEWEST_ROWS:
        return
    bare = (neighbours := _Neighbours.of(fitted, kept, threads)).residuals
    wild = neighbours.wild_rows()
    if len(wild := wild if are_few(len(wild), len(kept)) else wild[:0]):
        numbers = kept[wild] if sample.partitions is None else sample.partitions.sampled[wild]
        among = "" if sample.partitions is None else f" of the {len(kept):,} that were checked"
        yield wild_misfit(numbers.tolist(), among)
    rows, errors = neighbours.independent_errors(wild)
    yield from _not_normal(errors, fitted)
    if fitted.observation.stationary:
        yield from _uneven(errors, bare.points[rows, : 2 + fitted.parameters.on_sphere])
    with suppress(np.linalg.LinAlgError):  # a check that cannot be made must not lose the fit
        yield from _bad_in_gaps(fitted, bare, kept, threads)


class _Neighbours(NamedTuple):
    fitted: Fitted
    residuals: Sample
    ordering: Ordering
    added_nugget: float

    @staticmethod
    def of(fitted: Fitted, kept: Integers, threads: int) -> "_Neighbours":
        sample, evaluation = fitted.sample, fitted.evaluation(threads, keep=False)
        residuals = sample.residuals - sample.basis @ evaluation.trend
        bare = replace(sample.here(), basis=sample.basis[:, :0], values=residuals, rough_trend=None)
        bare = bare if len(kept) == len(residuals) else bare.subset(kept)
        ordering = Ordering(bare.points, fitted.record.seed, threads)
        return _Neighbours(fitted, bare, ordering, evaluation.added_nugget)

    def _given(self, rows: Integers, later_too: bool) -> tuple[Vecchia, Floats]:
        ordering, covariance = self.ordering, self.fitted.covariance
        summands = Summands(ordering.rank, rows, np.ones(len(rows)), later_too)
        index = ordering.index(covariance)
        vecchia = Vecchia(self.residuals, index, summands, _NEIGHBOURS, ordering.threads)
        nugget = self.fitted.nugget + self.added_nugget
        return vecchia, vecchia.conditionals(covariance, nugget, np.empty(0)).errors

    def wild_rows(self) -> Integers:
        """Those far from what their neighbours say, unless a neighbour is farther still."""
        order = self.ordering.index(self.fitted.covariance).order
        sizes, suspects = np.empty(size := len(order)), []
        bar = stats.t.isf(FALSE_ALARMS / (2 * size), size / 4)
        for first in range(0, size, _AT_ONCE):
            vecchia, errors = self._given(order[first : first + _AT_ONCE], later_too=True)
            sizes[vecchia.rows] = abs(errors)
            # Wild rows inflate the nugget that they are measured by, so the median lowers the bar.
            spread = np.clip(np.median(abs(errors)) / stats.norm.isf(0.25), 0.5, 1)
            suspects.append(vecchia.neighbours(np.flatnonzero(abs(errors) > bar * spread)))
        near = np.vstack(suspects)
        wild = near[sizes[near].max(axis=1) <= sizes[near[:, -1]], -1]
        return wild[np.argsort(-sizes[wild])]

    def independent_errors(self, wild: Integers) -> tuple[Integers, Floats]:
        """Some rows, each given earlier ones, where none of them is wild."""
        rank = self.ordering.rank
        vecchia, errors = self._given(np.flatnonzero(rank >= len(rank) - _SAMPLED), later_too=False)
        clean = ~np.isin(vecchia.neighbours(np.arange(len(errors))), wild).any(axis=1)
        return vecchia.rows[clean], errors[clean]


def are_few(wild: int, rows: int) -> bool:
    return wild <= max(_FEW * rows, 3)


def wild_misfit(rows: Sequence[int], among: str = "", is_normal: bool = True) -> Misfit:
    listed = "; ".join(f"row {row}" for row in rows[:_NAMED]) + (
        "; and others" if len(rows) > _NAMED else ""
    )
    return Misfit(
        f"{len(rows):,} row(s){among} are wild, far from what their neighbours predict: {listed}.",
        "Check them, and drop or correct any that are wrong"
        + ('; or use family="student_t", which discounts them.' if is_normal else "."),
        tuple(rows),
    )


def _not_normal(errors: Floats, fitted: Fitted) -> Iterator[Misfit]:
    if len(errors) < FEWEST_ROWS or not errors.std() > 1e-6:
        return
    skewness, kurtosis = stats.skew(errors), stats.kurtosis(errors)
    if abs(skewness) > _SKEWNESS and stats.skewtest(errors).pvalue < FALSE_ALARMS / 2:
        how = f"are skewed (skewness {skewness:.1f})"
    elif (
        np.clip(kurtosis, *_KURTOSIS) != kurtosis
        and stats.kurtosistest(errors).pvalue < FALSE_ALARMS / 2
    ):
        how = f"have {'long' if kurtosis > 0 else 'short'} tails (excess kurtosis {kurtosis:.1f})"
    else:
        return
    options = ["stationary=False"] if fitted.observation.stationary else []
    if fitted.observation.warp is None and fitted.observed.values.min() >= 0:
        options.insert(0, 'transform="power"')
    if kurtosis > _KURTOSIS[1] and fitted.observation.warp is None:
        options.append('family="student_t"')
    remedy = NO_REMEDY
    if options:
        remedy = f"Try {' or '.join(options)}, or let GaussianProcessCV choose."
    finding = f"The errors are far from Gaussian: they {how}, so the intervals are off."
    yield Misfit(finding, remedy)


def _uneven(errors: Floats, points: Floats) -> Iterator[Misfit]:
    """An analysis of variance of the errors' sizes over compact regions, as in Levene's test."""
    if len(errors) < 2 * _ROWS_A_REGION:
        return
    tree, _ = balanced_tree(points, max(2 * _ROWS_A_REGION, 2 * len(errors) // _MOST_REGIONS), 1)
    region, sizes = np.unique(tree.locate(points, 1), return_inverse=True)[1], abs(errors)
    counts = np.bincount(region)
    means = np.bincount(region, sizes) / counts
    within = ((sizes - means[region]) ** 2).sum() / (len(sizes) - len(counts))
    between = counts @ (means - sizes.mean()) ** 2 / max(len(counts) - 1, 1)
    bar = stats.f.isf(FALSE_ALARMS, max(len(counts) - 1, 1), len(sizes) - len(counts))
    if between > bar * within and means.max() > _UNEVEN * means.min():
        yield Misfit(
            "The errors are far from uniform over the map: "
            f"{means.max() / max(means.min(), 1e-3):.1f} times as large in one region as in "
            "another, so intervals are too narrow there and too wide elsewhere.",
            "Try stationary=False, or let GaussianProcessCV choose.",
        )


def _bad_in_gaps(fitted: Fitted, bare: Sample, kept: Integers, threads: int) -> Iterator[Misfit]:
    """The likelihood is ruled by the closest pairs. Where the gaps are far wider, a rough kernel
    that has seen only thinned rows is raced against the model; the true model cannot lose."""
    seed, axes = fitted.record.seed, fitted.parameters.axes
    if len(axes) > MOST_DIMENSIONS:
        return
    rng, frame = np.random.default_rng(seed), isotropic_frame(bare.points, fitted.covariance)
    points = to_frame(bare.points, frame)
    targets = to_frame(hull_targets(bare.points, fitted.parameters.on_sphere, rng), frame)
    search = search_in(points)
    gaps = search.query(targets)[0]
    apart = search.query(points[rng.integers(len(points), size=500)], 2)[0][:, 1]
    if not (wide := np.quantile(gaps, 0.9)) > _WIDE_GAPS * np.median(apart):
        return
    if len(rows := thinned(points, wide / 4, _THINNED_ROWS, rng)) < FEWEST_ROWS:
        return
    folds = matched_folds(points[rows], gaps, FOLDS, seed)
    whole = fitted.sample.subset(kept[rows])
    rough = Parameters.of(Exponential(anisotropy=None if frame is None else "axes"), axes)
    if whole.equals_its_trend:
        return
    guide = Guide(whole, rough, rough.keys, Ordering(whole.points, seed, threads), SILENT)

    def losses(sample: Sample, parameters: Parameters, values: Values) -> Floats:
        coarse = coarse_model(sample, parameters, values, ObservationModel(), seed, threads)
        found = from_other_folds(coarse, folds, threads, SILENT)
        return found.crps(sample.values[:, 0])

    own = losses(bare.subset(rows), fitted.parameters, fitted.values)
    gain, error = gain_over(own, losses(whole, rough, guide.maxima({})[0]), folds)
    if gain > max(_BETTER_IN_GAPS, 3 * error):
        yield Misfit(
            "The model predicts badly across the gaps in the data: at such distances a plain "
            f"exponential kernel errs {gain:.0%} less (CRPS). Close rows rule the fit.",
            "Let GaussianProcessCV choose the model, or try a rougher kernel or a sum of two.",
        )


def far_targets(fitted: Fitted, points: Floats) -> Iterator[Misfit]:
    """Looks at all targets only if one of a few, the outermost among them, is far."""
    if not len(points):
        return
    some = np.r_[
        points.argmin(axis=0), points.argmax(axis=0), : len(points) : len(points) // 1000 + 1
    ]
    if fitted.footprint.are_far(points[some]).any():
        far = fitted.footprint.are_far(points)
        yield Misfit(
            f"{far.sum():,} of {len(far):,} target(s) lie far from all data, first row "
            f"{far.argmax()}, so their predictions rest on the trend and not on measurements.",
            "Check the units and the order of their coordinates, or leave them out.",
        )
