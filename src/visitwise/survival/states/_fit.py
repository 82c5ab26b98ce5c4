"""One Cox fit for the ways out of each state, and one for its recurrent events, stratified by the first state."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.hazards.occupancy import COUNT
from visitwise._numerics.sandwich import sandwich
from visitwise._tables import messages
from visitwise._tables.design import refuse_dependent
from visitwise.survival._data.risk_intervals import Intervals
from visitwise.survival._data.training import Training
from visitwise.survival.linear._cox_fit import Ending, RiskModel, fit_hazards
from visitwise.survival.linear._terms import HazardTerms
from visitwise.survival.states._hazard import Rates
from visitwise.survival.states._paths import COUNTED, UNKNOWN, StateColumns, final_label, split_windows

_FEWEST_SUBJECTS = 10


class RiskSet(NamedTuple):
    """The stretches in one state. A code is 1 more than the state that it leads to, or 1 for `counts` of events."""

    source: int
    intervals: Intervals
    first: IntArray
    counts: FloatArray | None


class Transitions(NamedTuple):
    """The training subjects' paths, and the stacked windows of those whose state is known."""

    data: Training
    paths: StateColumns
    finals: IntArray
    state: IntArray
    stack: Intervals

    @classmethod
    def of(cls, data: Training, paths: StateColumns) -> "Transitions":
        """Read the paths."""
        state, stack, code = paths.states(data.table), data.at_landmarks(), data.outcomes.code
        return cls(data, paths, np.unique(code[code > 0]), state, stack[state[stack.row] != UNKNOWN])

    @property
    def labels(self) -> list[Any]:
        """The names of the targets, of which `COUNT` is the last."""
        return [*self.paths.labels, *map(final_label, self.finals.tolist()), COUNTED]

    @property
    def followed(self) -> FloatArray:
        """How long each state at the landmark was followed."""
        longest = np.zeros(len(self.paths.labels))
        np.maximum.at(longest, self.state[self.stack.row], self.stack.stop)
        return longest

    def observed(self) -> IntArray:
        """Count the transitions and events of those at risk, over all of follow-up."""
        table, outcomes, n_living = self.data.table, self.data.outcomes, len(self.paths.labels)
        before = np.roll(self.state, 1)
        before[table.first_rows] = UNKNOWN
        at_risk = (before != UNKNOWN) & (table.time > self.data.entry[table.subject])
        numbers = np.zeros((n_living, len(self.labels)), dtype=np.int64)
        moved = at_risk & (before != self.state)
        np.add.at(numbers, (before[moved], self.state[moved]), 1)
        np.add.at(numbers, (before[at_risk], COUNT), self.paths.counts(table)[at_risk].astype(np.int64))
        last = self.state[table.last_rows]
        ended = (outcomes.code > 0) & (outcomes.time > self.data.entry) & (last != UNKNOWN)
        np.add.at(numbers, (last[ended], n_living + np.searchsorted(self.finals, outcomes.code[ended])), 1)
        return numbers

    def risk_sets(self) -> list[RiskSet]:
        """List those that have events, without their strata that have none."""
        found = []
        for own in self._all_risk_sets() if len(self.stack.row) else ():
            kept = np.isin(own.first, own.first[own.intervals.code > 0])
            if kept.any():
                counts = None if own.counts is None else own.counts[kept]
                found.append(RiskSet(own.source, own.intervals[kept], own.first[kept], counts))
        if not found:
            raise ValueError(
                "No transition or event falls within the horizon of a landmark, so there is nothing to fit. Check "
                "that horizon, landmarks and y's times are in the unit of the time column."
            )
        return found

    def _all_risk_sets(self) -> Iterator[RiskSet]:
        table, horizon, n_living = self.data.table, self.data.horizon, len(self.paths.labels)
        changes, counts = table.changes(self.state), self.paths.counts(table)
        stays = split_windows(self.stack, table, self.state, changes, horizon)
        final = (stays.intervals.code > 0) * (
            1 + n_living + np.searchsorted(self.finals, stays.intervals.code)
        )
        exits = replace(
            stays.intervals, code=np.where(stays.ends_at < 0, final, 1 + self.state[stays.ends_at])
        )
        waits = (
            split_windows(self.stack, table, self.state, changes | (counts > 0), horizon)
            if counts.any()
            else None
        )
        for source in range(n_living):
            own = stays.state == source
            yield RiskSet(source, exits[own], stays.first[own], None)
            if waits is not None:
                own = waits.state == source
                events = np.r_[counts, 0][waits.ends_at[own]]
                intervals = replace(waits.intervals[own], code=(events > 0).astype(np.int64))
                yield RiskSet(source, intervals, waits.first[own], events)


class RatesFit(NamedTuple):
    """The rates, and the estimates with their (from, to, term)."""

    rates: list[Rates]
    terms: list[tuple[Any, Any, str]]
    coef: FloatArray
    covariance: FloatArray
    n_iter: int


def fit_rates(
    transitions: Transitions,
    sets: list[RiskSet],
    terms: HazardTerms,
    process_influence: FloatArray,
    alpha: float,
) -> RatesFit:
    """Fit each risk set. `terms` are those of any intervals."""
    data, labels, followed = transitions.data, transitions.labels, transitions.followed
    n_subjects, n_terms = data.table.n_subjects, terms.n_terms
    rates, names, coef, influences, n_iter = [], [], [], [], 0
    rare, inestimable, always_flat = [], [], []
    for own in sets:
        intervals, source = own.intervals, labels[own.source]
        targets = intervals.causes - 1 if own.counts is None else np.array([COUNT])
        subject = data.table.subject[intervals.row]
        endings = {
            code: Ending(
                f"rate from {source!r} to {labels[target]!r}",
                has_terms=len(np.unique(subject[intervals.code == code])) >= _FEWEST_SUBJECTS,
            )
            for code, target in zip(intervals.causes.tolist(), targets, strict=True)
        }
        strata, stratum = np.unique(own.first, return_inverse=True)
        provider = terms.settings.provider(terms.forecaster, intervals.row, intervals.origin)
        weights = data.weights_of(intervals)
        model = RiskModel(provider, intervals, weights, stratum, np.arange(n_subjects), True, own.counts)
        fit = fit_hazards(model, process_influence, endings, alpha=alpha)
        # While anyone is followed from the first state, a state that nobody is in has no events, and so rate 0.
        spans = np.column_stack([np.zeros(len(strata)), followed[strata]])
        rates.append(Rates(own.source, targets, strata, replace(fit.hazards, spans=spans)))
        n_iter = max(n_iter, *(solution.n_iter for solution in fit.solutions))

        for k, (target, ending) in enumerate(zip(targets, endings.values(), strict=True)):
            kept = np.flatnonzero(fit.estimated[k])
            names += [(source, labels[target], terms.names[j]) for j in kept]
            coef.append((fit.hazards.coef[k] / terms.scale)[kept])
            if ending.has_terms:
                always_flat.append(fit.flat[k])
                # The default terms in the past are left out where they are constant, without a word.
                given = np.flatnonzero(~fit.estimated[k, : n_terms - len(terms.settings.added)])
                inestimable += [f"{terms.names[j]!r} in the {ending.name}" for j in given]
            elif n_terms:
                rare.append(f"from {source!r} to {labels[target]!r}")
        of_coef = np.hstack([values[:, :n_terms] / terms.scale for values in fit.influences[1:]])
        influences.append(of_coef[:, fit.estimated.ravel()])

    if inestimable:
        refuse_dependent(
            np.all(always_flat, axis=0), terms.names, "the rates, among those at risk,", n_subjects
        )
        messages.warn(
            f"These terms are constant or collinear among those at risk, and are left out: {'; '.join(inestimable)}."
        )
    if rare:
        messages.warn(
            f"Under {_FEWEST_SUBJECTS} subjects go {'; '.join(rare)} within the horizon of a landmark, so such a rate "
            "has no terms, and is the same for all. Merge rare states if that matters."
        )
    # Any rows beyond the subjects' stand for the first stage's error, and each fit has its own.
    covariance = sandwich(np.hstack([values[:n_subjects] for values in influences]))
    covariance += linalg.block_diag(*(sandwich(values[n_subjects:]) for values in influences))
    return RatesFit(rates, names, np.concatenate(coef), covariance, n_iter)
