"""The bootstrap over subjects."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sklearn import config_context, get_config
from sklearn.exceptions import ConvergenceWarning, FitFailedWarning
from sklearn.utils import check_random_state, check_scalar

from visitwise._base.refit import draw_seeds, final_coefficients, seeded_clone
from visitwise._base.results import results_table
from visitwise._base.unwrap import own_key_columns, unwrap
from visitwise._numerics.arrays import IntArray, expand_ranges
from visitwise._numerics.compiled.workers import collect_warnings
from visitwise._tables import messages
from visitwise._tables.columns import as_frame, as_series, read_ids
from visitwise._tables.frames import is_arrow
from visitwise._tables.messages import check_option
from visitwise._tables.rows import take_rows

# Resamples in one task: the data travel to a worker once for each task.
_BATCH = 10


@dataclass(frozen=True)
class BootstrapResult:
    """What `subject_bootstrap` returns.

    Attributes
    ----------
    estimate : Series
        The statistic on the data themselves.
    samples : DataFrame
        The statistic on each resample that succeeded, indexed by the resample's number.
    failures : Series
        Why each of the others failed, indexed likewise.
    n_failed : int
        Their number.

    Examples
    --------
    >>> from visitwise import IntensityWeightedGLM
    >>> from visitwise.datasets import load_phenobarb
    >>> from visitwise.model_selection import subject_bootstrap
    >>> X, y = load_phenobarb(return_X_y=True)
    >>> result = subject_bootstrap(IntensityWeightedGLM("time"), X, y, n_resamples=20, random_state=0)
    >>> result.summary().index.tolist()
    ['Intercept', 'time']
    """

    estimate: pd.Series
    samples: pd.DataFrame
    failures: pd.Series

    @property
    def n_failed(self) -> int:
        """The number of resamples that failed."""
        return len(self.failures)

    def summary(self, *, level: float = 0.95, interval: str = "percentile") -> pd.DataFrame:
        """Tabulate the estimates with the resamples' standard deviations as their standard errors.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of the intervals.
        interval : {"percentile", "normal"}, default="percentile"
            Quantiles of the resamples, or the estimate plus and minus a multiple of its error. The
            p-values are always the normal ones.

        Returns
        -------
        DataFrame
            Indexed by term, with ``coef, se, z, p_value, ci_low, ci_high``.
        """
        check_option("interval", interval, ("percentile", "normal"))
        samples = self.samples.to_numpy()
        table = results_table(
            list(self.estimate.index), self.estimate.to_numpy(), samples.var(axis=0, ddof=1), level
        )
        if interval == "percentile":
            table["ci_low"], table["ci_high"] = np.quantile(
                samples, [(1 - level) / 2, (1 + level) / 2], axis=0
            )
        return table


def subject_bootstrap(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    statistic: Callable[[Any], Any] | None = None,
    params: dict[str, Any] | None = None,
    n_resamples: int = 1000,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: int = 0,
    id_col: Hashable | None = "id",
) -> BootstrapResult:
    """Refit any estimator or Pipeline to subjects drawn with replacement.

    The table's ids are dealt out anew, so a subject who is drawn twice counts as two. A refit
    fails if it raises an error, does not converge, or gives a statistic that is not finite or has other
    terms. Failures are left out, kept in the result, and reported in one warning.

    Parameters
    ----------
    estimator : estimator
        It is cloned. Parts of it without a ``random_state`` are seeded.
    X : DataFrame or array-like
        The visit table.
    y : array-like, optional
        The outcome, of any kind that has one entry for each row.
    statistic : callable, optional
        Maps a fitted estimator to a number, an array, a dict or a Series. By default, the final
        estimator's coefficients.
    params : dict, optional
        Arguments for the estimator's ``fit``. One with an entry for each row, such as ``sample_weight``, is
        resampled with the rows.
    n_resamples : int, default=1000
    random_state : int, RandomState or None, default=None
        With a seed, the results do not depend on `n_jobs` or on joblib's backend.
    n_jobs : int, optional
        How many refits joblib runs at once.
    verbose : int, default=0
        joblib's level of progress messages.
    id_col : str, int or None, default="id"
        The id column of `X`, which must be the estimator's too. With None, rows are resampled.

    Returns
    -------
    BootstrapResult

    Examples
    --------
    >>> from visitwise import IntensityWeightedGLM
    >>> from visitwise.datasets import load_phenobarb
    >>> from visitwise.model_selection import subject_bootstrap
    >>> X, y = load_phenobarb(return_X_y=True)
    >>> model = IntensityWeightedGLM("time", visit_formula="lag(y)", end_of_followup=390)
    >>> result = subject_bootstrap(model, X, y, n_resamples=20, random_state=0)
    >>> result.samples.shape, result.n_failed
    ((20, 2), 0)
    """
    check_scalar(n_resamples, "n_resamples", Integral, min_val=2)
    frame = as_frame(X)
    id_col, _ = own_key_columns(estimator, frame.columns, id_col, None)
    subject, ids = read_ids(frame, id_col)
    if len(ids) < 2:
        raise ValueError(f"X has {messages.subjects(ids)}, and the bootstrap needs several.")
    first, *seeds = draw_seeds(check_random_state(random_state), n_resamples + 1)
    statistic, params = statistic or _coefficients, params or {}
    fitted = seeded_clone(estimator, np.random.default_rng(first)).fit(X, y, **params)
    _check_same_subjects(fitted, frame, id_col)
    estimate = _as_series(statistic(fitted))

    # The job carries scikit-learn's configuration itself. sklearn.utils.parallel would also reset the warning filters
    # around each task, and on threads that loses the ConvergenceWarnings by which a refit fails.
    job = _Job(estimator, X, y, params, statistic, estimate.index, subject, id_col, get_config())
    tasks = (joblib.delayed(job.run)(seeds[k : k + _BATCH]) for k in range(0, n_resamples, _BATCH))
    results = dict(
        enumerate(result for batch in joblib.Parallel(n_jobs, verbose=verbose)(tasks) for result in batch)
    )
    failures = {k: result for k, result in results.items() if isinstance(result, str)}
    if failures:
        reason, count = Counter(failures.values()).most_common(1)[0]
        message = f"{len(failures):,} of {n_resamples:,} refits failed, {count:,} of them with {reason}"
        if n_resamples - len(failures) < 2:
            raise ValueError(message)
        messages.warn(
            f"{message} They are left out, so the standard errors may be too small; see failures.",
            FitFailedWarning,
        )
    kept = [k for k in results if k not in failures]
    samples = pd.DataFrame(
        np.array([results[k] for k in kept]), pd.Index(kept, name="resample"), estimate.index
    )
    return BootstrapResult(
        estimate, samples, pd.Series(failures, dtype=object, name="reason").rename_axis("resample")
    )


@dataclass(frozen=True)
class _Job:
    """What a worker needs to refit."""

    estimator: Any
    X: Any
    y: Any
    params: dict[str, Any]
    statistic: Callable[[Any], Any]
    terms: pd.Index
    subject: IntArray
    id_col: Hashable | None
    config: dict[str, Any]

    def run(self, seeds: list[int]) -> list[Any]:
        """Give each resample's statistic, or the reason why it has none."""
        order, counts = np.argsort(self.subject, kind="stable"), np.bincount(self.subject)
        starts, results = np.cumsum(counts) - counts, []
        for seed in seeds:
            rng = np.random.default_rng(seed)
            drawn = rng.integers(len(counts), size=len(counts))
            place, position = expand_ranges(starts[drawn], counts[drawn])
            with config_context(**self.config):
                results.append(self._refit(order[position], order[starts[place]], rng))
        return results

    def _refit(self, rows: IntArray, id_rows: IntArray, rng: np.random.Generator) -> Any:
        """Fit some rows under the ids of others: the k-th subject drawn gets the table's k-th id."""
        X = _renumbered(take_rows(self.X, rows, {} if self.id_col is None else {self.id_col: id_rows}))
        y = None if self.y is None else _renumbered(_take_outcome(self.y, rows))
        params = {
            name: _renumbered(_take_outcome(value, rows)) if _is_by_row(value, len(self.subject)) else value
            for name, value in self.params.items()
        }
        with collect_warnings() as caught:
            try:
                values = _as_series(self.statistic(seeded_clone(self.estimator, rng).fit(X, y, **params)))
            except MemoryError:
                raise
            except Exception as error:  # any estimator may refuse an odd resample in any way
                return f"{type(error).__name__}: {error}"
        for warning in caught:
            if isinstance(warning, ConvergenceWarning):
                return f"ConvergenceWarning: {warning}"
        if not values.index.equals(self.terms):
            odd = messages.some(sorted(set(values.index) ^ set(self.terms), key=str))
            return f"other terms than the data's own ({odd}), as when a rare category is not drawn."
        return values.to_numpy() if np.isfinite(values).all() else "a statistic that is NaN or infinite."


def _coefficients(fitted: Any) -> pd.Series:
    if (found := final_coefficients(fitted)) is None:
        raise ValueError(
            f"{type(unwrap(fitted).final).__name__} has no coef_. Say what to bootstrap with statistic=, "
            "such as lambda fitted: fitted.predict(X_new)."
        )
    return found.values


def _as_series(values: Any) -> pd.Series:
    if isinstance(values, pd.DataFrame):
        raise ValueError(
            "statistic must give a number, an array, a dict or a Series: pick a column of the frame."
        )
    return pd.Series(values if isinstance(values, pd.Series | Mapping) else np.ravel(values), dtype=float)


def _check_same_subjects(fitted: Any, frame: pd.DataFrame, id_col: Hashable | None) -> None:
    """Refuse an estimator with another id column, which would merge the copies of a subject."""
    # A search that keeps no model cannot be unwrapped, but its scores can be bootstrapped.
    own = getattr(unwrap(fitted).final, "id_col", None) if getattr(fitted, "refit", True) else None
    if isinstance(own, str) and own != id_col and own in frame.columns:
        raise ValueError(
            f"The estimator's subjects are in column {own!r}, but the bootstrap has id_col={id_col!r}, so "
            f"its standard errors would be wrong. Pass id_col={own!r}."
        )


def _is_by_row(value: Any, n_rows: int) -> bool:
    if isinstance(value, list | tuple):
        return len(value) == n_rows
    return getattr(value, "shape", ())[:1] == (n_rows,)


def _take_outcome(y: Any, rows: IntArray) -> Any:
    if hasattr(y, "columns"):
        return take_rows(y, rows)
    # A Series keeps its name, which can be part of the terms' names.
    return (
        as_series(y).take(rows)
        if hasattr(y, "name") or is_arrow(y, "Array", "ChunkedArray")
        else np.asarray(y)[rows]
    )


def _renumbered(data: Any) -> Any:
    """Drop an index that now has repeats, on which a Pipeline's steps could not align."""
    return data.reset_index(drop=True) if isinstance(data, pd.DataFrame | pd.Series) else data
