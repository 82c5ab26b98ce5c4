"""Cox's model for deaths that are grouped into the steps of a time grid (Prentice and Gloeckler).

A subject survives step k with probability exp(−μ), where μ = exp(αₖ + κ'z). The parameters are (α, κ).
"""

from dataclasses import dataclass

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, sum_by_group
from visitwise._numerics.solver import Evaluation, Solution, invert, solve


@dataclass(frozen=True)
class GroupedHazard:
    """Periods at risk, one for each subject and step. `share` is how much of the step was followed.

    Every step must have both a death and a survivor, or its α is infinite.
    """

    covariates: FloatArray
    step: IntArray
    n_steps: int
    died: BoolArray
    share: FloatArray

    def hazard(self, params: FloatArray) -> FloatArray:
        """Give each period's μ."""
        return np.exp(params[self.step] + self.covariates @ params[self.n_steps :])

    def solve(self) -> Solution:
        """Maximise the likelihood. The evaluation's extra is each period's score for its log μ."""
        at_risk = sum_by_group(self.share, self.step, self.n_steps)
        start = np.log(-np.log1p(-np.bincount(self.step[self.died], minlength=self.n_steps) / at_risk))
        return solve(self._evaluate, np.r_[start, np.zeros(self.covariates.shape[1])], max_step=2.0)

    def carried(self, solution: Solution, derivative: FloatArray) -> FloatArray:
        """Give each period's influence on functions of the parameters, from their derivatives in its log μ.

        A subject's influence on every α is never formed, as that would be subjects by steps.
        """
        by_param = np.vstack(
            [sum_by_group(derivative, self.step, self.n_steps), self.covariates.T @ derivative]
        )
        return self._influence(solution, invert(solution.evaluation.information) @ by_param)

    def coefficient_influence(self, solution: Solution) -> FloatArray:
        """Give each period's influence on κ."""
        return self._influence(solution, invert(solution.evaluation.information)[:, self.n_steps :])

    def _influence(self, solution: Solution, by_param: FloatArray) -> FloatArray:
        along = by_param[self.step] + self.covariates @ by_param[self.n_steps :]
        return along * solution.evaluation.extra[:, None]

    def _evaluate(self, params: FloatArray) -> Evaluation:
        hazard = self.hazard(params)
        log_likelihood = -self.share * hazard
        score, curvature = log_likelihood.copy(), -log_likelihood
        fatal = hazard[self.died]
        risk = -np.expm1(-fatal)
        log_likelihood[self.died] = np.log(risk)
        score[self.died] = fatal * np.exp(-fatal) / risk
        curvature[self.died] = score[self.died] * (fatal / risk - 1)

        weighted = self.covariates * curvature[:, None]
        cross = sum_by_group(weighted, self.step, self.n_steps)
        diagonal = np.diag(sum_by_group(curvature, self.step, self.n_steps))
        information = np.block([[diagonal, cross], [cross.T, self.covariates.T @ weighted]])
        gradient = np.r_[sum_by_group(score, self.step, self.n_steps), score @ self.covariates]
        return Evaluation(gradient, information, float(log_likelihood.sum()), score)
