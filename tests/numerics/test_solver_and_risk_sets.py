import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.solver import Evaluation, invert, solve


@given(st.integers(0, 999))
def test_risk_set_sums_equal_a_table_of_who_is_at_risk_when(seed):
    rng = np.random.default_rng(seed)
    start, times, values = rng.integers(0, 6, 30).astype(float), np.arange(1.0, 9), rng.normal(size=(30, 2))
    stop = start + rng.integers(0, 5, 30)
    sets, at_risk = RiskSets.of(start, stop, times), (start[:, None] < times) & (times <= stop[:, None])
    assert_allclose(sets.at_times(values), at_risk.T @ values, atol=1e-12)
    assert_allclose(sets.over_intervals(values[:8]), at_risk @ values[:8], atol=1e-12)


def test_a_huge_hazard_that_has_left_costs_later_sums_no_digits():
    sets = RiskSets.of(np.zeros(2), np.array([1.0, 3.0]), np.array([1.0, 2.0]))
    assert sets.at_times(np.array([1e20, 0.1]))[1] == 0.1


def test_damping_finds_a_root_that_plain_newton_overshoots():
    solution = solve(
        lambda x: Evaluation(-np.arctan(x - 1), np.diag(1 / (1 + (x - 1) ** 2))), np.array([5.0])
    )
    assert solution.converged
    assert_allclose(solution.params, 1)


def test_only_the_parameter_without_a_maximum_is_unsettled():
    def evaluate(x):
        return Evaluation(
            np.array([1 - x[0], np.exp(-x[1])]),
            np.diag([1, np.exp(-x[1])]),
            -((x[0] - 1) ** 2) / 2 - np.exp(-x[1]),
        )

    assert solve(evaluate, np.zeros(2)).unsettled.tolist() == [False, True]


@pytest.mark.parametrize("n_rows", [400, 100], ids=["definite", "singular"])
def test_a_large_matrix_has_the_same_inverse_as_a_small_one_would(n_rows):
    design = np.random.default_rng(0).normal(size=(n_rows, 120))
    design /= np.linalg.norm(design, axis=0)
    matrix = design.T @ design
    assert_allclose(invert(matrix, positive=True), np.linalg.pinv(matrix, rcond=1e-10), atol=1e-8)
