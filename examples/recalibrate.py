"""
Recalibrating for a new population
==================================

Take a model of two-year risk from the PBC cohort to another population: validate,
recalibrate, validate again.

The second population is simulated. Its patients die less often than the Mayo Clinic's,
and their markers tell less. The figure is saved as recalibration.png in the current
folder.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from visitwise import LandmarkSurvivalPredictor, RecalibratedPredictor, predict_risk
from visitwise.datasets import load_pbc
from visitwise.metrics import (
    compare_landmark_risks,
    landmark_calibration,
    landmark_thresholds,
    subject_outcomes,
)
from visitwise.plots import DecisionCurveDisplay, LandmarkCalibrationDisplay

NUMBERS = ["predicted", "observed", "intercept", "intercept_se", "slope", "slope_se"]
WINDOW = {"landmark": 2, "horizon": 2}


def simulate_population(n, rng, n_years=8):
    """Draw yearly visits, deaths that follow the latest values, and random losses."""
    years = np.arange(n_years)
    age, sex = rng.normal(55, 10, n), rng.choice(["f", "m"], n, p=[0.7, 0.3])
    each, yearly = (n, 1), (n, n_years)
    log_bili = rng.normal(0.6, 1, each) + rng.normal(0.1, 0.3, yearly).cumsum(axis=1)
    albumin = 3.7 - 0.2 * log_bili - 0.04 * years + rng.normal(0, 0.3, each)
    albumin += rng.normal(0, 0.2, yearly)
    log_ratio = 0.6 * log_bili - 0.7 * (albumin - 3.5) + 0.025 * (age[:, None] - 55)
    hazard = 0.03 * np.exp(log_ratio)
    wait = rng.exponential(1 / hazard)
    death = np.where(wait < 1, years + wait, np.inf).min(axis=1)
    end = np.minimum(death, np.minimum(rng.exponential(12, n), n_years))

    subject, year = np.nonzero(years < end[:, None])
    X = pd.DataFrame({"id": subject, "time": year})
    X = X.assign(age=age[subject], sex=sex[subject])
    X = X.assign(log_bili=log_bili[subject, year], albumin=albumin[subject, year])
    return X, pd.DataFrame({"event": (death == end)[subject], "time": end[subject]})


def main():
    model = LandmarkSurvivalPredictor(
        ["log_bili", "albumin"],
        covariates="age",
        horizon=2,
        landmarks=[0, 1, 2, 3, 4],
    )
    model.fit(*load_pbc(return_X_y=True))

    # A recalibration is a fit too, so it is judged on subjects that it has not seen.
    rng = np.random.default_rng(0)
    local, (X, y) = simulate_population(3000, rng), simulate_population(3000, rng)
    recalibrated = RecalibratedPredictor(model, method="slope").fit(*local)
    print("The model is from the PBC cohort. The new population is simulated.")
    print("\nCorrection of the log cumulative hazard, from 3,000 new patients")
    print(recalibrated.summary()[["coef", "ci_low", "ci_high"]].round(2))

    outcomes = subject_outcomes(X, y)
    models = {"As fitted": model, "Recalibrated": recalibrated}
    risks, calibration, tables = {}, {}, {}
    figure, (left, right) = plt.subplots(ncols=2, figsize=(10, 6), layout="constrained")
    for name, own in models.items():
        risk = predict_risk(own, X, y=y, **WINDOW)
        risks[name] = risk.to_frame(name=2)
        calibration[name] = landmark_calibration(outcomes, risk, **WINDOW)
        tables[name] = landmark_thresholds(outcomes, risk, thresholds=0.2, **WINDOW)
        drawn = {"outcomes": outcomes, "risk": risk, "name": name, **WINDOW}
        LandmarkCalibrationDisplay.from_predictions(**drawn, ax=left)
        thresholds = np.arange(1, 51) / 100
        DecisionCurveDisplay.from_predictions(**drawn, thresholds=thresholds, ax=right)

    print("\nCalibration at year 2 in 3,000 others; ideally intercept 0 and slope 1")
    print(pd.DataFrame(calibration).loc[NUMBERS].T.astype(float).round(2))

    options = {"horizon": 2, "reference": "As fitted", "by": "sex"}
    by_sex = compare_landmark_risks(risks, X, y, **options).xs(2, level="landmark")
    print("\nBrier score by sex (lower is better)")
    print(by_sex[["score", "difference", "difference_low", "difference_high"]].round(4))

    print("\nActing on a risk of 20% or more")
    print(pd.concat(tables).droplevel(1).iloc[:, :7].T.round(3))

    figure.suptitle("Two-year risk at year 2, in a simulated population")
    figure.savefig("recalibration.png", dpi=110)
    print("\nSaved recalibration.png")


if __name__ == "__main__":
    main()
