import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from jackknife import jackknife_se
from numpy.testing import assert_allclose
from visit_cohorts import BOUNDS, Dense, lagged_cohort, literal_covariance, root, stack, tied_cohort

from visitwise import IntensityWeightedGLM, MomentFunction, MomentRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GAP = "I(time - lag(time))"
SIGMA = np.array([[0.2, 0.1], [0.1, 0.25]])


def reverting_cohort(n_subjects, seed=0):
    """Two markers that revert to 5 and 6 at the rate 0.5; a high first one hastens the next visit."""
    rng = np.random.default_rng(seed)
    value, time, rows = np.array([5, 6]) + rng.normal(size=(n_subjects, 2)), np.zeros(n_subjects), []
    for _ in range(6):
        rows.append(np.c_[np.arange(n_subjects), time, value])
        gap = (0.2 + rng.exponential(size=n_subjects) * np.exp(-0.5 * (value[:, 0] - 5)))[:, None]
        shock = rng.multivariate_normal([0, 0], SIGMA, n_subjects) * np.sqrt(1 - np.exp(-gap))
        value, time = [5, 6] + np.exp(-0.5 * gap) * (value - [5, 6]) + shock, time + gap[:, 0]
    X = pd.DataFrame(np.vstack(rows), columns=["id", "time", "a", "b"])
    return X, X[["a", "b"]]


def reverting_mean(params, data):
    level, last = np.array([params["level_a"], params["level_b"]]), np.c_[data["lag(a)"], data["lag(b)"]]
    return level + np.exp(-params["rate"] * data[GAP])[:, None] * (last - level)


def reverting_covariance(params, data):
    stationary = [[params["aa"], params["ab"]], [params["ab"], params["bb"]]]
    return np.multiply.outer(1 - np.exp(-2 * params["rate"] * data[GAP]), stationary)


def reverting_model(**options):
    mean = MomentFunction(
        reverting_mean, terms=f"{GAP} + lag(a) + lag(b)", start={"level_a": 1, "level_b": 1, "rate": 1}
    )
    covariance = MomentFunction(reverting_covariance, terms=GAP, start={"aa": 1, "ab": 0, "bb": 1})
    return MomentRegressor(mean, covariance=covariance, condition_on_first=True, **options)


def dying_cohort(n_subjects, seed=0):
    """Monthly costs with the mean 1 throughout; a high cost raises the hazard of the next month."""
    rng = np.random.default_rng(seed)
    cost = 1 + 0.8 * rng.normal(size=(n_subjects, 1)) + 0.6 * rng.normal(size=(n_subjects, 6))
    wait = rng.exponential(size=cost.shape) / (0.08 * np.exp(0.5 * cost))
    death = np.where(wait < 1, np.arange(6) + wait, np.inf).min(axis=1)
    end = np.minimum(death, rng.choice([3, 5, 5, 5], n_subjects))
    subject, month = np.nonzero(np.arange(6) <= end[:, None])
    X = pd.DataFrame({"id": subject, "time": month, "cost": cost[subject, month]})
    return X.assign(end=end[subject], died=(death == end)[subject]), X["cost"]


SURVIVAL = {"survival_formula": "lag(cost)", "event_col": "died", "end_of_followup": "end"}


def test_weighted_estimates_and_errors_equal_the_literal_equations():
    X, y = tied_cohort()
    d, both = Dense(X, y), np.c_[y, np.where(X["time"] % 4 == 1, np.nan, np.log(y) + X["z"])]
    outcomes, seen = [d.y, np.log(d.y + ~d.visit) + d.z], [d.visit, d.visit & (d.time % 4 != 1)]
    terms, spread = stack(1 + 0 * d.x, d.x), stack(1 + 0 * d.x, d.arm)

    def estimate(subjects):
        weights = (
            d.weights(stack(d.z, d.n_visits), stack(d.z)[:, :, :0], subjects)[0]
            * subjects[:, None]
            * (1 + d.arm)
        )

        def equations(params):
            params = params.reshape(5, 2)
            miss = [outcomes[j] - terms @ params[j] for j in range(2)]
            parts = [np.einsum("it,itp->p", weights * seen[j] * miss[j], terms) for j in range(2)]
            for own, (j, k) in zip(params[2:], [(0, 0), (0, 1), (1, 1)], strict=True):
                excess = miss[j] * miss[k] - spread @ own
                parts.append(np.einsum("it,itp->p", weights * seen[j] * seen[k] * excess, spread))
            return np.concatenate(parts)

        return root(equations, np.zeros(10))

    model = MomentRegressor(
        "x", covariance="arm", row_weight="I(1 + arm)", visit_formula="z + n_visits()", **BOUNDS
    ).fit(X, both)
    assert model.terms_[2:8] == [
        "y1: Intercept",
        "y1: x",
        "var(y0)",
        "var(y0): arm",
        "cov(y0, y1)",
        "cov(y0, y1): arm",
    ]
    assert_allclose(model.coef_, estimate(d.ones), atol=1e-8)
    assert_allclose(model.covariance_, literal_covariance(estimate, len(d.ones)), rtol=1e-5, atol=1e-10)


def test_a_marginal_mean_equals_the_weighted_glm():
    X, y = lagged_cohort(80)
    shared = {"visit_formula": "lag(a)", "end_of_followup": 6}
    glm = IntensityWeightedGLM("time + I(time**2) + arm", stabilize=False, **shared).fit(X, y["a"])
    model = MomentRegressor("time + I(time**2) + arm", **shared).fit(X, y["a"])
    pd.testing.assert_frame_equal(model.summary().drop("var(a)"), glm.summary())
    assert_allclose(model.score(X, y["a"]), glm.score(X, y["a"]))


def test_a_known_mean_and_covariance_are_recovered_when_visits_depend_on_the_outcome():
    X, y = lagged_cohort(20_000)
    model = MomentRegressor("arm", visit_formula="arm + lag(a)", end_of_followup=6).fit(X, y)
    table = pd.concat([model.summary(), model.correlation_summary()])
    assert (np.abs(table["coef"] - [1, 0.5, 0, -1, 1, 0.4, 2, 0.4 / np.sqrt(2)]) < 3 * table["se"]).all()
    assert model.set_params(visit_formula=None).fit(X, y).summary().loc["a: Intercept", "ci_low"] > 1.1


@pytest.mark.parametrize("working_variance", ["constant", "model"])
def test_conditional_moments_that_share_a_parameter_are_recovered_without_weights(working_variance):
    X, y = reverting_cohort(2000)
    model = pickle.loads(pickle.dumps(reverting_model(working_variance=working_variance).fit(X, y)))
    table = model.summary()
    assert (np.abs(table["coef"] - [5, 6, 0.5, 0.2, 0.1, 0.25]) < 3 * table["se"]).all()
    later = X["time"] > 0
    assert np.isnan(model.predict(X)[~later]).all()
    expected = np.multiply.outer(1 - np.exp(-X.groupby("id")["time"].diff()[later].to_numpy()), SIGMA)
    assert_allclose(model.predict_covariance(X)[later], expected, rtol=0.1)


def test_functions_give_what_the_same_formulas_give():
    X, y = reverting_cohort(60)
    formulas = MomentRegressor(
        {"a": "0", "b": f"0 + {GAP}"},
        covariance=f"0 + {GAP}",
        offset={"a": "lag(a)", "b": "lag(b)"},
        condition_on_first=True,
    )

    def mean(params, data):
        return np.c_[data["lag(a)"], data["lag(b)"] + params["drift"] * data[GAP]]

    functions = reverting_model()
    functions.set_params(mean__function=mean, mean__start={"drift": 0})
    functions.set_params(
        covariance__function=lambda p, d: np.multiply.outer(d[GAP], [[p["aa"], p["ab"]], [p["ab"], p["bb"]]])
    )
    for working_variance in ("constant", "model"):
        one, other = (
            model.set_params(working_variance=working_variance).fit(X, y) for model in (formulas, functions)
        )
        assert_allclose(one.summary(), other.summary(), rtol=1e-5)
        assert_allclose(
            other.correlation_summary(X), np.repeat(one.correlation_summary(), 300, axis=0), rtol=1e-5
        )
    # With the model's variances, the estimate is the mean of the squared steps per unit of time.
    steps = X.groupby("id")[["a", "time"]].diff()
    assert_allclose(one.coef_[1], (steps["a"] ** 2 / steps["time"]).mean())
    assert_allclose(one.score(X, y[["b", "a"]]), one.score(X, y))


def test_errors_of_functions_and_correlations_agree_with_the_jackknife():
    X, y = reverting_cohort(60)
    model = reverting_model(working_variance="model").fit(X, y)
    found = list(zip(model.terms_, model.coef_, strict=True))
    model.set_params(mean__start=dict(found[:3]), covariance__start=dict(found[3:]))
    one = X[X["id"] == 0][:2]
    expected = jackknife_se(model, X, y, lambda fit: np.r_[fit.coef_, fit.correlation_summary(one)["coef"]])
    assert_allclose(np.r_[model.summary()["se"], model.correlation_summary(one)["se"]], expected, rtol=0.1)


@pytest.mark.parametrize("conditional", [False, True])
def test_survival_weights_and_their_errors_equal_a_pooled_cloglog_fit(conditional):
    X, y = dying_cohort(40)
    periods = X[X["time"] < np.minimum(X["end"], 5)]
    fatal = periods["died"] & (periods["end"] < periods["time"] + 1)
    periods = periods[fatal.groupby(periods["time"]).transform("any")]
    fatal, terms = fatal[periods.index], np.c_[pd.get_dummies(periods["time"]), periods["cost"]]
    rows = (X["time"] > 0) | (not conditional)

    def hazard_fit(subjects):
        family = sm.families.Binomial(sm.families.links.CLogLog())
        return (
            sm.GLM(fatal.to_numpy(float), terms, family, var_weights=subjects[periods["id"]])
            .fit(tol=1e-14)
            .params
        )

    def estimate(subjects):
        hazard = pd.Series(np.exp(terms @ hazard_fit(subjects)), periods.index).reindex(X.index, fill_value=0)
        total = (
            (hazard if conditional else hazard.groupby(X["id"]).cumsum()).groupby(X["id"]).shift(fill_value=0)
        )
        weights = (np.exp(total) * subjects[X["id"]])[rows]
        mean = np.average(y[rows], weights=weights)
        return np.r_[mean, np.average((y[rows] - mean) ** 2, weights=weights), hazard_fit(subjects)[-1]]

    model = MomentRegressor("1", condition_on_first=conditional, **SURVIVAL).fit(X, y)
    table = pd.concat([model.summary(), model.survival_summary()])
    assert_allclose(table["coef"], estimate(np.ones(40)), rtol=1e-6)
    if not conditional:
        assert_allclose(table["se"] ** 2, np.diag(literal_covariance(estimate, 40)), rtol=1e-3)
    # The weighted mean explains nothing only if score rebuilds the same weights.
    assert abs(model.score(X, y)) < 1e-12


def test_survival_weights_give_the_mean_that_deaths_hide():
    X, y = dying_cohort(20_000)
    model = MomentRegressor("time", **SURVIVAL).fit(X, y)
    table = pd.concat([model.summary(), model.survival_summary()])
    assert (np.abs(table["coef"] - [1, 0, 1, 0.5]) < 3 * table["se"]).all()
    months = X.assign(time=X["time"] / 12 + 2020, end=X["end"] / 12 + 2020)
    assert_allclose(MomentRegressor("time", **SURVIVAL).fit(months, y).predict(months), model.predict(X))
    assert model.set_params(survival_formula=None).fit(X, y).summary().loc["time", "ci_high"] < -0.03


def test_a_survival_covariate_that_only_survivors_update_gets_a_warning():
    with pytest.warns(UserWarning, match=r"only for those who survive.*lag\(cost\)"):
        MomentRegressor("1", **SURVIVAL).set_params(survival_formula="cost").fit(*dying_cohort(100))


def test_a_variance_below_zero_gets_a_warning():
    X, y = dying_cohort(100)
    with pytest.warns(UserWarning, match="fitted variance is not positive"):
        MomentRegressor("1", covariance="time").fit(X, y * np.where(X["time"] == 0, 50, 1))


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        (SURVIVAL, {"time": lambda X: X["time"] ** 0.9}, "regular time grid"),
        (SURVIVAL, {"died": False}, "marks no death"),
        (SURVIVAL, {"died": 2}, "event column 'died' holds 2"),
        ({"survival_formula": "lag(cost)"}, {}, "needs end_of_followup"),
        ({"mean": {"price": "time"}}, {}, "one entry for each outcome, 'cost'"),
        ({"offset": "time + end"}, {}, "offset must be one numeric column"),
        ({"row_weight": "cost"}, {}, "row_weight must be finite, not negative"),
        ({"mean": np.exp}, {}, "MomentFunction"),
        ({"mean": MomentFunction(lambda p, d: d["age"], terms="time", start={"a": 1})}, {}, "reads 'age'"),
        ({"mean": MomentFunction(lambda p, d: np.ones(3), start={"a": 1})}, {}, "must return shape"),
        ({"mean": MomentFunction(lambda p, d: np.log(p["a"]), start={"a": 0})}, {}, "start values"),
        (
            {"mean": MomentFunction(lambda p, d: p["a"] + p["b"], start={"a": 1, "b": 2})},
            {},
            "collinear.*'a', 'b'",
        ),
    ],
)
def test_bad_input_is_named(options, change, message):
    X, y = dying_cohort(50)
    with pytest.raises(ValueError, match=message):
        MomentRegressor("time").set_params(**options).fit(X.assign(**change), y)


def test_a_conditional_prediction_is_nan_until_its_outcome_has_a_history():
    X, y = reverting_cohort(30)
    model = MomentRegressor("1", offset={"a": "lag(a)", "b": "lag(b)"}, condition_on_first=True).fit(X, y)
    enrolled = pd.DataFrame({"id": 1, "time": range(4), "a": [np.nan, 5, 5, 5], "b": [np.nan, np.nan, 6, 6]})
    known = np.array([[0, 0], [0, 0], [1, 0], [1, 1]], dtype=bool)
    assert (np.isfinite(model.predict(enrolled)) == known).all()
    assert (np.isfinite(model.predict_covariance(enrolled)) == (known[:, None] & known[:, :, None])).all()
    assert model.correlation_summary(enrolled).index.get_level_values("row").tolist() == [3]


def test_a_gap_that_is_cut_short_by_a_row_with_no_outcome_gets_a_warning_whose_mend_works():
    def fit(X, gap):
        model = MomentRegressor(
            f"0 + {gap}", covariance=f"0 + {gap}", offset="lag(a)", condition_on_first=True
        )
        return model.fit(X, X["a"]).coef_

    X, _ = reverting_cohort(30)
    updated = pd.concat([X.assign(seen=X["time"]), X.assign(time=X["time"] + 0.1, a=np.nan)])
    with pytest.warns(UserWarning, match="150 rows of 30 subjects.*gap since its last value is too short"):
        fit(updated, GAP)
    assert_allclose(fit(updated, "I(time - lag(seen))"), fit(X, GAP))
