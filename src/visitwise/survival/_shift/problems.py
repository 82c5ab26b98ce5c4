"""Changes in a table that have one likely cause, a mistake. A sicker population is none of them."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from visitwise._numerics.arrays import FloatArray
from visitwise._tables import messages
from visitwise._tables.columns import get_column, match_labels
from visitwise._tables.visits import VisitTable
from visitwise.survival._shift.summary import (
    FEWEST_SUBJECTS,
    Labels,
    Spread,
    TrainingSummary,
    Values,
    log_gaps,
)

# More subjects than this would tell no more about their numbers.
_CHECKED_SUBJECTS = 500
# The median of n subjects is far off at _FAR + _CHANCE / √n standard deviations. Those who go on to have the event
# are up to about one away, and the median's own standard error is 1.25 / √n.
_FAR, _CHANCE = 1.6, 2.5
# Units differ by more than the first factor, and units of time by more than the second. Illness seldom gives the third.
_LEAST_FACTOR, _LEAST_TIME_FACTOR, _SURE_FACTOR = 1.4, 5.0, 8.0
# This share of subjects beyond training's middle 98%, or with a code outside its range, is no selection of the sick.
_BEYOND, _FEWEST_WITH_CODE = 0.15, 4
_UNLIKELY = 1e-4
# The first rows of a stay can lie this much closer than the later ones.
_YOUNG_FACTOR = 10.0


class DataShiftWarning(UserWarning):
    """A table differs from the model's training table in a way that is likely a mistake, such as another unit.

    Every prediction method gives it, once a call. `check_data` has the details.

    Examples
    --------
    Make it an error where nobody would read a warning:

    >>> import warnings
    >>> from visitwise import DataShiftWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DataShiftWarning)
    """


def warn_about(problems: Mapping[Hashable, str]) -> None:
    """Give the one warning, if there are any problems."""
    if problems:
        lines = [f"- {name!r}: {problem}" for name, problem in problems.items()]
        messages.warn(
            "\n".join(["X differs from the training table, so its risks may be wrong:", *lines])
            + "\nvisitwise.check_data(estimator, X) compares every column.",
            DataShiftWarning,
        )


def changed_units(then: Mapping[Hashable, str], now: Mapping[Hashable, str]) -> dict[Hashable, str]:
    """Describe the columns whose unit both tables name, and not alike."""

    def spelling(unit: str) -> str:
        return "".join(unit.casefold().split()).replace("μ", "u").replace("mcg", "ug")

    return {
        name: f"Its unit is {now[name]!r}, and was {unit!r} in training. Convert it, and correct X.attrs['units']."
        for name, unit in then.items()
        if name in now and spelling(now[name]) != spelling(unit)
    }


def find_problems(
    summary: TrainingSummary, table: VisitTable, frame: pd.DataFrame, uncut: VisitTable, time_col: Hashable
) -> dict[Hashable, str]:
    """Describe the problem of each column that has one. The times are judged `uncut`: a wrong unit moves the cut."""
    values = Values.of(table, summary.names, _CHECKED_SUBJECTS)
    problems = {
        summary.names[j]: problem
        for find in (_moved, _recoded, _stopped, _vanished)
        for j, problem in find(summary, values)
    }
    for name, labels in summary.labels.items():
        if problem := _relabelled(labels, *read_labels(table, frame, name, labels), table.n_subjects):
            problems[name] = problem
    if problem := _other_time_unit(summary, uncut):
        problems[time_col] = problem
    return problems


def read_labels(
    table: VisitTable, frame: pd.DataFrame, name: Hashable, known: Labels
) -> tuple[list[Any], int]:
    """Give a column's labels that are not among training's common ones, and the number of subjects who have one."""
    column, subject = table.columns[name], table.subject
    if isinstance(column, pd.Categorical):
        codes, found = column.codes, column.categories
    else:  # the table holds positions, or numbers, and has lost the labels
        rows = np.flatnonzero(table.user_rows >= 0)
        codes, found = pd.factorize(get_column(frame, name).iloc[rows])
        subject = subject[table.user_rows[rows]]
    found, common = match_labels(found.tolist(), known.common), set(known.common)
    unseen = np.array([label not in common and bool(str(label).strip()) for label in found] + [False])[codes]
    return [found[k] for k in np.unique(codes[unseen])], len(np.unique(subject[unseen]))


def _relabelled(known: Labels, unseen: list[Any], n_with_unseen: int, n_subjects: int) -> str:
    # Labels that were too rare to keep will come again, at about their old rate.
    if not unseen or special.bdtrc(n_with_unseen - 1, n_subjects, min(2 * known.rare_share, 1)) > _UNLIKELY:
        return ""
    what = "labels that training did not see" if any(isinstance(label, str) for label in unseen) else "codes"
    return (
        f"It has {what} ({messages.some(unseen)}) for {messages.count(n_with_unseen, 'subject')}, where training had "
        f"the labels {messages.some(known.common, 8)}. Recode them as those."
    )


def _vanished(summary: TrainingSummary, values: Values) -> Iterator[tuple[Any, str]]:
    """Set the subjects who have any value against those expected to, by their numbers of rows."""
    known = ~np.isnan(values.matrix)
    if known[values.starts].all():
        return
    chance = summary.unmeasured[np.minimum(np.log2(values.n_rows).astype(int), len(summary.unmeasured) - 1)]
    found = np.logical_or.reduceat(known.T, values.starts, axis=1).sum(axis=1)
    expected = (1 - chance).sum(axis=0)
    # One subject may well lack a result that all of training's had.
    none = (found == 0) & (np.log(np.maximum(chance, 0.01)).sum(axis=0) < np.log(_UNLIKELY))
    for j in np.flatnonzero(none | (found < (expected - 20) / 5)):
        seen = f"{found[j]:,} of {messages.count(len(chance), 'subject')} have a value"
        yield (
            j,
            f"{seen}, where by training about {expected[j]:,.0f} would. Check whether it has been renamed.",
        )


def _stopped(summary: TrainingSummary, values: Values) -> Iterator[tuple[Any, str]]:
    """Find a marker that most later rows had in training, and that hardly any subject's last two rows have."""
    if len(values.starts) <= FEWEST_SUBJECTS:
        return
    recent = values.in_last_rows()
    found, expected = recent.sum(axis=0), summary.kept_up * len(recent)
    for j in np.flatnonzero((summary.kept_up > 0.5) & (found < (expected - FEWEST_SUBJECTS) / 10)):
        seen = f"{found[j]:,} of {len(recent):,} subjects have a value in their last two rows"
        yield j, f"{seen}, where most of training's rows had one. Check whether it has been renamed."


def _moved(summary: TrainingSummary, values: Values) -> Iterator[tuple[Any, str]]:
    """Find numbers in another unit.

    Subjects' first values do not depend on how long they have been followed. Their last ones show a change of unit on
    the way; they may be anywhere from a first visit to a final one, so they must be far from both of training's.
    """
    ends = values.ends(summary.logged)
    counts = (~np.isnan(ends[0])).sum(axis=0)
    median, deviation = summary.spreads[:, 0], summary.spreads[:, 1]
    # Most columns are cleared at once: half of their values would have to be far off.
    suspect = (
        2 * (np.abs(ends - median[:, None]) > _FAR * deviation[:, None]).sum(axis=1).max(axis=0) >= counts
    )
    for j in np.flatnonzero(suspect & (counts > 0)):
        own = ends[:, ~np.isnan(ends[0, :, j]), j]
        first, last = (Spread(*spread) for spread in summary.spreads[:, :, j])
        logged = summary.logged[j]
        with np.errstate(divide="ignore", invalid="ignore"):
            bounds = np.log(summary.bounds[:, j]) if logged else summary.bounds[:, j]
        judged = [(own[0], first), (own[1], first), (own[1], last)]
        sides = [_side(*pair, bounds, logged=logged) for pair in judged]
        if sides[0] or (sides[1] and sides[1] == sides[2]):
            seen, usual = np.median(judged[0 if sides[0] else 2][0]), (first if sides[0] else last).median
            seen, usual = np.exp([seen, usual]) if logged else (seen, usual)
            ratio = f", which is {seen / usual:.3g} times as much" if logged else ""
            found = f"Its typical value is {seen:.3g}, against {usual:.3g} in training{ratio}"
            yield j, f"{found}. Check its unit."


def _recoded(summary: TrainingSummary, values: Values) -> Iterator[tuple[Any, str]]:
    """Find codes outside training's range, and in a positive quantity, codes such as 0 or -999 for no value."""
    if len(values.starts) < _FEWEST_WITH_CODE:
        return
    low, high = summary.bounds
    is_code = (values.matrix < low) & (summary.coded | (summary.logged & (values.matrix <= 0)))
    is_code |= (values.matrix > high) & summary.coded
    if not is_code.any():
        return
    rows = values.end_rows(~np.isnan(values.matrix))
    outside = (rows >= 0) & is_code[rows, np.arange(len(low))]
    counts, n_outside = (rows[0] >= 0).sum(axis=0), outside.any(axis=0).sum(axis=0)
    for j in np.flatnonzero(n_outside >= np.maximum(_BEYOND * counts, _FEWEST_WITH_CODE)):
        examples = messages.some(np.unique(values.matrix[rows[..., j][outside[..., j]], j]), 3)
        found = f"{n_outside[j]:,} of {counts[j]:,} subjects have values such as {examples}"
        yield j, f"{found}, where training had {low[j]:g} to {high[j]:g}. Check its codes or its unit."


def _side(values: FloatArray, usual: Spread, bounds: FloatArray, *, logged: bool) -> int:
    """Give 1 or -1 if subjects' values lie too far above or below training's to be in its unit, and else 0."""
    median = np.median(values)
    distance, side = abs(median - usual.median), int(median > usual.median) * 2 - 1
    if not distance > max(
        usual.deviation * (_FAR + _CHANCE / np.sqrt(len(values))), logged * np.log(_LEAST_FACTOR)
    ):
        return 0
    if len(values) < FEWEST_SUBJECTS:  # a few subjects can be extreme, but not twice as extreme as any before
        margin = np.log(2) if logged else bounds[1] - bounds[0]
        return side * bool(side * (median - bounds[int(side > 0)]) > margin)
    beyond = np.mean(values > usual.high if side > 0 else values < usual.low)
    return side * bool(beyond >= _BEYOND or (logged and distance > np.log(_SURE_FACTOR)))


def _other_time_unit(summary: TrainingSummary, table: VisitTable) -> str:
    gaps, usual = log_gaps(table), summary.gaps
    if not (np.abs(gaps - usual.median) > np.log(_LEAST_TIME_FACTOR)).any():
        return ""
    distance = float(np.median(gaps)) - usual.median
    # A few subjects' gaps can be extreme. So can those of subjects who have just entered, and have few rows yet.
    margin = np.log(_LEAST_TIME_FACTOR) + _CHANCE * usual.deviation / np.sqrt(len(gaps)) * (
        2 if len(gaps) < 5 else 0.5
    )
    is_young = distance < 0 and table.n_rows / table.n_subjects < summary.rows_per_subject / 2
    if not abs(distance) > margin + is_young * np.log(_YOUNG_FACTOR):
        return ""
    return (
        f"Rows are typically {np.exp(distance + usual.median):.3g} apart, against {np.exp(usual.median):.3g} in "
        "training. Check its unit."
    )
