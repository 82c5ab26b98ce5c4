"""Take a fitted survival predictor to a new population."""

import copy
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.exceptions import NotFittedError

from visitwise._base.estimator import InputColumns, VisitEstimator, warn_unconverged
from visitwise._base.results import InferenceMixin
from visitwise._base.unwrap import innermost, own_setting
from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._numerics.evaluation.censoring import KaplanMeierWindow
from visitwise._numerics.evaluation.hazard_recalibration import (
    HazardCorrection,
    LandmarkSample,
    correction_times,
    fit_correction,
)
from visitwise._numerics.sandwich import sandwich
from visitwise._tables import messages
from visitwise._tables.messages import check_option
from visitwise._tables.outcomes import read_cause
from visitwise._tables.visits import VisitTable
from visitwise.survival._data.cohort import Cohort, align_outcomes
from visitwise.survival._prediction.estimator import DynamicPredictor
from visitwise.survival._prediction.predictor import Predictor
from visitwise.survival._prediction.record import FitRecord

_TERMS = {"intercept": ["intercept"], "slope": ["intercept", "slope"]}


class RecalibratedPredictor(InferenceMixin, DynamicPredictor):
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
    units_ : dict
        The unit of the time and of each column that is used, where ``X.attrs["units"]`` named it in training.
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_correction" in state:  # format 2
            state["_fit_record"] = _corrected(Predictor.unwrap(state["estimator_"]), state.pop("_correction"))
        super().__setstate__(state)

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
        return own_setting(self.estimator, "id_col", "id")

    @property
    def time_col(self) -> Hashable:  # type: ignore[override]
        """The predictor's time column."""
        return own_setting(self.estimator, "time_col", "time")

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn the correction from subjects of the new population.

        Parameters
        ----------
        X, y : array-like
            Their visit table and outcomes, in the form that the estimator was fitted on.
        sample_weight : array-like of shape (n_rows,), optional
            Each subject's sampling weight, repeated on their rows.
        """
        frame = self._begin_fit(X)
        check_option("method", self.method, _TERMS)
        terms = _TERMS[self.method]
        estimator = copy.deepcopy(self.estimator)
        predictor = _read_predictor(estimator)
        record = predictor.fitted
        cohort = predictor.read(X, y, sample_weight=sample_weight)
        read_cause(record.cause, cohort.outcomes.code)
        samples = _sample_landmarks(predictor, cohort)
        fitted = _causes_to_fit(samples, record, slope="slope" in terms)

        fit = fit_correction(samples, record.causes, fitted, cohort.table.n_subjects, slope="slope" in terms)
        warn_unconverged(
            fit.solution,
            [f"{term} of cause {cause}" for cause in record.causes[fitted] for term in terms],
            "recalibration",
            "The events are too few, or the risks separate them: use more subjects, or method='intercept'.",
        )
        intercept, slope = fit.correction.intercept[record.own], fit.correction.slope[record.own]
        if slope <= 0:
            messages.warn(
                f"The recalibration's slope is {slope:.3g}, which reverses the order of the "
                "risks. Check that the columns are coded as in training, or fit a new model to this population."
            )
        block = fitted[: record.own].sum() * len(terms) + np.arange(len(terms))
        self._finish_fit(
            cohort.table,
            cohort.outcomes.time,
            _fit_record=_corrected(predictor, fit.correction),
            estimator_=estimator,
            terms_=list(terms),
            coef_=np.array([intercept, slope])[: len(terms)],
            covariance_=sandwich(fit.influence[:, block]),
            n_iter_=fit.solution.n_iter,
            **InputColumns.of(frame).attributes,
        )
        return self

    def _warn_if_split(self, table: VisitTable, end: FloatArray | None = None) -> None:
        """Check the subjects of both fits."""
        innermost(self.estimator_)._warn_if_split(table, end)
        super()._warn_if_split(table, end)


def _corrected(predictor: Predictor, correction: HazardCorrection) -> FitRecord:
    record = predictor.fitted
    return replace(
        record, corrections=(*record.corrections, correction), steps=predictor.steps + record.steps
    )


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


def _sample_landmarks(predictor: Predictor, cohort: Cohort) -> list[LandmarkSample]:
    """Predict at each of the predictor's landmarks from which someone was followed to the horizon."""
    record = predictor.fitted
    samples: list[LandmarkSample] = []
    times = correction_times(record.horizon, len(record.causes))
    outcomes = align_outcomes(cohort.outcomes, record.landmarks, record.horizon)
    for landmark in record.landmarks.tolist():
        subject = np.flatnonzero(cohort.at_risk(landmark))
        weights = None if cohort.weights is None else cohort.weights[subject]
        window = KaplanMeierWindow(
            outcomes.time[subject], outcomes.code[subject], landmark, record.horizon, weights
        )
        if window.followed:
            query = predictor.query(replace(cohort.history(landmark), is_new=not samples))
            hazards = np.concatenate(
                [record.cumulative_hazards(part, times) for part in query.batches(len(times))]
            )
            samples.append(LandmarkSample(window, subject, hazards))
    if not samples:
        raise ValueError(
            f"Nobody is followed for the horizon of {record.horizon:g} from any of the predictor's landmarks "
            f"({messages.some(record.landmarks.round(3))}). Give the times in the unit and from the origin of "
            "training, or fit the predictor with a shorter horizon."
        )
    return samples


def _causes_to_fit(samples: list[LandmarkSample], record: FitRecord, *, slope: bool) -> BoolArray:
    """Mark the predictor's causes that have events to learn from, and check that its own can be corrected."""
    codes = np.concatenate([window.code[window.time <= window.end] for window, _, _ in samples])
    at_horizon = np.concatenate([sample.hazards[:, -1] for sample in samples])
    fitted = np.isin(record.causes, codes) & at_horizon.any(axis=0)
    own = record.own
    if not fitted[own]:
        raise ValueError(
            f"y has no event of cause {record.event_code} within the horizon of a landmark, or the predictor gives "
            "it no risk, so there is nothing to recalibrate on. Check that y is coded as in training, or use more "
            "subjects."
        )
    if slope and np.ptp(at_horizon[:, own]) <= 1e-10 * at_horizon[:, own].max():
        raise ValueError(
            "The predictor gives everyone the same risk, so it has no slope. Use method='intercept'."
        )
    if not fitted.all():
        messages.warn(
            f"y has no event of cause {messages.some(record.causes[~fitted])} within the horizon of a landmark, so "
            "that hazard stays as it was. Check that y is coded as in training."
        )
    if len(unknown := np.setdiff1d(codes[codes > 0], record.causes)):
        messages.warn(
            f"y has events of cause {messages.some(unknown)}, for which the predictor has no hazard. The risks allow "
            "for them, but the survival curves do not. Check that y is coded as in training."
        )
    return fitted
