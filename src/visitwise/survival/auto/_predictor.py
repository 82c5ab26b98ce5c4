"""Dynamic survival prediction in one call, from a table as it comes."""

import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from visitwise._numerics.arrays import FloatArray, sum_by_group
from visitwise._numerics.compiled.kernels import limit_threads
from visitwise._numerics.hazards.subdistribution import Subdistribution
from visitwise._numerics.memory import require_memory
from visitwise._tables import messages
from visitwise._tables.formula import Terms
from visitwise.survival._data.cohort import History
from visitwise.survival._data.training import Training
from visitwise.survival._prediction.baseline_shape import with_shape_factors
from visitwise.survival._prediction.estimator import TrainedPredictor
from visitwise.survival._prediction.predictor import Predictor
from visitwise.survival._prediction.record import FitRecord
from visitwise.survival.auto._ensemble import fit_ensemble
from visitwise.survival.auto._features import VISITS, Features
from visitwise.survival.auto._hazard import AutoHazard
from visitwise.survival.auto._presets import PRESETS
from visitwise.survival.auto._roles import read_training
from visitwise.survival.auto._stack import sorted_stack
from visitwise.trajectories._specification import usual_followup

# Each landmark is followed for this many horizons: a flexible score needs many events.
_FOLLOWUP = 2


class AutoLandmarkPredictor(TrainedPredictor):
    """Predict the risk of an event from any moment on, from a table as it comes and with nothing to tune.

    Markers may be skewed, bounded, binary or ordered, in raw units, with outliers and gaps; covariates may be labels,
    and may be missing. `MultiScale` filters the markers. Its estimates, summaries of each history, the covariates and
    the visit pattern go to learners of the cumulative incidence, whose scores are averaged: additive hazard
    models and boosted trees. Choose it for an accurate risk, and `LandmarkSurvivalPredictor`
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
    preset : {"standard", "fast"}, default="standard"
        "fast" filters each marker alone, and has one additive learner and fewer, larger trees. It is as accurate on
        average, and several times faster on large or wide tables.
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
    units_ : dict
        The unit of the time and of each column that is used, where ``X.attrs["units"]`` named it in training.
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
    >>> model = AutoLandmarkPredictor(horizon=2, preset="fast").fit(X, y)
    >>> model.markers_, model.covariates_
    (['bili', 'chol', 'ascites'], ['age', 'sex'])
    >>> model.explain(X, landmark=5).abs().mean().drop("base risk").idxmax()
    'bili'
    """

    markers_: list[Hashable]
    covariates_: list[Hashable]
    preset: str = "standard"  # models of format 2 have none

    def __init__(
        self,
        markers: Sequence[Hashable] | None = None,
        *,
        covariates: Terms = None,
        horizon: float | None = None,
        landmarks: Any = None,
        entry: Any = None,
        cause: int | None = None,
        preset: str = "standard",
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
        self.preset = preset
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
        frame = self._begin_fit(X)
        report = _reporter(self.verbose)
        messages.check_option("preset", self.preset, [*PRESETS])
        preset = PRESETS[self.preset]
        data, spec, covariates = read_training(self._settings(), frame, y, sample_weight, preset)
        layout = Features(len(spec.markers), covariates, 1.0).layout
        n_terms = int(preset.additive[-1].choose(layout).sum())
        require_memory(
            3 * n_terms**2, f"The {n_terms:,} terms of X's columns", "Name fewer markers and covariates."
        )
        within_horizon = data.stacked()
        intervals = data.at_landmarks(_FOLLOWUP)

        with limit_threads(self.n_jobs):
            report(f"fitting the trajectories of {messages.count(len(spec.markers), 'marker')}")
            trajectory, forecaster, _ = data.fit_trajectories(spec, None, inference=False)
            features = Features(len(spec.markers), covariates, _recent_period(data))
            stack, sample = sorted_stack(features, forecaster, intervals, data, thin=preset.thins_first)
            seed = int(check_random_state(self.random_state).randint(2**31 - 1))
            ensemble = fit_ensemble(stack, layout, preset, data.horizon, seed, report)

        weights = data.weights_of(within_horizon)
        growth = [
            Subdistribution.of(within_horizon.stop, within_horizon.code == code, weights).recent_growth()
            for code in within_horizon.causes
        ]
        hazard = AutoHazard(
            data.horizon, float(within_horizon.stop.max()), np.array(growth), features, ensemble
        )
        record = FitRecord.of(data, within_horizon, trajectory, hazard)
        record = with_shape_factors(record, data, within_horizon, forecaster, sample)
        names = [covariate.column.name for covariate in covariates]
        self._keep(record, data, within_horizon, forecaster, markers_=spec.markers, covariates_=names)
        report("done")
        return self

    def explain(self, X: Any, *, landmark: float | str | pd.Series, y: Any = None) -> pd.DataFrame:
        """Share out each subject's risk within `horizon` of a landmark among the columns that it came from.

        A share is how far that column moves the prediction from the base risk, which is about that of a typical
        subject at the landmark. Shares describe the model. They are not causes: columns that carry the same information
        divide it between them, and changing a marker need not change the risk.

        Parameters
        ----------
        X, landmark, y
            As in `predict_risk`.

        Returns
        -------
        DataFrame
            Indexed by id. It has a column for each of `markers_` and `covariates_`, and then "visit pattern" and
            "base risk". A row adds up to the subject's risk. A marker's share includes how often it was measured.
        """
        predictor = Predictor.unwrap(self)
        record, hazard = predictor.fitted, predictor.fitted.hazard
        assert isinstance(hazard, AutoHazard)
        names = [*self.markers_, *self.covariates_, "visit pattern", "base risk"]
        sources = hazard.features.layout.sources
        column = np.where(sources >= 0, sources, len(names) - 1 - (sources == VISITS))
        horizon = np.array([record.horizon])

        def answer(history: History) -> pd.DataFrame:
            shares: FloatArray = np.zeros((len(history.ids), len(names)))
            if len(shares):
                query = predictor.query(history)
                record.warn_if_beyond(query, horizon)
                features = hazard.features.at(query.forecaster, query.row, query.start)
                shares = sum_by_group(
                    hazard.ensemble.shares(features, record.event_code).T, column, len(names)
                ).T
                risks = record.risks(query, horizon)
                if record.landmark_factors is not None:  # they move the base risk and the shares alike
                    shares *= risks / np.maximum(
                        replace(record, landmark_factors=None).risks(query, horizon), 1e-300
                    )
                shares[:, -1] = risks[:, 0] - shares[:, :-1].sum(axis=1)
            return pd.DataFrame(shares, index=history.ids, columns=names)

        return predictor.at_landmark(answer, X, y, landmark=landmark)

    @staticmethod
    def _older_hazard(state: dict[str, Any]) -> AutoHazard:
        del state["_covariates"]
        parts = map(state.pop, ["_end", "_growth", "_features", "_ensemble"])
        return AutoHazard(state["_horizon"], *parts)


def _recent_period(data: Training) -> float:
    # Where all rows have one time, the horizon is the only scale.
    followup = usual_followup(data.table, data.weights) if np.ptp(data.table.time) else np.inf
    # Just over a round number, so that rounding cannot decide whether a visit on a regular grid is recent.
    return 1.00001 * min(followup / 4, data.horizon)


def _reporter(verbose: int) -> Callable[[str], None]:
    start = time.perf_counter()

    def report(stage: str) -> None:
        if verbose:
            print(f"[AutoLandmarkPredictor, {time.perf_counter() - start:.0f} s] {stage}", flush=True)

    return report
