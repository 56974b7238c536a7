"""The rows that the candidates share, read once, and each candidate's view of them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mralp import _checks as checks
from mralp._core.arrays import Floats, Integers
from mralp._data.columns import Encoded, Layout
from mralp._data.frames import (
    MOST_CLASSES,
    UnseenClassError,
    column_names,
    geometry_of,
    is_numeral,
    typed_columns,
)
from mralp._data.roles import Roles
from mralp._data.sample import Sample
from mralp._data.space import Space
from mralp._estimate.identifiability import rows_to_fit
from mralp._estimate.inputs import fetched, read_sample, stays_on_workers
from mralp._estimate.reader import SampleReader, with_trend
from mralp._model.per_row import PerRow
from mralp._select.candidates import Candidate
from mralp._solver.places import place_numbers

MANY_LEVELS = 10


class Problem:
    """Some classes cannot have a coefficient each, and `must_be_random`. A candidate without
    further terms does not see those columns."""

    def __init__(
        self,
        reader: SampleReader,
        X: Any,
        y: Any,
        per_row: PerRow,
        targets: Any,
        groups: Any,
        seed: int,
    ) -> None:
        self.reader = reader
        self.table: Floats | None = None  # as encoded, unless the rows stay on a cluster
        self.must_be_random: tuple[int, ...] = ()
        if stays_on_workers(reader, X, per_row):
            if groups is not None:
                raise ValueError("groups needs the rows on this machine. Compute X and y first.")
            self.layout, _, self.whole = read_sample(reader, X, y, per_row, seed)
        else:
            X, y, per_row = fetched(reader, X, y, per_row)
            self.layout, self.table = self._read(X, targets, groups)
            self.must_be_random = self.layout.unfitted
            self.values = y, per_row
            self.whole = reader.read(Encoded(self.table, self.layout), y, per_row)[2]
        if self.whole.replicates > 1:
            raise ValueError(
                f"y has {self.whole.replicates:,} columns, and the automatic choice takes one. "
                "Let it choose on one of them, and give its kernel to GaussianProcess for all; or "
                "if they are correlated responses, pass multivariate=True."
            )
        self.targets = None if targets is None else self.layout.places(targets, "targets")
        self._here = self.whole.here()
        self.rows = rows_to_fit(self._here, reader.family)
        self.labels = None if groups is None else np.asarray(groups)[self.rows]
        self.groups = None if groups is None else checks.groups(self.labels, None, self.size)[0]
        self._plain: dict[str, Sample] = {}

    def _read(self, X: Any, targets: Any, groups: Any) -> tuple[Layout, Floats]:
        reader = self.reader
        is_read = isinstance(X, Encoded)
        roles = Roles(groups=() if is_read else _with_too_many_classes(X, reader.coords))
        layout = Layout.of(X, reader.coords, reader.lonlat, roles)
        table = layout.encode(X)
        numbers = None if groups is None else checks.groups(groups, None, len(table))[0]
        random = {*layout.unfitted, *_local_classes(layout, table, numbers)}
        if reader.family.parts:  # they must agree on which labels may be new
            random.update(many_classes(layout, len(table)))
        while targets is not None and (column := _unseen(layout, random, targets)) is not None:
            random.add(column)
        return replace(layout, inputs=(), unfitted=tuple(sorted(random))), table

    @property
    def size(self) -> int:
        return len(self.rows)

    @cached_property
    def space(self) -> Space:
        return self.layout.space

    @cached_property
    def points(self) -> Floats:
        return self._here.points[self.rows]

    @cached_property
    def y(self) -> Floats:
        return self._here.values[self.rows, 0]

    @property
    def has_hidden_groups(self) -> bool:
        """Whether neither a column nor the places tell which group a row is in."""
        if self.groups is None:
            return False
        places = place_numbers(self.points[:, :2])[0]
        columns = [places, *map(self.column, self.layout.covariates)]
        return not any(is_nested(self.groups, x) and is_nested(x, self.groups) for x in columns)

    def column(self, position: int) -> Floats:
        assert self.table is not None
        return self.table[self.rows, position]

    def name(self, position: int) -> str | int:
        """As a kernel refers to it."""
        return self.layout.names[position] if self.layout.names else position

    def with_trend(self, kind: str) -> Sample:
        if kind not in self._plain:
            self._plain[kind] = with_trend(self.layout, self._here, kind).subset(self.rows)
        return self._plain[kind]

    def view(self, candidate: Candidate) -> tuple[Space, Sample]:
        if candidate.is_plain:
            return self.space, self.with_trend(candidate.trend)
        return self.with_roles(Roles.of(candidate.kernel), candidate.trend)

    def with_roles(self, roles: Roles, trend: str) -> tuple[Space, Sample]:
        reader = replace(self.reader, trend=trend, roles=roles)
        layout, _, observed = reader.read(self.encoded_for(roles), *self.values)
        return layout.space, observed.subset(self.rows)

    @property
    def encoded(self) -> Encoded:
        assert self.table is not None
        return Encoded(self.table, self.layout)

    def encoded_for(self, roles: Roles) -> Encoded:
        """All the rows."""
        assert self.table is not None
        roles = roles.by_position(self.layout.names, self.layout.width)
        return Encoded(self.table, self.layout.with_inputs(roles))


def many_classes(layout: Layout, rows: int) -> list[int]:
    """The covariates that have enough levels for a random effect."""
    return [i for i in layout.covariates if MANY_LEVELS <= len(layout.classes_of(i) or ()) < rows]


def _with_too_many_classes(X: Any, coords: Any) -> tuple[str | int, ...]:
    """For a coefficient each, though they repeat. Labels that are numerals count as numbers."""
    if (geometry := geometry_of(X)) is not None:
        X = pd.DataFrame({name: X[name] for name in getattr(X, "columns", ())})
        X = X.drop(columns=geometry.name, errors="ignore")
    names = column_names(X)
    columns: list[str | int] = []
    for position, column in enumerate(typed_columns(X) or ()):
        name = names[position] if names else position
        labels = column.classes(str(name), are_groups=True) or ()
        if MOST_CLASSES < len(labels) <= len(column.values) / 2:
            may_be_coordinate = coords is None or {name, position} & {*np.atleast_1d(coords)}
            if not (may_be_coordinate and all(map(is_numeral, labels))):
                columns.append(name)
    return tuple(columns)


def _local_classes(layout: Layout, table: Floats, groups: Integers | None) -> list[int]:
    """Those whose every level is in one of the groups, or at one of many stations. The rest of the
    rows could say nothing about its coefficient."""
    partitions = [] if groups is None else [groups]
    classes = [i for i in layout.covariates if layout.classes_of(i)]
    if classes:
        of_place = [i for i in layout.coordinates if not layout.is_date(i)][:2]
        place, firsts = place_numbers(table[:, of_place])
        partitions += [place] if len(firsts) >= MANY_LEVELS else []
    return [
        i
        for i in classes
        if 1 < len(layout.classes_of(i) or ()) < len(table)
        and any(is_nested(table[:, i], each) for each in partitions)
    ]


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether rows that share the first label always share the second."""
    pairs = np.column_stack([inner, outer]).astype(float)
    return len(place_numbers(pairs)[1]) == len(place_numbers(pairs[:, :1])[1])


def _unseen(layout: Layout, random: set[int], targets: Any) -> int | None:
    """A column, if the targets have all columns and a class there that the rows lack."""
    try:
        replace(layout, unfitted=tuple(random)).encode(targets, "targets")
    except UnseenClassError as error:
        return layout.labels.index(error.name)
    except ValueError:  # they may be coordinates alone
        pass
    return None
