"""From a model to a header and arrays, and back. See docs/model-format.md."""

import os
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from mralp import __version__
from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.columns import Layout
from mralp._data.globe import Globe
from mralp._data.metadata import Metadata
from mralp._data.sample import Sample
from mralp._data.search import Search
from mralp._data.stored import floats, need
from mralp._estimate.fitted import FitRecord, Fitted
from mralp._estimate.hurdle import PART_NAMES, HurdleState
from mralp._estimate.responses.state import CokrigedState, stacked
from mralp._estimate.state import ModelState
from mralp._inference.engines.choice import engine_for
from mralp._inference.likelihood import AnyPlan, Likelihood
from mralp._inference.posterior import GaussianPosterior
from mralp._io import group_arrays, plan_arrays, row_arrays, sum_arrays
from mralp._io.archive import DAMAGE, Archive, write_archive
from mralp._io.descriptions import Correlations, MissingCorrelationError, describe, rebuild
from mralp._model.component import Stored
from mralp._model.coregionalisation import Coregionalisation
from mralp._model.families import DEFAULT_FAMILY
from mralp._model.families.lookup import family_of
from mralp._model.families.sites import Sites
from mralp._model.model import Model
from mralp._model.parameters import NUGGET
from mralp._solver.memory import require_memory
from mralp._solver.threads import limited_threads
from mralp._solver.workers import Workers
from mralp.approximations import Neighbours, Preset, resolve

FORMAT = "mralp-model"
VERSION = 6
_ALL_KEYS_SINCE = 3  # the version
_RESPONSES_SINCE = 6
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
    "multivariate",
    "coregionalization",
)
# What earlier versions lack, and the values that their models had.
_OF_RESPONSES = {"multivariate": False, "coregionalization": None}
ADDED_SETTINGS = _OF_RESPONSES | {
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


class Saved(NamedTuple):
    state: ModelState | CokrigedState | HurdleState
    settings: Mapping[str, Any]
    log_likelihood: float
    parts: tuple["Saved", ...] = ()  # of a hurdle


class SavedBlend(NamedTuple):
    members: tuple[Saved, ...]
    weights: Floats


def pack_model(state: ModelState | CokrigedState) -> dict[str, Any]:
    """What a file and a pickle both hold. The kernel and the approximation are still objects."""
    fitted = state.fitted.gathered()
    observed = fitted.observed
    record = fitted.record
    label = fitted.model.label
    errors = None
    if record.errors is not None:
        errors = {label(key): error for key, error in record.errors.items()}
    header, arrays = fitted.model.pack(fitted.values, observed)
    header |= {
        "version": VERSION,
        "seed": record.seed,
        "approximation": record.approximation,
        "free": [label(key) for key in record.free],
        "evaluations": record.evaluations,
        "problems": tuple(map(str, record.problems)),
        "misfits": tuple(map(str, record.misfits)),
        "choice": state.choice,
        "code": state.code,
        "search": state.search and state.search._asdict(),
        "standard_errors": errors,
        "layout": asdict(state.layout),
        "survey": asdict(state.metadata),
    }
    if isinstance(state, CokrigedState):
        rows = row_arrays.pack_responses(state)
    else:
        rows = row_arrays.pack(state.trend, observed)
    header |= rows.header
    arrays |= rows.arrays
    if fitted.has_sites:
        sites = fitted.sample
        header["family"]["offset"] = fitted.posterior.offset
        arrays["sites"] = np.c_[sites.values, sites.error_variances(fitted.nugget)]
    with limited_threads(1) as threads:
        arrays |= sum_arrays.pack(fitted.plan, threads)
    return {"header": header, "arrays": arrays}


def write_model(path: str | os.PathLike[str], saved: Saved | SavedBlend) -> None:
    header, arrays = _blend_described(saved) if isinstance(saved, SavedBlend) else _described(saved)
    write_archive(path, {"format": FORMAT, "written_by": f"mralp {__version__}"} | header, arrays)


def _blend_described(blend: SavedBlend) -> Stored:
    whole = Stored({"version": VERSION, "blend": blend.weights.tolist()}, {})
    for number, member in enumerate(blend.members):
        _add_part(whole, f"member_{number}", member)
    return whole


def _add_part(whole: Stored, name: str, part: Saved) -> None:
    whole.header[name], own = _described(part)
    whole.arrays.update({f"{name}/{key}": array for key, array in own.items()})


def _described(saved: Saved) -> Stored:
    state = saved.state
    if not isinstance(state, HurdleState):
        header, arrays = pack_model(state).values()
        for name in ("kernel", "approximation"):
            header[name] = describe(header[name])
    else:
        header = {"version": VERSION, "hurdle": state.family.identifier}
        arrays = {"table": state.table}
        if state.exposure is not None:
            arrays["exposure"] = state.exposure
        for name, part in zip(PART_NAMES, saved.parts, strict=True):
            _add_part(Stored(header, arrays), name, part)
    header["settings"] = {name: describe(saved.settings[name]) for name in SETTINGS}
    header["log_likelihood"] = saved.log_likelihood
    return Stored(header, arrays)


def _require_known(version: int, source: Any) -> None:
    if version > VERSION:
        raise ValueError(
            f"{source} has format version {version}, and this mralp {__version__} reads up to "
            f"{VERSION}. Upgrade mralp."
        )


def read_model(
    path: str | os.PathLike[str], correlations: Correlations, workers: Workers | None, threads: int
) -> Saved | SavedBlend:
    """Checked against the saved log-likelihood."""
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
            read = _blend_rebuilt if "blend" in header else _rebuilt
            return read(Stored(header, archive.arrays()), correlations, workers, threads)
        except MissingCorrelationError:
            raise
        except DAMAGE as error:
            raise ValueError(
                f"{path} is damaged ({type(error).__name__}: {error}). Copy it again, or fit the "
                "model again."
            ) from None


def _blend_rebuilt(
    stored: Stored, correlations: Correlations, workers: Workers | None, threads: int
) -> SavedBlend:
    weights = checks.numbers("the weights", stored.header["blend"])
    need(weights.ndim == 1 and abs(weights.sum() - 1) < 1e-9 and weights.min() > 0, "the weights")
    parts = (_part(stored, f"member_{number}") for number in range(len(weights)))
    members = tuple(_rebuilt(part, correlations, workers, threads) for part in parts)
    states: list[Any] = [(*member.parts, member)[0].state for member in members]
    kinds = {(type(x), x.layout.of_table, x.fitted.observed.values.shape) for x in states}
    need(len(kinds) == 1 and isinstance(states[0], ModelState), "the blend")
    need(len({len(member.parts) for member in members}) == 1, "the blend")
    return SavedBlend(members, weights)


def _rebuilt(
    stored: Stored, correlations: Correlations, workers: Workers | None, threads: int
) -> Saved:
    header, arrays = stored
    given = (ADDED_SETTINGS if header["version"] < _ALL_KEYS_SINCE else {}) | header["settings"]
    given = (_OF_RESPONSES if header["version"] < _RESPONSES_SINCE else {}) | given
    settings = {name: rebuild(given[name], correlations) for name in SETTINGS}
    saved_value = header["log_likelihood"]
    if "hurdle" in header:
        parts = [_rebuilt(_part(stored, x), correlations, workers, threads) for x in PART_NAMES]
        return Saved(_hurdle(stored, parts), settings, saved_value, tuple(parts))
    with np.errstate(all="ignore"):
        for name in ("kernel", "approximation"):
            header[name] = rebuild(header[name], correlations)
        state = unpack_model(header, arrays, workers)
        state.fitted.posterior.evaluation(threads)
        value = state.log_likelihood(threads)
    # Rounding differs between machines, and a nearly singular model magnifies it.
    if not abs(value - saved_value) <= 1 + 1e-3 * state.fitted.sample.values.size:
        cause = "; is the correlation function the same?" if correlations else ""
        raise ValueError(f"the log-likelihood is not the one that was saved{cause}")
    state.coefficients(threads)
    return Saved(state, settings, saved_value)


def _part(stored: Stored, name: str) -> Stored:
    return Stored(stored.header[name], row_arrays.within(stored.arrays, name))


def _hurdle(stored: Stored, parts: list[Saved]) -> HurdleState:
    family = family_of(stored.header["hurdle"])
    presence: Any = parts[0].state
    amount: Any = parts[1].state
    names = tuple(state.fitted.model.family.identifier for state in (presence, amount))
    need(names == family.parts and presence.layout.of_table == amount.layout.of_table, "the hurdle")
    size = presence.fitted.observed.size
    table = floats(stored.arrays, "table", size, presence.layout.width)
    exposure = floats(stored.arrays, "exposure", size) if "exposure" in stored.arrays else None
    need(exposure is None or exposure > 0, "the exposure")
    hurdle = HurdleState(family, presence, amount, table, exposure)
    need(hurdle.observed.size == size, "the hurdle")
    return hurdle


def _layout(entry: dict[str, Any], crs: str | None) -> Layout:
    width = checks.count("width", entry["width"])
    names = entry["names"]
    globe = entry["globe"]
    coordinates = tuple(checks.count("a coordinate", i, least=0) for i in entry["coordinates"])
    inputs, unfitted = (
        tuple(checks.count("a term's column", i, least=0) for i in entry.get(name, ()))
        for name in ("inputs", "unfitted")
    )
    used = coordinates + inputs
    need(max(used) < width <= 10**5 and len({*used}) == len(used), "the layout")
    need({*unfitted} <= {*inputs}, "the layout")
    need(names is None or (len(names) == width and all(isinstance(n, str) for n in names)), "names")
    if globe is not None:
        centre = checks.numbers(
            "the globe", [globe["longitude"], globe["latitude"], globe["turns"]]
        )
        need(all(abs(centre) <= [180, 90, 3]) and len(coordinates) > 1, "the globe")
        globe = Globe(float(centre[0]), float(centre[1]), bool(globe["regional"]), int(centre[2]))
    dates = entry.get("dates")
    crs = entry.get("crs") or crs
    classes = tuple(each and tuple(map(str, each)) for each in entry.get("classes", ()))
    need([each is None or len(each) > 0 for each in classes], "classes")
    need(
        len(classes) in (0, width) and not any(classes and classes[i] for i in coordinates),
        "classes",
    )
    dates = (
        None if dates is None else tuple(checks.count("a date's column", i, least=0) for i in dates)
    )
    return Layout(
        width,
        names and tuple(names),
        coordinates,
        globe,
        dates,
        classes,
        crs and str(crs),
        inputs,
        unfitted,
    )


def _record(header: dict[str, Any], model: Model) -> FitRecord:
    keys = {model.label(key): key for key in model.keys}
    errors = header["standard_errors"]
    return FitRecord(
        resolve(header["approximation"]),
        checks.count("seed", header["seed"], least=0),
        tuple(keys[label] for label in dict.fromkeys(header["free"])),
        checks.count("evaluations", header["evaluations"], least=0),
        tuple(map(str, header["problems"])),
        None if errors is None else {keys[label]: float(error) for label, error in errors.items()},
        tuple(map(str, header["misfits"])),
    )


def unpack_model(
    header: dict[str, Any], arrays: dict[str, Any], workers: Workers | None = None
) -> ModelState | CokrigedState:
    """The way back from `pack_model`. It checks everything, and computes no likelihood."""
    _require_known(header["version"], "This model")
    if header["version"] < _ALL_KEYS_SINCE:
        header = _ADDED_KEYS | header
    stored = Stored(header, arrays)
    layout = _layout(header["layout"], header["survey"]["crs"])
    metadata = Metadata.of(header["survey"])
    choice, code = (text and str(text) for text in (header["choice"], header.get("code")))
    search = Search.unpack(header.get("search"))
    if "responses" in header:
        whole = _cokriged(stored, layout, metadata, workers)
        return replace(whole, choice=choice, code=code, search=search)
    trend = row_arrays.unpack_trend(header["trend"], arrays, len(layout.variable_names))
    points = floats(arrays, "points", None, layout.space.width)
    checks.count("the number of rows", len(points))
    model = Model.unpack(stored, layout.space, points)
    observed = row_arrays.unpack_sample(stored, model, points, trend.rotation.shape[1])
    fitted = _fitted(stored, model, observed, workers)
    return ModelState(layout, trend, fitted, metadata, choice, code, search)


def _cokriged(
    stored: Stored, layout: Layout, metadata: Metadata, workers: Workers | None
) -> CokrigedState:
    size, responses = row_arrays.unpack_responses(stored, layout)
    observed = stacked(responses)
    has_logs = any(not response.transform.is_identity for response in responses)
    model = Model.unpack(stored, layout.space, observed.unlabelled, has_logs)
    need(model.is_plain and model.family.is_conjugate and model.nugget.start == 0, "the model")
    need((stored.header["family"] is None) == (observed.censored is None), "the family")
    model = replace(model, responses=Coregionalisation.unpack(stored, model.field, observed.points))
    fitted = _fitted(stored, model, observed, workers)
    return CokrigedState(layout, responses, size, fitted, metadata)


def _fitted(stored: Stored, model: Model, observed: Sample, workers: Workers | None) -> Fitted:
    header, arrays = stored
    points = observed.points
    values = model.given()
    if header["family"] is None:
        sample = model.gaussian(observed)
        offset = model.log_jacobian(observed)
    else:
        sites = Sites(*floats(arrays, "sites", observed.size, 2).T.copy())
        need(sites.variance >= 0, "the sites")
        offset = float(checks.numbers("the sites' offset", header["family"]["offset"]))
        sample = sites.as_sample(observed, values)
    record = _record(header, model)
    approximation = record.approximation
    need(not isinstance(approximation, Preset), "the approximation")
    covariance = model.covariance(values)
    plan: AnyPlan
    if "sum_main" in arrays:
        plan = sum_arrays.unpack(arrays, points, covariance)
    else:
        need(covariance.is_stationary, "the plan")
        engine_for(approximation, record.seed, 1).check(observed)
        if isinstance(approximation, Neighbours):
            plan = group_arrays.unpack(arrays, points, observed.is_stacked)
        else:
            plan = plan_arrays.unpack(arrays, points, getattr(approximation, "taper", None))
    need(header["family"] is None or not isinstance(approximation, Neighbours), "the family")
    likelihood = Likelihood.on(sample, plan, model.method, workers)
    posterior = GaussianPosterior(likelihood, covariance, values[NUGGET], offset)
    return Fitted(model, values, observed, posterior, record, workers)


def is_model_file(path: str | os.PathLike[str]) -> bool:
    if not (os.path.isfile(path) and zipfile.is_zipfile(path)):
        return False
    with suppress(*DAMAGE), zipfile.ZipFile(path) as archive:
        return "model.json" in archive.namelist()
    return False
