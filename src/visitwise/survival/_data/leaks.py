"""Columns of X that give away the outcome, as a merge with the patient list can leave behind."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._tables import messages
from visitwise._tables.outcomes import Outcomes
from visitwise._tables.visits import VisitTable, comparable

# Among fewer subjects, an honest column could match the outcome by chance.
_MIN_SUBJECTS = 15
# No honest column explains this share of when follow-up ends; a copy in whole months or years still does.
_EXPLAINED = 0.98
_MAX_FLAG_LEVELS = 5


def find_leaks(table: VisitTable, outcomes: Outcomes, names: Iterable[Hashable]) -> dict[Hashable, str]:
    """Say which of some columns give away which part of y, in whatever unit or coding."""
    leaks = {}
    for name in names:
        values = table.columns[name]
        # A cause of death gives it away by being blank for the living.
        if any(_gives_event(table, own, outcomes.code) for own in (values, pd.isna(values))):
            leaks[name] = "event"
        elif isinstance(values, pd.Categorical):
            continue
        elif _gives_time(table, values, outcomes.time, table.first_rows):
            leaks[name] = "time"
        elif _gives_time(table, values, outcomes.time, table.last_rows):
            leaks[name] = "time on each subject's last row, as the end of a start-stop row does"
    return leaks


def check_leaks(
    table: VisitTable, outcomes: Outcomes, names: Iterable[Hashable], markers: Sequence[Hashable]
) -> None:
    """Warn about leaks. One that could not even be a marker, since it never changes, is an error."""
    for name, part in find_leaks(table, outcomes, names).items():
        message = (
            f"Column {name!r} gives away y's {part}. That is a leak: it is not known when a prediction is made, and "
            "it makes every score far too good. Leave it out of the markers and the covariates."
        )
        if (
            name in markers
            and table.n_rows > table.n_subjects
            and not table.changes(table.columns[name]).any()
        ):
            raise ValueError(message)
        messages.warn(message)


def _gives_event(table: VisitTable, values: Any, code: IntArray) -> bool:
    """Whether a few values, on the subjects' last rows, tell the events or one cause from the rest."""
    level, levels = pd.factorize(comparable(values)[table.last_rows], use_na_sentinel=False)
    if not 2 <= len(levels) <= _MAX_FLAG_LEVELS or len(code) < _MIN_SUBJECTS:
        return False
    flags = [code > 0, *(code == cause for cause in np.unique(code[code > 0]))]
    sizes = np.bincount(level)
    for flag in flags:
        flagged = np.bincount(level, weights=flag)
        if 5 <= flag.sum() <= len(flag) - 5 and ((flagged == 0) | (flagged == sizes)).all():
            return True
    return False


def _gives_time(table: VisitTable, values: FloatArray, end: FloatArray, rows: IntArray) -> bool:
    """Whether a column tells how long follow-up lasts after some rows, or when it ends, beyond what their time does."""
    rows = rows[~np.isnan(values[rows])]
    if len(rows) < _MIN_SUBJECTS:
        return False
    own, entry, end = values[rows], table.time[rows], end[table.subject[rows]]
    if len(np.unique(end)) < 3 or not np.ptp(end - entry) > 1e-6 * np.ptp(end):
        return False
    # Without the entry time, age would give away the age at death. Ranks find the log of the time too.
    explained = _explained(own, end, entry)
    if 0.3 < explained <= _EXPLAINED:
        by_rank = stats.rankdata([own, end - entry], axis=1)
        explained = _explained(by_rank[0], by_rank[1], entry)
    return explained > _EXPLAINED


def _explained(x: FloatArray, y: FloatArray, given: FloatArray) -> float:
    """Give the squared partial correlation."""
    x, y, given = (values - values.mean() for values in (x, y, given))
    size = x @ x
    if given.any():
        x, y = (values - given * (values @ given) / (given @ given) for values in (x, y))
    return float((x @ y) ** 2 / (x @ x) / (y @ y)) if x @ x > 1e-20 * size and y.any() else 0.0
