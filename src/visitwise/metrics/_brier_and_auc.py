"""Scores of given risks at one landmark."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from visitwise._numerics.evaluation import scores
from visitwise._tables.formula import Terms
from visitwise._tables.outcomes import event_array
from visitwise.metrics._evaluator import Scoring
from visitwise.survival._data.cohort import Cohort
from visitwise.survival._prediction.landmark_mean import warn_undefined


def subject_outcomes(
    X: Any, y: Any, *, entry: Any = None, id_col: Hashable = "id", time_col: Hashable = "time"
) -> pd.DataFrame:
    """Reduce the outcomes on a visit table's rows to one for each subject.

    Parameters
    ----------
    X : DataFrame or array-like
        The visit table.
    y : array-like
        The ``(event, time)`` of each row's subject.
    entry : float or str, optional
        A time, or a column of `X` that holds each subject's, before which nobody is at risk. Give the predictor's.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Returns
    -------
    DataFrame
        Indexed by sorted id, with ``event``, ``time``, and ``entry``, the time of the first visit or
        `entry` if that is later. A subject is at risk at the landmarks from then until just before ``time``.

    Examples
    --------
    >>> from visitwise.datasets import load_pbc
    >>> from visitwise.metrics import subject_outcomes
    >>> subject_outcomes(*load_pbc(return_X_y=True)).head(2).round(2)
        event   time  entry
    id
    1    True   1.10    0.0
    2   False  14.15    0.0
    """
    cohort = Cohort.read(X, y, id_col, time_col, entry=entry)
    events = event_array(cohort.outcomes.code, cohort.outcomes.time)
    outcomes = pd.DataFrame(events, index=cohort.table.ids).assign(entry=cohort.entry)
    if cohort.table.unit:
        outcomes.attrs["units"] = {"time": cohort.table.unit}
    return outcomes


def landmark_brier_score(
    outcomes: Any,
    risk: Any,
    *,
    landmark: float,
    horizon: float,
    cause: int | None = None,
    return_se: bool = False,
    sample_weight: Any = None,
    censoring_formula: Terms = None,
    X: Any = None,
    id_col: Hashable = "id",
    time_col: Hashable = "time",
) -> Any:
    """Estimate the mean squared error of the risks of those at risk at a landmark; lower is better.

    Subjects whose status at the horizon is known are weighted to stand for the censored.

    Parameters
    ----------
    outcomes : DataFrame or structured array
        One ``(event, time)`` for each subject, as `subject_outcomes` gives.
    risk : Series or array-like
        The predicted probabilities of the event in the window. A Series is aligned with a frame of
        outcomes by id, anything else by position. Subjects who are not at risk need none.
    landmark, horizon : float
        The window runs from just after `landmark` to ``landmark + horizon``, inclusive.
    cause : int, optional
        The event code of interest; required when causes compete.
    return_se : bool, default=False
        Also give the standard error, which includes the estimation of the weights.
    sample_weight : Series or array-like, optional
        One sampling weight for each subject, aligned as `risk` is. It also weighs the estimate of censoring.
        Whole numbers give the score of repeated subjects; the standard error still counts each subject once.
    censoring_formula : str or list, optional
        The terms of a Cox model of censoring, at each subject's latest visit. By default censoring
        depends on nothing, and the weights are Kaplan-Meier's.
    X : DataFrame or array-like, optional
        The visit table, for `censoring_formula`.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Returns
    -------
    float, or (float, float) with `return_se`
        NaN, with a warning, if nobody is at risk or followed to the horizon.

    Examples
    --------
    >>> import pandas as pd
    >>> from visitwise.metrics import landmark_brier_score
    >>> outcomes = pd.DataFrame({"event": [1, 1, 0, 0], "time": [0.5, 2.0, 2.5, 9.0]}, index=[*"abcd"])
    >>> risk = pd.Series({"b": 0.7, "c": 0.5, "d": 0.3})
    >>> round(landmark_brier_score(outcomes, risk, landmark=1, horizon=2), 4)
    0.09
    """
    scoring = Scoring(landmark, horizon, cause, sample_weight, censoring_formula, X, id_col, time_col)
    window, values, cause = scoring.read(outcomes, risk, probabilities=True)
    score = scores.brier(window, values, cause)
    warn_undefined([score.value], [window.landmark], "Brier score")
    return (score.value, score.se) if return_se else score.value


def landmark_auc_score(
    outcomes: Any,
    risk: Any,
    *,
    landmark: float,
    horizon: float,
    cause: int | None = None,
    return_se: bool = False,
    sample_weight: Any = None,
    censoring_formula: Terms = None,
    X: Any = None,
    id_col: Hashable = "id",
    time_col: Hashable = "time",
) -> Any:
    """Estimate the chance that a case has a higher risk than a control, among those at risk at a landmark.

    A case has the event of interest inside the window. Survivors and those with a competing event are the
    controls. Tied risks count a half.

    Parameters
    ----------
    outcomes : DataFrame or structured array
        One ``(event, time)`` for each subject, as `subject_outcomes` gives.
    risk : Series or array-like
        Any numbers that rise with the risk. A Series is aligned with a frame of outcomes by id, anything
        else by position. Subjects who are not at risk need none.
    landmark, horizon, cause, return_se, sample_weight, censoring_formula, X, id_col, time_col
        As in `landmark_brier_score`.

    Returns
    -------
    float, or (float, float) with `return_se`
        NaN, with a warning, if there is no case or no control, or nobody is followed to the horizon.

    Examples
    --------
    >>> import pandas as pd
    >>> from visitwise.metrics import landmark_auc_score
    >>> outcomes = pd.DataFrame({"event": [1, 0, 0], "time": [2.0, 5.0, 9.0]})
    >>> landmark_auc_score(outcomes, [0.5, 0.6, 0.1], landmark=1, horizon=2)
    0.5
    """
    scoring = Scoring(landmark, horizon, cause, sample_weight, censoring_formula, X, id_col, time_col)
    window, values, cause = scoring.read(outcomes, risk, probabilities=False)
    score = scores.auc(window, values, cause)
    warn_undefined([score.value], [window.landmark], "AUC")
    return (score.value, score.se) if return_se else score.value
