"""The model of when subjects come."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Bunch, check_random_state, check_scalar
from sklearn.utils.validation import check_is_fitted

from visitwise._base.results import InferenceMixin
from visitwise._numerics.arrays import FloatArray, sum_by_group
from visitwise._numerics.hazards.cox import TIES, PartialLikelihood
from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.memory import require_memory
from visitwise._numerics.sandwich import sandwich
from visitwise._numerics.scaling import Scaling
from visitwise._numerics.visits.cumulative_residuals import Check, CumulativeResiduals
from visitwise._tables.columns import Column
from visitwise._tables.design import Design
from visitwise._tables.followup import FollowUp
from visitwise._tables.formula import Formula, Terms
from visitwise._tables.messages import check_option
from visitwise._tables.outcomes import read_outcome
from visitwise._tables.units import read_times
from visitwise.regression.visits._followup_estimator import FollowUpEstimator
from visitwise.regression.visits._pieces import Pieces
from visitwise.regression.visits._rate_fit import (
    Rates,
    build_likelihood,
    fit_rates,
    fit_stabilizer,
    require_events,
)
from visitwise.regression.visits._tilt import Tilt, event_weights
from visitwise.regression.visits._weight_fit import Weighting, check_truncate


class VisitIntensityModel(InferenceMixin, FollowUpEstimator):
    """Proportional rates of visiting: E[dN(t) | Z(t)] = exp(γ'Z(t)) dΛ(t).

    A row whose `y` is missing is no visit: it updates covariates, or enrols a subject who never came.
    A row's values hold from its time to the next row, and the first row's hold back to the start. A
    visit at the very start of follow-up is a baseline visit, and no event of this model.

    Parameters
    ----------
    formula : str or list of columns, optional
        The terms Z. They may use ``lag(x)``, ``lag(y)``, ``n_visits()`` and, in interactions, the
        time. By default, all columns that no other argument names.
    start_of_followup : float or str, default=0
        When subjects come under observation: a time, or the column that holds it.
    end_of_followup : float or str, optional
        When they leave it. By default, at their last row.
    ties : {"breslow", "efron"}, default="breslow"
        The rule for visits at one time. At planned visit times only Breslow's is consistent.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Attributes
    ----------
    terms_ : list of str
    coef_ : ndarray of shape (n_terms,)
        The log rate ratios γ.
    covariance_ : ndarray of shape (n_terms, n_terms)
        Their robust covariance, which allows any dependence among a subject's visits.
    center_ : ndarray of shape (n_terms,)
        The terms' means over the visits: the reference of `predict` and `baseline_mean`.
    log_likelihood_ : float
        The log partial likelihood.
    n_subjects_, n_iter_ : int
    n_features_in_ : int
        The number of columns of `X` in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.

    Examples
    --------
    >>> from visitwise import VisitIntensityModel
    >>> from visitwise.datasets import make_informative_visits
    >>> X, y = make_informative_visits(300, updates_per_unit=5, random_state=0)
    >>> model = VisitIntensityModel("x + z", end_of_followup="end").fit(X, y)
    >>> model.summary()["coef"].round(1).to_dict()
    {'x': 0.2, 'z': 0.3}
    """

    # Only the visit model of a regressor with an outcome_tilt has one.
    _tilt: Tilt | None = None

    def __init__(
        self,
        formula: Terms = None,
        *,
        start_of_followup: Any = 0,
        end_of_followup: Any = None,
        ties: str = "breslow",
        id_col: Hashable | None = "id",
        time_col: Hashable | None = "time",
    ) -> None:
        self.formula = formula
        self.start_of_followup = start_of_followup
        self.end_of_followup = end_of_followup
        self.ties = ties
        self.id_col = id_col
        self.time_col = time_col

    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate the rates.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table.
        y : array-like of shape (n_rows,) or (n_rows, n_outcomes), optional
            The outcome, missing where a row is no visit. Without it, every row is a visit.

        Returns
        -------
        self
        """
        frame = self._read_frame(X, fitting=True)
        formula = Formula.parse(
            self.formula, frame, time_col=self.time_col, reserved=self._reserved(), visit_history=True
        )
        self._fit_followup(self._read_followup(frame, formula.columns, self._outcome(frame, y)), formula)
        return self

    def _fit_followup(self, followup: FollowUp, formula: Formula, tilt: Tilt | None = None) -> Rates:
        """Fit a table that is already read, as the weighted regressors do."""
        check_option("ties", self.ties, TIES)
        if tilt is not None and self.ties == "efron":
            raise ValueError("Efron's rule has no form for visits with an outcome_tilt. Use ties='breslow'.")
        self._check_bounds(followup)
        self._tilt = tilt
        rates = fit_rates(followup, formula, self.ties, event_weights(tilt, followup))
        cox = rates.cox
        self.terms_ = rates.design.names
        self.coef_, self.center_ = cox.coef, cox.center
        self.covariance_ = sandwich(rates.influence / cox.scaling.scale)
        self.log_likelihood_, self.n_iter_ = cox.log_likelihood, cox.solution.n_iter
        self._log_rate = rates.log_rate
        self._baseline_times, self._baseline_mean = cox.times, np.cumsum(cox.increments)
        self._finish_fit(followup.table, self._recorded_end(followup))
        return rates

    def predict(self, X: Any, y: Any = None) -> FloatArray:
        """Give the rate of visits at each row's time, relative to that at `center_`.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table.
        y : array-like, optional
            The outcome; needed if the formula has ``lag(y)`` or ``n_visits()``.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        frame = self._read_frame(X)
        table = self._read_visits(frame, self._log_rate.design.columns, self._outcome(frame, y))
        return np.exp(self._log_rate.at(table, np.arange(table.n_rows)))[table.user_rows]

    def score(self, X: Any, y: Any = None) -> float:
        """Give the log partial likelihood per visit, with risk sets formed within `X`.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        y : array-like, optional
            The outcome, missing where a row is no visit. Without it, every row is a visit.
        """
        followup = self._read(X, y)
        self._warn_if_split(followup.table, self._recorded_end(followup))
        likelihood, _, scale = self._likelihood(followup)
        return float(likelihood.evaluate(self.coef_ * scale).objective or 0.0) / float(
            likelihood.event_weights.sum()
        )

    def baseline_mean(self, times: Any = None, *, centered: bool = True) -> pd.Series:
        """Give Λ(t), the expected number of visits by each time of a subject who is followed throughout.

        Parameters
        ----------
        times : array-like, optional
            By default, the training visits' times. Λ is flat after the last of them.
        centered : bool, default=True
            Whether that subject's terms equal `center_`, or zero.

        Returns
        -------
        Series
            Indexed by time.
        """
        check_is_fitted(self)
        at = self._baseline_times if times is None else read_times(times, "times", self._time_unit)
        mean = np.r_[0.0, self._baseline_mean][np.searchsorted(self._baseline_times, at, side="right")]
        factor = 1.0 if centered else np.exp(-self.center_ @ self.coef_)
        return pd.Series(factor * mean, index=pd.Index(at, name=self.time_col), name="baseline_mean")

    def weights(
        self, X: Any, y: Any = None, *, stabilize: Terms = None, truncate: float | None = None
    ) -> Bunch:
        """Give inverse-intensity weights with a mean of one; baseline visits get exactly one.

        Parameters
        ----------
        X, y : array-like
            The visit table and the outcome.
        stabilize : str or list of columns, optional
            The outcome model's terms. A second rates model on them is fitted to `X`, and its rate
            multiplies the weights, which makes them vary less.
        truncate : float, optional
            Cap the weights at this quantile, such as 0.99.

        Returns
        -------
        Bunch
            ``weights``, one for each row and NaN where it is no visit; their ``effective_sample_size``,
            (Σw)² / Σw²; ``n_visits``; and ``n_truncated``.
        """
        check_truncate(truncate)
        if isinstance(stabilize, bool):
            raise ValueError("stabilize takes the outcome model's terms, such as 'treatment + age', or None.")
        terms = Formula.parse(stabilize, self._read_frame(X), time_col=self.time_col, argument="stabilize")
        followup = self._read(X, y, terms.columns)
        stabilizer = fit_stabilizer(followup, Design.learn(terms, followup.table, followup.visits), self.ties)
        rule = Weighting(self._log_rate, stabilizer.log_rate if stabilizer else None, tilt=self._tilt)
        return rule.calibrated(followup, rule.log_ratio(followup), truncate).report(followup)

    def residuals(self, X: Any, y: Any = None, *, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Give residuals at the fitted coefficients, with the baseline and the risk sets of `X`.

        Parameters
        ----------
        X, y : array-like
            The visit table and the outcome.
        kind : {"martingale", "score", "schoenfeld"}, default="martingale"
            Each subject's visits minus the expected number; each subject's share of the score; or each
            visit's terms minus their mean over its risk set.

        Returns
        -------
        Series or DataFrame
            Indexed by id, or for Schoenfeld residuals by id and time.
        """
        check_option("kind", kind, ("martingale", "score", "schoenfeld"))
        followup = self._read(X, y)
        table = followup.table
        likelihood, pieces, scale = self._likelihood(followup)
        coef = self.coef_ * scale
        means = likelihood.evaluate(coef).extra
        visitor = table.subject[followup.events]
        if kind == "martingale":
            expected = sum_by_group(likelihood.expected(coef, means), pieces.subject, table.n_subjects)
            observed = sum_by_group(likelihood.event_weights, visitor, table.n_subjects)
            return pd.Series(observed - expected, index=table.ids, name=kind)
        if kind == "score":
            scores = likelihood.score_residuals(coef, means) * scale
            return pd.DataFrame(
                sum_by_group(scores, pieces.subject, table.n_subjects), table.ids, self.terms_
            )
        index = pd.MultiIndex.from_arrays(
            [table.ids[visitor], table.time[followup.events]], names=[self.id_col, self.time_col]
        )
        return pd.DataFrame(
            (likelihood.covariates - means.event_center[likelihood.time]) * scale, index, self.terms_
        )

    def check_fit(
        self, X: Any, y: Any = None, *, n_simulations: int = 1000, random_state: Any = None
    ) -> pd.DataFrame:
        """Test the model by the largest cumulative sums of its residuals.

        The sums run over each term (its functional form), over γ'Z (the exponential link), over time
        (proportional rates, term by term), and over time and all terms at once (omnibus). Sums that the
        fit forces to zero are left out. The coefficients are refitted to `X`, with Breslow's ties.

        Parameters
        ----------
        X, y : array-like
            The visit table and the outcome.
        n_simulations : int, default=1000
            How many sums to draw under the model.
        random_state : int, RandomState or None, default=None
            Seeds the draws.

        Returns
        -------
        DataFrame
            Indexed by check and term, with the largest absolute sum as ``statistic``, and ``p_value``.
        """
        sums = self._residual_sums(X, y, n_simulations)
        observed = np.array([np.abs(path).max() for path in sums.observed])
        n_larger, void = np.zeros(len(observed)), np.ones(len(observed), dtype=bool)
        for draw in sums.simulate(n_simulations, check_random_state(random_state)):
            n_larger += np.array([np.abs(path).max() for path in draw]) >= observed
            void &= sums.is_void(draw)
        index = pd.MultiIndex.from_tuples(map(self._name_check, sums.checks), names=["check", "term"])
        table = pd.DataFrame({"statistic": observed, "p_value": (1 + n_larger) / (1 + n_simulations)}, index)
        return table[~void]

    def _residual_curves(
        self, X: Any, y: Any, n_simulations: int, random_state: Any
    ) -> dict[tuple[str, str], pd.DataFrame]:
        """Give the curves behind `check_fit`, all but the omnibus check's, for their display."""
        sums = self._residual_sums(X, y, n_simulations)
        size = n_simulations * sum(len(check.grid) for check in sums.checks)
        require_memory(2 * size, "These curves", "Lower n_simulations, or call check_fit, which keeps none.")
        draws = list(sums.simulate(n_simulations, check_random_state(random_state)))
        return {
            self._name_check(check): pd.DataFrame(
                np.column_stack([paths[k] for paths in (sums.observed, *draws)]),
                index=check.grid,
                columns=["observed", *range(n_simulations)],
            )
            for k, (check, void) in enumerate(zip(sums.checks, sums.is_void(draws[0]), strict=True))
            if not void and check.kind != "omnibus"
        }

    def _residual_sums(self, X: Any, y: Any, n_simulations: int) -> CumulativeResiduals:
        check_scalar(n_simulations, "n_simulations", Integral, min_val=1)
        followup = self._read(X, y)
        design = self._log_rate.design
        rates = Rates.of(
            design, Pieces.cut(followup, design.formula), "breslow", event_weights(self._tilt, followup)
        )
        covariates = rates.pieces.covariates(design)[0]
        return CumulativeResiduals(
            rates.cox, covariates, ~design.uses_time, rates.pieces.subject, rates.influence
        )

    def _expected_visits(self, followup: FollowUp) -> FloatArray:
        """Give each subject's expected number of visits, if the terms are fixed in time."""
        sets = RiskSets.of(followup.start, followup.end, self._baseline_times)
        rate = np.exp(self._log_rate.at(followup.table, followup.table.first_rows))
        return rate * sets.growth(np.r_[0.0, self._baseline_mean])

    def _name_check(self, check: Check) -> tuple[str, str]:
        return check.kind, "" if check.column is None else self.terms_[check.column]

    def _outcome(self, frame: pd.DataFrame, y: Any) -> FloatArray | None:
        return None if y is None else read_outcome(y, frame, self.id_col, several=True)

    def _read(self, X: Any, y: Any, others: list[Column] | None = None) -> FollowUp:
        frame = self._read_frame(X)
        columns = self._log_rate.design.columns + (others or [])
        followup = self._read_followup(frame, columns, self._outcome(frame, y))
        require_events(followup)
        return followup

    def _likelihood(self, followup: FollowUp) -> tuple[PartialLikelihood, Pieces, FloatArray]:
        """Set up the likelihood of a table. Also give what its terms were divided by."""
        design = self._log_rate.design
        pieces = Pieces.cut(followup, design.formula)
        # The interpolation's tolerance is for terms of order one, which the user's need not be.
        scale = (
            Scaling.of(pieces.covariates(design)[1], baseline=True).scale if design.uses_time.any() else 1.0
        )
        scaling = Scaling(self.center_, np.ones(len(self.coef_)) * scale, None)
        likelihood = build_likelihood(
            design, pieces, self.ties, scaling, event_weights(self._tilt, followup)
        )[0]
        likelihood.exposure.refine(self.coef_ * scaling.scale)
        return likelihood, pieces, scaling.scale


def visit_model_of(
    regressor: FollowUpEstimator, frame: pd.DataFrame, terms: Terms, ties: str = "breslow"
) -> VisitIntensityModel:
    """Give a regressor's visit model, ready for `_fit_followup`."""
    model = VisitIntensityModel(
        terms,
        start_of_followup=regressor.start_of_followup,
        end_of_followup=regressor.end_of_followup,
        ties=ties,
        id_col=regressor.id_col,
        time_col=regressor.time_col,
    )
    model._read_frame(frame, fitting=True)
    return model
