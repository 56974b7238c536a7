"""From the options to the library's objects."""

import sys
from argparse import Namespace
from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from mralp import _checks as checks
from mralp._estimate.responses.estimation import require_supported
from mralp._io.table import Reading
from mralp._model.coregionalisation import MOST_RESPONSES
from mralp._model.families import DEFAULT_FAMILY, RELATIVES
from mralp._model.families.base import Family
from mralp._model.families.lookup import family_of
from mralp._model.per_row import PerRow
from mralp.model import GaussianProcess
from mralp.paper import MLP, MRA, MRALP
from mralp.selection import GaussianProcessCV
from mralp.tapers import SphericalTaper, WendlandTaper

_CHOSEN = (
    "kernel",
    "nu",
    "anisotropy",
    "variance",
    "length_scale",
    "angle",
    "dip",
    "roll",
    "nugget",
    "fixed",
    "trend",
    "method",
    "transform",
    "non_stationary",
    "family_parameters",
)
_PAPER: dict[str, Any] = {"mralp": MRALP, "mra": MRA, "mlp": MLP}
_TAPERS = {"spherical": SphericalTaper, "wendland": WendlandTaper}


def reading_of(options: Namespace) -> Reading:
    return Reading(
        options.missing,
        options.decimal,
        options.encoding,
        options.sheet,
        options.dates,
        getattr(options, "value", None),
        cokriged=getattr(options, "cokrige", ()),
    )


def pairs(texts: list[str], option: str) -> list[tuple[str, str]]:
    if bad := [text for text in texts if "=" not in text]:
        raise ValueError(f"{option} takes NAME=VALUE; got {bad[0]!r}.")
    return [(name, value) for name, _, value in (text.partition("=") for text in texts)]


def family_in(options: Namespace) -> Family:
    """Relatives all read their rows alike, so the first stands for a choice among them."""
    if options.auto and options.family in RELATIVES:
        return family_of(RELATIVES[options.family][0])
    return family_of(options.family or DEFAULT_FAMILY)


def estimator(options: Namespace) -> GaussianProcess | GaussianProcessCV:
    """Without the kernel and the coordinates, which need the file's columns."""
    shared = {
        "approximation": _approximation(options),
        "n_threads": options.threads,
        "client": options.client,
        "random_state": options.seed,
        "verbose": sys.stderr.isatty(),
    }
    if options.log and options.transform:
        raise ValueError("--log is a transform already. Give it or --transform, not both.")
    if options.groups and options.command == "fit" and not options.auto:
        raise ValueError(
            "--groups says how models are validated. Add --auto, or use `mralp validate`. For a "
            f"random effect, add 'random({options.groups})' to --kernel."
        )
    family = family_in(options)
    if options.log and family.link is not None:
        raise ValueError(f"--family {options.family} has a link already. Leave out --log.")
    PerRow(
        options.noise_variance, options.trials, options.exposure, options.censored
    ).require_meaning(family)
    if options.cokrige:
        _require_cokrigeable(options)
    if options.auto:
        given = (name for name in _CHOSEN if getattr(options, name) not in (None, []))
        if stray := next((name for name in given if getattr(options, name) is not False), None):
            raise ValueError(f"--auto chooses the model, so leave out --{stray.replace('_', '-')}.")
        return GaussianProcessCV(
            family=options.family or (DEFAULT_FAMILY if options.log else None),
            multivariate=bool(options.cokrige),
            blend=options.blend,
            **shared,
        )
    model = GaussianProcess(
        nugget=options.nugget,
        trend=None if options.trend == "none" else options.trend or "constant",
        family=family.identifier,
        family_parameters={
            name: float(checks.numbers(name, text))
            for name, text in pairs(options.family_parameters, "--family-parameters")
        }
        or None,
        stationary=not options.non_stationary,
        transform=options.transform,
        method=options.method or "ml",
        fixed=tuple(name.replace("-", "_") for name in options.fixed),
        multivariate=bool(options.cokrige),
        **shared,
    )
    if options.cokrige:
        require_supported(model, family)
    return model


def _require_cokrigeable(options: Namespace) -> None:
    if len(options.cokrige) >= MOST_RESPONSES:
        raise ValueError(
            f"--cokrige takes up to {MOST_RESPONSES - 1} responses beside the value; got "
            f"{len(options.cokrige):,}. Keep those that are most like the value."
        )


def _one_or_all(values: Any) -> Any:
    return values[0] if values and len(values) == 1 else values


def _approximation(options: Namespace) -> Any:
    names = (field.name for field in fields(MRALP))
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    kind = _PAPER.get(options.approximation)
    allowed = {field.name: field for field in fields(kind)} if kind else {}
    if stray := [name for name in given if name not in allowed]:
        raise ValueError(f"--{stray[0]} does not go with --approximation {options.approximation}.")
    if kind is None:
        return options.approximation
    for name, field in allowed.items():
        if field.default in (MISSING, ...) and name not in given:
            raise ValueError(f"--approximation {options.approximation} needs --{name}.")
    if "knots" in given:
        given["knots"] = [int(text) if text.isdecimal() else text for text in given["knots"]]
    given |= {name: _one_or_all(given[name]) for name in ("knots", "rank", "tol") if name in given}
    if "domain" in given and len(given["domain"]) % 2 == 0:
        given["domain"] = np.reshape(given["domain"], (2, -1))
    if "taper" in given:
        name, _, reach = given["taper"].partition(":")
        try:
            given["taper"] = _TAPERS[name.lower()](float(reach))
        except (KeyError, ValueError):
            raise ValueError(
                "--taper takes spherical:RANGE or wendland:RANGE, above zero."
            ) from None
    return kind(**given)
