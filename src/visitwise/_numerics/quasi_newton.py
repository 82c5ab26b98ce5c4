"""Maximise a log-likelihood whose gradient is cheap and whose information is dear."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import optimize

from visitwise._numerics.arrays import FloatArray


def climb(
    objective: Callable[[FloatArray], tuple[float, FloatArray]],
    information: Callable[[FloatArray], FloatArray],
    start: FloatArray,
    rounds: Iterable[int],
    tolerance: float,
) -> tuple[FloatArray, int, float]:
    """Run L-BFGS in coordinates in which a rough `information` is 1, renewed for each round of so many steps.

    It stops when no slope is above `tolerance`, which is then a share of a standard error. The results are the
    parameters, the steps taken and the largest slope.
    """
    params, n_iter, slope = start, 0, np.inf
    for steps in rounds:
        values, vectors = np.linalg.eigh(information(params))
        # The symmetric root does not depend on which eigenvectors were found; flat directions get steps of 1.
        axes = (vectors / np.sqrt(np.abs(values) + 1)) @ vectors.T

        def loss(
            move: FloatArray, origin: FloatArray = params, axes: FloatArray = axes
        ) -> tuple[float, FloatArray]:
            with np.errstate(all="ignore"):
                value, gradient = objective(origin + axes @ move)
            usable = np.isfinite(value) and np.isfinite(gradient).all()
            return (-value, -axes @ gradient) if usable else (1e15, np.zeros(len(move)))

        options = {"maxiter": steps, "gtol": tolerance, "ftol": 0.0, "maxcor": 30}
        result = optimize.minimize(loss, np.zeros(len(params)), jac=True, method="L-BFGS-B", options=options)
        params, n_iter, slope = params + axes @ result.x, n_iter + result.nit, float(np.abs(result.jac).max())
        if slope <= tolerance:
            break
    return params, n_iter, slope
