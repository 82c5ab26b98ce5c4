"""Regression by pairwise likelihood, which needs no model of the visits."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from visitwise._base.estimator import warn_unconverged
from visitwise._base.results import find_terms
from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.pairs.likelihood import PairwiseLikelihood
from visitwise._numerics.pairs.tilted_baseline import fit_baseline
from visitwise._numerics.pairs.weighted_chi2 import weighted_chi2_tail
from visitwise._tables import messages
from visitwise._tables.design import check_rank
from visitwise._tables.formula import Terms
from visitwise._tables.messages import check_option
from visitwise.regression._formula_regressor import (
    FormulaRegressor,
    Visits,
    is_positive_number,
    require_subjects,
    require_variation,
)

# Above this many visits, the exact sweep is slow enough that falling back on it needs a word.
_SLOW_ROWS = 50_000


class PairwiseLikelihoodRegressor(FormulaRegressor):
    """Regression that stays valid when the chance of a visit depends on the outcome at that visit.

    The outcome's density is taken to be proportional to ``f₀(y) exp(y β'x)``. Given the two outcomes
    of a pair of visits from different subjects, the chance that they fell the way they did is
    ``expit((y − y′) β'(x − x′))``, free of f₀ and of any chance of a visit of the form ``a(y) b(x)``.
    The estimate maximises the product over all such pairs (Chen, Ning and Cai).

    No intercept is identified, and so no population mean.

    Parameters
    ----------
    formula : str or list of columns, optional
        The terms. By default, all columns but the id and the time.
    family : {"density-ratio", "gaussian", "binomial", "poisson"}, default="density-ratio"
        What y may hold and what the coefficients mean: log odds ratios per unit of y, slopes over
        the variance (β/σ²), log odds ratios, or log rate ratios. The likelihood is the same.
    dispersion : float, optional
        For a Gaussian outcome, its variance σ² given the terms in the population, taken as known. The
        coefficients are then the slopes β. The residual variance of the visits is no substitute.
    sweep : {"auto", "exact", "interpolated"}, default="auto"
        How the pairs are summed. The exact sweep takes quadratic time. The interpolated one takes linear
        time: it refines a grid until two agree within 0.5% of a standard error, and otherwise falls
        back on the exact one. "auto" interpolates above 5,000 visits.
    id_col, time_col : str, int or None, default="id" and "time"
        The key columns of `X`. With None, each row is a subject.

    Attributes
    ----------
    terms_ : list of str
        The rows of `summary`.
    coef_ : ndarray of shape (n_terms,)
        The estimates.
    covariance_ : ndarray of shape (n_terms, n_terms)
        Their U-statistic sandwich covariance.
    sweep_ : {"exact", "interpolated"}
        The sweep that gave them.
    n_iter_ : int
        The Newton steps taken with that sweep.
    n_subjects_ : int
        The subjects in `X`.
    n_features_in_ : int
        The number of columns of `X` in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.

    Examples
    --------
    >>> from visitwise import PairwiseLikelihoodRegressor
    >>> from visitwise.datasets import make_outcome_dependent_visits
    >>> X, y = make_outcome_dependent_visits(20_000, random_state=0)  # true slopes: -0.5, 1, 1, -0.1
    >>> model = PairwiseLikelihoodRegressor("x1 + x2 + time + I(time**2)", family="gaussian", dispersion=1)
    >>> model.fit(X, y).coef_.round(1)
    array([-0.5,  1. ,  1. , -0.1])
    >>> bool(model.likelihood_ratio_test(X, y, ["x1", "x2"])["p_value"] < 0.001)
    True
    """

    def __init__(
        self,
        formula: Terms = None,
        *,
        family: str = "density-ratio",
        dispersion: float | None = None,
        sweep: str = "auto",
        id_col: Hashable | None = "id",
        time_col: Hashable | None = "time",
    ) -> None:
        self.formula = formula
        self.family = family
        self.dispersion = dispersion
        self.sweep = sweep
        self.id_col = id_col
        self.time_col = time_col

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # a log-likelihood is never above zero
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Maximise the pairwise likelihood.

        Parameters
        ----------
        X : DataFrame or array-like
            One row per visit.
        y : array-like of shape (n_rows,)
            The outcome; a row where it is missing is no visit.

        Returns
        -------
        self
        """
        frame = self._read_frame(X, fitting=True)
        check_option("family", self.family, ("density-ratio", "gaussian", "binomial", "poisson"))
        check_option("sweep", self.sweep, ("auto", "exact", "interpolated"))
        self._dispersion = self._read_dispersion()
        formula = self._parse_formula(frame)
        visits = self._read_outcomes(frame, y, formula.columns, self.family)
        require_subjects(visits, 3)  # the scores of two subjects are equal, and so both zero
        self._design, design = visits.learn(formula, intercept=False)
        self.terms_ = list(self._design.names)
        if not self.terms_:
            raise ValueError(
                "formula has no terms, and the pairwise likelihood has no intercept. Name a term."
            )
        check_rank(design, self.terms_, "formula", baseline=True)
        require_variation(visits)

        likelihood = self._likelihood(visits, design)
        fit = likelihood.maximise()
        warn_unconverged(fit.solution, self.terms_, "pairwise likelihood")
        to_user = self._dispersion / likelihood.units
        self.coef_ = to_user * fit.solution.params
        self.covariance_ = fit.covariance * np.outer(to_user, to_user)
        self.sweep_ = "exact" if fit.n_cells is None else "interpolated"
        self.n_iter_ = fit.solution.n_iter

        self._baseline, solution = fit_baseline(visits.y, design @ self.coef_ / self._dispersion)
        if fit.solution.converged:
            names = [f"y = {value:g}" for value in self._baseline.support[1:]]
            warn_unconverged(solution, names, "baseline", "This affects predict only, not the coefficients.")
        self._finish_fit(visits.whole)
        return self

    def predict_linear(self, X: Any) -> FloatArray:
        """Give ``coef_'x``. It has no intercept, so only differences between rows mean anything.

        Parameters
        ----------
        X : DataFrame or array-like
            One row per visit.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return self._linear(X)

    def predict(self, X: Any) -> FloatArray:
        """Give the mean outcome among observed visits, which is not the population's mean.

        It comes from a baseline density fitted to the training visits, so it carries their selection,
        and it stays within the range of their outcomes.

        Parameters
        ----------
        X : DataFrame or array-like
            One row per visit.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        linear = self._linear(X)
        return self._baseline.mean(linear / self._dispersion)

    def score(self, X: Any, y: Any) -> float:
        """Give the mean log-likelihood of the pairs of visits from different subjects.

        A model without effects scores log ½ = −0.693, as does any pair with equal outcomes.

        Parameters
        ----------
        X : DataFrame or array-like
            One row per visit.
        y : array-like of shape (n_rows,)
            The outcome; missing ones are skipped.

        Returns
        -------
        float
        """
        visits = self._read_outcomes(self._read_frame(X), y, self._design.columns, self.family)
        require_subjects(visits, 2)
        self._warn_if_split(visits.whole)
        likelihood = self._likelihood(visits, visits.matrix(self._design))
        return float(likelihood.mean_log_likelihood(self.coef_ * likelihood.units / self._dispersion))

    def likelihood_ratio_test(
        self, X: Any, y: Any, terms: str | Sequence[str], *, value: Any = 0.0
    ) -> pd.Series:
        """Test that some terms jointly equal a value, by the pseudolikelihood ratio.

        Parameters
        ----------
        X, y : DataFrame and array-like
            The training data, of which the model keeps no copy.
        terms : str or list of str
            Rows of `summary`. The name of a factor or a spline stands for all of its rows.
        value : float or array-like, default=0
            Their value under the null hypothesis.

        Returns
        -------
        Series
            ``statistic`` is 2T/(n − 1), for T twice the log of the ratio and n subjects with a visit.
            Under the null it is a weighted sum of ``df`` χ²₁ variables, whose weights average
            ``mean_weight`` and whose upper tail is ``p_value``. The weights are corrected for each
            subject's leverage, which keeps the test nearer its level than `wald_test` in small samples.
        """
        visits = self._read_outcomes(self._read_frame(X), y, self._design.columns, self.family)
        tested = find_terms(self.terms_, terms)
        null = np.asarray(value, dtype=float)
        if null.shape not in ((), tested.shape) or not np.isfinite(null).all():
            raise ValueError(
                f"value must be one finite number, or one for each of the {len(tested)} tested terms."
            )
        likelihood = self._likelihood(visits, visits.matrix(self._design))
        to_user = self._dispersion / likelihood.units
        fit = likelihood.maximise(self.coef_ / to_user)
        if not fit.solution.converged:
            raise ValueError(
                "The ratio test needs a maximum, and on these data these estimates do not settle: "
                f"{messages.some(np.array(self.terms_)[fit.solution.unsettled])}. Remove or merge them."
            )
        # The standard errors count too: data that say nothing about a term leave its estimate where it started.
        se = np.sqrt(np.diag(self.covariance_))
        if (np.abs([fit.solution.params * to_user - self.coef_, fit.se * to_user - se]) > 0.02 * se).any():
            raise ValueError(
                "X and y do not give this model's estimates. Pass the data that it was fitted on; in a "
                "Pipeline, pass X as the earlier steps transform it."
            )
        statistic, weights, solution = likelihood.ratio_statistic(fit, tested, null / to_user[tested])
        warn_unconverged(solution, np.delete(self.terms_, tested).tolist(), "fit under the null hypothesis")
        scale = 2 / (visits.table.n_subjects - 1)
        return pd.Series(
            {
                "statistic": scale * statistic,
                "df": len(tested),
                "mean_weight": scale * weights.mean(),
                "p_value": weighted_chi2_tail(statistic, weights),
            }
        )

    def _read_dispersion(self) -> float:
        if self.dispersion is None:
            return 1.0
        if self.family != "gaussian":
            raise ValueError(f"dispersion is for family='gaussian' only; leave it out with {self.family!r}.")
        if not is_positive_number(self.dispersion):
            raise ValueError(
                f"dispersion must be a positive number, the variance σ²; got {self.dispersion!r}."
            )
        return float(self.dispersion)

    def _likelihood(self, visits: Visits, design: FloatArray) -> PairwiseLikelihood:
        def on_fallback() -> None:
            if len(design) > _SLOW_ROWS:
                messages.warn(
                    f"No grid was accurate enough, so all pairs of the {len(design):,} visits are now summed "
                    "exactly, which takes long. Look for a term that separates or nearly determines the "
                    "outcome, and for very long tails in y or in a term."
                )

        return PairwiseLikelihood(design, visits.y, visits.table.offsets, self.sweep, on_fallback)
