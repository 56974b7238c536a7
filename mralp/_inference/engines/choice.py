"""The engine of an approximation."""

from mralp._data.sample import Sample
from mralp._inference.engines.neighbours import NeighbourEngine, PresetEngine
from mralp._inference.engines.planning import PlanningEngine
from mralp._inference.engines.tree import tree_engine
from mralp._plan.resolution import MOST_DIMENSIONS
from mralp._solver.workers import Workers
from mralp.approximations import Adaptive, Approximation, Neighbours, Preset, resolve


def engine_for(
    approximation: Approximation, seed: int, threads: int, workers: Workers | None = None
) -> PlanningEngine:
    if isinstance(approximation, Preset):
        neighbours = approximation.neighbours
        return PresetEngine(neighbours, seed, threads, workers, adaptive=approximation.tree)
    if isinstance(approximation, Neighbours):
        return NeighbourEngine(approximation, seed, threads, workers)
    return tree_engine(approximation, seed, threads, workers)


def coarse_engine(sample: Sample, has_sites: bool, seed: int, threads: int) -> PlanningEngine:
    """Good enough to compare models on."""
    if sample.points.shape[1] > MOST_DIMENSIONS:
        return engine_for(resolve("exact" if has_sites else "fast"), seed, threads)
    detail = 0.5 if sample.size > 1000 else 1
    return engine_for(Adaptive(detail=detail, exact_up_to=200), seed, threads)
