"""A whole fit of several responses: each one's transform and spread, and then the joint search."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mralp import _checks as checks
from mralp._core.arrays import Floats, Integers
from mralp._data.columns import Layout
from mralp._data.metadata import Metadata
from mralp._data.sample import Sample
from mralp._estimate.estimation import Preliminary, estimate_preliminary, fit_model
from mralp._estimate.identifiability import require_separable
from mralp._estimate.responses.reader import (
    MULTIVARIATE,
    about,
    require_independent,
    require_varying,
)
from mralp._estimate.responses.state import CokrigedState, Response, stacked, units_of, with_turns
from mralp._estimate.search import search
from mralp._estimate.specification import Specification, not_fixed, require_compatible
from mralp._inference.engines.choice import engine_for
from mralp._inference.engines.planning import PlanningEngine
from mralp._inference.engines.sums import for_terms, is_automatic
from mralp._inference.exact import ExactConditioning
from mralp._messages import Argument, InputError, Text
from mralp._model.coregionalisation import OF_ERRORS, OF_TERM, Coregionalisation, sharing
from mralp._model.families.base import Family
from mralp._model.field.component import Field
from mralp._model.model import Model
from mralp._model.nugget import Nugget
from mralp._model.parameters import Values
from mralp._model.zeros import with_zeros_censored
from mralp._plan.partition import balanced_tree
from mralp._plan.responses import Rows
from mralp._solver.stacking import responses_of
from mralp.approximations import resolve
from mralp.kernels import Matern

_PART = 10_000  # values, on which the search starts if there are far more
_SHARE_OF_PART = 0.05  # at least
_WINDOW = 100  # rows
_OF_EACH = 1000  # values, which each response should have in that part


def require_supported(estimator: Any, family: Family) -> None:
    obstacle = None
    if not family.is_conjugate:
        obstacle = Argument("family", family.identifier)
    elif not checks.flag("stationary", estimator.stationary):
        obstacle = Argument("stationary", False)
    if obstacle:
        raise InputError(
            Text(MULTIVARIATE, " does not go with ", obstacle, "."),
            Text("Use ", Argument("transform", "power"), " instead, or fit the responses in turn."),
        )
    if not is_automatic(used := resolve(estimator.approximation)):
        raise InputError(
            Text(type(used).__name__, " takes one response."),
            Text("Use ", Argument("approximation", "balanced"), "."),
        )


def matrix_of(name: str, given: Any, count: int) -> Floats:
    """From a matrix, or from its diagonal, or from one number for all of that."""
    matrix = checks.numbers(name, given)
    if matrix.shape in ((), (count,)):
        matrix = np.diag(np.broadcast_to(matrix, count))
    if matrix.shape != (count, count):
        raise ValueError(
            f"{name} must be a {count} x {count} matrix, as there are {count} responses, or its "
            f"diagonal; got shape {matrix.shape}."
        )
    spreads = np.sqrt(abs(matrix.diagonal())) + 1e-150
    scaled = matrix / spreads / spreads[:, None]
    if abs(scaled - scaled.T).max() > 1e-8 or np.linalg.eigvalsh(scaled)[0] < -1e-8:
        raise ValueError(
            f"{name} must be a covariance matrix: symmetric, and positive semi-definite. Check "
            "that its variances are not negative, and that its correlations are possible."
        )
    return np.asarray((matrix + matrix.T) / 2)


def given_tables(
    tables: Coregionalisation, units: Sequence[Floats], coregionalization: Any, nugget: Any
) -> Values:
    """From the user's matrices, which the variances of the kernel multiply."""
    count = tables.count
    values = (
        {} if nugget is None else tables.entries(-1, matrix_of("nugget", nugget, count) / units[-1])
    )
    if coregionalization is None:
        return values
    terms = tables.terms
    matrices = checks.numbers("coregionalization", coregionalization)
    matrices = matrices[None] if matrices.shape == (count, count) else matrices
    if matrices.ndim != 3 or len(matrices) != len(terms.terms):
        raise ValueError(
            f"coregionalization must be a list with a {count} x {count} matrix for each of the "
            f"kernel's {len(terms.terms)} term(s); got shape {matrices.shape}."
        )
    for term, matrix in enumerate(matrices):
        variance = terms.given().get(terms.variance(term), 1.0)
        table = variance * matrix_of("Each of coregionalization", matrix, count) / units[term]
        values |= tables.entries(term, table)
    return values


def _prepared(
    response: Response, shared: Specification, engine: PlanningEngine, progress: Any
) -> Response:
    """An exponent is that of the response alone, and is then held."""
    model = replace(shared.model, transform=response.transform)
    observed = response.observed
    with about(response.name, response.rows):
        if engine.takes_sites(observed):
            observed = with_zeros_censored(model, observed)
        require_compatible(model, observed)
        own = replace(shared, model=model)
        transform = estimate_preliminary(observed, own, engine.seed, engine.threads, progress)[0]
    response = replace(response, observed=observed, transform=transform)
    residuals = response.standardised().residuals
    largest = float(abs(residuals).max())
    return replace(response, spread=largest * float(np.mean((residuals / largest) ** 2)) ** 0.5)


def _specification(
    estimator: Any, field: Field, responses: Sequence[Response], sample: Sample
) -> Specification:
    tables = Coregionalisation(field, sharing(sample.points))
    matrices = estimator.coregionalization, estimator.nugget
    tables = replace(tables, starts=given_tables(tables, units_of(field, responses), *matrices))
    model = Model(field, Nugget(0.0), method=estimator.method, responses=tables)
    variances = map(field.variance, range(len(field.terms)))
    given = model.given() | {key: 1 / key.size for key in variances}
    searched = [key for key in model.keys if key.kind not in ("variance", "nugget")]

    names = {key: {model.name(key), model.label(key), key.kind} for key in field.keys}
    for key in tables.keys:
        names[key] = {"nugget"}
        if key.kind == OF_TERM:  # it has the term's variance
            names[key] = {
                OF_TERM,
                model.name(key),
                "variance",
                field.name(key._replace(kind="variance")),
            }
    free = not_fixed(names, field, given, estimator.fixed)
    if not checks.flag("optimize", estimator.optimize):
        free = tuple(key for key in free if key not in given)
    return Specification(model, given, tuple(key for key in searched if key in free))


def _part_of(sample: Sample, seed: int) -> Integers:
    """Whole rows: some windows, and more rows of any response that those have too little of."""
    rng = np.random.default_rng(seed)
    rows = Rows.of(sample.points)
    share = max(_PART / sample.size, _SHARE_OF_PART)
    tree = balanced_tree(rows.points / (rows.points.std(axis=0) + 1e-300), _WINDOW, 1)[0]
    windows = np.unique(tree.leaf_of_rows, return_inverse=True)[1]
    is_chosen = np.zeros(len(rows.points), bool)
    is_chosen[tree.order] = rng.permutation(windows.max() + 1)[windows] <= share * windows.max()
    responses = responses_of(sample.points)
    for response in pd.unique(responses):
        own = rows.of_values[responses == response]
        is_chosen[rng.permutation(own)[: max(_OF_EACH - is_chosen[own].sum(), 0)]] = True
    return np.flatnonzero(is_chosen[rows.of_values])


def _near(
    sample: Sample, specification: Specification, engine: PlanningEngine, progress: Any
) -> Values | None:
    """The estimates from a part of a large sample, with each limit taken for a value."""
    if sample.size < 3 * _PART or not specification.free:
        return None
    model = specification.model
    part = replace(sample.subset(_part_of(sample, engine.seed)), censored=None)
    inference = ExactConditioning(model, part, 0.0, engine.threads)
    coarse = for_terms(engine_for(resolve("fast"), engine.seed, engine.threads), model.field)
    return search(inference, coarse, specification.given, specification.free, progress).values


def fit_responses(
    estimator: Any,
    layout: Layout,
    size: int,
    responses: Sequence[Response],
    engine: PlanningEngine,
    progress: Any,
) -> CokrigedState:
    for response in responses:
        require_varying(response)
    kernel = Matern() if estimator.kernel is None else estimator.kernel
    points = np.vstack([response.observed.points for response in responses])
    has_logs = any(not response.transform.is_identity for response in responses)
    field = Field.of(kernel, layout.space, (), points, has_logs)
    alone = Model(field, method=estimator.method)
    shapes = {key: value for key, value in field.given().items() if key.kind != "variance"}
    shared = Specification(alone, shapes, alone.keys)
    responses = with_turns([_prepared(each, shared, engine, progress) for each in responses])

    sample = stacked(responses)
    specification = _specification(estimator, field, responses, sample)
    if any(key.kind in (OF_TERM, OF_ERRORS) for key in specification.free):
        require_independent(responses, size)
        require_separable(alone, sample.take(Rows.of(sample.points).firsts), alone.keys)
    near = _near(sample, specification, engine, progress)
    preliminary = Preliminary(alone.transform, alone.local_variance, near)
    fitted = fit_model(sample, specification, engine, progress, preliminary)
    return CokrigedState(layout, tuple(responses), size, fitted, Metadata(crs=layout.crs))
