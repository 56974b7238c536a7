"""What the rest of the package asks of a family. Its parameters are the fields of its class."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mralp._core.arrays import Flags, Floats
from mralp._data.responses import Responses
from mralp._data.sample import Sample
from mralp._messages import Argument, Text
from mralp._model.component import Component, Derivatives, Stored
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.normal import Link
from mralp._model.families.sites import Cavities, Tilted
from mralp._model.parameters import Parameter, Values
from mralp._model.scales import Bounds, LogScale, Scale, Vicinity


class Rule(NamedTuple):
    """Something that the rows must have."""

    need: str
    broken: Flags
    shown: Floats  # the column that it is about
    remedy: str = "Drop or correct those rows."


class StandIn(NamedTuple):
    """Gaussian values that are like the rows. A quick fit to them starts the search."""

    sample: Sample
    family: "Family"  # with the parameters that they were made with
    dispersion: float = 1.0  # what a nugget of one would multiply the family's own by


@dataclass(frozen=True)
class Family(Component):
    identifier: ClassVar[str]  # what users call it
    arguments: ClassVar[tuple[str, ...]]  # those of `fit` that it takes for each row
    effort: ClassVar[str | None] = None  # the one among them that multiplies the mean
    unit_effort: ClassVar[str] = ""  # in words
    link: ClassVar[Link | None] = None
    bounds: ClassVar[Mapping[str, Bounds]] = {}  # of the estimate of each of its parameters
    domains: ClassVar[Mapping[str, tuple[float, float]]] = {}  # of given ones; else above zero
    variance_limits: ClassVar[tuple[float, float] | None] = None  # of the field's estimate
    is_discrete: ClassVar[bool] = False
    is_conjugate: ClassVar[bool] = False  # rows that are not censored need no sites
    default_nugget: ClassVar[float | None] = None  # held, unless the user gives a start
    # The share of a row's variance below which the search takes a nugget to make no difference.
    nugget_resolution: ClassVar[float] = 1.0
    expects_outliers: ClassVar[bool] = False
    parts: ClassVar[tuple[str, ...]] = ()  # of a hurdle: the families of presence and of the amount
    # The families that a warning may suggest in its place.
    robust_relative: ClassVar[str | None] = None
    overdispersed_relative: ClassVar[str | None] = None

    @property
    def keys(self) -> tuple[Parameter, ...]:
        return tuple(map(Parameter, vars(self)))

    def given(self) -> Values:
        return {Parameter(kind): value for kind, value in vars(self).items()}

    def at(self, values: Values) -> Self:
        """With those of its parameters that are among the values."""
        return replace(self, **{key.kind: values[key] for key in self.keys if key in values})

    def scales(self, moving: tuple[Parameter, ...], vicinity: Vicinity) -> list[Scale]:
        return [self._scale(key, vicinity) for key in self.keys if key in moving]

    def _scale(self, key: Parameter, vicinity: Vicinity) -> Scale:
        return LogScale(key, self.bounds[key.kind])

    def gradient(self, values: Values, derivatives: Derivatives) -> Values:
        return {key: float(derivatives.scores[key.kind].sum()) for key in self.keys}

    def summary(self, values: Values, observed: Sample) -> dict[str, str]:
        if not self.needs_sites(observed.censored):
            return {}
        parts = [self._describe()]
        for side, where in ((-1, "below"), (1, "above")):
            if count := np.count_nonzero(observed.responses.censored == side):
                parts.append(f"{count:,} value(s) {where} their limits")
        return {"Family": "; ".join(parts)}

    def pack(self, values: Values, observed: Sample) -> Stored:
        """lookup.py has the way back."""
        if not self.needs_sites(observed.censored):
            return Stored({"family": None}, {})
        return Stored({"family": {"name": self.identifier, "parameters": self.by_name(values)}}, {})

    @abstractmethod
    def tilt(self, rows: Responses, cavities: Cavities, nugget: float, threads: int) -> Tilted: ...

    @abstractmethod
    def new_values(
        self, mean: Floats, variance: Floats, nugget: Floats | float, effort: Floats, link: Link
    ) -> Distribution:
        """From the moments of trend + field. The link is its own, or the model's transform."""

    @abstractmethod
    def stand_in(self, rows: Sample, given: Values, threads: int) -> StandIn: ...

    @abstractmethod
    def start(self, fitted: Values, stand_in: StandIn, given: Values) -> Values:
        """For the search, from the estimates that were `fitted` to the stand-in."""

    @abstractmethod
    def measures_field(self, rows: Responses) -> Flags:
        """The rows whose value is trend + field plus an error. Any others may agree by chance."""

    def may_be_overdispersed(self, rows: Responses) -> bool:
        """Whether the rows could show a nugget that the family does not have by default."""
        return False

    def needs_sites(self, censored: Any) -> bool:
        return not self.is_conjugate or censored is not None

    def require_transformable(self, transform: str) -> None:
        """Refuse a transform of y, unless it has a meaning."""

    def _no_meaning(self, transform: str, reason: str) -> Text:
        family = Argument("family", self.identifier)
        return Text(Argument("transform", transform), " has no meaning with ", family, ", ", reason)

    def rounded(self, values: Floats) -> Floats:
        """Without the traces of arithmetic, where values must be whole."""
        return values

    def rules(self, rows: Responses) -> list[Rule]:
        return []

    def open_side(self, rows: Responses) -> Floats:
        """-1 or 1 where a row only gets likelier as trend + field falls or rises, and else 0."""
        return rows.censored

    def describe_open_rows(self) -> str:
        """Those with an open side that are not censored."""
        return "zeros"

    def _describe(self) -> str:
        return self.identifier
