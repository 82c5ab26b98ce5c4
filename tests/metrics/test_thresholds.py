import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from stand_ins import tied_sample
from two_causes import simulate, true_risk

from visitwise._numerics.evaluation.censoring import KaplanMeierWindow
from visitwise._numerics.evaluation.thresholds import threshold_measures
from visitwise.metrics import landmark_thresholds

MEASURES = ["flagged", "sensitivity", "specificity", "ppv", "npv", "net_benefit", "net_benefit_all"]
WINDOW = {"landmark": 0, "horizon": 2, "cause": 1, "thresholds": [0.1, 0.3]}


def literal(time, code, risk, threshold, end, sampling):
    """Fill in the two-by-two table one subject at a time."""
    cells = np.zeros((2, 2))
    for t, event, value, weight in zip(time, code, risk, sampling, strict=True):
        if event == 0 and t <= end:
            continue
        for u in np.unique(time[(code == 0) & (time < t) & (time <= end)]):
            censored = sampling[(time == u) & (code == 0)].sum()
            weight /= 1 - censored / (censored + sampling[time > u].sum())
        cells[int(value >= threshold), int(event == 1 and t <= end)] += weight / sampling.sum()
    (tn, fn), (fp, tp) = cells
    odds, flagged = threshold / (1 - threshold), np.average(risk >= threshold, weights=sampling)
    shares = [tp / (tp + fn), tn / (tn + fp), tp / (tp + fp), tn / (tn + fn)]
    return [flagged, *shares, tp - odds * fp, tp + fn - odds * (fp + tn)]


@pytest.mark.parametrize("seed", range(4))
def test_the_measures_are_those_of_the_weighted_two_by_two_table_in_any_order_and_unit(seed):
    time, code, risk = tied_sample(seed)
    sampling = np.random.default_rng(seed).uniform(0.2, 3, 40) if seed % 2 else np.ones(40)
    outcomes = pd.DataFrame({"event": code, "time": 1900 + 7 * time}).sample(frac=1, random_state=seed)
    options = {"landmark": 1900, "horizon": 35, "cause": 1, "sample_weight": pd.Series(sampling)}
    table = landmark_thresholds(outcomes, pd.Series(risk), thresholds=[0.5, 0.25], **options)
    assert list(table)[:7] == MEASURES
    assert_allclose(
        table[MEASURES], [literal(time, code, risk, p, 5, sampling) for p in (0.5, 0.25)], atol=1e-12
    )


def test_without_censoring_the_intervals_are_wilsons():
    X, _, complete = simulate(200, 0)
    risk = true_risk(X["x"], 2)
    row = landmark_thresholds(complete, risk, level=0.9, **WINDOW).loc[0.3]
    case, flagged = (complete["event"] == 1) & (complete["time"] <= 2), risk >= 0.3

    def wilson(marked):
        return np.array(stats.binomtest(int(marked.sum()), len(marked)).proportion_ci(0.9, "wilson"))

    for name, marked in {"flagged": flagged, "sensitivity": flagged[case], "npv": ~case[~flagged]}.items():
        assert_allclose(row[[f"{name}_low", f"{name}_high"]], wilson(marked))
    prevalence = wilson(case)
    assert_allclose(
        row[["net_benefit_all_low", "net_benefit_all_high"]], prevalence - (1 - prevalence) * 3 / 7
    )


@pytest.mark.parametrize("formula", [None, "x"])
def test_under_heavy_censoring_the_measures_are_those_of_the_same_subjects_uncensored(formula):
    x = simulate(40_000, 1)[0]["x"].to_numpy()
    X, seen, complete = simulate(40_000, 1, censoring=0.5 * np.exp(0.4 * x) if formula else 0.5)
    assert ((seen["event"] == 0) & (seen["time"] < 2)).mean() > 0.5
    risk, errors = true_risk(X["x"], 2), [f"{name}_se" for name in MEASURES]
    found = landmark_thresholds(seen, risk, censoring_formula=formula, X=X, return_se=True, **WINDOW)
    expected = landmark_thresholds(complete, risk, **WINDOW)[MEASURES]
    assert found[errors].max(axis=None) < 0.01
    assert ((found[MEASURES] - expected).abs().to_numpy() < 3 * found[errors].to_numpy()).all()
    known = (seen["event"] > 0) | (seen["time"] > 2)
    assert (landmark_thresholds(seen[known], risk[known], **WINDOW)["ppv"] > expected["ppv"] + 0.05).all()


def measures(seen, risk, thresholds, sampling=None):
    """Give (estimate, low, high) by threshold and measure, without the time that reading a frame takes."""
    window = KaplanMeierWindow(seen["time"], seen["event"], 0, 2, sampling)
    rows = threshold_measures(window, risk, 1, thresholds, stats.norm.ppf(0.975))
    return np.array([[(own.estimate.value, own.low, own.high) for own in row.values()] for row in rows])


def test_the_standard_errors_are_the_jackknifes():
    X, seen, _ = simulate(300, 2, censoring=0.4)
    risk, sampling = true_risk(X["x"], 2).to_numpy(), np.random.default_rng(2).uniform(1, 3, 300)
    seen = seen.to_records(index=False)
    table = landmark_thresholds(seen, risk, sample_weight=sampling, return_se=True, **WINDOW)
    left_out = [
        measures(seen[keep], risk[keep], [0.1, 0.3], sampling[keep])[..., 0]
        for keep in ~np.eye(300, dtype=bool)
    ]
    assert_allclose(
        table[[f"{name}_se" for name in MEASURES]], np.sqrt(299 * np.var(left_out, axis=0)), rtol=0.1
    )


def test_the_intervals_cover_under_heavy_censoring():
    x = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    risk = true_risk(x, 2)
    flagged, cases = risk >= 0.2, risk.mean()
    share, tp = flagged.mean(), (risk * flagged).mean()
    fp, tn = share - tp, 1 - share - cases + tp
    truth = [
        share,
        tp / cases,
        tn / (1 - cases),
        tp / share,
        tn / (1 - share),
        tp - fp / 4,
        cases - (1 - cases) / 4,
    ]
    covered = []
    for seed in range(400):
        X, seen, _ = simulate(400, seed, censoring=0.5)
        _, low, high = measures(seen.to_records(), true_risk(X["x"].to_numpy(), 2), [0.2])[0].T
        covered.append((low <= truth) & (truth <= high))
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.03)


def test_flagging_all_or_none_gives_the_two_references():
    X, seen, _ = simulate(200, 3)
    table = landmark_thresholds(seen, true_risk(X["x"], 2), **WINDOW | {"thresholds": [0, 0.999]})
    everyone, nobody = table.iloc[0], table.iloc[1]
    assert everyone["net_benefit"] == everyone["net_benefit_all"] == everyone["ppv"]
    assert_allclose(nobody[["flagged", "sensitivity", "specificity", "net_benefit"]], [0, 0, 1, 0])
    assert np.isnan([everyone["npv"], nobody["ppv"]]).all()
    assert nobody["sensitivity_low"] == 0 < nobody["sensitivity_high"]


@pytest.mark.parametrize("thresholds", [20, [0.1, 1], -0.1, [], np.nan, "0.2", [[0.1]]])
def test_thresholds_that_are_no_risks_are_refused(thresholds):
    X, seen, _ = simulate(20, 0)
    with pytest.raises(ValueError, match="thresholds must be risks from 0 to below 1"):
        landmark_thresholds(seen, true_risk(X["x"], 2), **WINDOW | {"thresholds": thresholds})
