import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense_process import DenseProcess
from hypothesis import given
from hypothesis import strategies as st
from jackknife import jackknife_se
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import GridSearchCV

from visitwise import Brownian, CarryForward, LinearMixed, OrnsteinUhlenbeck, TrajectoryModel
from visitwise.datasets import load_pbc, make_marker_survival
from visitwise.model_selection import SubjectKFold

MARKERS = ["x1", "x2"]
UNIT_FREE = [
    Brownian(),
    Brownian(noise=False),
    OrnsteinUhlenbeck(),
    OrnsteinUhlenbeck(random_effects="slope"),
    OrnsteinUhlenbeck(random_effects=None, noise=False),
    LinearMixed(),
]
PROCESSES = [*UNIT_FREE, Brownian(clock="log")]


@pytest.fixture(scope="module")
def X():
    """Has gaps, rows without markers, and subjects' own levels and slopes."""
    X, _ = make_marker_survival(120, missing=0.35, noise=0.3, event_share=0.2, random_state=0)
    level, slope = np.random.default_rng(0).normal(size=(2, 120, 2))[:, X["id"]]
    X[MARKERS] += 0.6 * level + 0.05 * slope * X[["time"]].to_numpy()
    return X


def fit(X, process):
    return TrajectoryModel(MARKERS, covariates="a1", process=process).fit(X)


# R 4.2.2, nlme 3.1-162: lme, and gls with exponential correlation without and with a nugget.
@pytest.mark.parametrize(
    ("process", "log_likelihood", "mean", "others"),
    [
        (
            LinearMixed(),
            -1525.9249524335,
            [0.47356726265, 0.17738246065, 0.00044439675864],
            {"noise_var": 0.34901159282**2},
        ),
        (
            OrnsteinUhlenbeck(random_effects=None, noise=False),
            -1618.4385706927,
            [0.59533142842, 0.091659568531, -0.00027602980292],
            {"stationary_var": 1.2161806471**2, "rate": 0.10277479023},
        ),
        (
            OrnsteinUhlenbeck(random_effects=None),
            -1499.1062547898,
            [0.5100963, 0.11074821381, 0.00084038741036],
            {"stationary_var": 1.1986638698**2, "noise_var": 0.24065093906**2, "rate": 0.041909352241},
        ),
    ],
)
def test_pbc_fits_match_nlme(process, log_likelihood, mean, others):
    model = TrajectoryModel(["log_bili"], covariates="age", process=process).fit(load_pbc().data)
    coef = model.summary()["coef"]
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-6)
    assert_allclose(coef.iloc[:3], mean, rtol=1e-3)
    assert_allclose(coef[[f"{name}(log_bili)" for name in others]], list(others.values()), rtol=1e-3)


@pytest.mark.parametrize("process", PROCESSES, ids=repr)
def test_the_filter_equals_direct_conditioning_of_the_joint_normal(X, process):
    model = fit(X, process)
    dense, few = DenseProcess(model), X[X["id"] < 8]
    assert few[MARKERS].isna().all(axis=1).any()
    total = sum(dense.log_likelihood(rows) for _, rows in X.groupby("id"))
    assert model.log_likelihood_ == pytest.approx(total, abs=1e-7)
    assert model.score(X) == pytest.approx(total, abs=1e-7)

    predicted, filled, residuals = model.predict(few), model.transform(few), model.residuals(few)
    for i, row in few.iterrows():
        own = few[few["id"] == row["id"]]
        mean, covariance = dense.forecast(own[own["time"] < row["time"]], row["time"], row["a1"])
        noise = [dense.values.get(f"noise_var({m})", 0) for m in MARKERS]
        assert_allclose(predicted[i], mean, atol=1e-8)
        assert_allclose(
            residuals.loc[i], (row[MARKERS] - mean) / np.sqrt(np.diag(covariance) + noise), atol=1e-7
        )
        now, _ = dense.forecast(own[own["time"] <= row["time"]], row["time"], row["a1"])
        assert_allclose(filled.loc[i, MARKERS], np.where(row[MARKERS].isna(), now, row[MARKERS]), atol=1e-8)

    means, covariances = model.forecast(few, [2.05, 40], landmark=9)
    assert len(means) == 16
    for (subject, time), mean, covariance in zip(means.index, means.to_numpy(), covariances, strict=True):
        own = few[(few["id"] == subject) & (few["time"] <= min(time, 9))]
        expected = dense.forecast(own, time, own["a1"].iloc[0])
        assert_allclose(mean, expected[0], atol=1e-8)
        assert_allclose(covariance, expected[1], atol=1e-8)


@pytest.mark.parametrize(
    "process", [Brownian, lambda **settings: OrnsteinUhlenbeck(random_effects=None, **settings)]
)
def test_the_noise_free_form_has_the_likelihood_of_the_transition_densities(process):
    X, _ = make_marker_survival(60, random_state=1)
    model = fit(X, process(noise=False, condition_on_first=True))
    dense = DenseProcess(model)
    diffusion, total = dense.matrix("diffusion", MARKERS), 0.0
    rates = np.array([dense.values.get(f"rate({m})", 1e-12) for m in MARKERS])
    for _, rows in X.groupby("id"):
        deviation = rows[MARKERS].to_numpy() - dense.law(rows["time"].to_numpy(), rows["a1"])[0].reshape(
            -1, 2
        )
        for k, gap in enumerate(np.diff(rows["time"])):
            both = np.add.outer(rates, rates)
            law = stats.multivariate_normal(
                np.exp(-rates * gap) * deviation[k], diffusion * -np.expm1(-both * gap) / both
            )
            total += law.logpdf(deviation[k + 1])
    assert model.log_likelihood_ == pytest.approx(total, abs=1e-6)


def test_terms_that_cancel_from_brownian_steps_are_fitted_to_the_first_visits():
    X, _ = make_marker_survival(60, random_state=1)
    coef = fit(X, Brownian(noise=False, condition_on_first=True)).summary()["coef"]
    first = X[X["time"] == 0]
    assert_allclose(coef[["x1: a1", "x1: Intercept"]], np.polyfit(first["a1"], first["x1"], 1))


def test_carry_forward_keeps_the_last_value_and_starts_from_the_training_mean(X):
    model = fit(X, CarryForward())
    carried = X.groupby("id")[MARKERS].ffill()
    assert_allclose(model.transform(X)[MARKERS], carried.fillna(X[MARKERS].mean()))
    assert_allclose(model.predict(X), carried.groupby(X["id"]).shift().fillna(X[MARKERS].mean()))
    assert model.score(X) == -np.inf


def test_errors_agree_with_the_jackknife():
    X, _ = make_marker_survival(
        300, drift="deterministic", event_share=0, missing=0.3, noise=0.3, random_state=2
    )
    X[MARKERS] -= 0.03 * X[["time"]].to_numpy() ** 2
    model = fit(X, Brownian(condition_on_first=True))
    assert_allclose(model.summary()["se"], jackknife_se(model, X), rtol=0.1)


def test_intervals_cover_the_truth_despite_informative_visits_and_gaps():
    truth = pd.Series(
        {"rate(x1)": 0.5, "x1: a1": 0.02, "x2: a2": 0.5, "x2: Intercept": 6, "diffusion_corr(x1, x2)": 0.5}
    )
    model = TrajectoryModel(MARKERS, process=OrnsteinUhlenbeck("a1 + a2", noise=False, random_effects=None))
    z = []
    for seed in range(100):
        table = model.fit(make_marker_survival(event_share=0, missing=0.3, random_state=seed)[0]).summary()
        z.append((table["coef"] - truth)[truth.index] / table["se"][truth.index])
    assert np.abs(np.mean(z, axis=0)).max() < 0.35
    assert 0.92 <= np.mean(np.abs(z) < 1.96) <= 0.98


@given(
    st.sampled_from([*UNIT_FREE, CarryForward()]),
    st.integers(0, 999),
    st.sampled_from([1 / 365.25, 1, 86400]),
    st.sampled_from([0, 2000]),
)
def test_forecasts_do_not_depend_on_row_order_ids_or_units(X, process, seed, unit, origin):
    rng = np.random.default_rng(seed)
    order, ids = rng.permutation(len(X)), rng.permutation(120)
    other = X.assign(
        id=[f"p{i}" for i in ids[X["id"]]],
        time=(X["time"] + origin) * unit,
        a1=X["a1"] * 1e9,
        x2=X["x2"] / 1e6,
    )
    other = other.iloc[order]
    assert_allclose(
        fit(other, process).predict(other) * [1, 1e6], fit(X, process).predict(X)[order], atol=1e-5
    )


@given(st.sampled_from(PROCESSES), st.floats(0, 20))
def test_later_rows_change_nothing_that_is_filled_in(X, process, time):
    model, early = fit(X, process), X["time"] <= time
    changed = X.assign(x1=X["x1"].where(early, 99.0))
    assert_allclose(model.transform(changed)[early], model.transform(X[early]), rtol=1e-12)


def test_a_row_without_markers_is_no_visit_on_the_log_clock(X):
    padded = pd.concat([X, X.assign(time=X["time"] - 0.03, x1=np.nan, x2=np.nan)])
    assert fit(padded, Brownian(clock="log")).log_likelihood_ == pytest.approx(
        fit(X, Brownian(clock="log")).log_likelihood_
    )


def test_variances_of_zero_are_ordinary_results():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.repeat(np.arange(80), 6), "time": np.tile(np.arange(6.0), 80)})
    # Steps that alternate in sign leave no room for any variance between subjects or over time.
    X["x1"] = np.tile([1, -1], 240) * np.repeat(rng.normal(size=80), 6)
    for process in (Brownian(), LinearMixed(), OrnsteinUhlenbeck()):
        model = TrajectoryModel(process=process).fit(X)
        residual = X["x1"] - np.polyval(np.polyfit(X["time"], X["x1"], 1), X["time"])
        assert model.log_likelihood_ == pytest.approx(
            stats.norm(0, residual.std(ddof=0)).logpdf(residual).sum(), abs=1e-3
        )
        assert np.isfinite(model.forecast(X, 9)[1]).all()
        assert np.isfinite(model.summary()["se"].iloc[:2]).all()


def test_a_pilot_sample_speeds_a_large_fit_without_changing_it(monkeypatch):
    X, _ = make_marker_survival(2400, missing=0.3, noise=0.2, random_state=0)
    first = fit(X, Brownian()).summary()
    renamed = fit(X.assign(id=np.random.default_rng(0).permutation(2400)[X["id"]]), Brownian()).summary()
    assert_allclose(renamed, first, rtol=1e-7, atol=1e-12)
    monkeypatch.setattr("visitwise._numerics.markers.gaussian.fit._PILOT_SUBJECTS", 9999)
    second = fit(X, Brownian()).summary()
    assert ((first["coef"] - second["coef"]).abs() < 1e-3 * first["se"]).all()
    assert_allclose(first["se"], second["se"], rtol=1e-4)


def test_transform_keeps_the_kind_of_table_and_every_other_column(X):
    X = X.assign(note="kept").set_axis(np.arange(len(X))[::-1])
    model = fit(X, None)
    filled = model.transform(X)
    pd.testing.assert_frame_equal(filled.drop(columns=MARKERS), X.drop(columns=MARKERS))
    assert X["x1"].isna().any()
    assert_allclose(model.transform(pl.from_pandas(X)).select(MARKERS).to_numpy(), filled[MARKERS])
    array = X.drop(columns="note").to_numpy()
    by_position = TrajectoryModel([2, 3], covariates=[4], id_col=0, time_col=1).fit_transform(array)
    assert_allclose(by_position[:, 2:4], filled[MARKERS])


def test_a_search_finds_the_process_that_made_the_data():
    X, _ = make_marker_survival(200, event_share=0, random_state=0)
    grid = [
        {"process__noise": [True, False]},
        {"process": [LinearMixed(), OrnsteinUhlenbeck(random_effects=None)]},
    ]
    search = GridSearchCV(TrajectoryModel(MARKERS, covariates="a1 + a2"), grid, cv=SubjectKFold(3)).fit(X)
    assert search.best_params_ == {"process": OrnsteinUhlenbeck(random_effects=None)}


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({"x2": np.nan}, {}, "'x2' is never measured"),
        ({"x2": 1.0}, {}, "'x2' is constant"),
        ({"x2": lambda X: X["a2"]}, {}, "'x2' never changes"),
        ({"x2": lambda X: 2 * X["x1"]}, {}, "collinear.*'x1', 'x2'"),
        ({"x2": lambda X: X["time"]}, {}, "collinear.*'time', 'x2'"),
        ({}, {"covariates": "x1"}, "'x1' is listed twice, or is also a covariate"),
        ({}, {"process": "brownian"}, "process must be an instance"),
        ({}, {"process": Brownian(clock="square")}, "clock must be one of"),
        ({}, {"id_col": "patient"}, "no column 'patient'.*id_col"),
    ],
)
def test_a_model_without_a_maximum_is_refused_by_name(X, change, settings, message):
    with pytest.raises(ValueError, match=message):
        TrajectoryModel(MARKERS, **settings).fit(X.assign(**change))


def test_markers_that_are_never_repeated_give_a_warning(X):
    with pytest.warns(UserWarning, match="No subject has two measurements of 'x1'"):
        TrajectoryModel(["x1"]).fit(X[X["time"] == 0])


def test_a_marker_of_durations_is_filled_with_durations(X):
    durations = X.assign(x1=pd.to_timedelta(X["x1"], unit="D"))
    filled = fit(durations, None).transform(durations)["x1"]
    assert_allclose(filled / pd.Timedelta(days=1), fit(X, None).transform(X)["x1"], atol=1e-6)
