"""Sensitivity, predictive values and net benefit of acting on a risk from a threshold on."""

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from visitwise._base.results import normal_quantile
from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.evaluation.thresholds import MEASURES, threshold_measures
from visitwise._tables import messages
from visitwise._tables.formula import Terms
from visitwise.metrics._evaluator import Scoring
from visitwise.survival._prediction.landmark_mean import warn_undefined


def landmark_thresholds(
    outcomes: Any,
    risk: Any,
    *,
    landmark: float,
    horizon: float,
    thresholds: Any = None,
    level: float = 0.95,
    cause: int | None = None,
    return_se: bool = False,
    sample_weight: Any = None,
    censoring_formula: Terms = None,
    X: Any = None,
    id_col: Hashable = "id",
    time_col: Hashable = "time",
) -> pd.DataFrame:
    """Tabulate what follows from flagging the subjects whose risk at a landmark is at least each threshold.

    A case has the event of interest inside the window. Survivors and those with a competing event are the
    controls. Both are weighted to stand for the censored.

    Parameters
    ----------
    outcomes, risk, landmark, horizon
        As in `landmark_brier_score`.
    thresholds : float or array-like, optional
        Risks from 0 to below 1. By default 0.01, 0.02, ..., 0.99.
    level : float, default=0.95
        The coverage of the pointwise intervals, which include the estimation of the censoring weights.
    return_se : bool, default=False
        Add each measure's standard error, as ``sensitivity_se`` and so on.
    cause, sample_weight, censoring_formula, X, id_col, time_col
        As in `landmark_brier_score`.

    Returns
    -------
    DataFrame
        Indexed by threshold, with these columns, and then their intervals as ``flagged_low, flagged_high`` and so on.

        ``flagged``
            The share of those at risk who are flagged.
        ``sensitivity``, ``specificity``
            The share of cases who are flagged, and of controls who are not.
        ``ppv``, ``npv``
            The share of cases among the flagged, and of controls among the others. NaN where there are none.
        ``net_benefit``
            True positives minus ``threshold / (1 - threshold)`` times false positives, per subject at risk.
        ``net_benefit_all``
            The same if everyone is flagged. Flagging nobody has a net benefit of 0.

    Examples
    --------
    >>> from scipy.special import expit
    >>> from visitwise.datasets import load_pbc
    >>> from visitwise.metrics import landmark_thresholds, subject_outcomes
    >>> X, y = load_pbc(return_X_y=True)
    >>> risk = expit(-2.5 + 1.2 * X[X["time"] <= 2].groupby("id")["log_bili"].last())
    >>> table = landmark_thresholds(subject_outcomes(X, y), risk, landmark=2, horizon=3, thresholds=[0.1, 0.3])
    >>> table[["sensitivity", "specificity", "net_benefit", "net_benefit_all"]].round(2)
               sensitivity  specificity  net_benefit  net_benefit_all
    threshold
    0.1               0.91         0.59         0.19             0.17
    0.3               0.62         0.92         0.13            -0.07
    """
    cutoffs, quantile = read_thresholds(thresholds), normal_quantile(level)
    scoring = Scoring(landmark, horizon, cause, sample_weight, censoring_formula, X, id_col, time_col)
    window, values, cause = scoring.read(outcomes, risk, probabilities=True)
    rows = []
    for measures in threshold_measures(window, values, cause, cutoffs, quantile):
        row = {name: measures[name].estimate.value for name in MEASURES}
        for name, (estimate, low, high) in measures.items():
            row |= {f"{name}_se": estimate.se} if return_se else {}
            row |= {f"{name}_low": low, f"{name}_high": high}
        rows.append(row)
    first = rows[0]
    warn_undefined(
        [first["sensitivity"] + first["specificity"]], [window.landmark], "sensitivity or specificity"
    )
    return pd.DataFrame(rows, index=pd.Index(cutoffs, name="threshold"))


def read_thresholds(thresholds: Any) -> FloatArray:
    """Read one threshold or several."""
    if thresholds is None:
        return np.arange(1, 100) / 100
    given = list(thresholds) if pd.api.types.is_list_like(thresholds) else [thresholds]
    bad = [value for value in given if not (isinstance(value, Real) and 0 <= float(value) < 1)]
    if bad or not given:
        raise ValueError(
            f"thresholds must be risks from 0 to below 1, such as 0.2 for 20%; got {messages.some(bad) or 'none'}."
        )
    return np.array(given, dtype=float)
