"""A part of the model. It owns its parameters, and the rest of the package only loops over them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

from mralp._core.arrays import Floats
from mralp._data.sample import Sample
from mralp._model.parameters import Parameter, Values
from mralp._model.scales import Scale, Vicinity
from mralp._solver.covariance import Gradient


class Derivatives(NamedTuple):
    """Of a log-likelihood, as an inference gives them."""

    covariance: Gradient
    scores: Mapping[str, Floats]  # with sites: each row's, by the kind of parameter


class Stored(NamedTuple):
    """Entries of a model file. See docs/model-format.md."""

    header: dict[str, Any]
    arrays: dict[str, Any]


class Component(ABC):
    """The search moves its `keys`. Other estimates are made before that, and then `held`."""

    @property
    def keys(self) -> tuple[Parameter, ...]:
        return ()

    def name(self, key: Parameter) -> str:
        """As in `fixed` and in a gradient, where several keys may share one."""
        return key.kind

    def label(self, key: Parameter) -> str:
        """As in the summary and in a file."""
        return self.name(key)

    def by_name(self, values: Values) -> dict[str, Any]:
        return {self.name(key): values[key] for key in self.keys}

    def given(self) -> Values:
        """The starts that it was made with."""
        return {}

    def scales(self, moving: tuple[Parameter, ...], vicinity: Vicinity) -> list[Scale]:
        """For those of its keys that are moving. They hold the bounds."""
        return []

    def gradient(self, values: Values, derivatives: Derivatives) -> Values:
        """By the parameters themselves."""
        return {}

    @property
    def held(self) -> dict[str, float]:
        return {}

    @property
    def degrees_of_freedom(self) -> float:
        """The effective number of the estimates that are held."""
        return len(self.held)

    def summary(self, values: Values, observed: Sample) -> dict[str, str]:
        """Lines for the head of the summary, by their titles."""
        return {}

    @abstractmethod
    def pack(self, values: Values, observed: Sample) -> Stored:
        """Each kind of component has an `unpack` for the way back, which checks everything."""
