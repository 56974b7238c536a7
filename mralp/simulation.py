"""Draws from a kernel, without data."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.columns import Layout
from mralp._data.roles import Roles
from mralp._inference.engines.sums import require_automatic
from mralp._model.field.component import Field
from mralp._model.model import Model
from mralp._model.nugget import Nugget
from mralp._model.parameters import NUGGET
from mralp._plan.resolution import MOST_DIMENSIONS, isotropic_frame
from mralp._predict.joint import require_room_for_draws
from mralp._predict.prior_draws import draw_terms
from mralp._solver.local import draw_prior
from mralp._solver.neighbours.joint import draw_in_turn
from mralp._solver.threads import limited_threads
from mralp.approximations import Approximation, Neighbours, Preset, resolve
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
    """Draw a zero-mean field, plus independent errors.

    Parameters
    ----------
    X : array-like of shape (n, coordinates)
        The points, with any other columns that the kernel's terms name.
    kernel : Kernel
        With a value for every parameter.
    nugget : float, default 0
        The variance of the errors.
    n_samples : int, optional
        The number of draws.
    lonlat : bool, default False
        The first two columns are longitude and latitude, and distances are chords in km.
    approximation : str or Approximation, default "balanced"
        As in `GaussianProcess`. A preset takes the tree, in up to four dimensions.
    n_threads : int, optional
        As in `GaussianProcess`.
    random_state : int, Generator, RandomState or None
        None gives other draws each time.

    Returns
    -------
    ndarray of shape (n,) or (n, n_samples)
        The second if `n_samples` is given.

    Examples
    --------
    >>> import numpy as np, mralp
    >>> X = np.random.default_rng(0).uniform(0, 100, (5000, 2))
    >>> y = mralp.simulate(X, mralp.Matern(variance=4, length_scale=2), random_state=0)
    >>> round(y.std())
    2
    """
    layout = Layout.of(X, None, lonlat, Roles.of(kernel))
    points = layout.read(X).points
    model = Model(Field.of(kernel, layout.space, points=points), Nugget.of(nugget))
    values = model.given()
    chosen = resolve(approximation)
    if missing := {model.name(key): None for key in model.keys if key not in values}:
        raise ValueError(f"To simulate, give a value for {', '.join(missing)}.")
    count = 1 if n_samples is None else checks.count("n_samples", n_samples)
    require_room_for_draws(len(points), count)
    covariance = model.covariance(values)
    if not model.field.is_plain:
        require_automatic(chosen)
    elif isinstance(chosen, Preset):
        has_tree = points.shape[1] <= MOST_DIMENSIONS or chosen.tree._is_fixed(len(points))
        chosen = chosen.tree if has_tree else chosen.neighbours
    is_apart = not model.field.is_plain
    if not is_apart:
        chosen._check(points)
    seed = checks.seed(random_state)
    rng = np.random.default_rng(seed)
    with limited_threads(checks.threads(n_threads)) as threads:
        if is_apart:
            detail = getattr(chosen, "detail", None)
            draws = draw_terms(covariance, points, detail, count, rng, threads)
            draws += math.sqrt(values[NUGGET]) * rng.standard_normal(draws.shape)
        elif isinstance(chosen, Neighbours):
            frame = isotropic_frame(points, covariance)
            draws = draw_in_turn(covariance, points, frame, chosen.detail, count, rng, threads)
            draws += math.sqrt(values[NUGGET]) * rng.standard_normal(draws.shape)
        else:
            plan = chosen._plan(points, covariance, values[NUGGET], seed, threads)
            draws = draw_prior(plan, covariance, None, values[NUGGET], count, rng, threads)
    return draws[:, 0] if n_samples is None else draws
