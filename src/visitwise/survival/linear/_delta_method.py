"""The delta method for predictions, from the covariance that a saved model keeps."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from visitwise._numerics.arrays import FloatArray, sum_by_group
from visitwise._numerics.hazards.incidence import Hazards
from visitwise._numerics.hazards.influence import baseline_blocks

# Each direction is taken by this share of a standard error, so that predictions move linearly.
STEP = 1e-5
_WITHIN_BLOCK_DIRECTIONS = 32


def nudged_models(
    params: FloatArray,
    hazards: Hazards,
    covariance: FloatArray,
    counts: FloatArray,
    directions: FloatArray | None,
) -> Iterator[tuple[float, FloatArray, Hazards]]:
    """Yield steps and models: a prediction's changes over the steps, squared, add up to its variance.

    `covariance` is that of the process's `params` and then, for each cause, of κ and the baseline's blocks.
    `counts` are the events behind the baseline's increments. With `directions`, the process's part is that of the
    steps along those.
    """
    blocks = [baseline_blocks(increments, hazards.bounds) for increments in hazards.increments.T]
    n_terms = hazards.coef.shape[1]
    cuts = np.cumsum(
        [len(params if directions is None else directions)] + [n_terms + block[-1] + 1 for block in blocks]
    )[:-1]
    # Through the correlations, since a rare cause's variances can dwarf all others.
    errors = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.maximum(np.outer(errors, errors), 1e-300))
    for whole in (errors[:, None] * vectors * np.sqrt(np.maximum(values, 0))).T[values > 1e-12]:
        step = STEP / max(1.0, np.abs(whole).max())
        direction = step * whole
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
    spread = STEP * hazards.increments / np.sqrt(np.maximum(counts, 1) * _WITHIN_BLOCK_DIRECTIONS)
    for _ in range(_WITHIN_BLOCK_DIRECTIONS):
        noise = spread * rng.choice([-1.0, 1.0], size=spread.shape)
        for own, increments, block in zip(noise.T, hazards.increments.T, blocks, strict=True):
            totals = sum_by_group(np.column_stack([own, increments]), block, block[-1] + 1)
            own -= increments * (totals[:, 0] / np.maximum(totals[:, 1], 1e-300))[block]
        yield STEP, params, replace(hazards, increments=hazards.increments + noise)
