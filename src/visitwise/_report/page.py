"""Put the sentences, the tables and the figures into the template."""

from importlib import util

from visitwise._report import figures, tables
from visitwise._report.findings import Findings
from visitwise._report.sentences import summary
from visitwise._report.study import METRICS


def render(findings: Findings) -> str:
    """Give the page."""
    if missing := [name for name in ("jinja2", "matplotlib") if util.find_spec(name) is None]:
        raise ImportError(f"The page needs {' and '.join(missing)}: install visitwise's 'plot' extra.")
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("visitwise._report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        findings=findings,
        summary=summary(findings),
        tables=tables,
        figures=figures,
        metrics=METRICS,
        by=list(dict.fromkeys(name for name, _ in findings.subgroups)),
    )
