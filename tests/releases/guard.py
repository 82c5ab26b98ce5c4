"""Hold today's code to every release in commits.txt: ``python tests/releases/guard.py``.

Each release's source comes from git history, and fits and saves the `cases` in this environment. Today's code must
open those models and answer as the release did, give the release's numbers in a new fit, keep its public names, and
run its docs and examples. The last release's private modules must still import.
"""

import argparse
import importlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from fnmatch import fnmatchcase
from pathlib import Path
from unittest import mock

import joblib
import numpy as np
from sklearn.base import clone

TESTS = Path(__file__).resolve().parents[1]
sys.path[0] = str(TESTS)

from releases import cases  # noqa: E402
from releases.results import ask, differences, flatten  # noqa: E402
from releases.surface import breaks, surface  # noqa: E402

# Shares of a result's largest value. A saved model repeats its arithmetic; a new fit may stop a step sooner or later.
SAVED, REFITTED = 1e-8, 1e-6
# Cases whose new fit differs because the release was wrong, with the heading in CHANGELOG.md that says so.
CORRECTED = {"2d3b8d7": {}, "7da1ac8": {}}


def released_commits():
    lines = (TESTS / "releases" / "commits.txt").read_text().splitlines()
    return [line.split()[0] for line in lines if not line.startswith("#")]


def export(commit, folder):
    """Put a commit's files into a folder."""
    archive = subprocess.run(["git", "archive", commit], cwd=TESTS.parent, stdout=subprocess.PIPE, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def record(commit, folder):
    if not (folder / "record.joblib").exists():
        export(commit, folder)
        path = os.pathsep.join([str(folder / "src"), str(TESTS)])
        command = [sys.executable, "-m", "releases.record", folder]
        subprocess.run(command, cwd=folder, env={**os.environ, "PYTHONPATH": path}, check=True)
    return joblib.load(folder / "record.joblib")


def saved_models(folder, models):
    for name, (file, X, y, results) in models.items():
        found = differences(results, ask(joblib.load(folder / file), X, y), SAVED)
        yield from (f"saved {name}: {difference}" for difference in found)


def new_fits(released, corrected):
    models, calls, changed = cases.models(), cases.calls(), {}
    for name, (_, X, y, results) in released["models"].items():
        changed[name] = differences(results, ask(clone(models[name].estimator).fit(X, y), X, y), REFITTED)
    for name, results in released["calls"].items():
        changed[name] = differences(results, flatten(calls[name]()), REFITTED)

    page = (TESTS.parent / "CHANGELOG.md").read_text(encoding="utf-8")
    for pattern, heading in corrected.items():
        excused = [changed.pop(name) for name in list(changed) if fnmatchcase(name, pattern)]
        if not any(excused) or heading not in page:
            yield f"{pattern} is listed as corrected, but is unchanged or has no {heading!r} in CHANGELOG.md"
    yield from (f"new {name}: {difference}" for name, found in changed.items() for difference in found)


def swapped_columns(folder, models):
    """Show that the guard can fail: swap two blocks of the default learner's columns, which no new fit notices."""
    name = "stacked, default learner"
    learner = type(joblib.load(folder / models[name][0]).estimators_[0])
    terms = learner._terms
    with mock.patch.object(learner, "_terms", lambda *args: np.hstack(np.hsplit(terms(*args), 2)[::-1])):
        caught = [found for found in saved_models(folder, {name: models[name]}) if "predict " in found]
    print("With two blocks of columns swapped:", *caught)
    if not caught:
        yield "the guard does not notice swapped columns"


def module_paths(folder):
    for path in sorted((folder / "src").rglob("*.py")):
        name = ".".join(path.relative_to(folder / "src").with_suffix("").parts).removesuffix(".__init__")
        try:
            importlib.import_module(name)
        except ImportError:
            yield f"{name} no longer imports; list it in _moved.py"


def released_programs(folder):
    pages = [folder / "README.md", *sorted(folder.glob("docs/**/*.md"))]
    commands = [
        [TESTS / "run_docs.py", *pages],
        *([example] for example in sorted(folder.glob("examples/*.py"))),
    ]
    for command in commands:
        environment = {**os.environ, "MPLBACKEND": "Agg"}
        run = subprocess.run(
            [sys.executable, *command], cwd=folder, env=environment, capture_output=True, text=True
        )
        if run.returncode:
            yield f"the released {command[0].name} fails:\n{run.stdout[-3000:]}{run.stderr[-3000:]}"


def check(commit, folder, with_programs):
    released = record(commit, folder)
    failures = [
        *breaks(released["surface"], surface()),
        *(module_paths(folder) if commit == released_commits()[-1] else ()),
        *saved_models(folder, released["models"]),
        *new_fits(released, CORRECTED[commit]),
        *swapped_columns(folder, released["models"]),
        *(released_programs(folder) if with_programs else ()),
    ]
    counts = {key: len(value) for key, value in released.items()}
    print(
        f"{commit}: {len(failures)} failures among",
        "{models} models, {calls} calls and {surface} names".format(**counts),
    )
    print(*failures, sep="\n")
    return not failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="keep the releases' models in this folder, and reuse them")
    parser.add_argument("--no-programs", action="store_true", help="skip the released docs and examples")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        root = (options.keep or Path(scratch)).resolve()
        passed = [check(commit, root / commit, not options.no_programs) for commit in released_commits()]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
