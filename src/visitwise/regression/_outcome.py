"""What the regressors share about their outcome: its family, its visits and its score."""

from collections.abc import Collection
from typing import Any

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning

from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._numerics.families import FAMILIES, Family, get_family
from visitwise._tables import messages
from visitwise._tables.messages import check_option
from visitwise._tables.visits import VisitTable


def read_family(family: Any, link: Any = None, options: Collection[str] = tuple(FAMILIES)) -> Family:
    """Check the `family` and `link` arguments."""
    check_option("family", family, options)
    check_option(f"With family={family!r}, link", link, (None, *FAMILIES[family].links))
    return get_family(family, link)


def find_visits(table: VisitTable) -> BoolArray:
    """Mark the rows that have an outcome, of which there must be some."""
    assert table.y is not None
    visits: Any = ~np.isnan(table.y).reshape(table.n_rows, -1).all(axis=1)
    if not visits.any():
        raise ValueError("y is missing (NaN) in every row, so there is no visit. Give the outcome of each.")
    return visits


def check_outcome(table: VisitTable, family: Family) -> None:
    """Raise an error if an outcome lies outside the family's range; missing ones are skipped."""
    assert table.y is not None
    outside = ~family.allows(table.y) & ~np.isnan(table.y)
    if outside.any():
        advice = "Divide counts by their number of trials" if family.name == "binomial" else "Correct them"
        raise ValueError(
            f"With family={family.name!r}, y must hold {family.support}, but it holds "
            f"{messages.some(np.unique(table.y[outside]))} in {table.describe(outside)}. {advice}, or choose "
            "another family."
        )


def deviance_score(
    family: Family, y: FloatArray, mean: FloatArray, weights: FloatArray | None = None
) -> float:
    """Give the weighted share of the deviance that `mean` explains: D², or R² for a Gaussian outcome."""
    if y.min() == y.max():
        messages.warn("The score is NaN, because y does not vary among these visits.", UndefinedMetricWarning)
        return float("nan")
    null = family.deviance(y, np.full(len(y), np.average(y, weights=weights)))
    return float(
        1 - np.average(family.deviance(y, mean), weights=weights) / np.average(null, weights=weights)
    )
