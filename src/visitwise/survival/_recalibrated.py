"""Take a fitted survival predictor to a new population."""

import copy
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from visitwise._base.estimator import VisitEstimator, warn_unconverged
from visitwise._base.results import InferenceMixin
from visitwise._base.unwrap import innermost
from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._numerics.evaluation.censoring import KaplanMeierWindow
from visitwise._numerics.evaluation.hazard_recalibration import (
    LandmarkSample,
    correction_times,
    fit_correction,
)
from visitwise._numerics.sandwich import sandwich
from visitwise._tables import messages
from visitwise._tables.columns import as_frame, read_time
from visitwise._tables.messages import check_option
from visitwise._tables.outcomes import read_cause
from visitwise.survival._data.cohort import Cohort, align_outcomes, read_horizon
from visitwise.survival._prediction.estimator import DynamicPredictor
from visitwise.survival._prediction.predictor import Predictor
from visitwise.survival._prediction.risk import predict_risk
from visitwise.survival._prediction.scaled_predictor import scaled_predictor

_TERMS = {"intercept": ["intercept"], "slope": ["intercept", "slope"]}


class RecalibratedPredictor(InferenceMixin, VisitEstimator):
    """Take a fitted predictor to a new population, by a shift and a scale of its log cumulative hazard.

    A subject whose cumulative hazard at the horizon was H gets ``exp(intercept + slope * log(H))``, and their
    hazard at every other time changes by the same factor. Each competing cause has its own intercept and slope.
    They make the risks at the predictor's horizon agree with the observed ones, over all of its landmarks, with
    Kaplan-Meier weights for censoring.

    Parameters
    ----------
    estimator : fitted estimator
        One of visitwise's survival predictors, alone or inside pipelines and searches. It is never changed or
        refitted, and stays fitted in a clone. Its horizon, landmarks, cause, entry and key columns apply.
    method : {"intercept", "slope"}, default="intercept"
        "intercept" corrects risks that are too high or too low, and holds the slope at 1. "slope" also corrects
        risks that are too extreme or too modest, and needs more events.

    Attributes
    ----------
    estimator_ : estimator
        A copy of `estimator`, so that refitting that one later changes nothing here.
    terms_, coef_, covariance_ : list of str, ndarray, ndarray
        The intercept of the predictor's cause, its slope if that was fitted, and their sandwich covariance, which
        takes the predictor as given.
    n_iter_, n_subjects_ : int
        The iterations of the solver, and the number of subjects in `X`.
    n_features_in_ : int
        The number of columns of `X` in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.

    Examples
    --------
    >>> from visitwise import LandmarkSurvivalPredictor, RecalibratedPredictor
    >>> from visitwise.datasets import make_marker_survival
    >>> X, y = make_marker_survival(300, event_share=0.3, random_state=0)
    >>> model = LandmarkSurvivalPredictor(["x1", "x2"], covariates="a1 + a2", horizon=5).fit(X, y)
    >>> X_new, y_new = make_marker_survival(300, event_share=0.6, random_state=1)
    >>> recalibrated = RecalibratedPredictor(model).fit(X_new, y_new)
    >>> print(recalibrated.summary(exponentiate=True).loc["intercept", "ratio"].round())
    4.0
    >>> bool(recalibrated.score(X_new, y_new) > model.score(X_new, y_new))
    True
    """

    def __init__(self, estimator: Any, *, method: str = "intercept") -> None:
        self.estimator = estimator
        self.method = method

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.target_tags.required = True
        return tags

    def __sklearn_clone__(self) -> Self:
        """Forget the recalibration, and keep the estimator fitted."""
        bare = copy.copy(self)
        bare.estimator = None
        clone = VisitEstimator.__sklearn_clone__(bare)
        clone.estimator = copy.deepcopy(self.estimator)
        return clone

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters. The fitted estimator's own are not among them.

        Parameters
        ----------
        deep : bool, default=True
            Accepted for scikit-learn's interface.
        """
        return super().get_params(deep=False)

    def set_params(self, **params: Any) -> Self:
        """Set `estimator` or `method`.

        Parameters
        ----------
        **params : dict
            The new values, by name.
        """
        if inner := [name for name in params if name.startswith("estimator__")]:
            raise ValueError(
                f"The estimator is never refitted, so setting {messages.some(inner)} would have no effect. Fit it "
                "with those settings first, and then recalibrate it."
            )
        return super().set_params(**params)

    @property
    def id_col(self) -> Hashable:  # type: ignore[override]
        """The predictor's id column."""
        return getattr(innermost(self.estimator), "id_col", "id")

    @property
    def time_col(self) -> Hashable:  # type: ignore[override]
        """The predictor's time column."""
        return getattr(innermost(self.estimator), "time_col", "time")

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn the correction from subjects of the new population.

        Parameters
        ----------
        X, y : array-like
            Their visit table and outcomes, in the form that the estimator was fitted on.
        sample_weight : array-like of shape (n_rows,), optional
            Each subject's sampling weight, repeated on their rows.
        """
        check_option("method", self.method, _TERMS)
        self._read_frame(X, fitting=True)
        predictor = _read_predictor(self.estimator)
        model, terms = predictor.final, _TERMS[self.method]
        cohort = _read_cohort(predictor, X, y, need_y=True, sample_weight=sample_weight)
        read_cause(model.cause, cohort.outcomes.code)
        samples = _sample_landmarks(predictor, cohort)
        fitted = _causes_to_fit(samples, model, slope="slope" in terms)

        fit = fit_correction(samples, model._causes, fitted, cohort.table.n_subjects, slope="slope" in terms)
        warn_unconverged(
            fit.solution,
            [f"{term} of cause {cause}" for cause in model._causes[fitted] for term in terms],
            "recalibration",
            "The events are too few, or the risks separate them: use more subjects, or method='intercept'.",
        )

        own = int(np.searchsorted(model._causes, model._cause))
        block = fitted[:own].sum() * len(terms) + np.arange(len(terms))
        self.estimator_, self._correction = copy.deepcopy(self.estimator), fit.correction
        self.terms_, self.n_iter_ = list(terms), fit.solution.n_iter
        self.coef_ = np.array([fit.correction.intercept[own], fit.correction.slope[own]])[: len(terms)]
        self.covariance_ = sandwich(fit.influence[:, block])
        if fit.correction.slope[own] <= 0:
            messages.warn(
                f"The recalibration's slope is {fit.correction.slope[own]:.3g}, which reverses the order of the "
                "risks. Check that the columns are coded as in training, or fit a new model to this population."
            )
        self._finish_fit(cohort.table, cohort.outcomes.time)
        return self

    def predict(self, X: Any) -> FloatArray:
        """Give each row's recalibrated risk of the event within the horizon of that row's time.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        """
        return self._forward("predict", X)

    def predict_survival_function(self, X: Any, return_array: bool = False, *, times: Any = None) -> Any:
        """Give each row's probability of no event of any cause.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        return_array : bool, default=False
            Return the values instead of step functions.
        times : array-like, optional
            Where to evaluate. By default `unique_times_`, from 0 to the horizon.
        """
        return self._forward("predict_survival_function", X, return_array, times=times)

    def predict_cumulative_hazard_function(
        self, X: Any, return_array: bool = False, *, times: Any = None
    ) -> Any:
        """Give minus the log of `predict_survival_function`.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        return_array : bool, default=False
            Return the values instead of step functions.
        times : array-like, optional
            Where to evaluate. By default `unique_times_`, from 0 to the horizon.
        """
        return self._forward("predict_cumulative_hazard_function", X, return_array, times=times)

    def predict_cumulative_incidence_function(
        self, X: Any, return_array: bool = False, *, times: Any = None
    ) -> Any:
        """Give each row's risk of the predictor's cause over time.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        return_array : bool, default=False
            Return the values instead of step functions.
        times : array-like, optional
            Where to evaluate. By default `unique_times_`, from 0 to the horizon.
        """
        return self._forward("predict_cumulative_incidence_function", X, return_array, times=times)

    def predict_risk(
        self,
        X: Any,
        *,
        landmark: float,
        horizon: float | None = None,
        y: Any = None,
        along_visits: bool = False,
    ) -> pd.Series:
        """Give the risk of the event within `horizon` of a landmark by id.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        landmark : float
            When the prediction is made.
        horizon : float, optional
            How far ahead. By default the model's.
        y : array-like, optional
            The outcomes. With them, only subjects at risk at the landmark are kept.
        along_visits : bool, default=False
            As in `LandmarkSurvivalPredictor.predict_risk`.
        """
        predictor = self._recalibrated()
        X, keys = _with_keys(predictor, X)
        horizon = predictor.final._horizon if horizon is None else horizon
        return predict_risk(
            self, X, landmark=landmark, horizon=horizon, y=y, along_visits=along_visits, **keys
        )

    def predict_restricted_mean(
        self, X: Any, *, landmark: float, horizon: float | None = None, y: Any = None
    ) -> pd.Series:
        """Give the expected event-free time within `horizon` of a landmark by id.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        landmark : float
            When the prediction is made.
        horizon : float, optional
            How far ahead. By default the model's.
        y : array-like, optional
            The outcomes. With them, only subjects at risk at the landmark are kept.
        """
        predictor = self._recalibrated()
        history = _read_cohort(predictor, X, y, need_y=False).history(read_time(landmark, "landmark"))
        return predictor.restricted_means(
            history, read_horizon(predictor.final._horizon if horizon is None else horizon)
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Give minus the censoring-weighted Brier score at the predictor's horizon, averaged over its landmarks.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        y : array-like
            The outcomes, in the form that `fit` takes.
        sample_weight : array-like of shape (n_rows,), optional
            Each subject's sampling weight, repeated on their rows.
        """
        return self._forward(
            "score", X, y, **({} if sample_weight is None else {"sample_weight": sample_weight})
        )

    def _recalibrated(self) -> Predictor:
        """Give the estimator's steps, and its predictor with the corrected hazards. `unwrap` calls this."""
        check_is_fitted(self)
        steps, original = Predictor.unwrap(self.estimator_)
        own = {name: getattr(self, name) for name in ("terms_", "coef_", "covariance_", "_subject_hashes")}
        return Predictor(steps, scaled_predictor(original, self._correction, **own))

    def _forward(self, method: str, X: Any, *arguments: Any, **options: Any) -> Any:
        predictor = self._recalibrated()
        return getattr(predictor.final, method)(predictor.transform(X), *arguments, **options)


def _read_predictor(estimator: Any) -> Predictor:
    if not isinstance(inner := innermost(estimator), DynamicPredictor):
        raise TypeError(
            f"estimator must be or end in one of visitwise's survival predictors; got {type(inner).__name__}. "
            "Wrap a survival learner in StackedLandmarkPredictor."
        )
    if not inner.__sklearn_is_fitted__():
        raise NotFittedError(
            f"RecalibratedPredictor takes a fitted estimator, and this {type(estimator).__name__} has no fitted "
            "predictor. Fit it to the first population; a search needs refit=True."
        )
    return Predictor.unwrap(estimator)


def _with_keys(predictor: Predictor, X: Any) -> tuple[Any, dict[str, Any]]:
    """Give X and its key columns. They are the predictor's, unless a Pipeline's steps rename the usual ones."""
    model = predictor.final
    if not predictor.steps:
        return model._read_frame(X), {"id_col": model.id_col, "time_col": model.time_col}
    columns = as_frame(X).columns
    return X, {
        argument: usual if own not in columns and usual in columns else own
        for argument, own, usual in [("id_col", model.id_col, "id"), ("time_col", model.time_col, "time")]
    }


def _read_cohort(predictor: Predictor, X: Any, y: Any, **options: Any) -> Cohort:
    X, keys = _with_keys(predictor, X)
    return Cohort.read(X, y, **keys, estimator=predictor.final, **options)


def _sample_landmarks(predictor: Predictor, cohort: Cohort) -> list[LandmarkSample]:
    """Predict at each of the predictor's landmarks from which someone was followed to the horizon."""
    model, samples = predictor.final, []
    times = correction_times(model._horizon, len(model._causes))
    outcomes = align_outcomes(cohort.outcomes, model.landmarks_, model._horizon)
    for landmark in model.landmarks_.tolist():
        subject = np.flatnonzero(cohort.at_risk(landmark))
        weights = None if cohort.weights is None else cohort.weights[subject]
        window = KaplanMeierWindow(
            outcomes.time[subject], outcomes.code[subject], landmark, model._horizon, weights
        )
        if window.followed:
            hazards = predictor.cumulative_hazards(cohort.history(landmark), times)
            samples.append(LandmarkSample(window, subject, hazards))
    if not samples:
        raise ValueError(
            f"Nobody is followed for the horizon of {model._horizon:g} from any of the predictor's landmarks "
            f"({messages.some(model.landmarks_.round(3))}). Give the times in the unit and from the origin of "
            "training, or fit the predictor with a shorter horizon."
        )
    return samples


def _causes_to_fit(samples: list[LandmarkSample], model: DynamicPredictor, *, slope: bool) -> BoolArray:
    """Mark the predictor's causes that have events to learn from, and check that its own can be corrected."""
    codes = np.concatenate([window.code[window.time <= window.end] for window, _, _ in samples])
    at_horizon = np.concatenate([sample.hazards[:, -1] for sample in samples])
    fitted = np.isin(model._causes, codes) & at_horizon.any(axis=0)
    own = int(np.searchsorted(model._causes, model._cause))
    if not fitted[own]:
        raise ValueError(
            f"y has no event of cause {model._cause} within the horizon of a landmark, or the predictor gives it no "
            "risk, so there is nothing to recalibrate on. Check that y is coded as in training, or use more subjects."
        )
    if slope and np.ptp(at_horizon[:, own]) <= 1e-10 * at_horizon[:, own].max():
        raise ValueError(
            "The predictor gives everyone the same risk, so it has no slope. Use method='intercept'."
        )
    if not fitted.all():
        messages.warn(
            f"y has no event of cause {messages.some(model._causes[~fitted])} within the horizon of a landmark, so "
            "that hazard stays as it was. Check that y is coded as in training."
        )
    if len(unknown := np.setdiff1d(codes[codes > 0], model._causes)):
        messages.warn(
            f"y has events of cause {messages.some(unknown)}, for which the predictor has no hazard. The risks allow "
            "for them, but the survival curves do not. Check that y is coded as in training."
        )
    return fitted
