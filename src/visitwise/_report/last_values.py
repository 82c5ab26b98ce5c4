"""The columns that a model uses, and the Cox model of their last values that it is compared with."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from visitwise._numerics.arrays import scattered_sample
from visitwise._report.study import Study
from visitwise._tables.columns import AS_OF, as_frame, get_column, holds_dates
from visitwise._tables.rows import take_rows
from visitwise.survival._prediction.predictor import Keys, Predictor, through
from visitwise.survival.linear._predictor import LandmarkSurvivalPredictor
from visitwise.survival.states._predictor import MultiStatePredictor
from visitwise.trajectories._processes import CarryForward

COX = "Cox on last values"
# A model that takes any columns may have collinear ones. This ridge lets the Cox model take them too.
_RIDGE = 1.0
_FEWEST_WITH_LABEL = 5
_PROBED_ROWS = 5000


@dataclass(frozen=True)
class Inputs:
    """The `columns` that reach a fitted predictor after its `steps`, and those of the user's X that they come from."""

    steps: tuple[Any, ...]
    columns: list[Hashable]
    markers: list[Hashable]
    of_user: list[Hashable]
    settings: dict[str, Any]  # those that the Cox model shares
    has_coefficients: bool

    @classmethod
    def of(cls, predictor: Predictor, X: Any, keys: Keys) -> "Inputs":
        """Read them from its record. Another library's predictor may use any column."""
        frame, record, final = as_frame(X), predictor.record, predictor.final
        others = [
            name
            for name in frame.columns
            if name not in (*keys, AS_OF) and not holds_dates(get_column(frame, name))
        ]
        if record is None:
            settings = {"id_col": keys[0], "time_col": keys[1], "entry": getattr(final, "entry", None)}
            return cls((), others, [], others, settings | {"alpha": _RIDGE}, False)
        columns = list(dict.fromkeys(own.name for own in record.columns if own.name != record.time_col))
        settings = {
            "id_col": record.id_col,
            "time_col": record.time_col,
            "entry": record.entry,
            "alpha": getattr(final, "alpha", _RIDGE),
            "landmarks": None if getattr(final, "landmarks", None) is None else record.landmarks,
        }
        return cls(
            predictor.steps + record.steps,
            columns,
            list(record.process.markers),
            columns if set(columns) <= set(others) else _sources(predictor, X, others, columns),
            settings,
            isinstance(final, LandmarkSurvivalPredictor | MultiStatePredictor),
        )


def _sources(predictor: Predictor, X: Any, names: list[Hashable], used: list[Hashable]) -> list[Hashable]:
    """Find the columns of X on which the `used` ones depend, by reversing each in a sample of the rows."""
    rows = scattered_sample(len(as_frame(X)), _PROBED_ROWS)

    def seen(sources: Any) -> pd.DataFrame:
        frame = predictor.frame(take_rows(X, rows, sources))
        return pd.concat([get_column(frame, name) for name in used], axis=1)

    intact = seen(None)
    return [name for name in names if name in used or not seen({name: rows[::-1]}).equals(intact)]


def cox_of_last_values(study: Study, folds: Sequence[Inputs]) -> Any:
    """Set up a Cox model of the columns that any fold's model used, behind the first one's steps."""
    first = folds[0]
    frame = as_frame(through(first.steps, study.cohort.X))
    columns = dict.fromkeys(name for fold in folds for name in fold.columns if name in frame.columns)
    of_markers = {name for fold in folds for name in fold.markers}
    ids = study.cohort.table.subject[study.cohort.table.user_rows]

    markers: list[Hashable] = []
    covariates: list[Hashable] = []
    labels = {}
    for name in columns:
        values = get_column(frame, name)
        if values.nunique() < 2:
            continue
        terms = [name]
        if not pd.api.types.is_numeric_dtype(values):
            n_subjects = pd.Series(ids).groupby(values.to_numpy()).nunique()
            labels[name] = n_subjects.index[n_subjects >= _FEWEST_WITH_LABEL].drop(
                n_subjects.idxmax(), errors="ignore"
            )
            terms = [_indicator(name, label) for label in labels[name]]
        # Only a marker may have gaps.
        (markers if name in of_markers or values.isna().any() else covariates).extend(terms)

    cox = LandmarkSurvivalPredictor(
        markers,
        covariates=covariates or None,
        process=CarryForward(),
        horizon=study.evaluator.horizon,
        cause=study.evaluator.cause,
        **first.settings,
    )
    if get_config()["enable_metadata_routing"]:
        cox.set_fit_request(sample_weight=True)
    steps = [clone(step) for step in first.steps]
    if labels:
        steps.append(FunctionTransformer(with_indicators, kw_args={"labels": labels}))
    return make_pipeline(*steps, cox) if steps else cox


def with_indicators(X: Any, labels: Mapping[Hashable, Any]) -> pd.DataFrame:
    """Add a column of 0 and 1 for each label, which keeps the gaps. A rare label then counts as the commonest."""
    frame = as_frame(X)
    columns = {name: get_column(frame, name) for name in frame.columns}
    for name, own in labels.items():
        values = columns[name]
        columns |= {
            _indicator(name, label): values.isin([label]).astype(float).mask(values.isna()) for label in own
        }
    return pd.DataFrame(columns)


def _indicator(name: Hashable, label: Any) -> Hashable:
    return f"{name} is {label}"
