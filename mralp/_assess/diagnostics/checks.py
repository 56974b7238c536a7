"""Quick checks of a fit against its own rows. Each finding comes with a remedy.

Each test raises a false alarm in about 1 fit in 500, and also asks for a large effect.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from mralp._assess.diagnostics.dispersion import overdispersed
from mralp._assess.diagnostics.errors import not_normal, uneven
from mralp._assess.diagnostics.gaps import bad_in_gaps
from mralp._assess.diagnostics.places import lasting_offsets
from mralp._assess.diagnostics.remedies import NO_REMEDY
from mralp._assess.diagnostics.residuals import Residuals
from mralp._assess.diagnostics.rows import exact_zeros, outliers, reversed_sides, unlike_replicates
from mralp._assess.diagnostics.terms import doubtful_terms
from mralp._estimate.fitted import Fitted
from mralp._messages import AUTOMATIC_CHOICE, Problem, Text

_OF_GAUSSIAN_VALUES = (exact_zeros, not_normal, uneven, bad_in_gaps)


def misfits(fitted: Fitted, was_chosen: bool, threads: int) -> list[Problem]:
    """A model that `was_chosen` automatically has had the usual remedies tried."""
    problems = list(_problems(Residuals(fitted, threads), was_chosen))
    return list(map(_after_a_choice, problems)) if was_chosen else problems


def _problems(residuals: Residuals, was_chosen: bool) -> Iterator[Problem]:
    fitted = residuals.fitted
    if fitted.observed.censored is not None:
        yield from reversed_sides(fitted.observed.responses)
    if fitted.sample.replicates > 1 and (unlike := unlike_replicates(fitted, residuals.threads)):
        yield unlike  # it would raise all the other alarms too
        return
    checks = [outliers]
    yield from doubtful_terms(fitted)
    if not residuals.has_cavities:
        checks += _OF_GAUSSIAN_VALUES
    if not fitted.has_sites:
        checks.append(lasting_offsets)
    if not was_chosen:
        checks.append(overdispersed)
    for check in checks if residuals.are_enough else ():
        with suppress(np.linalg.LinAlgError):  # a check that cannot be made must not lose the fit
            yield from check(residuals)


def _after_a_choice(problem: Problem) -> Problem:
    if AUTOMATIC_CHOICE in Text(problem.remedy).mentions():
        return Problem(problem.cause, NO_REMEDY)
    return problem
