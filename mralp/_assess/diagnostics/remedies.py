"""What several checks advise."""

from dataclasses import replace

from mralp._estimate.fitted import Fitted
from mralp._estimate.specification import require_compatible
from mralp._messages import AUTOMATIC_CHOICE, VALIDATION, Argument, Text, joined
from mralp._model.families.lookup import family_of
from mralp._model.local_variance import LocalVariance
from mralp._model.transforms import Transform, require_in_domain

NO_REMEDY = Text(
    "See how much that matters with ", VALIDATION, ", before relying on the intervals."
)


def can_take(fitted: Fitted, option: Argument) -> bool:
    """Whether a fit with this one argument changed would be accepted."""
    model = fitted.model
    try:
        if option.name == "family":
            model = replace(model, family=family_of(option.value))
        elif option.name == "transform":
            model = replace(model, transform=Transform.of(option.value))
            require_in_domain(model.transform.kind, fitted.observed.values)
        elif option.name == "stationary":
            model = replace(model, local_variance=LocalVariance(is_sought=not option.value))
        require_compatible(model, fitted.observed)
    except ValueError:
        return False
    return True


def try_instead(fitted: Fitted, *options: Argument) -> Text:
    """Those of the options that this fit can take."""
    possible = [option for option in options if can_take(fitted, option)]
    if not possible:
        return NO_REMEDY
    if fitted.sample.replicates > 1:  # the automatic choice takes one
        return Text("Try ", joined(" or ", possible), ".")
    return Text("Try ", joined(" or ", possible), ", or let ", AUTOMATIC_CHOICE, " choose.")
