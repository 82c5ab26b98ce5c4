"""Marginal and conditional means and covariances of several outcomes."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import linalg
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from visitwise._base.estimator import warn_unconverged
from visitwise._base.results import InferenceMixin, results_table
from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, sum_by_group
from visitwise._numerics.families import get_family
from visitwise._numerics.moments.equations import Moment, MomentEquations, correlation, pairs
from visitwise._numerics.sandwich import influence, sandwich
from visitwise._tables import messages
from visitwise._tables.design import learn_term
from visitwise._tables.followup import FollowUp
from visitwise._tables.formula import Terms
from visitwise._tables.messages import check_option
from visitwise._tables.outcomes import read_outcome
from visitwise._tables.visits import VisitTable
from visitwise.regression._outcome import deviance_score
from visitwise.regression.moments._checks import (
    check_identified,
    check_start,
    check_variances,
    warn_if_gaps_differ,
)
from visitwise.regression.moments._formulas import MomentFormulas
from visitwise.regression.moments._models import LinearMoments, MomentFunction, MomentModel, outcome_names
from visitwise.regression.moments._survival_weights import fit_survival_weights
from visitwise.regression.visits._weighted_regressor import WeightedRegressor, check_weights

_ADVICE = "Try other start values, or working_variance='constant'."


class MomentRegressor(InferenceMixin, WeightedRegressor):
    """The mean vector and the covariance matrix of one or more outcomes at a visit (Clement).

    A marginal model describes the population at each time, and needs a `visit_formula` if visits are
    informative. A conditional model describes a visit given the subject's earlier ones, through lags of
    copies of the outcomes in `X`; it needs no weights if visits depend on that history alone.

    Parameters
    ----------
    mean : str, list of columns, dict or MomentFunction, optional
        The terms of each outcome's mean, or a dict of them by outcome. Each outcome has its own
        coefficients. By default, all columns that no other argument names.
    covariance : str, list of columns or MomentFunction, default="1"
        Each term multiplies a symmetric matrix of parameters: ``"1"`` is a constant covariance, and
        ``"0 + I(time - lag(time))"`` one that grows with the gap.
    offset : str or dict, optional
        A term that is added to a formula's mean, such as ``"lag(albumin)"``, or a dict of them by outcome.
    condition_on_first : bool, default=False
        Use each outcome's first value as history only, as a conditional model must.
    visit_formula : str or list of columns, optional
        What the rate of visits depends on; see `VisitIntensityModel`.
    survival_formula : str or list of columns, optional
        What the hazard of death depends on. Visits are then weighted by the inverse probability of
        surviving to them: from the last visit with `condition_on_first`, else from the first row. It
        needs rows on a regular time grid, `event_col` and `end_of_followup`.
    event_col : str or int, optional
        The column that is 1 for subjects whose follow-up ended in death.
    row_weight : str, optional
        A column or term that weights the visits. It may use only what the moments are conditioned on.
    working_variance : {"constant", "model"}, default="constant"
        Whether to weight visits by the inverse of their fitted variances. That is more precise if the
        covariance model is good, and unstable if a fitted variance comes near zero.
    start_of_followup : float or str, default=0
        When subjects come under observation: a time or a column. It is unused without a visit model.
    end_of_followup : float or str, optional
        When they leave it. By default, at their last row.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Attributes
    ----------
    outcomes_ : list
        The names of y's columns; ``y0``, ``y1``, ... for an array.
    terms_ : list of str
        The mean's parameters, such as ``a: time``, then the covariance's, such as ``cov(a, b)``.
    coef_ : ndarray of shape (n_terms,)
    covariance_ : ndarray of shape (n_terms, n_terms)
        The sampling covariance of `coef_`; the outcomes' own is `predict_covariance`.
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
    >>> from visitwise import MomentRegressor
    >>> from visitwise.datasets import load_pbc
    >>> X, _ = load_pbc(return_X_y=True)
    >>> gap = "0 + I(time - lag(time))"
    >>> last = {"log_bili": "lag(log_bili)", "albumin": "lag(albumin)"}
    >>> model = MomentRegressor(gap, covariance=gap, offset=last, condition_on_first=True)
    >>> model.fit(X, X[["log_bili", "albumin"]]).correlation_summary().index.tolist()
    ['corr(log_bili, albumin)']
    """

    def __init__(
        self,
        mean: Any = None,
        *,
        covariance: Any = "1",
        offset: Any = None,
        condition_on_first: bool = False,
        visit_formula: Terms = None,
        survival_formula: Terms = None,
        event_col: Hashable | None = None,
        row_weight: Terms = None,
        working_variance: str = "constant",
        start_of_followup: Any = 0,
        end_of_followup: Any = None,
        id_col: Hashable | None = "id",
        time_col: Hashable | None = "time",
    ) -> None:
        self.mean = mean
        self.covariance = covariance
        self.offset = offset
        self.condition_on_first = condition_on_first
        self.visit_formula = visit_formula
        self.survival_formula = survival_formula
        self.event_col = event_col
        self.row_weight = row_weight
        self.working_variance = working_variance
        self.start_of_followup = start_of_followup
        self.end_of_followup = end_of_followup
        self.id_col = id_col
        self.time_col = time_col

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the models of the weights, then the mean and the covariance.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table.
        y : array-like of shape (n_rows,) or (n_rows, n_outcomes)
            The outcomes. A row with none is no visit; a row with some counts for their moments.

        Returns
        -------
        self
        """
        frame = self._read_frame(X, fitting=True)
        self._check_arguments()
        values = read_outcome(y, frame, self.id_col, several=True)
        self.outcomes_ = outcome_names(y, values.shape[1])
        self._flat = np.asarray(y).ndim == 1
        formulas = MomentFormulas(self, frame)
        followup, rates = self._read_training(frame, values, formulas.columns)
        table = followup.table
        used, counted = self._counted(followup)
        rows = followup.visits[used]
        if self.condition_on_first and formulas.lags_time:
            warn_if_gaps_differ(table, rows, counted)

        by_visits = self._fit_weights(followup, rates)
        self._survival = None
        weights = by_visits.values
        if formulas.survival is not None:
            by_survival = fit_survival_weights(
                followup, formulas.survival, self.event_col, since_last_visit=self.condition_on_first
            )
            self._survival, weights = by_survival.rule, weights * by_survival.values
        self._weight = None if formulas.weight is None else learn_term(formulas.weight, table, rows)
        weights = (weights[used] * self._own_weights(followup, rows))[:, None] * counted

        self._mean, self._covariance = formulas.learn(table, rows, weights > 0)
        self.terms_ = self._mean.names + self._covariance.names
        modelled = self.working_variance == "model"
        assert table.y is not None
        equations = MomentEquations(
            self._mean.bind(table, rows),
            self._covariance.bind(table, rows),
            len(self._mean.names),
            table.y[rows],
            weights,
        )
        start = np.r_[self._mean.start, self._covariance.start]
        check_start(equations, start, table, rows)
        solution = equations.solve(start, modelled=modelled)
        check_variances(equations.covariance(solution.params), table, rows, modelled=modelled)
        warn_unconverged(solution, self.terms_, "moment model", _ADVICE)

        scores = np.zeros((len(used), len(start)))
        scores[used], information = equations.scores(solution.params, modelled=modelled)
        check_identified(self._mean, self._covariance, information, len(rows))
        by_subject = sum_by_group(scores, table.subject[followup.visits], table.n_subjects)
        if formulas.survival is not None:
            by_subject += by_survival.carried(scores)
        self._params, self.n_iter_ = solution.params, solution.n_iter
        self._params_covariance = sandwich(influence(by_subject, information, by_visits.earlier(scores)))
        to_user = linalg.block_diag(self._mean.to_user, self._covariance.to_user)
        self.coef_ = to_user @ self._params
        self.covariance_ = to_user @ self._params_covariance @ to_user.T
        self._finish_fit(table, self._recorded_end(followup))
        return self

    def predict(self, X: Any) -> FloatArray:
        """Give each row's means, shaped like `y`. With `condition_on_first`, NaN until there is a history.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        """
        check_is_fitted(self)
        means = self._at_rows(self._mean, X, [(j, j) for j in range(len(self.outcomes_))])
        return means[:, 0] if self._flat else means

    def predict_covariance(self, X: Any) -> FloatArray:
        """Give each row's covariance matrix, (n_rows, n_outcomes, n_outcomes); NaN where `predict` is.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        """
        check_is_fitted(self)
        size = len(self.outcomes_)
        entries = self._at_rows(self._covariance, X, pairs(size))
        matrices = np.empty((len(entries), size, size))
        j, k = np.array(pairs(size)).T
        matrices[:, j, k] = matrices[:, k, j] = entries
        return matrices

    def score(self, X: Any, y: Any) -> float:
        """Give the means' R², with the visits weighted as in `fit`, averaged over the outcomes.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        y : array-like
            The outcomes, in the form that `fit` takes.
        """
        check_is_fitted(self)
        others = [part.columns for part in (self._weight, self._survival and self._survival.design) if part]
        followup, weights = self._read_scored(X, y, sum(others, self._mean.columns))
        table = followup.table
        used, counted = self._counted(followup)
        rows = followup.visits[used]
        if self._survival is not None:
            weights *= self._survival.at_visits(followup)
        weights = weights[used] * self._own_weights(followup, rows)
        assert table.y is not None
        outcomes = zip(table.y[rows].T, self._mean.bind(table, rows)(self._params), counted.T, strict=True)
        gaussian = get_family("gaussian")
        return float(
            np.mean([deviance_score(gaussian, v[k], m.value[k], weights[k]) for v, m, k in outcomes])
        )

    def correlation_summary(self, X: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the outcomes' correlations, with delta-method standard errors.

        Parameters
        ----------
        X : DataFrame or array-like, optional
            Rows at which to evaluate them. It is needed unless the covariance is a formula of one term,
            whose correlations are the same everywhere.
        level : float, default=0.95
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            Like `summary`, indexed by pair; with `X`, by the row's position and the pair.
        """
        check_is_fitted(self)
        entries = pairs(len(self.outcomes_))
        model = self._covariance
        if len(entries) == 1:
            raise ValueError("The model has one outcome, so there is no correlation. Give y several columns.")
        if X is not None:
            table, rows, ready = self._predicted_rows(model, X)
            rows = rows[ready.all(axis=1)]
            moments = model.bind(table, rows)(self._params)
            position = np.flatnonzero(np.isin(table.user_rows, rows))
            chosen = np.searchsorted(rows, table.user_rows[position])
        elif isinstance(model, LinearMoments) and len(model.names) == len(entries):
            # The term's value cancels, all but its sign, which is that of the variances' parameters.
            slopes = np.sign(self._params[model.first]) * np.diag(model.to_user)
            moments = [
                Moment(slope * self._params[[j]], np.array([[slope]]), np.array([j]))
                for j, slope in enumerate(slopes, model.first)
            ]
            chosen = np.zeros(1, dtype=int)
        else:
            raise ValueError(
                "These correlations may differ between rows. Pass X, the rows to evaluate them at."
            )

        by_pair = dict(zip(entries, moments, strict=True))
        tables = []
        for j, k in (pair for pair in entries if pair[0] < pair[1]):
            rho, variance = correlation(by_pair[j, j], by_pair[k, k], by_pair[j, k], self._params_covariance)
            names = [f"corr({self.outcomes_[j]}, {self.outcomes_[k]})"] * len(chosen)
            tables.append(results_table(names, rho[chosen], variance[chosen], level))
        result = pd.concat(tables)
        if X is None:
            return result
        index = pd.MultiIndex.from_arrays(
            [np.tile(position, len(tables)), result.index], names=["row", "term"]
        )
        return result.set_axis(index).sort_index(level="row", sort_remaining=False, kind="stable")

    def survival_summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the log hazard ratios of `survival_formula`, like `summary`.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level of the intervals.
        """
        check_is_fitted(self)
        if self._survival is None:
            raise ValueError("The model was fitted without a survival_formula.")
        return results_table(
            self._survival.design.names, self._survival.coef, self._survival.covariance, level
        )

    def _read_y(self, frame: pd.DataFrame, y: Any) -> FloatArray:
        values = read_outcome(y, frame, self.id_col, several=True)
        if values.shape[1] != len(self.outcomes_):
            raise ValueError(
                f"y has {values.shape[1]} columns, but the model has {len(self.outcomes_)} outcomes."
            )
        names = list(getattr(y, "columns", ()))
        return (
            values[:, [names.index(name) for name in self.outcomes_]]
            if set(names) == set(self.outcomes_)
            else values
        )

    def _check_arguments(self) -> None:
        check_option("condition_on_first", self.condition_on_first, (True, False))
        check_option("working_variance", self.working_variance, ("constant", "model"))
        if any(callable(given) for given in (self.mean, self.covariance)):
            raise ValueError("Give a function as MomentFunction(function, terms=..., start={...}).")
        if self.offset is not None and isinstance(self.mean, MomentFunction):
            raise ValueError("offset goes with a formula. Add it inside the function of mean.")
        if self.survival_formula is not None and (self.event_col is None or self.end_of_followup is None):
            raise ValueError(
                "survival_formula needs end_of_followup, the time of death or censoring, and event_col, the "
                "column that tells which it was."
            )

    def _counted(self, followup: FollowUp) -> tuple[BoolArray, BoolArray]:
        """Mark the visits that enter the equations, and at each of those the outcomes that do."""
        table = followup.table
        assert table.y is not None
        known: Any = ~np.isnan(table.y)
        if self.condition_on_first:
            known &= np.column_stack([table.last_known(column, inclusive=False) >= 0 for column in known.T])
        known = known[followup.visits]
        if never := [name for name, seen in zip(self.outcomes_, known.any(axis=0), strict=True) if not seen]:
            when = " after a subject's first" if self.condition_on_first else ""
            raise ValueError(f"The outcome {messages.some(never)} has no value{when}. Leave it out of y.")
        used = known.any(axis=1)
        return used, known[used]

    def _own_weights(self, followup: FollowUp, rows: IntArray) -> FloatArray:
        if self._weight is None:
            return np.ones(len(rows))
        values = self._weight.matrix(followup.table, rows)[:, 0]
        check_weights(values, "row_weight", followup, rows)
        return values

    def _predicted_rows(self, model: MomentModel, X: Any) -> tuple[VisitTable, IntArray, BoolArray]:
        """Read a table; give the rows that can be predicted, and at each of those the outcomes that can."""
        lagged = [c for c in self._mean.columns if c.allow_missing and c.name != self.time_col]
        if not self.condition_on_first:
            lagged = []
        table = self._read_visits(self._read_frame(X), model.columns + lagged)
        ready = np.ones((table.n_rows, len(self.outcomes_)), dtype=bool)
        ready[table.first_rows] = not self.condition_on_first
        # Until a lag has a value there is no history, however many rows came before.
        seen = {
            c.name: table.last_known(~pd.isna(table.columns[c.name]), inclusive=False) >= 0 for c in lagged
        }
        if seen:
            any_seen: Any = np.any(list(seen.values()), axis=0)
            ready &= np.column_stack([seen.get(outcome, any_seen) for outcome in self.outcomes_])
        rows = np.flatnonzero(ready.any(axis=1))
        return table, rows, ready[rows]

    def _at_rows(self, model: MomentModel, X: Any, entries: list[tuple[int, int]]) -> FloatArray:
        """Evaluate moments in the user's order; `entries` are the outcomes that each is about."""
        table, rows, ready = self._predicted_rows(model, X)
        values = np.full((table.n_rows, len(entries)), np.nan)
        values[rows] = np.column_stack([moment.value for moment in model.bind(table, rows)(self._params)])
        values[rows] = np.where(ready[:, entries].all(axis=2), values[rows], np.nan)
        return values[table.user_rows]
