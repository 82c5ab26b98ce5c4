"""A polars, Arrow or Dask table gives pandas' results wherever a table is taken."""

import datetime
import subprocess
import sys
from decimal import Decimal

import dask
import dask.dataframe as dd
import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from visitwise import LandmarkSurvivalPredictor, MultiScale, TrajectoryModel, make_visit_table
from visitwise._tables import frames
from visitwise._tables.columns import Column, as_frame, as_series, get_column, read_ids, read_values
from visitwise._tables.rows import take_rows, with_columns
from visitwise.datasets import load_pbc
from visitwise.metrics import landmark_permutation_importance
from visitwise.model_selection import SubjectKFold, cross_val_predict_risk, subject_bootstrap
from visitwise.survival._prediction.partitions import risks_by_partition

eager = pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
N_ROWS = 6
MOMENTS = st.datetimes(datetime.datetime(1990, 1, 1), datetime.datetime(2030, 1, 1))
ZONED = MOMENTS.map(lambda moment: moment.replace(tzinfo=datetime.UTC))
STAGES = ["mild", "moderate", "severe", "critical"]
# Each kind of column: its values, and its dtype in pandas.
KINDS = {
    "float": (st.integers(-(10**6), 10**6).map(lambda n: n / 7), "float64"),
    "float32": (st.integers(-999, 999).map(lambda n: n / 10), "float32"),
    "integer": (st.integers(-100, 100), "Int8"),
    "large id": (st.integers(2**62, 2**62 + 3), "Int64"),
    "unsigned id": (st.integers(2**64 - 4, 2**64 - 1), "UInt64"),
    "boolean": (st.booleans(), "boolean"),
    "boolean objects": (st.booleans(), object),
    "decimal": (st.integers(-9999, 9999).map(lambda n: Decimal(n).scaleb(-2)), object),
    "text": (st.sampled_from([*STAGES, "é", " "]), object),
    "text that reads as booleans": (st.sampled_from(["True", "False"]), object),
    "levels": (st.sampled_from(STAGES[:3]), pd.CategoricalDtype(STAGES)),
    "ordered levels": (st.sampled_from(STAGES), pd.CategoricalDtype(STAGES, ordered=True)),
    "sorted levels": (st.sampled_from(STAGES), pd.CategoricalDtype(sorted(STAGES))),
    "numeric levels": (st.sampled_from([3, 1, 2]), pd.CategoricalDtype([3, 1, 2])),
    "boolean levels": (st.booleans(), pd.CategoricalDtype([True, False])),
    "duration": (st.timedeltas(datetime.timedelta(0), datetime.timedelta(999)), "timedelta64[us]"),
    "moment": (MOMENTS, "datetime64[us]"),
    "zoned moment": (ZONED, "datetime64[us, Australia/Sydney]"),
}
NOT_IN_POLARS = ["levels", "numeric levels", "boolean levels"]  # it cannot hold these


@st.composite
def tables(draw):
    columns = {}
    for name, (values, dtype) in KINDS.items():
        with_gaps = values | st.none() if draw(st.booleans()) else values
        rest = draw(st.lists(with_gaps, min_size=N_ROWS - 1, max_size=N_ROWS - 1))
        columns[name] = pd.Series(draw(st.permutations([draw(values), *rest])), dtype=dtype)
    return pd.DataFrame(columns).assign(id=np.arange(N_ROWS))


def to_polars(frame):
    other = pl.from_pandas(frame.drop(columns=NOT_IN_POLARS))
    return other.with_columns(pl.col("ordered levels").cast(pl.String).cast(pl.Enum(STAGES)))


def in_chunks(frame):
    """Give the first chunk a dictionary of its own, which ends in a null."""
    table = pa.Table.from_pandas(frame)
    table = pa.concat_tables([table[:2], table[2:2], table[2:]])
    first, *others = table["levels"].chunks
    dictionary = pa.array([*STAGES, None], first.type.value_type)
    first = pa.DictionaryArray.from_arrays(first.indices.fill_null(len(STAGES)), dictionary)
    return table.set_column(table.column_names.index("levels"), "levels", pa.chunked_array([first, *others]))


LIBRARIES = {
    "polars": to_polars,
    "Arrow": pa.Table.from_pandas,
    "Arrow with a stored index": lambda frame: pa.Table.from_pandas(frame, preserve_index=True),
    "Arrow in chunks": in_chunks,
    "Arrow batch": pa.RecordBatch.from_pandas,
    "pandas on Arrow": lambda frame: pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype),
}


def attempt(read):
    try:
        return read()
    except ValueError as error:
        return str(error)[:30]


def as_read(series, kind="any"):
    """Give what a model sees of a column, or how it is refused."""
    if series.dtype.kind == "M":
        return [None if pd.isna(moment) else moment.isoformat() for moment in series]
    values = attempt(lambda: read_values(series, Column("x", kind), np.flatnonzero))
    if isinstance(values, pd.Categorical):
        return values.codes.tolist(), list(values.categories), getattr(series.dtype, "ordered", False)
    return values if isinstance(values, str) else [None if np.isnan(v) else v for v in values]


def as_ids(frame, name):
    return attempt(lambda: [part.tolist() for part in read_ids(frame, name)])


def assert_read_alike(other, plain):
    view = as_frame(other)
    assert [name for name in view.columns if name not in NOT_IN_POLARS] == list(
        plain.drop(columns=NOT_IN_POLARS)
    )
    for name in view.columns:
        expected = as_read(plain[name])
        assert as_read(get_column(view, name)) == expected, name
        assert as_read(as_series(other[name])) == expected, name  # as y, sample_weight and groups are read
        assert as_ids(view, name) == as_ids(plain, name), name


@settings(
    max_examples=12,
    derandomize=True,
    deadline=None,
    phases=[Phase.generate],  # shrinking so wide a table takes minutes
    suppress_health_check=list(HealthCheck),
)
@given(tables(), st.lists(st.integers(0, N_ROWS - 1), min_size=1, max_size=8).map(np.array))
def test_every_library_reads_as_pandas_does_in_every_kind_of_column(plain, rows):
    moved = {"large id": rows[::-1], "ordered levels": rows[::-1]}
    new = {"integer": np.linspace(0, 1, N_ROWS)}
    for convert in LIBRARIES.values():
        other = convert(plain)
        assert_read_alike(other, plain)
        for table in (other, as_frame(other)):
            taken = take_rows(table, rows, moved)
            assert type(taken) is type(table)
            assert_read_alike(taken, take_rows(plain, rows, moved))
        changed = with_columns(other, as_frame(other), new)
        assert type(changed) is type(other)
        assert_read_alike(changed, plain.assign(**new))

    # A Dask frame meets a fitted model, which asks for each column as the kind that it had in training.
    kinds = {name: "label" if isinstance(as_read(plain[name]), tuple) else "number" for name in KINDS}

    def read_part(part):
        return pd.Series([{name: as_read(get_column(part, name), kind) for name, kind in kinds.items()}])

    with dask.config.set(scheduler="synchronous"):
        found = risks_by_partition(read_part, dd.from_pandas(plain, npartitions=1), None, "id")
    assert found.item() == read_part(plain).item()


def results(X, y):
    model = make_pipeline(
        TrajectoryModel(["platelet"]),
        LandmarkSurvivalPredictor(["log_bili"], covariates="sex + platelet", horizon=2),
    )
    windows = {"landmarks": [2], "horizon": 2}
    return [
        cross_val_score(model, X, y, cv=SubjectKFold(2)),
        cross_val_predict_risk(model, X, y, cv=2, **windows),
        subject_bootstrap(model, X, y, n_resamples=2, random_state=0).samples,
        landmark_permutation_importance(
            model.fit(X, y), X, y, columns=["log_bili"], random_state=0, **windows
        ),
    ]


@eager
def test_pipelines_resampling_and_scores_take_it(convert):
    X, y = load_pbc(return_X_y=True)
    for other, plain in zip(results(convert(X), convert(pd.DataFrame(y))), results(X, y), strict=True):
        assert_allclose(other, plain)


@eager
def test_transform_gives_back_the_same_kind(convert):
    X, _ = load_pbc(return_X_y=True)
    model = TrajectoryModel(["platelet"]).fit(X)
    filled = model.transform(convert(X))
    assert type(filled) is type(convert(X))
    assert_allclose(nw.from_native(filled)["platelet"].to_numpy(), model.transform(X)["platelet"])


@eager
def test_only_the_columns_in_use_are_converted(convert, monkeypatch):
    X, y = load_pbc(return_X_y=True)
    converted, to_series = set(), frames.to_series
    monkeypatch.setattr(
        frames, "to_series", lambda column, name: converted.add(name) or to_series(column, name)
    )
    other = convert(X.assign(nested=[{"a": [1]}] * len(X)))
    model = LandmarkSurvivalPredictor(["log_bili"], covariates="sex", horizon=2).fit(other, y)
    assert_series_equal(model.predict_risk(other, landmark=2), model.predict_risk(X, landmark=2))
    assert converted == {"id", "time", "log_bili", "sex"}


def test_any_other_use_of_a_view_gives_the_whole_pandas_frame():
    plain = pd.DataFrame({"a": [1.0, 2.0, 3.0], "nested": [{"b": 1}, {"b": 2}, None]})
    rows = np.array([2, 0, 0])
    for other in (pl.from_pandas(plain), pa.Table.from_pandas(plain)):
        assert_frame_equal(as_frame(other).iloc[rows].assign(c=rows).copy(), plain.iloc[rows].assign(c=rows))


def test_rows_are_taken_from_arrow_columns_that_pyarrow_cannot_take_from():
    labels = ["a", "a", None, "b"]
    table = pa.table(
        {"view": pa.array(labels, pa.string_view()), "runs": pc.run_end_encode(pa.array(labels))}
    )
    taken = take_rows(table, np.array([3, 0, 2]))
    assert taken.schema == table.schema
    for name in table.column_names:
        assert get_column(as_frame(taken), name).fillna("gap").tolist() == ["b", "a", "gap"]


def test_a_column_that_pandas_cannot_hold_is_named():
    table = pa.table({"taken": pa.array([0], pa.timestamp("s", "Nowhere/Land"))})
    with pytest.raises(ValueError, match="Column 'taken' has no pandas form"):
        get_column(as_frame(table), "taken")


@eager
@pytest.mark.filterwarnings("ignore:make_visit_table did not take")
def test_an_export_keeps_its_zone_its_large_ids_and_an_unknown_status(convert):
    ids = pd.array([2**60, 2**60 + 1, None], "Int64")
    taken = pd.to_datetime(["2024-03-01 18:00", "2024-03-02 06:00", None]).tz_localize("Australia/Sydney")
    labs = pd.DataFrame({"id": ids, "time": taken, "urea": [5.0, 6.0, None]})
    patients = pd.DataFrame({"id": ids[:2], "admitted": pd.to_datetime(["2024-03-01"] * 2)})
    options = {"origin_col": "admitted", "time_zone": "Australia/Sydney"}
    X, _ = make_visit_table(convert(labs), convert(patients), event_col=None, **options)
    assert X[["id", "time"]].to_dict("list") == {"id": [2**60, 2**60 + 1], "time": [0.75, 1.25]}

    patients = patients.assign(event=pd.Categorical(["died", None]), event_time=pd.Timestamp("2024-04-01"))
    with pytest.raises(ValueError, match="Column 'event'"):
        make_visit_table(convert(labs), convert(patients), event_labels={"died": 1}, **options)


def test_a_dask_frame_of_objects_gives_the_risks_of_the_pandas_frame():
    X, y = load_pbc(return_X_y=True)
    X = X.assign(
        flag=(X["ascites"] > 0).astype(object).mask(X["id"] % 10 == 0),
        age=X["age"].map(lambda age: Decimal(f"{age:.1f}")),
        word=np.where(X["id"] % 2, "True", "False"),
    )
    model = LandmarkSurvivalPredictor(["flag"], covariates="age + word", process=MultiScale(), horizon=2).fit(
        X, y
    )
    parts = dd.concat([dd.from_pandas(part) for _, part in X.groupby(X["id"] % 2)])
    assert_series_equal(model.predict_risk(parts, landmark=2), model.predict_risk(X, landmark=2))


def test_polars_needs_no_pyarrow():
    code = """
import sys; sys.modules["pyarrow"] = None
import datetime, decimal, polars as pl
from visitwise._tables.columns import as_frame
X = pl.DataFrame({"id": [2**60 + 1, None], "flag": [True, None], "text": ["a", None]})
X = X.with_columns(
    cost=pl.lit(decimal.Decimal(1)),
    at=pl.lit(datetime.datetime(2024, 1, 1)).dt.replace_time_zone("Asia/Tokyo"),
    level=pl.col("text").cast(pl.Categorical),
    nested=pl.struct("flag"),
)
print(*as_frame(X).iloc[0], sep="|")
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.strip() == f"{2**60 + 1}|True|a|1|2024-01-01 00:00:00+09:00|a|{{'flag': True}}", (
        result.stderr
    )
