from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from jackknife import jackknife_se
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score

from visitwise import SamplingWeightedGEE, SequentialOffsetRegressor
from visitwise.datasets import make_sampled_subjects, make_sampled_visits

# R's SOR 0.23.1. It leaves a binary outcome uncorrected, so that entry is two offset fits of R's glm.
REFERENCE = {
    ("binomial", "independence"): (
        [-1.3126787603, 0.4232355261, -0.1198275436, 0.0888028437],
        [0.11868, 0.15642, 0.04104, 0.04745],
    ),
    ("poisson", "independence"): (
        [-1.3198271448, 0.34649980573, -0.092403786197, 0.11106182434],
        [0.096369273341, 0.12476333471, 0.031709619011, 0.037405375373],
    ),
    ("poisson", "exchangeable"): (
        [-1.3119176192, 0.3449643931, -0.10166913806, 0.11893073818],
        [0.093350188241, 0.12090367428, 0.027369424707, 0.031959364456],
    ),
    ("gaussian", "independence"): (
        [-0.025043607368, 0.69176308785, 0.0039406728489, -0.020923652984],
        [0.033095466782, 0.14187326485, 0.0051253102821, 0.019622345905],
    ),
}
TERMS = ["x", "time"]


def load(family):
    X = pd.read_csv(Path(__file__).parents[2] / "data" / f"sampled_{family}.csv")
    return X, X.pop("y").to_numpy()


def regressor(formula=TERMS, **options):
    return SequentialOffsetRegressor(formula, **{"auxiliary_col": "z", "sampling_ratio": "ratio", **options})


def sample_rows(y, logit, rng, **columns):
    """Keep every row with z = 1 and a fifth of the others; each row is a subject."""
    z = rng.random(len(y)) < special.expit(logit)
    keep = z | (rng.random(len(y)) < 0.2)
    return pd.DataFrame({"id": np.arange(len(y)), "time": 0, "z": z, "ratio": 5, **columns})[keep], y[keep]


@pytest.mark.parametrize(("family", "correlation"), REFERENCE)
def test_it_matches_r_without_start_values_or_a_support(family, correlation):
    transform = np.abs if family == "gaussian" else None
    model = regressor(
        "x * time",
        auxiliary_formula="x + time",
        outcome_transform=transform,
        family=family,
        correlation=correlation,
    ).fit(*load(family))
    coef, se = REFERENCE[family, correlation]
    assert_allclose(model.coef_, coef, atol=3e-4)
    assert_allclose(model.summary()["se"], se, rtol=2e-3)


@pytest.mark.parametrize(("main", "interaction"), [(TERMS, ["time"]), (["x"], ["time"])])
def test_the_auxiliary_table_is_an_offset_logistic_regression(main, interaction):
    X, y = load("poisson")
    model = regressor(auxiliary_formula=main, interaction_formula=interaction, family="poisson").fit(X, y)
    design = np.column_stack([np.ones(len(y)), X[main], y, y * X["time"]])
    reference = sm.GLM(X["z"], design, sm.families.Binomial(), offset=np.log(X["ratio"]))
    reference = reference.fit(cov_type="cluster", cov_kwds={"groups": X["id"], "use_correction": False})
    table = model.auxiliary_summary()
    assert list(table.index) == ["Intercept", *main, "h(y)", "h(y):time"]
    assert_allclose(table[["coef", "se"]], np.column_stack([reference.params, reference.bse]), rtol=1e-6)


def test_a_gaussian_fit_equals_the_stacked_equations_written_out():
    X, y = make_sampled_visits(300, exposure_share=0.4, random_state=0)
    y, x, z, ratio = 3 * y, X["x"].to_numpy(), X["z"].to_numpy(), X["ratio"].iloc[0]
    model = regressor("x", outcome_transform=np.square).fit(X, y)
    design, grid = np.column_stack([np.ones(len(y)), x]), np.linspace(-40, 40, 2001)

    def equations(params):
        (level, slope, mean), variance = params[:6].reshape(3, 2) @ [[1, 1], [0, 1]], params[6]
        rho = 1 + (ratio - 1) * special.expit(level[:, None] + slope[:, None] * grid**2)
        law = rho * stats.norm.pdf(grid, mean[:, None], np.sqrt(variance))
        law /= law.sum(axis=1, keepdims=True)
        miss = z - special.expit(level[x] + slope[x] * y**2 + np.log(ratio))
        squares = (y - mean[x]) ** 2 - (law * (grid - mean[:, None]) ** 2).sum(axis=1)[x]
        parts = [design.T * miss, design.T * miss * y**2, design.T * (y - (law @ grid)[x]), squares]
        return pd.DataFrame(np.vstack(parts).T).groupby(X["id"]).sum().to_numpy()

    params = np.r_[model.auxiliary_summary()["coef"], model.coef_, model.dispersion_]
    jacobian = optimize.approx_fprime(params, lambda p: equations(p).sum(axis=0), 1e-7)
    values = np.linalg.solve(jacobian, equations(params).T)
    assert_allclose(values.sum(axis=1), 0, atol=1e-6)
    found = np.r_[model.auxiliary_summary()["se"], model.summary()["se"], model.dispersion_se_]
    assert_allclose(found, np.linalg.norm(values, axis=1), rtol=1e-4)
    assert_allclose(model.score(X, y), r2_score(y, model.predict(X), sample_weight=1 / X["probability"]))


@pytest.mark.parametrize(
    ("family", "correlation"),
    [("binomial", "independence"), ("poisson", "exchangeable"), ("gaussian", "ar1")],
)
def test_errors_agree_with_the_jackknife(family, correlation):
    coef = (-0.5, 0.4, -0.1, 0)
    X, y = make_sampled_subjects(300, family=family, coef=coef, strata=["z", "x"], random_state=0)
    X, y = X[X["time"] < 4], y[X["time"] < 4]
    model = regressor(family=family, correlation=correlation).fit(X, y)

    def estimates(fitted):
        return np.r_[fitted.coef_, fitted.dispersion_]

    se = np.r_[model.summary()["se"], model.dispersion_se_]
    assert_allclose(se, jackknife_se(model, X, y, estimates), rtol=0.1)


def test_counts_in_the_hundreds_are_corrected():
    rng = np.random.default_rng(0)
    x = rng.normal(size=30_000)
    y = rng.poisson(600 * np.exp(0.05 * x))
    X, y = sample_rows(y, (y - 640) / 12, rng, x=x)
    truth, terms = [np.log(600), 0.05], ["Intercept", "x"]
    model = regressor("x", family="poisson").fit(X, y)
    assert model.wald_test(terms, value=truth)["p_value"] > 0.01
    assert (
        SamplingWeightedGEE("x", family="poisson").fit(X, y).wald_test(terms, value=truth)["p_value"] < 1e-50
    )


def test_oversampled_extremes_give_the_populations_coefficients_and_variance():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60_000)
    y = 0.5 * x + 2 * rng.normal(size=len(x))
    X, y = sample_rows(y, 2 * np.abs(y) - 7, rng, x=x)
    model = regressor("x", outcome_transform=np.abs).fit(X, y)
    assert model.wald_test(["Intercept", "x"], value=[0, 0.5])["p_value"] > 0.01
    assert abs(model.dispersion_ - 4) < 3 * model.dispersion_se_ < 0.2
    assert SamplingWeightedGEE("x").fit(X, y).dispersion_ > 6


def test_an_outcome_that_the_terms_give_exactly_has_no_dispersion():
    X, _ = load("gaussian")
    model = regressor(auxiliary_formula="1").fit(X, 1 + 2 * X["time"])
    assert_allclose([*model.coef_, model.dispersion_], [1, 0, 2, 0], atol=1e-9)


@given(
    st.sampled_from([1e-9, 3.0, 1e9]), st.sampled_from([0.0, 1e7]), st.sampled_from(["independence", "ar1"])
)
def test_a_gaussian_outcome_may_have_any_unit_and_origin(unit, origin, correlation):
    X, y = make_sampled_subjects(100, family="gaussian", random_state=0)
    plain = regressor(correlation=correlation).fit(X, y)
    moved = X.assign(time=2020 + X["time"] / 12, x=1e9 * X["x"])
    other = regressor(correlation=correlation).fit(moved, unit * (y + origin))
    assert_allclose(other.predict(moved) / unit - origin, plain.predict(X), atol=1e-5)
    assert_allclose(other.summary()["z"][1:], plain.summary()["z"][1:], rtol=1e-4)
    assert_allclose(other.dispersion_ / unit**2, plain.dispersion_, rtol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_ratio_of_one_gives_the_plain_gee(family):
    X, y = make_sampled_subjects(100, family=family, strata=(), random_state=0)
    options = {"family": family, "correlation": "exchangeable"}
    plain = SamplingWeightedGEE(TERMS, **options).fit(X, y)
    for model in (regressor(sampling_ratio=1, **options), SequentialOffsetRegressor(TERMS, **options)):
        assert_allclose(model.fit(X, y).summary()[["coef", "se"]], plain.summary()[["coef", "se"]], rtol=1e-5)
    with pytest.raises(ValueError, match="has no auxiliary model"):
        model.auxiliary_summary()


def test_swapping_the_codes_of_z_and_inverting_the_ratio_changes_nothing():
    X, y = make_sampled_subjects(200, strata=["z", "x"], random_state=0)
    swapped = X.assign(z=X["z"] == 0, ratio=1 / X["ratio"])
    model = regressor(family="poisson")
    assert_allclose(model.fit(swapped, y).summary(), model.fit(X, y).summary(), rtol=1e-6)


def test_default_terms_leave_out_the_design_and_predict_needs_only_them():
    X, y = load("poisson")
    model = regressor(None, family="poisson").fit(X, y)
    assert model.terms_ == ["Intercept", "x"]
    assert_allclose(model.predict(X[["id", "time", "x"]]), np.exp(model.coef_[0] + model.coef_[1] * X["x"]))


def test_an_arrays_columns_are_named_by_position():
    X, y = load("gaussian")
    by_position = regressor([2, 1], auxiliary_col=3, sampling_ratio=3, id_col=0, time_col=1)
    assert_allclose(by_position.fit(X.to_numpy(), y).coef_, regressor(sampling_ratio=3).fit(X, y).coef_)
    with pytest.raises(ValueError, match="needs whole subjects"):
        by_position.set_params(correlation="ar1").fit(X.to_numpy(), y)


def test_overdispersed_counts_draw_a_warning():
    rng = np.random.default_rng(0)
    y = rng.negative_binomial(2, 0.4, 3000)
    with pytest.warns(UserWarning, match="overdispersed.*SamplingWeightedGEE"):
        regressor("1", family="poisson").fit(*sample_rows(y, y / 2 - 3, rng))


@pytest.mark.filterwarnings("error")
def test_a_working_correlation_warns_of_covariates_that_vary_other_than_time():
    X, y = load("poisson")
    X["dose"] = np.random.default_rng(0).normal(size=len(X))
    regressor("x * np.maximum(time - 2, 0)", family="poisson", correlation="ar1").fit(X, y)
    regressor("x + dose", family="poisson").fit(X, y)
    with pytest.warns(UserWarning, match="vary within subjects: 'dose'"):
        regressor(auxiliary_formula="time + dose", family="poisson", correlation="ar1").fit(X, y)


@pytest.mark.filterwarnings("error")
def test_overdispersion_is_harmless_where_nothing_is_corrected():
    X, y = load("poisson")
    model = SequentialOffsetRegressor(TERMS, family="poisson").fit(X, 3 * y)
    assert_allclose(model.summary(), SamplingWeightedGEE(TERMS, family="poisson").fit(X, 3 * y).summary())


@pytest.mark.filterwarnings("error")
def test_strata_that_are_not_among_the_terms_draw_a_warning():
    X, y = make_sampled_subjects(strata=["z", "x"], exposure_share=0.15, random_state=0)
    regressor(family="poisson").fit(X, y)
    with pytest.warns(UserWarning, match="same terms in formula, so the strata"):
        regressor("time", auxiliary_formula=TERMS, family="poisson").fit(X, y)
    with pytest.warns(UserWarning, match="same terms in auxiliary_formula, so the strata"):
        regressor(auxiliary_formula="time", family="poisson").fit(X, y)


def test_a_factors_levels_may_stand_for_the_intercept():
    X, y = load("poisson")
    cells, contrasts = (regressor(terms, family="poisson").fit(X, y) for terms in ("0 + C(x)", "x"))
    assert_allclose(cells.coef_, np.cumsum(contrasts.coef_), rtol=1e-6)


def test_an_arrays_design_columns_are_no_terms_however_they_are_named():
    X, y = make_sampled_subjects(strata=["z", "x"], random_state=0)
    keys = {"id_col": 0, "time_col": 1, "family": "poisson"}
    array = X[["id", "time", "x", "z", "ratio"]].to_numpy()
    model = regressor(None, auxiliary_col="x3", sampling_ratio="x4", **keys).fit(array, y)
    assert_allclose(model.coef_, regressor("x", family="poisson").fit(X, y).coef_)
    with pytest.raises(ValueError, match="uses the auxiliary variable 'x3'"):
        model.set_params(formula=[2, 3]).fit(array, y)
    array = X[["id", "time", "x", "probability"]].to_numpy()
    assert SamplingWeightedGEE(sampling_probability="x3", **keys).fit(array, y).terms_ == ["Intercept", "x2"]


def test_separation_in_either_stage_is_named():
    X, y = load("binomial")
    with pytest.warns(ConvergenceWarning, match="auxiliary model did not converge.*'h.y.'"):
        regressor(family="binomial").fit(X.assign(z=y), y)
    with pytest.warns(ConvergenceWarning, match="outcome model did not converge.*'x'"):
        regressor(auxiliary_formula="time", family="binomial").fit(X, y * (1 - X["x"]))


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"sampling_ratio": 0}, {}, "sampling_ratio must be .* positive number; got 0"),
        ({"sampling_ratio": -2.0}, {}, "positive number; got -2.0"),
        ({"sampling_ratio": np.nan}, {}, "positive number; got nan"),
        ({"sampling_ratio": None}, {}, "positive number; got None"),
        ({"sampling_ratio": np.ones(3)}, {}, "an array; put it in X"),
        (
            {},
            {"ratio": lambda X: X["ratio"] * (X["id"] != 3)},
            r"'ratio' holds 0.0 in 3 rows of 1 subject \(id 3\)",
        ),
        ({}, {"ratio": lambda X: X["ratio"].where(X["id"] != 3)}, "'ratio' is missing"),
        ({}, {"z": lambda X: X["z"] + 1}, "'z' must be binary, but it holds 2.0 in .* rows"),
        ({}, {"z": lambda X: X["z"].map({0: "no", 1: "yes"})}, "'z' holds text"),
        ({}, {"z": 1}, "'z' is 1 at every visit"),
        ({"auxiliary_col": None}, {}, "sampling_ratio needs auxiliary_col"),
        ({"auxiliary_col": "referred"}, {}, "no column 'referred'"),
        ({"auxiliary_formula": "x + z"}, {}, "auxiliary_formula uses the auxiliary variable 'z'"),
        ({"interaction_formula": "x + I(2 * x)"}, {}, "the auxiliary model are constant or collinear"),
        ({"correlation": "exchangeable"}, {}, "needs whole subjects.*'z' differs"),
        ({"outcome_transform": "abs"}, {}, "must be a function"),
        ({"outcome_transform": lambda y: np.abs(y - y.mean())}, {}, "each outcome on its own"),
        ({"outcome_transform": lambda y: y / y.std()}, {}, "each outcome on its own"),
        ({"outcome_transform": stats.rankdata}, {}, "each outcome on its own"),
        ({"outcome_transform": lambda y: min(y, 2)}, {}, "failed on an array.*numpy.minimum"),
        ({"auxiliary_col": pd.Series([0, 1])}, {}, "auxiliary_col must name the column.*Series"),
        ({"formula": "0 + time"}, {}, "no intercept.*auxiliary_formula"),
        ({"interaction_formula": "0"}, {}, "nothing would be corrected"),
        ({"outcome_transform": np.sum}, {}, "one number for each outcome"),
        ({"outcome_transform": lambda y: np.log(y + 6)}, {}, "NaN or infinite at y = .* observed or not"),
        ({"outcome_transform": lambda y: np.abs(y) + np.sin(1e9 * y)}, {}, "too rough"),
        ({"family": "poisson"}, {}, "must hold counts"),
        ({"family": "binomial"}, {}, "must hold 0 or 1"),
    ],
)
def test_bad_input_is_named(options, change, message):
    X, y = load("gaussian")
    with pytest.raises(ValueError, match=message):
        regressor(**options).fit(X.assign(**change), y)
