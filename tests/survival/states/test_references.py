"""`MultiStatePredictor` against R's survival 3.5-3, mstate 0.3.3, mets 1.3.2 and prodlim, on three real cohorts."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from visitwise import MultiStatePredictor
from visitwise.metrics import landmark_scorer
from visitwise.survival.states._hazard import StateHazard

STACKS = {
    "prothr": {"landmarks": [0, 500, 1000, 1500], "horizon": 1000, "covariates": "prednisone"},
    "ebmt3": {"landmarks": [0, 30, 60], "horizon": 730, "covariates": "over_40 + t_cell_depletion"},
    "readmission": {
        "landmarks": [0, 365, 730],
        "horizon": 730,
        "hazard_formula": "female + dukes_d + log1p(n_events)",
    },
}
NEW = {
    "prothr": {"prednisone": 1},
    "ebmt3": {"over_40": 1, "t_cell_depletion": 0},
    "readmission": {"female": 0, "dukes_d": 1, "count": 1},
}


@pytest.fixture(scope="module")
def reference(external_data):
    text = (external_data / "states" / "reference.json").read_text()
    for theirs, ours in [('end"', 'event_1"'), ('"past"', '"log1p(n_events)"')]:
        text = text.replace(theirs, ours)
    return {name: entry["values"] for name, entry in json.loads(text).items()}


@pytest.fixture(scope="module")
def fit(external_data):
    def fit(name, **settings):
        table = pd.read_csv(external_data / "states" / f"{name}.csv")
        X, y = table.drop(columns=["event", "event_time"]), table[["event", "event_time"]]
        column = {"count_col": "count"} if "count" in X else {"state_col": "state"}
        return MultiStatePredictor([], **column, **settings).fit(X, y), X, y

    return fit


@pytest.mark.parametrize("name", STACKS)
def test_coefficients_and_robust_errors_are_coxphs(fit, reference, name):
    table = fit(name, **STACKS[name])[0].summary()
    expected = reference[f"{name}_stacked_cox"]
    assert len(table) == sum(len(own["coef"]) for own in expected.values())
    for transition, own in expected.items():
        found = table.loc[tuple(transition.split(" -> "))].loc[list(own["coef"])]
        assert_allclose(found["coef"], list(own["coef"].values()), atol=1e-7)
        assert_allclose(found["se"], list(own["robust_se"].values()), atol=1e-7)


@pytest.mark.parametrize("name", ["prothr", "ebmt3"])
def test_stacked_probabilities_are_mstates(fit, reference, name):
    model = fit(name, **STACKS[name])[0]
    for state, own in reference[f"{name}_stacked_prediction"].items():
        found = model.predict_states(
            pd.DataFrame([NEW[name] | {"id": 1, "time": 0, "state": state}]), landmark=0
        )
        for rule, tolerance in [("probability_256_steps", 1e-7), ("probability_product", 0.002)]:
            assert found.iloc[0].to_dict() == pytest.approx(own[rule], abs=tolerance)


def test_a_stacked_count_allows_for_death(fit, reference):
    model, expected = (
        fit("readmission", **STACKS["readmission"])[0],
        reference["readmission_stacked_prediction"],
    )
    new = pd.DataFrame([NEW["readmission"] | {"id": 1, "time": 0}])
    assert model.predict_count(new, landmark=0).item() == pytest.approx(
        expected["expected_count_256_steps"], abs=1e-7
    )
    found = model.predict_states(new, landmark=0).iloc[0].to_dict()
    assert found == pytest.approx(expected["probability_256_steps"], abs=1e-7)


@pytest.mark.parametrize(("name", "landmark", "horizon"), [("prothr", 1000, 1000), ("ebmt3", 30, 730)])
def test_without_terms_it_is_the_landmark_aalen_johansen_estimator(fit, reference, name, landmark, horizon):
    model, X, y = fit(name, landmarks=[landmark], horizon=horizon)
    first = X[X["time"] <= landmark].groupby("id")["state"].last()
    for state, own in reference[f"{name}_landmark_aalen_johansen"].items():
        for kind, key, unit in [("probability", "probability", 1), ("time", "time_in_state", horizon)]:
            found = model.predict_states(X, y=y, landmark=landmark, kind=kind).filter(
                first.index[first == state], axis=0
            )
            assert len(found) == own["n"]
            assert found.mean().to_dict() == pytest.approx(own[key], abs=0.007 * unit)


@pytest.mark.parametrize(("name", "landmark", "horizon"), [("prothr", 1000, 1000), ("ebmt3", 30, 730)])
def test_the_state_brier_score_of_rs_probabilities_is_rs(
    fit, reference, monkeypatch, name, landmark, horizon
):
    model, X, y = fit(name, landmarks=[landmark], horizon=horizon)
    hazard = model._fit_record.hazard
    theirs = reference[f"{name}_landmark_aalen_johansen"]
    table = np.array(
        [[theirs[first]["probability"][state] for state in model.states_] for first in hazard.paths.labels]
    )
    own = StateHazard.occupancy

    def occupancy(self, query, *others):
        first = self.paths.states(query.forecaster.table)[query.row]
        return own(self, query, *others)._replace(probability=table[first, None])

    monkeypatch.setattr(StateHazard, "occupancy", occupancy)
    score = landmark_scorer("state_brier", landmarks=landmark, horizon=horizon)(model, X, y)
    assert -score == pytest.approx(reference[f"{name}_brier"]["half_sum"], abs=1e-7)
    assert model.score(X, y) == pytest.approx(score, abs=1e-12)


@pytest.mark.parametrize("landmark", [0, 365])
def test_without_terms_the_count_is_the_marginal_mean(fit, reference, landmark):
    model, X, y = fit("readmission", landmarks=[landmark], horizon=730, hazard_formula="1")
    counts, expected = (
        model.predict_count(X, y=y, landmark=landmark),
        reference["readmission_marginal_mean"][f"landmark {landmark}"],
    )
    assert len(counts) == expected["n"]
    assert_allclose(counts, expected["expected_count_mets"], atol=0.001)


def test_the_count_error_of_rs_mean_is_rs(fit, reference, monkeypatch):
    model, X, y = fit("readmission", landmarks=[365], horizon=730)
    theirs = np.full((327, 1), reference["readmission_marginal_mean"]["landmark 365"]["expected_count"])
    own = StateHazard.occupancy
    monkeypatch.setattr(StateHazard, "occupancy", lambda *given: own(*given)._replace(events=theirs))
    score = landmark_scorer("count_error", landmarks=365, horizon=730)(model, X, y)
    assert -score == pytest.approx(reference["readmission_count_error"]["squared_error"], abs=1e-7)
    assert model.score(X, y) == pytest.approx(score, abs=1e-12)
