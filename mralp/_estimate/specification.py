"""From an estimator's arguments to the model that they ask for."""

from dataclasses import dataclass
from typing import Any

from mralp import _checks as checks
from mralp._data.sample import Sample
from mralp._data.space import Space
from mralp._messages import Argument, InputError, Text
from mralp._model.families.base import Family
from mralp._model.field.component import Field
from mralp._model.local_variance import LocalVariance
from mralp._model.model import Model, is_log_scale
from mralp._model.nugget import Nugget
from mralp._model.parameters import NUGGET, Parameter, Values
from mralp._model.per_row import PerRow, require_shareable
from mralp._model.transforms import Transform
from mralp.kernels import Matern


@dataclass(frozen=True, eq=False)
class Specification:
    """A model whose transform and local variance are still to be estimated, if they need that."""

    model: Model
    given: Values
    free: tuple[Parameter, ...]
    slack: float = 0.0  # log-likelihood that the search may leave, if it is only to compare models

    @property
    def unknown(self) -> tuple[Parameter, ...]:
        return tuple(key for key in self.model.keys if key in self.free or key not in self.given)


def specification_of(
    estimator: Any, space: Space, family: Family, transform: Transform, observed: Sample
) -> Specification:
    kernel = Matern() if estimator.kernel is None else estimator.kernel
    field = Field.of(kernel, space, (), observed.points, is_log_scale(family, transform))
    nugget = Nugget.of(family.default_nugget if estimator.nugget is None else estimator.nugget)
    local_variance = LocalVariance(not checks.flag("stationary", estimator.stationary))
    model = Model(field, nugget, family, transform, local_variance, estimator.method)
    given = model.given()
    names = {key: {model.name(key), model.label(key), key.kind} for key in model.keys}
    free = not_fixed(names, field, given, estimator.fixed)
    for key in family.keys:  # a default is no start
        if key in free and key.kind not in (estimator.family_parameters or {}):
            del given[key]
    if estimator.nugget is None and family.default_nugget is not None:
        free = tuple(key for key in free if key != NUGGET)
    if not checks.flag("optimize", estimator.optimize):
        free = ()
    require_compatible(model, observed)
    return Specification(model, given, free)


def not_fixed(
    names: dict[Parameter, set[str]], field: Field, given: Values, fixed: Any
) -> tuple[Parameter, ...]:
    """All but those that `fixed` names, such as "nugget", "length_scale_2" or "nu"."""
    usual = {key: max((x for x in own if "[" not in x), key=len) for key, own in names.items()}
    known = [*usual.values(), *sorted(set().union(*names.values()))]
    if any(isinstance(part, Matern) for part in field.parts):
        known.append("nu")
    fixed = [fixed] if isinstance(fixed, str) else list(() if fixed is None else fixed)
    for name in fixed:
        checks.choice("Each name in fixed", name, list(dict.fromkeys(known)))
    held = [key for key in names if names[key].intersection(fixed)]
    if missing := [usual[key] for key in held if key not in given]:
        raise ValueError(f"{missing[0]} is fixed but has no value. Give one, or leave it free.")
    return tuple(key for key in names if key not in held)


def require_compatible(model: Model, observed: Sample) -> None:
    """Of its components with each other, and with the rows."""
    family = model.family
    given = PerRow(observed.noise, censored=observed.censored)
    require_shareable(observed.replicates, family, not model.transform.is_identity, given)
    if observed.replicates > 1 and model.local_variance.is_sought:
        raise ValueError(
            f"y has {observed.replicates:,} columns, and stationary=False takes one. Fit them in "
            "turn."
        )
    if model.local_variance.is_sought and not model.field.is_plain:
        cause = " takes kernels that act on all the coordinates, and no product or other term."
        raise InputError(Text(Argument("stationary", False), cause), "Leave one of the two out.")
    if not family.needs_sites(observed.censored):
        return
    what = Text("censored rows" if family.is_conjugate else Argument("family", family.identifier))
    if model.transform.kind is not None:
        family.require_transformable(model.transform.kind)
    if model.method == "ols":
        cause = Text(Argument("method", "ols"), " has no meaning with ", what, ".")
        raise InputError(cause, 'Use "ml" or "reml".')
    if model.local_variance.is_sought:
        reason = ": local variances are estimated from Gaussian values that are all known."
        cause = Text(Argument("stationary", False), " does not go with ", what, reason)
        raise InputError(cause, "Leave it out.")
