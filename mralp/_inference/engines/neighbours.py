"""Groups of neighbours, here or on Dask; and the presets' choice between them and the tree."""

from dataclasses import dataclass, replace

import numpy as np

from mralp._data.collection import CollectionSample
from mralp._data.sample import Sample
from mralp._inference.engines.planning import PlanningEngine
from mralp._inference.engines.tree import TreeEngine, tree_engine
from mralp._inference.likelihood import Likelihood, PlannedFor
from mralp._messages import Argument, InputError, Text
from mralp._plan.neighbours import plan_neighbours
from mralp._plan.resolution import MOST_DIMENSIONS
from mralp._solver.covariance import Covariance
from mralp._solver.neighbours.plan import GroupPlan
from mralp.approximations import Adaptive, Approximation, Neighbours, resolve

_TREE_UP_TO = 20_000  # rows
_EXACT_UP_TO = 4000  # rows, in dimensions too many for the tree, where neighbours would not do


@dataclass(frozen=True)
class NeighbourEngine(PlanningEngine):
    approximation: Neighbours

    def likelihood(
        self, sample: Sample, covariance: Covariance, nugget: float, method: str
    ) -> Likelihood:
        likelihood = self._grouped(sample, covariance, nugget, method, insist=True)
        assert likelihood is not None
        return likelihood

    def _grouped(
        self, sample: Sample, covariance: Covariance, nugget: float, method: str, insist: bool
    ) -> Likelihood | None:
        errors = sample.error_variances(nugget)
        detail = float(self.approximation.detail)
        plan = plan_neighbours(sample.points, covariance, errors, detail, insist, self.threads)
        if plan is None:
            return None
        error = float(np.max(sample.planning_errors(nugget, covariance.variance)))
        likelihood = Likelihood.on(sample, plan, method, self.workers)
        return replace(likelihood, planned_for=PlannedFor(covariance, error))

    def takes_sites(self, sample: Sample) -> bool:
        return False

    def with_sites(self) -> PlanningEngine:
        raise InputError(
            "Neighbours take Gaussian values that are all known, and no other family or censored "
            "rows.",
            Text("Use ", Argument("approximation", "balanced"), ", which then takes the tree."),
        )

    def needs_rows_here(self, sample: Sample) -> bool:
        return True


@dataclass(frozen=True, kw_only=True)
class PresetEngine(NeighbourEngine):
    """Neighbours wherever they are accurate enough, as they are then the cheaper."""

    adaptive: Adaptive

    @property
    def _tree(self) -> TreeEngine:
        return tree_engine(self.adaptive, self.seed, self.threads, self.workers)

    def _keeps_tree(self, sample: Sample) -> bool:
        if _is_beyond_tree(sample) or sample.is_stacked:
            return self._tree.is_fixed(sample)
        return sample.size <= _TREE_UP_TO or isinstance(sample, CollectionSample)

    def likelihood(
        self, sample: Sample, covariance: Covariance, nugget: float, method: str
    ) -> Likelihood:
        recipe = sample, covariance, nugget, method
        if self._keeps_tree(sample):
            return self._tree.likelihood(*recipe)
        if not _is_beyond_tree(sample):
            return self._grouped(*recipe, insist=False) or self._tree.likelihood(*recipe)
        exact = tree_engine(resolve("exact"), self.seed, self.threads)
        grouped = self._grouped(*recipe, insist=sample.size > _EXACT_UP_TO)
        return grouped or exact.likelihood(*recipe)

    def used_for(self, likelihood: Likelihood) -> Approximation:
        if isinstance(likelihood.plan, GroupPlan):
            return self.approximation
        sample = likelihood.sample
        is_exact = _is_beyond_tree(sample) and not self._keeps_tree(sample)
        return resolve("exact") if is_exact else self.adaptive

    def is_fixed(self, sample: Sample) -> bool:
        return self._tree.is_fixed(sample)

    def takes_sites(self, sample: Sample) -> bool:
        return self.is_fixed(sample) or not _is_beyond_tree(sample)

    def with_sites(self) -> PlanningEngine:
        return self._tree

    def needs_rows_here(self, sample: Sample) -> bool:
        return _is_beyond_tree(sample)

    def check(self, sample: Sample) -> None:
        if self._keeps_tree(sample):
            self._tree.check(sample)


def _is_beyond_tree(sample: Sample) -> bool:
    return bool(sample.unlabelled.shape[1] > MOST_DIMENSIONS)
