"""The page's tables, as text with the small counts masked."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._report import wording
from visitwise._report.findings import Findings
from visitwise._report.masking import MASKED
from visitwise._report.states import ALL_STATES
from visitwise._report.study import METRICS, MODEL, Performance, Z
from visitwise._report.subjects import COMPETING, LABEL, QUARTILES, RARE_LABELS
from visitwise._report.wording import NONE, number, with_interval
from visitwise.metrics._scorer import METRICS as RULES
from visitwise.plots._axes import with_unit
from visitwise.survival.states._paths import COUNTED

Row = list[str]


class Table(NamedTuple):
    """A row of one cell is a heading, and the last cell of any other short row spans the rest."""

    caption: str
    header: Row
    rows: list[Row]
    of_numbers: bool = True


def time_unit(findings: Findings) -> str:
    """Give the unit of time, or ""."""
    return findings.units[findings.cohort.index[1][0]]


def outcome_counts(findings: Findings) -> dict[str, str]:
    """Write the numbers of subjects, in all and by outcome."""
    return dict(zip(findings.cohort.columns, findings.mask.parts(findings.cohort.iloc[0])[0], strict=True))


def cohort(findings: Findings) -> Table:
    """Describe the subjects and each column, by outcome."""
    table, fewest = findings.cohort, max(findings.mask.min_count, 1)
    sizes, counts = table.iloc[0].to_numpy(), list(outcome_counts(findings).values())
    # A share would give away a hidden size.
    is_open = np.array([text[0].isdigit() for text in counts])

    def quartiles(values: Any, n_known: Any) -> Row:
        return [
            with_interval(own[0], own[1], own[2], ".3g") if n >= fewest else NONE
            for own, n in zip(values.T, n_known, strict=True)
        ]

    followup = with_unit("Follow-up", time_unit(findings))
    rows = [["Subjects", *counts], [followup, *quartiles(table.iloc[1:4].to_numpy(), sizes)]]
    for name, part in table.iloc[4:].groupby(level=0, sort=False):
        part = part.droplevel(0)
        rows.append([with_unit(name, findings.units.get(name))])
        without = part.loc["subjects without a value"].to_numpy()
        if "median" in part.index:
            rows.append(
                ["Median (quartiles)", *quartiles(part.loc[list(QUARTILES)].to_numpy(), sizes - without)]
            )
        labels = part[part.index.str.startswith(LABEL) | (part.index == RARE_LABELS)]
        kinds = [own[len(LABEL) :] if own != RARE_LABELS else "Rarer labels" for own in labels.index]
        # Those with a value are a part too, though not shown.
        values = np.vstack([without, labels.to_numpy() if kinds else sizes - without])
        texts = np.where(is_open | (values == 0), findings.mask.parts(values), MASKED)
        cells = [
            [
                f"{text} ({n / size:.0%})" if n and text[0].isdigit() else text
                for text, n, size in zip(*own, sizes, strict=True)
            ]
            for own in zip(texts, values, strict=True)
        ]
        rows += [[kind, *own] for kind, own in zip(kinds, cells[1:], strict=False)]
        rows.append(["Never known", *cells[0]])
        for statistic, form in {"share of rows missing": ".0%", "values per subject": ".1f"}.items():
            if statistic in part.index:
                own = part.loc[statistic].where(sizes >= fewest)
                rows.append([statistic.capitalize(), *(number(value, form) for value in own)])
    return Table(
        "The subjects, by their outcome over all of follow-up", ["", *table.columns.str.capitalize()], rows
    )


def at_risk(findings: Findings) -> Table:
    """Count those at risk at each landmark, and their events within the horizon."""
    names = {"n_at_risk": "At risk", "n_events": "Events"}
    if COMPETING in findings.cohort:
        names["n_competing"] = "Competing events"
    rows = [
        [wording.landmark(landmark), *map(findings.mask.count, counts)]
        for landmark, counts in findings.overall.calibration[list(names)].iterrows()
    ]
    return Table("Subjects at risk, and their events within the horizon", ["Landmark", *names.values()], rows)


def model(findings: Findings) -> Iterator[Table]:
    """Give the settings, the columns, a search's choices, and the coefficients and baseline or the importances."""
    own = findings.model
    columns = {role: ", ".join(map(str, names)) for role, names in findings.columns.items() if names}
    yield pairs("Its columns and settings", columns | own.settings)
    if findings.chosen:
        choices = {
            fit: "; ".join(f"{k} = {v}" for k, v in found.items()) for fit, found in findings.chosen.items()
        }
        yield pairs("What the search chose", choices)
    for of_cause, table in own.coefficients.items():
        rows = [
            [
                f"{term}{' (per standard deviation of its normal score)' * bool(row.get('per_normal_sd'))}",
                number(row["coef"], ".4g"),
                number(row["se"], ".3g"),
                with_interval(row["ratio"], row["ratio_low"], row["ratio_high"], ".3g"),
            ]
            for term, row in table.iterrows()
        ]
        fit = "" if findings.prefit else ", from a fit to all subjects"
        yield Table(
            f"Coefficients{of_cause}{fit}", ["Term", "Coefficient", "Standard error", "Hazard ratio"], rows
        )
    if own.baseline is not None:
        rows = []
        for (cause, stratum), values in own.baseline.iterrows():
            if len(own.baseline) > 1:
                rows.append([f"Event code {cause}" + f", stratum {stratum}" * (stratum != "all")])
            rows += [[wording.landmark(time), number(value, ".5g")] for time, value in values.items()]
        clock = with_unit(
            f"Time since the {'landmark' if own.from_landmark else 'origin'}", time_unit(findings)
        )
        yield Table("The baseline, where every term is 0", [clock, "Cumulative hazard"], rows)
    if findings.importance is not None:
        mean = findings.importance.mean(axis=1).sort_values(ascending=False, kind="stable")
        rows = [[str(name), number(value, ".4f")] for name, value in mean.items()]
        caption = "Importance: what the Brier score loses when held-out subjects get each other's history of a column"
        yield Table(caption, ["Column", "Loss"], rows)


def pairs(caption: str, values: Mapping[str, str]) -> Table:
    """List names and their values."""
    return Table(caption, [], [list(pair) for pair in values.items()], of_numbers=False)


def scores(findings: Findings, metric: str) -> Table:
    """Give each model's score, and its paired difference from the main one's; the average first."""
    rows = []
    for landmark in ["mean", *findings.overall.calibration.index]:
        rows.append([_heading(landmark)])
        if landmark in findings.overall.unshown:
            rows.append(["", findings.overall.unshown[landmark]])
            continue
        table = findings.overall.shown.loc[metric, landmark]
        for name in [MODEL, *table.index.drop(MODEL)]:
            row = table.loc[name]
            gap = with_interval(
                row["difference"], row["difference_low"], row["difference_high"], wording.form_of(metric)
            )
            rows.append([wording.model(name), wording.score(row, metric), "" if name == MODEL else gap])
    label = RULES[metric].label
    better = "higher" if RULES[metric].sign > 0 else "lower"
    return Table(f"{label}: {better} is better", ["", label, "Difference from the model"], rows)


def calibration(findings: Findings) -> Table:
    """Give each landmark's calibration."""
    own = findings.overall
    rows = [[wording.landmark(landmark), *_calibration(own, landmark)] for landmark in own.calibration.index]
    return Table("The model's calibration", ["Landmark", *_CALIBRATION], rows)


def thresholds(findings: Findings) -> Table:
    """Give what follows from acting at each threshold."""
    names = {
        "flagged": "Flagged",
        "sensitivity": "Sensitivity",
        "specificity": "Specificity",
        "ppv": "PPV",
        "npv": "NPV",
    }
    rows = []
    for landmark, n_at_risk in findings.overall.calibration["n_at_risk"].items():
        rows.append([_heading(landmark)])
        if landmark in findings.overall.unshown:
            rows.append(["", findings.overall.unshown[landmark]])
            continue
        for threshold, row in findings.thresholds.loc[landmark].iterrows():
            n_flagged = findings.n_flagged[landmark, threshold]
            cells = [_share(row, name, ".0%") for name in names] + [_share(row, "net_benefit", ".3f")]
            if findings.mask.is_small(np.array([n_flagged, n_at_risk - n_flagged])).any():
                cells = ["Too few on one side"]
            rows.append([f"{100 * threshold:g}%", *cells])
    return Table(
        "Flagging those whose risk is at least a threshold",
        ["Threshold", *names.values(), "Net benefit"],
        rows,
    )


def subgroups(findings: Findings, name: Hashable) -> Iterator[Table]:
    """Give the counts, the scores and the calibration for each level of a column."""
    levels = {level: own for (column, level), own in findings.subgroups.items() if column == name}
    landmarks = findings.overall.calibration.index
    models = [MODEL, *findings.overall.scores.index.unique("model").drop(MODEL)]
    of_calibration: list[Row] = []
    by_metric: dict[str, list[Row]] = {metric: [] for metric in METRICS}
    for landmark in ["mean", *landmarks]:
        for metric, rows in by_metric.items():
            rows.append([_heading(landmark)])
            for level, own in levels.items():
                if landmark in own.unshown:
                    rows.append([str(level), own.unshown[landmark]])
                else:
                    found = own.shown.loc[metric, landmark]
                    rows.append([str(level), *(wording.score(found.loc[one], metric) for one in models)])
    for landmark in landmarks:
        n_at_risk, n_events = (
            findings.mask.parts([own.calibration.loc[landmark, count] for own in levels.values()])[0]
            for count in ("n_at_risk", "n_events")
        )
        of_calibration.append([_heading(landmark)])
        of_calibration += [
            [str(level), n_at_risk[k], n_events[k], *_calibration(own, landmark)]
            for k, (level, own) in enumerate(levels.items())
        ]
    for metric, rows in by_metric.items():
        yield Table(f"{RULES[metric].label} by {name}", ["", *map(wording.model, models)], rows)
    yield Table(
        f"The model's calibration by {name}", ["", "At risk", "Events", *_CALIBRATION], of_calibration
    )


def states(findings: Findings) -> Table:
    """Set each state's mean probability, and the mean count, against the observed ones."""
    rows = []
    for landmark, part in findings.states.groupby(level=0, sort=False):
        part = part.droplevel(0)
        rows.append([_heading(landmark)])
        counts = part["n_observed"]
        of_states = ~counts.index.isin([ALL_STATES, COUNTED])
        shown = np.array(counts.map(findings.mask.count), dtype=object)
        if of_states.any():
            shown[of_states] = findings.mask.parts(counts[of_states])[0]
        for text, (outcome, row) in zip(shown, part.iterrows(), strict=True):
            label = {ALL_STATES: "All states", COUNTED: "Count of events"}.get(outcome, str(outcome))
            if not text[0].isdigit():
                rows.append([label, "Too few subjects to show"])
                continue
            form = ".3g" if outcome == COUNTED else ".1%"
            gain = row["score"] - row["reference"]
            cells = [
                with_interval(value, value - Z * se, value + Z * se, own)
                for value, se, own in [
                    (row["observed"], row["observed_se"], form),
                    (row["score"], row["score_se"], ".3f"),
                    (gain, row["difference_se"], ".3f"),
                ]
            ]
            rows.append([label, number(row["predicted"], form), *cells])
    header = ["", "Mean predicted", "Observed", "Squared error", "Difference from the reference"]
    return Table("At the horizon: a lower error is better", header, rows)


def checks(table: pd.DataFrame) -> Table:
    """Give `check_data`'s table, with each problem below its column."""
    rows: list[Row] = []
    for name, row in table.iterrows():
        cells = [
            f"{number(row[f'training_{what}'], form)} → {number(row[what], form)}"
            for what, form in {"median": ".3g", "missing": ".0%", "frequency": ".1f"}.items()
        ]
        label = f"{name}, between rows" if not rows else str(name)
        rows.append([label, *cells, number(row["outside_range"], ".0%")])
        if row["problem"]:
            rows.append(["", row["problem"]])
    header = ["Column", "Median", "Rows missing", "Values per subject", "Outside training's range"]
    return Table("From the training table → to this one", header, rows)


_CALIBRATION = ["Mean risk", "Observed", "Intercept", "Slope"]


def _calibration(own: Performance, landmark: float) -> Row:
    if landmark in own.unshown:
        return [own.unshown[landmark]]
    row = own.calibration.loc[landmark]
    return [
        *(number(row[name], ".1%") for name in ("predicted", "observed")),
        *(
            with_interval(
                row[name], row[name] - Z * row[f"{name}_se"], row[name] + Z * row[f"{name}_se"], ".2f"
            )
            for name in ("intercept", "slope")
        ),
    ]


def _share(row: pd.Series, name: str, form: str) -> str:
    return with_interval(row[name], row[f"{name}_low"], row[f"{name}_high"], form)


def _heading(landmark: Any) -> str:
    return (
        "Average over the landmarks shown" if landmark == "mean" else f"Landmark {wording.landmark(landmark)}"
    )
