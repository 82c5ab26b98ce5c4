"""The Cox fit of `LandmarkSurvivalPredictor`: one hazard for each cause, on the same risk sets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from visitwise._base.estimator import warn_unconverged
from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.hazards.cox import PartialLikelihood
from visitwise._numerics.hazards.forecast_exposure import ForecastExposure
from visitwise._numerics.hazards.forecast_moments import Method
from visitwise._numerics.hazards.incidence import Hazards
from visitwise._numerics.hazards.influence import ScoreEquations, baseline_blocks, hazard_influence
from visitwise._numerics.hazards.panels import N_NODES, Panels
from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.hazards.tied_baseline import HeavyTies
from visitwise._numerics.solver import Solution, solve
from visitwise.survival._risk_intervals import Intervals
from visitwise.survival.linear._terms import HazardTerms
from visitwise.tables.design import refuse_dependent


class HazardFit(NamedTuple):
    """The hazards, with each cause's solution, events at each time, and the subjects' influence on it."""

    hazards: Hazards
    solutions: list[Solution]
    counts: FloatArray
    influences: list[FloatArray]


def fit_hazards(
    terms: HazardTerms,
    names: Sequence[str],
    intervals: Intervals,
    process_influence: FloatArray,
    *,
    cause: int,
    alpha: float,
    max_width: float,
) -> HazardFit:
    """Fit every cause that has events. `cause` is the one of interest, and no panel is wider than `max_width`."""
    times, causes = np.unique(intervals.stop[intervals.code > 0]), intervals.causes
    sets = RiskSets.of(intervals.start, intervals.stop, times)
    panels = Panels.of(times, np.array([0, len(times)]), 1 if terms.is_constant else N_NODES)
    exposure = ForecastExposure(terms, sets, np.ones(len(intervals.row)), panels, max_width)
    subject = terms.forecaster.table.subject[intervals.row]

    likelihoods = [_likelihood(exposure, np.flatnonzero(intervals.code == code), alpha) for code in causes]
    solutions = []
    for code, likelihood in zip(causes, likelihoods, strict=True):
        if code == cause and alpha == 0:
            refuse_dependent(likelihood.flat_terms(), names, "the hazard, among those at risk,", len(subject))
        solutions.append(_solve(likelihood))
        which = f"hazard of cause {code}" if len(causes) > 1 else "hazard"
        warn_unconverged(solutions[-1], names, which, _advice(terms.method))
    increments, stretch = _baselines(exposure, likelihoods, solutions)

    influences = []
    for code, likelihood, solution, own in zip(causes, likelihoods, solutions, increments.T, strict=True):
        equations = ScoreEquations(likelihood, solution, baseline_blocks(own))
        influence = hazard_influence(equations, subject, process_influence, terms, stretch)
        # An infinite estimate has no standard error, and must not spoil the others'.
        influences.append(influence if solution.converged or code == cause else np.zeros_like(influence))

    coef = np.array([solution.params for solution in solutions])
    hazards = Hazards(
        exposure.panels, coef, increments, float(intervals.start.min()), float(intervals.stop.max())
    )
    counts = np.column_stack([likelihood.counts for likelihood in likelihoods])
    return HazardFit(hazards, solutions, counts, influences)


def _baselines(
    exposure: ForecastExposure, likelihoods: list[PartialLikelihood], solutions: list[Solution]
) -> tuple[FloatArray, FloatArray]:
    """Give the increments of each cause, and `HeavyTies.stretch`. Only heavy ties change the likelihood's own."""
    means = [solution.evaluation.extra for solution in solutions]
    ties = HeavyTies.find(
        exposure.sets, exposure.weights, np.concatenate([own.interval for own in likelihoods])
    )
    if ties is None:
        return np.column_stack([mean.increments for mean in means]), np.ones(exposure.n_times)
    breslow = np.column_stack([own.counts / mean.total for own, mean in zip(likelihoods, means, strict=True)])

    def hazard(intervals: IntArray, time: IntArray) -> FloatArray:
        terms = exposure.provider.terms(intervals, exposure.panels.times[time])
        relative = np.exp([terms.log_hazard(solution.params)[0] for solution in solutions])
        return (relative.T * breslow[time]).sum(axis=1)

    return breslow * ties.factors(hazard)[:, None], ties.stretch


def _likelihood(exposure: ForecastExposure, ended: IntArray, alpha: float) -> PartialLikelihood:
    """Set up the partial likelihood of the events that end some intervals."""
    time = exposure.sets.last[ended] - 1
    mean, covariance = exposure.provider.terms(ended, exposure.panels.times[time])
    return PartialLikelihood(
        exposure, ended, time, mean, ridge=alpha, variance=covariance, method=exposure.provider.method
    )


def _solve(likelihood: PartialLikelihood) -> Solution:
    """Solve for the coefficients, on panels that are fine enough at the solution."""
    checked = np.zeros(likelihood.covariates.shape[1])

    def adapt(coef: FloatArray) -> bool:
        # The last, tiny steps cannot change which panels are needed.
        if np.abs(coef - checked).max() < 0.01:
            return False
        checked[:] = coef
        return likelihood.exposure.refine(coef)

    return solve(likelihood.evaluate, checked, max_iter=50, max_step=1.0, adapt=adapt)


def _advice(method: Method) -> str:
    advice = "A term may separate those with events from the rest: remove it, or set alpha above 0."
    if method == Method.EXPECTED_HAZARD:
        advice += (
            " This method's equation also has no root when forecast variances are large, as with "
            "noise=False; try method='partial-likelihood'."
        )
    return advice
