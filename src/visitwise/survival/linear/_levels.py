"""Let the baseline of a stacked fit follow the landmark, where the risk drifts."""

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, sum_by_group
from visitwise._numerics.hazards.cox import PartialLikelihood
from visitwise._numerics.hazards.forecast_exposure import Batch, ForecastExposure
from visitwise._numerics.hazards.landmark_levels import LandmarkLevels, drifting, log_levels
from visitwise.survival.linear._cox_fit import HazardFit, RiskModel
from visitwise.tables.subject_weights import as_counts


def fit_levels(model: RiskModel, fit: HazardFit, weights: FloatArray) -> LandmarkLevels | None:
    """Give each cause's factors, or None if no cause drifts. `weights` are the subjects'."""
    landmarks, landmark = np.unique(model.intervals.origin, return_inverse=True)
    cell, shape = model.subject * len(landmarks) + landmark, (len(weights), len(landmarks))
    values, errors = np.zeros((2, len(fit.solutions), len(landmarks)))
    for cause, (likelihood, solution) in enumerate(zip(fit.likelihoods, fit.solutions, strict=True)):
        if not solution.converged:
            continue
        observed = sum_by_group(likelihood.event_weights, cell[likelihood.interval], shape[0] * shape[1])
        by_interval = _expected(likelihood, solution.params, solution.evaluation.extra.total)
        observed, expected = (
            observed.reshape(shape),
            sum_by_group(by_interval, cell, len(observed)).reshape(shape),
        )
        chosen = drifting(observed / weights[:, None], expected / weights[:, None], as_counts(weights))
        if len(chosen):
            found = log_levels(model.by_cluster(observed[:, chosen]), model.by_cluster(expected[:, chosen]))
            values[cause], errors[cause] = (np.interp(landmarks, landmarks[chosen], part) for part in found)
    return LandmarkLevels(landmarks, values, errors) if values.any() else None


def _expected(likelihood: PartialLikelihood, coef: FloatArray, at_risk: FloatArray) -> FloatArray:
    """Give each interval's weighted expected events under Breslow's baseline, which add up to the observed ones."""
    exposure: ForecastExposure = likelihood.exposure
    total = exposure.running_total((likelihood.counts / at_risk)[:, None])[:, 0]

    def of_batch(batch: Batch) -> tuple[IntArray, FloatArray]:
        return batch.interval, exposure.expected(batch, batch.terms.log_hazard(coef)[0], total)

    expected = np.zeros(len(exposure.weights))
    for interval, values in exposure.map(of_batch):
        np.add.at(expected, interval, values)
    return expected
