"""A fitted process's parameters in the user's units, with names and delta-method covariances."""

from typing import Any

import numpy as np

from visitwise._numerics.arrays import FloatArray, lower_triangle, symmetric
from visitwise._numerics.derivatives import complex_step
from visitwise._numerics.markers.gaussian.kalman import REPLACE_NONE
from visitwise._tables.formula import column_label
from visitwise.trajectories.gaussian._process import FittedProcess


def report(fitted: FittedProcess, covariance: FloatArray) -> tuple[list[str], FloatArray, FloatArray]:
    """Give the names, values and covariance of the rows of `summary`."""
    with np.errstate(invalid="ignore", divide="ignore"):  # a variance of zero has no correlations
        names = list(_in_user_units(fitted, fitted.params[None]))
        values, jacobian = complex_step(
            lambda params: np.array([*_in_user_units(fitted, params).values()]).T, fitted.params
        )
    return names, values, jacobian @ covariance @ jacobian.T


def parameter_names(fitted: FittedProcess) -> list[str]:
    """Name the natural parameters, roughly, for a message."""
    markers, space = [column_label(name) for name in fitted.markers], fitted.space
    names = [f"{marker}: {term}" for marker in markers for term in fitted.design.names]
    for kind, part in list(space.parts.items())[1:]:
        size = part.stop - part.start
        owners = (
            lower_triangle(int(np.sqrt(2 * size)))[0] if kind in ("diffusion", "initial") else range(size)
        )
        names += [f"{kind}({markers[k % len(markers)]})" for k in owners]
    return names


def _in_user_units(fitted: FittedProcess, params: Any) -> dict[str, Any]:
    space, parts, scale = fitted.space, fitted.space.parts, fitted.marker_scaling.scale
    markers = [column_label(name) for name in fitted.markers]
    coef = space.mean_coef(params) @ fitted.design_scaling.to_user.T * scale[:, None]
    if fitted.design_scaling.intercept is not None:
        coef[:, :, fitted.design_scaling.intercept] += fitted.marker_scaling.center
    rows = {
        f"{marker}: {term}": coef[:, k, j]
        for k, marker in enumerate(markers)
        for j, term in enumerate(fitted.design.names)
    }

    if space.diffuses:
        diffusion = symmetric(params[:, parts["diffusion"]]) * np.outer(scale, scale)
        diffusion /= 1.0 if space.log_unit else fitted.time_scale
        rows |= _covariance_rows("diffusion", markers, diffusion)
    if space.reverts:
        rates = params[:, parts["rates"]] / fitted.time_scale
        rows |= {f"rate({marker})": rates[:, k] for k, marker in enumerate(markers)}
        rows |= _covariance_rows("stationary", markers, diffusion / (rates[:, :, None] + rates[:, None, :]))
    if space.n_blocks > 1:
        # The filter's intercepts are at its own origin of time; the user's are at time zero.
        units = (
            [[1, -fitted.time_origin / fitted.time_scale], [0, 1 / fitted.time_scale]] if space.slope else 1
        )
        change = np.kron(units, np.diag(scale))
        effects = markers + [f"{marker} slope" for marker in markers] * space.slope
        rows |= _covariance_rows(
            "random", effects, change @ symmetric(params[:, parts["initial"]]) @ change.T
        )
    elif space.replace == REPLACE_NONE and not space.reverts:
        initial = symmetric(params[:, parts["initial"]]) * np.outer(scale, scale)
        rows |= _covariance_rows("initial", markers, initial)
    if space.noisy:
        noise = params[:, parts["noise"]] * scale**2
        rows |= {f"noise_var({marker})": noise[:, k] for k, marker in enumerate(markers)}
    return rows


def _covariance_rows(kind: str, names: list[str], matrix: Any) -> dict[str, Any]:
    pairs = [(i, j, f"{names[i]}, {names[j]}") for i in range(len(names)) for j in range(i + 1, len(names))]
    rows = {f"{kind}_var({name})": matrix[:, i, i] for i, name in enumerate(names)}
    rows |= {f"{kind}_cov({pair})": matrix[:, i, j] for i, j, pair in pairs}
    for i, j, pair in pairs:
        rows[f"{kind}_corr({pair})"] = matrix[:, i, j] / np.sqrt(matrix[:, i, i] * matrix[:, j, j])
    return rows
