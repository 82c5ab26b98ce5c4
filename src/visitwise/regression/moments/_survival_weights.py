"""Inverse probabilities of surviving to a visit, on a regular time grid."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from visitwise._base.estimator import warn_unconverged
from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, expand_ranges, sum_by_group
from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.moments.grouped_hazard import GroupedHazard
from visitwise._numerics.sandwich import sandwich
from visitwise._numerics.scaling import Scaling, dependent_columns
from visitwise._numerics.solver import Solution
from visitwise._tables import messages
from visitwise._tables.design import Design, refuse_dependent
from visitwise._tables.followup import FollowUp
from visitwise._tables.formula import Formula
from visitwise._tables.visits import VisitTable
from visitwise.regression.visits._rate_fit import without_time_trend

# How far from the grid a time may lie, in steps, and how many steps there may be for each row.
_ROUNDING = 1e-4
_MAX_STEPS_PER_ROW = 50


@dataclass(frozen=True)
class Grid:
    """The times origin + k · width. Step k is the stretch that ends at the k-th of them."""

    origin: float
    width: float

    @classmethod
    def of(cls, table: VisitTable) -> "Grid":
        """Take the shortest gap between a subject's rows as the step."""
        gaps = np.diff(table.time)[np.diff(table.subject) == 0]
        if len(gaps) == 0:
            raise ValueError("survival_formula needs a regular time grid, but no subject has two rows.")
        span = np.ptp(table.time)
        return cls(float(table.time.min()), float(span / np.round(span / gaps.min())))

    def steps(self, time: FloatArray) -> FloatArray:
        """Measure times in steps; those on the grid become whole numbers."""
        steps = (time - self.origin) / self.width
        return np.where(np.abs(steps - np.round(steps)) < _ROUNDING, np.round(steps), steps)

    def row_steps(self, table: VisitTable) -> IntArray:
        """Give each row's step; a row off the grid is an error."""
        steps = self.steps(table.time)
        off = steps != np.round(steps)
        if (
            not off.any()
            and (steps[table.last_rows] - steps[table.first_rows]).sum() > _MAX_STEPS_PER_ROW * table.n_rows
        ):
            off[:] = True
        if off.any():
            raise ValueError(
                f"survival_formula needs the rows on a regular time grid, but {table.describe(off)} do not "
                f"keep to steps of {self.width:g}. Round the times to the planned ones, such as whole months."
            )
        return steps.astype(np.int64)


@dataclass(frozen=True)
class _Periods:
    """The steps after each subject's first row, up to `last`, with the formula's variables in them."""

    subject: IntArray
    step: IntArray
    values: dict[str, Any]
    of_row: IntArray

    @classmethod
    def of(cls, table: VisitTable, formula: Formula, grid: Grid, last: IntArray) -> "_Periods":
        row_step = grid.row_steps(table)
        first = row_step[table.first_rows]
        counts = np.maximum(last - first, 0)
        subject, step = expand_ranges(first + 1, counts)
        # `of_row` counts the periods that have ended by each row.
        of_row = (np.cumsum(counts) - counts)[table.subject] + np.minimum(
            row_step - first[table.subject], counts[table.subject]
        )
        low = row_step.min()
        width = max(row_step.max(), last.max()) - low + 1
        row = np.searchsorted(table.subject * width + row_step, subject * width + step, side="right") - 1
        values = formula.values(table)
        after = formula.values(table, after=True)
        later = row_step[row] < step
        for alias in values:
            values[alias] = values[alias][row]
            values[alias][later] = after[alias][row[later]]
        if formula.time_alias is not None:
            values[formula.time_alias] = grid.origin + grid.width * step
        return cls(subject, step, values, of_row)

    def spans(self, followup: FollowUp, since_last_visit: bool) -> RiskSets:
        """Give the periods that each visit's subject had to survive."""
        table, visits = followup.table, followup.visits
        subject = table.subject[visits]
        first = self.of_row[table.first_rows[subject]]
        if since_last_visit:
            first[1:] = np.where(np.diff(subject) == 0, self.of_row[visits[:-1]], first[1:])
        return RiskSets(first, self.of_row[visits], len(self.step))


@dataclass(frozen=True)
class SurvivalWeighting:
    """The fitted hazard of death. It is part of saved models, so it holds no rows."""

    design: Design
    grid: Grid
    steps: IntArray
    log_baseline: FloatArray
    center: FloatArray
    coef: FloatArray
    covariance: FloatArray
    since_last_visit: bool

    def at_visits(self, followup: FollowUp) -> FloatArray:
        """Give each visit's weight."""
        table = followup.table
        periods = _Periods.of(
            table, self.design.formula, self.grid, self.grid.row_steps(table)[table.last_rows]
        )
        used = np.flatnonzero(np.isin(periods.step, self.steps))
        linear = (self.design.evaluate(periods.values, used) - self.center) @ self.coef
        hazard = np.zeros(len(periods.step))
        hazard[used] = np.exp(linear + self.log_baseline[np.searchsorted(self.steps, periods.step[used])])
        return np.exp(periods.spans(followup, self.since_last_visit).over_intervals(hazard))


@dataclass(frozen=True)
class FittedSurvivalWeights:
    """The training visits' weights, and how their estimation carries into a later equation."""

    rule: SurvivalWeighting
    values: FloatArray
    model: GroupedHazard
    solution: Solution
    spans: RiskSets
    used: IntArray
    subject: IntArray
    n_subjects: int

    def carried(self, scores: FloatArray) -> FloatArray:
        """Give what each subject adds to an equation through the hazard, from the visits' weighted terms."""
        # log w = Σ μ over the visit's periods, so ∂U/∂log μ is μ times the terms of the visits that follow.
        derivative = self.spans.at_times(scores)[self.used] * self.model.hazard(self.solution.params)[:, None]
        return sum_by_group(self.model.carried(self.solution, derivative), self.subject, self.n_subjects)


def fit_survival_weights(
    followup: FollowUp, formula: Formula, event_col: Hashable, *, since_last_visit: bool
) -> FittedSurvivalWeights:
    """Fit the hazard of the deaths that `event_col` marks at the end of follow-up."""
    table, grid = followup.table, Grid.of(followup.table)
    row_step, dies = grid.row_steps(table), _read_deaths(table, event_col)
    # A subject who was seen at the time of death survived that step.
    seen = row_step[table.first_rows].copy()
    np.maximum.at(seen, table.subject[followup.visits], row_step[followup.visits])
    end = grid.steps(followup.end)
    last = np.where(dies, np.maximum(np.ceil(end), seen + 1), np.ceil(end))
    horizon = row_step[followup.visits].max()  # later deaths change no weight
    periods = _Periods.of(table, formula, grid, np.minimum(last, horizon).astype(np.int64))
    died = dies[periods.subject] & (periods.step == last[periods.subject])
    share = np.where(dies[periods.subject], 1.0, np.minimum(end[periods.subject] - periods.step + 1, 1))
    steps = np.intersect1d(periods.step[died], periods.step[~died])
    if len(steps) == 0:
        raise ValueError(
            f"The event column {event_col!r} marks no death before the last visit, so there is no survival "
            "model to fit. Leave out survival_formula."
        )
    _warn_if_unlagged(table, formula, row_step, np.where(dies & (last <= horizon), last, -1))

    used = np.flatnonzero(np.isin(periods.step, steps))
    design = without_time_trend(Design.learn(formula, periods.values, used, intercept=False))
    matrix = design.evaluate(periods.values, used)
    step = np.searchsorted(steps, periods.step[used])
    scaling = Scaling.of(matrix, baseline=True)
    model = GroupedHazard(scaling.apply(matrix), step, len(steps), died[used], share[used])
    within = (
        model.covariates
        - (sum_by_group(model.covariates, step, len(steps)) / np.bincount(step)[:, None])[step]
    )
    refuse_dependent(
        dependent_columns(within.T @ within / len(used)), design.names, formula.argument, len(used)
    )
    solution = model.solve()
    names = [f"time {grid.origin + grid.width * k:g}" for k in steps] + design.names
    warn_unconverged(solution, names, "survival model")

    subject = periods.subject[used]
    on_coef = sum_by_group(model.coefficient_influence(solution), subject, table.n_subjects) / scaling.scale
    baseline = solution.params[: len(steps)]
    coef = solution.params[len(steps) :] / scaling.scale
    rule = SurvivalWeighting(
        design, grid, steps, baseline, scaling.center, coef, sandwich(on_coef), since_last_visit
    )
    hazard = np.zeros(len(periods.step))
    hazard[used] = model.hazard(solution.params)
    spans = periods.spans(followup, since_last_visit)
    weights = np.exp(spans.over_intervals(hazard))
    return FittedSurvivalWeights(rule, weights, model, solution, spans, used, subject, table.n_subjects)


def _read_deaths(table: VisitTable, event_col: Hashable) -> BoolArray:
    values = table.columns[event_col]
    if (bad := (values != 0) & (values != 1)).any():
        raise ValueError(
            f"The event column {event_col!r} holds {messages.some(np.unique(values[bad]))} in "
            f"{table.describe(bad)}. Use 1 or True if follow-up ended in death, and 0 or False if not."
        )
    return table.per_subject(values, f"The event column {event_col!r}") == 1


def _warn_if_unlagged(
    table: VisitTable, formula: Formula, row_step: IntArray, fatal_step: FloatArray
) -> None:
    """Warn about columns that the survivors of a step bring up to date and the dying do not."""
    recorded = (row_step == fatal_step[table.subject]).sum() == (fatal_step >= 0).sum()
    names = [
        variable.label
        for alias, variable in formula.variables.items()
        if variable.kind == "column" and alias != formula.time_alias
        if not recorded and table.changes(table.columns[variable.column]).any()
    ]
    if names:
        messages.warn(
            f"survival_formula uses {messages.some(names)}, whose value for a step is known only for those "
            f"who survive it, which biases the weights. Write lag({names[0]}), or give each subject who died "
            "a row with a missing y for their last step."
        )
