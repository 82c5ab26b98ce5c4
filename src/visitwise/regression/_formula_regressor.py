"""Reading tables for a regressor that needs the visits alone, and nothing of the time between them."""

from collections.abc import Hashable, Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin

from visitwise._base.estimator import VisitEstimator
from visitwise._base.results import InferenceMixin
from visitwise._numerics.arrays import FloatArray
from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise._tables.design import Design
from visitwise._tables.formula import Formula, Terms
from visitwise._tables.outcomes import read_outcome
from visitwise._tables.visits import VisitTable
from visitwise.regression._outcome import find_visits


class Visits:
    """The rows of a table that have an outcome. The others count only towards lags."""

    def __init__(self, whole: VisitTable) -> None:
        is_visit = find_visits(whole)
        self.whole = whole
        self._rows = np.flatnonzero(is_visit)
        self.table = whole if is_visit.all() else whole.select(is_visit)
        assert self.table.y is not None
        self.y = self.table.y

    def values(self, formula: Formula) -> dict[str, Any]:
        """Give a formula's variables at the visits."""
        return {alias: values[self._rows] for alias, values in formula.values(self.whole).items()}

    def matrix(self, design: Design) -> FloatArray:
        """Evaluate terms at the visits."""
        return design.matrix(self.whole, self._rows)

    def learn(self, formula: Formula, *, intercept: bool = True) -> tuple[Design, FloatArray]:
        """Learn a formula's levels and knots from the visits, and evaluate it there."""
        design = Design.learn(formula, self.whole, self._rows, intercept=intercept)
        return design, self.matrix(design)


class FormulaRegressor(RegressorMixin, InferenceMixin, VisitEstimator):
    """A regressor whose linear predictor is `_design` times `coef_`."""

    formula: Terms
    _design: Design

    def _parse_formula(self, frame: pd.DataFrame, reserved: Iterable[Hashable] = ()) -> Formula:
        reserved = [self.id_col, self.time_col, *reserved]
        return Formula.parse(self.formula, frame, time_col=self.time_col, reserved=reserved)

    def _read_outcomes(
        self, frame: pd.DataFrame, y: Any, columns: Iterable[Column], family: str | None = None
    ) -> Visits:
        """Read the visits. With `family`, y must be a value that it can take."""
        given = read_outcome(y, frame, self.id_col)
        table = self._read_visits(frame, columns, given)
        if family in ("binomial", "poisson"):
            # Judged as given, since the mean of a repeated visit's outcomes need not be whole.
            whole = (given >= 0) & (given == np.round(given)) & ((given <= 1) | (family == "poisson"))
            bad = ~whole & ~np.isnan(given)
            if bad.any():
                raise ValueError(
                    f"With family={family!r}, y must hold {'0 or 1' if family == 'binomial' else 'counts'}, but it "
                    f"holds {messages.some(np.unique(given[bad]))} in "
                    f"{table.describe(table.user_rows[bad])}. Correct those values, or choose another family."
                )
        return Visits(table)

    def _linear(self, X: Any) -> FloatArray:
        """Give the linear predictor in the user's order of rows."""
        table = self._read_visits(self._read_frame(X), self._design.columns)
        return (self._design.matrix(table) @ self.coef_)[table.user_rows]


def require_subjects(visits: Visits, n_needed: int) -> None:
    """Raise an error if too few subjects have a visit."""
    if visits.table.n_subjects < n_needed:
        raise ValueError(
            f"This needs visits of at least {n_needed} subjects, but y is known only for "
            f"{messages.subjects(visits.table.ids)} (n_samples = {len(visits.y)}). Check id_col."
        )


def require_variation(visits: Visits) -> None:
    """Raise an error if the outcome is constant."""
    if visits.y.min() == visits.y.max():
        raise ValueError(f"y is {visits.y[0]:g} at every visit, so no effect can be estimated. Check it.")


def is_positive_number(value: Any) -> bool:
    """Whether an argument is a finite number above zero."""
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf
