"""Generalised estimating equations, weighted by the inverse of known sampling probabilities."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np

from visitwise._base.estimator import warn_unconverged
from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.gee import CORRELATIONS, WorkingCorrelation, fit_gee
from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise._tables.design import check_rank
from visitwise._tables.formula import Terms
from visitwise._tables.messages import check_option
from visitwise._tables.visits import VisitTable
from visitwise.regression._formula_regressor import FormulaRegressor, Visits, require_subjects
from visitwise.regression._outcome import check_outcome, deviance_score, read_family

SAMPLED_FAMILIES = ("gaussian", "binomial", "poisson")


class SamplingWeightedGEE(FormulaRegressor):
    """A marginal regression that weights each row by the inverse of its known chance of being sampled.

    It assumes only that the mean is right, and pays for that in precision beside
    `SequentialOffsetRegressor`. Without probabilities it is the ordinary GEE.

    Parameters
    ----------
    formula : str or list of columns, optional
        The terms. By default, all columns but those that another argument names.
    sampling_probability : str or int, optional
        The column that holds each row's probability of being sampled, taken as known.
    family : {"gaussian", "binomial", "poisson"}, default="gaussian"
        The variance function, with the identity, logit or log link.
    correlation : {"independence", "exchangeable", "ar1"}, default="independence"
        The working correlation; "ar1" counts visits, not time. All but the first need a probability
        that is the same on all of a subject's rows.
    id_col, time_col : str, int or None, default="id" and "time"
        The key columns of `X`. With None, each row is a subject.

    Attributes
    ----------
    terms_ : list of str
        The rows of `summary`, the intercept included.
    coef_ : ndarray of shape (n_terms,)
        The estimates.
    covariance_ : ndarray of shape (n_terms, n_terms)
        Their sandwich covariance.
    correlation_ : float
        The working correlation's parameter; 0 under independence.
    dispersion_ : float
        The weighted Pearson estimate of the dispersion.
    n_iter_ : int
        The Newton or scoring steps taken.
    n_subjects_ : int
        The subjects in `X`.
    n_features_in_ : int
        The number of columns of `X` in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.

    Examples
    --------
    >>> from visitwise import SamplingWeightedGEE
    >>> from visitwise.datasets import make_sampled_subjects
    >>> X, y = make_sampled_subjects(20_000, random_state=0)  # true coefficients: -1.4, 0.4, -0.1, 0.1
    >>> model = SamplingWeightedGEE(
    ...     "x * time", sampling_probability="probability", family="poisson", correlation="exchangeable"
    ... )
    >>> model.fit(X, y).coef_.round(1)
    array([-1.4,  0.4, -0.1,  0.1])
    """

    def __init__(
        self,
        formula: Terms = None,
        *,
        sampling_probability: Hashable | None = None,
        family: str = "gaussian",
        correlation: str = "independence",
        id_col: Hashable | None = "id",
        time_col: Hashable | None = "time",
    ) -> None:
        self.formula = formula
        self.sampling_probability = sampling_probability
        self.family = family
        self.correlation = correlation
        self.id_col = id_col
        self.time_col = time_col

    def fit(self, X: Any, y: Any) -> Self:
        """Solve the weighted estimating equations.

        Parameters
        ----------
        X : DataFrame or array-like
            One row per sampled visit.
        y : array-like of shape (n_rows,)
            The outcome; a row where it is missing is no visit.

        Returns
        -------
        self
        """
        frame = self._read_frame(X, fitting=True)
        self._family = read_family(self.family, options=SAMPLED_FAMILIES)
        columns = self._sampling_columns()
        formula = self._parse_formula(frame, [column.name for column in columns])
        visits = self._read_outcomes(frame, y, formula.columns + columns)
        check_outcome(visits.table, self._family)
        require_subjects(visits, 2)
        weights = self._weights(visits)
        working = read_correlation(self, visits.table, columns)
        self._design, design = visits.learn(formula)
        self.terms_ = list(self._design.names)
        check_rank(design, self.terms_, "formula")

        fit = fit_gee(design, visits.y, self._family, working, weights)
        warn_unconverged(fit.solution, self.terms_, "GEE")
        self.coef_, self.covariance_ = fit.coef, fit.covariance
        self.correlation_, self.dispersion_ = fit.correlation, fit.dispersion
        self.n_iter_ = fit.solution.n_iter
        self._finish_fit(visits.whole)
        return self

    def predict(self, X: Any) -> FloatArray:
        """Give the population's mean outcome at each row; the probabilities are not needed.

        Parameters
        ----------
        X : DataFrame or array-like
            One row per visit.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        linear = self._linear(X)
        return self._family.link.mean(linear)

    def score(self, X: Any, y: Any) -> float:
        """Give R², or D² for other families, weighted back to the population.

        Parameters
        ----------
        X : DataFrame or array-like
            One row per sampled visit, with its probability.
        y : array-like of shape (n_rows,)
            The outcome; missing ones are skipped.

        Returns
        -------
        float
        """
        frame = self._read_frame(X)
        visits = self._read_outcomes(frame, y, self._design.columns + self._sampling_columns())
        check_outcome(visits.table, self._family)
        self._warn_if_split(visits.whole)
        mean = self._family.link.mean(visits.matrix(self._design) @ self.coef_)
        return deviance_score(self._family, visits.y, mean, self._weights(visits))

    def _sampling_columns(self) -> list[Column]:
        name = self.sampling_probability
        if name is not None and not isinstance(name, str | int | np.integer):
            raise ValueError(
                "sampling_probability must name the column of X that holds the probabilities; got a "
                f"{type(name).__name__}. If all rows had the same chance, leave it out."
            )
        return [] if name is None else [Column(name)]

    def _weights(self, visits: Visits) -> FloatArray:
        if self.sampling_probability is None:
            return np.ones(len(visits.y))
        advice = "Give each row's chance of being sampled, not its weight or a percentage."
        return 1 / read_positive_column(
            visits.table, self.sampling_probability, "sampling_probability", advice, 1
        )


def read_positive_column(
    table: VisitTable, given: Hashable, argument: str, advice: str, at_most: float = np.inf
) -> FloatArray:
    """Read the column that an argument names, which must hold positive numbers."""
    demand = "positive" if at_most == np.inf else f"above 0 and at most {at_most:g}"
    values = table.columns[given]
    bad = (values <= 0) | (values > at_most)
    if bad.any():
        raise ValueError(
            f"{argument} must be {demand}, but column {given!r} holds "
            f"{messages.some(np.unique(values[bad]))} in {table.describe(bad)}. {advice}"
        )
    return values


def read_correlation(model: Any, table: VisitTable, sampling: list[Column]) -> WorkingCorrelation:
    """Check a model's working correlation against the columns that decided the `sampling`."""
    check_option("correlation", model.correlation, CORRELATIONS)
    if model.correlation == "ar1" and model.time_col is None and table.n_rows > table.n_subjects:
        raise ValueError("correlation='ar1' needs the order of a subject's visits. Set time_col.")
    for name, *_ in sampling if model.correlation != "independence" else ():
        if len(ids := table.varying(table.columns[name])):
            raise ValueError(
                f"correlation={model.correlation!r} needs whole subjects to be sampled, but column {name!r} "
                f"differs between the rows of {messages.subjects(ids)}. When single visits are sampled, it "
                "biases the estimates: use correlation='independence'."
            )
    return WorkingCorrelation(model.correlation, table.offsets)
