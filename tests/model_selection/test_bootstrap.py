import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import SGDRegressor
from sklearn.pipeline import make_pipeline
from sksurv.linear_model import CoxPHSurvivalAnalysis
from visit_cohorts import lagged_cohort

from visitwise import IntensityWeightedGLM, MomentRegressor
from visitwise.datasets import load_pbc
from visitwise.model_selection import subject_bootstrap

X, Y = lagged_cohort(150, baseline=True)
Y = Y["a"]
MODEL = IntensityWeightedGLM("arm", visit_formula="lag(y)", end_of_followup=6)


class Witness(BaseEstimator):
    def fit(self, X, y):
        self.X_, self.y_ = X, y
        return self


def only(*columns):
    return make_column_transformer(
        ("passthrough", list(columns)), verbose_feature_names_out=False
    ).set_output(transform="pandas")


def test_errors_agree_with_the_sandwich():
    result, expected = (
        subject_bootstrap(MODEL, X, Y, n_resamples=100, random_state=0),
        MODEL.fit(X, Y).summary(),
    )
    table = result.summary(level=0.9)
    assert_allclose(table["coef"], expected["coef"])
    assert_allclose(table["se"], expected["se"], rtol=0.15)  # two Monte Carlo errors
    assert_allclose(table["ci_low"], result.samples.quantile(0.05))
    assert_allclose(result.summary(interval="normal")["ci_high"], table["coef"] + 1.959964 * table["se"])


@pytest.mark.parametrize(
    ("convert", "id_col"),
    [
        (lambda X: X.astype({"id": str}).astype({"id": "category"}), "id"),
        (pl.from_pandas, "id"),
        (lambda X: X.to_records(index=False), "id"),
        (lambda X: X.to_numpy(), 0),
        (lambda X: X.to_numpy().tolist(), 0),
    ],
)
def test_whole_subjects_are_drawn_and_get_distinct_ids_in_any_kind_of_table(convert, id_col):
    rows = X[["id", "time"]].assign(source=X["id"]).sample(frac=1, random_state=0)
    table, sizes = convert(rows), rows["id"].value_counts()

    def n_distinct(fitted):
        assert type(fitted.X_) is type(table) or isinstance(table, list)  # a list becomes an array
        drawn = pd.DataFrame(fitted.X_.to_pandas() if isinstance(table, pl.DataFrame) else fitted.X_)
        drawn.columns = rows.columns
        groups = drawn.groupby("id", observed=True)["source"]
        assert groups.ngroups == 150
        assert (groups.nunique() == 1).all()
        assert (groups.size().to_numpy() == sizes[groups.first().astype(int)]).all()
        assert (np.asarray(fitted.y_) == drawn["time"]).all()
        return drawn["source"].nunique()

    result = subject_bootstrap(
        Witness(), table, rows["time"], statistic=n_distinct, n_resamples=3, random_state=0, id_col=id_col
    )
    assert result.n_failed == 0
    assert result.samples[0].between(80, 110).all()


def test_a_survival_pipeline_with_a_structured_outcome_works():
    X, y = load_pbc(return_X_y=True)
    first = (X["time"] == 0).to_numpy()
    pipeline = make_pipeline(only("log_bili", "age"), CoxPHSurvivalAnalysis())
    table = subject_bootstrap(pipeline, X[first], y[first], n_resamples=5, random_state=0).summary()
    assert table.index.tolist() == ["log_bili", "age"]
    assert table.loc["log_bili", "z"] > 3


def failing_run(n_jobs=None):
    """The rare level is not drawn in some resamples, and separates the outcomes in others."""
    rows = X.assign(site=np.where(X["id"] < 2, "rare", np.where(X["arm"], "north", "south")))
    y = np.where(X["id"] < 2, X["id"], Y > 1)
    with pytest.warns(FitFailedWarning, match=r"\d+ of 25 refits failed"):
        return subject_bootstrap(
            IntensityWeightedGLM("site", family="binomial"),
            rows,
            y,
            n_resamples=25,
            random_state=0,
            n_jobs=n_jobs,
        )


def test_failed_refits_are_counted_and_explained():
    result = failing_run()
    assert sorted([*result.samples.index, *result.failures.index]) == list(range(25))
    assert result.failures.str.contains("ConvergenceWarning").any()
    assert result.failures.str.contains("other terms.*rare").any()
    assert result.samples["site[T.rare]"].abs().max() < 5


@pytest.mark.parametrize("backend", ["threading", "loky", "dask"])
def test_results_do_not_depend_on_the_backend(backend, request):
    def run(n_jobs):
        unseeded = make_pipeline(only("arm"), SGDRegressor(max_iter=5, tol=None))
        samples = subject_bootstrap(unseeded, X, Y, n_resamples=12, random_state=0, n_jobs=n_jobs).samples
        failing = failing_run(n_jobs)
        return samples, failing.samples, failing.failures.to_frame()

    expected = run(None)
    if backend == "dask":
        from dask.distributed import Client

        client = Client(
            processes=False,
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",  # with None, a status server still takes port 8787
        )
        request.addfinalizer(client.close)
    with joblib.parallel_config(backend=backend):
        for found, wanted in zip(run(2), expected, strict=True):
            pd.testing.assert_frame_equal(found, wanted, rtol=1e-12)


def test_what_cannot_be_bootstrapped_is_an_error():
    with pytest.raises(ValueError, match="Witness has no coef_.*statistic="):
        subject_bootstrap(Witness(), X, Y)
    with pytest.raises(ValueError, match="3 of 3 refits failed.*NaN"):
        subject_bootstrap(Witness(), X, Y, statistic=lambda fitted: np.nan, n_resamples=3)


@pytest.mark.parametrize("id_col", ["id", None])
def test_an_estimator_with_another_id_column_is_refused(id_col):
    rows = X.assign(patient=X["id"], id=np.arange(len(X)))
    pipeline = make_pipeline("passthrough", IntensityWeightedGLM("arm", id_col="patient"))
    with pytest.raises(ValueError, match="Pass id_col='patient'"):
        subject_bootstrap(pipeline, rows, Y, n_resamples=2, id_col=id_col)


def test_every_kind_of_outcome_gives_the_same_resamples():
    def samples(y):
        return subject_bootstrap(MomentRegressor("arm"), X, y, n_resamples=2, random_state=0).samples

    for y in (Y.tolist(), Y.to_numpy(), Y.to_frame(), pl.from_pandas(Y), pl.from_pandas(Y.to_frame())):
        assert_allclose(samples(y), samples(Y))
