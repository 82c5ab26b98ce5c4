"""The Cox fit of the linear and multi-state predictors: a hazard for each ending, on one risk set."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from visitwise._base.estimator import warn_unconverged
from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, sum_by_group
from visitwise._numerics.compiled.kernels import reserve_cores
from visitwise._numerics.hazards.cox import PartialLikelihood
from visitwise._numerics.hazards.forecast_exposure import ForecastExposure
from visitwise._numerics.hazards.forecast_moments import Method
from visitwise._numerics.hazards.incidence import Hazards
from visitwise._numerics.hazards.influence import (
    ScoreEquations,
    baseline_blocks,
    hazard_influence,
    hazard_scores,
)
from visitwise._numerics.hazards.panels import N_NODES, Panels
from visitwise._numerics.hazards.strata import stratified_risk_sets
from visitwise._numerics.hazards.tied_baseline import HeavyTies
from visitwise._numerics.solver import Solution, solve
from visitwise._tables.design import refuse_dependent
from visitwise.survival._data.risk_intervals import Intervals
from visitwise.survival._data.training import Training
from visitwise.survival.linear._first_stage_error import choose_directions, score_derivatives
from visitwise.survival.linear._strata import Strata, read_clusters
from visitwise.survival.linear._terms import HazardTerms

# This ridge holds a coefficient at 0.
_FIXED = 1e20


class Ending(NamedTuple):
    """One way in which intervals end, and its name in messages.

    Collinear terms are an error if it is `strict`, and are otherwise left out. If it is only `competing`, they stay,
    and its estimates are not reported.
    """

    name: str
    has_terms: bool = True
    strict: bool = False
    competing: bool = False


def causes_of(intervals: Intervals, cause: int) -> dict[int, Ending]:
    """Describe the causes that have events. `cause` is the one of interest."""
    codes = intervals.causes.tolist()
    return {
        code: Ending(
            f"hazard of cause {code}" if len(codes) > 1 else "hazard", True, code == cause, code != cause
        )
        for code in codes
    }


def read_alpha(alpha: Any) -> float:
    """Check the ridge penalty."""
    if not isinstance(alpha, int | float | np.number) or not 0 <= alpha < np.inf:
        raise ValueError(f"alpha must be a number of at least 0; got {alpha!r}.")
    return float(alpha)


class HazardFit(NamedTuple):
    """The hazards, each cause's solution and effective number of events at each time, and the influence values.

    `influences` are those on the process and then on each cause. The first are along `directions`, if there are any.
    `flat` and `estimated` mark each cause's terms that are collinear, and those that were not left out.
    """

    hazards: Hazards
    solutions: list[Solution]
    counts: FloatArray
    influences: list[FloatArray]
    directions: FloatArray | None
    flat: BoolArray
    estimated: BoolArray


class RiskModel(NamedTuple):
    """Intervals with their terms, weights and strata, and each subject's cluster.

    With `counts`, an interval ends in so many recurrent events, after which the subject is still at risk.
    """

    terms: HazardTerms
    intervals: Intervals
    weights: FloatArray
    stratum: IntArray
    cluster: IntArray
    stacked: bool
    counts: FloatArray | None = None

    @classmethod
    def of(
        cls,
        data: Training,
        intervals: Intervals,
        terms: HazardTerms,
        strata: Strata,
        cluster_col: Any,
        stacked: bool,
    ) -> "RiskModel":
        """Look up the weights, strata and clusters."""
        cluster = read_clusters(cluster_col, data.sample.frame, data.sample.table, data.table.ids)
        stratum = strata.of_rows(data.table, intervals.row, intervals.origin)
        return cls(terms, intervals, data.weights_of(intervals), stratum, cluster, stacked)

    @property
    def subject(self) -> IntArray:
        """Each interval's subject."""
        return self.terms.forecaster.table.subject[self.intervals.row]

    def exposure(self, provider: Any) -> tuple[ForecastExposure, IntArray]:
        """Lay out the time at risk for some terms, and say where each stratum's times begin."""
        intervals = self.intervals
        times, bounds, sets = stratified_risk_sets(
            intervals.start, intervals.stop, intervals.code > 0, self.stratum
        )
        panels = Panels.of(times, np.unique(bounds), 1 if provider.is_constant else N_NODES)
        # Only along the visits can a panel begin before the forecast does.
        max_width = np.inf if self.stacked else self.terms.smooth_span
        return ForecastExposure(provider, sets, self.weights, panels, max_width), bounds

    def by_cluster(self, values: FloatArray) -> FloatArray:
        """Add up the subjects' values within their clusters."""
        n_clusters = int(self.cluster.max()) + 1
        return values if n_clusters == len(values) else sum_by_group(values, self.cluster, n_clusters)


@reserve_cores()
def fit_hazards(
    model: RiskModel,
    process_influence: FloatArray,
    endings: dict[int, Ending],
    *,
    alpha: float,
    ties: str = "breslow",
) -> HazardFit:
    """Fit a hazard for each of the intervals' codes."""
    intervals, names = model.intervals, model.terms.names
    exposure, bounds = model.exposure(model.terms)
    likelihoods, solutions = [], []
    flat, estimated = np.zeros((2, len(endings), len(names)), dtype=bool)
    for k, (code, ending) in enumerate(endings.items()):
        likelihood = likelihood_of(exposure, intervals.code == code, ties, alpha, model.counts)
        if alpha == 0 and ending.has_terms and not ending.competing:
            flat[k] = likelihood.flat_terms()
        if ending.strict:
            refuse_dependent(flat[k], names, "the hazard, among those at risk,", len(intervals.row))
        estimated[k] = likelihood.independent_terms() if flat[k].any() else ending.has_terms
        if not estimated[k].all():
            likelihood = replace(likelihood, ridge=np.where(estimated[k], alpha, _FIXED))
        likelihoods.append(likelihood)
        solutions.append(_solve(likelihood))
        warn_unconverged(solutions[-1], names, ending.name, _advice(model.terms.method))
    increments, increment_factor = _baselines(
        exposure, likelihoods, solutions, recurrent=model.counts is not None
    )

    equations = [
        ScoreEquations(likelihood, solution, baseline_blocks(own, bounds))
        for likelihood, solution, own in zip(likelihoods, solutions, increments.T, strict=True)
    ]
    competing = [ending.competing for ending in endings.values()]
    influences, directions = _influences(model, equations, process_influence, increment_factor, competing)
    for k, solution in enumerate(solutions):
        if not solution.converged and competing[k]:
            # An infinite estimate has no standard error, and must not spoil the others'.
            influences[1 + k][:] = 0

    spans = np.array([[np.inf, -np.inf]] * (len(bounds) - 1))
    np.minimum.at(spans[:, 0], model.stratum, intervals.start)
    np.maximum.at(spans[:, 1], model.stratum, intervals.stop)
    coef = np.array([solution.params for solution in solutions])
    hazards = Hazards(
        exposure.panels, coef, increments, float(spans.min()), float(spans.max()), bounds, spans
    )
    squares = [np.bincount(own.time, own.event_weights**2, exposure.n_times) for own in likelihoods]
    counts = np.array([own.counts**2 for own in likelihoods]) / np.maximum(squares, 1e-300)
    return HazardFit(hazards, solutions, counts.T, influences, directions, flat, estimated)


def _influences(
    model: RiskModel,
    equations: list[ScoreEquations],
    process_influence: FloatArray,
    increment_factor: FloatArray,
    competing: list[bool],
) -> tuple[list[FloatArray], FloatArray | None]:
    """Give the clusters' influence on the process and on each cause, and the process's directions if it has some."""
    terms, subject = model.terms, model.subject
    sums = [hazard_scores(own, subject, len(model.cluster), terms.sensitivity) for own in equations]
    # Under a penalty the scores add up to alpha κ, not to zero.
    scores = [model.by_cluster(own.scores - own.scores.mean(axis=0)) for own in sums]
    first_stage, steps = model.by_cluster(process_influence), None
    if terms.sensitivity is None:
        first_stage, steps = choose_directions(
            first_stage, np.hstack([own[:, : terms.n_terms] for own in scores])
        )
        scores = [np.pad(own, [(0, len(first_stage) - len(own)), (0, 0)]) for own in scores]
        sums = [
            own._replace(
                by_process=score_derivatives(
                    of_cause, terms, subject, own.scores, steps, competing=unreported
                )
            )
            for of_cause, own, unreported in zip(equations, sums, competing, strict=True)
        ]
    of_causes = [
        hazard_influence(of_cause, own._replace(scores=summed), first_stage, increment_factor)
        for of_cause, own, summed in zip(equations, sums, scores, strict=True)
    ]
    return [first_stage, *of_causes], steps


def _baselines(
    exposure: ForecastExposure,
    likelihoods: list[PartialLikelihood],
    solutions: list[Solution],
    *,
    recurrent: bool,
) -> tuple[FloatArray, FloatArray]:
    """Give each cause's increments, and `HeavyTies.increment_factor`. Without heavy ties they are the likelihood's."""
    means = [solution.evaluation.extra for solution in solutions]
    ended = np.concatenate([own.interval for own in likelihoods])
    # A recurrence removes nobody, so Breslow's step is its expected count however many are tied.
    ties = None if recurrent else HeavyTies.find(exposure.sets, exposure.weights, ended)
    if ties is None:
        return np.column_stack([mean.increments for mean in means]), np.ones(exposure.n_times)
    breslow = np.column_stack([own.counts / mean.total for own, mean in zip(likelihoods, means, strict=True)])

    def hazard(intervals: IntArray, time: IntArray) -> FloatArray:
        terms = exposure.provider.terms(intervals, exposure.panels.times[time])
        relative = np.exp([terms.log_hazard(solution.params) for solution in solutions])
        return (relative.T * breslow[time]).sum(axis=1)

    return breslow * ties.factors(hazard)[:, None], ties.increment_factor


def likelihood_of(
    exposure: ForecastExposure, event: BoolArray, ties: str, alpha: float, counts: FloatArray | None = None
) -> PartialLikelihood:
    """Set up the partial likelihood of the events, or `counts` of them, that end some intervals."""
    ended = np.flatnonzero(event)
    time = exposure.sets.last[ended] - 1
    mean, covariance = exposure.provider.terms(ended, exposure.panels.times[time])
    return PartialLikelihood(
        exposure,
        ended,
        time,
        mean,
        ties,
        exposure.weights[ended] * (1 if counts is None else counts[ended]),
        ridge=alpha,
        variance=covariance,
        method=exposure.provider.method,
    )


def _solve(likelihood: PartialLikelihood) -> Solution:
    """Solve for the coefficients, on panels that are fine enough at the solution."""
    checked = np.zeros(likelihood.covariates.shape[1])

    def adapt(coef: FloatArray) -> bool:
        # The last, tiny steps cannot change which panels are needed.
        if np.abs(coef - checked).max(initial=0) < 0.01:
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
