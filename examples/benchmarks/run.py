"""Time each estimator at a usual size and at ten times that, beside the peers that are installed.

The output is the tables of docs/speed.md. Only a change of kind fails: growth above 20 times for ten times the
data, or with --against, 1.5 times a release's processor time. Memory is measured on Linux only.
"""

import argparse
import importlib
import io
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from statistics import median

from _case import RCall
from threadpoolctl import threadpool_limits

MOST_GROWTH = 20
MOST_SLOWDOWN = 1.5
GROUPS = ["cases_prediction", "cases_regression", "cases_tables"]  # each one's docstring is its heading
START_UP = "First fit and prediction, compiling"
FIRST_FIT = """
import time, visitwise, visitwise.datasets
X, y = visitwise.datasets.load_pbc(return_X_y=True)
start = time.perf_counter()
visitwise.LandmarkSurvivalPredictor(["log_bili"], horizon=2).fit(X, y).predict_risk(X, landmark=2)
print(time.perf_counter() - start)
"""


def all_cases():
    # Imported late, so that a worker can first choose the source to import.
    return {case.name: case for group in GROUPS for case in importlib.import_module(group).CASES}


def new_process(source=None):
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), start_worker, (source,))


def start_worker(source):
    warnings.simplefilter("ignore", UserWarning)
    if source:
        sys.path.insert(0, source)


def best_time(function, made, clock=time.perf_counter):
    """Give the best of up to five runs, within about two seconds."""
    times = []
    while len(times) < 5 and sum(times) < 2:
        start = clock()
        function(*made)
        times.append(clock() - start)
    return min(times)


@lru_cache(1)
def warmed_up(name, n_subjects):
    """Make a case's data, and compile its kernels. Some are needed only above 2,000 subjects."""
    case = all_cases()[name]
    made = case.make(n_subjects)
    case.run(*(case.make(2500) if n_subjects > 2500 else made))
    return case.run, made


def processor_time(name, n_subjects):
    """Time a case on one thread. That hardly depends on the machine's load, or on threads that spin as they wait."""
    job = warmed_up(name, n_subjects)
    with threadpool_limits(1):
        return best_time(*job, time.process_time)


def peak_megabytes():
    status = Path("/proc/self/status")
    return (
        int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e6
        if status.exists()
        else float("nan")
    )


def measure(name, n_subjects):
    """Measure a case in a process that has run no other."""
    scales = all_cases()[name].scales
    imports = peak_megabytes()
    run, made = warmed_up(name, n_subjects)
    seconds = best_time(run, made)
    peak = peak_megabytes()
    processor = processor_time(name, n_subjects) if scales else None
    return {
        "rows": len(made[0]),
        "seconds": seconds,
        "peak": peak,
        "memory": peak - imports,
        "time": processor,
    }


def time_peer(name, peer_name):
    """Give a peer's seconds, or None if it is not installed."""
    case = all_cases()[name]
    peer, made = case.peers[peer_name], case.make(case.n_subjects)
    try:
        return time_in_r(peer, made) if isinstance(peer, RCall) else best_time(peer, made)
    except ImportError:
        return None


def time_in_r(peer, made):
    probe = ["Rscript", "-e", f"library({peer.package})"]
    if shutil.which("Rscript") is None or subprocess.run(probe, capture_output=True).returncode:
        raise ImportError(f"R's {peer.package} is not installed")
    with tempfile.TemporaryDirectory() as folder:
        peer.data(*made).to_csv(Path(folder) / "data.csv", index=False)
        (Path(folder) / "peer.R").write_text(
            f"suppressMessages(library({peer.package}))\nd <- read.csv('data.csv')\n{peer.setup}\ntimes <- c()\n"
            f"while (length(times) < 5 && sum(times) < 2) times <- c(times, system.time({{{peer.call}}})[[3]])\n"
            "cat('\\n', min(times))\n"
        )
        output = subprocess.run(["Rscript", "peer.R"], cwd=folder, capture_output=True, text=True, check=True)
    return float(output.stdout.split()[-1])


def in_new_process(function, *arguments):
    with new_process() as process:
        return process.submit(function, *arguments).result()


def print_row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def print_header(*cells):
    print_row(*cells)
    print_row(*["---"] * len(cells))


def report(case, with_peers):
    """Print a case's row, and return what grew too fast."""
    try:
        usual = in_new_process(measure, case.name, case.n_subjects)
    except FileNotFoundError as error:
        print(f"Skipped {case.name}: {error}", file=sys.stderr)
        return []
    growth, larger = {}, ""
    if case.scales:
        large = in_new_process(measure, case.name, 10 * case.n_subjects)
        growth = {key: large[key] / usual[key] for key in ("time", "memory")}
        larger = f"{large['seconds']:.3g} s (×{growth['time']:.1f}), {large['peak']:,.0f} MB"
    times = {name: in_new_process(time_peer, case.name, name) for name in case.peers if with_peers}
    peers = "; ".join(f"{name} {seconds:.3g}" for name, seconds in times.items() if seconds)
    print_row(
        case.name, f"{usual['rows']:,}", f"{usual['seconds']:.3g}", f"{usual['peak']:,.0f}", larger, peers
    )
    return [
        f"{case.name}: its {key} grew {ratio:.1f} times"
        for key, ratio in growth.items()
        if ratio > MOST_GROWTH
    ]


def report_all(pattern, with_peers):
    failures = []
    for group in map(importlib.import_module, GROUPS):
        if cases := [case for case in group.CASES if re.search(pattern, case.name)]:
            print(f"### {group.__doc__}\n")
            print_header("Job", "Rows", "Seconds", "Peak MB", "Ten times the subjects", "Peers' seconds")
            failures += [failure for case in cases for failure in report(case, with_peers)]
            print()
    if re.search(pattern, START_UP):
        with tempfile.TemporaryDirectory() as empty:
            environment = os.environ | {"NUMBA_CACHE_DIR": empty}
            seconds = float(subprocess.check_output([sys.executable, "-c", FIRST_FIT], env=environment))
        print("### Start-up\n")
        print_header("Job", "Seconds")
        print_row(START_UP, f"{seconds:.3g}")
    return failures


def side_by_side(case, processes):
    """Give the processor time in each process, and their ratio. They run at once, so both meet the same noise."""
    jobs = [process.submit(processor_time, case.name, case.n_subjects) for process in processes]
    wait(jobs)
    then, now = (job.result() for job in jobs)
    return then, now, now / then


def compare(case, processes):
    """Print a case's row, and return its slowdown if that is too large."""
    try:
        rounds = [side_by_side(case, processes)]
    except (AttributeError, FileNotFoundError) as error:
        if isinstance(error, AttributeError) and not str(error).startswith("module 'visitwise'"):
            raise
        print(
            f"Skipped {case.name}: {error}", file=sys.stderr
        )  # it is newer than the release, or has no data
        return []
    if rounds[0][2] > MOST_SLOWDOWN:
        rounds += [side_by_side(case, processes) for _ in range(2)]
    then, now, ratio = map(median, zip(*rounds, strict=True))
    print_row(case.name, f"{then:.3g}", f"{now:.3g}", f"{ratio:.2f}")
    return [f"{case.name}: it takes {ratio:.2f} times as long"] if ratio > MOST_SLOWDOWN else []


@contextmanager
def released_source(commit):
    """Give a folder from which a commit's package can be imported."""
    archive = subprocess.check_output(["git", "archive", commit, "src"], cwd=Path(__file__).parents[2])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield f"{folder}/src"


def compare_all(pattern, commit):
    cases = [case for name, case in all_cases().items() if re.search(pattern, name)]
    print_header("Job", f"Processor seconds at {commit}", "Now", "Ratio")
    with released_source(commit) as source, new_process(source) as old, new_process() as new:
        return [failure for case in cases for failure in compare(case, (old, new))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run only the cases whose name matches")
    parser.add_argument("--no-peers", action="store_true", help="time visitwise alone")
    parser.add_argument("--against", metavar="COMMIT", help="compare processor times with those of a release")
    options = parser.parse_args()
    if options.against:
        failures = compare_all(options.pattern, options.against)
    else:
        failures = report_all(options.pattern, not options.no_peers)
    sys.exit("\n".join(failures) or 0)


if __name__ == "__main__":
    main()
