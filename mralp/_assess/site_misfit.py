"""Quick checks of a model with sites against its own rows, at the false alarms of misfit.py."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from mralp._assess.misfit import FEWEST_ROWS, NO_REMEDY, are_few, try_instead, wild_misfit
from mralp._assess.neighbour_residuals import FALSE_ALARMS
from mralp._core.arrays import Integers
from mralp._data.responses import Responses
from mralp._estimate.fitted import Fitted
from mralp._estimate.site_search import Climb, SiteSearch
from mralp._inference.engines.tree import engine_for
from mralp._messages import AUTOMATIC_CHOICE, Argument, Problem, Text
from mralp._model.families.sites import Cavities
from mralp._model.parameters import NUGGET
from mralp._progress import SILENT

_SUSPECT = 2.0  # standard deviations of a site from its cavity
_MOST_SUSPECTS = 20_000
_WORTH_A_FIT = 1.5  # standard deviations of a score
_OVERDISPERSED = 5.0  # a gain in log-likelihood


def site_misfits(fitted: Fitted, was_chosen: bool, threads: int) -> Iterator[Problem]:
    rows = fitted.observed.responses
    family = fitted.model.family
    yield from _reversed_sides(rows)
    if len(rows.values) < FEWEST_ROWS or family.expects_outliers:
        return
    cavities = fitted.cavities(threads)
    yield from _wild_rows(fitted, cavities, was_chosen)
    is_held = not fitted.nugget and NUGGET not in fitted.record.free
    if is_held and not was_chosen and family.may_be_overdispersed(rows):
        with suppress(np.linalg.LinAlgError):  # a check that cannot be made must not lose the fit
            yield from _overdispersed(fitted, cavities, threads)


def _reversed_sides(rows: Responses) -> Iterator[Problem]:
    """A column of flags for "below the limit" is the usual way to get this wrong."""
    above = rows.values[rows.censored > 0]
    exact = rows.values[rows.censored == 0]
    if (
        len(above)
        and len(exact)
        and rows.censored.min() >= 0
        and np.median(above) < np.quantile(exact, 0.25)
    ):
        yield Problem(
            f"{len(above):,} value(s) are taken to lie above their limits, but those limits are "
            "among the lowest values.",
            "If they are detection limits, mark those rows with -1, and not with 1.",
        )


def _wild_sites(fitted: Fitted, cavities: Cavities) -> Integers:
    """The rows that are too far in a tail of their distribution given the others, worst first."""
    total = cavities.variance + fitted.sample.error_variances(fitted.nugget)
    sizes = abs(fitted.sample.values[:, 0] - cavities.mean) / np.sqrt(total)
    suspects = np.argsort(-sizes)[: min((sizes > _SUSPECT).sum(), _MOST_SUSPECTS)]
    rows = fitted.observed.responses.take(suspects)
    mean, variance, _ = cavities.take(suspects)
    found = fitted.new_values(rows, mean, variance)
    chances = 1 - np.maximum(*found.tails_around(rows))
    # The parameters are estimates, and tails are where that shows: hence the margin.
    count = (chances < FALSE_ALARMS / 20 / len(sizes)).sum()
    return suspects[np.argsort(chances, kind="stable")][:count]


def _wild_rows(fitted: Fitted, cavities: Cavities, was_chosen: bool) -> Iterator[Problem]:
    wild = _wild_sites(fitted, cavities)
    if len(wild) and are_few(len(wild), fitted.sample.size):
        yield wild_misfit(wild.tolist(), robust=fitted.model.family.robust_relative)
    elif len(wild):
        yield Problem(
            f"{len(wild):,} row(s) are far from what the others predict, so the values have longer "
            "tails than this family.",
            NO_REMEDY
            if was_chosen
            else Text("Try another family, or let ", AUTOMATIC_CHOICE, " choose."),
        )


def _overdispersed(fitted: Fitted, cavities: Cavities, threads: int) -> Iterator[Problem]:
    """The field has to mimic any noise that the family cannot make. A nugget shows that."""
    family = fitted.model.family
    record = fitted.record
    rows = fitted.observed.here()
    scores = family.tilt(rows.responses, cavities, 0.0, threads).scores["nugget"]
    if not scores.sum() > _WORTH_A_FIT * np.linalg.norm(scores):
        return
    search = SiteSearch(
        rows, fitted.model, engine_for(record.approximation, record.seed, threads), SILENT
    )
    free = tuple(key for key in fitted.model.keys if key in record.free or key == NUGGET)
    found = Climb(search, fitted.values, cavities).to_maximum(free)
    if (gain := found.value - fitted.log_likelihood(threads)) > _OVERDISPERSED:
        other = (
            [Argument("family", family.overdispersed_relative)]
            if family.overdispersed_relative
            else []
        )
        yield Problem(
            f"The values are overdispersed: with a nugget of {found.values[NUGGET]:.2g} the "
            f"log-likelihood is {gain:,.0f} higher. Without one the field has to mimic that noise.",
            try_instead(*other, Argument("nugget", found.values[NUGGET])),
        )
