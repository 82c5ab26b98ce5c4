import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from jackknife import jackknife_se
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_tweedie_score
from visit_cohorts import BOUNDS, Dense, lagged_cohort, literal_covariance, root, stack, tied_cohort

from visitwise import IntensityWeightedGLM
from visitwise.datasets import load_phenobarb, make_informative_visits

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, Y = tied_cohort()

# IrregLong 0.4.0's iiwgee (Efron); survival's coxph with geepack's geeglm (Breslow).
PHENOBARB = {
    "efron": (
        [-2.2745344583, -2.6733060815, -2.9998212177],
        [0.40497052507, 0.37398477084, 0.46762256846],
        [9.5321178311, -0.09041853062, 6.7658328662],
        [2.1998734937, 0.013742689812, 0.86870571453],
    ),
    "breslow": (
        [-2.2548909687, -2.6512515834, -2.9777775531],
        [0.40739176742, 0.37626740867, 0.46981461208],
        [9.6368757743, -0.090145926584, 6.7353554049],
        [2.1697312602, 0.013731308885, 0.86240065891],
    ),
}


@pytest.mark.parametrize("ties", PHENOBARB)
def test_phenobarb_matches_r(ties):
    bands = "I((lag(y) > 0) & (lag(y) <= 20)) + I((lag(y) > 20) & (lag(y) <= 30)) + I(lag(y) > 30)"
    model = IntensityWeightedGLM(
        "time + log(time)", visit_formula=bands, stabilize=False, end_of_followup=384, ties=ties
    )
    with pytest.warns(UserWarning, match=r"after end_of_followup are left out: 1 row of 1 subject \(id 18\)"):
        model.fit(*load_phenobarb(return_X_y=True))
    visits, outcome = model.visit_model_.summary(), model.summary(known_weights=True)
    assert_allclose(
        [visits["coef"], visits["se"], outcome["coef"], outcome["se"]], PHENOBARB[ties], rtol=1e-7
    )


@pytest.mark.parametrize(
    ("family", "link"),
    [
        *[("gaussian", link) for link in ("identity", "log")],
        *[("binomial", link) for link in ("logit", "probit", "log", "identity")],
        *[(family, link) for family in ("poisson", "gamma") for link in ("log", "identity")],
    ],
)
def test_without_a_visit_formula_it_is_statsmodels_gee(family, link):
    rows, y = X[~np.isnan(Y)].assign(shift=lambda rows: 0.01 * rows["z"]), Y[~np.isnan(Y)]
    y = y / 6 if family == "binomial" else y
    model = IntensityWeightedGLM("arm + time", family=family, link=link, offset="shift").fit(rows, y)
    kind = getattr(sm.families, family.title())(getattr(sm.families.links, link.title())())
    with warnings.catch_warnings(action="ignore"):  # that a link can leave the family's range
        gee = sm.GEE(y, sm.add_constant(rows[["arm", "time"]]), rows["id"], family=kind, offset=rows["shift"])
        expected = gee.fit(ctol=1e-12, maxiter=200)
    assert_allclose(model.coef_, expected.params, rtol=1e-6)
    assert_allclose(model.covariance_, expected.cov_params(), rtol=1e-6)
    assert_allclose(model.predict(rows), expected.fittedvalues, rtol=1e-6)


def test_estimates_errors_and_score_equal_the_literal_equation():
    d = Dense(X, Y)
    terms = stack(1 + 0 * d.x, d.arm, d.x, d.time)

    def weights(subjects):
        return d.weights(stack(d.z, d.last_y), stack(d.arm, d.x), subjects)[0] * d.visit / (1 + d.time)

    def estimate(subjects):
        w = weights(subjects) * subjects[:, None]
        return root(lambda coef: np.einsum("it,itp->p", w * (d.y - np.exp(terms @ coef)), terms), np.zeros(4))

    model = IntensityWeightedGLM(
        "arm + x + time",
        visit_formula="z + lag(y)",
        family="poisson",
        time_weight=lambda t: 1 / (1 + t),
        **BOUNDS,
    ).fit(X, Y)
    assert_allclose(model.coef_, estimate(d.ones), atol=1e-8)
    assert_allclose(model.covariance_, literal_covariance(estimate, len(d.ones)), rtol=1e-5)
    unstabilised = d.weights(stack(d.z, d.last_y), terms[:, :, :0], d.ones)[0] / (1 + d.time)
    mean, w = np.exp(terms @ model.coef_)[d.visit], unstabilised[d.visit]
    assert_allclose(
        model.score(X, Y), d2_tweedie_score(d.y[d.visit], mean, sample_weight=w, power=1), rtol=1e-7
    )


@pytest.mark.parametrize(
    ("options", "binary"),
    [({"truncate": 0.9, "stabilize": False}, False), ({"family": "binomial", "link": "probit"}, True)],
)
def test_errors_agree_with_the_jackknife(options, binary):
    X, y = lagged_cohort(150, baseline=True)
    y = (y["a"] > 1) if binary else y["a"]
    model = IntensityWeightedGLM("arm + time", visit_formula="arm + lag(a)", end_of_followup=6, **options)
    assert_allclose(model.fit(X, y).summary()["se"], jackknife_se(model, X, y), rtol=0.1)


def test_the_weights_remove_the_bias_that_the_gee_has():
    X, y = lagged_cohort(10_000)
    model = IntensityWeightedGLM("arm", visit_formula="arm + lag(y)", end_of_followup=6)
    table = model.fit(X, y["a"]).summary()
    assert (np.abs(table["coef"] - [1, 0.5]) < 3 * table["se"]).all()
    assert model.set_params(visit_formula=None).fit(X, y["a"]).summary()["ci_low"].iloc[0] > 1.1


def test_the_simulator_has_the_probit_truth_that_it_states():
    X, y = make_informative_visits(10_000, updates_per_unit=2, random_state=0)
    model = IntensityWeightedGLM(
        "x + time", visit_formula="x + z", family="binomial", link="probit", end_of_followup="end"
    )
    truth = np.array([2, 1, -1]) * np.sqrt(3) / np.pi
    assert model.fit(X, y).wald_test(model.terms_, value=truth)["p_value"] > 0.001
    assert model.visit_model_.wald_test(["x", "z"], value=[0.2, 0.3])["p_value"] > 0.001


def test_visits_that_depend_on_the_outcome_terms_alone_give_the_gee_and_its_errors():
    weighted = IntensityWeightedGLM("arm + x + time", visit_formula="arm + x", **BOUNDS).fit(X, Y)
    assert_allclose(weighted.summary(), IntensityWeightedGLM("arm + x + time").fit(X, Y).summary(), rtol=1e-7)
    assert_allclose(weighted.effective_sample_size_, (~np.isnan(Y)).sum())


def test_a_column_that_is_a_function_of_time_does_not_upset_the_stabiliser():
    X, y = lagged_cohort(100)
    model = IntensityWeightedGLM("arm + I(time**2)", visit_formula="lag(y)", end_of_followup=6)
    expected = model.fit(X, y["a"]).summary()
    assert_allclose(
        model.set_params(formula="arm + square").fit(X.assign(square=X["time"] ** 2), y["a"]).summary(),
        expected,
    )


def test_splines_and_factors_without_an_intercept_span_the_same_model():
    model = IntensityWeightedGLM("C(arm) + bs(time, df=4)", visit_formula="z", **BOUNDS)
    expected = model.fit(X, Y).predict(X)
    assert_allclose(model.set_params(formula="0 + C(arm) + bs(time, df=4)").fit(X, Y).predict(X), expected)


def test_a_category_of_subjects_who_never_came_does_not_stop_the_fit():
    sites = X.assign(site=np.where(X["id"] < 2, "closed", np.where(X["arm"], "north", "south")))
    model = IntensityWeightedGLM("site", visit_formula="z", **BOUNDS).fit(sites, Y)
    assert model.terms_ == ["Intercept", "site[T.south]"]


def test_separation_names_the_term():
    y = np.where(np.isnan(Y), np.nan, (Y > 1.3) & (X["arm"] == 0))
    with pytest.warns(ConvergenceWarning, match="'arm'"):
        IntensityWeightedGLM("arm + x", family="binomial").fit(X, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binomial"}, "must hold 0, 1 or proportions.*Divide counts"),
        ({"family": "poisson", "link": "logit"}, "With family='poisson', link must be one of"),
        ({"truncate": 95}, "truncate is the quantile"),
        ({"stabilize": "arm"}, "stabilize must be one of"),
        ({"time_weight": "time"}, "time_weight must be a function"),
        ({"time_weight": lambda t: 5 - t}, r"time_weight must be finite, not negative.*\d+ rows"),
        ({"formula": "lag(y)"}, "Only a visit formula"),
        ({"formula": "arm + I(1 - arm)"}, "constant or collinear"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        IntensityWeightedGLM("arm", visit_formula="z", **BOUNDS).set_params(**options).fit(X, Y)


def test_an_offset_may_be_a_term_and_its_column_is_then_no_covariate():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=200), "exposure": rng.uniform(1, 5, 200)})
    counts = rng.poisson(rows["exposure"] * np.exp(0.3 * rows["x"]))
    model = IntensityWeightedGLM(family="poisson", offset="log(exposure)", id_col=None, time_col=None)
    reference = sm.GLM(counts, sm.add_constant(rows["x"]), sm.families.Poisson(), exposure=rows["exposure"])
    assert_allclose(model.fit(rows, counts).predict(rows), reference.fit().mu, rtol=1e-6)
    assert model.terms_ == ["Intercept", "x"]
