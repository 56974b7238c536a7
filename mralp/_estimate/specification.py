"""From an estimator's arguments to the model that they ask for."""

from dataclasses import replace
from typing import Any

from mralp import _checks as checks
from mralp._data.columns import Layout
from mralp._data.sample import Sample
from mralp._estimate.estimation import Specification
from mralp._messages import Argument, InputError, Text
from mralp._model.families.base import Family
from mralp._model.parameters import NUGGET, Parameters
from mralp.kernels import Matern


def specification_of(model: Any, layout: Layout, family: Family, observed: Sample) -> Specification:
    parameters = Parameters.of(Matern() if model.kernel is None else model.kernel, layout.space)
    parameters = replace(parameters, of_family=tuple(family.values))
    given = parameters.given(model.nugget)
    has_no_nugget = family.default_nugget is not None and model.nugget is None
    if has_no_nugget:
        given[NUGGET] = 0.0
    free = parameters.free(given | family.values, model.fixed)
    named = model.family_parameters or {}
    given |= {k: value for k, value in family.values.items() if k.kind in named or k not in free}
    free = tuple(key for key in free if key != NUGGET or not has_no_nugget)
    if not checks.flag("optimize", model.optimize):
        free = ()
    transform = vars(model)["transform"]
    stationary = checks.flag("stationary", model.stationary)
    if observed.fields > 1 and not stationary:
        raise ValueError(
            f"y has {observed.fields:,} columns, and stationary=False takes one. Fit them in turn."
        )
    if not family.needs_sites(observed.censored):
        return Specification(parameters, given, free, transform, stationary)
    _require_compatible(model, family)
    return Specification(parameters, given, free, transform, stationary, family)


def _require_compatible(model: Any, family: Family) -> None:
    """For a model with sites."""
    what = Text("censored rows" if family.is_conjugate else Argument("family", family.name))
    if transform := vars(model)["transform"]:
        family.require_transformable(transform)
    if model.method == "ols":
        raise InputError(
            Text(Argument("method", "ols"), " has no meaning with ", what, "."),
            'Use "ml" or "reml".',
        )
    if not model.stationary:
        cause = Text(
            Argument("stationary", False),
            " does not go with ",
            what,
            ": local variances are estimated from Gaussian values that are all known.",
        )
        raise InputError(cause, "Leave it out.")
