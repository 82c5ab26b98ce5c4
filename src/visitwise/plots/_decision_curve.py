"""Net benefit over the thresholds at which one might act."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd

from visitwise._tables.formula import Terms
from visitwise.metrics._evaluator import with_entry
from visitwise.metrics._thresholds import landmark_thresholds
from visitwise.plots._axes import BAND_STYLE, BASELINE_STYLE, GUIDE_STYLE, get_axes, plot_series, show_legend
from visitwise.plots._scores import model_name, predictions_at, unless_shown


class DecisionCurveDisplay:
    """The net benefit of treating from each threshold of risk on, against treating all and treating none.

    Make one with `from_estimator` or `from_predictions`. Draw several models of one cohort on the same `ax`.

    Parameters
    ----------
    table : DataFrame
        The result of `landmark_thresholds`.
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
    >>> from visitwise.plots import DecisionCurveDisplay
    >>> X, y = load_pbc(return_X_y=True)
    >>> model = LandmarkSurvivalPredictor(["log_bili"], horizon=3).fit(X, y)
    >>> display = DecisionCurveDisplay.from_estimator(model, X, y, landmark=2, horizon=3)
    >>> print(display.table.loc[0.2, "net_benefit_all"].round(2))
    0.06
    """

    def __init__(self, table: pd.DataFrame, *, name: str | None = None) -> None:
        self.table = table
        self.name = name

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on `ax` or on new axes; `line_kwargs` go to matplotlib's ``plot`` for the model's curve.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        **line_kwargs : dict
            Passed to matplotlib's ``plot``.
        """
        ax, table = get_axes(ax), self.table.sort_index()
        earlier_top = ax.get_ylim()[1] if ax.lines else 0.0
        thresholds = table.index.to_numpy()
        ax.plot(thresholds, table["net_benefit_all"], label=unless_shown(ax, "Treat all"), **BASELINE_STYLE)
        ax.axhline(0, label=unless_shown(ax, "Treat none"), **GUIDE_STYLE)
        style = {"label": self.name or "Model", "marker": "o" if len(table) == 1 else None, **line_kwargs}
        self.line_ = plot_series(ax, thresholds, table["net_benefit"], **style)
        band = table["net_benefit_low"], table["net_benefit_high"]
        ax.fill_between(thresholds, *band, color=self.line_.get_color(), **BAND_STYLE)

        # Net benefit falls without bound as the threshold nears 1, so only a little of the harm is shown.
        top = max(1.05 * np.nanmax([0.0, *band[1], *table["net_benefit_all"]]), earlier_top) or 1.0
        ax.set(xlabel="Threshold of risk", ylabel="Net benefit", ylim=(-top / 4, top))
        ax.margins(x=0)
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
        thresholds: Any = None,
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
        """Draw a fitted predictor's curve on `X` and `y`.

        Parameters
        ----------
        estimator, X, y, cause, sample_weight, censoring_formula, id_col, time_col
            As in `visitwise.metrics.landmark_report`.
        landmark, horizon, thresholds, level
            As in `visitwise.metrics.landmark_thresholds`.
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
            thresholds=thresholds,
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
        thresholds: Any = None,
        level: float = 0.95,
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
        outcomes, risk, landmark, horizon, thresholds, level, cause
            As in `visitwise.metrics.landmark_thresholds`.
        sample_weight, censoring_formula, X, id_col, time_col
            Likewise.
        entry : float or str, optional
            A time, or a column of `X`, before which nobody is at risk. Give the predictor's.
        name : str, optional
            The model's name in the legend.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        **line_kwargs : dict
            Passed to matplotlib's ``plot``.
        """
        table = landmark_thresholds(
            with_entry(outcomes, entry, X, id_col, time_col),
            risk,
            landmark=landmark,
            horizon=horizon,
            thresholds=thresholds,
            level=level,
            cause=cause,
            sample_weight=sample_weight,
            censoring_formula=censoring_formula,
            X=X,
            id_col=id_col,
            time_col=time_col,
        )
        return cls(table, name=name).plot(ax, **line_kwargs)
