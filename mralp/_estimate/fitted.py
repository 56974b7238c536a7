"""A fitted model's numbers, and the questions that they answer. Inputs are checked already."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mralp._core.arrays import Flags, Floats
from mralp._data.collection import CollectionSample
from mralp._data.footprint import Footprint
from mralp._data.sample import Sample
from mralp._inference.base import Inference
from mralp._inference.forms import inference_at
from mralp._inference.likelihood import AnyPlan, Likelihood
from mralp._inference.posterior import GaussianPosterior
from mralp._model.distributions.base import Distribution
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Parameter, Values
from mralp._model.predictand import Predictand
from mralp._model.transforms import IDENTITY
from mralp._model.zeros import censored_zeros
from mralp._plan.cluster import gather_plan
from mralp._plan.sums import split_of
from mralp._solver.cluster import ClusterSolver
from mralp._solver.covariance import Covariance
from mralp._solver.joint import prior_covariance, require_room_for_matrix
from mralp._solver.memory import require_memory
from mralp._solver.neighbours.plan import GroupPlan, GroupSize
from mralp._solver.plan import Plan, PlanSize
from mralp._solver.protocol import Size
from mralp._solver.sums.plan import SumPlan
from mralp._solver.workers import Workers
from mralp.approximations import Approximation

_BYTES_A_ROW = 600  # at the peak of joining a plan's parts
_SLOW_TREE = 300_000  # rows
_TOO_LARGE = "Keep its kernel_ and nugget_, and fit with them and optimize=False when it is needed."
_ROWS_ARE_GONE = (
    "This model's rows were on its workers. Fit again, quickly, with kernel=model.kernel_, "
    "nugget=model.nugget_ and optimize=False, and save the model before the client closes."
)


@dataclass(eq=False)
class FitRecord:
    """How a fit went."""

    approximation: Approximation
    seed: int
    free: tuple[Parameter, ...]
    evaluations: int
    problems: tuple[str, ...]
    errors: Values | None = None  # computed when first wanted
    misfits: tuple[str, ...] = ()  # how the data do not follow the model
    copies: int = 0  # the repeated rows that the search left out
    principal_errors: list[Values] | None = None  # computed when first wanted, and never stored


@dataclass(eq=False)
class Fitted:
    """Threads may share it: what it fills in later is the same whoever computes it."""

    model: Model
    values: Values
    observed: Sample  # in the user's units
    posterior: GaussianPosterior
    record: FitRecord
    workers: Workers | None = None  # who hold the subtrees or the groups, if not this machine
    _local: "Fitted | None" = None

    @property
    def sample(self) -> Sample:
        """The rows as the solver sees them."""
        return self.posterior.sample

    @property
    def covariance(self) -> Covariance:
        return self.posterior.covariance

    @property
    def nugget(self) -> float:
        return float(self.posterior.nugget)

    def new_error(self, values: Values) -> float:
        """The error variance of a new observation, at some parameters."""
        return float(values[NUGGET])

    @property
    def estimates_errors(self) -> bool:
        return NUGGET in self.record.free

    @property
    def has_sites(self) -> bool:
        return self.model.family.needs_sites(self.observed.censored)

    @property
    def is_gaussian(self) -> bool:
        """Whether the user asked for no family and no censoring. Zeros may still need sites."""
        if not self.has_sites:
            return True
        limits = self.observed.responses.censored != 0
        only_zeros = bool((limits == censored_zeros(self.model, self.observed)).all())
        return self.model.family.is_conjugate and only_zeros

    @property
    def sizes(self) -> Size:
        return self.posterior.likelihood.solver.sizes

    @property
    def solver_name(self) -> str:
        plan = self.posterior.likelihood.plan
        blocks = plan.sizes.blocks if isinstance(plan, SumPlan) else (self.sizes,)
        if any(isinstance(each, GroupSize) for each in blocks):
            return "neighbours"
        has_levels = any(isinstance(each, PlanSize) and each.levels for each in blocks)
        knots = plan.knots.values() if isinstance(plan, SumPlan) else ()
        return "tree" if has_levels or any(each.of_rows is None for each in knots) else "exact"

    @property
    def plan(self) -> AnyPlan:
        """Ask `on_one_machine` first."""
        assert self.posterior.likelihood.plan is not None
        return self.posterior.likelihood.plan

    @cached_property
    def main_field(self) -> tuple[list[int], Covariance | None]:
        """The dimensions in which distance counts most, and the stationary field there, if any."""
        covariance = self.covariance.typical
        if covariance.is_stationary:
            return list(range(covariance.dimensions)), covariance
        split = split_of(self.sample.unlabelled, covariance.unmultiplied)
        if not split.main:
            return list(range(self.model.field.space.dimensions)), None
        return list(split.dimensions), split.field(covariance.unmultiplied)

    @cached_property
    def _footprint(self) -> Footprint | None:
        dimensions, field = self.main_field
        return None if field is None else Footprint(self.sample.points[:, dimensions], field)

    def are_far(self, points: Floats) -> Flags:
        """From all the data."""
        if self._footprint is None:
            return np.zeros(len(points), bool)
        return self._footprint.are_far(points.take(self.main_field[0], axis=1))

    @cached_property
    def observed_range(self) -> tuple[float, float]:
        """For an effort of one."""
        rows = self.observed.responses
        rates = rows.values / rows.effort
        return float(rates.min()), float(rates.max())

    def inference(self, threads: int) -> Inference:
        """For other parameters or values, on the fitted plan."""
        return inference_at(self.posterior, self.model, self.observed, threads)

    def predictand(self, is_new: bool, latent: bool = False) -> Predictand:
        """With a link the default is the expected observation; after a transform it is not."""
        link = IDENTITY if latent else self.model.link
        family = self.model.family
        replicates = self.sample.replicates
        if is_new:
            error = self.new_error(self.values)
            has_errors = not latent or family.link is None
            return Predictand(link, error, family if has_errors else None, replicates)
        if family.link is not None and not latent:
            return self.expected_value()
        return Predictand(link, replicates=replicates)

    def expected_value(self) -> Predictand:
        """Of a new observation, given trend + field."""
        error = self.new_error(self.values)
        return Predictand(self.model.link, error, None, self.sample.replicates, True)

    def new_values(self, rows: Sample, mean: Floats, variance: Floats) -> Distribution:
        """Of values that are measured as these rows were, from the moments of trend + field."""
        if rows.noise is not None:
            variance = variance + rows.noise * self.model.transform.slope(rows.values[:, 0]) ** 2
        shares = self.model.local_variance.factors(rows.points)[1]
        predictand = self.predictand(is_new=True)._replace(replicates=rows.replicates)
        return predictand.given(mean, variance, shares, rows.effort)

    def require_one_replicate(self, question: str) -> None:
        if self.sample.replicates > 1:
            raise ValueError(
                f"{question} takes one field, and this model has {self.sample.replicates:,}. "
                f"Fit the "
                "column that you want, quickly, with kernel=model.kernel_, nugget=model.nugget_ "
                "and optimize=False."
            )

    def on_one_machine(self, question: str) -> "Fitted":
        """For the questions that a cluster does not answer."""
        if isinstance(self.sample, CollectionSample):
            self.sample.partitions.refuse(question)
        return self.gathered()

    def gathered(self) -> "Fitted":
        """The same model without its cluster, even if that has to send all the rows."""
        if self.workers is None:
            return self
        if not isinstance(self.sample, CollectionSample):
            self._local = self._local or self.on_plan(self.plan)
            return self._local
        solver = self.posterior.likelihood.solver
        assert isinstance(solver, ClusterSolver)
        self.workers.require_open(_ROWS_ARE_GONE)
        require_memory(
            _BYTES_A_ROW * self.sample.size, "Bringing the model to the client", _TOO_LARGE
        )
        return self.on_plan(gather_plan(solver))

    def on_plan(self, plan: AnyPlan) -> "Fitted":
        """The same model on this machine."""
        sample = self.sample.gathered()
        observed = sample if self.observed is self.sample else self.observed.gathered()
        posterior = self.posterior.on(Likelihood.on(sample, plan, self.model.method))
        return Fitted(self.model, self.values, observed, posterior, self.record)

    def for_few_targets(self) -> "Fitted":
        """With neighbours that krige in the place of a large tree, which would pass all the rows.

        They see less well across wide gaps.
        """
        plan = self.plan
        if isinstance(plan, GroupPlan) and plan.kriges_on_tree and plan.size > _SLOW_TREE:
            return self.on_plan(replace(plan, tree=None))
        return self

    def prior_covariance(self, a: Floats, b: Floats | None, threads: int) -> Floats:
        """Between two sets of points, or within one. Other plans have none but the kernel's own."""
        if isinstance(self.plan, Plan):
            return prior_covariance(self.plan, self.covariance, a, b, threads)
        b = a if b is None else b
        require_room_for_matrix(len(a), len(b), 0)
        return self.covariance(a, b)

    def current(self) -> "Fitted":
        """Itself, or the same model on this machine once its client is closed."""
        workers = self.workers
        return self if workers is None or workers.are_open else self.gathered()
