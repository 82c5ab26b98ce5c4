"""The terms of a hazard at any time: the markers' forecasts and the covariates, or those of a `hazard_formula`."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, lower_triangle, triangle_index
from visitwise._numerics.hazards.forecast_moments import ForecastMoments, Method
from visitwise._numerics.hazards.panels import TOLERANCE
from visitwise._numerics.scaling import Scaling
from visitwise._tables.columns import Column
from visitwise._tables.design import Design
from visitwise._tables.formula import column_label
from visitwise.survival._data.risk_intervals import Intervals
from visitwise.survival._data.training import Training
from visitwise.survival.linear._hazard_formula import HazardFormula, LandmarkTerm
from visitwise.trajectories._forecaster import Forecaster, Trajectories
from visitwise.trajectories._path import ForecastPath
from visitwise.trajectories._specification import Specification
from visitwise.trajectories.gaussian._process import GaussianForecaster

# A spline of a forecast has kinks in time, at other times for each subject, which no panel of a useful width follows.
_KINKED_TOLERANCE = 1e-3


@dataclass(frozen=True)
class TermSettings:
    """What training learns of the terms; part of saved models, so `method` is a `Method` as a plain number.

    `design` and `scaling` are the covariates', or with a `formula` all terms'. Without one, `added` terms follow the
    covariates, and share their `scaling`.
    """

    method: int
    design: Design
    scaling: Scaling
    formula: HazardFormula | None
    added: tuple[LandmarkTerm, ...] = ()

    @property
    def columns(self) -> list[Column]:
        """The columns to read, beyond the process's."""
        if self.formula is None:
            return self.design.columns + [column for term in self.added for column in term.columns]
        return self.formula.columns(self.design) + [
            own for term in self.formula.added.values() for own in term.columns
        ]

    @property
    def in_time(self) -> list[str]:
        """The names of the terms in the time or the landmark."""
        clocks = {self.design.formula.time_alias, self.formula and self.formula.landmark}
        return [
            name
            for name, source in zip(self.design.names, self.design.sources, strict=True)
            if source & clocks
        ]

    def names(self, process: Trajectories) -> list[str]:
        """Name all terms."""
        markers = [column_label(name) for name in process.markers] * (self.formula is None)
        return markers + self.design.names + [term.name for term in self.added]

    def shift(self, process: Trajectories) -> bool:
        """Whether the terms bend at other times since the landmark for some subjects than for those of training.

        A spline's knots or a step in time lie elsewhere for each landmark, and an average bends most for those who
        have just been seen for the first time.
        """
        in_time = any(own.spec and own.uses_time.any() for own in (self.design, process.design))
        return in_time or (self.formula is not None and "average" in self.formula.kinds())

    def with_scales(self, table: pd.DataFrame, process: Trajectories) -> pd.DataFrame:
        """Mark, in a table by term, those that are per standard deviation of a normal scale, if any marker has one."""
        linked = np.array([link.name != "identity" for link in process.marker_links] + [False])
        names = self.names(process)
        marker: IntArray = np.minimum(np.arange(len(names)), len(process.markers))
        if self.formula is not None:
            marker = self.formula.marker_of_terms(self.design, ("value", "slope", "average"))
        return (
            table.assign(per_normal_sd=linked[marker[[*map(names.index, table.index)]]])
            if linked.any()
            else table
        )

    def of_all(self, process: Trajectories) -> Scaling:
        """Give the scaling of all terms, the markers' first."""
        if self.formula is not None:
            return self.scaling
        markers = process.marker_scaling
        return Scaling(
            np.r_[markers.center, self.scaling.center], np.r_[markers.scale, self.scaling.scale], None
        )

    def provider(self, forecaster: Forecaster, row: IntArray, origin: FloatArray) -> "HazardTerms":
        """Give the terms of intervals that each hold a `row`'s values, on a clock that starts at `origin`."""
        return (PlainTerms if self.formula is None else FormulaTerms)(self, forecaster, row, origin)


class HazardTerms(ABC):
    """The `HazardTermProvider` of some intervals. `scale` is each term's unit, in the user's."""

    n_terms: int
    n_uncertain: int
    names: list[str]
    scale: FloatArray
    tolerance = TOLERANCE

    def __init__(
        self, settings: TermSettings, forecaster: Forecaster, row: IntArray, origin: FloatArray
    ) -> None:
        self.settings, self.forecaster, self.row, self.origin = settings, forecaster, row, origin
        self.method, self.design = Method(settings.method), settings.design

    @property
    def is_constant(self) -> bool:
        """Whether the terms stay as they are over each interval."""
        return self.forecaster.process.is_constant and not self.design.uses_time.any()

    @property
    def smooth_span(self) -> float:
        """How far back in time the terms' formulas can be continued and stay close to a polynomial."""
        return self.forecaster.process.smooth_span

    @property
    def sensitivity(self) -> Any:
        """The function that `hazard_scores` takes, or None if the terms have no analytic derivatives."""
        return None

    @abstractmethod
    def terms(self, intervals: IntArray, time: FloatArray) -> ForecastMoments:
        """Give the standardised terms."""

    def at(self, params: FloatArray) -> "HazardTerms":
        """Give the same terms at other parameters of the process."""
        return self.settings.provider(self.forecaster.at(params), self.row, self.origin)

    def of_intervals(self, chosen: IntArray) -> "HazardTerms":
        """Give the terms of some of the intervals, which share what has been worked out for the whole table."""
        other = copy.copy(self)
        other.row, other.origin = self.row[chosen], self.origin[chosen]
        return other

    def of_subjects(self, keep: BoolArray) -> "HazardTerms":
        """Give terms that are quicker to make anew, and serve the intervals of some subjects only."""
        table = self.forecaster.table
        row = np.cumsum(keep[table.subject])[self.row] - 1
        return self.settings.provider(
            self.forecaster.process.forecaster(table.of_subjects(keep)), row, self.origin
        )


class PlainTerms(HazardTerms):
    """The markers' forecasts, and then the covariates."""

    def __init__(
        self, settings: TermSettings, forecaster: Forecaster, row: IntArray, origin: FloatArray
    ) -> None:
        super().__init__(settings, forecaster, row, origin)
        process = forecaster.process
        self.names = settings.names(process)
        self.scale = settings.of_all(process).scale
        self.n_terms, self.n_uncertain = len(self.names), len(process.markers)
        self.values = self.design.formula.values(forecaster.table, after=True)
        self.added = [(term, term.of_rows(forecaster.table)) for term in settings.added]

    @property
    def sensitivity(self) -> Any:
        """The Kalman filter's derivatives, if that is the filter."""
        forecaster = self.forecaster
        if not isinstance(forecaster, GaussianForecaster):
            return None

        def differentiate(
            intervals: IntArray, time: FloatArray, coef: FloatArray, weights: FloatArray
        ) -> Any:
            rows, time = self.row[intervals], self.origin[intervals] + time
            return forecaster.sensitivity(rows, time, coef[: self.n_uncertain], self.method, weights)

        return differentiate

    def terms(self, intervals: IntArray, time: FloatArray) -> ForecastMoments:
        """Give the standardised terms."""
        rows, time = self.row[intervals], self.origin[intervals] + time
        mean, covariance = self.forecaster.forecast(rows, time, variance=self.method != Method.LANDMARK)
        covariates = self.design.evaluate(self.values, rows, time, table=self.forecaster.table)
        if self.added:
            added = [term.at(known[rows], self.origin[intervals]) for term, known in self.added]
            covariates = np.column_stack([covariates, *added])
        return ForecastMoments(np.hstack([mean, self.settings.scaling.apply(covariates)]), covariance)


class FormulaVariables:
    """The variables of a `hazard_formula` at any times, in the user's units."""

    def __init__(self, formula: HazardFormula, forecaster: Forecaster) -> None:
        self.formula, self.forecaster, self.path = formula, forecaster, ForecastPath(forecaster)
        self.held = formula.held.values(forecaster.table, after=True)
        self.held |= {alias: term.of_rows(forecaster.table) for alias, term in formula.added.items()}

    def at(
        self, rows: IntArray, origin: FloatArray, time: FloatArray, *, variance: bool = False
    ) -> tuple[dict[str, Any], FloatArray]:
        """Give each alias's values at a `time` since `origin`, and with `variance` the normal scores' covariances."""
        formula, scaling, time = self.formula, self.forecaster.process.marker_scaling, origin + time
        mean, covariance = self.forecaster.forecast(rows, time, variance=variance)
        scores = {"value": mean}
        if "slope" in formula.kinds():
            scores["slope"] = self.path.slope(rows, time)
        if "average" in formula.kinds():
            scores["average"] = self.path.average(rows, time)
        values = {alias: column[rows] for alias, column in self.held.items()}
        values |= {alias: term.at(values[alias], origin) for alias, term in formula.added.items()}
        for alias, (kind, k) in formula.forecasts.items():
            values[alias] = scores[kind][:, k] * scaling.scale[k] + scaling.center[k] * (kind != "slope")
        if isinstance(self.forecaster, GaussianForecaster) and self.forecaster.process.is_constant:
            values |= self._as_measured(values, rows, self.forecaster.last_values(rows))
        clocks = {formula.formula.time_alias: time, formula.landmark: origin}
        return values | {alias: clock for alias, clock in clocks.items() if alias is not None}, covariance

    def _as_measured(self, values: dict[str, Any], rows: IntArray, last: FloatArray) -> dict[str, Any]:
        """Undo the rounding that standardising left in carried values, which a level or a cut-off would notice."""
        exact = {}
        for alias, (kind, k) in self.formula.forecasts.items():
            unmeasured = np.isnan(last[:, k])
            if unmeasured.any() and alias in self.formula.factors:
                name = self.formula.formula.readable(alias)
                raise ValueError(
                    f"C({name}) has no level yet in {self.forecaster.table.describe(np.unique(rows[unmeasured]))}, "
                    "before the marker's first measurement. Fill those in, or give them a level of their own, as in "
                    f"C(lag({name}, initial=0)) with {name!r} taken out of markers."
                )
            if kind == "value":
                exact[alias] = np.where(unmeasured, values[alias], last[:, k])
        return exact


class FormulaTerms(HazardTerms):
    """The terms of a `hazard_formula`. Slopes and averages count as known: only the markers' values have a variance."""

    def __init__(
        self, settings: TermSettings, forecaster: Forecaster, row: IntArray, origin: FloatArray
    ) -> None:
        super().__init__(settings, forecaster, row, origin)
        assert settings.formula is not None
        self.formula, self.variables = settings.formula, FormulaVariables(settings.formula, forecaster)
        self.names, self.scale = self.design.names, settings.scaling.scale
        self.n_terms = self.n_uncertain = len(self.names)
        if self.formula.nonlinear(self.design) and not forecaster.process.is_constant:
            self.tolerance = _KINKED_TOLERANCE

    @property
    def is_constant(self) -> bool:
        """Whether the terms stay as they are over each interval."""
        return super().is_constant and "average" not in self.formula.kinds()

    @property
    def smooth_span(self) -> float:
        """An average cannot be continued back in time at all: it has a pole at the first visit."""
        has_pole = "average" in self.formula.kinds() and not self.forecaster.process.knows_the_past
        return 0.0 if has_pole else super().smooth_span

    def terms(self, intervals: IntArray, time: FloatArray) -> ForecastMoments:
        """Give the standardised terms."""
        uncertain, points = self.method != Method.LANDMARK, np.arange(len(time))
        values, covariance = self.variables.at(
            self.row[intervals], self.origin[intervals], time, variance=uncertain
        )
        mean = self.settings.scaling.apply(self.design.evaluate(values, points))
        if not uncertain:
            return ForecastMoments.known(mean)
        # A term is a marker times a factor, which is the term's value where all markers are 1.
        marker, process = self.formula.marker_of_terms(self.design, ("value",)), self.forecaster.process
        factors = self.design.evaluate(
            values | dict.fromkeys(self.formula.forecasts, np.ones(len(time))), points
        )
        factors *= (marker >= 0) * process.marker_scaling.scale[marker] / self.scale
        i, j = lower_triangle(self.n_terms)
        of_markers = covariance[:, triangle_index(len(process.markers))[marker[i], marker[j]]]
        return ForecastMoments(mean, of_markers * factors[:, i] * factors[:, j])


def learn_terms(
    data: Training,
    spec: Specification,
    forecaster: Forecaster,
    intervals: Intervals,
    formula: HazardFormula | None,
    method: Method,
) -> TermSettings:
    """Measure the covariates over the visits, or learn a formula's levels, knots and sizes over the intervals."""
    if formula is not None:
        formula.check_meaning(forecaster.process)
    learn = partial(_learn_from, data, spec, forecaster, intervals, formula, method)
    try:
        return learn(-np.inf)
    except ValueError:
        # The hazard is needed from the first event on. Before that a term may be infinite, as log(time) is at 0.
        return learn(intervals.stop[intervals.code > 0].min(initial=intervals.stop.max()))


def _learn_from(
    data: Training,
    spec: Specification,
    forecaster: Forecaster,
    intervals: Intervals,
    formula: HazardFormula | None,
    method: Method,
    earliest: float,
) -> TermSettings:
    table = data.table
    if formula is None:
        rows = np.arange(table.n_rows)
        time = np.maximum(table.time, intervals.origin.min() + earliest)
        design = data.learn_covariates(spec, time)
        matrix = design.evaluate(design.formula.values(table, after=True), rows, time, table=table)
    else:
        # A spline is flat beyond what it has seen, so it must see both ends of the intervals where the terms move.
        rows, origin = np.repeat(intervals.row, 2), np.repeat(intervals.origin, 2)
        ends = np.maximum(np.column_stack([intervals.start, intervals.stop]).ravel(), earliest)
        values, _ = FormulaVariables(formula, forecaster).at(rows, origin, ends)
        design = Design.learn(formula.formula, values, intercept=False, allow_constant=spec.penalised)
        design = formula.without_absorbed_trends(design, stacked=method == Method.LANDMARK)
        matrix = design.evaluate(values, np.arange(len(rows)))
    scaling = Scaling.of(matrix, baseline=True, weights=data.weights[table.subject[rows]])
    return TermSettings(int(method), design, scaling, formula)
