"""The check that a model of Gaussian values predicts well across the gaps in its data."""

from collections.abc import Iterator

import numpy as np

from mralp._assess.diagnostics.remedies import NO_REMEDY
from mralp._assess.diagnostics.residuals import FEWEST_ROWS, Residuals
from mralp._assess.folds import matched_folds
from mralp._assess.validation import FOLDS, coarse_model, from_other_folds, gain_over
from mralp._core.arrays import Floats
from mralp._data.geometry import hull_targets, search_in, thinned
from mralp._data.sample import Sample
from mralp._estimate.fitted import Fitted
from mralp._estimate.pilot import PilotSearch
from mralp._inference.neighbours import Ordering
from mralp._messages import AUTOMATIC_CHOICE, Problem, Text, joined
from mralp._model.field.component import Field
from mralp._model.model import Model
from mralp._model.parameters import Values
from mralp._plan.resolution import MOST_DIMENSIONS, isotropic_frame
from mralp._progress import SILENT
from mralp._solver.covariance import to_frame
from mralp.kernels import Exponential

_WIDE_GAPS = 3.0  # over the spacing of the rows
_PROBES = 2000  # targets that measure the gaps
_THINNED_ROWS = 1500
_BETTER_IN_GAPS = 0.05


def bad_in_gaps(residuals: Residuals) -> Iterator[Problem]:
    """The likelihood is ruled by the closest pairs. Where the gaps are far wider, a rough kernel
    that has seen only thinned rows is compared with the model; the true model cannot lose."""
    fitted = residuals.fitted
    threads = residuals.threads
    bare = residuals.neighbours.residuals.of_replicates(slice(1))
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
    index = search_in(points)
    gaps = index.query(targets)[0]
    apart = index.query(points[rng.integers(len(points), size=min(count, 500))], 2)[0][:, 1]
    if not (wide := np.quantile(gaps, 0.9)) > _WIDE_GAPS * np.median(apart):
        return
    if len(rows := thinned(points, wide / 4, _THINNED_ROWS, rng)) < FEWEST_ROWS:
        return
    folds = matched_folds(points[rows], gaps, FOLDS, seed)
    whole = fitted.sample.of_replicates(slice(1)).subset(residuals.kept[rows])
    rough = Model(
        Field.of(Exponential(anisotropy=None if frame is None else "axes"), space),
        method=fitted.model.method,
    )
    if whole.equals_its_trend:
        return
    pilot = PilotSearch(whole, rough, rough.keys, Ordering(whole.points, seed, threads), SILENT)

    def losses(sample: Sample, model: Model, values: Values) -> Floats:
        coarse = coarse_model(sample, model, values, seed, threads)
        predicted = from_other_folds(coarse, folds, threads, SILENT)
        return predicted.crps(sample.values[:, 0])

    own = losses(bare.subset(rows), fitted.model.gaussian_part, fitted.values)
    gain, error = gain_over(own, losses(whole, rough, pilot.maxima({})[0]), folds)
    if gain > max(_BETTER_IN_GAPS, 3 * error):
        yield _problem(fitted, gain)


def _problem(fitted: Fitted, gain: float) -> Problem:
    parts = fitted.model.field.parts
    is_rough = all(isinstance(part, Exponential) or getattr(part, "nu", 1) == 0.5 for part in parts)
    rival = "the same kernel, fitted to thinned rows," if is_rough else "a plain exponential kernel"
    options = [] if is_rough else ["a rougher kernel"]
    options += ["a sum of two kernels"] if len(parts) == 1 else []
    remedies = [Text(AUTOMATIC_CHOICE)] if fitted.sample.replicates == 1 else []
    remedy = Text("Try ", joined(", or ", [*remedies, *options]), ".")
    return Problem(
        f"The model predicts badly across the gaps in the data: at such distances {rival} errs "
        f"{gain:.0%} less (CRPS). Close rows rule the fit.",
        remedy if remedies or options else NO_REMEDY,
    )
