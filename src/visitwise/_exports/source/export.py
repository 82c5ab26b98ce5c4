"""A table from a hospital's export: its headers, its empty rows, and how it went wrong."""

import copy
import re
from collections.abc import Hashable, Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from visitwise._exports.source.decoding import decode_cells
from visitwise._exports.source.frames import fetch_columns, load
from visitwise._exports.source.headers import UNNAMED, lower_header
from visitwise._exports.source.report import Report
from visitwise._exports.source.text import ENCODING_HINT, MISSING_WORDS, clean, distinct, key, spread
from visitwise._numerics.arrays import BoolArray, scattered_sample
from visitwise._tables import messages

_SAS_ZERO = 16.0**-65  # what pandas.read_sas makes of a 0 in a transport file


class Export:
    """A table whose columns are found whatever their case and spaces, without its empty rows.

    The index of `frame`, and so of each column, is the row's position in the user's table.
    `expected` holds the arguments that name its columns and labels, by which, with `id_col`, its header and
    code page are found. It is `untyped` if its columns came without types, as those of text and sheets do.
    """

    def __init__(
        self,
        table: Any,
        name: str,
        report: Report,
        encoding: str | None,
        id_col: Hashable,
        expected: Any,
        *,
        may_be_empty: bool = False,
    ) -> None:
        self.name = name
        self.report = report
        self.encoding = encoding
        (frame, self.untyped, self.decimal), self._nested = load(
            table, name, encoding, _texts(expected), report
        )
        if len(frame) == 0 and not (may_be_empty and len(frame.columns)):
            raise ValueError(f"{name} has no rows. Check the export, and any filter applied to it.")
        self._original = frame
        named = [level for level in frame.index.names if level is not None and level not in frame.columns]
        frame = (frame.reset_index(named) if named else frame).set_axis(range(len(frame)), axis=0)
        if not isinstance(
            self._original.index, pd.MultiIndex
        ):  # which pandas makes of rows below a narrow title
            frame = lower_header(frame, id_col, _texts(expected), name, report)
        if len(frame) < len(self._original):
            self.untyped = True
            if isinstance(table, str | PathLike | tuple):  # a file's rows count from below its header
                frame = frame.reset_index(drop=True)
        self.headers = [clean(h) if isinstance(h, str) else h for h in frame.columns]
        self._keys = [key(header) for header in self.headers]
        self._used: frozenset[int] = frozenset()
        self._keeps_rest = False
        self.frame = fetch_columns(frame)
        self._drop_filler_rows()
        if len(self.frame) == 0 and not may_be_empty:
            raise ValueError(f"Every row of {name} is empty. Check the export. {self._diagnose('')}".strip())
        if self.untyped:
            self.frame = self.frame.infer_objects()

    def has(self, name: Hashable) -> bool:
        """Whether a column goes by this name."""
        return key(name) in self._keys

    def take(self, name: Hashable, argument: str, *, as_given: bool = False) -> pd.Series:
        """Fetch the column that `argument` names, under the caller's spelling. Ids are kept `as_given`."""
        found = self._find(name)
        if not found and key(name) in map(key, self._nested):
            raise ValueError(
                f"Column {name!r} of {self.name} holds lists or records. Give one value to a cell."
            )
        if not found:
            raise ValueError(
                f"{self.name} has no column {name!r}; its columns are {messages.some(self.headers, 12)}. "
                f"{self._diagnose(name) or f'Set {argument} to the name that it has, or rename or add the column.'}"
            )
        if len(found) > 1:
            raise ValueError(
                f"{self.name} has several columns named {name!r}, apart from case and spaces: "
                f"{messages.some(self.headers[j] for j in found)}. Rename or drop all but one."
            )
        twice = f"the file may have had two columns {name!r}; pandas calls the second '{name}.1'"
        if f"{self.headers[found[0]]}.1" in self.headers and not self.report.has(self.name, twice):
            self.note("noted", twice)
        return (self.frame[found[0]] if as_given else self._column(found[0])).rename(name)

    def take_one_or_two(
        self, names: Any, argument: str, pair: str = "a date and a time of day"
    ) -> list[pd.Series]:
        """Fetch one column, or the two of a list."""
        if len(listed(names)) not in (1, 2):
            raise ValueError(f"{argument} must name one column, or {pair}; got {names!r}.")
        return [self.take(name, argument) for name in listed(names)]

    def using(self, *names: Any, rest: bool = False) -> "Export":
        """Give a view in which these columns, or lists of them, have a role; with `rest`, the others are kept."""
        view = copy.copy(self)
        view._used |= {j for part in names for name in listed(part) for j in self._find(name)}
        view._keeps_rest = rest
        return view

    def set_aside(self, names: list[Hashable], reason: str) -> "Export":
        """Give a view without the columns of these names that have no role."""
        view = copy.copy(self)
        for name in names:
            for j in [
                j for j, shared in enumerate(self._keys) if shared == key(name) and j not in view._used
            ]:
                view._used |= {j}
                self.note("left out", f"column {self.headers[j]!r} {reason}")
        return view

    def columns(self) -> list[pd.Series]:
        """Give every column as it is."""
        return [self.frame[j].rename(header) for j, header in enumerate(self.headers)]

    def unused(self) -> list[pd.Series]:
        """Give the columns without a role as they are, less those that `rest` has reported as left out."""
        return [
            column
            for j, column in enumerate(self.columns())
            if j not in self._used and not (self._keeps_rest and UNNAMED.fullmatch(self._keys[j]))
        ]

    def rest(self) -> list[pd.Series]:
        """Fetch the named columns without a role."""
        for header in self._nested:
            self.note("left out", f"column {header!r} holds lists or records")
        columns = []
        for j in sorted(set(range(len(self.headers))) - self._used):
            if not UNNAMED.fullmatch(self._keys[j]):
                columns.append(self._column(j).rename(self.headers[j]))
            elif not blank(self.frame[j]).all():
                self.note("left out", f"column {j + 1} has no name")
        return columns

    def choose(self, names: Any, argument: str) -> list[tuple[Hashable, pd.Series]]:
        """Fetch the columns of a list, of a dict that renames them, or else the rest, each with its new name."""
        if names is None:
            return [(column.name, column) for column in self.rest()]
        return [(new, self.take(old, argument)) for old, new in renaming(names).items()]

    def note(self, action: str, reason: str, rows: Any = (), ids: Any = ()) -> None:
        """Add to the report."""
        self.report.add(self.name, action, reason, rows, ids)

    def doubt(self, reason: str) -> None:
        """Report, and warn of, a second reading."""
        self.report.doubt(self.name, reason)

    def label(self, column: pd.Series) -> str:
        """Name a column for a message."""
        return f"Column {column.name!r} of {self.name}"

    def refuse(self, column: pd.Series, marked: BoolArray, problem: str, advice: str) -> None:
        """Raise an error that shows the marked cells and where they are, if there are any."""
        if marked.any():
            cells = column[marked]
            shown = messages.some(map(str, cells[~blank(cells)].drop_duplicates()))
            raise ValueError(
                f"{self.label(column)} {problem} in {messages.count(len(cells), 'row')} "
                f"(at position {messages.some(cells.index)}){shown and ': '}{shown}. {advice}{self.shift_hint}"
            )

    @property
    def shift_hint(self) -> str:
        """Advice for when rows had more fields than the header, so that pandas made an index of the first."""
        frame = self._original
        if isinstance(frame.index, pd.RangeIndex) or frame.index.name or not frame.iloc[:, -1].isna().all():
            return ""
        return (
            f" The last column of {self.name} is empty: if its rows end in a separator, pandas has shifted "
            "the columns, and index_col=False prevents that."
        )

    def _find(self, name: Hashable) -> list[int]:
        """Give the positions of the columns of a name; its exact spelling goes first."""
        found = [j for j, shared in enumerate(self._keys) if name is not None and shared == key(name)]
        return [j for j in found if self.headers[j] == name] or found

    def _column(self, j: int) -> pd.Series:
        """Give a column without what pandas.read_sas leaves in it: bytes for text, and 5e-79 for 0."""
        column = self.frame[j]
        if column.dtype == object and pd.api.types.infer_dtype(column, skipna=True) == "bytes":
            codes, values = distinct(column)
            label = f"column {self.headers[j]!r}"
            texts = decode_cells(values, self.encoding, label, self.name, self.report)
            self.frame[j] = pd.Series(np.array([*texts, None], dtype=object)[codes], index=column.index)
        elif column.dtype == np.float64 and (zero := column == _SAS_ZERO).any():
            reason = f"{_SAS_ZERO:.1e} in {self.headers[j]!r}, a rounding error of pandas.read_sas, now 0"
            self.note("changed", reason, column.index[zero])
            self.frame[j] = column.mask(zero, 0.0)
        return self.frame[j]

    def _drop_filler_rows(self) -> None:
        """Leave out rows with nothing in them, and the headers that joined files repeat."""
        empty = np.arange(len(self.frame))
        repeats = empty[:0] if all(map(UNNAMED.fullmatch, self._keys)) else empty
        # The first column looked at rules out nearly all rows, so it is the cheapest: numbers, or few labels.
        sample = self.frame.iloc[scattered_sample(len(self.frame), 500)]
        cost = {j: 0 if column.dtype.kind in "iufbmM" else column.nunique() for j, column in sample.items()}
        for j in sorted(cost, key=cost.__getitem__):
            column = self.frame[j]
            empty = empty[blank(column.iloc[empty])]
            if UNNAMED.fullmatch(self._keys[j]):
                continue
            codes, values = distinct(
                column.iloc[repeats if column.dtype.kind not in "iufbmM" else repeats[:1]]
            )
            same = [isinstance(v, str) and key(v) == self._keys[j] for v in values]
            repeats = repeats[spread(same, codes, False)] if any(same) else repeats[:0]
        for rows, reason in (
            (self.frame.index[empty], "empty"),
            (self.frame.index[repeats], "a repeat of the header"),
        ):
            if len(rows):
                self.note("left out", reason, rows)
                self.frame = self.frame.drop(index=rows, errors="ignore")

    def _diagnose(self, name: Hashable) -> str:
        """Say how the file was misread, if that shows."""
        text = [h for h in self._original.columns if isinstance(h, str)]
        if any(h.startswith(("ÿþ", "þÿ", "\ufffd\ufffd")) for h in text):
            return "The file is in UTF-16: read it with encoding='utf-16'."
        # A title above the table is narrower than it, so pandas may have put most cells in the index.
        top = self._original.head(20)
        for position, (index, cells) in enumerate(zip(top.index, top.to_numpy(dtype=object), strict=True)):
            row = [*(index if isinstance(index, tuple) else [index]), *cells]
            parts = [part for v in row if isinstance(v, str) for part in re.split("[;\t|,]", v)]
            if name != "" and key(name) in map(key, parts):
                return (
                    f"The header seems to be in the row at position {position}, below a title or another "
                    "line: read the file with skiprows=, and sep= if need be."
                )
        if not text:
            return "The columns have no names: read the file with its header, or give names=."
        for separator in ";\t|,":
            if any(separator in h and key(name) in map(key, h.split(separator)) for h in text):
                return f"The file was read with the wrong separator: read it with sep={separator!r}."
        if len(text) == 1 and key(name) in key(text[0]):
            return "The file was read as one column: give pandas its separator, with sep=."
        if any("\ufffd" in h for h in text) or (not str(name).isascii() and not "".join(text).isascii()):
            return f"If the accents look wrong, so is the encoding. {ENCODING_HINT}"
        return ""


def blank(column: pd.Series) -> BoolArray:
    """Mark the cells that are missing or hold only spaces."""
    if column.dtype.kind in "iufbmM":
        return column.isna().to_numpy(copy=True)
    codes, values = distinct(column)
    return spread([isinstance(v, str) and not v[:1].isalnum() and not clean(v) for v in values], codes, True)


def unknown(column: pd.Series) -> BoolArray:
    """Mark the cells that are blank, or hold a word for missing such as NULL."""
    if column.dtype.kind in "iufbmM":
        return blank(column)
    codes, values = distinct(column)
    words = [isinstance(v, str) and not v[:1].isdigit() and key(v) in MISSING_WORDS for v in values]
    return spread(words, codes, True)


def _texts(argument: Any) -> list[str]:
    """Gather the text in nested lists, and in the keys of dicts."""
    if isinstance(argument, str):
        return [argument]
    nested = isinstance(argument, list | tuple | set | Mapping | pd.Index)
    return [text for part in argument for text in _texts(part)] if nested else []


def listed(names: Any) -> list[Any]:
    """Read an argument that is one value, or several."""
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def renaming(names: Any) -> dict[Hashable, Hashable]:
    """Read one name, a list of names, or a dict from the export's names to new ones."""
    return dict(names) if isinstance(names, Mapping) else {name: name for name in listed(names)}
