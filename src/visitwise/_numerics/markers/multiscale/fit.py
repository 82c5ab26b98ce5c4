"""Fit `MultiScale` in two stages: each marker alone, and then the correlations within blocks of markers.

Both maximise the filter's likelihood with a weak prior. The cost is linear in the markers, as blocks have a greatest
size.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.derivatives import central_differences, complex_step
from visitwise._numerics.markers.links import Scores
from visitwise._numerics.markers.multiscale.filter import Measurements
from visitwise._numerics.markers.multiscale.measurements import log_likelihoods, of_subjects, with_forecasts
from visitwise._numerics.markers.multiscale.model import (
    CORRELATION_PRIOR,
    MarkerShape,
    block_model,
    flattened,
    n_correlations,
    unflattened,
    unit_triangles,
)
from visitwise._numerics.quasi_newton import climb
from visitwise._numerics.sandwich import influence
from visitwise._numerics.solver import Evaluation, invert
from visitwise._numerics.trust_region import maximise


class Search(NamedTuple):
    """A search runs on a sample with about this many measurements, from at least this many subjects.

    The `unrolled` filter is faster, but rounds otherwise. A search of a flat likelihood can then end elsewhere, so
    the released ones do without it.
    """

    measurements: int
    subjects: int
    unrolled: bool = False


MARKER_SEARCH = Search(20_000, 300)
_BLOCK_SEARCH = Search(100_000, 300)
# A block with more correlations than this takes the scores' outer product for its information, and not the Hessian.
_MOST_FOR_HESSIAN = 40
# Where a block's markers are near copies of each other, as three blood pressures are, the likelihood rewards
# correlations that fit one visit well and make forecasts worse. There each measurement's forecast counts this many
# times beside it.
_EMPHASIS = 20.0
# A search is first steered by what holds at its start, which is soon left behind.
_FIRST_STEPS = 8

Remember = Callable[[Any, Callable[[], Any]], Any]


class StageFit(NamedTuple):
    """Estimates, each subject's influence on them if that was asked for, and how the search went."""

    params: FloatArray
    influence: FloatArray
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class Objective:
    """A block's weighted log-likelihood plus a log prior, in all its parameters or with the markers' own `fixed`."""

    shapes: list[MarkerShape]
    fixed: FloatArray
    data: Measurements
    weights: FloatArray
    prior: Callable[[FloatArray], tuple[float, FloatArray]]
    unrolled: bool = False

    def on(self, subjects: IntArray, *, scaled: bool) -> "Objective":
        """Keep some subjects. If `scaled`, they stand for all."""
        counts = np.diff(self.data.offsets) * self.weights
        weights = self.weights[subjects] * (counts.sum() / counts[subjects].sum() if scaled else 1.0)
        return replace(self, data=of_subjects(self.data, subjects), weights=weights)

    def __call__(self, params: FloatArray) -> tuple[float, FloatArray]:
        """Give the value and the gradient."""
        value, slopes, jacobian = self._differentiate(params)
        log_prior, prior_slope = self.prior(params)
        return value + log_prior, (self.weights @ slopes) @ jacobian + prior_slope

    def emphasised(self, emphasis: float) -> "Objective":
        """Add the likelihood of each measurement given the earlier visits alone, so many times."""
        return replace(self, data=with_forecasts(self.data, emphasis)) if emphasis else self

    def scores(self, params: FloatArray) -> FloatArray:
        """Give each subject's score, without their weight."""
        _, slopes, jacobian = self._differentiate(params)
        return slopes @ jacobian

    def hessian(self, params: FloatArray) -> FloatArray:
        """Give minus the derivative of the gradient."""
        return -central_differences(lambda moved: self(moved)[1], params, np.full(len(params), 1e-4))

    def _differentiate(self, params: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        n_own = len(self.shapes) * self.shapes[0].n_params

        def spelt_out(free: Any) -> Any:
            own, shared = (self.fixed[None], free) if len(self.fixed) else (free[:, :n_own], free[:, n_own:])
            return flattened(block_model(self.shapes, own, shared))

        numbers, jacobian = complex_step(spelt_out, params)
        values, slopes = log_likelihoods(
            unflattened(numbers, self.shapes), self.data, gradient=True, unrolled=self.unrolled
        )
        return float(self.weights @ values), slopes, jacobian


def fit_marker(
    shape: MarkerShape,
    data: Measurements,
    weights: FloatArray,
    remember: Remember,
    standard_errors: bool,
    settings: Search = MARKER_SEARCH,
) -> StageFit:
    """Fit one marker. Without `standard_errors`, the estimates are those of the search's sample."""
    center, deviation = shape.prior(_usual_gap(data, weights))

    def prior(params: FloatArray) -> tuple[float, FloatArray]:
        distance = (params - center) / deviation
        return -float(distance @ distance) / 2, -distance / deviation

    whole = Objective([shape], np.zeros(0), data, weights, prior, settings.unrolled)

    def search() -> tuple[FloatArray, FloatArray, int, bool]:
        chosen = _sample(data, settings)
        sample = whole.on(chosen, scaled=True)
        is_all = len(chosen) == np.count_nonzero(np.diff(data.offsets))
        params, n_iter, converged = _climb(
            sample, _marker_start(shape, data, weights, center), deviation**-2, [_FIRST_STEPS, 150]
        )
        if not standard_errors:
            return params, np.zeros((0, 0)), n_iter, converged
        # The Hessian is needed for the standard errors, and with it a few steps reach the top of all the data.
        hessian = _symmetric(sample.hessian(params))

        def evaluate(trial: FloatArray) -> Evaluation:
            value, gradient = whole(trial)
            return Evaluation(gradient, hessian, value)

        found = maximise(evaluate, params, gain_tolerance=1e-9 if is_all else 1e-2, max_step=1.0, max_iter=15)
        return found.params, hessian, n_iter + found.n_iter, converged or found.converged

    params, hessian, n_iter, converged = remember((shape, data, weights, standard_errors, settings), search)
    if not standard_errors:
        return StageFit(params, np.zeros((len(weights), 0)), n_iter, converged)
    scores = _centered(whole.scores(params) * weights[:, None])
    return StageFit(params, scores @ invert(hessian, positive=True), n_iter, converged)


def fit_correlations(
    shapes: list[MarkerShape],
    markers: list[StageFit],
    data: Measurements,
    weights: FloatArray,
    remember: Remember,
) -> StageFit:
    """Fit a block's correlations, given its markers' own fits, on a sample of the subjects if they are many."""
    b, n_scales = len(shapes), shapes[0].n_scales
    fixed = np.concatenate([marker.params for marker in markers])
    size = n_correlations(b, n_scales)

    def prior(params: FloatArray) -> tuple[float, FloatArray]:
        # The determinant is the product of 1 / the rows' squared lengths.
        triangles = unit_triangles(params, b, n_scales)
        lengths = (triangles**2).sum(axis=-1, keepdims=True)
        slope = (-2 * triangles / lengths)[:, *np.tril_indices(b, -1)]
        return -CORRELATION_PRIOR * float(np.log(lengths).sum()), CORRELATION_PRIOR * slope.ravel()

    chosen = _sample(data, _BLOCK_SEARCH)
    curvature = np.full(size, 2 * CORRELATION_PRIOR)
    sample = Objective(shapes, fixed, data, weights, prior).on(chosen, scaled=False)
    # A large block's last steps only fit noise.
    steps = 100 if size <= _MOST_FOR_HESSIAN else 20
    params, emphasis, n_iter = remember(
        (shapes, fixed, data, weights), lambda: _search_correlations(sample, curvature, steps)
    )
    earlier = np.hstack([marker.influence for marker in markers])
    if earlier.size == 0:
        return StageFit(params, earlier, n_iter, True)

    def free_prior(both: FloatArray) -> tuple[float, FloatArray]:
        value, slope = prior(both[-size:])
        return value, np.r_[np.zeros(len(fixed)), slope]

    plain = replace(sample, fixed=np.zeros(0), prior=free_prior)
    joint = plain.emphasised(emphasis)
    scores = joint.scores(np.r_[fixed, params])
    if size <= _MOST_FOR_HESSIAN:
        information = -central_differences(
            lambda moved: joint(np.r_[fixed, moved])[1], params, np.full(size, 1e-4)
        ).T
    else:
        # The likelihood and the forecasts' each have the information of their own scores.
        of_plain = plain.scores(np.r_[fixed, params]) if emphasis else scores
        parts = of_plain, (scores - of_plain) / np.sqrt(emphasis or 1)
        information = np.sum([(part[:, -size:].T * sample.weights) @ part for part in parts], axis=0)
        information[:, -size:] += np.diag(curvature)
    own = np.zeros((len(weights), size))
    own[chosen] = _centered(scores[:, -size:] * sample.weights[:, None])
    return StageFit(
        params, influence(own, information[:, -size:], [(-information[:, :-size], earlier)]), n_iter, True
    )


def _search_correlations(
    objective: Objective, curvature: FloatArray, steps: int
) -> tuple[FloatArray, float, int]:
    """Maximise the likelihood, unless that harms the forecasts. Give the estimates, the emphasis and the steps."""
    start = np.zeros(len(curvature))
    doubled = objective.emphasised(1.0).data

    def of_forecasts(params: FloatArray) -> FloatArray:
        model = block_model(objective.shapes, objective.fixed, params)
        return log_likelihoods(model, doubled)[0] - log_likelihoods(model, objective.data)[0]

    params: FloatArray
    params = start
    n_iter = 0
    uncorrelated = of_forecasts(start)
    for more in (_FIRST_STEPS, steps):
        params, taken, _ = _climb(objective, params, curvature, [more])
        gains = of_forecasts(params) - uncorrelated
        n_iter += taken
        # The harm must be beyond chance: 2.5 standard errors.
        if objective.weights @ gains < -2.5 * np.sqrt(objective.weights @ gains**2):
            params, taken, _ = _climb(objective.emphasised(_EMPHASIS), start, curvature * _EMPHASIS, [steps])
            return params, _EMPHASIS, n_iter + taken
    return params, 0.0, n_iter


def _climb(
    objective: Objective, start: FloatArray, curvature: FloatArray, rounds: list[int]
) -> tuple[FloatArray, int, bool]:
    """Maximise, steered by the scores' outer product and the prior's `curvature`. Say whether the top was reached."""

    def information(params: FloatArray) -> FloatArray:
        scores = objective.scores(params)
        scores = scores - np.average(scores, axis=0, weights=objective.weights)
        return (scores.T * objective.weights) @ scores + np.diag(curvature)

    params, n_iter, slope = climb(objective, information, start, rounds, tolerance=0.01)
    return params, n_iter, slope < 1


def _sample(data: Measurements, size: Search) -> IntArray:
    """Take every so many of the measured subjects, in an order that no id or unit can change."""
    counts = np.diff(data.offsets)
    measured = np.flatnonzero(counts)
    step = min(counts.sum() // size.measurements, len(measured) // size.subjects)
    if step <= 1:
        return measured
    sums = np.add.reduceat(np.clip(data.low, -9, 9) + np.sin(data.time[data.row]), data.offsets[measured])
    return np.sort(measured[np.lexsort((sums, counts[measured]))][step // 2 :: step])


def _usual_gap(data: Measurements, weights: FloatArray) -> float:
    """Give the geometric mean of the gaps between a marker's measurements."""
    subject = np.repeat(np.arange(len(weights)), np.diff(data.offsets))
    repeated = np.diff(subject) == 0
    if not repeated.any():
        return 1.0
    return float(
        np.exp(
            np.average(np.log(np.diff(data.time[data.row])[repeated]), weights=weights[subject[1:][repeated]])
        )
    )


def _marker_start(
    shape: MarkerShape, data: Measurements, weights: FloatArray, center: FloatArray
) -> FloatArray:
    """Start from least squares, with the noise at what the steps between measurements allow."""
    subject = np.repeat(np.arange(len(weights)), np.diff(data.offsets))
    score = Scores(data.low, data.high, data.far).middle
    design = data.design[data.row]
    weight = weights[subject]
    coef = np.linalg.solve((design.T * weight) @ design + np.eye(shape.n_terms), (weight * score) @ design)
    residual = score - design @ coef
    repeated = np.diff(subject) == 0
    total = noise = max(float(np.average(residual**2, weights=weight)), 1e-6)
    if repeated.any():
        noise = float(np.average(np.diff(residual)[repeated] ** 2, weights=weight[1:][repeated]))
    noise = np.clip(noise / 4, total / 200, total / 2)
    variances = np.r_[np.full(shape.n_scales + 1, (total - noise) / (shape.n_scales + 1)), noise]
    variances[1 : shape.n_scales] = np.minimum(variances[1 : shape.n_scales], 2 * noise)
    return np.r_[coef, np.log(variances) / 2, center[shape.n_terms + len(variances) :]]


def _centered(scores: FloatArray) -> FloatArray:
    """Under a prior, scores add up to its slope and not to zero."""
    measured = scores.any(axis=1, keepdims=True)
    return scores - measured * scores.sum(axis=0) / max(measured.sum(), 1)


def _symmetric(matrix: FloatArray) -> FloatArray:
    return (matrix + matrix.T) / 2
