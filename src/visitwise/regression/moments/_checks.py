"""What can go wrong in a fit of means and covariances, and what the user is told."""

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.moments.equations import Moment, MomentEquations, pairs
from visitwise._numerics.scaling import dependent_columns
from visitwise._tables import messages
from visitwise._tables.design import refuse_dependent
from visitwise._tables.visits import VisitTable
from visitwise.regression.moments._models import FunctionMoments, MomentModel


def warn_if_gaps_differ(table: VisitTable, rows: IntArray, counted: BoolArray) -> None:
    """Warn where the last row, to which ``lag(time)`` points, is not the one with the last outcome."""
    assert table.y is not None
    if (short := (counted & np.isnan(table.y[rows - 1])).any(axis=1)).any():
        messages.warn(
            f"The lag of the time is that of the last row, but before {table.describe(rows[short])} that row "
            "lacks the outcome, so the gap since its last value is too short. Drop the rows that lack it, "
            "or lag a copy of the time that is missing on them."
        )


def check_start(equations: MomentEquations, start: FloatArray, table: VisitTable, rows: IntArray) -> None:
    """Raise an error unless the user's functions are finite at their start values."""
    for argument, moments in (("mean", equations.mean), ("covariance", equations.covariance)):
        with np.errstate(all="ignore"):
            bad = ~np.isfinite(sum(m.value + m.jacobian.sum(axis=1) for m in moments(start)))
        if bad.any():
            raise ValueError(
                f"The function of {argument} is NaN or infinite at or near its start values, in "
                f"{table.describe(rows[bad])}. Change the start values."
            )


def check_variances(moments: list[Moment], table: VisitTable, rows: IntArray, *, modelled: bool) -> None:
    """Warn about negative fitted variances; if the equations divide by them, raise an error."""
    assert table.y is not None
    lowest = np.min(
        [m.value for m, (j, k) in zip(moments, pairs(table.y.shape[1]), strict=True) if j == k], axis=0
    )
    if (bad := lowest <= 0 if modelled else lowest < 0).any():
        message = (
            f"A fitted variance is not positive in {table.describe(rows[bad])}. Give covariance fewer "
            "terms, or a MomentFunction that is always positive."
        )
        if modelled:
            raise ValueError(f"{message} working_variance='model' divides by it.")
        messages.warn(message)


def check_identified(
    mean: MomentModel, covariance: MomentModel, information: FloatArray, n_rows: int
) -> None:
    """Do for a function's parameters what `check_rank` did for a formula's."""
    n_mean = len(mean.names)
    for argument, model, own in (
        ("mean", mean, slice(n_mean)),
        ("covariance", covariance, slice(n_mean, None)),
    ):
        if isinstance(model, FunctionMoments):
            size = np.sqrt(np.diag(information[own, own]))
            gram = information[own, own] / np.maximum(np.outer(size, size), np.finfo(float).tiny)
            refuse_dependent(dependent_columns(gram), model.names, argument, n_rows)
