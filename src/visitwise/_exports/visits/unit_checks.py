"""Find each marker's unit, and catch results that would be pooled although their units or specimens differ."""

import re
from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import pandas as pd

from visitwise._exports.source.rows import Results, Rows
from visitwise._exports.source.text import MISSING_WORDS, distinct, key, spelling, spread, unify
from visitwise._numerics.arrays import FloatArray, IntArray, scattered_sample
from visitwise._tables import messages
from visitwise._tables.headers import words

_PLAIN_UNIT_HEADERS = ["unit", "units", "uom", "valueuom"]
_UNIT_WORD = re.compile(
    r".*(units?|uom|einheit)|unit(name|code)|unités?|unite|unidade?|unità|eenheid|enhet|ucum"
)
# The names in CDISC, eICU and OMOP.
_UNIT_HEADER = re.compile(r".*(orresu|stresu)|avalu|labmeasurename.*|unit_(concept_id|source_value)")
# A ward is a unit too, so other headers count only if they, or the cells, speak of measuring.
_MEASURE_HEADER = re.compile(r"result|value|measure|test|obs|uom|ucum|lab(?!o)")
_UNIT_CELL = re.compile(
    r".*[%°^].*|.*/[\d.]*([mdμunpf]?(l|g|mol|m)|kg|s|sec|min|h|hr|d|day|mm|[hl]pf)\d?|"
    r"[munpμk]?(g|mol|l|m|eq|iu|u)|cm|lbs?|in|oz|fl|s|sec|[cf]|deg.*|celsius|fahrenheit|mmhg|kpa|bpm"
)
_SPECIMEN_HEADER = re.compile(
    r"(lab|lb)?(fluid|spec|specimen|material|matrix|bodyfluid|(specimen|spec|sample)(type|source|name|material)"
    r"(desc|name)?|specimenconceptid|specimensourcevalue)"
)
_TEST_CODE_HEADER = re.compile(
    r"itemid|(lb)?loinc(code|num)?|(test|lab)(code|id)|lbtestcd|measurementconceptid"
)
_BRACKETED = re.compile(r".*?[(\[]\s*([^()\[\]]+?)\s*[)\]]\s*")
_SYMBOL = re.compile(r"[A-Z][a-z]?")  # of an element or a specimen, as in 'Magnesium (Mg)' and 'Urea (U)'
# Medians further apart than this are on different scales; mg/dL and mmol/L of magnesium differ by 2.4.
_SAME_SCALE = 1.5


def describes_results(column: pd.Series) -> bool:
    """Whether a column of text gives the unit or the specimen of results."""
    cells = (
        []
        if column.dtype.kind in "iufbmM"
        else list(map(spelling, distinct(column.iloc[scattered_sample(len(column), 1000)])[1]))
    )
    if not any(re.search(r"[^\d.,\s+-]", cell) and key(cell) not in MISSING_WORDS for cell in cells):
        return False
    return _names_units(column.name) or bool(_SPECIMEN_HEADER.fullmatch("".join(words(column.name))))


def check_units(
    rows: Rows, results: Results, value_col: Hashable | None, sources: Mapping[Hashable, int] | None = None
) -> None:
    """Refuse to pool results that a column of units shows to be on different scales.

    A long table has a `value_col`; a wide one has `sources`, the marker of each of its columns.
    """
    for column in rows.export.columns():
        if not _names_units(column.name) or key(column.name) in map(key, sources or [value_col]):
            continue
        header = key(column.name)
        own = _described(column.name, results, value_col, sources)
        for j, units, values in _mixtures(rows, column, own, own.marker):
            plain = sources is None and header in _PLAIN_UNIT_HEADERS
            measures = _speaks_of_measures(header, units)
            found = f"The results for {results.names[j]!r} are in several units: {messages.some(units)}."
            if plain or (measures and _differ(values)):
                raise ValueError(
                    f"{found} Convert them to one, or drop the column {column.name!r} if those units are equal."
                )
            if measures:
                rows.export.doubt(
                    f"{found} Their values are alike, so they were pooled. Convert them to one, or drop the "
                    f"column {column.name!r} if those units are equal."
                )


def find_units(
    rows: Rows, results: Results, value_col: Hashable | None, sources: Mapping[Hashable, int]
) -> dict[Hashable, str]:
    """Give the markers' units: from a column of units, or else from brackets in the `sources` of each.

    `sources` has the marker of each test of a long table, which has a `value_col`, or column of a wide one.
    """
    wide = sources if value_col is None else None
    found: dict[int, list[str]] = {}
    for column in rows.export.columns():
        if not _names_units(column.name) or key(column.name) in map(key, wide or [value_col]):
            continue
        own = _described(column.name, results, value_col, wide)
        if wide and len(np.unique(own.marker)) > 1:  # one cell cannot be the unit of several columns
            continue
        for j, units in _units_in(column.name, rows.cells(column).iloc[own.row], own.marker).items():
            found.setdefault(j, units)
    named: dict[int, dict[str, str]] = {}
    for source, j in sources.items():
        unit = match[1] if (match := _BRACKETED.fullmatch(spelling(source))) else ""
        if _UNIT_CELL.fullmatch(key(unit)) and not _SYMBOL.fullmatch(unit):
            named.setdefault(j, {}).setdefault(key(unit), unit)
    for j, by_key in named.items():
        found.setdefault(j, list(by_key.values()))
        if len(by_key) > 1:
            rows.export.doubt(
                f"The names that markers pools as {results.names[j]!r} give several units: "
                f"{messages.some(by_key.values())}. Convert them to one, or rename them if those units are equal."
            )
    return {results.names[j]: units[0] for j, units in sorted(found.items()) if len(units) == 1}


def _units_in(header: Hashable, cells: pd.Series, marker: IntArray) -> dict[int, list[str]]:
    """List the units that a column gives each marker, in their most common spellings; none if they are wards."""
    codes, values = distinct(cells)
    # A number is a unit's code, as in OMOP, and a dash is no unit.
    known = [k not in MISSING_WORDS and not re.fullmatch(r"[\d.-]*", k) for k in map(key, values)]
    measures = [bool(_UNIT_CELL.fullmatch(key(value))) for value in values[known]]
    plain = key(header) in _PLAIN_UNIT_HEADERS and any(measures)
    if not (plain or _speaks_of_measures(key(header), values[known])):
        return {}
    given = spread(known, codes, False)
    units = {}
    for j, own in pd.Series(codes[given]).groupby(marker[given]):
        used, code = np.unique(own, return_inverse=True)
        units[j] = sorted(set(unify(values[used], code)))
    return units


def _speaks_of_measures(header: str, cells: np.ndarray) -> bool:
    if _UNIT_HEADER.fullmatch(header) or _MEASURE_HEADER.search(header):
        return True
    return 2 * sum(bool(_UNIT_CELL.fullmatch(key(cell))) for cell in cells) >= len(cells)


def check_specimens(
    rows: Rows, results: Results, test: IntArray, tests: list[Hashable], test_col: Hashable
) -> None:
    """Warn of a test whose results are of several specimens, or have several codes and unlike values."""
    for column in rows.export.unused():
        header = "".join(words(column.name))
        coded = test_col is not None and _TEST_CODE_HEADER.fullmatch(header)
        if not (coded or _SPECIMEN_HEADER.fullmatch(header)):
            continue
        for j, kinds, values in _mixtures(rows, column, results, test):
            numbered = (
                all(re.search(r"\d{3}", spelling(kind)) for kind in kinds) and "conceptid" not in header
            )
            # A column 'specimen' may number the tubes, and a test may have a code for each analyser.
            if (coded and not _differ(values)) or (numbered and not coded) or len(kinds) > 12:
                continue
            apart = (
                "give each its own column" if test_col is None else f"give test_col={[test_col, column.name]}"
            )
            rows.export.doubt(
                f"The results for {tests[j]!r} differ in column {column.name!r} ({messages.some(kinds)}), and "
                f"were pooled as one marker. To keep specimens apart, {apart}; if they are alike, drop that column."
            )


def _names_units(header: Hashable) -> bool:
    return bool(_UNIT_HEADER.fullmatch(key(header))) or any(map(_UNIT_WORD.fullmatch, words(header)))


def _described(
    header: Hashable, results: Results, value_col: Hashable | None, sources: Mapping[Hashable, int] | None
) -> Results:
    """Keep the results whose unit a column gives: 'cre_unit' is that of 'cre', and LBORRESU not LBSTRESN's."""
    if sources is None:
        stems = [re.search("orres|stres|aval", key(name)) for name in (header, value_col)]
        other = stems[0] and stems[1] and (stems[0][0] == "orres") != (stems[1][0] == "orres")
        return results[:0] if other else results
    stem = re.sub(r"[\W_]|units?|uom", "", key(header))
    if not stem or stem in ("result", "value", "lab", "ofmeasure") or _UNIT_HEADER.fullmatch(key(header)):
        return results
    named = [
        j
        for name, j in sources.items()
        if stem in (re.sub(r"[\W_]|value|result", "", key(name)), *words(name)[:1])
    ]
    return results[np.isin(results.marker, named)]


def _mixtures(
    rows: Rows, column: pd.Series, results: Results, group: IntArray
) -> Iterator[tuple[int, np.ndarray, list[FloatArray]]]:
    """Yield each group of results in which a column differs, with its distinct cells and the values of each."""
    codes, cells = distinct(rows.cells(column).iloc[results.row])
    keys = [None if key(cell) in MISSING_WORDS else key(cell) for cell in cells]
    if key(column.name).endswith("concept_id"):  # OMOP's 0 is no concept
        keys = [None if k == "0" else k for k in keys]
    kind = spread(pd.factorize(np.array(keys, dtype=object))[0], codes, -1)
    pairs = pd.unique((group.astype(np.int64) * len(cells) + kind)[kind >= 0])
    for j in np.flatnonzero(np.bincount(pairs // max(len(cells), 1)) > 1).tolist():
        own = (group == j) & (kind >= 0)
        values = [part.to_numpy() for _, part in pd.Series(results.value[own]).groupby(kind[own])]
        yield j, cells[np.unique(codes[own])], values


def _differ(values: list[FloatArray]) -> bool:
    medians = np.abs([np.median(part) for part in values])
    return bool(medians.max() > _SAME_SCALE * medians.min())
