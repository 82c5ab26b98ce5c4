"""Who is in the cohort: its table by outcome, and its subgroups."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import BoolArray
from visitwise._report.study import Study
from visitwise._tables import messages
from visitwise._tables.columns import get_column, holds_dates

ALL, EVENT, COMPETING, NO_EVENT = "all", "event", "competing event", "no event"
QUARTILES = {"median": 0.5, "lower quartile": 0.25, "upper quartile": 0.75}
LABEL, RARE_LABELS = "label: ", "rarer labels"


def cohort_table(study: Study, columns: Sequence[Hashable]) -> pd.DataFrame:
    """Describe the subjects, by variable and statistic, with a column for all of them and one for each outcome."""
    code, cause = study.cohort.outcomes.code, study.evaluator.cause
    outcomes = {
        ALL: code >= 0,
        EVENT: code == cause,
        COMPETING: (code > 0) & (code != cause),
        NO_EVENT: code == 0,
    }
    if not outcomes[COMPETING].any():
        del outcomes[COMPETING]
    groups = [members & study.counted for members in outcomes.values()]
    id_col, time_col = study.keys
    followup = pd.Series(study.cohort.outcomes.time - study.cohort.entry)

    # The keys name these rows, because no other column can have their names.
    rows: dict[Any, list[float]] = {(id_col, "subjects"): [members.sum() for members in groups]}
    rows |= {(time_col, f"follow-up, {name}"): own for name, own in _quartiles(followup, groups)}
    for name in columns:
        rows |= {(name, statistic): own for statistic, own in _describe(study, name, groups)}
    index = pd.MultiIndex.from_tuples(rows, names=["column", "statistic"])
    return pd.DataFrame(rows.values(), index=index, columns=pd.Index(outcomes, name="outcome"), dtype=float)


def _describe(study: Study, name: Hashable, groups: list[BoolArray]) -> Iterator[tuple[str, Any]]:
    values = _by_subject(study, name)
    first, n_values, n_rows = values.first(), values.count(), values.size()
    if _are_numbers(first, 2):
        yield from _quartiles(first.astype(float), groups)
    else:
        # A label that few subjects have could be their name.
        sizes = first[study.counted].value_counts(sort=False)
        common = sorted(sizes.index[sizes >= max(study.min_count, 1)], key=_order_in(first))
        kinds = {f"{LABEL}{_as_text(label)}": first.isin([label]) for label in common}
        if (rare := first.notna() & ~first.isin(common))[study.counted].any():
            kinds[RARE_LABELS] = rare
        yield from ((kind, [has[members].sum() for members in groups]) for kind, has in kinds.items())
    yield "subjects without a value", [first[members].isna().sum() for members in groups]
    if (values.nunique() > 1).any():
        yield "share of rows missing", [1 - n_values[own].mean() / n_rows[own].mean() for own in groups]
        yield "values per subject", [n_values[members].mean() for members in groups]


def read_subgroups(study: Study, by: Any) -> dict[tuple[Hashable, Any], BoolArray]:
    """Mark the subjects of each level of each column. Numbers are cut at their tertiles, and gaps are a level."""
    subgroups = {}
    for name in [] if by is None else by if isinstance(by, list | tuple) else [by]:
        if not isinstance(name, Hashable):
            raise TypeError(f"by must name columns of X; got a {type(name).__name__}. Add the groups to X.")
        values = _by_subject(study, name)
        if (differs := values.nunique().to_numpy() > 1).any():
            raise ValueError(
                f"Column {name!r}, which by names, differs between the rows of "
                f"{messages.subjects(study.cohort.table.ids[differs])}. Repeat one value, such as the first, on all "
                "of a subject's rows."
            )
        first = values.first().where(study.counted)
        if name == study.keys[0] or holds_dates(first) or _is_like_an_id(first):
            raise ValueError(
                f"Column {name!r}, which by names, holds ids, dates or a label for nearly each subject. Make a "
                "column of a few groups from it."
            )
        if _are_numbers(first, 3):
            if np.isinf(first.astype(float)).any():
                raise ValueError(
                    f"Column {name!r}, which by names, holds infinities. Make them missing (NaN)."
                )
            first = _tertiles(first.astype(float))
        for level in sorted(first.dropna().unique(), key=_order_in(first)):
            subgroups[name, level] = first.isin([level]).to_numpy()
        if (missing := first.isna().to_numpy() & study.counted).any():
            subgroups[name, "(no value)" if (name, "(missing)") in subgroups else "(missing)"] = missing
    return subgroups


def _by_subject(study: Study, name: Hashable) -> Any:
    """Group a column's values by subject, in the order of time."""
    table = study.cohort.table
    order = np.argsort(table.user_rows, kind="stable")
    return (
        get_column(study.cohort.frame, name, "by").iloc[order].groupby(table.subject[table.user_rows[order]])
    )


def _are_numbers(values: pd.Series, most_codes: int) -> bool:
    return pd.api.types.is_numeric_dtype(values) and values.nunique() > most_codes


def _is_like_an_id(values: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(values) and values.nunique() > max(len(values) / 2, 3)


def _order_in(values: pd.Series) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.categories.get_loc
    return float if pd.api.types.is_numeric_dtype(values) else str


def _as_text(label: Any) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)


def _quartiles(values: pd.Series, groups: list[BoolArray]) -> Iterator[tuple[str, Any]]:
    for name, share in QUARTILES.items():
        yield name, [values[members].quantile(share) for members in groups]


def _tertiles(values: pd.Series) -> pd.Series:
    cuts = np.unique(values.quantile([1 / 3, 2 / 3]))
    digits = next(n for n in range(4, 18) if len({f"{cut:.{n}g}" for cut in cuts}) == len(cuts))
    ends = [f"{cut:.{digits}g}" for cut in cuts]
    labels = [f"up to {ends[0]}", *[f"over {ends[0]} to {ends[-1]}"] * (len(cuts) - 1), f"over {ends[-1]}"]
    return pd.cut(values, [-np.inf, *cuts, np.inf], labels=labels)
