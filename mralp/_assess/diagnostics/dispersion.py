"""The check that a family without a nugget can make all the noise in the values."""

from collections.abc import Iterator

import numpy as np

from mralp._assess.diagnostics.remedies import try_instead
from mralp._assess.diagnostics.residuals import Residuals
from mralp._estimate.curvature import information_of_sites
from mralp._estimate.rounds import Rounds
from mralp._estimate.term_starts import curvature_of, pieces_for
from mralp._inference.engines.choice import engine_for
from mralp._inference.engines.sums import for_terms
from mralp._inference.neighbours import Ordering
from mralp._messages import Argument, Problem
from mralp._model.parameters import NUGGET
from mralp._progress import SILENT

_WORTH_A_FIT = 1.5  # standard deviations of a score
_OVERDISPERSED = 5.0  # a gain in log-likelihood


def overdispersed(residuals: Residuals) -> Iterator[Problem]:
    """The field has to mimic any noise that the family cannot make. A nugget shows that."""
    fitted = residuals.fitted
    threads = residuals.threads
    family = fitted.model.family
    record = fitted.record
    rows = fitted.observed.responses
    if fitted.nugget or NUGGET in record.free or not family.may_be_overdispersed(rows):
        return
    scores = family.tilt(rows, residuals.cavities, 0.0, threads).scores["nugget"]
    if not scores.sum() > _WORTH_A_FIT * np.linalg.norm(scores):
        return
    engine = for_terms(engine_for(record.approximation, record.seed, threads), fitted.model.field)
    free = tuple(key for key in fitted.model.keys if key in record.free or key == NUGGET)
    points = fitted.observed.points
    if fitted.model.field.is_plain:
        curvature = information_of_sites(Ordering(points, record.seed, threads))
    else:
        curvature = curvature_of(pieces_for(fitted.model, points, record.seed, threads))
    wider = Rounds(fitted.inference(threads), engine, fitted.values, SILENT).maximise(
        free, curvature
    )
    gain = wider.value - fitted.posterior.log_likelihood(threads)
    if gain > _OVERDISPERSED:
        options = [Argument("nugget", wider.values[NUGGET])]
        if family.overdispersed_relative:
            options.insert(0, Argument("family", family.overdispersed_relative))
        yield Problem(
            f"The values are overdispersed: with a nugget of {wider.values[NUGGET]:.2g} the "
            f"log-likelihood is {gain:,.0f} higher. Without one the field has to mimic that noise.",
            try_instead(fitted, *options),
        )
