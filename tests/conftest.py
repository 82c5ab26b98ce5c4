import importlib
import os
from pathlib import Path

import matplotlib
import pytest
import threadpoolctl
from hypothesis import HealthCheck, settings

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers share the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpoolctl.threadpool_limits(1)
matplotlib.use("Agg")
settings.register_profile(
    "quick",
    max_examples=10,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def cohorts():
    """The module that loads the real cohorts on which accuracy is judged."""
    if not Path(os.environ.get("VISITWISE_COHORTS", ""), "cohorts.json").is_file():
        pytest.skip("VISITWISE_COHORTS does not name the cohorts' folder")
    return importlib.import_module("_cohorts")


@pytest.fixture(scope="session")
def external_data():
    """The folder of the cohorts that may not be redistributed."""
    folder = os.environ.get("VISITWISE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("VISITWISE_DATA does not name a folder")
    return Path(folder)
