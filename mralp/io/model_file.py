"""From a model to a header and arrays, and back. See docs/model-format.md."""

import os
from dataclasses import asdict
from typing import Any

import numpy as np

from mralp import __version__
from mralp._inputs import checks
from mralp._inputs.globe import Globe
from mralp._inputs.layout import Layout
from mralp._inputs.survey import Survey
from mralp._inputs.trend import Trend
from mralp._results.fitted import Fitted
from mralp._results.summary import History
from mralp.approximations import resolve
from mralp.engine.resources import require_memory
from mralp.estimation.likelihood import Likelihood, Sample
from mralp.estimation.parameters import Parameters
from mralp.io import plan_arrays
from mralp.io.archive import DAMAGE, Archive, need, write_archive
from mralp.io.descriptions import Correlations, MissingCorrelationError, describe, rebuild
from mralp.io.plan_arrays import floats
from mralp.model import GaussianProcess

FORMAT, VERSION = "mralp-model", 1
_SETTINGS = (
    "kernel",
    "nugget",
    "trend",
    "coords",
    "lonlat",
    "approximation",
    "method",
    "optimize",
    "fixed",
)


def save(model: GaussianProcess, path: str | os.PathLike[str]) -> None:
    fitted, history = model._local("save"), model._history
    sample, trend, parameters = fitted.sample, fitted.trend, fitted.parameters
    label, errors = parameters.label, None
    if history.errors is not None:
        errors = {label(key): error for key, error in history.errors.items()}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"mralp {__version__}",
        "settings": {name: describe(getattr(model, name)) for name in _SETTINGS},
        "seed": history.seed,
        "kernel": describe(parameters.kernel_at(fitted.values)),
        "nugget": model.nugget_,
        "estimated_nu": parameters.shaped,
        "restricted": sample.restricted,
        "log_likelihood": model.log_likelihood_,
        "approximation": describe(history.approximation),
        "free": [label(key) for key in history.free],
        "evaluations": history.evaluations,
        "problems": history.problems,
        "standard_errors": errors,
        "layout": asdict(fitted.layout),
        "trend": {"terms": trend.terms, "names": trend.names},
        "survey": asdict(model._survey),
    }
    arrays = {"points": sample.points, "basis": sample.basis, "values": sample.values}
    arrays |= {} if sample.noise is None else {"noise": sample.noise}
    arrays |= {"trend_centre": trend.centre, "trend_rotation": trend.rotation}
    write_archive(path, header, arrays | plan_arrays.pack(fitted.plan))


def load(
    path: str | os.PathLike[str],
    *,
    n_threads: int | None = None,
    correlations: Correlations | None = None,
) -> GaussianProcess:
    """Open a model that `save` or `mralp fit` wrote. No code in the file is ever run.

    The file says nothing about threads or progress bars, which belong to the machine and the
    moment. A model with a `CustomKernel` needs its function again, by its name, in
    `correlations`.
    """
    threads = checks.threads(n_threads)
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
        if version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this mralp {__version__} reads up to "
                f"{VERSION}. Upgrade mralp."
            )
        require_memory(3.0 * archive.size, f"The model in {path}", "Load it on a larger machine.")
        try:
            with np.errstate(all="ignore"):
                return _restore(header, archive.arrays(), correlations or {}, threads)
        except MissingCorrelationError:
            raise
        except DAMAGE as error:
            raise ValueError(
                f"{path} is damaged ({type(error).__name__}: {error}). Copy it again, or fit the "
                "model again."
            ) from None


def _layout(found: dict[str, Any]) -> Layout:
    width, names, globe = checks.count("width", found["width"]), found["names"], found["globe"]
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
    return Layout(width, names and tuple(names), coordinates, globe)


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


def _restore(
    header: dict[str, Any],
    arrays: dict[str, Any],
    correlations: Correlations,
    n_threads: int | None,
) -> GaussianProcess:
    layout, seed = _layout(header["layout"]), checks.count("seed", header["seed"], least=0)
    trend = _trend(header["trend"], arrays, len(layout.variable_names))
    points = floats(arrays, "points", None, len(layout.axes))
    size = checks.count("the number of rows", len(points))
    noise = checks.variances(floats(arrays, "noise", size), size) if "noise" in arrays else None
    basis = floats(arrays, "basis", size, trend.rotation.shape[1])
    sample = Sample(
        points, basis, floats(arrays, "values", size, 1), noise, bool(header["restricted"])
    )
    kernel = rebuild(header["kernel"], correlations)
    parameters = Parameters.of(kernel, layout.axes, tuple(header["estimated_nu"]))
    values = parameters.given(header["nugget"])
    approximation = resolve(rebuild(header["approximation"], {}))
    approximation._check(points)
    plan = plan_arrays.unpack(arrays, points, getattr(approximation, "taper", None))

    keys = {parameters.label(key): key for key in parameters.keys}
    errors = header["standard_errors"]
    history = History(
        approximation,
        seed,
        tuple(keys[label] for label in dict.fromkeys(header["free"])),
        checks.count("evaluations", header["evaluations"], least=0),
        tuple(map(str, header["problems"])),
        None if errors is None else {keys[label]: float(error) for label, error in errors.items()},
    )
    settings = {name: rebuild(header["settings"][name], correlations) for name in _SETTINGS}
    model = GaussianProcess(**settings, n_threads=n_threads, random_state=seed)
    likelihood = Likelihood(sample, plan)
    with model._threads() as threads:
        evaluation = likelihood(parameters.covariance(values, noise), threads, keep=True)
    # Rounding differs between machines, and a nearly singular model magnifies it.
    if not abs(evaluation.values[0] - header["log_likelihood"]) <= 1 + 1e-3 * size:
        cause = "; is the correlation function the same?" if correlations else ""
        raise ValueError(f"the log-likelihood is not the one that was saved{cause}")
    model._adopt(Fitted(layout, trend, parameters, values, likelihood, evaluation), history)
    model._survey = Survey.of(header["survey"])
    return model
