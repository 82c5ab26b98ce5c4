import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression
from visit_cohorts import lagged_cohort

from visitwise import IntensityWeightedGLM, MultipleOutputationRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
OPTIONS = {"formula": "arm", "visit_formula": "arm + lag(y)", "end_of_followup": 6}
X, Y = lagged_cohort(400)
Y = Y["a"]


def test_many_outputations_give_the_weighted_fit_and_its_errors():
    expected = IntensityWeightedGLM(**OPTIONS).fit(X, Y).summary(known_weights=True)
    model = MultipleOutputationRegressor(
        IntensityWeightedGLM(), pass_keys=True, n_outputations=100, random_state=0, **OPTIONS
    )
    table = model.fit(X, Y).summary()
    assert (np.abs(table["coef"] - expected["coef"]) < 0.25 * expected["se"]).all()
    assert_allclose(table["se"], expected["se"], rtol=0.1)


def test_a_plain_regressor_gets_mean_coefficients_but_no_errors():
    model = MultipleOutputationRegressor(LinearRegression(), random_state=0, **OPTIONS).fit(X, Y)
    assert model.terms_ == ["Intercept", "arm"]
    assert_allclose(model.predict(X), model.coef_[0] + model.coef_[1] * X["arm"])
    with pytest.raises(AttributeError, match="subject_bootstrap"):
        model.summary()


def test_one_seed_fixes_the_thinning_and_an_unseeded_learner():
    def predictions(seed):
        forest = ExtraTreesRegressor(2, max_depth=2)
        model = MultipleOutputationRegressor(forest, n_outputations=2, random_state=seed, **OPTIONS)
        return model.set_params(formula="arm + time").fit(X, Y).predict(X)

    assert (predictions(0) == predictions(0)).all()
    assert (predictions(0) != predictions(1)).any()


def test_a_weight_that_empties_the_copies_gets_a_warning():
    with pytest.warns(UserWarning, match="each copy keeps only.*truncate"):
        MultipleOutputationRegressor(LinearRegression(), random_state=0, **OPTIONS).fit(
            X, Y.where(X.index != 3, -12)
        )
