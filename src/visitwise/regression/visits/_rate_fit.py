"""Proportional rates of visiting, E[dN(t) | Z(t)] = exp(γ'Z(t)) dΛ(t), fitted to a table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from visitwise._base.estimator import warn_unconverged
from visitwise._numerics.arrays import FloatArray, IntArray, sum_by_group
from visitwise._numerics.hazards.cox import CoxFit, PartialLikelihood
from visitwise._numerics.sandwich import influence
from visitwise._numerics.scaling import Scaling
from visitwise._tables import messages
from visitwise._tables.design import Design, reference_trends, refuse_dependent
from visitwise._tables.followup import FollowUp
from visitwise._tables.formula import Formula
from visitwise._tables.visits import VisitTable
from visitwise.regression.visits._pieces import Pieces

_NO_VISITS = "A term may mark subjects who never came, so that its estimate is infinite: remove or merge it."


@dataclass(frozen=True)
class LogRate:
    """A fitted log relative rate. It is part of saved models, so it holds no rows."""

    design: Design
    coef: FloatArray
    center: FloatArray

    def at(self, table: VisitTable, rows: IntArray) -> FloatArray:
        """Evaluate it at the times of some rows."""
        return (self.design.matrix(table, rows) - self.center) @ self.coef


@dataclass(frozen=True)
class Rates:
    """A rates model with the data that it was fitted to."""

    design: Design
    pieces: Pieces
    cox: CoxFit

    @classmethod
    def of(cls, design: Design, pieces: Pieces, ties: str, weights: FloatArray | None = None) -> "Rates":
        """Solve the score equation; terms that are flat within risk sets are an error."""
        likelihood, scaling = build_likelihood(design, pieces, ties, weights=weights)
        flat = likelihood.flat_terms()
        refuse_dependent(flat, design.names, design.formula.argument, len(pieces.event_time))
        rates = cls(design, pieces, CoxFit.of(likelihood, pieces.times, scaling))
        warn_unconverged(rates.cox.solution, design.names, "visit model", _NO_VISITS)
        return rates

    @property
    def log_rate(self) -> LogRate:
        """What is kept of the fit."""
        return LogRate(self.design, self.cox.coef, self.cox.center)

    @cached_property
    def influence(self) -> FloatArray:
        """Each subject's influence on the standardised coefficients."""
        scores = sum_by_group(self.cox.score_residuals(), self.pieces.subject, len(self.pieces.ids))
        return influence(scores, self.cox.information)


def fit_rates(followup: FollowUp, formula: Formula, ties: str, weights: FloatArray | None = None) -> Rates:
    """Fit a user's visit formula. `weights` count the visits, and leave the risk sets as they are."""
    require_events(followup)
    warn_if_unlagged(followup, formula)
    pieces = Pieces.cut(followup, formula)
    return Rates.of(without_time_trend(pieces.learn(formula)), pieces, ties, weights)


def fit_stabilizer(followup: FollowUp, design: Design, ties: str) -> Rates | None:
    """Fit the rates on those of an outcome's terms that can be compared within risk sets, if any.

    The outcome's equation is unbiased with any function of its own terms, so leaving some out is safe.
    """
    unusable = {design.formula.time_alias, *followup.known_at_visits_only(design.formula)}
    design = design.select([bool(source) and not source & unusable for source in design.sources])
    if not design.names or len(followup.events) == 0:
        return None
    pieces = Pieces.cut(followup, design.formula, design).with_levels(design)
    likelihood, scaling = build_likelihood(design, pieces, ties)
    if not (kept := likelihood.independent_terms()).all():
        return fit_stabilizer(followup, design.select(kept), ties)
    rates = Rates(design, pieces, CoxFit.of(likelihood, pieces.times, scaling))
    warn_unconverged(rates.cox.solution, design.names, "visit model on the outcome's terms", _NO_VISITS)
    return rates


def build_likelihood(
    design: Design,
    pieces: Pieces,
    ties: str,
    scaling: Scaling | None = None,
    weights: FloatArray | None = None,
) -> tuple[PartialLikelihood, Scaling]:
    """Set up the partial likelihood, on columns that are standardised over the visits unless told how."""
    middle, at_visits = pieces.covariates(design)
    scaling = scaling or Scaling.of(at_visits, baseline=True)
    exposure = pieces.exposure(design, scaling, middle)
    standard = scaling.apply(at_visits)
    return PartialLikelihood(
        exposure, pieces.event_piece, pieces.event_time, standard, ties, weights
    ), scaling


def without_time_trend(design: Design) -> Design:
    """Leave out terms in time alone, which an unspecified function of time absorbs."""
    alone = np.array([source == {design.formula.time_alias} for source in design.sources], dtype=bool)
    if alone.any():
        messages.warn(
            f"These terms of {design.formula.argument} depend on time alone, so the unspecified trend "
            f"absorbs them and they are left out: {messages.some(np.array(design.names)[alone])}. Write an "
            "interaction as x + x:time."
        )
    return design.select(~alone & ~reference_trends(design))


def require_events(followup: FollowUp) -> None:
    """Raise an error if nobody came after the start."""
    if len(followup.events) == 0:
        raise ValueError(
            "There is no visit after start_of_followup, so the rate of visits cannot be estimated. Check "
            "time_col and start_of_followup."
        )


def warn_if_unlagged(followup: FollowUp, formula: Formula) -> None:
    """Warn about columns that are needed between visits but are measured at them."""
    if names := [formula.readable(alias) for alias in followup.known_at_visits_only(formula)]:
        messages.warn(
            f"{formula.argument} uses {messages.some(names)}, whose values change at visits and are not "
            "known between them. A visitor's new value is then compared with the others' old ones, which "
            f"biases the fit. Write lag({names[0]}), or add rows with a missing y where the values change."
        )
