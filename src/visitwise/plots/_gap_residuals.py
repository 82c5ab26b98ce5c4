"""Standardised residuals of a gap-time model."""

from typing import Any, Self

import numpy as np

from visitwise._base.unwrap import unwrap
from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._numerics.hazards.product_limit import kaplan_meier
from visitwise.plots._axes import (
    BASELINE_STYLE,
    GUIDE_STYLE,
    as_typed,
    color,
    get_axes,
    show_legend,
    time_unit,
    with_unit,
)
from visitwise.regression.gaps._regressor import GapTimeRegressor


class GapResidualDisplay:
    """Standardised gaps against their means, and their distribution beside the assumed one.

    The residuals of complete gaps alone lean negative, because long gaps get censored. So the left panel
    marks censored gaps, whose true residuals lie higher, and the right one is a Kaplan-Meier curve. Make
    one with `from_estimator`.

    Parameters
    ----------
    fitted, residuals : ndarray of shape (n_gaps,)
        Each gap's conditional mean and standardised residual.
    complete : ndarray of shape (n_gaps,)
        Which gaps ended in an event.
    grid, assumed : ndarray of shape (n_points,)
        Values of a residual, and the chance of exceeding each under `censored_distribution`.
    time_scale : {"log", "identity"}, default="log"
        The scale of `fitted`.

    Attributes
    ----------
    ax_, figure_
        The two matplotlib axes, and their figure.

    Examples
    --------
    >>> from visitwise import GapTimeRegressor
    >>> from visitwise.datasets import load_cgd
    >>> from visitwise.plots import GapResidualDisplay
    >>> X, y = load_cgd(return_X_y=True)
    >>> model = GapTimeRegressor("treated + later").fit(X, y)
    >>> int(GapResidualDisplay.from_estimator(model, X, y).complete.sum())
    76
    """

    _unit: str | None = None  # of time

    def __init__(
        self,
        *,
        fitted: FloatArray,
        residuals: FloatArray,
        complete: BoolArray,
        grid: FloatArray,
        assumed: FloatArray,
        time_scale: str = "log",
    ) -> None:
        self.fitted = fitted
        self.residuals = residuals
        self.complete = complete
        self.grid = grid
        self.assumed = assumed
        self.time_scale = time_scale

    def plot(self, ax: Any = None) -> Self:
        """Draw on the two axes in `ax`, or on new ones.

        Parameters
        ----------
        ax : array-like of matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        """
        left, right = get_axes(ax, 2, ncols=2, figsize=(10, 4))
        shown = np.isfinite(self.residuals)  # a censored gap of zero has no log
        style = {"s": 16, "alpha": 0.6 if shown.sum() < 2000 else 0.15, "rasterized": shown.sum() > 5000}
        done, censored = self.complete, ~self.complete & shown
        left.axhline(0, **GUIDE_STYLE)
        left.scatter(self.fitted[done], self.residuals[done], color=color(0), label="Complete", **style)
        left.scatter(
            self.fitted[censored],
            self.residuals[censored],
            marker="^",
            color=color(1),
            label="Censored: lies higher",
            **style,
        )
        as_typed(left.set_xlabel(with_unit(f"Mean {'log ' * (self.time_scale == 'log')}gap", self._unit)))
        left.set_ylabel("Standardised residual")
        show_legend(left)

        steps, curve = kaplan_meier(self.residuals[shown], self.complete[shown], np.ones(shown.sum()))
        right.step(np.r_[self.grid[0], steps], curve.survival, where="post", label="Kaplan-Meier")
        right.plot(self.grid, self.assumed, label="Assumed for censored gaps", **BASELINE_STYLE)
        right.set(xlabel="Standardised residual", ylabel="Share above", ylim=(0, 1.02))
        show_legend(right)
        self.ax_, self.figure_ = [left, right], left.figure
        return self

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, y: Any, *, ax: Any = None) -> Self:
        """Draw the residuals of a fitted `GapTimeRegressor`, or of a Pipeline or search that ends in one.

        Parameters
        ----------
        estimator : estimator
            The fitted model.
        X : DataFrame or array-like
            The visit table.
        y : array-like
            The outcomes, in the form that `fit` takes.
        ax : array-like of matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        """
        opened = unwrap(estimator)
        estimator, X = opened.final, opened.transform(X)
        if not isinstance(estimator, GapTimeRegressor):
            raise TypeError(f"This plot needs a fitted GapTimeRegressor; got {type(estimator).__name__}.")
        forecast = estimator._forecast(X, y, with_gaps=True)
        assert forecast.gaps is not None
        residuals = estimator._standardise(forecast.gaps.time, forecast)
        finite = residuals[np.isfinite(residuals)]
        grid = np.linspace(finite.min(initial=-2.0) - 0.25, finite.max(initial=2.0) + 0.25, 400)
        display = cls(
            fitted=forecast.mean,
            residuals=residuals,
            complete=forecast.gaps.code == 1,
            grid=grid,
            assumed=np.exp(estimator._specification.distribution.log_survival(grid)),
            time_scale=estimator.time_scale,
        )
        display._unit = time_unit(estimator, X)
        return display.plot(ax)
