"""Pictures of a visit model and of what its weights do."""

from collections.abc import Hashable
from itertools import cycle
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from visitwise._base.unwrap import unwrap
from visitwise._numerics.arrays import FloatArray
from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise._tables.outcomes import read_outcome
from visitwise._tables.rows import take_rows
from visitwise._tables.units import read_times
from visitwise._tables.visits import VisitTable, read_visits
from visitwise.plots._axes import (
    BASELINE_STYLE,
    as_typed,
    color,
    get_axes,
    plot_series,
    show_legend,
    time_unit,
    with_unit,
)
from visitwise.regression._outcome import find_visits

# More points than this are drawn as an image, and more groups than this cannot be told apart.
_MAX_POINTS = 5_000
_MAX_GROUPS = 10
_NO_WEIGHTS: dict[str, Any] = {
    "visit_formula": None,
    "outcome_tilt": 0.0,
    "treatment_col": None,
    "treatment_formula": None,
}


class WeightsDisplay:
    """The visits' weights over time, and their histogram, on a log scale.

    They are the product of the inverse-intensity and any treatment weights. Make one with `from_estimator`.

    Parameters
    ----------
    time, weights : ndarray of shape (n_visits,)
    effective_sample_size : float

    Attributes
    ----------
    ax_, figure_
        The two matplotlib axes, and the figure.

    Examples
    --------
    >>> from visitwise import VisitIntensityModel
    >>> from visitwise.datasets import load_phenobarb
    >>> from visitwise.plots import WeightsDisplay
    >>> X, y = load_phenobarb(return_X_y=True)
    >>> model = VisitIntensityModel("lag(y)", end_of_followup=390).fit(X, y)
    >>> len(WeightsDisplay.from_estimator(model, X, y).weights)
    155
    """

    _unit: str | None = None  # of time

    def __init__(self, *, time: FloatArray, weights: FloatArray, effective_sample_size: float) -> None:
        self.time = time
        self.weights = weights
        self.effective_sample_size = effective_sample_size

    def plot(self, ax: Any = None) -> Self:
        """Draw on two axes, or on new ones.

        Parameters
        ----------
        ax : array-like of matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        """
        over_time, histogram = get_axes(ax, 2, ncols=2, figsize=(8, 4), sharey=True, width_ratios=[3, 1])
        over_time.scatter(self.time, self.weights, s=8, alpha=0.5, rasterized=len(self.time) > _MAX_POINTS)
        over_time.axhline(1, **BASELINE_STYLE)
        title = f"{len(self.weights):,} visits, worth {self.effective_sample_size:,.0f} of equal weight"
        as_typed(over_time.set_xlabel(with_unit("Time", self._unit)))
        over_time.set(ylabel="Weight", yscale="log", title=title)
        edges = np.geomspace(self.weights.min() / 1.05, self.weights.max() * 1.05, 31)
        histogram.hist(self.weights, bins=edges, orientation="horizontal")
        histogram.set(xlabel="Visits", yscale="log")
        self.ax_, self.figure_ = [over_time, histogram], over_time.figure
        return self

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, y: Any = None, *, ax: Any = None, **options: Any) -> Self:
        """Draw the weights that a fitted model gives a table.

        Parameters
        ----------
        estimator : fitted estimator
            A `VisitIntensityModel` or a weighted regressor, alone or in a pipeline or a search.
        X, y : array-like
            The visit table and the outcome.
        ax : two matplotlib axes, optional
        **options
            `stabilize` and `truncate`, for a `VisitIntensityModel`.
        """
        final, X = _unwrap(estimator, X, "weights")
        found = final.weights(X, y, **options)
        table = final._read_visits(final._read_frame(X), [])
        weights = np.full(table.n_rows, np.nan)
        weights[table.user_rows] = found.weights
        visits = ~np.isnan(weights)
        size = found.effective_sample_size
        display = cls(time=table.time[visits], weights=weights[visits], effective_sample_size=size)
        display._unit = time_unit(final, X)
        return display.plot(ax)


class MeanCurvesDisplay:
    """The fitted mean over time with the visit weights and without them, over the observed outcomes.

    Make one with `from_estimator`.

    Parameters
    ----------
    weighted, unweighted : DataFrame
        The means, indexed by time, with a column for each group.
    time, outcome : ndarray of shape (n_visits,)

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes and figure.

    Examples
    --------
    >>> from visitwise import IntensityWeightedGLM
    >>> from visitwise.datasets import load_phenobarb
    >>> from visitwise.plots import MeanCurvesDisplay
    >>> X, y = load_phenobarb(return_X_y=True)
    >>> model = IntensityWeightedGLM("time", visit_formula="lag(y)", end_of_followup=390).fit(X, y)
    >>> MeanCurvesDisplay.from_estimator(model, X, y, times=[24, 48, 96]).weighted.shape
    (3, 1)
    """

    _unit: str | None = None  # of time

    def __init__(
        self, *, weighted: pd.DataFrame, unweighted: pd.DataFrame, time: FloatArray, outcome: FloatArray
    ) -> None:
        self.weighted = weighted
        self.unweighted = unweighted
        self.time = time
        self.outcome = outcome

    def plot(self, ax: Any = None, *, show_visits: bool = True) -> Self:
        """Draw on `ax` or on new axes.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        show_visits : bool, default=True
            Also draw the observed outcomes.
        """
        ax = get_axes(ax)
        if show_visits:
            ax.scatter(self.time, self.outcome, s=6, color="0.75", rasterized=len(self.time) > _MAX_POINTS)
        for group, marker in zip(self.weighted, cycle("os^Dv")):
            name = f", {group}" if group else ""
            # Dashes tell the two fits apart, so markers tell the groups.
            marks = {"marker": marker, "markevery": 0.15, "markersize": 5} if group else {}
            line = plot_series(ax, self.weighted[group], linestyle="-", label=f"Weighted{name}", **marks)
            ax.plot(self.unweighted[group], "--", color=line.get_color(), label=f"Unweighted{name}", **marks)
        as_typed(ax.set_xlabel(with_unit("Time", self._unit)))
        ax.set_ylabel("Mean outcome")
        show_legend(ax)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        by: Hashable | None = None,
        times: Any = None,
        outcome: int = 0,
        show_visits: bool = True,
        ax: Any = None,
    ) -> Self:
        """Refit a model without its `visit_formula`, tilt and treatment weights, and draw both fits.

        A curve is the mean prediction over all subjects, each with the covariates that hold at that time.

        Parameters
        ----------
        estimator : fitted estimator
            A weighted regressor, alone or in a pipeline or a search.
        X, y : array-like
            The data that it was fitted to.
        by : str or int, optional
            A column with a few values, as the regressor sees it; each gets its own curves.
        times : array-like, optional
            By default, 50 times from the first visit to the last.
        outcome : int, default=0
            Which column of `y` to draw, if it has several.
        show_visits : bool, default=True
            Draw the observed outcomes too.
        ax : matplotlib axes, optional
        """
        final, X = _unwrap(estimator, X, "visit_formula")
        if not hasattr(final, "weights"):
            raise TypeError(
                f"{type(final).__name__} has no weights. Use a model such as IntensityWeightedGLM."
            )
        settings = final.get_params(deep=False)
        unweighted_settings = {name: off for name, off in _NO_WEIGHTS.items() if name in settings}
        if all(np.array_equal(settings[name], off) for name, off in unweighted_settings.items()):
            raise ValueError(
                "The model has no visit_formula, so its weighted and unweighted fits are the same."
            )
        plain, frame = clone(final).set_params(**unweighted_settings).fit(X, y), final._read_frame(X)
        values = read_outcome(y, frame, final.id_col, several=True)[:, outcome]
        columns = [] if by is None else [Column(by, "label")]
        table = read_visits(
            frame, columns, id_col=final.id_col, time_col=final.time_col, y=values, merge=False
        )
        visits = find_visits(table)
        seen = table.time[visits]
        at = (
            np.linspace(seen.min(), seen.max(), 50)
            if times is None
            else read_times(times, "times", table.unit)
        )
        groups = np.full(table.n_rows, "") if by is None else _label_groups(table.columns[by], by)

        curves: tuple[dict[float, pd.Series], ...] = ({}, {})
        for time in at:
            history, now = _seen_from(frame, table, time, final.time_col)
            for curve, model in zip(curves, (final, plain), strict=True):
                means = model.predict(history).reshape(len(history), -1)[-len(now) :, outcome]
                curve[time] = pd.Series(means).groupby(groups[now]).mean()
        weighted, unweighted = (pd.DataFrame(curve).T.rename_axis(final.time_col) for curve in curves)
        assert table.y is not None
        display = cls(weighted=weighted, unweighted=unweighted, time=seen, outcome=table.y[visits])
        display._unit = time_unit(final, X)
        return display.plot(ax, show_visits=show_visits)


class CumulativeResidualsDisplay:
    """A visit model's cumulative residuals, among draws of how they look when the model holds.

    Make one with `from_estimator`.

    Parameters
    ----------
    curves : dict
        For each (check, term) of `VisitIntensityModel.check_fit` but the omnibus one, a frame indexed by
        what the sum runs over, with the column ``observed`` and a numbered one for each draw.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes, one for each curve, and the figure.

    Examples
    --------
    >>> from visitwise import VisitIntensityModel
    >>> from visitwise.datasets import load_phenobarb
    >>> from visitwise.plots import CumulativeResidualsDisplay
    >>> X, y = load_phenobarb(return_X_y=True)
    >>> model = VisitIntensityModel("lag(y)", end_of_followup=390).fit(X, y)
    >>> list(CumulativeResidualsDisplay.from_estimator(model, X, y, random_state=0).curves)
    [('functional form', 'lag(y)'), ('proportional rates', 'lag(y)')]
    """

    _unit: str | None = None  # of time

    def __init__(self, curves: dict[tuple[str, str], pd.DataFrame]) -> None:
        self.curves = curves

    def plot(self, ax: Any = None) -> Self:
        """Draw on one axes for each curve, or on new ones.

        Parameters
        ----------
        ax : array-like of matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        """
        if not self.curves:
            raise ValueError("The visit model has no term whose fit can be checked.")
        axes = get_axes(ax, len(self.curves))
        for panel, ((check, term), curve) in zip(axes, self.curves.items(), strict=True):
            draws = curve.drop(columns="observed").to_numpy()
            panel.step(curve.index, draws, where="post", color="0.8", linewidth=0.6)
            panel.step(curve.index, curve["observed"], where="post", color=color(3))
            across = {"functional form": term, "link": "Log relative rate"}.get(
                check, with_unit("Time", self._unit)
            )
            panel.set(xlabel=across, ylabel="Sum of residuals")
            panel.set_title(
                f"{check.capitalize()}: {term}" if term else check.capitalize(), fontsize="medium"
            )
            as_typed(panel.title, panel.xaxis.label)
        self.ax_, self.figure_ = axes, axes[0].figure
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        n_simulations: int = 20,
        random_state: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw the checks of a fitted visit model.

        Parameters
        ----------
        estimator : fitted estimator
            A `VisitIntensityModel` or a weighted regressor, alone or in a pipeline or a search.
        X, y : array-like
            The visit table and the outcome.
        n_simulations : int, default=20
            How many curves to draw under the model.
        random_state : int, RandomState or None, default=None
            Seeds them.
        ax : list of matplotlib axes, optional
        """
        frailty = hasattr(unwrap(estimator).final, "frailty_variance_")
        final, X = _unwrap(estimator, X, "visit_model_" if frailty else "weights")
        model = getattr(final, "visit_model_", final)
        if model is None:
            raise ValueError("The model has no visit_formula, so there is no visit model to check.")
        display = cls(model._residual_curves(X, y, n_simulations, random_state))
        display._unit = time_unit(final, X)
        return display.plot(ax)


def _unwrap(estimator: Any, X: Any, needs: str) -> tuple[Any, Any]:
    """Give the final estimator, and X as it reaches it."""
    found = unwrap(estimator)
    estimator = found.final
    check_is_fitted(estimator)
    if not hasattr(estimator, needs):
        raise TypeError(
            f"{type(estimator).__name__} has no {needs}. Use a model such as IntensityWeightedGLM."
        )
    return estimator, found.transform(X)


def _label_groups(values: Any, by: Hashable) -> Any:
    codes, found = pd.factorize(values)
    if len(found) > _MAX_GROUPS:
        raise ValueError(f"by={by!r} has {messages.count(len(found), 'value')}. Cut it into a few groups.")
    return np.array([f"{by} = {v:g}" if isinstance(v, float) else f"{by} = {v}" for v in found])[codes]


def _seen_from(
    frame: pd.DataFrame, table: VisitTable, time: float, time_col: Hashable
) -> tuple[pd.DataFrame, Any]:
    """Give the rows before a time, for lags, and then each subject's row that holds at it, moved to it."""
    source = np.argsort(table.user_rows)
    now = np.maximum(table.last_row_by(time), table.first_rows)
    earlier = np.flatnonzero(table.time < time)
    history = take_rows(frame, source[np.r_[earlier, now]]).reset_index(drop=True)
    history[time_col] = np.r_[table.time[earlier], np.full(len(now), time)]
    return history, now
