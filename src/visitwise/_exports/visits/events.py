"""Read a table of transitions and recurrences, and put its rows among the visits."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._exports.cells.covariates import read_covariate
from visitwise._exports.cells.values import LIST_AS_MISSING, read_numbers
from visitwise._exports.source.export import Export
from visitwise._exports.source.rows import Rows
from visitwise._exports.source.text import key, spelling
from visitwise._exports.times.column import Times
from visitwise._exports.visits.cutoff import is_later
from visitwise._exports.visits.subjects import Ends, PatientList
from visitwise._exports.visits.timing import Grid, place, read_result_times
from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._tables import messages

_ANY_TIME = Grid(None, -np.inf)
_ADVICE = f"{LIST_AS_MISSING} If they are labels, use astype('category')."


class EventList(NamedTuple):
    """The table's rows and columns. `names` are those of the visit table's columns, by "state" and "count"."""

    rows: Rows
    time_columns: list[pd.Series]
    columns: dict[str, pd.Series]
    names: dict[str, Hashable]

    @classmethod
    def read(
        cls, export: Export, id_col: Hashable, time_col: Any, names: dict[str, Hashable], people: PatientList
    ) -> "EventList":
        """Find the columns, and each row's subject. Without any `names`, each row is one event."""
        id_column = export.take(id_col, "id_col", as_given=True)
        time_columns = export.take_one_or_two(time_col, "time_col")
        columns = {role: export.take(name, f"{role}_col") for role, name in names.items()}
        if not names and (export.has("count") or export.has("state")):
            export.doubt(
                "Each row of events counts as one event. If its column of states or of counts should be read, name "
                "it as state_col or count_col."
            )
        rows = people.rows_in(export.using(id_col, time_col, list(names.values())), id_column)
        return cls(rows, time_columns, columns, names or {"count": "count"})

    def among_visits(
        self,
        visits: pd.DataFrame,
        people: PatientList,
        origin: Times | None,
        ends: Ends,
        *,
        keep_history: bool,
    ) -> pd.DataFrame:
        """Add rows and columns to `visits`, which are indexed by subject number and time, and have a row at 0."""
        rows, time = self._within_followup(people, origin, ends)
        added = {}
        if "state" in self.names:
            added["state"] = self._states(rows, time, people, keep_history)
        if "count" in self.names:
            added["count"] = self._counts(rows, time, people, keep_history)
        index = visits.index
        for own in added.values():
            index = index.union(own.index)
        visits = visits.reindex(index.sort_values())
        if "state" in added:
            state = visits[self.names["state"]] = (
                added["state"].reindex(visits.index).groupby(level=0).ffill()
            )
            if (unknown := state.xs(0.0, level=1).isna().to_numpy()).any():
                rows.export.doubt(
                    f"There is no state at the origin for {messages.subjects(people.rows.ids[unknown])}, who are at "
                    "risk only from their first one on. That biases a model if only changes are listed. Give events a "
                    f"row at each origin, or subjects a column {self.names['state']!r} of first states."
                )
        if "count" in added:
            visits[self.names["count"]] = added["count"].reindex(visits.index, fill_value=0).astype(np.int64)
        return visits

    def _within_followup(
        self, people: PatientList, origin: Times | None, ends: Ends
    ) -> tuple[Rows, FloatArray]:
        enrolled = self.rows.ids.isin(people.rows.ids)
        self.rows.note(~enrolled[self.rows.subject], "left out", "of a subject whose origin is after as_of")
        rows = self.rows.of_subjects(enrolled)
        times = read_result_times(rows, self.time_columns, origin, people)
        advice = "Fill it in, or drop those rows."
        rows.export.refuse(rows.cells(self.time_columns[0]), np.isnan(times.value), "has no time", advice)
        if people.now is not None and origin is not None:
            later = is_later(times, rows, origin, people.now, people)
            rows.note(later, "left out", "after as_of")
            rows, times = rows[~later], times.at(~later)
        since = people.clock.since(times, origin, rows.subject)
        _, time, keep = place(rows, times, since, ends, _ANY_TIME, people.clock.unit, may_be_empty=True)
        return rows[keep], time[keep]

    def _counts(self, rows: Rows, time: FloatArray, people: PatientList, keep_history: bool) -> pd.Series:
        counts = np.ones(len(time))
        if "count" in self.columns:
            cells = _without_codes(rows, self.columns["count"], people)
            counts = np.nan_to_num(read_numbers(rows.export, cells, people.notation.decimal, LIST_AS_MISSING))
            advice = "Give the number of events at each time, and 0 or a blank for none."
            rows.export.refuse(cells, (counts < 0) | (counts % 1 > 0), "is negative or fractional", advice)
        early = (time < 0) & (not keep_history)
        rows.note(early & (counts > 0), "left out", "an event before the origin")
        kept = (counts > 0) & ~early
        events = _by_visit(counts[kept], rows.subject[kept], time[kept])
        rows[kept].note(events.index.duplicated(keep=False), "merged", "several events at one time, added up")
        return events.groupby(level=[0, 1]).sum()

    def _states(self, rows: Rows, time: FloatArray, people: PatientList, keep_history: bool) -> pd.Series:
        cells = _without_codes(rows, self.columns["state"], people)
        values = pd.Series(read_covariate(rows, cells, people.notation.decimal, advice=_ADVICE))
        known = values.notna().to_numpy()
        rows, states = rows[known], _by_visit(values.array[known], rows.subject[known], time[known])
        if (clash := states.groupby(level=[0, 1]).transform("nunique").to_numpy() > 1).any():
            raise ValueError(
                f"{rows.export.label(cells)} has different states at one time in "
                f"{messages.rows(rows.ids[rows.subject[clash]])}. Keep the last of them, or give their times of day."
            )
        rows.note(states.index.duplicated(), "merged", "a copy of another state")
        if not keep_history:
            rows.note(time[known] < 0, "changed", "a state before the origin; the latest holds at time 0")
        states = self._with_first_states(states[~states.index.duplicated()].sort_index(), people)
        if keep_history:
            return states
        subject, time = (states.index.get_level_values(k).to_numpy() for k in (0, 1))
        states = _by_visit(states.array, subject, np.maximum(time, 0))
        return states[~states.index.duplicated(keep="last")]

    def _with_first_states(self, states: pd.Series, people: PatientList) -> pd.Series:
        """Take the patient list's column of the same name for those whom the events give no state by time 0."""
        given = [own for own in people.covariates if key(own[0]) == key(self.names["state"])]
        if not given:
            return states
        cells = _without_codes(people.rows, given[0][1], people)
        first = pd.Series(
            read_covariate(people.rows, cells, people.notation.decimal, advice=_ADVICE)
        ).dropna()
        first = first.drop(
            states.index.get_level_values(0)[states.index.get_level_values(1) <= 0], errors="ignore"
        )
        labels = {key(label): label for label in [*first.unique(), *states.unique()]}
        both = pd.concat([_by_visit(first.array, first.index.to_numpy(), np.zeros(len(first))), states])
        both = both.astype(object).map({label: labels[key(label)] for label in both.unique()}).sort_index()
        if pd.api.types.is_numeric_dtype(both):
            return both
        # A declared order of the labels stays.
        declared = list(getattr(states.dtype, "categories", []))
        return both.astype(pd.CategoricalDtype(declared + sorted(set(both) - set(declared), key=spelling)))


def _without_codes(rows: Rows, column: pd.Series, people: PatientList) -> pd.Series:
    cells = rows.cells(column)
    coded = people.notation.missing.mark(cells, column.name)
    rows.note(coded, "changed", f"a missing-value code in {column.name!r}, now blank")
    return cells.mask(coded) if coded.any() else cells


def _by_visit(values: Any, subject: IntArray, time: FloatArray) -> pd.Series:
    return pd.Series(values, pd.MultiIndex.from_arrays([subject, time]))
