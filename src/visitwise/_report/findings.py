"""Run a validation, and keep all that its page needs: no id, and nothing for each subject."""

import platform
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from importlib import metadata
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._report.fits import SEED, Fitter, Fold
from visitwise._report.last_values import COX, Inputs, cox_of_last_values
from visitwise._report.masking import Mask, without_numbers
from visitwise._report.model import Description, chosen_settings, folds_in_words, written
from visitwise._report.states import state_table
from visitwise._report.study import MODEL, Performance, Study
from visitwise._report.subjects import cohort_table
from visitwise._tables import messages
from visitwise._tables.columns import as_series
from visitwise._tables.units import units_of
from visitwise.model_selection._out_of_fold import subject_splits
from visitwise.survival._prediction.predictor import Predictor
from visitwise.survival._shift.check_data import check_data
from visitwise.survival._shift.problems import warn_about

_ROUND_RISKS = np.array([0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7])
_N_THRESHOLDS, _CURVE_POINTS, _N_BARS = 4, 40, 20
# A page of more figures would not be read. The tables have every landmark.
_MOST_DRAWN = 6
_PACKAGES = ["visitwise", "numpy", "scipy", "pandas", "scikit-learn", "scikit-survival", "lightgbm", "numba"]


class Fits(NamedTuple):
    """Each model's risks, the main one's folds and its fit to all subjects, and any table of `check_data`."""

    risks: dict[Any, pd.DataFrame]
    folds: list[Fold]
    inputs: list[Inputs]
    fitted: Any
    checks: pd.DataFrame | None
    cox: Any


def run_fits(fitter: Fitter, models: Mapping[Any, Any], cv: Any, groups: Any) -> Fits:
    """Get the risks of the main model, of the Cox model, and of the others."""
    study, estimator, prefit = fitter.study, models[MODEL], isinstance(cv, str)
    with fitter.noting(MODEL):
        splits = None if prefit else subject_splits(study.cohort, study.y, cv, groups)
        checks = _check(estimator, study) if prefit else None
    folds = fitter.folds(MODEL, estimator, splits, main=True)
    inputs = [fold.inputs for fold in folds if fold.inputs is not None]
    risks, cox = {MODEL: fitter.pooled(folds)}, None
    try:
        cox = cox_of_last_values(study, inputs)
        # It has no earlier fit, so it is cross-validated in any case.
        n_folds = 5 if groups is None else min(5, as_series(groups).nunique())
        own_splits = splits or subject_splits(study.cohort, study.y, n_folds, groups)
        risks[COX] = fitter.pooled(fitter.folds(COX, cox, own_splits))
    except (ValueError, TypeError, MemoryError) as error:
        fitter.warnings.append(
            (COX, UserWarning(f"The Cox model is left out, as it could not be fitted: {error}"))
        )
    for name, other in models.items():
        if name != MODEL:
            risks[name] = fitter.pooled(fitter.folds(name, other, splits))
    fitted = estimator if prefit else None
    if not prefit and any(own.has_coefficients for own in inputs):
        fitted = fitter.on_everyone(MODEL, estimator)
    return Fits(risks, folds, inputs, fitted, checks, cox)


def _check(estimator: Any, study: Study) -> pd.DataFrame | None:
    predictor = Predictor.unwrap(estimator)
    if predictor.record is None or predictor.record.summary is None:
        messages.warn("The model keeps no summaries of its training table, so the new one was not checked.")
        return None
    predictor.final._warn_if_split(study.cohort.table, study.cohort.outcomes.time)
    checks = check_data(estimator, study.cohort.X)
    warn_about(checks.loc[checks["problem"] != "", "problem"].to_dict())
    return checks


class Drawn(NamedTuple):
    """A landmark's histogram of the risks, and its table for a decision curve."""

    counts: IntArray
    edges: FloatArray
    decisions: pd.DataFrame


@dataclass(frozen=True)
class Findings:
    """The tables of a report, with exact counts."""

    title: str
    mask: Mask
    horizon: float
    cause: int
    units: dict[Hashable, str]
    weighted: bool
    prefit: bool
    n_left_out: int
    cohort: pd.DataFrame
    model: Description
    columns: dict[str, list[Hashable]]
    chosen: dict[str, dict[str, str]]
    importance: pd.DataFrame | None
    overall: Performance
    thresholds: pd.DataFrame
    n_flagged: pd.Series
    drawn: dict[float, Drawn]
    subgroups: dict[tuple[Hashable, Any], Performance]
    states: pd.DataFrame
    checks: pd.DataFrame | None
    warnings: pd.DataFrame
    methods: dict[str, str]


def gather(
    fitter: Fitter,
    fits: Fits,
    estimator: Any,
    *,
    cv: Any,
    members: Mapping[tuple[Hashable, Any], BoolArray],
    thresholds: FloatArray | None,
    title: str,
) -> tuple[Findings, pd.DataFrame]:
    """Score the risks. Also give the warnings as they came, with their ids."""
    study, risks, mask = fitter.study, fits.risks[MODEL], Mask(fitter.study.min_count)
    overall = study.performance(fits.risks)
    subgroups = {key: study.among(own).performance(fits.risks) for key, own in members.items()}
    landmarks = study.landmarks.tolist()
    at_risk = {s: risks[s].to_numpy()[study.evaluator.at_risk(s)] for s in landmarks}
    if thresholds is None:
        thresholds = _round_risks_near(overall.calibration["observed"].dropna())
    by_threshold = pd.concat(
        {s: study.thresholds(risks, s, thresholds) for s in landmarks}, names=["landmark"]
    )
    n_flagged = [(at_risk[s] >= threshold).sum() for s, threshold in by_threshold.index]
    shown = [s for s in landmarks if s not in overall.unshown]
    drawn = [
        shown[k] for k in np.linspace(0, len(shown) - 1, min(len(shown), _MOST_DRAWN)).round().astype(int)
    ]

    inputs = fits.inputs
    markers = list(dict.fromkeys(name for own in inputs for name in own.markers))
    others = list(dict.fromkeys(name for own in inputs for name in own.columns if name not in markers))
    described = [*(name for own in inputs for name in own.of_user), *(name for name, _ in members)]
    importances = [fold.importance for fold in fits.folds if fold.importance is not None]

    warnings = _each_once(fitter.warnings, {"calibration": overall} | _named(subgroups))
    ids = set(map(str, study.cohort.table.ids))

    def safe(texts: pd.Series) -> list[str]:
        return [mask.message(text, ids) for text in texts]

    findings = Findings(
        title=title,
        mask=mask,
        horizon=study.evaluator.horizon,
        cause=study.evaluator.cause,
        units=units_of(study.cohort.X) | {study.keys[1]: study.cohort.table.unit or ""},
        weighted=study.sample_weight is not None,
        prefit=isinstance(cv, str),
        n_left_out=int((~study.counted).sum()),
        cohort=cohort_table(study, list(dict.fromkeys(described))),
        model=Description.of(estimator, fits.fitted, study.landmarks, study.evaluator.horizon),
        columns={"Markers": markers, "Other columns" if markers else "Columns": others},
        chosen=_choices(fits, prefit=isinstance(cv, str)),
        importance=pd.concat(importances, axis=1).fillna(0) if importances else None,
        overall=overall,
        thresholds=by_threshold,
        n_flagged=pd.Series(n_flagged, index=by_threshold.index),
        drawn={s: _draw(study, risks, s, at_risk[s]) for s in drawn},
        subgroups=subgroups,
        states=state_table(study, [fold.paths for fold in fits.folds if fold.paths]),
        checks=None if fits.checks is None else fits.checks.assign(problem=safe(fits.checks["problem"])),
        warnings=warnings.assign(message=safe(warnings["message"])),
        methods=_methods(study, fits, cv),
    )
    return findings, warnings


def _round_risks_near(observed: pd.Series) -> FloatArray:
    distance = np.abs(np.log(_ROUND_RISKS / (observed.median() if len(observed) else 0.1)))
    return np.sort(_ROUND_RISKS[np.argsort(distance)[:_N_THRESHOLDS]])


def _draw(study: Study, risks: pd.DataFrame, landmark: float, at_risk: FloatArray) -> Drawn:
    # The curve ends while enough subjects are still flagged.
    ordered = np.sort(at_risk)
    top = min(ordered[-max(study.min_count, len(ordered) // 50, 1)], 0.95)
    decisions = study.thresholds(risks, landmark, np.linspace(0, top, _CURVE_POINTS + 1)[1:])
    counts, edges = np.histogram(at_risk, _N_BARS, (0, float(f"{ordered[-1] * 1.05:.2g}") or 1))
    return Drawn(counts, edges, decisions)


def _named(subgroups: Mapping[tuple[Hashable, Any], Performance]) -> dict[str, Performance]:
    return {f"calibration where {name} is {level}": own for (name, level), own in subgroups.items()}


def _each_once(of_fits: list[tuple[Any, Warning]], scored: Mapping[str, Performance]) -> pd.DataFrame:
    """List the warnings. Those of the fits that differ in their numbers alone are one, as the first fold gave it."""
    found: dict[str, tuple[Warning, dict[str, None]]] = {}
    keyed = [(without_numbers(str(warning)), name, warning) for name, warning in of_fits]
    keyed += [(str(warning), name, warning) for name, own in scored.items() for warning in own.warnings]
    for key, name, warning in keyed:
        found.setdefault(key, (warning, {}))[1][str(name)] = None
    rows = [("; ".join(names), type(warning).__name__, str(warning)) for warning, names in found.values()]
    return pd.DataFrame(rows, columns=["source", "category", "message"])


def _choices(fits: Fits, *, prefit: bool) -> dict[str, dict[str, str]]:
    choices = {} if prefit else {f"Fold {k}": fold.chosen for k, fold in enumerate(fits.folds, 1)}
    choices["The fitted model" if prefit else "All subjects"] = chosen_settings(fits.fitted)
    return {name: own for name, own in choices.items() if own}


def _methods(study: Study, fits: Fits, cv: Any) -> dict[str, str]:
    methods = {}
    if not isinstance(cv, str):
        splitter = (
            f"SubjectKFold({cv or 5})" if cv is None or isinstance(cv, Integral) else folds_in_words(cv)
        )
        methods["Folds"] = f"{len(fits.folds)}, of whole subjects, by {splitter}"
        sizes = [fold.risks.index.isin(study.outcomes.index).sum() for fold in fits.folds]
        methods["Subjects in each fold"] = "; ".join(Mask(study.min_count).parts(sizes)[0])
        is_random = getattr(cv, "shuffle", hasattr(cv, "random_state"))
        methods["Seed of the folds"] = written(cv.random_state) if is_random else "None is needed"
    if COX in fits.risks:
        methods[COX] = written(fits.cox.steps[-1][1] if hasattr(fits.cox, "steps") else fits.cox)
    if any(fold.importance is not None for fold in fits.folds):
        methods["Seed of the importances"] = str(SEED)
    versions = [f"{name} {metadata.version(name)}" for name in _PACKAGES]
    return methods | {"Versions": ", ".join([f"Python {platform.python_version()}", *versions])}
