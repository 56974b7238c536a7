"""Draws from a kernel, without data."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.columns import Layout
from mralp._fit.draws import require_room_for_draws
from mralp._fit.parameters import NUGGET, Parameters
from mralp._solver.local import draw_prior
from mralp._solver.threads import limited_threads
from mralp.approximations import Approximation, resolve
from mralp.kernels import Kernel


def simulate(
    X: ArrayLike,
    kernel: Kernel,
    *,
    nugget: float = 0.0,
    n_samples: int | None = None,
    lonlat: bool = False,
    approximation: str | Approximation = "balanced",
    n_threads: int | None = None,
    random_state: Any = None,
) -> Floats:
    """Draw a zero-mean field at the points X, plus errors of variance `nugget`.

    The result has the shape (len(X),), or (len(X), n_samples) if that is given.
    """
    layout = Layout.of(X, checks.table("X", X), None, lonlat)
    points, parameters = layout.read(X).points, Parameters.of(kernel, layout.axes)
    values, chosen = parameters.given(nugget), resolve(approximation)
    if missing := {parameters.name(key): None for key in parameters.keys if key not in values}:
        raise ValueError(f"To simulate, give a value for {', '.join(missing)}.")
    count = 1 if n_samples is None else checks.count("n_samples", n_samples)
    require_room_for_draws(len(points), count)
    chosen._check(points)
    covariance, seed = parameters.covariance(values), checks.seed(random_state)
    rng = np.random.default_rng(seed)
    with limited_threads(checks.threads(n_threads)) as threads:
        plan = chosen._plan(points, covariance, values[NUGGET], seed, threads)
        draws = draw_prior(plan, covariance, None, values[NUGGET], count, rng, threads)
    return draws[:, 0] if n_samples is None else draws
