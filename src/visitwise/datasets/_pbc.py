"""The Mayo Clinic's follow-up of patients with primary biliary cholangitis."""

from importlib import resources
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from visitwise._tables.outcomes import event_array

_DAYS_IN_A_YEAR = 365.25

_DESCRIPTION = """\
Primary biliary cholangitis (PBC): 1,945 visits of the 312 patients in the Mayo Clinic's trial of
D-penicillamine, enrolled from 1974 to 1984. Visits were planned at six months, at one year and then
yearly; patients who got worse had extra ones, often with fewer tests.

id           patient
time         years since enrolment
log_bili     log of serum bilirubin (mg/dl)
albumin      serum albumin (g/dl)
log_protime  log of the prothrombin time (seconds)
age          years, at enrolment
sex          "f" or "m"
trt          trial arm: 1 for D-penicillamine, 0 for placebo
ascites      1 if present (has gaps)
hepato       1 if the liver is enlarged (has gaps)
spiders      1 if the skin shows spider angiomas (has gaps)
edema        0 for none, 0.5 if untreated or resolved by diuretics, 1 if present despite them
bili         serum bilirubin (mg/dl)
chol         serum cholesterol (mg/dl; has gaps)
alk_phos     alkaline phosphatase (U/l; has gaps)
ast          aspartate aminotransferase (U/ml)
platelet     platelet count (has gaps)
protime      prothrombin time (seconds)
stage        histologic stage, 1 to 4

The outcome is the time in years to death (140 patients), liver transplant (29) or the end of follow-up.

Source: the Mayo Clinic, through the table `pbcseq` of Terry Therneau's R package survival (LGPL).
Murtaugh, Dickson, Van Dam, Malinchoc, Grambsch, Langworthy and Gips (1994), Hepatology 20, 126-134.
"""


def load_pbc(*, return_X_y: bool = False, competing: bool = False) -> Any:
    """Load the Mayo Clinic's PBC cohort: 1,945 visits of 312 patients with a chronic liver disease.

    Parameters
    ----------
    return_X_y : bool, default=False
        Give ``(data, target)`` instead of a Bunch.
    competing : bool, default=False
        Code a transplant 1 and a death 2. By default the event is either of them.

    Returns
    -------
    Bunch
        ``data`` is a frame with one row per visit and its time in years, ``target`` the patient's
        ``(event, time)`` on each row, and ``DESCR`` describes the columns and gives the source.

    Examples
    --------
    >>> from visitwise.datasets import load_pbc
    >>> X, y = load_pbc(return_X_y=True)
    >>> X.shape, X["id"].nunique(), y.dtype.names
    ((1945, 19), 312, ('event', 'time'))
    """
    with (resources.files("visitwise.datasets") / "data" / "pbc.csv").open("rb") as file:
        raw = pd.read_csv(file).rename(columns={"alk.phos": "alk_phos"})
    first = pd.DataFrame(
        {
            "id": raw["id"],
            "time": raw["day"] / _DAYS_IN_A_YEAR,
            "log_bili": np.log(raw["bili"]),
            "albumin": raw["albumin"],
            "log_protime": np.log(raw["protime"]),
            "age": raw["age"],
            "sex": raw["sex"],
        }
    )
    X = first.join(raw.drop(columns=["id", "day", "albumin", "age", "sex", "futime", "status"]))
    y = event_array(raw["status"] if competing else raw["status"] > 0, raw["futime"] / _DAYS_IN_A_YEAR)
    return (X, y) if return_X_y else Bunch(data=X, target=y, DESCR=_DESCRIPTION)
