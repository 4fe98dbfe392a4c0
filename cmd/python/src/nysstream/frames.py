"""Reads the data frames of pandas, Polars and Arrow into one kind of table. None of those libraries is required."""

from __future__ import annotations

import datetime
import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from importlib.util import find_spec
from numbers import Complex, Integral, Real
from typing import Any, Union

import numpy as np
from numpy.typing import NDArray

Frame = Any  # of pandas or Polars, or a Table
Cell = Union[None, bool, int, float, str]  # None is a gap
Column = Union[NDArray[Any], list[Cell]]  # an array holds only numbers or truth values, and NaN is its gap
Coding = dict[str, Any]  # how a predictor's schema says that a column is read

# The mark by which the command knows a category, such as "02134" or "NA". kernelgen/dataset/internal/cell defines it.
_CATEGORY = "\x1ec"
_ROWS_AT_ONCE = 4096


class _Date(str):
    """The text of a date or a moment."""


@dataclass
class Table:
    """Columns in the form in which the command takes them."""

    names: list[str] | None
    columns: list[Column]
    categorical: Sequence[int] = ()  # the places of the columns that hold categories

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.columns[0]) if self.columns else 0, len(self.columns)

    def __getitem__(self, rows: NDArray[np.intp]) -> Table:
        def pick(column: Column) -> Column:
            return [column[i] for i in rows.tolist()] if isinstance(column, list) else column[rows]

        return Table(self.names, [pick(column) for column in self.columns], self.categorical)

    def rows(self, gap: Cell = None) -> Iterator[tuple[Cell, ...]]:
        for start in range(0, self.shape[0], _ROWS_AT_ONCE):
            parts = [_as_list(column[start : start + _ROWS_AT_ONCE]) for column in self.columns]
            yield from zip(*([gap if cell is None or cell != cell else cell for cell in part] for part in parts))

    def numbers(self) -> NDArray[np.float64] | None:
        """The cells as a matrix with NaN for the gaps, or None if some are text."""
        if any(isinstance(cell, str) for column in self.columns if isinstance(column, list) for cell in column):
            return None
        return np.array(self.columns, np.float64).T

    def for_codings(self, codings: Sequence[Coding]) -> Table:
        """Undoes the changes of type that gaps cause in a frame: from truth values to numbers or objects, and back."""
        return Table(self.names, [_for_coding(column, coding) for column, coding in zip(self.columns, codings)])


def _is(X: object, library: str, kind: str) -> bool:
    return isinstance(X, getattr(sys.modules.get(library), kind, ()))


def is_frame(X: object) -> bool:
    return isinstance(X, Table) or _is(X, "pandas", "DataFrame") or _is(X, "polars", "DataFrame")


def collected(X: Any) -> Any:
    """Runs a lazy frame, and turns a table of Arrow into a frame. Anything else is returned as it is."""
    if _is(X, "polars", "LazyFrame"):
        return X.collect()
    if not (_is(X, "pyarrow", "Table") or _is(X, "pyarrow", "RecordBatch")):
        return X
    for field in X.schema:
        if sys.modules["pyarrow"].types.is_nested(field.type):
            raise _nested(field.name, field.type)
    if find_spec("pandas"):
        return X.to_pandas()
    if not find_spec("polars"):
        raise ValueError("X is a table of Arrow, which needs pandas or Polars: install one, or pass a Parquet file")
    import polars

    return polars.from_arrow(X)


def _nested(name: str, dtype: object) -> ValueError:
    return ValueError(f"X: the column {name!r} holds {dtype}: give each of its parts a column, or leave it out")


def take(X: Any, rows: NDArray[np.intp]) -> Any:
    """Picks rows of a frame, an array or a sparse matrix."""
    return X.iloc[rows] if _is(X, "pandas", "DataFrame") else X[rows]


def header(names: Sequence[object]) -> list[str]:
    """The columns' names for the command. One that has none is called by its place."""
    return [name.strip() if isinstance(name, str) and name.strip() else f"x{j}" for j, name in enumerate(names)]


def as_numbers(frame: Frame) -> Any:
    """Returns something for check_array, or None if the frame has gaps or more than numbers and truth values."""
    dtypes = set(frame.dtypes)
    is_pandas = _is(frame, "pandas", "DataFrame")
    if not dtypes:
        return np.empty(frame.shape)
    if is_pandas and all(_is(dtype, "pandas", "SparseDtype") for dtype in dtypes):
        return None if frame.isna().any(axis=None) else frame
    if is_pandas and all(map(_is_plain, dtypes)):
        matrix = frame.to_numpy(np.result_type(*dtypes))
    elif not is_pandas and all(dtype.is_float() or dtype.is_integer() for dtype in dtypes):
        matrix = frame.to_numpy()
    else:
        table = as_table(frame)
        matrix = None if table.categorical else table.numbers()
    return None if matrix is None or np.isnan(matrix).any() else matrix


def as_table(X: Frame, places: Sequence[int] | None = None) -> Table:
    """Reads a frame or a matrix of objects: the columns at those places, or else all."""
    if isinstance(X, Table):
        return X
    places = range(X.shape[1]) if places is None else places
    if isinstance(X, np.ndarray):
        names, series, read = None, list(X.T), _read_array
    elif _is(X, "pandas", "DataFrame"):
        names, series, read = header(list(X.columns)), [column for _, column in X.items()], _read_pandas
    else:
        names, series, read = header(X.columns), X.get_columns(), _read_polars
    pairs = [read(series[j]) for j in places]
    categorical = [k for k, (column, declared) in enumerate(pairs) if declared or _holds_categories(column)]
    return Table(names and [names[j] for j in places], [column for column, _ in pairs], categorical)


def find_columns(frame: Frame, wanted: Sequence[str]) -> list[int]:
    """The place of each name, in another letter case if none is spelt so, as the command matches a file's header."""
    exact: dict[str, list[int]] = {}
    folded: dict[str, list[int]] = {}
    for j, name in enumerate(str(name).strip() for name in frame.columns):
        exact.setdefault(name, []).append(j)
        folded.setdefault(name.lower().removeprefix("#"), []).append(j)  # the command drops a header's first "#"
    found = [(name, exact.get(name) or folded.get(name.lower(), [])) for name in wanted]
    places = [free.pop(0) if free else -1 for _, free in found]
    if absent := [name for name, j in zip(wanted, places) if j < 0]:
        raise ValueError(f"X lacks columns that the training rows had: {', '.join(map(repr, absent[:12]))}")
    if repeated := [name for name, free in found if free]:
        raise ValueError(f"X has more columns named {repeated[0]!r} than the training rows had: drop one")
    return places


def _is_plain(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


# Each reader returns a column, and whether its type says that it holds categories.


def _read_array(series: Any) -> tuple[Column, bool]:
    return (series if _is_plain(series.dtype) else [_cell(value) for value in series]), False


def _read_pandas(series: Any) -> tuple[Column, bool]:
    if _is_plain(series.dtype):
        return series.to_numpy(), False
    return [_cell(value) for value in series.tolist()], series.dtype.name.startswith(("category", "dictionary"))


def _read_polars(series: Any) -> tuple[Column, bool]:
    if series.dtype.is_nested():
        raise _nested(series.name, series.dtype)
    if series.dtype.is_float() or series.dtype.is_integer() and not series.null_count():
        return series.to_numpy(), False
    return [_cell(value) for value in series.to_list()], False  # its categories are always strings


def _cell(value: Any) -> Cell:
    """Blank text is a gap, and a duration counts seconds. A whole number is an int, so 7 and 7.0 are one category."""
    if isinstance(value, str):
        return _CATEGORY + value.strip() if value.strip() else None
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, (bool, np.bool_)):
        return bool(value)
    if isinstance(value, np.timedelta64):  # which NumPy counts among the integers
        return _cell(float(value / np.timedelta64(1, "s")))
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, (Real, Decimal)):
        number = float(value)
        return None if math.isnan(number) else int(number) if number.is_integer() and abs(number) < 2**63 else number
    if isinstance(value, datetime.timedelta):
        return _cell(value.total_seconds())
    if isinstance(value, np.datetime64):
        return _cell(value.astype("datetime64[us]").item())
    if isinstance(value, datetime.date) or _is(value, "pandas", "Period"):
        return _Date(str(value).removesuffix(" 00:00:00"))
    if isinstance(value, Complex):
        raise ValueError("Complex data not supported: give X a column each for the real and the imaginary part")
    return str(value).strip() or None


def _holds_categories(column: Column) -> bool:
    kinds = set(map(type, column)) - {type(None)} if isinstance(column, list) else set()
    return str in kinds or _Date in kinds and len(kinds) > 1


def _as_list(column: Column) -> list[Cell]:
    return column if isinstance(column, list) else column.tolist()


def _for_coding(column: Column, coding: Coding) -> Column:
    categories = coding.get("categories")
    if categories is None and isinstance(column, list):
        return [int(cell) if isinstance(cell, bool) else cell for cell in column]
    if isinstance(column, np.ndarray):
        if categories is None:
            return column.astype(np.float64)
        column = [_cell(value) for value in column.tolist()]
    if categories and len(categories) <= 3 and {*categories} <= {"", "false", "true"}:
        return [bool(cell) if cell in (0, 1) else cell for cell in column]
    return column
