"""Work gives the same results on any joblib backend, and never takes more cores than it is given."""

import runpy
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from threadpoolctl import threadpool_info, threadpool_limits

from visitwise import (
    LandmarkSurvivalPredictor,
    MultipleOutputationRegressor,
    MultiScale,
    TrajectoryModel,
    predict_risk,
    validation_report,
)
from visitwise._numerics.compiled.kernels import limit_threads, map_jobs, thread_count
from visitwise.datasets import load_pbc, load_phenobarb, make_marker_survival
from visitwise.metrics import landmark_scorer
from visitwise.model_selection import SubjectKFold, subject_bootstrap

STUDY = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "replications" / "_study.py"))


def search_bootstrap_and_replication():
    X, y = load_pbc(return_X_y=True)
    model = LandmarkSurvivalPredictor(["log_bili"], horizon=2)
    scorer = landmark_scorer("brier", landmarks=[2], horizon=2)
    search = GridSearchCV(model, {"alpha": [0, 10]}, cv=SubjectKFold(2), scoring=scorer).fit(X, y)

    def one_sample(seed):
        return (
            LandmarkSurvivalPredictor(["x1"], horizon=5)
            .fit(*make_marker_survival(50, random_state=seed))
            .coef_
        )

    resampled = subject_bootstrap(model, X, y, n_resamples=4, random_state=0).samples
    scores = validation_report(search.best_estimator_, X, y, landmarks=[2], cv=2, verbose=1).scores
    return search.cv_results_["mean_test_score"], resampled, scores, STUDY["repeat"](one_sample, 3)


def threads_in_workers():
    return joblib.Parallel()(joblib.delayed(thread_count)() for _ in range(2))


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client:
        yield client


def test_a_dask_cluster_gives_the_same_results(client):
    serial = search_bootstrap_and_replication()
    with joblib.parallel_config(backend="dask", n_jobs=-1):
        assert threads_in_workers() == [1, 1]
        for there, here in zip(search_bootstrap_and_replication(), serial, strict=True):
            assert_allclose(there, here, rtol=1e-10)


def test_the_markers_own_fits_run_on_a_cluster_with_the_same_results(client):
    X, model = load_pbc(return_X_y=True)[0][:600], TrajectoryModel(["bili", "ascites"], process=MultiScale())
    here, score = model.fit(X).summary(), model.score(X)
    with joblib.parallel_config(backend="dask"), get_task_stream(client) as stream:
        assert_allclose(model.fit(X).score(X), score, rtol=1e-9)
    assert any("fit_marker" in str(task["key"]) for task in stream.data)

    # A kernel that was just compiled may round otherwise than its cached copy. These workers share this process's.
    options = {
        "processes": False,
        "protocol": "tcp://",
        "dashboard_address": "127.0.0.1:0",
        "host": "127.0.0.1",
        "set_as_default": False,
    }
    with Client(n_workers=2, **options) as near, joblib.parallel_config(backend="dask", client=near):
        assert_allclose(model.fit(X).summary(), here, rtol=1e-9)


def test_a_folder_of_parquet_files_is_scored_partition_by_partition(client, tmp_path):
    X, y = load_pbc(return_X_y=True)
    model = LandmarkSurvivalPredictor(["log_bili"], covariates="sex", horizon=2).fit(X, y)
    expected = model.predict_risk(X, landmark=2)
    for k, part in X.groupby(X["id"] % 3):
        part.to_parquet(tmp_path / f"{k}.parquet")
    frame = dd.read_parquet(tmp_path)
    assert_series_equal(model.predict_risk(frame, landmark=2), expected)
    assert_series_equal(predict_risk(make_pipeline(model), frame.set_index("id"), landmark=2), expected)

    # The second part has only rows after the landmark, and still shows that the subjects are split.
    split = dd.concat([dd.from_pandas(X[X["time"] <= 2]), dd.from_pandas(X[X["time"] > 2])])
    with pytest.raises(ValueError, match=r"several partitions.*X.shuffle\('id'\)"):
        model.predict_risk(split, landmark=2)
    assert_series_equal(model.predict_risk(split.shuffle("id"), landmark=2), expected)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_kernels_use_one_thread_inside_a_parallel_job(backend, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with joblib.parallel_config(backend=backend, n_jobs=2):
        assert threads_in_workers() == [1, 1]


def test_a_serial_search_leaves_the_kernels_all_cores_unless_they_are_limited(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with threadpool_limits(joblib.cpu_count()):
        assert threads_in_workers() == [joblib.cpu_count()] * 2
        for api in (None, "openmp", "blas"):
            with threadpool_limits(1, user_api=api):
                assert thread_count() == 1
        for limit in ("1", "1,4"):
            monkeypatch.setenv("OMP_NUM_THREADS", limit)
            assert thread_count() == 1


def test_workers_keep_scikit_learns_configuration():
    X, y = load_phenobarb(return_X_y=True)
    by_name = make_column_transformer((StandardScaler(), ["time"]))
    model = MultipleOutputationRegressor(
        make_pipeline(StandardScaler(), by_name, Ridge()),
        formula="time + weight",
        n_outputations=2,
        random_state=0,
    )
    with config_context(transform_output="pandas"):
        serial, parallel = (model.set_params(n_jobs=n_jobs).fit(X, y).predict(X) for n_jobs in (None, 2))
    assert_allclose(parallel, serial)


def blas_limits():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_limits_that_overlap_on_threads_leave_the_process_as_it_was():
    entered, first_has_left = threading.Event(), threading.Event()

    def second():
        with limit_threads(blas=1):
            entered.set()
            first_has_left.wait(60)

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        before = blas_limits()
        with limit_threads(1):
            inside = pool.submit(second)
            entered.wait()
            assert blas_limits() == {1}
        first_has_left.set()
        inside.result()
        assert blas_limits() == before


def test_a_limit_on_the_kernels_ends_with_its_block_and_raises_no_other(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with threadpool_limits(joblib.cpu_count()):
        with limit_threads(blas=1):
            assert thread_count() == joblib.cpu_count()
        with limit_threads(1), limit_threads(-1):
            assert (thread_count(), blas_limits()) == (1, {1})
        assert thread_count() == joblib.cpu_count()
    with threadpool_limits(1), limit_threads(2):
        assert blas_limits() == {1}


@pytest.mark.parametrize("scheduler", ["cluster", "threads"])
def test_a_warning_from_every_partition_reaches_the_caller_once(client, scheduler):
    def doubting(X):
        warnings.warn("a doubt", ConvergenceWarning, stacklevel=1)
        return X

    X, y = load_pbc(return_X_y=True)
    model = make_pipeline(FunctionTransformer(), LandmarkSurvivalPredictor(["log_bili"], horizon=2)).fit(X, y)
    model[0].func = doubting
    parts = dd.concat([dd.from_pandas(part) for _, part in X.groupby(X["id"] % 3)])
    where = dask.config.set(scheduler=client if scheduler == "cluster" else scheduler)
    with where, pytest.warns(ConvergenceWarning, match="a doubt") as caught:
        predict_risk(model, parts, landmark=2)
    assert [warning.filename for warning in caught if warning.category is ConvergenceWarning] == [__file__]


@pytest.mark.parametrize("backend", ["dask", "loky", "threading"])
def test_the_warnings_of_jobs_reach_the_caller(client, backend):
    X, y = load_phenobarb(return_X_y=True)
    model = MultipleOutputationRegressor(
        Lasso(1e-6, max_iter=1, tol=0), formula="time + weight", n_outputations=2, random_state=0, n_jobs=2
    )
    with joblib.parallel_config(backend=backend, n_jobs=2):
        with pytest.warns(ConvergenceWarning, match="did not converge"):
            model.fit(X, y)
        with pytest.warns(RuntimeWarning, match="divide by zero") as caught:
            assert list(map_jobs(np.log, [(0.0,), (1.0,), (0.0,)])) == [-np.inf, 0, -np.inf]
    assert [warning.category for warning in caught].count(RuntimeWarning) == 1
