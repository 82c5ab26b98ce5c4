"""The validation of a `MultiStatePredictor`'s states and counts."""

from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import FloatArray, sum_by_group
from visitwise._numerics.evaluation.censoring import Window
from visitwise._numerics.evaluation.scores import Estimate, weighted_mean
from visitwise._report.study import Study
from visitwise.survival._prediction.predictor import Keys, Predictor
from visitwise.survival.states._forecasts import follow
from visitwise.survival.states._hazard import StateHazard
from visitwise.survival.states._paths import COUNTED, StateColumns, final_label
from visitwise.survival.states._scores import Course

COLUMNS = [
    "n_observed",
    "predicted",
    "observed",
    "observed_se",
    "score",
    "score_se",
    "reference",
    "difference_se",
]
ALL_STATES = "all states"


def predict_paths(
    model: Any, X: Any, y: Any, landmarks: FloatArray, horizon: float, keys: Keys
) -> tuple[StateHazard, pd.DataFrame] | None:
    """Give a model of states, with each state's probability and the count by landmark and id; None for any other."""
    predictor = Predictor.unwrap(model)
    record = predictor.record
    if record is None or record.corrections or not isinstance(record.hazard, StateHazard):
        return None
    cohort, frames = predictor.read(X, y, keys), {}
    for landmark in landmarks.tolist():
        history = cohort.history(landmark)
        found = follow(predictor, predictor.query(history), horizon)
        values = np.c_[found.probability[:, 0], found.events]
        frames[landmark] = pd.DataFrame(values, history.ids, [*record.hazard.states, (COUNTED,)])
    return record.hazard, pd.concat(frames)


def state_table(study: Study, folds: list[tuple[StateHazard, pd.DataFrame]]) -> pd.DataFrame:
    """Set the pooled predictions against what happened, by landmark and outcome.

    The reference gives everyone the observed mean of those who share their state at the landmark.
    """
    rows: dict[tuple[float, Any], dict[str, Any]] = {}
    if folds:
        labels = tuple(dict.fromkeys(label for hazard, _ in folds for label in hazard.paths.labels))
        paths = StateColumns(folds[0][0].paths.state_col, folds[0][0].paths.count_col, labels)
        finals = np.unique(np.concatenate([hazard.finals for hazard, _ in folds]))
        states = [*labels, *map(final_label, finals.tolist())]
        pooled = pd.concat([frame for _, frame in folds]).reindex(columns=[*states, (COUNTED,)]).fillna(0)
    for landmark in study.landmarks.tolist() if folds else ():
        window = study.evaluator.window(landmark)
        if not window.followed:
            continue
        course = Course.of(study.cohort, paths, finals, window)
        predicted = (
            pooled.loc[landmark].loc[study.evaluator.ids[study.evaluator.at_risk(landmark)]].to_numpy()
        )
        observed = np.c_[course.last, course.events]
        weights = window.weights()
        sums = sum_by_group(np.c_[observed * weights[:, None], weights], course.first, len(labels))
        reference = (sums[:, :-1] / np.maximum(sums[:, -1:], 1e-300))[course.first]
        columns = list(zip(observed.T, predicted.T, reference.T, strict=True))
        if paths.state_col is not None:
            both = [course.state_brier(window, own[:, :-1]) for own in (predicted, reference)]
            rows[landmark, ALL_STATES] = {"n_observed": np.sum(weights > 0), **_scores(*both)}
            rows |= {
                (landmark, state): _row(window, *own) for state, own in zip(states, columns, strict=False)
            }
        if paths.count_col is not None:
            rows[landmark, COUNTED] = _row(window, *columns[-1])
    # Levels in the order of the rows keep the codes sorted.
    codes, levels = zip(
        *(pd.factorize(pd.Index([key[k] for key in rows], object)) for k in (0, 1)), strict=True
    )
    index = pd.MultiIndex(levels, codes, names=["landmark", "outcome"])
    return pd.DataFrame(list(rows.values()), index, COLUMNS)


def _row(
    window: Window, observed: FloatArray, predicted: FloatArray, reference: FloatArray
) -> dict[str, Any]:
    mean = weighted_mean(window, observed)
    return {
        "n_observed": np.count_nonzero(observed * window.weights()),
        "predicted": np.average(predicted, weights=window.sample_weight),
        "observed": mean.value,
        "observed_se": mean.se,
        **_scores(*(weighted_mean(window, (observed - own) ** 2) for own in (predicted, reference))),
    }


def _scores(model: Estimate, reference: Estimate) -> dict[str, Any]:
    difference = Estimate(model.value - reference.value, model.influence - reference.influence)
    return {
        "score": model.value,
        "score_se": model.se,
        "reference": reference.value,
        "difference_se": difference.se,
    }
