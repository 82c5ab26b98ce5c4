"""Observed against predicted risks at a landmark."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
from sklearn.utils import Bunch

from visitwise._tables.formula import Terms
from visitwise.metrics._calibration import landmark_calibration
from visitwise.metrics._evaluator import with_entry
from visitwise.plots._axes import get_axes, show_legend
from visitwise.plots._scores import BASELINE_STYLE, predictions_at, unless_shown


class LandmarkCalibrationDisplay:
    """The calibration curve at a landmark with its pointwise band, and groups of subjects as points.

    Make one with `from_estimator` or `from_predictions`.

    Parameters
    ----------
    calibration : Bunch
        The result of `landmark_calibration`.
    name : str, optional
        The model's name in the legend.

    Attributes
    ----------
    line_, ax_, figure_
        The matplotlib line, axes and figure.

    Examples
    --------
    >>> from visitwise import LandmarkSurvivalPredictor
    >>> from visitwise.datasets import load_pbc
    >>> from visitwise.plots import LandmarkCalibrationDisplay
    >>> X, y = load_pbc(return_X_y=True)
    >>> model = LandmarkSurvivalPredictor(["log_bili"], horizon=3).fit(X, y)
    >>> display = LandmarkCalibrationDisplay.from_estimator(model, X, y, landmark=2, horizon=3)
    >>> round(display.calibration.observed, 2)
    0.25
    """

    def __init__(self, calibration: Bunch, *, name: str | None = None) -> None:
        self.calibration = calibration
        self.name = name

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on `ax` or on new axes; `line_kwargs` go to matplotlib's ``plot`` for the curve.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        **line_kwargs : dict
            Passed to matplotlib's ``plot``.
        """
        ax = get_axes(ax, figsize=(5, 5))
        curve, bins = self.calibration.curve, self.calibration.bins
        # Rare events fill a corner of the unit square, so the axes end where the curves do.
        top = np.nanmax([0.0, *curve["predicted"], *curve["observed"], *bins["ci_high"], *bins["observed"]])
        top = max(min(1.05 * top, 1.0) or 1.0, ax.get_xlim()[1] if ax.lines else 0.0)

        ax.plot([0, 1], [0, 1], label=unless_shown(ax, "Perfect calibration"), **BASELINE_STYLE)
        figures = f"slope {self.calibration.slope:.2f}, ICI {self.calibration.ici:.3f}"
        style = {"label": f"{self.name}\n{figures}" if self.name else figures, **line_kwargs}
        (self.line_,) = ax.plot(curve["predicted"], curve["observed"], **style)
        color = self.line_.get_color()
        ax.fill_between(curve["predicted"], curve["ci_low"], curve["ci_high"], color=color, alpha=0.15, lw=0)
        ax.vlines(bins["predicted"], bins["ci_low"], bins["ci_high"], color=color, linewidth=1)
        ax.scatter(bins["predicted"], bins["observed"], color=color, s=20, clip_on=False, zorder=3)
        ax.set(xlabel="Predicted risk", ylabel="Observed risk", xlim=(0, top), ylim=(0, top), aspect="equal")
        show_legend(ax, self.line_, loc="lower right")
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
        n_bins: int = 5,
        level: float = 0.95,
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
        estimator : estimator
            A fitted predictor, or a Pipeline or search that ends in one.
        X : DataFrame or array-like
            The visit table.
        y : array-like
            The outcomes, in the form that `fit` takes.
        landmark : float
            When the prediction is made.
        horizon : float
            The length of the window after the landmark.
        cause : int, optional
            The event of interest under competing risks. By default the predictor's.
        n_bins : int, default=5
            The number of groups of equal size, or equal weight, by predicted risk.
        level : float, default=0.95
            The confidence level of the intervals.
        sample_weight : array-like of shape (n_rows,), optional
            Each subject's sampling weight, repeated on their rows.
        censoring_formula : str or list, optional
            The terms of a Cox model of censoring. By default the censoring weights are Kaplan-Meier's.
        id_col : str or int, default="id"
            The column of `X` that identifies subjects.
        time_col : str or int, default="time"
            The column of `X` that holds the times.
        name : str, optional
            The model's name in the legend.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        **line_kwargs : dict
            Passed to matplotlib's ``plot``.
        """
        given = predictions_at(
            landmark, horizon, estimator, X, y, cause, sample_weight, id_col, time_col, name
        )
        return cls.from_predictions(
            **given, n_bins=n_bins, level=level, censoring_formula=censoring_formula, ax=ax, **line_kwargs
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
        n_bins: int = 5,
        level: float = 0.95,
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
        """Draw the calibration of given risks.

        Parameters
        ----------
        outcomes : DataFrame
            One row for each subject, as `subject_outcomes` gives them.
        risk : Series
            Each subject's risk within `horizon` of the landmark, by id.
        landmark : float
            When the prediction is made.
        horizon : float
            The length of the window after the landmark.
        cause : int, optional
            The event of interest, which competing risks need.
        n_bins : int, default=5
            The number of groups of equal size, or equal weight, by predicted risk.
        level : float, default=0.95
            The confidence level of the intervals.
        entry : float or str, optional
            A time, or a column of `X`, before which nobody is at risk. Give the predictor's.
        sample_weight : array-like of shape (n_subjects,), optional
            Each subject's sampling weight. A Series is aligned by id.
        censoring_formula : str or list, optional
            The terms of a Cox model of censoring. By default the censoring weights are Kaplan-Meier's.
        X : DataFrame or array-like, optional
            The visit table, which `censoring_formula` needs, and `entry` if it is a column.
        id_col : str or int, default="id"
            The column of `X` that identifies subjects.
        time_col : str or int, default="time"
            The column of `X` that holds the times.
        name : str, optional
            The model's name in the legend.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        **line_kwargs : dict
            Passed to matplotlib's ``plot``.
        """
        calibration = landmark_calibration(
            with_entry(outcomes, entry, X, id_col, time_col),
            risk,
            landmark=landmark,
            horizon=horizon,
            cause=cause,
            n_bins=n_bins,
            level=level,
            sample_weight=sample_weight,
            censoring_formula=censoring_formula,
            X=X,
            id_col=id_col,
            time_col=time_col,
        )
        return cls(calibration, name=name).plot(ax, **line_kwargs)
