"""Estimates over a range of assumptions: sampling ratios, or tilts of the visits."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import pandas as pd

from visitwise._base.results import find_terms
from visitwise._numerics.arrays import FloatArray
from visitwise.plots._axes import BAND_STYLE, GUIDE_STYLE, as_typed, get_axes, plot_series
from visitwise.regression.sampling._ratio import DEFAULT_FACTORS, sampling_ratio_sensitivity
from visitwise.regression.visits._visit_sensitivity import visit_sensitivity


class _SensitivityDisplay:
    """Draws a table of summaries that is indexed by an assumed value and the term."""

    _label: str

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    def plot(self, ax: Any = None, *, terms: str | Sequence[str] | None = None) -> Self:
        """Draw the panels.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            One for each term.
        terms : str or list of str, optional
            The terms to show; by default, all.
        """
        names = list(self.table.index.unique("term"))
        names = names if terms is None else [names[j] for j in find_terms(names, terms)]
        self.ax_ = get_axes(ax, len(names))
        self.figure_ = self.ax_[0].figure
        for panel, name in zip(self.ax_, names, strict=True):
            rows = self.table.xs(name, level="term")
            assumed = rows.index.to_numpy()
            line = plot_series(panel, assumed, rows["coef"], marker="o")
            panel.fill_between(assumed, rows["ci_low"], rows["ci_high"], color=line.get_color(), **BAND_STYLE)
            self._mark_axis(panel, assumed)
            if rows["ci_low"].min() < 0 < rows["ci_high"].max():
                panel.axhline(0, color="0.4", linewidth=0.8)
            panel.set(title=name, ylabel="Coefficient")
            as_typed(panel.title)
            if ax is not None or panel is self.ax_[-1]:
                panel.set_xlabel(self._label)
        return self

    def _mark_axis(self, panel: Any, assumed: FloatArray) -> None:
        """Scale the horizontal axis, and mark the value that the main analysis assumes."""
        raise NotImplementedError


class SamplingRatioDisplay(_SensitivityDisplay):
    """Each term's estimate and interval against the assumed sampling ratio, one panel a term.

    Parameters
    ----------
    table : DataFrame
        What `visitwise.sampling_ratio_sensitivity` returns.

    Attributes
    ----------
    ax_ : list of Axes
        The panels.
    figure_ : Figure
        Their figure.

    Examples
    --------
    >>> from visitwise import SequentialOffsetRegressor
    >>> from visitwise.datasets import make_sampled_subjects
    >>> from visitwise.plots import SamplingRatioDisplay
    >>> X, y = make_sampled_subjects(random_state=0)
    >>> model = SequentialOffsetRegressor(
    ...     "x * time", auxiliary_col="z", sampling_ratio="ratio", family="poisson"
    ... )
    >>> [ax.get_title() for ax in SamplingRatioDisplay.from_estimator(model, X, y, terms=["x", "time"]).ax_]
    ['x', 'time']
    """

    _label = "Assumed sampling ratio ÷ stated ratio"

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        factors: Iterable[float] = DEFAULT_FACTORS,
        where: Any = None,
        level: float = 0.95,
        terms: str | Sequence[str] | None = None,
        ax: Any = None,
    ) -> Self:
        """Refit over the ratios and draw.

        Parameters
        ----------
        estimator, X, y, factors, where, level
            As in `visitwise.sampling_ratio_sensitivity`.
        terms, ax
            As in `plot`.
        """
        table = sampling_ratio_sensitivity(estimator, X, y, factors=factors, where=where, level=level)
        return cls(table).plot(ax, terms=terms)

    def _mark_axis(self, panel: Any, assumed: FloatArray) -> None:
        panel.axvline(1, **GUIDE_STYLE)
        panel.set_xscale("log")
        ticks = assumed[:: 1 + len(assumed) // 10]
        panel.set_xticks(ticks, [f"{factor:.3g}" for factor in ticks])
        panel.minorticks_off()


class VisitSensitivityDisplay(_SensitivityDisplay):
    """Each term's estimate and interval against the assumed `outcome_tilt`, one panel a term.

    Parameters
    ----------
    table : DataFrame
        What `visitwise.visit_sensitivity` returns.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes, one for each term, and the figure.

    Examples
    --------
    >>> from visitwise import IntensityWeightedGLM
    >>> from visitwise.datasets import load_phenobarb
    >>> from visitwise.plots import VisitSensitivityDisplay
    >>> X, y = load_phenobarb(return_X_y=True)
    >>> model = IntensityWeightedGLM("time", visit_formula="lag(y)", end_of_followup=390)
    >>> display = VisitSensitivityDisplay.from_estimator(model, X, y, tilts=[-0.05, 0, 0.05])
    >>> [ax.get_title() for ax in display.ax_]
    ['Intercept', 'time']
    """

    _label = "Assumed log rate ratio of a visit for one unit of the outcome"

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        tilts: Iterable[float],
        level: float = 0.95,
        terms: str | Sequence[str] | None = None,
        ax: Any = None,
    ) -> Self:
        """Refit over the tilts and draw.

        Parameters
        ----------
        estimator, X, y, tilts, level
            As in `visitwise.visit_sensitivity`.
        terms, ax
            As in `plot`.
        """
        return cls(visit_sensitivity(estimator, X, y, tilts=tilts, level=level)).plot(ax, terms=terms)

    def _mark_axis(self, panel: Any, assumed: FloatArray) -> None:
        panel.axvline(0, **GUIDE_STYLE)
