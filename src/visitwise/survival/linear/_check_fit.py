"""Score tests that a hazard's effects are constant over follow-up and over landmarks.

Each term gets a companion, its product with a function of time, whose coefficient is tested against zero without being
fitted. The variance is the robust one, since a subject appears at several landmarks.
"""

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.hazards.forecast_moments import ForecastMoments
from visitwise._numerics.hazards.influence import ScoreEquations, hazard_scores
from visitwise._numerics.sandwich import score_test
from visitwise._numerics.solver import Solution, invert
from visitwise.survival.linear._cox_fit import RiskModel, likelihood_of


class _WithCompanions:
    """A provider of the terms, their products with the time and any varying landmark, and last the landmark."""

    def __init__(self, model: RiskModel, cause: int) -> None:
        self.plain, intervals = model.terms, model.intervals
        self.checks = ["follow-up"] + ["landmark"] * bool(np.ptp(intervals.origin) > 0)
        self.method, self.tolerance, self.n_uncertain = self.plain.method, 1e-3, self.plain.n_uncertain
        self.n_terms, self.is_constant = self.plain.n_terms * (1 + len(self.checks)) + 1, False
        self.first = intervals.start.min()
        self.median = np.median(intervals.stop[intervals.code == cause]) - self.first
        self.landmark = (intervals.origin - intervals.origin.mean()) / (intervals.origin.std() or 1.0)

    def terms(self, intervals: IntArray, time: FloatArray) -> ForecastMoments:
        mean, covariance = self.plain.terms(intervals, time)
        # This is near the events' ranks, so that a few late ones do not decide the test, and yet it is smooth.
        clocks = [
            (time - self.first - self.median) / (time - self.first + self.median),
            self.landmark[intervals],
        ]
        products = [mean * clock[:, None] for clock in clocks[: len(self.checks)]]
        return ForecastMoments(np.column_stack([mean, *products, clocks[1]]), covariance)


def check_constant_effects(model: RiskModel, coef: FloatArray, cause: int, ties: str) -> pd.DataFrame:
    """Test each term and all together, at the standardised coefficients `coef`."""
    if len(coef) == 0:
        raise ValueError("The hazard has no terms, so there is no effect to check.")
    provider, p = _WithCompanions(model, cause), len(coef)
    exposure, _ = model.exposure(provider)
    params = np.pad(coef, (0, provider.n_terms - p))
    exposure.refine(params)
    likelihood = likelihood_of(exposure, model.intervals.code == cause, ties, 0.0)
    at_fit = likelihood.evaluate(params)
    solution = Solution(params, at_fit, 0, np.zeros(len(params), dtype=bool))
    equations = ScoreEquations(likelihood, solution, np.zeros(exposure.n_times, dtype=int))
    scores = model.by_cluster(hazard_scores(equations, model.subject, len(model.cluster)).scores)
    last, information = provider.n_terms - 1, at_fit.information
    rows: dict[tuple[str, str], tuple[float, int, float]] = {}
    for check, tested in zip(provider.checks, np.arange(p, last).reshape(-1, p), strict=True):
        # What the coefficients would take up is no evidence. Nor is a baseline that drifts with the landmark.
        others = np.r_[:p, last] if check == "landmark" else np.arange(p)
        taken = information[np.ix_(tested, others)] @ invert(information[np.ix_(others, others)])
        own = scores[:, tested] - scores[:, others] @ taken.T
        # A companion that the model already has leaves nothing.
        own /= np.maximum(np.linalg.norm(scores[:, tested], axis=0), 1e-300)
        own[:, np.linalg.norm(own, axis=0) < 1e-3] = 0
        rows |= {
            (check, name): score_test(own[:, [j]])
            for j, name in enumerate(model.terms.names)
            if own[:, j].any()
        }
        if own.any():
            rows[check, "all terms"] = score_test(own)
    index = pd.MultiIndex.from_tuples(list(rows), names=["check", "term"])
    return pd.DataFrame(list(rows.values()), index=index, columns=["statistic", "df", "p_value"])
