"""The base of estimators that know when each subject was followed."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from visitwise._base.estimator import VisitEstimator
from visitwise._numerics.arrays import FloatArray
from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise._tables.followup import FollowUp, followup_columns, read_followup
from visitwise._tables.formula import Formula, Terms
from visitwise._tables.units import read_time
from visitwise.regression._outcome import find_visits


class FollowUpEstimator(VisitEstimator):
    """An estimator with `start_of_followup` and `end_of_followup`."""

    start_of_followup: Any
    end_of_followup: Any

    def _reserved(self, *others: Hashable) -> list[Hashable]:
        """List the columns that ``formula=None`` leaves out."""
        bounds = followup_columns(self.start_of_followup, self.end_of_followup)
        return [self.id_col, self.time_col, *(column.name for column in bounds), *others]

    def _read_followup(
        self, frame: pd.DataFrame, columns: Iterable[Column], y: FloatArray | None, *, rates: bool = True
    ) -> FollowUp:
        """Read the table and its follow-up. The start matters only to a model with `rates`."""
        if self.start_of_followup is None:
            read_time(None, "start_of_followup")
        start = self.start_of_followup if rates else None
        table = self._read_visits(frame, [*columns, *followup_columns(start, self.end_of_followup)], y)
        has_outcome = np.ones(table.n_rows, dtype=bool) if y is None else find_visits(table)
        return read_followup(table, has_outcome, start, self.end_of_followup)

    def _parse_visit_formula(self, terms: Terms, frame: pd.DataFrame) -> Formula:
        return Formula.parse(
            terms, frame, time_col=self.time_col, argument="visit_formula", visit_history=True
        )

    def _check_bounds(self, followup: FollowUp) -> None:
        """Warn about a start or an end of follow-up that would bias the rates."""
        followup.check_start()
        # A row that enrols a subject who never came says nothing about when the others' follow-up ended.
        table = followup.table
        last_rows = table.last_rows[table.subject[followup.visits]]
        if (
            self.end_of_followup is None
            and len(followup.events)
            and np.isin(last_rows, followup.visits).all()
        ):
            messages.warn(
                "end_of_followup is not given and every visitor's last row is a visit, so follow-up is taken "
                "to stop at that visit, which biases the visit rates. Give end_of_followup, or add a row "
                "with a missing y at the end of each subject's follow-up."
            )

    def _recorded_end(self, followup: FollowUp) -> FloatArray | None:
        """Give the ends that tell cohorts apart; a last row's time would differ between folds."""
        return followup.end if isinstance(self.end_of_followup, str) else None
