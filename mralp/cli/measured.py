"""The rows of a file, as a fit takes them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mralp._core.arrays import Floats
from mralp._data.metadata import Metadata
from mralp._io.table import Table
from mralp._model.per_row import PerRow
from mralp.cli import term_columns
from mralp.cli.expressions import Word


@dataclass(frozen=True, eq=False)
class Measurements:
    X: Any  # a data frame, with the coordinates first
    y: Floats  # with --cokrige, a column for each response, and NaN where it was not measured
    per_row: PerRow  # in the shape of y
    dimensions: int
    lonlat: bool
    metadata: Metadata
    place: Callable[[int], str]  # where a row stands in the file
    dropped: int = 0
    groups: Any = None  # of --groups
    names: dict[str, str] = field(default_factory=dict)  # in X, of the columns that --kernel names
    added: int = 0  # the last coordinates, which only --kernel names
    responses: tuple[str, ...] = ()  # with --cokrige, the names of the columns of y

    @property
    def named_y(self) -> Any:
        return pd.DataFrame(self.y, columns=list(self.responses)) if self.responses else self.y

    def by_response(self) -> dict[str, Floats]:
        columns = self.y.reshape(len(self.y), -1).T
        return dict(zip(self.responses or [self.metadata.value], columns, strict=True))

    def column(self, word: Word) -> str:
        if word.text in self.names:
            return self.names[word.text]
        return str(self.X.columns[term_columns.find(Table("The model", list(self.X)), word)])
