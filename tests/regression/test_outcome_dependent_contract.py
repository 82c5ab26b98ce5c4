"""What the pairwise, offset and weighted GEE regressors owe to scikit-learn and to untidy tables."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, cross_val_predict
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


def simulate(n_subjects):
    X, y = make_sampled_subjects(n_subjects, random_state=0)
    return X.assign(site=np.array(["north", "south", "west"])[X["id"] % 3]), y


@pytest.fixture(scope="module")
def sample():
    return simulate(120)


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
    assert np.corrcoef(cross_val_predict(model, X, y, cv=SubjectKFold(3)), y)[0, 1] > 0.3


@pytest.mark.parametrize(
    "recast",
    [
        lambda X: X.set_axis(np.zeros(len(X))).iloc[:, ::-1],
        lambda X: X.assign(id="p" + X["id"].astype(str)),
        lambda X: X.assign(
            id=X["id"] + 2**60, x=X["x"] == 1, z=X["z"] == 1, site=X["site"].astype("category")
        ),
        lambda X: X.convert_dtypes(),
        lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
        lambda X: X.assign(time=pd.to_timedelta(X["time"], unit="D")),
        pl.from_pandas,
    ],
    ids=["odd index", "text ids", "booleans", "nullable", "arrow", "durations", "polars"],
)
def test_shuffled_rows_of_any_type_give_the_same_results(model, sample, recast):
    X, y = sample
    order = np.random.default_rng(0).permutation(len(y))
    clean, untidy = clone(model).fit(X, y), recast(X.iloc[order])
    model.fit(untidy, y[order])
    assert_allclose(model.summary(), clean.summary(), rtol=1e-6)
    assert_allclose(model.predict(untidy), clean.predict(X)[order], rtol=1e-5)
    assert_allclose(model.score(untidy, y[order]), clean.score(X, y), rtol=1e-6)


def test_a_row_without_an_outcome_is_no_visit(model, sample):
    X, y = sample
    seen = (np.arange(len(y)) % 5 > 0) & (X["id"] != 7).to_numpy()
    dropped = clone(model).fit(X[seen], y[seen])
    model.fit(X, np.where(seen, y, np.nan))
    assert_allclose(model.summary(), dropped.summary())
    assert_allclose(model.score(X, np.where(seen, y, np.nan)), dropped.score(X[seen], y[seen]))
    assert model.predict(X).shape == y.shape


def test_lags_see_rows_that_are_no_visit(sample):
    X, y = sample
    X, y = X.assign(dose=np.cos(np.arange(len(y)))), np.where(X["time"] == 1, np.nan, y)
    by_hand = SamplingWeightedGEE("before").fit(
        X.assign(before=X.groupby("id")["dose"].shift(fill_value=0)), y
    )
    assert_allclose(SamplingWeightedGEE("lag(dose)").fit(X, y).coef_, by_hand.coef_)


def test_repeated_visits_are_averaged_with_a_warning(model, sample):
    X, y = sample
    with pytest.warns(UserWarning, match="repeat an id and time"):
        model.fit(pd.concat([X, X[:1]]), np.r_[y, y[0] + 1])
    assert model.n_subjects_ == X["id"].nunique()


def test_bad_tables_are_refused_by_name(model, sample):
    X, y = sample
    with pytest.raises(ValueError, match=r"'x' is missing .* \(id 2\)"):
        model.fit(X.assign(x=X["x"].where(X["id"] != 2)), y)
    with pytest.raises(ValueError, match="constant or collinear.*'x'"):
        model.fit(X.assign(x=1), y)
    with pytest.raises(ValueError, match="no visit"):
        model.fit(X, y * np.nan)
    model.fit(X, y)
    with pytest.raises(ValueError, match="did not see.*'east'"):
        model.predict(X.assign(site="east"))
    north = X["site"] == "north"
    assert_allclose(model.predict(X[north]), model.predict(X)[north])


def test_scoring_other_rows_of_training_subjects_warns(model, sample):
    X, y = sample
    early = (X["time"] < 3).to_numpy()
    with pytest.warns(UserWarning, match="SubjectKFold"):
        model.fit(X[early], y[early]).score(X[~early], y[~early])


def test_a_saved_model_predicts_the_same_and_holds_no_rows(model):
    sizes = []
    for X, y in (simulate(100), simulate(500)):
        saved = pickle.dumps(model.fit(X, y))
        assert_allclose(pickle.loads(saved).predict(X), model.predict(X))
        sizes.append(len(saved) - model._subject_hashes.nbytes)
    assert sizes[1] < sizes[0] + 200
