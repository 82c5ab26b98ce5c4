"""Write docs/api.md from the code. Run it after adding a public name or argument."""

import inspect
from pathlib import Path

from releases.surface import arguments, methods, public_names

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
INTRODUCTION = """# API reference

Every public name, with its arguments and methods. `help(name)` describes each argument and fitted attribute, with an
example. Estimators also have scikit-learn's `get_params` and `set_params`. What is not listed here is private.
"""


def describe(name, member):
    return f"`{name}{arguments(member)}`", inspect.getdoc(member).split("\n\n")[0].replace("\n", " ")


def render():
    lines = [INTRODUCTION]
    for module, members in public_names():
        lines.append(f"## `{module}`\n")
        for name, member in members.items():
            call, summary = describe(name, member)
            listed = "".join("- {}: {}\n".format(*describe(*method)) for method in methods(member))
            lines += [f"### {name}\n\n{summary}\n\n{call}\n", *([listed] if listed else [])]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
