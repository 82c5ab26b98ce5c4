"""Draw the benchmarks' two charts from the tables of accuracy.md and speed.md, so that each figure stands once."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

OURS = {"Auto, fast": ("#0072B2", "o"), "Auto, standard": ("#56B4E9", "s")}
PEERS = {
    "LightGBM, summaries": ("#D55E00", "^"),
    "Cox, last values": ("#E69F00", "x"),
    "Ridge Cox, summaries": ("#CC79A7", "+"),
}
JOBS = {
    "AutoLandmarkPredictor, fast": ("#0072B2", "o"),
    "Joint model, three markers": ("#000000", "s"),
    "LandmarkSurvivalPredictor": ("#009E73", "D"),
    "MultiStatePredictor": ("#D55E00", "^"),
    "TrajectoryModel, LinearMixed": ("#CC79A7", "v"),
    "IntensityWeightedGLM": ("#E69F00", "p"),
}


def read_tables(page, first_column):
    """Join a page's tables whose first column has this name."""
    frames = []
    for text in re.findall(
        rf"^\| {first_column} \|.*?(?:\n\n|\Z)", page.read_text(encoding="utf-8"), re.M | re.S
    ):
        header, _, *rows = (
            [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in text.strip().splitlines()
        )
        frames.append(pd.DataFrame(rows, columns=header).set_index(first_column))
    return pd.concat(frames)


def skill_by_cohort(docs):
    """Draw each cohort's skills as dots on a line."""
    skill = read_tables(docs / "accuracy.md", "Skill")[[*OURS, *PEERS]].replace("−", "-", regex=True)
    skill = skill.astype(float).sort_values("Auto, fast")
    figure = Figure(figsize=(7, 6.5), layout="constrained")
    ax = figure.subplots()
    ax.hlines(skill.index, skill.min(axis=1), skill.max(axis=1), color="0.85", zorder=0)
    for name, (color, marker) in (OURS | PEERS).items():
        ax.scatter(
            skill[name],
            skill.index,
            color=color,
            marker=marker,
            label=name,
            zorder=2 + (name == "Auto, fast"),
        )
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.set_xlabel("Skill: percent below Kaplan-Meier's Brier score")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def time_against_size(docs):
    """Draw each job at its two sizes, and its first peer at the smaller."""
    jobs = read_tables(docs / "speed.md", "Job")
    figure = Figure(figsize=(7, 5), layout="constrained")
    ax = figure.subplots()
    for name, (color, marker) in JOBS.items():
        job = jobs.loc[name]
        rows = int(job["Rows"].replace(",", "")) * np.array([1, 10])
        seconds = float(job["Seconds"]), float(job["Ten times the subjects"].split()[0])
        ax.loglog(rows, seconds, color=color, marker=marker, label=name)
        if peers := job["Peers' seconds"]:
            peer, time = peers.split(";")[0].rsplit(" ", 1)
            ax.plot(rows[0], float(time), color=color, marker=marker, fillstyle="none")
            ax.annotate(
                f"R: {peer}", (rows[0], float(time)), (-8, 7), textcoords="offset points", fontsize="small"
            )
    ax.set(xlabel="Rows", ylabel="Seconds to fit")
    ax.yaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def draw(app):
    """Save the charts where benchmarks.md looks for them."""
    docs = Path(app.srcdir)
    (docs / "figures").mkdir(exist_ok=True)
    for chart in (skill_by_cohort, time_against_size):
        chart(docs).savefig(docs / "figures" / f"{chart.__name__}.png", dpi=130)


def setup(app):
    """Register the extension."""
    app.connect("builder-inited", draw)
    return {"parallel_read_safe": True}
