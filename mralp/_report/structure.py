"""The sections on the terms and on the variogram. Of a blend they show the best member."""

from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from mralp._estimate.responses.state import CokrigedState
from mralp._estimate.state import ModelState
from mralp._io.pictures import distance_label, label
from mralp._io.term_pictures import TermPictures
from mralp._report.markup import paragraph
from mralp._report.panels import Panels
from mralp._report.study import Study, some_rows
from mralp._solver.places import place_numbers
from mralp.empirical import variogram
from mralp.plot._variogram_panels import View, show_cross_variograms, show_variogram

_MOST_PANELS = 18  # of terms
_ALL_PAIRS_UP_TO = 4  # responses
_BINS = 20
_ROWS_A_LEVEL = 5
_VARIOGRAM = "A variogram shows how much two values differ, by the distance between them."


def terms_section(study: Study, panels: Panels) -> Iterator[Element]:
    fields = [state.fitted.model.field for _, state in study.parts]
    if all(field.is_plain and len(field.terms) == 1 for field in fields):
        yield paragraph(
            "The model has one term beside its trend: the spatial field that the prediction shows."
        )
        return
    study.state.fitted.require_one_replicate("A picture of the terms")
    yield paragraph(
        "The model adds these terms to its trend, on the scale of its link or transform if it has "
        "one. Bands and bars are 95% intervals."
    )
    axes: list[Any] = []
    for (name, state), field in zip(study.parts, fields, strict=True):
        if axes and len(axes) + len(field.terms) > _MOST_PANELS:
            yield paragraph(f"Those of {name} and of any later responses are not drawn.")
            break
        pictures = TermPictures(state, study.answers.threads)
        axes += [_named(name, pictures.show(i, panels.axes())) for i in range(len(field.terms))]
    yield panels.row(axes)


def variogram_section(study: Study, panels: Panels) -> Iterator[Element]:
    states = [state for _, state in study.parts]
    if not study.state.layout.coordinates:
        yield paragraph("This model has no coordinates, and so no variogram.")
    elif not all(state.fitted.covariance.is_stationary for state in states):
        yield paragraph(
            f"{_VARIOGRAM} This one is of the values as they were measured. The model is a sum of "
            "unlike terms, and has no single curve to set beside it."
        )
        yield panels.row([_of_values(study, panels.axes())])
    else:
        yield paragraph(
            f"{_VARIOGRAM} The dots come from the data less their trend, and the curve is the "
            "model's. They should agree at short distances, which matter most for a map."
        )
        yield panels.row(_with_curves(study, panels))


def _view(state: ModelState) -> View:
    return View.of(state.fitted.covariance, state, _BINS, None)


def _with_curves(study: Study, panels: Panels) -> list[Any]:
    threads = study.answers.threads
    if study.cokriged:
        pairs = {pair: panels.axes() for pair in _pairs(study.cokriged)}
        show_cross_variograms(study.cokriged, _view(study.state), pairs, threads)
        return list(pairs.values())
    return [
        _named(name, show_variogram(state, _view(state), panels.axes(), threads))
        for name, state in study.parts
    ]


def _pairs(whole: CokrigedState) -> list[tuple[int, int]]:
    """Each response with itself, and then with the others; of many, only with the first."""
    count = len(whole.responses)
    firsts = range(count if count <= _ALL_PAIRS_UP_TO else 1)
    crossed = [(later, first) for first in firsts for later in range(first + 1, count)]
    return [(number, number) for number in range(count)] + crossed


def _of_values(study: Study, ax: Any) -> Any:
    state = study.state
    quantity = study.quantities[0]
    observed = quantity.observed
    some = some_rows(observed.size)
    rates = observed.values[some, 0] / (1 if observed.effort is None else observed.effort[some])
    points = observed.points[some, : state.layout.space.dimensions]
    places, further = np.hsplit(points, [2 + state.geographic])
    reach = float(np.linalg.norm(np.ptp(places, axis=0))) / 3 or 1.0
    title = f"Variogram of {quantity.modelled}"
    if further.shape[1]:
        level, firsts = place_numbers(np.ascontiguousarray(further))
        if len(firsts) * _ROWS_A_LEVEL <= len(level):  # such as days, which are then set far apart
            places = np.c_[places, 2 * reach * level]
            title += f"\nat the same {state.coordinate_names[2]}"
    empirical = variogram(places, rates, bins=_BINS, max_distance=reach, max_pairs=100_000)
    ax.plot(empirical.distance, empirical.semivariance, "o")
    ax.set_xlim(0, None)
    ax.set_ylim(0, None)
    return label(ax, distance_label(state), "semivariance", title)


def _named(name: str, ax: Any) -> Any:
    if name:
        ax.title.set_text(f"{name}: {ax.get_title()}")
    return ax
