"""Find the maximum of the joint likelihood, and each subject's influence on it."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    lower_triangle,
    sum_by_group,
    symmetric,
)
from visitwise._numerics.compiled.kernels import map_threads
from visitwise._numerics.joint.likelihood import JointModel, Spells
from visitwise._numerics.joint.quadrature import Nodes, hermite_nodes
from visitwise._numerics.sandwich import influence
from visitwise._numerics.scaling import dependent_columns
from visitwise._numerics.solver import Evaluation, Solution, invert, solve
from visitwise._numerics.trust_region import maximise

# The climb cannot leave a variance of exactly zero.
_LEAST_VARIANCE = 1e-4
_DIFFERENCE = 1e-6
_NEWTON_ROUNDS = 4
# In each dimension, by the number of causes. The last rule only checks the one before it.
_NODES = {1: (9, 15, 31, 45), 2: (5, 7, 10, 13)}
# In standard errors.
_SMALL_MOVE = 0.05


class Batch(NamedTuple):
    """Spells, with their subjects and weights. The condition of surviving to entry is a spell of negative weight."""

    spells: Spells
    subject: IntArray
    weights: FloatArray


class Maximum(NamedTuple):
    """The fitted model, its log-likelihood without the penalty, and the subjects' influence on its parameters.

    `rough` marks those that the finest quadrature would still move.
    """

    model: JointModel
    log_likelihood: float
    influence: FloatArray
    solution: Solution
    rough: BoolArray


def two_stage_start(model: JointModel, batches: list[Batch], ridge: float) -> tuple[JointModel, BoolArray]:
    """Fit the hazards to the forecasts as if they were known, and mark the terms that are collinear."""
    terms = [model.forecast_terms(batch.spells) for batch in batches]
    (n_causes, n_terms), n_pieces = model.coef.shape, model.rate_of.shape[1]
    penalty = ridge * (np.arange(model.n_hazard) < model.n_coef)

    def evaluate(params: FloatArray) -> Evaluation:
        total, score, information = -penalty @ params**2 / 2, -penalty * params, np.diag(penalty)
        for (spells, _, weights), own in zip(batches, terms, strict=True):
            design = np.hstack([own, np.eye(n_pieces)[spells.points.piece]])
            weight = np.maximum(weights, 0)[spells.points.spell]
            for j in range(n_causes):
                chosen = np.eye(len(params))[
                    np.r_[j * n_terms + np.arange(n_terms), model.n_coef + model.rate_of[j]]
                ]
                log_rate = design @ (chosen @ params)
                events, expected = (
                    weight * spells.events[:, j],
                    weight * spells.points.length * np.exp(log_rate),
                )
                total += events @ log_rate - expected.sum()
                score += (events - expected) @ design @ chosen
                information += chosen.T @ ((design.T * expected) @ design) @ chosen
        return Evaluation(score, information, float(total))

    start = model.params[: model.n_hazard]
    information = evaluate(start).information
    size = np.sqrt(np.diag(information)[model.n_coef :].sum())
    flat = dependent_columns(information / size**2)[: model.n_coef].reshape(n_causes, n_terms).any(axis=0)
    # A few steps only: where a term separates the events, they would lead to a hazard that overflows.
    params = solve(evaluate, start, max_iter=6, tolerance=1e-2, max_step=1.0).params
    return replace(model, params=np.r_[params, model.process]), np.asarray(flat)


def maximise_jointly(start: JointModel, batches: list[Batch], ridge: float) -> Maximum:
    """Maximise with more and more nodes, until the next rule would hardly move an estimate."""
    n_causes = len(start.rate_of)
    rules = [_Likelihood(start, batches, hermite_nodes(n, n_causes), ridge) for n in _NODES[n_causes]]
    working, n_iter = _working(start), 0
    for likelihood, finer in pairwise(rules):
        solution, information = _maximise(likelihood, working)
        working, n_iter = solution.params, n_iter + solution.n_iter
        scores = likelihood.by_subject(working)
        # Under a penalty the scores do not add up to zero.
        effects = influence(scores - scores.mean(axis=0), information * likelihood.unit)
        move = invert(information) @ (finer(working).score - solution.evaluation.score)
        jacobian, _ = likelihood.chain_rule(working, np.zeros(len(working)))
        effects = effects @ jacobian.T
        rough = np.abs(jacobian @ move) > _SMALL_MOVE * np.linalg.norm(effects, axis=0) + 1e-6
        if not rough.any() or not solution.converged:
            break
    model, unsettled = likelihood.model(working), solution.unsettled.copy()
    # A term's variance can shrink to nothing as its coefficient grows, while the likelihood hardly changes.
    before, after = (own.forecast_terms(batches[0].spells).std(axis=0) for own in (start, model))
    unsettled[: model.n_coef] |= np.tile(after < before / 20 - 1e-9, n_causes)
    solution = replace(solution, unsettled=unsettled, n_iter=n_iter)
    return Maximum(model, solution.evaluation.extra, effects, solution, rough)


class _Likelihood:
    """The penalised log-likelihood in the solver's parameters, for subjects whose mean weight is 1."""

    def __init__(self, start: JointModel, batches: list[Batch], nodes: Nodes, ridge: float) -> None:
        self.start, self.batches, self.nodes = start, batches, nodes
        self.n_subjects = int(batches[-1].subject.max()) + 1
        self.unit = sum(np.maximum(batch.weights, 0).sum() for batch in batches) / self.n_subjects
        self.penalty = ridge * (np.arange(len(start.params)) < start.n_coef)

    def __call__(self, working: FloatArray) -> Evaluation:
        """Evaluate, with the scores' outer product for the information, and the plain log-likelihood as an extra."""
        model = self.model(working)

        def of_batch(batch: Batch) -> tuple[float, FloatArray, FloatArray]:
            with np.errstate(all="ignore"):
                values, scores = model.log_likelihood(batch.spells, self.nodes)
                weighted = scores * batch.weights[:, None]
                return float(values @ batch.weights), weighted.sum(axis=0), scores.T @ weighted

        parts = zip(*map_threads(of_batch, self.batches), strict=True)
        total, score, product = (np.sum(own, axis=0) for own in parts)
        jacobian, curvature = self.chain_rule(working, score)
        return Evaluation(
            (score @ jacobian - self.penalty * working) / self.unit,
            (jacobian.T @ product @ jacobian - curvature + np.diag(self.penalty)) / self.unit,
            float(total - self.penalty @ working**2 / 2) / self.unit,
            extra=float(total),
        )

    def model(self, working: FloatArray) -> JointModel:
        """Give the model at the solver's parameters."""
        first = self.start.n_hazard
        return replace(self.start, params=np.r_[working[:first], self.start.space.natural(working[first:])])

    def chain_rule(self, working: FloatArray, score: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give the Jacobian of the natural parameters, and their second derivatives weighted by their `score`."""
        own = slice(self.start.n_hazard, None)
        jacobian, curvature = np.eye(len(working)), np.zeros((len(working),) * 2)
        jacobian[own, own], curvature[own, own] = self.start.space.chain_rule(working[own], score[own])
        return jacobian, curvature

    def by_subject(self, working: FloatArray) -> FloatArray:
        """Give each subject's weighted score, without the penalty."""
        model = self.model(working)

        def of_batch(batch: Batch) -> FloatArray:
            scores = model.log_likelihood(batch.spells, self.nodes)[1] * batch.weights[:, None]
            return sum_by_group(scores, batch.subject - batch.subject.min(), np.ptp(batch.subject) + 1)

        scores = np.vstack(list(map_threads(of_batch, self.batches)))
        return scores @ self.chain_rule(working, scores.sum(axis=0))[0]


def _maximise(likelihood: _Likelihood, start: FloatArray) -> tuple[Solution, FloatArray]:
    """Climb on the scores' outer product, and finish by Newton's method. Give the observed information too."""
    # The quadrature's error grows with the subjects, and the climb must not chase it.
    tolerance = 1e-3 + 1e-7 * likelihood.n_subjects
    found = climbed = maximise(likelihood, start, gain_tolerance=tolerance, max_step=1.0, max_iter=200)
    for _ in range(_NEWTON_ROUNDS):
        information, polished = _newton(likelihood, found)
        score, move = polished.evaluation.score, np.abs(polished.params - found.params)
        at_root = abs(score @ invert(information) @ score) < tolerance
        if at_root:
            found = replace(polished, unsettled=np.zeros(len(move), dtype=bool))
        # The standard errors need the information at the very maximum.
        if not at_root or move.max() < 0.01:
            break
    # Variances may creep along a ridge for ever; a coefficient that does is on its way to infinity.
    creeping = polished.unsettled & (move > 0.1) & (np.arange(len(move)) < likelihood.start.n_hazard)
    return replace(found, unsettled=found.unsettled | creeping, n_iter=climbed.n_iter), information


def _newton(likelihood: _Likelihood, start: Solution) -> tuple[FloatArray, Solution]:
    """Give the observed information at a start, and the score's root by steps that all use it."""
    steps = _DIFFERENCE * np.eye(len(start.params))
    changes = np.array([start.evaluation.score - likelihood(start.params + step).score for step in steps])
    information = (changes + changes.T) / (2 * _DIFFERENCE)

    def evaluate(working: FloatArray) -> Evaluation:
        return replace(likelihood(working), information=information, objective=None)

    return information, solve(evaluate, start.params, max_iter=12, tolerance=1e-7, max_step=1.0)


def _working(model: JointModel) -> FloatArray:
    """Turn natural parameters into the solver's."""
    process, parts = model.process.copy(), model.space.parts
    covariance = symmetric(process[parts["initial"]])
    root = np.linalg.cholesky(covariance + _LEAST_VARIANCE * np.eye(len(covariance)))
    process[parts["initial"]] = root[lower_triangle(len(root))]
    process[parts["noise"]] = np.sqrt(process[parts["noise"]] + _LEAST_VARIANCE)
    return np.r_[model.params[: model.n_hazard], process]
