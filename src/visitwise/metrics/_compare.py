"""Paired comparisons of models' risks for the same subjects."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from visitwise._base.results import normal_quantile
from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.evaluation.scores import Estimate, observed_incidence
from visitwise._tables import messages
from visitwise._tables.columns import get_column
from visitwise._tables.formula import Terms
from visitwise._tables.messages import check_option
from visitwise.metrics._evaluator import LandmarkEvaluator
from visitwise.metrics._scorer import METRICS, Metric
from visitwise.survival._data.cohort import Cohort, read_landmarks
from visitwise.survival._prediction.landmark_mean import mean_over_landmarks, warn_undefined
from visitwise.survival._prediction.provenance import check_window

BASELINE = "Kaplan-Meier"
METRICS_WITH_ERRORS = ("brier", "brier_skill", "auc")


def compare_landmark_risks(
    risks: Mapping[str, pd.DataFrame] | pd.DataFrame,
    X: Any,
    y: Any,
    *,
    horizon: float,
    metric: str = "brier",
    reference: str = BASELINE,
    level: float = 0.95,
    cause: int | None = None,
    by: Hashable | None = None,
    entry: Any = None,
    sample_weight: Any = None,
    censoring_formula: Terms = None,
    id_col: Hashable = "id",
    time_col: Hashable = "time",
) -> pd.DataFrame:
    """Score models on the same subjects, with intervals for each score and its difference from a reference.

    The standard errors take the risks as given: they cover the sampling of the scored subjects and the censoring
    weights, and not how the models would change with other training data.

    Parameters
    ----------
    risks : dict of DataFrame, or DataFrame
        Each model's risks by id, with a column for each landmark, as `cross_val_predict_risk` gives them.
        A baseline named "Kaplan-Meier" is added, which gives all who are at risk their observed incidence.
    X, y : array-like
        The visit table and the outcomes.
    horizon : float
        The horizon of the risks.
    metric : {"brier", "brier_skill", "auc"}, default="brier"
        The score; it is not negated.
    reference : str, default="Kaplan-Meier"
        The model whose score is subtracted from the others'.
    level : float, default=0.95
        The coverage of the intervals.
    by : str or int, optional
        A column of `X` that is constant within subjects, such as sex or centre. Each of its levels is scored
        alone, with its own baseline and censoring weights, and is the first level of the result's index.
    entry : float or str, optional
        A time, or a column of `X` that holds each subject's, before which nobody is at risk. Give the predictor's.
    sample_weight : array-like of shape (n_rows,), optional
        Each subject's sampling weight, repeated on their rows.
    cause, censoring_formula, id_col, time_col
        As in `landmark_brier_score`.

    Returns
    -------
    DataFrame
        Indexed by landmark and model, with ``score, se, ci_low, ci_high, difference, difference_se,
        difference_low, difference_high, p_value``. The last landmark, ``"mean"``, is the mean over the
        others; its standard errors allow for subjects who count at several.

    Examples
    --------
    >>> from scipy.special import expit
    >>> from visitwise.datasets import load_pbc
    >>> from visitwise.metrics import compare_landmark_risks
    >>> X, y = load_pbc(return_X_y=True)
    >>> last = X[X["time"] <= 2].groupby("id")["log_bili"].last()
    >>> risks = {"bilirubin": expit(-2.5 + 1.2 * last).to_frame(name=2)}
    >>> compare_landmark_risks(risks, X, y, horizon=3).loc[2, ["score", "se", "difference"]].round(3)
                  score     se  difference
    model
    Kaplan-Meier  0.187  0.013         NaN
    bilirubin     0.126  0.013      -0.062
    """
    cohort = Cohort.read(X, y, id_col, time_col, entry=entry, sample_weight=sample_weight)
    return compare_in(cohort, risks, horizon, metric, reference, level, cause, by, censoring_formula)


def compare_in(
    cohort: Cohort,
    risks: Any,
    horizon: Any,
    metric: str,
    reference: str,
    level: float,
    cause: Any,
    by: Hashable | None,
    censoring_formula: Terms,
) -> pd.DataFrame:
    """Serve `compare_landmark_risks`, on a cohort that is read already."""
    check_option("metric", metric, METRICS_WITH_ERRORS)
    quantile = normal_quantile(level)
    frames, landmarks = _read_risks(risks, cohort.table.unit)
    models = [BASELINE, *frames]
    check_option("reference", reference, models)
    evaluator = LandmarkEvaluator.of_cohort(cohort, horizon, cause, censoring_formula)
    rule = METRICS[metric]
    for name, frame in frames.items():
        check_window(frame, f"risks[{name!r}]", landmarks, evaluator.horizon, evaluator.cause)

    levels: list[Any] = [[*landmarks.tolist(), "mean"], models]
    names: list[Hashable] = ["landmark", "model"]
    subjects = [evaluator]
    if by is not None:
        group, labels = _read_groups(by, cohort)
        subjects = [evaluator.among(group == k) for k in range(len(labels))]
        levels, names = [labels, *levels], [by, *names]
    table = pd.concat([score_table(frames, own, landmarks, metric, reference, quantile) for own in subjects])

    # The baseline has a score wherever any model has one.
    baseline = table["score"].to_numpy().reshape(len(subjects), -1, len(models))[:, :-1, 0]
    if by is None or np.isnan(baseline).all():
        mean_over_landmarks(baseline[0], landmarks, rule.label)  # for its warning or its error
    else:
        for label, own in zip(labels.tolist(), baseline, strict=True):
            warn_undefined(own, landmarks, f"{rule.label} where {by!r} is {label!r}")
    if cohort.table.unit:
        table.attrs["units"] = {"landmark": cohort.table.unit}
    return table.set_axis(in_this_order(levels, names))


def score_table(
    frames: Mapping[Any, pd.DataFrame],
    evaluator: LandmarkEvaluator,
    landmarks: FloatArray,
    metric: str,
    reference: Any,
    quantile: float,
) -> pd.DataFrame:
    """Give a row for each landmark and model, the baseline first, and then for their means."""
    scored = _score_landmarks(frames, evaluator, METRICS[metric], landmarks)
    return pd.DataFrame([row for own in scored for row in _contrast(own, reference, quantile, metric)])


def in_this_order(levels: list[Any], names: list[Hashable]) -> pd.MultiIndex:
    """Index all combinations. Levels in the rows' order count as sorted, though they mix times and a word."""
    shape = [len(level) for level in levels]
    return pd.MultiIndex(levels, np.unravel_index(np.arange(np.prod(shape)), shape), names=names)


def _read_groups(by: Hashable, cohort: Cohort) -> tuple[IntArray, pd.Index]:
    """Give each subject's position among the sorted levels of a column, and those levels."""
    if not isinstance(by, Hashable):
        raise TypeError(
            f"by must be the name of one column of X; got a {type(by).__name__}. Add the groups to X."
        )
    table, (codes, levels) = cohort.table, pd.factorize(get_column(cohort.frame, by, "by"), sort=True)
    subject = table.subject[table.user_rows]
    if (codes < 0).any():
        raise ValueError(
            f"Column {by!r}, which by names, is missing (NaN) in {messages.rows(table.ids[subject[codes < 0]])}. "
            "Fill it in, or give those subjects a level of their own."
        )
    group, differing = table.by_subject(codes)
    if len(differing):
        raise ValueError(
            f"Column {by!r}, which by names, differs between the rows of "
            f"{messages.subjects(differing)}. Repeat one value, such as the first, on all of a "
            "subject's rows."
        )
    return group, pd.Index(levels.tolist())


def _score_landmarks(
    frames: Mapping[Any, pd.DataFrame], evaluator: LandmarkEvaluator, metric: Metric, landmarks: FloatArray
) -> Iterator[dict[str, Estimate]]:
    """Score the models at each landmark, and last give their means over the landmarks that have a score."""
    # Each subject's influence on the mean is the mean of their influences, zero where they are not at risk.
    values, totals = [], np.zeros((1 + len(frames), len(evaluator.ids)))
    counted = np.zeros(len(evaluator.ids), dtype=bool)
    for landmark in landmarks.tolist():
        estimates = _score_models(frames, evaluator, metric, landmark)
        yield estimates
        if not np.isnan(estimates[BASELINE].value):
            followed = evaluator.at_risk(landmark)
            values.append([estimate.value for estimate in estimates.values()])
            totals[:, followed] += [estimate.influence for estimate in estimates.values()]
            counted |= followed
    if not values:
        yield dict.fromkeys(estimates, Estimate.undefined(0))
        return
    means = map(Estimate, np.mean(values, axis=0), totals[:, counted] / len(values))
    yield dict(zip(estimates, means, strict=True))


def _interval(estimate: Estimate, quantile: float, metric: str) -> tuple[float, float]:
    """Give a normal interval on a scale without bounds: logits, or for the skill log(1 − skill)."""
    score = estimate.value
    slope = 1 - score if metric == "brier_skill" else score * (1 - score)
    if not slope > 1e-12:  # a score on its bound has no spread to measure
        return np.nan, np.nan
    margin = quantile * estimate.se / slope
    if metric == "brier_skill":
        return 1 - slope * np.exp(margin), 1 - slope * np.exp(-margin)
    return special.expit(special.logit(score) - margin), special.expit(special.logit(score) + margin)


def _read_risks(risks: Any, unit: str | None) -> tuple[dict[str, pd.DataFrame], FloatArray]:
    frames = dict(risks) if isinstance(risks, Mapping) else {"model": risks}
    if not frames or not all(isinstance(frame, pd.DataFrame) for frame in frames.values()):
        raise TypeError(
            "risks must map each model's name to a frame indexed by id, with a column for each landmark, "
            "as cross_val_predict_risk gives. For a Series, use risk.to_frame(name=landmark)."
        )
    if BASELINE in frames:
        raise ValueError(f"The name {BASELINE!r} is the added baseline's. Give that model another name.")
    frames = {
        name: frame.set_axis(read_landmarks(frame.columns, unit), axis=1) for name, frame in frames.items()
    }
    first, *others = frames
    for name in others:
        if set(frames[name].columns) != set(frames[first].columns):
            raise ValueError(
                f"{name!r} has risks at the landmarks {messages.some(frames[name].columns, 10)}, and "
                f"{first!r} at {messages.some(frames[first].columns, 10)}. Give all the same landmarks."
            )
    return frames, frames[first].columns.to_numpy()


def _score_models(
    frames: Mapping[Any, pd.DataFrame], evaluator: LandmarkEvaluator, metric: Metric, landmark: float
) -> dict[str, Estimate]:
    window = evaluator.window(landmark)
    risks = {BASELINE: np.full(len(window), observed_incidence(window, evaluator.cause))}
    for name, frame in frames.items():
        risks[name] = evaluator.align(frame[landmark], landmark, f"risks[{name!r}]")
        if metric.probabilities:
            evaluator.check_probabilities(risks[name], landmark)
    return {name: metric.function(window, risk, evaluator.cause) for name, risk in risks.items()}


def _contrast(
    estimates: dict[str, Estimate], reference: str, quantile: float, metric: str
) -> Iterator[dict[str, float]]:
    base = estimates[reference]
    for name, estimate in estimates.items():
        low, high = _interval(estimate, quantile, metric)
        gap = Estimate(estimate.value - base.value, estimate.influence - base.influence)
        gap = Estimate.undefined(0) if name == reference else gap
        yield {
            "score": estimate.value,
            "se": estimate.se,
            "ci_low": low,
            "ci_high": high,
            "difference": gap.value,
            "difference_se": gap.se,
            "difference_low": gap.value - quantile * gap.se,
            "difference_high": gap.value + quantile * gap.se,
            "p_value": 2 * special.ndtr(-abs(gap.value) / gap.se) if gap.se > 1e-12 else np.nan,
        }
