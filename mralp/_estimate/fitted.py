"""A fitted model's numbers, and the questions that they answer. Inputs are checked already."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.collection import CollectionSample
from mralp._data.footprint import Footprint
from mralp._data.responses import Responses
from mralp._data.sample import Sample, column_chunks
from mralp._data.targets import Targets
from mralp._inference.evaluation import Evaluation
from mralp._inference.likelihood import Likelihood
from mralp._inference.propagation import Propagation, cavities_of
from mralp._model.distributions.base import Distribution
from mralp._model.families.base import Family
from mralp._model.families.sites import Cavities
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Parameter, Values
from mralp._model.predictand import Predictand
from mralp._model.transforms import IDENTITY
from mralp._plan.cluster import gather_plan
from mralp._progress import progress_bar
from mralp._solver.cluster import ClusterSolver
from mralp._solver.covariance import Covariance
from mralp._solver.local import LocalPosterior
from mralp._solver.memory import require_memory
from mralp._solver.plan import Plan, PlanSize
from mralp._solver.protocol import Coefficients, Prior
from mralp._solver.workers import Workers
from mralp.approximations import Approximation

_LONG_PREDICTION = 100_000  # targets
# A larger model at given parameters may be wanted for its likelihood alone, and saves the memory.
_READY_TO_PREDICT = 500_000
_BYTES_A_ROW = 600  # at the peak of joining a plan's parts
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


@dataclass(eq=False)
class Fitted:
    """Threads may share it: what it fills in later is the same whoever computes it."""

    model: Model
    values: Values
    record: FitRecord
    likelihood: Likelihood
    _evaluation: Evaluation | None = None
    _local: "Fitted | None" = None
    keeps_prior: bool = True
    _observed: Sample | None = None
    workers: Workers | None = None  # who hold the subtrees, if not this machine

    @property
    def observed(self) -> Sample:
        """The rows in the user's units. `sample` has them as the solver sees them."""
        return self._observed or self.sample

    @property
    def has_sites(self) -> bool:
        return self.model.family.needs_sites(self.observed.censored)

    @property
    def held_prior(self) -> Prior | None:
        return None if self._evaluation is None else self._evaluation.prior

    def log_likelihood(self, threads: int) -> float:
        return self.evaluation(threads, keep=False).value + self.sample.log_jacobian

    @property
    def sample(self) -> Sample:
        return self.likelihood.sample

    @property
    def sizes(self) -> PlanSize:
        return self.likelihood.solver.sizes

    @cached_property
    def covariance(self) -> Covariance:
        return self.model.covariance(self.values)

    @cached_property
    def footprint(self) -> Footprint:
        return Footprint(self.sample.points, self.covariance)

    @property
    def nugget(self) -> float:
        return float(self.values[NUGGET])

    @property
    def plan(self) -> Plan:
        """Ask `on_one_machine` first."""
        assert self.likelihood.plan is not None
        return self.likelihood.plan

    def on_one_machine(self, question: str) -> "Fitted":
        """For the questions that a cluster does not answer."""
        if isinstance(self.sample, CollectionSample):
            self.sample.partitions.refuse(question)
        return self.gathered()

    def require_one_field(self, question: str) -> None:
        if self.sample.fields > 1:
            raise ValueError(
                f"{question} takes one field, and this model has {self.sample.fields:,}. Fit the "
                "column that you want, quickly, with kernel=model.kernel_, nugget=model.nugget_ "
                "and optimize=False."
            )

    def gathered(self) -> "Fitted":
        """The same model without its cluster, even if that has to send all the rows."""
        sample = self.sample
        solver = self.likelihood.solver
        if self.workers is None:
            return self
        if not isinstance(sample, CollectionSample):
            self._local = self._local or self.moved(sample.gathered(), self.plan)
            return self._local
        assert isinstance(solver, ClusterSolver)
        self.workers.require_open(_ROWS_ARE_GONE)
        require_memory(_BYTES_A_ROW * sample.size, "Bringing the model to the client", _TOO_LARGE)
        return self.moved(sample.gathered(), gather_plan(solver))

    def moved(self, sample: Sample, plan: Plan) -> "Fitted":
        """To the same rows on this machine, perhaps on another plan."""
        observed = self._observed and self._observed.gathered()
        likelihood = Likelihood.on(sample, plan, self.model.method)
        return replace(
            self,
            likelihood=likelihood,
            _evaluation=None,
            _local=None,
            workers=None,
            _observed=observed,
        )

    def current(self) -> "Fitted":
        """Itself, or the same model on this machine once its client is closed."""
        workers = self.workers
        return self if workers is None or workers.are_open else self.gathered()

    def evaluation(self, threads: int, keep: bool = True) -> Evaluation:
        """At the fitted parameters, made on first use. `keep` insists that it can predict."""
        found = self._evaluation
        if found is None or (keep and not found.kept):
            keep = keep or self.sample.size <= _READY_TO_PREDICT
            found = self.likelihood(
                self.covariance, self.nugget, threads, keep=keep, keep_prior=self.keeps_prior
            )
            self._evaluation = found
        return found

    def propagation(self, threads: int) -> Propagation:
        """For a model with sites."""
        return Propagation(self.model.gaussian(self.observed), self.model, self.likelihood, threads)

    def cavities(self, threads: int) -> Cavities:
        found = cavities_of(self.likelihood, self.evaluation(threads), self.nugget, threads)
        return found._replace(anchor=self.sample.error_variances(self.nugget))

    def predictand(self, is_new: bool, latent: bool = False) -> Predictand:
        link = IDENTITY if latent else self.model.link
        if not is_new:
            return Predictand(link, fields=self.sample.fields)
        family: Family | None = self.model.family
        if latent and self.model.family.link is not None:
            family = None
        return Predictand(link, self.nugget, family, self.sample.fields)

    def new_values(self, rows: Responses, mean: Floats, variance: Floats) -> Distribution:
        """With sites: of values measured as these rows were, given trend + field there."""
        variance = variance + rows.noise * self.model.transform.slope(rows.values) ** 2
        return self.predictand(is_new=True).given(mean, variance, effort=rows.effort)

    def local_posterior(self, threads: int) -> tuple[LocalPosterior, Coefficients]:
        """Of the first field alone: the others have the same uncertainty."""
        evaluation = self.evaluation(threads)
        if self.sample.fields > 1:
            first = self.likelihood.with_responses(self.sample.values[:, :1])[0]
            evaluation = first.like(evaluation, threads)
        assert isinstance(evaluation.posterior, LocalPosterior)
        return evaluation.posterior, evaluation.coefficients()

    def predict(
        self,
        targets: Targets,
        variances: bool,
        threads: int,
        verbose: bool = False,
        responses: Floats | None = None,
    ) -> Floats:
        """As rows: a mean for each field or other response, and the variance if asked for."""
        evaluation = self.evaluation(threads)
        least_squares = self.sample.least_squares
        if responses is not None:
            others, least_squares = self.likelihood.with_responses(responses)
            evaluation = others.like(evaluation, threads)
        size = len(targets.points)
        means = least_squares.shape[1]
        last = evaluation.blocks[-1]
        results = np.empty((means + variances, size))
        shown = verbose and size > _LONG_PREDICTION
        with progress_bar(shown, "Predicting", "points", size) as progress:
            for chunk in self.sizes.chunks(size):
                part = targets.take(chunk)
                first = 0
                for block in evaluation.blocks:
                    question = part.points, part.basis, variances and block is last
                    found = block.posterior.predict(block.coefficients(), *question, threads)
                    results[first : first + len(found), chunk] = found
                    first += len(found)
                results[:means, chunk] += least_squares.T @ part.basis.T
                progress.update(len(part.points))
        return results

    def solve(self, columns: Floats, threads: int) -> Floats:
        solver = self.likelihood.solver
        posterior = self.local_posterior(threads)[0]
        results = np.empty(columns.shape)
        for part in column_chunks(columns.shape[1]):
            other = posterior.with_data(solver.place(columns[:, part]), threads)
            solved = other.solve(-np.eye(len(other.gram)), threads)
            results[:, part] = solver.collect(solved)
        return results
