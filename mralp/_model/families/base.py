"""What the rest of the package asks of a family. Its parameters are the fields of its class."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

from mralp._core.arrays import Flags, Floats
from mralp._data.responses import Responses
from mralp._data.sample import Sample
from mralp._messages import Argument, Text
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.normal import Link
from mralp._model.families.sites import Cavities, Tilted
from mralp._model.parameters import Parameter, Values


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
class Family(ABC):
    name: ClassVar[str]
    arguments: ClassVar[tuple[str, ...]]  # those of `fit` that it takes for each row
    effort: ClassVar[str | None] = None  # the one among them that multiplies the mean
    unit_effort: ClassVar[str] = ""  # in words
    link: ClassVar[Link | None] = None
    limits: ClassVar[Mapping[str, tuple[float, float]]] = {}  # of estimates, by their kind
    is_conjugate: ClassVar[bool] = False  # rows that are not censored need no sites
    default_nugget: ClassVar[float | None] = None  # held, unless the user gives a start
    # The share of a row's variance below which the search takes a nugget to make no difference.
    nugget_resolution: ClassVar[float] = 1.0
    expects_outliers: ClassVar[bool] = False
    # The families that a warning may suggest in its place.
    robust_relative: ClassVar[str | None] = None
    overdispersed_relative: ClassVar[str | None] = None

    @property
    def values(self) -> Values:
        return {Parameter(name): value for name, value in vars(self).items()}

    def at(self, values: Values) -> Self:
        """With those of its parameters that are among the values."""
        return replace(self, **{key.kind: values[key] for key in self.values if key in values})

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

    def require_transformable(self, transform: str) -> None:  # noqa: B027
        """Refuse a transform of y, unless it has a meaning."""

    def _no_meaning(self, transform: str, reason: str) -> Text:
        family = Argument("family", self.name)
        return Text(Argument("transform", transform), " has no meaning with ", family, ", ", reason)

    def rules(self, rows: Responses) -> list[Rule]:
        return []

    def open_side(self, rows: Responses) -> Floats:
        """-1 or 1 where a row only gets likelier as trend + field falls or rises, and else 0."""
        return rows.censored

    def describe_open_rows(self) -> str:
        """Those with an open side that are not censored."""
        return "zeros"

    def describe(self) -> str:
        return self.name
