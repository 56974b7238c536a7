"""`mralp fit`."""

import json
import warnings
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mralp._access import (
    all_states,
    answers_of,
    cokriged_of,
    first_state,
    members_of,
    parts_of,
    weights_of,
)
from mralp._assess.summary import aic
from mralp._data.frames import days_of
from mralp._estimate.hurdle import PART_NAMES
from mralp._estimate.responses.state import CokrigedState
from mralp._estimate.state import ModelState
from mralp._io import map_writers
from mralp._io.atomic import check_output
from mralp._io.descriptions import describe
from mralp._io.model_file import is_model_file
from mralp._io.vectors import DRIVERS
from mralp._messages import InputError, reworded, text_of
from mralp.cli import note, recorded_notes
from mralp.cli.kernels import KernelOptions
from mralp.cli.measured import Measurements
from mralp.cli.measurements import read_measurements
from mralp.cli.report import check_report, save_report
from mralp.cli.settings import estimator
from mralp.cli.wording import for_file, in_flags
from mralp.model import GaussianProcess
from mralp.predictor import Predictor


def fit_file(options: Namespace) -> tuple[Predictor, Measurements]:
    if is_model_file(options.file):
        raise ValueError(f"{options.file} is a fitted model. Give fit a file of measurements.")
    options.auto |= options.blend
    model: Any = estimator(options)
    terms = KernelOptions(options)
    with recorded_notes() as notes:
        data = read_measurements(options, terms)
    metadata = replace(data.metadata, command=getattr(options, "line", None), notes=tuple(notes))
    sides = np.array(
        [np.ptp(days_of(data.X[name].to_numpy())) for name in data.X.columns[: data.dimensions]]
    )
    unlike = len(sides) == 3 and (data.lonlat or not 0.2 < sides[2] / (sides[:2].max() or 1) < 5)
    unlike &= terms.needs_coordinates and not data.added
    if unlike and not (options.anisotropy or options.length_scale or options.auto):
        note("one length scale serves all three coordinates; try --anisotropy axes")
    coords = list(data.X.columns[: data.dimensions])
    model.set_params(coords=coords, lonlat=data.lonlat)
    per_row = data.per_row._asdict()
    if options.auto:
        per_row["groups"] = data.groups
    else:
        model.kernel = terms.kernel(data.column, coords[: -data.added] if data.added else None)
    wording = partial(for_file, data.place, options.log)
    with warnings.catch_warnings(record=True) as caught:
        try:
            model.fit(data.X, data.named_y, **per_row)
        except InputError as error:
            raise ValueError(reworded(text_of(error), wording)) from None
    for each in caught:
        text = reworded(text_of(each.message), wording)
        warnings.showwarning(text, each.category, each.filename, each.lineno)
    whole = cokriged_of(model)
    states: list[ModelState | CokrigedState] = [*all_states(model), *([whole] if whole else [])]
    for state in states:
        record = state.fitted.record
        record.misfits = tuple(reworded(text, wording) for text in record.misfits)
        state.metadata = metadata
        state.layout = replace(state.layout, crs=data.metadata.crs)
    return model, data


def summary_in_flags(model: Predictor) -> str:
    with answers_of(model) as answers:
        return in_flags(answers.whole_summary().text)


def as_json(model: Predictor, dropped: int | None) -> dict[str, Any]:
    """Of a blend it describes the best member, and lists them all."""
    members = [_member_as_json(member, dropped) for member in members_of(model)]
    if len(members) == 1:
        return members[0]
    weights = weights_of(model).tolist()
    blend = [{"weight": weight} | each for weight, each in zip(weights, members, strict=True)]
    return members[0] | {"blend": blend}


def _member_as_json(model: GaussianProcess, dropped: int | None) -> dict[str, Any]:
    if whole := cokriged_of(model):
        return _responses_as_json(model, whole, dropped)
    state = first_state(model)
    fitted = state.fitted
    parts = [as_json(part, dropped) for part in parts_of(model)]
    entries = {
        "n": fitted.sample.size,
        "dropped": dropped,
        "value": state.metadata.modelled,
        "log_likelihood": model.log_likelihood_,
        "aic": sum(part["aic"] for part in parts) if parts else aic(fitted, model.log_likelihood_),
        "converged": model.converged_,
    }
    if parts:
        return entries | {"family": model.family} | dict(zip(PART_NAMES, parts, strict=True))
    return entries | {
        "kernel": describe(model.kernel_),
        "nugget": model.nugget_,
        "trend": dict(zip(state.trend.names, model.coef_.tolist(), strict=True)),
        "standard_errors": model.summary().standard_errors,
        "family": model.family,
        "family_parameters": model.family_parameters_,
        "stationary": fitted.model.local_variance.surfaces is None,
        "transform": fitted.model.transform.pack(fitted.values, fitted.observed).header["warp"],
        "choice": state.choice,
    }


def _responses_as_json(
    model: GaussianProcess, whole: CokrigedState, dropped: int | None
) -> dict[str, Any]:
    """Each list has an entry for each response, and each matrix a row and a column."""
    responses = whole.responses
    held = sum(each.transform.degrees_of_freedom for each in responses)
    trends = zip(responses, model.coef_.tolist(), strict=True)
    return {
        "n": whole.size,
        "dropped": dropped,
        "value": modelled_names(model)[0],
        "log_likelihood": model.log_likelihood_,
        "aic": aic(whole.fitted, model.log_likelihood_) + 2 * held,
        "converged": model.converged_,
        "responses": modelled_names(model),
        "counts": [len(each.rows) for each in responses],
        "kernel": describe(model.kernel_),
        "coregionalization": [matrix.tolist() for matrix in model.coregionalization_],
        "nugget": model.nugget_.tolist(),
        "trend": [dict(zip(each.trend.names, own, strict=True)) for each, own in trends],
        "standard_errors": model.summary().standard_errors,
        "family": model.family,
        "family_parameters": model.family_parameters_,
        "stationary": True,
        "transform": [each.transform.pack({}, each.observed).header["warp"] for each in responses],
        "choice": whole.choice,
    }


def modelled_names(model: Predictor) -> list[str]:
    """Of the value, and of any further responses."""
    metadata = first_state(model).metadata
    whole = cokriged_of(model)
    return (
        [metadata.of_response(name).modelled for name in whole.names]
        if whole
        else [metadata.modelled]
    )


def run(options: Namespace) -> None:
    if options.output:
        if (suffix := Path(options.output).suffix.lower()) in (*map_writers.WRITERS, *DRIVERS):
            raise ValueError(
                f"fit saves a model, and not a {suffix} file. Use -o model.mralp, and then "
                f"`mralp predict model.mralp ... -o {options.output}`."
            )
        check_output(options.output, options.file)
    if options.report:
        check_report(options.report, options.file, options.output)
    model, data = fit_file(options)
    if options.output:  # first, so that nothing later can lose the fit
        model.save(options.output)
    print(json.dumps(as_json(model, data.dropped)) if options.json else summary_in_flags(model))
    note(f"saved {options.output}" if options.output else "add -o MODEL to save the model")
    if options.report:
        save_report(model, options.report)
