"""Terms in a subject's past, as it stood at the landmark. They are part of saved models."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.scaling import Scaling
from visitwise._tables.columns import Column
from visitwise._tables.visits import VisitTable
from visitwise.survival._data.cohort import entry_columns, read_entry
from visitwise.survival._data.risk_intervals import Intervals
from visitwise.survival._data.training import Training
from visitwise.survival.linear._terms import TermSettings
from visitwise.survival.states._paths import StateColumns

N_EVENTS, TIME_FOLLOWED, TIME_IN_STATE = "n_events", "time_followed", "time_in_state"


@dataclass(frozen=True)
class HistoryTerm:
    """A `LandmarkTerm`: one of the three variables, or with a `log_unit`, log(1 + the variable in that unit)."""

    variable: str
    paths: StateColumns
    entry: Any
    log_unit: float | None = None

    @property
    def name(self) -> str:
        """The term as a formula would have it."""
        return f"log1p({self.variable}{'' if self.variable == N_EVENTS else ' / horizon'})"

    @property
    def columns(self) -> list[Column]:
        """The columns to read, beyond those of states and counts."""
        return entry_columns(self.entry) if self.variable == TIME_FOLLOWED else []

    def of_rows(self, table: VisitTable) -> FloatArray:
        """Give the events so far, or the time from which the variable counts."""
        if self.variable == N_EVENTS:
            return self.paths.counts_so_far(table)
        if self.variable == TIME_FOLLOWED:
            return read_entry(self.entry, table)[table.subject]
        begins = table.changes(self.paths.states(table))
        begins[table.first_rows] = True
        return table.time[table.last_known(begins, inclusive=True)]

    def at(self, of_rows: FloatArray, landmark: FloatArray) -> FloatArray:
        """Give the term."""
        value = of_rows if self.variable == N_EVENTS else np.maximum(landmark - of_rows, 0)
        return value if self.log_unit is None else np.log1p(value / self.log_unit)


def history_variables(paths: StateColumns, entry: Any) -> dict[str, HistoryTerm]:
    """Give the variables that a formula may use."""
    needs = {
        N_EVENTS: paths.count_col is not None,
        TIME_FOLLOWED: True,
        TIME_IN_STATE: paths.state_col is not None,
    }
    return {name: HistoryTerm(name, paths, entry) for name, possible in needs.items() if possible}


def with_past_counts(
    terms: TermSettings, paths: StateColumns, data: Training, stack: Intervals
) -> TermSettings:
    """Add the default terms of recurrent events that vary. A count means little without the time that it took."""
    both = [
        HistoryTerm(N_EVENTS, paths, data.settings.entry, 1.0),
        HistoryTerm(TIME_FOLLOWED, paths, data.settings.entry, data.horizon),
    ]
    values = np.column_stack([term.at(term.of_rows(data.table)[stack.row], stack.origin) for term in both])
    varies = np.flatnonzero(np.ptp(values, axis=0) > 1e-9)
    own = Scaling.of(values, baseline=True, weights=data.weights_of(stack))
    scaling = Scaling(
        np.r_[terms.scaling.center, own.center[varies]], np.r_[terms.scaling.scale, own.scale[varies]], None
    )
    return replace(terms, scaling=scaling, added=tuple(both[k] for k in varies))
