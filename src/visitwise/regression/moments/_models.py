"""How `MomentRegressor`'s mean and covariance are described: by formulas, or by the user's functions."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from sklearn.base import BaseEstimator

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.moments.equations import Moment, Moments, differentiate, pairs
from visitwise._numerics.scaling import Scaling
from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise._tables.design import INTERCEPT, Design, check_rank, learn_term
from visitwise._tables.formula import Formula, Terms
from visitwise._tables.visits import VisitTable


class MomentFunction(BaseEstimator):
    """A mean or a covariance of `MomentRegressor` that is any function of its parameters.

    Parameters
    ----------
    function : callable
        ``function(params, data)``. `params` maps names to numbers, and a covariance sees the mean's too.
        `data` maps each of `terms` to an array over the rows. A mean returns (n_rows, n_outcomes), and a
        covariance (n_rows, n_outcomes, n_outcomes) or anything that broadcasts to that. With one
        outcome, both may return (n_rows,). A model can be pickled only if its functions can.
    terms : str or list of columns, optional
        What the function reads, such as ``"time + lag(time) + lag(albumin)"``.
    start : dict
        The parameters' names and start values, which should have the right order of magnitude.

    Examples
    --------
    >>> import numpy as np
    >>> from visitwise import MomentFunction, MomentRegressor
    >>> from visitwise.datasets import load_phenobarb
    >>> def decay(params, data):
    ...     return params["peak"] * np.exp(-params["rate"] * data["time"])
    >>> mean = MomentFunction(decay, terms="time", start={"peak": 20, "rate": 0.001})
    >>> MomentRegressor(mean).fit(*load_phenobarb(return_X_y=True)).terms_
    ['peak', 'rate', 'var(conc)']
    """

    def __init__(
        self, function: Callable[..., Any], *, terms: Terms = None, start: Mapping[str, float]
    ) -> None:
        self.function = function
        self.terms = terms
        self.start = start


@dataclass(frozen=True)
class LinearMoments:
    """Moments that are each an offset plus a formula's terms. The parameters are for standardised columns."""

    names: list[str]
    designs: list[Design]
    scalings: list[Scaling]
    offsets: list[Design | None]
    first: int

    @classmethod
    def learn(
        cls,
        labels: Sequence[str],
        formulas: Sequence[Formula],
        offsets: Sequence[Formula | None],
        table: VisitTable,
        rows: IntArray,
        counted: Sequence[BoolArray],
        first: int = 0,
    ) -> "LinearMoments":
        """Learn each moment's design from the rows at which it is `counted`."""
        learned = {
            id(formula): Design.learn(formula, table, rows)
            for formula in {id(f): f for f in formulas}.values()
        }
        matrices = {key: design.matrix(table, rows) for key, design in learned.items()}
        names, scalings = [], []
        for label, formula, keep in zip(labels, formulas, counted, strict=True):
            design, matrix = learned[id(formula)], matrices[id(formula)][keep]
            check_rank(matrix, design.names, formula.argument)
            scalings.append(Scaling.of(matrix))
            names += [_term_name(label, term, formula.argument) for term in design.names]
        designs = [learned[id(formula)] for formula in formulas]
        shifts = [None if offset is None else learn_term(offset, table, rows) for offset in offsets]
        return cls(names, designs, scalings, shifts, first)

    @property
    def columns(self) -> list[Column]:
        """The columns that the moments need."""
        return [column for design in (*self.designs, *self.offsets) if design for column in design.columns]

    @property
    def start(self) -> FloatArray:
        """The start values."""
        return np.zeros(len(self.names))

    @property
    def to_user(self) -> FloatArray:
        """The matrix that turns the parameters into the user's units."""
        return linalg.block_diag(*(scaling.to_user for scaling in self.scalings))

    def bind(self, table: VisitTable, rows: IntArray) -> Moments:
        """Give the moments at some rows as a function of all parameters."""
        matrices = {
            key: design.matrix(table, rows) for key, design in {id(d): d for d in self.designs}.items()
        }
        standard = [s.apply(matrices[id(d)]) for d, s in zip(self.designs, self.scalings, strict=True)]
        shifts = [0.0 if offset is None else offset.matrix(table, rows)[:, 0] for offset in self.offsets]
        edges = np.cumsum([0] + [matrix.shape[1] for matrix in standard])
        own = np.split(self.first + np.arange(edges[-1]), edges[1:-1])
        parts = list(zip(standard, shifts, own, strict=True))
        return lambda params: [Moment(x @ params[index] + shift, x, index) for x, shift, index in parts]


@dataclass(frozen=True)
class FunctionMoments:
    """Moments from a `MomentFunction`. It sees the parameters `visible`, of which `names` are its own."""

    function: Callable[..., Any]
    design: Design
    names: list[str]
    start: FloatArray
    visible: list[str]
    visible_to_user: FloatArray
    sizes: FloatArray
    shape: tuple[int, ...]

    @classmethod
    def learn(
        cls, given: MomentFunction, design: Design, shape: tuple[int, ...], mean: "MomentModel | None" = None
    ) -> "FunctionMoments":
        """Check the description. `shape` is that of one row's value; a covariance is given the `mean`."""
        argument = design.formula.argument
        start = given.start
        numbers = isinstance(start, Mapping) and all(
            isinstance(v, Real) and np.isfinite(float(v)) for v in start.values()
        )
        if not (callable(given.function) and numbers):
            raise ValueError(f"{argument}'s MomentFunction needs a function and a dict of finite starts.")
        names, values = list(start), np.array(list(start.values()), dtype=float)
        before, to_user, first = (
            (mean.names, mean.to_user, mean.start) if mean else ([], np.eye(0), np.zeros(0))
        )
        if shared := [name for name in names if name in before]:
            raise ValueError(
                f"The mean already has the parameter {messages.some(shared)}. The covariance can read it "
                "from params, so leave it out of the covariance's start."
            )
        sizes = np.abs(np.r_[first, values])
        to_user = linalg.block_diag(to_user, np.eye(len(names)))
        return cls(
            given.function,
            design,
            names,
            values,
            before + names,
            to_user,
            np.where(sizes > 0, sizes, 1.0) / 100,
            shape,
        )

    @property
    def columns(self) -> list[Column]:
        """The columns that the function needs."""
        return self.design.columns

    @property
    def to_user(self) -> FloatArray:
        """The parameters are the user's own."""
        return np.eye(len(self.names))

    def bind(self, table: VisitTable, rows: IntArray) -> Moments:
        """Give the moments at some rows as a function of all parameters."""
        columns = self.design.matrix(table, rows).T.copy()
        columns.flags.writeable = False
        data = _Data(zip(self.design.names, columns, strict=True))

        def values(params: FloatArray) -> FloatArray:
            named = dict(zip(self.visible, self.visible_to_user @ params, strict=True))
            return self._flatten(np.asarray(self.function(named, data), dtype=float), len(rows))

        return lambda params: differentiate(values, params[: len(self.visible)], self.sizes)

    def _flatten(self, result: FloatArray, n_rows: int) -> FloatArray:
        argument = self.design.formula.argument
        shape = (n_rows, *self.shape)
        if result.shape == (n_rows,) and self.shape[0] == 1:
            result = result.reshape(shape)
        try:
            result = np.broadcast_to(result, shape)
        except ValueError:
            raise ValueError(
                f"The function of {argument} must return shape {shape}; got {result.shape}."
            ) from None
        if result.ndim == 2:
            return result
        j, k = np.array(pairs(shape[1])).T
        if not np.allclose(result[:, j, k], result[:, k, j], atol=0, equal_nan=True):
            raise ValueError(f"The function of {argument} must return symmetric matrices.")
        return result[:, j, k]


MomentModel = LinearMoments | FunctionMoments


class _Data(dict[str, FloatArray]):
    def __missing__(self, key: str) -> FloatArray:
        raise ValueError(
            f"The function reads {key!r}, but its terms are {messages.some(self, 20)}. Add it to them."
        )


def outcome_names(y: Any, n_outcomes: int) -> list[Hashable]:
    """Name the outcomes after y's columns, or y, or y0, y1, ..."""
    names = getattr(y, "columns", None)
    if names is None or isinstance(names, pd.RangeIndex):
        return [getattr(y, "name", None) or "y"] if n_outcomes == 1 else [f"y{j}" for j in range(n_outcomes)]
    if len(set(names)) < n_outcomes:
        raise ValueError(f"y has columns with one name: {messages.some(names, 12)}. Rename them.")
    return list(names)


def by_outcome(given: Any, outcomes: list[Hashable], argument: str, parse: Callable[[Any], Any]) -> list[Any]:
    """Read an argument that is shared by the outcomes, or a dict with an entry for each."""
    if not isinstance(given, Mapping):
        return [parse(given)] * len(outcomes)
    if set(given) != set(outcomes):
        raise ValueError(
            f"{argument} must have one entry for each outcome, {messages.some(outcomes, 12)}; it has "
            f"{messages.some(given, 12)}."
        )
    return [parse(given[outcome]) for outcome in outcomes]


def _term_name(label: str, term: str, argument: str) -> str:
    if not label:
        return term
    return label if argument == "covariance" and term == INTERCEPT else f"{label}: {term}"
