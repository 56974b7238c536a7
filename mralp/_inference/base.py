"""An inference takes parameters, and gives a log-likelihood, its gradient and a Gaussian posterior.

    inference = inference_for(model, observed, threads)
    inference.plan(engine, values)
    inferred = inference(values, tolerance)       # at these values, or at others on the same solver
    inferred.value, inferred.gradient(), inferred.posterior

Its two forms are exact conditioning and expectation propagation; forms.py chooses between them.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

from mralp._core.arrays import Flags, Floats
from mralp._data.sample import Sample
from mralp._inference.engines.base import Engine
from mralp._inference.likelihood import Likelihood
from mralp._inference.posterior import GaussianPosterior
from mralp._model.component import Derivatives
from mralp._model.families.base import StandIn
from mralp._model.families.sites import Cavities
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Values
from mralp._solver.protocol import Prior


@dataclass(eq=False)
class Inferred:
    model: Model
    values: Values
    posterior: GaussianPosterior
    threads: int
    error: float = 0.0  # about how far the value may be off
    converged: bool = True
    sweeps: int = 1
    floor: float = 0.0  # of that error, where more work would not lower it
    _gradient: Values | None = None

    @property
    def noise(self) -> float:
        """In the value. The error is a bound, and about ten times what a value is seen to move."""
        return min(self.error, self.floor) / 10

    @property
    def value(self) -> float:
        return self.posterior.evaluation(self.threads).value + self.posterior.offset

    @property
    def scores(self) -> Mapping[str, Floats]:
        """Each row's derivatives by the parameters that are in its own likelihood."""
        return {}

    def gradient(self) -> Values:
        if self._gradient is None:
            by_covariance = self.posterior.evaluation(self.threads).gradient(self.threads)
            derivatives = Derivatives(by_covariance, self.scores)
            self._gradient = self.model.gradient(self.values, derivatives)
        return self._gradient


@dataclass(eq=False)
class Inference(ABC):
    """It keeps a solver and where it last stood, so each thread needs its own."""

    model: Model
    rows: Sample  # as from `Model.gaussian`
    log_jacobian: float
    threads: int
    likelihood: Likelihood | None = None
    slack: float = field(default=0.0, kw_only=True)  # log-likelihood that a search may leave

    is_exact: ClassVar[bool]  # the values are Gaussian, so any engine gives their likelihood

    @abstractmethod
    def __call__(
        self,
        values: Values,
        tolerance: float,
        prior: Prior | None = None,
        rival: float | None = None,
    ) -> Inferred:
        """With a value within about the tolerance.

        If that is only to be compared with a `rival` value that is far off, less will do. A `prior`
        on this solver saves making one, if it is the one that is needed.
        """

    @abstractmethod
    def gaussian_rows(self, values: Values) -> Sample:
        """What the solver would be given first."""

    @abstractmethod
    def without(self, rows: Sample, left_out: Flags, values: Values) -> Self:
        """On other rows at the same points, of which some say nothing.

        They drop out by having huge errors, so that the solver and its prior still serve.
        """

    @abstractmethod
    def row_variance(self, posterior: GaussianPosterior) -> float:
        """What a typical row has left given the others, where it stands: at this posterior."""

    @property
    def nugget_resolution(self) -> float:
        """The share of a row's variance below which a search takes a nugget to have no effect."""
        return 1.0

    @property
    def may_wander(self) -> bool:
        """Whether its value may never settle, so that a search needs a budget."""
        return False

    def started(self, stand_in: StandIn, values: Values) -> Self:
        """A copy, which is ready for a search from these values."""
        return replace(self)

    def begin_at(self, cavities: Cavities) -> None:  # noqa: B027
        """Those of a like model of these rows, which every search then starts from."""

    def resume_from(self, inferred: Inferred) -> None:  # noqa: B027
        """Later calls may start where this one ended."""

    def plan(self, engine: Engine[Likelihood], values: Values) -> None:
        self.likelihood = None  # so that two plans are not held at once
        covariance = self.model.covariance(values)
        rows = self.gaussian_rows(values)
        self.likelihood = engine.likelihood(rows, covariance, values[NUGGET], self.model.method)

    def is_stale(self, engine: Engine[Likelihood], values: Values) -> bool:
        if engine.is_fixed(self.rows):
            return False
        covariance = self.model.covariance(values)
        rows = self.gaussian_rows(values)
        return engine.is_stale(self.planned, rows, covariance, values[NUGGET], not self.is_exact)

    @property
    def planned(self) -> Likelihood:
        assert self.likelihood is not None, "plan comes first"
        return self.likelihood
