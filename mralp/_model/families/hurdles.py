"""Zeros and amounts: whether there is any, times how much there then is.

Such a family only names the parameters and checks the rows. Each part is a model of its own.
"""

from dataclasses import dataclass

from mralp._data.responses import Responses
from mralp._model.families.base import Rule
from mralp._model.families.gamma import Gamma
from mralp._model.families.linked import Linked
from mralp._model.families.lognormal import Lognormal


class _Hurdle(Linked):
    arguments = ("exposure",)

    def rules(self, rows: Responses) -> list[Rule]:
        not_negative = Rule("values of zero or more", rows.values < 0, rows.values)
        return [*Linked.rules(self, rows), not_negative]


@dataclass(frozen=True)
class DeltaGamma(_Hurdle, Gamma):
    identifier = "delta_gamma"
    parts = "binomial", "gamma"


@dataclass(frozen=True)
class DeltaLognormal(_Hurdle, Lognormal):
    identifier = "delta_lognormal"
    parts = "binomial", "lognormal"
