"""Sequential offsetted regressions, for samples that were drawn on a variable related to the outcome."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from visitwise._base.estimator import warn_unconverged
from visitwise._base.results import results_table
from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.sampling.sequential_offsets import (
    AuxiliaryFit,
    fit_auxiliary,
    fit_outcome,
    hides_strata,
    no_auxiliary,
)
from visitwise._numerics.sandwich import sandwich
from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise._tables.design import INTERCEPT, check_rank
from visitwise._tables.formula import Formula, Terms, column_label
from visitwise._tables.visits import VisitTable
from visitwise.regression._formula_regressor import (
    FormulaRegressor,
    Visits,
    is_positive_number,
    require_subjects,
    require_variation,
)
from visitwise.regression._outcome import deviance_score, read_family
from visitwise.regression.sampling._weighted_gee import (
    SAMPLED_FAMILIES,
    read_correlation,
    read_positive_column,
)

# Counts draw a warning when their Pearson dispersion is both this large and clearly above 1.
_OVERDISPERSED = 1.2


class SequentialOffsetRegressor(FormulaRegressor):
    """A population's marginal regression, from a sample drawn on a binary auxiliary variable z.

    Subjects or single visits with z = 1 were sampled `sampling_ratio` times as often as those with
    z = 0. A logistic regression with that offset gives the population's
    ``logit P(z = 1 | y, x) = w₁'γ₁ + h(y) w₂'γ₂``, and so each outcome's chance of being sampled. The
    outcome's model is then fitted given being sampled (McDaniel, Schildcrout, Schisterman and Rathouz).
    The standard errors account for both stages and for the dispersion.

    The ratio must be known: the data say nothing about it. See `sampling_ratio_sensitivity`.

    Parameters
    ----------
    formula : str or list of columns, optional
        The outcome's terms. By default, all columns but those that another argument names.
    auxiliary_col : str or int, optional
        The column of z, which holds 0 and 1. Without it and the ratio, the sample is taken to be random.
    sampling_ratio : float or str, optional
        P(sampled | z = 1) / P(sampled | z = 0), or the name of a column if it differs by stratum. The
        strata must then be among the terms. A number is never a column's position. See
        `sampling_ratio_from_counts`.
    auxiliary_formula : str or list of columns, optional
        The terms w₁. By default, those of `formula`.
    interaction_formula : str or list of columns, optional
        The terms w₂, which multiply h(y); "1" gives h(y) alone. By default, those of w₁.
    outcome_transform : callable, optional
        The function h, from an array of outcomes to an array, such as ``numpy.abs``. It must treat each
        outcome on its own, so a centre is a number and never ``y.mean()``. It must be finite wherever the
        family puts mass, and may have kinks and jumps. By default, y itself.
    family : {"gaussian", "binomial", "poisson"}, default="gaussian"
        The outcome's distribution in the population, with the identity, logit or log link.
    correlation : {"independence", "exchangeable", "ar1"}, default="independence"
        The working correlation; "ar1" counts visits, not time. All but the first need whole subjects to
        be sampled.
    id_col, time_col : str, int or None, default="id" and "time"
        The key columns of `X`. With None, each row is a subject.

    Attributes
    ----------
    terms_ : list of str
        The rows of `summary`, the intercept included.
    coef_ : ndarray of shape (n_terms,)
        The population's coefficients.
    covariance_ : ndarray of shape (n_terms, n_terms)
        Their stacked sandwich covariance.
    dispersion_, dispersion_se_ : float
        The population's variance of a Gaussian outcome given the terms, and its error; else 1 and 0.
    correlation_ : float
        The working correlation's parameter. It describes the sample, not the population.
    n_iter_ : int
        The scoring steps taken for the outcome's model.
    n_subjects_ : int
        The subjects in `X`.
    n_features_in_ : int
        The number of columns of `X` in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.

    Examples
    --------
    >>> from visitwise import SequentialOffsetRegressor
    >>> from visitwise.datasets import make_sampled_subjects
    >>> X, y = make_sampled_subjects(20_000, random_state=0)  # true coefficients: -1.4, 0.4, -0.1, 0.1
    >>> model = SequentialOffsetRegressor(
    ...     "x * time",
    ...     auxiliary_col="z",
    ...     sampling_ratio="ratio",
    ...     auxiliary_formula="x + C(time)",
    ...     family="poisson",
    ... )
    >>> model.fit(X, y).coef_.round(1)
    array([-1.4,  0.4, -0.1,  0.1])
    """

    def __init__(
        self,
        formula: Terms = None,
        *,
        auxiliary_col: Hashable | None = None,
        sampling_ratio: float | str | None = None,
        auxiliary_formula: Terms = None,
        interaction_formula: Terms = None,
        outcome_transform: Callable[[FloatArray], Any] | None = None,
        family: str = "gaussian",
        correlation: str = "independence",
        id_col: Hashable | None = "id",
        time_col: Hashable | None = "time",
    ) -> None:
        self.formula = formula
        self.auxiliary_col = auxiliary_col
        self.sampling_ratio = sampling_ratio
        self.auxiliary_formula = auxiliary_formula
        self.interaction_formula = interaction_formula
        self.outcome_transform = outcome_transform
        self.family = family
        self.correlation = correlation
        self.id_col = id_col
        self.time_col = time_col

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the auxiliary model, then the outcome's.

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
        formulas = self._parse_formulas(frame)
        columns = [column for formula in formulas for column in formula.columns] + self._sampling_columns()
        visits = self._read_outcomes(frame, y, columns, self.family)
        require_subjects(visits, 2)
        z, ratio = self._read_sampling(visits.table)
        working = read_correlation(self, visits.table, self._sampling_columns())
        if self.correlation != "independence":
            self._warn_if_time_varying(visits, formulas)
        self._design, design = visits.learn(formulas[0])
        self.terms_ = list(self._design.names)
        check_rank(design, self.terms_, "formula")
        require_variation(visits)

        auxiliary = self._fit_auxiliary(visits, formulas[1:], z, ratio)
        _warn_if_strata_hidden(ratio, design, auxiliary)
        fit = fit_outcome(design, visits.y, self._family, working, auxiliary)
        gaussian = self.family == "gaussian"
        n_terms = len(self.terms_)
        warn_unconverged(fit.solution, self.terms_ + ["dispersion"] * gaussian, "outcome model")
        if self.family == "poisson" and (ratio != 1).any():
            _warn_if_overdispersed(fit.pearson, visits.table)

        covariance = sandwich(fit.influence)
        self.coef_ = fit.coef
        self.covariance_ = covariance[:n_terms, :n_terms]
        self.dispersion_ = fit.sigma**2
        self.dispersion_se_ = 2 * self.dispersion_ * float(np.sqrt(covariance[-1, -1])) if gaussian else 0.0
        self.correlation_, self.n_iter_ = fit.correlation, fit.solution.n_iter
        self._finish_fit(visits.whole)
        return self

    def auxiliary_summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the auxiliary model: the population's log odds of z = 1, with sandwich standard errors.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            Laid out like `summary`: the terms of w₁, then ``h(y)`` and its products with those of w₂.
        """
        check_is_fitted(self)
        if self._auxiliary is None:
            raise ValueError("This model was fitted without auxiliary_col, so it has no auxiliary model.")
        return results_table(*self._auxiliary, level)

    def predict(self, X: Any) -> FloatArray:
        """Give the population's mean outcome at each row; only the columns of `formula` are needed.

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
        """Give R², or D² for other families, with rows of z = 1 weighted by one over their ratio.

        The weights undo the sampling within each stratum. They depend on the ratio, so the score
        cannot choose between ratios.

        Parameters
        ----------
        X : DataFrame or array-like
            One row per sampled visit, with z and any column of ratios.
        y : array-like of shape (n_rows,)
            The outcome; missing ones are skipped.

        Returns
        -------
        float
        """
        frame = self._read_frame(X)
        visits = self._read_outcomes(frame, y, self._design.columns + self._sampling_columns(), self.family)
        self._warn_if_split(visits.whole)
        z, ratio = self._read_sampling(visits.table)
        mean = self._family.link.mean(visits.matrix(self._design) @ self.coef_)
        return deviance_score(self._family, visits.y, mean, ratio**-z)

    def _sampling_columns(self) -> list[Column]:
        if self.auxiliary_col is None:
            return []
        if not isinstance(self.auxiliary_col, Hashable):
            raise ValueError(
                "auxiliary_col must name the column of X that holds z; got a "
                f"{type(self.auxiliary_col).__name__}. Put the values in X, and give that column's name."
            )
        return [Column(self.auxiliary_col), *ratio_columns(self.sampling_ratio)]

    def _parse_formulas(self, frame: pd.DataFrame) -> list[Formula]:
        """Give the outcome's formula, then those of w₁ and w₂ if there is an auxiliary model."""
        formulas = [self._parse_formula(frame, [column.name for column in self._sampling_columns()])]
        if self.auxiliary_col is None:
            for name in ("sampling_ratio", "auxiliary_formula", "interaction_formula", "outcome_transform"):
                if getattr(self, name) is not None:
                    raise ValueError(f"{name} needs auxiliary_col, the column on which the sample was drawn.")
            return formulas
        for argument in ("auxiliary_formula", "interaction_formula"):
            terms = getattr(self, argument)
            formulas.append(
                replace(formulas[-1], argument=argument)
                if terms is None
                else Formula.parse(terms, frame, time_col=self.time_col, argument=argument)
            )
        label = column_label(self.auxiliary_col)
        for formula in formulas:
            if any(v.kind == "column" and v.label == label for v in formula.variables.values()):
                raise ValueError(
                    f"{formula.argument} uses the auxiliary variable {self.auxiliary_col!r}, which is the "
                    "response of the auxiliary model and cannot be a term. Remove it."
                )
        return formulas

    def _read_sampling(self, table: VisitTable) -> tuple[FloatArray, FloatArray]:
        """Give each row's z and sampling ratio."""
        if self.auxiliary_col is None:
            return np.zeros(table.n_rows), np.ones(table.n_rows)
        z = table.columns[self.auxiliary_col]
        bad = (z != 0) & (z != 1)
        if bad.any():
            raise ValueError(
                f"The auxiliary variable {self.auxiliary_col!r} must be binary, but it holds "
                f"{messages.some(np.unique(z[bad]))} in {table.describe(bad)}. Code it 0 and 1, or False and "
                "True, with 1 for the group in the numerator of sampling_ratio."
            )
        return z, read_ratio(table, self.sampling_ratio)

    def _fit_auxiliary(
        self, visits: Visits, formulas: list[Formula], z: FloatArray, ratio: FloatArray
    ) -> AuxiliaryFit:
        self._auxiliary = None
        if not formulas:
            return no_auxiliary(visits.table.offsets)
        if z.min() == z.max():
            raise ValueError(
                f"The auxiliary variable {self.auxiliary_col!r} is {z[0]:g} at every visit, so its relation "
                "to the outcome cannot be estimated. The sample needs both groups."
            )
        first, main = visits.learn(formulas[0])
        second, interaction = (first, main) if self.interaction_formula is None else visits.learn(formulas[1])
        if self.auxiliary_formula is None and INTERCEPT not in first.names and not _spans_constant(main):
            raise ValueError(
                "formula has no intercept, and the model of z cannot do without one. Give its terms as "
                "auxiliary_formula."
            )
        if not second.names:
            raise ValueError(
                "interaction_formula has no terms, so z would not depend on y and nothing would be "
                "corrected. For h(y) alone, use '1'."
            )
        names = first.names + ["h(y)" if name == INTERCEPT else f"h(y):{name}" for name in second.names]

        # Where w₁ holds all of w₂, centring h only moves γ₁, and it keeps an outcome far from zero accurate.
        transform = _read_transform(self.outcome_transform, visits.y, self.family)
        h = transform(visits.y)
        nested = set(second.names) <= set(first.names)
        center = float(h.mean()) if nested else 0.0
        to_user = np.eye(len(names))
        for j, name in enumerate(second.names if nested else []):
            to_user[first.names.index(name), len(first.names) + j] = -center
        design = np.hstack([main, (h - center)[:, None] * interaction])
        check_rank(design, names, "the auxiliary model")

        fit = fit_auxiliary(
            design, interaction, z, ratio, lambda y: transform(y) - center, visits.table.offsets
        )
        advice = (
            "A term or y itself may separate the values of z: simplify auxiliary_formula and "
            "interaction_formula. If y decides z, use SamplingWeightedGEE."
        )
        warn_unconverged(fit.solution, names, "auxiliary model", advice)
        self._auxiliary = names, to_user @ fit.coef, sandwich(fit.influence @ to_user.T)
        return fit

    def _warn_if_time_varying(self, visits: Visits, formulas: list[Formula]) -> None:
        varying = {
            formula.variables[alias].label: None
            for formula in formulas
            for alias, values in visits.values(formula).items()
            if alias != formula.time_alias and len(visits.table.varying(values))
        }
        if varying and self.auxiliary_col is not None:
            messages.warn(
                f"These covariates vary within subjects: {messages.some(varying)}. With "
                f"correlation={self.correlation!r} the estimates are biased if their values at other visits "
                "say anything about y or z at this one. Use correlation='independence', or if they are "
                "functions of time, write them so in the formula."
            )


def ratio_columns(sampling_ratio: Any) -> list[Column]:
    """Give the column of ratios, if the argument is a name and not a number."""
    return [Column(sampling_ratio)] if isinstance(sampling_ratio, str) else []


def read_ratio(table: VisitTable, sampling_ratio: Any) -> FloatArray:
    """Give each row's sampling ratio."""
    advice = "It is P(sampled | z = 1) / P(sampled | z = 0); sampling_ratio_from_counts works it out."
    if isinstance(sampling_ratio, str):
        return read_positive_column(table, sampling_ratio, "sampling_ratio", advice)
    if not is_positive_number(sampling_ratio):
        shown = repr(sampling_ratio) if np.ndim(sampling_ratio) == 0 else "an array; put it in X"
        raise ValueError(
            f"sampling_ratio must be a column's name or a positive number; got {shown}. {advice}"
        )
    return np.full(table.n_rows, float(sampling_ratio))


def _read_transform(function: Any, observed: FloatArray, family: str) -> Callable[[FloatArray], FloatArray]:
    """Give h, which checks its results at every call."""
    if function is None:
        return lambda y: y
    if not callable(function):
        raise ValueError(f"outcome_transform must be a function, such as numpy.abs; got {function!r}.")

    def call(y: FloatArray) -> FloatArray:
        try:
            with np.errstate(all="ignore"):
                return np.asarray(function(y.copy()), dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "outcome_transform failed on an array of outcomes. Write it with NumPy's functions, such as "
                f"numpy.minimum for min and numpy.where for if. Its error was: {error}"
            ) from error

    def transform(y: FloatArray) -> FloatArray:
        h = call(y)
        if h.shape != y.shape:
            raise ValueError(
                f"outcome_transform must give one number for each outcome; it turned shape {y.shape} "
                f"into {h.shape}."
            )
        if not np.isfinite(h).all():
            raise ValueError(
                f"outcome_transform is NaN or infinite at y = {messages.some(y[~np.isfinite(h)], 3)}. It "
                f"must be finite at every value that a {family} outcome could take, observed or not."
            )
        return h

    # The integrals call h on other values than the data, and it must be the same function there.
    together = transform(observed)
    for row in (observed.argmin(), observed.argmax()):
        if not np.allclose(call(observed[[row]]), together[row], rtol=0, atol=1e-9 * np.abs(together).max()):
            raise ValueError(
                "outcome_transform must treat each outcome on its own, but its result depends on the other "
                "values in the array, as with y.mean(), a z-score or ranks. Work out any centre or scale "
                "first, and write it into the function as a number."
            )
    return transform


def _spans_constant(design: FloatArray) -> bool:
    standard, ones = design / np.abs(design).max(axis=0), np.ones(len(design))
    return bool(np.allclose(standard @ np.linalg.lstsq(standard, ones, rcond=None)[0], ones))


def _warn_if_strata_hidden(ratio: FloatArray, design: FloatArray, auxiliary: AuxiliaryFit) -> None:
    designs = {"formula": [design], "auxiliary_formula": [auxiliary.main, auxiliary.interaction]}
    if ratio.min() == ratio.max():
        return
    if lacking := [name for name, parts in designs.items() if hides_strata(np.hstack(parts), ratio)]:
        messages.warn(
            f"sampling_ratio differs between rows that have the same terms in {' and '.join(lacking)}, so "
            "the strata are not among those terms. The estimates are biased if y or z differs by "
            "stratum: add the variables that define the strata."
        )


def _warn_if_overdispersed(pearson: FloatArray, table: VisitTable) -> None:
    dispersion = float(np.mean(pearson**2))
    se = np.linalg.norm(np.add.reduceat(pearson**2 - dispersion, table.first_rows)) / table.n_rows
    if dispersion > max(_OVERDISPERSED, 1 + 2 * se):
        messages.warn(
            f"The counts are overdispersed: their variance is {dispersion:.2f} times the model's. The "
            "correction for sampling needs the whole Poisson distribution to be right, so the estimates may "
            "be biased. Add terms, or use SamplingWeightedGEE, which needs only the mean."
        )
