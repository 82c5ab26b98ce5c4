"""Bias and coverage of the threshold measures, of weighted scores, and of the recalibration.

Hazards are constant, so the truth is known in closed form, or as an integral over the normal marker.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from _study import command_line, print_table, repeat
from scipy import special
from scores import Z, summarise

from visitwise import CarryForward, LandmarkSurvivalPredictor, RecalibratedPredictor
from visitwise.metrics import (
    landmark_auc_score,
    landmark_brier_score,
    landmark_calibration,
    landmark_thresholds,
)

HORIZON, THRESHOLDS = 2, [0.1, 0.4]
WINDOW = {"landmark": 0, "horizon": HORIZON, "cause": 1}
MARKER_GRID = special.ndtri((np.arange(200_000) + 0.5) / 200_000)


def rates(x, shift=0.0, effect=1.0):
    return 0.1 * np.exp(shift + effect * x), 0.1 * np.exp(-0.5 * x)


def true_risk(x):
    event, competing = rates(x)
    return event / (event + competing) * -np.expm1(-HORIZON * (event + competing))


def simulate(n, rng, dependence=0.0, **population):
    x = rng.normal(size=n)
    times = rng.exponential(size=(3, n)) / [0.5 * np.exp(dependence * x), *rates(x, **population)]
    X = pd.DataFrame({"id": np.arange(n), "time": 0.0, "x": x})
    return X, pd.DataFrame({"event": times.argmin(axis=0), "time": times.min(axis=0)})


@cache
def true_measures(threshold):
    risk = true_risk(MARKER_GRID)
    flagged, cases, odds = np.mean(risk >= threshold), risk.mean(), threshold / (1 - threshold)
    true = np.mean(risk * (risk >= threshold))
    false = flagged - true
    return {
        "flagged": flagged,
        "sensitivity": true / cases,
        "specificity": 1 - false / (1 - cases),
        "ppv": true / flagged,
        "npv": 1 - (cases - true) / (1 - flagged),
        "net_benefit": true - odds * false,
        "net_benefit_all": cases - odds * (1 - cases),
    }


@cache
def true_scores():
    risk = true_risk(MARKER_GRID)
    controls_below = (np.cumsum(1 - risk) - (1 - risk) / 2) / np.sum(1 - risk)
    return np.mean(risk * (1 - risk)), np.average(controls_below, weights=risk)


def normal(estimate, se, truth):
    return [estimate, se, estimate - Z * se, estimate + Z * se, truth]


def threshold_rows(y, risk, **options):
    table = landmark_thresholds(y, risk, thresholds=THRESHOLDS, return_se=True, **WINDOW, **options)
    return {
        f"{name} at {threshold}": [*(row[name + part] for part in ("", "_se", "_low", "_high")), truth]
        for threshold, row in table.iterrows()
        for name, truth in true_measures(threshold).items()
    }


def thresholds(seed, n, dependence=0.0):
    X, y = simulate(n, np.random.default_rng(seed), dependence)
    return threshold_rows(y, true_risk(X["x"]), X=X, censoring_formula="x" if dependence else None)


def case_cohort(seed):
    rng = np.random.default_rng(seed)
    X, y = simulate(2000, rng)
    weights = np.where((y["event"] == 1) & (y["time"] <= HORIZON), 1, 4 * (rng.random(len(y)) < 0.25))
    risk, options = true_risk(X["x"]), {"sample_weight": weights, **WINDOW}
    fit, (brier, auc) = landmark_calibration(y, risk, **options), true_scores()
    return {
        "Brier": normal(*landmark_brier_score(y, risk, return_se=True, **options), brier),
        "AUC": normal(*landmark_auc_score(y, risk, return_se=True, **options), auc),
        "calibration intercept": normal(fit.intercept, fit.intercept_se, 0),
        "calibration slope": normal(fit.slope, fit.slope_se, 1),
    } | threshold_rows(y, risk, sample_weight=weights)


@cache
def first_model():
    """Give a fitted model, and the intercept and slope in x of its log cumulative hazard."""
    X, y = simulate(20_000, np.random.default_rng(10**9))
    model = LandmarkSurvivalPredictor(
        ["x"], process=CarryForward(), horizon=HORIZON, landmarks=[0, 1], cause=1
    )
    model.fit(X, y)
    # Where x is 10, the competing hazard is a millionth of the event's.
    far = model.predict_cumulative_hazard_function(X[:1].assign(x=10.0), True, times=HORIZON).item()
    return model, np.log(far) - 10 * model.coef_[0], model.coef_[0]


def recalibration(seed):
    model, level, effect = first_model()
    X, y = simulate(600, np.random.default_rng(seed), shift=0.7, effect=0.6)
    table = RecalibratedPredictor(model, method="slope").fit(X, y).summary()
    slope = 0.6 / effect
    truth = {"intercept": np.log(0.1 * HORIZON) + 0.7 - slope * level, "slope": slope}
    return {term: [*table.loc[term, ["coef", "se", "ci_low", "ci_high"]], truth[term]] for term in truth}


SETTINGS = {
    "Thresholds, 400 subjects": partial(thresholds, n=400),
    "Thresholds, censoring follows the marker, Cox weights, 1,000 subjects": partial(
        thresholds, n=1000, dependence=0.4
    ),
    "A weighted case-cohort sample of 2,000 subjects": case_cohort,
    "Recalibration, 600 subjects": recalibration,
}

if __name__ == "__main__":
    with command_line(__doc__, samples=1000) as samples:
        for title, one_sample in SETTINGS.items():
            print_table(title, summarise(repeat(one_sample, samples)), digits=4)
