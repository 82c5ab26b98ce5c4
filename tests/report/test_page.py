"""The page names nobody, keeps users' text as text, and fits a phone."""

import html
import re
import shutil
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from matplotlib.axes import Axes
from playwright.sync_api import sync_playwright
from sklearn.model_selection import GridSearchCV, PredefinedSplit

import visitwise as vw
from visitwise._report.masking import Mask, without_numbers
from visitwise._report.model import written
from visitwise._tables import messages
from visitwise.datasets import load_pbc
from visitwise.model_selection import SubjectKFold

TEXT = '</svg><img src="x.png"> $\\frac{1$ & {{ 7 * 7 }} 死'
LONG = "a_long_name_" * 12


@pytest.fixture(scope="module")
def report():
    X, y = load_pbc(return_X_y=True)
    y["time"][X["id"] == 2] = 1  # so that later visits are left out, with a warning that names the id
    X = X.assign(id="MRN-" + X["id"].astype(str), **{TEXT: X["log_bili"], LONG: X["albumin"]})
    X["site"] = np.select([X["id"].isin(["MRN-7", "MRN-8", "MRN-9"]), X["age"] > 50], ["few", TEXT], LONG)
    X.attrs["units"] = {"time": "$\\frac{years$"}
    model = vw.LandmarkSurvivalPredictor([TEXT, LONG], covariates="age", process=vw.CarryForward(), horizon=2)
    options = {"by": ["site", "age"], "compare": {"_" + TEXT: model, LONG: model}, "title": TEXT + LONG}
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = vw.validation_report(
            model, X, y, landmarks=[1, 3, 12], cv=list(SubjectKFold(3).split(X)), **options
        )
    assert sum("MRN-2" in str(own.message) for own in caught) == 1
    return found


@pytest.fixture(scope="module")
def page(report):
    return report.to_html()


def test_the_page_holds_no_id_and_each_warning_once(report, page):
    assert report.warnings["message"].str.contains("'MRN-2'").sum() == 1
    assert "MRN-" not in page
    assert page.count("of &lt;5 subjects come after the end of follow-up") == 1


def test_no_small_count_is_on_the_page(report, page):
    assert 0 < report.calibration.loc[12, "n_events"] < 5
    of_numbers = "".join(re.findall(r'(?s)<table class="numbers.*?</table>', page))
    assert re.findall(r"<td>[1-4](?: <small>\(\d+%\)</small>)?</td>", of_numbers) == []
    assert re.search(r">few</th>\s*<td>&lt;5</td>", page)
    assert "<td>masked</td>" in page


def test_the_histograms_leave_out_bars_of_a_masked_size(report, monkeypatch):
    drawn = []
    monkeypatch.setattr(Axes, "stairs", lambda _, heights, *__, **___: drawn.append(heights > 0))
    report.to_html()
    counts = np.array([own.counts for own in report._findings.drawn.values()])
    assert ((counts > 0) & (counts < 5)).any()
    assert np.array_equal(drawn, counts >= 5)


def test_names_stay_text_in_the_figures_too(page, tmp_path, report):
    assert "<img" not in page
    assert "<script" not in page
    assert f"<h1>{TEXT}{LONG}</h1>" in html.unescape(page)
    in_figures = [html.unescape(text) for text in re.findall(r"<text [^>]*>([^<]*)</text>", page)]
    assert {"_" + TEXT[:34] + "…", TEXT[:35] + "…", "Landmark ($\\frac{years$)"} <= set(in_figures)
    report.to_html(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text(encoding="utf-8") == page
    assert html.escape(page) in report._repr_html_()


@pytest.mark.skipif(shutil.which("chromium") is None, reason="needs chromium on the PATH")
@pytest.mark.parametrize("width", [400, 1400])
def test_a_browser_makes_no_request_and_needs_no_sideways_scrolling(page, tmp_path, width):
    spoilt = page.replace("<body>", '<body><img src="local.png" alt=""><div style="width:2000px">.</div>')
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for name, text, is_sound in [("page.html", page, True), ("spoilt.html", spoilt, False)]:
            (path := tmp_path / name).write_text(text, encoding="utf-8")
            # The page's own policy would hide a request by blocking it.
            tab, requests = browser.new_page(viewport={"width": width, "height": 800}, bypass_csp=True), []
            tab.on("request", lambda request, seen=requests: seen.append(request.url))
            tab.goto(path.as_uri(), wait_until="load")
            assert (requests == [path.as_uri()]) == is_sound
            assert (tab.evaluate("document.documentElement.scrollWidth") <= width) == is_sound
            assert tab.locator("figure svg").count() == text.count("<figure>") > 5
        browser.close()


@settings(derandomize=True, max_examples=60, deadline=None)
@given(arrays(int, array_shapes(min_dims=2, max_dims=2, max_side=4), elements=st.integers(0, 12)))
def test_no_line_of_a_table_gives_away_a_hidden_count(counts):
    texts = Mask(5).parts(counts)
    hidden = texts != counts.astype(str)
    assert ((texts == "<5") == ((counts > 0) & (counts < 5))).all()
    for axis in (0, 1):
        assert not ((hidden.sum(axis) == 1) & ((counts > 0).sum(axis) > 1)).any()


@pytest.mark.parametrize(
    "ids", [[7, 8], ["a)b", "it's"], ['say "x" (y', "c\\"], [(1, "a"), (2, "b")], [1.5, 2.5]]
)
def test_any_ids_are_taken_out_of_a_warning(ids):
    text = f"The end of {messages.rows(ids)} is 3 (or so). 2 predictions of 4 are at 2.5."
    expected = "The end of <5 rows of <5 subjects is 3 (or so). <5 predictions of <5 are at 2.5."
    assert Mask(5).message(text, set()) == expected


def test_another_librarys_warning_loses_its_ids():
    assert Mask(5).message("Check P-17, 40213 and 12.", {"P-17", "40213", "12"}) == "Check …, … and 12."


def test_warnings_about_different_columns_stay_apart():
    first, again, other = map(
        without_numbers, ["1 row of '1' at 0.5", "2,000 rows of '1' at 3", "1 row of '2' at 3"]
    )
    assert first == again != other


def test_settings_hold_no_rows():
    for cv in ([([11, 12], [13])], PredefinedSplit([11, 12, 13])):
        assert "13" not in written(GridSearchCV(vw.LandmarkSurvivalPredictor(), {"alpha": [0, 2]}, cv=cv))
