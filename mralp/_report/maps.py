"""The section on what is predicted: maps, or a curve if there is one coordinate."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from mralp._answers.base import Moments
from mralp._answers.cokriged import CokrigedAnswers
from mralp._core.arrays import Flags, Floats
from mralp._data.columns import Encoded
from mralp._io.pictures import label, show_band, show_map
from mralp._model.families.links import LOG
from mralp._predict.grids import grid_over
from mralp._report.data import value_text
from mralp._report.markup import listed, paragraph
from mralp._report.panels import Panels
from mralp._report.study import Study

_CELLS = 30_000  # of one map, or of all that share a fit
_FEWEST_CELLS = 8000
_STEPS = 400  # of a curve
_MARGIN = 0.01  # around the hull of the rows, as a share of its sides


def maps_section(study: Study, panels: Panels) -> Iterator[Element]:
    layout = study.state.layout
    if not layout.coordinates:
        yield paragraph("This model has no coordinates, and so no map. Its terms are shown below.")
        return
    row, held = _typical_row(study)
    is_map = len(layout.coordinates) > 1
    text = "The prediction is of the underlying value, without the noise of a single measurement. "
    text += "Its standard deviation says how far off it may be"
    text += ": the truth is mostly within two of them." if is_map else ", and sets the 95% band."
    if study.answers.observed.effort is not None:
        text += f" Both are for {study.answers.family.unit_effort}."
    if study.answers.observed.replicates > 1:
        text += " The first field is shown."
    if held:
        text += f" Everywhere, {listed(held)}. With other values the picture would differ."
    yield paragraph(text)
    yield panels.row(list((_maps if is_map else _curves)(study, row, panels)))


def _typical_row(study: Study) -> tuple[Floats, list[str]]:
    """With what it holds the columns at that a map does not show."""
    layout = study.state.layout
    row = np.zeros(layout.width)
    held = []
    for i in range(layout.width):
        column = study.table[:, i]
        if i in layout.coordinates[:2]:
            continue
        if _is_group(study, i):
            row[i] = column.max() + 1
            held.append(f"{layout.labels[i]} is a new one")
            continue
        if layout.classes_of(i):
            row[i] = np.bincount(column.astype(np.intp)).argmax()
        else:
            row[i] = np.quantile(column, 0.5, method="lower")
        text = value_text(layout, i, row[i], float(np.ptp(column)))
        held.append(f"{layout.labels[i]} is held at {text}")
    return row, held


def _is_group(study: Study, column: int) -> bool:
    """Whether only a random effect reads it."""
    layout = study.state.layout
    dimension = layout.space.slots[column].dimension
    readers = [x for x in study.state.fitted.covariance.addends if dimension in x.classes]
    return column in layout.unfitted and bool(readers) and not any(x.active for x in readers)


def _predicted(study: Study, X: Floats) -> Floats:
    """Quantities x (mean, std) x targets, in the units of the measurements."""
    answers = study.quick
    question = Encoded(X), False, False, True
    if not study.state.metadata.logged:
        moments = np.reshape(answers.moments(*question), (2, len(X), -1))
        return moments.transpose(2, 0, 1)[: len(study.quantities)]
    parts: list[Any] = answers.parts if isinstance(answers, CokrigedAnswers) else [answers]
    each: list[Moments] = [part.transformed_back(LOG).moments(*question) for part in parts]
    return np.array(each)


def _maps(study: Study, row: Floats, panels: Panels) -> Iterator[Any]:
    state = study.state
    axes = list(state.layout.coordinates[:2])
    places = np.vstack([state.layout.coordinates_of(x.observed.points) for x in study.quantities])
    places = places[:, :2]
    cells = max(_CELLS // state.y_columns, _FEWEST_CELLS)
    width, height = np.ptp(places, axis=0)
    shape = np.clip(width / height, 0.1, 10) if width and height else 1
    grid = grid_over(state, (round((cells * shape) ** 0.5), round((cells / shape) ** 0.5)))
    ((_, x, y),) = grid.strips(state.geographic)
    inside = _within_hull(places, np.c_[x, y])
    X = np.tile(row, (inside.sum(), 1))
    X[:, axes] = np.c_[x, y][inside]
    for quantity, moments in zip(study.quantities, _predicted(study, X), strict=True):
        titles = f"Predicted {quantity.name}", f"Standard deviation of {quantity.name}"
        for title, values, colours in zip(titles, moments, ("viridis", "magma"), strict=True):
            image = np.full(len(x), np.nan)
            image[inside] = values
            least, most = np.quantile(values, [0.002, 0.998])
            style = {"cmap": colours, "vmin": least, "vmax": most}
            place = state.coordinate_names, title, state.geographic
            yield show_map(panels.axes(), grid, image.reshape(grid.shape), *place, style)


def _within_hull(places: Floats, cells: Floats) -> Flags:
    """All of them, if the places lie on a line."""
    corner = places.min(axis=0)
    sides = np.ptp(places, axis=0)
    if sides.all():
        with suppress(QhullError):
            faces = ConvexHull((places - corner) / sides).equations
            heights = ((cells - corner) / sides) @ faces[:, :2].T + faces[:, 2]
            return np.asarray(heights.max(axis=1) <= _MARGIN)
    return np.ones(len(cells), bool)


def _curves(study: Study, row: Floats, panels: Panels) -> Iterator[Any]:
    layout = study.state.layout
    (column,) = layout.coordinates
    X = np.tile(row, (_STEPS, 1))
    X[:, column] = np.linspace(study.table[:, column].min(), study.table[:, column].max(), _STEPS)
    for quantity, (mean, std) in zip(study.quantities, _predicted(study, X), strict=True):
        ax = panels.axes()
        show_band(ax, X[:, column], layout.is_date(column), mean, std)
        yield label(ax, layout.labels[column], quantity.name, f"Predicted {quantity.name}")
