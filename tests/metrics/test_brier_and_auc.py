import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from stand_ins import last_value_risks

from visitwise.datasets import load_pbc
from visitwise.metrics import landmark_auc_score, landmark_brier_score, subject_outcomes

X, y = load_pbc(return_X_y=True)
OUTCOMES = subject_outcomes(X, y)
CAUSES = subject_outcomes(*load_pbc(return_X_y=True, competing=True))
RISKS = last_value_risks(X, [2, 5, 8])
AT_5 = {"landmark": 5, "horizon": 3}
both = pytest.mark.parametrize("score", [landmark_brier_score, landmark_auc_score])


# R's riskRegression 2022.11.28: Score() on those at risk, with Kaplan-Meier weights.
@pytest.mark.parametrize(
    ("score", "cause", "landmark", "value", "se"),
    [
        (landmark_brier_score, None, 2, 0.12555384433, 0.013147119964),
        (landmark_brier_score, None, 5, 0.12634577008, 0.018570038101),
        (landmark_brier_score, None, 8, 0.20218989598, 0.036216416349),
        (landmark_auc_score, None, 2, 0.88230730411, 0.021841320224),
        (landmark_auc_score, None, 5, 0.80413136722, 0.047100319619),
        (landmark_auc_score, None, 8, 0.77157475359, 0.067070177622),
        (landmark_brier_score, 2, 2, 0.11285162528, 0.012225180846),
        (landmark_brier_score, 2, 5, 0.11346400442, 0.017290255819),
    ],
)
def test_scores_and_errors_equal_riskregressions(score, cause, landmark, value, se):
    outcomes = OUTCOMES if cause is None else CAUSES
    found = score(outcomes, RISKS[landmark], landmark=landmark, horizon=3, cause=cause, return_se=True)
    assert found == (pytest.approx(value, abs=1e-10), pytest.approx(se, rel=1e-4))


@pytest.mark.parametrize(("landmark", "value"), [(2, 0.86344690396), (5, 0.76390410947)])
def test_the_competing_auc_equals_riskregressions_and_its_error_the_jackknifes(landmark, value):
    # That release's own errors, 0.0495 and 0.0639, disagree with the jackknife and the bootstrap.
    outcomes = CAUSES[CAUSES["time"] > landmark]
    records, risk = (
        outcomes[["event", "time"]].to_records(index=False),
        RISKS[landmark][outcomes.index].to_numpy(),
    )
    window = {"landmark": landmark, "horizon": 3, "cause": 2}
    left_out = [
        landmark_auc_score(records[keep], risk[keep], **window) for keep in ~np.eye(len(risk), dtype=bool)
    ]
    jackknife = np.sqrt((len(risk) - 1) * np.var(left_out))
    found = landmark_auc_score(records, risk, return_se=True, **window)
    assert found == (pytest.approx(value, abs=1e-10), pytest.approx(jackknife, rel=0.03))


@both
def test_risks_are_aligned_by_id_or_else_by_position(score):
    expected = score(OUTCOMES, RISKS[5], **AT_5)
    at_risk = RISKS[5][OUTCOMES["time"] > 5]
    for risk in (at_risk.iloc[::-1], RISKS[5].to_numpy(), at_risk.tolist(), at_risk.reindex(OUTCOMES.index)):
        assert score(OUTCOMES, risk, **AT_5) == expected
    assert score(OUTCOMES.iloc[::-1][["time", "event"]], at_risk, **AT_5) == pytest.approx(expected)


def test_a_subject_who_enters_after_the_landmark_is_left_out():
    keep = ((X["id"] != 2) | (X["time"] > 5)).to_numpy()
    risk = RISKS[5].drop(2)
    expected = landmark_brier_score(OUTCOMES.drop(2), risk, **AT_5)
    assert landmark_brier_score(subject_outcomes(X[keep], y[keep]), risk, **AT_5) == expected


@pytest.mark.parametrize(
    ("outcomes", "risk", "message"),
    [
        (OUTCOMES, RISKS[5].drop(2), r"risk is missing for 1 subject \(id 2\) at risk"),
        (OUTCOMES, RISKS[5].rename(str), "no outcome for 312 subjects"),
        (OUTCOMES, RISKS[5].iloc[[0, 0, 1]], r"index of risk repeats 1 subject \(id 1\)"),
        (OUTCOMES.loc[X["id"]], RISKS[5], "index of outcomes repeats"),
        (OUTCOMES.reset_index(), RISKS[5], "ids belong in the index"),
        (OUTCOMES.assign(entry=np.nan), RISKS[5], "'entry' of outcomes is missing"),
        (y, RISKS[5], "there are 1,945 outcomes"),
        (OUTCOMES, RISKS[5] * 100, "probabilities between 0 and 1"),
        (OUTCOMES, RISKS[5] * np.inf, "infinite"),
        (CAUSES, RISKS[5], "competing causes .* cause="),
    ],
)
def test_faulty_outcomes_and_risks_are_named(outcomes, risk, message):
    with pytest.raises(ValueError, match=message):
        landmark_brier_score(outcomes, risk, **AT_5)


def test_a_cause_that_never_occurs_is_pointed_out():
    with pytest.warns(UserWarning, match="No subject to score has an event of cause=2"):
        landmark_brier_score(OUTCOMES, RISKS[5], cause=2, **AT_5)


def test_the_auc_takes_any_rising_transform_of_the_risks():
    expected = landmark_auc_score(OUTCOMES, RISKS[5], **AT_5)
    assert landmark_auc_score(OUTCOMES, np.log(RISKS[5]), **AT_5) == expected


@both
@pytest.mark.parametrize("landmark", [13, 20])
def test_a_landmark_with_nobody_at_risk_or_followed_gives_nan_and_a_warning(score, landmark):
    with pytest.warns(UserWarning, match=f"undefined .* at landmark {landmark}"):
        assert np.isnan(score(OUTCOMES, RISKS[8], landmark=landmark, horizon=3, return_se=True)).all()


def test_a_window_without_a_case_has_a_brier_score_but_no_auc():
    outcomes = pd.DataFrame({"event": [True, False], "time": [9, 10]})
    assert landmark_brier_score(outcomes, [0.2, 0.4], **AT_5) == pytest.approx(0.1)
    with pytest.warns(UserWarning, match="AUC is undefined"):
        assert np.isnan(landmark_auc_score(outcomes, [0.2, 0.4], **AT_5))


def test_cox_weights_give_the_score_of_rs_survival():
    # survival 3.5-3: coxph(ties="efron") of censoring on the start-stop rows in (5, 8], events leaving first,
    # with the baseline of survfit(stype=1) carried along each subject's rows.
    found = landmark_brier_score(OUTCOMES, RISKS[5], censoring_formula="log_bili + age", X=X, **AT_5)
    assert found == pytest.approx(0.121793777993, abs=1e-8)


@both
def test_cox_weights_ignore_row_order_and_units_and_carry_gaps_forward(score):
    table = X.assign(albumin=X["albumin"].mask((X["time"] > 0) & (X.index % 3 == 0)))
    filled = table.assign(albumin=1e9 * table.groupby("id")["albumin"].ffill()).iloc[::-1]
    options = {"censoring_formula": "albumin + sex", "return_se": True, **AT_5}
    expected = score(OUTCOMES, RISKS[5], X=table, **options)
    assert score(OUTCOMES.iloc[::-1], RISKS[5], X=filled, **options) == pytest.approx(expected)


def test_a_censoring_model_that_cannot_be_fitted_says_why():
    options = {"outcomes": OUTCOMES, "risk": RISKS[5], **AT_5}
    with pytest.raises(ValueError, match="needs the visit table as X="):
        landmark_brier_score(censoring_formula="age", **options)
    with pytest.raises(ValueError, match="'chol' of censoring_formula has no value yet"):
        landmark_brier_score(censoring_formula="chol", X=X, **options)
    with pytest.raises(ValueError, match=r"no row by landmark 5 for 1 subject \(id 2\)"):
        landmark_brier_score(censoring_formula="age", X=X[X["id"] != 2], **options)
    with pytest.warns(ConvergenceWarning, match="censoring model at landmark 5 .* 'leaves'.* Kaplan-Meier"):
        separated = X.assign(leaves=~y["event"] & (y["time"] <= 8))
        found = landmark_brier_score(censoring_formula="leaves", X=separated, **options)
    assert found == landmark_brier_score(**options)
    assert landmark_brier_score(censoring_formula="lag(chol, initial=300)", X=X, **options) > 0
