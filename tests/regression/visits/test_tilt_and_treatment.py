import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from jackknife import jackknife_se
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from visit_cohorts import BOUNDS, Dense, average, literal_covariance, root, stack, tied_cohort

from visitwise import IntensityWeightedGLM, visit_sensitivity
from visitwise.plots import MeanCurvesDisplay, VisitSensitivityDisplay, WeightsDisplay

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, Y = tied_cohort()
D, VISITS = Dense(X, Y), ~np.isnan(Y)
FIRST = X.groupby("id").first()
TREATMENT = {"treatment_col": "arm", "treatment_formula": "x + z"}
Z = stack(D.z, D.last_y)


def model(**options):
    return IntensityWeightedGLM("arm + time", **{"visit_formula": "z + lag(y)", **BOUNDS, **options})


def tilted_rates(tilt, weights):
    def score(coef):
        centered = Z - average(Z, D.at_risk * weights[:, None] * np.exp(Z @ coef))
        return np.einsum("i,it,itp->p", weights, D.event * np.exp(-tilt * D.y), centered)

    return root(score, np.zeros(2))


def treatment_weights(weights):
    terms, arm = np.c_[D.ones, FIRST[["x", "z"]]], FIRST["arm"].to_numpy()
    chance = expit(terms @ root(lambda coef: (weights * (arm - expit(terms @ coef))) @ terms, np.zeros(3)))
    share = np.average(arm, weights=weights)
    return np.where(arm, share / chance, (1 - share) / (1 - chance))


def literal(weights, outcome_tilt=0.0, treatment_col=None, visit_formula=True, stabilize=True, **_):
    """Give β and the visits' weights."""
    ratio = np.exp(-outcome_tilt * D.y)
    if visit_formula:
        ratio /= np.exp(Z @ tilted_rates(outcome_tilt, weights))
        ratio *= np.exp(stabilize * D.arm * D.rates(stack(D.arm), weights))
    ratio = np.where(D.event, ratio / np.average(ratio, weights=D.event * weights[:, None]), 1)
    if treatment_col:
        ratio *= treatment_weights(weights)[:, None]
    terms = stack(D.arm * 0 + 1, D.arm, D.time)[D.visit]
    left = terms.T * (ratio * weights[:, None])[D.visit]
    return np.linalg.solve(left @ terms, left @ D.y[D.visit]), ratio[D.visit]


def simulate(n_subjects, tilt=0.4):
    """E[y] = 1 − arm had everyone that arm. k confounds, and the rate is exp(0.3 k + tilt · y)."""
    rng = np.random.default_rng(0)
    k = rng.uniform(-1.5, 1.5, n_subjects)
    arm = 1 * (k + rng.logistic(size=n_subjects) > 0)
    mean, spread = 1 - arm + k / 2, 0.5 + arm / 2
    rate = np.exp(0.3 * k + tilt * mean + (tilt * spread) ** 2 / 2)
    ids = np.repeat(np.arange(n_subjects), 1 + rng.poisson(4 * rate))
    X = pd.DataFrame({"id": ids, "k": k[ids], "arm": arm[ids]})
    X["time"] = X["id"].duplicated() * rng.uniform(0, 4, len(X))
    return X, rng.normal(mean[ids] + tilt * spread[ids] ** 2 * (X["time"] > 0), spread[ids])


BOTH = IntensityWeightedGLM(
    "arm",
    visit_formula="arm + k",
    outcome_tilt=0.4,
    treatment_col="arm",
    treatment_formula="k",
    end_of_followup=4,
)


@pytest.mark.parametrize(
    "options",
    [
        {"outcome_tilt": 0.7},
        {"outcome_tilt": -0.4, "visit_formula": None},
        TREATMENT,
        {**TREATMENT, "visit_formula": None},
        {**TREATMENT, "outcome_tilt": 0.7},
    ],
)
def test_estimates_weights_and_errors_equal_the_literal_equations(options):
    fitted, (coef, weights) = model(**options).fit(X, Y), literal(D.ones, **options)
    assert_allclose(fitted.coef_, coef, rtol=1e-7)
    assert_allclose(fitted.weights(X, Y).weights[VISITS], weights, rtol=1e-7)
    assert_allclose(fitted.effective_sample_size_, weights.sum() ** 2 / (weights**2).sum(), rtol=1e-7)
    covariance = literal_covariance(lambda weights: literal(weights, **options)[0], len(D.ones))
    assert_allclose(fitted.covariance_, covariance, rtol=1e-5)
    unstabilized = literal(D.ones, stabilize=False, **options)[1]
    expected = r2_score(Y[VISITS], fitted.predict(X)[VISITS], sample_weight=unstabilized)
    assert_allclose(fitted.score(X, Y), expected, rtol=1e-6)


def test_the_visit_model_keeps_the_tilt_in_its_errors_residuals_and_weights():
    fitted = model(outcome_tilt=0.7, stabilize=False).fit(X, Y)
    visits = fitted.visit_model_
    assert_allclose(visits.coef_, tilted_rates(0.7, D.ones), rtol=1e-7)
    assert_allclose(
        visits.covariance_, literal_covariance(lambda w: tilted_rates(0.7, w), len(D.ones)), rtol=1e-5
    )
    assert_allclose(visits.residuals(X, Y, kind="score").sum(), 0, atol=1e-7)
    assert_allclose(visits.weights(X, Y).weights, fitted.weights(X, Y).weights)
    curve = visits._residual_curves(X, Y, 1, 0)["proportional rates", "z"]
    assert_allclose(curve.iloc[-1], 0, atol=1e-4)


def test_errors_agree_with_the_jackknife():
    # Every stage at once. Without the cap, the errors are checked exactly above.
    X, y = simulate(300)
    fitted = clone(BOTH).set_params(truncate=0.95).fit(X, y)
    assert_allclose(fitted.summary()["se"], jackknife_se(fitted, X, y), rtol=0.1)


def test_both_weights_together_recover_the_truth_and_neither_does_alone():
    X, y = simulate(5000)

    def distance(**options):
        table = clone(BOTH).set_params(**options).fit(X, y).summary()
        return np.abs((table["coef"] - [1, -1]) / table["se"])

    assert distance().max() < 3
    assert distance(outcome_tilt=0)["arm"] > 6
    assert distance(treatment_col=None, treatment_formula=None)["arm"] > 6


def test_order_labels_and_the_outcomes_origin_and_unit_change_nothing():
    order = np.random.default_rng(0).permutation(len(X))
    changed = X.assign(id=-X["id"], x=1e6 * (X["x"] + 2020), given=np.where(X["arm"], "drug", "placebo"))
    other = model(visit_formula="z", outcome_tilt=0.07, treatment_col="given", treatment_formula="x + z")
    other.fit(changed.iloc[order], 10 * Y[order] + 1e5)
    plain = model(visit_formula="z", outcome_tilt=0.7, **TREATMENT).fit(X, Y)
    assert_allclose(other.summary()["z"][1:], plain.summary()["z"][1:], rtol=1e-6)
    assert_allclose(other.balance_, -plain.balance_, rtol=1e-6)


def test_truncation_caps_the_product():
    plain, capped = (model(truncate=q, **TREATMENT).fit(X, Y) for q in (None, 0.8))
    weights, found = plain.weights(X, Y).weights[VISITS], capped.weights(X, Y)
    expected = np.minimum(weights, np.quantile(weights, 0.8))
    assert_allclose(found.weights[VISITS], expected)
    assert found.n_truncated == (weights > expected + 1e-9).sum() > 0
    fit = LinearRegression().fit(X.loc[VISITS, ["arm", "time"]], Y[VISITS], sample_weight=expected)
    assert_allclose(capped.coef_[1:], fit.coef_)


def test_balance_is_the_standardised_mean_difference_before_and_after():
    terms, weights = FIRST[["x", "z"]], pd.Series(treatment_weights(D.ones), FIRST.index)
    spread = np.sqrt(terms.groupby(FIRST["arm"]).var().mean())
    weighted = (
        terms.mul(weights, axis=0)
        .groupby(FIRST["arm"])
        .sum()
        .div(weights.groupby(FIRST["arm"]).sum(), axis=0)
    )
    means = {"before": terms.groupby(FIRST["arm"]).mean(), "after": weighted}
    expected = pd.DataFrame({when: (mean.loc[1] - mean.loc[0]) / spread for when, mean in means.items()})
    fitted = model(**TREATMENT).fit(X, Y)
    pd.testing.assert_frame_equal(fitted.balance_, expected.rename_axis("term"), rtol=1e-6)
    assert fitted.set_params(treatment_col=None, treatment_formula=None).fit(X, Y).balance_ is None


def test_a_saved_model_grows_by_its_hashes_alone():
    def size(n_subjects):
        X, y = simulate(n_subjects)
        X["time"] = np.ceil(X["time"])  # so that the baseline has the same steps
        return len(pickle.dumps(clone(BOTH).fit(X[~X.duplicated()], y[~X.duplicated()])))

    small, large = size(100), size(1100)
    assert large - small < 50 * 1000  # three hashes a subject, here and in the visit model


def test_summary_exponentiates():
    table = model(family="gamma").fit(X, Y).summary(exponentiate=True, known_weights=True)
    assert_allclose(table[["ratio", "ratio_low", "ratio_high"]], np.exp(table[["coef", "ci_low", "ci_high"]]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment_col": "three"}, "'three' must be binary, but it holds 3 values"),
        ({"treatment_col": "one"}, "'one' must be binary, but it holds 1 value"),
        ({"treatment_col": "switched"}, r"'switched' changes within \d+ subjects"),
        ({"treatment_col": "absent"}, "no column 'absent'.*treatment_col"),
        ({"treatment_formula": "x + apart"}, "'arm' do not overlap: .*'apart'"),
        ({"treatment_formula": "x + rare"}, "'arm' do not overlap: 'rare'"),
        ({"treatment_formula": "x + arm"}, "uses the treatment 'arm' itself"),
        ({"treatment_formula": "x + one"}, "treatment_formula are constant.*'one'"),
        ({"treatment_formula": None}, "need both treatment_col.*and treatment_formula"),
        ({"treatment_col": None}, "need both treatment_col.*and treatment_formula"),
        ({"outcome_tilt": 1000}, "outcome_tilt=1000, with y from .* overflow"),
        ({"outcome_tilt": -100}, "outcome_tilt=-100, with y from .* overflow"),
        ({"outcome_tilt": np.nan}, "outcome_tilt must be a finite number"),
        ({"outcome_tilt": "0.1"}, "outcome_tilt must be a finite number"),
        ({"outcome_tilt": 0.1, "ties": "efron"}, "Use ties='breslow'"),
    ],
)
def test_bad_input_is_named(options, message):
    table = X.assign(three=X["id"] % 3, one=1, switched=X["time"] > 4, apart=X["arm"] + X["id"] / 100)
    with pytest.raises(ValueError, match=message):
        model(**TREATMENT).set_params(**options).fit(table.assign(rare=X["id"].isin([3, 5])), Y)


def test_a_tilt_of_baseline_visits_alone_is_an_error():
    with pytest.raises(ValueError, match="no visit after start_of_followup"):
        model(visit_formula=None, outcome_tilt=0.1).fit(X, np.where(X["time"] == X["start"], Y, np.nan))


def test_an_unseen_arm_poor_overlap_and_a_tilt_that_few_visits_carry_are_named():
    with pytest.raises(ValueError, match="'arm' holds 2.0 for"):
        model(visit_formula=None, **TREATMENT).fit(X, Y).weights(X.assign(arm=2 * X["arm"]), Y)
    table, y = simulate(400)
    with pytest.warns(UserWarning, match="overlap poorly"):
        clone(BOTH).set_params(treatment_formula="I(k + 2 * arm2)").fit(
            table.assign(arm2=table["arm"] * 1.2), y
        )
    with pytest.warns(UserWarning, match="visits worth .* unreliable"):
        clone(BOTH).set_params(outcome_tilt=2.5).fit(table, y)


def test_sensitivity_refits_at_each_tilt_and_leaves_the_estimator_alone():
    pipeline = make_pipeline(FunctionTransformer(), model(outcome_tilt=9, **TREATMENT))
    table = visit_sensitivity(pipeline, X, Y, tilts=np.array([0.5, 0, -0.5]), level=0.9)
    assert (table.index.names, table.index.unique("tilt").tolist()) == (["tilt", "term"], [-0.5, 0, 0.5])
    for tilt in (0, 0.5):
        assert_array_equal(
            table.loc[tilt], model(outcome_tilt=tilt, **TREATMENT).fit(X, Y).summary(level=0.9)
        )
    assert pipeline[-1].outcome_tilt == 9
    assert not hasattr(pipeline[-1], "coef_")
    for tilts in ([], 0.5, [np.inf]):
        with pytest.raises(ValueError, match="tilts"):
            visit_sensitivity(pipeline, X, Y, tilts=tilts)
    with pytest.raises(TypeError, match="must be an IntensityWeightedGLM"):
        visit_sensitivity(LinearRegression(), X, Y, tilts=[0])


def test_displays_draw_the_tilts_the_product_and_a_fit_without_any_weights():
    named = IntensityWeightedGLM(["$a$"], **BOUNDS)
    display = VisitSensitivityDisplay.from_estimator(
        named, X.rename(columns={"arm": "$a$"}), Y, tilts=[-0.5, 0, 0.5], terms="$a$"
    )
    (panel,) = display.ax_
    assert_allclose(panel.lines[0].get_xydata(), display.table.xs("$a$", level="term")["coef"].reset_index())
    assert not panel.title.get_parse_math()
    options = {"outcome_tilt": 0.7, "visit_formula": None, **TREATMENT}
    fitted = model(**options).fit(X, Y)
    assert_allclose(
        WeightsDisplay.from_estimator(fitted, X, Y).weights, literal(D.ones, **options)[1], rtol=1e-7
    )
    curves = MeanCurvesDisplay.from_estimator(fitted, X, Y, times=[3])
    assert_allclose(curves.unweighted.iloc[0, 0], model(visit_formula=None).fit(X, Y).coef_ @ [1, 0.5, 3])
    plt.close("all")
