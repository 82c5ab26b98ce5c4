"""What a fit keeps, and how curves follow from it alone. All of it is part of saved models."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from visitwise._base.estimator import InputColumns
from visitwise._numerics.arrays import FloatArray, IntArray, batches
from visitwise._numerics.evaluation.hazard_recalibration import HazardCorrection
from visitwise._numerics.hazards.incidence import incidence, require_horizon
from visitwise._numerics.times import precision, rounded_up, time_slack
from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise._tables.units import read_times, units_of
from visitwise._tables.visits import strictest
from visitwise.survival._data.risk_intervals import Intervals
from visitwise.survival._data.training import Training
from visitwise.survival._prediction.landmark_factors import LandmarkFactors
from visitwise.survival._shift.summary import TrainingSummary
from visitwise.trajectories._forecaster import NO_MARKERS, Forecaster, Trajectories
from visitwise.trajectories._model import TrajectoryModel

# Competing causes are combined on this many steps a horizon.
STEPS = 256
# The most steps that a default curve has.
_CURVE_STEPS = 1000


class Query(NamedTuple):
    """Predictions from the times `start`, each from the rows up to `row`, both in the table's order.

    With `along_visits`, the subject's later rows take over as they come.
    """

    forecaster: Forecaster
    row: IntArray
    start: FloatArray
    along_visits: bool = False

    def batches(self, n_times: int) -> Iterator["Query"]:
        """Cut it into parts whose curves take little memory."""
        for part in batches(np.full(len(self.row), n_times + 20), 1_000_000):
            yield self._replace(row=self.row[part], start=self.start[part])


class HazardModel(ABC):
    """What one kind of predictor learns.

    `watched` is how long after a landmark training saw the hazard; it is infinite on the clock of the time column.
    """

    watched: float
    state_col: Hashable | None = None

    @abstractmethod
    def columns(self, process: Trajectories) -> list[Column]:
        """List the columns to read, the `process`'s among them."""

    @abstractmethod
    def cumulative(self, query: Query, times: FloatArray, slack: float) -> FloatArray:
        """Give each cause's cumulative hazard at sorted times since the start, (n, n_times, n_causes).

        An event within `slack` after a time counts as on it.
        """

    def terms_in_time(self) -> list[str]:
        """Name the terms that are extrapolated beyond the landmarks."""
        return []

    def blind_spots(self, query: Query, reach: float) -> list[str]:
        """Describe the predictions that rest on no data, for a reason that only this kind has."""
        return []


@dataclass(frozen=True)
class FitRecord:
    """A fitted predictor. The key columns, `entry` and `cause` are the arguments as they were at the fit.

    A recalibration adds its `corrections`, and the `steps` of any Pipeline inside it.
    """

    id_col: Hashable
    time_col: Hashable
    entry: Any
    cause: int | None
    horizon: float
    landmarks: FloatArray
    input_columns: InputColumns
    trajectory: TrajectoryModel | None
    hazard: HazardModel
    causes: IntArray
    curve_times: FloatArray
    last_followup: float
    time_precision: float  # of the training outcomes, whose times are the baseline's
    landmark_factors: LandmarkFactors | None = None
    corrections: tuple[HazardCorrection, ...] = ()
    steps: tuple[Any, ...] = ()
    units: dict[Hashable, str] = field(default_factory=dict)
    summary: TrainingSummary | None = None  # formats 1 and 2 have none

    @classmethod
    def of(
        cls, data: Training, intervals: Intervals, trajectory: TrajectoryModel | None, hazard: HazardModel
    ) -> "FitRecord":
        """Keep what predictions need of a hazard's training data."""
        # On the landmark's clock all curves jump at the same times, and are given there if those are few.
        steps = np.unique(np.r_[0.0, intervals.stop[intervals.code > 0], data.horizon])
        exact = np.isfinite(hazard.watched) and len(steps) <= _CURVE_STEPS
        record = cls(
            id_col=data.settings.id_col,
            time_col=data.settings.time_col,
            entry=data.settings.entry,
            cause=data.settings.cause and data.cause,
            horizon=data.horizon,
            landmarks=data.landmarks,
            input_columns=InputColumns.of(data.sample.frame),
            trajectory=trajectory,
            hazard=hazard,
            causes=intervals.causes,
            curve_times=steps if exact else np.linspace(0, data.horizon, 201),
            last_followup=rounded_up(data.outcomes.time.max(), data.horizon),
            time_precision=precision(data.sample.outcomes.time),
        )
        used = [record.time_col, *(column.name for column in record.columns)]
        units = {name: unit for name, unit in units_of(data.sample.frame).items() if name in used}
        columns = [column for column in strictest(record.columns) if column.name != record.time_col]
        return replace(
            record, units=units, summary=TrainingSummary.of(data.sample.table, data.sample.frame, columns)
        )

    @classmethod
    def of_older(cls, state: dict[str, Any], hazard: HazardModel) -> "FitRecord":
        """Take the parts out of the loose attributes in which formats 1 and 2 kept them."""
        code = state.pop("_cause")
        horizon = state.pop("_horizon")
        return cls(
            id_col=state["id_col"],
            time_col=state["time_col"],
            entry=state.get("entry"),
            cause=None if state["cause"] is None and code == 1 else code,
            horizon=horizon,
            landmarks=state["landmarks_"],
            input_columns=InputColumns(state["n_features_in_"], state.get("feature_names_in_")),
            trajectory=state["trajectory_"],
            hazard=hazard,
            causes=state.pop("_causes"),
            curve_times=state["unique_times_"],
            last_followup=rounded_up(state.pop("_last_followup"), horizon),
            time_precision=state.pop("_time_precision", 0.0),
            landmark_factors=state.pop("_levels", None),
        )

    @property
    def process(self) -> Trajectories:
        """The fitted process of the markers."""
        return NO_MARKERS if self.trajectory is None else self.trajectory._process

    @property
    def columns(self) -> list[Column]:
        """The columns that a prediction reads."""
        columns = self.hazard.columns(self.process)
        if self.summary is None:
            return columns
        # The check of the data names unseen labels, in its one warning.
        return [
            own._replace(unseen_is_missing="silently") if own.unseen_is_missing else own for own in columns
        ]

    @property
    def state_col(self) -> Hashable | None:
        """The column of states, if the predictor has one."""
        return self.hazard.state_col

    @property
    def time_unit(self) -> str | None:
        """The unit of the training table's times, if it named one."""
        return self.units.get(self.time_col)

    @property
    def event_code(self) -> int:
        """The code of the cause of interest."""
        return self.cause or 1

    @property
    def own(self) -> int:
        """The position of the cause of interest among the `causes`."""
        return int(np.searchsorted(self.causes, self.event_code))

    def read_times(self, times: Any, unit: str | None) -> FloatArray:
        """Read the times of a curve."""
        times = self.curve_times if times is None else read_times(times, "times", unit)
        if (times < 0).any():
            raise ValueError(
                f"times count from the prediction on, so cannot be negative; got {times.min():g}."
            )
        return times

    def cumulative_hazards(self, query: Query, times: FloatArray) -> FloatArray:
        """Give each cause's at some times since the start, (n, n_times, n_causes), with all of its factors."""
        edges = self.landmark_factors.edges if self.landmark_factors else ()
        needed = np.r_[times, edges, [self.horizon] * bool(self.corrections)]
        grid, position = np.unique(needed, return_inverse=True)
        hazards = self.hazard.cumulative(query, grid, self.slack(query))
        if self.landmark_factors is not None:
            hazards = self.landmark_factors.rescale(hazards, grid, query.start)
        if self.corrections:
            at_horizon = hazards[:, position[-1]]
            if query.along_visits:  # the corrections were learnt for what is known at the landmark
                known = query._replace(along_visits=False)
                at_horizon = replace(self, corrections=()).cumulative_hazards(known, grid[position[-1:]])[
                    :, 0
                ]
            for correction in self.corrections:
                factors = correction.factors(at_horizon)
                hazards, at_horizon = hazards * factors[:, None], at_horizon * factors
        return hazards[:, position[: len(times)]]

    def total_hazards(self, query: Query, times: FloatArray) -> FloatArray:
        """Give the cumulative hazard of all causes, (n, n_times)."""
        parts = (self.cumulative_hazards(part, times).sum(axis=2) for part in query.batches(len(times)))
        return _stacked(parts, len(query.row), len(times))

    def risks(self, query: Query, times: FloatArray) -> FloatArray:
        """Give the risk of the cause of interest, (n, n_times)."""
        if self.cause is None and self.causes.max() > 1:
            raise ValueError(
                f"y had the final events {messages.some(self.causes)}. Fit with cause= for the risk of one, or use "
                "predict_states, which gives all."
            )
        if len(self.causes) == 1:
            total = self.total_hazards(query, times)
            return np.negative(np.expm1(np.negative(total, out=total), out=total), out=total)
        step = self.horizon / STEPS
        require_horizon(times.max() / step * (10 + 6 * len(self.causes)))
        steps = step * np.arange(int(times.max() / step) + 1)
        last_step = np.searchsorted(steps, times, side="right") - 1

        def combine(part: Query) -> FloatArray:
            hazards = self.cumulative_hazards(part, np.r_[steps, times])
            return incidence(hazards[:, : len(steps)], hazards[:, len(steps) :], last_step, self.own)

        return _stacked(map(combine, query.batches(len(steps) + len(times))), len(query.row), len(times))

    def restricted_means(self, query: Query, horizon: float) -> FloatArray:
        """Give the area under the survival curve."""
        # With the curves' own steps among the edges, the midpoint rule is exact.
        edges = np.union1d(np.linspace(0, horizon, 513), self.curve_times[self.curve_times < horizon])
        middles = (edges[:-1] + edges[1:]) / 2
        areas = [
            np.exp(-self.total_hazards(part, middles)) @ np.diff(edges) for part in query.batches(len(edges))
        ]
        return np.concatenate([np.zeros(0), *areas])

    def warn_if_beyond(self, query: Query, times: FloatArray) -> None:
        """Warn about predictions for times that training did not see."""
        slack, watched, n = self.slack(query), self.hazard.watched, len(query.row)
        first, last = self.landmarks[[0, -1]]
        n_outside = int(np.sum((query.start < first - slack) | (query.start > last + slack)))
        if n_outside and np.isfinite(watched) and (in_time := self.hazard.terms_in_time()):
            messages.warn(
                f"{messages.count(n_outside, 'prediction')} of {n:,} lie before the first or beyond the "
                f"last landmark of training ({first:g} to {last:g}), where the "
                f"term in time {messages.some(in_time)} is extrapolated. Fit with landmarks that cover the times "
                "of prediction."
            )
        reach = times.max() - slack
        if n and reach > watched:
            messages.warn(
                f"These predictions look {times.max():g} ahead, past the last training follow-up of a landmark, "
                f"at {watched:g}. The baseline hazard goes on at its recent rate; a longer horizon at "
                "fit would learn it."
            )
        elif n_late := int(np.sum(query.start + reach > self.last_followup)):
            messages.warn(
                f"{messages.count(n_late, 'prediction')} of {n:,} reach past the last training "
                f"follow-up, at time {self.last_followup:g}. There the baseline hazard goes on at its recent rate."
            )
        for message in self.hazard.blind_spots(query, reach):
            messages.warn(message)

    def slack(self, query: Query) -> float:
        """Give how far rounding may have moved a time since the start."""
        magnitude = max(abs(self.last_followup), np.abs(query.start).max(initial=0))
        return max(time_slack(self.horizon, magnitude), self.time_precision * magnitude)


def _stacked(parts: Iterator[FloatArray], n_rows: int, n_times: int) -> FloatArray:
    """Join batches of curves without holding them twice."""
    values, done = np.empty((n_rows, n_times)), 0
    for part in parts:
        values[done : done + len(part)] = part
        done += len(part)
    return values
