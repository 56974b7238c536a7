"""What a chosen model remembers of its search."""

import math
from typing import Any, NamedTuple

import pandas as pd

from mralp._data.stored import need


class Search(NamedTuple):
    code: str  # the Python that repeats it
    candidates: dict[str, list[Any]]  # `cv_results_`, with None for what is no number

    @staticmethod
    def of(code: str, results: pd.DataFrame) -> "Search":
        columns = results.to_dict("list")
        return Search(code, {name: list(map(_plain, cells)) for name, cells in columns.items()})

    @staticmethod
    def unpack(entry: dict[str, Any] | None) -> "Search | None":
        if entry is None:
            return None
        candidates = {name: list(map(_plain, x)) for name, x in dict(entry["candidates"]).items()}
        need(len(set(map(len, candidates.values()))) == 1, "the candidates")
        return Search(str(entry["code"]), candidates)


def _plain(cell: Any) -> Any:
    if isinstance(cell, float):
        return cell if math.isfinite(cell) else None
    return cell if cell is None or isinstance(cell, int) else str(cell)
