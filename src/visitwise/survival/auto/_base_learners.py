"""The base learners. Each turns standardised features into a log relative hazard, and shares that out among them.

Each fit also gives every training row its score from a model that left out the row's fold of subjects.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, sum_by_group
from visitwise._numerics.compiled.kernels import on_new_thread, thread_count
from visitwise._numerics.hazards.cox import PartialLikelihood
from visitwise._numerics.hazards.empirical_bayes import pooled_cox, shrunken_cox
from visitwise._numerics.hazards.subdistribution import Subdistribution
from visitwise._numerics.solver import solve
from visitwise.survival._learning.scaling import round_to_bits, smoothed_abs, with_smoothed_abs
from visitwise.survival.auto._features import Layout

N_FOLDS = 5
_MOST_TREES = 1000
# The simple learner's kinds of feature, and their ridge penalties: a prior standard deviation of 1/4, and 1 for the
# drift with the landmark.
_SIMPLE = {"value": 16.0, "last": 16.0, "covariate": 16.0, "label": 16.0, "missing": 16.0, "landmark": 1.0}
# The pooled learner's prior standard deviations beside that of a term's column. Every other kind has `_MINOR`, and a
# smoothed absolute value that share of its feature's.
_SIZES = {"value": 1.0, "last": 1.0, "covariate": 1.4, "label": 1.4, "missing": 0.7, "landmark": 2.0}
_MINOR = 0.3
_CURVED = ("value", "last", "covariate", "landmark")
# Of a wide layout, the pooled learner keeps only these kinds and those in `_SIZES`.
_AMONG_MANY = ("mean", "recent mean", "change", "visits")


class TermLayout(NamedTuple):
    """Each term's kind of feature, the column that it comes from, and whether it is a smoothed absolute value."""

    kinds: Any
    sources: IntArray
    curved: BoolArray


class AdditiveSettings(NamedTuple):
    """An additive learner's terms and their prior.

    `choose` marks the features that are terms, and in a second row those whose smoothed absolute values are too. `fit`
    takes the terms' likelihood and the rows that an event is counted in, and gives the coefficients and the ridge.
    """

    choose: Callable[[Layout], BoolArray]
    fit: Callable[[PartialLikelihood, float, TermLayout], tuple[FloatArray, FloatArray]]


class TreeSettings(NamedTuple):
    """The learning rate, the rounds without a gain that end the boosting, and the most leaves of a tree."""

    rate: float
    patience: int
    most_leaves: int


@dataclass(frozen=True)
class Additive:
    """A sum of centred terms: some of the features, and perhaps their smoothed absolute values too."""

    features: IntArray
    bends: bool  # whether it has the absolute values; saved models fix the name
    mean: FloatArray
    coef: FloatArray

    def terms(self, z: FloatArray) -> FloatArray:
        """Give the terms."""
        return (with_smoothed_abs(z[:, self.features]) if self.bends else z[:, self.features]) - self.mean

    def score(self, z: FloatArray) -> FloatArray:
        """Give each row's score."""
        return self.terms(z) @ self.coef

    def shares(self, z: FloatArray) -> FloatArray:
        """Give each feature's part of the scores."""
        return sum_by_group(
            (self.terms(z) * self.coef).T, np.tile(self.features, 1 + self.bends), z.shape[1]
        ).T


@dataclass(frozen=True)
class Trees:
    """The mean of LightGBM's boosters, one for each fold that was left out. With too few events there are none.

    Every call into LightGBM is made `on_new_thread`, so that a process may fork at any time between them.
    """

    texts: list[str]  # they hold the trees alone, and no training rows

    def __getstate__(self) -> dict[str, Any]:
        return {"texts": self.texts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "boosters" in state:  # saved by 0.2.0
            state = {"texts": [on_new_thread(own.model_to_string, -1) for own in state["boosters"]]}
        self.__dict__.update(state)

    @cached_property
    def _boosters(self) -> list[Any]:
        import lightgbm

        return [lightgbm.Booster(model_str=text) for text in self.texts]

    def score(self, z: FloatArray) -> FloatArray:
        """Give each row's score."""
        return self._mean(z, np.zeros(len(z)), raw_score=True)

    def shares(self, z: FloatArray) -> FloatArray:
        """Give each feature's Shapley value, without the constant."""
        return self._mean(z, np.zeros((len(z), z.shape[1] + 1)), pred_contrib=True)[:, :-1]

    def _mean(self, z: FloatArray, total: FloatArray, **options: bool) -> FloatArray:
        inputs, n_threads = _tree_inputs(z), _threads(z)

        def add_up() -> FloatArray:
            for booster in self._boosters:
                total[...] += booster.predict(inputs, num_threads=n_threads, **options) / len(self.texts)
            return total

        return on_new_thread(add_up)


def _fit_simple(
    likelihood: PartialLikelihood, repeats: float, terms: TermLayout
) -> tuple[FloatArray, FloatArray]:
    ridge = repeats * np.array([_SIMPLE[kind] for kind in terms.kinds])
    return solve(replace(likelihood, ridge=ridge).evaluate, np.zeros(len(ridge))).params, ridge


def _fit_smooth(
    likelihood: PartialLikelihood, repeats: float, terms: TermLayout
) -> tuple[FloatArray, FloatArray]:
    return shrunken_cox(
        likelihood, repeats, 2 * np.unique(terms.kinds, return_inverse=True)[1] + terms.curved
    )


def _fit_pooled(
    likelihood: PartialLikelihood, repeats: float, terms: TermLayout
) -> tuple[FloatArray, FloatArray]:
    size = np.array([_SIZES.get(kind, _MINOR) for kind in terms.kinds]) * np.where(terms.curved, _MINOR, 1)
    return pooled_cox(likelihood, repeats, terms.sources, size)


def _simple_terms(layout: Layout) -> BoolArray:
    return np.array([np.isin(layout.kinds, [*_SIMPLE]), np.zeros(len(layout.kinds), dtype=bool)])


def _all_terms(layout: Layout) -> BoolArray:
    return np.ones((2, len(layout.kinds)), dtype=bool)


def _pooled_terms(layout: Layout) -> BoolArray:
    straight = np.isin(layout.kinds, [*_SIZES, *_AMONG_MANY]) | (not layout.is_wide)
    return np.array([straight, np.isin(layout.kinds, _CURVED)])


SIMPLE = AdditiveSettings(_simple_terms, _fit_simple)
SMOOTH = AdditiveSettings(_all_terms, _fit_smooth)
POOLED = AdditiveSettings(_pooled_terms, _fit_pooled)


def fit_additive(
    z: FloatArray, layout: Layout, sample: Subdistribution, fold: IntArray | None, settings: AdditiveSettings
) -> tuple[Additive, FloatArray]:
    """Fit an additive learner."""
    straight, curved = settings.choose(layout)
    features = np.flatnonzero(straight)
    terms = np.hstack([z[:, straight], smoothed_abs(z[:, curved])])
    mean = np.average(
        terms, axis=0, weights=sum_by_group(sample.weights * (sample.start == 0), sample.row, len(z))
    )
    terms -= mean
    of_term = np.r_[features, np.flatnonzero(curved)]
    described = TermLayout(
        np.array(layout.kinds)[of_term], layout.sources[of_term], np.arange(len(of_term)) >= len(features)
    )
    coef, ridge = settings.fit(sample.likelihood(terms), sample.repeats, described)

    # The learner has a place for every feature's absolute value, or for none.
    filled = np.r_[straight[features], curved[features]] if curved.any() else straight[features]
    padded = np.zeros((2, len(filled)))
    padded[:, filled] = mean, coef
    learner = Additive(features, bool(curved.any()), *padded)

    # One Newton step from the whole fit is as good as a refit without a fold.
    scores = terms @ coef
    if fold is None:
        return learner, scores
    for k in range(N_FOLDS):
        without = replace(sample.only(np.asarray(fold != k)).likelihood(terms), ridge=ridge).evaluate(coef)
        scores[fold == k] += terms[fold == k] @ np.linalg.solve(without.information, without.score)
    return learner, scores


def fit_trees(
    z: FloatArray,
    sample: Subdistribution,
    fold: IntArray | None,
    smooth: FloatArray,
    own: TreeSettings,
    seed: int,
) -> tuple[Trees, FloatArray]:
    """Boost the ratio of observed to expected events, under the baseline of the `smooth` scores.

    The number of trees is the one that does best on the folds that are left out.
    """
    scores = np.zeros(len(z))
    if fold is None or z.shape[1] == 0:
        return Trees([]), scores
    observed, expected = sample.observed_and_expected(smooth)
    exposed = np.flatnonzero(expected > 0)
    # The weights are in real events, so that the limits on a leaf mean the same for any number of landmarks.
    weights = np.maximum(round_to_bits(expected[exposed] * sample.n_events / expected.sum(), 16), 2.0**-16)
    settings = {
        "objective": "poisson",
        "poisson_max_delta_step": 0.01,
        "boost_from_average": False,
        "learning_rate": own.rate,
        "num_leaves": int(np.clip(sample.n_events / 45, 4, own.most_leaves)),
        "feature_fraction": float(np.clip(1.5 / np.sqrt(z.shape[1]), 0.15, 1)),
        "extra_trees": True,
        "max_bin": 63,
        "min_data_in_leaf": 5,
        "min_sum_hessian_in_leaf": 2.0,
        "lambda_l2": 5.0,
        "seed": seed,
        "deterministic": True,
        "force_col_wise": True,
        "num_threads": _threads(z),
        "verbose": -1,
    }
    inputs = _tree_inputs(z)
    ratio = round_to_bits(observed[exposed] / sample.repeats / weights, 10)
    folds = [(np.flatnonzero(fold[exposed] != k), np.flatnonzero(fold[exposed] == k)) for k in range(N_FOLDS)]
    texts = on_new_thread(_boost, settings, inputs[exposed], ratio, weights, folds, own.patience)
    for k, text in enumerate(texts):
        scores[fold == k] = Trees([text]).score(z[fold == k])
    return Trees(texts), scores


def _boost(
    settings: dict[str, Any],
    inputs: FloatArray,
    ratio: FloatArray,
    weights: FloatArray,
    folds: list[Any],
    patience: int,
) -> list[str]:
    """Give the text of each fold's booster; none if no feature varies."""
    import lightgbm  # it takes a while, and only this predictor needs it

    data = lightgbm.Dataset(inputs, ratio, weight=weights, params=settings).construct()
    if not any(data.feature_num_bin(j) for j in range(inputs.shape[1])):
        return []
    stopping = lightgbm.early_stopping(patience, verbose=False)
    fitted = lightgbm.cv(settings, data, _MOST_TREES, folds, callbacks=[stopping], return_cvbooster=True)
    return [own.model_to_string(fitted["cvbooster"].best_iteration) for own in fitted["cvbooster"].boosters]


def _tree_inputs(z: FloatArray) -> FloatArray:
    # The shift keeps round numbers, such as a binary feature's ±1, away from the edges between two values.
    return round_to_bits(z + 0.000777, 7)


def _threads(z: FloatArray) -> int:
    return thread_count() if z.size > 500_000 else 1
