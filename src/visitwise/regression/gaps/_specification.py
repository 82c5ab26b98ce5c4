"""The options of a gap-time model: checked once, and set up at any table's rows."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._numerics.gaps.distributions import NAMED_DISTRIBUTIONS, Distribution, Standardised
from visitwise._numerics.gaps.equations import Start
from visitwise._numerics.gaps.moments import FunctionMean, GapModel, LinearMean, RowFunction, ShrinkageMean
from visitwise._numerics.scaling import dependent_columns
from visitwise._tables import messages
from visitwise._tables.messages import check_option
from visitwise._tables.outcomes import Outcomes
from visitwise._tables.visits import VisitTable
from visitwise.regression.gaps._table import read_previous_gaps

UserFunction = Callable[[FloatArray, dict[str, float], pd.DataFrame], Any]


@dataclass(frozen=True)
class GapSpecification:
    """The scale, mean, variance and distribution. `further` starts the mean's other parameters."""

    log: bool
    mean: str | UserFunction
    variance: str | UserFunction
    variance_weight: UserFunction | None
    further: dict[str, float]
    distribution: Distribution
    previous_gap_col: Hashable

    @classmethod
    def of(cls, options: Any) -> "GapSpecification":
        """Check the arguments of a `GapTimeRegressor`."""
        check_option("time_scale", options.time_scale, ["log", "identity"])
        if not callable(options.mean):
            check_option("mean", options.mean, ["linear", "shrinkage"])
        if not callable(options.variance):
            check_option("variance", options.variance, ["constant", "proportional", "shrinkage"])
        if options.variance == "shrinkage" and options.mean != "shrinkage":
            raise ValueError("variance='shrinkage' needs mean='shrinkage', which estimates their shared rho.")
        if options.variance_weight is not None and not callable(options.variance_weight):
            raise ValueError("variance_weight must be None or a function of (mean, params, X).")
        return cls(
            options.time_scale == "log",
            options.mean,
            options.variance,
            options.variance_weight,
            _read_parameters(options.parameters, options.mean),
            _read_distribution(options.censored_distribution),
            options.previous_gap_col,
        )

    @property
    def has_functions(self) -> bool:
        """Whether any part of the model is the user's own."""
        return any(callable(given) for given in (self.mean, self.variance, self.variance_weight))

    def to_scale(self, length: FloatArray) -> FloatArray:
        """Put lengths of time on the model's scale."""
        with np.errstate(divide="ignore"):
            return np.log(length) if self.log else length

    def model(
        self, design: FloatArray, table: VisitTable, frame: pd.DataFrame, gaps: Outcomes | None
    ) -> GapModel:
        """Set up the mean and the variance at the table's rows."""
        rows = None
        if self.has_functions:
            kept = np.flatnonzero(table.user_rows >= 0)
            rows = frame.iloc[kept[np.argsort(table.user_rows[kept])]].reset_index(drop=True)

        def bind(argument: str) -> Any:
            given = getattr(self, argument)
            return _bind(given, argument, list(self.further), rows) if callable(given) else given

        mean = FunctionMean(design, bind("mean")) if callable(self.mean) else LinearMean(design)
        if self.mean == "shrinkage":
            previous = read_previous_gaps(table, self.previous_gap_col, gaps, log=self.log)
            mean = ShrinkageMean(design, self.to_scale(previous), table.first_rows[table.subject])
        return GapModel(mean, bind("variance"), bind("variance_weight"))

    def check_start(
        self,
        model: GapModel,
        start: Start,
        table: VisitTable,
        outcome: FloatArray,
        complete: BoolArray,
        terms: list[str],
    ) -> None:
        """Name what would keep the equations from having one root."""
        mean, _ = self.moments(model, start.theta, table)
        if self.variance == "proportional" and (mean <= 0).any():
            raise ValueError(
                f"variance='proportional' needs positive means, and {table.describe(mean <= 0)} have none. "
                "It is meant for time_scale='identity': on the log scale it depends on the unit of time."
            )
        if np.linalg.norm(outcome - mean) <= 1e-10 * np.linalg.norm(outcome):
            raise ValueError(
                f"The terms fit the lengths of all {messages.count(len(mean), 'gap')} exactly, so there is "
                "no variance to estimate. Check that X holds no copy of y, and that there are enough gaps."
            )
        weight = model.weights(start.theta, start.units * 1e-4).value
        if not (weight >= 0).all() or not 0 < weight.sum() < np.inf:
            raise ValueError("variance_weight must return finite weights of zero or more, and not all zero.")
        with np.errstate(all="ignore"):
            slope = model.mean.slope(start.theta)[complete] * (start.units / np.std(outcome - mean))
        slope[~np.isfinite(slope)] = 0.0
        dependent = dependent_columns(slope.T @ slope / len(slope))
        if dependent.any():
            raise ValueError(
                f"The {messages.count(len(slope), 'complete gap')} cannot tell apart the effects of "
                f"{messages.some(np.array(terms[:-1])[dependent], 10)}. A group may have no events, or "
                "a parameter no effect on the mean (rho needs subjects with two complete gaps). Remove or "
                "merge such terms."
                + (" A dict of parameters gives other start values." if callable(self.mean) else "")
            )

    @property
    def advice(self) -> str:
        """What to try when the equations have no root."""
        if self.mean == "shrinkage":
            return "If rho is negative, it may be at its bound for the longest history: use mean='linear'."
        return "Too few gaps may be complete for these terms, or for this variance and censored_distribution."

    def moments(self, model: GapModel, theta: FloatArray, table: VisitTable) -> tuple[FloatArray, FloatArray]:
        """Give μ and V, which must be finite."""
        with np.errstate(all="ignore"):
            mean, scale = model.moments(theta)
        bad = ~np.isfinite(mean + scale)
        if bad.any() and self.mean == "shrinkage" and np.isnan(mean).any():
            raise ValueError(
                f"rho is {theta[-1]:.3g}, and so negative a correlation is impossible among as many gaps as "
                f"come before {table.describe(bad)}. The data show no shrinkage: use mean='linear'."
            )
        if bad.any():
            raise ValueError(
                f"The mean is not finite, or the variance not positive, in {table.describe(bad)}. Check the "
                "functions at those rows; a dict of parameters gives other start values."
            )
        return mean, scale


def _read_parameters(given: Any, mean: Any) -> dict[str, float]:
    names = [] if given is None else [given] if isinstance(given, str) else list(given)
    if names and not callable(mean):
        raise ValueError(
            "parameters belong to a mean function. The equations cannot estimate a parameter that only the "
            "variance uses: fix its value, and choose it by cross-validation."
        )
    if mean == "shrinkage":
        return {"rho": 0.0}
    return dict(given) if isinstance(given, Mapping) else dict.fromkeys(names, 0.0)


def _read_distribution(given: Any) -> Distribution:
    if not hasattr(given, "support"):
        check_option("censored_distribution", given, NAMED_DISTRIBUTIONS)
        return NAMED_DISTRIBUTIONS[given]
    if getattr(given, "shapes", None) or isinstance(given, type):
        raise ValueError("Give censored_distribution its parameters, as in scipy.stats.t(5).")
    distribution = Standardised(given)
    if not 0 < distribution.spread < np.inf:
        raise ValueError("censored_distribution must have a finite variance, to be standardised.")
    if not distribution.has_density:
        raise ValueError("censored_distribution must be continuous, as scipy.stats.logistic() is.")
    return distribution


def _bind(function: UserFunction, argument: str, names: list[str], rows: Any) -> RowFunction:
    """Turn a user's function into one of arrays."""

    def call(values: FloatArray, further: FloatArray) -> FloatArray:
        result = np.asarray(
            function(values.copy(), dict(zip(names, further, strict=True)), rows), dtype=float
        )
        if result.shape not in ((), values.shape):
            raise ValueError(
                f"{argument} must return one value for each of {len(values):,} rows; got shape "
                f"{result.shape}."
            )
        return np.broadcast_to(result, values.shape)

    return call
