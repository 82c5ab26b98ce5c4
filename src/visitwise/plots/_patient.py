"""One patient's markers, their forecasts, and the risk as it was updated."""

import re
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd

from visitwise._base.results import normal_quantile
from visitwise._base.unwrap import unwrap
from visitwise._numerics.arrays import FloatArray
from visitwise._tables import messages
from visitwise._tables.rows import take_rows
from visitwise._tables.units import units_of
from visitwise.plots._axes import as_typed, get_axes, show_legend, with_unit
from visitwise.survival._prediction.estimator import DynamicPredictor
from visitwise.survival._prediction.predictor import Predictor, through
from visitwise.trajectories._model import TrajectoryModel


class PatientDisplay:
    """A patient's markers with their filtered past and forecasts, the risk at each visit, and the survival curve.

    Make one with `from_estimator`. The legend takes its unit of time from ``X.attrs["units"]``, or else from the time
    column's name, such as ``years``.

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
        axes = get_axes(ax, self.measured.shape[1] + 1, sharex=True)
        units, time_name = units_of(self.measured), self.measured.index.name
        landmark, horizon = self.curve.index[0], self.curve.index[-1] - self.curve.index[0]
        for panel, marker in zip(axes, self.measured, strict=False):
            band = self.forecast[marker]
            panel.fill_between(band.index, band["low"], band["high"], color="C0", alpha=0.2, lw=0)
            panel.plot(
                band.index, band["mean"], color="C0", label="Forecast, with the band of a new measurement"
            )
            panel.plot(self.measured.index, self.measured[marker], "o", color="black", ms=4, label="Measured")
            if self.filtered is not None:
                past = self.filtered[marker]
                panel.fill_between(past.index, past["low"], past["high"], color="0.5", alpha=0.15, lw=0)
                panel.plot(
                    past.index, past["mean"], color="0.4", zorder=1, label="Filtered, from the visits so far"
                )
            as_typed(panel.set_ylabel(with_unit(marker, units.get(marker))))
        axes[0].legend(loc="best", fontsize="small")
        as_typed(axes[0].set_title(self.name))

        last, curve, within = axes[-1], self.curve, _in_words(horizon, units.get(time_name, time_name))
        last.plot(
            self.risk.index,
            self.risk,
            "o-",
            color="C3",
            ms=4,
            label=f"Risk at each visit of the event within {within}",
        )
        last.step(
            curve.index,
            curve["survival"],
            where="post",
            color="C2",
            label=f"Survival over the {within} after the landmark",
        )
        if "survival_low" in curve:
            bounds = curve["survival_low"], curve["survival_high"]
            last.fill_between(curve.index, *bounds, step="post", color="C2", alpha=0.2, lw=0)
        last.set(
            xlabel=time_name and with_unit(time_name, units.get(time_name)),
            ylabel="Probability",
            ylim=(-0.03, 1.03),
        )
        as_typed(last.xaxis.label)
        show_legend(last, loc="best", fontsize="small")
        for panel in axes:
            panel.axvline(landmark, color="grey", linestyle=":")
        self.ax_, self.figure_ = axes, axes[0].figure
        return self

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
            The coverage of the bands.
        name : str, optional
            The title. By default the id.
        ax : list of Axes, optional
            One for each marker, and one more.
        """
        predictor, rows, subject, landmark = subject_history(estimator, X, subject, landmark)
        record, model, history = predictor.fitted, predictor.final, predictor.frame(rows)
        horizon = predictor.read_horizon(horizon, X)
        if (trajectory := record.trajectory) is None:
            raise ValueError("This predictor has no markers to draw. Use ExplanationDisplay.")
        table = trajectory._read(history)
        measured = pd.DataFrame(
            table.numbers(trajectory.markers_),
            pd.Index(table.time, name=record.time_col),
            trajectory.markers_,
        )
        measured.attrs["units"] = record.units | units_of(X)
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
