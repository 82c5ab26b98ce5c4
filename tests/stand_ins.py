"""Predictors whose risks are known in closed form, for testing the scores apart from any model."""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import BaseEstimator

from visitwise._numerics.evaluation.censoring import KaplanMeierWindow
from visitwise._numerics.evaluation.scores import brier
from visitwise._tables.columns import as_frame


class LastValue(BaseEstimator):
    """What a third party might write. Its three-year risk is the one behind riskRegression's values."""

    def __init__(self, marker="log_bili", slope=1.2, id_col="id", time_col="time"):
        self.marker = marker
        self.slope = slope
        self.id_col = id_col
        self.time_col = time_col

    def fit(self, X, y=None):
        self.ids_ = set(as_frame(X)[self.id_col])
        return self

    def predict_risk(self, X, *, landmark, horizon):
        # It reads every row that it is shown, so any row from the future would change its answer.
        last = as_frame(X).sort_values(self.time_col).groupby(self.id_col, observed=True)[self.marker].last()
        return 1 - (1 - expit(-2.5 + self.slope * last.astype(float))) ** (horizon / 3)


class Spy(LastValue):
    """Keeps each table that it is asked about."""

    def predict_risk(self, X, *, landmark, horizon, **options):
        self.calls = [*getattr(self, "calls", []), (X, landmark, options)]
        return super().predict_risk(X, landmark=landmark, horizon=horizon)


def last_value_risks(X, landmarks, horizon=3, **params):
    """Give `LastValue`'s risks by id and landmark."""
    predict = LastValue(**params).predict_risk
    return pd.DataFrame({s: predict(X[X["time"] <= s], landmark=s, horizon=horizon) for s in landmarks})


def tied_sample(seed, n=40):
    """Draw times, codes and risks with every kind of tie, for the window from 0 to 5."""
    rng = np.random.default_rng(seed)
    time, code = rng.integers(1, 9, n).astype(float), rng.integers(0, 3, n)
    time[:3], code[:3] = [2, 3, 9], [1, 0, 0]
    return time, code, rng.integers(0, 8, n) / 8


def landmark_brier(time, code, risk, *, landmark, horizon, cause, weights=None):
    return brier(KaplanMeierWindow(time, code, landmark, horizon, weights), risk, cause).value
