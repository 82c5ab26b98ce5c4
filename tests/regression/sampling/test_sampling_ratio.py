import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, TargetEncoder

from visitwise import SequentialOffsetRegressor, sampling_ratio_from_counts, sampling_ratio_sensitivity
from visitwise.datasets import make_sampled_subjects
from visitwise.model_selection import SubjectKFold
from visitwise.plots import SamplingRatioDisplay

MODEL = SequentialOffsetRegressor(["x", "time"], auxiliary_col="z", sampling_ratio="ratio", family="poisson")


@pytest.fixture(scope="module")
def sample():
    X, y = make_sampled_subjects(150, random_state=0)
    order = np.random.default_rng(0).permutation(len(y))
    return X.iloc[order].drop(columns="probability"), y[order]


def test_the_adhd_studys_counts_give_its_ratios():
    assert round(sampling_ratio_from_counts(25, 21, prevalence=0.05), 1) == 22.6
    referred, others = pd.Series({"girls": 25, "boys": 113}), pd.Series({"boys": 96, "girls": 21})
    ratios = sampling_ratio_from_counts(referred, others, prevalence=pd.Series({"boys": 0.15, "girls": 0.05}))
    assert ratios.round(1).to_dict() == {"girls": 22.6, "boys": 6.7}
    assert sampling_ratio_from_counts(referred, others, prevalence={"boys": 0.15, "girls": 0.05}).equals(
        ratios
    )


@pytest.mark.parametrize(
    ("counts", "prevalence", "message"),
    [
        ((25, 21), 5, "prevalence must be between 0 and 1"),
        ((25, 0), 0.05, "n_negative must be a positive count"),
        (([1, 2], [1, 2, 3]), 0.05, r"one for each stratum; they hold \[2, 3, 1\]"),
        ((np.nan, 21), 0.05, "n_positive must be a positive count"),
        ((pd.Series({"a": 1}), pd.Series({"b": 1})), 0.05, "different strata"),
    ],
)
def test_impossible_counts_are_refused(counts, prevalence, message):
    with pytest.raises(ValueError, match=message):
        sampling_ratio_from_counts(*counts, prevalence=prevalence)


@pytest.mark.parametrize("options", [{}, {"sampling_ratio": 2.5}, {"formula": None}])
@pytest.mark.parametrize("one_stratum", [False, True])
def test_each_block_of_the_table_is_a_refit_with_the_changed_ratio(sample, options, one_stratum):
    X, y = sample
    model, where = clone(MODEL).set_params(**options), X["x"] == 1 if one_stratum else None
    table = sampling_ratio_sensitivity(model, X, y, factors=[3, 1], where=where, level=0.9)
    assert not hasattr(model, "coef_") and X.shape[1] == 5
    pd.testing.assert_frame_equal(table.loc[1.0], model.fit(X, y).summary(level=0.9))
    ratio = options.get("sampling_ratio", X["ratio"]) * (3 ** X["x"] if one_stratum else 3)
    changed = model.set_params(sampling_ratio="ratio").fit(X.assign(ratio=ratio), y)
    pd.testing.assert_frame_equal(table.loc[3.0], changed.summary(level=0.9))


def test_a_search_over_a_pipeline_is_unwrapped(sample):
    X, y = sample
    pipeline = make_pipeline(FunctionTransformer(lambda X: X.assign(x=2 * X["x"])), MODEL)
    search = GridSearchCV(pipeline, {}, cv=SubjectKFold(2)).fit(X, y)
    expected = sampling_ratio_sensitivity(MODEL, X.assign(x=2 * X["x"]), y, factors=[2])
    for estimator in (pipeline, search):
        pd.testing.assert_frame_equal(sampling_ratio_sensitivity(estimator, X, y, factors=[2]), expected)


def test_a_factor_of_one_gives_the_fit_of_a_pipeline_that_cross_fits(sample):
    encode = make_column_transformer(
        (TargetEncoder(target_type="continuous", cv=KFold(3)), ["x"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    pipeline = make_pipeline(encode.set_output(transform="pandas"), clone(MODEL)).fit(*sample)
    table = sampling_ratio_sensitivity(pipeline, *sample, factors=[1])
    pd.testing.assert_frame_equal(table.loc[1.0], pipeline[-1].summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": [0, 1]}, "positive numbers"),
        ({"factors": 2}, "a list"),
        ({"where": [True]}, "for each row"),
    ],
)
def test_bad_ranges_are_refused(sample, options, message):
    with pytest.raises(ValueError, match=message):
        sampling_ratio_sensitivity(MODEL, *sample, **options)


def test_the_plot_draws_the_table(sample):
    figure, axes = plt.subplots(1, 2)
    display = SamplingRatioDisplay.from_estimator(
        MODEL, *sample, factors=[0.5, 2], terms=["time", "x"], ax=axes
    )
    assert display.figure_ is figure
    for panel, term in zip(axes, ["time", "x"], strict=True):
        rows = display.table.xs(term, level="term")
        assert_allclose(panel.lines[0].get_xydata(), np.column_stack([[0.5, 2], rows["coef"]]))
        band = panel.collections[0].get_paths()[0].vertices[:, 1]
        assert_allclose([band.min(), band.max()], [rows["ci_low"].min(), rows["ci_high"].max()])
    plt.close(figure)
