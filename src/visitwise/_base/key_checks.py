"""Warnings about the id and time columns of a training table."""

from collections.abc import Hashable

import numpy as np
from scipy import stats

from visitwise._numerics.arrays import FloatArray
from visitwise._tables import messages
from visitwise._tables.visits import VisitTable

# Fewer subjects than this could show a pattern by chance.
_FEWEST_SUBJECTS = 20


def warn_if_one_subject(table: VisitTable) -> None:
    """Warn if the id column holds one value."""
    if table.n_subjects == 1:
        messages.warn(
            f"X holds only {messages.subjects(table.ids)}. Standard errors are measured between subjects, so they "
            f"will mean nothing. Check that {table.ids.name!r} is the id column."
        )


def warn_if_rescaled(table: VisitTable, time_col: Hashable, end: FloatArray | None = None) -> None:
    """Warn if the ids or the times seem to have passed a scaler. `end` is when each subject's follow-up ends, by y."""
    ids = table.ids
    if table.n_subjects < _FEWEST_SUBJECTS:
        return
    signs = []
    if ids.dtype.kind == "f" and _was_scaled(ids.to_numpy()):
        signs.append(f"the ids in {ids.name!r} are fractions ({messages.some(ids, 3)})")
    time = table.time[table.user_rows]
    if abs(time.mean()) < 1e-6 and abs(time.std() - 1) < 1e-3 and (time % 1).any():
        signs.append(f"the times in {time_col!r} have mean 0 and standard deviation 1")
    elif end is not None and (share := _share_with_visits(table, end)) < (0.9 if np.ptp(time) == 1 else 0.45):
        signs.append(
            f"those who are followed for longer have later times in {time_col!r}, yet hardly anybody has a row "
            f"past {share:.1%} of their follow-up in y, so the two may not be in one unit"
        )
    if signs:
        messages.warn(f"X's keys seem to have been rescaled: {'; '.join(signs)}. {messages.PIPELINE_HINT}")


def _was_scaled(ids: FloatArray) -> bool:
    """Whether sorted ids have more decimals than people give them, or run from 0 to 1."""
    return bool((np.abs(ids - np.round(ids, 4)) > 1e-9 * np.abs(ids)).any() or (ids[0], ids[-1]) == (0, 1))


def _share_with_visits(table: VisitTable, end: FloatArray) -> float:
    """Give the most of their follow-up that subjects' visits cover, if visits stop when follow-up does; else 1."""
    first, last = table.time[table.first_rows], table.time[table.last_rows]
    seen = (last > first) & (end > first)
    covered, followed = (last - first)[seen], (end - first)[seen]
    if seen.sum() < _FEWEST_SUBJECTS or not (np.ptp(covered) and np.ptp(followed)):
        return 1.0
    # Measurements that stop by design, such as after 48 hours, do not rise with the follow-up.
    return (
        float(np.quantile(covered / followed, 0.99)) if stats.spearmanr(covered, followed)[0] > 0.6 else 1.0
    )
