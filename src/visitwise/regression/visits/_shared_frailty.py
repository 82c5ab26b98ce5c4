"""Regression when something unrecorded drives both the visits and the outcome."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag
from sklearn.base import RegressorMixin
from sklearn.utils import check_scalar

from visitwise._base.results import InferenceMixin
from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.families import get_family
from visitwise._numerics.glm import fit_glm
from visitwise._numerics.sandwich import sandwich
from visitwise._numerics.scaling import Scaling, dependent_columns
from visitwise._numerics.visits.frailty import (
    CenteredTerms,
    VisitCounts,
    excess_frailty,
    solve_frailty_equation,
)
from visitwise._numerics.visits.semiparametric import trend_knots
from visitwise._tables import messages
from visitwise._tables.design import Design, refuse_dependent
from visitwise._tables.followup import FollowUp
from visitwise._tables.formula import Formula, Terms
from visitwise._tables.outcomes import read_outcome
from visitwise._tables.visits import VisitTable
from visitwise.regression._outcome import deviance_score
from visitwise.regression.visits._pieces import Pieces
from visitwise.regression.visits._rate_fit import warn_if_unlagged, without_time_trend
from visitwise.regression.visits._smoothed_trend import SmoothedTrendEstimator
from visitwise.regression.visits._visit_intensity import VisitIntensityModel, visit_model_of
from visitwise.regression.visits._weighted_regressor import visit_outcomes


class SharedFrailtyRegressor(RegressorMixin, InferenceMixin, SmoothedTrendEstimator):
    """Liang, Lu and Ying's model Y(t) = α(t) + β'X(t) + u'W(t) + error, where u also drives the visits.

    Visits come at the rate η exp(γ'Z) dΛ(t). The frailty η is gamma with mean 1, and the random effects have
    E[u | η] = θ(η − 1). A subject's number of visits tells of their η, and so corrects for it. The rows
    ``frailty: <term>`` of `summary` are θ, and test whether visits and outcome are linked in this way.

    Parameters
    ----------
    formula : str or list of columns, optional
        The terms X, with no intercept and no term in time alone. They must be known between visits. By default,
        all columns that no other argument names.
    visit_formula : str or list of columns, optional
        The terms Z, which must be fixed in time. Include every term of X that may affect the visits. By default
        there are none.
    random_formula : str or list of columns, default="1"
        The terms W, with an intercept unless it starts with ``0 +``. ``"time"`` adds a random slope.
    trend_df : int, default=5
        The degrees of freedom of the natural spline that `predict` uses for α. β and θ do not depend on it.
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
        β and then θ. Without a frailty there is no θ.
    covariance_ : ndarray of shape (n_terms, n_terms)
        It allows for the estimation of γ, Λ, the frailty's variance and the risk-set means.
    frailty_variance_ : float
        The variance of η. It is 0, with a warning, if the counts of visits vary no more than Poisson counts.
    visit_model_ : VisitIntensityModel or None
        None if there is no visit after the start.
    n_subjects_ : int
    n_features_in_ : int
        The number of columns of `X` in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from visitwise import SharedFrailtyRegressor
    >>> rng = np.random.default_rng(0)
    >>> frailty, arm = rng.gamma(2, 0.5, 500), np.arange(500) % 2
    >>> ids = np.repeat(np.arange(500), 1 + rng.poisson(5 * frailty))
    >>> X = pd.DataFrame({"id": ids, "time": rng.uniform(0, 2, len(ids)), "arm": arm[ids]})
    >>> X.loc[~X["id"].duplicated(), "time"] = 0  # everyone has a baseline visit
    >>> y = X["time"] - X["arm"] + 2 * (frailty[ids] - 1) + rng.normal(size=len(ids))
    >>> model = SharedFrailtyRegressor("arm", visit_formula="arm", end_of_followup=2).fit(X, y)
    >>> model.summary()["coef"].round().to_dict()
    {'arm': -1.0, 'frailty: Intercept': 2.0}
    """

    def __init__(
        self,
        formula: Terms = None,
        *,
        visit_formula: Terms = None,
        random_formula: Terms = "1",
        trend_df: int = 5,
        start_of_followup: Any = 0,
        end_of_followup: Any = None,
        id_col: Hashable | None = "id",
        time_col: Hashable | None = "time",
    ) -> None:
        self.formula = formula
        self.visit_formula = visit_formula
        self.random_formula = random_formula
        self.trend_df = trend_df
        self.start_of_followup = start_of_followup
        self.end_of_followup = end_of_followup
        self.id_col = id_col
        self.time_col = time_col

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the visit model and the frailty's variance, solve for β and θ, and then smooth the trend.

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
        check_scalar(self.trend_df, "trend_df", Integral, min_val=1)
        formula = Formula.parse(self.formula, frame, time_col=self.time_col, reserved=self._reserved())
        random = Formula.parse(self.random_formula, frame, time_col=self.time_col, argument="random_formula")
        visits = self._parse_visit_formula(self.visit_formula, frame)
        columns = formula.columns + random.columns + visits.columns
        followup = self._read_followup(frame, columns, read_outcome(y, frame, self.id_col))
        table, outcome = followup.table, visit_outcomes(followup)
        _require_fixed_in_time(visits, table)
        for terms in (formula, random):
            warn_if_unlagged(followup, terms)
        self._design = without_time_trend(Design.learn(formula, table, followup.visits, intercept=False))
        self._random_design = Design.learn(random, table, followup.visits)
        if not self._random_design.names:
            raise ValueError("random_formula has no term. Write '1' for a random intercept.")

        self.visit_model_: VisitIntensityModel | None = None
        counts = None
        if len(followup.events) or self.visit_formula is not None:
            self.visit_model_ = visit_model_of(
                self, frame, "1" if self.visit_formula is None else self.visit_formula
            )
            counts = _count_visits(self.visit_model_, followup, visits)
        self.frailty_variance_ = 0.0 if counts is None else counts.variance
        residual = self._solve(followup, counts)
        if self.frailty_variance_ == 0:
            messages.warn(
                "The frailty is absent: the subjects' numbers of visits vary no more than Poisson counts do, so they "
                "say nothing about the outcome. The model is fitted without its 'frailty:' terms."
            )

        self._family = get_family("gaussian")
        self._knots = trend_knots(table.time[followup.visits], self.trend_df)
        self._heights = fit_glm(self._basis(followup), outcome, self._family, offset=outcome - residual).coef
        self._finish_fit(table, self._recorded_end(followup))
        return self

    def score(self, X: Any, y: Any) -> float:
        """Give R² at the visits, for the mean given each subject's number of visits.

        That is `predict` plus θ'W E[η − 1 | visits]. The population's mean alone does not describe the
        visits, among which frail subjects are over-represented.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        y : array-like
            The outcomes, in the form that `fit` takes.
        """
        frame = self._read_frame(X)
        model = self.visit_model_ if self.frailty_variance_ > 0 else None
        columns = self._design.columns
        if model is not None:
            columns = columns + self._random_design.columns + model._log_rate.design.columns
        followup = self._read_followup(frame, columns, read_outcome(y, frame, self.id_col))
        table, visits = followup.table, followup.visits
        self._warn_if_split(table, self._recorded_end(followup))
        mean = self._mean(table, visits)
        if model is not None:
            _require_fixed_in_time(model._log_rate.design.formula, table)
            observed = np.bincount(table.subject[followup.events], minlength=table.n_subjects)
            excess = excess_frailty(1.0 * observed, model._expected_visits(followup), self.frailty_variance_)
            slope = self._random_design.matrix(table, visits) @ self.coef_[len(self._center) :]
            mean += slope * excess[table.subject[visits]]
        return deviance_score(self._family, visit_outcomes(followup), mean)

    def _solve(self, followup: FollowUp, counts: VisitCounts | None) -> FloatArray:
        """Estimate β, θ and their covariance. Give what they leave of the outcomes: the trend, and noise."""
        outcome, ones = visit_outcomes(followup), np.ones(followup.table.n_subjects)
        rate = ones if counts is None else counts.rate
        fixed, scaling = _center_terms(followup, self._design, rate, ones, baseline=True)
        _check_rank([fixed], self._design.names, "formula")
        random = None
        names = list(self._design.names)
        to_user = scaling.to_user
        if counts is not None and counts.variance > 0:
            # A small σ² makes b small, so it is standardised too.
            unit = float(counts.excess.std()) or 1.0
            random, own = _center_terms(followup, self._random_design, rate, counts.excess, unit=unit)
            names += [f"frailty: {name}" for name in self._random_design.names]
            _check_rank([fixed, random], names, "formula and random_formula")
            to_user = block_diag(to_user, own.to_user)
        coef, influence = solve_frailty_equation(fixed, random, outcome, counts)
        self.terms_ = names
        self.coef_ = to_user @ coef
        self.covariance_ = sandwich(influence @ to_user.T)
        self._center = scaling.center
        return outcome - np.hstack([part.values for part in (fixed, random) if part]) @ coef


def _require_fixed_in_time(formula: Formula, table: VisitTable) -> None:
    for alias, variable in formula.variables.items():
        if variable.kind != "column" or alias == formula.time_alias:
            where = "varies in time"
        elif len(ids := table.varying(table.columns[variable.column])):
            where = f"varies in time for {messages.subjects(ids)}"
        else:
            continue
        raise ValueError(
            f"The frailty model needs visit terms that are fixed in time, but {variable.label!r} of visit_formula "
            f"{where}. Use its value at baseline, or IntensityWeightedGLM, which takes such terms."
        )


def _count_visits(model: VisitIntensityModel, followup: FollowUp, formula: Formula) -> VisitCounts:
    """Fit the visit model, in which a subject is one piece, or none if nobody came in their follow-up."""
    rates, table = model._fit_followup(followup, formula), followup.table
    covariates = np.zeros((table.n_subjects, len(rates.design.names)))
    covariates[rates.pieces.subject] = rates.cox.scaling.apply(rates.pieces.covariates(rates.design)[0])
    return VisitCounts(
        rates.cox, covariates, followup.at_risk, table.subject[followup.events], rates.influence
    )


def _center_terms(
    followup: FollowUp,
    design: Design,
    rate: FloatArray,
    factor: FloatArray,
    *,
    baseline: bool = False,
    unit: float = 1.0,
) -> tuple[CenteredTerms, Scaling]:
    """Lay out some terms times a subject's `factor`, whose size is `unit`, over follow-up."""
    regular = Pieces.cut(followup, design.formula, design).with_levels(design)
    pieces = regular.with_baseline(followup, design.formula)
    middle, at_visits = pieces.covariates(design)
    scaling = Scaling.of(at_visits, baseline=baseline)
    scaling = Scaling(scaling.center, unit * scaling.scale, scaling.intercept)
    # Everyone has a baseline visit whatever their frailty, so those are compared with equal weights.
    is_baseline = np.arange(len(pieces)) >= len(regular)
    at_risk = pieces.exposure(design, scaling, middle).weighted(
        np.where(is_baseline, 1, rate[pieces.subject])
    )
    standard = scaling.apply(at_visits)
    where = (pieces.event_piece, pieces.event_time)
    return CenteredTerms(at_risk, pieces.subject, is_baseline, factor, standard, *where), scaling


def _check_rank(parts: list[CenteredTerms], names: list[str], argument: str) -> None:
    """Raise an error that names the terms that are constant or collinear within the risk sets."""
    deviation = np.hstack([part.deviation for part in parts])
    deviation -= deviation.mean(axis=0)
    dependent = dependent_columns(deviation.T @ deviation / len(deviation), tolerance=1e-10)
    refuse_dependent(dependent, names, argument, len(deviation))
