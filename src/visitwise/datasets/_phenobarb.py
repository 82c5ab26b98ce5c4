"""Phenobarbital concentrations in newborns."""

from importlib import resources
from typing import Any

import pandas as pd
from sklearn.utils import Bunch

_DESCRIPTION = """\
Phenobarbital: 155 serum concentrations of 59 newborn infants who were given the drug to prevent
seizures. Blood was drawn as part of routine care, at irregular times.

id          infant
time        hours since the first dose
weight      birth weight (kg)
apgar       Apgar score at five minutes
total_dose  all doses so far, per kilogram

The outcome is the concentration in serum. It is missing on the rows of doses.

Source: Grasela and Donn (1985), Developmental Pharmacology and Therapeutics 8, 374-383, through the
table `Phenobarb` of Pinheiro and Bates's R package nlme (GPL).
"""


def load_phenobarb(*, return_X_y: bool = False, doses: bool = False) -> Any:
    """Load 155 phenobarbital concentrations of 59 newborns, measured at irregular times.

    Parameters
    ----------
    return_X_y : bool, default=False
        Give ``(data, target)`` instead of a Bunch.
    doses : bool, default=False
        Add a row with a missing outcome at each of the 589 doses, so that ``total_dose`` is known
        between visits.

    Returns
    -------
    Bunch
        ``data`` is a frame with one row per visit and its time in hours, ``target`` the concentration,
        and ``DESCR`` describes the columns and gives the source.

    Examples
    --------
    >>> from visitwise.datasets import load_phenobarb
    >>> X, y = load_phenobarb(return_X_y=True)
    >>> X.shape, X["id"].nunique()
    ((155, 5), 59)
    """
    with (resources.files("visitwise.datasets") / "data" / "phenobarb.csv").open("rb") as file:
        raw = pd.read_csv(file).rename(columns={"Subject": "id", "Wt": "weight", "Apgar": "apgar"})
    raw["total_dose"] = raw["dose"].fillna(0).groupby(raw["id"]).cumsum()
    if not doses:
        raw = raw[raw["conc"].notna()].reset_index(drop=True)
    X, y = raw[["id", "time", "weight", "apgar", "total_dose"]].copy(), raw["conc"].copy()
    return (X, y) if return_X_y else Bunch(data=X, target=y, DESCR=_DESCRIPTION)
