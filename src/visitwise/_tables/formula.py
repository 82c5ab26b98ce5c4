"""Read a model's terms: which columns they need, and the lags and counts among them.

Every column goes to formulaic under an alias, so that no name is ever evaluated as code.
"""

import ast
import keyword
import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise._tables.r_syntax import spelling_advice
from visitwise._tables.visits import VisitTable

Terms = str | Iterable[Hashable] | None
ALIAS = re.compile(r"_v\d+_")

_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`|'[^']*'|"[^"]*"|(?<![\w.])(?P<name>[^\W\d][\w.]*)(?P<next>\s*(?:\(|=(?!=)))?"""
)
_LAG = re.compile(r"\blag\(\s*(?P<alias>_v\d+_)\s*(?:,\s*(?:initial\s*=\s*)?(?P<initial>[^(),]+?)\s*)?\)")
_INNERMOST = re.compile(r"(?P<function>[\w.]*)\((?P<inside>[^(){}]*)\)|\{[^(){}]*\}")
_FACTOR = r"_[vc]\d+_"
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}


class Variable(NamedTuple):
    """What an alias stands for: a column, its lag, the outcome's lag, or the count of visits."""

    kind: Literal["column", "lag", "lag_y", "n_visits"]
    column: Hashable
    label: str
    initial: Any = None


@dataclass(frozen=True)
class Formula:
    """Terms over aliased variables. `Design.learn` turns them into a matrix."""

    text: str
    variables: dict[str, Variable]
    argument: str
    time_col: Hashable | None

    @classmethod
    def parse(
        cls,
        terms: Terms,
        frame: pd.DataFrame,
        *,
        time_col: Hashable | None,
        argument: str = "formula",
        reserved: Iterable[Hashable] | None = None,
        visit_history: bool = False,
    ) -> "Formula":
        """Read a formula string, one column's name, or a list of columns.

        None means all columns but the `reserved` ones, or no terms if those are not given. With
        `visit_history`, ``lag(y)`` and ``n_visits()`` are allowed. `argument` is for messages.
        """
        reader = _Reader(frame, argument)
        if terms is None:
            left_out = set(frame.columns if reserved is None else reserved)
            terms = [name for name in frame.columns if not {name, column_label(name)} & left_out]
        if isinstance(terms, str) and terms not in frame.columns:
            text = reader.read(terms, visit_history)
        else:
            names = [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else terms
            text = " + ".join(reader.column(name) for name in names)
        used = {alias: v for v, alias in reader.aliases.items() if alias in text}
        return cls(text.strip() or "1", used, argument, time_col)

    @property
    def columns(self) -> list[Column]:
        """The columns to ask `read_visits` for. One that is only lagged may have gaps."""
        return [
            Column(
                v.column,
                "label" if re.search(rf"\bC\(\s*{alias}\s*[,)]", self.text) else "any",
                v.kind == "lag",
            )
            for alias, v in self.variables.items()
            if v.kind in ("column", "lag")
        ]

    @property
    def time_alias(self) -> str | None:
        """The key of the time among the `values`, if the terms use it."""
        return next((a for a, v in self.variables.items() if v[:2] == ("column", self.time_col)), None)

    def with_time(self) -> "Formula":
        """Put an intercept and a linear term in time before the others."""
        alias = self.time_alias or f"_v{max((int(a[2:-1]) for a in self.variables), default=0) + 1}_"
        variables = {**self.variables, alias: Variable("column", self.time_col, column_label(self.time_col))}
        return replace(self, text=f"{alias} + {self.text} + 1", variables=variables)

    def readable(self, text: str) -> str:
        """Put the user's names back in place of the aliases."""
        return ALIAS.sub(lambda m: self.variables[m[0]].label if m[0] in self.variables else m[0], text)

    def values(self, table: VisitTable, *, after: bool = False) -> dict[str, Any]:
        """Give each variable at the table's rows, by alias.

        Lags and counts look strictly before the row. With `after`, they are those that hold just
        after it, until the next row.
        """
        return {alias: _evaluate(variable, table, after) for alias, variable in self.variables.items()}


def column_label(name: Hashable) -> str:
    """Name a column in results: an array's third column is x2."""
    return f"x{name}" if isinstance(name, int | np.integer) else str(name)


class _Reader:
    """Replaces the names in a formula by aliases."""

    def __init__(self, frame: pd.DataFrame, argument: str) -> None:
        self.names, self.argument = frame.columns, argument
        self.spellings = {spell(name): name for spell in (column_label, str) for name in frame.columns}
        self.aliases: dict[Variable, str] = {}

    def alias(self, variable: Variable) -> str:
        return self.aliases.setdefault(variable, f"_v{len(self.aliases)}_")

    def column(
        self, name: Hashable, advice: str = "In a formula, put a name with spaces in `backticks`."
    ) -> str:
        if name not in self.names:
            raise ValueError(
                f"{self.argument} names {name!r}, which is not a column of X; its columns are "
                f"{messages.some(self.names, 12)}. {advice}{spelling_advice(str(name))}"
            )
        return self.alias(Variable("column", name, column_label(name)))

    def read(self, text: str, visit_history: bool) -> str:
        outcome = self.alias(Variable("lag_y", None, "y"))
        text = re.sub(r"""\bQ\(\s*(['"])(.*?)\1\s*\)""", r"`\2`", text)
        lags_y = re.compile(r"\blag\(\s*y\s*(?=[,)])")
        history = re.search(r"\bn_visits\(", text) or (lags_y.search(text) and "y" not in self.names)
        if history and not visit_history:
            raise ValueError(
                "Only a visit formula may use lag(y) or n_visits(), because predict gets no y; "
                f"{self.argument} does. Put a copy of the outcome in X under another name, and lag that."
            )
        if lags_y.search(text) and "y" in self.names:
            raise ValueError(
                f"{self.argument} uses lag(y), which means the outcome, but X has a column named 'y' too. "
                "Rename or drop that column."
            )
        if "~" in re.sub(r"`[^`]*`|\(.*\)", "", text):
            raise ValueError(f"{self.argument} takes the terms alone, without 'y ~': the outcome is fit's y.")
        lagged = set(re.findall(r"\blag\(\s*(\w+)\s*[,)]", text)) - {"y", *self.spellings}
        if lagged and visit_history:
            self.column(min(lagged), "If that is the outcome, write lag(y).")
        # The outcome's alias is hidden in quotes while the names are read.
        text = _TOKEN.sub(self._name, lags_y.sub("lag('\0'", text)).replace("'\0'", outcome)
        text = re.sub(
            r"\bn_visits\(\s*\)", lambda _: self.alias(Variable("n_visits", None, "n_visits()")), text
        )
        text = _LAG.sub(self._lag, text)
        if re.search(r"\blag\(", text):
            raise ValueError(
                f"In {self.argument}, lag takes one column and a constant: write log(lag(x, initial=1)), "
                "not lag(log(x))."
            )
        self._check_operators(text)
        return text

    def _check_operators(self, text: str) -> None:
        """Name what the formula's own operators would drop. Inside a call they are Python's, and drop nothing."""
        calls: dict[str, str] = {}

        def hide(match: re.Match[str]) -> str:
            is_call = match["function"] or match[0].startswith("{")
            return calls.setdefault(match[0], f"_c{len(calls)}_") if is_call else f"⟦{match['inside']}⟧"

        def spell(hidden: str) -> str:
            for call, name in reversed(calls.items()):
                hidden = hidden.replace(name, call)
            labels = {alias: variable.label for variable, alias in self.aliases.items()}
            return ALIAS.sub(lambda m: labels.get(m[0], m[0]), hidden).replace("⟦", "(").replace("⟧", ")")

        outer = text.replace(" ", "")
        while (fewer := _INNERMOST.sub(hide, outer)) != outer:
            outer = fewer
        outer = re.sub(rf"⟦({_FACTOR})⟧", r"\1", outer)
        if "|" in outer:
            raise ValueError(
                f"{self.argument} has a '|'. It takes no random effects: subjects come from id_col."
            )
        if re.search(r"(?<!\d)\.(?!\d)", outer):
            raise ValueError(f"{self.argument} has a '.' for all columns. List the columns instead.")
        for power in re.finditer(rf"({_FACTOR})(?:(?:\*\*|\^)(\d+)|(?:[:*]{_FACTOR})*[:*]\1)", outer):
            messages.warn(
                f"In {self.argument}, {spell(power[0])!r} is no power: a formula reads it as crossing "
                f"{spell(power[1])!r} with itself, which adds nothing. Write I({spell(power[1])}**{power[2] or 2})."
            )
        for name in re.findall(rf"-({_FACTOR})(?![:*])", outer):
            if outer.count(name) == 1:
                messages.warn(
                    f"In {self.argument}, '- {spell(name)}' removes a term that is not there, so {spell(name)!r} is "
                    f"dropped. For a difference, write I(... - {spell(name)})."
                )

    def _name(self, match: re.Match[str]) -> str:
        name = match["name"] if match["quoted"] is None else match["quoted"]
        owner, dot, method = (name or "").partition(".")
        if dot and match["next"] and owner in self.spellings and owner != "np":
            return f"{self.column(self.spellings[owner])}.{method}{match['next']}"
        if name is None or match["next"]:  # a string, a function or a keyword argument
            return match[0]
        syntax = keyword.iskeyword(name) or name in _CONTRASTS or name.startswith(("np.", "contr."))
        if syntax and match["quoted"] is None and name not in self.spellings:
            return name
        return self.column(self.spellings.get(name, name))

    def _lag(self, match: re.Match[str]) -> str:
        source = next(v for v, alias in self.aliases.items() if alias == match["alias"])
        try:
            initial = ast.literal_eval(match["initial"] or "0")
        except (ValueError, SyntaxError):
            return match[0]
        label = f"lag({source.label})" if initial == 0 else f"lag({source.label}, initial={initial!r})"
        return self.alias(
            Variable("lag" if source.kind == "column" else "lag_y", source.column, label, initial)
        )


def _evaluate(variable: Variable, table: VisitTable, after: bool) -> Any:
    if variable.kind == "column":
        return table.columns[variable.column]
    values: Any = table.columns[variable.column] if variable.kind == "lag" else table.y
    if values is None:
        raise ValueError(f"The term {variable.label} needs the outcome. Pass y as well as X.")
    known = ~pd.isna(values).reshape(table.n_rows, -1).all(axis=1)
    if variable.kind == "n_visits":
        before = np.cumsum(known) - known
        return (before - before[table.first_rows][table.subject] + (known if after else 0)).astype(float)
    if values.ndim > 1:
        if values.shape[1] > 1:
            raise ValueError(
                "lag(y) is ambiguous with several outcomes. Copy one into X, and lag that column."
            )
        values = values[:, 0]

    source = table.last_known(known, inclusive=after)
    is_label = isinstance(values, pd.Categorical)
    if is_label and variable.initial not in values.categories and isinstance(variable.initial, str):
        values = values.add_categories([variable.initial])
    if variable.initial not in values.categories if is_label else isinstance(variable.initial, str):
        raise ValueError(
            f"{variable.label} needs an initial= value of the same kind as column {variable.column!r}, "
            "for the time before its first value."
        )
    lagged = values[np.maximum(source, 0)]
    lagged[source < 0] = variable.initial
    return lagged
