"""Marginal and conditional means and covariances of several outcomes."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from visitwise._base.estimator import warn_unconverged
from visitwise._base.results import InferenceMixin, results_table
from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.families import get_family
from visitwise._numerics.moments import Moment, MomentEquations, correlation, pairs
from visitwise._numerics.sandwich import influence, sandwich, sum_by_group
from visitwise._numerics.scaling import dependent_columns
from visitwise.regression._moment_models import (
    FunctionMoments,
    LinearMoments,
    MomentFunction,
    MomentModel,
    by_outcome,
    learn_term,
    outcome_names,
)
from visitwise.regression._outcome import deviance_score
from visitwise.regression._rates import learn_at, terms_at
from visitwise.regression._survival_weights import fit_survival_weights
from visitwise.regression._weighted import WeightedRegressor, check_weights
from visitwise.tables import messages
from visitwise.tables.columns import Column
from visitwise.tables.design import refuse_dependent
from visitwise.tables.followup import FollowUp
from visitwise.tables.formula import Formula, Terms
from visitwise.tables.messages import check_option
from visitwise.tables.outcomes import read_outcome
from visitwise.tables.visits import VisitTable

_MEND = "Try other start values, or working_variance='constant'."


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
    weight : str, optional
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
        The mean's parameters, such as ``a ~ time``, then the covariance's, such as ``cov(a, b)``.
    coef_ : ndarray of shape (n_terms,)
    covariance_ : ndarray of shape (n_terms, n_terms)
        The sampling covariance of `coef_`; the outcomes' own is `predict_covariance`.
    visit_model_ : VisitIntensityModel or None
    effective_sample_size_ : float
        (Σw)² / Σw² over the visits' inverse-intensity weights.
    n_subjects_, n_iter_ : int

    Examples
    --------
    >>> from visitwise import MomentRegressor
    >>> from visitwise.datasets import load_pbc
    >>> X, _ = load_pbc(return_X_y=True)
    >>> gap = "0 + I(time - lag(time))"
    >>> last = {"log_bili": "lag(log_bili)", "albumin": "lag(albumin)"}
    >>> model = MomentRegressor(gap, covariance=gap, offset=last, condition_on_first=True)
    >>> model.fit(X, X[["log_bili", "albumin"]]).correlations().index.tolist()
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
        weight: Terms = None,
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
        self.weight = weight
        self.working_variance = working_variance
        self.start_of_followup = start_of_followup
        self.end_of_followup = end_of_followup
        self.id_col = id_col
        self.time_col = time_col

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any) -> "MomentRegressor":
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
        self.outcomes_, self._flat = outcome_names(y, values.shape[1]), np.asarray(y).ndim == 1
        formulas = _Formulas(self, frame)
        followup, rates = self._read_training(frame, values, formulas.columns)
        table, (used, counted) = followup.table, self._counted(followup)
        rows = followup.visits[used]

        by_visits, self._survival = self._fit_weights(followup, rates), None
        weights = by_visits.values
        if formulas.survival is not None:
            by_survival = fit_survival_weights(
                followup, formulas.survival, self.event_col, since_last_visit=self.condition_on_first
            )
            self._survival, weights = by_survival.rule, weights * by_survival.values
        self._weight = None if formulas.weight is None else learn_term(formulas.weight, table, rows)
        weights = (weights[used] * self._own_weights(followup, rows))[:, None] * counted

        self._mean, self._covariance = formulas.learn(table, rows, weights > 0)
        self.terms_, modelled = self._mean.names + self._covariance.names, self.working_variance == "model"
        assert table.y is not None
        equations = MomentEquations(
            self._mean.bind(table, rows),
            self._covariance.bind(table, rows),
            len(self._mean.names),
            table.y[rows],
            weights,
        )
        start = np.r_[self._mean.start, self._covariance.start]
        self._check_start(equations, start, table, rows)
        solution = equations.solve(start, modelled=modelled)
        self._check_variances(equations.covariance(solution.params), table, rows)
        warn_unconverged(solution, self.terms_, "moment model", _MEND)

        scores = np.zeros((len(used), len(start)))
        scores[used], information = equations.scores(solution.params, modelled=modelled)
        self._check_identified(information, len(rows))
        by_subject = sum_by_group(scores, table.subject[followup.visits], table.n_subjects)
        if formulas.survival is not None:
            by_subject += by_survival.carried(scores)
        self._params, self.n_iter_ = solution.params, solution.n_iter
        self._params_covariance = sandwich(influence(by_subject, information, by_visits.earlier(scores)))
        to_user = linalg.block_diag(self._mean.to_user, self._covariance.to_user)
        self.coef_, self.covariance_ = to_user @ self._params, to_user @ self._params_covariance @ to_user.T
        self._finish_fit(table, self._recorded_end(followup))
        return self

    def predict(self, X: Any) -> FloatArray:
        """Give each row's means, shaped like `y`. With `condition_on_first`, a subject's first row is NaN."""
        check_is_fitted(self)
        means = self._at_rows(self._mean, X)
        return means[:, 0] if self._flat else means

    def predict_covariance(self, X: Any) -> FloatArray:
        """Give each row's covariance matrix, (n_rows, n_outcomes, n_outcomes); NaN where `predict` is."""
        check_is_fitted(self)
        entries, size = self._at_rows(self._covariance, X), len(self.outcomes_)
        matrices, (j, k) = np.empty((len(entries), size, size)), np.array(pairs(size)).T
        matrices[:, j, k] = matrices[:, k, j] = entries
        return matrices

    def score(self, X: Any, y: Any) -> float:
        """Give the means' R², with the visits weighted as in `fit`, averaged over the outcomes."""
        check_is_fitted(self)
        others = [part.columns for part in (self._weight, self._survival and self._survival.design) if part]
        followup, weights = self._read_scored(X, y, sum(others, self._mean.columns))
        table, (used, counted) = followup.table, self._counted(followup)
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

    def correlations(self, X: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the outcomes' correlations, with delta-method errors.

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
        entries, model = pairs(len(self.outcomes_)), self._covariance
        if len(entries) == 1:
            raise ValueError("The model has one outcome, so there is no correlation. Give y several columns.")
        if X is not None:
            table, rows = self._predicted_rows(model, X)
            moments, position = (
                model.bind(table, rows)(self._params),
                np.flatnonzero(np.isin(table.user_rows, rows)),
            )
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
        """Tabulate the log hazard ratios of `survival_formula`, like `summary`."""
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
        values = terms_at(self._weight, followup.table, rows)[:, 0]
        check_weights(values, "weight", followup, rows)
        return values

    def _check_start(
        self, equations: MomentEquations, start: FloatArray, table: VisitTable, rows: IntArray
    ) -> None:
        for argument, moments in (("mean", equations.mean), ("covariance", equations.covariance)):
            with np.errstate(all="ignore"):
                bad = ~np.isfinite(sum(m.value + m.jacobian.sum(axis=1) for m in moments(start)))
            if bad.any():
                raise ValueError(
                    f"The function of {argument} is NaN or infinite at or near its start values, in "
                    f"{table.describe(rows[bad])}. Change the start values."
                )

    def _check_variances(self, moments: list[Moment], table: VisitTable, rows: IntArray) -> None:
        lowest = np.min(
            [m.value for m, (j, k) in zip(moments, pairs(len(self.outcomes_)), strict=True) if j == k], axis=0
        )
        modelled = self.working_variance == "model"
        if (bad := lowest <= 0 if modelled else lowest < 0).any():
            message = (
                f"A fitted variance is not positive in {table.describe(rows[bad])}. Give covariance fewer "
                "terms, or a MomentFunction that is always positive."
            )
            if modelled:
                raise ValueError(f"{message} working_variance='model' divides by it.")
            messages.warn(message)

    def _check_identified(self, information: FloatArray, n_rows: int) -> None:
        """Do for a function's parameters what `check_rank` did for a formula's."""
        n_mean = len(self._mean.names)
        for argument, model, own in (
            ("mean", self._mean, slice(n_mean)),
            ("covariance", self._covariance, slice(n_mean, None)),
        ):
            if isinstance(model, FunctionMoments):
                size = np.sqrt(np.diag(information[own, own]))
                gram = information[own, own] / np.maximum(np.outer(size, size), np.finfo(float).tiny)
                refuse_dependent(dependent_columns(gram), model.names, argument, n_rows)

    def _predicted_rows(self, model: MomentModel, X: Any) -> tuple[VisitTable, IntArray]:
        table = self._read_visits(self._read_frame(X), model.columns)
        rows = np.arange(table.n_rows)
        return table, np.delete(rows, table.first_rows) if self.condition_on_first else rows

    def _at_rows(self, model: MomentModel, X: Any) -> FloatArray:
        table, rows = self._predicted_rows(model, X)
        moments = model.bind(table, rows)(self._params)
        values = np.full((table.n_rows, len(moments)), np.nan)
        values[rows] = np.column_stack([moment.value for moment in moments])
        return values[table.user_rows]


class _Formulas:
    """A `MomentRegressor`'s arguments, parsed."""

    def __init__(self, model: MomentRegressor, frame: pd.DataFrame) -> None:
        self.model, outcomes = model, model.outcomes_
        parse = partial(Formula.parse, frame=frame, time_col=model.time_col)

        def optional(argument: str, terms: Any, **options: Any) -> Formula | None:
            return None if terms is None else parse(terms, argument=argument, **options)

        self.offsets = by_outcome(model.offset, outcomes, "offset", partial(optional, "offset"))
        self.weight = optional("weight", model.weight)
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

    def learn(self, table: VisitTable, rows: IntArray, counted: BoolArray) -> tuple[MomentModel, MomentModel]:
        """Learn the mean and the covariance; `counted` marks the outcomes that count at each of the rows."""
        outcomes, size = self.model.outcomes_, len(self.model.outcomes_)
        mean: MomentModel
        if isinstance(self.model.mean, MomentFunction):
            mean = FunctionMoments.learn(
                self.model.mean, learn_at(self.means[0], table, rows, intercept=False), (size,)
            )
        else:
            labels = [""] if size == 1 else [str(outcome) for outcome in outcomes]
            mean = LinearMoments.learn(labels, self.means, self.offsets, table, rows, list(counted.T))
        if isinstance(self.model.covariance, MomentFunction):
            design = learn_at(self.covariance, table, rows, intercept=False)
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
