import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from visitwise._numerics.hazards.panels import N_NODES, TOLERANCE, Panels
from visitwise._numerics.hazards.risk_sets import RiskSets


def make_problem(seed, n_times):
    """Intervals, some of them empty, whose log hazard decays from their start at a rate of their own."""
    rng = np.random.default_rng(seed)
    times, start = np.sort(rng.uniform(0, 10, n_times)), rng.uniform(-1, 11, 150)
    stop, size, rate = start + rng.exponential(2, 150), rng.normal(size=150), rng.uniform(0, 1, 150)

    def log_hazard(interval, time):
        return (size[interval] * np.exp(-rate[interval] * (time - start[interval])))[:, None]

    sets = RiskSets.of(start, stop, times)
    return (
        Panels.of(times, np.array([0, n_times]), N_NODES).refine(sets, log_hazard, np.inf),
        sets,
        log_hazard,
    )


@given(st.integers(0, 999), st.sampled_from([3, 200, 3000]))
def test_interpolated_risk_set_sums_are_within_the_tolerance_of_the_exact_ones(seed, n_times):
    panels, sets, log_hazard = make_problem(seed, n_times)
    points = panels.points(sets)
    interpolated = panels.gather(points.sets.at_times(np.exp(log_hazard(points.interval, points.time))))
    interval, index = np.nonzero(
        (sets.first[:, None] <= np.arange(n_times)) & (np.arange(n_times) < sets.last[:, None])
    )
    exact = np.bincount(index, np.exp(log_hazard(interval, panels.times[index]))[:, 0], n_times)
    assert_allclose(interpolated[:, 0], exact, rtol=TOLERANCE, atol=1e-12)
    assert_array_equal(panels.cost(sets), np.bincount(points.interval, minlength=150))


def test_ten_times_the_event_times_need_hardly_more_points():
    few, many = (panels.cost(sets).sum() for panels, sets, _ in (make_problem(0, n) for n in (2000, 20_000)))
    assert many < 1.2 * few
