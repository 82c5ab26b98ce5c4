"""The fitted rates of `MultiStatePredictor`. They are part of saved models."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, batches
from visitwise._numerics.compiled.kernels import map_threads
from visitwise._numerics.hazards.incidence import Hazards, cumulative_hazards, require_horizon
from visitwise._numerics.hazards.occupancy import Occupancy, Steps, occupancy
from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise.survival._prediction.record import STEPS, HazardModel, Query
from visitwise.survival.linear._terms import HazardTerms, TermSettings
from visitwise.survival.states._paths import UNKNOWN, StateColumns, final_label
from visitwise.trajectories._forecaster import Trajectories

# A batch's cumulative rates are about this many numbers, which the processor's cache can hold.
_BATCH_VALUES = 1_000_000


class Rates(NamedTuple):
    """The rates from one state to some `targets`, among the living and final states or `COUNT`.

    The strata of `hazards` are the states at the landmark that are listed in `strata`. Any other has rate 0.
    """

    source: int
    targets: IntArray
    strata: IntArray
    hazards: Hazards


@dataclass(frozen=True)
class StateHazard(HazardModel):
    """`finals` are y's codes. `followed` is how long training saw each state at the landmark; 0 if it never did."""

    horizon: float
    paths: StateColumns
    finals: IntArray
    terms: TermSettings
    rates: list[Rates]
    followed: FloatArray

    @property
    def watched(self) -> float:  # type: ignore[override]
        """How long after a landmark training saw the rates."""
        return float(self.followed.max())

    @property
    def state_col(self) -> Hashable | None:  # type: ignore[override]
        """The column of states."""
        return self.paths.state_col

    @property
    def states(self) -> list[Any]:
        """The living states, and then the final ones."""
        return [*self.paths.labels, *map(final_label, self.finals.tolist())]

    def columns(self, process: Trajectories) -> list[Column]:
        """List the columns to read."""
        return process.columns + self.terms.columns + self.paths.columns

    def terms_in_time(self) -> list[str]:
        """Name the terms in the time or the landmark."""
        return self.terms.in_time

    def blind_spots(self, query: Query, reach: float) -> list[str]:
        """Describe the predictions from a state that is unknown, or that training did not follow so far."""
        first = self.paths.states(query.forecaster.table)[query.row]
        found = []
        if n_unknown := int(np.sum(first == UNKNOWN)):
            found.append(
                f"{messages.count(n_unknown, 'prediction')} are NaN, as the subject has no known state by then."
            )
        followed = np.r_[self.followed, np.inf][first]
        for unseen, what in [
            (
                followed == 0,
                "in which training had nobody at a landmark, so they have no rates and stay there",
            ),
            (
                (followed > 0) & (followed < 0.99 * min(reach, self.watched)),
                "from which training followed nobody so far, so the rates go on as they recently were",
            ),
        ]:
            if unseen.any():
                labels = messages.some(self.paths.labels[k] for k in np.unique(first[unseen]))
                found.append(
                    f"{messages.count(unseen.sum(), 'prediction')} of {len(first):,} start in the state {labels}, "
                    f"{what}. Fit with landmarks that cover the times of prediction."
                )
        return found

    def occupancy(self, query: Query, times: FloatArray, slack: float) -> Occupancy:
        """Follow each subject to some times since the start. One without a known state gets NaN."""
        require_horizon(times.max() / self.horizon * STEPS * (10 + 4 * self._n_rates))
        wanted, position = np.unique(times, return_inverse=True)
        steps, n_states = Steps.of(wanted, self.horizon / STEPS), len(self.states)
        shape = len(query.row), len(wanted), n_states
        out = Occupancy(np.full(shape, np.nan), np.full(shape, np.nan), np.full(shape[:2], np.nan))
        if len(query.row):
            first = self.paths.states(query.forecaster.table)[query.row]
            terms = self.terms.provider(query.forecaster, query.row, query.start)
            cost = len(steps.times) * self._n_rates
            groups = [np.flatnonzero(first == state) for state in range(len(self.paths.labels))]
            parts = [own[part] for own in groups for part in batches(np.full(len(own), cost), _BATCH_VALUES)]
            results = map_threads(
                lambda own: self._follow(first[own[0]], terms.of_intervals(own), steps, slack), parts
            )
            for own, result in zip(parts, results, strict=True):
                for whole, values in zip(out, result, strict=True):
                    whole[own] = values
        return Occupancy(*(values[:, position] for values in out))

    def cumulative(self, query: Query, times: FloatArray, slack: float) -> FloatArray:
        """Give the cumulative hazards that have the final states' probabilities as their incidences."""
        if len(self.finals) == 0:
            messages.warn(
                "y had no final events in training, so their risk is 0. Use predict_states or predict_count."
            )
            return np.zeros((len(query.row), len(times), 1))
        steps = self.horizon / STEPS * np.arange(int(times.max() / self.horizon * STEPS) + 1)
        steps = steps if len(self.finals) > 1 else steps[:1]
        risks = self.occupancy(query, np.r_[steps, times], slack).probability[:, :, -len(self.finals) :]
        return cumulative_hazards(risks, steps, times)

    @property
    def _n_rates(self) -> int:
        return sum(len(own.targets) for own in self.rates)

    def _follow(self, first: int, terms: HazardTerms, steps: Steps, slack: float) -> Occupancy:
        n = len(terms.row)
        rates = [own for own in self.rates if first in own.strata]
        parts = [
            own.hazards.stratum(own.strata.tolist().index(first)).cumulative(
                terms,
                np.arange(n),
                np.zeros(n),
                np.full(n, np.inf),
                np.tile(steps.times, (n, 1)),
                step=self.horizon / 64,
                slack=slack,
                refine=self.terms.shift(terms.forecaster.process),
            )
            for own in rates
        ]
        source = np.array([own.source for own in rates for _ in own.targets], dtype=np.int64)
        target = np.array([target for own in rates for target in own.targets], dtype=np.int64)
        cumulative = np.concatenate([np.zeros((n, len(steps.times), 0)), *parts], axis=2)
        return occupancy(int(first), len(self.states), source, target, cumulative, steps)
