"""From a family's name to the family."""

import math
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from mralp import _checks as checks
from mralp._messages import Argument, InputError, Text
from mralp._model.families import DEFAULT_FAMILY, FAMILIES
from mralp._model.families.base import Family
from mralp._model.parameters import Parameter

_RANGES = {"df": (2, math.inf), "power": (1, 2)}  # any other parameter is above zero


def family_of(name: Any = DEFAULT_FAMILY, parameters: Any = None) -> Family:
    """From what a user or a file gives."""
    checks.choice("family", name, list(FAMILIES))
    family: Family = getattr(import_module(f"mralp._model.families.{name}"), FAMILIES[name])()
    parameters = {} if parameters is None else parameters
    known = [key.kind for key in family.values]
    if not isinstance(parameters, Mapping) or not set(parameters) <= set(known):
        cause = Text(
            Argument("family", name),
            f" has {' and '.join(known) or 'no parameters'}; got {parameters!r}.",
        )
        raise InputError(cause, "Give a value for any that it has, by its name.")
    for kind, value in parameters.items():
        lower, upper = _RANGES.get(kind, (0, math.inf))
        if not lower < checks.number(kind, value) < upper:
            below = f" and below {upper}" if upper < math.inf else ", for a finite variance"
            raise ValueError(f"{kind} must be above {lower}{below}; got {value!r}.")
    return family.at({Parameter(kind): float(value) for kind, value in parameters.items()})


def families_that_take(argument: str) -> list[str]:
    return [name for name in FAMILIES if argument in family_of(name).arguments]
