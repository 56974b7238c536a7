"""Quick checks of a fit against its own rows. Each finding comes with a remedy.

Each test raises a false alarm in about 1 fit in 500, and also asks for a large effect.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy import stats
from scipy.special import chdtri, fdtri

from mralp._assess.folds import matched_folds
from mralp._assess.neighbour_residuals import FALSE_ALARMS, NeighbourErrors
from mralp._assess.validation import FOLDS, coarse_model, from_other_folds, gain_over
from mralp._core.arrays import Floats, Integers
from mralp._data.collection import CollectionSample
from mralp._data.geometry import hull_targets, search_in, thinned
from mralp._data.sample import Sample
from mralp._estimate.fitted import Fitted
from mralp._estimate.identifiability import original_rows
from mralp._estimate.vecchia_search import Guide
from mralp._inference.neighbours import Ordering
from mralp._messages import AUTOMATIC_CHOICE, VALIDATION, Argument, Problem, Row, Text, joined
from mralp._model.families.lookup import family_of
from mralp._model.field.component import Field
from mralp._model.model import Model
from mralp._model.parameters import Values
from mralp._plan.partition import balanced_tree
from mralp._plan.resolution import isotropic_frame
from mralp._progress import SILENT
from mralp._solver.covariance import to_frame
from mralp.approximations import MOST_DIMENSIONS
from mralp.kernels import Exponential

FEWEST_ROWS = 50
_FEWEST_PLACES = 15
_SAMPLED = 20_000
_UNLIKE = 1.25  # a field's spread over the median one's, beyond what chance allows
_FEW = 0.02  # the share of rows that may be called outliers
_NAMED = 5  # how many of them are listed
_ROWS_A_REGION = 40
_MOST_REGIONS = 32
_UNEVEN = 1.7  # a ratio of two spreads
_SKEWNESS = 0.5
_KURTOSIS = (-0.6, 1.0)
_WIDE_GAPS = 3.0  # over the spacing of the rows
_PROBES = 2000  # targets that measure the gaps
_THINNED_ROWS = 1500
_BETTER_IN_GAPS = 0.05
NO_REMEDY = Text(
    "See how much that matters with ", VALIDATION, ", before relying on the intervals."
)


def try_instead(*options: Argument) -> Text:
    return Text("Try ", joined(" or ", options), ", or let ", AUTOMATIC_CHOICE, " choose.")


def misfits(fitted: Fitted, was_chosen: bool, threads: int) -> Iterator[Problem]:
    """A model that `was_chosen` automatically has had the usual remedies tried."""
    for misfit in _findings(fitted, threads):
        yield Problem(misfit.cause, NO_REMEDY) if was_chosen and not misfit.rows else misfit


def harmful_rows(fitted: Fitted, threads: int) -> Integers:
    """The wild rows if they spoil the map, and else none."""
    if len(kept := original_rows(fitted.sample)) < FEWEST_ROWS:
        return kept[:0]
    wild = (neighbours := NeighbourErrors.of(fitted, kept, threads)).wild_rows()[0]
    return kept[wild] if len(wild) and neighbours.spoil_the_map(wild) else kept[:0]


def _findings(fitted: Fitted, threads: int) -> Iterator[Problem]:
    kept = original_rows(sample := fitted.sample)
    fields = fitted.sample.fields
    if fields > 1 and (unlike := _unlike_fields(fitted, threads)):
        yield unlike  # it would raise all the other alarms too
        return
    if len(kept) * fields < FEWEST_ROWS or len(kept) < _FEWEST_PLACES:
        return
    bare = (neighbours := NeighbourErrors.of(fitted, kept, threads)).residuals
    wild, columns = neighbours.wild_rows()
    if len(wild := wild if are_few(len(wild), len(kept) * fields) else wild[:0]):
        numbers = (
            sample.partitions.sampled[wild] if isinstance(sample, CollectionSample) else kept[wild]
        )
        among = (
            ""
            if not isinstance(sample, CollectionSample)
            else f" of the {len(kept):,} that were checked"
        )
        yield wild_misfit(
            numbers.tolist(),
            among,
            family_of().robust_relative if fields == 1 else None,
            columns.tolist() if fields > 1 else (),
        )
    rows, errors = neighbours.independent(_SAMPLED, wild)
    yield from _not_normal(errors, fitted)
    if not fitted.model.local_variance.is_sought:
        yield from _uneven(
            errors, bare.points[rows, : 2 + fitted.model.field.space.on_sphere], fields
        )
    with suppress(np.linalg.LinAlgError):  # a check that cannot be made must not lose the fit
        yield from _bad_in_gaps(fitted, bare.of_fields(slice(1)), kept, threads)


def _unlike_fields(fitted: Fitted, threads: int) -> Problem | None:
    """Under the model, each field's sum of squares is χ²."""
    sample = fitted.sample
    squares = fitted.evaluation(threads, keep=False).squares
    count = max(sample.size - sample.basis.shape[1], 1)
    chance = FALSE_ALARMS / (2 * sample.fields)
    upper, lower = chdtri(count, [chance, 1 - chance]) / count
    ratios = squares / max(np.median(squares), 1e-300) * chdtri(count, 0.5) / count
    odd = (ratios > upper * _UNLIKE**2) | (ratios < lower / _UNLIKE**2)
    if not odd.any():
        return None
    worst = int(np.argmax(odd * abs(np.log(np.maximum(ratios, 1e-300)))))
    return Problem(
        f"The columns of y do not share one covariance: {odd.sum():,} of {len(odd):,} vary far "
        f"more or less than the median one, column {worst} by a factor of "
        f"{max(ratios[worst], 0) ** 0.5:.2g}, so their intervals are off.",
        "Check those for wrong values, scale the columns alike, or fit like ones together.",
    )


def are_few(wild: int, rows: int) -> bool:
    return wild <= max(_FEW * rows, 3)


def wild_misfit(
    rows: Sequence[int], among: str = "", robust: str | None = None, columns: Sequence[int] = ()
) -> Problem:
    names = [Text(Row(row)) for row in rows[:_NAMED]]
    if columns:
        names = [
            Text(name, f" in column {column}") for name, column in zip(names, columns, strict=False)
        ]
    listed = joined("; ", [*names, "and others"] if len(rows) > _NAMED else names)
    return Problem(
        Text(
            f"{len(rows):,} row(s){among} are wild, far from what their neighbours predict: ",
            listed,
            ".",
        ),
        Text(
            "Check them, and drop or correct any that are wrong",
            Text("; or use ", Argument("family", robust), ", which discounts them.")
            if robust
            else ".",
        ),
        tuple(rows),
    )


def _not_normal(errors: Floats, fitted: Fitted) -> Iterator[Problem]:
    if len(errors) < FEWEST_ROWS or not errors.std() > 1e-6:
        return
    standard = (errors - errors.mean()) / errors.std()
    skewness = np.mean(standard**2 * standard)
    kurtosis = np.mean(np.square(standard**2)) - 3
    if abs(skewness) > _SKEWNESS and stats.skewtest(errors).pvalue < FALSE_ALARMS / 2:
        how = f"are skewed (skewness {skewness:.1f})"
    elif (
        np.clip(kurtosis, *_KURTOSIS) != kurtosis
        and stats.kurtosistest(errors).pvalue < FALSE_ALARMS / 2
    ):
        how = f"have {'long' if kurtosis > 0 else 'short'} tails (excess kurtosis {kurtosis:.1f})"
    else:
        return
    options = [Argument("stationary", False)] if not fitted.model.local_variance.is_sought else []
    if fitted.model.transform.is_identity and fitted.observed.values.min() >= 0:
        options.insert(0, Argument("transform", "power"))
    if kurtosis > _KURTOSIS[1] and fitted.model.transform.is_identity:
        options.append(Argument("family", family_of().robust_relative))
    remedy = NO_REMEDY
    if options and fitted.sample.fields == 1:
        remedy = try_instead(*options)
    elif Argument("transform", "power") in options:
        remedy = Text("Try ", Argument("transform", "power"), ".")
    finding = f"The errors are far from Gaussian: they {how}, so the intervals are off."
    yield Problem(finding, remedy)


def _uneven(errors: Floats, points: Floats, fields: int) -> Iterator[Problem]:
    """An analysis of variance of the errors' sizes over compact regions, as in Levene's test."""
    if len(errors) < 2 * _ROWS_A_REGION:
        return
    tree, _ = balanced_tree(points, max(2 * _ROWS_A_REGION, 2 * len(errors) // _MOST_REGIONS), 1)
    region = np.unique(tree.locate(points, 1), return_inverse=True)[1]
    sizes = abs(errors)
    counts = np.bincount(region)
    means = np.bincount(region, sizes) / counts
    within = ((sizes - means[region]) ** 2).sum() / (len(sizes) - len(counts))
    between = counts @ (means - sizes.mean()) ** 2 / max(len(counts) - 1, 1)
    bar = fdtri(max(len(counts) - 1, 1), len(sizes) - len(counts), 1 - FALSE_ALARMS)
    if between > bar * within and means.max() > _UNEVEN * means.min():
        yield Problem(
            "The errors are far from uniform over the map: "
            f"{means.max() / max(means.min(), 1e-3):.1f} times as large in one region as in "
            "another, so intervals are too narrow there and too wide elsewhere.",
            try_instead(Argument("stationary", False)) if fields == 1 else NO_REMEDY,
        )


def _bad_in_gaps(fitted: Fitted, bare: Sample, kept: Integers, threads: int) -> Iterator[Problem]:
    """The likelihood is ruled by the closest pairs. Where the gaps are far wider, a rough kernel
    that has seen only thinned rows is raced against the model; the true model cannot lose."""
    seed = fitted.record.seed
    space = fitted.model.field.space
    if space.dimensions > MOST_DIMENSIONS:
        return
    rng = np.random.default_rng(seed)
    frame = isotropic_frame(bare.points, fitted.covariance)
    points = to_frame(bare.points, frame)
    count = min(len(points), _PROBES)
    targets = to_frame(
        hull_targets(bare.points, fitted.model.field.space.on_sphere, rng, count), frame
    )
    search = search_in(points)
    gaps = search.query(targets)[0]
    apart = search.query(points[rng.integers(len(points), size=min(count, 500))], 2)[0][:, 1]
    if not (wide := np.quantile(gaps, 0.9)) > _WIDE_GAPS * np.median(apart):
        return
    if len(rows := thinned(points, wide / 4, _THINNED_ROWS, rng)) < FEWEST_ROWS:
        return
    folds = matched_folds(points[rows], gaps, FOLDS, seed)
    whole = fitted.sample.of_fields(slice(1)).subset(kept[rows])
    rough = Model(
        Field.of(Exponential(anisotropy=None if frame is None else "axes"), space),
        method=fitted.model.method,
    )
    if whole.equals_its_trend:
        return
    guide = Guide(whole, rough, rough.keys, Ordering(whole.points, seed, threads), SILENT)

    def losses(sample: Sample, model: Model, values: Values) -> Floats:
        coarse = coarse_model(sample, model, values, seed, threads)
        found = from_other_folds(coarse, folds, threads, SILENT)
        return found.crps(sample.values[:, 0])

    own = losses(bare.subset(rows), fitted.model.gaussian_part, fitted.values)
    gain, error = gain_over(own, losses(whole, rough, guide.maxima({})[0]), folds)
    if gain > max(_BETTER_IN_GAPS, 3 * error):
        yield Problem(
            "The model predicts badly across the gaps in the data: at such distances a plain "
            f"exponential kernel errs {gain:.0%} less (CRPS). Close rows rule the fit.",
            Text(
                "Let ",
                AUTOMATIC_CHOICE,
                " choose the model, or try a rougher kernel or a sum of two.",
            ),
        )


def far_targets(fitted: Fitted, points: Floats) -> Iterator[Problem]:
    """Looks at all targets only if one of a few, the outermost among them, is far."""
    if not len(points):
        return
    some = np.r_[
        points.argmin(axis=0), points.argmax(axis=0), : len(points) : len(points) // 1000 + 1
    ]
    if fitted.footprint.are_far(points[some]).any():
        far = fitted.footprint.are_far(points)
        yield Problem(
            f"{far.sum():,} of {len(far):,} target(s) lie far from all data, first row "
            f"{far.argmax()}, so their predictions rest on the trend and not on measurements.",
            "Check the units and the order of their coordinates, or leave them out.",
        )
