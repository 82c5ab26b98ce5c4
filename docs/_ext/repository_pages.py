"""Fit Markdown that was written to be read in the repository into the site.

- ``<!-- include CHANGELOG.md -->`` stands for that file of the repository's root.
- ``<!-- figure: Its description -->`` stands for the last figure that the page's code has drawn by then.
- ``<!-- report: name.html -->`` stands for the report that the page's code has written to that file.
- A link to an example's script leads to its page in the gallery.
"""

import itertools
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
PART = re.compile(r"^```python\n(.*?)^```|<!-- (figure|report): (.+?) -->", re.M | re.S)
REPORT = (
    '<p><a href="{0}">Open this report on its own page.</a></p>\n'
    '<iframe src="{0}" title="A validation report" class="report"></iframe>'
)


def adapt(app, page, source):
    """Expand the comments of a Markdown page, and redirect its links."""

    def include(match):
        app.env.note_dependency(str(ROOT / match[1]))
        text = (ROOT / match[1]).read_text(encoding="utf-8").replace("](CHANGELOG.md", "](changelog.md")
        return text.replace("](docs/", "](")

    if Path(app.env.doc2path(page)).suffix == ".md":
        text = with_results(app, page, re.sub(r"<!-- include (\S+) -->", include, source[0]))
        source[0] = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](/gallery/\1.rst)", text)


def with_results(app, page, text):
    """Run a page's code as far as its last figure or report, and put those in."""
    code, needed, numbers = [], [], itertools.count(1)

    def result(match):
        block, kind, label = match.groups()
        if block is not None:
            code.append(block)
            return match[0]
        if kind == "figure":
            name = f"figures/{page}-{next(numbers)}.png"
            path, shown = Path(app.srcdir, name), f"![{label}](/{name})"
            save = (
                f"import matplotlib.pyplot as plt; plt.savefig({str(path)!r}, dpi=130, bbox_inches='tight')"
            )
        else:
            path, shown = Path(app.outdir, label), REPORT.format(label)
            save = f"import shutil; shutil.copy({label!r}, {str(path)!r})"
        path.parent.mkdir(parents=True, exist_ok=True)
        code.append(save)
        needed[:] = code
        return shown

    text = PART.sub(result, text)
    with tempfile.TemporaryDirectory() as folder:
        for program in filter(str.strip, "\n".join(needed).split("# In a new process\n")):
            subprocess.run(
                [sys.executable, "-W", "ignore", "-c", program],
                cwd=folder,
                env=os.environ | {"MPLBACKEND": "Agg"},
                stdout=subprocess.DEVNULL,
                check=True,
            )
    return text


def setup(app):
    """Register the extension."""
    app.connect("source-read", adapt)
    return {"parallel_read_safe": True}
