"""Pickles of format 1 that hold a model's private objects, by the names that those had then.

Their modules are gone. Stand-ins take their place, and `stored_model` turns what they receive into
the header and arrays of a model file. Such pickles also name `_Exact` in approximations.py, and
`closed`, `spherical` and `tabulated` in _core/profiles.py.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_OLD_NAMES = {
    "_inputs.globe": "Globe",
    "_inputs.layout": "Layout",
    "_inputs.survey": "Survey",
    "_inputs.trend": "Trend",
    "_results.fitted": "Fitted",
    "_results.summary": "History Report",
    "engine.covariance": "Covariance Term",
    "engine.downward": "Posterior",
    "engine.partition": "Tree",
    "engine.plan": "Outline Panels Plan",
    "engine.profiles": "Profile _compile_once",
    "engine.solvers": "Factoriser",
    "engine.sparsity": "Pattern Sparsity",
    "engine.upward": "Evidence",
    "engine.walk": "Jitter",
    "estimation.likelihood": "Evaluation Likelihood Sample",
    "estimation.parameters": "Key Parameters",
}


class _OldObject:
    pass


class _OldTuple(tuple[Any, ...]):
    def __new__(cls, *items: Any) -> "_OldTuple":
        return super().__new__(cls, items)


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _OLD_NAMES.get(self.__name__.removeprefix("mralp."), "").split():
            raise AttributeError(name)
        if name == "Report":
            return import_module("mralp.reports").Report
        return _OldTuple if name in ("Jitter", "Key", "Outline") else _OldObject


def register_old_modules() -> None:
    for name in _OLD_NAMES:
        for module in (f"mralp.{name.partition('.')[0]}", f"mralp.{name}"):
            sys.modules.setdefault(module, _OldModule(module))


def stored_model(attributes: dict[str, Any]) -> dict[str, Any]:
    """Take the private objects out of a pickled model's attributes, and return what they held."""
    import numpy as np  # not at the top, which `mralp --help` would wait for

    fitted, history, survey = map(attributes.pop, ("_fitted", "_history", "_survey"))
    sample = fitted.likelihood.sample
    plan = fitted.likelihood.plan
    kernel = attributes["kernel_"]
    parts = fitted.parameters.kernel._parts
    errors = history.errors

    def label(kind: str, part: int, axis: int) -> str:
        name = f"{kind}_{part + 1}" if len(parts) > 1 and kind != "nugget" else kind
        return f"{name}[{axis}]" if kind == "length_scale" and parts[part].anisotropy else name

    globe = fitted.layout.globe
    header = {
        "version": 1,
        "seed": history.seed,
        "kernel": kernel,
        "nugget": fitted.values["nugget", 0, 0],
        "estimated_nu": fitted.parameters.shaped,
        "restricted": sample.restricted,
        "approximation": history.approximation,
        "free": [label(*key) for key in history.free],
        "evaluations": history.evaluations,
        "problems": history.problems,
        "standard_errors": errors and {label(*key): error for key, error in errors.items()},
        "layout": vars(fitted.layout) | {"globe": globe and vars(globe)},
        "trend": vars(fitted.trend),
        "survey": vars(survey),
    }
    arrays = vars(plan) | vars(plan.tree) | vars(plan.panels) | vars(sample)
    arrays["trend_centre"] = fitted.trend.centre
    arrays["trend_rotation"] = fitted.trend.rotation
    arrays["plan_numbers"] = np.array([plan.widening, plan.least_jitter])
    return {"header": header, "arrays": {name: a for name, a in arrays.items() if a is not None}}
