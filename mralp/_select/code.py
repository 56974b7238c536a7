"""An estimator's arguments as a line of Python."""

import re
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from mralp.kernels import Kernel

_OF_THE_MACHINE = ("n_threads", "client", "verbose")


def code_of(arguments: Mapping[str, Any], defaults: Mapping[str, Any]) -> str:
    """It needs `import mralp` alone."""
    shown = [_text(arguments["kernel"])]
    for name, value in arguments.items():
        if name not in ("kernel", *_OF_THE_MACHINE) and _text(value) != _text(defaults[name]):
            shown.append(f"{name}={_text(value)}")
    return f"mralp.GaussianProcess({', '.join(shown)})"


def _text(value: Any) -> str:
    if isinstance(value, Kernel):
        terms = (" * ".join(f"mralp.{part!r}" for part in term._parts) for term in value._terms)
        return " + ".join(terms)
    if is_dataclass(value):  # an approximation, perhaps with a taper
        return re.sub(r"\b(?=[A-Z]\w+\()", "mralp.", repr(value))
    if isinstance(value, np.generic):
        return repr(value.item())
    if np.iterable(value) and not isinstance(value, str):
        return f"[{', '.join(map(_text, value))}]"
    return repr(value)
