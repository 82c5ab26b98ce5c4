"""Inverse-intensity weights: exp(δ'X − γ'Z), capped at a quantile and scaled to a mean of one."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._numerics.visits.log_weights import LogWeights, effective_sample_size, log_mean, log_quantile
from visitwise.regression.visits._rate_fit import LogRate, Rates
from visitwise.tables.columns import Column
from visitwise.tables.followup import FollowUp


@dataclass(frozen=True)
class Weighting:
    """The rule that gives a visit its weight. It is part of saved models, so it holds no rows."""

    rate: LogRate | None = None
    stabilizer: LogRate | None = None
    log_cap: float = np.inf
    log_mean: float = 0.0

    @property
    def columns(self) -> list[Column]:
        """The columns that the weights need."""
        return [column for part in (self.rate, self.stabilizer) if part for column in part.design.columns]

    def log_ratio(self, followup: FollowUp) -> FloatArray:
        """Give δ'X − γ'Z at the visits after the start."""
        values = np.zeros(len(followup.events))
        for sign, part in ((-1, self.rate), (1, self.stabilizer)):
            if part is not None:
                values += sign * part.at(followup.table, followup.events)
        return values

    def calibrated(self, log_ratio: FloatArray, truncate: float | None) -> "Weighting":
        """Take the cap and the mean from some visits' `log_ratio`."""
        cap = np.inf if truncate is None else log_quantile(log_ratio, truncate)
        return replace(self, log_cap=cap, log_mean=log_mean(np.minimum(log_ratio, cap)))

    def at_visits(self, followup: FollowUp) -> FloatArray:
        """Give each visit's weight."""
        return _with_baseline(np.minimum(self.log_ratio(followup), self.log_cap) - self.log_mean, followup)

    def report(self, followup: FollowUp) -> Bunch:
        """Give the weights in the user's order, with what sums them up."""
        weights = self.at_visits(followup)
        by_row = np.full(followup.table.n_rows, np.nan)
        by_row[followup.visits] = weights
        return Bunch(
            weights=by_row[followup.table.user_rows],
            effective_sample_size=effective_sample_size(weights),
            n_visits=len(weights),
            n_truncated=int((self.log_ratio(followup) > self.log_cap + 1e-12).sum()),
        )


@dataclass(frozen=True)
class FittedWeights:
    """The training visits' weights, and how their estimation carries into a later equation."""

    rule: Weighting
    values: FloatArray
    is_event: BoolArray
    estimated: LogWeights | None = None

    def earlier(self, scores: FloatArray) -> list[tuple[FloatArray, FloatArray]]:
        """Give `influence` its earlier stages, from each visit's weighted term of the equation."""
        if self.estimated is None:
            return []
        at_events = scores if self.is_event.all() else scores[self.is_event]
        return [(at_events.T @ self.estimated.gradient, self.estimated.influence)]


def fit_weights(
    followup: FollowUp, rates: Rates | None, stabilizer: Rates | None = None, truncate: float | None = None
) -> FittedWeights:
    """Turn fitted rates into weights. Without `rates` they are all one."""
    if rates is None:
        return FittedWeights(Weighting(), np.ones(len(followup.visits)), followup.is_event)
    parts = [(-1, rates)] + ([(1, stabilizer)] if stabilizer else [])
    gradient = np.hstack([sign * part.cox.likelihood.covariates for sign, part in parts])
    log_weights = LogWeights(
        gradient @ np.concatenate([part.cox.solution.params for _, part in parts]),
        gradient,
        np.hstack([part.influence for _, part in parts]),
        followup.table.subject[followup.events],
    )
    log_cap = np.inf
    if truncate is not None:
        log_weights, log_cap = log_weights.truncate(truncate)
    log_weights, shift = log_weights.normalize()
    rule = Weighting(rates.log_rate, stabilizer.log_rate if stabilizer else None, log_cap, shift)
    return FittedWeights(rule, _with_baseline(log_weights.values, followup), followup.is_event, log_weights)


def check_truncate(truncate: Any) -> None:
    """Raise an error unless `truncate` is None or an upper quantile."""
    valid = isinstance(truncate, Real) and not isinstance(truncate, bool) and 0.5 <= float(truncate) <= 1
    if truncate is not None and not valid:
        raise ValueError(
            "truncate is the quantile at which weights are capped: None, or a number from 0.5 to 1 such "
            f"as 0.99; got {truncate!r}."
        )


def _with_baseline(log_weights: FloatArray, followup: FollowUp) -> FloatArray:
    # Everyone has a baseline visit whatever their covariates, so it gets the mean weight.
    weights = np.ones(len(followup.visits))
    weights[followup.is_event] = np.exp(log_weights)
    return weights
