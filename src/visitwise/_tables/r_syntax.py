"""Where a formula, whose calls are Python, differs from the same text in R."""

import re
from typing import Any

_CONDITION = r"\([^()]*(?:[<>]|[=!]=)[^()]*\)"
_SPELLINGS = {
    r"\b(as\.)?factor\(": "factor(x) is C(x)",
    r"\brelevel\(": "relevel(x, 'a') is C(x, Treatment('a'))",
    r"\b(ns|rcs|pspline)\(": "a natural spline is cr(x, df=3, constraints='center')",
    r"\bifelse\(": "ifelse is np.where",
    r"\bp?m(in|ax)\(": "pmin and pmax are np.minimum and np.maximum",
    r"\bas\.(numeric|integer)\(": "as.numeric(x > 1) is I(x > 1)",
    r"\bcut\(": "cut(x, c(1, 2)) is C(np.digitize(x, [1, 2], right=True))",
    r"\binteraction\(": "interaction(a, b) is a * b",
    r"\btt\(": "tt(x) is a product with the time column, such as x:log(time)",
    r"\b(offset|frailty|ridge|strata|cluster)\(": "offset, frailty, ridge, strata and cluster are no terms; the "
    "estimator's arguments say which of them it has",
    r"\([^()]*\^|\)\s*\^.*\)": "inside a call, the power ^ is **",
    r"[<>=]\s*[\w.']+\s*[&|]": "& and | bind before comparisons, so write I((a > 1) & (b > 2))",
    r"!(?!=)": "!x is ~x",
    r"\(.*%in%.*\)": "x %in% c('a', 'b') is np.isin(x, ['a', 'b'])",
    r"%%": "%% is %",
    r"\b(TRUE|FALSE)\b": "TRUE and FALSE are True and False",
}


def spelling_advice(text: str) -> str:
    """Say how to write what a formula that failed has from R."""
    found = [advice for pattern, advice in _SPELLINGS.items() if re.search(pattern, text)]
    return f" Calls in a formula are Python's, not R's: {'; '.join(found)}." if found else ""


def other_meanings(terms: Any) -> list[str]:
    """Describe those of formulaic's terms that R reads in another way."""
    sets = [frozenset(map(str, term.factors)) for term in terms]
    found = []
    for term, factors in zip(terms, sets, strict=True):
        if any(re.search(rf"\({_CONDITION} \+ {_CONDITION}(?! \*)", factor) for factor in factors):
            found.append(
                f"{term} adds conditions as 'or', where R counts them. To count, start the sum with 0 +."
            )
        for factor in factors:
            if len(factors) > 1 and re.fullmatch(f"I{_CONDITION}", factor) and factors - {factor} not in sets:
                found.append(
                    f"{term} has an effect only where {factor} holds. R also fits one where it does not; for that, "
                    f"add the term {':'.join(sorted(factors - {factor}))}."
                )
    return found
