"""The ways in which people code a time to event, in `y` and in exports alike."""

from collections.abc import Hashable

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._tables.headers import says_censored, says_flag, says_time

# Whole numbers above this are times, not the codes of competing causes.
MAX_CAUSES = 20

BLANK_FOR_THE_CENSORED = (
    "It is blank for the censored only, as a date of death is. Keep those subjects, who need the time at "
    "which they were last seen"
)


def censoring_doubt(label: str, name: Hashable) -> str | None:
    """Describe a flag whose name says the opposite of how it is read, if this is one."""
    if not says_censored(name):
        return None
    return f"{label} was read with 1 or True as the event, but its name suggests that they mark the censored."


def lacks_censoring(code: IntArray) -> bool:
    """Whether codes have no 0 and go above 1, as R's status does: there 1 is censored and 2 the event."""
    return len(code) > 0 and bool(code.min() > 0 and code.max() > 1)


def are_codes(values: FloatArray) -> bool:
    """Whether numbers could be event codes."""
    return bool(((values >= 0) & (values == np.floor(values)) | np.isnan(values)).all())


def time_comes_first(names: tuple[Hashable, Hashable], first: FloatArray, second: FloatArray) -> bool:
    """Whether two columns that were given as (event, time) can only be (time, event)."""
    if says_flag(names[0]) and says_time(names[1]):
        return False
    first, second = first[~np.isnan(first)], second[~np.isnan(second)]
    if not (len(first) and len(second) and are_codes(second)):
        return False
    if says_time(names[0]) and says_flag(names[1]):
        return first.max() > 1 or second.max() <= 1 or not are_codes(first)
    if second.max() > MAX_CAUSES:
        return False
    if not are_codes(first):
        return True
    if first.max() <= max(second.max(), 1):
        return False
    n_first, n_second = len(np.unique(first)), len(np.unique(second))
    if says_time(names[0]) != says_time(names[1]):
        return says_time(names[0])
    # Times are not all 0 and 1, and nobody has dozens of causes or numbers a few of them without a 0.
    return (n_second == 2 and second.max() == 1) or (
        first.max() > MAX_CAUSES and (n_first > MAX_CAUSES or first.min() > 0)
    )


def are_event_times(name: Hashable, values: FloatArray, last_seen: FloatArray) -> bool:
    """Whether a column that was given as the event holds its time instead, and a blank for no event."""
    known = ~np.isnan(values)
    if ((values == 0) | (values == 1) | ~known).all():
        return False
    if says_time(name) and (values[known].max() > MAX_CAUSES or not are_codes(values)):
        return True
    both = known & ~np.isnan(last_seen)
    return (
        bool(both.any()) and not known.all() and np.allclose(values[both], last_seen[both], rtol=1e-6, atol=0)
    )


def until_event(event_time: FloatArray, last_seen: FloatArray) -> tuple[IntArray, FloatArray]:
    """Give the event code and the end of follow-up, from an event's time that is blank for the censored."""
    happened = ~np.isnan(event_time)
    return happened.astype(np.int64), np.where(happened, event_time, last_seen)


def blank_for_the_censored(code: IntArray | FloatArray, blank: BoolArray) -> bool:
    """Whether the time is missing for all the censored, and for nobody else."""
    return bool(blank.any() and (blank == (code == 0)).all())
