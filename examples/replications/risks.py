"""The calibration of predicted incidences under competing risks, and the coverage of a patient's intervals.

The truth for a patient comes from the generating model itself: their markers are continued from a visit
many times over, and the hazards integrated along each path.
"""

import numpy as np
import pandas as pd
from _study import command_line, print_table, repeat
from sklearn.base import clone

from visitwise import LandmarkSurvivalPredictor, OrnsteinUhlenbeck, StackedLandmarkPredictor
from visitwise.datasets import make_marker_survival
from visitwise.datasets._trajectories import _STEP, _baseline, _Cohort
from visitwise.metrics import landmark_calibration, subject_outcomes

LANDMARK, HORIZON, SHARES = 4.0, 5.0, {"event_share": 0.45, "competing_share": 0.3}
SETTINGS = {
    "markers": ["x1", "x2"],
    "covariates": "a1 + a2",
    "process": OrnsteinUhlenbeck("a1 + a2", noise=False, random_effects=None),
    "horizon": HORIZON,
    "cause": 1,
}
MODELS = {
    method: LandmarkSurvivalPredictor(**SETTINGS, method=method) for method in ["landmark", "expected-hazard"]
}
PATIENTS = pd.DataFrame(
    {"id": ["low", "middle", "high"], "time": LANDMARK, "x1": [4.4, 5, 5.7], "x2": [5.4, 6.2, 6.7]}
).assign(a1=[-10, 0, 10], a2=[-0.5, 0.5, 0.5])


def simulate(n_subjects, seed):
    return make_marker_survival(n_subjects, missing=0.3, random_state=seed, **SHARES)


def true_curves(patient, n_paths=100_000):
    """Give a patient's survival and incidence of the first cause at the horizon."""
    paths = _Cohort(n_paths, "mean-reverting", False, np.random.RandomState(0))
    paths.covariates[:] = patient.a1, patient.a2
    paths.deviation = np.array([patient.x1, patient.x2]) - paths.mean(LANDMARK)
    baselines = np.array(
        [_baseline("mean-reverting", cause, share) for cause, share in enumerate(SHARES.values())]
    )
    survival, risk = np.ones(n_paths), np.zeros(n_paths)
    for time in LANDMARK + _STEP * np.arange(round(HORIZON / _STEP)):
        hazards = baselines * paths.advance(time)
        leaving = survival * -np.expm1(-_STEP * hazards.sum(axis=1))
        survival, risk = survival - leaving, risk + leaving * hazards[:, 0] / hazards.sum(axis=1)
    return {"survival": survival.mean(), "risk": risk.mean()}


def coverage(samples):
    def one_sample(seed):
        X, y = simulate(400, seed)
        fitted = {name: clone(model).fit(X, y) for name, model in MODELS.items()}
        return pd.concat(
            {k: m.predict_interval(PATIENTS, landmark=LANDMARK, times=HORIZON) for k, m in fitted.items()}
        )

    results, rows = pd.concat(repeat(one_sample, samples)).droplevel("time").sort_index(), {}
    truths = {patient.id: true_curves(patient) for patient in PATIENTS.itertuples()}
    for method in MODELS:
        for patient, curves in truths.items():
            for curve, truth in curves.items():
                own = results.loc[(method, patient)]
                covered = (own[f"{curve}_low"] <= truth) & (truth <= own[f"{curve}_high"])
                rows[method, patient, curve] = [
                    truth,
                    own[curve].mean(),
                    own[curve].std(),
                    100 * covered.mean(),
                ]
    table = pd.DataFrame(rows, index=["Truth", "Mean", "Empirical SD", "Coverage"]).T
    print_table("Intervals at the horizon, 400 subjects", table.rename_axis(["Method", "Patient", "Curve"]))


def calibration():
    train, (X, y), rows = simulate(4000, 0), simulate(40_000, 1), {}
    for name, model in {**MODELS, "stacked": StackedLandmarkPredictor(**SETTINGS)}.items():
        for cause in (1, 2):
            risk = clone(model).set_params(cause=cause).fit(*train).predict_risk(X, landmark=LANDMARK)
            result = landmark_calibration(
                subject_outcomes(X, y), risk, landmark=LANDMARK, horizon=HORIZON, cause=cause
            )
            rows[name, cause] = [result.predicted, result.observed, result.slope, result.ici]
    table = pd.DataFrame(rows, index=["Predicted", "Observed", "Slope", "Integrated index"]).T
    print_table(
        "Calibration on 40,000 new subjects, after training on 4,000", table.rename_axis(["Model", "Cause"])
    )


if __name__ == "__main__":
    with command_line(__doc__, samples=500) as samples:
        coverage(samples)
        calibration()
