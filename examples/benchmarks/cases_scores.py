"""The scores' own cost, on risks that take no time to predict."""

import numpy as np
import pandas as pd
from _case import Case
from scipy.special import expit
from sksurv.util import Surv

from visitwise.metrics import compare_landmark_risks, landmark_auc_score, landmark_report

LANDMARKS, HORIZON = [1, 2, 3], 2


def make(n_subjects):
    """Yearly visits, with events and censorings at distinct times."""
    rng = np.random.default_rng(0)
    marker = rng.normal(size=n_subjects)
    event, censoring = rng.exponential(8 * np.exp(-marker)), rng.uniform(0, 12, n_subjects)
    outcomes = Surv.from_arrays(event < censoring, np.minimum(event, censoring))
    subject, time = np.nonzero(np.arange(12) < outcomes["time"][:, None])
    X = pd.DataFrame({"id": subject, "time": time, "marker": rng.normal(marker[subject], 0.3)})
    return X, outcomes[subject], outcomes, expit(marker - 1.5)


class LastValue:
    def predict_risk(self, X, *, landmark, horizon):
        return expit(X.groupby("id")["marker"].last() - 1.5) * horizon / HORIZON


def report(X, y, outcomes, risk):
    return landmark_report(LastValue(), X, y, landmarks=LANDMARKS, horizon=HORIZON)


def compare_with_cox_weights(X, y, outcomes, risk):
    risks = pd.DataFrame(dict.fromkeys(LANDMARKS, risk))
    return compare_landmark_risks(risks, X, y, horizon=HORIZON, censoring_formula="marker")


def auc(X, y, outcomes, risk):
    return landmark_auc_score(outcomes, risk, landmark=0, horizon=HORIZON, return_se=True)


def scikit_survival_auc(X, y, outcomes, risk):
    from sksurv.metrics import cumulative_dynamic_auc

    return cumulative_dynamic_auc(outcomes, outcomes, risk, HORIZON)


CASES = [
    Case(
        "landmark_auc_score, with its error",
        make,
        auc,
        24_000,
        peers={"scikit-survival": scikit_survival_auc},
    ),
    Case("landmark_report, 3 landmarks", make, report, 24_000),
    Case("compare_landmark_risks, Cox weights", make, compare_with_cox_weights, 24_000),
]
