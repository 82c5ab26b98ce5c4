"""Tables and scores"""

import numpy as np
import pandas as pd
from _case import Case
from cases_regression import COVARIATES, cycles
from scipy.special import expit
from sksurv.util import Surv

import visitwise as vw
from visitwise.metrics import landmark_auc_score, landmark_report

LANDMARKS, HORIZON = [1, 2, 3], 2


def lab_export(n_subjects):
    """Give each subject ten visits of three results, in no order."""
    rng = np.random.default_rng(0)
    admitted = pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(4_000_000, size=n_subjects), "min")
    subject = np.repeat(np.arange(n_subjects), 10)
    taken = admitted[subject] + pd.to_timedelta(rng.integers(40_000, size=len(subject)), "min")
    visit = rng.integers(len(subject), size=3 * len(subject))
    tests = np.array(["creatinine", "haematocrit", "magnesium", "potassium", "sodium", "urea"])
    labs = pd.DataFrame({"id": subject[visit], "time": taken[visit], "test": rng.choice(tests, len(visit))})
    stays = pd.DataFrame({"id": np.arange(n_subjects), "admitted": admitted})
    stays = stays.assign(event=rng.integers(2, size=n_subjects), event_time=admitted + pd.Timedelta(days=27))
    return labs.assign(value=rng.integers(1, 5000, size=len(visit)) / 10), stays


def periods(n_subjects):
    X, y = cycles(n_subjects)
    return (X[["id", "time", *COVARIATES]].assign(stop=X["time"] + y["time"], event=y["event"]),)


def scored(n_subjects):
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


def auc(X, y, outcomes, risk):
    return landmark_auc_score(outcomes, risk, landmark=0, horizon=HORIZON, return_se=True)


def scikit_survival_auc(X, y, outcomes, risk):
    from sksurv.metrics import cumulative_dynamic_auc

    return cumulative_dynamic_auc(outcomes, outcomes, risk, HORIZON)


CASES = [
    Case(
        "make_visit_table",
        lab_export,
        lambda *tables: vw.make_visit_table(*tables, origin_col="admitted", return_report=True),
        10_000,
    ),
    Case(
        "make_gap_table",
        periods,
        lambda rows: vw.make_gap_table(rows, start_col="time", time_col="stop", event_col="event"),
        10_000,
    ),
    Case(
        "landmark_auc_score, with its standard error",
        scored,
        auc,
        24_000,
        peers={"scikit-survival": scikit_survival_auc},
    ),
    Case("landmark_report, 3 landmarks", scored, report, 24_000),
]
