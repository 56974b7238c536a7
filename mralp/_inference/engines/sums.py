"""The engine for a model of several terms. It leaves the main ones to another engine."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mralp._data.collection import CollectionSample
from mralp._data.sample import Sample
from mralp._inference.engines.neighbours import NeighbourEngine, PresetEngine
from mralp._inference.engines.planning import PlanningEngine
from mralp._inference.engines.tree import tree_engine
from mralp._inference.likelihood import Likelihood, PlannedFor
from mralp._messages import Argument, InputError, Text
from mralp._model.field.component import Field
from mralp._plan.adaptive import plan_exact
from mralp._plan.resolution import detail_at, even_spacing, isotropic_frame
from mralp._plan.sums import Split, count_places, knots_of_all, split_of
from mralp._solver.covariance import Covariance
from mralp._solver.local import require_room_for_leaf
from mralp._solver.memory import require_memory
from mralp._solver.neighbours.dense import MOST_PLACES
from mralp._solver.neighbours.plan import GroupPlan
from mralp._solver.places import rows_by_place
from mralp._solver.plan import Plan
from mralp._solver.sums.blocks import NARROW
from mralp._solver.sums.plan import Block, Knots, SumPlan
from mralp.approximations import Adaptive, Approximation, Neighbours, Preset, resolve

_EXACT = resolve("exact")
_DENSE_UP_TO = 5000  # rows, if a split would leave nearly as many columns
_DENSE_AT_MOST = 10_000
_ROWS_A_KNOT = 6  # with fewer, one dense matrix is the quicker
_DENSE_BLOCK = 300  # rows of one class among many
_DENSE_ENTRIES = 60_000_000  # of all such classes
_QUICKER_DENSELY = 3000  # values of several responses, than by the many neighbours that they need
_WORTH_GROUPS = 2e9  # rows x sparse columns², which the tree takes as dense ones
_WORTH_A_SPLIT = 0.01  # the most that knots may lose for each row, if a solver could take all
_NEAR = 0.7  # how far, in logarithms, a term may move before its knots are stale


@dataclass(frozen=True, kw_only=True)
class SumEngine(PlanningEngine):
    inner: PlanningEngine
    shape: Covariance  # the model's, at any values
    is_plain: bool  # whether the inner engine could take it whole
    may_be_dense: bool

    def _is_dense(self, sample: Sample) -> bool:
        if self.inner.is_fixed(sample):
            return True
        if self.is_plain or not self.may_be_dense or sample.size > _DENSE_UP_TO:
            return False
        if self.shape.has_products and not isinstance(self.inner, NeighbourEngine):
            return True
        main = split_of(sample.unlabelled, self.shape).main
        others = (x for i, x in enumerate(self.shape.addends) if x.terms and i not in main)
        return sum(count_places(sample.points, addend) for addend in others) > sample.size / 3

    def _is_dearer_than_dense(self, plan: SumPlan, covariance: Covariance) -> bool:
        knots = sum(len(each.rows) for each in plan.knots.values() if each.of_rows is None)
        knots *= max(covariance.responses, 1)
        may_be_dense = self.may_be_dense and not self.is_plain and bool(plan.main)
        return may_be_dense and plan.size <= min(_ROWS_A_KNOT * knots, _DENSE_AT_MOST)

    def likelihood(
        self, sample: Sample, covariance: Covariance, nugget: float, method: str
    ) -> Likelihood:
        if self.is_plain and (self.inner.is_fixed(sample) or isinstance(sample, CollectionSample)):
            return self.inner.likelihood(sample, covariance, nugget, method)
        fields = any(addend.active for addend in covariance.addends)
        if fields and self._is_dense(sample):
            return Likelihood.on(sample, _dense_plan(sample, covariance), method)
        split = split_of(sample.points, covariance)
        plan = None
        if not (self.is_plain and len(split.main) == len(covariance.addends)):
            plan = self.plan(sample, covariance, nugget, split)
        if plan is None:
            return self.inner.likelihood(sample, covariance, nugget, method)
        if self._is_dearer_than_dense(plan, covariance):
            return Likelihood.on(sample, _dense_plan(sample, covariance), method)
        error = float(np.max(sample.planning_errors(nugget, covariance.variance)))
        likelihood = Likelihood.on(sample, plan, method, self.workers)
        return replace(likelihood, planned_for=PlannedFor(covariance, error))

    def plan(
        self, sample: Sample, covariance: Covariance, nugget: float, split: Split
    ) -> SumPlan | None:
        """None if the inner engine had better take the whole."""
        points = sample.points
        detail = None if self._is_dense(sample) else float(getattr(self.approximation, "detail", 1))
        error = _left_of_a_row(sample, covariance, nugget, split)
        knots, loss = knots_of_all(points, covariance, split.main, error, detail)
        if self.is_plain and loss > _WORTH_A_SPLIT * sample.size:
            return None
        blocks = []
        for rows in rows_by_place(points[:, list(split.classes)]):
            plan: Any = None
            if split.main:
                engine = self._for_block(sample, covariance, knots, len(rows))
                own = sample.bare(rows, split.dimensions)
                plan = engine.likelihood(own, split.field(covariance), nugget, "ml").plan
            blocks.append(Block(rows, _fit_for_columns(plan, covariance, knots, sample.size)))
        return SumPlan(points, *split, tuple(blocks), knots, loss)

    def _for_block(
        self,
        sample: Sample,
        covariance: Covariance,
        knots: dict[int, Knots],
        rows: int,
    ) -> PlanningEngine:
        """Neighbours serve products far better than the tree does, and keep sparse columns so."""
        inner = replace(self.inner, workers=None)
        if self._is_dense(sample):
            return tree_engine(_EXACT, self.seed, self.threads)
        sparse = sum(len(each.rows) for each in knots.values() if each.of_rows is not None)
        wants_groups = covariance.has_products or sample.size * sparse**2 > _WORTH_GROUPS
        if isinstance(inner, PresetEngine) and wants_groups and not self.is_plain:
            return NeighbourEngine(inner.approximation, self.seed, self.threads)
        if not self.may_be_dense or rows == sample.size or sample.size <= _DENSE_UP_TO:
            return inner
        # Each region of a tree passes on a matrix of all pairs of columns.
        dense = max(_DENSE_BLOCK, 2 * sum(len(each.rows) for each in knots.values()))
        dense = min(dense, _DENSE_ENTRIES // sample.size + _DENSE_BLOCK)
        if isinstance(inner, PresetEngine):
            return replace(inner, adaptive=replace(inner.adaptive, exact_up_to=dense))
        assert isinstance(inner.approximation, Adaptive)
        return replace(inner, approximation=replace(inner.approximation, exact_up_to=dense))

    def is_stale(
        self,
        likelihood: Likelihood,
        sample: Sample,
        covariance: Covariance,
        nugget: float,
        strict: bool = False,
    ) -> bool:
        plan = likelihood.plan
        if likelihood.planned_for is None or not isinstance(plan, SumPlan):
            return self.inner.is_stale(likelihood, sample, covariance, nugget, strict)
        before, error = likelihood.planned_for
        for number, knots in plan.knots.items():
            old, new = before.typical.addends[number], covariance.typical.addends[number]
            if knots.of_rows is None and _distance(old, new) > _NEAR:
                return True
        if not plan.main:
            return False
        split = Split(plan.main, plan.dimensions, plan.classes)
        rows = sample.bare(max((block.rows for block in plan.blocks), key=len), split.dimensions)
        own = replace(likelihood, planned_for=PlannedFor(split.field(before), error))
        return self.inner.is_stale(own, rows, split.field(covariance), nugget, strict)

    def used_for(self, likelihood: Likelihood) -> Approximation:
        plan = likelihood.plan
        if not isinstance(plan, SumPlan):
            return self.inner.used_for(likelihood)
        if self._is_dense(likelihood.sample):
            return _EXACT
        if any(isinstance(block.plan, GroupPlan) for block in plan.blocks):
            return self.approximation
        return self.inner.adaptive if isinstance(self.inner, PresetEngine) else self.approximation

    def is_fixed(self, sample: Sample) -> bool:
        return self._is_dense(sample)

    def takes_sites(self, sample: Sample) -> bool:
        if self.is_plain:
            return self.inner.takes_sites(sample)
        return not isinstance(self.inner, NeighbourEngine) or isinstance(self.inner, PresetEngine)

    def with_sites(self) -> PlanningEngine:
        inner = self.inner.with_sites()
        return replace(self, inner=inner, approximation=inner.approximation)

    def needs_rows_here(self, sample: Sample) -> bool:
        return not self.is_plain or self.inner.needs_rows_here(sample)

    def check(self, sample: Sample) -> None:
        if self.is_plain:
            self.inner.check(sample)


def is_automatic(used: Approximation) -> bool:
    return isinstance(used, Adaptive | Neighbours | Preset) or used == _EXACT


def require_automatic(used: Approximation) -> None:
    if not is_automatic(used):
        raise InputError(
            f"{type(used).__name__} takes a sum of kernels that act on all the coordinates, and no "
            "product, by, Smooth or RandomEffect.",
            Text("Use ", Argument("approximation", "balanced"), "."),
        )


def for_terms(engine: PlanningEngine, field: Field, always: bool = False) -> PlanningEngine:
    """The engine itself, if it can take any covariance that these terms make."""
    used = engine.approximation
    directional = sum(bool(field.anisotropy(number)) for number in range(len(field.parts)))
    may_be_unlike = len(field.parts) > 1 and directional and is_automatic(used)
    if field.is_plain and not (may_be_unlike or always):
        return engine
    require_automatic(used)
    return SumEngine(
        used,
        engine.seed,
        engine.threads,
        engine.workers,
        inner=engine,
        shape=field.covariance(dict.fromkeys(field.keys, 1.0)),
        is_plain=field.is_plain and not always,
        may_be_dense=isinstance(engine, PresetEngine),
    )


def _dense_plan(sample: Sample, covariance: Covariance) -> SumPlan:
    require_room_for_leaf(sample.size)
    products = tuple(i for i, addend in enumerate(covariance.addends) if addend.terms)
    block = Block(np.arange(sample.size), plan_exact(sample.points))
    return SumPlan(sample.points, products, tuple(range(covariance.dimensions)), (), (block,), {})


def _left_of_a_row(sample: Sample, covariance: Covariance, nugget: float, split: Split) -> float:
    """Its errors, and the detail of the main field between rows."""
    errors = sample.error_variances(nugget)
    if covariance.row_errors is not None:
        errors = errors + covariance.row_errors.diagonal().min()
    error = 1 / np.mean(1 / np.maximum(errors, 1e-9 * covariance.variance))
    if not split.main:
        return float(error)
    field = split.field(covariance).typical
    points = covariance.unlabelled(sample.points.take(split.dimensions, axis=1))
    frame = isotropic_frame(points, field)
    spacing = even_spacing(points, len(points), frame)
    return float(error + detail_at(field.in_frame(frame), np.array([spacing]))[0])


def _fit_for_columns(
    plan: Plan | GroupPlan | None, covariance: Covariance, knots: dict[int, Knots], rows: int
) -> Plan | GroupPlan | None:
    """Groups do their own kriging of products, and beside many columns.

    In a volume that is exact if the `rows` of all the blocks are few.
    """
    columns = sum(len(each.rows) for each in knots.values()) * max(covariance.responses, 1)
    if covariance.responses:
        purpose = f"{columns:,} levels and knots of all the responses"
        require_memory(48.0 * columns**2, purpose, "Merge some levels, or use fewer responses.")
    if isinstance(plan, Plan):
        purpose = f"{columns:,} levels and knots on {plan.size:,} rows of the tree"
        require_memory(32.0 * plan.size * columns, purpose, "Merge some levels, or use fewer rows.")
    if isinstance(plan, GroupPlan) and (covariance.has_products or columns > NARROW):
        is_dense = rows <= MOST_PLACES and covariance.unlabelled(plan.points).shape[1] > 2
        is_dense |= bool(covariance.responses) and rows <= _QUICKER_DENSELY
        return replace(plan, tree=None, kriges_densely=is_dense)
    return plan


def _distance(old: Covariance, new: Covariance) -> float:
    """The largest change in the logarithm of a product's variance or of its reach."""
    ratios = [new.variance / old.variance]
    for before, after in zip(old.terms, new.terms, strict=True):
        reaches = (np.linalg.norm(term.metric, axis=0) for term in (before, after))
        ratios += [b / a for a, b in zip(*reaches, strict=True) if a]
    return float(abs(np.log(ratios)).max())
