"""Dynamic prediction of states and of recurrent events."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from visitwise._base.results import results_table
from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.evaluation.censoring import KaplanMeierWindow
from visitwise._numerics.hazards.forecast_moments import Method
from visitwise._tables import messages
from visitwise._tables.columns import Column, get_column
from visitwise._tables.formula import Terms
from visitwise.survival._data.cohort import align_outcomes, entry_columns
from visitwise.survival._data.training import Training
from visitwise.survival._prediction.estimator import TrainedPredictor
from visitwise.survival._prediction.landmark_mean import mean_over_landmarks
from visitwise.survival._prediction.predictor import Predictor
from visitwise.survival._prediction.record import FitRecord, Query
from visitwise.survival.linear._cox_fit import read_alpha
from visitwise.survival.linear._hazard_formula import HazardFormula
from visitwise.survival.linear._terms import learn_terms
from visitwise.survival.states._fit import Transitions, fit_rates
from visitwise.survival.states._forecasts import count_at, follow, state_hazard, states_at
from visitwise.survival.states._hazard import StateHazard
from visitwise.survival.states._history import history_variables, with_past_counts
from visitwise.survival.states._paths import COUNTED, StateColumns
from visitwise.survival.states._scores import OF_PATHS, score_paths
from visitwise.trajectories._processes import Process
from visitwise.trajectories._specification import Specification


class MultiStatePredictor(TrainedPredictor):
    """Predict a subject's state, or their number of recurrent events, from any moment on.

    Transitions and recurrences are rows of `X`, at the times when they happened. `y`'s events are final states, such
    as death. Each rate is proportional in the markers' forecasts and the covariates, with a baseline for each state
    at the landmark, so the process need not be Markov.

    Parameters
    ----------
    markers : list of str, optional
        The columns whose trajectories are modelled. By default, all that have no other role. There may be none.
    state_col : str, optional
        The column of states. A new label is a transition, and a blank is no change. Nobody is at risk before their
        first known state.
    count_col : str, optional
        The column of the numbers of events at each row's time. A blank is 0. Give this, `state_col` or both.
    covariates, process
        As in `LandmarkSurvivalPredictor`.
    hazard_formula : str, optional
        All the terms of each rate, as in `LandmarkSurvivalPredictor`; "1" is none. It may also use ``n_events``,
        ``time_followed`` since entry, and ``time_in_state``, as they are at the landmark. By default the terms are
        the markers and the covariates, and with `count_col`, ``log1p(n_events)`` and
        ``log1p(time_followed / horizon)`` where they vary.
    horizon, landmarks, alpha, entry, memory, id_col, time_col
        As in `LandmarkSurvivalPredictor`.
    cause : int, optional
        The final event whose risk `predict_risk` gives. That needs it when there are several.

    Attributes
    ----------
    states_ : list
        The living states, or "alive" without `state_col`, and then "event_1" and so on for `y`'s codes.
    transitions_ : DataFrame
        The observed numbers of transitions over all of follow-up, from each row's state to each column's. The column
        "count" has the recurrent events.
    terms_, coef_, covariance_ : list of tuple, ndarray, ndarray
        The (from, to, term) of each log rate ratio, the estimates, and their sandwich covariance, which includes the
        first stage.
    trajectory_, landmarks_, unique_times_, n_iter_, n_subjects_, units_, n_features_in_, feature_names_in_
        As in `LandmarkSurvivalPredictor`.

    Examples
    --------
    >>> from visitwise import MultiStatePredictor
    >>> from visitwise.datasets import load_pbc
    >>> X, y = load_pbc(return_X_y=True)
    >>> X["state"] = X["edema"].gt(0).map({False: "dry", True: "edema"})
    >>> model = MultiStatePredictor(["log_bili", "albumin"], state_col="state", horizon=2).fit(X, y)
    >>> model.states_
    ['dry', 'edema', 'event_1']
    >>> print(model.predict_states(X, y=y, landmark=5).sum(axis=1).mean().round(6))
    1.0
    """

    terms_: list[tuple[Any, Any, str]]
    _transitions: list[list[int]]
    coef_: FloatArray
    covariance_: FloatArray

    def __init__(
        self,
        markers: Sequence[Hashable] | None = None,
        *,
        state_col: Hashable | None = None,
        count_col: Hashable | None = None,
        covariates: Terms = None,
        process: Process | None = None,
        hazard_formula: Terms = None,
        horizon: float | None = None,
        landmarks: Any = None,
        alpha: float = 0,
        entry: Any = None,
        cause: int | None = None,
        memory: Any = None,
        id_col: Hashable = "id",
        time_col: Hashable = "time",
    ) -> None:
        self.markers = markers
        self.state_col = state_col
        self.count_col = count_col
        self.covariates = covariates
        self.process = process
        self.hazard_formula = hazard_formula
        self.horizon = horizon
        self.landmarks = landmarks
        self.alpha = alpha
        self.entry = entry
        self.cause = cause
        self.memory = memory
        self.id_col = id_col
        self.time_col = time_col

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the trajectories, and then a rate for each transition and for the events in each state.

        Parameters
        ----------
        X : DataFrame or array-like
            One row for each visit, transition or recurrence, in any order.
        y : structured array or DataFrame
            The code of the subject's final event, or 0, and its time, on each of their rows. All may be 0.
        sample_weight : array-like of shape (n_rows,), optional
            Each subject's weight, repeated on their rows, such as the inverse of their chance of being sampled.
        """
        frame = self._begin_fit(X)
        alpha, settings = read_alpha(self.alpha), self._settings()
        paths = StateColumns(self.state_col, self.count_col)
        reserved = [column.name for column in paths.columns + entry_columns(self.entry)]
        spec = Specification.read(settings, frame, penalised=alpha > 0, reserved=reserved)
        formula = None
        if self.hazard_formula is not None:
            variables = history_variables(paths, self.entry)
            formula = HazardFormula.parse(self.hazard_formula, frame, spec, stacked=True, added=variables)
        held = formula.held.columns if formula else []
        self._check_roles(frame, paths, [*spec.columns, *spec.covariates.columns, *held])
        data = Training.read(settings, frame, y, sample_weight, spec, held, paths.columns)
        paths = paths.learn(data.table, data.outcomes)
        data = replace(data, table=paths.while_living(data.table, data.outcomes))
        transitions = Transitions.of(data, paths)
        risk_sets, stack = transitions.risk_sets(), transitions.stack

        trajectory, forecaster, process_influence = data.fit_trajectories(spec, self.memory)
        if formula is not None:
            formula = replace(
                formula, added={alias: replace(own, paths=paths) for alias, own in formula.added.items()}
            )
        learnt = learn_terms(data, spec, forecaster, stack, formula, Method.LANDMARK)
        if formula is None and self.count_col is not None:
            learnt = with_past_counts(learnt, paths, data, stack)
        terms = learnt.provider(forecaster, stack.row, stack.origin)
        fit = fit_rates(transitions, risk_sets, terms, process_influence, alpha)

        hazard = StateHazard(data.horizon, paths, transitions.finals, learnt, fit.rates, transitions.followed)
        record = replace(
            FitRecord.of(data, stack, trajectory, hazard),
            causes=transitions.finals if len(transitions.finals) else np.ones(1, dtype=np.int64),
            curve_times=np.linspace(0, data.horizon, 257),
        )
        self._keep(
            record,
            data,
            stack,
            forecaster,
            states_=hazard.states,
            _transitions=transitions.observed().tolist(),
            terms_=fit.terms,
            coef_=fit.coef,
            covariance_=fit.covariance,
            n_iter_=fit.n_iter,
        )
        return self

    @property
    def transitions_(self) -> pd.DataFrame:
        """The observed numbers of transitions and events."""
        hazard = state_hazard(Predictor.unwrap(self))
        axes = pd.Index(hazard.paths.labels, name="from"), pd.Index([*hazard.states, COUNTED], name="to")
        table = pd.DataFrame(self._transitions, *axes)
        return table.iloc[:, :-1] if hazard.paths.count_col is None else table

    def summary(self, *, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Tabulate the log rate ratios, with standard errors that include the first stage.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of the intervals.
        exponentiate : bool, default=False
            Add the rate ratios and their intervals, as ``ratio, ratio_low, ratio_high``.

        Returns
        -------
        DataFrame
            Indexed by ``from``, ``to`` and ``term``, with the columns of `LandmarkSurvivalPredictor.summary`. A
            recurrence goes to "count".
        """
        predictor = Predictor.unwrap(self)
        terms, process = state_hazard(predictor).terms, predictor.fitted.process
        names = [term for _, _, term in self.terms_]
        table = results_table(names, self.coef_, self.covariance_, level, exponentiate=exponentiate)
        # Levels in the order of the rows keep the codes sorted, and pandas then looks them up without a warning.
        levels = [state_hazard(predictor).paths.labels, self.transitions_.columns, terms.names(process)]
        codes = [[list(own).index(row[k]) for row in self.terms_] for k, own in enumerate(levels)]
        index = pd.MultiIndex(levels, codes, names=["from", "to", "term"])
        return terms.with_scales(table, process).set_axis(index)

    def predict(self, X: Any) -> FloatArray:
        """Give the expected count within `horizon` of each row, or without `count_col` the risk of the final event.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            NaN before a subject's first known state.
        """
        predictor = Predictor.unwrap(self)
        if state_hazard(predictor).paths.count_col is None:
            return super().predict(X)
        record, table = predictor.fitted, predictor.read_all(X)[1]
        query = Query(record.process.forecaster(table), np.arange(table.n_rows), table.time)
        return follow(predictor, query, record.horizon).events[table.user_rows, 0]

    def predict_states(
        self,
        X: Any,
        *,
        landmark: float | str | pd.Series,
        horizon: float | None = None,
        y: Any = None,
        kind: str = "probability",
    ) -> pd.DataFrame:
        """Give the chance of each state `horizon` after a landmark, or the time spent in it until then.

        Parameters
        ----------
        X, landmark, horizon, y
            As in `predict_risk`.
        kind : {"probability", "time"}, default="probability"
            A row of probabilities adds up to 1, and one of times to the horizon.

        Returns
        -------
        DataFrame
            Indexed by id, with a column for each of `states_`, for those whose state is known by the landmark.
        """
        return states_at(self, X, y, landmark, horizon, kind)

    def predict_count(
        self, X: Any, *, landmark: float | str | pd.Series, horizon: float | None = None, y: Any = None
    ) -> pd.Series:
        """Give the expected number of events within `horizon` of a landmark. After a final event there are none.

        Parameters
        ----------
        X, landmark, horizon, y
            As in `predict_risk`.

        Returns
        -------
        Series
            Indexed by id.
        """
        return count_at(self, X, y, landmark, horizon)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Give minus the squared error of the count, or without `count_col` minus the Brier score of the states.

        It is weighted for censoring, and averaged over `landmarks_`.

        Parameters
        ----------
        X, y, sample_weight : array-like
            As in `fit`.
        """
        predictor = Predictor.unwrap(self)
        record, cohort = predictor.fitted, predictor.read(X, y, sample_weight=sample_weight)
        metric = "state_brier" if state_hazard(predictor).paths.count_col is None else "count_error"
        self._warn_if_split(cohort.table, cohort.outcomes.time)
        outcomes = align_outcomes(cohort.outcomes, record.landmarks, record.horizon)

        def at(landmark: float) -> float:
            followed = cohort.at_risk(landmark)
            own, weights = outcomes[followed], None if cohort.weights is None else cohort.weights[followed]
            window = KaplanMeierWindow(own.time, own.code, landmark, record.horizon, weights)
            history = replace(
                cohort.history(landmark), is_new=landmark == record.landmarks[len(record.landmarks) // 2]
            )
            return score_paths(metric, predictor, history, window)

        return -mean_over_landmarks([*map(at, record.landmarks.tolist())], record.landmarks, OF_PATHS[metric])

    def _check_roles(self, frame: pd.DataFrame, paths: StateColumns, of_terms: list[Column]) -> None:
        if not paths.columns:
            raise ValueError(
                "Give state_col, count_col or both. For final events alone, use LandmarkSurvivalPredictor."
            )
        names = [column.name for column in paths.columns]
        for column in paths.columns:
            get_column(frame, column.name, f"{column.role}_col")
        taken = [self.id_col, self.time_col, *(column.name for column in of_terms)]
        if twice := {name for name in names if name in taken or names.count(name) > 1}:
            raise ValueError(
                f"Column {messages.some(twice)} holds the states or the counts, so it can have no other role. The "
                "state at the landmark has its own baselines, and hazard_formula may use n_events and time_in_state."
            )
