"""From fitted hazards to cumulative hazards and incidences."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, batches, expand_ranges
from visitwise._numerics.compiled.kernels import kernel
from visitwise._numerics.hazards.forecast_exposure import (
    BATCH_POINTS,
    HazardTermProvider,
    batch_points,
    make_batch,
    probe,
)
from visitwise._numerics.hazards.forecast_moments import ForecastMoments
from visitwise._numerics.hazards.panels import Panels
from visitwise._numerics.hazards.risk_sets import RiskSets, running_total
from visitwise._numerics.memory import require_memory


@dataclass(frozen=True)
class Hazards:
    """One hazard for each cause; part of saved models.

    `coef` is (n_causes, n_terms), and `increments` (n_times, n_causes). The baseline's clock was watched
    from `start` to `end`. With strata, the k-th has the times ``bounds[k] : bounds[k + 1]``, and was watched over
    ``spans[k]``.
    """

    panels: Panels
    coef: FloatArray
    increments: FloatArray
    start: float
    end: float
    bounds: IntArray | None = None
    spans: FloatArray | None = None

    def stratum(self, k: int) -> "Hazards":
        """Give one stratum's hazards, which `cumulative` needs."""
        if self.bounds is None or self.spans is None:
            return self
        first, stop = self.bounds[k : k + 2]
        return Hazards(self.panels.part(first, stop), self.coef, self.increments[first:stop], *self.spans[k])

    @property
    def recent_rates(self) -> FloatArray:
        """The rate at which each baseline goes on."""
        return np.array(
            [recent_rate(self.panels.times, own, self.start, self.end) for own in self.increments.T]
        )

    def relative(self, terms: ForecastMoments) -> FloatArray:
        """Give exp(η) for each cause. The cap keeps sums finite where the risk is 1 anyway."""
        return np.exp(np.minimum(np.column_stack([terms.log_hazard(coef) for coef in self.coef]), 500.0))

    def cumulative(
        self,
        provider: HazardTermProvider,
        owner: IntArray,
        start: FloatArray,
        stop: FloatArray,
        until: FloatArray,
        *,
        step: float,
        slack: float,
        refine: bool = False,
    ) -> FloatArray:
        """Integrate the hazards of intervals (start, stop] up to the sorted times `until` of their owners.

        An event within `slack` after any of these times counts as on it. Past `end` the baselines go on at their
        recent rates, and the relative hazard is taken at the middle of each `step`.
        With `refine`, the panels are checked on these intervals too. The result is (n_owners, n_until, n_causes).
        """
        times, n_times = self.panels.times, len(self.panels.times)
        at_once = batch_points(provider, 5 * BATCH_POINTS)
        growth = np.zeros((until.shape[0], until.shape[1] + 1, len(self.coef)))
        reach = np.minimum(stop, until[owner, -1]) + slack
        sets = RiskSets.of(start + slack, reach, times)
        panels = self.panels
        for coef in self.coef if refine else ():
            panels = panels.refine(sets, partial(probe, provider, coef), np.inf, provider.tolerance)
        total = running_total(panels.spread(self.increments))
        passed = np.searchsorted(times, until + slack, side="right").astype(float)
        for part in batches(panels.cost(sets), at_once):
            batch = make_batch(provider, panels, sets, part)
            low = (batch.sets.first % n_times).astype(float)
            high = low + (batch.sets.last - batch.sets.first)
            relative = self.relative(batch.terms)
            _distribute(owner[batch.interval], low, high, relative, passed, total, batch.sets.first, growth)

        begin = np.maximum(start, self.end)
        n_steps = np.where(reach > begin + 2 * slack, np.ceil((reach - begin) / step), 0)
        require_horizon(n_steps.max(initial=0) * (12 + 4 * provider.n_terms))
        n_steps = n_steps.astype(np.int64)
        for part in batches(n_steps, at_once) if n_steps.any() else []:
            interval, k = expand_ranges(np.zeros_like(n_steps[part]), n_steps[part])
            interval += part.start
            low = begin[interval] + k * step
            high = np.minimum(low + step, stop[interval])
            rates = self.relative(provider.terms(interval, (low + high) / 2)) * self.recent_rates
            _distribute(owner[interval], low, high, rates, np.ascontiguousarray(until), total[:0], k, growth)
        # Interpolation can undershoot by its tolerance.
        return np.cumsum(np.maximum(growth[:, :-1], 0), axis=1)


def require_horizon(n_values: float) -> None:
    """Refuse a horizon so long that one subject's steps up to it need too much memory."""
    advice = (
        "Check that the horizon, or times, is in the unit of the time column; or fit with a longer horizon."
    )
    require_memory(n_values, "The steps up to this horizon", advice)


def recent_rate(times: FloatArray, increments: FloatArray, start: float, end: float) -> float:
    """Give a baseline's mean rate from before the last fifth of its event times, or the last five, to `end`."""
    own = np.flatnonzero(increments)
    n_recent = max(5, len(own) // 5)
    since = times[own[-n_recent - 1]] if len(own) > n_recent else start
    return float(increments[own[-n_recent:]].sum() / (end - since))


def incidence(at_steps: FloatArray, at_times: FloatArray, step: IntArray, cause: int) -> FloatArray:
    """Combine cumulative hazards into one cause's cumulative incidence.

    `at_steps` holds them on a fine grid that starts at zero, `at_times` at the times wanted, and `step`
    is the last grid point at or before each of those. Those who leave within a step are shared out in
    proportion to the hazards, so the incidences and exp(−ΣH) add up to 1.
    """

    def leaving(before: FloatArray, after: FloatArray) -> FloatArray:
        growth = np.maximum(after - before, 0)
        total = growth.sum(axis=2)
        return (
            np.exp(-before.sum(axis=2)) * -np.expm1(-total) * growth[:, :, cause] / np.maximum(total, 1e-300)
        )

    by_step = running_total(leaving(at_steps[:, :-1], at_steps[:, 1:]).T).T
    return by_step[:, step] + leaving(at_steps[:, step], at_times)


def cumulative_hazards(incidences: FloatArray, steps: FloatArray, times: FloatArray) -> FloatArray:
    """Undo `incidence`: from all causes' incidences at `steps` and then at `times`, give the hazards at `times`."""
    at_steps, at_times = incidences[:, : len(steps)], incidences[:, len(steps) :]
    step = np.searchsorted(steps, times, side="right") - 1

    def growth(before: FloatArray, after: FloatArray) -> FloatArray:
        leaving = np.maximum(after - before, 0)
        hazard = np.subtract(*(np.log(np.maximum(1 - risks.sum(axis=2), 1e-15)) for risks in (before, after)))
        return leaving * (np.maximum(hazard, 0) / np.maximum(leaving.sum(axis=2), 1e-300))[:, :, None]

    by_step = np.cumsum(growth(at_steps[:, np.r_[0, : at_steps.shape[1] - 1]], at_steps), axis=1)
    return by_step[:, step] + growth(at_steps[:, step], at_times)


@kernel(allocates=False)
def _distribute(
    owner: IntArray,
    low: FloatArray,
    high: FloatArray,
    weights: FloatArray,
    edges: FloatArray,
    total: FloatArray,
    first: IntArray,
    growth: FloatArray,
) -> None:
    """Add to ``growth[owner, j]`` each point's share of (low, high] that lies between edges j − 1 and j.

    A share is the growth of `total`, where `low` is at row `first`; without rows, it is the length.
    """
    for i in range(len(owner)):
        own = owner[i]
        j, beyond = 0, edges.shape[1]
        while j < beyond:
            middle = (j + beyond) // 2
            if edges[own, middle] > low[i]:
                beyond = middle
            else:
                j = middle + 1
        done = low[i]
        while done < high[i] and j < edges.shape[1]:
            reach = min(edges[own, j], high[i])
            for cause in range(weights.shape[1]):
                share = reach - done
                if len(total):
                    share = (
                        total[first[i] + int(reach - low[i]), cause]
                        - total[first[i] + int(done - low[i]), cause]
                    )
                growth[own, j, cause] += weights[i, cause] * share
            done = reach
            j += 1
