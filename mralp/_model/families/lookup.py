"""From a family's name to the family."""

import math
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from mralp import _checks as checks
from mralp._data.stored import need
from mralp._messages import AUTOMATIC_CHOICE, Argument, InputError, Text
from mralp._model.component import Stored
from mralp._model.families import DEFAULT_FAMILY, FAMILIES, RELATIVES
from mralp._model.families.base import Family
from mralp._model.parameters import Parameter


def family_of(name: Any = DEFAULT_FAMILY, parameters: Any = None) -> Family:
    """From what a user or a file gives."""
    if isinstance(name, str) and name in RELATIVES:
        raise InputError(
            Text(Argument("family", name), " is a choice among families."),
            Text("Use ", AUTOMATIC_CHOICE, f", or name one of {', '.join(RELATIVES[name])}."),
        )
    checks.choice("family", name, list(FAMILIES))
    module, kind = FAMILIES[name].split(".")
    family: Family = getattr(import_module(f"mralp._model.families.{module}"), kind)()
    parameters = {} if parameters is None else parameters
    known = [key.kind for key in family.keys]
    if not isinstance(parameters, Mapping) or not set(parameters) <= set(known):
        cause = Text(
            Argument("family", name),
            f" has {' and '.join(known) or 'no parameters'}; got {parameters!r}.",
        )
        raise InputError(cause, "Give a value for any that it has, by its name.")
    for kind, value in parameters.items():
        lower, upper = family.domains.get(kind, (0, math.inf))
        if not lower < checks.number(kind, value) < upper:
            below = f" and below {upper}" if upper < math.inf else ""
            raise ValueError(f"{kind} must be above {lower}{below}; got {value!r}.")
    return family.at({Parameter(kind): float(value) for kind, value in parameters.items()})


def families_that_take(argument: str) -> list[str]:
    return [name for name in FAMILIES if argument in family_of(name).arguments]


def unpack_family(stored: Stored) -> Family:
    entry = stored.header["family"]
    if entry is None:
        return family_of()
    family = family_of(entry["name"], entry["parameters"])
    need(not family.parts, "the family")
    need(len(entry["parameters"]) == len(family.keys), "the family's parameters")
    return family
