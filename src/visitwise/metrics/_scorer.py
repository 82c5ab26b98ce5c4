"""Scores of a fitted predictor over several landmarks."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.metadata_routing import MetadataRequest

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.evaluation import scores
from visitwise._numerics.evaluation.censoring import Window
from visitwise._tables.formula import Terms
from visitwise._tables.messages import check_option
from visitwise._tables.outcomes import read_cause
from visitwise._tables.units import is_duration
from visitwise.metrics._evaluator import LandmarkEvaluator
from visitwise.survival._data.cohort import Cohort, History, read_horizon, read_landmarks
from visitwise.survival._prediction.landmark_mean import mean_over_landmarks, warn_undefined
from visitwise.survival._prediction.predictor import Predictor
from visitwise.survival.states._forecasts import state_hazard
from visitwise.survival.states._scores import OF_PATHS, score_paths


@dataclass(frozen=True)
class Metric:
    """A score's name in messages, its arithmetic, and what it needs of the predictions."""

    label: str
    function: Callable[[Window, FloatArray, int], Any]
    sign: int = 1
    probabilities: bool = True
    curves: bool = False

    def predict(self, predictor: Predictor, evaluator: LandmarkEvaluator, history: History) -> FloatArray:
        """Get the risks, or the risk curves, that this score takes."""
        if self.curves:
            risk = predictor.risk_curves(history, scores.integration_times(evaluator.horizon))
        else:
            risk = predictor.risks(history, evaluator.horizon)
        if self.probabilities:
            evaluator.check_probabilities(risk, history.landmark)
        return risk

    def score(
        self, predictor: Predictor, evaluator: LandmarkEvaluator, history: History, window: Window
    ) -> float:
        """Score a predictor at one landmark. Where nobody was followed, it is not asked."""
        if not window.followed:
            return np.nan
        result = self.function(window, self.predict(predictor, evaluator, history), evaluator.cause)
        return result.value if isinstance(result, scores.Estimate) else result


METRICS = {
    "brier": Metric("Brier score", scores.brier, sign=-1),
    "integrated_brier": Metric("integrated Brier score", scores.integrated_brier, sign=-1, curves=True),
    "brier_skill": Metric("Brier skill", scores.brier_skill),
    "auc": Metric("AUC", scores.auc, probabilities=False),
    "concordance": Metric("concordance", scores.concordance, probabilities=False),
}


@dataclass(frozen=True, repr=False)
class _LandmarkScorer:
    """What `landmark_scorer` returns. Fitted searches are saved with it, so it holds plain values."""

    metric: str
    landmarks: tuple[Any, ...]  # these two are numbers, or durations to be read in the table's unit
    horizon: Any
    cause: int | None
    censoring_formula: Terms
    id_col: Hashable
    time_col: Hashable
    weight_request: bool | str | None = field(default=None, compare=False)  # format 1 has none

    def __call__(self, estimator: Any, X: Any, y: Any, *, sample_weight: Any = None) -> float:
        predictor = Predictor.unwrap(estimator)
        cohort = Cohort.read(
            X, y, self.id_col, self.time_col, estimator=estimator, sample_weight=sample_weight
        )
        landmarks = read_landmarks(self.landmarks, cohort.table.unit).tolist()
        if self.metric in OF_PATHS:
            return -self._of_paths(predictor, cohort, landmarks)
        evaluator = LandmarkEvaluator.of_predictor(
            predictor, cohort, self.horizon, self.cause, self.censoring_formula
        )
        metric = METRICS[self.metric]
        values = [
            metric.score(predictor, evaluator, cohort.history(s), evaluator.window(s)) for s in landmarks
        ]
        return metric.sign * mean_over_landmarks(values, landmarks, metric.label)

    def _of_paths(self, predictor: Predictor, cohort: Cohort, landmarks: list[float]) -> float:
        state_hazard(predictor)  # for its check
        any_cause = max(int(cohort.outcomes.code.max()), 1)
        evaluator = LandmarkEvaluator.of_cohort(cohort, self.horizon, any_cause, self.censoring_formula)
        predictor.final._warn_if_split(cohort.table, cohort.outcomes.time)
        values = [
            score_paths(self.metric, predictor, cohort.history(s), evaluator.window(s)) for s in landmarks
        ]
        return mean_over_landmarks(values, landmarks, OF_PATHS[self.metric])

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether metadata routing passes `sample_weight`, or under which name, as for any scorer."""
        self._request(sample_weight)  # for its check
        object.__setattr__(self, "weight_request", sample_weight)
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Tell scikit-learn's routers what `set_score_request` asked for."""
        return self._request(self.weight_request)

    def _request(self, alias: bool | str | None) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=alias)
        return request

    def _accept_sample_weight(self) -> bool:
        """Without metadata routing, a search with several scorers asks each of them this."""
        return True

    def __repr__(self) -> str:
        defaults = {"cause": None, "censoring_formula": None, "id_col": "id", "time_col": "time"}
        given = "".join(f", {k}={getattr(self, k)!r}" for k, v in defaults.items() if getattr(self, k) != v)
        return (
            f"landmark_scorer({self.metric!r}, landmarks={[*self.landmarks]}, horizon={self.horizon}{given})"
        )


def landmark_scorer(
    metric: str = "brier",
    *,
    landmarks: Any,
    horizon: float,
    cause: int | None = None,
    censoring_formula: Terms = None,
    id_col: Hashable = "id",
    time_col: Hashable = "time",
) -> _LandmarkScorer:
    """Make a ``scoring=`` argument: a score's mean over landmarks, negated if it is a loss.

    The scorer takes whatever `visitwise.predict_risk` does, and any estimator whose
    ``predict_risk(X, landmark=, horizon=)`` gives a Series by id. It shows the estimator only the rows up
    to each landmark. A landmark without a score is left out, with a warning.

    Parameters
    ----------
    metric : str, default="brier"
        "brier", "integrated_brier", "brier_skill", "auc", "concordance", "state_brier" or "count_error".
        The integrated Brier score is the mean over all horizons up to `horizon`. The skill is one minus
        the ratio of the Brier score to that of the scored subjects' Kaplan-Meier risk. The concordance is
        Uno's, for the events inside the window. The last two are for `MultiStatePredictor`: half the sum of its
        states' Brier scores, and the squared error of its count. They read the states and counts from `X`.
    landmarks : float or list of float
        The times of the predictions; `draw_landmarks` gives random ones.
    horizon : float
        The length of the window after each landmark.
    cause : int, optional
        The event code of interest. By default it is the predictor's, and it may not differ from that.
    censoring_formula : str or list, optional
        The terms of a Cox model of censoring, at each subject's latest visit. By default the weights are
        Kaplan-Meier's.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Returns
    -------
    callable
        ``scorer(estimator, X, y, sample_weight=None)``, for which higher is better. It can be pickled. The
        weights are each subject's sampling weight, repeated on their rows. Under metadata routing, ask for them
        with the scorer's ``set_score_request(sample_weight=True)``.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from visitwise import LandmarkSurvivalPredictor
    >>> from visitwise.datasets import load_pbc
    >>> from visitwise.metrics import landmark_scorer
    >>> from visitwise.model_selection import SubjectKFold
    >>> X, y = load_pbc(return_X_y=True)
    >>> model = LandmarkSurvivalPredictor(["log_bili"], horizon=2)
    >>> scoring = landmark_scorer("brier", landmarks=[1, 3, 5], horizon=2)
    >>> print(cross_val_score(model, X, y, scoring=scoring, cv=SubjectKFold(3)).mean().round(1))
    -0.1
    """
    check_option("metric", metric, [*METRICS, *OF_PATHS])
    if cause is not None:
        cause = read_cause(cause, np.zeros(0, dtype=int))
    if censoring_formula is not None and pd.api.types.is_list_like(censoring_formula):
        censoring_formula = tuple(censoring_formula)
    given = [*(landmarks if np.ndim(landmarks) else [landmarks]), horizon]
    numbers = [*read_landmarks(landmarks).tolist(), read_horizon(horizon)]
    *times, length = (own if is_duration(own) else number for own, number in zip(given, numbers, strict=True))
    return _LandmarkScorer(metric, tuple(times), length, cause, censoring_formula, id_col, time_col)


def landmark_report(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    landmarks: Any,
    horizon: float,
    cause: int | None = None,
    sample_weight: Any = None,
    censoring_formula: Terms = None,
    id_col: Hashable = "id",
    time_col: Hashable = "time",
) -> pd.DataFrame:
    """Tabulate all scores of a fitted predictor at each landmark.

    Parameters
    ----------
    estimator : fitted estimator
        A survival predictor, alone or inside pipelines and searches.
    X, y : array-like
        The visit table and the outcomes. Scores on the training subjects are optimistic.
    landmarks, horizon, cause, censoring_formula, id_col, time_col
        As in `landmark_scorer`.
    sample_weight : array-like of shape (n_rows,), optional
        Each subject's sampling weight, repeated on their rows. The three counts are not weighted.

    Returns
    -------
    DataFrame
        One row per landmark. ``n_at_risk`` counts the subjects scored, ``n_cases`` and ``n_censored`` those
        with the event of interest or censored in the window. Then come ``brier, brier_se, null_brier,
        brier_skill, integrated_brier, auc, auc_se, concordance``; none is negated. ``null_brier`` is the
        score of the Kaplan-Meier risk, or under competing causes of the Aalen-Johansen risk.

    Examples
    --------
    >>> from visitwise import LandmarkSurvivalPredictor
    >>> from visitwise.datasets import load_pbc
    >>> from visitwise.metrics import landmark_report
    >>> X, y = load_pbc(return_X_y=True)
    >>> model = LandmarkSurvivalPredictor(["log_bili"], horizon=3).fit(X, y)
    >>> landmark_report(model, X, y, landmarks=[2, 5], horizon=3)[["n_at_risk", "null_brier"]].round(3)
              n_at_risk  null_brier
    landmark
    2.0             278       0.187
    5.0             202       0.178
    """
    predictor = Predictor.unwrap(estimator)
    cohort = Cohort.read(X, y, id_col, time_col, estimator=estimator, sample_weight=sample_weight)
    evaluator = LandmarkEvaluator.of_predictor(predictor, cohort, horizon, cause, censoring_formula)
    times = read_landmarks(landmarks, cohort.table.unit)
    rows = [_report_row(predictor, evaluator, cohort.history(landmark)) for landmark in times.tolist()]
    report = pd.DataFrame(rows, index=pd.Index(times, name="landmark"))
    warn_undefined(report["brier"], times, "Brier score", ", as are the other scores")
    scored = report[report["brier"].notna()]
    warn_undefined(scored["auc"], scored.index, "AUC")
    return report


def _report_row(predictor: Predictor, evaluator: LandmarkEvaluator, history: History) -> dict[str, float]:
    window, cause = evaluator.window(history.landmark), evaluator.cause
    risk = np.full(len(window), np.nan)
    if window.followed:
        risk = METRICS["brier"].predict(predictor, evaluator, history)
    brier, auc = scores.brier(window, risk, cause), scores.auc(window, risk, cause)
    return {
        "n_at_risk": len(window),
        "n_cases": int(window.cases(cause).sum()),
        "n_censored": int(window.censored.sum()),
        "brier": brier.value,
        "brier_se": brier.se,
        "null_brier": scores.null_brier(window, cause).value,
        "brier_skill": scores.brier_skill(window, risk, cause).value,
        "integrated_brier": METRICS["integrated_brier"].score(predictor, evaluator, history, window),
        "auc": auc.value,
        "auc_se": auc.se,
        "concordance": scores.concordance(window, risk, cause),
    }
