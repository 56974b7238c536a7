"""From a model to a header and arrays, and back. See docs/model-format.md."""

import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from mralp import __version__
from mralp import _checks as checks
from mralp._data.columns import Layout
from mralp._data.globe import Globe
from mralp._data.metadata import Metadata
from mralp._data.sample import Sample
from mralp._data.stored import floats, need
from mralp._estimate.fitted import FitRecord, Fitted
from mralp._estimate.state import ModelState
from mralp._inference.likelihood import Likelihood
from mralp._io import observation_arrays, plan_arrays, site_arrays
from mralp._io.archive import DAMAGE, Archive, write_archive
from mralp._io.descriptions import Correlations, MissingCorrelationError, describe, rebuild
from mralp._model.families import DEFAULT_FAMILY
from mralp._model.parameters import Parameters
from mralp._model.trend import Trend
from mralp._solver.memory import require_memory
from mralp._solver.workers import Workers
from mralp.approximations import resolve

FORMAT = "mralp-model"
VERSION = 3
# The arguments of GaussianProcess that a file holds. The others belong to the machine.
SETTINGS = (
    "kernel",
    "nugget",
    "trend",
    "coords",
    "lonlat",
    "approximation",
    "method",
    "optimize",
    "fixed",
    "stationary",
    "transform",
    "family",
    "family_parameters",
)
# What earlier versions lack, and the values that their models had.
ADDED_SETTINGS = {
    "stationary": True,
    "transform": None,
    "family": DEFAULT_FAMILY,
    "family_parameters": None,
}
_ADDED_KEYS = {
    "ordinary": False,
    "misfits": (),
    "choice": None,
    "stationary": True,
    "warp": None,
    "surfaces": None,
    "family": None,
}


def pack_model(state: ModelState) -> dict[str, Any]:
    """What a file and a pickle both hold. The kernel and the approximation are still objects."""
    fitted = state.fitted.gathered()
    sample = fitted.observed
    trend = state.trend
    parameters = fitted.parameters
    record = fitted.record
    label = parameters.label
    errors = None
    if record.errors is not None:
        errors = {label(key): error for key, error in record.errors.items()}
    header = {
        "version": VERSION,
        "seed": record.seed,
        "kernel": parameters.kernel_at(fitted.values),
        "nugget": fitted.nugget,
        "estimated_nu": parameters.shaped,
        "restricted": sample.restricted,
        "ordinary": sample.ordinary,
        "approximation": record.approximation,
        "free": [label(key) for key in record.free],
        "evaluations": record.evaluations,
        "problems": tuple(map(str, record.problems)),
        "misfits": tuple(map(str, record.misfits)),
        "choice": state.choice,
        "standard_errors": errors,
        "layout": asdict(state.layout),
        "trend": {"terms": trend.terms, "names": trend.names},
        "survey": asdict(state.metadata),
    }
    arrays = {"points": sample.points, "basis": sample.basis, "values": sample.values}
    if sample.noise is not None:
        arrays["noise"] = sample.noise
    arrays |= {"trend_centre": trend.centre, "trend_rotation": trend.rotation}
    described, surfaces = observation_arrays.pack(fitted.observation)
    header["family"], sites = site_arrays.pack(fitted)
    return {
        "header": header | described,
        "arrays": arrays | surfaces | sites | plan_arrays.pack(fitted.plan),
    }


def write_model(
    path: str | os.PathLike[str],
    state: ModelState,
    settings: Mapping[str, Any],
    log_likelihood: float,
) -> None:
    stored = pack_model(state)
    header = {"format": FORMAT, "written_by": f"mralp {__version__}"} | stored["header"]
    header["settings"] = {name: describe(settings[name]) for name in SETTINGS}
    header["log_likelihood"] = log_likelihood
    for name in ("kernel", "approximation"):
        header[name] = describe(header[name])
    write_archive(path, header, stored["arrays"])


def _require_known(version: int, source: Any) -> None:
    if version > VERSION:
        raise ValueError(
            f"{source} has format version {version}, and this mralp {__version__} reads up to "
            f"{VERSION}. Upgrade mralp."
        )


def read_model(
    path: str | os.PathLike[str], correlations: Correlations, workers: Workers | None, threads: int
) -> tuple[ModelState, dict[str, Any]]:
    """The fitted state, checked against the saved log-likelihood, and the settings."""
    with open(path, "rb") as file:
        try:
            archive = Archive(file)
            header = archive.header()
            need(header["format"] == FORMAT, "the format")
            version = checks.count("version", header["version"])
        except DAMAGE:
            raise ValueError(
                f"{path} is not an mralp model, or it was cut off. Give a file that `mralp fit` or "
                "`save` wrote; if it is one, copy it again."
            ) from None
        _require_known(version, path)
        require_memory(3.0 * archive.size, f"The model in {path}", "Load it on a larger machine.")
        try:
            with np.errstate(all="ignore"):
                for name in ("kernel", "approximation"):
                    header[name] = rebuild(header[name], correlations)
                stored = (ADDED_SETTINGS if version < VERSION else {}) | header["settings"]
                settings = {name: rebuild(stored[name], correlations) for name in SETTINGS}
                state = unpack_model(header, archive.arrays(), workers)
                found = state.fitted.evaluation(threads).value + state.fitted.sample.log_jacobian
            # Rounding differs between machines, and a nearly singular model magnifies it.
            if (
                not abs(found - header["log_likelihood"])
                <= 1 + 1e-3 * state.fitted.sample.values.size
            ):
                cause = "; is the correlation function the same?" if correlations else ""
                raise ValueError(f"the log-likelihood is not the one that was saved{cause}")
            state.coefficients(threads)
            return state, settings
        except MissingCorrelationError:
            raise
        except DAMAGE as error:
            raise ValueError(
                f"{path} is damaged ({type(error).__name__}: {error}). Copy it again, or fit the "
                "model again."
            ) from None


def _layout(found: dict[str, Any], crs: str | None) -> Layout:
    width = checks.count("width", found["width"])
    names = found["names"]
    globe = found["globe"]
    coordinates = tuple(checks.count("a coordinate", i, least=0) for i in found["coordinates"])
    need(
        max(coordinates) < width <= 10**5 and len({*coordinates}) == len(coordinates), "the layout"
    )
    need(names is None or (len(names) == width and all(isinstance(n, str) for n in names)), "names")
    if globe is not None:
        centre = checks.numbers(
            "the globe", [globe["longitude"], globe["latitude"], globe["turns"]]
        )
        need(all(abs(centre) <= [180, 90, 3]) and len(coordinates) > 1, "the globe")
        globe = Globe(float(centre[0]), float(centre[1]), bool(globe["regional"]), int(centre[2]))
    dates = found.get("dates")
    crs = found.get("crs") or crs
    classes = tuple(each and tuple(map(str, each)) for each in found.get("classes", ()))
    need(
        len(classes) in (0, width) and not any(classes and classes[i] for i in coordinates),
        "classes",
    )
    dates = (
        None if dates is None else tuple(checks.count("a date's column", i, least=0) for i in dates)
    )
    return Layout(
        width, names and tuple(names), coordinates, globe, dates, classes, crs and str(crs)
    )


def _trend(found: dict[str, Any], arrays: dict[str, Any], variables: int) -> Trend:
    terms = tuple(
        tuple(checks.count("a term", i, least=0) for i in term) for term in found["terms"]
    )
    need([len(term) <= 2 and max(term, default=0) < variables for term in terms], "the trend")
    need(len(found["names"]) == len(terms), "the trend")
    centre = floats(arrays, "trend_centre", variables)
    rotation = floats(arrays, "trend_rotation", len(terms), None)
    need(rotation.shape[1] <= len(terms), "the trend")
    return Trend(terms, tuple(map(str, found["names"])), centre, rotation)


def unpack_model(
    header: dict[str, Any], arrays: dict[str, Any], workers: Workers | None = None
) -> ModelState:
    """The way back from `pack_model`. It checks everything, and computes no likelihood."""
    _require_known(header["version"], "This model")
    if header["version"] < VERSION:
        header = _ADDED_KEYS | header
    layout = _layout(header["layout"], header["survey"]["crs"])
    seed = checks.count("seed", header["seed"], least=0)
    trend = _trend(header["trend"], arrays, len(layout.variable_names))
    points = floats(arrays, "points", None, layout.space.dimensions)
    size = checks.count("the number of rows", len(points))
    noise = checks.variances(floats(arrays, "noise", size), size) if "noise" in arrays else None
    basis = floats(arrays, "basis", size, trend.rotation.shape[1])
    responses = floats(arrays, "values", size, None)
    is_shareable = header["family"] is None and header["surfaces"] is None
    need(responses.shape[1] == 1 or (responses.shape[1] and is_shareable), "the fields")
    sample = Sample(
        points,
        basis,
        responses,
        noise,
        bool(header["restricted"]),
        workers,
        ordinary=bool(header["ordinary"]),
    )
    parameters = Parameters.of(header["kernel"], layout.space, tuple(header["estimated_nu"]))
    values = parameters.given(header["nugget"])
    observation = observation_arrays.unpack(header, arrays, sample, parameters.on_sphere)
    if (found := header["family"]) is None:
        gaussian = observation.gaussian(sample)
    else:
        observation, sample, gaussian = site_arrays.unpack(
            found, arrays, observation, sample, values
        )
        assert observation.family is not None
        values |= observation.family.values
        parameters = replace(parameters, of_family=tuple(observation.family.values))
    approximation = resolve(header["approximation"])
    approximation._check(points)
    plan = plan_arrays.unpack(arrays, points, getattr(approximation, "taper", None))

    keys = {parameters.label(key): key for key in parameters.all_keys}
    errors = header["standard_errors"]
    record = FitRecord(
        approximation,
        seed,
        tuple(keys[label] for label in dict.fromkeys(header["free"])),
        checks.count("evaluations", header["evaluations"], least=0),
        tuple(map(str, header["problems"])),
        None if errors is None else {keys[label]: float(error) for label, error in errors.items()},
        tuple(map(str, header["misfits"])),
    )
    likelihood = Likelihood.on(gaussian, plan)
    choice = header["choice"]
    fitted = Fitted(
        parameters, values, record, likelihood, observation=observation, _observed=sample
    )
    return ModelState(layout, trend, fitted, Metadata.of(header["survey"]), choice and str(choice))
