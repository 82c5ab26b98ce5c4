"""Bundled cohorts and simulators with a known truth."""

from visitwise.datasets._cgd import load_cgd
from visitwise.datasets._gap_times import make_gap_times
from visitwise.datasets._informative_visits import make_informative_counts, make_informative_visits
from visitwise.datasets._outcome_dependent import (
    make_outcome_dependent_visits,
    make_sampled_subjects,
    make_sampled_visits,
)
from visitwise.datasets._pbc import load_pbc
from visitwise.datasets._phenobarb import load_phenobarb
from visitwise.datasets._trajectories import make_marker_survival

__all__ = [
    "load_cgd",
    "load_pbc",
    "load_phenobarb",
    "make_gap_times",
    "make_informative_counts",
    "make_informative_visits",
    "make_marker_survival",
    "make_outcome_dependent_visits",
    "make_sampled_subjects",
    "make_sampled_visits",
]
