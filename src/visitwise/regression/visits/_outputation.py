"""Multiple outputation: thin the visits until their times say nothing about the outcome."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any, Self

import joblib
import numpy as np
import pandas as pd
from sklearn.base import MetaEstimatorMixin
from sklearn.utils import check_random_state, check_scalar
from sklearn.utils.validation import check_is_fitted

from visitwise._base.learners import with_accepted_names
from visitwise._base.refit import draw_seeds, final_coefficients, seeded_clone
from visitwise._base.results import InferenceMixin
from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.workers import Task, bring_home
from visitwise._numerics.families import get_family
from visitwise._tables import messages
from visitwise._tables.design import Design
from visitwise._tables.formula import Formula, Terms
from visitwise._tables.messages import check_option
from visitwise._tables.visits import VisitTable
from visitwise.regression._outcome import deviance_score
from visitwise.regression.visits._weighted_regressor import (
    WeightedRegressor,
    optional_stabilizer,
    visit_outcomes,
)


class MultipleOutputationRegressor(MetaEstimatorMixin, InferenceMixin, WeightedRegressor):
    """Lets any regressor use inverse-intensity weights, by fitting it to thinned copies of the data.

    Each copy keeps a visit with probability weight / largest weight, so that in it the visit times are
    no longer informative (Pullenayegum). Predictions and coefficients are averaged over the copies.

    Parameters
    ----------
    estimator : regressor
        It is given a frame with a column for each term of `formula`, without an intercept.
    formula : str or list of columns, optional
        The outcome's terms; lags are taken before thinning. By default, all columns that no other
        argument names, which leaves out the time.
    visit_formula : str or list of columns, optional
        What the rate of visits depends on; see `VisitIntensityModel`. Without it nothing is thinned.
    n_outputations : int, default=20
        The number of copies.
    pass_keys : bool, default=False
        Give `estimator` the id and time columns too, as a model of repeated measurements needs.
    stabilize : bool, default=True
        Multiply the weights by the rate from a second visit model, on the outcome's terms.
    truncate : float, optional
        Cap the weights at this quantile. One very large weight leaves few visits in each copy.
    start_of_followup : float or str, default=0
        When subjects come under observation: a time or a column. It is unused without a visit model.
    end_of_followup : float or str, optional
        When they leave it. By default, at their last row.
    random_state : int, RandomState or None, default=None
        Seeds the thinning, and `estimator` where it has no seed.
    n_jobs : int, optional
        How many copies joblib fits at once. The results do not depend on it.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Attributes
    ----------
    estimators_ : list
        The fitted copies.
    kept_share_ : float
        The expected share of the visits in a copy.
    terms_, coef_ : list of str, ndarray
        The mean coefficients, if `estimator` has any.
    covariance_ : ndarray
        If `estimator` has one: its mean, minus the covariance of the copies' coefficients. It takes the
        weights as known, and `summary` needs it. `subject_bootstrap` gives standard errors for any estimator.
    visit_model_ : VisitIntensityModel or None
    effective_sample_size_ : float
    n_subjects_ : int
    n_features_in_ : int
        The number of columns of `X` in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.

    Examples
    --------
    >>> from sklearn.tree import DecisionTreeRegressor
    >>> from visitwise import MultipleOutputationRegressor
    >>> from visitwise.datasets import make_informative_counts
    >>> X, y = make_informative_counts(100, updates_per_unit=5, random_state=0)
    >>> model = MultipleOutputationRegressor(
    ...     DecisionTreeRegressor(max_depth=2), formula="x + time", visit_formula="x + z", random_state=0
    ... )
    >>> model.set_params(end_of_followup="end").fit(X, y).predict(X).shape == y.shape
    True
    """

    def __init__(
        self,
        estimator: Any,
        *,
        formula: Terms = None,
        visit_formula: Terms = None,
        n_outputations: int = 20,
        pass_keys: bool = False,
        stabilize: bool = True,
        truncate: float | None = None,
        start_of_followup: Any = 0,
        end_of_followup: Any = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        id_col: Hashable | None = "id",
        time_col: Hashable | None = "time",
    ) -> None:
        self.estimator = estimator
        self.formula = formula
        self.visit_formula = visit_formula
        self.n_outputations = n_outputations
        self.pass_keys = pass_keys
        self.stabilize = stabilize
        self.truncate = truncate
        self.start_of_followup = start_of_followup
        self.end_of_followup = end_of_followup
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.id_col = id_col
        self.time_col = time_col

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the visit model, then `estimator` to each thinned copy.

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
        check_scalar(self.n_outputations, "n_outputations", Integral, min_val=2)
        check_option("pass_keys", self.pass_keys, (True, False))
        formula = Formula.parse(self.formula, frame, time_col=self.time_col, reserved=self._reserved())
        followup, rates = self._read_training(frame, y, formula.columns)
        self._design = Design.learn(formula, followup.table, followup.visits, intercept=False)
        stabilizer = optional_stabilizer(self.stabilize, followup, rates, self._design)
        weights = self._fit_weights(followup, rates, stabilizer, self.truncate).values

        chance = weights / weights.max()
        self.kept_share_ = float(chance.mean())
        if self.kept_share_ < 0.05:
            messages.warn(
                f"The largest weight is {weights.max():.0f} times the mean, so each copy keeps only "
                f"{self.kept_share_:.1%} of the visits. Set truncate=0.99, or raise n_outputations."
            )
        features = self._features(followup.table, followup.visits)
        outcome = visit_outcomes(followup)
        seeds = draw_seeds(check_random_state(self.random_state), self.n_outputations)
        task = joblib.delayed(Task(_fit_copy))
        copies = joblib.Parallel(self.n_jobs)(
            task(self.estimator, features, outcome, chance, seed) for seed in seeds
        )
        self.estimators_ = list(bring_home(copies, messages.warn))
        self._pool()
        self._finish_fit(followup.table, self._recorded_end(followup))
        return self

    def predict(self, X: Any) -> FloatArray:
        """Give the mean of the copies' predictions for each row.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        """
        table = self._read_visits(self._read_frame(X), self._design.columns)
        return self._mean(table, np.arange(table.n_rows))[table.user_rows]

    def score(self, X: Any, y: Any) -> float:
        """Give R², with the visits weighted.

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
        return deviance_score(get_family("gaussian"), visit_outcomes(followup), mean, weights)

    def __getattr__(self, name: str) -> Any:
        if name in ("terms_", "coef_", "covariance_") and "estimators_" in self.__dict__:
            raise AttributeError(
                f"{type(self.estimator).__name__} gives no {name}, so there is none to pool. For standard errors, use "
                "visitwise.model_selection.subject_bootstrap."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _features(self, table: VisitTable, rows: IntArray) -> pd.DataFrame:
        features = pd.DataFrame(self._design.matrix(table, rows), columns=self._design.names)
        if self.pass_keys:
            for name, values in (
                (self.id_col, table.ids[table.subject[rows]]),
                (self.time_col, table.time[rows]),
            ):
                if name is not None:
                    features[name] = values
        return with_accepted_names(self.estimator, features)

    def _mean(self, table: VisitTable, rows: IntArray) -> FloatArray:
        features = self._features(table, rows)
        total: Any = sum(np.ravel(copy.predict(features)) for copy in self.estimators_)
        return total / len(self.estimators_)

    def _pool(self) -> None:
        parts = [part for copy in self.estimators_ if (part := final_coefficients(copy)) is not None]
        if not parts or any(not part.values.index.equals(parts[0].values.index) for part in parts):
            return
        coef = np.array([part.values for part in parts])
        renamed = with_accepted_names(self.estimator, pd.DataFrame(columns=self._design.names)).columns
        own_names = dict(zip(renamed, self._design.names, strict=True))
        self.terms_ = [own_names.get(name, name) for name in parts[0].values.index]
        self.coef_ = coef.mean(axis=0)
        if any(part.covariance is None for part in parts):
            return
        # A copy's variance is that of the limit of the mean plus the thinning's; 1/M of the latter remains.
        within = np.mean([np.asarray(part.covariance) for part in parts], axis=0)
        self.covariance_ = within - np.atleast_2d(np.cov(coef.T, ddof=0))
        if (lost := np.diag(self.covariance_) < 0).any():
            self.covariance_[lost] = self.covariance_[:, lost] = np.nan
            messages.warn(
                f"The pooled variance of {messages.some(np.array(self.terms_)[lost])} is negative, so its "
                "standard error is NaN. Raise n_outputations, set truncate, or use subject_bootstrap."
            )


def _fit_copy(estimator: Any, features: pd.DataFrame, y: FloatArray, chance: FloatArray, seed: int) -> Any:
    rng = np.random.default_rng(seed)
    kept = rng.random(len(y)) < chance
    return seeded_clone(estimator, rng).fit(features[kept], y[kept])
