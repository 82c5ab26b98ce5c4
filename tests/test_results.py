import numpy as np
import pytest
from all_estimators import SETUPS, make_cohort
from scipy import stats


@pytest.fixture(scope="module")
def model():
    return SETUPS["SamplingWeightedGEE"]("I(x**2) + group").fit(*make_cohort("number"))


def test_a_wald_test_of_one_term_is_the_summarys_test(model):
    assert model.wald_test("I(x**2)")["p_value"] == pytest.approx(model.summary().loc["I(x ** 2)", "p_value"])


def test_a_factors_name_tests_all_of_its_levels(model):
    distance = model.coef_[2:] - [1, 2]
    statistic = distance @ np.linalg.solve(model.covariance_[2:, 2:], distance)
    assert model.wald_test("group", value=[1, 2]).tolist() == pytest.approx(
        [statistic, 2, stats.chi2.sf(statistic, 2)]
    )
    with pytest.raises(ValueError, match="no term 'sex'"):
        model.wald_test("sex")


def test_intervals_have_the_level_asked_for(model):
    table = model.summary(level=0.9)
    assert (table["ci_high"] - table["coef"]).tolist() == pytest.approx((1.6448536 * table["se"]).tolist())
