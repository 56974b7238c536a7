"""What the terms of a kernel ask of the columns of X."""

from numbers import Integral
from typing import Any, NamedTuple

from mralp.kernels import Kernel, Stationary
from mralp.terms import RandomEffect, Smooth


class Roles(NamedTuple):
    """Columns, by name or by position."""

    active: tuple[Any, ...] = ()
    by: tuple[Any, ...] = ()
    groups: tuple[Any, ...] = ()
    curves: tuple[Any, ...] = ()
    cycles: tuple[Any, ...] = ()
    has_field: bool = True

    @staticmethod
    def of(kernel: Any) -> "Roles":
        if not isinstance(kernel, Kernel):
            return Roles()
        parts = kernel._parts
        fields = [part for part in parts if isinstance(part, Stationary)]
        smooths = [part for part in parts if isinstance(part, Smooth)]
        return Roles(
            tuple(column for part in fields for column in part.active_dims or ()),
            tuple(by for part in parts if (by := getattr(part, "by", None)) is not None),
            tuple(part.column for part in parts if isinstance(part, RandomEffect)),
            tuple(part.column for part in smooths if part.period is None),
            tuple(part.column for part in smooths if part.period is not None),
            bool(fields),
        )

    @property
    def inputs(self) -> tuple[Any, ...]:
        """Those that are no coordinates by default."""
        return self.by + self.groups + self.curves + self.cycles

    def by_position(self, names: tuple[str, ...] | None, width: int) -> "Roles":
        lists = (tuple(position_of(x, names, width, "The kernel") for x in xs) for xs in self[:-1])
        return Roles._make([*lists, self.has_field])


def position_of(column: Any, names: tuple[str, ...] | None, width: int, source: str) -> int:
    whole = isinstance(column, Integral) and not isinstance(column, bool)
    if whole and -width <= int(column) < width:
        return int(column) % width
    if names is not None and column in names:
        return names.index(column)
    known = f"positions 0 to {width - 1}" + (f", named {list(names)}" if names else "")
    raise ValueError(f"{source} has {column!r}, but the columns of X are {known}.")
