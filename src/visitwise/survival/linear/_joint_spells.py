"""Lay out a table's follow-up for the joint likelihood: points in time, and the hazard's terms at them."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, expand_ranges
from visitwise._numerics.joint.likelihood import Points, Spells, Visits
from visitwise._tables import messages
from visitwise._tables.visits import VisitTable
from visitwise.survival.linear._terms import FormulaTerms, PlainTerms, TermSettings
from visitwise.trajectories._forecaster import Forecaster
from visitwise.trajectories._path import ForecastPath
from visitwise.trajectories.gaussian._process import FittedProcess

_NUMBER = re.compile(r"(?<![\w.])\d+\.?\d*")


@dataclass(frozen=True)
class Timeline:
    """When training's follow-up began and ended, and the baseline's knots between. A piece includes its end.

    The random effects are normal among those who are alive at `origin`.
    """

    start: float
    origin: float
    knots: FloatArray
    end: float

    def cumulative(self, rates: FloatArray, time: FloatArray) -> FloatArray:
        """Integrate the causes' rates, (n_causes, n_pieces), up to each time. The causes are a new last axis."""
        edges = np.r_[self.start, self.knots, np.inf]
        return np.clip(time[..., None] - edges[:-1], 0, np.diff(edges)) @ rates.T


class Stretches(NamedTuple):
    """Stretches of time in which a spell holds one row's values."""

    spell: IntArray
    row: IntArray
    low: FloatArray
    high: FloatArray


class _MeanTerms(Forecaster):
    """Forecasts that are the terms of the markers' mean times `coef`."""

    def __init__(self, process: FittedProcess, table: VisitTable, coef: FloatArray) -> None:
        super().__init__(process, table)
        self.coef = coef

    def at(self, params: FloatArray) -> Self:
        """Stay as they are, since no parameter enters."""
        return self

    def forecast(
        self, rows: IntArray, time: FloatArray, *, variance: bool = False, before: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Give the forecasts, which have no variance."""
        return self._design(rows, time) @ self.coef, np.zeros((len(rows), 0))


def marks_of_terms(settings: TermSettings, process: FittedProcess) -> tuple[FloatArray, FloatArray]:
    """Mark each term's marker, and its kind of forecast among those in use."""
    formula, d = settings.formula, len(process.markers)
    if formula is None:
        marker = np.eye(len(settings.names(process)), d)
        return marker, marker.sum(axis=1, keepdims=True)
    by_kind = np.column_stack(
        [formula.marker_of_terms(settings.design, (kind,)) for kind in _kinds(settings)]
    )
    return 1.0 * (by_kind.max(axis=1)[:, None] == np.arange(d)), 1.0 * (by_kind >= 0)


def _kinds(settings: TermSettings) -> list[str]:
    return sorted(set(settings.formula.kinds() if settings.formula else ()) or {"value"})


class SpellMaker:
    """Makes the spells of one table."""

    def __init__(
        self, settings: TermSettings, process: FittedProcess, table: VisitTable, timeline: Timeline
    ) -> None:
        self.settings, self.process, self.table, self.timeline = settings, process, table, timeline
        n_terms = process.space.n_terms
        self.histories = process.histories(table)
        self.means = _MeanTerms(process, table, np.eye(n_terms))
        self.path = ForecastPath(self.means)
        at_zero = _MeanTerms(process, table, np.zeros((n_terms, len(process.markers))))
        self.terms = settings.provider(at_zero, np.arange(table.n_rows), np.zeros(table.n_rows))
        self.marker, self.kind = marks_of_terms(settings, process)
        self.changes, self.edges = self._changes(), self._edges()

    def spells(
        self, last: IntArray, begin: FloatArray, stop: FloatArray, events: FloatArray, measured: IntArray
    ) -> Spells:
        """Follow subjects from `begin` to `stop`, on their rows up to `last`.

        `events` marks how each spell ends, (n, n_causes). The first `measured` of its subject's rows give measurements.
        """
        table, n = self.table, len(last)
        first = table.offsets[table.subject[last]]
        spell, row = expand_ranges(first, last + 1 - first)
        spell, row = spell[self.changes[row]], row[self.changes[row]]
        low = np.where(row == first[spell], -np.inf, table.time[row])
        high = np.minimum(np.where(np.diff(spell, append=n) > 0, np.inf, np.roll(low, -1)), stop[spell])
        owner, time, length = self._integrate(
            Stretches(spell, row, np.maximum(low, begin[spell]), high), n_points=4
        )

        ended = np.flatnonzero(events.any(axis=1))
        spell = np.r_[spell[owner], ended]
        order = np.argsort(spell, kind="stable")
        factor = self._terms(last, np.maximum(stop, self.timeline.start))[1]
        row, time = np.r_[row[owner], last[ended]], np.r_[time, stop[ended]]
        length = np.pad(length, (0, len(ended)))
        return Spells(
            self._visits(*expand_ranges(first, measured)),
            self._points(spell[order], row[order], time[order], length[order], factor),
            np.pad(events[ended], [(len(owner), 0), (0, 0)])[order],
            factor,
            factor[:, :, None, None]
            * np.tensordot(self._lines(first), self.kind, (1, 1)).transpose(0, 3, 1, 2),
        )

    def future(self, spells: Spells, last: IntArray, edges: FloatArray) -> tuple[Points, IntArray]:
        """Give points between each spell's `edges`, (n, n_cells + 1), with the last row's values, and their cells."""
        spell, cell = np.indices(edges[:, 1:].shape).reshape(2, -1)
        cells = Stretches(spell, last[spell], edges[:, :-1].ravel(), edges[:, 1:].ravel())
        owner, time, length = self._integrate(cells, n_points=2)
        return self._points(spell[owner], cells.row[owner], time, length, spells.factor), cell[owner]

    def _changes(self) -> BoolArray:
        """Mark the subjects' first rows, and those at which a covariate changes."""
        terms = self.terms
        assert isinstance(terms, PlainTerms | FormulaTerms)
        held = terms.values if isinstance(terms, PlainTerms) else terms.variables.held
        changes = np.zeros(self.table.n_rows, dtype=bool)
        changes[self.table.first_rows] = True
        for design, values in [(self.process.design, self.means.values_after), (self.settings.design, held)]:
            for alias in values.keys() - {design.formula.time_alias}:
                changes |= self.table.changes(values[alias])
        return changes

    def _edges(self) -> FloatArray:
        """Give the times between which the log hazard is close to a straight line, and changes little."""
        start, span = self.timeline.start, self.timeline.end - self.timeline.start
        designs = self.process.design, self.settings.design
        functions = [name for own in designs for name in np.array(own.names)[own.uses_time] if "(" in name]
        if not functions:
            return np.union1d(self.timeline.knots, start + span * np.arange(1, 41) / 4)
        # A function of time may bend or jump at a number that it names, and be steep at the start, as a root is.
        named = [float(number) for name in functions for number in _NUMBER.findall(name)]
        shares = np.r_[0.5 ** np.arange(1, 7), np.arange(1, 321)] / 32
        return np.unique(np.r_[self.timeline.knots, named, start + span * shares])

    def _integrate(self, stretches: Stretches, n_points: int) -> tuple[IntArray, FloatArray, FloatArray]:
        """Cut stretches at the edges, and give Gauss-Legendre points: their stretch, time and weight."""
        low, high = np.maximum(stretches.low, self.timeline.start), stretches.high
        first = np.searchsorted(self.edges, low, "right")
        owner, edge = expand_ranges(
            first, np.where(high > low, np.searchsorted(self.edges, high) + 1 - first, 0)
        )
        edges = np.r_[-np.inf, self.edges, np.inf]
        low, high = np.maximum(low[owner], edges[edge]), np.minimum(high[owner], edges[edge + 1])
        places, weights = np.polynomial.legendre.leggauss(n_points)
        half = (high - low)[:, None] / 2
        return (
            np.repeat(owner, n_points),
            (low[:, None] + half * (1 + places)).ravel(),
            (half * weights).ravel(),
        )

    def _terms(self, row: IntArray, time: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give the terms if all markers were at their centre, and what a standard deviation more would add."""
        terms, process = self.terms, self.process
        if not isinstance(terms, FormulaTerms):
            return terms.terms(row, time).mean, np.broadcast_to(self.kind[:, 0], (len(row), terms.n_terms))
        values, _ = terms.variables.at(row, np.zeros(len(row)), time)
        forecasts = terms.formula.forecasts.items()
        raised = {alias: values[alias] + process.marker_scaling.scale[k] for alias, (_, k) in forecasts}
        base, moved = (
            self.settings.scaling.apply(terms.design.evaluate(own, np.arange(len(row))))
            for own in (values, values | raised)
        )
        return base, moved - base

    def _points(
        self, spell: IntArray, row: IntArray, time: FloatArray, length: FloatArray, factor: FloatArray
    ) -> Points:
        base, own = self._terms(row, time)
        varies = ~np.isclose(own, factor[spell], rtol=1e-7, atol=1e-9).all(axis=0)
        if varies.any():
            raise ValueError(
                "method='joint' needs a marker's effect to stay the same within a subject, and in "
                f"{messages.some(np.array(self.terms.names)[varies])} it changes over time. "
                "Use method='expected-hazard', or multiply markers only by columns that are constant."
            )
        of_kind: dict[str, Any] = {
            "value": lambda row, time: self.means.forecast(row, time)[0],
            "slope": self.path.slope,
            "average": self.path.average,
        }
        features = np.hstack([base, *(of_kind[kind](row, time) for kind in _kinds(self.settings))])
        piece = np.searchsorted(self.timeline.knots, time)
        return Points(
            spell, self.process.standard_time(time), length / self.process.time_scale, piece, features
        )

    def _lines(self, first: IntArray) -> FloatArray:
        """Give each kind of forecast's slope and intercept in a random intercept and slope, (n, n_kinds, 2, 2)."""
        average = np.tile([[0, 0.5], [1, 0]], (len(first), 1, 1))
        average[:, 1, 1] = self.histories.time[first] / 2
        of_kind: dict[str, Any] = {
            "value": [[0, 1], [1, 0]],
            "slope": [[0, 0], [0, 1 / self.process.time_scale]],
            "average": average,
        }
        return np.stack(
            [np.broadcast_to(of_kind[kind], (len(first), 2, 2)) for kind in _kinds(self.settings)], 1
        )

    def _visits(self, spell: IntArray, row: IntArray) -> Visits:
        markers = self.histories.markers[row]
        basis = np.column_stack([np.ones(len(row)), self.histories.time[row]])
        return Visits(
            spell, basis, self.histories.design[row], np.nan_to_num(markers), 1.0 * ~np.isnan(markers)
        )
