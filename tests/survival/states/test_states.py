"""`MultiStatePredictor` by a literal version of its formulas, by its invariances, and in simulations."""

from contextlib import nullcontext

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import states as study
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import visitwise as vw
from visitwise.datasets import load_pbc
from visitwise.metrics import landmark_scorer
from visitwise.model_selection import SubjectKFold
from visitwise.plots import LandmarkRocDisplay, LandmarkScoreDisplay, StateProbabilityDisplay

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*past the last training follow-up")
X, y = study.censor(*study.simulate(300, 0), 0, 15)


@pytest.fixture(scope="module")
def model():
    return study.model().fit(X, y)


def predictions(model, X, landmark=2, **options):
    states = vw.predict_states(model, X, landmark=landmark, **options)
    return states.assign(count=vw.predict_count(model, X, landmark=landmark, **options))


def in_whole_days():
    """Ties of every kind: events at the landmark, at the horizon, at a change of state and at the end."""
    table = X.assign(time=np.ceil(X["time"] * 20), end=np.ceil(y["time"] * 20), event=y["event"])
    table = table.groupby(["id", "time"], as_index=False).agg(
        {"state": "last", "count": "sum", "end": "max", "event": "max"}
    )
    table["state"] = table["state"].mask(table["event"] & (table["time"] == table["end"]))
    return table.drop(columns=["event", "end"]), table[["event", "end"]]


def test_it_follows_the_step_rule_over_nelson_aalen_rates():
    days, ends = in_whole_days()
    model = study.model(markers=[], covariates=None, hazard_formula="1", landmarks=[20], horizon=40).fit(
        days, ends
    )
    end = ends.groupby(days["id"]).first().query("end > 20")
    grid = days.pivot(index="id", columns="time").loc[end.index]
    state = grid["state"].reindex(columns=np.arange(61.0)).ffill(axis=1)
    counts = grid["count"].reindex(columns=np.arange(61.0)).fillna(0)
    for first in ("well", "ill"):
        p, expected = pd.Series({"ill": 0.0, "well": 0.0, "event_1": 0.0, first: 1.0}), 0.0
        for day in range(21, 61):
            after, change = state[day].mask(end["event"] & (end["end"] == day), "event_1"), 0 * p
            for source in ("well", "ill"):
                at_risk = (state[20] == first) & (state[day - 1] == source) & (end["end"] >= day)
                if at_risk.any():
                    expected += p[source] * counts[day][at_risk].mean()
                    rates = after[at_risk].value_counts(normalize=True).drop(source, errors="ignore")
                    moved = p[source] * -np.expm1(-rates.sum()) * rates / rates.sum()
                    change = change.add(moved, fill_value=0).sub(
                        pd.Series({source: moved.sum()}), fill_value=0
                    )
            p += change
        found = predictions(model, days, 20, y=ends)[state[20] == first].iloc[0]
        assert found.to_dict() == pytest.approx(p.to_dict() | {"count": expected}, abs=1e-12)


@pytest.mark.parametrize("whole_years", [False, True])
def test_with_only_competing_causes_it_is_the_landmark_predictor(whole_years):
    visits, outcome = load_pbc(return_X_y=True, competing=True)
    if whole_years:  # the baseline then allows for heavy ties
        outcome["time"] = np.ceil(outcome["time"])
    shared = {
        "markers": ["log_bili", "albumin"],
        "covariates": "age",
        "horizon": 2,
        "cause": 2,
        "landmarks": [0, 2, 4],
    }
    linear = vw.LandmarkSurvivalPredictor(**shared).fit(visits, outcome)
    visits["state"] = "alive"
    own = vw.MultiStatePredictor(state_col="state", **shared).fit(visits, outcome)
    assert_allclose(own.summary().loc["alive", "event_2"], linear.summary(), rtol=1e-8)
    assert_allclose(own.predict(visits), linear.predict(visits), atol=1e-9)
    assert_allclose(
        own.predict_states(visits, landmark=3)["event_2"], linear.predict_risk(visits, landmark=3), atol=1e-9
    )


def test_the_default_terms_are_those_of_their_formula(model):
    formula = "m0 + arm + log1p(n_events) + log1p(time_followed / 2)"
    own = clone(model).set_params(hazard_formula=formula).fit(X, y)
    assert_allclose(own.coef_, model.coef_, atol=1e-5)
    assert_allclose(own.summary()["se"], model.summary()["se"], rtol=0.01)
    assert_allclose(predictions(own, X), predictions(model, X), atol=1e-5)


def test_the_variables_of_the_past_are_as_at_the_landmark():
    known = X[X["time"] <= 2].dropna(subset="state")
    began = known[known["state"] != known.groupby("id")["state"].shift()].groupby("id")["time"].last()
    by_hand = X.assign(stay=2 - X["id"].map(began), past=X["id"].map(known.groupby("id")["count"].sum()))
    own, literal = (
        study.model(markers=[], landmarks=[2], hazard_formula=terms).fit(by_hand, y)
        for terms in ("time_in_state + n_events", "stay + past")
    )
    assert_allclose(own.coef_, literal.coef_, atol=1e-9)


@given(st.floats(1, 4), st.floats(0.01, 3))
def test_probabilities_and_times_add_up_and_nothing_looks_ahead(model, landmark, horizon):
    window = {"landmark": landmark, "horizon": horizon}
    found = predictions(model, X, **window)
    assert ((found >= 0).all(axis=None)) and (found.iloc[:, :-1] <= 1).all(axis=None)
    assert_allclose(found.iloc[:, :-1].sum(axis=1), 1, atol=1e-12)
    assert_allclose(model.predict_states(X, kind="time", **window).sum(axis=1), horizon, atol=1e-12)
    assert_allclose(model.predict_risk(X, **window), found["event_1"], atol=1e-12)
    later = X["time"] > landmark
    assert_frame_equal(
        predictions(
            model, X.assign(state=X["state"].mask(later, "new"), count=X["count"].mask(later, -3)), **window
        ),
        found,
    )


@settings(max_examples=3)
@given(st.integers(0, 99), st.sampled_from([0.1, 1 / 12, 365.25]))
def test_row_order_ids_units_and_filled_blanks_change_nothing(seed, unit):
    days, ends = in_whole_days()
    model = study.model(markers=[], covariates=None, landmarks=[20, 40], horizon=40).fit(days, ends)
    rng = np.random.default_rng(seed)
    order, ids = rng.permutation(len(days)), rng.permutation(300)
    other = days.assign(
        id=ids[days["id"]],
        time=days["time"] * unit,
        state=days.groupby("id")["state"].ffill(),
        count=days["count"].replace(0, np.nan),
    ).iloc[order]
    outcome = ends.assign(end=ends["end"] * unit).iloc[order]
    own = clone(model).set_params(landmarks=np.array([20, 40]) * unit, horizon=40 * unit).fit(other, outcome)
    assert_allclose(own.predict(other), model.predict(days)[order], rtol=1e-8)
    assert own.score(other, outcome) == pytest.approx(model.score(days, ends), rel=1e-8)


def test_whole_weights_equal_repeated_subjects(model):
    twice = X["id"] % 3 == 0
    repeated = pd.concat([X, X[twice].assign(id=X["id"] + 1000)]), pd.concat([y, y[twice]])
    weighted = clone(model).fit(X, y, sample_weight=1 + twice)
    assert_allclose(weighted.predict(X), clone(model).fit(*repeated).predict(X), rtol=1e-5)
    assert weighted.score(X, y, 1 + twice) == pytest.approx(weighted.score(*repeated))


def test_standard_errors_are_the_infinitesimal_jackknifes(model):
    own, few = clone(model).set_params(landmarks=[0, 3], horizon=4), X["id"] < 80
    base = own.fit(X[few], y[few]).summary()
    weights = [1 + 1e-3 * (X["id"][few] == k) for k in range(80)]
    moves = [clone(own).fit(X[few], y[few], sample_weight=w).coef_ - base["coef"] for w in weights]
    assert_allclose(base["se"], np.linalg.norm(moves, axis=0) / 1e-3, rtol=0.01)


def test_mean_predictions_and_censored_scores_are_right_though_the_process_is_not_markov():
    fit, new = study.fitted(8000, 1), study.new_subjects(8000, 2)
    means = study.mean_errors([fit], *new)
    counts = means.index.isin(["count"], level="outcome")
    assert_allclose(*means[~counts].to_numpy().T, atol=0.02)
    assert_allclose(*means[counts].to_numpy().T, rtol=0.05)
    assert_allclose(*study.scores_under_censoring(fit, *new, 0).loc["state_brier"], rtol=0.05)


def test_the_transitions_are_counted(model):
    known = X.dropna(subset="state")
    before = known.groupby("id")["state"].shift()
    assert model.states_ == ["ill", "well", "event_1"]
    assert model.transitions_.loc["well", "ill"] == ((before == "well") & (known["state"] == "ill")).sum()
    assert model.transitions_.loc["ill", "count"] == known["count"][before == "ill"].sum()
    assert model.transitions_["event_1"].sum() == y.groupby(X["id"])["event"].first().sum()


def test_nobody_is_at_risk_before_their_first_state(model):
    late = X.assign(state=X["state"].mask((X["id"] % 2 == 0) & (X["time"] < 2.5)))
    with pytest.warns(UserWarning, match="'state' is never known for"):
        own = clone(model).set_params(markers=[], entry=0, landmarks=[0, 1, 2], horizon=4).fit(late, y)
    odd = X["id"] % 2 == 1
    assert_allclose(own.coef_, clone(own).fit(X[odd], y[odd]).coef_, atol=1e-9)
    assert_frame_equal(predictions(own, late), predictions(own, X[odd]))
    assert own.score(late, y) == pytest.approx(own.score(X[odd], y[odd]))
    tables = [(late, y), (X[odd], y[odd])]
    scores = [
        LandmarkScoreDisplay.from_estimator(own, *table, landmarks=[1], horizon=4).scores for table in tables
    ]
    assert_frame_equal(*scores)
    areas = [LandmarkRocDisplay.from_estimator(own, *table, landmark=1, horizon=4).auc for table in tables]
    assert areas[0] == pytest.approx(areas[1])
    with pytest.warns(UserWarning, match="are NaN, as the subject has no known state"):
        assert np.isnan(own.predict(late)).tolist() == late.groupby("id")["state"].ffill().isna().tolist()


def test_a_state_at_the_final_event_is_dropped_and_a_count_kept(model):
    last = X[y["event"]].drop_duplicates("id").assign(time=y["time"], m0=np.nan, state="dead", count=1)
    table, outcome = pd.concat([X, last]), pd.concat([y, y.loc[last.index]])
    with pytest.warns(UserWarning, match="'state' changes at the time of the final event.*'dead'"):
        own = clone(model).fit(table, outcome)
    assert own.states_ == model.states_
    assert (own.transitions_ - model.transitions_).sum().tolist() == [0, 0, 0, len(last)]
    assert -own.score(table, outcome) > 0


def test_no_final_event_is_needed_and_several_need_no_cause(model):
    own = clone(model).fit(X, y.assign(event=False))
    assert own.states_ == ["ill", "well"]
    assert (own.predict(X) > model.predict(X)).mean() > 0.9
    with pytest.warns(UserWarning, match="no final events"):
        assert not own.predict_risk(X, landmark=2).any()
    two = y.assign(event=y["event"] * (1 + X["id"] % 2))
    own = clone(model).fit(X, two)
    assert own.states_[2:] == ["event_1", "event_2"]
    assert landmark_scorer("state_brier", landmarks=2, horizon=2)(own, X, two) < 0
    with pytest.raises(ValueError, match="cause="):
        own.predict_risk(X, landmark=2)


def test_a_rare_transition_has_no_terms_and_an_unfollowed_state_is_named(model):
    rare = X.assign(state=X["state"].mask((X["id"] < 8) & (X["time"] > 4), "cured"))
    with pytest.warns(UserWarning, match="Under 10 subjects go .*from 'well' to 'cured'"):
        own = clone(model).fit(rare, y)
    assert "cured" not in own.summary().index.get_level_values("to")
    with pytest.warns(UserWarning, match="start in the state 'cured', in which training had nobody"):
        own.predict_states(rare, landmark=5, horizon=1)


def test_numbers_are_states_too(model):
    coded = X.assign(state=X["state"].map({"ill": 2, "well": 10}))
    own = clone(model).fit(coded, y)
    assert own.states_ == [2, 10, "event_1"]
    assert_allclose(own.predict(coded), model.predict(X))


def doubled(**changes):
    return pd.concat([X, X.iloc[:1].assign(m0=np.nan, **changes)])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (X.assign(count=-X["count"]), {}, "'count' is negative or fractional"),
        (X.assign(count=X["count"] / 2), {}, "'count' is negative or fractional.*0.5"),
        (X.assign(count="yes"), {}, "'count' holds text"),
        (doubled(state="other"), {}, "'state' has different labels at one id and time"),
        (doubled(state=2).replace({"state": {"ill": 0, "well": 1}}), {}, "'state' has different labels"),
        (X.assign(state=X["id"]), {}, "'state' has 300 labels"),
        (X.assign(state=np.nan), {}, "'state' has 0 labels"),
        (X.replace({"ill": "event_1"}), {}, "the label 'event_1'"),
        (X, {"state_col": None, "count_col": None}, "Give state_col, count_col or both"),
        (X, {"state_col": "stage"}, "no column 'stage'.*state_col"),
        (X, {"covariates": "count"}, "'count' holds the states or the counts"),
        (X.assign(n_events=1), {"markers": [], "hazard_formula": "n_events"}, "X has such a column too"),
        (X, {"landmarks": [50]}, "No transition or event falls"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(ValueError, match=message):
        study.model(**options).fit(table, y.loc[table.index])


def test_counts_at_one_time_are_added_up(model):
    one = X[X["id"] == 0].assign(count=lambda own: own["time"].eq(0) * 1)
    with pytest.warns(UserWarning, match="the counts were added up"):
        found = model.predict_count(pd.concat([one, one.iloc[:1].assign(m0=np.nan)]), landmark=1)
    assert_series_equal(found, model.predict_count(one.assign(count=2 * one["count"]), landmark=1))


def test_an_unseen_state_is_an_error_and_check_data_names_it(model):
    new = X.replace({"ill": "unwell"})
    with (
        pytest.warns(vw.DataShiftWarning),
        pytest.raises(ValueError, match="state that training did not see.*'unwell'"),
    ):
        model.predict_states(new, landmark=2)
    assert vw.check_data(model, new).loc["state", "unseen_labels"] == ["unwell"]
    assert_frame_equal(predictions(model, X.replace({"ill": " ILL"})), predictions(model, X))


@pytest.mark.parametrize(
    "change", [lambda X: X.assign(count=2 * X["count"]), lambda X: X.replace({"ill": "well", "well": "ill"})]
)
def test_a_step_may_not_alter_the_states_or_counts(model, change):
    pipeline = make_pipeline(FunctionTransformer(change), clone(model)).fit(X, y)
    with pytest.raises(ValueError, match="alter the column of (count|state)s"):
        landmark_scorer("count_error", landmarks=2, horizon=2)(pipeline, X, y)


def test_a_search_in_a_pipeline_finds_the_marker(model):
    step = FunctionTransformer(lambda X: X.assign(m0=2 * X["m0"]))
    search = GridSearchCV(
        make_pipeline(step, clone(model).set_params(count_col=None)),
        {"multistatepredictor__markers": [[], ["m0"]]},
        scoring=landmark_scorer("state_brier", landmarks=[1, 3], horizon=2),
        cv=SubjectKFold(2),
    ).fit(X, y)
    assert search.best_index_ == 1
    assert_allclose(
        vw.predict_states(search, X, landmark=2),
        clone(search.best_estimator_[-1]).fit(X, y).predict_states(X, landmark=2),
        atol=1e-6,
    )
    with pytest.raises(ValueError, match="without count_col"):
        vw.predict_count(search, X, landmark=2)
    display = StateProbabilityDisplay.from_estimator(search, X, subject=3, landmark=2)
    assert_allclose(display.probabilities.iloc[-1], vw.predict_states(search, X, landmark=2).loc[3])


def test_each_subject_may_have_a_landmark_in_any_partition(model):
    table = X.assign(as_of=1.5 + X["id"] % 2)
    expected = pd.concat([predictions(model, X[X["id"] % 2 == k], 1.5 + k) for k in (0, 1)]).sort_index()
    assert_frame_equal(predictions(model, table, "as_of"), expected)
    parts = dd.from_pandas(table, npartitions=3).shuffle("id")
    assert_frame_equal(predictions(model, parts, "as_of"), expected)


def test_other_predictors_have_no_states():
    other = vw.LandmarkSurvivalPredictor(["m0"], horizon=2).fit(X, y)
    with pytest.raises(TypeError, match="ends in a MultiStatePredictor"):
        vw.predict_states(other, X, landmark=2)


@pytest.mark.parametrize("outcome", [y, y.assign(event=False)], ids=["deaths", "none"])
def test_the_report_has_the_scorers_numbers(model, outcome):
    fit = clone(model).fit(X, outcome)
    new = X.assign(id=X["id"] + 1000, state=X["state"].mask((X["id"] < 30) & (X["time"] < 2)))
    with nullcontext() if outcome is y else pytest.warns(UserWarning, match="no (final )?events"):
        report = vw.validation_report(fit, new, outcome, landmarks=[1, 3], cv="prefit")
    for metric, row in [("state_brier", "all states"), ("count_error", "count")]:
        score = landmark_scorer(metric, landmarks=1, horizon=2)(fit, new, outcome)
        assert report.states.loc[(1, row), "score"] == pytest.approx(-score)
    assert report.states.loc[3].loc[fit.states_, ["predicted", "observed"]].sum().tolist() == pytest.approx(
        [1, 1]
    )
    page = report.to_html()
    assert "States and counts" in page
    assert "Coefficients from well to ill" in page
