"""The summary in plain sentences."""

from collections.abc import Iterable, Iterator

from visitwise._report import wording
from visitwise._report.findings import Findings
from visitwise._report.masking import MASKED
from visitwise._report.study import MODEL, Z
from visitwise._report.subjects import ALL, COMPETING, EVENT
from visitwise._report.tables import outcome_counts, time_unit
from visitwise._tables import messages


def summary(findings: Findings) -> list[str]:
    """Say who, which event, which window, how well, beside what, and what went wrong."""
    parts = [
        _who(findings),
        _window(findings),
        _how_well(findings),
        _beside(findings),
        _calibration(findings),
    ]
    return [text for part in [*parts, _problems(findings)] if (text := " ".join(part))]


def _who(findings: Findings) -> Iterator[str]:
    counts = {name: "some" if text == MASKED else text for name, text in outcome_counts(findings).items()}
    how = "fitted before, and validated" if findings.prefit else "cross-validated"
    yield f"The model, {findings.model.kind}, was {how} on {counts[ALL]} subjects."
    competing = (
        f" of code {findings.cause}, and {counts[COMPETING]} a competing one" if COMPETING in counts else ""
    )
    yield f"Of them, {counts[EVENT]} had the event{competing}."
    if findings.n_left_out:
        yield f"Another {findings.mask.count(findings.n_left_out)} have no follow-up after their entry, or no weight."
    if findings.weighted:
        yield "The fits and scores use sampling weights; the counts do not."


def _window(findings: Findings) -> Iterator[str]:
    unit, landmarks = time_unit(findings), _landmarks(findings.overall.calibration.index)
    length = f"{findings.horizon:g} {unit or 'time units'}"
    length = length.removesuffix("s") if findings.horizon == 1 else length
    yield f"It gives the risk of that event within {length} of a moment, the landmark, from what is known by then."
    yield f"It was scored on those still at risk at {landmarks}{f' ({unit} since the origin)' if unit else ''}."


def _how_well(findings: Findings) -> Iterator[str]:
    if "mean" in findings.overall.unshown:
        return
    auc, brier = (findings.overall.shown.loc[metric, "mean", MODEL] for metric in ("auc", "brier"))
    yield (
        f"On average its AUC is {wording.score(auc, 'auc')}, with the 95% interval in brackets. That is the chance "
        "that a subject who has the event gets a higher risk than one who does not."
    )
    yield f"Its Brier score, the mean squared error of the risks, is {wording.score(brier, 'brier')}; lower is better."


def _beside(findings: Findings) -> Iterator[str]:
    if "mean" in findings.overall.unshown:
        return
    verdicts: dict[str, list[str]] = {}
    for name, row in findings.overall.shown.loc["brier", "mean"].drop(MODEL).iterrows():
        verdict = "not clearly different from"
        if row["p_value"] < 0.05:
            verdict = "better than" if row["difference"] > 0 else "worse than"
        verdicts.setdefault(verdict, []).append(f"{name} ({wording.number(row['score'], '.4f')})")
    clauses = [f"{verdict} {wording.listed(names)}" for verdict, names in verdicts.items()]
    yield f"By that score it is {', and '.join(clauses)}. Kaplan-Meier gives everyone the same risk."


def _calibration(findings: Findings) -> Iterator[str]:
    table = findings.overall.calibration.drop(list(findings.overall.unshown), errors="ignore")
    intercept, slope = table["intercept"] / table["intercept_se"], (table["slope"] - 1) / table["slope_se"]
    faults = {
        "too low": intercept > Z,
        "too high": intercept < -Z,
        "too modest": slope > Z,
        "too extreme": slope < -Z,
    }
    clauses = [
        f"{fault} at {_landmarks(table.index[found])}" for fault, found in faults.items() if found.any()
    ]
    if clauses:
        yield f"By the calibration's 95% intervals, its risks are {'; and '.join(clauses)}."
    elif len(table):
        yield "The calibration's 95% intervals show no fault in the level or the spread of its risks."


def _problems(findings: Findings) -> Iterator[str]:
    if few := [own for own in findings.overall.unshown if own != "mean"]:
        yield f"There are too few events, or subjects without one, to score {_landmarks(few)}."
    n_small = sum(bool(own.unshown) for own in findings.subgroups.values())
    if n_small:
        yield f"Of the {len(findings.subgroups)} subgroups, {n_small} had too few events for a score at some landmark."
    if findings.checks is not None and (found := findings.checks["problem"] != "").any():
        names = wording.listed(map(str, findings.checks.index[found]))
        yield f"The data differ from training's in a way that is likely a mistake, in {names}."
    if len(findings.warnings):
        yield f"The last section lists {messages.count(len(findings.warnings), 'warning')}, to read before any use."
    else:
        yield "No fit gave a warning."


def _landmarks(values: Iterable[float]) -> str:
    texts = [wording.landmark(value) for value in values]
    return f"landmark{'s' * (len(texts) > 1)} {wording.listed(texts)}"
