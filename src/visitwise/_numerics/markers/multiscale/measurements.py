"""A block's measurements in the long form that the `MultiScale` filter takes, and their likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from visitwise._numerics.arrays import FloatArray, IntArray, expand_ranges
from visitwise._numerics.markers.links import Link
from visitwise._numerics.markers.multiscale.filter import (
    BlockModel,
    Measurements,
    blank_state,
    blank_tape,
    likelihood_pass,
)
from visitwise._numerics.markers.multiscale.model import OUTLIER_DEVIATION


class Visits(NamedTuple):
    """What all markers share: the sorted rows' standardised times and mean terms, and when each subject starts."""

    offsets: IntArray
    start: FloatArray
    time: FloatArray
    design: FloatArray


def measurements(visits: Visits, columns: Sequence[FloatArray], links: Sequence[Link]) -> Measurements:
    """List the measurements in some columns, in which NaN is none."""
    row, marker = np.nonzero(np.column_stack([~np.isnan(column) for column in columns]))
    low, high, far = np.empty(len(row)), np.empty(len(row)), np.empty(len(row), dtype=bool)
    for k, (column, link) in enumerate(zip(columns, links, strict=True)):
        own = np.flatnonzero(marker == k)
        low[own], high[own], far[own] = link.scores(column[row[own]])
    as_outlier = np.exp(-((low / OUTLIER_DEVIATION) ** 2) / 2) / (np.sqrt(2 * np.pi) * OUTLIER_DEVIATION)
    wide = low < high
    as_outlier[wide] = special.ndtr(high[wide] / OUTLIER_DEVIATION) - special.ndtr(
        low[wide] / OUTLIER_DEVIATION
    )
    offsets = np.searchsorted(row, visits.offsets)
    design = np.ascontiguousarray(visits.design)
    return Measurements(
        offsets,
        visits.start,
        np.ascontiguousarray(row),
        marker.astype(np.int8),
        low,
        high,
        far,
        as_outlier,
        np.zeros(len(row)),
        visits.time,
        design,
    )


def of_subjects(data: Measurements, subjects: IntArray) -> Measurements:
    """Keep the measurements of some subjects, and only the rows that those need."""
    counts = np.diff(data.offsets)[subjects]
    kept = _take(data, expand_ranges(data.offsets[subjects], counts)[1])
    rows, row = np.unique(kept.row, return_inverse=True)
    offsets = np.r_[0, np.cumsum(counts)]
    start = data.start[subjects]
    return kept._replace(
        offsets=offsets, start=start, row=row, time=data.time[rows], design=data.design[rows]
    )


def with_forecasts(data: Measurements, emphasis: float) -> Measurements:
    """Add to the likelihood, so many times, that of each measurement given the earlier visits alone."""
    order = np.argsort(np.tile(data.row, 2), kind="stable")
    doubled = _take(data, order % len(data.row))
    return doubled._replace(offsets=2 * data.offsets, emphasis=emphasis * (order < len(data.row)))


def _take(data: Measurements, positions: IntArray) -> Measurements:
    fields = ("row", "marker", "low", "high", "far", "as_outlier", "emphasis")
    return data._replace(**{name: getattr(data, name)[positions] for name in fields})


def log_likelihoods(
    model: BlockModel, data: Measurements, *, gradient: bool = False, unrolled: bool = False
) -> tuple[FloatArray, FloatArray]:
    """Give each subject's log-likelihood of their normal scores, and with `gradient` its derivatives in the model."""
    counts = np.diff(data.offsets)
    state = blank_state(model, unrolled=unrolled)
    values = np.zeros(len(counts))
    slopes = np.zeros((len(counts), gradient * sum(part.size for part in model)))
    tape = blank_tape(model, gradient * counts.max(initial=0))
    likelihood_pass(model, data, state, tape, values, slopes, np.zeros(len(state.m)))
    return values, slopes
