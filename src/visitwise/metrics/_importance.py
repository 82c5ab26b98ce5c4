"""How much a predictor's score owes to each column's history."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state, check_scalar

from visitwise._numerics.arrays import BoolArray, IntArray
from visitwise._tables.columns import AS_OF, get_column
from visitwise._tables.formula import Terms
from visitwise._tables.messages import check_option
from visitwise._tables.visits import VisitTable
from visitwise.metrics._evaluator import LandmarkEvaluator
from visitwise.metrics._scorer import METRICS
from visitwise.survival._data.cohort import Cohort, History, read_landmarks
from visitwise.survival._prediction.landmark_mean import mean_over_landmarks
from visitwise.survival._prediction.predictor import Predictor


def landmark_permutation_importance(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    landmarks: Any,
    horizon: float,
    columns: Any = None,
    metric: str = "brier",
    n_repeats: int = 5,
    random_state: Any = None,
    cause: int | None = None,
    sample_weight: Any = None,
    censoring_formula: Terms = None,
    id_col: Hashable = "id",
    time_col: Hashable = "time",
) -> pd.DataFrame:
    """Measure how much worse a predictor scores when subjects get each other's history of a column.

    At each landmark, the histories up to it are dealt out again among those at risk. A subject keeps their
    own visit times, and the donor's values and gaps are laid over them in order, from first to latest. A
    longer history is thinned evenly and a shorter one stretched. Shuffling rows instead would make up
    histories that nobody has, and would move values back from the future.

    Parameters
    ----------
    estimator : fitted estimator
        A survival predictor, alone or inside pipelines and searches.
    X, y : array-like
        The visit table and the outcomes, best of subjects that the predictor was not fitted on.
    landmarks, horizon
        As in `landmark_scorer`.
    columns : list or dict, optional
        The columns of `X` to move, one at a time; by default all but the keys. A dict names groups of
        columns that move together, as correlated markers should.
    metric : str, default="brier"
        One of `landmark_scorer`'s, other than "state_brier" and "count_error".
    n_repeats : int, default=5
        The number of permutations. All columns meet the same ones.
    random_state : int, RandomState or None, default=None
        Seeds the permutations.
    sample_weight : array-like of shape (n_rows,), optional
        Each subject's sampling weight, repeated on their rows. It weighs the scores, and not the
        choice of donors.
    cause, censoring_formula, id_col, time_col
        As in `landmark_scorer`.

    Returns
    -------
    DataFrame
        By column, the most important first: ``importance``, the mean loss of score, and ``std``, its spread
        over the permutations, which leaves out the sampling of subjects.

    Examples
    --------
    >>> from visitwise import LandmarkSurvivalPredictor
    >>> from visitwise.datasets import load_pbc
    >>> from visitwise.metrics import landmark_permutation_importance
    >>> X, y = load_pbc(return_X_y=True)
    >>> model = LandmarkSurvivalPredictor(["log_bili"], covariates="age", horizon=2).fit(X, y)
    >>> landmark_permutation_importance(
    ...     model, X, y, landmarks=[2, 4], horizon=2, columns=["age", "log_bili"], random_state=0
    ... ).index.tolist()
    ['log_bili', 'age']
    """
    check_option("metric", metric, METRICS)
    check_scalar(n_repeats, "n_repeats", Integral, min_val=1)
    rng = check_random_state(random_state)
    rule = METRICS[metric]
    predictor = Predictor.unwrap(estimator)
    cohort = Cohort.read(X, y, id_col, time_col, estimator=estimator, sample_weight=sample_weight)
    evaluator = LandmarkEvaluator.of_predictor(predictor, cohort, horizon, cause, censoring_formula)
    times = read_landmarks(landmarks, cohort.table.unit)
    groups = _read_groups(columns, cohort)
    known = {name: get_column(cohort.frame, name).notna().to_numpy() for g in groups.values() for name in g}

    intact, moved = np.empty(len(times)), np.empty((len(groups), n_repeats, len(times)))
    for j, landmark in enumerate(times.tolist()):
        history, window = cohort.history(landmark), evaluator.window(landmark)
        intact[j] = rule.score(predictor, evaluator, history, window)
        for repeat in range(n_repeats):
            donor_rows = _match_visits(history.table, rng.permutation(len(history.ids)))
            for g, names in enumerate(groups.values()):
                sources = {name: _sources(history, donor_rows, known[name]) for name in names}
                moved[g, repeat, j] = rule.score(
                    predictor, evaluator, replace(history, sources=sources), window
                )
    mean_over_landmarks(intact, times, rule.label)  # for its warning or its error
    losses = rule.sign * (intact - moved)[..., ~np.isnan(intact)].mean(axis=2)
    index = pd.Index(list(groups), name="column", tupleize_cols=False)
    table = pd.DataFrame({"importance": losses.mean(axis=1) + 0.0, "std": losses.std(axis=1)}, index=index)
    return table.sort_values("importance", ascending=False, kind="stable")


def _read_groups(columns: Any, cohort: Cohort) -> dict[Hashable, list[Hashable]]:
    def listed(names: Any) -> list[Hashable]:
        return list(names) if pd.api.types.is_list_like(names) else [names]

    keys = {cohort.table.ids.name, cohort.time_col}
    if columns is None:
        columns = [name for name in cohort.frame.columns if name not in keys and name != AS_OF]
    if not isinstance(columns, Mapping):
        if not all(isinstance(name, Hashable) for name in listed(columns)):
            raise ValueError("To move columns together, name the group: columns={'liver': ['bili', 'ast']}.")
        columns = {name: [name] for name in listed(columns)}
    groups = {label: listed(names) for label, names in columns.items()}
    if any(keys.intersection(names) for names in groups.values()):
        raise ValueError(
            "The id and time columns cannot be moved between subjects. Take them out of columns."
        )
    return groups


def _match_visits(table: VisitTable, donor: IntArray) -> IntArray:
    """Give each row the donor's row that lies as far back in the donor's history, by share of the visits."""
    n_gaps, donor = np.diff(table.offsets) - 1, donor[table.subject]
    back = (table.last_rows[table.subject] - np.arange(table.n_rows)) / np.maximum(n_gaps[table.subject], 1)
    return table.last_rows[donor] - np.rint(back * n_gaps[donor]).astype(int)


def _sources(history: History, donor_rows: IntArray, known: BoolArray) -> IntArray:
    """Find the row of X from which each of a history's rows takes a column's value."""
    visit, known = history.table_rows, known[history.rows]
    # Where several rows share a visit, the one with a value stands for it.
    chosen = np.empty(history.table.n_rows, dtype=np.int64)
    chosen[visit] = history.rows
    chosen[visit[known]] = history.rows[known]
    sources = chosen[donor_rows[visit]]
    if not known.all():
        # The visit's other rows get a gap, so that the value does not count as measured twice.
        sources[chosen[visit] != history.rows] = history.rows[~known][0]
    return sources
