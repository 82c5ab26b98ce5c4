"""Read `sample_weight`: one weight for each subject, repeated on their rows."""

from typing import Any

import numpy as np

from visitwise._numerics.arrays import FloatArray
from visitwise._tables import messages
from visitwise._tables.columns import Column, as_series, read_values
from visitwise._tables.visits import VisitTable

# Whole numbers that are all above this are a survey's weights, and no counts of repeats.
_MOST_REPEATS = 10


def read_subject_weights(sample_weight: Any, table: VisitTable) -> FloatArray:
    """Give each of the table's subjects their weight; 1 if none are given. A weight may be 0."""
    if sample_weight is None:
        return np.ones(table.n_subjects)
    subject = table.subject[table.user_rows]
    if np.shape(sample_weight) != subject.shape:
        raise ValueError(
            f"sample_weight has shape {np.shape(sample_weight)}, but X has {len(subject):,} rows. Repeat each "
            "subject's weight on all of their rows."
        )
    by_row: Any = read_values(
        as_series(sample_weight), Column("sample_weight"), lambda marked: table.ids[subject[marked]]
    )
    for bad, problem in [(np.isnan(by_row), "missing (NaN)"), (by_row < 0, "negative")]:
        if bad.any():
            raise ValueError(
                f"sample_weight is {problem} in {messages.rows(table.ids[subject[bad]])}. Give weights of at least 0."
            )
    weights, differing = table.by_subject(by_row, rtol=1e-12)
    if len(differing):
        raise ValueError(
            f"sample_weight differs between the rows of {messages.subjects(differing)}. Repeat one "
            "weight on all of a subject's rows."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero for every subject. Give some of them a positive weight.")
    return weights


def as_counts(weights: FloatArray, among: Any = slice(None)) -> FloatArray:
    """Put positive weights on the scale of subjects, for a fit that sets the data against a prior.

    Small whole numbers count repeats. Other weights say only who counts for more, so they get a mean of 1 `among` some.
    """
    return weights if are_counts(weights) else weights / weights[among].mean()


def are_counts(weights: FloatArray) -> bool:
    """Whether positive weights are small whole numbers, which count repeats."""
    return bool(weights.min() <= _MOST_REPEATS and (weights == np.round(weights)).all())
