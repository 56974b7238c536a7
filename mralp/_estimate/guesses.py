"""The likeliest of the components' first guesses, by Vecchia's likelihood."""

from collections import defaultdict
from typing import Any

import numpy as np

from mralp._data.sample import Sample
from mralp._inference.engines.vecchia import VecchiaEngine
from mralp._inference.neighbours import Ordering, Subsample
from mralp._model.field.ellipsoids import ANGLES
from mralp._model.field.guesses import guess_at, guessed_ranges, guessed_shapes
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Values, can_rescale, rescaled
from mralp._plan.resolution import isotropic_frame

_GRID_NEIGHBOURS = 10
_STARTS_OF_A_KIND = 2


def best_guesses(
    sample: Sample, model: Model, known: Values, subsample: Subsample, ordering: Ordering
) -> list[Values]:
    """The best guesses at the parameters that are not known.

    The likelihood may have a maximum for a short and for a long range, and for each order of a
    sum's parts from short to long. So each such kind of guess sends its own best.
    """
    missing = tuple(key for key in model.keys if key not in known)
    if not missing:
        return [known]
    spread = float(np.mean(sample.residuals**2)) or 1.0
    shapes = list(guessed_shapes(model.field, sample.points))
    if not any(key.kind in ("length_scale", *ANGLES) for key in missing):
        shapes = shapes[:1]
    engine = VecchiaEngine(ordering, subsample, _GRID_NEIGHBOURS)
    by_kind: dict[Any, list[tuple[float, Values]]] = defaultdict(list)
    for shape in shapes:
        typical = guess_at(model.field, shape, [1.0] * len(model.field.parts), 1, spread) | known
        frame = isotropic_frame(sample.points, model.covariance(typical))
        vecchia = engine.likelihood(
            sample, model.covariance(typical), typical[NUGGET], model.method
        )
        seen = set()
        best: dict[Any, tuple[float, Values]] = {}
        for kind, lengths, ratio in guessed_ranges(
            model.field, *vecchia.distances(frame), model.nugget.guesses
        ):
            values = guess_at(model.field, shape, lengths, ratio, spread, known)
            if (numbers := tuple(values.values())) in seen:
                continue
            seen.add(numbers)
            score = vecchia.score(model, values)
            scored = score.value, values
            if can_rescale(missing, values, sample.noise):
                scored = score.rescaled_value, rescaled(values, score.scale)
            if kind not in best or scored[0] > best[kind][0]:
                best[kind] = scored
        for kind, scored in best.items():
            by_kind[kind].append(scored)
    ranked = (sorted(scored, key=lambda pair: -pair[0]) for scored in by_kind.values())
    return [values for scored in ranked for _, values in scored[:_STARTS_OF_A_KIND]]
