"""A fitted hurdle: two models of the same columns, of which one has only the rows above zero."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mralp._core.arrays import Flags, Floats
from mralp._data.columns import Encoded
from mralp._data.sample import Sample
from mralp._estimate.inputs import fetched
from mralp._estimate.reader import SampleReader
from mralp._estimate.state import ModelState
from mralp._messages import Argument, InputError, Text
from mralp._model.families.base import Family
from mralp._model.per_row import PerRow

PART_NAMES = "presence", "amount"


class HurdleRows(NamedTuple):
    table: Encoded
    values: Floats
    exposure: Floats | None

    @staticmethod
    def read(reader: SampleReader, X: Any, y: Any, per_row: PerRow) -> "HurdleRows":
        X, y, per_row = fetched(reader, X, y, per_row)
        layout, _, observed = reader.read(X, y, per_row)
        if observed.values.all():
            family = reader.family
            raise InputError(
                Text(Argument("family", family.identifier), " needs some zeros, and y has none."),
                Text("Use ", Argument("family", family.parts[1]), "."),
            )
        table = Encoded(layout.encode(X).copy(), layout)
        return HurdleRows(table, observed.values[:, 0], observed.effort)

    @property
    def present(self) -> Flags:
        return self.values > 0

    def of_presence(self) -> tuple[Encoded, Floats, PerRow]:
        return self.table, self.present.astype(float), PerRow()

    def of_amount(self) -> tuple[Encoded, Floats, PerRow]:
        rows = self.present
        exposure = None if self.exposure is None else self.exposure[rows]
        table = self.table._replace(array=self.table.array[rows])
        return table, self.values[rows], PerRow(exposure=exposure)


@dataclass(eq=False)
class HurdleState:
    family: Family
    presence: ModelState
    amount: ModelState
    table: Floats  # all the rows, encoded
    exposure: Floats | None

    @property
    def parts(self) -> tuple[ModelState, ModelState]:
        return self.presence, self.amount

    @property
    def present(self) -> Flags:
        return self.presence.fitted.observed.values[:, 0] > 0

    @cached_property
    def observed(self) -> Sample:
        """All the rows, as the amount's model would have them."""
        amounts = self.amount.fitted.observed
        values = np.zeros((len(self.table), 1))
        values[self.present] = amounts.values
        targets = self.amount.read(Encoded(self.table))
        rows: Any = {"points": targets.points, "basis": targets.basis, "values": values}
        return replace(amounts, **rows, effort=self.exposure)
