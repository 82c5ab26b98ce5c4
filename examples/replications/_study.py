"""What the replications share: seeded samples run through joblib, and Markdown tables."""

import argparse
import contextlib
import sys
import warnings

import joblib
import numpy as np
import pandas as pd


@contextlib.contextmanager
def command_line(description, samples):
    """Read the options, and run the body on the backend that they choose. Yields the number of samples."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--samples", type=int, default=samples, help="simulated samples for each setting")
    parser.add_argument("--jobs", type=int, default=1, help="processes to use")
    parser.add_argument("--dask", metavar="ADDRESS", help="run on the Dask scheduler at this address")
    options = parser.parse_args()
    if options.dask is None:
        with joblib.parallel_config(n_jobs=options.jobs):
            yield options.samples
        return
    from dask.distributed import Client

    with Client(options.dask), joblib.parallel_config(backend="dask", n_jobs=-1):
        yield options.samples


def repeat(one_sample, samples):
    """Call ``one_sample(seed)`` for the seeds 0, 1, ..., and report on stderr how many calls warned."""

    def watched(seed):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return one_sample(seed), {warning.category.__name__ for warning in caught}

    runs = joblib.Parallel()(joblib.delayed(watched)(seed) for seed in range(samples))
    for name in sorted(set().union(*(names for _, names in runs))):
        print(f"{name} in {sum(name in names for _, names in runs)} of {samples} samples", file=sys.stderr)
    return [result for result, _ in runs]


def performance(summaries, truth):
    """Give bias, empirical SD, mean standard error and coverage for the terms in `truth`, from summary() frames."""
    truth = pd.Series(truth, dtype=float)
    coef, se = (np.array([s.loc[truth.index, column] for s in summaries]) for column in ("coef", "se"))
    return pd.DataFrame(
        {
            "truth": truth,
            "bias": coef.mean(axis=0) - truth,
            "empirical SD": coef.std(axis=0, ddof=1),
            "standard error": se.mean(axis=0),
            "coverage": 100 * (np.abs(coef - truth.to_numpy()) <= 1.959964 * se).mean(axis=0),
        }
    )


def print_table(title, table, digits=3):
    """Print a frame and its index as Markdown; coverage is a percentage."""
    table = table.reset_index()

    def cell(column, value):
        if not isinstance(value, float):
            return str(value)
        return "" if np.isnan(value) else f"{value:.{1 if 'coverage' in str(column).lower() else digits}f}"

    lines = [list(map(str, table.columns)), ["---"] * table.shape[1]]
    lines += [list(map(cell, table.columns, row)) for row in table.itertuples(index=False)]
    print(f"\n### {title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines), flush=True)
