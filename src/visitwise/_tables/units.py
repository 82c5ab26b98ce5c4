"""The units that a table carries in ``X.attrs["units"]``, and arguments that are times in its unit."""

import datetime
from collections.abc import Hashable, Iterable, Mapping, Sized
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.memory import require_memory
from visitwise._tables.messages import some, warn

SECOND = 1_000_000
DAY = 86_400 * SECOND
# In microseconds.
UNITS = {
    "seconds": SECOND,
    "minutes": 60 * SECOND,
    "hours": 3600 * SECOND,
    "days": DAY,
    "weeks": 7 * DAY,
    "months": DAY * 1461 // 48,
    "years": DAY * 1461 // 4,
}


def units_of(X: Any) -> dict[Hashable, str]:
    """Give the unit of each column that has one."""
    units = X.attrs.get("units") if isinstance(X, pd.DataFrame | pd.Series) else None
    return (
        {name: unit for name, unit in units.items() if isinstance(unit, str)}
        if isinstance(units, Mapping)
        else {}
    )


def is_duration(value: Any) -> bool:
    """Whether a value is a length of time with its own unit."""
    return isinstance(value, datetime.timedelta | np.timedelta64)


def unit_length(unit: str | None) -> pd.Timedelta:
    """Give the length of a unit of time. Where it is unknown, durations are read in days."""
    if (unit or "days") not in UNITS:
        raise ValueError(
            f"A duration cannot be read in the time column's unit, {unit!r}. Give a number, or name the unit in "
            f"X.attrs['units'] as one of {some(UNITS, 7)}."
        )
    return pd.Timedelta(microseconds=UNITS[unit or "days"])


def warn_if_days_are_assumed(arguments: Iterable[Any], time: pd.Series, unit: str | None) -> None:
    """Warn if some arguments hold a duration, while the `time` column has plain numbers of an unknown unit."""
    values = (own for given in arguments for own in (given if isinstance(given, list | tuple) else [given]))
    if unit is None and time.dtype.kind != "m" and any(map(is_duration, values)):
        warn(
            f"The unit of column {time.name!r} is unknown, so a duration is read in days. Give horizon and landmarks "
            "as numbers, or name the unit in X.attrs['units']. A Pipeline's steps may have dropped it."
        )


def read_time(value: Any, argument: str, unit: str | None = None) -> float:
    """Read an argument that is one time; a duration is read in the `unit`."""
    if is_duration(value):
        value = pd.Timedelta(value) / unit_length(unit)
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{argument} must be a finite number in the unit of the time column; got {value!r}.")
    return float(value)


def read_times(values: Any, argument: str, unit: str | None = None) -> FloatArray:
    """Read an argument that is one time or several."""
    if isinstance(values, Sized) and getattr(values, "ndim", None) != 0:
        # Whatever is computed at these times takes several numbers for each.
        advice = "Give fewer, such as 1,000 from numpy.linspace."
        require_memory(5 * len(values), f"The {len(values):,} values of {argument}", advice)
    # A list could hide a bool among numbers.
    is_array = hasattr(values, "__array__") or isinstance(values, range)
    array = np.asanyarray(values if is_array else None)
    if type(array) is np.ndarray and array.ndim == 1 and array.dtype.kind in "fiu":
        times = array.astype(float)
        if not np.isfinite(times).all():
            read_time(times[np.isfinite(times).argmin()].item(), argument)
    else:
        times = np.array(
            [read_time(value, argument, unit) for value in (values if np.ndim(values) else [values])]
        )
    if len(times) == 0:
        raise ValueError(f"{argument} is empty. Give at least one time.")
    return times
