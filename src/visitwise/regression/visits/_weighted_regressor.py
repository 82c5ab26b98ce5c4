"""The base of the regressors that weight visits by their inverse intensity."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils import Bunch

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.hazards.cox import TIES
from visitwise._numerics.visits.log_weights import effective_sample_size
from visitwise._tables.columns import Column
from visitwise._tables.design import Design
from visitwise._tables.followup import FollowUp
from visitwise._tables.formula import Terms
from visitwise._tables.messages import check_option
from visitwise._tables.outcomes import read_outcome
from visitwise.regression.visits._followup_estimator import FollowUpEstimator
from visitwise.regression.visits._rate_fit import Rates, fit_stabilizer, require_events
from visitwise.regression.visits._tilt import Tilt
from visitwise.regression.visits._treatment import FittedPropensity
from visitwise.regression.visits._visit_intensity import VisitIntensityModel, visit_model_of
from visitwise.regression.visits._weight_fit import FittedWeights, check_truncate, fit_weights


class WeightedRegressor(RegressorMixin, FollowUpEstimator):
    """A regressor with a `visit_formula`."""

    visit_formula: Terms
    _tilt: Tilt | None = None

    def weights(self, X: Any, y: Any) -> Bunch:
        """Give the visits' inverse-intensity weights under the fitted visit model, times any treatment weights.

        Parameters
        ----------
        X, y : array-like
            The visit table and the outcome.

        Returns
        -------
        Bunch
            ``weights``, one for each row and NaN where it is no visit; their ``effective_sample_size``,
            (Σw)² / Σw²; ``n_visits``; and ``n_truncated``. Over the training visits their mean is one,
            before any treatment weights multiply them.
        """
        frame = self._read_frame(X)
        return self._weighting.report(self._read_data(frame, y, self._weighting.columns))

    def _read_y(self, frame: pd.DataFrame, y: Any) -> FloatArray:
        return read_outcome(y, frame, self.id_col)

    def _needs_rates(self) -> bool:
        return self.visit_formula is not None

    def _read_data(self, frame: pd.DataFrame, y: Any, columns: list[Column]) -> FollowUp:
        return self._read_followup(frame, columns, self._read_y(frame, y), rates=self._needs_rates())

    def _read_training(
        self, frame: pd.DataFrame, y: Any, columns: list[Column], ties: str = "breslow", tilt: float = 0.0
    ) -> tuple[FollowUp, Rates | None]:
        """Read the table, and fit the visit model if there is one."""
        check_option("ties", ties, TIES)
        self.visit_model_: VisitIntensityModel | None = None
        formula = self._parse_visit_formula(self.visit_formula, frame)
        followup = self._read_data(frame, y, columns + formula.columns)
        if tilt:
            require_events(followup)
        self._tilt = Tilt.learn(tilt, followup)
        if self.visit_formula is None:
            if tilt:  # the start tells which visits are at baseline, and so not tilted
                followup.check_start()
            return followup, None
        self.visit_model_ = visit_model_of(self, frame, self.visit_formula, ties)
        return followup, self.visit_model_._fit_followup(followup, formula, self._tilt)

    def _fit_weights(
        self,
        followup: FollowUp,
        rates: Rates | None,
        stabilizer: Rates | None = None,
        truncate: Any = None,
        propensity: FittedPropensity | None = None,
    ) -> FittedWeights:
        check_truncate(truncate)
        weights = fit_weights(followup, rates, stabilizer, truncate, self._tilt, propensity)
        self._weighting = weights.rule
        self.effective_sample_size_ = effective_sample_size(weights.values)
        # Stabilised weights depend on the outcome's formula, so scores under them could not be compared.
        self._score_weighting = weights.rule
        if rates and stabilizer:
            log_ratio = -(rates.cox.likelihood.covariates @ rates.cox.solution.params)
            if self._tilt is not None:
                log_ratio += self._tilt.log_weights(followup)
            unstabilized = replace(weights.rule, stabilizer=None)
            self._score_weighting = unstabilized.calibrated(followup, log_ratio, truncate)
        return weights

    def _read_scored(self, X: Any, y: Any, columns: list[Column]) -> tuple[FollowUp, FloatArray]:
        """Read a table to score, and give its visits' weights."""
        followup = self._read_data(self._read_frame(X), y, columns + self._score_weighting.columns)
        self._warn_if_split(followup.table, self._recorded_end(followup))
        return followup, self._score_weighting.at_visits(followup)


def optional_stabilizer(
    stabilize: Any, followup: FollowUp, rates: Rates | None, design: Design
) -> Rates | None:
    """Fit the stabilising model if the `stabilize` argument asks for it and there are weights."""
    check_option("stabilize", stabilize, (True, False))
    return fit_stabilizer(followup, design, rates.cox.likelihood.ties) if rates and stabilize else None


def visit_outcomes(followup: FollowUp) -> FloatArray:
    """Give y at the visits."""
    assert followup.table.y is not None
    return followup.table.y[followup.visits]


def time_weights(function: Any, followup: FollowUp) -> FloatArray:
    """Evaluate the `time_weight` argument, W(t), at the visits."""
    time = followup.table.time[followup.visits]
    if function is None:
        return np.ones(len(time))
    if not callable(function):
        raise ValueError(f"time_weight must be a function of an array of times, or None; got {function!r}.")
    values = np.asarray(function(time), dtype=float)
    if values.shape != time.shape:
        raise ValueError(f"time_weight must return one number for each time; got shape {values.shape}.")
    check_weights(values, "time_weight", followup, followup.visits)
    return values


def check_weights(values: FloatArray, argument: str, followup: FollowUp, rows: Any) -> None:
    """Raise an error unless a user's weights at some rows are finite, not negative and not all zero."""
    bad = ~(np.isfinite(values) & (values >= 0)) if values.any() else np.ones(len(values), dtype=bool)
    if bad.any():
        raise ValueError(
            f"{argument} must be finite, not negative, and above zero somewhere; it is not in "
            f"{followup.table.describe(rows[bad])}."
        )
