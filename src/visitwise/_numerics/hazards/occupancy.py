"""From cumulative rates to the probability of each state, the time in it, and the expected count of events.

Over a step, state j has the total rate D = Σₖ ΔAⱼₖ. The share exp(−D) of it stays, and the rest moves in proportion
to the ΔAⱼₖ, so no probability can turn negative. The count grows by Σⱼ pⱼ ΔRⱼ, with p as at the step's start.
"""

from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.compiled.kernels import kernel

# The target of a rate of recurrent events, which move nobody.
COUNT = -1


class Occupancy(NamedTuple):
    """By subject and time: each state's probability and the area under it so far, and the expected count."""

    probability: FloatArray
    time: FloatArray
    events: FloatArray


class Steps(NamedTuple):
    """Sorted `times` from 0 on. Those that are `whole` end a step; any other ends a part of one, and is left again.

    `slot` is each one's place in the results, or -1.
    """

    times: FloatArray
    whole: BoolArray
    slot: IntArray

    @classmethod
    def of(cls, wanted: FloatArray, step: float) -> "Steps":
        """Lay steps of one length up to some sorted and distinct times."""
        ends = step * np.arange(int(wanted[-1] / step) + 1)
        times = np.union1d(ends, wanted)
        slot = np.full(len(times), -1)
        slot[np.searchsorted(times, wanted)] = np.arange(len(wanted))
        return cls(times, np.isin(times, ends), slot)


def occupancy(
    first: int, n_states: int, source: IntArray, target: IntArray, cumulative: FloatArray, steps: Steps
) -> Occupancy:
    """Follow subjects who are all in the state `first` at time 0. `cumulative` is (n_subjects, n_times, n_rates)."""
    shape = len(cumulative), steps.slot.max() + 1, n_states
    out = Occupancy(np.empty(shape), np.empty(shape), np.empty(shape[:2]))
    _advance(first, source, target, cumulative, steps, np.empty((5, n_states)), out)
    return out


@kernel(allocates=False)
def _advance(
    first: int,
    source: IntArray,
    target: IntArray,
    cumulative: FloatArray,
    steps: Steps,
    scratch: FloatArray,
    out: Occupancy,
) -> None:
    before, after, area, total, moving = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    n_states = len(before)
    for i in range(len(cumulative)):
        rates = cumulative[i]
        for j in range(n_states):
            before[j], area[j] = j == first, 0.0
        count, start = 0.0, 0
        for end in range(len(steps.times)):
            more = 0.0
            for j in range(n_states):
                total[j] = 0.0
            for r in range(len(source)):
                if target[r] == COUNT:
                    more += before[source[r]] * (rates[end, r] - rates[start, r])
                else:
                    total[source[r]] += rates[end, r] - rates[start, r]
            for j in range(n_states):
                leaving = -before[j] * np.expm1(-total[j]) if total[j] > 0 else 0.0
                after[j] = before[j] - leaving
                moving[j] = leaving / total[j] if total[j] > 0 else 0.0
            for r in range(len(source)):
                if target[r] != COUNT:
                    after[target[r]] += moving[source[r]] * (rates[end, r] - rates[start, r])

            half, slot = (steps.times[end] - steps.times[start]) / 2, steps.slot[end]
            if slot >= 0:
                out.events[i, slot] = count + more
                for j in range(n_states):
                    out.probability[i, slot, j] = min(after[j], 1.0)
                    out.time[i, slot, j] = area[j] + half * (before[j] + after[j])
            if steps.whole[end]:
                count, start = count + more, end
                for j in range(n_states):
                    area[j] += half * (before[j] + after[j])
                    before[j] = after[j]
