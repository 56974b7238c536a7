"""The check that places which are measured again and again have no lasting offsets."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import chdtri

from mralp._assess.diagnostics.neighbour_residuals import FALSE_ALARMS
from mralp._assess.diagnostics.residuals import Residuals
from mralp._core.arrays import Floats
from mralp._data.collection import CollectionSample
from mralp._estimate.fitted import Fitted
from mralp._messages import Problem

_FEWEST_VISITS = 10  # to a place
_FEWEST_PLACES = 5
_CONTRASTS = 24
_UNDERSTATED = 2.0  # a ratio of two variances


def lasting_offsets(residuals: Residuals) -> Iterator[Problem]:
    """A score test. With Z some contrasts of the places, Zᵀ Σ⁻¹ r has the covariance Zᵀ Σ⁻¹ Z."""
    fitted = residuals.fitted
    sample = fitted.sample
    space = fitted.model.field.space
    if space.coordinates < 3 or isinstance(sample, CollectionSample):
        return
    horizontal = 2 + space.on_sphere
    if _estimates_offsets(fitted, horizontal):
        return
    places = pd.DataFrame(sample.points[:, :horizontal])
    place = places.groupby(list(places), sort=False).ngroup().to_numpy()
    visited = np.flatnonzero(np.bincount(place) >= _FEWEST_VISITS)
    if len(visited) < _FEWEST_PLACES:
        return
    rng = np.random.default_rng(fitted.record.seed)
    count = min(len(visited), _CONTRASTS)
    contrasts = np.zeros((place.max() + 1, count))
    contrasts[visited, rng.permutation(len(visited)) % count] = rng.choice([-1, 1], len(visited))
    columns = np.hstack([sample.basis, contrasts[place], sample.residuals[:, :1]])
    solver = fitted.posterior.likelihood.solver
    posterior = fitted.posterior.evaluation(residuals.threads).posterior
    gram = posterior.with_data(solver.place(columns), residuals.threads).gram
    terms = sample.basis.shape[1]
    explained, rank = _explained(gram, terms + count)
    by_trend, trend_rank = _explained(gram, terms)
    squares = explained - by_trend
    freedom = rank - trend_rank
    if freedom > 0 and squares > max(chdtri(freedom, FALSE_ALARMS), _UNDERSTATED * freedom):
        yield Problem(
            "The errors are correlated within a place: the places' lasting offsets vary "
            f"{squares / freedom:.1f} times as much as the model allows. Intervals at a new place, "
            "and those of averages along the last coordinate most of all, are too narrow.",
            "Add a random effect of the places to the kernel, or a field of the first two "
            "coordinates alone.",
        )


def _estimates_offsets(fitted: Fitted, horizontal: int) -> bool:
    """Whether a lasting field has a free variance, which leaves the test's score near zero."""
    field = fitted.model.field
    return any(
        addend.inputs == list(range(horizontal)) and field.variance(term) in fitted.record.free
        for term, addend in zip(field.addends, fitted.covariance.addends, strict=True)
    )


def _explained(gram: Floats, count: int) -> tuple[float, int]:
    """The sum of squares that the first columns explain of the last one, and their rank."""
    scale = np.sqrt(gram.diagonal()[:count])
    right = gram[:count, -1] / scale
    solved, _, rank, _ = np.linalg.lstsq(gram[:count, :count] / scale / scale[:, None], right, 1e-9)
    return float(right @ solved), int(rank)
