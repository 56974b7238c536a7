"""Rows that a family cannot have made, and rows that leave its trend no finite estimate."""

import numpy as np
from scipy.optimize import linprog

from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._messages import Argument, InputError, Row, Text
from mralp._model.families.base import Family

_ROWS_AT_ONCE = 1000  # that join the linear programme
_ROUNDING = 1e-6
_REMEDIES = {
    "whole counts": Text(
        "Pass the counts themselves, with ",
        Argument("trials"),
        " or ",
        Argument("exposure"),
        ", and not rates",
    ),
    "no more successes than trials": Text(
        "Pass ", Argument("trials"), ", and check which column is which"
    ),
    "values above zero": Text("Drop those rows, or for zeros use ", Argument("family", "tweedie")),
    "an exposure above zero": "Drop those rows, which say nothing",
    "whole numbers of trials, from 1": "Drop or correct those rows",
}


def require_possible(family: Family, rows: Responses) -> None:
    effort = rows.effort
    rules = {}
    if family.effort == "trials":
        rules["whole numbers of trials, from 1"] = (effort < 1) | (effort != np.rint(effort))
    elif family.effort:
        rules["an exposure above zero"] = effort <= 0
    for rule, bad in (rules | family.impossible(rows)).items():
        first = (effort if rule in rules else rows.values)[bad.argmax()]
        if bad.any():
            raise InputError(
                Text(
                    Argument("family", family.name),
                    f" needs {rule}, and {bad.sum():,} row(s) fail, first {first:g} in ",
                    Row(int(bad.argmax())),
                    ".",
                ),
                Text(_REMEDIES.get(rule, "Drop or correct those rows"), "."),
            )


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
    kind = "censored" if rows.censored.any() else "zeros"
    kind = "all failures or all successes" if family.effort == "trials" else kind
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
        found = linprog(-signed.sum(axis=0), -signed[used], np.zeros(len(used)), bounds=(-1, 1))
        if found.x is None or not (margins := signed @ found.x).max() > 100 * _ROUNDING:
            return None
        worst = np.argsort(margins)[:_ROWS_AT_ONCE]
        if not len(violated := np.setdiff1d(worst[margins[worst] < -_ROUNDING], used)):
            return np.asarray(axes @ found.x)
        used = np.r_[used, violated]
