"""Compare a table with the one that a model was fitted on."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from visitwise._tables.units import units_of
from visitwise._tables.visits import merge_repeats, read_columns, read_visits, strictest
from visitwise.survival._prediction.partitions import computed, is_dask_frame
from visitwise.survival._prediction.predictor import Predictor
from visitwise.survival._shift.problems import changed_units, find_problems, read_labels
from visitwise.survival._shift.summary import Values, log_gaps


def check_data(estimator: Any, X: Any) -> pd.DataFrame:
    """Compare each column that a fitted predictor uses with what it held in training.

    A problem is what has one likely cause, a mistake: another unit, a marker that has vanished, unseen labels, or
    codes for labels. The prediction methods give a `DataShiftWarning` for the same. A sicker population is only shown.

    Parameters
    ----------
    estimator : fitted estimator
        One of visitwise's survival predictors, alone or inside pipelines and searches. The columns are compared as
        they reach it, after any steps.
    X : DataFrame or array-like
        The new visit table. A Dask frame is loaded whole.

    Returns
    -------
    DataFrame
        Indexed by column, with the time first; its median is that of the subjects' mean time between rows.

        ``training_median``, ``median``
            NaN for labels, and in training for a column that under ten subjects had.
        ``training_missing``, ``missing``
            The share of rows without a value.
        ``training_frequency``, ``frequency``
            The number of values for each subject.
        ``outside_range``
            The share of values outside training's range, which leaves out two subjects at each end and is rounded.
        ``unseen_labels``
            A list of the labels that the model does not know.
        ``problem``
            "", or a sentence.

    Examples
    --------
    >>> from visitwise import LandmarkSurvivalPredictor, check_data
    >>> from visitwise.datasets import load_pbc
    >>> X, y = load_pbc(return_X_y=True)
    >>> model = LandmarkSurvivalPredictor(["albumin"], covariates="age", horizon=2).fit(X, y)
    >>> table = check_data(model, X.assign(albumin=10 * X["albumin"]))
    >>> table.index[table["problem"] != ""].tolist()
    ['albumin']
    """
    predictor = Predictor.unwrap(estimator)
    record, summary = predictor.fitted, predictor.fitted.summary
    if summary is None:
        raise ValueError(
            "This model was saved by a release before 0.3.0, and keeps no summaries of its training table. Refit it "
            "to check data against them; it predicts as before."
        )
    X = computed(X, record.id_col) if is_dask_frame(X) else X
    frame = predictor.frame(X)
    keys = read_visits(frame, id_col=record.id_col, time_col=record.time_col, merge=False)

    # A column that a prediction would refuse is this table's finding, and hides no other's.
    wanted = [
        own._replace(allow_missing=True, unseen_is_missing="silently") for own in strictest(record.columns)
    ]
    columns: dict[Any, Any] = {}
    unreadable = {}
    for column in wanted:
        try:
            columns |= read_columns(keys, frame, [column], merge=False).columns
        except (ValueError, TypeError) as error:
            columns[column.name], unreadable[column.name] = np.full(keys.n_rows, np.nan), str(error)
    table = merge_repeats(replace(keys, columns=columns), wanted)
    readable = replace(
        summary, labels={name: own for name, own in summary.labels.items() if name not in unreadable}
    )
    problems = find_problems(readable, table, frame, table, record.time_col)
    problems |= changed_units(record.units, units_of(X)) | unreadable

    values = Values.of(table, summary.names, table.n_subjects)
    found = values.describe()
    found["median"][[name in summary.labels for name in summary.names]] = np.nan
    gaps = log_gaps(table)
    of_time = {
        "median": (np.exp(summary.gaps.median), np.exp(np.median(gaps)) if len(gaps) else np.nan),
        "missing": (0.0, 0.0),
        "frequency": (summary.rows_per_subject, table.n_rows / table.n_subjects),
    }
    result = pd.DataFrame(
        index=pd.Index([record.time_col, *summary.names], name="column", tupleize_cols=False)
    )
    for what, (then, now) in of_time.items():
        result[f"training_{what}"] = np.r_[then, summary.described[what]]
        result[what] = np.r_[now, found[what]]
    n_known = (~np.isnan(values.matrix + summary.bounds[0])).sum(axis=0)
    n_outside = ((values.matrix < summary.bounds[0]) | (values.matrix > summary.bounds[1])).sum(axis=0)
    result["outside_range"] = np.r_[np.nan, n_outside / np.where(n_known, n_known, np.nan)]
    unseen = {name: read_labels(table, frame, name, labels)[0] for name, labels in readable.labels.items()}
    result["unseen_labels"] = [unseen.get(name, []) for name in result.index]
    result["problem"] = [problems.get(name, "") for name in result.index]
    return result
