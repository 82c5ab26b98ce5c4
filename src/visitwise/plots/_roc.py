"""The ROC curve at a landmark."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.evaluation import scores
from visitwise._tables.formula import Terms
from visitwise.metrics._evaluator import Scoring, with_entry
from visitwise.plots._axes import BASELINE_STYLE, get_axes, plot_series, show_legend
from visitwise.plots._scores import model_name, predictions_at, unless_shown
from visitwise.survival._prediction.landmark_mean import warn_undefined


class LandmarkRocDisplay:
    """The ROC curve of those at risk at a landmark, weighted for censoring; its area is the AUC.

    Make one with `from_estimator` or `from_predictions`.

    Parameters
    ----------
    fpr, tpr, thresholds : ndarray
        The shares of controls and of cases whose risk is at least each threshold.
    auc : float
        The area under the curve.
    name : str, optional
        The model's name in the legend.

    Attributes
    ----------
    line_, ax_, figure_
        The matplotlib line, axes and figure.

    Examples
    --------
    >>> from visitwise.datasets import load_pbc
    >>> from visitwise.metrics import subject_outcomes
    >>> from visitwise.plots import LandmarkRocDisplay
    >>> X, y = load_pbc(return_X_y=True)
    >>> bili = X[X["time"] <= 2].groupby("id")["bili"].last()
    >>> round(LandmarkRocDisplay.from_predictions(subject_outcomes(X, y), bili, landmark=2, horizon=3).auc, 3)
    0.882
    """

    def __init__(
        self, *, fpr: FloatArray, tpr: FloatArray, thresholds: FloatArray, auc: float, name: str | None = None
    ) -> None:
        self.fpr = fpr
        self.tpr = tpr
        self.thresholds = thresholds
        self.auc = auc
        self.name = name

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on `ax` or on new axes; `line_kwargs` go to matplotlib's ``plot``.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        **line_kwargs : dict
            Passed to matplotlib's ``plot``.
        """
        ax = get_axes(ax, figsize=(5, 5.4))
        ax.plot([0, 1], [0, 1], label=unless_shown(ax, "Chance"), **BASELINE_STYLE)
        label = f"{self.name} (AUC {self.auc:.3f})" if self.name else f"AUC {self.auc:.3f}"
        self.line_ = plot_series(ax, self.fpr, self.tpr, **{"label": label, **line_kwargs})
        ax.set(xlabel="False positive rate (1 − specificity)", ylabel="True positive rate (sensitivity)")
        ax.set(xlim=(-0.01, 1.01), ylim=(-0.01, 1.01), aspect="equal")
        show_legend(ax, self.line_)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        landmark: float,
        horizon: float,
        cause: int | None = None,
        sample_weight: Any = None,
        censoring_formula: Terms = None,
        id_col: Hashable = "id",
        time_col: Hashable = "time",
        name: str | None = None,
        ax: Any = None,
        **line_kwargs: Any,
    ) -> Self:
        """Draw a fitted predictor's curve on `X` and `y`.

        Parameters
        ----------
        estimator, X, y, cause, sample_weight, censoring_formula, id_col, time_col
            As in `visitwise.metrics.landmark_report`.
        landmark, horizon
            As in `visitwise.metrics.landmark_auc_score`.
        name : str, optional
            The model's name in the legend.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        **line_kwargs : dict
            Passed to matplotlib's ``plot``.
        """
        given = predictions_at(landmark, horizon, estimator, X, y, cause, sample_weight, (id_col, time_col))
        return cls.from_predictions(
            **given,
            name=name or model_name(estimator),
            censoring_formula=censoring_formula,
            ax=ax,
            **line_kwargs,
        )

    @classmethod
    def from_predictions(
        cls,
        outcomes: Any,
        risk: Any,
        *,
        landmark: float,
        horizon: float,
        cause: int | None = None,
        entry: Any = None,
        sample_weight: Any = None,
        censoring_formula: Terms = None,
        X: Any = None,
        id_col: Hashable = "id",
        time_col: Hashable = "time",
        name: str | None = None,
        ax: Any = None,
        **line_kwargs: Any,
    ) -> Self:
        """Draw the curve of given risks.

        Parameters
        ----------
        outcomes, risk, landmark, horizon, cause, sample_weight, censoring_formula, X, id_col, time_col
            As in `visitwise.metrics.landmark_auc_score`.
        entry : float or str, optional
            A time, or a column of `X`, before which nobody is at risk. Give the predictor's.
        name : str, optional
            The model's name in the legend.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        **line_kwargs : dict
            Passed to matplotlib's ``plot``.
        """
        scoring = Scoring(landmark, horizon, cause, sample_weight, censoring_formula, X, id_col, time_col)
        window, values, cause = scoring.read(
            with_entry(outcomes, entry, X, id_col, time_col), risk, probabilities=False
        )
        auc = scores.auc(window, values, cause).value
        warn_undefined([auc], [window.landmark], "ROC curve")
        fpr, tpr, thresholds = scores.roc_curve(window, values, cause) or np.zeros((3, 0))
        return cls(fpr=fpr, tpr=tpr, thresholds=thresholds, auc=auc, name=name).plot(ax, **line_kwargs)
