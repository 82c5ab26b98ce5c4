"""The hazard of a joint model, given a subject's measurements and that they have survived so far."""

from dataclasses import dataclass, replace

import numpy as np

from visitwise._numerics.arrays import FloatArray, batches
from visitwise._numerics.compiled.kernels import map_threads
from visitwise._numerics.hazards.incidence import require_horizon
from visitwise._numerics.joint.likelihood import JointModel
from visitwise._numerics.joint.quadrature import hermite_nodes
from visitwise._tables.columns import Column
from visitwise.survival._prediction.record import HazardModel, Query
from visitwise.survival.linear._hazard import before_follow_up
from visitwise.survival.linear._joint_spells import SpellMaker, Timeline
from visitwise.survival.linear._terms import TermSettings
from visitwise.trajectories._forecaster import Trajectories
from visitwise.trajectories.gaussian._process import FittedProcess

# By the number of causes. The nodes are placed for the past, so the future needs more than a fit does.
_NODES = {1: 15, 2: 7}
_CELLS_PER_HORIZON = 32
_CELLS_PER_BATCH = 50_000


@dataclass(frozen=True)
class JointHazard(HazardModel):
    """A fitted joint model, with the covariance of all its parameters."""

    horizon: float
    terms: TermSettings
    timeline: Timeline
    model: JointModel
    covariance: FloatArray

    watched = np.inf
    stacked = False

    def columns(self, process: Trajectories) -> list[Column]:
        """List the columns to read."""
        return process.columns + self.terms.columns

    def estimates(self, process: Trajectories, k: int) -> tuple[FloatArray, FloatArray]:
        """Give the k-th cause's coefficients and their covariance, in the user's units."""
        scale = self.terms.of_all(process).scale
        own = k * len(scale) + np.arange(len(scale))
        return self.model.coef[k] / scale, self.covariance[np.ix_(own, own)] / np.outer(scale, scale)

    def moved(self, change: FloatArray) -> "JointHazard":
        """Give the hazard at other parameters."""
        return replace(self, model=replace(self.model, params=self.model.params + change))

    def blind_spots(self, query: Query, reach: float) -> list[str]:
        """Describe the predictions that start before training did."""
        return before_follow_up(query.start, self.timeline.start, self.horizon)

    def cumulative(self, query: Query, times: FloatArray, slack: float) -> FloatArray:
        """Give each cause's cumulative hazard at sorted times since the start, (n, n_times, n_causes)."""
        if query.along_visits:
            raise ValueError(
                "along_visits is not for method='joint', which averages over the markers' future. "
                "Use method='expected-hazard' or 'partial-likelihood'."
            )
        n, n_causes = len(query.row), len(self.model.rate_of)
        process, table = query.forecaster.process, query.forecaster.table
        assert isinstance(process, FittedProcess)
        maker = SpellMaker(self.terms, process, table, self.timeline)
        # The cells do not depend on the times that are asked for, so neither does any risk.
        width = self.horizon / _CELLS_PER_HORIZON
        require_horizon(100 * times[-1] / width)
        cell = np.maximum(np.ceil(times / width - 1e-9).astype(int) - 1, 0)
        n_cells, nodes = cell[-1] + 1, hermite_nodes(_NODES[n_causes], n_causes)

        def of_batch(own: slice) -> FloatArray:
            row, start = query.row[own], query.start[own]
            # A first row that is still to come gives its covariates, and no measurement.
            measured = row + (table.time[row] <= start + slack) - table.offsets[table.subject[row]]
            origin = np.full(len(row), self.timeline.origin)
            spells = maker.spells(row, origin, start, np.zeros((len(row), n_causes)), measured)
            edges = start[:, None] + width * np.arange(n_cells + 1)
            hazards = self.model.hazards(spells, *maker.future(spells, row, edges), n_cells, nodes)
            # Within a cell the hazard follows the baseline.
            low, now, high = (
                self.timeline.cumulative(np.exp(self.model.log_rates), time)
                for time in (edges[:, cell], start[:, None] + times, edges[:, cell + 1])
            )
            share = np.clip((now - low) / np.maximum(high - low, 1e-300), 0, 1)
            return (np.cumsum(hazards, axis=1) - hazards)[:, cell] + share * hazards[:, cell]

        parts = batches(np.full(n, n_cells + len(times)), _CELLS_PER_BATCH)
        return np.concatenate(list(map_threads(of_batch, parts)))
