"""Regression for the gaps between recurrent events."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from visitwise._base.estimator import VisitEstimator, warn_unconverged
from visitwise._base.results import InferenceMixin
from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.gaps.distributions import log_likelihood
from visitwise._numerics.gaps.equations import GapEquations, find_start
from visitwise._numerics.memory import require_memory
from visitwise._numerics.scaling import Scaling
from visitwise._tables import messages
from visitwise._tables.columns import Column, as_series, get_column, read_values
from visitwise._tables.design import Design, check_rank
from visitwise._tables.formula import Formula, Terms
from visitwise._tables.outcomes import Outcomes
from visitwise._tables.units import read_time, read_times
from visitwise._tables.visits import VisitTable
from visitwise.regression.gaps._specification import GapSpecification, UserFunction
from visitwise.regression.gaps._table import read_gaps


class _Forecast(NamedTuple):
    """Each row's mean and standard deviation on the model's scale, and its gap, in the user's order."""

    mean: FloatArray
    deviation: FloatArray
    table: VisitTable
    frame: pd.DataFrame
    gaps: Outcomes | None


class GapTimeRegressor(InferenceMixin, VisitEstimator):
    """The mean and variance of the gap to a subject's next event, given their history.

    One row of `X` is one gap, described by what was known at its start, and `y` is its
    ``(event, length)``. Complete gaps need no distribution. A subject's last gap is usually censored,
    and is completed from `censored_distribution` (Clement, 2011, chapter 2).

    Parameters
    ----------
    formula : str, list of columns or None, default=None
        The terms of the mean. None takes every column that no other argument names.
    time_scale : {"log", "identity"}, default="log"
        Whether the model is for the log of a gap or for the gap itself.
    mean : {"linear", "shrinkage"} or callable, default="linear"
        "shrinkage" adds a share of the subject's earlier residuals, as a random intercept would, and
        estimates its correlation ``rho``. A function ``mean(linear, params, X)`` gets the formula's
        linear predictor, a dict of the `parameters`, and the rows sorted by subject and time.
    variance : {"constant", "proportional", "shrinkage"} or callable, default="constant"
        The variance is ``sigma2`` times 1, times the squared mean, or times the factor that goes with
        the shrinkage mean. A function ``variance(mean, params, X)`` returns the factor.
    censored_distribution : {"normal", "t3", "exponential"} or scipy distribution, default="normal"
        The shape of a censored gap's distribution on the `time_scale`. It is standardised.
    working_correlation : float, default=0
        The entry above the diagonal of the triangular working correlation, from 0 up to 1.
    parameters : list of str, dict or None, default=None
        The further parameters of a `mean` function. They start at 0, or at a dict's values.
    variance_weight : callable or None, default=None
        ``variance_weight(mean, params, X)`` weights each gap in the equation for ``sigma2``.
    previous_gap_col : str or int, default="previous_gap"
        The length of the gap before each row, from which the shrinkage mean predicts.
    id_col, time_col : str, int or None, default="id" and "time"
        The subject, and the time at which the gap starts.

    Attributes
    ----------
    terms_ : list of str
        The formula's terms, then ``rho`` or the `parameters`, then ``sigma2``.
    coef_ : ndarray of shape (n_terms,)
        Their estimates.
    covariance_ : ndarray of shape (n_terms, n_terms)
        The sandwich covariance, with subjects as the independent units.
    n_subjects_, n_iter_ : int
        The numbers of subjects and of iterations.
    n_features_in_ : int
        The number of columns of `X` in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.

    Examples
    --------
    >>> from visitwise import GapTimeRegressor
    >>> from visitwise.datasets import load_cgd
    >>> X, y = load_cgd(return_X_y=True)
    >>> model = GapTimeRegressor("treated + later").fit(X, y)
    >>> model.summary()[["coef", "se"]].round(2)
               coef    se
    term
    Intercept  5.82  0.22
    treated    1.19  0.32
    later     -1.09  0.30
    sigma2     2.65  0.44
    """

    def __init__(
        self,
        formula: Terms = None,
        *,
        time_scale: str = "log",
        mean: str | UserFunction = "linear",
        variance: str | UserFunction = "constant",
        censored_distribution: Any = "normal",
        working_correlation: float = 0.0,
        parameters: Iterable[str] | Mapping[str, float] | None = None,
        variance_weight: UserFunction | None = None,
        previous_gap_col: Hashable = "previous_gap",
        id_col: Hashable | None = "id",
        time_col: Hashable | None = "time",
    ) -> None:
        self.formula = formula
        self.time_scale = time_scale
        self.mean = mean
        self.variance = variance
        self.censored_distribution = censored_distribution
        self.working_correlation = working_correlation
        self.parameters = parameters
        self.variance_weight = variance_weight
        self.previous_gap_col = previous_gap_col
        self.id_col = id_col
        self.time_col = time_col

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Solve the estimating equations.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_gaps, n_columns)
            One row per gap, as `make_gap_table` gives.
        y : structured array or two-column frame
            Whether each gap ended in an event, and its length.

        Returns
        -------
        self
        """
        frame = self._read_frame(X, fitting=True)
        self._specification = specification = GapSpecification.of(self)
        if not isinstance(self.working_correlation, Real) or not 0 <= float(self.working_correlation) < 1:
            raise ValueError(
                f"working_correlation must be a number from 0 up to 1; got {self.working_correlation!r}."
            )
        reserved = [self.id_col, self.time_col, *[self.previous_gap_col] * (self.mean == "shrinkage")]
        formula = Formula.parse(self.formula, frame, time_col=self.time_col, reserved=reserved)
        everyone = self._read_table(frame, formula.columns)
        table, gaps = self._informative(everyone, self._read_gaps(y, frame, everyone, formula))

        self._design: Design = Design.learn(formula, table)
        design = self._design.matrix(table)
        self.terms_ = [*self._design.names, *specification.further, "sigma2"]
        if len(set(self.terms_)) < len(self.terms_) or len(self.terms_) == 1:
            raise ValueError(
                f"The model needs terms with distinct names; got {messages.some(self.terms_, 20)}."
            )
        check_rank(design, self._design.names, "formula")
        scaling = Scaling.of(design)
        design = np.asfortranarray(scaling.apply(design))

        model = specification.model(design, table, frame, gaps)
        outcome, complete = specification.to_scale(gaps.time), gaps.code == 1
        start = find_start(model, outcome, np.array(list(specification.further.values()), dtype=float))
        specification.check_start(model, start, table, outcome, complete, self.terms_)
        estimate, covariance, solution = GapEquations(
            model,
            outcome,
            complete,
            table.subject,
            specification.distribution,
            float(self.working_correlation),
            start,
        ).fit()
        warn_unconverged(solution, self.terms_, "gap-time model", specification.advice)

        to_user = np.eye(len(estimate))
        to_user[: design.shape[1], : design.shape[1]] = scaling.to_user
        self.coef_, self.covariance_ = to_user @ estimate, to_user @ covariance @ to_user.T
        self.n_iter_ = solution.n_iter
        self._finish_fit(everyone)
        return self

    def predict(self, X: Any) -> FloatArray:
        """Give the conditional mean of the gap that starts at each row, on the `time_scale`.

        On the log scale that is the mean log gap; `predict_waiting_time` answers in units of time.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_gaps, n_columns)
            One row per gap. The shrinkage mean needs all of a subject's earlier rows.

        Returns
        -------
        ndarray of shape (n_gaps,)
        """
        return self._forecast(X).mean

    def predict_survival_function(
        self, X: Any, return_array: bool = False, *, times: Any, waited: Any = 0.0
    ) -> np.ndarray:
        """Give the chance of having to wait longer than each of `times`, given the time already waited.

        It takes the whole gap to follow `censored_distribution`.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_gaps, n_columns)
            One row per gap.
        return_array : bool, default=False
            Return the probabilities instead of scikit-survival's step functions through them.
        times : array-like of shape (n_times,)
            Further waits, from now.
        waited : float, str or array-like of shape (n_gaps,), default=0
            The time since the gap's start, without an event: a number, a column, or one value a row.

        Returns
        -------
        ndarray of shape (n_gaps,) or (n_gaps, n_times)
        """
        forecast = self._forecast(X)
        further = read_times(times, "times")
        if (further < 0).any():
            raise ValueError(f"times must be waits of zero or more; got [{messages.some(further)}].")
        if not return_array:
            further = np.union1d(0.0, further)
        require_memory(
            4.0 * len(forecast.mean) * len(further), "These curves", "Ask for fewer rows or times."
        )
        so_far = self._read_waited(waited, forecast)[:, None]
        log_survival = self._specification.distribution.log_survival
        now, later = (log_survival(self._standardise(t, forecast)) for t in (so_far, so_far + further))
        # A wait that the distribution calls impossible is over at once.
        survival = np.where(further > 0, np.exp(later - np.where(np.isfinite(now), now, 0.0)), 1.0)
        if return_array:
            return survival
        from sksurv.functions import StepFunction

        return np.array([StepFunction(further, curve) for curve in survival], dtype=object)

    def predict_waiting_time(self, X: Any, *, quantile: float = 0.5, waited: Any = 0.0) -> FloatArray:
        """Give a quantile of the time still to wait, given the time already waited.

        It takes the whole gap to follow `censored_distribution`.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_gaps, n_columns)
            One row per gap.
        quantile : float, default=0.5
            The chance that the next event comes within the time returned.
        waited : float, str or array-like of shape (n_gaps,), default=0
            The time since the gap's start, without an event: a number, a column, or one value a row.

        Returns
        -------
        ndarray of shape (n_gaps,)
            In units of time, on either `time_scale`.
        """
        if not isinstance(quantile, Real) or not 0 < float(quantile) < 1:
            raise ValueError(f"quantile must lie between 0 and 1, such as 0.5; got {quantile!r}.")
        forecast = self._forecast(X)
        distribution = self._specification.distribution
        so_far = self._read_waited(waited, forecast)
        log_p = distribution.log_survival(self._standardise(so_far, forecast)) + np.log1p(-quantile)
        end = forecast.mean + forecast.deviation * distribution.invert_log_survival(log_p)
        with np.errstate(over="ignore"):
            wait = (np.exp(end) if self._specification.log else end) - so_far
        return np.where(np.isfinite(log_p) & np.isfinite(end), np.maximum(wait, 0.0), 0.0)

    def residuals(self, X: Any, y: Any) -> FloatArray:
        """Give each gap's distance from its mean, in standard deviations, on the `time_scale`.

        A censored gap's residual is a lower bound. Those of complete gaps alone average below zero,
        because long gaps are the ones that get censored.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_gaps, n_columns)
            One row per gap.
        y : structured array or two-column frame
            Whether each gap ended in an event, and its length.

        Returns
        -------
        ndarray of shape (n_gaps,)
        """
        forecast = self._forecast(X, y, with_gaps=True)
        assert forecast.gaps is not None
        return self._standardise(forecast.gaps.time, forecast)

    def score(self, X: Any, y: Any) -> float:
        """Give the mean log-likelihood of the gaps under `censored_distribution`.

        A complete gap counts by its density and a censored one by its chance of lasting so long. The
        density is of the gap itself, so scores compare across time scales, variances and distributions.
        A distribution with a bound, such as the exponential, is mixed with 1% of t3 to keep it finite.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_gaps, n_columns)
            One row per gap.
        y : structured array or two-column frame
            Whether each gap ended in an event, and its length.

        Returns
        -------
        float
        """
        forecast = self._forecast(X, y, with_gaps=True)
        assert forecast.gaps is not None
        self._warn_if_split(forecast.table)
        length, complete = forecast.gaps.time, forecast.gaps.code == 1
        terms = log_likelihood(
            self._specification.distribution, self._standardise(length, forecast), complete
        )
        # The Jacobian d(gap) / dW.
        stretch = forecast.deviation[complete] * (length[complete] if self._specification.log else 1.0)
        return float((terms.sum() - np.log(stretch).sum()) / len(terms))

    def _standardise(self, length: FloatArray, forecast: _Forecast) -> FloatArray:
        return ((self._specification.to_scale(length).T - forecast.mean) / forecast.deviation).T

    def _read_table(self, frame: pd.DataFrame, columns: list[Column]) -> VisitTable:
        if self._specification.mean == "shrinkage" and self.previous_gap_col in frame.columns:
            columns = [*columns, Column(self.previous_gap_col, allow_missing=True)]
        return self._read_visits(frame, columns, merge=False)

    def _read_gaps(self, y: Any, frame: pd.DataFrame, table: VisitTable, formula: Formula) -> Outcomes:
        specification = self._specification
        ordered = (
            specification.mean == "shrinkage"
            or specification.has_functions
            or self.working_correlation > 0
            or any(variable.kind == "lag" for variable in formula.variables.values())
        )
        return read_gaps(y, frame, table, log=specification.log, ordered=ordered)

    def _informative(self, table: VisitTable, gaps: Outcomes) -> tuple[VisitTable, Outcomes]:
        """Leave out censored gaps of length zero, whose log is −∞ and whose terms are zero."""
        if not gaps.code.any():
            raise ValueError("y has no events: every gap is censored, so there is nothing to fit.")
        empty = gaps.time == 0
        if not self._specification.log or not empty.any():
            return table, gaps
        messages.warn(
            f"A censored gap of zero has no log and says nothing about the gap's length, so "
            f"{table.describe(empty)} were left out of the fit."
        )
        return table.select(~empty), gaps[~empty]

    def _forecast(self, X: Any, y: Any = None, *, with_gaps: bool = False) -> _Forecast:
        frame = self._read_frame(X)
        table = self._read_table(frame, self._design.columns)
        gaps = self._read_gaps(y, frame, table, self._design.formula) if with_gaps else None
        model = self._specification.model(self._design.matrix(table), table, frame, gaps)
        mean, scale = self._specification.moments(model, self.coef_[:-1], table)
        order = table.user_rows
        deviation = np.sqrt(self.coef_[-1]) * scale[order]
        return _Forecast(mean[order], deviation, table, frame, None if gaps is None else gaps[order])

    def _read_waited(self, waited: Any, forecast: _Forecast) -> FloatArray:
        table = forecast.table
        if isinstance(waited, str):
            waited = get_column(forecast.frame, waited)
        elif np.ndim(waited) == 0:
            waited = np.full(table.n_rows, read_time(waited, "waited"))
        if np.shape(waited) != (table.n_rows,):
            raise ValueError(
                f"waited must be a number, a column, or one value for each of {table.n_rows:,} rows."
            )
        ids = table.ids[table.subject[table.user_rows]]
        values: Any = read_values(as_series(waited), Column("waited"), ids.__getitem__)
        if not (values >= 0).all():
            raise ValueError(f"waited is negative or missing (NaN) in {messages.rows(ids[~(values >= 0)])}.")
        return values
