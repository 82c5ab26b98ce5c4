"""Scores over landmarks."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from visitwise._base.unwrap import innermost
from visitwise._tables.formula import Terms
from visitwise._tables.messages import check_option
from visitwise._tables.units import units_of
from visitwise.metrics._brier_and_auc import subject_outcomes
from visitwise.metrics._compare import BASELINE, METRICS_WITH_ERRORS, compare_in, compare_landmark_risks
from visitwise.metrics._evaluator import LandmarkEvaluator
from visitwise.metrics._scorer import METRICS
from visitwise.plots._axes import (
    BAND_STYLE,
    BASELINE_STYLE,
    as_typed,
    get_axes,
    plot_series,
    show_legend,
    with_unit,
)
from visitwise.survival._data.cohort import Cohort, read_landmarks
from visitwise.survival._prediction.predictor import Keys, Predictor


class LandmarkScoreDisplay:
    """A score at each landmark, with pointwise intervals, beside the Kaplan-Meier baseline.

    Make one with `from_estimator` or `from_predictions`.

    Parameters
    ----------
    scores : DataFrame
        The result of `compare_landmark_risks`.
    metric : {"brier", "brier_skill", "auc"}, default="brier"
        The score that it holds.

    Attributes
    ----------
    lines_ : dict
        Each model's line.
    ax_, figure_
        The matplotlib axes and figure.

    Examples
    --------
    >>> from visitwise import LandmarkSurvivalPredictor
    >>> from visitwise.datasets import load_pbc
    >>> from visitwise.plots import LandmarkScoreDisplay
    >>> X, y = load_pbc(return_X_y=True)
    >>> model = LandmarkSurvivalPredictor(["log_bili"], horizon=2).fit(X, y)
    >>> list(LandmarkScoreDisplay.from_estimator(model, X, y, landmarks=[1, 3, 5], horizon=2).lines_)
    ['Kaplan-Meier', 'LandmarkSurvivalPredictor']
    """

    def __init__(self, scores: pd.DataFrame, *, metric: str = "brier") -> None:
        self.scores = scores
        self.metric = metric

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on `ax` or on new axes; `line_kwargs` go to matplotlib's ``plot`` for each model.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        **line_kwargs : dict
            Passed to matplotlib's ``plot``.
        """
        check_option("metric", self.metric, METRICS_WITH_ERRORS)
        if self.scores.index.nlevels > 2:
            raise ValueError(
                f"scores holds a table for each level of {self.scores.index.names[0]!r}. Draw one at a time, "
                "with scores.loc[level]."
            )
        ax = get_axes(ax)
        table = self.scores.reset_index()
        table = table[table["landmark"] != "mean"].astype({"landmark": float})
        self.lines_ = {}
        for name, rows in table.groupby("model", sort=False):
            rows = rows.sort_values("landmark")
            if name == BASELINE:
                style = {"label": unless_shown(ax, BASELINE), "marker": "_", **BASELINE_STYLE}
            else:
                style = {"label": name, "marker": "o", **line_kwargs}
            self.lines_[name] = plot_series(ax, rows["landmark"], rows["score"], **style)
            if name != BASELINE:
                band = rows["landmark"], rows["ci_low"], rows["ci_high"]
                ax.fill_between(*band, color=self.lines_[name].get_color(), **BAND_STYLE)
                ax.vlines(*band, color=self.lines_[name].get_color(), alpha=0.3, linewidth=1)
        metric = METRICS[self.metric]
        ax.set(
            xlabel=with_unit("Landmark", units_of(self.scores).get("landmark")),
            ylabel=f"{metric.label} ({'higher' if metric.sign > 0 else 'lower'} is better)",
        )
        as_typed(ax.xaxis.label)
        show_legend(ax, *(line for name, line in self.lines_.items() if name != BASELINE))
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        landmarks: Any,
        horizon: float,
        metric: str = "brier",
        level: float = 0.95,
        cause: int | None = None,
        sample_weight: Any = None,
        censoring_formula: Terms = None,
        id_col: Hashable = "id",
        time_col: Hashable = "time",
        name: str | None = None,
        ax: Any = None,
        **line_kwargs: Any,
    ) -> Self:
        """Score a fitted predictor on `X` and `y`, and draw it under `name`.

        Parameters
        ----------
        estimator, X, y, landmarks, horizon, cause, sample_weight, censoring_formula, id_col, time_col
            As in `visitwise.metrics.landmark_report`.
        metric, level
            As in `visitwise.metrics.compare_landmark_risks`.
        name : str, optional
            The model's name in the legend.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        **line_kwargs : dict
            Passed to matplotlib's ``plot``.
        """
        cohort = Cohort.read(X, y, id_col, time_col, estimator=estimator, sample_weight=sample_weight)
        risks, cause = _predict(estimator, cohort, landmarks, horizon, cause)
        named = {name or model_name(estimator): risks}
        scores = compare_in(cohort, named, horizon, metric, BASELINE, level, cause, None, censoring_formula)
        return cls(scores, metric=metric).plot(ax, **line_kwargs)

    @classmethod
    def from_predictions(
        cls,
        risks: Mapping[str, pd.DataFrame] | pd.DataFrame,
        X: Any,
        y: Any,
        *,
        horizon: float,
        metric: str = "brier",
        level: float = 0.95,
        cause: int | None = None,
        entry: Any = None,
        sample_weight: Any = None,
        censoring_formula: Terms = None,
        id_col: Hashable = "id",
        time_col: Hashable = "time",
        ax: Any = None,
        **line_kwargs: Any,
    ) -> Self:
        """Draw several models' risks, usually out of fold.

        Parameters
        ----------
        risks, X, y, horizon, metric, level, cause, entry, sample_weight, censoring_formula, id_col, time_col
            As in `visitwise.metrics.compare_landmark_risks`.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        **line_kwargs : dict
            Passed to matplotlib's ``plot``.
        """
        scores = compare_landmark_risks(
            risks,
            X,
            y,
            horizon=horizon,
            metric=metric,
            level=level,
            cause=cause,
            entry=entry,
            sample_weight=sample_weight,
            censoring_formula=censoring_formula,
            id_col=id_col,
            time_col=time_col,
        )
        return cls(scores, metric=metric).plot(ax, **line_kwargs)


def predictions_at(
    landmark: float,
    horizon: float,
    estimator: Any,
    X: Any,
    y: Any,
    cause: int | None,
    sample_weight: Any,
    keys: Keys,
) -> dict[str, Any]:
    """Turn the arguments of a display's `from_estimator` into those of its `from_predictions`."""
    cohort = Cohort.read(X, y, *keys, estimator=estimator, sample_weight=sample_weight)
    risks, cause = _predict(estimator, cohort, [landmark], horizon, cause)
    found: dict[str, Any] = {"id_col": cohort.table.ids.name, "time_col": cohort.time_col}
    return {
        "outcomes": subject_outcomes(X, y, **found).assign(
            entry=np.minimum(cohort.entry, cohort.outcomes.time)
        ),
        "risk": risks.iloc[:, 0],
        "landmark": landmark,
        "horizon": horizon,
        "cause": cause,
        "sample_weight": cohort.weights,
        "X": X,
        **found,
    }


def _predict(
    estimator: Any, cohort: Cohort, landmarks: Any, horizon: Any, cause: Any
) -> tuple[pd.DataFrame, int]:
    """Give a predictor's risks by id and landmark, and the cause that they are for."""
    predictor = Predictor.unwrap(estimator)
    evaluator = LandmarkEvaluator.of_predictor(predictor, cohort, horizon, cause, None)
    histories = map(cohort.history, read_landmarks(landmarks, cohort.table.unit).tolist())
    risks = {h.landmark: pd.Series(predictor.risks(h, evaluator.horizon), index=h.ids) for h in histories}
    return pd.DataFrame(risks, index=evaluator.ids), evaluator.cause


def model_name(estimator: Any) -> str:
    """Name a predictor in a legend."""
    return type(innermost(estimator)).__name__


def unless_shown(ax: Any, label: str) -> str:
    """Keep a reference line out of the legend of axes that already have one."""
    return f"_{label}" if label in ax.get_legend_handles_labels()[1] else label
