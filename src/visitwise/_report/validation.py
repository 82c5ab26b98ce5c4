"""The public function, and its result."""

import html
from collections.abc import Hashable, Mapping
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import check_scalar

from visitwise._base.unwrap import innermost
from visitwise._report.findings import Findings, gather, run_fits
from visitwise._report.fits import Fitter, progress_bars
from visitwise._report.last_values import COX
from visitwise._report.masking import without_numbers
from visitwise._report.page import render
from visitwise._report.sentences import summary
from visitwise._report.study import MODEL, Performance, Study, Z, setting
from visitwise._report.subjects import read_subgroups
from visitwise._tables import messages
from visitwise.metrics._compare import BASELINE
from visitwise.metrics._thresholds import read_thresholds
from visitwise.survival._prediction.predictor import Predictor

_SUBGROUP_INDEX = ["by", "level", "metric", "landmark", "model"]


class ValidationReport:
    """The result of `validation_report`. It prints as its summary, and a notebook shows its page.

    The frames are for the analyst, and are not masked. Only the page is made to be shared.

    Parameters
    ----------
    findings, warnings, risks
        What `validation_report` found. Only that function makes a report.

    Attributes
    ----------
    cohort : DataFrame
        By column of `X` and statistic, for all subjects and for each outcome. It describes each subject's first value.
    scores : DataFrame
        By metric ("brier" or "auc"), landmark and model, with the columns of `compare_landmark_risks`. The
        differences are from Kaplan-Meier's. The estimator is called "model".
    calibration : DataFrame
        By landmark: ``n_at_risk, n_events, n_competing``, and the estimator's numbers from `landmark_calibration`.
    thresholds : DataFrame
        By landmark and threshold: the estimator's table from `landmark_thresholds`.
    subgroups : DataFrame
        `scores` for each column of `by` and each level. The estimator's calibration is there as further metrics:
        "predicted", "observed", "intercept" and "slope". ``n_at_risk`` and ``n_events`` stand beside each score.
    states : DataFrame
        For a `MultiStatePredictor`, by landmark and outcome: each state, "all states" or "count". It has the mean
        ``predicted`` and ``observed``, the Brier ``score`` or squared error, and that of a ``reference`` which knows
        only the state at the landmark, with standard errors. ``n_observed`` counts the subjects with the outcome.
    warnings : DataFrame
        Each warning once: its ``source``, ``category`` and ``message``.
    risks : dict of DataFrame
        Each model's out-of-fold risks, as from `cross_val_predict_risk`.

    Examples
    --------
    >>> from visitwise import LandmarkSurvivalPredictor, validation_report
    >>> from visitwise.datasets import load_pbc
    >>> X, y = load_pbc(return_X_y=True)
    >>> report = validation_report(LandmarkSurvivalPredictor(["log_bili"], horizon=2), X, y, landmarks=[2, 5], cv=3)
    >>> report.calibration["n_at_risk"].tolist()
    [278, 202]
    """

    def __init__(self, findings: Findings, warnings: pd.DataFrame, risks: dict[Any, pd.DataFrame]) -> None:
        self._findings = findings
        self.cohort = findings.cohort.copy()
        self.scores = findings.overall.scores.copy()
        self.calibration = findings.overall.calibration.copy()
        self.thresholds = findings.thresholds.copy()
        self.subgroups = _subgroup_table(findings.subgroups, self.scores.columns)
        self.states = findings.states.copy()
        self.warnings = warnings
        self.risks = risks

    def to_html(self, path: str | PathLike[str] | None = None) -> str | None:
        """Write the page: one file, with no script and no need of a network. It needs the ``plot`` extra.

        Parameters
        ----------
        path : str or path, optional
            Where to write it.

        Returns
        -------
        str or None
            The page, if there is no `path`.
        """
        page = render(self._findings)
        if path is None:
            return page
        Path(path).write_text(page, encoding="utf-8", errors="replace")
        return None

    def __repr__(self) -> str:
        return "\n".join(summary(self._findings))

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles and the notebook's apart.
        page = html.escape(render(self._findings))
        return f'<iframe title="Validation report" srcdoc="{page}" style="width:100%;height:80vh;border:0"></iframe>'


def validation_report(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    landmarks: Any,
    horizon: float | None = None,
    cv: Any = 5,
    groups: Any = None,
    by: Any = None,
    compare: Mapping[Any, Any] | None = None,
    thresholds: Any = None,
    sample_weight: Any = None,
    min_count: int = 5,
    title: str | None = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> ValidationReport:
    """Validate a predictor, for a page that a journal and a clinical team can read.

    It is compared with Kaplan-Meier and with a Cox model of its columns' last values. Each model is fitted once for
    each fold. A predictor with coefficients is also fitted to all subjects, for those.

    Parameters
    ----------
    estimator : estimator
        A survival predictor, alone or inside pipelines and searches. Its ``cause``, ``entry`` and key columns are the
        report's. It is never changed.
    X, y : array-like
        The visit table and the outcomes.
    landmarks : float or list of float
        The times of the predictions.
    horizon : float, optional
        The length of the window after each landmark. By default the estimator's.
    cv : int, splitter, iterable or "prefit", default=5
        As in `cross_val_predict_risk`. With "prefit", the estimator and those in `compare` are fitted already, on
        other subjects, and the Cox model is cross-validated on these.
    groups : array-like, optional
        Each row's group, such as a centre, whose subjects stay in one fold.
    by : str or list, optional
        Columns of `X` that are constant within subjects, whose levels are scored apart. One with more than three
        distinct numbers is cut at its tertiles.
    compare : dict, optional
        Further estimators by name, which get the same folds.
    thresholds : float or list of float, optional
        The risks at which one might act. By default four round ones near the observed risk.
    sample_weight : array-like of shape (n_rows,), optional
        Each subject's sampling weight, repeated on their rows, for the fits and the scores.
    min_count : int, default=5
        The page masks the counts from 1 to one less than this, and shows no score from fewer events.
    title : str, optional
        The page's heading.
    n_jobs : int, optional
        The number of folds to fit at once.
    verbose : int, default=0
        With 1, show a progress bar.

    Returns
    -------
    ValidationReport

    Examples
    --------
    >>> from visitwise import LandmarkSurvivalPredictor, validation_report
    >>> from visitwise.datasets import load_pbc
    >>> X, y = load_pbc(return_X_y=True)
    >>> model = LandmarkSurvivalPredictor(["log_bili", "albumin"], covariates="age", horizon=2)
    >>> report = validation_report(model, X, y, landmarks=[1, 3], by="sex")
    >>> print(report.scores.loc[("auc", "mean", "model"), "score"].round(1))
    0.9
    >>> report.to_html().startswith("<!doctype html>")
    True
    """
    check_scalar(min_count, "min_count", Integral, min_val=0)
    models = _read_models(estimator, compare, cv)
    study = Study.read(models[MODEL], X, y, landmarks, horizon, sample_weight, min_count)
    members = read_subgroups(study, by)
    thresholds = None if thresholds is None else pd.unique(read_thresholds(thresholds))

    with progress_bars(verbose) as new_bar:
        fitter = Fitter(study, n_jobs, new_bar, [])
        fits = run_fits(fitter, models, cv, groups)
    title = "Validation of a dynamic prediction model" if title is None else str(title)
    findings, warnings = gather(
        fitter, fits, estimator, cv=cv, members=members, thresholds=thresholds, title=title
    )
    for warning in {without_numbers(str(own)): own for _, own in fitter.warnings}.values():
        messages.warn(warning)
    return ValidationReport(findings, warnings, fits.risks)


def _read_models(estimator: Any, compare: Any, cv: Any) -> dict[Any, Any]:
    """Name the models, and refuse before any fit what could not be compared."""
    if isinstance(cv, str):
        messages.check_option("cv, if it is text,", cv, ["prefit"])
    if not isinstance(compare, Mapping | None):
        raise TypeError(f"compare must be a dict of estimators by name; got a {type(compare).__name__}.")
    if taken := [name for name in compare or {} if name in (MODEL, COX, BASELINE)]:
        raise ValueError(
            f"The report has a model called {messages.some(taken)}. Give yours in compare another name."
        )
    models = {MODEL: estimator, **(compare or {})}
    if not isinstance(cv, str):
        models = {name: clone(model) for name, model in models.items()}
    for name, model in models.items():
        if isinstance(cv, str) or not hasattr(innermost(model), "predict_risk"):
            Predictor.unwrap(model if isinstance(cv, str) else innermost(model))  # for its errors
        own, main = (setting(one, "cause") or 1 for one in (model, models[MODEL]))
        if own != main:
            raise ValueError(
                f"compare[{name!r}] predicts cause {own}, and the estimator {main}. Give both one cause."
            )
    return models


def _subgroup_table(subgroups: Mapping[tuple[Hashable, Any], Performance], columns: pd.Index) -> pd.DataFrame:
    rows = []
    for key, own in subgroups.items():
        numbers = own.scores.to_dict("index")
        for name in ("predicted", "observed", "intercept", "slope"):
            for landmark, row in own.calibration.iterrows():
                score, se = row[name], row.get(f"{name}_se", float("nan"))
                interval = {"ci_low": score - Z * se, "ci_high": score + Z * se}
                numbers[name, landmark, MODEL] = {"score": score, "se": se, **interval}
        counts = own.calibration[["n_at_risk", "n_events"]].to_dict("index")
        rows += [
            dict(zip(_SUBGROUP_INDEX, key + index, strict=True)) | row | counts.get(index[1], {})
            for index, row in numbers.items()
        ]
    table = pd.DataFrame(rows, columns=[*_SUBGROUP_INDEX, *columns, "n_at_risk", "n_events"])
    # pandas looks rows up without a warning only if their codes are sorted, and these labels have no order.
    codes, levels = zip(*(pd.factorize(table.pop(name)) for name in _SUBGROUP_INDEX), strict=True)
    return table.set_axis(pd.MultiIndex(levels, codes, names=_SUBGROUP_INDEX)).iloc[np.lexsort(codes[::-1])]
