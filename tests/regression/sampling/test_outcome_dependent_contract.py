"""What the pairwise, offset and weighted GEE regressors owe to their users beyond the shared contract."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from visitwise import PairwiseLikelihoodRegressor, SamplingWeightedGEE, SequentialOffsetRegressor
from visitwise.datasets import make_sampled_subjects
from visitwise.model_selection import SubjectKFold

TERMS = ["x", "time", "site"]
OPTIONS = {"family": "poisson", "correlation": "ar1"}
MODELS = [
    PairwiseLikelihoodRegressor(TERMS, family="poisson"),
    SequentialOffsetRegressor(
        TERMS, auxiliary_col="z", sampling_ratio="ratio", interaction_formula="time", **OPTIONS
    ),
    SamplingWeightedGEE(TERMS, sampling_probability="probability", **OPTIONS),
]


@pytest.fixture(scope="module")
def sample():
    X, y = make_sampled_subjects(120, random_state=0)
    return X.assign(site=np.array(["north", "south", "west"])[X["id"] % 3]), y


@pytest.fixture(params=MODELS, ids=lambda model: type(model).__name__)
def model(request):
    return clone(request.param)


class WithAuxiliary(SequentialOffsetRegressor):
    """Flags every other row, since the checks' random tables hold no binary column."""

    def _read_frame(self, X, *, fitting=False):
        frame = super()._read_frame(X, fitting=fitting)
        return frame.assign(z=np.arange(len(frame)) % 2)


CHECKED = [type(model)(id_col=None, time_col=None) for model in MODELS] + [
    WithAuxiliary(auxiliary_col="z", sampling_ratio=3, auxiliary_formula="1", id_col=None, time_col=None)
]


# Some checks make y a function of one column, which rightly separates the pairs.
@pytest.mark.filterwarnings("ignore:The pairwise likelihood did not converge")
@parametrize_with_checks(CHECKED)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_search_over_formulas_in_a_pipeline_finds_the_effect(model):
    X, y = make_sampled_subjects(200, coef=(-1.4, 1.5, -0.1, 0), random_state=0)
    scale = make_column_transformer(
        (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = Pipeline([("scale", scale.set_output(transform="pandas")), ("model", model)])
    search = GridSearchCV(
        pipeline, {"model__formula": ["time", "x + time"]}, cv=SubjectKFold(3), error_score="raise"
    )
    assert search.fit(X, y).best_params_ == {"model__formula": "x + time"}
    assert_allclose(search.predict(X), model.set_params(formula="x + time").fit(X, y).predict(X), rtol=1e-4)


def test_shuffled_rows_give_the_same_errors_and_score_for_counts(model, sample):
    X, y = sample
    order = np.random.default_rng(0).permutation(len(y))
    clean = clone(model).fit(X, y)
    model.fit(X.iloc[order], y[order])
    assert_allclose(model.summary(), clean.summary(), rtol=1e-6)
    assert_allclose(model.score(X.iloc[order], y[order]), clean.score(X, y), rtol=1e-6)


def test_a_row_without_an_outcome_is_no_visit(model, sample):
    X, y = sample
    seen = (np.arange(len(y)) % 5 > 0) & (X["id"] != 7).to_numpy()
    dropped = clone(model).fit(X[seen], y[seen])
    model.fit(X, np.where(seen, y, np.nan))
    assert_allclose(model.summary(), dropped.summary())
    assert_allclose(model.score(X, np.where(seen, y, np.nan)), dropped.score(X[seen], y[seen]))
    assert model.predict(X).shape == y.shape
    with pytest.raises(ValueError, match="no visit"):
        model.fit(X, y * np.nan)


def test_lags_see_rows_that_are_no_visit(sample):
    X, y = sample
    X, y = X.assign(dose=np.cos(np.arange(len(y)))), np.where(X["time"] == 1, np.nan, y)
    by_hand = SamplingWeightedGEE("before").fit(
        X.assign(before=X.groupby("id")["dose"].shift(fill_value=0)), y
    )
    assert_allclose(SamplingWeightedGEE("lag(dose)").fit(X, y).coef_, by_hand.coef_)
