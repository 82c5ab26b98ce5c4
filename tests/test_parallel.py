"""Work gives the same results on any joblib backend, and never takes more cores than it is given."""

import runpy
from pathlib import Path

import dask.dataframe as dd
import joblib
import pytest
from dask.distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from visitwise import (
    LandmarkSurvivalPredictor,
    MultipleOutputationRegressor,
    MultiScale,
    TrajectoryModel,
    predict_risk,
)
from visitwise._numerics.compiled.kernels import thread_count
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
    return search.cv_results_["mean_test_score"], resampled, STUDY["repeat"](one_sample, 3)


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
    here = model.fit(X).summary()
    with joblib.parallel_config(backend="dask"), get_task_stream(client) as stream:
        assert_allclose(model.fit(X).summary(), here, rtol=1e-9)
    assert any("fit_marker" in str(task["key"]) for task in stream.data)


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
