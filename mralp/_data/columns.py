"""Which columns of X are coordinates and which are covariates."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._core.terms import MOST_DIMENSIONS
from mralp._data.crs import require_degrees
from mralp._data.frames import (
    MOST_CLASSES,
    Column,
    class_codes,
    column_names,
    crs_of,
    date_text,
    days_of,
    geometry_of,
    group_codes,
    is_numeral,
    typed_columns,
    without_geometry,
)
from mralp._data.globe import Globe
from mralp._data.roles import Roles, position_of
from mralp._data.space import Slot, Space
from mralp._messages import Argument, InputError, Text

_NO_ROLES = Roles()


class Rows(NamedTuple):
    points: Floats  # where distance is Euclidean; and then the terms' other inputs
    variables: Floats  # of the trend: the coordinates, then the covariates


class Encoded(NamedTuple):
    """Rows in the model's own numbers: a date as days, and a class as its place in the list."""

    array: Floats
    layout: "Layout | None" = None  # which a fit to these rows then keeps


@dataclass(frozen=True)
class Layout:
    width: int
    names: tuple[str, ...] | None  # of a data frame's columns
    coordinates: tuple[int, ...]
    globe: Globe | None = None
    dates: tuple[int, ...] | None = ()  # the columns of dates; None if the fit kept no record
    classes: tuple[tuple[str, ...] | None, ...] = ()  # for each column, unless none has any
    crs: str | None = None  # as WKT
    inputs: tuple[int, ...] = ()  # the other columns that terms read
    unfitted: tuple[int, ...] = ()  # those of them that are no covariates; they take new classes

    @staticmethod
    def of(table: Any, coords: Any, lonlat: Any, roles: Roles = _NO_ROLES) -> "Layout":
        if isinstance(table, Encoded) and table.layout is not None:
            return table.layout
        lonlat = checks.flag("lonlat", lonlat)
        crs = crs_of(table)
        if geometry_of(table) is not None:
            if coords is None:
                coords = list(dict.fromkeys(x for x in roles.active if isinstance(x, str)))
            table, coords, lonlat = _with_places(table, coords, lonlat)
        names = column_names(table)
        columns = typed_columns(table) or []
        width = len(columns) or checks.table("X", table).shape[1]
        roles = roles.by_position(names, width)
        dates = [i for i, column in enumerate(columns) if column.is_date]
        classes = [
            column.classes(names[i] if names else f"x{i}", i in roles.groups + roles.by)
            for i, column in enumerate(columns)
        ]
        kinds = Layout(
            width, names, (), None, tuple(dates), tuple(classes) if any(classes) else (), crs
        )
        kinds = replace(kinds, unfitted=roles.groups)
        if (rows := len(array := kinds.encode(table))) == 0:
            raise ValueError("X has no rows. Pass some points.")
        coordinates = kinds._coordinates_named(coords, roles, lonlat)
        if any(map(kinds.classes_of, coordinates)):  # such as years
            kept = [None if i in coordinates else each for i, each in enumerate(classes)]
            kinds = replace(kinds, classes=tuple(kept) if any(kept) else ())
            array = kinds.encode(table)
        if len(coordinates) + lonlat > MOST_DIMENSIONS:
            transposed = " If its rows are the coordinates, pass X.T." if rows < width else ""
            raise InputError(
                f"X has shape {array.shape}, which makes {len(coordinates)} coordinates; the limit "
                f"is {MOST_DIMENSIONS - lonlat}.",
                Text(
                    "Name them with ",
                    Argument("coords"),
                    f", and the other columns become covariates.{transposed}",
                ),
            )
        if lonlat and len(coordinates) < 2:
            raise InputError(
                Text(Argument("lonlat", True), " needs two coordinates."),
                "Give longitude, then latitude.",
            )
        globe = Globe.around(*array.T[list(coordinates[:2])]) if lonlat else None
        return replace(kinds, coordinates=coordinates, globe=globe).with_inputs(roles)

    def with_inputs(self, roles: Roles) -> "Layout":
        """For the terms of a kernel, whose roles are by position."""
        inputs = sorted(set(roles.inputs) - set(self.coordinates))
        unfitted = set(roles.groups + roles.cycles) - set(roles.curves)
        layout = replace(
            self, inputs=tuple(inputs), unfitted=tuple(i for i in inputs if i in unfitted)
        )
        if layout.space.width > MOST_DIMENSIONS:
            raise ValueError(
                f"The coordinates and the terms take {layout.space.width} columns, and the limit "
                f"is {MOST_DIMENSIONS}. Leave some as plain covariates."
            )
        for i in set(roles.by) - unfitted:
            if (count := len(self.classes_of(i) or ())) > MOST_CLASSES:
                raise ValueError(
                    f"The by column {self.labels[i]!r} has {count:,} classes, and the limit is "
                    f"{MOST_CLASSES}. Add a RandomEffect of it, which then stands in for the "
                    "trend's coefficients; or if it is a time, use a product of kernels."
                )
        return layout

    def _coordinates_named(self, coords: Any, roles: Roles, lonlat: bool) -> tuple[int, ...]:
        """By default, all columns but those of text and those that a term has another use for."""
        numeric = [i for i in range(self.width) if all(map(is_numeral, self.classes_of(i) or ()))]
        if coords is not None:
            chosen = np.atleast_1d(np.array(coords, object)).tolist()
        else:
            chosen = [i for i in numeric if i not in roles.inputs or i in roles.active]
            chosen = chosen if roles.has_field else chosen[: 2 * lonlat]
        coordinates = tuple(position_of(x, self.names, self.width, "coords") for x in chosen)
        if (roles.has_field and not coordinates) or len(set(coordinates)) < len(coordinates):
            raise ValueError(f"coords must name one or more columns, each once; got {coords!r}.")
        numeric = [i for i in numeric if not (i in roles.by and self.classes_of(i))]
        if named := [self.labels[i] for i in coordinates if i not in numeric]:
            raise ValueError(
                f"The coordinate {named[0]!r} holds classes or text. Convert it to numbers or to "
                "dates, or leave it out of coords, to make it a covariate."
            )
        return coordinates

    def _terms_of(self, column: int, array: Floats) -> Floats:
        classes = self.classes_of(column)
        values = array[:, [column]]
        return values if classes is None else 1.0 * (values == np.arange(1, len(classes)))

    def classes_of(self, column: int) -> tuple[str, ...] | None:
        return self.classes[column] if self.classes else None

    def text_of(self, column: int, value: float) -> str:
        """An encoded value, as the user knows it."""
        if (classes := self.classes_of(column)) is not None:
            return classes[int(value)]
        return date_text(value) if self.is_date(column) else f"{value:.10g}"

    def is_date(self, column: int) -> bool:
        return column in (self.dates or ())

    @property
    def space(self) -> Space:
        on_sphere = self.globe is not None
        dimensions = {
            column: place + (on_sphere and place > 1)
            for place, column in enumerate(self.coordinates + self.inputs)
        }
        slots = tuple(
            Slot(label, dimensions.get(i, -1), self.classes_of(i) is not None, self.is_date(i))
            for i, label in enumerate(self.labels)
        )
        space = Space(len(self.coordinates) + on_sphere, slots=slots, has_names=bool(self.names))
        if self.globe is None:
            return space
        return space._replace(latitude=self.globe.latitude, is_regional=self.globe.regional)

    @property
    def covariates(self) -> tuple[int, ...]:
        return tuple(i for i in range(self.width) if i not in self.coordinates + self.unfitted)

    @property
    def labels(self) -> tuple[str, ...]:
        return self.names or tuple(f"x{i}" for i in range(self.width))

    @property
    def covariate_terms(self) -> list[str]:
        """A column of classes has one for each but the first."""
        terms = []
        for i in self.covariates:
            name = self.labels[i]
            classes = self.classes_of(i)
            terms += [name] if classes is None else [f"{name}[{each}]" for each in classes[1:]]
        return terms

    @property
    def variable_names(self) -> list[str]:
        names = [self.labels[i] for i in self.coordinates] + self.covariate_terms
        return names if self.globe is None else self.globe.trend_names(*names[:2]) + names[2:]

    def coordinates_of(self, points: Floats) -> Floats:
        """Points in the user's coordinates."""
        points = points[:, : len(self.coordinates) + (self.globe is not None)]
        if self.globe is None:
            return points
        return np.hstack([self.globe.degrees(points[:, :3]), points[:, 3:]])

    @property
    def of_table(self) -> "Layout":
        """Without what a kernel's terms add. Models that share it read a table alike."""
        return replace(self, inputs=(), unfitted=tuple(filter(self.classes_of, self.unfitted)))

    @property
    def of_coordinates(self) -> "Layout":
        """For a table of the coordinates alone."""
        count = len(self.coordinates)
        dates = tuple(place for place, i in enumerate(self.coordinates) if self.is_date(i))
        return Layout(count, None, tuple(range(count)), self.globe, dates)

    def places(self, table: Any, name: str) -> Floats:
        """The points of rows like those of X, or of their coordinates alone."""
        wanted = [self.labels[i] for i in self.coordinates]
        if geometry_of(table) is not None:
            table = without_geometry(table, (wanted[0], wanted[1]), self.crs, wanted)
        names = column_names(table)
        if self.names and names and set(wanted) <= set(names):
            columns = typed_columns(table) or [Column(each) for each in checks.table(name, table).T]
            table = pd.DataFrame(
                {i: columns[names.index(each)].values for i, each in enumerate(wanted)}
            )
        elif (self.names and names) or np.shape(table)[1:] != (len(wanted),):
            table = Encoded(self.encode(table, name)[:, self.coordinates])  # refuses other columns
        if not len(points := self.of_coordinates.read(table, name).points):
            raise ValueError(f"{name} has no rows. Pass some places, or leave it out.")
        return points

    def encode(self, table: Any, name: str = "X") -> Floats:
        """As `Encoded`. It may share memory with the table."""
        if isinstance(table, Encoded):
            return table.array
        if geometry_of(table) is not None:
            first, second = (self.labels[i] for i in (*self.coordinates, 0, 0)[:2])
            table = without_geometry(table, (first, second), self.crs, self.labels)
            table = table[[each for each in self.labels if each in table]]
        names = column_names(table)
        if None not in (names, self.names) and names != self.names:
            raise ValueError(
                f"{name} has the columns {list(names or ())}, but the model was fitted on "
                f"{list(self.names or ())}. Pass the same columns in the same order."
            )
        columns = typed_columns(table)
        if columns is None and (self.dates or self.classes):
            cells = np.asarray(table, None if hasattr(table, "shape") else object)
            columns = [Column(each) for each in cells.T] if cells.ndim == 2 else None
        if columns is not None and len(columns) == self.width:
            table = np.column_stack(
                [self.encode_column(i, each.values) for i, each in enumerate(columns)]
            )
        elif columns is not None:
            table = np.zeros((len(table), len(columns)))  # for the error below
        array = checks.table(name, table)
        if array.shape[1] != self.width:
            transposed = f"; if it is transposed, pass {name}.T" if len(array) == self.width else ""
            raise ValueError(
                f"{name} has {array.shape[1]} features, but GaussianProcess is expecting "
                f"{self.width} features as input. Pass the columns that it was fitted on, with "
                f"one row for each point{transposed}."
            )
        return array

    def encode_column(self, column: int, values: Any) -> Floats:
        label = self.labels[column]
        if (classes := self.classes_of(column)) is not None:
            codes = group_codes if column in self.unfitted else class_codes
            return codes(values, classes, label)
        if self.is_date(column) or (self.dates is None and values.dtype.kind == "M"):
            values = days_of(values)
        return checks.numbers(f"The column {label!r}", values)

    def read(self, table: Any, name: str = "X") -> Rows:
        """Copies of the rows."""
        array = self.encode(table, name)
        variables = array.take(self.coordinates + self.covariates, axis=1)
        if self.classes:
            terms = (self._terms_of(i, array) for i in self.covariates)
            variables = np.hstack([array[:, self.coordinates], *terms])
        points = array.take(self.coordinates + self.inputs, axis=1)
        if self.globe is None:
            return Rows(points, variables)
        lon, lat = points.T[:2]
        return Rows(
            np.hstack([self.globe.points(lon, lat), points[:, 2:]]),
            np.hstack([self.globe.trend_variables(lon, lat), variables[:, 2:]]),
        )


def _with_places(table: Any, coords: Any, lonlat: bool) -> tuple[Any, list[Any], bool]:
    """A GeoDataFrame's points become the first two coordinates, and `coords` names any others."""
    crs = geometry_of(table).crs
    geometry = geometry_of(table)
    if lonlat and crs is not None and not crs.is_geographic:
        raise ValueError(f"X is in {crs.name}, which is projected. Leave out lonlat=True.")
    require_degrees(crs_of(table), "Convert X with to_crs(4326).")
    is_free = {"x", "y"}.isdisjoint(getattr(table, "columns", ()))
    axes = ("x", "y") if is_free else ("geometry_x", "geometry_y")
    named = [] if coords is None else np.atleast_1d(coords).tolist()
    others = [each for each in named if each not in (geometry.name, *axes)]
    is_geographic = lonlat or bool(crs and crs.is_geographic)
    return without_geometry(table, axes, None, others), [*axes, *others], is_geographic
