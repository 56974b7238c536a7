"""The section on the rows that were fitted."""

from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.columns import Layout
from mralp._io.pictures import MOST_MARKS, add_colour_scale, along_axis, as_map, label
from mralp._report.markup import bullets, number, paragraph, table
from mralp._report.panels import Panels
from mralp._report.study import Quantity, Study, some_rows
from mralp._solver.places import place_numbers

WARNING = "warning: "  # how the command line starts such a note


def data_section(study: Study, panels: Panels) -> Iterator[Element]:
    metadata = study.state.metadata
    notes = [note for note in metadata.notes if not note.startswith(WARNING)]
    if notes:
        yield paragraph(f"{study.answers.size:,} rows were used. On reading the file:")
        yield bullets(notes)
    else:
        source = "rows of the file" if metadata.command else "rows that the fit was given"
        yield paragraph(f"All {study.answers.size:,} {source} were used.")
    lines = [_value_line(quantity) for quantity in study.quantities]
    layout = study.state.layout
    lines += [_column_line(layout, i, column) for i, column in enumerate(study.table.T)]
    yield table(("Column", "Role", "Least", "Median", "Most"), lines)
    axes = []
    for quantity in study.quantities:
        if layout.coordinates:
            axes.append(_show_places(study, quantity, panels.axes()))
    axes.append(_show_histogram(study.quantities[0], panels.axes()))
    yield panels.row(axes)


def _value_line(quantity: Quantity) -> list[str]:
    rows = quantity.observed.responses
    role = f"measured, {len(rows.values):,} values"
    if censored := np.count_nonzero(rows.censored):
        role += f"; {censored:,} are limits"
    return [quantity.modelled, role, *(number(x, 4) for x in np.quantile(rows.values, [0, 0.5, 1]))]


def _column_line(layout: Layout, column: int, values: Floats) -> list[str]:
    name = layout.labels[column]
    if classes := layout.classes_of(column):
        return [name, f"{len(classes):,} classes", "", "", ""]
    role = "coordinate" if column in layout.coordinates else "covariate"
    quantiles = np.quantile(values, [0, 0.5, 1], method="lower")
    return [name, role, *(value_text(layout, column, x, float(np.ptp(values))) for x in quantiles)]


def value_text(layout: Layout, column: int, value: float, extent: float) -> str:
    """To the digits that matter in a column of that extent."""
    if layout.classes_of(column) or layout.is_date(column):
        return layout.text_of(column, value)
    decimals = 3 - int(np.floor(np.log10(extent or abs(value) or 1)))
    return f"{round(float(value), max(decimals, 0)) + 0.0:.10g}"


def _show_histogram(quantity: Quantity, ax: Any) -> Any:
    values = quantity.observed.values.ravel()
    bins: Any = 30
    if np.ptp(values) < 40 and (values == values.round()).all():
        bins = np.arange(values.min(), values.max() + 2) - 0.5
    ax.stairs(*np.histogram(values, bins), fill=True)
    return label(ax, quantity.modelled, "number of values", "How the values are spread")


def _show_places(study: Study, quantity: Quantity, ax: Any) -> Any:
    state = study.state
    observed = quantity.observed
    some = some_rows(observed.size, MOST_MARKS)
    places = state.layout.coordinates_of(observed.points[some])
    values = observed.values[some, 0]
    title = f"Measured {quantity.modelled}"
    if observed.effort is not None:
        values = values / observed.effort[some]
        title += f", for {study.answers.family.unit_effort}"
    place, firsts = place_numbers(np.ascontiguousarray(places[:, :2]))
    if places.shape[1] > 1 and len(firsts) < len(places) / 2:
        values = np.bincount(place, values) / np.bincount(place)
        places = places[firsts]
        title += "\naveraged at each place"
    size = np.clip(6000 / len(places), 1.5, 30)
    if places.shape[1] == 1:
        is_date = state.layout.is_date(state.layout.coordinates[0])
        ax.scatter(along_axis(ax, places[:, 0], is_date), values, size, linewidths=0)
        return label(ax, state.coordinate_names[0], quantity.modelled, title)
    least, most = np.quantile(values, [0.005, 0.995])
    dots = ax.scatter(*places.T[:2], size, values, vmin=least, vmax=most, linewidths=0)
    add_colour_scale(ax, dots)
    return as_map(ax, state.coordinate_names, title, state.geographic)
