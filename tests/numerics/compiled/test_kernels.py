"""A compiled cache is used only by the source that made it, and the kernels also run as plain Python."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import visitwise
from visitwise._numerics.compiled import kernels, workers

FILES = {
    "top": """
from visitwise._numerics.compiled.kernels import kernel
from visitwise.middle import Pair, twice

@kernel()
def run(pair):
    return twice(pair.first)
""",
    "middle": """
from typing import NamedTuple
from visitwise._numerics.compiled.kernels import kernel
from visitwise.bottom import once

class Pair(NamedTuple):
    first: float

@kernel()
def twice(x):
    return 2 * once(x)
""",
    "bottom": """
from visitwise._numerics.compiled.kernels import kernel

@kernel()
def once(x):
    return x + 1
""",
}
FITS = """
import visitwise as vw
from visitwise.datasets import make_marker_survival, make_outcome_dependent_visits
X, y = make_marker_survival(12, noise=0.5, event_share=0.8, random_state=0)
model = vw.LandmarkSurvivalPredictor(["x1"], method="partial-likelihood", horizon=3, alpha=1).fit(X, y)
pairs = vw.PairwiseLikelihoodRegressor("x1").fit(*make_outcome_dependent_visits(15, random_state=0))
numbers = [*model.summary()["se"], *model.predict_risk(X, landmark=1), *pairs.coef_]
"""


def run(code, folder=None, **environment):
    command = [sys.executable, "-B", "-c", code]
    result = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


@pytest.fixture
def package(tmp_path):
    """The real way of compiling, around three small kernels."""
    compiled = tmp_path / "visitwise" / "_numerics" / "compiled"
    compiled.mkdir(parents=True)
    for module in (kernels, workers):
        shutil.copy(module.__file__, compiled)
    for name, text in {**FILES, "__init__": ""}.items():
        (tmp_path / "visitwise" / f"{name}.py").write_text(text)
    return tmp_path / "visitwise"


def test_the_cache_serves_unchanged_sources_only(package):
    def call(kind="Pair"):
        code = f"from visitwise.top import *; print(run({kind}(1.0)), len(run.stats.cache_hits))"
        return run(code, package.parent, NUMBA_CACHE_DIR=str(package.parent / "cache"))

    assert [call(), call()] == [["4.0", "0"], ["4.0", "1"]]
    (package / "bottom.py").write_text(FILES["bottom"].replace("+ 1", "+ 2"))
    assert call() == ["6.0", "0"]
    for name in ("top", "middle"):  # the old index names a class that is gone
        (package / f"{name}.py").write_text(FILES[name].replace("Pair", "Couple"))
    assert call("Couple") == ["6.0", "0"]


def test_a_full_or_damaged_cache_only_means_compiling_again(package):
    folder = package.parent / "cache"

    def call(before=""):
        code = f"from visitwise.top import *; {before}print(run(Pair(1.0)), len(run.stats.cache_hits))"
        return run(code, package.parent, NUMBA_CACHE_DIR=str(folder))

    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048)); "
    assert [call(full), call()] == [["4.0", "0"], ["4.0", "0"]]
    for index in folder.rglob("*.nbi"):
        index.write_bytes(index.read_bytes()[:40])
    assert call() == ["4.0", "0"]


def test_kernels_import_from_the_package_in_the_one_way_that_the_digest_follows():
    root = Path(visitwise.__file__).parent
    for path in (root / "_numerics").rglob("*.py"):
        source = path.read_bytes()
        names = kernels._IMPORT.findall(source)
        assert len(names) == len(re.findall(rb"^ *(from|import) (visitwise|\.)", source, re.MULTILINE))
        assert all(root.joinpath(*name.decode().split(".")).with_suffix(".py").exists() for name in names)


def test_without_the_compiler_the_results_are_the_same():
    compiled = {}
    exec(FITS, compiled)
    plain = run(FITS + "print(*numbers)", NUMBA_DISABLE_JIT="1")
    assert_allclose([float(number) for number in plain], compiled["numbers"], rtol=1e-6)


@pytest.mark.parametrize(
    ("watcher", "expected"),
    [
        ("sys.stderr.isatty = lambda: True", ["1", "0"]),
        ("sys.modules['ipykernel'] = sys", ["1"]),
        ("", ["0"]),
    ],
)
def test_a_terminal_or_a_notebook_is_told_once_why_it_waits(package, watcher, expected):
    code = f"import io, sys; sys.stderr = io.StringIO(); {watcher}\n"
    code += "from visitwise.top import *; run(Pair(1.0)); print(sys.stderr.getvalue().count('compiling'))"
    counts = [run(code, package.parent, NUMBA_CACHE_DIR=str(package.parent / "cache")) for _ in expected]
    assert counts == [[count] for count in expected]
