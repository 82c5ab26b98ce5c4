"""`MultiScale` against direct conditioning, by its invariances, and in simulations with a known truth."""

import pickle

import multiscale as study
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg, stats
from sklearn.base import clone

from visitwise import Brownian, CarryForward, MultiScale, TrajectoryModel
from visitwise._numerics.derivatives import central_differences
from visitwise._numerics.markers.links import learn_link
from visitwise._numerics.markers.multiscale import blocks
from visitwise._numerics.markers.multiscale import fit as multiscale_fit
from visitwise._numerics.quasi_newton import climb
from visitwise.datasets import load_pbc
from visitwise.trajectories.gaussian import _fit as _gaussian_fit

PBC, _ = load_pbc(return_X_y=True)
PAIR = ["log_bili", "platelet"]
MIXED = TrajectoryModel(study.MARKERS, process=study.PROCESS)


@pytest.fixture(scope="module")
def gaussian():
    return TrajectoryModel(PAIR, covariates="age", process=MultiScale(link="identity")).fit(PBC)


@pytest.fixture(scope="module")
def mixed():
    X, _ = study.simulate(150, 0)
    return X, clone(MIXED).fit(X)


def joint_normal(model, rows):
    """The mean and covariance of all of one subject's markers, visit by visit, from `summary` alone."""
    coef, time = model.summary()["coef"], rows["time"].to_numpy() - rows["time"].min()
    mean = [
        coef[f"{m}: Intercept"] + coef[f"{m}: time"] * rows["time"] + coef[f"{m}: age"] * rows["age"]
        for m in PAIR
    ]
    s, t, covariance = time[:, None], time, np.zeros((len(rows), 2, len(rows), 2))
    for j, k in np.ndindex(2, 2):
        a, b = PAIR[j], PAIR[k]

        def both(kind, correlated=None, a=a, b=b):
            correlation = 1 if a == b else coef[f"{correlated or kind}_corr({PAIR[0]}, {PAIR[1]})"]
            return correlation * np.sqrt(coef[f"{kind}_var({a})"] * coef[f"{kind}_var({b})"])

        covariance[:, j, :, k] = both("level") + both("noise") * (s == t)
        for c in (1, 2):
            u, v, first = coef[f"rate{c}({a})"], coef[f"rate{c}({b})"], np.minimum(s, t)
            kept = np.exp(-(u + v) * first)
            shared = kept * both(f"initial{c}", f"diffusion{c}") + (1 - kept) * both(
                f"stationary{c}", f"diffusion{c}"
            )
            covariance[:, j, :, k] += (
                shared * 2 * np.sqrt(u * v) / (u + v) * np.exp(-u * (s - first) - v * (t - first))
            )
    return np.column_stack(mean).ravel(), covariance.reshape(2 * len(rows), -1)


@pytest.mark.parametrize("subject", [2, 11, 32])
def test_with_identity_links_the_filter_is_direct_conditioning(gaussian, subject):
    rows = PBC[PBC["id"] == subject].assign(log_bili=lambda X: X["log_bili"].mask(X.index % 3 == 1))
    ahead = rows["time"].max() + 1.5
    mean, covariance = joint_normal(gaussian, pd.concat([rows, rows[-1:].assign(time=ahead)]))
    values = rows[PAIR].to_numpy().ravel()
    seen = np.flatnonzero(~np.isnan(values))
    within = covariance[np.ix_(seen, seen)]
    assert gaussian.score(rows) == pytest.approx(
        stats.multivariate_normal(mean[seen], within).logpdf(values[seen]), rel=1e-7
    )

    gain = linalg.solve(within, covariance[seen, -2:]).T
    expected, spread = (
        mean[-2:] + gain @ (values[seen] - mean[seen]),
        covariance[-2:, -2:] - gain @ covariance[seen, -2:],
    )
    forecast, forecast_covariance = gaussian.forecast(rows, ahead, noise=True)
    assert_allclose(forecast.iloc[0], expected, rtol=1e-7)
    assert_allclose(forecast_covariance[0], spread, rtol=1e-7)
    bands = gaussian.forecast_quantiles(rows, ahead, quantiles=[0.05, 0.7])
    assert_allclose(
        bands, expected + np.outer(stats.norm.ppf([0.05, 0.7]), np.sqrt(np.diag(spread))), rtol=1e-7
    )


def whole_objective(model, X, emphasis=0.0):
    process, table = model._process, model._read(X)
    data = process.measurements(table, process.visits(table)[0], process.blocks[0])
    flat = multiscale_fit.Objective(
        process.shapes, np.zeros(0), data, np.ones(table.n_subjects), lambda p: (0.0, 0 * p)
    )
    return flat.emphasised(emphasis), process.params[: -2 * len(process.markers)]


def test_the_two_stages_come_close_to_the_full_maximum(gaussian):
    objective, params = whole_objective(gaussian, PBC)
    top, _, _ = climb(
        objective, lambda at: objective.scores(at).T @ objective.scores(at), params, [30, 200], 0.01
    )
    # Even the true parameters fall short of the maximum by half their number.
    assert 0 < objective(top)[0] - objective(params)[0] < len(params) / 2


@pytest.mark.parametrize("emphasis", [0.0, 3.0])
def test_the_gradient_is_that_of_the_likelihood_for_every_kind_of_value(mixed, emphasis):
    X = mixed[0][:300].assign(skewed=lambda X: X["skewed"].mask(X.index % 40 == 0, 1e3))
    objective, params = whole_objective(mixed[1], X, emphasis)
    params = params + np.random.default_rng(0).normal(0, 0.3, len(params))
    numerical = central_differences(lambda at: np.array(objective(at)[0]), params, np.full(len(params), 1e-5))
    assert_allclose(objective(params)[1], numerical, atol=1e-5)


def test_a_value_at_a_limit_updates_the_state_as_its_truncated_normal_does():
    X, limit = PBC[:600].assign(log_bili=PBC["log_bili"].clip(lower=0)), 0.0
    model = TrajectoryModel(
        ["log_bili"], process=MultiScale("1", n_scales=0, link="identity", limits={"log_bili": (limit, None)})
    )
    center, level, noise = model.fit(X).coef_

    def weight(own):
        return stats.norm.pdf(own, center, np.sqrt(level)) * stats.norm.cdf(limit, own, np.sqrt(noise))

    mass, first, second = (
        integrate.quad(lambda own, k=k: own**k * weight(own), -15, 15)[0] for k in range(3)
    )
    one = pd.DataFrame({"id": [1], "time": 0.0, "log_bili": -5.0})
    assert model.score(one) == pytest.approx(np.log(mass))
    spread = np.sqrt(second / mass - (first / mass) ** 2 + noise)
    assert model.forecast_quantiles(one, 1, quantiles=0.99).iloc[0, 0] == pytest.approx(
        first / mass + 2.326348 * spread
    )


def test_the_score_is_a_density_on_the_markers_own_scale():
    model = TrajectoryModel(["chol"], process=MultiScale()).fit(PBC)
    grid = np.geomspace(20, 20_000, 300)
    density = [np.exp(model.score(pd.DataFrame({"id": [-1], "time": 0.0, "chol": value}))) for value in grid]
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=0.01)
    assert (
        model.score(PBC)
        > TrajectoryModel(["chol"], process=MultiScale(link="identity")).fit(PBC).score(PBC) + 100
    )


def test_row_order_ids_and_units_change_nothing(mixed):
    X, model = mixed
    order = np.random.default_rng(0).permutation(len(X))
    other = X.iloc[order].assign(
        id=lambda X: "p" + (-X["id"]).astype(str),
        time=lambda X: 24 * X["time"] + 7,
        skewed=lambda X: 50 * X["skewed"],
    )
    refitted = clone(MIXED).set_params(process__limits={"skewed": (50 * study.LIMIT, None)}).fit(other)
    assert_allclose(refitted.predict(other) / [50, 1, 1], model.predict(X)[order], rtol=1e-6)


def test_no_forecast_looks_ahead(mixed):
    X, model = mixed
    early = (X["time"] <= 3).to_numpy()
    assert_array_equal(model.predict(X)[early], model.predict(X[early]))
    assert model.forecast_quantiles(X, [4, 5], landmark=3).equals(model.forecast_quantiles(X[early], [4, 5]))


def test_labels_and_booleans_are_markers_as_they_are(mixed):
    X, model = mixed
    stages = pd.Categorical.from_codes(
        X["ordered"].fillna(-1).astype(int), ["none", "mild", "bad", "awful"], ordered=True
    )
    for binary in (X["binary"].astype("boolean"), X["binary"].map({0: "no", 1: "yes"})):
        labelled = X.assign(binary=binary, ordered=stages)
        own = clone(MIXED).fit(labelled)
        assert_allclose(own.transform(labelled)[study.MARKERS], model.transform(X)[study.MARKERS])
    assert own.links_ == {"skewed": "rank", "binary": "ordinal", "ordered": "ordinal"}
    with pytest.raises(ValueError, match="'binary' has labels that training did not see.*'maybe'"):
        own.predict(labelled.assign(binary="maybe"))


def test_no_forecast_leaves_a_markers_range(mixed):
    X, model = mixed
    wild = X.assign(skewed=X["skewed"] ** 5, ordered=X["ordered"] * 9 - 4)
    low, high = X[study.MARKERS].min().to_numpy(), X[study.MARKERS].max().to_numpy()
    for values in (
        model.predict(wild),
        model.forecast_quantiles(wild, [2, 90], quantiles=[1e-6, 1 - 1e-6]).to_numpy(),
    ):
        assert ((low <= values) & (values <= high)).all()


def test_quantiles_and_probabilities_are_calibrated_and_absurd_values_do_little_harm():
    X, new = study.simulate(600, 0)[0], study.simulate(3000, 1)[0]
    model = clone(MIXED).fit(X)
    assert study.calibration(model, new).max() < 0.03
    assert study.harm_of_outliers(X, new, 999, 0).max() < 0.1
    assert model.residuals(new)["skewed"].mean() == pytest.approx(0, abs=0.05)


def test_whole_weights_are_repeated_subjects(mixed):
    X, _ = mixed
    weights = X["id"] % 3
    repeated = pd.concat([X[weights > k].assign(id=lambda X, k=k: X["id"] + 1000 * k) for k in range(2)])
    assert_allclose(
        clone(MIXED).fit(X, sample_weight=weights).coef_, clone(MIXED).fit(repeated).coef_, atol=5e-3
    )


def test_a_saved_model_holds_no_measurements(mixed):
    saved = pickle.dumps(mixed[1])
    assert sum(np.float64(value).tobytes() in saved for value in mixed[0]["skewed"].dropna().unique()) <= 4


def test_markers_that_move_together_share_a_block(monkeypatch):
    monkeypatch.setattr(blocks, "MAX_BLOCK", 3)
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(100), 5)
    scores = rng.normal(size=(500, 2))[:, [0, 1, 1, 0, 1, 0]] + rng.normal(size=(500, 6))
    scores[rng.random(scores.shape) < 0.3] = np.nan
    assert blocks.choose_blocks(scores.T, subject, np.ones(100)) == [[0, 3, 5], [1, 2, 4]]


def test_many_markers_are_forecast_in_blocks(monkeypatch):
    markers, X = ["log_bili", "albumin", "ast", "platelet"], PBC[:500]
    monkeypatch.setattr(blocks, "MAX_BLOCK", 2)
    monkeypatch.setattr("visitwise.trajectories.multiscale._fit.MAX_BLOCK", 2)
    model = TrajectoryModel(markers, process=MultiScale()).fit(X)
    assert sorted(map(len, model._process.blocks)) == [2, 2]
    for block in model._process.blocks:
        alone = TrajectoryModel([markers[k] for k in block], process=MultiScale()).fit(X)
        (mean, covariance), expected = model.forecast(X, 3, noise=True), alone.forecast(X, 3, noise=True)
        assert_allclose(mean.iloc[:, block], expected[0])
        assert_allclose(covariance[:, block][:, :, block], expected[1])
        assert_allclose(model.summary().loc[alone.terms_], alone.summary(), atol=1e-9)


@pytest.mark.parametrize(
    ("process", "message"),
    [
        (MultiScale(link="log"), "link must be one of"),
        (MultiScale(link={"albumen": "rank"}), "link names 'albumen'"),
        (MultiScale(link="ordinal"), "'log_bili' has 193 distinct values"),
        (MultiScale(limits={"log_bili": (2, 1)}), "limits of 'log_bili' must be"),
        (MultiScale(limits={"log_bili": 0.1}), "limits of 'log_bili' must be"),
        (MultiScale(limits={"log_bili": (9, None)}), "'log_bili' is constant"),
        (MultiScale(n_scales=-1), "n_scales"),
    ],
)
def test_bad_settings_are_named(process, message):
    with pytest.raises(ValueError, match=message):
        TrajectoryModel(["log_bili"], process=process).fit(PBC)


def test_labels_without_an_order_and_quantiles_in_percent_are_refused(gaussian):
    with pytest.raises(ValueError, match="'colour' has labels without an order"):
        TrajectoryModel(["colour"], process=MultiScale()).fit(
            PBC.assign(colour=np.resize(["red", "straw", "amber"], len(PBC)))
        )
    with pytest.raises(ValueError, match="quantiles must lie between 0 and 1"):
        gaussian.forecast_quantiles(PBC, 1, quantiles=[10, 90])


@pytest.mark.parametrize("process", [Brownian(), CarryForward()], ids=repr)
def test_the_gaussian_processes_have_normal_quantiles(process):
    model = TrajectoryModel(PAIR, process=process).fit(PBC)
    mean, covariance = model.forecast(PBC, [2, 4], landmark=2, noise=True)
    upper = model.forecast_quantiles(PBC, [2, 4], landmark=2).xs(0.9, level="quantile")
    assert_allclose(upper, mean + stats.norm.ppf(0.9) * np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)))


def test_a_gaussian_fit_of_many_parameters_reaches_the_same_maximum(monkeypatch):
    model = TrajectoryModel([*PAIR, "albumin"], covariates="age")
    expected = clone(model).fit(PBC).summary()
    monkeypatch.setattr("visitwise._numerics.markers.gaussian.fit._MANY_PARAMETERS", 0)
    assert ((model.fit(PBC).summary()["coef"] - expected["coef"]).abs() < 1e-3 * expected["se"]).all()


def test_a_slow_gaussian_fit_says_so_before_it_starts(monkeypatch):
    rng = np.random.default_rng(0)
    X = (
        pd.DataFrame(rng.normal(size=(20_000, 40)))
        .add_prefix("m")
        .assign(id=np.arange(20_000) // 10, time=rng.random(20_000))
    )
    monkeypatch.setattr(_gaussian_fit, "fit_process", lambda *_: 1 / 0)
    with (
        pytest.warns(UserWarning, match="will take about .* minutes. process=MultiScale"),
        pytest.raises(ZeroDivisionError),
    ):
        TrajectoryModel().fit(X)


@pytest.mark.parametrize(("share", "absurd"), [(0.01, 999), (0.02, -99), (0.3, 9999)])
def test_an_absurd_value_is_no_level_of_a_binary_marker(share, absurd):
    values = np.r_[np.arange(2000) < 2000 * share, np.full(40, absurd)].astype(float)
    assert_array_equal(
        learn_link("auto", values, np.ones(2040), -np.inf, np.inf, centered=True).levels, [0, 1]
    )


@pytest.mark.parametrize("zeros", [0.9, 0.96, 0.98])
def test_a_marker_that_is_nearly_always_zero_keeps_its_range(zeros):
    rng = np.random.default_rng(0)
    values = np.exp(rng.normal(size=5000)) * (rng.random(5000) > zeros)
    link = learn_link("auto", values, np.ones(5000), -np.inf, np.inf, centered=True)
    assert link.scores(values[values > 0]).far.mean() < 0.02


@pytest.mark.parametrize("weight", [1e-3, 1e4])
def test_the_scale_of_sampling_weights_changes_neither_estimates_nor_errors(weight):
    X, model = load_pbc(return_X_y=True)[0], TrajectoryModel(["bili", "ascites"], process=MultiScale())
    found = [
        model.fit(X, sample_weight=np.full(len(X), own)).summary()[["coef", "se"]] for own in (1, weight)
    ]
    assert_allclose(*found, rtol=1e-6)
