"""What expectation propagation asks of a family. Its parameters are the fields of its class."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import ClassVar, NamedTuple, Self

from mralp._core.arrays import Flags, Floats, Integers
from mralp._data.responses import Responses
from mralp._model.parameters import Parameter, Values


class Cavities(NamedTuple):
    """Trend + field in each row, given the other rows."""

    mean: Floats
    variance: Floats
    # The variance of each row's last site. A row that has two solutions then keeps to the nearer.
    anchor: Floats | None = None

    def take(self, rows: Integers | Flags) -> "Cavities":
        return Cavities(
            self.mean[rows], self.variance[rows], None if self.anchor is None else self.anchor[rows]
        )


class Tilted(NamedTuple):
    """Each row's cavity times its likelihood, as in _core/tilted.pyx."""

    log_mass: Floats
    slope: Floats
    site_variance: Floats  # with the nugget
    scores: dict[str, Floats]  # derivatives of log_mass by the nugget and the family's parameters


@dataclass(frozen=True)
class Family:
    name: ClassVar[str]
    effort: ClassVar[str | None] = None  # the argument of `fit` that it takes as such
    limits: ClassVar[Mapping[str, tuple[float, float]]] = {}  # of estimates, by their kind

    @property
    def values(self) -> Values:
        return {Parameter(name): value for name, value in asdict(self).items()}

    def at(self, values: Values) -> Self:
        """With those of its parameters that are among the values."""
        return replace(self, **{key.kind: values[key] for key in self.values if key in values})

    def tilt(self, rows: Responses, cavities: Cavities, nugget: float, threads: int) -> Tilted:
        raise NotImplementedError

    def open_side(self, rows: Responses) -> Floats:
        """-1 or 1 where a row only gets likelier as trend + field falls or rises, and else 0."""
        return rows.censored

    def impossible(self, rows: Responses) -> dict[str, Flags]:
        """What the values must be, and the rows that are not."""
        return {}
