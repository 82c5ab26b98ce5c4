"""From a table to a fitted `MultiScale`: the links, each marker alone, and then their correlations."""

from collections.abc import Hashable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_scalar

from visitwise._base.cache import remember_in
from visitwise._numerics.arrays import FloatArray, sum_by_group
from visitwise._numerics.compiled.kernels import map_jobs
from visitwise._numerics.markers.links import (
    IdentityLink,
    Link,
    OrdinalLink,
    RankLink,
    learn_link,
    link_influence,
)
from visitwise._numerics.markers.multiscale.blocks import MAX_BLOCK, choose_blocks
from visitwise._numerics.markers.multiscale.fit import StageFit, fit_correlations, fit_marker
from visitwise._numerics.markers.multiscale.measurements import Visits, of_subjects
from visitwise._numerics.markers.multiscale.model import MarkerShape
from visitwise._numerics.memory import require_memory
from visitwise._numerics.scaling import Scaling
from visitwise._tables import messages
from visitwise._tables.design import INTERCEPT
from visitwise._tables.messages import check_option
from visitwise._tables.subject_weights import as_counts
from visitwise._tables.visits import VisitTable
from visitwise.trajectories._forecaster import FirstStage
from visitwise.trajectories._marker_kinds import read_limits, read_links
from visitwise.trajectories._processes import MultiScale
from visitwise.trajectories._specification import (
    Specification,
    check_measured,
    learn_mean,
    usual_followup,
    warn_if_noise,
    warn_never_repeated,
)
from visitwise.trajectories.multiscale._process import FittedMultiScale

_MAX_LEVELS = 100


def fit_multiscale(
    frame: pd.DataFrame,
    table: VisitTable,
    spec: Specification,
    weights: FloatArray,
    memory: Any,
    *,
    inference: bool,
) -> FirstStage:
    """Fit the process. `inference` adds what forecasts do without: influence values, the likelihood and warnings."""
    process = spec.process
    assert isinstance(process, MultiScale)
    check_scalar(process.n_scales, "n_scales", Integral, min_val=0, max_val=5)
    check_option("correlated", process.correlated, [True, False])
    design, matrix = learn_mean(table, spec)
    n_params = len(spec.markers) * (len(design.names) + 3 * process.n_scales + 6)
    require_memory(
        3 * n_params**2 * inference,
        f"The covariance of MultiScale() with {len(spec.markers):,} markers",
        "Name fewer markers, or use AutoLandmarkPredictor, which needs no standard errors.",
    )
    given_weights = weights
    weights = as_counts(weights)
    links = _learn_links(frame, table, spec, weights, centered=INTERCEPT in design.names)
    units = np.array(
        [(link.center, link.scale) if isinstance(link, IdentityLink) else (0, 1.0) for link in links]
    )
    scalings = Scaling.of(matrix, weights=weights[table.subject]), Scaling(units[:, 0], units[:, 1], None)
    clock = float(table.time.mean()), usual_followup(table, weights)
    fitted = FittedMultiScale(
        spec.markers, design, *scalings, *clock, np.zeros(0), spec.levels, links, [], []
    )

    visits, _ = fitted.visits(table)
    shapes = [
        _shape(link, table, name, visits, weights, process.n_scales)
        for name, link in zip(spec.markers, links, strict=True)
    ]
    remember = remember_in(memory)
    everyone = np.arange(table.n_subjects)
    jobs = (
        (
            shape,
            of_subjects(fitted.measurements(table, visits, [k]), everyone),
            weights,
            remember,
            inference,
            spec.marker_search,
        )
        for k, shape in enumerate(shapes)
    )
    alone = list(map_jobs(fit_marker, jobs))

    blocks = _blocks(fitted, table, weights) if process.correlated else [[k] for k in range(len(links))]
    block_jobs = (
        (
            [shapes[k] for k in block],
            [alone[k] for k in block],
            fitted.measurements(table, visits, block),
            weights,
            remember,
        )
        for block in blocks
        if len(block) > 1
    )
    stages = alone + list(map_jobs(fit_correlations, block_jobs))
    params = np.concatenate([*(stage.params for stage in stages), np.zeros(2 * len(links))])
    fitted = replace(fitted, params=params, shapes=shapes, blocks=blocks)
    n_iter = max(stage.n_iter for stage in stages)
    if not inference:
        return FirstStage(fitted, np.zeros((table.n_subjects, 0)), np.nan, n_iter)

    _warn(fitted, table, alone)
    of_links = [
        _link_influence(link, table, name, weights) for name, link in zip(spec.markers, links, strict=True)
    ]
    influence = np.hstack([*(stage.influence for stage in stages), *of_links])
    return FirstStage(fitted, influence, fitted.log_likelihood(table, given_weights), n_iter)


def _learn_links(
    frame: pd.DataFrame, table: VisitTable, spec: Specification, weights: FloatArray, *, centered: bool
) -> list[Link]:
    process: Any = spec.process
    names = read_links(process.link, spec.markers, frame, spec.levels)
    limits = read_limits(process.limits, spec.markers, frame)
    links = []
    for marker, name, (low, high) in zip(spec.markers, names, limits, strict=True):
        column = np.clip(table.columns[marker], low, high)
        check_measured(marker, column)
        rows = np.flatnonzero(~np.isnan(column))
        links.append(
            link := learn_link(name, column[rows], weights[table.subject[rows]], low, high, centered=centered)
        )
        if isinstance(link, OrdinalLink) and len(link.levels) > _MAX_LEVELS:
            raise ValueError(
                f"The marker {marker!r} has {len(link.levels):,} distinct values, too many for "
                "link='ordinal'. Use 'rank'."
            )
    return links


def _shape(
    link: Link, table: VisitTable, name: Hashable, visits: Visits, weights: FloatArray, n_scales: int
) -> MarkerShape:
    # Where a value is often repeated exactly, and every change could be called an outlier, the noise needs a floor.
    is_rank = isinstance(link, RankLink)
    shape = MarkerShape(
        visits.design.shape[1], n_scales, is_rank, 1e-10 if isinstance(link, IdentityLink) else 1e-3
    )
    if not (isinstance(link, OrdinalLink) and len(link.levels) == 2):
        return shape
    rows = np.flatnonzero(~np.isnan(table.columns[name]))
    weight, elapsed = weights[table.subject[rows]], visits.time[rows] - visits.start[table.subject[rows]]
    covariance = np.atleast_2d(np.cov(visits.design[rows].T, aweights=weight, ddof=0))
    elapsed = np.quantile(elapsed, (np.arange(7) + 0.5) / 7 + 1e-9, weights=weight, method="inverted_cdf")
    return replace(shape, design_covariance=covariance, elapsed=elapsed)


def _blocks(fitted: FittedMultiScale, table: VisitTable, weights: FloatArray) -> list[list[int]]:
    if len(fitted.markers) <= MAX_BLOCK:
        return [list(range(len(fitted.markers)))]

    def scores(name: Hashable, link: Link) -> FloatArray:
        column = table.columns[name].copy()
        column[~np.isnan(column)] = link.scores(column[~np.isnan(column)]).middle
        return column

    return choose_blocks(map(scores, fitted.markers, fitted.links), table.subject, weights)


def _link_influence(link: Link, table: VisitTable, name: Hashable, weights: FloatArray) -> FloatArray:
    if isinstance(link, IdentityLink):
        return np.zeros((table.n_subjects, 2))
    rows = np.flatnonzero(~np.isnan(table.columns[name]))
    has_scale = not isinstance(link, OrdinalLink) or len(link.levels) > 2
    values = link_influence(
        link.scores(table.columns[name][rows]), weights[table.subject[rows]], with_scale=has_scale
    )
    return sum_by_group(values, table.subject[rows], table.n_subjects)


def _warn(fitted: FittedMultiScale, table: VisitTable, alone: list[StageFit]) -> None:
    for name in fitted.markers:
        rows = np.flatnonzero(~np.isnan(table.columns[name]))
        repeated = np.diff(table.subject[rows]) == 0
        if not repeated.any():
            warn_never_repeated(name)
        elif not np.diff(table.columns[name][rows])[repeated].any():
            messages.warn(f"The marker {name!r} never changes within a subject. Make it a covariate.")
    if unsettled := [name for name, fit in zip(fitted.markers, alone, strict=True) if not fit.converged]:
        messages.warn(
            f"The trajectory model did not converge for {messages.some(unsettled, 8)}. Try another link, "
            "or fewer n_scales.",
            ConvergenceWarning,
        )
    variances = (
        np.array([shape.read(fit.params).deviation for shape, fit in zip(fitted.shapes, alone, strict=True)])
        ** 2
    )
    # The prior keeps each component from zero, so the largest is judged and not their sum.
    warn_if_noise(fitted.markers, variances[:, :-1].max(axis=1), variances[:, -1])
