"""Find the maximum of the joint likelihood, and each subject's influence on it."""

from dataclasses import replace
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
from visitwise._numerics.joint.quadrature import Nodes
from visitwise._numerics.sandwich import influence
from visitwise._numerics.scaling import dependent_columns
from visitwise._numerics.solver import Evaluation, Solution, solve
from visitwise._numerics.trust_region import maximise

# The climb cannot leave a variance of exactly zero.
_LEAST_VARIANCE = 1e-4
_DIFFERENCE = 1e-6


class Batch(NamedTuple):
    """Spells, with their subjects and weights. The condition of surviving to entry is a spell of negative weight."""

    spells: Spells
    subject: IntArray
    weights: FloatArray


class Maximum(NamedTuple):
    """The fitted model, its log-likelihood without the penalty, and the subjects' influence on its parameters."""

    model: JointModel
    log_likelihood: float
    influence: FloatArray
    solution: Solution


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


def maximise_jointly(start: JointModel, batches: list[Batch], nodes: Nodes, ridge: float) -> Maximum:
    """Climb on the scores' outer product, and finish by Newton's method on their differences."""
    n_subjects = int(batches[-1].subject.max()) + 1
    unit = sum(np.maximum(batch.weights, 0).sum() for batch in batches) / n_subjects
    space, first = start.space, start.n_hazard
    penalty = ridge * (np.arange(len(start.params)) < start.n_coef)

    def at(working: FloatArray) -> JointModel:
        return replace(start, params=np.r_[working[:first], space.natural(working[first:])])

    def chain_rule(working: FloatArray, score: FloatArray) -> tuple[FloatArray, FloatArray]:
        jacobian, curvature = np.eye(len(working)), -np.diag(penalty)
        jacobian[first:, first:], curvature[first:, first:] = space.chain_rule(working[first:], score[first:])
        return jacobian, curvature

    def evaluate(working: FloatArray) -> Evaluation:
        model = at(working)

        def of_batch(batch: Batch) -> tuple[float, FloatArray, FloatArray]:
            with np.errstate(all="ignore"):
                values, scores = model.log_likelihood(batch.spells, nodes)
                weighted = scores * batch.weights[:, None]
                return float(values @ batch.weights), weighted.sum(axis=0), scores.T @ weighted

        total, score, product = (
            np.sum(own, axis=0) for own in zip(*map_threads(of_batch, batches), strict=True)
        )
        jacobian, curvature = chain_rule(working, score)
        return Evaluation(
            (score @ jacobian - penalty * working) / unit,
            (jacobian.T @ product @ jacobian - curvature) / unit,
            float(total - penalty @ working**2 / 2) / unit,
            extra=float(total),
        )

    # The quadrature's error grows with the subjects, and the climb must not chase it.
    tolerance = 1e-3 + 1e-7 * n_subjects
    climbed = maximise(evaluate, _working(start), gain_tolerance=tolerance, max_step=1.0, max_iter=200)
    steps = _DIFFERENCE * np.eye(len(penalty))
    changes = np.array([climbed.evaluation.score - evaluate(climbed.params + step).score for step in steps])
    information = (changes + changes.T) / (2 * _DIFFERENCE)
    solution = climbed
    if climbed.converged:
        polished = solve(
            lambda working: replace(evaluate(working), information=information, objective=None),
            climbed.params,
            max_iter=12,
            tolerance=1e-7,
            max_step=1.0,
        )
        # Variances may creep along a ridge for ever; a coefficient that does is on its way to infinity.
        creeping = np.abs(polished.params - climbed.params) > 0.1
        unsettled = polished.unsettled & creeping & (np.arange(len(penalty)) < first)
        better = polished.evaluation.extra - climbed.evaluation.extra > -10 * tolerance * unit
        solution = replace(
            polished if better or ridge else climbed, unsettled=unsettled, n_iter=climbed.n_iter
        )

    model = at(solution.params)
    scores = np.zeros((n_subjects, len(penalty)))
    for spells, subject, weights in batches:
        own = model.log_likelihood(spells, nodes)[1] * weights[:, None]
        scores[subject.min() : subject.max() + 1] = sum_by_group(
            own, subject - subject.min(), np.ptp(subject) + 1
        )
    jacobian, _ = chain_rule(solution.params, scores.sum(axis=0))
    # Under a penalty the scores do not add up to zero.
    effects = influence((scores - scores.mean(axis=0)) @ jacobian, information * unit) @ jacobian.T
    return Maximum(model, solution.evaluation.extra, effects, solution)


def _working(model: JointModel) -> FloatArray:
    """Turn natural parameters into the solver's."""
    process, parts = model.process.copy(), model.space.parts
    covariance = symmetric(process[parts["initial"]])
    root = np.linalg.cholesky(covariance + _LEAST_VARIANCE * np.eye(len(covariance)))
    process[parts["initial"]] = root[lower_triangle(len(root))]
    process[parts["noise"]] = np.sqrt(process[parts["noise"]] + _LEAST_VARIANCE)
    return np.r_[model.params[: model.n_hazard], process]
