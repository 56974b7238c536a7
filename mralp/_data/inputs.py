"""The one way from the arguments of `fit` to a sample, wherever the rows are."""

from typing import Any

from mralp import _checks as checks
from mralp._data.columns import Layout
from mralp._data.responses import PerRow
from mralp._data.samples import SampleReader
from mralp._data.trend import Trend
from mralp._fit.families.additive import Normal
from mralp._fit.sample import Sample


def read_sample(
    reader: SampleReader, X: Any, y: Any, per_row: PerRow, seed: int
) -> tuple[Layout, Trend, Sample]:
    if not checks.is_collection(X):
        return reader.read(X, y, per_row)
    from mralp._data.partitions import fetch_collection, read_collection

    per_row.require_meaning(reader.family)
    are_numbers = all(dtype.kind in "fiub" for dtype in getattr(X, "dtypes", ()))
    if isinstance(reader.family, Normal) and per_row.censored is None and are_numbers:
        return read_collection(reader, X, y, per_row.noise_variance, seed)
    return fetch_collection(reader, X, y, per_row)
