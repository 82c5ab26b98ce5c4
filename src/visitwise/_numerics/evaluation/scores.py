"""Scores of predicted risks at one landmark, in O(n log n).

A case has the event of interest inside the window. Everyone else whose status is known is a control,
those with a competing event included. A score that the data cannot give is NaN.
"""

from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.kernels import kernel
from visitwise._numerics.evaluation.censoring import KaplanMeierWindow, Window


class Estimate(NamedTuple):
    """A score, and each subject's first-order share of its error. The shares add up to zero."""

    value: float
    influence: FloatArray

    @classmethod
    def undefined(cls, n_subjects: int) -> "Estimate":
        """Stand for a score that the data cannot give."""
        return cls(np.nan, np.full(n_subjects, np.nan))

    @property
    def se(self) -> float:
        """The standard error, for risks that are taken as given."""
        n = len(self.influence)
        return float(np.sqrt(self.influence @ self.influence * n / (n - 1))) if n > 1 else np.nan


def brier(window: Window, risk: FloatArray, cause: int) -> Estimate:
    """Estimate the mean of (case − risk)²."""
    return weighted_mean(window, (window.cases(cause) - risk) ** 2)


def weighted_mean(window: Window, values: FloatArray) -> Estimate:
    """Estimate the mean of values that are known only for those who are not censored within the window."""
    if not window.followed:
        return Estimate.undefined(len(window))
    terms = window.weights() * values
    total = window.sample_weight.sum()
    value = float(terms.sum() / total)
    return Estimate(value, (window.influence(terms) - value * window.sample_weight) / total)


def observed_incidence(window: Window, cause: int) -> float:
    """Estimate the share of cases. With Kaplan-Meier weights this is the Aalen-Johansen estimate."""
    return float(np.average(window.cases(cause), weights=window.weights())) if window.followed else np.nan


def null_brier(window: Window, cause: int) -> Estimate:
    """Score the prediction that gives everyone the incidence."""
    # The incidence minimises the score, so its own error has no first-order effect.
    return brier(window, np.full(len(window), observed_incidence(window, cause)), cause)


def brier_skill(window: Window, risk: FloatArray, cause: int) -> Estimate:
    """Estimate 1 − Brier / null Brier."""
    model, null = brier(window, risk, cause), null_brier(window, cause)
    if not null.value > 0:
        return Estimate.undefined(len(window))
    ratio = model.value / null.value
    return Estimate(1 - ratio, (ratio * null.influence - model.influence) / null.value)


def integration_times(horizon: float, n_times: int = 50) -> FloatArray:
    """Give the midpoints, in time since the landmark, at which `integrated_brier` needs the risks."""
    return horizon * (np.arange(n_times) + 0.5) / n_times


def integrated_brier(window: Window, curves: FloatArray, cause: int) -> float:
    """Average the Brier score over the horizons up to the window's. `curves` is (n_subjects, n_times)."""
    if not window.followed:
        return np.nan
    times = integration_times(window.horizon, curves.shape[1])
    sums = [
        window.weights(t) @ (window.cases(cause, t) - risk) ** 2
        for t, risk in zip(times, curves.T, strict=True)
    ]
    return float(np.mean(sums) / window.sample_weight.sum())


def auc(window: Window, risk: FloatArray, cause: int) -> Estimate:
    """Estimate the chance that a case has a higher risk than a control; a tie counts a half."""
    shares = _case_and_control_shares(window, cause)
    if shares is None:
        return Estimate.undefined(len(window))
    case, control = shares
    rank = np.unique(risk, return_inverse=True)[1]
    controls_below, cases_above = _weight_below(rank, control), 1 - _weight_below(rank, case)
    value = float(case @ controls_below)
    terms = case * (controls_below - value) + control * (cases_above - value)
    return Estimate(value, window.influence(terms))


def roc_curve(window: Window, risk: FloatArray, cause: int) -> tuple[FloatArray, ...] | None:
    """Give the false and true positive rates of the rule risk ≥ threshold, and the falling thresholds."""
    shares = _case_and_control_shares(window, cause)
    if shares is None:
        return None
    thresholds, rank = np.unique(risk, return_inverse=True)
    true, false = (np.r_[0.0, np.cumsum(np.bincount(rank, weights=share)[::-1])] for share in shares)
    return false / false[-1], true / true[-1], np.r_[np.inf, thresholds[::-1]]


def concordance(window: Window, risk: FloatArray, cause: int) -> float:
    """Estimate the chance that a case has a higher risk than someone who was not a case by that time.

    This is Uno's index, cut at the horizon, with Wolbers's pairs for competing causes.
    """
    weights, case = window.weights(), window.cases(cause)
    if not window.followed or not case.any():
        return np.nan
    rank = np.unique(risk, return_inverse=True)[1]
    # A censoring comes just after the events at its time.
    position = 2 * np.unique(window.time, return_inverse=True)[1] + (window.code == 0)
    partner: FloatArray
    if isinstance(window, KaplanMeierWindow):
        # Whoever is still there at a case's time had the same chance of that as the case.
        own, partner = case * weights * window.censoring_weights(), window.sample_weight
    else:
        # Each has a chance of their own, so only partners whose status is known keep the sum separable.
        own, partner = case * weights, weights
    later = _pair_sums(position, rank, own, partner)
    competing = (window.code > 0) & (window.code != cause)
    earlier = _pair_sums(competing - 2 * position, rank, case * weights, competing * weights)
    concordant, comparable = np.add(later, earlier)
    return float(concordant / comparable) if comparable > 0 else np.nan


def _case_and_control_shares(window: Window, cause: int) -> tuple[FloatArray, FloatArray] | None:
    weights, is_case = window.weights(), window.cases(cause)
    case, control = weights * is_case, weights * ~is_case
    if not (window.followed and case.any() and control.any()):
        return None
    return case / case.sum(), control / control.sum()


def _weight_below(rank: IntArray, weights: FloatArray) -> FloatArray:
    """Add up, for each subject, the weights of lower ranks and half of those of the same rank."""
    at_rank = np.bincount(rank, weights=weights)
    return (np.cumsum(at_rank) - at_rank / 2)[rank]


def _pair_sums(
    position: IntArray, rank: IntArray, own: FloatArray, partner: FloatArray
) -> tuple[float, float]:
    """Add up own[i] · partner[j] over position[j] > position[i]: where i ranks higher, and in all."""
    order = np.argsort(-position)
    return _sweep_pairs(position[order], rank[order], own[order], partner[order])


@kernel()
def _sweep_pairs(
    position: IntArray, rank: IntArray, own: FloatArray, partner: FloatArray
) -> tuple[float, float]:
    # A Fenwick tree holds the weights of the partners passed so far, by rank.
    n = len(rank)
    tree, at_rank = np.zeros(n + 1), np.zeros(n)
    concordant = comparable = passed = 0.0
    j = 0
    for i in range(n):
        while position[j] > position[i]:
            passed += partner[j]
            at_rank[rank[j]] += partner[j]
            node = rank[j] + 1
            while node <= n:
                tree[node] += partner[j]
                node += node & -node
            j += 1
        below, node = at_rank[rank[i]] / 2, rank[i]
        while node > 0:
            below += tree[node]
            node -= node & -node
        concordant += own[i] * below
        comparable += own[i] * passed
    return concordant, comparable
