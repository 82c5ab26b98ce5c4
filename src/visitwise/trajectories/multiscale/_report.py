"""A fitted `MultiScale`'s parameters in the user's units, with names and delta-method covariances."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.derivatives import complex_step
from visitwise._numerics.markers.multiscale.model import correlations
from visitwise._tables.formula import column_label
from visitwise.trajectories.multiscale._process import FittedMultiScale


def report_multiscale(
    fitted: FittedMultiScale, covariance: FloatArray
) -> tuple[list[str], FloatArray, FloatArray]:
    """Give the names, values and covariance of the rows of `summary`. Without a `covariance`, the variances are NaN."""
    parts = [
        (partial(_of_marker, fitted, k), np.r_[fitted.of_marker(k), fitted.of_link(k)])
        for k in range(len(fitted.markers))
    ]
    parts += [
        (partial(_of_block, fitted, block), fitted.of_correlations(j))
        for j, block in enumerate(fitted.blocks)
        if len(block) > 1
    ]
    names, values, jacobians = [], [], []
    for rows, own in parts:
        names += list(rows(fitted.params[None, own]))
        value, jacobian = complex_step(partial(_stacked, rows), fitted.params[own])
        values.append(value)
        jacobians.append(jacobian)
    if covariance.size == 0:
        return names, np.concatenate(values), np.full(len(names), np.nan)
    order = np.argsort(np.concatenate([own for _, own in parts]))
    change = sparse.block_diag(jacobians, format="csr")[:, order]
    return names, np.concatenate(values), change @ (change @ covariance).T


def _stacked(rows: Any, params: Any) -> Any:
    return np.array([*rows(params).values()]).T


def _of_marker(fitted: FittedMultiScale, k: int, params: Any) -> dict[str, Any]:
    name = column_label(fitted.markers[k])
    shape = fitted.shapes[k]
    intercept = fitted.design_scaling.intercept
    own, scale = shape.read(params[:, :-2]), fitted.marker_scaling.scale[k] * np.exp(-params[:, -1:])
    coef = own.coef @ fitted.design_scaling.to_user.T * scale
    if intercept is not None:
        coef[:, intercept] += fitted.marker_scaling.center[k] - params[:, -2] * scale[:, 0]
    variance = (own.deviation * scale) ** 2
    rows = {f"{name}: {term}": coef[:, j] for j, term in enumerate(fitted.design.names)}
    rows[f"level_var({name})"] = variance[:, 0]
    for c in range(shape.n_scales):
        rows[f"rate{c + 1}({name})"] = own.rates[:, c] / fitted.time_scale
        rows[f"stationary{c + 1}_var({name})"] = variance[:, c + 1]
        rows[f"initial{c + 1}_var({name})"] = variance[:, c + 1] * own.initial_ratio[:, c] ** 2
    rows[f"noise_var({name})"] = variance[:, -1] + shape.least_noise * scale[:, 0] ** 2
    if shape.has_outliers:
        rows[f"outlier_share({name})"] = own.outlier_share[:, 0]
        rows[f"jump_share({name})"] = own.jump_share[:, 0]
    return rows


def _of_block(fitted: FittedMultiScale, block: list[int], params: Any) -> dict[str, Any]:
    n_scales, names = fitted.shapes[0].n_scales, [column_label(fitted.markers[k]) for k in block]
    kinds = ["level", *(f"diffusion{c + 1}" for c in range(n_scales)), "noise"]
    matrices = correlations(params, len(block), n_scales)
    return {
        f"{kind}_corr({names[i]}, {names[j]})": matrices[:, c, i, j]
        for c, kind in enumerate(kinds)
        for i, j in zip(*np.triu_indices(len(block), 1), strict=True)
    }
