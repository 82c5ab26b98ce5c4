"""The parameters of a marker process: where each sits in a vector, and the solver's view of them.

The natural parameters are the mean's coefficients, marker by marker, then the lower triangle of the
diffusion, the rates, the lower triangle of the freely estimated part of the initial covariance, and
the noise variances. The solver works on Cholesky factors, log rates and the noise's standard
deviations, so that a variance of zero is an ordinary point.
"""

from dataclasses import dataclass

import numpy as np

from visitwise._numerics.arrays import FloatArray, lower_triangle, symmetric, triangle_index
from visitwise._numerics.markers.gaussian.kalman import ABSENT, REPLACE_ALL, REPLACE_NONE, Dynamics


@dataclass(frozen=True)
class StateSpace:
    """The shape of a process. `log_unit` is the standard time unit in the user's, or 0 for a linear clock."""

    n_markers: int
    n_terms: int
    n_blocks: int = 1
    slope: bool = False
    diffuses: bool = False
    reverts: bool = False
    noisy: bool = False
    replace: int = REPLACE_NONE
    log_unit: float = 0.0

    @property
    def n_free_states(self) -> int:
        """How many states, counted from the last, have a freely estimated initial covariance."""
        return 0 if self.replace == REPLACE_ALL else self.n_markers * (self.n_blocks - self.reverts)

    @property
    def parts(self) -> dict[str, slice]:
        """Where each kind of parameter sits."""
        d, free = self.n_markers, self.n_free_states
        sizes = {
            "mean": d * self.n_terms,
            "diffusion": self.diffuses * d * (d + 1) // 2,
            "rates": self.reverts * d,
            "initial": free * (free + 1) // 2,
            "noise": self.noisy * d,
        }
        parts, start = {}, 0
        for name, size in sizes.items():
            parts[name] = slice(start, start + size)
            start += size
        return parts

    @property
    def n_params(self) -> int:
        """The number of parameters."""
        return self.parts["noise"].stop

    def mean_coef(self, params: FloatArray) -> FloatArray:
        """Give the mean's coefficients, (..., n_markers, n_terms)."""
        return params[..., self.parts["mean"]].reshape(*params.shape[:-1], self.n_markers, self.n_terms)

    def dynamics(self, params: FloatArray) -> Dynamics:
        """Spell out natural parameters for the filter."""
        d = self.n_markers
        s = self.n_markers * self.n_blocks
        parts = self.parts
        position = {name: part.start - parts["mean"].stop for name, part in parts.items()}
        initial, tangent = np.zeros((s, s)), np.zeros((s, s, self.n_params - parts["mean"].stop))
        i, j = np.indices((self.n_free_states,) * 2) + s - self.n_free_states
        initial[i, j] = symmetric(params[parts["initial"]])
        tangent[i, j, position["initial"] + triangle_index(self.n_free_states)] = 1.0

        diffusion = symmetric(params[parts["diffusion"]]) if self.diffuses else np.zeros((d, d))
        diffusion_index = (
            position["diffusion"] + triangle_index(d) if self.diffuses else np.full((d, d), ABSENT)
        )
        rates = params[parts["rates"]].copy() if self.reverts else np.zeros(d)
        if self.reverts:
            # The process starts from its stationary covariance, Σᵢⱼ / (bᵢ + bⱼ).
            i, j = np.indices((d, d))
            both = rates[i] + rates[j]
            initial[i, j] = diffusion / both
            tangent[i, j, diffusion_index] = 1 / both
            tangent[i, j, position["rates"] + i] -= diffusion / both**2
            tangent[i, j, position["rates"] + j] -= diffusion / both**2
        return Dynamics(
            initial,
            tangent,
            np.ascontiguousarray(diffusion),
            rates,
            params[parts["noise"]].copy() if self.noisy else np.zeros(d),
            diffusion_index,
            position["rates"] if self.reverts else ABSENT,
            position["noise"] if self.noisy else ABSENT,
            self.slope,
            self.log_unit,
            self.replace,
        )

    def natural(self, working: FloatArray) -> FloatArray:
        """Turn the solver's parameters into natural ones."""
        params = working.copy()
        parts = self.parts
        for name in ("diffusion", "initial"):
            factor = np.tril(symmetric(working[parts[name]]))
            params[parts[name]] = (factor @ factor.T)[lower_triangle(len(factor))]
        params[parts["rates"]] = np.exp(working[parts["rates"]])
        params[parts["noise"]] = working[parts["noise"]] ** 2
        return params

    def chain_rule(self, working: FloatArray, score: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give the Jacobian of `natural`, and its second derivatives weighted by the natural `score`.

        The second term is all the curvature there is at a variance of zero, where the Jacobian vanishes.
        """
        parts = self.parts
        jacobian, curvature = np.eye(len(working)), np.zeros((len(working),) * 2)
        for name in ("diffusion", "initial"):
            part = parts[name]
            factor, slope = np.tril(symmetric(working[part])), symmetric(score[part])
            i, j = lower_triangle(len(factor))
            a, b = i[:, None], j[:, None]
            # ∂(LL')ₐᵦ / ∂Lᵢⱼ = δₐᵢ Lᵦⱼ + δᵦᵢ Lₐⱼ
            jacobian[part, part] = (a == i) * factor[b, j] + (b == i) * factor[a, j]
            curvature[part, part] = (b == j) * (1 + (a == i)) * slope[a, i]
        rates, noise = (np.arange(len(working))[parts[name]] for name in ("rates", "noise"))
        jacobian[rates, rates] = np.exp(working[rates])
        curvature[rates, rates] = np.exp(working[rates]) * score[rates]
        jacobian[noise, noise] = 2 * working[noise]
        curvature[noise, noise] = 2 * score[noise]
        return jacobian, curvature
