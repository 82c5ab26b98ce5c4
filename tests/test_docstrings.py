"""Run the docstrings' examples on the installed package."""

import doctest
import importlib
import pkgutil

import matplotlib.pyplot as plt
import pytest

import visitwise

MODULES = [
    importlib.import_module(found.name) for found in pkgutil.walk_packages(visitwise.__path__, "visitwise.")
]
EXAMPLES = {
    test.name: test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_prints_what_it_says(name):
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(
        EXAMPLES[name]
    )
    plt.close("all")
    assert result.failed == 0
