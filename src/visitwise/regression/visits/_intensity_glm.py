"""The generalised linear model, weighted by the inverse intensity of visits."""

from collections.abc import Callable, Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from visitwise._base.estimator import warn_unconverged
from visitwise._base.results import InferenceMixin, results_table
from visitwise._numerics.arrays import FloatArray, IntArray, sum_by_group
from visitwise._numerics.glm import fit_glm
from visitwise._numerics.sandwich import influence, sandwich
from visitwise._tables.columns import Column
from visitwise._tables.design import Design, check_rank, learn_term
from visitwise._tables.formula import Formula, Terms
from visitwise._tables.visits import VisitTable
from visitwise.regression._outcome import check_outcome, deviance_score, read_family
from visitwise.regression.visits._tilt import read_tilt
from visitwise.regression.visits._treatment import Treatment, fit_propensity
from visitwise.regression.visits._weighted_regressor import (
    WeightedRegressor,
    optional_stabilizer,
    time_weights,
    visit_outcomes,
)


class IntensityWeightedGLM(InferenceMixin, WeightedRegressor):
    """A marginal model g(E[Y(t) | X(t)]) = β'X(t), corrected for informative visit times.

    Each visit is weighted by the inverse of its fitted rate (Bůžková and Lumley), and the standard errors allow
    for the estimation of those weights. Without a `visit_formula` this is the independence GEE. It can also
    weight for a treatment that was not randomised, and for visits that follow the unseen outcome.

    Parameters
    ----------
    formula : str or list of columns, optional
        The outcome's terms X. By default, all columns that no other argument names.
    visit_formula : str or list of columns, optional
        What the rate of visits depends on; see `VisitIntensityModel`.
    outcome_tilt : float, default=0
        The log rate ratio of a visit for each unit of the present outcome, given the terms of `visit_formula`
        (Yiu and Su). The data cannot estimate it: try a range with `visit_sensitivity`.
    treatment_col : str or int, optional
        A binary treatment that is fixed within subjects. Each visit's weight is multiplied by
        P(A = a) / P(A = a | K), so that `formula` describes the population under either treatment.
    treatment_formula : str or list of columns, optional
        The confounders K, for a logistic model of the treatment on the subjects' first rows.
    family : {"gaussian", "binomial", "poisson", "gamma"}, default="gaussian"
        The variance function. A binomial outcome may be a proportion.
    link : {"identity", "log", "logit", "probit"}, optional
        By default identity for the Gaussian family, logit for the binomial, and log for the others.
    stabilize : bool, default=True
        Multiply the weights by the rate from a second visit model, on the outcome's terms.
    truncate : float, optional
        Cap the weights at this quantile, such as 0.99. That trades some bias for less variance. With
        treatment weights, it is the product that is capped.
    time_weight : callable, optional
        W(t): maps an array of times to weights that say how much each period counts.
    offset : str or int, optional
        A column or term that is added to the linear predictor, such as ``"log(exposure)"``.
    start_of_followup : float or str, default=0
        When subjects come under observation: a time or a column. It is unused without a visit model or a tilt.
    end_of_followup : float or str, optional
        When they leave it. By default, at their last row.
    ties : {"breslow", "efron"}, default="breslow"
        The visit model's rule for visits at one time.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Attributes
    ----------
    terms_ : list of str
    coef_ : ndarray of shape (n_terms,)
        β, with the intercept.
    covariance_ : ndarray of shape (n_terms, n_terms)
    visit_model_ : VisitIntensityModel or None
    effective_sample_size_ : float
        (Σw)² / Σw² over the visits' weights.
    balance_ : DataFrame or None
        For each term of `treatment_formula`, the second arm's mean over subjects minus the first's, in pooled
        standard deviations, ``before`` and ``after`` the treatment weights.
    n_subjects_, n_iter_ : int
    n_features_in_ : int
        The number of columns of `X` in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.

    Examples
    --------
    >>> from visitwise import IntensityWeightedGLM
    >>> from visitwise.datasets import load_phenobarb
    >>> X, y = load_phenobarb(return_X_y=True)
    >>> model = IntensityWeightedGLM("time + log(time)", visit_formula="lag(y)", end_of_followup=390)
    >>> model.fit(X, y).summary().index.tolist()
    ['Intercept', 'time', 'log(time)']
    """

    # Models that were saved before these existed lack them.
    outcome_tilt: float = 0.0
    treatment_col: Hashable | None = None
    treatment_formula: Terms = None
    balance_: pd.DataFrame | None = None

    def __init__(
        self,
        formula: Terms = None,
        *,
        visit_formula: Terms = None,
        outcome_tilt: float = 0.0,
        treatment_col: Hashable | None = None,
        treatment_formula: Terms = None,
        family: str = "gaussian",
        link: str | None = None,
        stabilize: bool = True,
        truncate: float | None = None,
        time_weight: Callable[[FloatArray], Any] | None = None,
        offset: Terms = None,
        start_of_followup: Any = 0,
        end_of_followup: Any = None,
        ties: str = "breslow",
        id_col: Hashable | None = "id",
        time_col: Hashable | None = "time",
    ) -> None:
        self.formula = formula
        self.visit_formula = visit_formula
        self.outcome_tilt = outcome_tilt
        self.treatment_col = treatment_col
        self.treatment_formula = treatment_formula
        self.family = family
        self.link = link
        self.stabilize = stabilize
        self.truncate = truncate
        self.time_weight = time_weight
        self.offset = offset
        self.start_of_followup = start_of_followup
        self.end_of_followup = end_of_followup
        self.ties = ties
        self.id_col = id_col
        self.time_col = time_col

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if self.balance_ is not None:  # skops cannot save a frame
            state["balance_"] = self.balance_.to_dict("tight")
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state.get("balance_"), dict):
            state["balance_"] = pd.DataFrame.from_dict(state["balance_"], "tight")
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the models of the visits and the treatment, then the weighted outcome model.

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
        self._family = read_family(self.family, self.link)
        shift = Formula.parse(self.offset, frame, time_col=self.time_col, argument="offset")
        reserved = self._reserved(*(column.name for column in shift.columns))
        formula = Formula.parse(self.formula, frame, time_col=self.time_col, reserved=reserved)
        treatment = Treatment.parse(self.treatment_col, self.treatment_formula, frame, self.time_col)
        columns = formula.columns + shift.columns + (treatment.columns if treatment else [])
        followup, rates = self._read_training(frame, y, columns, self.ties, read_tilt(self.outcome_tilt))
        table, visits = followup.table, followup.visits
        check_outcome(table, self._family)

        self._design = design = Design.learn(formula, table, visits)
        self._offset = None if self.offset is None else learn_term(shift, table, visits)
        stabilizer = optional_stabilizer(self.stabilize, followup, rates, design)
        propensity = fit_propensity(treatment, table) if treatment else None
        self.balance_ = propensity.balance if propensity else None
        weights = self._fit_weights(followup, rates, stabilizer, self.truncate, propensity)
        del rates, stabilizer  # their risk sets would double the peak memory

        matrix = design.matrix(table, visits)
        by_time = time_weights(self.time_weight, followup)
        check_rank(matrix if by_time.all() else matrix[by_time > 0], design.names, "formula")
        outcome = visit_outcomes(followup)
        offset = self._offset_at(table, visits)
        fit = fit_glm(matrix, outcome, self._family, weights=weights.values * by_time, offset=offset)
        warn_unconverged(fit.solution, design.names, "outcome model")

        scores, information = fit.scores, fit.information
        by_subject = sum_by_group(scores, table.subject[visits], table.n_subjects)
        self.terms_, self.coef_, self.n_iter_ = design.names, fit.coef, fit.solution.n_iter
        self.covariance_ = sandwich(
            influence(by_subject, information, weights.earlier(scores)) @ fit.to_user.T
        )
        self._known_weights_covariance = sandwich(influence(by_subject, information) @ fit.to_user.T)
        self._finish_fit(table, self._recorded_end(followup))
        return self

    def predict(self, X: Any) -> FloatArray:
        """Give the population's mean outcome at each row's time and covariates.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        """
        table = self._read_visits(self._read_frame(X), self._columns)
        return self._mean(table, np.arange(table.n_rows))[table.user_rows]

    def score(self, X: Any, y: Any) -> float:
        """Give the share of the deviance that is explained (R² if Gaussian), with the visits weighted.

        These weights are not stabilised, so outcome formulas can be compared under one visit formula.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        y : array-like
            The outcomes, in the form that `fit` takes.
        """
        check_is_fitted(self)
        followup, weights = self._read_scored(X, y, self._columns)
        check_outcome(followup.table, self._family)
        mean = self._mean(followup.table, followup.visits)
        weights *= time_weights(self.time_weight, followup)
        return deviance_score(self._family, visit_outcomes(followup), mean, weights)

    def summary(
        self, *, level: float = 0.95, known_weights: bool = False, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Tabulate the estimates with sandwich standard errors that treat subjects as independent.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of the intervals.
        known_weights : bool, default=False
            Ignore that the weights were estimated, as a GEE program does when it is handed them.
        exponentiate : bool, default=False
            Add ``ratio, ratio_low, ratio_high``: the exponentials of the estimates and their intervals. They are
            ratios of means under the log link, and odds ratios under the logit.

        Returns
        -------
        DataFrame
            Indexed by term, with ``coef, se, z, p_value, ci_low, ci_high``.
        """
        check_is_fitted(self)
        covariance = self._known_weights_covariance if known_weights else self.covariance_
        return results_table(self.terms_, self.coef_, covariance, level, exponentiate=exponentiate)

    def _needs_rates(self) -> bool:
        # A tilt must tell baseline visits from the others.
        return super()._needs_rates() or self.outcome_tilt != 0

    @property
    def _columns(self) -> list[Column]:
        return self._design.columns + ([] if self._offset is None else self._offset.columns)

    def _offset_at(self, table: VisitTable, rows: IntArray) -> FloatArray | float:
        return 0.0 if self._offset is None else self._offset.matrix(table, rows)[:, 0]

    def _mean(self, table: VisitTable, rows: IntArray) -> FloatArray:
        linear = self._design.matrix(table, rows) @ self.coef_ + self._offset_at(table, rows)
        return self._family.link.mean(linear)
