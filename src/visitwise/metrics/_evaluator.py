"""From a user's outcomes and risks to the weighted windows that the scores work on."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._base.estimator import warn_unconverged
from visitwise._base.unwrap import own_setting
from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._numerics.evaluation.censoring import KaplanMeierWindow, Window
from visitwise._numerics.evaluation.cox_censoring import CoxWindow
from visitwise._numerics.times import precision
from visitwise._tables import messages
from visitwise._tables.columns import Column, as_frame, as_series, read_values
from visitwise._tables.design import Design
from visitwise._tables.formula import Formula, Terms
from visitwise._tables.outcomes import Outcomes, is_event_outcome, read_cause, read_events
from visitwise._tables.units import read_time, units_of
from visitwise._tables.visits import VisitTable, read_visits
from visitwise.survival._data.cohort import Cohort, align_outcomes, at_risk, read_horizon
from visitwise.survival._prediction.predictor import Predictor
from visitwise.survival._prediction.provenance import check_window

# A product of survival probabilities may leave [0, 1] by rounding.
_SLACK = 1e-9


@dataclass(frozen=True)
class CensoringTerms:
    """The terms of the Cox model of censoring, as they stand just after each visit."""

    table: VisitTable
    matrix: FloatArray
    names: list[str]

    @classmethod
    def read(
        cls, terms: Terms, frame: pd.DataFrame, id_col: Hashable, time_col: Hashable
    ) -> "CensoringTerms":
        """Evaluate a formula on each column's latest known value."""
        formula = Formula.parse(terms, frame, time_col=time_col, argument="censoring_formula")
        columns = [column._replace(allow_missing=True) for column in formula.columns]
        table = read_visits(frame, columns, id_col=id_col, time_col=time_col)
        latest = dict(table.columns)
        for name in dict.fromkeys(column.name for column in formula.columns if not column.allow_missing):
            source = table.last_known(~pd.isna(latest[name]), inclusive=True)
            if (source < 0).any():
                raise ValueError(
                    f"Column {name!r} of censoring_formula has no value yet in {table.describe(source < 0)}. "
                    "Fill in each subject's first row, or write it as lag(column, initial=a usual value)."
                )
            latest[name] = latest[name][source]
        values = formula.values(replace(table, columns=latest), after=True)
        design = Design.learn(formula, values, intercept=False)
        return cls(table, design.evaluate(values, np.arange(table.n_rows), table=table), design.names)

    def window(
        self,
        ids: pd.Index,
        outcomes: Outcomes,
        landmark: float,
        horizon: float,
        share: float,
        weights: FloatArray | None,
    ) -> CoxWindow:
        """Fit the model to some subjects who are at risk at the landmark. `share` is their times' `precision`."""
        table = self.table.aligned(np.r_[landmark, np.minimum(outcomes.time, landmark + horizon)], share)
        subject = ids.get_indexer(table.ids)[table.subject]
        seen = np.isin(np.arange(len(ids)), subject[table.time <= landmark])
        if not seen.all():
            raise ValueError(
                f"X has no row by landmark {landmark:.10g} for {messages.subjects(ids[~seen])}, so their "
                "censoring cannot be modelled. Pass the X that the outcomes came from."
            )
        rows = subject >= 0
        visits = {"subject": subject[rows], "visit_time": table.time[rows], "covariates": self.matrix[rows]}
        window = CoxWindow(outcomes.time, outcomes.code, landmark, horizon, weights, **visits)
        warn_unconverged(
            window.fit.solution,
            self.names,
            f"censoring model at landmark {landmark:.10g}",
            "That landmark has Kaplan-Meier weights instead. Give censoring_formula fewer terms: its window "
            f"holds {messages.count(window.censored.sum(), 'censored subject')}.",
        )
        return window


@dataclass(frozen=True)
class LandmarkEvaluator:
    """The subjects on whom risks are scored, with the horizon, the cause and the censoring model."""

    ids: pd.Index
    entry: FloatArray
    outcomes: Outcomes
    horizon: float
    cause: int
    censoring: CensoringTerms | None
    weights: FloatArray | None = None

    @classmethod
    def of_cohort(
        cls, cohort: Cohort, horizon: Any, cause: Any, censoring_formula: Terms
    ) -> "LandmarkEvaluator":
        """Evaluate on the subjects of a visit table."""
        ids, censoring = cohort.table.ids, None
        if censoring_formula is not None:
            censoring = CensoringTerms.read(censoring_formula, cohort.frame, ids.name, cohort.time_col)
        cause = _read_cause(cause, cohort.outcomes)
        horizon = read_horizon(horizon, cohort.table.unit)
        return cls(ids, cohort.entry, cohort.outcomes, horizon, cause, censoring, cohort.weights)

    @classmethod
    def of_predictor(
        cls, predictor: Predictor, cohort: Cohort, horizon: Any, cause: Any, censoring_formula: Terms
    ) -> "LandmarkEvaluator":
        """Evaluate a predictor for the cause that it predicts, and warn if it was fitted on these subjects."""
        final = predictor.final
        own = own_setting(final, "cause", cause)
        if cause is not None and cause != (1 if own is None else own):
            raise ValueError(
                f"The score is for cause={cause!r}, but {type(final).__name__} predicts for cause={own!r}. "
                "Give both the same cause, or leave it out of the score."
            )
        evaluator = cls.of_cohort(cohort, horizon, own if cause is None else cause, censoring_formula)
        if predictor.record is not None:
            final._warn_if_split(cohort.table, cohort.outcomes.time)
        return evaluator

    def at_risk(self, landmark: float) -> BoolArray:
        """Mark the subjects who were seen by the landmark and followed beyond it."""
        return at_risk(self.entry, self.outcomes.time, landmark, self.weights)

    def among(self, members: BoolArray) -> "LandmarkEvaluator":
        """Evaluate on some of the subjects alone, whose censoring is then estimated from them alone."""
        return replace(self, weights=np.where(members, 1.0 if self.weights is None else self.weights, 0.0))

    def window(self, landmark: float) -> Window:
        """Weigh the outcomes of those at risk."""
        followed = self.at_risk(landmark)
        well_past = landmark + 1.01 * self.horizon + 1e-6 * abs(landmark)
        outcomes = align_outcomes(self.outcomes, landmark, self.horizon, well_past)[followed]
        weights = None if self.weights is None else self.weights[followed]
        window = KaplanMeierWindow(outcomes.time, outcomes.code, landmark, self.horizon, weights)
        if self.censoring is None or not (window.followed and window.censored.any()):
            return window
        cox = self.censoring.window(
            self.ids[followed], outcomes, landmark, self.horizon, precision(self.outcomes.time), weights
        )
        return cox if cox.fit.solution.converged else window

    def align(self, risk: pd.Series, landmark: float, name: str = "risk", noun: str = "risk") -> FloatArray:
        """Pick the values of those at risk from a Series by id. Messages call it `name`, and a value a `noun`."""
        _refuse_repeats(risk.index, name)
        position = self.ids.get_indexer(risk.index)
        if (position < 0).any():
            raise ValueError(
                f"There is no outcome for {messages.subjects(risk.index[position < 0])} in the index of "
                f"{name}; the outcomes' ids are {messages.some(self.ids)}. Index the {noun}s by those ids."
            )
        values = np.full(len(self.ids), np.nan)
        values[position] = read_values(risk, Column(name), lambda marked: risk.index[marked])
        followed = self.at_risk(landmark)
        missing = followed & np.isnan(values)
        if missing.any():
            raise ValueError(
                f"At landmark {landmark:.10g}, {name} is missing for {messages.subjects(self.ids[missing])} "
                f"at risk. Give a {noun} for each, or leave those subjects out of the outcomes too."
            )
        return values[followed]

    def check_probabilities(self, risk: FloatArray, landmark: float) -> None:
        """Refuse the values of those at risk if they rank subjects but are no risks."""
        outside: Any = (risk < -_SLACK) | (risk > 1 + _SLACK)
        if outside.any():
            ids = self.ids[self.at_risk(landmark)][outside.reshape(len(risk), -1).any(axis=1)]
            raise ValueError(
                f"Risks must be probabilities between 0 and 1, but at landmark {landmark:.10g} those of "
                f"{messages.subjects(ids)} are {messages.some(risk[outside])}. Only the AUC and the "
                "concordance take other scores."
            )


class Scoring(NamedTuple):
    """The arguments that all scores of given risks share."""

    landmark: Any
    horizon: Any
    cause: Any
    sample_weight: Any
    censoring_formula: Terms
    X: Any
    id_col: Hashable
    time_col: Hashable

    def read(self, outcomes: Any, risk: Any, *, probabilities: bool) -> tuple[Window, FloatArray, int]:
        """Read one outcome and one risk per subject: the window, the risks of those in it, and the cause."""
        unit = units_of(outcomes).get("time") or units_of(self.X).get(self.time_col)
        landmark = read_time(self.landmark, "landmark", unit)
        ids, entry, events = _read_outcomes(outcomes)
        has_ids = isinstance(outcomes, pd.DataFrame)
        censoring = None
        if self.censoring_formula is not None:
            if self.X is None or not has_ids:
                raise ValueError(
                    "censoring_formula needs the visit table as X=, and outcomes that are indexed by id, as "
                    "subject_outcomes(X, y) gives them."
                )
            censoring = CensoringTerms.read(
                self.censoring_formula, as_frame(self.X), self.id_col, self.time_col
            )
        evaluator = LandmarkEvaluator(
            ids, entry, events, read_horizon(self.horizon, unit), _read_cause(self.cause, events), censoring
        )

        def by_id(values: Any, name: str, advice: str) -> pd.Series:
            if has_ids and isinstance(values, pd.Series):
                return values
            index = ids if np.shape(values) == ids.shape else ids[evaluator.at_risk(landmark)]
            if np.shape(values) == index.shape:
                return as_series(values).set_axis(index)
            raise ValueError(
                f"{name} has shape {np.shape(values)}, but there are {len(ids):,} outcomes. {advice}"
            )

        check_window(risk, "risk", landmark, evaluator.horizon, evaluator.cause)
        risk = by_id(
            risk,
            "risk",
            "Give one risk for each subject, as predict_risk does, and one outcome, as subject_outcomes does.",
        )
        if self.sample_weight is not None:
            weights = by_id(
                self.sample_weight, "sample_weight", "Give one weight for each subject, not for each visit."
            )
            evaluator = replace(evaluator, weights=_read_weights(weights, evaluator, landmark))
        values = evaluator.align(risk, landmark)
        if probabilities:
            evaluator.check_probabilities(values, landmark)
        return evaluator.window(landmark), values, evaluator.cause


def _read_weights(given: pd.Series, evaluator: LandmarkEvaluator, landmark: float) -> FloatArray:
    """Give each of the evaluator's subjects their weight. Those who are not at risk need none, and get 0."""
    weights, followed = np.zeros(len(evaluator.ids)), evaluator.at_risk(landmark)
    weights[followed] = evaluator.align(given, landmark, "sample_weight", "weight")
    values: Any = read_values(given, Column("sample_weight"), lambda marked: given.index[marked])
    if (values < 0).any():
        raise ValueError(
            f"sample_weight is negative for {messages.subjects(given.index[values < 0])}. Give weights of at least 0."
        )
    if len(values) and not (values > 0).any():
        raise ValueError("sample_weight is zero for every subject. Give some of them a positive weight.")
    return weights


def with_entry(outcomes: Any, entry: Any, X: Any, id_col: Hashable, time_col: Hashable) -> Any:
    """Copy a frame of outcomes so that nobody is at risk before `entry`, a time or a column of `X`."""
    if entry is None:
        return outcomes
    if not isinstance(outcomes, pd.DataFrame) or (isinstance(entry, str) and X is None):
        raise ValueError(
            "entry needs outcomes that are indexed by id, and if it names a column, the visit table as X=. "
            "Or leave it out, and pass subject_outcomes(X, y, entry=...)."
        )
    ids, seen, _ = _read_outcomes(outcomes)
    if not isinstance(entry, str):
        return outcomes.assign(
            entry=np.maximum(seen, read_time(entry, "entry", units_of(outcomes).get("time")))
        )
    cohort = Cohort.read(X, None, id_col, time_col, need_y=False, entry=entry)
    position = cohort.table.ids.get_indexer(ids)
    if (position < 0).any():
        raise ValueError(
            f"X has no row for {messages.subjects(ids[position < 0])}, so their entry column {entry!r} is "
            "unknown. Pass the X that the outcomes came from."
        )
    return outcomes.assign(entry=np.maximum(seen, cohort.entry[position]))


def _read_outcomes(outcomes: Any) -> tuple[pd.Index, FloatArray, Outcomes]:
    """Give the ids, or else the positions, with the entry times and the outcomes."""
    entry = None
    if isinstance(outcomes, pd.DataFrame) and "entry" in outcomes.columns:
        outcomes, entry = outcomes.drop(columns="entry"), outcomes["entry"]
    if not is_event_outcome(outcomes):
        raise ValueError(
            "outcomes must hold an event and a time for each subject, and nothing else but an optional "
            "'entry' column; the ids belong in the index. subject_outcomes(X, y) gives that frame."
        )
    ids = outcomes.index if isinstance(outcomes, pd.DataFrame) else pd.RangeIndex(len(outcomes))
    _refuse_repeats(ids, "outcomes")
    events = read_events(outcomes, pd.DataFrame({"id": ids}), "id")
    if entry is None:
        return ids, np.full(len(ids), -np.inf), events
    times: Any = read_values(entry, Column("entry"), lambda marked: ids[marked])
    if np.isnan(times).any():
        raise ValueError(
            f"Column 'entry' of outcomes is missing (NaN) for {messages.subjects(ids[np.isnan(times)])}. "
            "Fill in the time of their first visit."
        )
    return ids, times, events


def _refuse_repeats(ids: pd.Index, name: str) -> None:
    if not ids.is_unique:
        raise ValueError(
            f"The index of {name} repeats {messages.subjects(ids[ids.duplicated()])}. Give one entry for "
            "each subject, not for each visit."
        )


def _read_cause(cause: Any, outcomes: Outcomes) -> int:
    cause = read_cause(cause, outcomes.code)
    if cause not in outcomes.code and len(found := np.unique(outcomes.code[outcomes.code > 0])):
        messages.warn(
            f"No subject to score has an event of cause={cause}; their event codes are "
            f"{messages.some(found)}. Check that the outcomes are coded as they were for the model."
        )
    return cause
