"""Read any kind of table as a pandas frame, and its columns as numbers, labels, times or ids."""

import re
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, Literal, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from pandas.api import types
from sklearn.utils import check_array

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._tables.frames import FrameView, is_arrow, to_series
from visitwise._tables.messages import PIPELINE_HINT, count, rows, some, warn

# The column of each subject's time on the date of a table. It is the landmark of a prediction, and no feature.
AS_OF = "as_of"
# Marks a frame whose index was made up, and so says nothing about the order of its rows.
HAS_OWN_INDEX = "has_own_index"
# Marks a partition of a Dask frame. Dask turns every column of objects into text.
FROM_DASK = "from_dask"
_NUMBER_AS_TEXT = re.compile(r"\s*[<>≤≥~]?=?\s*[-+−]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*%?\s*")
_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_DATE_KINDS = {"datetime64", "datetime", "date", "period", "time"}
# A categorical column of numerals with more levels than this was not meant as a factor.
_MAX_NUMERAL_LEVELS = 30


class Column(NamedTuple):
    """A column that a model reads, what it must hold, and whether it may have missing values.

    With `levels`, labels are read as their positions among those. Another label is an error, unless
    `unseen_is_missing`, which warns if it is True. Text that differs from one of the `levels` or of training's
    `labels` in case or outer spaces alone is read as that one. With the `role` "state", numbers are labels too. A
    "count" is a whole number, is 0 where it is blank, and adds up over the rows of one visit.
    """

    name: Hashable
    kind: Literal["number", "label", "any"] = "number"
    allow_missing: bool = False
    levels: tuple[Any, ...] = ()
    unseen_is_missing: bool | Literal["silently"] = False
    labels: tuple[Any, ...] = ()
    role: Literal["state", "count"] | None = None


def as_frame(X: Any) -> pd.DataFrame:
    """View any frame or an array as a pandas frame; an array's columns are named by position.

    Another library's table gives a `FrameView`. Read it with `get_column`, so that unused columns are not converted.
    """
    if isinstance(X, pd.DataFrame | FrameView):
        frame = X
    elif names := getattr(getattr(X, "dtype", None), "names", None):
        frame = pd.DataFrame({name: np.array(X[name]) for name in names}, copy=False)
    elif (view := FrameView.of(X)) is not None:
        frame = view
    elif isinstance(nw.from_native(X, pass_through=True), nw.LazyFrame):
        raise TypeError(f"X is a lazy {type(X).__name__}. Load it first, with collect() or compute().")
    else:
        if isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":
            X = np.array(X, dtype=object)  # NumPy would turn the numbers beside text ids into text
        frame = pd.DataFrame(check_array(X, dtype=None, ensure_all_finite=False, input_name="X"))
    if len(frame) == 0:
        raise ValueError("X has no rows. Give one row per visit.")
    if frame is not X:
        frame.attrs[HAS_OWN_INDEX] = False
    return frame


def as_series(values: Any) -> pd.Series:
    """View one column of any frame, or an array, as a pandas Series."""
    if isinstance(values, pd.Series):
        return _without_dictionary(values)
    if isinstance(values, np.ndarray):
        return pd.Series(values)
    wrapped = nw.from_native(values, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.Series) or is_arrow(values, "Array"):
        return to_series(values, getattr(values, "name", None))
    return values.to_pandas() if hasattr(values, "to_pandas") else pd.Series(values)


def _without_dictionary(series: pd.Series) -> pd.Series:
    """Turn an Arrow dictionary inside a pandas frame into the categorical that it stands for."""
    if is_arrow(getattr(series.dtype, "pyarrow_dtype", None), "DictionaryType"):
        return to_series(series.array.__arrow_array__(), series.name).set_axis(series.index)
    return series


def get_column(frame: pd.DataFrame, name: Hashable, argument: str | None = None) -> pd.Series:
    """Fetch a column. `argument` is the parameter that names it, if it is a key."""
    if name not in frame.columns and re.fullmatch(r"x\d+", str(name)) and int(str(name)[1:]) in frame.columns:
        name = int(str(name)[1:])  # an array's column, spelled as in a formula
    if name not in frame.columns:
        hint = (
            f"Set {argument} to its name, or to its position in an array. {PIPELINE_HINT}" if argument else ""
        )
        raise ValueError(
            f"X has no column {name!r}; its columns are {some(frame.columns, 12)}. {hint}".strip()
        )
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"X has {column.shape[1]} columns named {name!r}. Rename or drop all but one.")
    return _without_dictionary(column)


def read_ids(frame: pd.DataFrame, id_col: Hashable | None) -> tuple[IntArray, pd.Index]:
    """Give each row's subject number, and the sorted ids. Without `id_col` each row is a subject."""
    if id_col is None:
        return np.arange(len(frame)), pd.RangeIndex(len(frame))
    column = get_column(frame, id_col, "id_col")
    if not _is_extension(column) and column.dtype.kind in "iu":  # none of the faults below can occur
        values = column.to_numpy()
        if (values[1:] >= values[:-1]).all():
            first = np.concatenate([[True], values[1:] != values[:-1]])[: len(values)]
            return np.cumsum(first) - 1, pd.Index(values[first], name=id_col)
    codes, found = pd.factorize(column)
    ids = pd.Index(np.asarray(found, dtype=object) if _is_extension(found) else found).infer_objects()
    missing = codes < 0
    if not types.is_numeric_dtype(ids):
        missing |= np.isin(
            codes, [i for i, v in enumerate(ids.tolist()) if isinstance(v, str) and not v.strip()]
        )
    if missing.any():
        raise ValueError(
            f"The id column {id_col!r} is missing (NaN) in {count(missing.sum(), 'row')}, at positions "
            f"{some(np.flatnonzero(missing))}. Fill in the ids or drop those rows."
        )
    if ids.inferred_type in ("mixed", "mixed-integer") and any(isinstance(v, str) for v in ids):
        raise ValueError(
            f"The id column {id_col!r} mixes text and numbers ({some(ids)}). Convert it with astype(str)."
        )
    if ids.dtype.kind == "f" and np.abs(ids).max() > 2.0 ** (np.finfo(ids.dtype).nmant + 1):
        raise ValueError(
            f"The id column {id_col!r} holds floats that are infinite or too large to keep subjects apart "
            f"({some(ids[np.argsort(-np.abs(ids))])}). Read the ids as text or as integers."
        )
    order = ids.argsort()
    rank = np.empty(len(order), dtype=np.int64)
    rank[order] = np.arange(len(order))
    return rank[codes], ids[order].rename(id_col)


def read_values(series: pd.Series, column: Column, row_ids: Any) -> FloatArray | pd.Categorical:
    """Read a column as float64 or as labels. Durations become days; gaps are left for the caller.

    `row_ids(mask)` gives the ids of the marked rows, for messages.
    """
    if series.attrs.get(FROM_DASK):
        series = _as_before_dask(series, column)
    name = column.name
    dtype = series.dtype
    if column.levels and dtype.kind not in "fiub":
        return _read_positions(series, column, row_ids)
    if isinstance(dtype, pd.CategoricalDtype):
        if column.kind != "number":
            return _read_labels(series, column, row_ids)
        series = series.astype(object)
    kind = "floating" if dtype.kind in "fiub" else types.infer_dtype(series, skipna=True)
    if kind in _DATE_KINDS or dtype.kind == "M":
        raise ValueError(
            f"Column {name!r} holds dates. Models need the time since each subject's origin: "
            "build the table with visitwise.make_visit_table, or subtract the origin yourself."
        )
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported, and column {name!r} is complex. Give real numbers.")
    if kind in ("timedelta", "timedelta64") or dtype.kind == "m":
        durations = series if isinstance(dtype, np.dtype) and dtype.kind == "m" else series.astype(object)
        return (pd.to_timedelta(durations) / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
    if kind not in _NUMERIC_KINDS and not all(isinstance(v, Real | np.bool_) for v in series.dropna()):
        return _read_labels(series, column, row_ids)

    if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        values = series.to_numpy().astype(float, copy=False)
    else:
        values = series.to_numpy(dtype=float, na_value=np.nan)
    if getattr(dtype, "numpy_dtype", dtype) == np.float32:
        values = _as_written(values)
    if np.isinf(values).any():
        raise ValueError(
            f"Column {name!r} is infinite in {rows(row_ids(np.isinf(values)))}, as the log of a zero is. "
            "Correct those values, or set them to NaN where they are unknown."
        )
    if column.role == "state":
        codes, found = pd.factorize(values, sort=True)
        labels = [bool(v) if dtype.kind == "b" else int(v) if v.is_integer() else v for v in found.tolist()]
        return pd.Categorical.from_codes(codes, categories=pd.Index(labels, dtype=object))
    return _as_counts(values, name, row_ids) if column.role == "count" else values


def _as_counts(values: FloatArray, name: Hashable, row_ids: Any) -> FloatArray:
    values = np.nan_to_num(values)
    if (bad := (values < 0) | (values != np.round(values))).any():
        raise ValueError(
            f"The column of counts {name!r} is negative or fractional in {rows(row_ids(bad))}: "
            f"{some(np.unique(values[bad]))}. Give the number of events at each row's time, and 0 or a blank for "
            "none. In a Pipeline, pass this column through unchanged."
        )
    return values


def holds_dates(series: pd.Series) -> bool:
    """Whether a column holds dates, times of day or periods."""
    return series.dtype.kind == "M" or (
        series.dtype.kind not in "fiub" and types.infer_dtype(series, skipna=True) in _DATE_KINDS
    )


def _as_before_dask(series: pd.Series, column: Column) -> pd.Series:
    """Take back the numbers and booleans that Dask has made text, in a column where the model expects no text."""
    expects_text = column.kind != "number" or any(isinstance(level, str) for level in column.levels)
    if series.dtype.kind == "O" and not expects_text:
        codes, found = pd.factorize(series)
        with suppress(ValueError, TypeError):  # other text gets the usual error
            numbers = [float({"True": 1, "False": 0}.get(text, text)) for text in found]
            values = np.array([*numbers, np.nan], dtype=object if column.levels else float)
            return pd.Series(values[codes], series.index, name=series.name)
    return series


def match_labels(found: Iterable[Any], known: Sequence[Any]) -> list[Any]:
    """Respell some labels as the `known` ones, whatever their case and outer spaces, where only one is meant."""
    alike: dict[str, list[str]] = {}
    for label in known:
        if isinstance(label, str):
            alike.setdefault(label.strip().casefold(), []).append(label)
    meant = {key: labels[0] for key, labels in alike.items() if len(labels) == 1}
    return [
        meant.get(label.strip().casefold(), label) if isinstance(label, str) else label for label in found
    ]


def _read_positions(series: pd.Series, column: Column, row_ids: Any) -> FloatArray:
    codes, found = pd.factorize(series)
    known = {level: float(k) for k, level in enumerate(column.levels)}
    labels = match_labels(found, column.levels)
    positions = [known.get(label, -1.0) if str(label).strip() else np.nan for label in labels]
    values = np.array([*positions, np.nan])[codes]
    if (unknown := values < 0).any() and column.unseen_is_missing:
        if column.unseen_is_missing != "silently":
            warn(
                f"The marker {column.name!r} has labels that training did not see, which count as missing: "
                f"{some(series[unknown].unique())}. Its labels are {some(column.levels)}."
            )
        values[unknown] = np.nan
    elif unknown.any():
        raise ValueError(
            f"The marker {column.name!r} has labels that training did not see in {rows(row_ids(unknown))}: "
            f"{some(series[unknown].unique())}. Its labels are {some(column.levels)}. Recode the others, "
            "or make them NaN."
        )
    return values


def _as_written(values: FloatArray) -> FloatArray:
    """Give widened float32 values back their short decimals, so that a visit at 1.1 is not after time 1.1."""
    with np.errstate(all="ignore"):
        for digits in (7, 6):
            scale = 10.0 ** np.clip(digits - 1 - np.floor(np.log10(np.abs(values))), 0, 22)
            short = np.round(values * scale) / scale
            values = np.where(short.astype(np.float32) == values.astype(np.float32), short, values)
    return values


def _read_labels(series: pd.Series, column: Column, row_ids: Any) -> pd.Categorical:
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    if series.dtype == object:
        odd = [v for v in series.dropna() if not isinstance(v, str | Real | np.bool_)]
        if odd:
            raise TypeError(
                f"Column {column.name!r} holds {some(odd)}: each value of the argument must be a string "
                "or a number."
            )
    codes, found = pd.factorize(series, sort=declared)
    levels = list(np.asarray(found, dtype=object))
    numeral = np.array([not isinstance(v, str) or bool(_NUMBER_AS_TEXT.fullmatch(v)) for v in levels], bool)
    # Judged by rows and by distinct values: "not done" may be a lab column's most common entry.
    numeric = len(levels) > 0 and max(numeral.mean(), numeral[codes[codes >= 0]].mean()) >= 0.5
    meant = (declared or column.kind == "label") and (
        len(levels) <= _MAX_NUMERAL_LEVELS or column.kind == "label" or not isinstance(levels[0], str)
    )
    if column.kind == "number" or (numeric and not meant):
        text = [v for v in levels if isinstance(v, str)]
        text.sort(key=lambda v: re.fullmatch(r"-?\d+\.?\d*", v) is not None)  # the culprits first
        where = np.isin(codes, [i for i, v in enumerate(levels) if isinstance(v, str)])
        other = "" if column.kind == "number" else ", or use astype('category') if they are a few labels"
        if column.allow_missing and not (numeral.any() or column.role):
            other = ". If they are a marker's labels, code them 0, 1, ... or use process=MultiScale()"
        raise ValueError(
            f"Column {column.name!r} holds text where numbers are expected, in {rows(row_ids(where))}: "
            f"{some(text)}. Convert the values to numbers (visitwise.make_visit_table reads decimal commas "
            f"and missing-value codes){other}."
        )
    if (respelled := match_labels(levels, column.labels)) != levels:
        merged, found = pd.factorize(np.array(respelled, dtype=object))
        codes, levels = np.r_[merged, -1][codes], list(found)
    labels = pd.Categorical.from_codes(codes, categories=pd.Index(levels, dtype=object))
    kept = [v for v in levels if not isinstance(v, str) or v.strip()]  # a blank is a missing value
    return labels.set_categories(pd.Index(kept if declared else sorted(kept, key=str), dtype=object))


def _is_extension(values: Any) -> bool:
    return not isinstance(values.dtype, np.dtype)
