"""An argument of several times."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from visitwise._tables import units
from visitwise._tables.units import read_times


@pytest.mark.parametrize("form", [np.array, pd.Series, pd.Index, pl.Series, pa.array, lambda _: range(1, 4)])
def test_numbers_are_read_without_a_loop(form, monkeypatch):
    monkeypatch.delattr(units, "read_time")
    times = read_times(form([1, 2, 3]), "times")
    assert (times.tolist(), times.dtype) == ([1, 2, 3], float)


@pytest.mark.parametrize(
    "times",
    [
        np.array([1, np.nan]),
        np.array([True]),
        [1, True],
        np.ones((2, 2)),
        np.ma.masked_equal([1, 2], 2),
        "12",
    ],
)
def test_what_is_no_finite_number_is_refused(times):
    with pytest.raises(ValueError, match="times must be a finite number"):
        read_times(times, "times")


@pytest.mark.parametrize("times", [np.broadcast_to(1.0, 10**13), range(10**13)], ids=["array", "range"])
def test_a_grid_that_cannot_fit_is_refused_before_it_is_read(times):
    with pytest.raises(MemoryError, match="values of times would take.*Give fewer"):
        read_times(times, "times")
