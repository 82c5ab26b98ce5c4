"""The released names and arguments stay. Nothing writes data/public_api.txt: a release adds its lines by hand."""

import re
from pathlib import Path

import pytest
from releases.surface import breaks, public_names, surface
from write_api_page import PAGE, render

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


def test_the_reference_page_lists_the_public_surface_as_it_is():
    assert PAGE.read_text(encoding="utf-8") == render()


def test_every_public_name_has_an_example():
    members = {name: member for _, found in public_names() for name, member in found.items()}
    assert [
        name
        for name, member in members.items()
        if not re.search(r"Examples\s+-+\s.*>>>", member.__doc__, re.S)
    ] == []
