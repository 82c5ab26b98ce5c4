"""Design matrices: a formula with the levels and knots that it learned from training data."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.memory import require_memory
from visitwise._numerics.scaling import Scaling, dependent_columns
from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise._tables.formula import ALIAS, Formula
from visitwise._tables.plain_spec import from_plain, to_plain
from visitwise._tables.r_syntax import spelling_advice
from visitwise._tables.visits import VisitTable

INTERCEPT = "Intercept"
# Functions that are known to treat each row alone, or to remember what they learned from the others.
_ROW_WISE = {"C", "I", "Treatment", "bs", "cc", "center", "cr", "cs", "poly", "scale"} | {
    prefix + name
    for prefix in ("", "np.")
    for name in ("abs", "exp", "log", "log10", "log1p", "log2", "sqrt")
}
_INDEXED = re.compile(r"[\w)]\s*\[|\)\.\w|@")


@dataclass(frozen=True)
class Design:
    """A learned formula. It is part of saved models, so it holds no rows.

    Attributes
    ----------
    names : list of str
        The name of each column of the matrix.
    sources : list of frozenset
        The aliases that each column depends on.
    levels : dict
        The labels of each categorical variable, the reference first.
    spec : ModelSpec or None
        formulaic's state; None for plain columns, which are far quicker to stack directly.
    kept : list of int
        Which of the full matrix's columns are given.
    """

    formula: Formula
    names: list[str]
    sources: list[frozenset[str]]
    levels: dict[str, list[Any]]
    spec: Any
    kept: list[int]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"spec": self.spec and to_plain(self.spec)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        spec = state["spec"]  # formats 1 and 2 hold formulaic's own objects
        self.__dict__.update(state, spec=from_plain(spec) if isinstance(spec, dict) else spec)

    @classmethod
    def learn(
        cls,
        formula: Formula,
        data: VisitTable | dict[str, Any],
        rows: IntArray | None = None,
        *,
        intercept: bool = True,
        allow_constant: bool = False,
    ) -> "Design":
        """Learn levels and knots from a table or from `Formula.values`, at all rows or at some.

        Without `intercept`, the model has a baseline: factors still lose their reference level. With
        `allow_constant`, a factor with one level has no columns, and any other level later counts as that one.
        """
        values = formula.values(data) if isinstance(data, VisitTable) else data
        if rows is not None:
            values = {alias: column[rows] for alias, column in values.items()}
        levels = {
            alias: list(v.remove_unused_categories().categories)
            for alias, v in values.items()
            if isinstance(v, pd.Categorical)
        }
        for alias, found in levels.items():
            if len(found) < 2 and not allow_constant:
                raise ValueError(
                    f"The term {formula.readable(alias)!r} of {formula.argument} is constant: its only "
                    f"level is {messages.some(found)}. Remove it."
                )
        _require_room(formula, values, levels)
        terms = list(dict.fromkeys(term.strip() for term in formula.text.split("+") if term.strip() != "1"))
        spec, names, sources = None, [INTERCEPT], [frozenset[str]()]
        if all(term in formula.variables for term in terms):
            formula = replace(formula, variables={term: formula.variables[term] for term in terms})
            for term in terms:
                label = formula.readable(term)
                coded = [f"{label}[T.{level}]" for level in levels[term][1:]] if term in levels else [label]
                names += coded
                sources += [frozenset([term])] * len(coded)
        else:
            text = formula.text if intercept else f"{formula.text} + 1"
            recoded = _recode(values, levels, formula)
            matrix = _materialise(text, formula, recoded)
            spec = matrix.model_spec
            names = [formula.readable(name) for name in spec.column_names]
            sources = [frozenset(ALIAS.findall(name)) for name in spec.column_names]
            for term in spec.structure if not allow_constant else ():
                if not term.columns:
                    raise ValueError(
                        f"The term {formula.readable(str(term.term))!r} of {formula.argument} is constant: it has "
                        "one level only. Remove it."
                    )
            if set(re.findall(r"([\w.]+)\(", text)) - _ROW_WISE or _INDEXED.search(text):
                _check_row_wise(matrix, names, formula, recoded)
        design = cls(formula, names, sources, levels, spec, list(range(len(names))))
        return design if intercept else design.select([bool(source) for source in sources])

    @property
    def columns(self) -> list[Column]:
        """The columns to ask `read_visits` for, each of the kind that it had in training."""
        labels = {self.formula.variables[alias].column: tuple(own) for alias, own in self.levels.items()}
        return [
            column._replace(
                kind="label" if column.name in labels else "number", labels=labels.get(column.name, ())
            )
            for column in self.formula.columns
        ]

    @property
    def uses_time(self) -> BoolArray:
        """Which columns depend on the time."""
        return np.array([self.formula.time_alias in source for source in self.sources], dtype=bool)

    def select(self, keep: Sequence[bool] | BoolArray) -> "Design":
        """Keep some of the columns."""
        chosen = np.flatnonzero(keep)
        return replace(
            self,
            names=[self.names[j] for j in chosen],
            sources=[self.sources[j] for j in chosen],
            kept=[self.kept[j] for j in chosen],
        )

    def matrix(self, table: VisitTable, rows: IntArray | None = None) -> FloatArray:
        """Evaluate the terms at all of the table's rows, or at some."""
        rows = np.arange(table.n_rows) if rows is None else rows
        return self.evaluate(self.formula.values(table), rows, table=table)

    def evaluate(
        self,
        values: dict[str, Any],
        rows: IntArray,
        time: FloatArray | None = None,
        *,
        table: VisitTable | None = None,
        finite: bool = True,
    ) -> FloatArray:
        """Evaluate the terms at some rows of `Formula.values`, at another `time` if that is given.

        `table`, whose rows the values follow, lets messages name the subjects. Without `finite`, a term
        may be NaN or infinite.
        """
        if len(rows) == 0 or not self.names:
            return np.zeros((len(rows), len(self.names)))
        given = {} if time is None else {self.formula.time_alias: time}
        chosen = {
            alias: given[alias] if alias in given else values[alias][rows] for alias in self.formula.variables
        }

        def describe(marked: BoolArray) -> str:
            return table.describe(np.unique(rows[marked])) if table else messages.count(marked.sum(), "row")

        chosen = _recode(chosen, self.levels, self.formula, describe)
        if self.spec is None or not chosen:
            parts: list[Any] = [1.0]
            for v in chosen.values():
                is_label = isinstance(v, pd.Categorical)
                parts += [v.codes == k for k in range(1, len(v.categories))] if is_label else [v]
            matrix = np.empty((len(rows), len(self.kept)))
            for j, source in enumerate(self.kept):
                matrix[:, j] = parts[source]
            return matrix

        matrix = np.asarray(_materialise(self.spec, self.formula, chosen), dtype=float).take(
            self.kept, axis=1
        )
        bad: Any = ~np.isfinite(matrix)
        if finite and bad.any():
            raise ValueError(
                f"The term {messages.some(np.array(self.names)[bad.any(axis=0)])} of {self.formula.argument} "
                f"is NaN or infinite in {describe(bad.any(axis=1))}. Check for the log of zero or of a "
                "negative number, and change the term or those values."
            )
        return matrix


def learn_term(formula: Formula, table: VisitTable, rows: IntArray) -> Design:
    """Learn a formula that must give one number for each row."""
    design = Design.learn(formula, table, rows, intercept=False)
    if len(design.names) != 1 or design.levels:
        raise ValueError(
            f"{formula.argument} must be one numeric column or term, such as 'I(a / b)'; it gives "
            f"{messages.some(design.names) or 'none'}."
        )
    return design


def reference_trends(design: Design) -> BoolArray:
    """Mark ``arm[a]:time`` where every level has its own trend: the baseline is the first level's."""
    time, seen = design.formula.time_alias, set()
    marked = np.zeros(len(design.names), dtype=bool)
    for j in np.flatnonzero(design.uses_time) if design.spec is not None else ():
        parts = design.spec.column_names[design.kept[j]].split(":")
        others = [part for part in parts if time not in part]
        # A level that is coded against a reference reads [T.b], and a spline's column bs(x)[1].
        factor = re.fullmatch(r"(_v\d+_|C\(.*\))\[(?![A-Z]?\.).*\]", others[0]) if len(others) == 1 else None
        if factor:
            term = (factor[1], *(part for part in parts if time in part))
            marked[j] = term not in seen
            seen.add(term)
    return marked


def check_rank(matrix: FloatArray, names: Sequence[str], argument: str, *, baseline: bool = False) -> None:
    """Raise an error that names constant or collinear terms. A `baseline` absorbs constants."""
    standard = Scaling.of(matrix, baseline=baseline).apply(matrix)
    refuse_dependent(dependent_columns(standard.T @ standard / len(standard)), names, argument, len(matrix))


def refuse_dependent(
    dependent: BoolArray,
    names: Sequence[str],
    argument: str,
    n_rows: int,
    advice: str = "Remove one of them at a time.",
) -> None:
    """Raise the error about the terms that `dependent_columns` marked, if any."""
    if dependent.any():
        if any(name.startswith(("cr(", "cs(", "cc(")) for name in np.array(names)[dependent]):
            advice = "A natural spline holds a constant of its own: give it constraints='center'."
        few = f" There are too few rows (n_samples = {n_rows})." if n_rows <= len(names) else ""
        raise ValueError(
            f"These terms of {argument} are constant or collinear, so their effects cannot be told apart: "
            f"{messages.some(np.array(names)[dependent], 10)}. {advice}{few}"
        )


def _require_room(formula: Formula, values: dict[str, Any], levels: dict[str, list[Any]]) -> None:
    """Refuse a matrix that is too wide to fit, by a lower bound on its columns, before it is made."""

    def width(factor: str) -> int:
        if alias := re.fullmatch(r"(_v\d+_)|C\(\s*(_v\d+_)\s*(?:,.*)?\)", factor):
            is_number = alias[1] and alias[1] not in levels
            return 1 if is_number else len(pd.unique(values[alias[1] or alias[2]])) - 1
        size = re.match(r"(?:bs|c[crs]|poly)\(.*?,\s*(?:(?:df|degree)\s*=\s*)?(\d+)\s*[,)]", factor)
        return int(size[1]) if size else 1

    try:
        terms = [[str(factor) for factor in term.factors] for term in formulaic.Formula(formula.text)]
    except (FormulaicError, SyntaxError):  # the caller gives the reason
        return
    widths = [math.prod(map(width, term)) for term in terms]
    n_rows = len(next(iter(values.values()), ()))
    if widths:
        widest = formula.readable(":".join(terms[widths.index(max(widths))]))
        require_memory(
            sum(widths) * (3 * n_rows + 4 * sum(widths)),
            f"The {sum(widths):,} terms of {formula.argument}, {max(widths):,} of them from {widest!r},",
            "Merge rare labels, cross fewer factors, or lower a spline's df.",
        )


def _check_row_wise(matrix: Any, names: list[str], formula: Formula, values: dict[str, Any]) -> None:
    """Refuse a term such as ``x - x.mean()``, which would change with the rows that come with it."""
    whole = np.asarray(matrix, dtype=float)
    for row in {*np.argmin(whole, axis=0), *np.argmax(whole, axis=0)} if values else ():
        try:
            alone = _materialise(matrix.model_spec, formula, {alias: v[[row]] for alias, v in values.items()})
            differs = ~np.isclose(
                np.asarray(alone, dtype=float)[0], whole[row], rtol=1e-9, atol=0, equal_nan=True
            )
        except ValueError:  # it asks for a row that is not there
            differs = np.array(["(" in name for name in names])
        if differs.any():
            raise ValueError(
                f"The term {messages.some(np.array(names)[differs])} of {formula.argument} depends on other rows, "
                "so a prediction would change with the table that it is part of. Use center(x), scale(x) or "
                "lag(x), write the number into the formula, or make the term a column of X."
            )


def _recode(
    values: dict[str, Any],
    levels: dict[str, list[Any]],
    formula: Formula,
    describe: Callable[[BoolArray], str] | None = None,
) -> dict[str, Any]:
    """Give categorical variables their training levels, which formulaic would not check."""
    values = dict(values)
    for alias in levels.keys() & values.keys():
        given, known = pd.Categorical(values[alias]), {level: k for k, level in enumerate(levels[alias])}
        codes = np.array([known.get(level, -1 if len(known) > 1 else 0) for level in given.categories])[
            given.codes
        ]
        if (codes < 0).any():
            where = f" in {describe(codes < 0)}" if describe else ""
            raise ValueError(_unseen(repr(formula.readable(alias)), given[codes < 0].unique(), where))
        values[alias] = pd.Categorical.from_codes(codes, categories=pd.Index(levels[alias], dtype=object))
    return values


def _unseen(name: str, levels: Any, where: str = "") -> str:
    return (
        f"{name} has a category that training did not see{where}: {messages.some(levels)}. Code it "
        "as in training. In cross-validation, a rare level fell into one fold: merge it with another level."
    )


def _materialise(spec: Any, formula: Formula, values: dict[str, Any]) -> Any:
    data = pd.DataFrame(values or {"unused": [0.0]}, copy=False)
    try:
        with np.errstate(all="ignore"):  # the caller names terms that are not finite
            return formulaic.model_matrix(spec, data, context=_FUNCTIONS, na_action="ignore", output="numpy")
    except (FormulaicError, SyntaxError) as error:
        reason = formula.readable(str(error).splitlines()[0])
        text = formula.readable(formula.text)
        raise ValueError(
            f"{formula.argument} {text!r} failed: {reason}{spelling_advice(formula.text)}"
        ) from None


def _clipped(spline: Any) -> Any:
    @stateful_transform
    def transform(x: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
        return spline(x, *args, _state=_state, **{"extrapolation": "clip", **kwargs})

    return transform


@stateful_transform
def _checked_factor(x: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
    found = pd.unique(x).tolist()
    known = _state.setdefault("known", found if kwargs.get("levels") is None else list(kwargs["levels"]))
    if len(known) == 1:
        x = pd.Series(known[0], index=x.index)
    elif unseen := [level for level in found if level not in known]:
        raise ValueError(_unseen("It", unseen))
    if getattr(x, "dtype", None) == np.float64 and all(float(level).is_integer() for level in known):
        x = x.astype(np.int64)  # so that a level reads [T.2], as the user wrote it
    return TRANSFORMS["C"](x, *args, **kwargs)


_FUNCTIONS = {
    **{name: _clipped(TRANSFORMS[name]) for name in ("bs", "cr", "cs")},
    "C": _checked_factor,
    "abs": np.abs,
    "log": lambda x, base=math.e: np.log(x) / np.log(base),
    "log1p": np.log1p,
    "sqrt": np.sqrt,
}
