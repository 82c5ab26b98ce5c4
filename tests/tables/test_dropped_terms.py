"""A formula drops no term, and uses no other row, without saying so."""

import pytest

from visitwise import SamplingWeightedGEE
from visitwise.datasets import load_pbc

pytestmark = pytest.mark.filterwarnings("error")
X, _ = load_pbc(return_X_y=True)


def fit(formula):
    return SamplingWeightedGEE(formula).fit(X.assign(one=1), X["albumin"])


@pytest.mark.parametrize(
    "formula",
    [
        "age + age**2",
        "age^2",
        "(age) ** 3",
        "age * age",
        "age + age:time:age",
        "log(age)**2",
        "(time + age^2):sex",
    ],
)
def test_a_power_that_is_read_as_crossing_is_named(formula):
    with pytest.warns(UserWarning, match=r"is no power.*Write I\((log\(age\)|age)\*\*\d\)"):
        fit(formula)


def test_a_difference_that_is_read_as_removal_is_named():
    with pytest.warns(UserWarning, match=r"'- age' removes a term.*I\(\.\.\. - age\)"):
        fit("time - age")


@pytest.mark.parametrize(
    ("formula", "n_terms"),
    [
        ("I(age**2)", 2),
        ("(age + time)**2", 4),
        ("{age**2}", 2),
        ("age * time - age", 3),
        ("age - 1", 1),
        ("Q('age')", 2),
    ],
)
def test_formulas_that_mean_what_they_say_are_quiet(formula, n_terms):
    assert len(fit(formula).terms_) == n_terms


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(time - time[0])", "depends on other rows"),
        ("I(time - time[5])", "depends on other rows"),
        ("np.cumsum(time)", "depends on other rows"),
        ("I(time / log(age).size)", "depends on other rows|failed|not a column"),
        ("age + C(one)", r"'C\(one\)' of formula is constant"),
        (".", "List the columns"),
        ("time | id", "no random effects"),
    ],
)
def test_terms_that_cannot_mean_what_they_say_are_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula)
