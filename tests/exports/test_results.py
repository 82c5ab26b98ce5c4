"""Units, specimens, labels, detection limits and words among numbers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from visitwise import make_gap_table, make_visit_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PEOPLE = pd.DataFrame({"id": [1], "event": 1, "event_time": 30})


def long(values, test="k", **columns):
    return pd.DataFrame({"id": 1, "time": range(len(values)), "test": test, "value": values, **columns})


def wide(values, **columns):
    return long(values, **columns).drop(columns="test").rename(columns={"value": "k"})


def build(labs, people=PEOPLE, **options):
    X, _, report = make_visit_table(labs, people, return_report=True, **options)
    return X, report


@pytest.mark.parametrize(
    "header",
    [
        "Result Units",
        "RESULT_UNIT",
        "LBORRESU",
        "unit_source_value",
        "UnitOfMeasure",
        "Einheit",
        "resultunits",
    ],
)
def test_mixed_units_are_refused_under_any_usual_header(header):
    with pytest.raises(ValueError, match=f"'k' are in several units.*{header}"):
        build(long([1.0, 88], **{header: ["mg/dL", "umol/L"]}))
    assert build(long([1.0, 88], test=["a", "b"], **{header: ["mg/dL", "umol/L"]}))[1].empty


@pytest.mark.parametrize("markers", [None, ["k"]])
@pytest.mark.parametrize("header", ["unit", "k_unit", "K Units"])
def test_mixed_units_are_refused_in_a_wide_table(header, markers):
    with pytest.raises(ValueError, match="several units"):
        build(wide([1.0, 88], **{header: ["mg/dL", "umol/L"]}), markers=markers)


def test_unit_columns_that_say_nothing_against_the_values_raise_no_alarm():
    mixed = ["mg/dL", "umol/L"]
    assert build(long([1.0, 88], care_unit=["Med/Surg", "Ward 4"], unit_concept_id=[8840, 0]))[1].empty
    assert build(wide([1.0, 88], unit=["ICU", "CCU"], urea=1, urea_unit=mixed), markers=["k"])[1].empty
    standard = long([88, 400], LBORRESU=mixed, LBSTRESU="umol/L").rename(columns={"value": "LBSTRESN"})
    assert build(standard, value_col="LBSTRESN")[1].empty


def test_units_whose_values_are_alike_only_warn():
    with pytest.warns(UserWarning, match="several units.*alike"):
        assert build(long([139, 141], result_unit=["mmol/L", "mEq/L"]))[0]["k"].tolist() == [139, 141]


@pytest.mark.parametrize(
    ("header", "kinds"),
    [("fluid", ["Blood", "Urine"]), ("Specimen Type", ["Blood", "Urine"]), ("itemid", [11, 22])],
)
def test_pooled_specimens_warn_and_a_second_test_column_parts_them(header, kinds):
    labs = long([1.1, 90], **{header: kinds})
    with pytest.warns(UserWarning, match=rf"pooled.*test_col=\['test', '{header}'\]"):
        build(labs)
    X, report = build(labs, test_col=["test", header])
    assert_allclose(X[[f"k {kind}" for kind in kinds]], [[1.1, np.nan], [np.nan, 90]])
    assert report.empty


def test_the_numbers_of_tubes_and_analysers_are_no_specimens():
    assert build(long([4.0, 4.2], specimen=["S1001", "S1002"], specimen_id=[1, 2], itemid=[11, 22]))[1].empty


@pytest.mark.parametrize(
    "values", [["139", "TRUE"], [139, 1.0, True], ["139", "positive"], ["yes", "no", "4"]]
)
@pytest.mark.parametrize("form", [long, wide])
def test_words_and_booleans_among_numbers_are_refused(values, form):
    with pytest.raises(
        ValueError, match=f"(booleans among|not) numbers.*{next(v for v in values if str(v).isalpha())}"
    ):
        build(form(values))


def test_booleans_beside_another_tests_numbers_are_one_and_zero():
    X, _ = build(long(["139", "TRUE", "false", "1"], test=["na", "k", "k", "k"]))
    assert_allclose(X["k"], [np.nan, 1, 0, 1])


@pytest.mark.parametrize("form", [long, wide])
@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (["yes", "no", "yes"], ["no", "yes"]),
        (["POS", "NEG"], ["NEG", "POS"]),
        (["severe", "none", "mild"], ["none", "mild", "severe"]),
        (["2+", "trace", "negative", "1+"], ["negative", "trace", "1+", "2+"]),
        (["high", "low", "normal"], ["low", "normal", "high"]),
        (["Grade 10", "Grade 2"], ["Grade 2", "Grade 10"]),
        (pd.Categorical(["b", "a"], categories=["b", "a"], ordered=True), ["b", "a"]),
    ],
)
def test_labelled_results_become_ordered_categories(values, levels, form):
    X, report = build(form(values))
    assert X["k"].dtype == pd.CategoricalDtype(levels, ordered=True)
    assert X["k"].tolist() == list(values) and report.empty


def test_labels_stand_beside_numbers_with_their_spellings_merged_and_their_codes_left_out():
    labs = long(["1,5", "Yes", "yes", "Y", "Yes", "no", "not done", "NULL"], test=["cre", *7 * ["k"]])
    X, report = build(labs, missing_values=["not done", 0])
    assert X["k"].cat.codes.tolist() == [-1, 1, 1, 1, 1, 0] and X["cre"][0] == 1.5
    assert [list(rows) for rows in report["rows"]] == [[2, 3], [6], [7]]


def test_labels_in_no_known_order_are_unordered_and_noted():
    X, report = build(long(["straw", "amber"]))
    assert (
        X["k"].dtype == pd.CategoricalDtype(["amber", "straw"])
        and "no known order" in report["reason"].item()
    )


@pytest.mark.parametrize(
    "values", [["haemolysed", "not done"], ["5 mg/dl", "6 mg/dl"], [f"a{i}" for i in range(25)]]
)
def test_remarks_and_numbers_with_units_are_no_labels(values):
    with pytest.raises(ValueError, match="not numbers"):
        build(long(values))


def test_a_long_table_with_other_headers_is_not_taken_for_labels():
    with pytest.raises(ValueError, match="give test_col and value_col"):
        build(long([4, 139], test=["k", "na"]).rename(columns={"test": "Parameter", "value": "Wert"}))


@pytest.mark.parametrize(
    ("repeats", "kept"), [("mean", "mild"), ("last", "mild"), ("max", "severe"), ("min", "none")]
)
def test_several_labels_at_one_visit_are_never_averaged(repeats, kept):
    labs = long(["none", "severe", "mild"]).assign(time=[0.1, 0.2, 0.3])
    for rows in (labs, labs[::-1]):
        assert build(rows, round_to=1, repeats=repeats)[0]["k"].tolist() == [kept]


def test_labels_that_differ_at_one_time_need_a_choice():
    labs = long(["no", "yes"]).assign(time=1)
    with pytest.raises(ValueError, match="different labels at one time.*'max'"):
        build(labs)
    assert build(labs, repeats="max")[0]["k"].tolist() == ["yes"]


@pytest.mark.parametrize("form", [long, wide])
def test_detection_limits_are_read_on_request_and_reported(form):
    labs = form(["<0,01", "0,5", "≤ 0,03", ">=50", "<9"]).assign(time=[1, 2, 3, 4, 99])
    with pytest.raises(ValueError, match="detection_limits=True"):
        build(labs)
    X, report = build(labs, detection_limits=True)
    assert X["k"].tolist() == [0.01, 0.5, 0.03, 50]
    assert report.attrs["limits"] == {"k": (0.03, 50)}
    assert (
        list(report["rows"].iloc[-1]) == [0, 2, 3] and "'<0.01', '<0.03', '>50'" in report["reason"].iloc[-1]
    )


def test_only_markers_with_a_limit_have_one_and_a_covariates_is_reported():
    labs = long(["<5", "7", "3"], test=["CRP", "CRP", "k"])
    X, report = build(labs, PEOPLE.assign(age=">89"), markers={"CRP": "crp", "k": "k"}, detection_limits=True)
    assert report.attrs["limits"] == {"crp": (5, None)}
    assert (X["age"] == 89).all() and "limits in 'age'" in report["reason"].iloc[-1]


def test_rows_without_a_value_are_counted_for_the_markers_alone():
    _, report = build(long([1, None, None, None], test=["k", "k", "colour", "colour"]), markers=["k"])
    assert dict(zip(report["reason"], report["n_rows"], strict=True)) == {
        "tests that are not in markers: 'colour'": 2,
        "no value": 1,
    }


def covariate(values, **options):
    ids = range(len(values))
    people = pd.DataFrame({"id": ids, "c": values})
    X, report = build(pd.DataFrame({"id": ids, "time": 1, "k": 4}), people, event_col=None, **options)
    return X["c"], " ".join(report["reason"])


@pytest.mark.parametrize("word", ["NULL", "null", "nan", "#N/A", "\\N"])
def test_null_words_among_labels_are_missing(word):
    column, reasons = covariate(["F", "M", word])
    assert column.cat.codes.tolist() == [0, 1, -1] and "now NaN" in reasons


@pytest.mark.parametrize("word", ["NA", "n/a", "None", "."])
def test_words_that_may_be_labels_are_kept_and_noted(word):
    column, reasons = covariate(["EU", word])
    assert column.tolist() == ["EU", word] and "list them in missing_values" in reasons
    assert covariate(["EU", word], missing_values=word)[0].isna().tolist() == [False, True]


def test_a_few_numbers_among_words_are_noted_but_stages_and_scales_are_not():
    assert "numbers among words" in covariate(["unknown", "unknown", "50"])[1]
    assert_allclose(
        covariate(["unknown", "unknown", "50"], missing_values="unknown")[0], [np.nan, np.nan, 50]
    )
    assert covariate(["1", "2a", "2b"])[1] == covariate(["None", "Mild"])[1] == ""
    with pytest.raises(ValueError, match="booleans among numbers"):
        covariate(["50", "61", "TRUE"])


def test_the_bytes_and_zeros_of_read_sas_are_read():
    labs = long([3.0], test=["Créatinine".encode("cp1252")]).assign(id=[b"1"])
    people = PEOPLE.assign(id="1", event=16.0**-65, sex=[b"F"])
    X, y, report = make_visit_table(labs, people, markers=["Créatinine"], return_report=True)
    assert X.iloc[0, 2:].tolist() == [3, "F"] and y.tolist() == [(False, 30)]
    assert "rounding" in report["reason"].item()
    assert "Калий" in build(long([3.0], test=["Калий".encode("cp1251")]), encoding="cp1251")[0]


def test_gap_tables_read_covariates_as_visit_tables_do():
    events = pd.DataFrame({"id": ["007"], "time": ["5"]})
    people = pd.DataFrame(
        {
            "id": ["007", "A1", "A2"],
            "drug": ["0", "1", "1"],
            "kg": ["70,5", "NULL", "81"],
            "sex": ["F", "f ", "NULL"],
        }
    )
    with pytest.warns(UserWarning, match="(?s)'NULL' in 'sex', now NaN.*spellings in 'sex'"):
        X, y = make_gap_table(events, people, end_of_followup=10)
    assert_allclose(X[["drug", "kg"]], [[0, 70.5], [0, 70.5], [1, np.nan], [1, 81]])
    assert X["sex"].fillna("").tolist() == ["F", "F", "F", ""] and y["time"].tolist() == [5, 5, 10, 10]


def test_a_gap_tables_unreadable_covariate_stays_text_with_a_word():
    people = pd.DataFrame({"id": [1, 2, 3], "grade": ["1", "2", "other"]})
    with pytest.warns(UserWarning, match="'grade' stays text.*'other'"):
        X, _ = make_gap_table(pd.DataFrame({"id": [1], "time": [10]}), people, end_of_followup=10)
    assert X["grade"].tolist() == ["1", "2", "other"]
