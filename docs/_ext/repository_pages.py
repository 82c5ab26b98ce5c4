"""Fit Markdown that was written to be read in the repository into the site.

- ``<!-- include README.md -->`` stands for that file of the repository's root.
- ``<!-- figure recalibrate 1: Its description -->`` stands for that example's first picture.
- ``<!-- report -->`` stands for a validation report, which is made with the site.
- A link to an example's script leads to its page in the gallery.
"""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
REPORT = (
    '<p><a href="example-report.html">Open this report on its own page.</a></p>\n'
    '<iframe src="example-report.html" title="A report" style="width:100%;height:70vh;border:1px solid #ccc"></iframe>'
)


def adapt(app, page, source):
    """Expand the comments of a Markdown page, and redirect its links."""

    def include(match):
        app.env.note_dependency(str(ROOT / match[1]))
        text = (ROOT / match[1]).read_text(encoding="utf-8")
        text = text.replace("](CONTRIBUTING.md", "](contributing.md").replace("](LICENSE)", "](../LICENSE)")
        text = text.replace("](CHANGELOG.md", "](changelog.md")
        return re.sub(r'(\]\(|src=")docs/', r"\1", text)

    if Path(app.env.doc2path(page)).suffix == ".md":
        text = re.sub(r"<!-- include (\S+) -->", include, source[0]).replace("<!-- report -->", REPORT)
        text = re.sub(
            r"<!-- figure (\w+) (\d): (.+) -->", r"![\3](/gallery/images/sphx_glr_\1_00\2.png)", text
        )
        source[0] = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](/gallery/\1.rst)", text)


def write_report(app, error):
    """Run the first example of the report's page, in the site's folder."""
    if error is None:
        code = re.findall(
            r"```python\n(.*?)```", (ROOT / "docs/report.md").read_text(encoding="utf-8"), re.S
        )[0]
        subprocess.run([sys.executable, "-c", code], cwd=app.outdir, check=True, stdout=subprocess.DEVNULL)


def setup(app):
    """Register the extension."""
    app.connect("source-read", adapt)
    app.connect("build-finished", write_report)
    return {"parallel_read_safe": True}
