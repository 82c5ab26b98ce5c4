"""How the page writes numbers."""

import math
from typing import Any

from visitwise._report.study import MODEL

NONE = "–"


def number(value: float, form: str = ".3f") -> str:
    """Write a number, with a true minus sign and no minus on a zero."""
    if not math.isfinite(value):
        return NONE
    if form == ".3g" and 1000 <= abs(value) < 1e9:
        value, form = float(f"{value:.3g}"), ",.0f"
    return format(value, f"z{form}").replace("-", "−")


def with_interval(value: float, low: float, high: float, form: str = ".3f") -> str:
    """Write a number with its interval in brackets."""
    if math.isnan(value + low + high):
        return number(value, form)
    return f"{number(value, form)} ({number(low, form)} to {number(high, form)})"


def score(row: Any, metric: str) -> str:
    """Write a row of `compare_landmark_risks`."""
    return with_interval(row["score"], row["ci_low"], row["ci_high"], form_of(metric))


def form_of(metric: str) -> str:
    """Give a metric's decimals."""
    return ".4f" if metric == "brier" else ".3f"


def landmark(value: float) -> str:
    """Write a landmark."""
    return number(value, ".6g")


def model(name: Any) -> str:
    """Write a model's name."""
    return "The model" if name == MODEL else str(name)


def listed(items: Any) -> str:
    """Write "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last
