"""Pictures of when subjects came."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import check_scalar

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.visits.irregularity import (
    bin_shares,
    equal_visit_bins,
    irregularity_area,
    planned_bins,
)
from visitwise._tables.columns import as_frame
from visitwise._tables.followup import FollowUp, followup_columns, read_followup
from visitwise._tables.outcomes import read_outcome
from visitwise._tables.units import read_times
from visitwise._tables.visits import read_visits
from visitwise.plots._axes import BASELINE_STYLE, as_typed, get_axes, plot_series, show_legend, with_unit
from visitwise.regression._outcome import find_visits
from visitwise.regression.visits._rate_fit import require_events


class VisitTimesDisplay:
    """A line for each subject's follow-up, with a mark at each visit.

    Make one with `from_data`.

    Parameters
    ----------
    followup : DataFrame
        ``start`` and ``end`` of each subject shown, indexed by id, from the bottom line up.
    line, time : ndarray
        Each visit's line and time.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes and figure.

    Examples
    --------
    >>> from visitwise.datasets import load_phenobarb
    >>> from visitwise.plots import VisitTimesDisplay
    >>> len(VisitTimesDisplay.from_data(*load_phenobarb(return_X_y=True), n_subjects=20).followup)
    20
    """

    _unit: str | None = None  # of time

    def __init__(self, *, followup: pd.DataFrame, line: IntArray, time: FloatArray) -> None:
        self.followup = followup
        self.line = line
        self.time = time

    def plot(self, ax: Any = None, **scatter_kwargs: Any) -> Self:
        """Draw on `ax` or on new axes; `scatter_kwargs` go to matplotlib's ``scatter``.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        **scatter_kwargs : dict
            Passed to matplotlib's ``scatter``.
        """
        ax, lines = get_axes(ax), np.arange(len(self.followup))
        ax.hlines(lines, self.followup["start"], self.followup["end"], color="0.8", linewidth=1, zorder=1)
        ax.scatter(self.time, self.line, **{"s": 12, "zorder": 2, **scatter_kwargs})
        labelled = lines[:: -(-len(lines) // 25)]
        ax.set_yticks(labelled, [str(label) for label in self.followup.index[labelled]], fontsize="small")
        ax.set(xlabel=with_unit("Time", self._unit), ylabel="Subject, by number of visits")
        as_typed(ax.xaxis.label, *(tick.label1 for tick in ax.yaxis.get_major_ticks()))
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    def from_data(
        cls,
        X: Any,
        y: Any = None,
        *,
        n_subjects: int = 50,
        start_of_followup: Any = 0,
        end_of_followup: Any = None,
        id_col: Hashable = "id",
        time_col: Hashable = "time",
        ax: Any = None,
    ) -> Self:
        """Draw subjects that are evenly spaced in their number of visits, from the fewest to the most.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table.
        y : array-like, optional
            The outcome, missing where a row is no visit. Without it, every row is a visit.
        n_subjects : int, default=50
            The most subjects to show.
        start_of_followup, end_of_followup : float or str
            As in `VisitIntensityModel`.
        id_col, time_col : str or int, default="id" and "time"
            The key columns of `X`.
        ax : matplotlib axes, optional
        """
        check_scalar(n_subjects, "n_subjects", Integral, min_val=1)
        followup = _read(X, y, start_of_followup, end_of_followup, id_col, time_col)
        table = followup.table
        subject = table.subject[followup.visits]
        ranked = np.argsort(np.bincount(subject, minlength=table.n_subjects), kind="stable")
        shown = ranked[np.linspace(0, len(ranked) - 1, min(n_subjects, len(ranked))).round().astype(int)]
        line = np.full(table.n_subjects, -1)
        line[shown] = np.arange(len(shown))
        spans = pd.DataFrame({"start": followup.start[shown], "end": followup.end[shown]}, table.ids[shown])
        kept = line[subject] >= 0
        display = cls(followup=spans, line=line[subject[kept]], time=table.time[followup.visits[kept]])
        display._unit = table.unit
        return display.plot(ax)


class IrregularityDisplay:
    """How far visits are from repeated measures (Lokku, Birken, Maguire and Pullenayegum).

    Time is cut into bins. With repeated measures some width gives everyone exactly one visit a bin;
    with irregular visits, narrow bins are often empty and wide ones often hold several. Make one with
    `from_data`.

    Parameters
    ----------
    shares : DataFrame
        The mean shares of subjects with ``none``, ``one`` and ``several`` visits in a bin, by bin width.
    auc : float
        The area under ``several`` against ``none``: 0 for repeated measures, 0.25 for a Poisson process.

    Attributes
    ----------
    ax_, figure_
        The two matplotlib axes, and the figure.

    Examples
    --------
    >>> from visitwise.datasets import load_pbc
    >>> from visitwise.plots import IrregularityDisplay
    >>> IrregularityDisplay.from_data(load_pbc().data, planned_times=[0.5, 1, 2, 3, 4]).auc < 0.1
    True
    """

    def __init__(self, *, shares: pd.DataFrame, auc: float) -> None:
        self.shares = shares
        self.auc = auc

    def plot(self, ax: Any = None) -> Self:
        """Draw on two axes, or on new ones.

        Parameters
        ----------
        ax : array-like of matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        """
        by_width, curve = get_axes(ax, 2, ncols=2, figsize=(9, 4))
        for name, label in (("none", "No visit"), ("one", "One visit"), ("several", "Several visits")):
            plot_series(by_width, self.shares.index, self.shares[name], marker=".", label=label)
        by_width.set(xlabel=self.shares.index.name, ylabel="Mean share of subjects", ylim=(-0.02, 1.02))
        show_legend(by_width)
        mean = np.geomspace(1e-3, 12, 100)
        curve.plot(
            np.exp(-mean), 1 - (1 + mean) * np.exp(-mean), label="Poisson (area 0.25)", **BASELINE_STYLE
        )
        curve.plot(
            self.shares["none"], self.shares["several"], "k.-", label=f"These visits (area {self.auc:.3f})"
        )
        curve.set(xlabel="Share with no visit in a bin", ylabel="Share with several visits in a bin")
        show_legend(curve)
        self.ax_, self.figure_ = [by_width, curve], curve.figure
        return self

    @classmethod
    def from_data(
        cls,
        X: Any,
        y: Any = None,
        *,
        planned_times: Any = None,
        start_of_followup: Any = 0,
        end_of_followup: Any = None,
        id_col: Hashable = "id",
        time_col: Hashable = "time",
        ax: Any = None,
    ) -> Self:
        """Count the visits after the start in bins of many widths, among subjects followed through a bin.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table.
        y : array-like, optional
            The outcome, missing where a row is no visit. Without it, every row is a visit.
        planned_times : array-like, optional
            The protocol's visit times. Bins then grow around them until they touch. Otherwise follow-up
            is cut into 1, 2, ... bins in which equally many visits are expected.
        start_of_followup, end_of_followup : float or str
            As in `VisitIntensityModel`.
        id_col, time_col : str or int, default="id" and "time"
            The key columns of `X`.
        ax : two matplotlib axes, optional
        """
        followup = _read(X, y, start_of_followup, end_of_followup, id_col, time_col)
        require_events(followup)
        subject, time = followup.table.subject[followup.events], followup.table.time[followup.events]
        if planned_times is None:
            label, layouts = "Expected visits in a bin", equal_visit_bins(time, followup.start, followup.end)
        else:
            planned = np.unique(read_times(planned_times, "planned_times", followup.table.unit))
            if not (planned > followup.start.min()).any():
                raise ValueError("planned_times needs a time after start_of_followup.")
            label = "Bin width (share of the gap between planned times)"
            layouts = planned_bins(planned, followup.start.min())
        rows = {
            width: bin_shares(*bins, subject, time, followup.start, followup.end) for width, bins in layouts
        }
        shares = (
            pd.DataFrame(rows, index=["none", "one", "several"]).T.dropna().sort_index().rename_axis(label)
        )
        if shares.empty:
            raise ValueError("No subject is followed through a bin. Check planned_times and end_of_followup.")
        area = irregularity_area(shares["none"].to_numpy(), shares["several"].to_numpy())
        return cls(shares=shares, auc=area).plot(ax)


def _read(X: Any, y: Any, start: Any, end: Any, id_col: Hashable, time_col: Hashable) -> FollowUp:
    frame = as_frame(X)
    outcome = None if y is None else read_outcome(y, frame, id_col, several=True)
    table = read_visits(frame, followup_columns(start, end), id_col=id_col, time_col=time_col, y=outcome)
    return read_followup(
        table, np.ones(table.n_rows, dtype=bool) if y is None else find_visits(table), start, end
    )
