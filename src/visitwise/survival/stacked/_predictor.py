"""Dynamic survival prediction with any survival learner, by stacking landmarks."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np

from visitwise._base.unwrap import innermost
from visitwise._numerics.memory import require_memory
from visitwise._tables.formula import Terms
from visitwise.survival._data.cohort import entry_columns
from visitwise.survival._data.training import Training
from visitwise.survival._prediction.baseline_shape import with_shape_factors
from visitwise.survival._prediction.estimator import TrainedPredictor
from visitwise.survival._prediction.record import FitRecord
from visitwise.survival.stacked._any_learner import Trained, train
from visitwise.survival.stacked._default_learner import SmoothCoxAndForest, allow_for_ties
from visitwise.survival.stacked._features import Features, training_rows
from visitwise.survival.stacked._hazard import StackedHazard
from visitwise.trajectories._processes import Process
from visitwise.trajectories._specification import Specification

# The default learner follows each landmark for this many horizons: a flexible score needs many events.
_DEFAULT_FOLLOWUP = 2


class StackedLandmarkPredictor(TrainedPredictor):
    """Make any survival learner dynamic, by training it on summaries of the history at many landmarks.

    Each subject at risk at a landmark gives one training row. For each marker it holds ``<marker>_level``,
    the filtered value; ``_forecast``, the value expected at the horizon; ``_uncertainty``, the level's
    standard deviation; ``_change``, the last measurement minus the first; ``_spread``, the measurements'
    standard deviation; and ``_time_since`` it was measured. Then come ``n_visits``, the covariates and
    ``landmark``.

    Parameters
    ----------
    estimator : estimator, Pipeline or list of them, optional
        Takes that frame and scikit-survival's outcome, censored at `horizon`, and has
        ``predict_survival_function``. A list's risks are averaged. By default, a forest of hazard ratios
        averaged with a smooth additive Cox model.
    markers : list of str, optional
        The columns whose trajectories are modelled; they may have gaps. By default, all that have no
        other role. There may be none.
    covariates : str or list of str, optional
        Further features, and by default terms of the markers' mean.
    process : MultiScale, Brownian, OrnsteinUhlenbeck, LinearMixed or CarryForward, optional
        How markers move. By default, ``Brownian()``.
    horizon : float
        How far ahead `predict` looks, in the unit of the time column. It must be given.
    landmarks : array-like, optional
        The times of prediction that are stacked, and that `score` averages over. By default, an even grid
        over the time in which there are visits and subjects to follow.
    entry : float or str, optional
        When subjects come at risk: a time, or a column. Earlier rows are history. By default, at the first row.
    cause : int, optional
        The event code that `predict` reports. It is required when causes compete; each gets its own learners.
    memory : str or joblib.Memory, optional
        Where to cache the trajectory fit, so that a search over the learner's settings reuses it.
    random_state : int, RandomState or None, default=0
        Seeds the default forest.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Attributes
    ----------
    trajectory_ : TrajectoryModel or None
        The fitted first stage; None if there are no markers.
    estimators_ : list
        The fitted learners of `cause`.
    features_ : list of str
        The columns that the learners were given.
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
    >>> from sksurv.linear_model import CoxPHSurvivalAnalysis
    >>> from visitwise import StackedLandmarkPredictor
    >>> from visitwise.datasets import load_pbc
    >>> X, y = load_pbc(return_X_y=True)
    >>> learner = CoxPHSurvivalAnalysis(alpha=1.0)
    >>> model = StackedLandmarkPredictor(learner, markers=["log_bili"], horizon=2, landmarks=[2, 5]).fit(X, y)
    >>> model.features_[:3]
    ['log_bili_level', 'log_bili_forecast', 'log_bili_uncertainty']
    >>> len(model.predict_risk(X, y=y, landmark=5))
    202
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        markers: Sequence[Hashable] | None = None,
        covariates: Terms = None,
        process: Process | None = None,
        horizon: float | None = None,
        landmarks: Any = None,
        entry: Any = None,
        cause: int | None = None,
        memory: Any = None,
        random_state: Any = 0,
        id_col: Hashable = "id",
        time_col: Hashable = "time",
    ) -> None:
        self.estimator = estimator
        self.markers = markers
        self.covariates = covariates
        self.process = process
        self.horizon = horizon
        self.landmarks = landmarks
        self.entry = entry
        self.cause = cause
        self.memory = memory
        self.random_state = random_state
        self.id_col = id_col
        self.time_col = time_col

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the trajectories, stack the landmarks, and train the learners of each cause.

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
        learners = self._read_learners()
        settings = self._settings()
        spec = Specification.read(
            settings, frame, reserved=[column.name for column in entry_columns(self.entry)]
        )
        data = Training.read(settings, frame, y, sample_weight, spec)
        covariates = data.learn_covariates(spec)
        data = data.with_counts() if self.estimator is None else data
        within_horizon = data.stacked()
        stack = data.at_landmarks(_DEFAULT_FOLLOWUP) if self.estimator is None else within_horizon

        if self.estimator is None:
            n_terms = 12 * len(spec.markers) + 2 * len(covariates.names)
            require_memory(
                3 * n_terms**2, f"The learner's {n_terms:,} terms", "Name fewer markers and covariates."
            )
        trajectory, forecaster, _ = data.fit_trajectories(spec, self.memory)
        maker = Features(forecaster.process, covariates, data.horizon)
        features, by_cause = training_rows(maker.at(forecaster, stack.row, stack.origin), stack, data)
        samples = [by_cause[code] for code in within_horizon.causes]

        if self.estimator is None:
            fitted = [
                SmoothCoxAndForest(self.random_state).fit(features, sample, maker.kinds) for sample in samples
            ]
            trained = [
                [Trained(learner, maker.names)] for learner in allow_for_ties(fitted, features, samples)
            ]
        else:
            trained = [[train(learner, features, sample) for learner in learners] for sample in samples]

        growth = np.array([sample.recent_growth() for sample in samples])
        hazard = StackedHazard(data.horizon, float(stack.stop.max()), growth, covariates, trained)
        record = FitRecord.of(data, within_horizon, trajectory, hazard)
        if self.estimator is None:
            record = with_shape_factors(record, data, within_horizon, forecaster)
        estimators = [own.learner for own in trained[record.own]]
        self._keep(record, data, within_horizon, forecaster, features_=maker.names, estimators_=estimators)
        return self

    def _read_learners(self) -> list[Any]:
        if self.estimator is None:
            return []
        learners = list(self.estimator) if isinstance(self.estimator, list | tuple) else [self.estimator]
        for learner in learners or [None]:
            learner = innermost(learner)
            if not hasattr(learner, "predict_survival_function"):
                raise ValueError(
                    "estimator must be a learner with predict_survival_function, such as scikit-survival's "
                    f"RandomSurvivalForest, a Pipeline that ends in one, or a list of them; got {learner!r}."
                )
        return learners

    @staticmethod
    def _older_hazard(state: dict[str, Any]) -> StackedHazard:
        growth = np.array(state.pop("_growth"))
        return StackedHazard(
            state["_horizon"], state.pop("_end"), growth, state.pop("_covariates"), state.pop("_learners")
        )
