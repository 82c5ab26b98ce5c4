"""Keep ids and small counts off the page."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

MASKED = "masked"
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
# As `messages.subjects` writes them.
_LISTED_IDS = re.compile(rf"""\s\(ids? (?:{_QUOTED}|\([^()]*\)|[^()'"])*\)""")
_NUMBER = r"(?<![\w.,])\d+(?:[.,]\d+)*(?:e[+-]?\d+)?"
_COUNTED = r"(?:subject|patient|row|visit|prediction|event|case)s?\b"
_COUNT = re.compile(
    rf"{_NUMBER}(?= (?:of \d|(?:\w+ )?{_COUNTED}))|(?:(?<=prediction of )|(?<=s of )){_NUMBER}"
)


def without_numbers(message: str) -> str:
    """Give what is the same in one warning from different folds."""
    return re.sub(rf"({_QUOTED})|{_NUMBER}|(?<=[a-z])s\b", r"\1", _LISTED_IDS.sub("", message))


@dataclass(frozen=True)
class Mask:
    """Hides the counts from 1 to `min_count` − 1."""

    min_count: int

    def is_small(self, counts: Any) -> Any:
        """Mark the counts to hide."""
        return (counts > 0) & (counts < self.min_count)

    def count(self, count: float) -> str:
        """Write a count that no others give away."""
        return f"<{self.min_count}" if self.is_small(count) else f"{count:,.0f}"

    def parts(self, counts: Any) -> Any:
        """Write a table of counts whose rows and columns have known sums.

        One hidden count in a line would follow from the rest, so the least of those is hidden too.
        """
        counts = np.array(counts, dtype=float, ndmin=2)
        hidden, n_hidden = self.is_small(counts), 0
        while hidden.sum() > n_hidden:
            n_hidden = hidden.sum()
            for line, marks in [*zip(counts, hidden, strict=True), *zip(counts.T, hidden.T, strict=True)]:
                others = np.flatnonzero(~marks & (line > 0))
                if marks.sum() == 1 and len(others):
                    marks[others[line[others].argmin()]] = True
        text = np.vectorize(self.count, otypes=[object])(counts)
        return np.where(hidden & ~self.is_small(counts), MASKED, text)

    def message(self, text: str, ids: set[str]) -> str:
        """Take the ids and the small counts out of a warning. A short id can be told only in visitwise's own."""

        def word(found: re.Match[str]) -> str:
            return "…" if found[0] in ids and len(found[0]) > 2 + found[0].isdigit() else found[0]

        def number(found: re.Match[str]) -> str:
            return self.count(int(found[0])) if found[0].isdigit() else found[0]

        text = _COUNT.sub(number, re.sub(r"\w+(?:[-./]\w+)*", word, _LISTED_IDS.sub("", text)))
        return re.sub(rf"(<\d+ (?:\w+ )??{_COUNTED})(?<!s)", r"\1s", text)  # a singular would say 1
