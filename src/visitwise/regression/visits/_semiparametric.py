"""Regression with an unspecified time trend."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags, check_scalar
from sklearn.utils.validation import check_is_fitted

from visitwise._base.estimator import warn_unconverged
from visitwise._base.results import InferenceMixin
from visitwise._numerics.arrays import BoolArray, FloatArray, sum_by_group
from visitwise._numerics.families import get_family
from visitwise._numerics.glm import fit_glm
from visitwise._numerics.sandwich import influence, sandwich
from visitwise._numerics.scaling import Scaling
from visitwise._numerics.solver import Solution, solve
from visitwise._numerics.visits.semiparametric import (
    CenteredEquation,
    IdentityEquation,
    LogEquation,
    TildeEquation,
    trend_knots,
)
from visitwise._tables import messages
from visitwise._tables.design import Design
from visitwise._tables.followup import FollowUp
from visitwise._tables.formula import Formula, Terms
from visitwise._tables.messages import check_option
from visitwise.regression._outcome import deviance_score
from visitwise.regression.visits._rate_fit import fit_stabilizer, warn_if_unlagged, without_time_trend
from visitwise.regression.visits._risk_set_data import RiskSetData
from visitwise.regression.visits._smoothed_trend import SmoothedTrendEstimator
from visitwise.regression.visits._weight_fit import FittedWeights
from visitwise.regression.visits._weighted_regressor import WeightedRegressor, time_weights, visit_outcomes

_NO_ROOT = (
    "The equation may have no root, as happens with few visits or a heavy-tailed outcome. Try the other "
    "equation, or IntensityWeightedGLM with a spline in time."
)


class SemiparametricRegressor(InferenceMixin, WeightedRegressor, SmoothedTrendEstimator):
    """A marginal model g(E[Y(t) | X(t)]) = α(t) + β'X(t) whose trend α is left unspecified.

    Each visitor is compared with everyone under follow-up at that time, so X must be known between
    visits. The log link is Bůžková and Lumley's, and the identity link Lin and Ying's. Without a
    `visit_formula`, the rate of visits may still depend on the terms of `formula`.

    Parameters
    ----------
    formula : str or list of columns, optional
        The terms X, with no intercept and no term in time alone. By default, all columns that no other
        argument names.
    visit_formula : str or list of columns, optional
        What the rate of visits depends on; see `VisitIntensityModel`. The weights are stabilised.
    link : {"log", "identity"}, default="log"
        With the log link, `y` must not be negative.
    equation : {"centered", "tilde"}, default="centered"
        The log link's equation: it compares Y with its mean, or Y exp(−β'X) with the trend.
    time_weight : callable, optional
        W(t): maps an array of times to weights that say how much each period counts.
    trend_df : int, default=5
        The degrees of freedom of the natural spline that `predict` uses for α. β does not depend on it.
    start_of_followup : float or str, default=0
        When subjects come under observation: a time, or the column that holds it.
    end_of_followup : float or str, optional
        When they leave it. By default, at their last row.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Attributes
    ----------
    terms_ : list of str
    coef_ : ndarray of shape (n_terms,)
    covariance_ : ndarray of shape (n_terms, n_terms)
        It allows for the estimated weights and risk-set means.
    visit_model_ : VisitIntensityModel or None
    effective_sample_size_ : float
        (Σw)² / Σw² over the visits' inverse-intensity weights.
    n_subjects_, n_iter_ : int
    n_features_in_ : int
        The number of columns of `X` in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.

    Examples
    --------
    >>> from visitwise import SemiparametricRegressor
    >>> from visitwise.datasets import make_informative_counts
    >>> X, y = make_informative_counts(500, updates_per_unit=5, random_state=0)
    >>> model = SemiparametricRegressor("x", visit_formula="x + z", end_of_followup="end").fit(X, y)
    >>> low, high = model.summary().loc["x", ["ci_low", "ci_high"]]
    >>> bool(low < 0.5 < high)
    True
    """

    def __init__(
        self,
        formula: Terms = None,
        *,
        visit_formula: Terms = None,
        link: str = "log",
        equation: str = "centered",
        time_weight: Callable[[FloatArray], Any] | None = None,
        trend_df: int = 5,
        start_of_followup: Any = 0,
        end_of_followup: Any = None,
        id_col: Hashable | None = "id",
        time_col: Hashable | None = "time",
    ) -> None:
        self.formula = formula
        self.visit_formula = visit_formula
        self.link = link
        self.equation = equation
        self.time_weight = time_weight
        self.trend_df = trend_df
        self.start_of_followup = start_of_followup
        self.end_of_followup = end_of_followup
        self.id_col = id_col
        self.time_col = time_col

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.link == "log"
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the visit models, solve for β, and then smooth the trend.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table.
        y : array-like of shape (n_rows,)
            The outcome, missing where a row is no visit.

        Returns
        -------
        self
        """
        frame = self._read_frame(X, fitting=True)
        kind = self._equation_kind()
        formula = Formula.parse(self.formula, frame, time_col=self.time_col, reserved=self._reserved())
        followup, rates = self._read_training(frame, y, formula.columns)
        table, outcome = followup.table, self._checked_outcomes(followup, fitting=True)
        if rates is None:
            self._check_bounds(followup)
        warn_if_unlagged(followup, formula)
        self._design = design = without_time_trend(
            Design.learn(formula, table, followup.visits, intercept=False)
        )
        stabilizer = fit_stabilizer(followup, design, "breslow")
        weights = self._fit_weights(followup, rates, stabilizer)
        del rates  # each stage's risk sets are let go before the next one's are built

        weighted = weights.values * time_weights(self.time_weight, followup)
        self._knots = trend_knots(table.time[followup.visits][weighted > 0], self.trend_df)
        start, separated = self._start(followup, weighted)
        data = RiskSetData(followup, design, stabilizer)
        del stabilizer
        solution = self._solve(kind, data, followup, weights, weighted, start)
        del data, weights
        # Y* can give the equation a root although a group's outcomes are all zero.
        if separated.any():
            warn_unconverged(replace(solution, unsettled=separated), design.names, "outcome model")
        else:
            warn_unconverged(solution, design.names, "outcome model", _NO_ROOT)

        offset = (design.matrix(table, followup.visits) - self._center) @ self.coef_
        trend = fit_glm(self._basis(followup), outcome, self._family, weights=weighted, offset=offset)
        if solution.converged and not separated.any():
            names = [f"time {knot:g}" for knot in self._knots]
            warn_unconverged(trend.solution, names, "trend, which only predict uses,", "Lower trend_df.")
        self._heights = trend.coef
        self._finish_fit(table, self._recorded_end(followup))
        return self

    def score(self, X: Any, y: Any) -> float:
        """Give R², or under the log link the Poisson D², with the visits weighted.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        y : array-like
            The outcomes, in the form that `fit` takes.
        """
        check_is_fitted(self)
        followup, weights = self._read_scored(X, y, self._design.columns)
        mean = self._mean(followup.table, followup.visits)
        weights *= time_weights(self.time_weight, followup)
        return deviance_score(self._family, self._checked_outcomes(followup), mean, weights)

    def _needs_rates(self) -> bool:
        return True

    def _equation_kind(self) -> type[CenteredEquation]:
        check_option("link", self.link, ("log", "identity"))
        options = ("centered", "tilde") if self.link == "log" else ("centered",)
        check_option(f"With link={self.link!r}, equation", self.equation, options)
        check_scalar(self.trend_df, "trend_df", Integral, min_val=1)
        self._family = get_family("poisson" if self.link == "log" else "gaussian")
        if self.link == "identity":
            return IdentityEquation
        return LogEquation if self.equation == "centered" else TildeEquation

    def _checked_outcomes(self, followup: FollowUp, *, fitting: bool = False) -> FloatArray:
        outcome = visit_outcomes(followup)
        bad = ~self._family.allows(outcome)
        if bad.any():
            raise ValueError(
                f"With link='log', y must not be negative, but it holds {messages.some(outcome[bad])} in "
                f"{followup.table.describe(followup.visits[bad])}. Correct them, or use link='identity'."
            )
        if fitting and self.link == "log" and not outcome.any():
            raise ValueError("y is zero at every visit, so link='log' has no ratio of means to estimate.")
        return outcome

    def _start(self, followup: FollowUp, weights: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Start from the weighted GLM with a spline in time, as the log equations can have distant roots.

        Also mark the terms whose estimates are infinite there.
        """
        n_terms, n_knots = len(self._design.names), len(self._knots)
        if self.link == "identity":
            return np.zeros(n_terms), np.zeros(n_terms, dtype=bool)
        terms = self._design.matrix(followup.table, followup.visits)
        scaling = Scaling.of(terms, baseline=True)
        matrix = np.hstack([self._basis(followup), scaling.apply(terms)])
        fit = fit_glm(matrix, visit_outcomes(followup), self._family, weights=weights)
        return fit.coef[n_knots:] / scaling.scale, fit.solution.unsettled[n_knots:]

    def _solve(
        self,
        kind: type[CenteredEquation],
        data: RiskSetData,
        followup: FollowUp,
        weights: FittedWeights,
        weighted: FloatArray,
        start: FloatArray,
    ) -> Solution:
        """Estimate β and its covariance; `weighted` is the weights times W(t)."""
        table, outcome = followup.table, visit_outcomes(followup)
        # Under the identity link the solver's parameters are in standard deviations of y.
        unit = float(outcome.std() or 1.0) if self.link == "identity" else 1.0
        equation = data.equation(kind, outcome / unit, weighted)
        to_user = unit / data.scaling.scale
        equation.refine(start / to_user)
        max_step = 2.0 if self.link == "log" else np.inf
        solution = solve(equation.evaluate, start / to_user, max_step=max_step, adapt=equation.refine)

        parts = solution.evaluation.extra
        own = equation.visit_scores(parts)
        at_risk = equation.risk_set_scores(solution.params, parts)
        scores = sum_by_group(own, table.subject[followup.visits], table.n_subjects)
        scores += sum_by_group(at_risk, data.pieces.subject, table.n_subjects)
        earlier = weights.earlier(own) + data.earlier(at_risk)
        self.terms_ = data.design.names
        self.coef_ = solution.params * to_user
        self.n_iter_ = solution.n_iter
        self.covariance_ = sandwich(influence(scores, solution.evaluation.information, earlier) * to_user)
        self._center = data.scaling.center
        return solution
