"""The joint log-likelihood of a linear mixed model and piecewise constant hazards, and its scores.

A subject's random effects b are all markers' intercepts, and then their slopes. Given the measurements they are
normal, and they enter each cause's log hazard as one straight line in time: c = A b. So the likelihood is that of the
measurements, times an integral over c alone. Everything here is standardised.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, lower_triangle, sum_by_group, symmetric
from visitwise._numerics.joint.quadrature import Nodes, Posterior, Rates, future_hazards, posterior
from visitwise._numerics.markers.gaussian.state_space import StateSpace

# Nobody outlives a point with this log hazard, and far higher ones overflow.
_CERTAIN_DEATH = 10.0


class Visits(NamedTuple):
    """The rows of some spells: 1 and the time, the mean's terms, and the markers, which are 0 unless `seen`."""

    spell: IntArray
    basis: FloatArray
    design: FloatArray
    markers: FloatArray
    seen: FloatArray


class Points(NamedTuple):
    """Points that integrate over time, spell by spell, and the baseline's piece at each.

    `features` are the hazard's terms if all markers were 0, and then the mean's terms for each kind of forecast.
    """

    spell: IntArray
    time: FloatArray
    length: FloatArray
    piece: IntArray
    features: FloatArray


class Spells(NamedTuple):
    """Stretches of follow-up. `events` marks, by cause, the points at which they end; those have no length.

    A term is its marker's forecast times its `factor`, (n, n_terms). `lines` turns that marker's random intercept and
    slope into the term's slope and intercept, (n, n_terms, 2, 2).
    """

    visits: Visits
    points: Points
    events: FloatArray
    factor: FloatArray
    lines: FloatArray


class _Effects(NamedTuple):
    """The random effects given the measurements. `shrinkage` is (I + precision D)⁻¹; `evidence` is Z′Σ⁻¹ r."""

    residual: FloatArray
    moments: FloatArray
    precision: FloatArray
    evidence: FloatArray
    shrinkage: FloatArray
    mean: FloatArray
    covariance: FloatArray


@dataclass(frozen=True)
class JointModel:
    """A model's shape and parameters, which are each cause's coefficients, the log rates, and then the process's.

    `marker` and `kind` mark each term's marker and kind of forecast. `rate_of` numbers the rates by cause and piece.
    """

    space: StateSpace
    marker: FloatArray
    kind: FloatArray
    rate_of: IntArray
    params: FloatArray

    @property
    def n_coef(self) -> int:
        """The number of coefficients of all causes."""
        return len(self.rate_of) * len(self.marker)

    @property
    def n_hazard(self) -> int:
        """The number of parameters before the process's."""
        return self.n_coef + int(self.rate_of.max()) + 1

    @property
    def coef(self) -> FloatArray:
        """The coefficients, (n_causes, n_terms)."""
        return self.params[: self.n_coef].reshape(len(self.rate_of), -1)

    @property
    def log_rates(self) -> FloatArray:
        """The log baseline, (n_causes, n_pieces)."""
        return self.params[self.n_coef + self.rate_of]

    @property
    def process(self) -> FloatArray:
        """The natural parameters of the process."""
        return self.params[self.n_hazard :]

    def forecast_terms(self, spells: Spells) -> FloatArray:
        """Give the terms at each point, for the random effects that the measurements alone suggest."""
        return self._combine(spells, spells.points, np.eye(len(self.marker)), self._effects(spells).mean)

    def log_likelihood(self, spells: Spells, nodes: Nodes) -> tuple[FloatArray, FloatArray]:
        """Give each spell's log-likelihood and score."""
        points, n = spells.points, len(spells.factor)
        effects = self._effects(spells)
        loadings = self._loadings(spells, self.coef)
        log_rate = self._log_hazards(spells, points, effects)
        by_time = np.hstack([spells.events * points.time[:, None], spells.events, spells.events * log_rate])
        pull, at_event = np.hsplit(sum_by_group(by_time, points.spell, n), [loadings.shape[1]])
        reach = loadings @ effects.covariance
        rates = _rates(points, points.length[:, None] * np.exp(log_rate), n)
        found = posterior(rates, np.ascontiguousarray(pull), reach @ loadings.swapaxes(1, 2), nodes)

        mean = effects.mean + np.einsum("nas,na->ns", reach, found.gradient)
        bent = found.hessian @ reach
        by_loading = found.gradient[:, :, None] * mean[:, None, :] + bent
        of_hazard, of_mean = self._hazard_scores(spells, spells.events - found.exposure, by_loading)
        of_visits, of_noise = self._visit_scores(
            spells, effects, mean, effects.covariance + reach.swapaxes(1, 2) @ bent
        )
        scores = [of_hazard, of_mean + of_visits, _covariance_scores(effects, loadings, found), of_noise]
        return self._of_measurements(spells, effects) + at_event.sum(axis=1) + found.log_integral, np.hstack(
            scores
        )

    def hazards(
        self, spells: Spells, future: Points, cell: IntArray, n_cells: int, nodes: Nodes
    ) -> FloatArray:
        """Give each cause's hazard in each cell of the future, given the measurements and survival over the spells."""
        effects, loadings = self._effects(spells), self._loadings(spells, self.coef)

        def rates(points: Points) -> Rates:
            with np.errstate(divide="ignore"):
                log_rate = self._log_hazards(spells, points, effects) + np.log(points.length)[:, None]
            return _rates(points, np.exp(np.minimum(log_rate, _CERTAIN_DEATH)), len(loadings))

        covariance = loadings @ effects.covariance @ loadings.swapaxes(1, 2)
        return future_hazards(rates(spells.points), covariance, nodes, rates(future), cell, n_cells)

    @property
    def _noise(self) -> FloatArray:
        return self.process[self.space.parts["noise"]]

    def _effects(self, spells: Spells) -> _Effects:
        visits, n, d = spells.visits, len(spells.factor), self.space.n_markers
        residual = (visits.markers - visits.design @ self.space.mean_coef(self.process).T) * visits.seen
        time = visits.basis[:, 1:]
        by_row = [visits.seen, visits.seen * time, visits.seen * time**2, residual, residual * time]
        sums = sum_by_group(np.hstack(by_row), visits.spell, n).reshape(n, 5, d)
        moments = sums[:, [[0, 1], [1, 2]]]
        precision = np.einsum("nabk,kl->nakbl", moments, np.diag(1 / self._noise)).reshape(n, 2 * d, 2 * d)
        evidence = (sums[:, 3:] / self._noise).reshape(n, 2 * d)
        # Nothing inverts the prior covariance, which is often singular at the maximum.
        prior = symmetric(self.process[self.space.parts["initial"]])
        shrinkage = np.linalg.inv(np.eye(2 * d) + precision @ prior)
        covariance = prior @ shrinkage
        mean = np.einsum("nst,nt->ns", covariance, evidence)
        return _Effects(residual, moments, precision, evidence, shrinkage, mean, covariance)

    def _of_measurements(self, spells: Spells, effects: _Effects) -> FloatArray:
        squares = sum_by_group(
            effects.residual**2 @ (1 / self._noise), spells.visits.spell, len(spells.factor)
        )
        explained = np.einsum("ns,ns->n", effects.evidence, effects.mean)
        volume = np.linalg.slogdet(effects.shrinkage)[1] - effects.moments[:, 0, 0] @ np.log(
            2 * np.pi * self._noise
        )
        return (volume + explained - squares) / 2

    def _loadings(self, spells: Spells, coef: FloatArray) -> FloatArray:
        """Give A for some rows of coefficients, (n, 2 · n_rows, 2 · n_markers)."""
        by_marker = np.tensordot(spells.lines, coef[:, :, None] * self.marker, axes=(1, 1))
        return by_marker.swapaxes(2, 3).reshape(len(by_marker), 2 * len(coef), -1)

    def _mean_terms(self) -> FloatArray:
        """Give what each term takes from the features of the mean, before its factor."""
        of_marker = self.marker @ self.space.mean_coef(self.process)
        return (self.kind[:, :, None] * of_marker[:, None, :]).reshape(len(self.marker), -1)

    def _combine(self, spells: Spells, points: Points, coef: FloatArray, effects: FloatArray) -> FloatArray:
        """Give the terms at some random effects, times each row of coefficients, (n_points, n_rows)."""
        own, of_mean = np.hsplit(points.features, [len(self.marker)])
        by_spell = (spells.factor[:, None, :] * coef) @ self._mean_terms()
        lines = np.einsum("nas,ns->na", self._loadings(spells, coef), effects)
        slope, intercept = np.hsplit(lines[points.spell], 2)
        fixed = own @ coef.T + np.einsum("pf,pjf->pj", of_mean, by_spell[points.spell])
        return fixed + intercept + slope * points.time[:, None]

    def _log_hazards(self, spells: Spells, points: Points, effects: _Effects) -> FloatArray:
        return self._combine(spells, points, self.coef, effects.mean) + self.log_rates.T[points.piece]

    def _hazard_scores(
        self, spells: Spells, residual: FloatArray, by_loading: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Give the scores of the hazards' parameters, and the events' part in those of the mean."""
        points, (n, n_terms), (n_causes, n_pieces) = spells.points, spells.factor.shape, self.rate_of.shape
        sums = sum_by_group(residual[:, :, None] * points.features[:, None, :], points.spell, n)
        own, of_mean = sums[:, :, :n_terms], sums[:, :, n_terms:]
        by_term = by_loading.reshape(n, 2, n_causes, 2, -1) @ self.marker.T
        of_coef = own + spells.factor[:, None, :] * (of_mean @ self._mean_terms().T)
        of_coef += np.einsum("najbt,ntab->njt", by_term, spells.lines)
        by_piece = sum_by_group(residual, points.spell * n_pieces + points.piece, n * n_pieces).reshape(n, -1)
        of_rates = by_piece @ np.eye(self.n_hazard - self.n_coef)[self.rate_of.T.ravel()]
        of_kinds = of_mean.reshape(n, n_causes, self.kind.shape[1], -1)
        effect = np.tensordot(
            spells.factor[:, None, :] * self.coef, self.marker[:, :, None] * self.kind[:, None], 1
        )
        through_events = np.einsum("njkq,njqp->nkp", effect, of_kinds)
        return np.hstack([of_coef.reshape(n, -1), of_rates]), through_events.reshape(n, -1)

    def _visit_scores(
        self, spells: Spells, effects: _Effects, mean: FloatArray, covariance: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Average the measurements' scores for the mean and the noise over the random effects' posterior."""
        visits, n, d = spells.visits, len(mean), self.space.n_markers
        fitted = np.einsum("ra,rak->rk", visits.basis, mean.reshape(n, 2, d)[visits.spell])
        error = (effects.residual - fitted) * visits.seen
        of_mean = sum_by_group((error / self._noise)[:, :, None] * visits.design[:, None, :], visits.spell, n)
        squares = sum_by_group(error**2, visits.spell, n)
        squares += np.einsum("nabk,nakbk->nk", effects.moments, covariance.reshape(n, 2, d, 2, d))
        return of_mean.reshape(n, -1), (squares / self._noise - effects.moments[:, 0, 0]) / (2 * self._noise)


def _covariance_scores(effects: _Effects, loadings: FloatArray, found: Posterior) -> FloatArray:
    """Give the scores of the lower triangle of the random effects' covariance."""
    shrunk = effects.shrinkage @ loadings.swapaxes(1, 2)
    first = np.einsum("nst,nt->ns", effects.shrinkage, effects.evidence)
    first += np.einsum("nsa,na->ns", shrunk, found.gradient)
    second = shrunk @ found.hessian @ shrunk.swapaxes(1, 2) - effects.shrinkage @ effects.precision
    i, j = lower_triangle(first.shape[1])
    return (first[:, i] * first[:, j] + second[:, i, j]) / (1 + (i == j))


def _rates(points: Points, rate: FloatArray, n_spells: int) -> Rates:
    return Rates(
        np.searchsorted(points.spell, np.arange(n_spells + 1)), points.time, np.ascontiguousarray(rate)
    )
