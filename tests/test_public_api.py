"""docs/api.md is the released surface. Run this file to write it again after adding to it."""

import importlib
import inspect
import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
MODULES = [
    "visitwise",
    *(f"visitwise.{name}" for name in ("metrics", "model_selection", "datasets", "plots")),
]
INTRODUCTION = """# API reference

Every public name, with its arguments and methods. `help(name)` describes each argument and fitted attribute, with an
example. Estimators also have scikit-learn's `get_params` and `set_params`. What is not listed here is private.
"""


def public_names():
    for module in map(importlib.import_module, MODULES):
        yield module.__name__, {name: getattr(module, name) for name in module.__all__}


def methods(kind):
    for name in dir(kind) if inspect.isclass(kind) else []:
        member = getattr(kind, name)
        if (
            not name.startswith("_")
            and callable(member)
            and (member.__module__ or "").startswith("visitwise")
        ):
            yield name, member


def describe(name, member):
    signature = inspect.signature(member)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    signature = signature.replace(parameters=parameters, return_annotation=signature.empty)
    return f"`{name}{signature}`", inspect.getdoc(member).split("\n\n")[0].replace("\n", " ")


def render():
    lines = [INTRODUCTION]
    for module, members in public_names():
        lines.append(f"## `{module}`\n")
        for name, member in members.items():
            call, summary = describe(name, member)
            listed = "".join("- {}: {}\n".format(*describe(*method)) for method in methods(member))
            lines += [f"### {name}\n\n{summary}\n\n{call}\n", *([listed] if listed else [])]
    return "\n".join(lines)


def test_the_reference_lists_the_public_surface_as_it_is():
    assert PAGE.read_text(encoding="utf-8") == render()


def test_every_public_name_has_an_example():
    members = {name: member for _, found in public_names() for name, member in found.items()}
    assert [
        name
        for name, member in members.items()
        if not re.search(r"Examples\s+-+\s.*>>>", member.__doc__, re.S)
    ] == []


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
