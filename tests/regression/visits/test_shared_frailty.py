import warnings

import numpy as np
import pandas as pd
import pytest
from jackknife import jackknife_se
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score
from sklearn.utils.estimator_checks import check_estimator
from visit_cohorts import BOUNDS, Dense, average, stack, tied_cohort

from visitwise import SharedFrailtyRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def overdispersed_ties():
    """`tied_cohort`, in which every third subject comes whenever they have a row, and the others seldom."""
    X, y = tied_cohort(n_subjects=30)
    rng = np.random.default_rng(0)
    often, baseline = (X["id"] % 3 == 2).to_numpy(), (X["time"] == X["start"]).to_numpy()
    y = np.where(often & np.isnan(y), rng.gamma(8, 0.25, len(y)), y)
    y[~often & ~baseline & (rng.random(len(y)) < 0.7)] = np.nan
    # x must not change at visits alone.
    return X.assign(x=X["x"].where(np.isnan(y) | ~X["id"].duplicated()).ffill()), y


X, Y = overdispersed_ties()
D = Dense(X, Y)
ONE = np.ones_like(D.time)


def literal(fixed, random, weights):
    """Follow the paper's steps on arrays of subjects by times. Give (β, θ), σ², E[η − 1 | m], D and D − D̄."""
    rate = np.exp(D.arm[:, 0] * D.rates(stack(D.arm), weights))
    steps = (weights @ D.event) / np.maximum((weights * rate) @ D.at_risk, 1e-300)
    m, length = D.event.sum(axis=1), D.at_risk @ steps
    v = rate * length
    variance = weights @ (m**2 - m - v**2) / (weights @ v**2)
    excess = variance * (m - v) / (1 + variance * v)
    terms = np.concatenate([fixed, random * excess[:, None, None]], axis=2)
    later = average(terms, D.at_risk * (weights * m / length)[:, None])
    first = average(terms, D.baseline * weights[:, None])
    centered = (terms - np.where(D.event[:, :, None], later, first))[D.visit]
    left = np.c_[centered, ONE[D.visit]].T * (weights[:, None] * ONE)[D.visit]
    coef = np.linalg.solve(left @ np.c_[terms[D.visit], ONE[D.visit]], left @ D.y[D.visit])[:-1]
    return coef, variance, excess, terms[D.visit], centered


def literal_sandwich(fixed, random):
    """Differentiate the estimate in each subject's weight, and enlarge that for their leverage."""
    terms, centered = literal(fixed, random, D.ones)[3:]
    centered, subject = centered - centered.mean(axis=0), np.nonzero(D.visit)[0]
    information, gram, moves = centered.T @ terms, centered.T @ centered, []
    for i, step in enumerate(1e-4 * np.eye(len(D.ones))):
        slope = (literal(fixed, random, 1 + step)[0] - literal(fixed, random, 1 - step)[0]) / 2e-4
        own = centered[subject == i].T @ centered[subject == i]
        own *= 0.75 / max(np.trace(np.linalg.solve(gram, own)), 0.75)
        moves.append(np.linalg.solve(information, gram @ np.linalg.solve(gram - own, information @ slope)))
    return np.transpose(moves) @ moves


def simulate(n_subjects, seed=0, link=1.0):
    """E[y] = sin(time) + x − arm, and θ is (0, link). A third of the subjects enter late."""
    rng = np.random.default_rng(seed)
    x, arm, frailty = rng.random(n_subjects), np.arange(n_subjects) % 2, rng.gamma(3, 1 / 3, n_subjects)
    start, end = 1.0 * (np.arange(n_subjects) % 3 == 0), rng.uniform(3, 6, n_subjects)
    ids = np.repeat(np.arange(n_subjects), 1 + rng.poisson(frailty * np.exp((x - arm) / 2) * (end - start)))
    X = pd.DataFrame({"id": ids, "x": x[ids], "arm": arm[ids], "start": start[ids], "end": end[ids]})
    X["time"] = X["start"] + X["id"].duplicated() * rng.uniform(0, X["end"] - X["start"])
    level = (link * (frailty - 1) * arm + rng.normal(0, 0.5, n_subjects))[ids]
    return X, (np.sin(X["time"]) + X["x"] - X["arm"] + level + rng.normal(size=len(X))).to_numpy()


def model(formula="x + arm", **options):
    return SharedFrailtyRegressor(formula, **{"visit_formula": "x + arm", **BOUNDS, **options})


@pytest.mark.parametrize(
    ("formula", "random_formula", "fixed", "random"),
    [
        ("arm + x", "1", stack(D.arm, D.x), stack(ONE)),
        ("x + arm:time", "time", stack(D.x, D.arm * D.time), stack(ONE, D.time)),
        ("arm", "0 + x", stack(D.arm), stack(D.x)),
    ],
)
def test_estimates_and_errors_equal_the_literal_steps(formula, random_formula, fixed, random):
    fitted = model(formula, visit_formula="arm", random_formula=random_formula).fit(X, Y)
    coef, variance, excess, *_ = literal(fixed, random, D.ones)
    assert_allclose(np.r_[fitted.coef_, fitted.frailty_variance_], np.r_[coef, variance], rtol=1e-7)
    assert_allclose(fitted.covariance_, literal_sandwich(fixed, random), rtol=1e-5)
    visits, own = ~np.isnan(Y), random @ coef[fixed.shape[2] :] * excess[:, None]
    assert_allclose(fitted.score(X, Y), r2_score(Y[visits], fitted.predict(X)[visits] + own[D.visit]))


def test_errors_agree_with_the_jackknife():
    X, y = simulate(300)
    fitted = model().fit(X, y)
    assert_allclose(fitted.summary()["se"], jackknife_se(fitted, X, y), rtol=0.1)


def test_it_recovers_the_effects_the_link_and_the_trend():
    X, y = simulate(10_000)
    fitted = model(random_formula="arm").fit(X, y)
    table = fitted.summary()
    assert table.index.tolist() == ["x", "arm", "frailty: Intercept", "frailty: arm"]
    assert (np.abs(table["coef"] - [1, -1, 0, 1]) < 3 * table["se"]).all()
    assert table["se"].max() < 0.06
    assert fitted.frailty_variance_ == pytest.approx(1 / 3, abs=0.03)
    assert_allclose(fitted.trend([1, 2, 3, 4]), np.sin([1, 2, 3, 4]), atol=0.1)
    assert_allclose(
        fitted.predict(X), fitted.trend(X["time"]) + (X[["x", "arm"]] @ fitted.coef_[:2]).to_numpy()
    )


def test_order_ids_units_and_origins_change_no_test():
    X, y = simulate(80)
    order = np.random.default_rng(0).permutation(len(X))
    changed = X.assign(id="p" + X["id"].astype(str), x=1e6 * (X["x"] + 2020))
    changed[["time", "start", "end"]] = 365.25 * (X[["time", "start", "end"]] + 7)
    found = model(random_formula="arm").fit(changed.iloc[order], 1e-6 * (y[order] + 1000)).summary()
    assert_allclose(found["z"], model(random_formula="arm").fit(X, y).summary()["z"], rtol=1e-6)


def test_visits_with_no_extra_dispersion_fit_and_say_that_the_frailty_is_absent():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.repeat(np.arange(200), 4), "time": rng.uniform(0, 5, 800)})
    X["arm"] = X["id"] % 2
    y = rng.normal(X["arm"])
    with pytest.warns(UserWarning, match="frailty is absent"):
        fitted = SharedFrailtyRegressor("arm", end_of_followup=5).fit(X, y)
    assert (fitted.frailty_variance_, fitted.terms_) == (0, ["arm"])
    assert_allclose(fitted.coef_, y[X["arm"] == 1].mean() - y[X["arm"] == 0].mean())
    assert_allclose(fitted.score(X, y), r2_score(y, fitted.predict(X)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"visit_formula": "arm + z"}, r"fixed in time, but 'z' .* for \d+ subjects.*value at baseline"),
        ({"visit_formula": "lag(y)"}, r"fixed in time, but 'lag\(y\)'"),
        ({"visit_formula": "n_visits()"}, r"fixed in time, but 'n_visits\(\)'"),
        ({"visit_formula": "arm:time"}, "fixed in time, but 'time'"),
        ({"random_formula": "arm + I(2 * arm)"}, "collinear.*'frailty: arm'"),
        ({"random_formula": "0"}, "random_formula has no term"),
        ({"trend_df": 0}, "trend_df"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        model(visit_formula="arm").set_params(**options).fit(X, Y)


def test_scikit_learn_checks_pass():
    with warnings.catch_warnings(action="ignore"):  # single rows have no frailty
        check_estimator(SharedFrailtyRegressor(id_col=None, time_col=None))
