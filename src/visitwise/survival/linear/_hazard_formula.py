"""`hazard_formula`: terms in the markers' forecasts, their slopes and averages, the landmark and other columns."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise._tables.design import Design, reference_trends
from visitwise._tables.formula import ALIAS, Formula, column_label
from visitwise._tables.r_syntax import other_meanings
from visitwise._tables.visits import VisitTable
from visitwise.trajectories._forecaster import Trajectories
from visitwise.trajectories._processes import Brownian, CarryForward
from visitwise.trajectories._specification import Specification

# Terms that mean as much on any scale: the marker itself, and curves without knots or limits of the user's.
_WITHOUT_UNIT = re.compile(
    r"_v\d+_|(bs|c[rs]|poly|center|scale)\(_v\d+_(, ((df|degree|constraints)=)?[\w']+)*\)"
)
_SUMMARY = re.compile(r"(?<![\w.`])(slope|average)\(\s*(`[^`]*`|[^\W\d][\w.]*)\s*\)")


class LandmarkTerm(Protocol):
    """A variable that no column holds, and that follows from a subject's rows so far and the landmark."""

    @property
    def name(self) -> str:
        """Its name among the default terms."""

    @property
    def columns(self) -> list[Column]:
        """The further columns that it needs."""

    def of_rows(self, table: VisitTable) -> FloatArray:
        """Give what it needs to know of each row and those before."""

    def at(self, of_rows: FloatArray, landmark: FloatArray) -> FloatArray:
        """Give its values."""


@dataclass(frozen=True)
class HazardFormula:
    """A formula, and which of its aliases the table does not hold. It is part of saved models.

    `forecasts` gives some of them a kind, "value", "slope" or "average", and a marker's position. Others are `added`.
    """

    formula: Formula
    forecasts: dict[str, tuple[str, int]]
    landmark: str | None
    added: dict[str, Any] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"added": {}} | state)  # format 2 has none

    @classmethod
    def parse(
        cls,
        terms: Any,
        frame: pd.DataFrame,
        spec: Specification,
        *,
        stacked: bool,
        added: Mapping[str, LandmarkTerm] | None = None,
    ) -> "HazardFormula":
        """Read the argument against a table's columns, the markers, and any `added` variables."""
        added = added or {}
        made: dict[Hashable, tuple[str, int]] = {name: ("value", k) for k, name in enumerate(spec.markers)}
        labels = [column_label(name) for name in spec.markers]

        def summary(match: re.Match[str]) -> str:
            kind, label = match[1], match[2].strip("`")
            if label not in labels:
                raise ValueError(
                    f"In hazard_formula, {kind} takes one of the markers, {messages.some(labels, 12)}; got {label!r}."
                )
            if kind == "slope" and isinstance(spec.process, Brownian | CarryForward):
                raise ValueError(
                    f"Under {type(spec.process).__name__}, slope({label}) is not a subject's own, so it is constant or "
                    "collinear. Use process=LinearMixed() or OrnsteinUhlenbeck(random_effects='slope')."
                )
            made[f"{kind}({label})"] = kind, labels.index(label)
            return f"`{kind}({label})`"

        if isinstance(terms, list | tuple):
            # The list holds names, so the backticks that a formula needs come off again.
            terms = [
                summary(match).strip("`")
                if isinstance(term, str) and term not in frame.columns and (match := _SUMMARY.fullmatch(term))
                else term
                for term in terms
            ]
        elif isinstance(terms, str) and terms not in frame.columns:
            terms = _SUMMARY.sub(summary, terms)
            if special := re.search(r"(?<![\w.`])(strata|cluster)\(", terms):
                argument = {"strata": "strata", "cluster": "cluster_col"}[special[1]]
                raise ValueError(
                    f"hazard_formula takes no {special[1]}(). Give the column as "
                    f"{argument}= of LandmarkSurvivalPredictor."
                )
            if re.search(r"(?<![\w.`])(slope|average)\(", terms):
                raise ValueError(
                    "In hazard_formula, slope and average take a marker's name alone, as in slope(m)."
                )
        names = pd.DataFrame(columns=list(dict.fromkeys([*frame.columns, *made, "landmark", *added])))
        formula = Formula.parse(terms, names, time_col=spec.mean.time_col, argument="hazard_formula")
        columns = {
            variable.column: alias
            for alias, variable in formula.variables.items()
            if variable.kind == "column"
        }
        if "landmark" in columns and "landmark" in frame.columns:
            raise ValueError(
                "In hazard_formula, landmark is the time of prediction, but X has such a column too. Rename it."
            )
        if twice := [name for name in added if name in columns and name in frame.columns]:
            raise ValueError(
                f"In hazard_formula, {twice[0]} is worked out at the landmark, but X has such a column too. Rename it."
            )
        if "landmark" in columns and not stacked:
            raise ValueError(
                "Only method='landmark' has a landmark. In hazard_formula, write the time column instead."
            )
        return cls(
            formula,
            {columns[name]: made[name] for name in made if name in columns},
            columns.get("landmark"),
            {columns[name]: own for name, own in added.items() if name in columns},
        )

    @property
    def held(self) -> Formula:
        """The variables that come from the table."""
        made = {*self.forecasts, self.landmark, *self.added}
        return replace(
            self.formula,
            variables={alias: v for alias, v in self.formula.variables.items() if alias not in made},
        )

    def columns(self, design: Design) -> list[Column]:
        """List the columns to ask `read_visits` for, each of the kind that it had in training."""
        return replace(design, formula=self.held).columns

    @property
    def factors(self) -> set[str]:
        """The forecasts that ``C()`` makes into factors."""
        return {alias for alias in self.forecasts if re.search(rf"\bC\(\s*{alias}\s*[,)]", self.formula.text)}

    def check_meaning(self, process: Trajectories) -> None:
        """Name the terms that do not mean what they would in R's coxph."""
        readable = self.formula.readable
        if self.factors and not process.is_constant:
            raise ValueError(
                f"In hazard_formula, C({readable(min(self.factors))}) would make a level of every forecast, since this "
                "process moves the marker between its values. Use CarryForward(), or take it out of markers."
            )
        try:
            terms = list(formulaic.Formula(self.formula.text))
        except (FormulaicError, SyntaxError):  # `Design.learn` gives the reason
            return
        for difference in other_meanings(terms):
            messages.warn(f"In hazard_formula, {readable(difference)}")
        linked = {
            alias for alias, (_, k) in self.forecasts.items() if process.marker_links[k].name != "identity"
        }
        for factor in dict.fromkeys(str(factor) for term in terms for factor in term.factors):
            if linked & set(ALIAS.findall(factor)) and not _WITHOUT_UNIT.fullmatch(factor):
                messages.warn(
                    f"Under MultiScale, the marker in {readable(factor)!r} is its normal score, which has mean 0 and "
                    "is often negative, and not the value in its own unit. Give it link='identity', or make the term "
                    "a column of X."
                )

    def kinds(self) -> set[str]:
        """Give the kinds of forecast that the terms use."""
        return {kind for kind, _ in self.forecasts.values()}

    def without_absorbed_trends(self, design: Design, *, stacked: bool) -> Design:
        """Leave out the first level's trend of a factor crossed with the baseline's own clock."""
        time, absorbed = self.formula.time_alias, reference_trends(design)
        for j in np.flatnonzero(absorbed):
            name = design.spec.column_names[design.kept[j]].replace(" ", "")
            on_clock = (
                name.count(f"{time}-{self.landmark}")
                == name.count(str(time))
                == name.count(str(self.landmark))
            )
            absorbed[j] = len(design.sources[j] - {time, self.landmark}) == 1 and (on_clock or not stacked)
        return design.select(~absorbed)

    def nonlinear(self, design: Design) -> list[str]:
        """Name the terms that are not one forecast times other things."""
        if design.spec is None:
            return []
        found = []
        for name, kept in zip(design.names, design.kept, strict=True):
            coded = design.spec.column_names[kept]
            used = [alias for alias in ALIAS.findall(coded) if alias in self.forecasts]
            if len(used) > 1 or (used and used[0] not in coded.split(":")):
                found.append(name)
        return found

    def require_linear(self, design: Design, method: str) -> None:
        """Refuse the terms whose variance is not known from the forecasts'."""
        if names := self.nonlinear(design):
            raise ValueError(
                f"method={method!r} needs a hazard_formula that is linear in the markers, and "
                f"{messages.some(names)} is not. Use method='landmark', which takes any function, or make "
                "the function a marker of its own in X."
            )

    def marker_of_terms(self, design: Design, kinds: tuple[str, ...]) -> IntArray:
        """Give the position of the marker whose forecast of some kinds is in each term, or -1."""
        markers = {alias: k for alias, (kind, k) in self.forecasts.items() if kind in kinds}
        return np.array(
            [max((markers.get(alias, -1) for alias in source), default=-1) for source in design.sources]
        )
