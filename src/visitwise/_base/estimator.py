"""The base of every estimator: what it records about its input, and how it is saved."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from visitwise._base.key_checks import warn_if_one_subject, warn_if_rescaled
from visitwise._base.subject_hashes import SubjectHashes
from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.solver import Solution
from visitwise._tables import messages
from visitwise._tables.columns import Column, as_frame
from visitwise._tables.visits import VisitTable, read_visits

# Raise this when fitted state changes shape, and migrate older states in __setstate__.
FORMAT_VERSION = 3


class InputColumns(NamedTuple):
    """The number of columns of X in `fit`, and their names if all are strings. It is part of saved models."""

    n_columns: int
    names: Any

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "InputColumns":
        """Describe a frame."""
        named = all(isinstance(name, str) for name in frame.columns)
        return cls(frame.shape[1], np.asarray(frame.columns, dtype=object) if named else None)

    @property
    def attributes(self) -> dict[str, Any]:
        """The same under scikit-learn's names."""
        return {"n_features_in_": self.n_columns} | (
            {} if self.names is None else {"feature_names_in_": self.names}
        )

    def name(self, frame: pd.DataFrame, X: Any, estimator: str) -> pd.DataFrame:
        """Give the `frame` of an array X the names of training."""
        if hasattr(X, "columns") or not isinstance(frame.columns, pd.RangeIndex):
            return frame
        if frame.shape[1] != self.n_columns:
            raise ValueError(
                f"X has {frame.shape[1]} features, but {estimator} is expecting {self.n_columns} features as input."
            )
        return frame if self.names is None else frame.set_axis(self.names, axis=1)


class VisitEstimator(BaseEstimator):
    """An estimator of long tables, whose key columns are `id_col` and `time_col`."""

    id_col: Hashable | None
    time_col: Hashable | None
    _time_unit: str | None = None  # of the training table; formats 1 and 2 have none
    # With metadata routing on, Pipeline.score passes on a sample_weight of None, and fails unless the name is known.
    __metadata_request__score: ClassVar = {"sample_weight": None}

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.pop("_format_version") > FORMAT_VERSION:
            raise ValueError("This model was saved by a later release of visitwise. Upgrade to open it.")
        if isinstance(state.get("_subject_hashes"), np.ndarray):  # formats 1 and 2 saved them
            state["_subject_hashes"] = SubjectHashes(state["_subject_hashes"])
        super().__setstate__(state)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_subject_hashes")

    def _read_frame(self, X: Any, *, fitting: bool = False) -> pd.DataFrame:
        """Take in X. Fitting records its columns; later calls need a fitted model and match by name."""
        if fitting:
            frame = self._begin_fit(X)
            self.__dict__.update(InputColumns.of(frame).attributes)
            return frame
        check_is_fitted(self)
        known = InputColumns(self.n_features_in_, getattr(self, "feature_names_in_", None))
        return known.name(as_frame(X), X, type(self).__name__)

    def _begin_fit(self, X: Any) -> pd.DataFrame:
        """Forget the last fit, whose results must not look current if this one fails."""
        for name in list(vars(self)):
            if name.endswith("_") or name in ("_subject_hashes", "_fit_record", "_time_unit"):
                delattr(self, name)
        return as_frame(X)

    def _read_visits(
        self,
        frame: pd.DataFrame,
        columns: Iterable[Column],
        y: FloatArray | None = None,
        *,
        merge: bool = True,
    ) -> VisitTable:
        table = read_visits(frame, columns, id_col=self.id_col, time_col=self.time_col, y=y, merge=merge)
        if self.id_col is not None and not self.__sklearn_is_fitted__():
            warn_if_one_subject(table)
            warn_if_rescaled(table, self.time_col)
        return table

    def _finish_fit(self, table: VisitTable, end: FloatArray | None = None, **results: Any) -> None:
        """Mark the model as fitted, in one step with some `results`, and keep hashes of the training subjects.

        `end`, each subject's end of follow-up, tells apart two cohorts that both number from 1.
        """
        hashes = SubjectHashes() if self.id_col is None else SubjectHashes.of(table, end)
        self.__dict__.update(
            results, n_subjects_=table.n_subjects, _time_unit=table.unit, _subject_hashes=hashes
        )

    def _without_hashes(self) -> Self:
        """Forget the training subjects, as a predictor's first stage must, having seen only some of their rows."""
        self._subject_hashes = SubjectHashes()
        return self

    def _warn_if_split(self, table: VisitTable, end: FloatArray | None = None) -> None:
        """Warn if a table to score holds other rows of the training subjects."""
        if (split := self._subject_hashes.find_split(table, end)).any():
            messages.warn(
                f"The model was fitted on other rows of {messages.subjects(table.ids[split])}. If subjects "
                "are split across folds, the score is optimistic: use cv=SubjectKFold(), or GroupKFold "
                "with groups=, to keep each subject's rows together."
            )


def warn_unconverged(
    solution: Solution,
    names: Sequence[str],
    model: str,
    advice: str = "A term may separate the outcomes, so that its estimate is infinite: remove or merge it.",
) -> None:
    """Give a ConvergenceWarning that names the terms that did not settle, if there are any."""
    if not solution.converged:
        messages.warn(
            f"The {model} did not converge in {messages.count(solution.n_iter, 'iteration')}; these estimates "
            f"did not settle: {messages.some(np.array(names)[solution.unsettled], 8)}. {advice}",
            ConvergenceWarning,
        )
