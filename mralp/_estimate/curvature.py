"""The curvature for a round's first step, from Fisher's information in Vecchia's likelihood."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from mralp._core.arrays import Floats
from mralp._estimate.optimiser import learn_curvature, newton_step
from mralp._estimate.pilot import PilotSearch
from mralp._estimate.search_space import SearchSpace
from mralp._inference.base import Inferred
from mralp._inference.neighbours import Ordering
from mralp._model.parameters import Parameter
from mralp._progress import SILENT

_SUBSAMPLE = 10_000
# From where a round starts, its gradient there, and the two corners of the box that it stays in.
Curvature = Callable[[Inferred, SearchSpace, Floats, Floats], Floats]


def mended_information(
    pilot: PilotSearch, inferred: Inferred, space: SearchSpace, gradient: Floats, box: Floats
) -> Floats:
    """For Gaussian values, mended by how Vecchia's gradient changes along the coming step.

    The two differ where the model does not fit the data.
    """
    here, curvature, _ = pilot.slope(space, space.start)
    assert curvature is not None
    factor = pilot.sample.size * inferred.posterior.sample.replicates / pilot.sample.values.size
    for _ in range(2):
        step = newton_step(gradient / factor, curvature, *(box - space.start))
        there = pilot.slope(space, space.start + step).gradient
        curvature = learn_curvature(curvature, step, here - there)
    return factor * curvature


def information_of_sites(ordering: Ordering) -> Curvature:
    return partial(with_family, partial(_of_sites, ordering))


def _of_sites(ordering: Ordering, inferred: Inferred, keys: tuple[Parameter, ...]) -> Floats:
    pilot = PilotSearch(inferred.posterior.sample, inferred.model, keys, ordering, SILENT)
    pilot.use(_SUBSAMPLE)
    return pilot.vecchia(inferred.values).score(pilot.model, inferred.values, keys).information


def with_family(
    information: Callable[[Inferred, tuple[Parameter, ...]], Floats],
    inferred: Inferred,
    space: SearchSpace,
    gradient: Floats,
    box: Floats,
) -> Floats:
    """From the information about the covariance, and the spread of the family's scores."""
    own = [key for key in space.moving if key in inferred.model.family.keys]
    shared = tuple(key for key in space.moving if key not in own)
    blocks = [information(inferred, shared)] if shared else []
    if own:
        scores = np.array([inferred.scores[key.kind] for key in own])
        blocks.append(scores @ scores.T)
    jacobian = space.jacobian(inferred.values)
    return jacobian.T @ block_diag(*blocks) @ jacobian
