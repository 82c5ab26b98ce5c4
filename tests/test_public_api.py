"""The released names and arguments stay. Nothing writes data/public_api.txt: a release adds its lines by hand."""

import inspect
import re
from pathlib import Path

import pytest
from releases.surface import arguments, breaks, methods, public_names, surface

REFERENCE = Path(__file__).parent / "data" / "public_api.txt"


def test_no_released_name_or_argument_is_removed_or_changed():
    released = dict(re.findall(r"([\w.]+)(\(.*\))", REFERENCE.read_text(encoding="utf-8")))
    assert len(released) > 100
    assert breaks(released, surface()) == []


@pytest.mark.parametrize(
    "today",
    [
        {"g": "(a, b=1, *, c=2)"},
        {"f": "(a, b=1)"},
        {"f": "(x, b=1, *, c=2)"},
        {"f": "(a, b=1.5, *, c=2)"},
        {"f": "(a, *, b=1, c=2)"},
        {"f": "(a, new=0, b=1, *, c=2)"},
        {"f": "(a, b=1, *, c=2, required)"},
    ],
)
def test_a_change_that_a_program_could_notice_is_a_break(today):
    assert len(breaks({"f": "(a, b=1, *, c=2)"}, today)) == 1


def test_a_new_optional_argument_is_no_break():
    assert breaks({"f": "(a, b=1, *, c=2)"}, {"f": "(a, b=1, d=None, *, e=3, c=2)", "g": "()"}) == []


def documented(member):
    """Give the names that head an entry in a docstring's Parameters or Attributes."""
    pattern = r"^(?:Parameters|Attributes)\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)"
    text = "".join(re.findall(pattern, inspect.getdoc(member), re.M | re.S))
    return set(re.findall(r"\w+", " ".join(re.findall(r"^[\w*][^:\n]*", text, re.M))))


def test_every_public_argument_is_documented():
    members = {name: member for _, found in public_names() for name, member in found.items()}
    members |= {f"{name}.{own}": method for name, kind in members.items() for own, method in methods(kind)}
    missing = {name: set(arguments(own).parameters) - documented(own) for name, own in members.items()}
    assert {name: names for name, names in missing.items() if names} == {}


def test_every_display_is_in_the_gallery():
    scripts = (Path(__file__).parents[1] / "examples").glob("*.py")
    code = "".join(script.read_text(encoding="utf-8") for script in scripts)
    displays = dict(public_names())["visitwise.plots"]
    assert [name for name in displays if not re.search(rf"\b{name}[.(]", code)] == []


def test_every_public_name_has_an_example():
    members = {name: member for _, found in public_names() for name, member in found.items()}
    assert [
        name
        for name, member in members.items()
        if not re.search(r"Examples\s+-+\s.*>>>", member.__doc__, re.S)
    ] == []
