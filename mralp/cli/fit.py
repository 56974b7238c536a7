"""`mralp fit`."""

import json
from argparse import Namespace
from typing import Any

import numpy as np

from mralp._io.atomic import check_output
from mralp._io.descriptions import describe
from mralp._io.summary import aic
from mralp.cli import note
from mralp.cli.measurements import Measurements, read_measurements
from mralp.cli.settings import estimator
from mralp.model import GaussianProcess, state_of


def fit_file(options: Namespace) -> tuple[GaussianProcess, Measurements]:
    model = estimator(options)
    data = read_measurements(options)
    sides = np.ptp(data.X.to_numpy()[:, : data.dimensions], axis=0)
    unlike = len(sides) == 3 and (data.lonlat or not 0.2 < sides[2] / (sides[:2].max() or 1) < 5)
    if unlike and not (options.anisotropy or options.length_scale):
        note("one length scale serves all three coordinates; try --anisotropy axes")
    model.set_params(coords=list(data.X.columns[: data.dimensions]), lonlat=data.lonlat)
    state_of(model.fit(data.X, data.y, data.noise)).metadata = data.metadata
    return model, data


def as_json(model: GaussianProcess, data: Measurements) -> dict[str, Any]:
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
    }


def run(options: Namespace) -> None:
    if options.output:
        check_output(options.output, options.file)
    model, data = fit_file(options)
    if options.output:  # first, so that nothing later can lose the fit
        model.save(options.output)
    print(json.dumps(as_json(model, data)) if options.json else model.summary())
    note(f"saved {options.output}" if options.output else "add -o MODEL to save the model")
