"""The subjects and windows of a validation, and the scores of all of them or of a subgroup."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch

from visitwise._base.results import normal_quantile
from visitwise._base.unwrap import innermost, own_setting
from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._numerics.compiled.workers import collect_warnings
from visitwise._tables import messages
from visitwise._tables.columns import as_frame
from visitwise.metrics._brier_and_auc import subject_outcomes
from visitwise.metrics._calibration import NUMBERS, landmark_calibration
from visitwise.metrics._compare import BASELINE, in_this_order, score_table
from visitwise.metrics._evaluator import LandmarkEvaluator
from visitwise.metrics._thresholds import landmark_thresholds
from visitwise.survival._data.cohort import Cohort, read_landmarks
from visitwise.survival._prediction.predictor import Keys
from visitwise.survival._recalibrated import RecalibratedPredictor

MODEL = "model"
METRICS = ("brier", "auc")
Z = normal_quantile(0.95)


def setting(estimator: Any, name: str, default: Any = None) -> Any:
    """Give a predictor's setting, also through a recalibration that is not fitted yet."""
    while isinstance(final := innermost(estimator), RecalibratedPredictor):
        estimator = final.estimator
    return own_setting(estimator, name, default)


@dataclass(frozen=True)
class Performance:
    """How the models do on some subjects.

    `curves` has each landmark's whole calibration. `unshown` says why a landmark, or "mean", has no place on the page.
    `shown` has the other landmarks' scores and their mean, with differences from the main model.
    """

    scores: pd.DataFrame
    calibration: pd.DataFrame
    curves: dict[float, Bunch]
    unshown: dict[Any, str]
    shown: pd.DataFrame
    warnings: list[Warning]


@dataclass(frozen=True)
class Study:
    """Who is scored, and in which windows. `outcomes` has the subjects who count: with weight, and ever at risk."""

    cohort: Cohort
    y: Any
    sample_weight: Any
    landmarks: FloatArray
    evaluator: LandmarkEvaluator
    outcomes: pd.DataFrame
    min_count: int

    @classmethod
    def read(
        cls, estimator: Any, X: Any, y: Any, landmarks: Any, horizon: Any, sample_weight: Any, min_count: int
    ) -> "Study":
        """Read the table as the estimator would, with its keys, entry and cause."""
        columns = as_frame(X).columns
        id_col, time_col = (
            own if (own := setting(estimator, f"{usual}_col", usual)) in columns else usual
            for usual in ("id", "time")
        )
        if (
            isinstance(estimator, Pipeline)
            and hasattr(X, "columns")
            and not {id_col, time_col} <= set(columns)
        ):
            raise ValueError(
                "X needs its key columns under the predictor's names for them, or as 'id' and 'time'; it has "
                f"{messages.some(columns, 8)}. Rename them before the Pipeline, or set the predictor's id_col and "
                "time_col."
            )
        entry = setting(estimator, "entry")
        cohort = Cohort.read(
            X, y, id_col, time_col, estimator=estimator, entry=entry, sample_weight=sample_weight
        )
        horizon = setting(estimator, "horizon") if horizon is None else horizon
        evaluator = LandmarkEvaluator.of_cohort(cohort, horizon, setting(estimator, "cause"), None)
        outcomes = subject_outcomes(X, y, entry=entry, id_col=cohort.table.ids.name, time_col=cohort.time_col)
        outcomes["entry"] = cohort.entry  # a first known state may come after the first row
        counts = (cohort.outcomes.time > cohort.entry) & (cohort.weights is None or cohort.weights > 0)
        times = np.sort(read_landmarks(landmarks, cohort.table.unit))
        return cls(cohort, y, sample_weight, times, evaluator, outcomes[counts], min_count)

    @property
    def keys(self) -> Keys:
        """The id and time columns of X."""
        return self.cohort.table.ids.name, self.cohort.time_col

    @property
    def counted(self) -> BoolArray:
        """Mark the cohort's subjects who count."""
        return self.cohort.table.ids.isin(self.outcomes.index)

    def among(self, members: BoolArray) -> "Study":
        """Score some of the cohort's subjects alone."""
        outcomes = self.outcomes[members[self.counted]]
        return replace(self, evaluator=self.evaluator.among(members), outcomes=outcomes)

    def scores(self, risks: Mapping[Any, pd.DataFrame], reference: Hashable = BASELINE) -> pd.DataFrame:
        """Give `compare_landmark_risks`'s table for each metric."""
        tables = [score_table(risks, self.evaluator, self.landmarks, name, reference, Z) for name in METRICS]
        levels = [METRICS, [*self.landmarks.tolist(), "mean"], [BASELINE, *risks]]
        table = pd.concat(tables).set_axis(in_this_order(levels, ["metric", "landmark", "model"]))
        if self.cohort.table.unit:
            table.attrs["units"] = {"landmark": self.cohort.table.unit}
        return table

    def thresholds(self, risks: pd.DataFrame, landmark: float, thresholds: Any) -> pd.DataFrame:
        """Give `landmark_thresholds`'s table. Its warning of too few events is the page's to give."""
        with collect_warnings():
            return landmark_thresholds(**self._at(landmark, risks), thresholds=thresholds)

    def performance(self, risks: Mapping[Any, pd.DataFrame]) -> Performance:
        """Score all the models, and calibrate the main one."""
        rows, curves, warnings = {}, {}, []
        unshown: dict[Any, str] = {}
        cause = self.evaluator.cause
        others = set(self.cohort.outcomes.code.tolist()) - {0, cause}
        for landmark in self.landmarks.tolist():
            window = self.evaluator.window(landmark)
            counts = {
                "n_at_risk": len(window),
                "n_events": int(window.cases(cause).sum()),
                "n_competing": sum(int(window.cases(other).sum()) for other in others),
            }
            with collect_warnings() as caught:
                curves[landmark] = landmark_calibration(**self._at(landmark, risks[MODEL]))
            rows[landmark] = counts | {name: curves[landmark][name] for name in NUMBERS}
            if reason := self._too_few(counts["n_at_risk"], counts["n_events"], curves[landmark].observed):
                unshown[landmark] = reason
            else:
                warnings += caught
        enough = np.array([landmark for landmark in rows if landmark not in unshown])
        shown = replace(self, landmarks=enough).scores(risks, MODEL) if len(enough) else pd.DataFrame()
        if shown.empty:
            unshown["mean"] = "Too few events"
        calibration = pd.DataFrame.from_dict(rows, orient="index").rename_axis("landmark")
        return Performance(self.scores(risks), calibration, curves, unshown, shown, warnings)

    def _too_few(self, n_at_risk: int, n_events: int, observed: float) -> str:
        fewest = max(self.min_count, 1)
        if n_events < fewest:
            return "Too few events"
        if n_at_risk - n_events < fewest or np.isnan(observed):
            return "Too few followed without the event"
        return ""

    def _at(self, landmark: float, risks: pd.DataFrame) -> dict[str, Any]:
        ids, weights = self.outcomes.index, self.cohort.weights
        return {
            "outcomes": self.outcomes,
            "risk": risks[landmark].loc[ids],
            "landmark": landmark,
            "horizon": self.evaluator.horizon,
            "cause": self.evaluator.cause,
            "sample_weight": None if weights is None else weights[self.counted],
        }
