"""The fitted hazard of `LandmarkSurvivalPredictor`. It is part of saved models."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, expand_ranges
from visitwise._numerics.hazards.incidence import Hazards
from visitwise._numerics.hazards.influence import baseline_blocks
from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise.survival._data.risk_intervals import next_visit
from visitwise.survival._prediction.record import HazardModel, Query
from visitwise.survival.linear._strata import Strata
from visitwise.survival.linear._terms import TermSettings
from visitwise.trajectories._forecaster import Trajectories


class Uncertainty(NamedTuple):
    """What the delta method needs.

    `covariance` is that of the process's parameters and then, for each cause, of κ and the baseline's blocks. With
    `directions`, the process's part is that of the steps along those. `counts` are the events behind the baseline.
    """

    covariance: FloatArray
    counts: FloatArray
    directions: FloatArray | None


@dataclass(frozen=True)
class LinearHazard(HazardModel):
    """Proportional hazards, on the landmark's clock if `stacked`. `ties` and `cluster_col` are the fit's."""

    horizon: float
    stacked: bool
    terms: TermSettings
    strata: Strata
    hazards: Hazards
    uncertainty: Uncertainty
    ties: str
    cluster_col: Hashable | None

    @property
    def watched(self) -> float:  # type: ignore[override]
        """How long after a landmark training saw the hazard."""
        return self.hazards.end if self.stacked else np.inf

    def columns(self, process: Trajectories) -> list[Column]:
        """List the columns to read."""
        return process.columns + self.terms.columns + self.strata.columns

    def estimates(self, process: Trajectories, k: int) -> tuple[FloatArray, FloatArray]:
        """Give the k-th cause's coefficients and their covariance, in the user's units."""
        scale, hazards = self.terms.of_all(process).scale, self.hazards
        sizes = [len(scale) + baseline_blocks(own, hazards.bounds)[-1] + 1 for own in hazards.increments.T]
        own = len(self.uncertainty.covariance) - sum(sizes[k:]) + np.arange(len(scale))
        return hazards.coef[k] / scale, self.uncertainty.covariance[np.ix_(own, own)] / np.outer(scale, scale)

    def terms_in_time(self) -> list[str]:
        """Name the terms in the time or the landmark."""
        return self.terms.in_time + ["strata(landmark)"] * self.strata.by_landmark

    def blind_spots(self, query: Query, reach: float) -> list[str]:
        """Describe the predictions that start before the baseline does, or outlast their own stratum's."""
        begins = np.zeros(len(query.row)) if self.stacked else query.start
        found, margin = before_follow_up(begins, self.hazards.start, self.horizon), self.horizon / 100
        if not self.strata.names or len(query.row) == 0:
            return found
        assert self.hazards.spans is not None
        stratum = self.strata.of_rows(
            query.forecaster.table, query.row, self.strata.neighbours(query.start)[-1][0]
        )
        first, last = self.hazards.spans[stratum].T
        followed = np.array(self.strata.followed or [np.inf] * len(self.strata.levels))
        # What outlasts all strata has been named already.
        late = (begins + reach > last + margin) & (last < self.hazards.end)
        late |= (query.start + reach > followed[stratum] + margin) & (query.start + reach <= followed.max())
        for unseen, what in [
            (
                late,
                "reach past the last training follow-up of their stratum, whose baseline goes on at its recent rate",
            ),
            (
                (begins < first - margin) & (first > self.hazards.start),
                "start before their stratum was first followed",
            ),
        ]:
            if unseen.any():
                levels = self.strata.describe([self.strata.levels[k] for k in np.unique(stratum[unseen])])
                found.append(
                    f"{messages.count(unseen.sum(), 'prediction')} of {len(unseen):,} {what}. That is {levels} of "
                    f"{messages.some(self.strata.names)}. Merge it with another stratum, or make it a covariate."
                )
        return found

    def cumulative(self, query: Query, times: FloatArray, slack: float) -> FloatArray:
        """Give each cause's cumulative hazard."""
        table, row, start = query.forecaster.table, query.row, query.start
        origin = start if self.stacked else np.zeros(len(row))
        until = (start - origin)[:, None] + times
        owner: IntArray = np.arange(len(row))
        stop = np.full(len(row), np.inf)
        if query.along_visits:
            owner, row = expand_ranges(row, table.last_rows[table.subject[row]] + 1 - row)
            origin = origin[owner]
            start = np.maximum(start[owner], table.time[row])
            stop = next_visit(table)[row]
        terms = self.terms.provider(query.forecaster, row, origin)

        def of_stratum(k: int, own: IntArray) -> FloatArray:
            return self.hazards.stratum(k).cumulative(
                terms.of_intervals(own),
                owner[own],
                (start - origin)[own],
                stop[own],
                until,
                step=self.horizon / 64,
                slack=slack,
                refine=self.stacked and self.terms.shift(query.forecaster.process),
            )

        total = np.zeros((*until.shape, len(self.hazards.coef)))
        for landmark, share in self.strata.neighbours(query.start):
            stratum = self.strata.of_rows(table, row, landmark[owner])
            for k in np.unique(stratum):
                total += share[:, None, None] * of_stratum(k, np.flatnonzero(stratum == k))
        return total


def before_follow_up(begins: FloatArray, start: float, horizon: float) -> list[str]:
    """Describe the predictions that begin before a baseline's start, if there are any."""
    n_early = int(np.sum(begins < start - horizon / 100))
    message = (
        f"Training followed nobody before time {start:g}, so the hazard there is unknown and "
        f"counts as zero. That makes {messages.count(n_early, 'prediction')} too low."
    )
    return [message] if n_early else []
