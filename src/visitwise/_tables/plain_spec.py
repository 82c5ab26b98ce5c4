"""formulaic's learned state as text, numbers and lists, which any way of saving a model can hold."""

from typing import Any

from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import ScopedFactor, ScopedTerm
from formulaic.parser.types import Factor, Term


def to_plain(spec: ModelSpec) -> dict[str, Any]:
    """Describe a spec: each term's factors, which of them lose a level, its columns, and what they learned."""
    terms = [
        (
            [(factor.expr, factor.eval_method.value) for factor in term.factors],
            [([(own.factor.expr, own.reduced) for own in part.factors], part.scale) for part in parts],
            list(columns),
        )
        for term, parts, columns in spec.structure
    ]
    encoders = {
        expr: (kind.value, {"categories": list(state["categories"])} if "categories" in state else {})
        for expr, (kind, state) in spec.encoder_state.items()
    }
    return {"terms": terms, "encoders": encoders, "transforms": dict(spec.transform_state)}


def from_plain(plain: dict[str, Any]) -> ModelSpec:
    """Undo `to_plain`."""
    structure = []
    for written, parts, columns in plain["terms"]:
        factors = {expr: Factor(expr, eval_method=method) for expr, method in written}
        scoped = [
            ScopedTerm([ScopedFactor(factors[expr], reduced=reduced) for expr, reduced in own], scale=scale)
            for own, scale in parts
        ]
        structure.append(EncodedTermStructure(Term(factors.values()), scoped, columns))
    return ModelSpec(
        formula=SimpleFormula([part.term for part in structure], _ordering="none"),
        materializer="pandas",
        na_action="ignore",
        output="numpy",
        structure=structure,
        transform_state=plain["transforms"],
        encoder_state={expr: (Factor.Kind(kind), state) for expr, (kind, state) in plain["encoders"].items()},
    )
