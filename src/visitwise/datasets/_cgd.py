"""Repeated infections in a trial of gamma interferon."""

from importlib import resources
from typing import Any

import pandas as pd
from sklearn.utils import Bunch

from visitwise._exports.gaps.table import make_gap_table

_DESCRIPTION = """\
Chronic granulomatous disease (CGD): the 203 gaps between serious infections of 128 patients in a
placebo-controlled trial of gamma interferon. 76 gaps end in an infection; the others are censored.

id            patient
time          days from randomisation to the start of the gap
gap_number    1 for a patient's first gap, 2 for the next, ...
previous_gap  length of the gap before, in days; 0 for a first gap
later         1 for any gap after the first
treated       1 for interferon, 0 for placebo
sex           "female" or "male"
age           years, at entry
height        cm, at entry
weight        kg, at entry
inheritance   "X-linked" or "autosomal"
steroids      1 if on steroids at entry
antibiotics   1 if on prophylactic antibiotics at entry
center        the hospital that enrolled the patient
region        one of four groups of hospitals

The outcome is whether the gap ended in an infection, and its length in days.

Source: the International CGD Cooperative Study Group, through the table `cgd` of Terry Therneau's R
package survival (LGPL), which takes it from appendix D.2 of Fleming and Harrington, Counting Processes
and Survival Analysis.
"""


def load_cgd(*, return_X_y: bool = False) -> Any:
    """Load the gamma interferon trial: 203 gaps between the serious infections of 128 patients.

    Parameters
    ----------
    return_X_y : bool, default=False
        Give ``(data, target)`` instead of a Bunch.

    Returns
    -------
    Bunch
        ``data`` is a frame with one row per gap, ``target`` each gap's ``(event, length)`` in days, and
        ``DESCR`` describes the columns and gives the source.

    Examples
    --------
    >>> from visitwise.datasets import load_cgd
    >>> X, y = load_cgd(return_X_y=True)
    >>> len(X), X["id"].nunique(), int(y["event"].sum())
    (203, 128, 76)
    """
    with (resources.files("visitwise.datasets") / "data" / "cgd.csv").open("rb") as file:
        periods = pd.read_csv(file)
    X, y = make_gap_table(periods, start_col="start", time_col="stop", event_col="infection")
    X = X.drop(columns="previous_break")
    X.insert(4, "later", (X["gap_number"] > 1).astype(int))
    return (X, y) if return_X_y else Bunch(data=X, target=y, DESCR=_DESCRIPTION)
