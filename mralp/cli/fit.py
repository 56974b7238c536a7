"""`mralp fit`."""

import json
import re
import warnings
from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from mralp._assess.summary import aic
from mralp._data.frames import days_of
from mralp._io import map_writers
from mralp._io.atomic import check_output
from mralp._io.descriptions import describe
from mralp._io.vectors import DRIVERS
from mralp._model.families.domain import RowError
from mralp.cli import in_flags, note
from mralp.cli.measurements import Measurements, read_measurements
from mralp.cli.settings import estimator
from mralp.model import GaussianProcess
from mralp.predictor import fitted_of, state_of


def fit_file(options: Namespace) -> tuple[GaussianProcess, Measurements]:
    model: Any = estimator(options)
    data = read_measurements(options)
    sides = np.array(
        [np.ptp(days_of(data.X[name].to_numpy())) for name in data.X.columns[: data.dimensions]]
    )
    unlike = len(sides) == 3 and (data.lonlat or not 0.2 < sides[2] / (sides[:2].max() or 1) < 5)
    if unlike and not (options.anisotropy or options.length_scale or options.auto):
        note("one length scale serves all three coordinates; try --anisotropy axes")
    model.set_params(coords=list(data.X.columns[: data.dimensions]), lonlat=data.lonlat)
    with warnings.catch_warnings(record=True) as caught:
        try:
            model = fitted_of(model.fit(data.X, data.y, **data.per_row._asdict()))
        except RowError as error:
            text = str(error).replace(f"row {error.row}", data.place(error.row), 1)
            raise ValueError(text) from None
    state = state_of(model)
    record = state_of(model).fitted.record
    for each in caught:
        text = str(each.message)
        if getattr(each.message, "rows", ()):  # named by where they stand in the file
            placed = re.sub(r"\brow (\d+)", lambda found: data.place(int(found[1])), text)
            record.misfits = tuple(placed if old == text else old for old in record.misfits)
            text = placed
        warnings.showwarning(text, each.category, each.filename, each.lineno)
    state.metadata = data.metadata
    state.layout = replace(state.layout, crs=data.metadata.crs)
    return model, data


def as_json(model: GaussianProcess, data: Measurements) -> dict[str, Any]:
    observation = state_of(model).fitted.observation
    return {
        "n": len(data.y),
        "dropped": data.dropped,
        "value": data.metadata.modelled,
        "log_likelihood": model.log_likelihood_,
        "aic": aic(state_of(model).fitted, model.log_likelihood_),
        "converged": model.converged_,
        "kernel": describe(model.kernel_),
        "nugget": model.nugget_,
        "trend": dict(zip(state_of(model).trend.names, model.coef_.tolist(), strict=True)),
        "standard_errors": model.summary().standard_errors,
        "family": model.family,
        "family_parameters": model.family_parameters_,
        "stationary": observation.surfaces is None,
        "transform": observation.warp and asdict(observation.warp),
        "choice": state_of(model).choice,
    }


def run(options: Namespace) -> None:
    if options.output:
        if (suffix := Path(options.output).suffix.lower()) in (*map_writers.WRITERS, *DRIVERS):
            raise ValueError(
                f"fit saves a model, and not a {suffix} file. Use -o model.mralp, and then "
                f"`mralp predict model.mralp ... -o {options.output}`."
            )
        check_output(options.output, options.file)
    model, data = fit_file(options)
    if options.output:  # first, so that nothing later can lose the fit
        model.save(options.output)
    print(json.dumps(as_json(model, data)) if options.json else in_flags(model.summary()))
    note(f"saved {options.output}" if options.output else "add -o MODEL to save the model")
