import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.pipeline import make_pipeline

from visitwise import GapTimeRegressor
from visitwise.datasets import make_gap_times
from visitwise.plots import GapResidualDisplay


@pytest.mark.parametrize(("noise", "fits"), [("normal", True), ("exponential", False)])
def test_the_curve_follows_the_assumed_distribution_only_when_that_is_true(noise, fits):
    X, y = make_gap_times(1500, followup=50, followup_sd=20, distribution=noise, random_state=0)
    model = GapTimeRegressor("bmi", time_scale="identity").fit(X, y)
    figure, axes = plt.subplots(1, 2)
    display = GapResidualDisplay.from_estimator(make_pipeline(model), X, y, ax=axes)
    plt.close(figure)
    assert display.figure_ is figure
    points = np.c_[model.predict(X), model.residuals(X, y)]
    assert_allclose(axes[0].collections[0].get_offsets(), points[y["event"]])
    assert_allclose(axes[0].collections[1].get_offsets(), points[~y["event"]])
    (steps, curve), (grid, assumed) = (line.get_data() for line in axes[1].lines)
    assert_allclose(assumed, stats.norm.sf(grid))
    assert (np.abs(curve - stats.norm.sf(steps)).max() < 0.03) == fits
