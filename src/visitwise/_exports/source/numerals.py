"""Numbers as text, with either decimal mark."""

import re

_SIGNS = str.maketrans("−–－＋．，’", "---+.,'")
_EXPONENT = r"(?:[eE][-+]?\d+)?"
# A number as it is written with each decimal mark; thousands may be set off by the other one.
_WITH_MARK = {
    mark: re.compile(
        rf"[-+]? ?(?:(?:\d+|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}
LIMIT = re.compile(r"[<>≤≥＜＞]=? ?")


def readings(text: str) -> tuple[float | None, float | None]:
    """Read text with a decimal point and with a decimal comma; None where it is no such number."""
    text = text if text.isascii() else text.translate(_SIGNS)
    point, comma = (_WITH_MARK[mark].fullmatch(text) for mark in ".,")
    digits = text.replace(" ", "").replace("'", "")
    return (
        float(digits.replace(",", "")) if point else None,
        float(digits.replace(".", "").replace(",", ".")) if comma else None,
    )


def only_reading(text: str) -> float | None:
    """Give the number that text stands for, if it is the same with either mark."""
    found = set(readings(text)) - {None}
    return found.pop() if len(found) == 1 else None


def without_limit(text: str) -> str:
    """Turn '< 0.01' into '0.01'."""
    return text[found.end() :] if (found := LIMIT.match(text)) and found.end() < len(text) else text


def is_numeral(text: str) -> bool:
    """Whether text is a number or a detection limit."""
    return readings(without_limit(text)) != (None, None)
