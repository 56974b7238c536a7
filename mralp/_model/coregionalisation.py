"""The linear model of coregionalisation: a table for each term, and one for the errors of a row.

The responses come standardised. The field's own variances and the nugget are held, at one over
each term's size and at zero, so the tables have all the variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mralp._core.arrays import Flags, Floats
from mralp._data.sample import Sample
from mralp._data.stored import floats, need
from mralp._model.component import Component, Derivatives, Stored
from mralp._model.field.component import Field
from mralp._model.parameters import Parameter, Values
from mralp._model.scales import RESOLVED, Scale, Vicinity
from mralp._model.table_scale import Metric, TableScale, table_of
from mralp._solver.covariance import Covariance
from mralp._solver.stacking import LABELS, ROW, responses_of

OF_TERM = "coregionalization"
OF_ERRORS = "row_errors"
MOST_RESPONSES = 10
_IDLE = 1e-4  # of the resolution: a term with less variance is as good as zero
_SWEEPS = 200  # of a completion, at most


def sharing(points: Floats) -> Flags:
    """Which pairs of responses are ever in one row."""
    responses = responses_of(points)
    is_there = np.zeros((int(points[:, ROW].max()) + 1, responses.max() + 1))
    is_there[points[:, ROW].astype(np.intp), responses] = 1
    return np.asarray(is_there.T @ is_there > 0)


@dataclass(frozen=True, eq=False)
class Coregionalisation(Component):
    """Its tables count as the terms do, and that of the errors is the last."""

    terms: Field
    shared: Flags  # as from `sharing`
    starts: Values = field(default_factory=dict)

    @property
    def count(self) -> int:
        return len(self.shared)

    @cached_property
    def table_keys(self) -> list[tuple[Parameter, ...]]:
        entries = range(self.count * (self.count + 1) // 2)
        kinds = [*((OF_TERM, numbers[0]) for numbers in self.terms.terms), (OF_ERRORS, 0)]
        return [tuple(Parameter(*kind, entry) for entry in entries) for kind in kinds]

    @cached_property
    def keys(self) -> tuple[Parameter, ...]:
        return tuple(key for keys in self.table_keys for key in keys)

    def name(self, key: Parameter) -> str:
        return self.terms.name(key) if key.kind == OF_TERM else key.kind

    def label(self, key: Parameter) -> str:
        return f"{self.name(key)}[{key.axis}]"

    def by_name(self, values: Values) -> dict[str, Any]:
        return {self.name(keys[0]): table_of(keys, values) for keys in self.table_keys}

    def given(self) -> Values:
        return self.starts

    def entries(self, number: int, table: Floats) -> Values:
        lower = table[np.tril_indices(self.count)].tolist()
        return dict(zip(self.table_keys[number], lower, strict=True))

    def of_tables(self, tables: Sequence[Floats] | Floats) -> Values:
        return {k: x for i, table in enumerate(tables) for k, x in self.entries(i, table).items()}

    def tables(self, values: Values) -> list[Floats]:
        return [_semi_definite(table_of(keys, values)) for keys in self.table_keys]

    def applied(self, covariance: Covariance, values: Values) -> Covariance:
        """From the field's own, to that of labelled points."""
        *tables, errors = self.tables(values)
        terms = tuple(replace(x, metric=np.pad(x.metric, (0, LABELS))) for x in covariance.terms)
        in_turn = tuple(tables[term] for term in self.terms.addends)
        return Covariance(terms, covariance.splines, in_turn, errors)

    def scales(self, moving: tuple[Parameter, ...], vicinity: Vicinity) -> list[Scale]:
        metric = Metric.of(self.tables(vicinity.values), vicinity.resolution / RESOLVED)
        return [TableScale(x, vicinity, metric) for x in self.table_keys if x[0] in moving]

    def gradient(self, values: Values, derivatives: Derivatives) -> Values:
        """An entry off the diagonal stands in two places."""
        twice = 2 - np.eye(self.count)
        slopes = self.entries(-1, twice * derivatives.covariance.by_row_errors)
        first = 0
        for term in self.terms.addends:
            slopes |= self.entries(term, twice * derivatives.covariance.terms[first].by_table)
            first += len(self.terms.terms[term])
        return slopes

    def idle(self, values: Values, resolution: float) -> set[Parameter]:
        """The field's keys in the terms that are as good as zero."""
        pairs = zip(self.terms.terms, self.tables(values), strict=False)
        parts = [i for numbers, table in pairs if table.max() < _IDLE * resolution for i in numbers]
        return {key for key in self.terms.keys if key.part in parts}

    def unseen(self, values: Values) -> Values:
        """The entries that no row says anything about, with the largest that each could be."""
        spreads = np.sqrt(self.tables(values)[-1].diagonal())
        largest = self.entries(-1, np.outer(spreads, spreads))
        is_shared = self.entries(-1, self.shared.astype(float))
        return {key: size for key, size in largest.items() if not is_shared[key]}

    def errors(self, values: Values) -> Floats:
        """Their table. Two responses that share no row are independent, given the others."""
        table = self.tables(values)[-1].copy()
        for _ in range(_SWEEPS):
            before = table.copy()
            for a, b in np.argwhere(np.tril(~self.shared)):
                rest = np.delete(np.arange(self.count), [a, b])
                weights = np.linalg.lstsq(table[np.ix_(rest, rest)], table[rest, b])[0]
                table[a, b] = table[b, a] = table[a, rest] @ weights
            if abs(table - before).max() <= 1e-14 * table.max():
                break
        table[abs(table) < 1e-12 * table.max() * ~self.shared] = 0
        return table

    def pack(self, values: Values, observed: Sample) -> Stored:
        return Stored({}, {"tables": np.array([table_of(x, values) for x in self.table_keys])})

    @staticmethod
    def unpack(stored: Stored, terms: Field, points: Floats) -> "Coregionalisation":
        blank = Coregionalisation(terms, sharing(points))
        tables = floats(stored.arrays, "tables", len(blank.table_keys), blank.count, blank.count)
        need(np.linalg.eigvalsh(tables) >= -1e-9 * abs(tables).max(), "tables")
        return replace(blank, starts=blank.of_tables(tables))


def _semi_definite(table: Floats) -> Floats:
    """A small step from a singular one may leave it a negative variance."""
    sizes, axes = np.linalg.eigh(table)
    if sizes[0] >= 0:
        return table
    table = axes * np.maximum(sizes, 0) @ axes.T
    return (table + table.T) / 2
