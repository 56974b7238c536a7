"""The one way from the arguments of `fit` to a sample, wherever the rows are."""

from typing import Any

from mralp import _checks as checks
from mralp._data.columns import Layout
from mralp._data.roles import Roles
from mralp._data.sample import Sample
from mralp._estimate.reader import SampleReader
from mralp._model.per_row import PerRow
from mralp._model.trend import Trend


def read_sample(
    reader: SampleReader, X: Any, y: Any, per_row: PerRow, seed: int
) -> tuple[Layout, Trend, Sample]:
    if not checks.is_collection(X):
        return reader.read(X, y, per_row)
    from mralp._estimate.dask_reader import read_collection

    per_row.require_meaning(reader.family)
    if stays_on_workers(reader, X, per_row):
        return read_collection(reader, X, y, per_row.noise_variance, seed)
    return reader.read(*fetched(reader, X, y, per_row))


def stays_on_workers(reader: SampleReader, X: Any, per_row: PerRow) -> bool:
    if not checks.is_collection(X):
        return False
    are_numbers = all(dtype.kind in "fiub" for dtype in getattr(X, "dtypes", ()))
    has_terms = reader.roles != Roles()
    return are_numbers and not (has_terms or reader.family.needs_sites(per_row.censored))


def fetched(reader: SampleReader, X: Any, y: Any, per_row: PerRow) -> tuple[Any, Any, PerRow]:
    """On this machine."""
    if not checks.is_collection(X):
        return X, y, per_row
    from mralp._estimate.dask_reader import fetch_collection

    return fetch_collection(reader, X, y, per_row)
