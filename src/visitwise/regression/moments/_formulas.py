"""Read the arguments of `MomentRegressor` that describe its moments and weights."""

from functools import partial
from typing import Any

import pandas as pd

from visitwise._numerics.arrays import BoolArray, IntArray
from visitwise._numerics.moments.equations import pairs
from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise._tables.design import Design
from visitwise._tables.formula import Formula
from visitwise._tables.visits import VisitTable
from visitwise.regression.moments._models import (
    FunctionMoments,
    LinearMoments,
    MomentFunction,
    MomentModel,
    by_outcome,
)


class MomentFormulas:
    """A `MomentRegressor`'s arguments, parsed."""

    def __init__(self, model: Any, frame: pd.DataFrame) -> None:
        self.model = model
        outcomes = model.outcomes_
        parse = partial(Formula.parse, frame=frame, time_col=model.time_col)

        def optional(argument: str, terms: Any, **options: Any) -> Formula | None:
            return None if terms is None else parse(terms, argument=argument, **options)

        self.offsets = by_outcome(model.offset, outcomes, "offset", partial(optional, "offset"))
        self.weight = optional("row_weight", model.row_weight)
        self.survival = optional("survival_formula", model.survival_formula, visit_history=True)
        if isinstance(model.mean, MomentFunction):
            self.means = [parse(model.mean.terms, argument="mean")]
        else:
            # An outcome's copy in X is there to be lagged, and must not predict itself.
            named = [v.column for f in (self.weight, *self.offsets) if f for v in f.variables.values()]
            reserved = model._reserved(model.event_col, *outcomes, *named)
            self.means = by_outcome(
                model.mean, outcomes, "mean", partial(parse, argument="mean", reserved=reserved)
            )
        self.covariance = parse(getattr(model.covariance, "terms", model.covariance), argument="covariance")

    @property
    def columns(self) -> list[Column]:
        """The columns to read."""
        formulas = (*self.means, *self.offsets, self.covariance, self.weight, self.survival)
        deaths = [] if self.survival is None else [Column(self.model.event_col)]
        return [column for formula in formulas if formula for column in formula.columns] + deaths

    @property
    def lags_time(self) -> bool:
        """Whether the moments or the weight use the time of the last row."""
        formulas = (*self.means, *self.offsets, self.covariance, self.weight)
        return any(v[:2] == ("lag", self.model.time_col) for f in formulas if f for v in f.variables.values())

    def learn(self, table: VisitTable, rows: IntArray, counted: BoolArray) -> tuple[MomentModel, MomentModel]:
        """Learn the mean and the covariance; `counted` marks the outcomes that count at each of the rows."""
        outcomes = self.model.outcomes_
        size = len(self.model.outcomes_)
        mean: MomentModel
        if isinstance(self.model.mean, MomentFunction):
            mean = FunctionMoments.learn(
                self.model.mean, Design.learn(self.means[0], table, rows, intercept=False), (size,)
            )
        else:
            labels = [""] if size == 1 else [str(outcome) for outcome in outcomes]
            mean = LinearMoments.learn(labels, self.means, self.offsets, table, rows, list(counted.T))
        if isinstance(self.model.covariance, MomentFunction):
            design = Design.learn(self.covariance, table, rows, intercept=False)
            return mean, FunctionMoments.learn(self.model.covariance, design, (size, size), mean)

        labels = [
            f"var({outcomes[j]})" if j == k else f"cov({outcomes[j]}, {outcomes[k]})" for j, k in pairs(size)
        ]
        both = [counted[:, j] & counted[:, k] for j, k in pairs(size)]
        if apart := [label for label, seen in zip(labels, both, strict=True) if not seen.any()]:
            raise ValueError(
                f"No visit has both outcomes of {messages.some(apart)}. Fit them in separate models."
            )
        formulas, offsets = [self.covariance] * len(both), [None] * len(both)
        return mean, LinearMoments.learn(labels, formulas, offsets, table, rows, both, len(mean.names))
