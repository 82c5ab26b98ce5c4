"""Sphinx's settings. Build the site with ``sphinx-build -W docs build/site``; it needs no network."""

import sys
from pathlib import Path

from sphinx_gallery.sorting import ExplicitOrder

import visitwise

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = html_title = "visitwise"
release = visitwise.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "myst_parser",
    "sphinx_gallery.gen_gallery",
    "sphinx-mathjax-offline",
    "repository_pages",
    "api_reference",
    "benchmark_charts",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates", "sg_execution_times.rst"]
default_role = "py:obj"
# The replications share names with examples, but are not in the gallery.
suppress_warnings = ["sphinx_gallery.duplicate_filename"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3

autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"
smartquotes = False  # quoted values must be safe to copy
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
numpydoc_attributes_as_param_list = True

# Simplest first.
EXAMPLES = [
    "one_call",
    "predict_survival",
    "model_checks",
    "validate_in_time",
    "recalibrate",
    "states",
    "informative_visits",
    "visit_sensitivity",
    "outcome_dependent_visits",
    "sampling_design",
    "gap_times",
]
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "ignore_pattern": r"(benchmarks|replications)[/\\]",
    "within_subsection_order": ExplicitOrder([f"{name}.py" for name in EXAMPLES]),
    "capture_repr": (),
    "download_all_examples": False,
    "remove_config_comments": True,
    "write_computation_times": False,
    "min_reported_time": 3600,
}

html_theme = "pydata_sphinx_theme"
html_theme_options = {
    "navbar_align": "left",
    "header_links_before_dropdown": 6,
    "secondary_sidebar_items": ["page-toc"],
    "footer_start": [],
}
html_sidebars = {"index": []}
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_js_files = ["tables.js"]
html_show_sourcelink = False
