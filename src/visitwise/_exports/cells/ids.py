"""Match the ids of two exports."""

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from visitwise._exports.source.export import Export
from visitwise._exports.source.rows import Rows
from visitwise._exports.source.text import check_decoded, clean, distinct, is_number, key, spelling, spread
from visitwise._numerics.arrays import IntArray
from visitwise._tables import messages
from visitwise._tables.columns import read_ids


def read_export_ids(export: Export, column: pd.Series) -> Rows:
    """Give all rows, with the sorted ids. Text loses stray spaces; whole floats become integers."""
    codes, found = pd.factorize(column)
    values = found.tolist()
    text = np.array([] if found.dtype.kind in "iuf" else [isinstance(v, str) for v in values], dtype=bool)
    if text.any() and export.untyped:  # a sheet holds 007 as text, and 12 beside it as a number
        values = [v if isinstance(v, str) else spelling(v) for v in values]
        text[:] = True
    if text.any():
        check_decoded(values, export.label(column))
        values = [clean(v) if isinstance(v, str) else v for v in values]
    advice = "Fill in the ids, or drop those rows if they are totals, units or notes."
    empty = spread([v == "" for v in values], codes, True) if text.any() else codes < 0
    export.refuse(column, empty, "has no id", advice)
    if text.any() and not text.all():
        export.refuse(column, text[codes], "mixes numbers with text", "Read the ids as text, with dtype=str.")
    rank, ids = read_ids(pd.DataFrame({column.name: values if text.any() else found}), column.name)
    whole = ids.dtype.kind == "f" and (ids == np.round(ids)).all()
    return Rows(export, ids.astype(np.int64) if whole else ids, np.arange(len(codes)), rank[codes])


def read_subjects(export: Export, id_column: pd.Series, columns: list[pd.Series]) -> Rows:
    """Find each subject's row. One who is listed twice must have the same values in `columns`."""
    rows = read_export_ids(export, id_column)
    subject = rows.subject
    row = np.unique(subject, return_index=True)[1]
    extra = np.flatnonzero(row[subject] != np.arange(len(subject)))
    for column in columns if len(extra) else []:
        cells = []
        for places in (extra, row[subject[extra]]):
            codes, values = distinct(column.iloc[places])
            cells.append(spread([key(v) for v in values], codes, np.array("", dtype=object)))
        if (differs := cells[0] != cells[1]).any():
            raise ValueError(
                f"{export.name} has several rows for {messages.subjects(rows.ids[subject[extra[differs]]])}, "
                f"which differ in column {column.name!r}. Keep one row for each; if they are separate stays, "
                "use the stay's id in both tables. A spreadsheet may also have rounded long ids to the same "
                "number."
            )
    rows.note(extra, "merged", "a subject listed again")
    return rows[row]


def link(rows: Rows, subjects: Rows, *, may_be_apart: bool = False) -> Rows:
    """Number the rows' subjects as in the table of subjects, and -1 for those who are not in it."""
    if len(rows.ids) == 0:
        return replace(rows, ids=subjects.ids)
    position = _match_ids(rows.ids, subjects.ids, rows.export, subjects.export, may_be_apart)
    return replace(rows, ids=subjects.ids, subject=position[rows.subject])


def _match_ids(
    found: pd.Index, known: pd.Index, export: Export, subjects: Export, may_be_apart: bool
) -> IntArray:
    """Locate the ids of an export among the subjects', or give -1. A near miss is an error."""
    if isinstance(found[0], bytes) != isinstance(known[0], bytes):
        found, known = (ids.map(spelling) if isinstance(ids[0], bytes) else ids for ids in (found, known))
    if is_number(found[0]) != is_number(known[0]):
        numbers, text = (export, subjects) if is_number(found[0]) else (subjects, export)
        written = [v for v in (known if is_number(found[0]) else found) if isinstance(v, str)]
        odd = [v for v in written if not re.fullmatch(r"[1-9]\d*|0", v)]
        if text.untyped and not odd:  # a file has no types, and these are the numbers written out
            return known.map(spelling).get_indexer(found.map(spelling))
        raise ValueError(
            f"The ids are numbers in {numbers.name} and text in {text.name} "
            f"({messages.some(odd or written)}). Read both as text, with dtype=str, which keeps leading "
            f"zeros; drop any rows of totals or notes.{export.shift_hint}{subjects.shift_hint}"
        )
    position = known.get_indexer(found)
    strangers = found[position < 0]
    if len(strangers) and not is_number(found[0]):
        similar = {_loosely(v): v for v in known.tolist()}
        pairs = [(v, similar[_loosely(v)]) for v in strangers.tolist() if _loosely(v) in similar]
        if pairs:
            raise ValueError(
                f"{messages.count(len(pairs), 'id')} in {export.name} and {subjects.name} would match but "
                f"for letter case, spaces, leading zeros or a decimal point: {messages.some(pairs)}. If they "
                "are the same subjects, spell them alike; if not, drop the rows of the former."
            )
    if (position < 0).all() and not may_be_apart:
        raise ValueError(
            f"No id of {export.name} ({messages.some(found)}) is in {subjects.name} "
            f"({messages.some(known)}). Check that both columns hold the same kind of "
            f"id.{export.shift_hint}{subjects.shift_hint}"
        )
    return position


def _loosely(name: Hashable) -> str:
    return re.sub(r"(?<!\d)0+(?=\d)", "", key(spelling(name)))
