"""Maximum likelihood for a marker process, on standardised times, markers and terms."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from visitwise._numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    batches,
    expand_ranges,
    lower_triangle,
    sum_by_group,
)
from visitwise._numerics.compiled.kernels import map_threads, reserve_cores
from visitwise._numerics.markers.gaussian.kalman import REPLACE_ALL, REPLACE_NONE, Rows, unpadded, workspace
from visitwise._numerics.markers.gaussian.kalman_passes import likelihood_pass
from visitwise._numerics.markers.gaussian.kalman_reverse import Slopes, blank_tape, gradient_pass
from visitwise._numerics.markers.gaussian.state_space import StateSpace
from visitwise._numerics.quasi_newton import climb
from visitwise._numerics.sandwich import influence
from visitwise._numerics.solver import Evaluation, Solution, invert
from visitwise._numerics.trust_region import maximise

# A batch's derivatives should stay in the processor's cache until BLAS has multiplied them out.
_BATCH_VALUES = 1_000_000
# Above this many subjects, a pilot of a third to an eighth of them supplies the start and the information.
_PILOT_SUBJECTS = 2000
# With more parameters than this, the information costs as much as dozens of gradients. The search then takes rounds of
# quasi-Newton steps, and works the information out once a round.
_MANY_PARAMETERS = 150
_ROUNDS = (30, 100, 400, 200, 200)


@dataclass(frozen=True)
class Histories:
    """Standardised visits, sorted by subject and time, and the subjects' weights."""

    offsets: IntArray
    time: FloatArray
    markers: FloatArray
    design: FloatArray
    weights: FloatArray

    @property
    def subject(self) -> IntArray:
        """Each row's subject."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @property
    def size(self) -> float:
        """The weighted number of rows."""
        return float(self.weights @ np.diff(self.offsets))

    def rows(self, coef: FloatArray, part: slice = slice(None)) -> Rows:
        """Subtract the mean, for the filter."""
        return Rows(self.time[part], self.markers[part] - self.design[part] @ coef.T, self.design[part])

    def repeats(self, marker: int) -> tuple[IntArray, IntArray]:
        """Pair each measurement of a marker with the subject's next one."""
        measured = np.flatnonzero(~np.isnan(self.markers[:, marker]))
        same = np.diff(self.subject[measured]) == 0
        return measured[:-1][same], measured[1:][same]

    def every(self, step: int) -> "Histories":
        """Keep every `step`-th subject, in the order of their markers' sums, which no id can change."""
        sums = np.add.reduceat(np.nansum(self.markers, axis=1), self.offsets[:-1])
        chosen = np.argsort(sums, kind="stable")[step // 2 :: step]
        counts = np.diff(self.offsets)[chosen]
        _, rows = expand_ranges(self.offsets[chosen], counts)
        return Histories(
            np.r_[0, np.cumsum(counts)],
            self.time[rows],
            self.markers[rows],
            self.design[rows],
            self.weights[chosen],
        )


@dataclass(frozen=True)
class ProcessFit:
    """Natural parameters, each subject's influence on them, and how the search went."""

    params: FloatArray
    influence: FloatArray
    log_likelihood: float
    solution: Solution


def log_likelihood(
    space: StateSpace, params: FloatArray, data: Histories, *, tangents: bool = False
) -> tuple[float, FloatArray, FloatArray]:
    """Give the log-likelihood, and with `tangents` each subject's score and the information."""
    if space.replace == REPLACE_ALL:
        return -np.inf, np.zeros((0, 0)), np.zeros((0, 0))
    model, coef = space.dynamics(params), space.mean_coef(params)
    sample = workspace(model, space.n_terms, tangents=tangents)
    n_all, n_cov = len(sample.dv), len(sample.dF)
    scores = np.zeros((len(data.offsets) - 1, n_all))

    def one_batch(subjects: slice) -> tuple[float, FloatArray]:
        offsets = data.offsets[subjects.start : subjects.stop + 1]
        rows = data.rows(coef, slice(offsets[0], offsets[-1]))
        n_measured = np.count_nonzero(~np.isnan(rows.deviation))
        factors = np.empty((n_measured, n_all)), np.empty((n_measured, n_cov))
        work = workspace(model, space.n_terms, tangents=tangents)
        value = likelihood_pass(
            model, work, rows, offsets - offsets[0], data.weights[subjects], scores[subjects], *factors
        )
        if not np.isfinite(value):
            return -np.inf, np.zeros((n_all, n_all))
        information = factors[0].T @ factors[0]
        information[n_all - n_cov :, n_all - n_cov :] += factors[1].T @ factors[1]
        return value, information

    total, information = 0.0, np.zeros((n_all, n_all))
    costs = np.diff(data.offsets) * space.n_markers * (n_all + n_cov + 8)
    for value, part in map_threads(one_batch, batches(costs, _BATCH_VALUES)):
        total += value
        information += part
    kept = unpadded(model, space.n_terms)[:n_all]
    return total, scores[:, kept], information[np.ix_(kept, kept)]


def gradient(space: StateSpace, params: FloatArray, data: Histories) -> tuple[float, FloatArray]:
    """Give the log-likelihood and its gradient alone, several times faster than `log_likelihood` does."""
    model, coef = space.dynamics(params), space.mean_coef(params)

    def one_batch(subjects: slice) -> tuple[float, FloatArray]:
        offsets = data.offsets[subjects.start : subjects.stop + 1]
        rows = data.rows(coef, slice(offsets[0], offsets[-1]))
        work = workspace(model, 0, tangents=False)
        tape = blank_tape(np.diff(offsets).max(), space.n_markers, len(model.initial))
        slopes = Slopes(
            np.zeros(coef.shape),
            np.zeros(len(params) - coef.size),
            np.zeros(model.initial.shape),
            np.zeros(model.diffusion.shape),
        )
        value = gradient_pass(model, work, rows, offsets - offsets[0], data.weights[subjects], tape, slopes)
        np.add.at(slopes.covariance, model.diffusion_index, slopes.diffusion)  # zeros, if nothing diffuses
        return value, np.r_[
            slopes.mean.ravel(), slopes.covariance + np.tensordot(slopes.initial, model.initial_tangent)
        ]

    n_rows = min(10_000, _BATCH_VALUES // model.initial.size)
    values, scores = zip(*map_threads(one_batch, batches(np.diff(data.offsets), n_rows)), strict=True)
    return sum(values), np.sum(scores, axis=0)


def fit_process(
    space: StateSpace, data: Histories, levels: BoolArray, remember: Callable[[Any, Callable[[], Any]], Any]
) -> ProcessFit:
    """Fit a process. `levels` marks the mean's terms that the likelihood says nothing about.

    Those terms only set the level of a marker that has not been measured yet. They are fitted
    afterwards, by least squares on the measurements that the likelihood conditions on.
    ``remember(inputs, search)`` may skip the search.
    """
    parts = space.parts
    free = np.ones(space.n_params, dtype=bool)
    free[parts["mean"]] = np.tile(~levels, space.n_markers)
    free[parts["initial"]] = space.replace == REPLACE_NONE
    params: FloatArray
    values: FloatArray = np.zeros((len(data.offsets) - 1, space.n_params))
    if space.replace == REPLACE_ALL:
        params = np.zeros(space.n_params)
        top = -np.inf
        solution = Solution(params, Evaluation(np.zeros(0), np.zeros((0, 0))), 0, np.zeros_like(free))
    else:
        solution = _maximise(space, data, free, remember)
        at_top = solution.evaluation
        params = space.natural(solution.params)
        top = float(at_top.objective or 0.0)
        scores, jacobian = at_top.extra
        values = influence(scores @ jacobian, at_top.information) @ jacobian.T
    if space.replace != REPLACE_NONE and not space.reverts:
        _fit_levels(space, data, levels, params, values)
    return ProcessFit(params, values, top, solution)


@reserve_cores()
def _maximise(space: StateSpace, data: Histories, free: BoolArray, remember: Callable[..., Any]) -> Solution:
    working = _start(space, data)
    n_measured = np.count_nonzero(~np.isnan(data.markers))

    def evaluator(natural: Callable[[FloatArray], tuple[Any, ...]]) -> Callable[[FloatArray], Evaluation]:
        def evaluate(chosen: FloatArray) -> Evaluation:
            trial = working.copy()
            trial[free] = chosen
            value, scores, information = natural(space.natural(trial))
            score = scores.sum(axis=0)
            jacobian, curvature = space.chain_rule(trial, score)
            jacobian = jacobian[:, free]
            information = jacobian.T @ information @ jacobian - curvature[np.ix_(free, free)]
            return Evaluation(score @ jacobian, information, value, (scores, jacobian))

        return evaluate

    def by_gradient(chosen: FloatArray) -> tuple[float, FloatArray]:
        trial = working.copy()
        trial[free] = chosen
        value, score = gradient(space, space.natural(trial), data)
        return value, (score @ space.chain_rule(trial, score)[0])[free]

    # The gain is in squared standard errors; the likelihood's own rounding grows with the data.
    to_top = partial(
        maximise, max_iter=500, max_step=2.0, gain_tolerance=3e-13 * n_measured * data.weights.mean()
    )
    exact = evaluator(partial(log_likelihood, space, data=data, tangents=True))
    at_top: list[Evaluation] = []

    def search() -> tuple[FloatArray, int, BoolArray]:
        n_subjects = len(data.offsets) - 1
        pilot = data.every(min(8, n_subjects // 600)) if n_subjects > _PILOT_SUBJECTS else None
        # A rare marker or term could leave the pilot with too little, and send it to a variance of zero.
        if pilot is not None and not all(_is_ample(pilot, k) for k in range(space.n_markers)):
            pilot = None
        on_pilot = evaluator(partial(log_likelihood, space, data=pilot or data, tangents=True))
        start = working[free]
        if space.n_params > _MANY_PARAMETERS:
            scale = data.size / (pilot or data).size
            start, _, _ = climb(
                by_gradient, lambda at: on_pilot(at).information * scale, start, _ROUNDS, 1e-5
            )
        elif pilot is not None:
            start = to_top(on_pilot, start, max_iter=40, gain_tolerance=1.0).params
        found = to_top(exact if pilot is None else evaluator(_PilotInformation(space, data, pilot)), start)
        at_top.extend([found.evaluation] if pilot is None else [])
        return found.params, found.n_iter, found.unsettled

    # The evaluation holds a score for each subject, so it is not remembered.
    unsettled = np.zeros_like(free)
    params, n_iter, unsettled[free] = remember((space, data, free), search)
    evaluation = at_top[0] if at_top else exact(params)
    working[free] = params
    return Solution(working, evaluation, n_iter, unsettled)


class _PilotInformation:
    """The exact likelihood and score, with the pilot's information, renewed when the parameters have moved."""

    def __init__(self, space: StateSpace, data: Histories, pilot: Histories) -> None:
        self.space, self.data, self.pilot = space, data, pilot
        self.anchor = np.full(space.n_params, np.inf)
        self.information = np.zeros((0, 0))

    def __call__(self, params: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        if (np.abs(params - self.anchor) > 0.02 + 0.05 * np.abs(params)).any():
            information = log_likelihood(self.space, params, self.pilot, tangents=True)[2]
            self.anchor[:] = params
            self.information = information * self.data.size / self.pilot.size
        value, score = gradient(self.space, params, self.data)
        return value, score[None], self.information


def _is_ample(data: Histories, marker: int) -> bool:
    _, later = data.repeats(marker)
    design = data.design[later]
    return len(later) >= 200 and np.linalg.eigvalsh(design.T @ design).min(initial=1.0) >= 1


def _start(space: StateSpace, data: Histories) -> FloatArray:
    """Start from least squares, and share out the variance by the size of the steps between visits."""
    d = space.n_markers
    coef, total, steps, clock = np.zeros((d, space.n_terms)), np.ones(d), np.ones(d), np.ones(d)
    for k in range(d):
        measured = ~np.isnan(data.markers[:, k])
        design = data.design[measured]
        coef[k] = invert(design.T @ design) @ (data.markers[measured, k] @ design)
        residual = data.markers[:, k] - data.design @ coef[k]
        steps[k] = total[k] = max(float(np.mean(residual[measured] ** 2)), 1e-12)
        earlier, later = data.repeats(k)
        if len(later):
            gaps = data.time[later] - data.time[earlier]
            steps[k] = max(float(np.mean((residual[later] - residual[earlier]) ** 2)), 1e-12)
            clock[k] = np.mean(np.log1p(gaps * space.log_unit) if space.log_unit else gaps)

    noise = space.noisy * steps / (4 if space.diffuses else 2)
    diffusion = (steps - 2 * noise) / clock
    level = np.maximum(total - noise, total / 10) / (2 if space.reverts and space.n_blocks > 1 else 1)
    blocks = [level] * (space.n_blocks - space.reverts - space.slope) + [level / 10] * space.slope

    def factor(variances: FloatArray) -> FloatArray:
        return np.diag(np.sqrt(variances))[lower_triangle(len(variances))]

    return np.concatenate(
        [
            coef.ravel(),
            factor(diffusion) if space.diffuses else [],
            np.log(diffusion / (2 * level)) if space.reverts else [],
            factor(np.ravel(blocks)),
            np.sqrt(noise) if space.noisy else [],
        ]
    )


def _fit_levels(
    space: StateSpace, data: Histories, levels: BoolArray, params: FloatArray, values: FloatArray
) -> None:
    """Fill in, in `params` and the influence `values`, the distribution of a marker before its first measurement."""
    n_subjects = len(values)
    subject = data.subject
    residuals = np.zeros((n_subjects, space.n_markers))
    variances = np.zeros(space.n_markers)
    for k, own in enumerate(np.arange(space.parts["mean"].stop).reshape(space.n_markers, -1)):
        rows = np.flatnonzero(~np.isnan(data.markers[:, k]))
        if space.replace != REPLACE_ALL:
            rows = rows[np.r_[True, np.diff(subject[rows]) > 0]]
        fixed, moving = data.design[np.ix_(rows, levels)], data.design[np.ix_(rows, ~levels)]
        target = data.markers[rows, k] - moving @ params[own[~levels]]
        weight = data.weights[subject[rows]]
        weighted = fixed * weight[:, None]
        params[own[levels]] = invert(weighted.T @ fixed) @ (target @ weighted)
        residual = target - fixed @ params[own[levels]]
        scores = sum_by_group(weighted * residual[:, None], subject[rows], n_subjects)
        earlier = [(-weighted.T @ moving, values[:, own[~levels]])]
        values[:, own[levels]] = influence(scores, weighted.T @ fixed, earlier)
        residuals[subject[rows], k] = residual * np.sqrt(weight / weight.sum())
        variances[k] = np.average(residual**2, weights=weight)
    if space.replace != REPLACE_ALL:
        if space.noisy:
            noise = params[space.parts["noise"]]
            residuals *= np.sqrt(np.maximum(variances - noise, 0) / np.maximum(variances, 1e-300))
        params[space.parts["initial"]] = (residuals.T @ residuals)[lower_triangle(space.n_markers)]
