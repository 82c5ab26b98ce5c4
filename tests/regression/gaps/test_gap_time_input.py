"""What GapTimeRegressor owes to its users beyond the shared contract."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score

from visitwise import GapTimeRegressor, make_gap_table
from visitwise._tables.outcomes import event_array
from visitwise.datasets import load_cgd, make_gap_times
from visitwise.model_selection import SubjectKFold

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def cgd():
    return load_cgd(return_X_y=True)


@pytest.mark.parametrize("routing", [False, True])
def test_a_grid_search_finds_the_true_model(routing):
    X, y = make_gap_times(200, rho=0.4, distribution="exponential", random_state=0)
    grid = {
        "mean": ["linear", "shrinkage"],
        "censored_distribution": ["normal", "exponential", stats.logistic],
    }
    with config_context(enable_metadata_routing=routing):
        search = GridSearchCV(GapTimeRegressor("bmi"), grid, cv=SubjectKFold(2), error_score="raise").fit(
            X, y
        )
    assert search.best_params_["mean"] == "shrinkage"
    assert search.best_params_["censored_distribution"] != "normal"


def test_searches_nest(cgd):
    X, y = cgd
    search = GridSearchCV(GapTimeRegressor(), {"formula": ["1", "treated + later"]}, cv=SubjectKFold(3))
    assert np.isfinite(cross_val_score(search, X, y, cv=GroupKFold(2), groups=X["id"])).all()


def test_a_model_with_a_scipy_distribution_is_saved_in_a_size_that_ignores_the_gaps():
    sizes = []
    for followup in (100, 1000):
        X, y = make_gap_times(50, followup=followup, rho=0.3, random_state=0)
        model = GapTimeRegressor("bs(bmi, df=3)", mean="shrinkage", censored_distribution=stats.t(5)).fit(
            X, y
        )
        saved = pickle.dumps(model)
        assert_allclose(pickle.loads(saved).predict_waiting_time(X), model.predict_waiting_time(X), rtol=0)
        sizes.append(len(saved))
    assert abs(sizes[1] - sizes[0]) < 100


def test_gaps_as_durations_or_without_keys_give_the_same_fit(cgd):
    X, y = cgd
    X = X[["id", "time", "treated", "age"]]
    expected = GapTimeRegressor().fit(X, y).coef_
    days = pd.DataFrame({"event": y["event"], "gap": pd.to_timedelta(y["time"], unit="D")})
    assert_allclose(GapTimeRegressor().fit(X, days).coef_, expected)
    assert_allclose(
        GapTimeRegressor(id_col=None, time_col=None).fit(X[["treated", "age"]], y).coef_, expected
    )


def test_subjects_with_only_a_censored_gap_or_with_none_are_fine(cgd):
    X, y = cgd
    events = pd.Series(y["event"]).groupby(X["id"])
    assert (events.sum() == 0).any() and events.all().any()
    assert GapTimeRegressor("treated", mean="shrinkage").fit(X, y).n_subjects_ == 128


def test_without_censoring_the_fit_is_least_squares(cgd):
    X, y = cgd
    model = GapTimeRegressor("age").fit(X, event_array(np.ones(len(X)), y["time"]))
    line = stats.linregress(X["age"], np.log(y["time"]))
    assert_allclose(
        model.coef_, [line.intercept, line.slope, np.var(np.log(y["time"])) * (1 - line.rvalue**2)]
    )


@pytest.mark.parametrize(
    ("field", "row", "value", "message"),
    [
        ("time", 3, 0, r"gap of zero has no log.*id 2\).*time_scale='identity'"),
        ("time", 3, -1, r"negative in 1 row of 1 subject \(id 2\)"),
        ("time", 3, np.nan, "missing"),
        ("event", 4, False, r"censored gap is not the subject's last.*id 2\).*make_gap_table"),
        ("event", slice(None), False, "not the subject's last"),
    ],
)
def test_a_faulty_gap_is_named(cgd, field, row, value, message):
    X, y = cgd
    y[field][row] = value
    with pytest.raises(ValueError, match=message):
        GapTimeRegressor("treated").fit(X, y)


def gaps_after(*times):
    events = pd.DataFrame({"id": [1, 1, 2, 2, 3, 4], "time": times})
    return make_gap_table(events, pd.DataFrame({"id": range(1, 7), "arm": [0, 1] * 3}), end_of_followup=100)


@pytest.mark.parametrize("step", [1, -1])
def test_a_gap_of_zero_is_the_limit_of_a_short_one_on_the_identity_scale(step):
    X, y = gaps_after(0, 30, 10, 45, 0, 70)
    model = GapTimeRegressor("arm", time_scale="identity").fit(X[::step], y[::step])
    short = gaps_after(1e-9, 30, 10, 45, 1e-9, 70)
    nearly = clone(model).fit(*short)
    assert_allclose(model.summary(), nearly.summary(), rtol=1e-6)
    assert_allclose(model.score(X[::step], y[::step]), nearly.score(*short))


@pytest.mark.parametrize(
    "options", [{"mean": "shrinkage"}, {"working_correlation": 0.2}, {"formula": "lag(gap_number)"}]
)
def test_a_gap_of_zero_is_refused_where_the_order_matters(options):
    with pytest.raises(ValueError, match=r"order is unknown.*After a gap of zero"):
        GapTimeRegressor(**{"formula": "arm", "time_scale": "identity"} | options).fit(
            *gaps_after(0, 30, 10, 45, 22, 70)
        )


def test_a_discrete_distribution_is_refused(cgd):
    newer = [stats.Binomial(n=5, p=0.3)] if hasattr(stats, "Binomial") else []
    for distribution in [stats.poisson(3), *newer]:
        with pytest.raises(ValueError, match="must be continuous"):
            GapTimeRegressor("treated", censored_distribution=distribution).fit(*cgd)


def test_a_scipy_distribution_survives_a_step_out_of_the_models_domain():
    X, y = make_gap_times(25, followup=125, followup_sd=30, rho=0.3, random_state=1)
    model = GapTimeRegressor(
        "bmi", time_scale="identity", mean="shrinkage", variance="proportional", working_correlation=0.3
    )
    named = clone(model).set_params(censored_distribution="t3").fit(X, y)
    model.set_params(censored_distribution=stats.t(3)).fit(X, y)
    assert_allclose(model.summary(), named.summary(), rtol=1e-5)
    assert np.isfinite(model.set_params(censored_distribution=stats.gamma(2)).fit(X, y).covariance_).all()


def test_a_censored_gap_of_zero_is_reported_and_adds_nothing(cgd):
    X, y = cgd
    y["time"][[2, 11]] = 0
    keep = y["time"] > 0
    with pytest.warns(UserWarning, match=r"censored gap of zero.*ids 1, 3"):
        model = GapTimeRegressor("treated", mean="shrinkage").fit(X, y)
    assert_allclose(model.summary(), clone(model).fit(X[keep], y[keep]).summary())
    assert np.isfinite(model.score(X, y))


def test_stop_times_given_as_lengths_give_a_warning(cgd):
    X, y = cgd
    with pytest.warns(UserWarning, match="not the time at which it ends"):
        GapTimeRegressor("treated").fit(X, event_array(y["event"], X["time"] + y["time"]))


def test_repeated_rows_and_no_events_are_refused(cgd):
    X, y = cgd
    with pytest.raises(ValueError, match=r"start at the same time.*id 1\)"):
        GapTimeRegressor("treated").fit(pd.concat([X, X[:1]]), np.r_[y, y[:1]])
    with pytest.raises(ValueError, match="no events"):
        GapTimeRegressor("treated").fit(X[~y["event"]], y[~y["event"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "center"}, r"complete gaps cannot tell apart.*center\[T.Univ. of Washington\]"),
        ({"formula": "log(gap)"}, "exactly"),
        ({"time_scale": "sqrt"}, "time_scale must be one of"),
        ({"variance": "shrinkage"}, "needs mean='shrinkage'"),
        ({"censored_distribution": "weibull"}, "must be one of"),
        ({"censored_distribution": stats.t}, "its parameters"),
        ({"censored_distribution": stats.t(2)}, "finite variance"),
        ({"working_correlation": 1}, "from 0 up to 1"),
        ({"parameters": ["a"]}, "belong to a mean function"),
        ({"mean": lambda linear, params, X: linear, "parameters": ["unused"]}, "'unused'"),
        ({"mean": lambda linear, params, X: linear, "parameters": ["sigma2"]}, "distinct names"),
        ({"mean": lambda linear, params, X: linear[:5]}, "one value for each of 203 rows"),
        ({"mean": lambda linear, params, X: linear / X["later"]}, "not finite"),
        ({"variance": lambda mean, params, X: X["later"]}, "variance not positive, in 128 rows"),
        ({"variance_weight": lambda mean, params, X: -1}, "weights of zero or more"),
    ],
)
def test_a_faulty_model_is_named(cgd, options, message):
    X, y = cgd
    with pytest.raises(ValueError, match=message):
        GapTimeRegressor(**{"formula": "treated"} | options).fit(X.assign(gap=y["time"]), y)


def test_a_proportional_variance_refuses_negative_means(cgd):
    X, y = cgd
    with pytest.raises(ValueError, match="needs positive means"):
        GapTimeRegressor("treated", variance="proportional").fit(X, event_array(y["event"], y["time"] / 365))


def test_the_shrinkage_mean_says_when_it_lacks_the_earlier_gaps(cgd):
    X, y = cgd
    bare = X.drop(columns="previous_gap")
    model = GapTimeRegressor("treated", mean="shrinkage").fit(bare, y)
    assert_allclose(model.coef_, clone(model).fit(X, y).coef_)
    with pytest.raises(ValueError, match="no column 'previous_gap'"):
        model.predict(bare)
    with pytest.raises(ValueError, match="needs all of a subject's earlier gaps"):
        model.predict(X[X["gap_number"] == 2])
    with pytest.raises(ValueError, match="not the length in y of the row before"):
        model.fit(X.assign(previous_gap=X["previous_gap"] / 7), y)


def test_a_negative_rho_refuses_a_history_that_it_makes_impossible():
    X, y = make_gap_times(50, random_state=8)
    model = GapTimeRegressor("bmi", time_scale="identity", mean="shrinkage").fit(X, y)
    with pytest.raises(ValueError, match=r"rho is -0.05.*mean='linear'"):
        model.predict(make_gap_times(1, followup=2000, random_state=0)[0])


def test_faulty_requests_for_predictions_are_named(cgd):
    X, y = cgd
    model = GapTimeRegressor("treated").fit(X, y)
    for call, message in [
        (lambda: model.predict_waiting_time(X, quantile=50), "between 0 and 1"),
        (lambda: model.predict_waiting_time(X, waited=-1), "negative"),
        (lambda: model.predict_waiting_time(X, waited=[1, 2]), "each of 203 rows"),
        (lambda: model.predict_survival_function(X, times=[-1]), "zero or more"),
        (lambda: model.score(X, None), "requires y"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
