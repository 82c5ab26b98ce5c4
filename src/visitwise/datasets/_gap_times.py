"""Simulated gaps between recurrent events."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_scalar

from visitwise._tables.messages import check_option
from visitwise._tables.outcomes import event_array


def make_gap_times(
    n_subjects: int = 200,
    *,
    followup: float = 225.0,
    followup_sd: float = 0.0,
    rho: float = 0.03,
    variance: str = "shrinkage",
    distribution: str = "normal",
    random_state: Any = None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """Simulate the lengths of menstrual cycles, as in section 2.3 of Clement (2011).

    A cycle's mean is ``28.6 - 0.4 * bmi`` days, plus the shrinkage term in the subject's earlier
    cycles. ``bmi`` is the body mass index at the cycle's start, minus 21: it falls from 1 on day 1 to -1
    on day 195, and is back at 0 on day 225. No cycle or follow-up is shorter than a day.

    Parameters
    ----------
    n_subjects : int, default=200
        The number of subjects.
    followup, followup_sd : float, default=225 and 0
        The mean and standard deviation of the normally distributed days of follow-up.
    rho : float, default=0.03
        The correlation between a subject's cycles, from 0 up to 1.
    variance : {"shrinkage", "proportional"}, default="shrinkage"
        The variance function of `GapTimeRegressor`; ``sigma2`` is 11 or 1 / 72.2.
    distribution : {"normal", "exponential"}, default="normal"
        The shape of a cycle's distribution.
    random_state : int, Generator or None, default=None
        Seeds the simulation.

    Returns
    -------
    X : DataFrame
        One row per cycle: ``id``, ``time`` (its start), ``gap_number``, ``previous_gap`` and ``bmi``.
    y : structured array
        Whether the cycle was completed, and its length in days.

    Examples
    --------
    >>> from visitwise.datasets import make_gap_times
    >>> X, y = make_gap_times(50, random_state=0)
    >>> int((~y["event"]).sum())
    50
    """
    check_option("variance", variance, ["shrinkage", "proportional"])
    check_option("distribution", distribution, ["normal", "exponential"])
    check_scalar(n_subjects, "n_subjects", Integral, min_val=1)
    if not 0 <= rho < 1 or not 0 < followup < np.inf or not 0 <= followup_sd < np.inf:
        raise ValueError("followup must be positive, followup_sd zero or more, and rho from 0 up to 1.")
    rng = np.random.default_rng(random_state)
    end = np.maximum(rng.normal(followup, followup_sd, n_subjects), 1.0)
    subject = np.arange(n_subjects)
    start, previous, past_residual = np.zeros((3, n_subjects))
    rounds: list[Any] = []
    while len(subject):
        number = len(rounds) + 1
        bmi = np.interp(start, [1, 195, 225], [1, -1, 0])
        linear = 28.6 - 0.4 * bmi
        pull = rho / (1 + (number - 2) * rho)
        mean = linear + pull * past_residual
        deviation = np.sqrt(11 * (1 + pull)) if variance == "shrinkage" else np.abs(mean) / np.sqrt(72.2)
        error = (
            rng.normal(size=len(mean)) if distribution == "normal" else rng.exponential(size=len(mean)) - 1
        )
        gap = np.maximum(mean + deviation * error, 1.0)
        left = end[subject] - start
        event = gap < left
        rounds.append(
            [subject, start, np.full(len(gap), number), previous, bmi, event, np.minimum(gap, left)]
        )
        subject = subject[event]
        start = (start + gap)[event]
        previous = gap[event]
        past_residual = (past_residual + gap - linear)[event]

    columns = [np.concatenate(parts) for parts in zip(*rounds, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    *features, event, length = (column[order] for column in columns)
    names = ["id", "time", "gap_number", "previous_gap", "bmi"]
    return pd.DataFrame(dict(zip(names, features, strict=True))), event_array(event, length)
