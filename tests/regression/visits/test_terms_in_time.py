"""Interpolated terms in time, against the exact sums that small tables get."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from visit_cohorts import lagged_cohort

from visitwise import SemiparametricRegressor, SharedFrailtyRegressor, VisitIntensityModel
from visitwise._numerics.hazards.panels import N_NODES
from visitwise._numerics.terms_in_time.panel_tree import PanelTree
from visitwise.regression.visits import _pieces as pieces

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GAP = "time - lag(time)"


def cohort(n_subjects):
    X, y = lagged_cohort(n_subjects, baseline=True)
    return X.assign(age=50 + 10 * np.sin(X["id"]), site=np.array(list("abc"))[X["id"] % 3]), y["a"].to_numpy()


X, Y = cohort(80)


@pytest.fixture
def trees(monkeypatch):
    """Interpolate whatever the table's size, and collect the trees."""
    made = []

    def make(*arguments):
        made.append(PanelTree(*arguments))
        return made[-1]

    monkeypatch.setattr(pieces, "PanelTree", make)
    monkeypatch.setattr(pieces, "_EXACT_CELLS", 0)
    return made


def both_ways(monkeypatch, trees, compute):
    interpolated = compute()
    assert any(level.depth > 0 for tree in trees for level in tree)
    monkeypatch.setattr(pieces, "_EXACT_CELLS", np.inf)
    return interpolated, compute()


@pytest.mark.parametrize(
    "formula",
    [
        f"lag(y) + I({GAP})",
        f"lag(y) + log({GAP})",
        f"I({GAP} > 1) + I({GAP} > 1.1)",
        f"bs({GAP}, df=4)",
        f"site + site:sqrt({GAP})",
        "age + scale(age):time + arm:time",
    ],
)
def test_a_visit_model_agrees_with_the_exact_fit(monkeypatch, trees, formula):
    def compute():
        model = VisitIntensityModel(formula, end_of_followup=6).fit(X, Y)
        parts = [model.summary()[["coef", "se"]], model.score(X, Y), model.baseline_mean([1, 5])]
        return np.concatenate(
            [np.ravel(part) for part in [*parts, model.residuals(X, Y, kind="score").std()]]
        )

    assert_allclose(*both_ways(monkeypatch, trees, compute), rtol=1e-5, atol=1e-5)


def test_the_panels_follow_a_steep_rate(monkeypatch, trees):
    rng = np.random.default_rng(0)
    regular = X.assign(time=X["id"].duplicated() * rng.weibull(4, len(X)))
    regular["time"] = regular.groupby("id")["time"].cumsum()
    regular["end"] = regular.groupby("id")["time"].transform("max") + 0.3

    def compute():
        return VisitIntensityModel(f"I({GAP})", end_of_followup="end").fit(regular).summary()[["coef", "se"]]

    interpolated, exact = both_ways(monkeypatch, trees, compute)
    assert exact["coef"].item() > 2
    assert_allclose(interpolated, exact, rtol=0, atol=1e-5)


@pytest.mark.parametrize("changes", [False, True])
def test_a_visit_at_a_minute_rate_spoils_nobody_elses_residual(monkeypatch, trees, changes):
    def visits(shape):
        gaps = np.random.default_rng(0).weibull(shape, (150, 6))
        table = pd.DataFrame(
            {"id": np.repeat(np.arange(150), 6), "time": gaps.cumsum(axis=1).ravel(), "y": 1.0}
        )
        start = pd.DataFrame({"id": np.arange(150), "time": 0.0, "y": 1.0})
        change = start.assign(time=0.3, y=np.nan)[: 150 * changes]
        table = pd.concat([start, change, table[table["time"] < 3]], ignore_index=True)
        return table.assign(dose=np.sin(table["id"] + changes * (table["time"] >= 0.3))).drop(
            columns="y"
        ), table["y"]

    model = VisitIntensityModel(f"dose + log({GAP})", end_of_followup=3).fit(*visits(5))
    assert model.coef_[1] > 3
    # Here the first visit comes when every gap is tiny, so the baseline's first step dwarfs all the others.
    assert_allclose(*both_ways(monkeypatch, trees, lambda: model.residuals(*visits(0.5))), atol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        SemiparametricRegressor(),
        SemiparametricRegressor(equation="tilde"),
        SemiparametricRegressor(link="identity"),
        SharedFrailtyRegressor(),
    ],
    ids=repr,
)
def test_outcome_models_agree_with_the_exact_fit(monkeypatch, trees, model):
    model = clone(model).set_params(formula="arm + age + age:time", end_of_followup=6)
    y = np.exp(Y / 3 + (X["age"] - 50) * X["time"] / 100)
    interpolated, exact = both_ways(monkeypatch, trees, lambda: model.fit(X, y).summary())
    assert_allclose(interpolated["se"], exact["se"], rtol=1e-5)
    assert_allclose((interpolated["coef"] - exact["coef"]) / exact["se"], 0, atol=1e-5)


def test_a_term_that_is_undefined_only_late_in_an_interval_is_named_with_its_subject(monkeypatch, trees):
    # One subject never returns, so the term is finite at every visit and in the middle of every interval.
    absent = X[~(X["id"].duplicated() & (X["id"] == X["id"].iloc[0]))]
    assert absent.groupby("id")["time"].diff().max() < 5.5
    model = VisitIntensityModel(f"log(5.5 - ({GAP}))", end_of_followup=6)
    for exact_cells in (0, np.inf):  # interpolated, and then exact
        monkeypatch.setattr(pieces, "_EXACT_CELLS", exact_cells)
        with pytest.raises(
            ValueError, match=rf"log\(5.5.*NaN or infinite.*1 subject \(id {X['id'].iloc[0]}\)"
        ):
            model.fit(absent)


def points_per_piece(trees, term):
    """Count them for 100 and for 1,000 subjects."""
    for n_subjects in (100, 1000):
        VisitIntensityModel(f"lag(y) + {term}", end_of_followup=6).fit(*cohort(n_subjects))
    return [
        sum(s.at_nodes.size for level in tree for s in level.batches) / len(tree.length) for tree in trees
    ]


@pytest.mark.parametrize("term", [f"I({GAP})", "age:time"])
def test_a_smooth_term_needs_no_more_points_for_each_piece_in_a_larger_table(trees, term):
    small, large = points_per_piece(trees, term)
    assert large < 1.1 * small


def test_a_pole_needs_at_most_two_panels_more_for_each_doubling(trees):
    small, large = points_per_piece(trees, f"log({GAP})")
    assert large - small < 2 * N_NODES * np.log2(10)


def test_a_band_is_never_interpolated_and_is_announced_if_slow(monkeypatch, trees):
    monkeypatch.setattr(pieces, "_SLOW_CELLS", 1000)
    with pytest.warns(UserWarning, match="cannot be interpolated.*two steps"):
        VisitIntensityModel(f"I(({GAP} > 1) & ({GAP} < 1.1))", end_of_followup=6).fit(X, Y)
    assert not trees
