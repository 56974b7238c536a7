"""From --kernel and the options beside it to a kernel, and to the columns that it needs."""

import operator
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

from mralp._model.field.ellipsoids import ANGLES
from mralp.cli.expressions import Factor, Word, parse
from mralp.kernels import Exponential, Gaussian, Kernel, Matern, Spherical
from mralp.terms import RandomEffect, Smooth

_FIELDS: dict[str, Any] = {
    "exponential": Exponential,
    "matern12": partial(Matern, 0.5),
    "matern32": partial(Matern, 1.5),
    "matern52": partial(Matern, 2.5),
    "matern": Matern,
    "gaussian": Gaussian,
    "spherical": Spherical,
}
_OTHERS: dict[str, Any] = {"smooth": Smooth, "random": RandomEffect}
_OF_FIELDS = ["by", "variance", "length_scale", "anisotropy", *ANGLES]
_SETTINGS = {
    "smooth": ["size", "period", "variance"],
    "random": ["by", "variance"],
    "matern": [*_OF_FIELDS, "nu"],
}
_ROLES = {"smooth": "curve", "random": "group"}
ALL_ROLES = "coordinate", "curve", "group", "by", "slope"


class KernelOptions:
    """Options such as --variance describe the first part."""

    def __init__(self, options: Namespace) -> None:
        self._options = options
        self._terms = parse("matern32" if options.kernel is None else options.kernel)
        self.kernel(lambda word: word.text, None)  # mistakes are found before a file is read
        if options.nu is not None and "matern" not in map(_kind, self._factors()):
            raise ValueError("--nu goes with --kernel matern.")
        settings = (name.text.lower() for each in self._factors() for name, _ in each.settings)
        is_fixed = any(name.startswith("variance") for name in options.fixed)
        if options.cokrige and (options.variance is not None or "variance" in settings or is_fixed):
            raise ValueError(
                "With --cokrige each response has variances of its own, which are all estimated. "
                "Leave out --variance, --fixed variance, and any variance= in --kernel."
            )

    def _factors(self) -> Iterator[Factor]:
        return (factor for term in self._terms for factor in term)

    @property
    def has_field(self) -> bool:
        return any(_kind(factor) in _FIELDS for factor in self._factors())

    @property
    def needs_coordinates(self) -> bool:
        """Whether a field names none of its own."""
        return any(_kind(factor) in _FIELDS and not factor.columns for factor in self._factors())

    def columns(self, *roles: str) -> list[Word]:
        """Those that are named as a "coordinate", a "curve", a "group", a field's "by", or a
        random effect's "slope"."""
        words = []
        for factor in self._factors():
            if _ROLES.get(_kind(factor), "coordinate") in roles:
                words += factor.columns
            if ("by" if _kind(factor) in _FIELDS else "slope") in roles:
                words += [value for name, value in factor.settings if name.text.lower() == "by"]
        return words

    def kernel(self, column: Callable[[Word], str], coordinates: list[str] | None) -> Kernel:
        """`coordinates` are those of a field that names none, unless it takes all."""
        first = self._first_settings()
        terms = []
        for factors in self._terms:
            parts = []
            for factor in factors:
                parts.append(self._part(factor, first, column, coordinates))
                first = {}
                try:
                    product = reduce(operator.mul, parts)
                except ValueError as error:
                    factor.name.refuse(str(error))
            terms.append(product)
        kernel: Kernel = reduce(operator.add, terms)
        return kernel

    def _first_settings(self) -> dict[str, Any]:
        given = {name: getattr(self._options, name) for name in _OF_FIELDS[1:]}
        if given["length_scale"] and len(given["length_scale"]) == 1:
            given["length_scale"] = given["length_scale"][0]
        return {name: value for name, value in given.items() if value is not None}

    def _part(
        self,
        factor: Factor,
        of_options: dict[str, Any],
        column: Callable[[Word], str],
        coordinates: list[str] | None,
    ) -> Kernel:
        kind = _kind(factor)
        known = _SETTINGS.get(kind, _OF_FIELDS)
        if stray := [name for name in of_options if name not in known]:
            option = "--" + stray[0].replace("_", "-")
            factor.name.refuse(f"{option} describes the first term. Put a field first.")
        if kind in _FIELDS:
            columns = [*map(column, factor.columns)] or coordinates
            make = partial(_FIELDS[kind], **of_options, active_dims=columns)
        elif len(factor.columns) == 1:
            make = partial(_OTHERS[kind], column(factor.columns[0]), **of_options)
        else:
            factor.name.refuse(f"{kind} takes one column, as in {kind}(name).")
        settings: dict[str, Any] = {"nu": self._options.nu} if kind == "matern" else {}
        part: Kernel = make(**settings)
        given = {*of_options}
        for word, value in factor.settings:
            if (name := word.among(known, f"setting of {kind}")) in given:
                word.refuse(f"{name} is given twice. Leave one out.")
            given.add(name)
            settings[name] = column(value) if name == "by" else _value(name, value)
            try:
                part = make(**settings)
            except ValueError as error:
                value.refuse(str(error))
        return part


def _kind(factor: Factor) -> str:
    return factor.name.among([*_FIELDS, *_OTHERS], "kind of term")


def _value(name: str, word: Word) -> Any:
    if name == "anisotropy":
        return word.text.lower()
    try:
        if name == "length_scale" and len(lengths := word.text.split()) > 1:
            return [*map(float, lengths)]
        return int(word.text) if name == "size" else float(word.text)
    except ValueError:
        word.refuse(f"{name} must be a {'whole ' * (name == 'size')}number.")
