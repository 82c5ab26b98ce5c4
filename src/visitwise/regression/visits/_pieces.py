"""Cut follow-up into pieces over which a formula's variables are constant.

A row's values hold from its own time on, and a lag takes them up just after it. So a piece starts
at a row where a column changes, or just after a row where a lag does.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, batches, expand_ranges
from visitwise._numerics.hazards.exposure import Block, Exposure
from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.scaling import Scaling
from visitwise._numerics.terms_in_time.interpolated_exposure import InterpolatedExposure
from visitwise._numerics.terms_in_time.panel_tree import PanelTree
from visitwise._tables import messages
from visitwise._tables.design import Design
from visitwise._tables.followup import FollowUp
from visitwise._tables.formula import Formula
from visitwise._tables.visits import comparable

# Terms in time are evaluated this many cells at once, and kept between sums up to so many numbers.
_BLOCK_CELLS = 200_000
_KEPT_VALUES = 20_000_000
# From about this many cells on, a fit takes minutes.
_SLOW_CELLS = 100_000_000
# Exact sums cost little up to this many cells, and no more than interpolation up to so many for each piece.
_EXACT_CELLS = 500_000
_EXACT_CELLS_PER_PIECE = 10
# Functions that never turn back, and others that have no jump.
_MONOTONE = {"I", "center", "exp", "expm1", "log", "log10", "log1p", "log2", "scale", "sqrt", "tanh"}
_SPLINES = {"bs", "cc", "cr", "cs", "poly"}
_CONTINUOUS = _MONOTONE | _SPLINES | {"abs", "clip", "cos", "maximum", "minimum", "power", "sin"}


@dataclass(frozen=True)
class Pieces:
    """Stretches of follow-up, each of which covers at least one of the `times`.

    Attributes
    ----------
    subject : ndarray of shape (n_pieces,)
    values : dict
        Each variable in each piece, by alias; the time is not among them.
    event_piece, event_time : ndarray of shape (n_events,)
        Where each visit lies among the pieces, and among the times.
    """

    ids: pd.Index
    subject: IntArray
    sets: RiskSets
    times: FloatArray
    values: dict[str, Any]
    event_piece: IntArray
    event_time: IntArray

    @classmethod
    def cut(cls, followup: FollowUp, formula: Formula, design: Design | None = None) -> "Pieces":
        """Cut where any variable changes, or only those that the columns of `design` use."""
        table = followup.table
        at, after = formula.values(table), formula.values(table, after=True)
        aliases = [alias for alias in formula.variables if alias != formula.time_alias]
        breaks = np.zeros((table.n_rows, 2), dtype=bool)
        breaks[table.first_rows, 0] = True
        for alias in aliases:
            if design is not None and not any(alias in source for source in design.sources):
                continue
            if formula.variables[alias].kind == "column":
                breaks[:, 0] |= table.changes(at[alias])
            else:
                breaks[:, 1] |= comparable(at[alias]) != comparable(after[alias])
        slots = np.flatnonzero(breaks)
        row, is_after = slots >> 1, (slots & 1).astype(bool)

        subject = table.subject[row]
        (before, exact), window = followup.position, followup.at_risk
        opens = np.r_[True, subject[1:] != subject[:-1]]
        first = np.where(opens, 0, before[row] + (is_after & exact[row]))
        first = np.clip(first, window.first[subject], window.last[subject])
        last = np.where(np.roll(opens, -1), window.last[subject], np.roll(first, -1))
        event_piece = np.cumsum(breaks)[2 * followup.events] - 1

        values = {alias: at[alias][row] for alias in aliases}
        for alias in aliases:
            if formula.variables[alias].kind != "column":
                values[alias][is_after] = after[alias][row[is_after]]
        sets = RiskSets(first, last, len(followup.times))
        pieces = cls(table.ids, subject, sets, followup.times, values, event_piece, before[followup.events])
        return pieces.select(first < last)

    def __len__(self) -> int:
        return len(self.subject)

    def describe(self, pieces: IntArray) -> str:
        """Say whose pieces these are, for a message."""
        return f"the follow-up of {messages.subjects(self.ids[self.subject[pieces]])}"

    def select(self, keep: BoolArray) -> "Pieces":
        """Keep some pieces, among them all that have a visit."""
        if keep.all():
            return self
        index = np.flatnonzero(keep)
        sets = RiskSets(self.sets.first[index], self.sets.last[index], self.sets.n_times)
        return self._take(index, sets, (np.cumsum(keep) - 1)[self.event_piece])

    def with_levels(self, design: Design) -> "Pieces":
        """Leave out pieces with a category that no visit has: its fitted rate of visits would be zero."""
        known = np.ones(len(self), dtype=bool)
        for alias, levels in design.levels.items():
            known &= self.values[alias].isin(levels)
        return self.select(known)

    def split(self, subject: IntArray, time: IntArray) -> "Pieces":
        """Also start a piece at each of these subjects' numbered times."""
        width = self.sets.n_times + 1
        old = self.subject * width + self.sets.first
        starts = np.sort(np.r_[old, subject * width + time], kind="stable")
        parent = np.searchsorted(old, starts, side="right") - 1
        ends = np.r_[self.subject * width + self.sets.last, 0][parent]
        ends[:-1] = np.minimum(ends[:-1], starts[1:])
        starts, ends, parent = (part[starts < ends] for part in (starts, ends, parent))
        events = self.subject[self.event_piece] * width + self.event_time
        sets = RiskSets(starts % width, ends % width, self.sets.n_times)
        return self._take(parent, sets, np.searchsorted(starts, events, side="right") - 1)

    def with_baseline(self, followup: FollowUp, formula: Formula) -> "Pieces":
        """Add a piece for each baseline visit. Those at one time form a risk set of their own.

        The events then are all of `followup.visits`, in that order.
        """
        table, is_event = followup.table, followup.is_event
        rows = followup.visits[~is_event]
        if len(rows) == 0:
            return self
        times, time = np.unique(table.time[rows], return_inverse=True)
        time += len(self.times)
        event_piece, event_time = np.empty((2, len(is_event)), dtype=np.int64)
        event_piece[is_event] = self.event_piece
        event_piece[~is_event] = len(self) + np.arange(len(rows))
        event_time[is_event] = self.event_time
        event_time[~is_event] = time
        at = formula.values(table)
        times = np.r_[self.times, times]
        return Pieces(
            self.ids,
            np.r_[self.subject, table.subject[rows]],
            RiskSets(np.r_[self.sets.first, time], np.r_[self.sets.last, time + 1], len(times)),
            times,
            {alias: _join(values, at[alias][rows]) for alias, values in self.values.items()},
            event_piece,
            event_time,
        )

    def learn(self, formula: Formula) -> Design:
        """Learn levels and knots from the visits and the pieces together."""
        index = np.r_[self.event_piece, np.arange(len(self))]
        values = {alias: values[index] for alias, values in self.values.items()}
        if formula.time_alias is not None:
            values[formula.time_alias] = np.r_[self.times[self.event_time], self._middle]
        return Design.learn(formula, values, intercept=False)

    def covariates(self, design: Design) -> tuple[FloatArray, FloatArray]:
        """Evaluate the terms in the middle of each piece, and at each visit."""
        middle = self._evaluate(design, np.arange(len(self)), self._middle)
        if design.uses_time.any():
            return middle, self._evaluate(design, self.event_piece, self.times[self.event_time])
        return middle, middle.take(self.event_piece, axis=0)

    def exposure(self, design: Design, scaling: Scaling, middle: FloatArray) -> Exposure:
        """Lay out the standardised terms for sums over risk sets; `middle` comes from `covariates`."""
        fixed = scaling.apply(middle)
        if not design.uses_time.any():
            return Exposure.of(fixed, self.sets)
        fixed[:, design.uses_time] = 0
        blocks = _MovingBlocks(self, design, scaling, fixed)
        n_cells = int(blocks.n_cells.sum())
        if n_cells > max(_EXACT_CELLS, _EXACT_CELLS_PER_PIECE * len(self)):
            if not (rough := _rough_terms(blocks.in_time)):
                tree = PanelTree(self.sets, self.times, blocks.terms)
                return InterpolatedExposure(
                    (), len(self), self.sets.n_times, fixed=fixed, moves=design.uses_time, tree=tree
                )
            if n_cells > _SLOW_CELLS:
                messages.warn(
                    f"The term {messages.some(rough)} of {design.formula.argument} may jump back and forth, so it "
                    f"cannot be interpolated and is evaluated {n_cells:,} times, which is slow. Write a band as two "
                    "steps, I(gap > a) + I(gap > b), or round the times, such as to whole days."
                )
        small = n_cells * (fixed.shape[1] + 1) <= _KEPT_VALUES
        return Exposure(list(blocks) if small else blocks, len(self), self.sets.n_times)

    @property
    def _middle(self) -> FloatArray:
        return self.times[(self.sets.first + self.sets.last - 1) // 2]

    def _evaluate(self, design: Design, index: IntArray, time: FloatArray, finite: bool = True) -> FloatArray:
        return design.evaluate(self.values, index, time, table=cast(Any, self), finite=finite)

    def _take(self, index: IntArray, sets: RiskSets, event_piece: IntArray) -> "Pieces":
        values = {alias: values[index] for alias, values in self.values.items()}
        return replace(self, subject=self.subject[index], sets=sets, values=values, event_piece=event_piece)


class _MovingBlocks:
    """Evaluates terms in time once for each time and each distinct value of their other variables."""

    def __init__(self, pieces: Pieces, design: Design, scaling: Scaling, fixed: FloatArray) -> None:
        self.pieces, self.design, self.scaling, self.fixed = pieces, design, scaling, fixed
        self.in_time = _terms_in_time(design)
        pattern = np.zeros(len(pieces), dtype=np.int64)
        for alias in sorted(frozenset().union(*self.in_time.sources) & set(pieces.values)):
            codes, found = pd.factorize(pieces.values[alias])
            pattern = pd.factorize(pattern * len(found) + codes)[0]
        self.order = np.argsort(pattern, kind="stable")
        self.n_members = np.bincount(pattern)
        self.offsets = np.r_[0, np.cumsum(self.n_members)]
        self.first = np.minimum.reduceat(pieces.sets.first[self.order], self.offsets[:-1])
        self.n_cells = np.maximum.reduceat(pieces.sets.last[self.order], self.offsets[:-1]) - self.first

    def terms(self, index: IntArray, time: FloatArray, finite: bool = True) -> FloatArray:
        """Give the standardised terms in time of some pieces, at a time for each."""
        moves = self.design.uses_time
        terms = self.pieces._evaluate(self.in_time, index, time, finite)
        return (terms - self.scaling.center[moves]) / self.scaling.scale[moves]

    def __iter__(self) -> Iterator[Block]:
        moves = self.design.uses_time
        sets = self.pieces.sets
        for chosen in batches(self.n_cells, _BLOCK_CELLS):
            first, n_cells = self.first[chosen], self.n_cells[chosen]
            owner, cell_time = expand_ranges(first, n_cells)
            example = self.order[self.offsets[chosen]][owner]
            moving = np.zeros((len(owner), len(moves)))
            moving[:, moves] = self.terms(example, self.pieces.times[cell_time])
            members = self.order[self.offsets[chosen.start] : self.offsets[chosen.stop]]
            shift = np.repeat(np.cumsum(n_cells) - n_cells - first, self.n_members[chosen])
            cells = RiskSets(sets.first[members] + shift, sets.last[members] + shift, len(owner))
            yield Block.of(members, self.fixed[members], cells, moving, cell_time)


def _terms_in_time(design: Design) -> Design:
    """Keep the columns that use the time. They are evaluated often, so formulaic is spared the others."""
    design = design.select(design.uses_time)
    if design.spec is None:
        return design
    names = [design.spec.column_names[column] for column in design.kept]
    terms = [part.term for part in design.spec.structure if set(part.columns) & set(names)]
    spec, used = design.spec.subset(terms), frozenset().union(*design.sources)
    variables = {alias: variable for alias, variable in design.formula.variables.items() if alias in used}
    kept = [spec.column_names.index(name) for name in names]
    return replace(design, formula=replace(design.formula, variables=variables), spec=spec, kept=kept)


def _rough_terms(design: Design) -> list[str]:
    """Name the terms in time that could jump and jump back between two checks of an interpolation, unseen.

    A single step is safe: the first and last time of a stretch lie on either side of it.
    """
    rough = []
    time = design.formula.time_alias
    for name, column in zip(design.names, design.kept, strict=True) if design.spec is not None else ():
        text = ":".join(part for part in design.spec.column_names[column].split(":") if time in part)
        functions = set(re.findall(r"(\w+)\(", text))
        n_steps = len(re.findall("[<>]", text))
        if n_steps:
            safe = n_steps == 1 and functions <= _MONOTONE | {"C"} and "**" not in text
            safe = safe and text.count(str(time)) == 1
        else:
            safe = functions <= _CONTINUOUS
        if not safe or re.search("%|//|==|!=", text):
            rough.append(name)
    return rough


def _join(head: Any, tail: Any) -> Any:
    joined = np.r_[comparable(head), comparable(tail)]
    return pd.Categorical.from_codes(joined, dtype=head.dtype) if isinstance(head, pd.Categorical) else joined
