"""Maximum likelihood, for any inference. Vecchia's likelihood finds the way to a few maxima, and
the engine's solver takes the last steps to each."""

from dataclasses import replace
from typing import Any

from mralp._estimate.identifiability import require_information, require_separable, rows_to_fit
from mralp._estimate.responses.starts import ResponseStarts
from mralp._estimate.rounds import Estimate, Rounds
from mralp._estimate.starts import Starts
from mralp._estimate.term_starts import starts_for
from mralp._inference.base import Inference
from mralp._inference.engines.planning import PlanningEngine
from mralp._model.families.base import StandIn
from mralp._model.parameters import Parameter, Values


def search(
    inference: Inference,
    engine: PlanningEngine,
    given: Values,
    free: tuple[Parameter, ...],
    progress: Any,
    near: Values | None = None,
) -> Estimate:
    """Maximise over the parameters that are free or not given, perhaps from `near` the maximum.

    With exact inference and none free, those that are missing come from Vecchia's likelihood alone.
    """
    rows = inference.rows
    family = inference.model.family
    unknown = tuple(key for key in inference.model.keys if key in free or key not in given)
    stand_in = family.stand_in(rows, given, inference.threads)
    measures_field = bool(family.measures_field(rows.responses).all())
    require_information(stand_in.sample, given, unknown, measures_field)
    require_separable(inference.model, rows, unknown)
    if not unknown:
        return _at(inference, engine, stand_in, given, progress)
    kept = rows_to_fit(rows, family)
    copies = len(rows.points) - len(kept)
    distinct = replace(inference, rows=rows.subset(kept)) if copies else inference
    own = family.stand_in(distinct.rows, given, inference.threads) if copies else stand_in
    kind = ResponseStarts if rows.is_stacked else starts_for(inference.model)
    starts = kind(distinct, own, given, unknown, engine.seed, progress)
    first = starts.first(near)
    if inference.is_exact and not free:
        return replace(_at(inference, engine, stand_in, first[0], progress), copies=copies)
    best = _best_maximum(
        distinct, engine, starts, first, free if inference.is_exact else unknown, progress
    )
    if not copies:
        return best
    values = best.values
    evaluations = best.evaluations
    problems = best.problems
    del best  # so that two plans are not held at once
    whole = _at(inference, engine, stand_in, values, progress)
    problems = tuple(dict.fromkeys(problems + whole.problems))
    return replace(whole, evaluations=evaluations, problems=problems, copies=copies)


def _at(
    inference: Inference, engine: PlanningEngine, stand_in: StandIn, values: Values, progress: Any
) -> Estimate:
    rounds = Rounds(inference.started(stand_in, values), engine, values, progress)
    rounds.warm_up()
    return rounds.estimate()


def _best_maximum(
    inference: Inference,
    engine: PlanningEngine,
    starts: Starts,
    first: list[Values],
    free: tuple[Parameter, ...],
    progress: Any,
) -> Estimate:
    def rounds_from(values: Values) -> Rounds:
        return Rounds(inference.started(starts.stand_in, values), engine, values, progress)

    def improved(best: Estimate, values: Values, is_doubtful: bool) -> Estimate:
        best.posterior = best.posterior.on(best.posterior.likelihood)  # which frees its memory
        rounds = rounds_from(values)
        other = best
        if not is_doubtful or rounds.might_reach(best.value):
            other = rounds.maximise(free, starts.curvature, best.value)
        better = other if other.value > best.value else best
        return replace(better, evaluations=best.evaluations + rounds.evaluations)

    best = rounds_from(first[0]).maximise(free, starts.curvature)
    for values in first[1:]:
        best = improved(best, values, is_doubtful=True)
    for values in starts.second(first[0], best):
        best = improved(best, values, is_doubtful=False)
    return best
