"""What is known about a subject at a landmark, as one row of features."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.hazards.subdistribution import Subdistribution
from visitwise._numerics.markers.summaries import SUMMARIES, summarise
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
        self.kinds = np.full(len(self.names), len(_OF_EACH_MARKER))
        of_markers = np.repeat(np.arange(len(_OF_EACH_MARKER)), len(process.markers))
        self.kinds[: len(of_markers)] = of_markers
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
) -> tuple[pd.DataFrame, dict[int, Subdistribution]]:
    """Sort the features of the stacked intervals, and give their outcomes for each cause."""
    subject = data.table.subject[stack.row]
    # Sorted by content, so that a learner that samples rows gives the same whatever the ids.
    order = np.lexsort([*features.to_numpy(np.float32).T, data.outcomes.time[subject]])
    subject = subject[order]
    samples = {}
    for code in stack.causes:
        event = stack.code[order] == code
        repeats = data.weights[subject[event]].sum() / data.weights[np.unique(subject[event])].sum()
        samples[code] = Subdistribution.of(stack.stop[order], event, data.weights[subject], repeats)
    return features.iloc[order].reset_index(drop=True), samples


def _summarise(table: VisitTable, markers: list[Hashable], rows: IntArray) -> list[FloatArray]:
    """Give each marker's change, spread and last time, which is the first visit's if it has none, and the visits."""
    first = table.first_rows[table.subject[rows]]
    # Only the subjects asked about are read, so that many batches cost no more than one.
    part = slice(first[0], rows[-1] + 1)
    values = np.full((part.stop - part.start, len(markers) + 1), np.nan)
    for k, name in enumerate(markers):
        values[:, k] = table.columns[name][part]
    values[~np.isnan(values).all(axis=1), -1] = 0  # the last column is measured at every visit
    summaries = summarise(
        values, table.time[part], first - part.start, rows - part.start, np.full(len(rows), np.inf)
    )
    of = dict(zip(SUMMARIES, summaries[:, :, :-1].swapaxes(0, 1), strict=True))
    return [
        of["last"] - of["first"],
        of["spread"],
        of["last time"],
        summaries[:, SUMMARIES.index("count"), -1],
    ]
