"""A model's transform and surfaces as header entries and arrays, and back with every check."""

from dataclasses import asdict
from typing import Any

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.sample import Sample
from mralp._data.stored import floats, need
from mralp._model.local_variance import Penalty, Surfaces
from mralp._model.model import ObservationModel
from mralp._model.splines import Lattice
from mralp._model.transforms import TRANSFORMS, BoxCox


def pack(observation: ObservationModel) -> tuple[dict[str, Any], dict[str, Floats]]:
    warp = observation.warp
    surfaces = observation.surfaces
    header = {"stationary": observation.stationary, "warp": warp and asdict(warp), "surfaces": None}
    if surfaces is None:
        return header, {}
    described = {
        "origin": surfaces.lattice.origin,
        "step": surfaces.lattice.step,
        "shape": surfaces.lattice.shape,
        "reach": surfaces.reach,
        "penalty": tuple(surfaces.penalty),
        "degrees_of_freedom": surfaces.degrees_of_freedom,
    }
    return header | {"surfaces": described}, {"surfaces": surfaces.coefficients}


def unpack(
    header: dict[str, Any], arrays: dict[str, Any], observed: Sample, on_sphere: bool
) -> ObservationModel:
    warp = None
    surfaces = None
    if (found := header["warp"]) is not None:
        checks.choice("The transform", found["kind"], TRANSFORMS[1:])
        exponent, shift = (checks.number(n, found[n], zero=True) for n in ("exponent", "shift"))
        warp = BoxCox(found["kind"], exponent, shift, checks.number("unit", found["unit"]))
        warp.require_in_domain(observed.values)
    if (found := header["surfaces"]) is not None:
        shape = tuple(checks.count("a lattice's side", side, least=3) for side in found["shape"])
        origin = tuple(checks.numbers("the lattice", found["origin"]).tolist())
        step, reach = (tuple(checks.number(n, x) for x in found[n]) for n in ("step", "reach"))
        need(
            len(shape) == len(origin) == len(step) == min(observed.points.shape[1], 2),
            "the lattice",
        )
        penalty = Penalty(*map(int, found["penalty"]))
        need(len(reach) == 2 and penalty.is_on_grid, "the surfaces")
        lattice = Lattice(origin, step, shape, on_sphere)
        freedom = float(checks.numbers("degrees_of_freedom", found["degrees_of_freedom"]))
        surfaces = Surfaces(
            lattice, floats(arrays, "surfaces", lattice.size, 2), reach, penalty, freedom
        )
    return ObservationModel(warp, surfaces, bool(header["stationary"]))
