"""Rows that a family cannot have made, and rows that leave its trend no finite estimate."""

import numpy as np
from scipy.optimize import linprog

from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._messages import Argument, InputError, Row, Text
from mralp._model.families.base import Family

_ROWS_AT_ONCE = 1000  # that join the linear programme
_ROUNDING = 1e-6


def require_possible(family: Family, rows: Responses) -> None:
    for rule in family.rules(rows):
        if rule.broken.any():
            first = int(rule.broken.argmax())
            cause = Text(
                Argument("family", family.identifier),
                f" needs {rule.need}, and {rule.broken.sum():,} row(s) fail, first "
                f"{rule.shown[first]:.10g} in ",
                Row(first),
                ".",
            )
            raise InputError(cause, rule.remedy)


def require_estimable(
    family: Family, rows: Responses, basis: Floats, terms: Floats, names: tuple[str, ...]
) -> None:
    """`terms` turns coefficients of the basis into the sizes of the named terms."""
    sides = family.open_side(rows)
    if abs(sides.sum()) == len(sides) and basis.size:
        what = "zero" if sides[0] < 0 else "successes"
        raise ValueError(
            f"All {len(sides):,} value(s) are {'censored' if rows.censored.any() else what}, from "
            "row 0 on, so nothing has a finite estimate. Add rows with other values."
        )
    direction = separating_direction(basis, sides)
    if direction is None:
        return
    sizes = abs(terms @ direction)
    margins = sides * (basis @ direction)
    culprits = [name for name, size in zip(names, sizes, strict=True) if size > 1e-4 * sizes.max()]
    culprits = [name for name in culprits if name != "intercept"] or culprits
    kind = "censored" if rows.censored.any() else family.describe_open_rows()
    separated = margins > _ROUNDING * margins.max()
    raise InputError(
        Text(
            f"{separated.sum():,} row(s), first ",
            Row(int(separated.argmax())),
            f", are {kind}, and {', '.join(culprits)} separate(s) them from the rest, so the trend "
            "has no finite estimate.",
        ),
        "Drop that covariate, merge its classes, or leave those rows out.",
    )


def separating_direction(basis: Floats, sides: Floats) -> Floats | None:
    """Coefficients that move some rows towards their open side, and no row any other way.

    A linear programme (Konis, 2007), on more and more of the rows that its answer violates.
    """
    if not sides.any():
        return None
    basis = basis * np.sqrt(len(basis))
    closed = basis[sides == 0]
    sizes, axes = np.linalg.eigh(closed.T @ closed)
    axes = axes[:, sizes < 1e-12 * len(basis)]
    if not axes.size:
        return None
    signed = sides[sides != 0, None] * (basis[sides != 0] @ axes)
    used = np.arange(0, len(signed), len(signed) // _ROWS_AT_ONCE + 1)
    while True:
        solution = linprog(-signed.sum(axis=0), -signed[used], np.zeros(len(used)), bounds=(-1, 1))
        if solution.x is None or not (margins := signed @ solution.x).max() > 100 * _ROUNDING:
            return None
        worst = np.argsort(margins)[:_ROWS_AT_ONCE]
        if not len(violated := np.setdiff1d(worst[margins[worst] < -_ROUNDING], used)):
            return np.asarray(axes @ solution.x)
        used = np.r_[used, violated]
