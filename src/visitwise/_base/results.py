"""The results table and Wald tests."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.solver import invert
from visitwise._tables import messages


class InferenceMixin:
    """`summary` and `wald_test` for an estimator that keeps `terms_`, `coef_` and `covariance_`."""

    terms_: list[str]
    coef_: FloatArray
    covariance_: FloatArray

    def summary(self, *, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Tabulate the estimates with standard errors that treat subjects as independent.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of the intervals.
        exponentiate : bool, default=False
            Add ``ratio, ratio_low, ratio_high``: the exponentials of the estimates and their intervals. They are
            hazard, rate or odds ratios where the coefficients are on a log or logit scale.

        Returns
        -------
        DataFrame
            Indexed by term, with ``coef, se, z, p_value, ci_low, ci_high``.
        """
        check_is_fitted(self)
        return results_table(self.terms_, self.coef_, self.covariance_, level, exponentiate=exponentiate)

    def wald_test(self, terms: str | Sequence[str], *, value: Any = 0.0) -> pd.Series:
        """Test that some terms jointly equal a value.

        Parameters
        ----------
        terms : str or list of str
            Rows of `summary`. The name of a factor or a spline stands for all of its rows.
        value : float or array-like, default=0
            Their value under the null hypothesis.

        Returns
        -------
        Series
            ``statistic``, ``df`` and ``p_value`` of the χ² test.
        """
        check_is_fitted(self)
        chosen = find_terms(self.terms_, terms)
        distance = self.coef_[chosen] - np.asarray(value, dtype=float)
        statistic = float(distance @ invert(self.covariance_[np.ix_(chosen, chosen)]) @ distance)
        return pd.Series(
            {"statistic": statistic, "df": len(chosen), "p_value": special.chdtrc(len(chosen), statistic)}
        )


def results_table(
    terms: Sequence[Any],
    coef: FloatArray,
    covariance: FloatArray,
    level: float = 0.95,
    *,
    exponentiate: bool = False,
) -> pd.DataFrame:
    """Lay out estimates, standard errors, tests against zero and normal intervals. `covariance` may be a diagonal."""
    se = np.sqrt(np.maximum(covariance if covariance.ndim == 1 else np.diag(covariance), 0))
    z = np.divide(coef, se, out=np.full(len(se), np.nan), where=se > 0)
    margin = normal_quantile(level) * se
    columns = {"coef": coef, "se": se, "z": z, "p_value": 2 * special.ndtr(-np.abs(z))}
    columns |= {"ci_low": coef - margin, "ci_high": coef + margin}
    if exponentiate:
        with np.errstate(over="ignore"):
            columns |= {
                "ratio": np.exp(coef),
                "ratio_low": np.exp(coef - margin),
                "ratio_high": np.exp(coef + margin),
            }
    return pd.DataFrame(columns, index=pd.Index(terms, name="term"))


def normal_quantile(level: float) -> float:
    """Give the half-width, in standard errors, of a two-sided interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(special.ndtri((1 + level) / 2))


def find_terms(names: Sequence[str], terms: str | Sequence[str]) -> IntArray:
    """Locate terms by name; ``sex`` finds ``sex[T.m]``, and ``x:sex`` finds ``x:sex[T.m]``."""
    stems = [":".join(part.split("[")[0] for part in name.split(":")) for name in names]
    chosen: list[int] = []
    for term in [terms] if isinstance(terms, str) else terms:
        found = [j for j, name in enumerate(names) if name == term]
        for spellings in (names, stems):  # formulaic writes time**2 as time ** 2
            found = found or [
                j for j, name in enumerate(spellings) if name.replace(" ", "") == str(term).replace(" ", "")
            ]
        if not found:
            raise ValueError(f"The model has no term {term!r}; its terms are {messages.some(names, 20)}.")
        chosen += found
    if not chosen:
        raise ValueError("Name at least one term to test.")
    return np.array(list(dict.fromkeys(chosen)))
