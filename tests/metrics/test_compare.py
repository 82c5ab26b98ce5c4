import numpy as np
import pandas as pd
import pytest
from stand_ins import LastValue, last_value_risks

from visitwise._numerics.evaluation import scores
from visitwise._numerics.evaluation.censoring import KaplanMeierWindow
from visitwise.datasets import load_pbc
from visitwise.metrics import compare_landmark_risks, landmark_report, subject_outcomes

X, y = load_pbc(return_X_y=True)
LANDMARKS = [3, 2, 4]
RISKS = {
    "bilirubin": last_value_risks(X, LANDMARKS),
    "edema": last_value_risks(X, LANDMARKS[::-1], marker="edema", slope=3),
}


@pytest.mark.parametrize(("metric", "null"), [("brier", None), ("brier_skill", 0), ("auc", 0.5)])
def test_each_landmark_has_the_reports_scores_beside_the_baseline(metric, null):
    table = compare_landmark_risks(RISKS, X, y, horizon=3, metric=metric)
    report = landmark_report(LastValue(), X, y, landmarks=[2], horizon=3).loc[2]
    null = report["null_brier"] if null is None else null
    assert table.loc[2, "score"].to_numpy()[:2] == pytest.approx([null, report[metric]])
    assert table.loc[(2, "bilirubin"), "difference"] == pytest.approx(report[metric] - null)
    assert table.loc["mean", "score"].tolist() == pytest.approx(
        table.drop("mean").groupby("model", sort=False)["score"].mean().tolist()
    )
    models = table.drop("Kaplan-Meier", level="model")
    assert ((models["ci_low"] < models["score"]) & (models["score"] < models["ci_high"])).all()
    np.testing.assert_allclose(models["ci_high"] - models["ci_low"], 2 * 1.96 * models["se"], rtol=0.03)


@pytest.mark.parametrize("metric", ["brier", "brier_skill", "auc"])
def test_errors_of_means_and_paired_differences_agree_with_the_jackknife(metric):
    outcomes = subject_outcomes(X, y)
    time, code = outcomes["time"].to_numpy(), outcomes["event"].to_numpy(dtype=int)
    risks = np.array([frame[LANDMARKS] for frame in RISKS.values()])

    def means(keep):
        values = []
        for j, landmark in enumerate(LANDMARKS):
            use = keep & (time > landmark)
            window = KaplanMeierWindow(time[use], code[use], landmark, 3)
            values.append([getattr(scores, metric)(window, risk[use, j], 1).value for risk in risks])
        first, second = np.mean(values, axis=0)
        return first, first - second

    jackknife = np.sqrt(311 * np.var([means(keep) for keep in ~np.eye(312, dtype=bool)], axis=0))
    table = compare_landmark_risks(RISKS, X, y, horizon=3, metric=metric, reference="edema")
    np.testing.assert_allclose(
        table.loc[("mean", "bilirubin"), ["se", "difference_se"]], jackknife, rtol=0.03
    )


def test_a_model_does_not_differ_from_its_copy():
    risks = {"a": RISKS["edema"], "b": RISKS["edema"].iloc[::-1]}
    rows = compare_landmark_risks(risks, X, y, horizon=3, reference="a").xs("b", level="model")
    assert (rows[["difference", "difference_low", "difference_high"]] == 0).all(axis=None)
    assert rows["p_value"].isna().all()


def test_an_interval_touches_zero_at_the_level_of_its_p_value():
    options = {"horizon": 3, "reference": "edema"}
    p_value = compare_landmark_risks(RISKS, X, y, **options).loc[(4, "bilirubin"), "p_value"]
    row = compare_landmark_risks(RISKS, X, y, level=1 - p_value, **options).loc[(4, "bilirubin")]
    assert row["difference_high"] == pytest.approx(0, abs=1e-9)


def test_a_landmark_without_a_score_stays_out_of_the_mean():
    with pytest.warns(UserWarning, match="undefined .* at landmarks 13, 20"):
        table = compare_landmark_risks(last_value_risks(X, [5, 13, 20]), X, y, horizon=3)
    pd.testing.assert_frame_equal(table.loc["mean"], table.loc[5])


@pytest.mark.parametrize(
    ("risks", "options", "message"),
    [
        ({**RISKS, "short": RISKS["edema"][[2]]}, {}, "Give all the same landmarks"),
        ({"few": RISKS["edema"].drop(2)}, {}, r"risks\['few'\] is missing for 1 subject \(id 2\)"),
        ({"Kaplan-Meier": RISKS["edema"]}, {}, "another name"),
        ({"series": RISKS["edema"][2]}, {}, "to_frame"),
        (RISKS, {"reference": "albumin"}, "reference must be one of"),
        (RISKS, {"metric": "concordance"}, "metric must be one of"),
    ],
)
def test_risks_that_cannot_be_paired_are_refused(risks, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compare_landmark_risks(risks, X, y, horizon=3, **options)
