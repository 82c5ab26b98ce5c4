"""Sums over pooled intervals, against the sums over every interval and time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.terms_in_time.panel_tree import PanelTree
from visitwise._numerics.visits.pooled_tree import LastVisits, PooledTree, Pools


def intervals(n_times, n_intervals):
    """Two groups with terms of their own. A tenth begin well after their last visit, as when a covariate changes."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 1, n_times))
    visit = rng.integers(n_intervals // 2, size=n_intervals)
    first = visit + 1 + (rng.random(n_intervals) < 0.1) * rng.integers(300, size=n_intervals)
    last = np.minimum(first + 1 + rng.exponential(n_times / 2, n_intervals).astype(int), n_times)
    group = rng.integers(2, size=n_intervals)

    def terms_since(source, last_visit):
        def terms(index, time, within):
            gap = time - last_visit[index]
            with np.errstate(all="ignore"):
                return np.column_stack([np.log(gap), group[source[index]] * np.sqrt(gap)])

        return terms

    return RiskSets(first, last, n_times), times, LastVisits(times[visit], group, terms_since)


def tree_of(sets, times, visits):
    return PooledTree(sets, times, visits, Pools(sets, times, visits))


@pytest.mark.parametrize(
    ("coef", "undoes_pools"), [((0.0, 0.0), False), ((0.4, -0.5), False), ((-3.0, 1.0), True)]
)
def test_the_sums_are_those_over_every_interval_and_time(coef, undoes_pools):
    sets, times, visits = intervals(8000, 600)
    tree, coef = tree_of(sets, times, visits), np.array(coef)
    before = tree.n_pooled.sum()
    assert np.count_nonzero(tree.n_pooled) > 100
    tree.refine(coef)
    assert (tree.n_pooled.sum() < before) == undoes_pools

    rng = np.random.default_rng(1)
    factors, by_time = rng.uniform(0.5, 2, (600, 2)), rng.uniform(0, 1, 8000)
    totals, sums, squares = np.zeros((8000, 4)), np.zeros((600, 3)), np.zeros((2, 2))
    terms = visits.terms_since(np.arange(600), visits.time)
    for row, i in enumerate(tree.order):
        at = np.arange(sets.first[i], sets.last[i])
        moving = terms(np.full(len(at), i), times[at], True)
        rate = np.exp(moving @ coef)
        totals[at] += rate[:, None] * np.c_[np.tile(factors[row], (len(at), 1)), factors[row, 0] * moving]
        sums[row] = (rate * by_time[at]) @ np.c_[np.ones(len(at)), moving]
        squares += factors[row, 0] * (moving.T * rate * by_time[at]) @ moving

    found_totals = tree.totals(coef, factors)
    found_sums, found_squares = tree.moments(coef, factors[:, 0].copy(), by_time)
    assert_allclose(found_squares, squares, rtol=1e-5)
    for found, exact in [(found_totals, totals), (found_sums, sums)]:
        # A short stretch may have a larger error, so the tolerance is for the mean, as a share of each row's Σ r.
        rows = exact[:, 0] > 0
        assert (np.abs(found - exact)[rows] / exact[rows, :1]).mean(axis=0).max() < 1e-5


def test_with_pools_ten_times_the_times_add_few_points():
    def points(tree):
        return sum(stretches.at_nodes.size for level in tree for stretches in level.batches)

    def alone(sets, times, visits):
        return PanelTree(sets, times, visits.terms_since(np.arange(len(sets.first)), visits.time))

    small, large = intervals(10_000, 2000), intervals(100_000, 2000)
    assert (
        points(tree_of(*large)) - points(tree_of(*small))
        < (points(alone(*large)) - points(alone(*small))) / 4
    )
