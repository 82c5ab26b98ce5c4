"""Landmarks drawn at random, and out-of-fold risks at landmarks."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from numbers import Integral
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import cross_validate
from sklearn.utils import check_random_state, check_scalar

from visitwise._base.unwrap import own_setting
from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.workers import Task, bring_home
from visitwise._tables import messages
from visitwise._tables.columns import as_series
from visitwise._tables.rows import take_rows
from visitwise.model_selection._split import SubjectKFold
from visitwise.survival._data.cohort import Cohort, read_horizon, read_landmarks
from visitwise.survival._prediction.predictor import Keys, Predictor
from visitwise.survival._prediction.provenance import with_window

Split = tuple[IntArray, IntArray]


def draw_landmarks(
    X: Any,
    y: Any,
    *,
    horizon: float,
    n_landmarks: int = 10,
    random_state: Any = None,
    entry: Any = None,
    id_col: Hashable = "id",
    time_col: Hashable = "time",
) -> FloatArray:
    """Draw landmarks uniformly from the period in which a cohort can be scored.

    A score's mean over them estimates its average over that period, which runs from the time by which a
    tenth of the subjects have entered until a tenth are left to be followed for `horizon` more. Draw once,
    so that all folds and candidates meet the same landmarks.

    Parameters
    ----------
    X, y : array-like
        The visit table and the outcomes.
    horizon : float
        The length of the window after each landmark.
    n_landmarks : int, default=10
        How many to draw. One falls in each of as many equal parts of the period.
    random_state : int, RandomState or None, default=None
        Seeds the draw.
    entry : float or str, optional
        A time, or a column of `X` that holds each subject's, before which nobody is at risk. Give the predictor's.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Returns
    -------
    ndarray of shape (n_landmarks,)
        Sorted times.

    Examples
    --------
    >>> from visitwise.datasets import load_pbc
    >>> from visitwise.model_selection import draw_landmarks
    >>> X, y = load_pbc(return_X_y=True)
    >>> draw_landmarks(X, y, horizon=2, n_landmarks=3, random_state=0).round(1).tolist()
    [1.7, 5.3, 8.0]
    """
    check_scalar(n_landmarks, "n_landmarks", Integral, min_val=1)
    cohort = Cohort.read(X, y, id_col, time_col, entry=entry)
    horizon = read_horizon(horizon, cohort.table.unit)
    first, end = np.quantile(cohort.entry, 0.1), np.quantile(cohort.outcomes.time, 0.9)
    if end - horizon <= first:
        raise ValueError(
            f"horizon={horizon:.10g} leaves no time to draw landmarks from: a tenth of the subjects have "
            f"entered by {first:.4g}, and nine tenths have left by {end:.4g}. Use a shorter horizon."
        )
    share = (
        np.arange(n_landmarks) + check_random_state(random_state).uniform(size=n_landmarks)
    ) / n_landmarks
    return first + share * (end - horizon - first)


def cross_val_predict_risk(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    landmarks: Any,
    horizon: float,
    cv: Any = 5,
    groups: Any = None,
    params: dict[str, Any] | None = None,
    n_jobs: int | None = None,
    verbose: int = 0,
    id_col: Hashable = "id",
    time_col: Hashable = "time",
) -> pd.DataFrame:
    """Predict each subject's risks at some landmarks with a model that was fitted without that subject.

    Parameters
    ----------
    estimator : estimator
        A survival predictor, alone or inside pipelines and searches. It is cloned for each fold.
    X, y : array-like
        The visit table and the outcomes.
    landmarks : float or list of float
        The times of the predictions.
    horizon : float
        The length of the window after each landmark.
    cv : int, splitter or iterable of (train, test) rows, default=5
        A number means `SubjectKFold`. Each subject must be in one test fold, with all of their rows.
    groups : array-like, optional
        Each row's group, such as a centre, whose subjects stay in one fold.
    params : dict, optional
        Arguments for the estimator's ``fit``, such as ``sample_weight``.
    n_jobs : int, optional
        The number of folds to fit at once.
    verbose : int, default=0
        From 2 on, report each fold as it ends.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Returns
    -------
    DataFrame
        Indexed by sorted id, with a column for each landmark; NaN where a subject is not at risk.

    Examples
    --------
    >>> from visitwise import LandmarkSurvivalPredictor
    >>> from visitwise.datasets import load_pbc
    >>> from visitwise.model_selection import cross_val_predict_risk
    >>> X, y = load_pbc(return_X_y=True)
    >>> model = LandmarkSurvivalPredictor(["log_bili"], horizon=2)
    >>> cross_val_predict_risk(model, X, y, landmarks=[2, 5], horizon=2, cv=3).count().to_dict()
    {2.0: 278, 5.0: 202}
    """
    cohort = Cohort.read(X, y, id_col, time_col, estimator=clone(estimator))
    times = read_landmarks(landmarks, cohort.table.unit)
    horizon = read_horizon(horizon, cohort.table.unit)
    splits = subject_splits(cohort, y, cv, groups)
    keys = cohort.table.ids.name, cohort.time_col
    predict = partial(risks_at, landmarks=times, horizon=horizon, keys=keys)
    folds = map_folds(predict, estimator, X, y, splits, params=params, n_jobs=n_jobs, verbose=verbose)
    return pd.concat(folds).reindex(cohort.table.ids)


def subject_splits(cohort: Cohort, y: Any, cv: Any, groups: Any) -> list[Split]:
    """Give the rows of each fold, and check that each subject is in one test fold, whole."""
    if cv is None or isinstance(cv, Integral):
        cv = SubjectKFold(
            5 if cv is None else int(cv), id_col=cohort.table.ids.name, time_col=cohort.time_col
        )
    position = np.arange(len(cohort.frame))
    given = cv.split(cohort.X, y, groups) if hasattr(cv, "split") else cv
    splits = [(position[train], position[test]) for train, test in given]
    _check_partition(splits, cohort)
    if groups is not None:
        _warn_if_groups_split(splits, groups)
    return splits


def map_folds(
    use: Callable[[Any, Any, Any], Any],
    estimator: Any,
    X: Any,
    y: Any,
    splits: list[Split],
    *,
    params: dict[str, Any] | None,
    n_jobs: int | None,
    verbose: int = 0,
    on_progress: Callable[[int], None] | None = None,
) -> Iterator[Any]:
    """Fit a clone to each fold, and yield ``use(model, X_test, y_test)``. The workers' warnings are given here."""
    task = joblib.delayed(Task(_fit_and_use))
    run = joblib.Parallel(n_jobs, verbose=verbose)
    if on_progress is not None:
        run.print_progress = lambda: on_progress(run.n_completed_tasks)  # joblib calls it after each task
    return bring_home(
        run(task(use, estimator, X, y, split, params, verbose) for split in splits), messages.warn
    )


def risks_at(
    model: Any, X: Any, y: Any, *, landmarks: FloatArray, horizon: float, keys: Keys
) -> pd.DataFrame:
    """Give a fitted predictor's risks by id and landmark; NaN where a subject is not at risk."""
    predictor = Predictor.unwrap(model)
    cohort = predictor.read(X, y, keys)
    risks = np.full((cohort.table.n_subjects, len(landmarks)), np.nan)
    for j, landmark in enumerate(landmarks.tolist()):
        history = cohort.history(landmark)
        risks[cohort.table.ids.get_indexer(history.ids), j] = predictor.risks(history, horizon)
    frame = pd.DataFrame(risks, index=cohort.table.ids, columns=pd.Index(landmarks, name="landmark"))
    return with_window(frame, landmarks.tolist(), horizon, own_setting(model, "cause"))


def _fit_and_use(use: Any, estimator: Any, X: Any, y: Any, split: Split, params: Any, verbose: int) -> Any:
    # cross_validate cuts the params to the fold's rows, and routes them.
    options = {
        "params": params,
        "verbose": verbose * (verbose > 1),
        "return_estimator": True,
        "error_score": "raise",
    }
    (model,) = cross_validate(estimator, X, y, cv=[split], scoring=_no_score, **options)["estimator"]
    return use(model, take_rows(X, split[1]), take_rows(y, split[1]))


def _no_score(estimator: Any, X: Any, y: Any) -> float:
    return 0.0


def _check_partition(splits: list[Split], cohort: Cohort) -> None:
    ids, subject = cohort.table.ids, cohort.table.subject[cohort.table.user_rows]
    n_rows, n_tests = np.bincount(subject), np.zeros(len(ids), dtype=int)
    for train, test in splits:
        in_train, in_test = (np.bincount(subject[rows], minlength=len(ids)) for rows in (train, test))
        split = (in_test > 0) & ((in_train > 0) | (in_test != n_rows))
        if split.any():
            raise ValueError(
                f"cv splits the rows of {messages.subjects(ids[split])} across folds, so their risks would "
                "not be out of fold. Use cv=SubjectKFold(), or GroupKFold with groups=."
            )
        n_tests += in_test > 0
    if (n_tests != 1).any():
        raise ValueError(
            f"cv puts {messages.subjects(ids[n_tests != 1])} in no test fold or in several. Use folds that "
            "hold each subject once, as SubjectKFold's do."
        )


def _warn_if_groups_split(splits: list[Split], groups: Any) -> None:
    codes, names = pd.factorize(as_series(groups))
    shared = np.unique(np.concatenate([np.intersect1d(codes[train], codes[test]) for train, test in splits]))
    if len(shared):
        messages.warn(
            f"cv does not keep groups together: some (ids {messages.some(names[shared])}) are in both training and "
            "test rows. Use cv=SubjectKFold() or GroupKFold(), or leave groups out."
        )
