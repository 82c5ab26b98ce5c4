"""A column of times as it was read."""

from collections.abc import Hashable
from typing import Any, Literal, NamedTuple

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._tables.units import UNITS

LIFETIME = 120 * UNITS["years"]

Kind = Literal["numbers", "durations", "dates"]


class Times(NamedTuple):
    """Numbers in the user's unit, or durations or dates in microseconds; NaN where blanks are allowed."""

    kind: Kind
    value: FloatArray
    error: FloatArray  # the most that rounding may have moved each value
    bare: BoolArray  # the dates without a time of day
    name: Hashable
    table: str
    zoned: bool = False

    def at(self, index: Any) -> "Times":
        """Keep some of the times."""
        return self._replace(value=self.value[index], error=self.error[index], bare=self.bare[index])

    @property
    def label(self) -> str:
        """Name the column for a message."""
        return f"Column {self.name!r} of {self.table}"

    @property
    def known(self) -> FloatArray:
        """The values that are not blank."""
        return self.value[~np.isnan(self.value)]

    @property
    def whole_days(self) -> bool:
        """Whether these are dates, and none has a time of day."""
        return bool(self.bare.all())
