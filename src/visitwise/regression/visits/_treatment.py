"""Inverse probability of treatment weights, P(A = a) / P(A = a | K), from the subjects' first rows."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._numerics.families import get_family
from visitwise._numerics.glm import GLMFit, fit_glm
from visitwise._numerics.sandwich import influence
from visitwise._numerics.visits.log_weights import LogWeights
from visitwise._tables import messages
from visitwise._tables.columns import Column, get_column
from visitwise._tables.design import Design, check_rank
from visitwise._tables.formula import Formula, Terms
from visitwise._tables.visits import VisitTable

# Overlap is poor if over this share of the subjects have less than this chance of one of the arms.
_MANY = 0.1
_RARE = 0.01
_NO_OVERLAP = (
    "Weights cannot stand in for subjects whom one arm lacks. Keep those who could have had either treatment, or "
    "merge rare levels."
)


class Treatment(NamedTuple):
    """The arguments `treatment_col` and `treatment_formula`."""

    column: Hashable
    formula: Formula

    @classmethod
    def parse(cls, column: Any, terms: Terms, frame: pd.DataFrame, time_col: Hashable) -> "Treatment | None":
        """Check the arguments; None stands for no treatment weights."""
        if column is None and terms is None:
            return None
        if column is None or terms is None:
            raise ValueError(
                "Treatment weights need both treatment_col, the column of the treatment, and treatment_formula, "
                "the confounders that decided it. Give both, or neither."
            )
        if not isinstance(column, Hashable):
            raise ValueError(f"treatment_col must be the name of one column; got {column!r}.")
        column = get_column(frame, column, "treatment_col").name
        formula = Formula.parse(terms, frame, time_col=time_col, argument="treatment_formula")
        if column in [used.name for used in formula.columns]:
            raise ValueError(
                f"treatment_formula uses the treatment {column!r} itself. Give the confounders alone."
            )
        return cls(column, formula)

    @property
    def columns(self) -> list[Column]:
        """The columns to read."""
        return [Column(self.column, "label"), *self.formula.columns]


@dataclass(frozen=True)
class Propensity:
    """The fitted chance of the second of the `arms`. It is part of saved models, so it holds no rows."""

    column: Hashable
    arms: list[Any]
    design: Design
    coef: FloatArray
    share: float

    @property
    def columns(self) -> list[Column]:
        """The columns that the weights need."""
        return [Column(self.column, "label"), *self.design.columns]

    def log_weights(self, table: VisitTable) -> FloatArray:
        """Give each subject's log weight."""
        treated = _is_treated(table, self.column, self.arms)
        linear = self.design.matrix(table, table.first_rows) @ self.coef
        marginal = np.where(treated, self.share, 1 - self.share)
        return np.log(marginal) - special.log_expit(np.where(treated, linear, -linear))


class FittedPropensity(NamedTuple):
    """The rule, the training subjects' log weights, and the balance that they reach."""

    rule: Propensity
    log_weights: LogWeights
    balance: pd.DataFrame


def fit_propensity(treatment: Treatment, table: VisitTable) -> FittedPropensity:
    """Fit the logistic model to all subjects, those who never came included."""
    arms = _read_arms(table, treatment.column)
    treated = _is_treated(table, treatment.column, arms)
    design = Design.learn(treatment.formula, table, table.first_rows)
    matrix = design.matrix(table, table.first_rows)
    if not design.names:
        raise ValueError("treatment_formula has no term. Give the confounders.")
    check_rank(matrix, design.names, "treatment_formula")
    fit = fit_glm(matrix, 1.0 * treated, get_family("binomial"))
    _check_overlap(fit, treated, design, treatment.column, table)

    share = float(treated.mean())
    rule = Propensity(treatment.column, arms, design, fit.coef, share)
    # ∂ log P(A = a | K) / ∂κ is the subject's score, and ∂ log P(A = a) / ∂p is (a − p) / (p (1 − p)).
    gradient = np.column_stack([-fit.scores, (treated - share) / (share * (1 - share))])
    values = np.column_stack([influence(fit.scores, fit.information), (treated - share) / len(treated)])
    log_weights = LogWeights(rule.log_weights(table), gradient, values, np.arange(len(treated)))
    return FittedPropensity(rule, log_weights, _balance(matrix, design, treated, np.exp(log_weights.values)))


def _read_arms(table: VisitTable, column: Hashable) -> list[Any]:
    arms = pd.Categorical(table.columns[column]).remove_unused_categories().categories.tolist()
    if len(arms) != 2:
        raise ValueError(
            f"The treatment column {column!r} must be binary, but it holds {messages.count(len(arms), 'value')}: "
            f"{messages.some(arms)}. Give two arms, such as 0 and 1, with subjects in each."
        )
    return arms


def _is_treated(table: VisitTable, column: Hashable, arms: list[Any]) -> BoolArray:
    if len(ids := table.varying(table.columns[column])):
        raise ValueError(
            f"The treatment column {column!r} changes within {messages.subjects(ids)}. These weights are for a "
            "treatment that is decided once: repeat the first one on all of a subject's rows."
        )
    given = pd.Index(np.asarray(table.columns[column][table.first_rows]))
    if (unseen := ~given.isin(arms)).any():
        raise ValueError(
            f"The treatment column {column!r} holds {messages.some(given[unseen].unique())} for "
            f"{messages.subjects(table.ids[unseen])}. Use the arms of the training data: {messages.some(arms)}."
        )
    return given.isin(arms[1:])


def _check_overlap(
    fit: GLMFit, treated: BoolArray, design: Design, column: Hashable, table: VisitTable
) -> None:
    extreme = np.abs(fit.linear) > special.logit(1 - _RARE)
    apart = np.ptp(fit.linear) > 1e-6 and fit.linear[treated].min() > fit.linear[~treated].max()
    if apart or not fit.solution.converged:
        real = np.array([bool(source) for source in design.sources])
        blamed = real & fit.solution.unsettled if (real & fit.solution.unsettled).any() else real
        raise ValueError(
            f"The arms of {column!r} do not overlap: {messages.some(np.array(design.names)[blamed])} of "
            f"treatment_formula decides the treatment of {messages.subjects(table.ids[extreme])}. {_NO_OVERLAP}"
        )
    if extreme.mean() > _MANY:
        messages.warn(
            f"The arms of {column!r} overlap poorly: under treatment_formula, {messages.subjects(table.ids[extreme])} "
            f"had less than a {_RARE:.0%} chance of one arm. See balance_. {_NO_OVERLAP}"
        )


def _balance(matrix: FloatArray, design: Design, treated: BoolArray, weights: FloatArray) -> pd.DataFrame:
    """Give the arms' standardised mean differences. Both use the unweighted standard deviation."""
    real = [j for j, source in enumerate(design.sources) if source]
    terms = matrix[:, real]
    deviation = np.sqrt(
        sum(terms[arm].var(axis=0, ddof=min(1, arm.sum() - 1)) for arm in (treated, ~treated)) / 2
    )

    def difference(weights: FloatArray) -> FloatArray:
        first, second = (np.average(terms[arm], axis=0, weights=weights[arm]) for arm in (~treated, treated))
        return (second - first) / deviation

    index = pd.Index([design.names[j] for j in real], name="term")
    return pd.DataFrame({"before": difference(np.ones(len(weights))), "after": difference(weights)}, index)
