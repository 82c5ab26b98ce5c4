"""What is known about a subject at a landmark, as one row of features."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.hazards.empirical_bayes import RightCensoredSample
from visitwise._tables.design import Design
from visitwise._tables.formula import column_label
from visitwise._tables.visits import VisitTable
from visitwise.survival._data.risk_intervals import Intervals
from visitwise.survival._data.training import Training
from visitwise.trajectories._forecaster import Forecaster, Trajectories

_OF_EACH_MARKER = ("level", "forecast", "uncertainty", "change", "spread", "time_since")


class Features:
    """Summaries of a table's histories. Each uses the subject's rows up to a named one, and no later.

    `kinds` numbers the features so that one summary of all markers shares a number.
    """

    def __init__(self, process: Trajectories, covariates: Design, horizon: float) -> None:
        self.covariates, self.horizon = covariates, horizon
        self.names = [f"{column_label(name)}_{kind}" for kind in _OF_EACH_MARKER for name in process.markers]
        self.names += ["n_visits", *covariates.names, "landmark"]
        self.kinds = np.minimum(np.arange(len(self.names)) // len(process.markers), len(_OF_EACH_MARKER))
        if twice := [name for name in covariates.names if self.names.count(name) > 1]:
            raise ValueError(
                f"The covariate {twice[0]!r} has the name of a feature that is made here. Rename it."
            )

    def at(self, forecaster: Forecaster, rows: IntArray, landmark: FloatArray) -> pd.DataFrame:
        """Give the features, in the user's units, of increasing rows at their landmarks."""
        table, scaling = forecaster.table, forecaster.process.marker_scaling
        level, variance = forecaster.marginals(rows, landmark)
        forecast, _ = forecaster.forecast(rows, landmark + self.horizon)
        change, spread, measured_at, n_visits = _summarise(table, forecaster.process.markers, rows)
        values = self.covariates.formula.values(table, after=True)
        features = [
            level * scaling.scale + scaling.center,
            forecast * scaling.scale + scaling.center,
            np.sqrt(variance) * scaling.scale,
            change,
            spread,
            landmark[:, None] - measured_at,
            n_visits,
            self.covariates.evaluate(values, rows, landmark, table=table),
            landmark,
        ]
        return pd.DataFrame(np.column_stack(features), columns=self.names, copy=False)


def training_rows(
    features: pd.DataFrame, stack: Intervals, data: Training
) -> tuple[pd.DataFrame, dict[int, RightCensoredSample]]:
    """Sort the features of the stacked intervals, and give their outcomes for each cause."""
    subject = data.table.subject[stack.row]
    # Sorted by content, so that a learner that samples rows gives the same whatever the ids.
    order = np.lexsort([*features.to_numpy(np.float32).T, data.outcomes.time[subject]])
    subject, samples = subject[order], {}
    for code in stack.causes:
        event = stack.code[order] == code
        repeats = data.weights[subject[event]].sum() / data.weights[np.unique(subject[event])].sum()
        samples[code] = RightCensoredSample(stack.stop[order], event, data.weights[subject], repeats)
    return features.iloc[order].reset_index(drop=True), samples


def _summarise(table: VisitTable, markers: list[Hashable], rows: IntArray) -> list[FloatArray]:
    """Give each marker's change, spread and last time, which is the first visit's if it has none, and the visits."""
    # Running sums, since `predict` asks about every row, and `summaries.summarise` would reread each one's history.
    # Only the subjects asked about are read, so that many batches cost no more than one.
    part = slice(table.offsets[table.subject[rows[0]]], rows[-1] + 1)
    subject, time = table.subject[part], table.time[part, None]
    values = np.column_stack([table.columns[name][part] for name in markers])
    measured = ~np.isnan(values)
    moved = values - pd.DataFrame(values).groupby(subject).transform("first").to_numpy()

    def running(columns: list[Any], how: str) -> FloatArray:
        return (
            pd.DataFrame(np.hstack(columns))
            .groupby(subject)
            .transform(how)
            .to_numpy(float)[rows - part.start]
        )

    sums = running(
        [measured, np.nan_to_num(moved), np.nan_to_num(moved**2), measured.any(axis=1)[:, None]], "cumsum"
    )
    count, total, squares = np.split(sums[:, :-1], 3, axis=1)
    count = np.maximum(count, 1)
    change, last = np.split(running([moved, np.where(measured, time, np.nan)], "ffill"), 2, axis=1)
    entry = table.time[table.offsets[table.subject[rows]], None]
    spread = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0))
    return [np.nan_to_num(change), spread, np.where(np.isnan(last), entry, last), sums[:, -1]]
