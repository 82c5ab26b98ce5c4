"""Time every estimator at a usual size and at ten times that, beside the peers that are installed.

Each measurement has a process of its own, and follows a warm-up that compiles the kernels. A time is the
best of up to five runs. Memory is measured on Linux only.
"""

import argparse
import importlib
import io
import json
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import timeit
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from statistics import median

from _case import RCall

FOLDER = Path(__file__).parent
SLOWER = 1.15  # the most that a case may take, against a release
DEPENDENCIES = (
    "import formulaic, joblib, numba, numpy, pandas, scipy.optimize, scipy.stats, sksurv.functions, "
    "sklearn.model_selection, sklearn.pipeline"
)
FIRST_FIT = (
    "visitwise.LandmarkSurvivalPredictor(['log_bili'], horizon=2).fit(X, y).predict_risk(X, landmark=2)"
)


def all_cases():
    modules = []
    for path in sorted(FOLDER.glob("cases_*.py")):
        # A release lacks the names that later cases import.
        with suppress(ImportError) if "VISITWISE_RELEASE" in os.environ else nullcontext():
            modules.append(importlib.import_module(path.stem))
    return {case.name: case for module in modules for case in module.CASES}


def best_time(function, arguments):
    times = []
    while len(times) < 5 and sum(times) < 4:
        start = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - start)
    return min(times)


def warm_up(case, function, made, n_subjects):
    # Some kernels are compiled only above 2,000 subjects.
    function(*(case.make(2500) if n_subjects > 2500 else made))


def measure(case, n_subjects, peer):
    """Measure a case in this process. `peer` is a peer's name, or empty."""
    warnings.simplefilter("ignore", UserWarning)
    made, function = case.make(n_subjects), case.peers.get(peer, case.run)
    if isinstance(function, RCall):
        return {"seconds": time_in_r(function, made)}
    warm_up(case, function, made, n_subjects)
    if peer:
        return {"seconds": best_time(function, made)}

    status = Path("/proc/self/status")
    if status.exists():
        Path("/proc/self/clear_refs").write_text("5")  # forget the peak that making the data reached
    result = {"rows": len(made[0]), "seconds": best_time(function, made)}
    if status.exists():
        result["megabytes"] = int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e6
    return result


def measure_growth(case):
    """Give the seconds and the megabytes allocated, each at the usual size and at ten times the subjects.

    On a shared machine a short run can fall in a quiet moment and a long one cannot, so the best times of a job that is
    exactly linear would differ by up to ×16. Ten small runs in a row therefore alternate with one large. Each size has
    its own process, because one that has held a large job keeps memory that a small job would have to ask for.
    """
    sizes, spawn = [(case.n_subjects, 10), (10 * case.n_subjects, 1)], multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as small, ProcessPoolExecutor(1, spawn) as large:
        workers, rounds = list(zip((small, large), sizes, strict=True)), []
        for ready in [worker.submit(time_runs, case.name, size, 0) for worker, (size, _) in workers]:
            ready.result()
        while len(rounds) < 5 and sum(map(sum, rounds)) < 12:
            rounds.append([worker.submit(time_runs, case.name, *size).result() for worker, size in workers])
        traced = [worker.submit(allocated, case.name, size) for worker, (size, _) in workers]
        best = [
            min(times) / number for times, (_, number) in zip(zip(*rounds, strict=True), sizes, strict=True)
        ]
        return best, [megabytes.result() for megabytes in traced]


@cache
def warmed_up(name, n_subjects):
    warnings.simplefilter("ignore", UserWarning)
    case = all_cases()[name]
    made = case.make(n_subjects)
    warm_up(case, case.run, made, n_subjects)
    return partial(case.run, *made)


def time_runs(name, n_subjects, number):
    return timeit.timeit(warmed_up(name, n_subjects), "gc.enable()", number=number)


def allocated(name, n_subjects):
    """The interpreter and its imports would hide the growth of a process's peak, so count allocations alone."""
    tracemalloc.start()
    warmed_up(name, n_subjects)()
    return tracemalloc.get_traced_memory()[1] / 1e6


def time_in_r(peer, made):
    probe = ["Rscript", "-e", f"library({peer.package})"]
    if shutil.which("Rscript") is None or subprocess.run(probe, capture_output=True).returncode:
        raise ImportError(f"R's {peer.package} is not installed")
    with tempfile.TemporaryDirectory() as folder:
        peer.data(*made).to_csv(Path(folder) / "data.csv", index=False)
        (Path(folder) / "peer.R").write_text(
            f"suppressMessages(library({peer.package}))\nd <- read.csv('data.csv')\n{peer.setup}\ntimes <- c()\n"
            f"while (length(times) < 5 && sum(times) < 4) times <- c(times, system.time({{{peer.call}}})[[3]])\n"
            "cat('\\n', min(times))\n"
        )
        output = subprocess.run(["Rscript", "peer.R"], cwd=folder, capture_output=True, text=True, check=True)
    return float(output.stdout.split()[-1])


def in_new_process(name, n_subjects, peer=""):
    command = [sys.executable, __file__, "--measure", name, str(n_subjects), peer]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def use_release(source):
    sys.path.insert(0, source)
    os.environ["VISITWISE_RELEASE"] = source


def can_run(name, n_subjects):
    if name not in all_cases():  # it is newer than this source
        return False
    try:
        warmed_up(name, n_subjects)
    except FileNotFoundError:  # its data is not here
        return False
    return True


def time_in_turn(case, source):
    """Give a case's median times under another source and today's, and their median ratio; None if one cannot run it.

    A shared machine's speed drifts by a half within seconds, so a best time is a matter of luck. Two waiting processes
    therefore take turns, and each run is set against its neighbour.
    """
    spawn, job = multiprocessing.get_context("spawn"), (case.name, case.n_subjects)
    with ProcessPoolExecutor(1, spawn, use_release, (source,)) as old, ProcessPoolExecutor(1, spawn) as new:
        if not (old.submit(can_run, *job).result() and new.submit(can_run, *job).result()):
            return None
        rounds, start = [], time.perf_counter()
        while not is_settled([now / then for then, now in rounds], time.perf_counter() - start):
            rounds.append([])
            for worker in (old, new):
                time.sleep(0.1)  # the other's BLAS threads spin for a moment after their work
                rounds[-1].append(worker.submit(time_runs, *job, 1).result())
    return *map(median, zip(*rounds, strict=True)), median(now / then for then, now in rounds)


def is_settled(ratios, seconds):
    """Whether the ratios lie on one side of the limit by three standard errors of a sign test, or time is up."""
    lead = sum(1 if ratio > SLOWER else -1 for ratio in ratios)
    return lead**2 >= 9 * max(len(ratios), 1) or (seconds > 40 and len(ratios) >= 3)


def compare_with(commit, cases):
    """Time each case under a commit's source and under today's. Return whether none is 15% slower."""
    print(f"| Job | Seconds at {commit} | Seconds now | Ratio |\n| --- | --- | --- | --- |")
    archive = subprocess.check_output(["git", "archive", commit, "src"], cwd=FOLDER.parents[1])
    ratios = []
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        for case in cases:
            if found := time_in_turn(case, str(Path(folder, "src"))):
                then, now, ratio = found
                ratios.append(ratio)
                print(f"| {case.name} | {then:.3g} | {now:.3g} | {ratio:.2f} |", flush=True)
    return max(ratios, default=0) <= SLOWER


def report(case, with_peers):
    """Print a case's row, and return whether it met its targets."""
    usual = in_new_process(case.name, case.n_subjects)
    if usual is None:
        print(f"| {case.name} | skipped: its data is not here | | | | | |", flush=True)
        return True
    growth, checks = "", []
    for limit, key, unit in [(case.max_seconds, "seconds", "s"), (case.max_megabytes, "megabytes", "MB")]:
        if limit and key in usual:
            checks.append((f"{limit:g} {unit}", usual[key] <= limit))
    if case.scales:
        seconds, megabytes = measure_growth(case)
        ratios = [large / small for small, large in (seconds, megabytes)]
        growth = f"{seconds[1]:.3g} s (×{ratios[0]:.1f}), {megabytes[1]:,.0f} MB (×{ratios[1]:.1f})"
        checks += [
            (text, False)
            for text, ratio, limit in zip(("×13", "×11"), ratios, (13, 11), strict=True)
            if ratio > limit
        ]
    peers = {name: in_new_process(case.name, case.n_subjects, name) for name in case.peers if with_peers}
    ranked = sorted((result["seconds"], name) for name, result in peers.items() if result)
    cells = [
        case.name,
        f"{usual['rows']:,}",
        f"{usual['seconds']:.3g}",
        f"{usual['megabytes']:,.0f}" if "megabytes" in usual else "",
        growth,
        "; ".join(f"{name} {seconds:.3g}" for seconds, name in ranked),
        ", ".join(text if met else f"**missed {text}**" for text, met in checks),
    ]
    print(f"| {' | '.join(cells)} |", flush=True)
    return all(met for _, met in checks)


def report_start_up():
    """Time the import after its dependencies', and a first fit with an empty kernel cache."""

    def timed(setup, statement, **environment):
        code = f"import time\n{setup}\nstart = time.perf_counter()\n{statement}\nprint(time.perf_counter() - start)"
        return float(subprocess.check_output([sys.executable, "-c", code], env={**os.environ, **environment}))

    times = {
        "Import, after the dependencies": (
            min(timed(DEPENDENCIES, "import visitwise") for _ in range(3)),
            0.5,
        )
    }
    with tempfile.TemporaryDirectory() as kernels:
        setup = "import visitwise, visitwise.datasets\nX, y = visitwise.datasets.load_pbc(return_X_y=True)"
        times["First fit and prediction, compiling"] = timed(setup, FIRST_FIT, NUMBA_CACHE_DIR=kernels), 20
    for name, (seconds, limit) in times.items():
        target = f"{limit:g} s" if seconds <= limit else f"**missed {limit:g} s**"
        print(f"| {name} | | {seconds:.3g} | | | | {target} |")
    return all(seconds <= limit for seconds, limit in times.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run only the cases whose name matches")
    parser.add_argument("--no-peers", action="store_true", help="time visitwise alone")
    parser.add_argument("--against", metavar="COMMIT", help="compare the times with those of a release")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    options, cases = parser.parse_args(), all_cases()
    if options.measure:
        name, n_subjects, peer = options.measure
        try:
            print(json.dumps(measure(cases[name], int(n_subjects), peer)))
        except (ImportError, FileNotFoundError):
            print("null")
        return
    chosen = [case for name, case in cases.items() if re.search(options.pattern, name)]
    if options.against:
        sys.exit(0 if compare_with(options.against, chosen) else "Some cases are more than 15% slower.")
    print("| Job | Rows | Seconds | Process's peak MB | Ten times the subjects | Peers' seconds | Target |")
    print("| --- " * 7 + "|")
    met = [report(case, not options.no_peers) for case in chosen]
    if re.search(options.pattern, "Start-up"):
        met.append(report_start_up())
    sys.exit(0 if all(met) else "Some targets were missed.")


if __name__ == "__main__":
    main()
