"""List every public name in the API reference, and link to it wherever a page writes it as code."""

import importlib
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

MODULES = {
    "visitwise": "Estimators and tables",
    "visitwise.metrics": "Metrics",
    "visitwise.model_selection": "Model selection",
    "visitwise.plots": "Displays",
    "visitwise.datasets": "Data sets and simulators",
}
HOMES = {name: module for module in MODULES for name in importlib.import_module(module).__all__}


def write_lists(app, config):
    """Write each module's table of names, from which autosummary makes a page for each."""
    folder = Path(app.srcdir, "reference")
    folder.mkdir(exist_ok=True)
    for module, title in MODULES.items():
        names = "".join(f"   {name}\n" for name in sorted(HOMES) if HOMES[name] == module)
        text = (
            f"{title}\n{'=' * len(title)}\n\nImport these from ``{module}``.\n\n.. currentmodule:: {module}\n\n"
            f".. autosummary::\n   :toctree:\n   :nosignatures:\n   :template: name.rst\n\n{names}"
        )
        path = folder / f"{module}.rst"
        if not path.exists() or path.read_text(encoding="utf-8") != text:
            path.write_text(text, encoding="utf-8")


def skip_foreign(app, what, name, member, skip, options):
    """Leave out the methods that scikit-learn supplies, and fields, which a class's docstring describes."""
    own = callable(member) and (getattr(member, "__module__", None) or "").startswith("visitwise")
    return True if not own or name.endswith("_request") else None


def link_names(app, doctree):
    """Turn a public name in code type into a link to its page."""
    for node in list(doctree.findall(nodes.literal)):
        name = node.astext().removesuffix("()")
        if name == "predict_risk":  # also a method's name
            continue
        if name not in HOMES or isinstance(node.parent, nodes.title | nodes.reference):
            continue
        target = f"{HOMES[name]}.{name}"
        if not isinstance(node.parent, addnodes.pending_xref):
            link = addnodes.pending_xref("", node.deepcopy(), refdomain="py", reftype="obj", reftarget=target)
            node.parent.replace(node, link)
        elif node.parent.get("refdomain") == "py":
            node.parent["reftarget"] = target


def setup(app):
    """Register the extension."""
    app.connect("config-inited", write_lists)
    app.connect("autodoc-skip-member", skip_foreign)
    app.connect("doctree-read", link_names)
    return {"parallel_read_safe": True}
