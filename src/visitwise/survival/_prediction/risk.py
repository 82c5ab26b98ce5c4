"""Risks at a landmark from any fitted predictor, however it is wrapped."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from visitwise.survival._prediction.predictor import Predictor


def predict_risk(
    estimator: Any,
    X: Any,
    *,
    landmark: float | str | pd.Series,
    horizon: float | None = None,
    y: Any = None,
    along_visits: bool = False,
    id_col: Hashable = "id",
    time_col: Hashable = "time",
) -> pd.Series:
    """Predict each subject's risk of the event within a horizon, given no event by a landmark.

    Pipelines and searches do not forward a predictor's own ``predict_risk``; this function reaches it
    through them. `X` is cut at the landmark first, so no step can look ahead.

    Parameters
    ----------
    estimator : fitted estimator
        A survival predictor, alone or inside any nesting of pipelines, searches and ``FrozenEstimator``.
    X : DataFrame or array-like
        The visit table. A Dask frame is scored partition by partition, and each subject's rows must be in one.
    landmark : float, str or Series
        The time of the prediction: one for all, or each subject's own, as the name of a column of `X` such as
        "as_of" or as a Series indexed by id.
    horizon : float, optional
        The length of the window after the landmark; by default the predictor's own.
    y : array-like, optional
        The outcomes. With them, subjects whose follow-up ended by the landmark are left out.
    along_visits : bool, default=False
        Let the visits inside the window update the hazard. The result describes the path that a subject
        took, and is no forecast.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Returns
    -------
    Series
        The risks of the subjects seen by the landmark, by sorted id.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from visitwise import LandmarkSurvivalPredictor, predict_risk
    >>> from visitwise.datasets import load_pbc
    >>> X, y = load_pbc(return_X_y=True)
    >>> model = make_pipeline(LandmarkSurvivalPredictor(["log_bili"], horizon=2)).fit(X, y)
    >>> len(predict_risk(model, X, y=y, landmark=5))
    202
    """
    return Predictor.unwrap(estimator).predict_risk(X, y, landmark, horizon, along_visits, (id_col, time_col))
