"""The page's figures: the displays, as SVG whose words stay text."""

import io
import re
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import Bunch

from visitwise._numerics.compiled.workers import collect_warnings
from visitwise._report import wording
from visitwise._report.findings import Findings
from visitwise._report.study import METRICS, Performance
from visitwise.metrics._scorer import METRICS as RULES
from visitwise.plots._axes import series_style
from visitwise.plots._calibration import LandmarkCalibrationDisplay
from visitwise.plots._decision_curve import DecisionCurveDisplay
from visitwise.plots._scores import LandmarkScoreDisplay

_STYLE = {
    "svg.fonttype": "none",
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_MOST_CURVES, _LONGEST_LABEL = 6, 36


class Figure(NamedTuple):
    """A caption, and markup in which matplotlib has escaped every text."""

    caption: str
    svg: str


def scores(findings: Findings) -> Iterator[Figure]:
    """Draw each metric over the landmarks."""

    def draw(metric: str, figure: Any) -> None:
        table = findings.overall.shown.loc[metric].rename(index=str, level="model")
        LandmarkScoreDisplay(table, metric=metric).plot(figure.subplots())

    for metric in METRICS if findings.drawn else ():
        yield _figure(f"{RULES[metric].label} at each landmark", partial(draw, metric), 3.3)


def calibration(findings: Findings) -> Iterator[Figure]:
    """Draw each landmark's curve above a histogram of its risks."""

    def draw(landmark: float, figure: Any) -> None:
        display = LandmarkCalibrationDisplay(_curve(findings, findings.overall, landmark))
        counts, edges, _ = findings.drawn[landmark]
        display._histogram = np.where(findings.mask.is_small(counts), 0, counts), edges
        display.plot(figure.subplots())

    for landmark in findings.drawn:
        yield _figure(f"Calibration at landmark {wording.landmark(landmark)}", partial(draw, landmark), 4.3)


def decisions(findings: Findings) -> Iterator[Figure]:
    """Draw each landmark's decision curve."""

    def draw(landmark: float, figure: Any) -> None:
        DecisionCurveDisplay(findings.drawn[landmark].decisions).plot(figure.subplots())

    for landmark in findings.drawn:
        yield _figure(
            f"Decision curve at landmark {wording.landmark(landmark)}", partial(draw, landmark), 3.1
        )


def subgroups(findings: Findings, name: Hashable) -> Iterator[Figure]:
    """Draw the calibration of a column's levels together, unless they are too many to tell apart."""
    levels = {level: own for (column, level), own in findings.subgroups.items() if column == name}

    def draw(landmark: float, figure: Any) -> None:
        ax = figure.subplots()
        for k, (level, own) in enumerate(levels.items()):
            if landmark not in own.unshown:
                LandmarkCalibrationDisplay(_curve(findings, own, landmark)).plot(
                    ax, label=str(level), **series_style(k)
                )

    for landmark in findings.drawn if len(levels) <= _MOST_CURVES else ():
        if any(landmark not in own.unshown for own in levels.values()):
            caption = f"Calibration by {name} at landmark {wording.landmark(landmark)}"
            yield _figure(caption, partial(draw, landmark), 3.9)


def _curve(findings: Findings, own: Performance, landmark: float) -> Bunch:
    """Leave out the points that stand for few subjects."""
    curve = own.curves[landmark]
    return Bunch(**curve | {"bins": curve.bins[~findings.mask.is_small(curve.bins["n_subjects"])]})


def _figure(caption: str, draw: Callable[[Any], None], height: float) -> Figure:
    import matplotlib.figure
    import matplotlib.style

    file = io.StringIO()
    # The browser sets the text, so matplotlib's warnings about its own fonts do not apply.
    with matplotlib.style.context(["default", _STYLE | {"svg.hashsalt": ascii(caption)}]), collect_warnings():
        figure: Any = matplotlib.figure.Figure((4, height), layout="constrained")
        draw(figure)
        legend = figure.axes[0].get_legend()
        for text in legend.get_texts():
            if len(text.get_text()) > _LONGEST_LABEL:
                text.set_text(text.get_text()[: _LONGEST_LABEL - 1] + "…")
        # The legend is beneath the axes, which keep their size however many entries it has.
        figure.set_figheight(height + legend.get_window_extent().height / figure.dpi)
        figure.savefig(file, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    # Inside a page it needs no prologue or namespaces, and its groups' ids would repeat.
    box, body = re.findall(r'(?s)<svg [^>]*(viewBox="[^"]*")[^>]*>(.*)', file.getvalue())[0]
    return Figure(caption, f"<svg {box}>" + re.sub(r'<g id="\w+(?:\.\w+)*"', "<g", body))
