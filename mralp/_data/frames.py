"""The columns of a pandas, polars or Arrow table, or of a GeoDataFrame, with their kinds."""

import hashlib
import unicodedata
import warnings
from collections.abc import Sequence
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from mralp._core.arrays import Floats
from mralp._data.crs import reproject

MOST_CLASSES = 300
_EPOCH = np.datetime64("1970-01-01", "us")
_DAY = np.timedelta64(1, "D")


class UnseenClassError(ValueError):
    """`labels` are all the classes in the column `name` that the fit did not see."""

    name: str
    labels: list[str]


class Column(NamedTuple):
    values: Any  # an array
    order: list[Any] | None = None  # of the labels, if its type is categorical

    @property
    def is_date(self) -> bool:
        return bool(self.values.dtype.kind == "M")

    def classes(self, name: str, are_groups: bool = False) -> tuple[str, ...] | None:
        """None if it holds numbers, even as text, or dates. Groups may be many, of any labels."""
        if self.order is None:
            if self.values.dtype.kind not in "OUT" or not any(
                isinstance(v, str) for v in self.values[:1000]
            ):
                return None
            with suppress(TypeError, ValueError):
                self.values.astype(float)
                return None
        labels = set(labels_of(self.values, name)[0])
        known = [label for label in dict.fromkeys(map(_label, self.order or ())) if label in labels]
        if are_groups:
            return (*known, *sorted(labels.difference(known)))
        if self.order is None and any(map(is_numeral, labels)):
            odd = min(label for label in labels if not is_numeral(label))
            raise ValueError(
                f"The column {name!r} has both numbers and text, such as {odd[:40]!r}. Correct it "
                "or, if those are classes, make it categorical."
            )
        if len(labels) > MOST_CLASSES and all(map(is_numeral, labels)):
            return None
        if len(labels) > MOST_CLASSES:
            raise ValueError(
                f"The column {name!r} has {len(labels):,} classes, and the limit is "
                f"{MOST_CLASSES}. Drop it if it holds names, or convert it if it holds dates."
            )
        _warn_of_spellings(sorted(labels), name)
        return (*known, *sorted(labels.difference(known)))


def _warn_of_spellings(classes: list[str], name: str) -> None:
    seen: dict[str, str] = {}
    for label in classes:
        if (first := seen.setdefault(label.casefold().strip(" .,;"), label)) != label:
            message = f"{name!r} has the classes {first!r} and {label!r}."
            warnings.warn(f"{message} If they are one, spell them alike.", stacklevel=2)
            return


def is_numeral(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def _label(value: Any) -> str:
    """The class 3 is also 3.0, and an accent may be encoded in either way."""
    if isinstance(value, Integral) and abs(int(value)) >= 10**15:  # an id, to its last digit
        return str(value)
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{float(value):.15g}"
    return unicodedata.normalize("NFKC", str(value))


def labels_of(values: Any, name: str) -> tuple[list[str], Any]:
    """The distinct labels, and each row's place among them."""
    codes, distinct = pd.factorize(values)
    if (missing := codes < 0).any():
        raise ValueError(
            f"The column {name!r} has no class in {missing.sum():,} row(s), first in row "
            f"{missing.argmax()}. Drop or fill those rows."
        )
    return [_label(value) for value in distinct], codes


def class_codes(values: Any, classes: tuple[str, ...], name: str) -> Floats:
    labels, codes = labels_of(values, name)
    known = np.array([_position(label, classes) for label in labels], int)
    places = known[codes]
    if (unseen := places < 0).any():
        error = UnseenClassError(
            f"{name!r} has the class {labels[codes[unseen.argmax()]][:40]!r}, which the fit did "
            f"not see; {unseen.sum():,} row(s) have such a class. Recode or drop them. The model "
            f"knows {', '.join(classes[:30])}."
        )
        error.name = name
        error.labels = [label for label, place in zip(labels, known, strict=True) if place < 0]
        raise error
    return places.astype(np.float64)


def group_codes(values: Any, classes: tuple[str, ...], name: str) -> Floats:
    """A label that is not among the classes gets a number of its own, the same in every call."""
    labels, codes = labels_of(values, name)
    places = {label: place for place, label in enumerate(classes)}
    for label in set(labels) - places.keys():
        digest = hashlib.blake2b(label.encode(errors="replace"), digest_size=6).digest()
        places[label] = len(classes) + int.from_bytes(digest)
    return np.array([places[label] for label in labels], np.float64)[codes]


def _position(label: str, classes: tuple[str, ...]) -> int:
    """-1 if it is none of them. A fit may have had a long id only as a rounded number."""
    if label not in classes and len(label) > 15 and is_numeral(label):
        label = _label(float(label))
    return classes.index(label) if label in classes else -1


def days_of(values: Any) -> Any:
    """Since 1970, in UTC. Numbers are days already, and are left for the caller to check."""
    if values.dtype.kind in "OUT":
        with suppress(TypeError, ValueError):
            return values.astype(float)
        with suppress(TypeError, ValueError):
            values = pd.to_datetime(values, format="ISO8601", utc=True).tz_localize(None).to_numpy()
    return (values.astype("M8[us]") - _EPOCH) / _DAY if values.dtype.kind == "M" else values


def date_text(days: float) -> str:
    moment = _EPOCH + np.timedelta64(round(days * 86_400), "s")
    return str(moment.astype("M8[s]")).removesuffix("T00:00:00")


def geometry_of(table: Any) -> Any:
    """A GeoSeries, if the table is one or has one."""
    return table.geometry if type(table).__module__.startswith("geopandas") else None


def crs_of(table: Any) -> str | None:
    geometry = geometry_of(table)
    return None if geometry is None or geometry.crs is None else str(geometry.crs.to_wkt())


def without_geometry(
    table: Any, axes: tuple[str, str], crs: str | None, wanted: Sequence[Any] = ()
) -> Any:
    """A GeoDataFrame of points as a plain one, which starts with their places in that CRS.

    Their third number is the column z, if that is `wanted` and there is no other.
    """
    geometry = geometry_of(table)
    if (other := ((geometry.geom_type != "Point") | geometry.is_empty).to_numpy()).any():
        raise ValueError(
            f"{other.sum():,} row(s) have a geometry that is no point, first row {other.argmax()}. "
            "Drop them or take their centroids; polygons can be the targets of predict_average."
        )
    places = reproject(geometry.x.to_numpy(), geometry.y.to_numpy(), crs_of(table), crs)
    others = [name for name in getattr(table, "columns", ()) if name not in (geometry.name, *axes)]
    columns = dict(zip(axes, places, strict=True))
    if "z" in wanted and "z" not in others and geometry.has_z.any():
        columns["z"] = geometry.z.to_numpy()
    return pd.DataFrame(columns | {name: table[name].array for name in others})


def column_names(table: Any) -> tuple[str, ...] | None:
    names = tuple(getattr(table, "column_names" if _is_arrow(table) else "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def _is_arrow(table: Any) -> bool:
    return type(table).__module__.startswith("pyarrow")


def typed_columns(table: Any) -> list[Column] | None:
    """None for anything but a table or an array in which some column is not plain numbers."""
    if isinstance(table, np.ndarray):
        return (
            [Column(each) for each in table.T]
            if table.ndim == 2 and table.dtype.kind == "M"
            else None
        )
    if isinstance(table, pd.DataFrame):
        if all(dtype.kind in "fiubc" for dtype in table.dtypes):
            return None
        # By position, as names may repeat.
        columns = (_plain_column(column) for _, column in table.items())
        table = pd.DataFrame({str(i): column for i, column in enumerate(columns)}, copy=False)
    frame = nw.from_native(table, eager_only=True, pass_through=True)
    if not isinstance(frame, nw.DataFrame) or all(
        each.is_numeric() for each in frame.schema.dtypes()
    ):
        return None
    return [_column(series) for series in frame.iter_columns()]


def _plain_column(column: Any) -> Any:
    """In pandas' own types, if it has one of Arrow's that pandas can hardly work with."""
    kind = str(getattr(column.dtype, "pyarrow_dtype", ""))
    if not kind.startswith(("dictionary", "string_view")):
        return column.array
    import pyarrow

    return pyarrow.array(column.array).to_pandas().array


def _column(series: Any) -> Column:
    if series.dtype == nw.Datetime and series.dtype.time_zone:
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    values = series.to_numpy()
    if series.dtype in (nw.Categorical, nw.Enum):
        # polars keeps the classes of all its columns together, so their order means nothing.
        is_sorted = series.dtype == nw.Categorical and series.implementation.is_polars()
        return Column(values, [] if is_sorted else series.cat.get_categories().to_list())
    if values.dtype.kind == "m":
        return Column(values / _DAY)
    if series.dtype == nw.Date or (
        values.dtype == object and pd.api.types.infer_dtype(values) in ("date", "datetime")
    ):
        values = pd.to_datetime(values, utc=True).tz_localize(None).to_numpy()
    return Column(values)
