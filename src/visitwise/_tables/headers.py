"""What a column's name says about its contents."""

import re
from collections.abc import Hashable

_WORD = re.compile(r"[A-Z]+(?![^\W\dA-Z_])|[^\W\d_][^\W\dA-Z_]*")
_DATE = re.compile(r".*date|date.*|dt|dtc|dtm|datum|fecha|dod")
_TIME = re.compile(
    r".*time|time.*|t|tte|aval|duration|days?|weeks?|months?|years?|hours?|los|stop|followup|fu"
)
_FLAG = re.compile(r"events?|status|dead|death|died|cause|cens.*|cnsr|delta|fustat|outcome|flag")
_CENSORED = re.compile(
    r"(?!un|non|not).*(censor|cnsr).*|cens|censur.*|zensiert|alive|living|survived|survivor"
)


def words(name: Hashable) -> list[str]:
    """Split 'deathDate_2' into 'death' and 'date'."""
    return [word.lower() for word in _WORD.findall(str(name))]


def says_date(name: Hashable) -> bool:
    """Whether a name is a date's, as 'death_date' and CDISC's 'DTHDT' are."""
    return any(map(_DATE.fullmatch, words(name))) or bool(re.fullmatch(r"[A-Z]+DT[CM]?", str(name)))


def says_time(name: Hashable) -> bool:
    """Whether a name is a time's or a date's."""
    return says_date(name) or any(map(_TIME.fullmatch, words(name)))


def says_flag(name: Hashable) -> bool:
    """Whether a name is an event indicator's, and not that of the event's time."""
    return any(map(_FLAG.fullmatch, words(name))) and not says_time(name)


def says_censored(name: Hashable) -> bool:
    """Whether a flag of this name would be true for those who had no event."""
    found = words(name)
    # 'not_censored' and 'death_censored_graft_loss' mark events.
    if {"not", "non", "un", "loss", "failure"} & set(found):
        return False
    return any(map(_CENSORED.fullmatch, found)) or bool(re.search("eventfree|noevent", "".join(found)))
