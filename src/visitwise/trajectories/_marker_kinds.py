"""Read markers that are labels, and `MultiScale`'s arguments about each marker."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from visitwise._tables import messages
from visitwise._tables.columns import Column, get_column, read_values
from visitwise._tables.messages import check_option

_LINKS = ("auto", "identity", "rank", "ordinal")


def marker_levels(series: pd.Series) -> tuple[Any, ...] | None:
    """Give a marker's labels in order, nothing if it holds numbers, or None if its labels have no order."""
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    if series.dtype.kind in "fiubmM":
        return ()
    found = list(series.cat.categories if declared else series.dropna().unique())
    if all(isinstance(label, Real | np.bool_) for label in found):
        return ()
    if declared and series.cat.ordered:
        return tuple(found)
    # Numbers held as text get the error that any column of them gets.
    labels = read_values(
        series.reset_index(drop=True), Column(series.name, "any"), lambda marked: series.index[marked]
    )
    if not isinstance(labels, pd.Categorical):
        return ()
    levels = found if declared and len(found) == 2 else list(labels.categories)
    return tuple(levels) if len(levels) <= 2 else None


def read_marker_levels(frame: pd.DataFrame, markers: Sequence[Hashable]) -> dict[Hashable, tuple[Any, ...]]:
    """Give the labels of the markers that have some."""
    found = {}
    for name in markers:
        series = get_column(frame, name)
        if (levels := marker_levels(series)) is None:
            raise ValueError(
                f"The marker {name!r} has labels without an order: {messages.some(series.dropna().unique())}. Give "
                "them one with pandas.Categorical(values, categories=[...], ordered=True), or make it a covariate."
            )
        if levels:
            found[name] = levels
    return found


def read_links(
    link: Any, markers: Sequence[Hashable], frame: pd.DataFrame, labelled: Mapping[Hashable, Any]
) -> list[str]:
    """Give each marker's link. Labels and ordered categoricals are ordinal, however many they are."""
    given = _by_marker(link, markers, "link") if isinstance(link, Mapping) else dict.fromkeys(markers, link)
    links = [given.get(name, "auto") for name in markers]
    for k, name in enumerate(markers):
        check_option("link", links[k], _LINKS)
        if links[k] == "auto" and (
            name in labelled or getattr(get_column(frame, name).dtype, "ordered", False)
        ):
            links[k] = "ordinal"
    return links


def read_limits(limits: Any, markers: Sequence[Hashable], frame: pd.DataFrame) -> list[tuple[float, float]]:
    """Give each marker's lower and upper limit, which are infinite where it has none."""
    if limits is not None and not isinstance(limits, Mapping):
        raise ValueError(f"limits must be a dict such as {{'troponin': (0.01, None)}}; got {limits!r}.")
    # A report's limits may cover columns that this model does not use.
    given = _by_marker(limits or {}, frame.columns, "limits")
    bounds = []
    for name in markers:
        pair = given.get(name, (None, None))
        is_pair = np.shape(pair) == (2,) and all(bound is None or isinstance(bound, Real) for bound in pair)
        if is_pair:
            bounds.append(
                (
                    -np.inf if pair[0] is None else float(pair[0]),
                    np.inf if pair[1] is None else float(pair[1]),
                )
            )
        if not is_pair or not bounds[-1][0] < bounds[-1][1]:
            raise ValueError(
                f"The limits of {name!r} must be (low, high) with low below high, either of which may be "
                f"None; got {pair!r}."
            )
    return bounds


def _by_marker(given: Mapping[Hashable, Any], known: Any, argument: str) -> Mapping[Hashable, Any]:
    if unknown := [name for name in given if name not in known]:
        raise ValueError(
            f"{argument} names {messages.some(unknown)}, which is no marker; use some of {messages.some(known, 12)}."
        )
    return given
