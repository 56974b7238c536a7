"""y and what comes with it for each row, checked against the family."""

from typing import Any, NamedTuple

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._messages import Argument, InputError, Text, joined
from mralp._model.families.base import Family
from mralp._model.families.domain import require_possible
from mralp._model.families.lookup import families_that_take


class PerRow(NamedTuple):
    """The arguments of `fit`, as they were given."""

    noise_variance: Any = None
    trials: Any = None
    exposure: Any = None
    censored: Any = None

    def require_meaning(self, family: Family) -> None:
        for name in self._fields:
            if getattr(self, name) is not None and name not in family.arguments:
                others = [Argument("family", other) for other in families_that_take(name)]
                raise InputError(
                    Text(
                        f"{name} has no meaning with ", Argument("family", family.identifier), "."
                    ),
                    Text("Leave it out, or use ", joined(" or ", others), "."),
                )

    def read(self, family: Family, y: Floats) -> tuple[Floats | None, Floats | None, Floats | None]:
        """Copies of the known error variances, the efforts and the sides of the censoring."""
        self.require_meaning(family)
        noise = effort = censored = None
        if self.noise_variance is not None:
            noise = checks.variances(self.noise_variance, len(y))
        if family.effort and (given := getattr(self, family.effort)) is not None:
            effort = checks.for_each_row(family.effort, given, len(y))
        if self.censored is not None:
            censored = _sides(self.censored, len(y))
        require_possible(family, Responses.of(y, effort, censored))
        return noise, effort, censored


def require_shareable(
    replicates: int, family: Family, is_transformed: bool, per_row: PerRow
) -> None:
    """Several replicates must have the same errors, on the scale on which they are Gaussian."""
    obstacles = {
        f'family="{family.identifier}"': not family.is_conjugate,
        "censored rows": per_row.censored is not None,
        "both a transform and noise_variance": is_transformed
        and per_row.noise_variance is not None,
    }
    for name, is_there in obstacles.items():
        if is_there and replicates > 1:
            raise ValueError(
                f"y has {replicates:,} columns, which does not go with {name}: each "
                f"field would have "
                "its own errors. Take them in turn."
            )


def _sides(censored: Any, rows: int) -> Floats | None:
    sides = checks.vector("censored", censored, rows).copy()
    meaning = "-1 where the true value is below y, 1 where it is above, and else 0"
    if np.asarray(censored).dtype == bool and sides.any():
        raise ValueError(
            f"censored holds True and False, which do not say on which side. It must be {meaning}: "
            "for detection limits, pass -1 * flags."
        )
    if (bad := ~np.isin(sides, (-1, 0, 1))).any():
        raise ValueError(
            f"censored must be {meaning}; {bad.sum():,} row(s) are not, first {sides[bad][0]:g} in "
            f"row {bad.argmax()}."
        )
    return sides if sides.any() else None
