"""What the gamma and the negative binomial share."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

from mralp._data.responses import Responses
from mralp._model.families.linked import Linked
from mralp._model.parameters import Parameter
from mralp._model.scales import Bounds, InverseScale, Scale, Vicinity

_FIRST_SHAPE = 10.0


@dataclass(frozen=True)
class Shaped(Linked):
    """Around its mean μ, the value has the variance μ² / shape, besides any from counting."""

    shape: float = 1.0

    bounds: ClassVar = {"shape": Bounds(1e-3, 1e7, at_upper=None)}

    def _scale(self, key: Parameter, vicinity: Vicinity) -> Scale:
        """1 / shape acts like a nugget."""
        return InverseScale(key, self.bounds[key.kind], vicinity.resolution)

    def started(self, rows: Responses) -> Self:
        return replace(self, shape=_FIRST_SHAPE)

    def noisier(self, factor: float) -> Self:
        return replace(self, shape=self.shape / factor)
