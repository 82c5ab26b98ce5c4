"""From a lab export to the visit table. A subject has ten visits of three results, in no order."""

import numpy as np
import pandas as pd
from _case import Case

from visitwise import make_visit_table


def typed(n_subjects):
    rng = np.random.default_rng(0)
    admitted = pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(4_000_000, size=n_subjects), "min")
    subject = np.repeat(np.arange(n_subjects), 10)
    taken = admitted[subject] + pd.to_timedelta(rng.integers(40_000, size=len(subject)), "min")
    visit = rng.integers(len(subject), size=3 * len(subject))
    tests = np.array(["creatinine", "haematocrit", "magnesium", "potassium", "sodium", "urea"])
    labs = pd.DataFrame({"id": subject[visit], "time": taken[visit], "test": rng.choice(tests, len(visit))})
    stays = pd.DataFrame({"id": np.arange(n_subjects), "admitted": admitted})
    stays = stays.assign(event=rng.integers(2, size=n_subjects), event_time=admitted + pd.Timedelta(days=27))
    return labs.assign(value=rng.integers(1, 5000, size=len(visit)) / 10), stays


def as_text(n_subjects):
    """Give ids with a prefix, dates with the day first, and decimal commas."""
    labs, stays = (table.assign(id="P" + table["id"].astype(str)) for table in typed(n_subjects))
    codes, times = pd.factorize(labs["time"])
    value = labs["value"].astype(str).str.replace(".", ",")
    return labs.assign(time=times.strftime("%d/%m/%Y %H:%M")[codes], value=value), stays


def run(labs, stays):
    return make_visit_table(labs, stays, origin_col="admitted", return_report=True)


CASES = [
    Case("make_visit_table", typed, run, 10_000),
    Case("make_visit_table, all text", as_text, run, 10_000),
]
