"""The simulations of Clement (2011), sections 3.3, 4.3 and 5.4."""

from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special
from sklearn.utils import check_random_state, check_scalar

from visitwise._numerics.arrays import FloatArray
from visitwise._tables.messages import check_option
from visitwise._tables.outcomes import event_array

_STEP = 0.1
_N_STEPS = 350
_DIFFUSION = np.array([[0.2, 0.1], [0.1, 0.2]])
_RATES = np.array([0.5, 0.4])
_LOG_HAZARD_RATIOS = np.array([[0.3, 0.2, 0.05, 1.0], [-0.3, 0.0, 0.0, -0.5]])


def make_marker_survival(
    n_subjects: int = 100,
    *,
    drift: str = "mean-reverting",
    event_share: float = 0.5,
    competing_share: float = 0.0,
    visit_rate: float = 0.52,
    missing: float = 0.0,
    noise: float = 0.0,
    heavy_tails: bool = False,
    random_state: Any = None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """Simulate two correlated markers, informative visits, and an event that the markers drive.

    The markers diffuse with Σ = [[0.2, 0.1], [0.1, 0.2]]. The hazard is a constant times
    ``exp(0.3 x1 + 0.2 x2 + 0.05 a1 + a2)``, and censoring is uniform up to time 35. Everyone is seen at
    time 0, and by default about ten times in all if there are no events. A marker that was high when last measured
    brings the next visit forward, and is more often missing at it.

    Parameters
    ----------
    n_subjects : int, default=100
        The number of subjects.
    drift : {"mean-reverting", "deterministic"}, default="mean-reverting"
        An Ornstein-Uhlenbeck process with rates (0.5, 0.4) around ``(5 + 0.02 a1, 6 + 0.5 a2)``, or a
        Brownian motion around ``(5, 6) - 0.5 t + 0.03 t²``.
    event_share : float, default=0.5
        The expected share of subjects who have the event, were there no competing one.
    competing_share : float, default=0
        The same for a second cause, whose hazard is proportional to ``exp(-0.3 x1 - 0.5 a2)``.
    visit_rate : float, default=0.52
        Visits per unit of time, after markers that were at their means.
    missing : float, default=0
        About this share of the marker values is missing.
    noise : float, default=0
        The standard deviation of the measurement error.
    heavy_tails : bool, default=False
        Draw each step of 0.1 from a bivariate t distribution with 3 degrees of freedom and the same covariance.
    random_state : int, RandomState or None, default=None
        Seeds the simulation.

    Returns
    -------
    X : DataFrame
        One row for each visit, with ``id, time, x1, x2, a1, a2``.
    y : structured array
        The subject's event and its time, on each of their rows.

    Examples
    --------
    >>> from visitwise.datasets import make_marker_survival
    >>> X, y = make_marker_survival(50, missing=0.3, random_state=0)
    >>> X["id"].nunique(), y.dtype.names
    (50, ('event', 'time'))
    """
    check_scalar(n_subjects, "n_subjects", Integral, min_val=1)
    check_option("drift", drift, ["mean-reverting", "deterministic"])
    for name, share in [
        ("event_share", event_share),
        ("competing_share", competing_share),
        ("missing", missing),
    ]:
        if not 0 <= share <= 0.9:
            raise ValueError(f"{name} must lie between 0 and 0.9; got {share!r}.")
    rng = check_random_state(random_state)
    baselines = np.array(
        [_baseline(drift, cause, s) for cause, s in enumerate([event_share, competing_share])]
    )
    cohort = _Cohort(n_subjects, drift, heavy_tails, rng)
    end = cohort.censoring.copy()
    code = np.zeros(n_subjects, dtype=int)
    last = np.zeros((n_subjects, 2))  # each marker's deviation when it was last measured
    visits = []
    for k in range(_N_STEPS):
        time = k * _STEP
        signal = np.tanh(last)
        comes = (end > time) & (
            (rng.random(n_subjects) < _STEP * visit_rate * np.exp(signal.mean(axis=1) / 2)) | (k == 0)
        )
        seen = np.flatnonzero(comes)
        deviation = cohort.deviation[seen] + noise * rng.standard_normal((len(seen), 2))
        lost = rng.random(deviation.shape) < special.expit(special.logit(missing) + signal[seen] / 2)
        last[seen] = np.where(lost, last[seen], deviation)
        values = np.where(lost, np.nan, cohort.mean(time)[seen] + deviation)
        visits.append(np.column_stack([seen, np.full(len(seen), k), values]))

        with np.errstate(divide="ignore"):
            waits = rng.standard_exponential((n_subjects, 2)) / (baselines * cohort.advance(time))
        wait = waits.min(axis=1)
        ends = (wait < _STEP) & (time + wait < end)
        end[ends], code[ends] = time + wait[ends], 1 + waits[ends].argmin(axis=1)

    rows = np.vstack(visits)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    subject = rows[:, 0].astype(int)
    X = pd.DataFrame({"id": subject, "time": rows[:, 1] * _STEP, "x1": rows[:, 2], "x2": rows[:, 3]})
    X[["a1", "a2"]] = cohort.covariates[subject]
    return X, event_array(code[subject], end[subject])


class _Cohort:
    """Covariates, censoring times, and the markers' current deviations from their means."""

    def __init__(self, n_subjects: int, drift: str, heavy_tails: bool, rng: np.random.RandomState) -> None:
        self.reverts = drift == "mean-reverting"
        self.heavy_tails = heavy_tails
        self.rng = rng
        self.covariates = np.column_stack(
            [rng.uniform(-20, 20, n_subjects), rng.choice([-0.5, 0.5], n_subjects)]
        )
        self.censoring = rng.uniform(0, _STEP * _N_STEPS, n_subjects)
        stationary = _DIFFUSION / np.add.outer(_RATES, _RATES)
        self.kept = np.exp(-_RATES * _STEP) if self.reverts else np.ones(2)
        step = stationary * (1 - np.outer(self.kept, self.kept)) if self.reverts else _DIFFUSION * _STEP
        self.factor = np.linalg.cholesky(step)
        self.deviation = rng.standard_normal((n_subjects, 2)) @ np.linalg.cholesky(stationary).T

    def mean(self, time: float) -> FloatArray:
        if self.reverts:
            return np.array([5, 6]) + self.covariates * [0.02, 0.5]
        return np.array([5, 6]) + np.full(self.covariates.shape, -0.5 * time + 0.03 * time**2)

    def advance(self, time: float) -> FloatArray:
        """Take one step, and give each cause's relative hazard in the middle of it."""
        before = self.deviation
        shocks = self.rng.standard_normal(self.deviation.shape) @ self.factor.T
        if self.heavy_tails:
            shocks /= np.sqrt(self.rng.chisquare(3, (len(shocks), 1)))
        self.deviation = before * self.kept + shocks
        markers = self.mean(time + _STEP / 2) + (before + self.deviation) / 2
        return np.exp(np.minimum(np.hstack([markers, self.covariates]) @ _LOG_HAZARD_RATIOS.T, 100))


@cache
def _baseline(drift: str, cause: int, share: float) -> float:
    """Find the baseline hazard that gives a share of events, in a fixed pilot cohort."""
    if share == 0:
        return 0.0
    pilot = _Cohort(5000, drift, False, np.random.RandomState(0))
    exposure = np.zeros(5000)
    for time in _STEP * np.arange(_N_STEPS):
        exposure += pilot.advance(time)[:, cause] * np.clip(pilot.censoring - time, 0, _STEP)
    return float(
        np.exp(optimize.brentq(lambda x: np.mean(-np.expm1(-np.exp(x) * exposure)) - share, -60, 20))
    )
