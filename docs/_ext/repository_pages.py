"""Fit Markdown that was written to be read in the repository into the site.

- ``<!-- include README.md -->`` stands for that file of the repository's root.
- ``<!-- figure recalibrate 1: Its description -->`` stands for that example's first picture.
- A link to an example's script leads to its page in the gallery.
"""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def adapt(app, page, source):
    """Expand the comments of a Markdown page, and redirect its links."""

    def include(match):
        app.env.note_dependency(str(ROOT / match[1]))
        text = (ROOT / match[1]).read_text(encoding="utf-8")
        text = text.replace("](CONTRIBUTING.md", "](contributing.md").replace("](LICENSE)", "](../LICENSE)")
        text = text.replace("](CHANGELOG.md", "](changelog.md")
        return re.sub(r'(\]\(|src=")docs/', r"\1", text)

    if Path(app.env.doc2path(page)).suffix == ".md":
        text = re.sub(r"<!-- include (\S+) -->", include, source[0])
        text = re.sub(
            r"<!-- figure (\w+) (\d): (.+) -->", r"![\3](/gallery/images/sphx_glr_\1_00\2.png)", text
        )
        source[0] = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](/gallery/\1.rst)", text)


def setup(app):
    """Register the extension."""
    app.connect("source-read", adapt)
    return {"parallel_read_safe": True}
