"""Read long or wide measurements as one list of results."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._exports.cells.labels import note_garbled, note_punctuation, note_spellings
from visitwise._exports.cells.values import LIST_AS_MISSING, MissingCodes, limit_sides, read_numbers
from visitwise._exports.source.export import blank, renaming
from visitwise._exports.source.rows import Results, Rows
from visitwise._exports.source.text import (
    ENCODING_HINT,
    check_decoded,
    distinct,
    key,
    spelling,
    spread,
    unify,
)
from visitwise._exports.visits.labelled_results import read_labelled
from visitwise._exports.visits.unit_checks import check_specimens, check_units, describes_results, find_units
from visitwise._numerics.arrays import BoolArray, IntArray
from visitwise._tables import messages

_VALUE_HEADERS = ["value", "valuenum", "result"]
_WIDE_ADVICE = "markers= chooses the columns to keep; for one result a row, give test_col and value_col."


class Notation(NamedTuple):
    """How the user says that values are written."""

    missing: MissingCodes
    decimal: str | None
    limits: bool


def read_long(
    rows: Rows, columns: list[pd.Series], markers: Any, notation: Notation, *, may_be_empty: bool
) -> Results:
    """Read one result a row, from the test's column, perhaps one that completes its name, and the value's."""
    export = rows.export
    test, *qualifier, value = map(rows.cells, columns)
    missing = notation.missing
    empty = blank(value)
    codes, tests = distinct(test)
    export.refuse(
        test,
        spread(blank(pd.Series(tests)), codes, True) & ~empty,
        "names no test",
        "Fill it in or drop those rows. pandas reads 'NA', as sodium may be called, as missing unless "
        "keep_default_na=False.",
    )
    if qualifier:
        codes, tests = _qualify(codes, tests, qualifier[0])
    check_decoded(tests, export.label(test))
    sources, names, marker_of = _match_tests(tests, codes, markers)
    if markers is not None and not (may_be_empty or set(sources) - {""}):
        hint = "" if all(spelling(name).isascii() for name in tests) else f" {ENCODING_HINT}"
        raise ValueError(
            f"None of markers ({messages.some(markers)}) is among the tests of {export.name}: "
            f"{messages.some(tests, 12)}.{hint}"
        )
    note_spellings(rows, test, tests, sources, codes)
    note_garbled(export, sources)
    note_punctuation(export, tests, repr(test.name), markers)
    marker = spread(marker_of, codes, -1)
    other = [j < 0 and spelling(name) != "" for name, j in zip(tests, marker_of, strict=True)]
    unwanted = spread(other, codes, False)
    shown = sorted(set(map(spelling, tests[other])))
    rows.note(unwanted, "left out", f"tests that are not in markers: {messages.some(shown, 12)}")

    def mark(cells: Any, test_code: IntArray, method: Callable[..., BoolArray]) -> BoolArray:
        coded = method(cells, value.name)
        for i, source in enumerate(sources):
            if marker_of[i] >= 0 and {key(source), key(names[marker_of[i]])} & missing.named.keys():
                coded[test_code == i] |= method(cells[test_code == i], source, names[marker_of[i]])
        return coded

    coded = mark(value, codes, missing.mark)
    row = np.flatnonzero((marker >= 0) & ~coded & ~empty)
    advice = f"{LIST_AS_MISSING} markers= chooses the tests to keep."
    results = _read_cells(rows, value.iloc[row], row, marker[row], names, notation, advice)
    coded[row] = mark(_numbers_of(results), codes[row], missing.mark_read)
    rows.note(coded & (marker >= 0), "left out", "a missing-value code")
    empty[row[np.isnan(results.value)]] = True
    rows.note(empty & ~unwanted, "left out", "no value")
    results = results[~np.isnan(results.value) & ~coded[row]]
    check_units(rows, results, value.name)
    test_of, test_names = distinct(pd.Series(sources, dtype=object))
    check_specimens(rows, results, test_of[codes[results.row]], list(test_names), test.name)
    kept = {source: j for source, j in zip(sources, marker_of, strict=True) if j >= 0}
    return replace(results, units=find_units(rows, results, value.name, kept))


def read_wide(rows: Rows, markers: Any, notation: Notation) -> Results:
    """Read one column a marker."""
    export = rows.export
    missing = notation.missing
    columns = export.choose(markers, "markers")
    for name, column in [pair for pair in columns if markers is None and describes_results(pair[1])]:
        export.note("left out", f"column {name!r} describes the results, and is no marker")
        columns = [other for other in columns if other[1] is not column]
    if not columns:
        raise ValueError(f"{export.name} has no column of results. Give markers=, or test_col and value_col.")
    names = list(dict.fromkeys(name for name, _ in columns))
    note_garbled(export, names)
    note_punctuation(export, export.headers, "the header", markers)
    check_decoded(names, f"The header of {export.name}")
    if markers is None and len({key(name) for name in names}) < len(columns):
        raise ValueError(
            f"{export.name} has columns whose names differ only in case or spaces: "
            f"{messages.some(export.headers, 12)}. Rename them, or list them in markers=."
        )
    if markers is None and len(names) > 1 and (found := [n for n in names if key(n) in _VALUE_HEADERS]):
        raise ValueError(
            f"The column {found[0]!r} of {export.name} seems to be no marker's name. {_WIDE_ADVICE}"
        )
    marker_of = {column.name: names.index(name) for name, column in columns}
    parts = []
    any_coded = np.zeros(len(rows.place), dtype=bool)
    for name, column in columns:
        cells = rows.cells(column)
        coded = missing.mark(cells, column.name, name)
        row = np.flatnonzero(~coded)
        marker = np.full(len(row), names.index(name), dtype=np.int32)
        cells = cells.iloc[row] if coded.any() else cells
        # One column of words beside the numbers may well be the tests of a long table.
        any_words = markers is not None or len(columns) > 2
        part = _read_cells(
            rows, cells, row, marker, names, notation, f"{LIST_AS_MISSING} {_WIDE_ADVICE}", any_words
        )
        coded[row] = missing.mark_read(_numbers_of(part), column.name, name)
        parts.append(part[~np.isnan(part.value) & ~coded[row]])
        any_coded |= coded
    results = _join(parts, list(marker_of.values()))
    rows.note(any_coded, "left out", "a missing-value code")
    rows.note((np.bincount(results.row, minlength=len(any_coded)) == 0) & ~any_coded, "left out", "no value")
    check_units(rows, results, None, marker_of)
    check_specimens(rows, results, results.marker, names, None)
    return replace(results, units=find_units(rows, results, None, marker_of))


def find_limits(rows: Rows, results: Results) -> dict[Hashable, tuple[float | None, float | None]]:
    """Report the results that were read as their detection limit, and give each marker's innermost limits."""
    limits = {}
    for j in np.unique(results.marker[results.side != 0]):
        own = results[results.marker == j]
        name = results.names[j]
        low, high = (np.unique(own.value[own.side == side]).tolist() for side in (-1, 1))
        limits[name] = (max(low, default=None), min(high, default=None))
        shown = messages.some([*(f"<{limit:g}" for limit in low), *(f">{limit:g}" for limit in high)], 12)
        rows.note(
            own.row[own.side != 0], "changed", f"detection limits of {name!r}, read as the limit: {shown}"
        )
    return limits


def _read_cells(
    rows: Rows,
    cells: pd.Series,
    row: IntArray,
    marker: IntArray,
    names: list[Hashable],
    notation: Notation,
    advice: str,
    any_words: bool = True,
) -> Results:
    """Read each marker's cells as labels, if they all are, or else as numbers; NaN where there is no value."""
    value, levels = read_labelled(rows[row], cells, marker, names, any_words)
    numeric: Any = ~np.isin(marker, list(levels)) if levels else slice(None)
    value[numeric] = read_numbers(
        rows.export,
        cells[numeric] if levels else cells,
        notation.decimal,
        advice,
        limits=notation.limits,
        marker=marker[numeric],
    )
    side = np.zeros(len(row), dtype=np.int8)
    if notation.limits:
        side[numeric] = limit_sides(cells)[numeric]
    return Results(names, levels, row, marker, value, side)


def _numbers_of(results: Results) -> Any:
    """Give the values that a missing-value code could be: no label's code, and no detection limit."""
    other = np.isin(results.marker, list(results.levels)) | (results.side != 0)
    return np.where(other, np.nan, results.value)


def _join(parts: list[Results], marker_of: list[int]) -> Results:
    """Put the results of a wide table's columns together."""
    levels: dict[int, Any] = {}
    for j, part in zip(marker_of, parts, strict=True):
        own = part.levels.get(j)
        if len(part.row) and levels.setdefault(j, own) != own:
            raise ValueError(
                f"The columns that markers pools as {part.names[j]!r} do not hold the same labels. Give them one "
                "categorical dtype, or separate names."
            )
    arrays: Any = {name: np.concatenate([getattr(p, name) for p in parts]) for name in Results.ARRAYS}
    return replace(parts[0], levels={j: own for j, own in levels.items() if own is not None}, **arrays)


def _qualify(codes: IntArray, tests: np.ndarray, qualifier: pd.Series) -> tuple[IntArray, np.ndarray]:
    """Name each test by two cells, as in 'pH Urine'."""
    other_codes, others = distinct(qualifier)
    first, second = ([*map(spelling, values), ""] for values in (tests, others))
    pair_code, pairs = pd.factorize(codes % len(first) * len(second) + other_codes % len(second))
    joined = [f"{first[pair // len(second)]} {second[pair % len(second)]}".strip() for pair in pairs]
    return pair_code, np.array(joined, dtype=object)


def _match_tests(tests: Any, codes: IntArray, markers: Any) -> tuple[list[Any], list[Any], list[int]]:
    """Give each test's accepted spelling ('' for none), the markers, and each test's marker or -1."""
    if markers is None:
        sources: list[Any] = unify(tests, codes)
        wanted = {name: name for name in sorted(set(sources) - {""}, key=key)}
    else:
        wanted = renaming(markers)
        sources = []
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
    names = list(dict.fromkeys(wanted.values()))
    position = {name: j for j, name in enumerate(names)}
    return sources, names, [position[wanted[source]] if source != "" else -1 for source in sources]
