"""Merge the results that fall on one visit."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from visitwise._exports.source.rows import Results, Rows
from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.memory import require_memory
from visitwise._tables import messages

REPEATS = ["mean", "median", "min", "max", "last", "error"]


def merge_results(
    rows: Rows,
    results: Results,
    measured: FloatArray,
    time: FloatArray,
    repeats: str,
    *,
    lookback: bool,
    unmeasured: IntArray,
) -> tuple[IntArray, FloatArray, dict[Hashable, Any]]:
    """Give each visit's subject and time, sorted, and its markers.

    Each of `rows` was `measured` at one time and counts from a `time` that is no earlier. The `unmeasured`
    subjects get an empty visit at time 0.
    """
    used = np.flatnonzero(np.bincount(results.row, minlength=len(time)))
    visit = np.empty(len(time), dtype=np.int64)
    time_code, times = pd.factorize(np.append(time[used], np.zeros(len(unmeasured))), sort=True)
    subject = np.append(rows.subject[used], unmeasured)
    visits, position = np.unique(subject * len(times) + time_code, return_inverse=True)
    visit[used] = position[: len(used)]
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
        clashes = _drop_superseded(rows[row], clashes, lookback)
        marker = clashes["cell"].to_numpy() // len(visits)
        merged = [_combine(rows[row], clashes[~np.isin(marker, list(results.levels))], repeats)]
        for j, levels in results.levels.items():
            merged.append(_choose_label(rows[row], clashes[marker == j], repeats, results.names[j], levels))
        for part in merged:
            table[part.index] = part.to_numpy()
    columns: dict[Hashable, Any] = dict(
        zip(results.names, table.reshape(len(results.names), len(visits)), strict=True)
    )
    for j, levels in results.levels.items():
        codes = np.nan_to_num(columns[results.names[j]], nan=-1).astype(int)
        columns[results.names[j]] = pd.Categorical.from_codes(codes, dtype=levels)
    return visits // len(times), times[visits % len(times)], columns


def _drop_superseded(rows: Rows, clashes: pd.DataFrame, lookback: bool) -> pd.DataFrame:
    """Sort the results that share a marker and a visit, so that their order never matters, and drop copies."""
    clashes = clashes.iloc[np.lexsort((clashes["value"], clashes["when"], clashes["cell"]))]
    copy: BoolArray = np.r_[False, (np.diff(clashes.to_numpy(), axis=0) == 0).all(axis=1)]
    rows.note(clashes.index[copy], "merged", "a copy of another result")
    clashes = clashes[~copy]
    if not lookback:
        return clashes
    # Results before the origin stand in for a missing one at the origin: the latest counts alone.
    stale = (clashes["when"] < 0) & ~_is_latest(clashes)
    rows.note(clashes.index[stale], "left out", "before the origin, and followed by a later result up to it")
    return clashes[~stale]


def _is_latest(clashes: pd.DataFrame) -> pd.Series:
    return clashes["when"] == clashes.groupby("cell")["when"].transform("max")


def _combine(rows: Rows, clashes: pd.DataFrame, repeats: str) -> pd.Series:
    """Reduce the numbers of one marker at one visit."""
    several = clashes.index[clashes["cell"].duplicated(keep=False)]
    if repeats == "error" and len(several):
        raise ValueError(
            f"A marker has several results at one visit in {messages.rows(rows.ids[rows.subject[several]])}. "
            f"Remove all but one, or set repeats to one of {messages.some(REPEATS[:-1])}."
        )
    rows.note(several, "merged", f"several results of a marker at one visit (repeats={repeats!r})")
    if repeats == "last":
        clashes = clashes[_is_latest(clashes)]
    return clashes.groupby("cell")["value"].agg("mean" if repeats in ("last", "error") else repeats)


def _choose_label(
    rows: Rows, clashes: pd.DataFrame, repeats: str, name: Hashable, levels: pd.CategoricalDtype
) -> pd.Series:
    """Keep the latest label of a marker at one visit, as labels have no mean; or the lowest or highest."""
    if repeats == "error" or (levels.ordered and repeats in ("min", "max")):
        return _combine(rows, clashes, repeats)
    latest = clashes[_is_latest(clashes)]
    if len(tied := latest.index[latest["cell"].duplicated(keep=False)]):
        other = ", or set repeats to 'min' or 'max'" if levels.ordered else ""
        raise ValueError(
            f"The marker {name!r} has different labels at one time in "
            f"{messages.rows(rows.ids[rows.subject[tied]])}. Remove all but one{other}."
        )
    several = clashes.index[clashes["cell"].duplicated(keep=False)]
    rows.note(several, "merged", f"several labels of {name!r} at one visit, of which the latest counts")
    return latest.set_index("cell")["value"]
