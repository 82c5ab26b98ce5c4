"""Dynamic survival prediction in one call, from a table as it comes."""

import time
from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Self

import joblib
import numpy as np
import pandas as pd
from sklearn.utils import check_random_state
from threadpoolctl import threadpool_limits

from visitwise._numerics.arrays import FloatArray, sum_by_group
from visitwise._numerics.hazards.empirical_bayes import RightCensoredSample
from visitwise._numerics.hazards.incidence import cumulative_hazards
from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise._tables.formula import Formula, Terms
from visitwise._tables.visits import VisitTable
from visitwise.survival._data.risk_intervals import Intervals
from visitwise.survival._data.training import Training
from visitwise.survival._learning.scaling import round_to_bits
from visitwise.survival._prediction.estimator import STEPS, DynamicPredictor, PredictionQuery
from visitwise.survival.auto._ensemble import Stack, fit_ensemble
from visitwise.survival.auto._features import VISITS, Covariate, Features
from visitwise.survival.auto._roles import Roles, read_roles
from visitwise.trajectories._processes import MultiScale
from visitwise.trajectories._specification import Specification, usual_followup

# Each landmark is followed for this many horizons: a flexible score needs many events.
_FOLLOWUP = 2


class AutoLandmarkPredictor(DynamicPredictor):
    """Predict the risk of an event from any moment on, from a table as it comes and with nothing to tune.

    Markers may be skewed, bounded, binary or ordered, in raw units, with outliers and gaps; covariates may be labels,
    and may be missing. `MultiScale` filters the markers. Its estimates, summaries of each history, the covariates and
    the visit pattern go to three learners of the cumulative incidence, whose scores are averaged: a simple hazard
    model, a smooth additive one and boosted trees. Choose it for an accurate risk, and `LandmarkSurvivalPredictor`
    for hazard ratios and intervals.

    Parameters
    ----------
    markers : list of str, optional
        The columns whose trajectories are modelled. By default, all others that change within subjects.
    covariates : str or list of str, optional
        The columns of which the latest known value is used. By default, all that never change within a subject if
        `markers` is None too, and else none.
    horizon : float
        How far ahead `predict` looks, in the unit of the time column. It must be given.
    landmarks : array-like, optional
        The times of prediction that are stacked, and that `score` averages over. By default, an even grid
        over the time in which there are visits and subjects to follow.
    entry : float or str, optional
        When subjects come at risk: a time, or a column. Earlier rows are history. By default, at the first row.
    cause : int, optional
        The event code that `predict` and `explain` report. It is required when causes compete.
    random_state : int, RandomState or None, default=0
        Seeds the trees and the inner folds.
    n_jobs : int, optional
        The most threads to use; by default all that are allowed. The results do not depend on it.
    verbose : int, default=0
        From 1, print each stage of the fit as it begins.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Attributes
    ----------
    markers_, covariates_ : list
        The columns that it took.
    trajectory_ : TrajectoryModel or None
        The fitted first stage, without standard errors; None if there are no markers.
    landmarks_ : ndarray
        The landmarks that were used.
    unique_times_ : ndarray
        The times since a row at which curves are given by default.
    n_subjects_ : int
        The number of training subjects.
    n_features_in_ : int
        The number of columns of `X` in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.

    Examples
    --------
    >>> from visitwise import AutoLandmarkPredictor
    >>> from visitwise.datasets import load_pbc
    >>> X, y = load_pbc(return_X_y=True)
    >>> X = X[["id", "time", "bili", "chol", "ascites", "age", "sex"]]
    >>> model = AutoLandmarkPredictor(horizon=2).fit(X, y)
    >>> model.markers_, model.covariates_
    (['bili', 'chol', 'ascites'], ['age', 'sex'])
    >>> model.explain(X, landmark=5).abs().mean().drop("base risk").idxmax()
    'bili'
    """

    trajectory_: Any

    def __init__(
        self,
        markers: Sequence[Hashable] | None = None,
        *,
        covariates: Terms = None,
        horizon: float | None = None,
        landmarks: Any = None,
        entry: Any = None,
        cause: int | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        verbose: int = 0,
        id_col: Hashable = "id",
        time_col: Hashable = "time",
    ) -> None:
        self.markers = markers
        self.covariates = covariates
        self.horizon = horizon
        self.landmarks = landmarks
        self.entry = entry
        self.cause = cause
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.id_col = id_col
        self.time_col = time_col

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the columns' roles, fit the trajectories, stack the landmarks, and train the learners of each cause.

        Parameters
        ----------
        X : DataFrame or array-like
            One row for each visit, in any order.
        y : structured array or DataFrame
            The subject's event indicator or code, and its time, on each of their rows.
        sample_weight : array-like of shape (n_rows,), optional
            Each subject's weight, repeated on their rows, such as the inverse of their chance of being sampled.
        """
        frame, report = self._read_frame(X, fitting=True), _reporter(self.verbose)
        data, covariates = self._read_training(frame, y, sample_weight, read_roles(self, frame, y))
        markers, within_horizon, intervals = (
            data.specification.markers,
            data.stacked(),
            data.at_landmarks(_FOLLOWUP),
        )

        with (
            nullcontext() if self.n_jobs is None else threadpool_limits(joblib.effective_n_jobs(self.n_jobs))
        ):
            report(f"fitting the trajectories of {messages.count(len(markers), 'marker')}")
            trajectory = data.fit_trajectories(self, None, errors=False)[0] if markers else None
            forecaster = _forecaster(trajectory, data.table)
            # Just over a round number, so that rounding cannot decide whether a visit on a regular grid is recent.
            period = 1.00001 * min(usual_followup(data.table, data.weights) / 4, data.horizon)
            features = Features(len(markers), covariates, period)
            stack = _sorted_stack(features.at(forecaster, intervals.row, intervals.origin), intervals, data)
            seed = int(check_random_state(self.random_state).randint(2**31 - 1))
            ensemble = fit_ensemble(stack, features.layout.kinds, data.horizon, seed, report)

        self.markers_, self.covariates_ = markers, [covariate.column.name for covariate in covariates]
        self.trajectory_, self._features, self._ensemble = trajectory, features, ensemble
        self._end, weights = float(within_horizon.stop.max()), data.weights_of(within_horizon)
        samples = [
            RightCensoredSample(within_horizon.stop, within_horizon.code == code, weights)
            for code in within_horizon.causes
        ]
        self._growth = np.array([sample.recent_growth() for sample in samples])
        self._finish_training(data, within_horizon, forecaster, common_steps=True)
        report("done")
        return self

    def _read_training(
        self, frame: pd.DataFrame, y: Any, sample_weight: Any, roles: Roles
    ) -> tuple[Training, list[Covariate]]:
        """Read the table, and set aside the columns that say nothing in it."""
        no_terms = Formula.parse([], frame, time_col=self.time_col, argument="covariates")
        levels = {name: own for name, own in roles.markers.items() if own}
        spec = Specification(
            list(roles.markers), no_terms, no_terms.with_time(), MultiScale(), levels, penalised=True
        )
        data = Training.read(self, frame, y, sample_weight, spec, roles.covariates).with_counts()

        set_aside = dict(roles.set_aside)
        for name in roles.markers:
            values = data.table.columns[name]
            if np.isnan(values).all() or np.nanmin(values) == np.nanmax(values):
                set_aside[name] = "it is never measured" if np.isnan(values).all() else "it is constant"
        covariates = [Covariate.learn(column, data.table, data.weights) for column in roles.covariates]
        set_aside |= {
            own.column.name: "it is constant, empty, or all rare labels"
            for own in covariates
            if not own.kinds
        }
        if set_aside:
            listed = "; ".join(f"{name!r}, as {reason}" for name, reason in set_aside.items())
            messages.warn(
                f"These columns were set aside: {listed}. Leave them out of X, or name the columns to use."
            )
        markers = [name for name in roles.markers if name not in set_aside]
        return replace(data, specification=replace(spec, markers=markers)), [
            own for own in covariates if own.kinds
        ]

    def explain(self, X: Any, *, landmark: float, y: Any = None) -> pd.DataFrame:
        """Share out each subject's risk within `horizon` of a landmark among the columns that it came from.

        A share is how far that column moves the prediction from the base risk, which is about that of a typical
        subject at the landmark. Shares describe the model. They are not causes: columns that carry the same information
        divide it between them, and changing a marker need not change the risk.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table. Rows after the landmark are not used.
        landmark : float
            When the prediction is made.
        y : array-like, optional
            The outcomes. With them, only subjects who really are at risk at the landmark are kept.

        Returns
        -------
        DataFrame
            Indexed by id. It has a column for each of `markers_` and `covariates_`, and then "visit pattern" and
            "base risk". A row adds up to the subject's risk. A marker's share includes how often it was measured.
        """
        query, ids = self._at_landmark(X, landmark, y)
        names, horizon = (
            [*self.markers_, *self.covariates_, "visit pattern", "base risk"],
            np.array([self._horizon]),
        )
        shares: FloatArray = np.zeros((len(ids), len(names)))
        if len(ids):
            self._warn_if_beyond(query, horizon)
            sources = self._features.layout.sources
            by_feature = self._ensemble.shares(
                self._features.at(query.forecaster, query.row, query.start), self._cause
            )
            column = np.where(sources >= 0, sources, len(names) - 1 - (sources == VISITS))
            shares = sum_by_group(by_feature.T, column, len(names)).T
            shares[:, -1] = self._curves(query, horizon, risk=True)[:, 0] - shares[:, :-1].sum(axis=1)
        return pd.DataFrame(shares, index=ids, columns=names)

    @property
    def _columns(self) -> list[Column]:
        of_markers = self._process.columns if self.markers_ else []
        return of_markers + [covariate.column for covariate in self._features.covariates]

    def _read_visits(self, frame: pd.DataFrame, columns: Any, *others: Any, **options: Any) -> VisitTable:
        lenient = [column._replace(unseen_is_missing=True) for column in columns]
        return super()._read_visits(frame, lenient, *others, **options)

    def _forecaster(self, table: VisitTable) -> Any:
        return _forecaster(self.trajectory_, table)

    def _watched(self) -> float:
        return self._end

    def _cumulative_hazards(self, query: PredictionQuery, times: FloatArray) -> FloatArray:
        features, watched = (
            self._features.at(query.forecaster, query.row, query.start),
            np.minimum(times, self._end),
        )
        # Competing causes are turned into hazards on the very steps on which `_curves` combines them again.
        steps = self._horizon / STEPS * np.arange(STEPS + 1 if len(self._causes) > 1 else 1)
        risks = self._ensemble.incidences(features, np.r_[steps, watched] + self._slack(query))
        last_step = np.searchsorted(steps, watched, side="right") - 1
        hazards = cumulative_hazards(risks[:, : len(steps)], risks[:, len(steps) :], last_step)
        # Past the training window each hazard goes on as the whole cohort's recently did.
        return hazards * (1 + np.outer(times - watched, self._growth))


def _forecaster(trajectory: Any, table: VisitTable) -> Any:
    """Without markers, all that is asked of a forecaster is its table."""
    return SimpleNamespace(table=table) if trajectory is None else trajectory._process.forecaster(table)


def _sorted_stack(features: FloatArray, intervals: Intervals, data: Training) -> Stack:
    subject = data.table.subject[intervals.row]
    content = round_to_bits(features @ np.cos(np.arange(features.shape[1])), 12)
    order = np.lexsort([content, data.outcomes.code[subject], intervals.origin, data.outcomes.time[subject]])
    return Stack(
        features[order],
        intervals.stop[order],
        intervals.code[order],
        data.weights[subject[order]],
        subject[order],
    )


def _reporter(verbose: int) -> Callable[[str], None]:
    start = time.perf_counter()

    def report(stage: str) -> None:
        if verbose:
            print(f"[AutoLandmarkPredictor, {time.perf_counter() - start:.0f} s] {stage}", flush=True)

    return report
