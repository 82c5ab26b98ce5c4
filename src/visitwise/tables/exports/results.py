"""Read long or wide measurements as one list of results, and merge those that fall on one visit."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.memory import require_memory
from visitwise.tables import messages
from visitwise.tables.exports.source import Export, blank, present, renaming
from visitwise.tables.exports.text import ENCODING_HINT, check_decoded, distinct, key, spelling, spread, unify
from visitwise.tables.exports.values import MissingCodes, note_garbled, note_spellings, read_numbers

REPEATS = ["mean", "median", "min", "max", "last", "error"]
_VALUE_HEADERS = ["value", "valuenum", "result"]
_UNIT_HEADERS = ["unit", "units", "uom", "valueuom"]


@dataclass(frozen=True)
class Rows:
    """The rows of the measurements that are still in use, with what the report needs to name them."""

    export: Export
    ids: pd.Index
    place: IntArray  # among the export's rows
    subject: IntArray

    def note(self, marked: Any, action: str, reason: str) -> None:
        """Report the marked rows, if there are any."""
        if len(place := self.place[marked]):
            rows = self.export.frame.index[np.flatnonzero(np.bincount(place))]
            self.export.note(action, reason, rows, present(self.subject[marked], self.ids))

    def __getitem__(self, index: Any) -> "Rows":
        return replace(self, place=self.place[index], subject=self.subject[index])

    def cells(self, column: pd.Series) -> pd.Series:
        """Give a column of the export at these rows."""
        return (
            column
            if len(self.place) == len(column) and (np.diff(self.place) > 0).all()
            else column.iloc[self.place]
        )


@dataclass(frozen=True)
class Results:
    """Numbers that were measured: for each, its position in some `Rows`, and its marker among `names`."""

    names: list[Hashable]
    row: IntArray
    marker: IntArray
    value: FloatArray

    def __getitem__(self, index: Any) -> "Results":
        return Results(self.names, self.row[index], self.marker[index], self.value[index])


def read_long(
    rows: Rows, test: pd.Series, value: pd.Series, markers: Any, missing: MissingCodes, decimal: str | None
) -> Results:
    """Read one result a row."""
    export, test, value = rows.export, rows.cells(test), rows.cells(value)
    empty = blank(value)
    export.refuse(
        test,
        blank(test) & ~empty,
        "names no test",
        "Fill it in or drop those rows. pandas reads 'NA', as sodium may be called, as missing unless "
        "keep_default_na=False.",
    )
    codes, tests = distinct(test)
    check_decoded(tests, export.label(test))
    sources, names, marker_of = _match_tests(export, tests, codes, markers)
    note_spellings(rows.note, test, tests, sources, codes)
    note_garbled(export, sources)
    marker = spread(marker_of, codes, -1)
    unwanted = sorted({spelling(name) for name, j in zip(tests, marker_of, strict=True) if j < 0} - {""})
    rows.note(
        (marker < 0) & ~empty, "left out", f"tests that are not in markers: {messages.some(unwanted, 12)}"
    )

    def mark(cells: Any, test_code: IntArray, method: Callable[..., BoolArray]) -> BoolArray:
        coded = method(cells, value.name)
        for i, source in enumerate(sources):
            if marker_of[i] >= 0 and {key(source), key(names[marker_of[i]])} & missing.named.keys():
                coded[test_code == i] |= method(cells[test_code == i], source, names[marker_of[i]])
        return coded

    coded = mark(value, codes, missing.mark)
    row = np.flatnonzero((marker >= 0) & ~coded & ~empty)
    numbers = read_numbers(export, value.iloc[row], decimal, "markers= chooses the tests to keep.")
    coded[row] = mark(numbers, codes[row], missing.mark_read)
    rows.note(coded & (marker >= 0), "left out", "a missing-value code")
    empty[row[np.isnan(numbers)]] = True
    rows.note(empty, "left out", "no value")
    results = Results(names, row, marker[row], numbers)[~np.isnan(numbers) & ~coded[row]]
    _check_units(rows, results)
    return results


def read_wide(rows: Rows, markers: Any, missing: MissingCodes, decimal: str | None) -> Results:
    """Read one column a marker."""
    export = rows.export
    columns = export.choose(markers, "markers")
    if not columns:
        raise ValueError(f"{export.name} has no column of results. Give markers=, or test_col and value_col.")
    names = list(dict.fromkeys(column.name for column in columns))
    note_garbled(export, names)
    check_decoded(names, f"The header of {export.name}")
    if markers is None and len({key(name) for name in names}) < len(columns):
        raise ValueError(
            f"{export.name} has columns whose names differ only in case or spaces: "
            f"{messages.some(export.headers, 12)}. Rename them, or list them in markers=."
        )
    mend = "markers= chooses the columns to keep; for one result a row, give test_col and value_col."
    if markers is None and len(names) > 1 and (found := [n for n in names if key(n) in _VALUE_HEADERS]):
        raise ValueError(f"The column {found[0]!r} of {export.name} seems to be no marker's name. {mend}")
    parts, any_coded = [], np.zeros(len(rows.place), dtype=bool)
    for source, column in zip(names if markers is None else renaming(markers), columns, strict=True):
        cells = rows.cells(column).rename(source)
        coded = missing.mark(cells, source, column.name)
        row = np.flatnonzero(~coded)
        numbers = read_numbers(export, cells.iloc[row] if coded.any() else cells, decimal, mend)
        coded[row] = missing.mark_read(numbers, source, column.name)
        known = ~np.isnan(numbers) & ~coded[row]
        parts.append(
            (row[known], np.full(known.sum(), names.index(column.name), dtype=np.int32), numbers[known])
        )
        any_coded |= coded
    results = Results(names, *map(np.concatenate, zip(*parts, strict=True)))
    rows.note(any_coded, "left out", "a missing-value code")
    rows.note((np.bincount(results.row, minlength=len(any_coded)) == 0) & ~any_coded, "left out", "no value")
    return results


def _match_tests(
    export: Export, tests: Any, codes: IntArray, markers: Any
) -> tuple[list[Any], list[Any], list[int]]:
    """Give each test's accepted spelling ('' for none), the markers, and each test's marker or -1."""
    if markers is None:
        sources: list[Any] = unify(tests, codes)
        wanted = {name: name for name in sorted(set(sources) - {""}, key=key)}
    else:
        wanted, sources = renaming(markers), []
        alike: dict[str, list[Any]] = {}
        for name in wanted:
            alike.setdefault(key(name), []).append(name)
        for test in tests:
            found = alike.get(key(test), [""])
            found = [name for name in found if spelling(name) == spelling(test)] or found
            if len({wanted.get(name) for name in found}) > 1:
                raise ValueError(
                    f"The test {test!r} could be any of {messages.some(found)}. Add it to markers."
                )
            sources.append(found[0])
        if not set(sources) - {""}:
            hint = "" if all(spelling(name).isascii() for name in tests) else f" {ENCODING_HINT}"
            raise ValueError(
                f"None of markers ({messages.some(wanted)}) is among the tests of {export.name}: "
                f"{messages.some(tests, 12)}.{hint}"
            )
    names = list(dict.fromkeys(wanted.values()))
    position = {name: j for j, name in enumerate(names)}
    return sources, names, [position[wanted[source]] if source != "" else -1 for source in sources]


def _check_units(rows: Rows, results: Results) -> None:
    """Refuse to pool results that a column of units shows to be on different scales."""
    for header in filter(rows.export.has, _UNIT_HEADERS):
        codes, units = distinct(rows.cells(rows.export.take(header, "the unit")).iloc[results.row])
        shared, keys = pd.factorize(np.array([key(unit) or None for unit in units], dtype=object))
        unit = spread(shared, codes, -1)
        seen = np.zeros((len(results.names), len(keys) + 1), dtype=bool)
        seen[results.marker, unit] = True
        for j in np.flatnonzero(seen[:, :-1].sum(axis=1) > 1):
            found = units[np.unique(codes[(results.marker == j) & (unit >= 0)])]
            raise ValueError(
                f"The results for {results.names[j]!r} are in several units: {messages.some(found)}. Convert "
                f"them to one, or drop the column {header!r} if those units are equal."
            )


def merge_results(
    rows: Rows, results: Results, measured: FloatArray, time: FloatArray, repeats: str
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Give each visit's subject and time, sorted, and its markers.

    Each of `rows` was `measured` at one time and counts from a `time` that is no earlier.
    """
    used = np.flatnonzero(np.bincount(results.row, minlength=len(time)))
    time_code, times = pd.factorize(time[used], sort=True)
    visit = np.empty(len(time), dtype=np.int64)
    visit[used], visits = pd.factorize(rows.subject[used] * len(times) + time_code, sort=True)
    n_cells = len(visits) * len(results.names)
    require_memory(
        2 * n_cells,
        f"A table of {len(visits):,} visits and {len(results.names):,} markers",
        "Choose the tests with markers=, or pool visits with round_to=.",
    )
    cell = results.marker * np.int64(len(visits)) + visit[results.row]
    table = np.full(n_cells, np.nan)
    table[cell] = results.value
    shared = np.flatnonzero((np.bincount(cell, minlength=n_cells) > 1)[cell])
    if len(shared):
        row = results.row[shared]
        clashes = pd.DataFrame({"cell": cell[shared], "when": measured[row], "value": results.value[shared]})
        merged = _combine(rows[row], clashes, repeats)
        table[merged.index] = merged.to_numpy()
    return visits // len(times), times[visits % len(times)], table.reshape(-1, len(visits))


def _combine(rows: Rows, clashes: pd.DataFrame, repeats: str) -> pd.Series:
    """Reduce the results of one marker at one visit, in a way that does not depend on their order."""
    clashes = clashes.sort_values(["cell", "when", "value"])
    copy: BoolArray = np.r_[False, (np.diff(clashes.to_numpy(), axis=0) == 0).all(axis=1)]
    rows.note(clashes.index[copy], "merged", "a copy of another result")
    clashes = clashes[~copy]
    # Results before the origin stand in for a missing one at the origin: the latest counts alone.
    latest = clashes.groupby("cell")["when"].transform("max")
    stale = (clashes["when"] < 0) & (clashes["when"] < latest)
    rows.note(clashes.index[stale], "left out", "before the origin, and followed by a later result up to it")
    clashes = clashes[~stale]
    several = clashes.index[clashes["cell"].duplicated(keep=False)]
    if repeats == "error" and len(several):
        raise ValueError(
            f"A marker has several results at one visit in {messages.rows(rows.ids[rows.subject[several]])}. "
            f"Remove all but one, or set repeats to one of {messages.some(REPEATS[:-1])}."
        )
    rows.note(several, "merged", f"several results of a marker at one visit (repeats={repeats!r})")
    if repeats == "last":
        clashes = clashes[clashes["when"] == latest[~stale]]
    return clashes.groupby("cell")["value"].agg("mean" if repeats in ("last", "error") else repeats)
