"""Observed against predicted risks at a landmark."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
from sklearn.utils import Bunch

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.compiled.workers import collect_warnings
from visitwise._tables.formula import Terms
from visitwise.metrics._calibration import landmark_calibration
from visitwise.metrics._evaluator import Scoring, with_entry
from visitwise.plots._axes import BAND_STYLE, BASELINE_STYLE, get_axes, plot_series, show_legend
from visitwise.plots._scores import model_name, predictions_at, unless_shown

# The histogram's strip, as a share of the axis of risk. A deeper one would get a negative tick.
_STRIP = 0.12
_N_BARS = 40
_HISTOGRAM = "Histogram of the risks"


class LandmarkCalibrationDisplay:
    """The calibration curve at a landmark with its pointwise band, and groups of subjects as points.

    Make one with `from_estimator` or `from_predictions`, which add a histogram of the risks beneath the curve.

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

    _histogram: tuple[FloatArray, FloatArray] | None = None  # the counts and the edges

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
        ax = get_axes(ax, figsize=(5, 5.8))
        curve, bins = self.calibration.curve, self.calibration.bins
        # Rare events fill a corner of the unit square, so the axes end where the curves do.
        top = np.nanmax([0.0, *curve["predicted"], *curve["observed"], *bins["ci_high"], *bins["observed"]])
        top = max(min(1.05 * top, 1.0) or 1.0, ax.get_xlim()[1] if ax.lines else 0.0)

        ax.plot([0, 1], [0, 1], label=unless_shown(ax, "Perfect calibration"), **BASELINE_STYLE)
        figures = f"slope {self.calibration.slope:.2f}, ICI {self.calibration.ici:.3f}"
        style = {"label": f"{self.name}\n{figures}" if self.name else figures, **line_kwargs}
        self.line_ = plot_series(ax, curve["predicted"], curve["observed"], **style)
        color = self.line_.get_color()
        ax.fill_between(curve["predicted"], curve["ci_low"], curve["ci_high"], color=color, **BAND_STYLE)
        ax.vlines(bins["predicted"], bins["ci_low"], bins["ci_high"], color=color, linewidth=1)
        ax.scatter(bins["predicted"], bins["observed"], color=color, s=20, clip_on=False, zorder=3)
        if self._histogram is not None and self._histogram[0].any():
            counts, edges = self._histogram
            # Risks are skewed, so the bars of the few high ones need a least height to be seen.
            heights = np.where(counts > 0, np.maximum(counts / counts.max(), 0.06), 0) * 0.8 * _STRIP
            bars = {
                "color": color,
                "alpha": 0.5,
                "linewidth": 0,
                "label": unless_shown(ax, _HISTOGRAM),
            }
            ax.stairs(heights, edges, fill=True, transform=ax.get_xaxis_transform(), **bars)
            ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        bottom = -_STRIP * top if _HISTOGRAM in ax.get_legend_handles_labels()[1] else 0
        ax.set(
            xlabel="Predicted risk", ylabel="Observed risk", xlim=(0, top), ylim=(bottom, top), aspect="equal"
        )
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
        estimator, X, y, cause, sample_weight, censoring_formula, id_col, time_col
            As in `visitwise.metrics.landmark_report`.
        landmark, horizon, n_bins, level
            As in `visitwise.metrics.landmark_calibration`.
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
            n_bins=n_bins,
            level=level,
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
        outcomes, risk, landmark, horizon, cause, n_bins, level, sample_weight, censoring_formula, X, id_col, time_col
            As in `visitwise.metrics.landmark_calibration`.
        entry : float or str, optional
            A time, or a column of `X`, before which nobody is at risk. Give the predictor's.
        name : str, optional
            The model's name in the legend.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        **line_kwargs : dict
            Passed to matplotlib's ``plot``.
        """
        outcomes = with_entry(outcomes, entry, X, id_col, time_col)
        calibration = landmark_calibration(
            outcomes,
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
        display = cls(calibration, name=name)
        if len(calibration.curve):
            scoring = Scoring(landmark, horizon, cause, sample_weight, None, X, id_col, time_col)
            with collect_warnings():  # they have just been given
                window, values, _ = scoring.read(outcomes, risk, probabilities=True)
            span = (0, values.max() or 1)
            display._histogram = np.histogram(values, _N_BARS, span, weights=window.sample_weight)
        return display.plot(ax, **line_kwargs)
