"""An estimator's arguments as a line of Python."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from mralp.kernels import Kernel

_OF_THE_MACHINE = ("n_threads", "client", "verbose")


def code_of(estimator: Any) -> str:
    """Its constructor, with the arguments that are not the defaults. It needs `import mralp`."""
    arguments = estimator.get_params(deep=False)
    defaults = type(estimator)().get_params(deep=False)
    kernel = arguments.pop("kernel", None)
    shown = [] if kernel is None else [_text(kernel)]
    for name, value in arguments.items():
        if name not in _OF_THE_MACHINE and _text(value) != _text(defaults[name]):
            shown.append(f"{name}={_text(value)}")
    return f"mralp.{type(estimator).__name__}({', '.join(shown)})"


def fit_code(constructor: str, arguments: Iterable[str]) -> str:
    """The further arguments of `fit` stand for variables of their own names."""
    given = "".join(f", {name}={name}" for name in arguments)
    return f"import mralp\n\nmodel = {constructor}\nmodel.fit(X, y{given})"


def _text(value: Any) -> str:
    if isinstance(value, Kernel):
        terms = (" * ".join(f"mralp.{part!r}" for part in term._parts) for term in value._terms)
        return " + ".join(terms)
    if is_dataclass(value):  # an approximation, perhaps with a taper
        return re.sub(r"\b(?=[A-Z]\w+\()", "mralp.", repr(value))
    if isinstance(value, np.generic):
        return repr(value.item())
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name!r}: {_text(x)}" for name, x in value.items()) + "}"
    if np.iterable(value) and not isinstance(value, str):
        return f"[{', '.join(map(_text, value))}]"
    return repr(value)
