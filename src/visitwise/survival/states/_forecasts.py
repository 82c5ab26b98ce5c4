"""States and counts at a landmark from a fitted `MultiStatePredictor`, however it is wrapped."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.hazards.occupancy import Occupancy
from visitwise._tables.messages import check_option
from visitwise.survival._data.cohort import History
from visitwise.survival._prediction.predictor import Keys, Predictor
from visitwise.survival._prediction.record import Query
from visitwise.survival.states._hazard import StateHazard


def state_hazard(predictor: Predictor, *, counts: bool = False) -> StateHazard:
    """Give the fitted rates, of recurrent events too if `counts` are wanted."""
    record = predictor.record
    if record is None or record.corrections or not isinstance(record.hazard, StateHazard):
        raise TypeError(
            f"States and counts need an estimator that is or ends in a MultiStatePredictor; got "
            f"{type(predictor.final).__name__}."
        )
    if counts and record.hazard.paths.count_col is None:
        raise ValueError(
            "This MultiStatePredictor was fitted without count_col, so it has no counts. Name that column."
        )
    return record.hazard


def follow(predictor: Predictor, query: Query, times: Any) -> Occupancy:
    """Follow the subjects of a query to some times since their landmark."""
    record, times = predictor.fitted, np.atleast_1d(times)
    if len(query.row):
        record.warn_if_beyond(query, times)
    return state_hazard(predictor).occupancy(query, times, record.slack(query))


def states_at(
    estimator: Any, X: Any, y: Any, landmark: Any, horizon: Any, kind: str, keys: Keys | None = None
) -> pd.DataFrame:
    """Serve the function and the method `predict_states`."""
    check_option("kind", kind, ["probability", "time"])
    predictor = Predictor.unwrap(estimator)
    columns = pd.Index(state_hazard(predictor).states, name="state")
    window = predictor.read_horizon(horizon, X)

    def answer(history: History) -> pd.DataFrame:
        values = getattr(follow(predictor, predictor.query(history), window), kind)
        return pd.DataFrame(values[:, 0], index=history.ids, columns=columns)

    return predictor.at_landmark(answer, X, y, landmark=landmark, keys=keys)


def count_at(
    estimator: Any, X: Any, y: Any, landmark: Any, horizon: Any, keys: Keys | None = None
) -> pd.Series:
    """Serve the function and the method `predict_count`."""
    predictor = Predictor.unwrap(estimator)
    state_hazard(predictor, counts=True)
    window = predictor.read_horizon(horizon, X)

    def answer(history: History) -> pd.Series:
        values = follow(predictor, predictor.query(history), window).events
        return pd.Series(values[:, 0], index=history.ids, name="count")

    return predictor.at_landmark(answer, X, y, landmark=landmark, keys=keys)


def predict_states(
    estimator: Any,
    X: Any,
    *,
    landmark: float | str | pd.Series,
    horizon: float | None = None,
    y: Any = None,
    kind: str = "probability",
    id_col: Hashable = "id",
    time_col: Hashable = "time",
) -> pd.DataFrame:
    """Predict each subject's state a horizon after a landmark, through any pipelines and searches.

    Parameters
    ----------
    estimator : fitted estimator
        A `MultiStatePredictor`, alone or inside pipelines, searches and ``FrozenEstimator``.
    X, landmark, horizon, y, id_col, time_col
        As in `predict_risk`.
    kind : {"probability", "time"}, default="probability"
        The chance of each state at the horizon, or the expected time in it until then.

    Returns
    -------
    DataFrame
        Indexed by id, with a column for each state.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from visitwise import MultiStatePredictor, predict_states
    >>> from visitwise.datasets import load_pbc
    >>> X, y = load_pbc(return_X_y=True)
    >>> X["state"] = X["edema"].gt(0).map({False: "dry", True: "edema"})
    >>> model = make_pipeline(MultiStatePredictor(["log_bili"], state_col="state", horizon=2)).fit(X, y)
    >>> predict_states(model, X, y=y, landmark=5).columns.tolist()
    ['dry', 'edema', 'event_1']
    """
    return states_at(estimator, X, y, landmark, horizon, kind, (id_col, time_col))


def predict_count(
    estimator: Any,
    X: Any,
    *,
    landmark: float | str | pd.Series,
    horizon: float | None = None,
    y: Any = None,
    id_col: Hashable = "id",
    time_col: Hashable = "time",
) -> pd.Series:
    """Predict each subject's number of events within a horizon of a landmark, through any pipelines and searches.

    Parameters
    ----------
    estimator : fitted estimator
        A `MultiStatePredictor` with a `count_col`, alone or inside pipelines, searches and ``FrozenEstimator``.
    X, landmark, horizon, y, id_col, time_col
        As in `predict_risk`.

    Returns
    -------
    Series
        The expected counts, by id. They allow for a final event, after which there are none.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from visitwise import MultiStatePredictor, predict_count
    >>> from visitwise.datasets import load_pbc
    >>> X, y = load_pbc(return_X_y=True)
    >>> model = make_pipeline(MultiStatePredictor(["albumin"], count_col="ascites", horizon=2)).fit(X, y)
    >>> len(predict_count(model, X, y=y, landmark=5))  # of the visits that will find ascites
    202
    """
    return count_at(estimator, X, y, landmark, horizon, (id_col, time_col))
