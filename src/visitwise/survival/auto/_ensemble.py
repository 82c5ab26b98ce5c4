"""From features and outcomes at stacked landmarks to each cause's cumulative incidence. It is part of saved models.

Causes are taken in turn, the rarest first. Each has a proportional hazard for its cumulative incidence G among those
who have no rarer cause within the horizon h, so its risk is F(t) = G(t) Π (1 − G(h)) over the rarer causes. Every curve
then rises, and together they stay below 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.hazards.product_limit import kaplan_meier
from visitwise._numerics.hazards.subdistribution import Subdistribution
from visitwise.survival._learning.scaling import LandmarkScaling, usual_limits
from visitwise.survival.auto._base_learners import N_FOLDS, fit_additive, fit_trees
from visitwise.survival.auto._features import Layout
from visitwise.survival.auto._presets import Preset
from visitwise.survival.auto._stack import MOST_ROWS, Stack, thinned

# With this many events, the learners' weights are halfway between those for few and those for many.
_HALFWAY = 150
# The prior standard deviation of the calibration slope.
_SLOPE_PRIOR = 0.3


class CauseModel(NamedTuple):
    """One cause's base learners, their weights, and the baseline's value at its `times`."""

    learners: list[Any]
    weights: FloatArray
    times: FloatArray
    baseline: FloatArray

    def score(self, z: FloatArray) -> FloatArray:
        """Give the log relative hazards."""
        return np.minimum(self.weights @ np.array([learner.score(z) for learner in self.learners]), 50)

    def at(self, times: FloatArray) -> FloatArray:
        """Give the baseline."""
        return np.r_[0.0, self.baseline][np.searchsorted(self.times, times, side="right")]


@dataclass(frozen=True)
class Ensemble:
    """`causes` are the event codes, the rarest first. Of the features, those at the positions `used` vary."""

    scaling: LandmarkScaling
    used: IntArray
    limits: FloatArray
    causes: IntArray
    models: list[CauseModel]

    def standardise(self, features: FloatArray) -> FloatArray:
        """Give what the learners take."""
        return np.clip(self.scaling.apply(features)[:, self.used], *self.limits)

    def incidences(self, features: FloatArray, times: FloatArray) -> FloatArray:
        """Give the risks by some times within the horizon, (n_rows, n_times, n_causes), in the order of the codes."""
        z, left, risks = self.standardise(features), np.ones((len(features), 1)), []
        for model in self.models:
            relative = np.exp(model.score(z))[:, None]
            risks.append(-np.expm1(-relative * model.at(times)) * left)
            left = left * np.exp(-relative * model.baseline[-1])
        return np.stack([risks[k] for k in np.argsort(self.causes)], axis=2)

    def shares(self, features: FloatArray, cause: int) -> FloatArray:
        """Give each feature's part of a cause's risk at the horizon, beyond that of a typical row.

        The scores are shared out by the learners. The risk's slope in each score is averaged over the straight path
        from the typical row's scores to the row's own (Aumann and Shapley's rule), so the parts add up.
        """
        z, models = self.standardise(features), self.models[: 1 + self.causes.tolist().index(cause)]
        parts = [
            sum(weight * learner.shares(z) for weight, learner in zip(own.weights, own.learners, strict=True))
            for own in models
        ]
        end = np.array([own.score(z) + np.log(own.baseline[-1]) for own in models])
        moved = np.sum(parts, axis=2)
        nodes, weights = np.polynomial.legendre.leggauss(32)
        hazards = np.exp(end[..., None] - moved[..., None] * (nodes + 1) / 2)
        left = np.exp(-hazards[:-1].sum(axis=0))
        slopes = (
            np.r_[hazards[:-1] * np.expm1(-hazards[-1]), hazards[-1:] * np.exp(-hazards[-1])]
            * left
            @ weights
            / 2
        )
        shares = np.zeros(features.shape)
        shares[:, self.used] = np.einsum("ci,cij->ij", slopes, parts)
        return shares


def fit_ensemble(
    stack: Stack, layout: Layout, preset: Preset, horizon: float, seed: int, report: Callable[[str], None]
) -> Ensemble:
    """Fit each cause that has events within the horizon. The stack may follow its rows for longer."""
    scaling = LandmarkScaling.of(stack.features, stack.weights, by_landmark=preset.scale_by_landmark)
    z = scaling.apply(stack.features)
    if preset.clip is None:
        limits = usual_limits(z, stack.weights)
    else:
        limits = np.clip([z.min(axis=0), z.max(axis=0)], -preset.clip, preset.clip)
    used = np.flatnonzero(limits[1] - limits[0] > 1e-6)
    z = np.clip(z[:, used], *limits[:, used])
    layout = Layout([layout.kinds[j] for j in used], layout.sources[used])

    within = np.where(stack.stop <= horizon, stack.code, 0)
    causes = np.unique(within[within > 0])
    causes = causes[np.argsort([stack.weights @ (within == code) for code in causes], kind="stable")]
    models = []
    for k, code in enumerate(causes):
        report(f"learning cause {code} from {len(z):,} rows of {len(used):,} features")
        weights = stack.weights * _chance_of_none(stack, np.isin(within, causes[:k]), horizon)
        rows, kept = thinned(stack.code == code, stack.features[:, -1], weights, MOST_ROWS)
        own = Stack(z[rows], stack.stop[rows], stack.code[rows], kept, stack.subject[rows])
        models.append(_fit_cause(own, code, layout, preset, horizon, seed))
    return Ensemble(scaling, used, limits[:, used], causes, models)


def _fit_cause(
    stack: Stack, code: int, layout: Layout, preset: Preset, horizon: float, seed: int
) -> CauseModel:
    # The scores learn from all of the follow-up, since they need many events.
    sample = _sample(stack, code, np.inf, horizon, preset.late_weight)
    learners, scores = _fit_learners(stack, sample, _folds(stack, code, seed), layout, preset, seed)
    weights = _learner_weights(preset, sample.n_events)
    # The baseline belongs to the horizon, and to scores as noisy as a new subject's will be.
    sample = _sample(stack, code, horizon)
    if preset.undoes_dilution:
        weights = weights * _calibration_slope(sample, weights @ scores, scores[0], stack.weights)
    return CauseModel(
        learners, weights, sample.times, np.cumsum(sample.increments(weights @ scores, for_risks=True))
    )


def _fit_learners(
    stack: Stack, sample: Subdistribution, fold: IntArray | None, layout: Layout, preset: Preset, seed: int
) -> tuple[list[Any], FloatArray]:
    z = stack.features
    additive = [fit_additive(z, layout, sample, fold, settings) for settings in preset.additive]
    trees = fit_trees(z, sample, fold, additive[-1][0].score(z), preset.trees, seed)
    learners, scores = zip(*additive, trees, strict=True)
    return list(learners), np.array(scores)


def _learner_weights(preset: Preset, n_events: float) -> FloatArray:
    """Lean on the trees as events grow many. Weights that were learnt from a few hundred events did worse."""
    few, many = np.array([preset.with_few_events, preset.with_many_events])
    return few + (many - few) * n_events / (n_events + _HALFWAY)


def _calibration_slope(
    sample: Subdistribution, score: FloatArray, simple: FloatArray, weights: FloatArray
) -> float:
    """Give the factor that undoes the dilution of a weak signal by the flexible learners, which shrink hard.

    It is the out-of-fold score's calibration slope, under a prior around 1, and at most what restores the spread
    of the `simple` learner.
    """
    spreads = np.sqrt(np.diag(np.cov(score, simple, aweights=weights, ddof=0)))
    if not 1e-9 < spreads[0] < spreads[1]:
        return 1.0
    at_one = sample.likelihood(score[:, None]).evaluate(np.ones(1))
    step = at_one.score.item() / (at_one.information.item() + sample.repeats / _SLOPE_PRIOR**2)
    return float(np.clip(1 + step, 1, spreads[1] / spreads[0]))


def _sample(
    stack: Stack, code: int, window: float, late: float = np.inf, late_weight: float = 1.0
) -> Subdistribution:
    ended = np.where(stack.stop <= window, stack.code, 0)
    event = ended == code
    counted = (stack.weights * np.where(stack.stop > late, late_weight, 1.0))[event]
    _, once = np.unique(stack.subject[event], return_index=True)
    repeats = counted.sum() / stack.weights[event][once].sum()
    sample = Subdistribution.of(
        np.minimum(stack.stop, window), event, stack.weights, repeats, competing=(ended > 0) & ~event
    )
    return replace(sample, late=late, late_weight=late_weight)


def _folds(stack: Stack, code: int, seed: int) -> IntArray | None:
    """Deal the subjects out, those with the event first. With too few of those there are no folds."""
    _, first, subject = np.unique(stack.subject, return_index=True, return_inverse=True)
    had_event = np.bincount(subject, stack.code == code) > 0
    if had_event.sum() < N_FOLDS:
        return None
    shuffled = np.random.default_rng(seed).permutation(np.argsort(first))
    fold = np.empty(len(first), dtype=int)
    fold[shuffled[np.argsort(~had_event[shuffled], kind="stable")]] = np.arange(len(first)) % N_FOLDS
    return fold[subject]


def _chance_of_none(stack: Stack, rarer: Any, horizon: float) -> FloatArray:
    """Give each row's chance of no rarer cause within the horizon: for the censored, Aalen and Johansen's."""
    if not rarer.any():
        return np.ones(len(rarer))
    times, (leaving, staying, survival) = kaplan_meier(stack.stop, stack.code > 0, stack.weights)
    position = np.searchsorted(times, stack.stop)
    steps = survival[:-1] * np.bincount(position, stack.weights * rarer) / (leaving + staying)
    later = (steps.sum() - np.cumsum(steps)) / np.maximum(survival[1:], 1e-12)
    return np.where((stack.code == 0) & (stack.stop < horizon), np.clip(1 - later[position], 0, 1), ~rarer)
