"""Checks of a marker process by its standardised residuals."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from visitwise._base.unwrap import Unwrapped, unwrap
from visitwise.plots._axes import GUIDE_STYLE, as_typed, color, get_axes, time_unit, with_unit
from visitwise.trajectories._model import TrajectoryModel


class TrajectoryResidualDisplay:
    """Each marker's residuals against time, against the gap since the last visit, and against normal quantiles.

    A trend in time says that the mean is wrong, and a spread that changes with the gap that the process is.
    The lines are the mean, and two standard deviations about it, in groups of equal size. Make one with
    `from_estimator`.

    Parameters
    ----------
    residuals : DataFrame
        One column for each marker, as `TrajectoryModel.residuals` gives.
    time, gap : ndarray
        Each row's time, and the time since the subject's previous row.

    Attributes
    ----------
    ax_, figure_
        The list of matplotlib axes, three for each marker, and their figure.

    Examples
    --------
    >>> from visitwise import TrajectoryModel
    >>> from visitwise.datasets import load_pbc
    >>> from visitwise.plots import TrajectoryResidualDisplay
    >>> X, _ = load_pbc(return_X_y=True)
    >>> len(TrajectoryResidualDisplay.from_estimator(TrajectoryModel(["log_bili"]).fit(X), X).ax_)
    3
    """

    _unit: str | None = None  # of time

    def __init__(self, *, residuals: pd.DataFrame, time: Any, gap: Any) -> None:
        self.residuals = residuals
        self.time = time
        self.gap = gap

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, which has three axes for each marker, or on new axes.

        Parameters
        ----------
        ax : array-like of matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        """
        n_markers = self.residuals.shape[1]
        axes = get_axes(
            ax, 3 * n_markers, nrows=n_markers, ncols=3, figsize=(10, 0.6 + 2.3 * n_markers), sharey="row"
        )
        dots = {"s": 6, "alpha": 0.3, "lw": 0, "rasterized": True}
        for k, marker in enumerate(self.residuals):
            values = self.residuals[marker].to_numpy()
            for panel, x, label in zip(axes[3 * k :], (self.time, self.gap), ("Time", "Gap"), strict=False):
                known = pd.DataFrame({"x": x, "value": values}).dropna().sort_values("x")
                groups = known.groupby(
                    np.arange(len(known)) * min(10, 1 + len(known) // 30) // max(len(known), 1)
                )
                center, spread = groups.mean(), groups["value"].std()
                panel.scatter(known["x"], known["value"], **dots)
                for multiple in (-2, 0, 2):
                    panel.axhline(multiple, **GUIDE_STYLE)
                    panel.plot(
                        center["x"],
                        center["value"] + multiple * spread,
                        color=color(3),
                        lw=1 if multiple else 2,
                    )
                as_typed(panel.set_xlabel(with_unit(label, self._unit)))
            ordered, quantiles = np.sort(values[~np.isnan(values)]), axes[3 * k + 2]
            quantiles.scatter(
                special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, s=6, lw=0
            )
            quantiles.axline((0, 0), slope=1, **GUIDE_STYLE)
            quantiles.set_xlabel("Normal quantile")
            as_typed(axes[3 * k].set_ylabel(f"Residual of {marker}"))
        self.ax_, self.figure_ = axes, axes[0].figure
        return self

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, *, ax: Any = None) -> Self:
        """Draw the residuals on `X` of a fitted `TrajectoryModel` or survival predictor, wrapped or not.

        Parameters
        ----------
        estimator : estimator
            The fitted model.
        X : DataFrame or array-like
            The visit table.
        ax : array-like of matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        """
        parts = unwrap(estimator)
        if record := getattr(parts.final, "_fit_record", None):
            if record.trajectory is None:
                raise ValueError("This predictor has no markers, so it has no residuals to draw.")
            parts = Unwrapped(parts.steps + record.steps, record.trajectory)
        model = parts.final
        if not isinstance(model, TrajectoryModel):
            raise TypeError(
                f"estimator must be a fitted TrajectoryModel or survival predictor; got {type(model).__name__}."
            )
        X = parts.transform(X)
        residuals, table = model.residuals(X), model._read(X)
        if residuals.isna().all(axis=None):
            raise ValueError(
                "The process has no variance, so it has no residuals. Use another than CarryForward()."
            )
        gap = np.diff(table.time, prepend=np.nan)
        gap[table.first_rows] = np.nan
        display = cls(residuals=residuals, time=table.time[table.user_rows], gap=gap[table.user_rows])
        display._unit = time_unit(model, X)
        return display.plot(ax)
