"""Cross-validation by subject."""

from collections.abc import Hashable, Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_random_state

from visitwise._numerics.arrays import IntArray
from visitwise._tables import messages
from visitwise._tables.columns import as_frame, as_series, read_ids
from visitwise._tables.outcomes import is_event_outcome, read_events


class SubjectKFold(BaseCrossValidator):
    """K folds that keep each subject's rows together.

    The ids come from `X`, so no ``groups=`` is needed and searches nest. With a survival outcome, each
    kind of event is spread evenly over the folds. The folds do not depend on the order of the rows.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    shuffle : bool, default=False
        Deal the subjects out at random, instead of in the order of their ids.
    random_state : int, RandomState or None, default=None
        Seeds the shuffle.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`. Only the id decides the folds.

    Examples
    --------
    >>> import pandas as pd
    >>> from visitwise.model_selection import SubjectKFold
    >>> X = pd.DataFrame({"id": ["a", "a", "b", "c", "c"], "time": [0, 1, 0, 0, 2]})
    >>> [test.tolist() for _, test in SubjectKFold(3).split(X)]
    [[0, 1], [2], [3, 4]]
    """

    __metadata_request__split: ClassVar = {"groups": True}

    def __init__(
        self,
        n_splits: int = 5,
        *,
        shuffle: bool = False,
        random_state: Any = None,
        id_col: Hashable | None = "id",
        time_col: Hashable | None = "time",
    ) -> None:
        if not isinstance(n_splits, int | np.integer) or n_splits < 2:
            raise ValueError(f"n_splits must be an integer of at least 2; got {n_splits!r}.")
        if random_state is not None and not shuffle:
            raise ValueError("random_state has no effect without shuffle=True. Set that, or leave it out.")
        self.n_splits = n_splits
        self.shuffle = shuffle
        self.random_state = random_state
        self.id_col = id_col
        self.time_col = time_col

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Give the number of folds; the arguments are ignored.

        Parameters
        ----------
        X : object, optional
            Ignored.
        y : object, optional
            Ignored.
        groups : object, optional
            Ignored.
        """
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[IntArray, IntArray]]:
        """Yield the positions of each fold's training and test rows.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table.
        y : array-like, optional
            The outcome; a survival outcome balances the folds.
        groups : array-like, optional
            Each row's group of subjects, such as a centre or a patient with several stays, to keep together too.
        """
        frame = as_frame(X)
        subject, ids = read_ids(frame, self.id_col)
        if len(ids) < self.n_splits:
            raise ValueError(f"X has {messages.subjects(ids)}, too few for n_splits={self.n_splits}.")
        if groups is not None:
            subject, ids = self._read_groups(groups, subject, ids)
        order = np.arange(len(ids))
        if self.shuffle:
            order = check_random_state(self.random_state).permutation(order)
        order = order[np.argsort(-self._strata(frame, y, subject, len(ids))[order], kind="stable")]
        fold = np.empty(len(ids), dtype=int)
        fold[order] = np.arange(len(ids)) % self.n_splits
        for k in range(self.n_splits):
            yield np.flatnonzero(fold[subject] != k), np.flatnonzero(fold[subject] == k)

    def _read_groups(self, groups: Any, subject: IntArray, ids: pd.Index) -> tuple[IntArray, pd.Index]:
        """Give each row's group and the groups' names, or the subjects where the groups add nothing."""
        values = as_series(groups).to_numpy()
        if len(values) != len(subject):
            raise ValueError(
                f"groups has {len(values):,} entries, and X {len(subject):,} rows. Give one for each row."
            )
        group, names = read_ids(pd.DataFrame({"groups": values}), "groups")
        pairs = np.unique(subject * len(names) + group) // len(names)
        if len(pairs) > len(ids):
            messages.warn(
                f"groups differs between the rows of {messages.subjects(ids[pairs[1:][np.diff(pairs) == 0]])}, so the "
                "folds keep subjects together, and not groups. Give all of a subject's rows one group."
            )
        if len(pairs) > len(ids) or len(names) == len(ids):
            return subject, ids
        if len(names) < self.n_splits:
            raise ValueError(
                f"groups has {messages.count(len(names), 'group')}, too few for n_splits={self.n_splits}."
            )
        return group, names

    def _strata(self, frame: Any, y: Any, subject: IntArray, n_subjects: int) -> IntArray:
        """Give each subject's cause of event, or for gap times whether they had any."""
        strata = np.zeros(n_subjects, dtype=np.int64)
        if y is not None and is_event_outcome(y):
            try:
                np.maximum.at(strata, subject, read_events(y, frame, self.id_col).code)
            except ValueError:  # two outcomes of a regression; a faulty y is the estimator's to report
                return strata
        return strata
