"""One patient's markers, their forecasts, and the risk as it was updated."""

import re
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from visitwise._base.results import normal_quantile
from visitwise._base.unwrap import unwrap
from visitwise._numerics.arrays import FloatArray
from visitwise._tables import messages
from visitwise._tables.columns import get_column
from visitwise._tables.rows import take_rows
from visitwise._tables.units import units_of
from visitwise.plots._axes import BAND_STYLE, GUIDE_STYLE, as_typed, color, get_axes, show_legend, with_unit
from visitwise.survival._prediction.estimator import DynamicPredictor
from visitwise.survival._prediction.predictor import Predictor, through
from visitwise.trajectories._model import TrajectoryModel


class PatientDisplay:
    """A patient's markers with their filtered past and forecasts, the risk at each visit, and the risk from now on.

    Make one with `from_estimator`. The legend takes its unit of time from ``X.attrs["units"]``, or else from the time
    column's name, such as ``years``. A marker of labels has them on its axis. With two it has no band, and its line
    shows which is the likelier.

    Parameters
    ----------
    measured : DataFrame
        The markers, indexed by time.
    forecast : DataFrame
        Indexed by time, with a ``mean``, ``low`` and ``high`` column under each marker. The last two are quantiles
        of a new measurement.
    risk : Series
        The risk within the horizon, as predicted at each time.
    curve : DataFrame
        Indexed by time from the landmark on: ``survival``, and ``survival_low`` and ``survival_high`` if known.
        ``risk``, ``risk_low`` and ``risk_high`` are drawn if it has them, and else one minus the survival.
    name : str, optional
        The title.
    filtered : DataFrame, optional
        Like `forecast`, for the time before the landmark: what was expected at each time from the visits so far.

    Attributes
    ----------
    ax_, figure_
        The list of matplotlib axes, one for each marker and one for the risk, and their figure.

    Examples
    --------
    >>> from visitwise import LandmarkSurvivalPredictor
    >>> from visitwise.datasets import load_pbc
    >>> from visitwise.plots import PatientDisplay
    >>> X, y = load_pbc(return_X_y=True)
    >>> model = LandmarkSurvivalPredictor(["log_bili", "albumin"], horizon=2).fit(X, y)
    >>> len(PatientDisplay.from_estimator(model, X, subject=2, landmark=6).ax_)
    3
    """

    filtered: pd.DataFrame | None = None  # displays saved by the first release have none

    def __init__(
        self,
        *,
        measured: pd.DataFrame,
        forecast: pd.DataFrame,
        risk: pd.Series,
        curve: pd.DataFrame,
        name: str | None = None,
        filtered: pd.DataFrame | None = None,
    ) -> None:
        self.measured = measured
        self.forecast = forecast
        self.risk = risk
        self.curve = curve
        self.name = name
        self.filtered = filtered

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, which has one axes for each marker and one more, or on new axes.

        Parameters
        ----------
        ax : array-like of matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        """
        n_panels = self.measured.shape[1] + 1
        axes = get_axes(ax, n_panels, sharex=True, figsize=(8, 1.2 + 1.45 * n_panels))
        for panel, marker in zip(axes, self.measured, strict=False):
            self._draw_marker(panel, marker)
        self._draw_risks(axes[-1])
        as_typed(axes[0].set_title(self.name))
        top = axes[0].get_ylim()[1]
        show_legend(axes[0], above_data=True)
        below_legend = np.interp(top, axes[0].get_ylim(), (0, 1))
        axes[0].axvline(self.curve.index[0], ymax=below_legend, **GUIDE_STYLE)
        for panel in axes[1:]:
            panel.axvline(self.curve.index[0], label="Landmark", **GUIDE_STYLE)
        show_legend(axes[-1])
        self.ax_, self.figure_ = axes, axes[0].figure
        if ax is None:
            self.figure_.align_ylabels()
        return self

    def _draw_marker(self, ax: Any, marker: Hashable) -> None:
        labels = self.measured.attrs.get("labels", {}).get(marker, ())

        def draw(expected: pd.DataFrame, shade: str, label: str, band_label: str | None = None) -> None:
            ax.plot(expected.index, expected["mean"], color=shade, zorder=1.5, label=label)
            if len(labels) != 2:  # the band would be all or nothing
                band = expected.index, expected["low"], expected["high"]
                ax.fill_between(*band, color=shade, label=band_label, **BAND_STYLE)

        draw(self.forecast[marker], color(0), "Forecast", "Band of a new measurement")
        ax.plot(self.measured.index, self.measured[marker], "o", color="black", ms=4, label="Measured")
        if self.filtered is not None:
            draw(self.filtered[marker], "0.45", "Filtered, from the visits so far")
        if labels:
            ax.set_yticks(range(len(labels)), map(str, labels))
            low, high = ax.get_ylim()
            ax.set_ylim(min(low, -0.15), max(high, len(labels) - 0.85))
            as_typed(*(tick.label1 for tick in ax.yaxis.get_major_ticks()))
        as_typed(ax.set_ylabel(with_unit(marker, units_of(self.measured).get(marker))))

    def _draw_risks(self, ax: Any) -> None:
        curve, time_name = self.curve, self.measured.index.name
        unit = units_of(self.measured).get(time_name)
        within = _in_words(curve.index[-1] - curve.index[0], unit or time_name)
        ax.plot(
            self.risk.index,
            self.risk,
            "o--",
            color=color(3),
            ms=4,
            lw=1,
            label=f"Within {within} of each visit",
        )
        risk = curve.get("risk", 1 - curve["survival"])
        ax.step(curve.index, risk, where="post", color=color(3), lw=2, label="From the landmark on")
        if "survival_low" in curve:
            low = curve.get("risk_low", 1 - curve["survival_high"])
            high = curve.get("risk_high", 1 - curve["survival_low"])
            ax.fill_between(curve.index, low, high, step="post", color=color(3), **BAND_STYLE)
        end = curve.index[-1], risk.iloc[-1]
        ax.annotate(f"{end[1]:.3f}", end, (4, 0), textcoords="offset points", va="center", fontsize="small")
        ax.set(xlabel=time_name and with_unit(time_name, unit), ylabel="Risk of the event")
        ax.set_ylim(bottom=0, auto=None)  # another patient may be drawn here too
        as_typed(ax.xaxis.label)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        subject: Hashable | None = None,
        landmark: float | None = None,
        horizon: float | None = None,
        level: float = 0.95,
        name: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw what a fitted predictor knows of one subject at a landmark.

        Parameters
        ----------
        estimator : fitted estimator
            A survival predictor, alone or in a Pipeline or a search.
        X : DataFrame or array-like
            The visit table. Rows after the landmark are not used.
        subject : id, optional
            Whom to draw. It can be left out if `X` has one subject.
        landmark, horizon : float, optional
            When the prediction is made, and how far ahead. By default at the last visit, for the model's horizon.
        level : float, default=0.95
            The coverage of the bands. Those of a marker are for a new measurement.
        name : str, optional
            The title. By default the id.
        ax : list of Axes, optional
            One for each marker, and one more.
        """
        predictor, rows, subject, landmark = subject_history(estimator, X, subject, landmark)
        record, model, history = predictor.fitted, predictor.final, predictor.frame(rows)
        horizon = predictor.read_horizon(horizon, X)
        if (trajectory := record.trajectory) is None:
            raise ValueError(
                "This predictor has no markers to draw. Use ExplanationDisplay for an AutoLandmarkPredictor, "
                "or StateProbabilityDisplay for a MultiStatePredictor."
            )
        table = trajectory._read(history)
        measured = pd.DataFrame(
            table.numbers(trajectory.markers_),
            pd.Index(table.time, name=record.time_col),
            trajectory.markers_,
        )
        measured.attrs["units"] = record.units | units_of(X)
        measured.attrs["labels"] = {
            column.name: (False, True)
            if infer_dtype(get_column(history, column.name)) == "boolean"
            else column.levels
            for column in trajectory._process.columns[: measured.shape[1]]
        }
        ahead = np.linspace(0, horizon, 101)
        forecast = _bands(trajectory, history, landmark + ahead, level)
        # Each visit moves the curve at once, so it is also drawn just before each.
        past = np.r_[
            np.linspace(table.time[0], landmark, 200), table.time, table.time[1:] - 1e-3 * np.diff(table.time)
        ]
        filtered = _bands(trajectory, history, past, level)

        risks = model.predict_cumulative_incidence_function(rows, return_array=True, times=horizon)
        risk = pd.Series(risks[:, 0], index=table.time[table.user_rows])
        if hasattr(model, "predict_interval"):
            curve = model.predict_interval(rows, landmark=landmark, times=ahead, level=level)
        else:
            query = predictor.at_landmark(predictor.query, rows, landmark=landmark)
            curve = pd.DataFrame({"survival": np.exp(-record.total_hazards(query, ahead)[0])})
            if len(record.causes) > 1:  # one minus the survival would count the competing events too
                curve["risk"] = record.risks(query, ahead)[0]
        curve = curve.set_axis(landmark + ahead)
        name = name or f"{record.id_col} {subject}"
        return cls(
            measured=measured, forecast=forecast, risk=risk, curve=curve, name=name, filtered=filtered
        ).plot(ax)


def subject_history(
    estimator: Any, X: Any, subject: Any, landmark: Any
) -> tuple[Predictor, Any, Hashable, float]:
    """Give the final predictor, one subject's rows by a landmark as they reach it, and that subject and landmark."""
    parts = unwrap(estimator)
    model = parts.final
    if not isinstance(model, DynamicPredictor):
        raise TypeError(f"estimator must be or end in a survival predictor; got {type(model).__name__}.")
    cohort = Predictor.unwrap(estimator).read(X, None, need_y=False)
    keys = cohort.table
    codes, ids = keys.subject[keys.user_rows], keys.ids
    if subject not in ids.tolist() and not (subject is None and len(ids) == 1):
        raise ValueError(f"subject must be one of the ids in X ({messages.some(ids)}); got {subject!r}.")
    subject = ids[0] if subject is None else subject
    own, time = codes == ids.get_loc(subject), keys.time[keys.user_rows]
    landmark = time[own].max() if landmark is None else cohort.read_landmark(landmark)
    landmark = landmark[ids.get_loc(subject)] if np.ndim(landmark) else landmark
    if not (own & keys.by(landmark)[keys.user_rows]).any():
        raise ValueError(f"Subject {subject!r} was first seen at {time[own].min():g}, after the landmark.")
    rows = np.flatnonzero(own & keys.by(landmark)[keys.user_rows])
    history = through(parts.steps, take_rows(X, rows[np.argsort(time[rows], kind="stable")]))
    return Predictor.unwrap(model), history, subject, landmark


def _bands(trajectory: TrajectoryModel, history: Any, times: FloatArray, level: float) -> pd.DataFrame:
    normal_quantile(level)  # for its check
    quantiles = trajectory.forecast_quantiles(history, times, quantiles=[(1 - level) / 2, (1 + level) / 2])
    parts = {"low": quantiles[::2], "high": quantiles[1::2]}
    parts = {"mean": trajectory.forecast(history, times)[0]} | {
        key: part.droplevel(2) for key, part in parts.items()
    }
    return pd.concat(parts, axis=1).droplevel(0).swaplevel(axis=1)


def _in_words(horizon: float, time_name: Hashable) -> str:
    """Write "2 years" if the time column is named after its unit, and else "2 time units"."""
    unit = re.search(r"(?<![a-z])(second|minute|hour|day|week|month|year)s?(?![a-z])", str(time_name).lower())
    return f"{horizon:.3g} {unit[1] if unit else 'time unit'}{'' if np.isclose(horizon, 1) else 's'}"
