"""The rows and the trend of a model, or of each of its responses, as arrays. All is checked."""

from typing import Any

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.columns import Layout
from mralp._data.sample import Sample
from mralp._data.stored import floats, need
from mralp._estimate.responses.state import CokrigedState, Response
from mralp._io.plan_arrays import integers
from mralp._model.component import Stored
from mralp._model.coregionalisation import MOST_RESPONSES
from mralp._model.families.lookup import family_of
from mralp._model.model import Model
from mralp._model.per_row import PerRow
from mralp._model.transforms import Transform
from mralp._model.trend import Trend
from mralp._solver.memory import require_memory


def pack(trend: Trend, observed: Sample) -> Stored:
    names = "points", "basis", "values", "noise", "effort", "censored"
    arrays = {name: array for name in names if (array := getattr(observed, name)) is not None}
    arrays |= {"trend_centre": trend.centre, "trend_rotation": trend.rotation}
    return Stored({"trend": {"terms": trend.terms, "names": trend.names}}, arrays)


def pack_responses(state: CokrigedState) -> Stored:
    entries = []
    arrays: dict[str, Any] = {}
    for number, response in enumerate(state.responses):
        entry, own = pack(response.trend, response.observed)
        entry |= response.transform.pack({}, response.observed).header
        entries.append(
            entry | {"name": response.name, "spread": response.spread, "turn": response.turn}
        )
        own["rows"] = response.rows
        arrays |= {f"response_{number}/{name}": array for name, array in own.items()}
    return Stored({"rows": state.size, "responses": entries}, arrays)


def within(arrays: dict[str, Any], folder: str) -> dict[str, Any]:
    return {key.partition("/")[2]: arrays[key] for key in arrays if key.startswith(f"{folder}/")}


def unpack_trend(entry: dict[str, Any], arrays: dict[str, Any], variables: int) -> Trend:
    terms = tuple(
        tuple(checks.count("a term", i, least=0) for i in term) for term in entry["terms"]
    )
    need([len(term) <= 2 and max(term, default=-1) < variables for term in terms], "the trend")
    need(len(entry["names"]) == len(terms), "the trend")
    centre = floats(arrays, "trend_centre", variables)
    rotation = floats(arrays, "trend_rotation", len(terms), None)
    need(rotation.shape[1] <= len(terms), "the trend")
    return Trend(terms, tuple(map(str, entry["names"])), centre, rotation)


def unpack_sample(stored: Stored, model: Model, points: Floats, terms: int) -> Sample:
    arrays = stored.arrays
    family = model.family
    size = len(points)
    values = floats(arrays, "values", size, None)
    model.transform.require_in_domain(values)
    arguments = {
        "noise": "noise_variance",
        "effort": family.effort or "trials",
        "censored": "censored",
    }
    per_row = PerRow(
        **{arguments[name]: floats(arrays, name, size) for name in arguments if name in arrays}
    )
    has_sites = stored.header["family"] is not None
    is_shareable = not has_sites and model.local_variance.surfaces is None
    need(values.shape[1] == 1 or (values.shape[1] and is_shareable), "the fields")
    noise, effort, censored = per_row.read(family, values[:, 0])
    need(has_sites == family.needs_sites(censored), "the family")
    need(not has_sites or model.local_variance.surfaces is None, "the family")
    need(model.transform.is_identity or family.is_conjugate, "the family")
    return Sample(
        points,
        floats(arrays, "basis", size, terms),
        values,
        noise,
        effort=effort,
        censored=censored,
    )


def unpack_responses(stored: Stored, layout: Layout) -> tuple[int, tuple[Response, ...]]:
    """With the number of rows."""
    size = checks.count("rows", stored.header["rows"])
    entries = stored.header["responses"]
    need(2 <= len(entries) <= MOST_RESPONSES, "the responses")
    require_memory(8.0 * size * len(entries), "This model", "Load it on a larger machine.")
    responses = []
    for number, entry in enumerate(entries):
        arrays = within(stored.arrays, f"response_{number}")
        rows = integers(arrays, "rows", None, 0, size - 1)
        need(len(rows) and (np.diff(rows) > 0).all(), "a response's rows")
        trend = unpack_trend(entry["trend"], arrays, len(layout.variable_names))
        transform = Transform.unpack(Stored(entry, {}))
        values = floats(arrays, "values", len(rows), 1)
        transform.require_in_domain(values)
        noise, censored = (
            floats(arrays, name, len(rows)) if name in arrays else None
            for name in ("noise", "censored")
        )
        noise, _, censored = PerRow(noise, censored=censored).read(family_of(), values[:, 0])
        points = floats(arrays, "points", len(rows), layout.space.width)
        basis = floats(arrays, "basis", len(rows), trend.rotation.shape[1])
        observed = Sample(points, basis, values, noise, censored=censored)
        spread = checks.number("spread", entry["spread"])
        turn = checks.count("turn", entry["turn"], least=0)
        name = str(entry["name"])
        responses.append(Response(name, rows, observed, trend, transform, spread, turn))
    need(sorted(each.turn for each in responses) == list(range(len(entries))), "the turns")
    return size, tuple(responses)
