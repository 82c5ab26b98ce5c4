"""Lay out follow-up for the equations that centre within risk sets."""

from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.hazards.cox import PartialLikelihood
from visitwise._numerics.scaling import Scaling
from visitwise._numerics.visits.semiparametric import CenteredEquation, nearest_visit_starts
from visitwise._tables.design import Design, refuse_dependent
from visitwise._tables.followup import FollowUp
from visitwise.regression.visits._pieces import Pieces
from visitwise.regression.visits._rate_fit import Rates


class _Stabilizer(NamedTuple):
    """The model of h without its risk sets; `columns` are its terms' places among the outcome's."""

    columns: list[int]
    scaling: Scaling
    params: FloatArray
    influence: FloatArray

    @classmethod
    def of(cls, rates: Rates, design: Design) -> "_Stabilizer":
        columns = [design.kept.index(column) for column in rates.design.kept]
        return cls(columns, rates.cox.scaling, rates.cox.solution.params, rates.influence)


class RiskSetData:
    """Follow-up in pieces over which X and the nearest visit are constant."""

    def __init__(self, followup: FollowUp, design: Design, stabilizer: Rates | None) -> None:
        self.design = design
        subject, time = followup.table.subject[followup.visits], followup.table.time[followup.visits]
        starts = nearest_visit_starts(subject, time, followup.times)
        regular = Pieces.cut(followup, design.formula, design).with_levels(design).split(subject, starts)
        self.pieces = regular.with_baseline(followup, design.formula)
        self.n_regular = len(regular)

        width = len(followup.times) + 1
        keys = regular.subject * width + regular.sets.first
        nearest = np.searchsorted(subject * width + starts, keys, side="right") - 1
        nearest[subject[nearest] != regular.subject] = -1
        self.nearest = np.r_[nearest, np.flatnonzero(~followup.is_event)]

        self.middle, self.at_visits = self.pieces.covariates(design)
        self.scaling = Scaling.of(self.at_visits, baseline=True)
        self.stabilizer = None if stabilizer is None else _Stabilizer.of(stabilizer, design)

    def equation(self, kind: type[CenteredEquation], y: FloatArray, weights: FloatArray) -> CenteredEquation:
        """Assemble an equation; terms that are flat within risk sets are an error."""
        pieces = self.pieces
        standard = self.scaling.apply(self.at_visits)
        exposure = pieces.exposure(self.design, self.scaling, self.middle)
        flat = PartialLikelihood(exposure, pieces.event_piece, pieces.event_time, standard).flat_terms()
        refuse_dependent(flat, self.design.names, "formula", len(y))
        # Baseline visits do not depend on X, so their h is one.
        rate = np.ones(len(pieces))
        if self.stabilizer is not None:
            rate[: self.n_regular] = np.exp(self._rate_terms(self.stabilizer) @ self.stabilizer.params)
        filled = np.r_[y, y.mean()][self.nearest]  # a subject with no visit takes the overall mean
        return kind(
            exposure.weighted(rate), exposure.weighted(rate * filled), pieces.event_time, standard, y, weights
        )

    def earlier(self, at_risk: FloatArray) -> list[tuple[FloatArray, FloatArray]]:
        """Give `influence` the stage that estimated h."""
        if self.stabilizer is None:
            return []
        return [(at_risk[: self.n_regular].T @ self._rate_terms(self.stabilizer), self.stabilizer.influence)]

    def _rate_terms(self, stabilizer: _Stabilizer) -> FloatArray:
        return stabilizer.scaling.apply(self.middle[: self.n_regular, stabilizer.columns])
