"""A fitted model of several responses.

Each is transformed and divided by its spread, and all values are stacked as one Gaussian sample.
The joint fit knows only that. Each response then has a view of it, which predicts in its own units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mralp._core.arrays import Flags, Floats, Integers, starts_of
from mralp._data.columns import Layout
from mralp._data.metadata import Metadata
from mralp._data.sample import Sample
from mralp._data.search import Search
from mralp._data.targets import Targets
from mralp._estimate.fitted import Fitted
from mralp._estimate.state import ModelState
from mralp._inference.base import Inference
from mralp._inference.likelihood import AnyPlan
from mralp._model.coregionalisation import OF_ERRORS, Coregionalisation
from mralp._model.field.component import Field
from mralp._model.parameters import Values
from mralp._model.transforms import IDENTITY, Transform
from mralp._model.trend import Trend
from mralp._solver.stacking import labelled
from mralp.kernels import Kernel


@dataclass(frozen=True, eq=False)
class Response:
    name: str
    rows: Integers  # of the user's table, in which it was measured
    observed: Sample  # in the user's units
    trend: Trend
    transform: Transform = IDENTITY
    spread: float = 1.0  # of the transformed values around their trend
    turn: int = 0  # in the stacked sample

    def standardised(self) -> Sample:
        observed = self.observed
        y = observed.values
        noise = observed.noise
        if noise is not None:
            noise = noise * (self.transform.slope(y[:, 0]) / self.spread) ** 2
        return replace(observed, values=self.transform.forward(y) / self.spread, noise=noise)

    def log_jacobian(self, method: str) -> float:
        """From the log-likelihood of the standardised values to that of what was measured."""
        y, _, censored, _ = self.observed.responses
        exact = y[censored == 0]
        count = len(exact) - (self.observed.basis.shape[1] if method == "reml" else 0)
        return float(np.log(self.transform.slope(exact)).sum()) - count * math.log(self.spread)


def units_of(terms: Field, responses: Sequence[Response]) -> list[Floats]:
    """For each table, what takes it to the scale of the transformed responses."""
    spreads = [response.spread for response in responses]
    sizes = [terms.variance(term).size for term in range(len(terms.terms))]
    return [np.outer(spreads, spreads) / size for size in [*sizes, 1.0]]


def with_turns(responses: Sequence[Response]) -> list[Response]:
    """A plan depends on the order of a row's values. So the data set that order, and no user."""

    def rank(number: int) -> tuple[float, ...]:
        response = responses[number]
        moment = np.mean(abs(response.standardised().residuals) ** 3)
        return -len(response.rows), float(response.rows.sum()), float(moment)

    turns = np.argsort(sorted(range(len(responses)), key=rank)).tolist()
    return [replace(response, turn=turn) for response, turn in zip(responses, turns, strict=True)]


def in_turn(responses: Sequence[Response], arrays: Sequence[Any]) -> Any:
    """One for each response's values, as one for the stacked sample."""
    return np.concatenate([arrays[i] for i in np.argsort([each.turn for each in responses])])


def stacked(responses: Sequence[Response]) -> Sample:
    """Response by response, each in its turn."""
    parts = [response.standardised() for response in responses]
    points = [labelled(x.observed.points, i, x.rows + 1) for i, x in enumerate(responses)]
    bases = np.split(
        block_diag(*(part.basis for part in parts)), starts_of([x.size for x in parts])[1:-1]
    )
    columns = zip(*(part.responses for part in parts), strict=True)
    values, _, censored, noise = (in_turn(responses, column) for column in columns)
    return Sample(
        in_turn(responses, points),
        in_turn(responses, bases),
        values[:, None],
        noise if any(part.noise is not None for part in parts) else None,
        censored=censored if censored.any() else None,
        is_stacked=True,
    )


@dataclass(eq=False)
class CokrigedState:
    layout: Layout
    responses: tuple[Response, ...]
    size: int  # the rows of the user's table
    fitted: Fitted  # the joint one
    metadata: Metadata = field(default_factory=Metadata)
    choice: str | None = None  # as in `ModelState`
    code: str | None = None
    search: Search | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(response.name for response in self.responses)

    @property
    def coregionalisation(self) -> Coregionalisation:
        assert self.fitted.model.responses is not None
        return self.fitted.model.responses

    @cached_property
    def value_ranges(self) -> list[slice]:
        """Each response's, in the stacked sample."""
        starts = starts_of(in_turn(self.responses, [[len(x.rows)] for x in self.responses]))
        return [slice(*starts[each.turn : each.turn + 2]) for each in self.responses]

    @cached_property
    def parts(self) -> tuple["ResponseState", ...]:
        starts = starts_of([response.observed.basis.shape[1] for response in self.responses])
        return tuple(
            ResponseState(
                self.layout,
                response.trend,
                fitted=ResponseFitted.of(self.fitted, number, response),
                metadata=self.metadata,
                columns=slice(*starts[number : number + 2]),
            )
            for number, response in enumerate(self.responses)
        )

    @property
    def units(self) -> list[Floats]:
        return units_of(self.fitted.model.field, self.responses)

    def matrices(self) -> list[Floats]:
        """The tables on the responses' own scales: each term's, and then the nugget."""
        tables = self.coregionalisation.tables(self.fitted.values)
        tables[-1] = self.coregionalisation.errors(self.fitted.values)
        return [table * unit for table, unit in zip(tables, self.units, strict=True)]

    @property
    def kernel(self) -> Kernel:
        """With variances of one."""
        values = self.fitted.values
        ones = {key: 1.0 for key in values if key.kind == "variance"}
        return self.fitted.model.field.kernel_at(values | ones)

    def coefficients(self, threads: int) -> tuple[Floats, Floats]:
        """Responses x terms of the trend, with their standard errors."""
        estimates, errors = zip(*(part.coefficients(threads) for part in self.parts), strict=True)
        return np.vstack(estimates), np.vstack(errors)

    def log_likelihood(self, threads: int) -> float:
        jacobian = sum(each.log_jacobian(self.fitted.model.method) for each in self.responses)
        return self.fitted.posterior.log_likelihood(threads) + jacobian


@dataclass(eq=False, kw_only=True)
class ResponseFitted(Fitted):
    """It has the joint posterior, with one response's rows and transform."""

    joint: Fitted
    number: int
    response: Response

    @staticmethod
    def of(joint: Fitted, number: int, response: Response) -> "ResponseFitted":
        model = replace(joint.model, transform=response.transform)
        shared = joint.posterior, joint.record, joint.workers
        own: Any = {"joint": joint, "number": number, "response": response}
        return ResponseFitted(model, joint.values, response.observed, *shared, **own)

    def new_error(self, values: Values) -> float:
        assert self.model.responses is not None
        errors = self.model.responses.tables(values)[-1]
        return float(errors[self.number, self.number]) * self.response.spread**2

    @property
    def estimates_errors(self) -> bool:
        return any(key.kind == OF_ERRORS for key in self.record.free)

    @property
    def has_sites(self) -> bool:
        return self.joint.has_sites

    def are_far(self, points: Floats) -> Flags:
        return self.joint.are_far(points)

    def inference(self, threads: int) -> Inference:
        return self.joint.inference(threads)

    def gathered(self) -> Fitted:
        joint = self.joint.gathered()
        return self if joint is self.joint else ResponseFitted.of(joint, self.number, self.response)

    def on_plan(self, plan: AnyPlan) -> Fitted:
        return ResponseFitted.of(self.joint.on_plan(plan), self.number, self.response)


@dataclass(eq=False, kw_only=True)
class ResponseState(ModelState):
    fitted: ResponseFitted
    columns: slice  # of the joint basis, which are its own

    @property
    def y_columns(self) -> int:
        return self.fitted.covariance.responses

    def read(self, table: Any, name: str = "X") -> Targets:
        points, variables = self.layout.read(table, name)
        basis = np.zeros((len(points), self.fitted.sample.basis.shape[1]))
        basis[:, self.columns] = self.trend.basis(variables)
        return Targets(labelled(points, self.fitted.number), basis, self.fitted.response.spread)

    def variables_at(self, targets: Targets) -> dict[int, Floats]:
        return self.trend.variables(targets.basis[:, self.columns])

    def coefficients(self, threads: int) -> tuple[Floats, Floats]:
        turn = self.fitted.response.spread * self.trend.to_user_units
        evaluation = self.fitted.posterior.evaluation(threads, keep=False)
        estimates = (self.fitted.sample.least_squares + evaluation.trend)[self.columns]
        covariance = evaluation.trend_covariance[self.columns, self.columns]
        return (turn @ estimates).T, np.sqrt((turn @ covariance * turn).sum(axis=1))
