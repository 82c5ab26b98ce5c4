"""The delta method for predictions, from the covariance that a saved model keeps."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from visitwise._numerics.arrays import FloatArray, sum_by_group
from visitwise._numerics.hazards.incidence import Hazards
from visitwise._numerics.hazards.influence import baseline_blocks
from visitwise.survival._prediction.record import FitRecord, Query
from visitwise.survival.linear._hazard import LinearHazard, Uncertainty
from visitwise.survival.linear._joint_hazard import JointHazard

# Each direction is taken by this share of a standard error, so that predictions move linearly.
_STEP = 1e-5
_WITHIN_BLOCK_DIRECTIONS = 32


def curves_and_standard_errors(
    record: FitRecord, query: Query, times: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Give minus the logs of survival and of one less the risk, (2, n, n_times), and their logs' standard errors."""
    curves = _on_hazard_scale(record, query, times)
    variance = np.zeros_like(curves)
    for step, other, params in _perturbed_records(record) if len(query.row) else ():
        moved = _on_hazard_scale(other, query._replace(forecaster=query.forecaster.at(params)), times)
        variance += ((moved - curves) / np.maximum(curves, 1e-300) / step) ** 2
    return curves, np.sqrt(variance)


def _on_hazard_scale(record: FitRecord, query: Query, times: FloatArray) -> FloatArray:
    total = record.total_hazards(query, times)
    if len(record.causes) == 1:
        return np.stack([total, total])
    return np.stack([total, -np.log1p(-np.minimum(record.risks(query, times), 1 - 1e-16))])


def _perturbed_records(record: FitRecord) -> Iterator[tuple[float, FitRecord, FloatArray]]:
    """Yield steps, each with a record and its process's parameters.

    A prediction's changes over the steps, squared, add up to its variance.
    """
    hazard, params = record.hazard, record.process.params
    if isinstance(hazard, JointHazard):
        for step, direction in _directions(hazard.covariance):
            yield step, replace(record, hazard=hazard.moved(direction)), params
        return
    assert isinstance(hazard, LinearHazard)
    for step, moved, hazards in _perturbed_hazards(params, hazard.hazards, hazard.uncertainty):
        yield step, replace(record, hazard=replace(hazard, hazards=hazards)), moved
    for factors in record.landmark_factors.perturbed(_STEP) if record.landmark_factors else ():
        yield _STEP, replace(record, landmark_factors=factors), params


def _directions(covariance: FloatArray) -> Iterator[tuple[float, FloatArray]]:
    """Yield independent directions of error, each as its share of a standard error and the change."""
    # Through the correlations, since a rare cause's variances can dwarf all others.
    errors = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.maximum(np.outer(errors, errors), 1e-300))
    for whole in (errors[:, None] * vectors * np.sqrt(np.maximum(values, 0))).T[values > 1e-12]:
        step = _STEP / max(1.0, np.abs(whole).max())
        yield step, step * whole


def _perturbed_hazards(
    params: FloatArray, hazards: Hazards, uncertainty: Uncertainty
) -> Iterator[tuple[float, FloatArray, Hazards]]:
    covariance, counts, directions = uncertainty
    blocks = [baseline_blocks(increments, hazards.bounds) for increments in hazards.increments.T]
    n_terms = hazards.coef.shape[1]
    cuts = np.cumsum(
        [len(params if directions is None else directions)] + [n_terms + block[-1] + 1 for block in blocks]
    )[:-1]
    for step, direction in _directions(covariance):
        in_process, *in_causes = np.split(direction, cuts)
        in_process = in_process if directions is None else in_process @ directions
        coef = hazards.coef + np.array([part[:n_terms] for part in in_causes])
        factor = 1 + np.column_stack(
            [part[n_terms:][block] for part, block in zip(in_causes, blocks, strict=True)]
        )
        yield step, params + in_process, replace(hazards, coef=coef, increments=hazards.increments * factor)

    # Where a window ends inside a block, it matters how the block's total is spread over its times.
    # That is Poisson noise less the block's share of it, which fixed random signs measure without bias.
    if all(block[-1] + 1 == np.count_nonzero(own) for block, own in zip(blocks, counts.T, strict=True)):
        return
    rng = np.random.default_rng(0)
    spread = _STEP * hazards.increments / np.sqrt(np.maximum(counts, 1) * _WITHIN_BLOCK_DIRECTIONS)
    for _ in range(_WITHIN_BLOCK_DIRECTIONS):
        noise = spread * rng.choice([-1.0, 1.0], size=spread.shape)
        for own, increments, block in zip(noise.T, hazards.increments.T, blocks, strict=True):
            totals = sum_by_group(np.column_stack([own, increments]), block, block[-1] + 1)
            own -= increments * (totals[:, 0] / np.maximum(totals[:, 1], 1e-300))[block]
        yield _STEP, params, replace(hazards, increments=hazards.increments + noise)
