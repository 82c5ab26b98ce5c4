"""The wording that errors and warnings about input share."""

import sys
import warnings
from collections.abc import Collection, Hashable, Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_PACKAGE = str(Path(__file__).parents[1])

PIPELINE_HINT = (
    "Steps of a Pipeline must pass the id and time columns through unchanged: use "
    "set_output(transform='pandas'), and remainder='passthrough' with verbose_feature_names_out=False."
)


def some(values: Iterable[Any], limit: int = 5) -> str:
    """Show the first few values."""
    shown = [repr(v.item() if isinstance(v, np.generic) else v) for v in islice(values, limit + 1)]
    return ", ".join(shown[:limit]) + (", ..." if len(shown) > limit else "")


def count(n: int, noun: str) -> str:
    """Write "1 row" or "2,000 rows"."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def subjects(ids: Any) -> str:
    """Write "2 subjects (ids 4, 9)" from ids that may repeat."""
    distinct = pd.Index(ids).unique()
    return f"{count(len(distinct), 'subject')} ({'id' if len(distinct) == 1 else 'ids'} {some(distinct)})"


def rows(ids: Any) -> str:
    """Write "3 rows of 2 subjects (ids 4, 9)" from the id of each row."""
    return f"{count(len(ids), 'row')} of {subjects(ids)}"


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_option(argument: str, value: Any, options: Collection[Any]) -> None:
    """Raise an error unless an argument is one of its options."""
    if not isinstance(value, Hashable) or value not in options:
        raise ValueError(f"{argument} must be one of {some(options, 20)}; got {value!r}.")
