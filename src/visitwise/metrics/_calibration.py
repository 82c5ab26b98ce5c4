"""Whether predicted risks agree with the observed ones."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils import Bunch, check_scalar

from visitwise._base.estimator import warn_unconverged
from visitwise._base.results import normal_quantile
from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.evaluation.calibration import (
    Recalibration,
    choose_knots,
    equal_groups,
    log_odds,
    spline_basis,
)
from visitwise._numerics.evaluation.censoring import Window
from visitwise._numerics.evaluation.proportions import proportion
from visitwise._numerics.evaluation.scores import observed_incidence
from visitwise._tables.formula import Terms
from visitwise.metrics._evaluator import Scoring
from visitwise.survival._prediction.landmark_mean import warn_undefined

_CURVE_POINTS = 100
_CURVE_COLUMNS = ["predicted", "observed", "ci_low", "ci_high"]
NUMBERS = ["predicted", "observed", "intercept", "intercept_se", "slope", "slope_se", "ici"]


def landmark_calibration(
    outcomes: Any,
    risk: Any,
    *,
    landmark: float,
    horizon: float,
    cause: int | None = None,
    n_bins: int = 5,
    level: float = 0.95,
    sample_weight: Any = None,
    censoring_formula: Terms = None,
    X: Any = None,
    id_col: Hashable = "id",
    time_col: Hashable = "time",
) -> Bunch:
    """Compare the predicted with the observed risks of those at risk at a landmark.

    Being a case is regressed on the logit of the predicted risk, with the Brier score's weights.

    Parameters
    ----------
    outcomes, risk, landmark, horizon, cause
        As in `landmark_brier_score`.
    n_bins : int, default=5
        The number of groups of equal size, or equal weight, by predicted risk; tied risks stay together.
    level : float, default=0.95
        The coverage of the pointwise intervals.
    sample_weight, censoring_formula, X, id_col, time_col
        As in `landmark_brier_score`.

    Returns
    -------
    Bunch
        ``predicted``, ``observed``
            The mean risk, and the incidence.
        ``intercept``, ``intercept_se``
            The shift of the log odds that makes those two agree; ideally 0.
        ``slope``, ``slope_se``
            Ideally 1; below 1 the risks are too extreme. NaN if all risks are equal.
        ``curve``
            A frame of ``predicted, observed, ci_low, ci_high`` from a natural spline with three knots.
        ``ici``
            The integrated calibration index: the subjects' mean distance from that curve.
        ``bins``
            The curve's columns and ``n_subjects``, which is not weighted, for each group.

        Without cases or controls the numbers are NaN and the frames empty, with a warning.

    Examples
    --------
    >>> from scipy.special import expit
    >>> from visitwise.datasets import load_pbc
    >>> from visitwise.metrics import landmark_calibration, subject_outcomes
    >>> X, y = load_pbc(return_X_y=True)
    >>> risk = expit(-2.5 + 1.2 * X[X["time"] <= 2].groupby("id")["log_bili"].last())
    >>> result = landmark_calibration(subject_outcomes(X, y), risk, landmark=2, horizon=3)
    >>> round(result.predicted, 2), round(result.observed, 2), round(result.slope, 1)
    (0.2, 0.25, 1.3)
    """
    check_scalar(n_bins, "n_bins", Integral, min_val=1)
    quantile = normal_quantile(level)
    scoring = Scoring(landmark, horizon, cause, sample_weight, censoring_formula, X, id_col, time_col)
    window, values, cause = scoring.read(outcomes, risk, probabilities=True)
    result = Bunch(**dict.fromkeys(NUMBERS, np.nan))
    observed = observed_incidence(window, cause)
    if not 0 < observed < 1:
        warn_undefined([np.nan], [window.landmark], "calibration")
        result.curve = pd.DataFrame(columns=_CURVE_COLUMNS, dtype=float)
        result.bins = result.curve.assign(n_subjects=0)
        return result

    x = log_odds(values)
    knots = choose_knots(x, window.sample_weight)
    basis = spline_basis(x, knots)
    shift = Recalibration.of(window, cause, basis[:, :1], offset=x)
    line, spline = Recalibration.of(window, cause, basis[:, :2]), Recalibration.of(window, cause, basis)
    warn_unconverged(
        spline.solution,
        ["level", "slope", "curvature"][: len(knots)],
        f"calibration curve at landmark {window.landmark:.10g}",
        "The risks separate the few cases from the controls: score more subjects, or read the bins instead.",
    )
    result.update(predicted=float(np.average(values, weights=window.sample_weight)), observed=observed)
    result.update(intercept=float(shift.coef[0]), intercept_se=float(np.sqrt(shift.covariance[0, 0])))
    if len(knots) > 1:
        result.update(slope=float(line.coef[1]), slope_se=float(np.sqrt(line.covariance[1, 1])))
    result.ici = float(
        np.average(np.abs(special.expit(basis @ spline.coef) - values), weights=window.sample_weight)
    )

    grid = np.unique(np.linspace(special.expit(x.min()), special.expit(x.max()), _CURVE_POINTS))
    fitted, se = spline.log_odds(spline_basis(special.logit(grid), knots))
    band = special.expit([fitted, fitted - quantile * se, fitted + quantile * se])
    result.curve = pd.DataFrame(dict(zip(_CURVE_COLUMNS, [grid, *band], strict=True)))
    result.bins = _bin_table(window, values, cause, n_bins, quantile)
    return result


def _bin_table(window: Window, risk: FloatArray, cause: int, n_bins: int, quantile: float) -> pd.DataFrame:
    group, rows = equal_groups(risk, window.sample_weight, n_bins), []
    for member in (group == k for k in np.unique(group)):
        predicted = np.average(risk[member], weights=window.sample_weight[member])
        observed, low, high = proportion(
            window.cases(cause), window.weights() * member, quantile, window.influence
        )
        rows.append((predicted, observed.value, low, high, member.sum()))
    return pd.DataFrame(rows, columns=[*_CURVE_COLUMNS, "n_subjects"])
