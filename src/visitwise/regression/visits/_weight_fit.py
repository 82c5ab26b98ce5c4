"""Inverse-intensity weights: exp(δ'X − γ'Z − φY), capped at a quantile and scaled to a mean of one.

Treatment weights multiply them after the scaling, and it is then the product that is capped.
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._numerics.visits.log_weights import LogWeights, effective_sample_size, log_mean, log_quantile
from visitwise._tables.columns import Column
from visitwise._tables.followup import FollowUp
from visitwise.regression.visits._rate_fit import LogRate, Rates
from visitwise.regression.visits._tilt import Tilt
from visitwise.regression.visits._treatment import FittedPropensity, Propensity


@dataclass(frozen=True)
class Weighting:
    """The rule that gives a visit its weight. It is part of saved models, so it holds no rows."""

    rate: LogRate | None = None
    stabilizer: LogRate | None = None
    log_cap: float = np.inf
    log_mean: float = 0.0
    tilt: Tilt | None = None
    propensity: Propensity | None = None

    @property
    def columns(self) -> list[Column]:
        """The columns that the weights need."""
        columns = [column for part in (self.rate, self.stabilizer) if part for column in part.design.columns]
        return columns + (self.propensity.columns if self.propensity else [])

    def log_ratio(self, followup: FollowUp) -> FloatArray:
        """Give δ'X − γ'Z − φY at the visits after the start."""
        values = np.zeros(len(followup.events)) if self.tilt is None else self.tilt.log_weights(followup)
        for sign, part in ((-1, self.rate), (1, self.stabilizer)):
            if part is not None:
                values += sign * part.at(followup.table, followup.events)
        return values

    def calibrated(self, followup: FollowUp, log_ratio: FloatArray, truncate: float | None) -> "Weighting":
        """Take the cap and the mean from some visits, whose `log_ratio` is given."""
        if self.propensity is None:
            cap = np.inf if truncate is None else log_quantile(log_ratio, truncate)
            return replace(self, log_cap=cap, log_mean=log_mean(np.minimum(log_ratio, cap)))
        rule = replace(self, log_mean=log_mean(log_ratio))
        return (
            rule
            if truncate is None
            else replace(rule, log_cap=log_quantile(rule._uncapped(followup)[0], truncate))
        )

    def at_visits(self, followup: FollowUp) -> FloatArray:
        """Give each visit's weight."""
        return np.exp(np.minimum(*self._uncapped(followup)))

    def _uncapped(self, followup: FollowUp) -> tuple[FloatArray, FloatArray | float]:
        """Give each visit's log weight before the cap, and the log of its cap."""
        values = _with_baseline(self.log_ratio(followup) - self.log_mean, followup)
        if self.propensity is None:
            return values, _with_baseline(
                np.full(len(followup.events), self.log_cap - self.log_mean), followup
            )
        table = followup.table
        return values + self.propensity.log_weights(table)[table.subject[followup.visits]], self.log_cap

    def report(self, followup: FollowUp) -> Bunch:
        """Give the weights in the user's order, with what sums them up."""
        values, cap = self._uncapped(followup)
        weights = np.exp(np.minimum(values, cap))
        by_row = np.full(followup.table.n_rows, np.nan)
        by_row[followup.visits] = weights
        return Bunch(
            weights=by_row[followup.table.user_rows],
            effective_sample_size=effective_sample_size(weights),
            n_visits=len(weights),
            n_truncated=int((values > cap + 1e-12).sum()),
        )


@dataclass(frozen=True)
class FittedWeights:
    """The training visits' weights, and how their estimation carries into a later equation.

    `estimated` holds those of the visits that are marked `is_estimated`.
    """

    rule: Weighting
    values: FloatArray
    is_estimated: BoolArray
    estimated: LogWeights | None = None

    def earlier(self, scores: FloatArray) -> list[tuple[FloatArray, FloatArray]]:
        """Give `influence` its earlier stages, from each visit's weighted term of the equation."""
        if self.estimated is None:
            return []
        scores = scores if self.is_estimated.all() else scores[self.is_estimated]
        return [(scores.T @ self.estimated.gradient, self.estimated.influence)]


def fit_weights(
    followup: FollowUp,
    rates: Rates | None,
    stabilizer: Rates | None = None,
    truncate: float | None = None,
    tilt: Tilt | None = None,
    propensity: FittedPropensity | None = None,
) -> FittedWeights:
    """Turn fitted rates, a tilt and a propensity into weights. Without any they are all one."""
    rule = Weighting(
        rates.log_rate if rates else None, stabilizer.log_rate if stabilizer else None, tilt=tilt
    )
    if rates is None and tilt is None and propensity is None:
        return FittedWeights(rule, np.ones(len(followup.visits)), followup.is_event)
    log_weights = _log_ratio(followup, rates, stabilizer, tilt)
    log_cap = np.inf
    shift = 0.0
    if truncate is not None and propensity is None:
        log_weights, log_cap = log_weights.truncate(truncate)
    if rates or tilt:
        log_weights, shift = log_weights.normalize()
    if propensity is None:
        values = np.exp(_with_baseline(log_weights.values, followup))
        return FittedWeights(
            replace(rule, log_cap=log_cap, log_mean=shift), values, followup.is_event, log_weights
        )

    subject = followup.table.subject[followup.visits]
    by_subject = propensity.log_weights
    product = LogWeights(
        _with_baseline(log_weights.values, followup) + by_subject.values[subject],
        np.hstack([_with_baseline(log_weights.gradient, followup), by_subject.gradient[subject]]),
        np.hstack([log_weights.influence, by_subject.influence]),
        subject,
    )
    if truncate is not None:
        product, log_cap = product.truncate(truncate)
    rule = replace(rule, log_cap=log_cap, log_mean=shift, propensity=propensity.rule)
    return FittedWeights(rule, np.exp(product.values), np.ones(len(subject), dtype=bool), product)


def _log_ratio(
    followup: FollowUp, rates: Rates | None, stabilizer: Rates | None, tilt: Tilt | None
) -> LogWeights:
    """Give δ'X − γ'Z − φY at the visits after the start. φ is assumed, so it adds no uncertainty."""
    table = followup.table
    parts = [(sign, part) for sign, part in ((-1, rates), (1, stabilizer)) if part]
    gradient = np.hstack(
        [
            np.zeros((len(followup.events), 0)),
            *(sign * part.cox.likelihood.covariates for sign, part in parts),
        ]
    )
    values = gradient @ np.concatenate([np.zeros(0), *(part.cox.solution.params for _, part in parts)])
    return LogWeights(
        values if tilt is None else values + tilt.log_weights(followup),
        gradient,
        np.hstack([np.zeros((table.n_subjects, 0)), *(part.influence for _, part in parts)]),
        table.subject[followup.events],
    )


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
    padded = np.zeros((len(followup.visits), *log_weights.shape[1:]))
    padded[followup.is_event] = log_weights
    return padded
