"""Workbooks, Stata, SAS and Parquet give the table that the same cells give as a frame."""

import datetime
import gzip
import sys

import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlwt
from pandas.testing import assert_frame_equal

from visitwise import make_gap_table, make_visit_table
from visitwise._numerics import memory

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LABS = pd.DataFrame(
    {
        "id": ["007", "007", "7"],
        "time": pd.to_datetime(["2024-03-02 06:00", "2024-03-03 18:00", "2024-03-05 00:00"]),
        "test": ["NA", "Urée", "NA"],
        "value": [139, 0, 141.5],
    }
)
PEOPLE = pd.DataFrame({"id": ["007", "7"], "start": "2024-03-01", "age": [71, 64]})
ROWS = [list(LABS), *LABS.to_numpy(dtype=object).tolist()]
AT_B4 = [["Lab report"], [], [None, "id"], *([None, *row] for row in ROWS)]


def build(labs, people=PEOPLE, **options):
    X, _, report = make_visit_table(
        labs, people, origin_col="start", event_col=None, return_report=True, **options
    )
    return X, report


def assert_as_the_frame(labs, **options):
    X, report = build(labs, **options)
    assert_frame_equal(X, build(LABS)[0])
    return report["reason"].tolist()


def write_xlsx(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for i, row in enumerate(rows, 1):
            for j, cell in enumerate(row, 1):
                sheet.cell(i, j, cell[0] if isinstance(cell, tuple) else cell)
                if isinstance(cell, tuple):
                    sheet.cell(i, j).number_format = cell[1]
    book.save(path)
    return path


def write_xls(path, sheets):
    book = xlwt.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                plain = "yyyy-mm-dd hh:mm" if isinstance(cell, datetime.datetime) else "General"
                value, form = cell if isinstance(cell, tuple) else (cell, plain)
                sheet.write(i, j, value, xlwt.easyxf(num_format_str=form))
    book.save(path)
    return path


@pytest.fixture(params=[write_xlsx, write_xls])
def workbook(request, tmp_path):
    return lambda **sheets: request.param(tmp_path / "export", sheets)


def test_a_sheet_keeps_its_text_and_dates(workbook):
    assert assert_as_the_frame(workbook(Empty=[], Labs=ROWS)) == []


@pytest.mark.filterwarnings("ignore:The (default|xlrd) engine")
def test_a_title_and_blank_rows_and_columns_are_passed_over(workbook):
    path = workbook(Labs=[*AT_B4[:5], [], *AT_B4[5:]])
    assert assert_as_the_frame(path) == ["above the header: 'Lab report', 'id'", "empty"]
    assert build(path)[1]["rows"][1].tolist() == [1]
    for header in (0, None):
        frame = pd.read_excel(path, header=header, keep_default_na=False, na_values=[""])
        assert assert_as_the_frame(frame) == ["above the header: 'Lab report', 'id'", "empty"]
        assert frame.iloc[build(frame)[1]["rows"][1]].isna().all(axis=None)
    with pytest.raises(ValueError, match="no column 'MRN'.*'time', 'test'"):
        build(path, id_col="MRN")


def test_several_sheets_need_a_choice(workbook, tmp_path):
    path = workbook(Labs=ROWS, People=[[], list(PEOPLE), *PEOPLE.to_numpy().tolist()])
    assert assert_as_the_frame((path, "labs"), people=(str(path), "People")) == []
    with pytest.raises(ValueError, match=r"2 sheets.*'Labs', 'People'.*measurements=\(path, 'Labs'\)"):
        build(path)
    with pytest.raises(ValueError, match="no sheet 'Results'.*'Labs', 'People'"):
        build((path, "Results"))
    LABS.to_csv(tmp_path / "labs.csv")
    with pytest.raises(ValueError, match="no Excel workbook"):
        build((tmp_path / "labs.csv", "Labs"))


@pytest.mark.parametrize("first", ["007", (7, "000")])
def test_a_sheets_ids_are_as_it_shows_them(first, workbook):
    rows = [ROWS[0], [first, *ROWS[1][1:]], [first, *ROWS[2][1:]], [7, *ROWS[3][1:]]]
    assert assert_as_the_frame(workbook(Labs=rows)) == []


def test_a_sheets_durations_may_pass_a_day(workbook):
    path = workbook(Events=[["id", "time"], ["007", (0.25, "h:mm")], ["007", (1.5, "[h]:mm")]])
    assert make_gap_table(path, PEOPLE, end_of_followup=48, unit="hours")[1]["time"].tolist() == [
        6,
        30,
        12,
        48,
    ]


@pytest.mark.parametrize("cell", ["#DIV/0!", True])
def test_an_error_or_a_boolean_in_a_sheet_is_no_number(cell, workbook):
    rows = [*ROWS, [*ROWS[1][:3], 1], [*ROWS[1][:3], cell]]
    with pytest.raises(ValueError, match=f"'value' of measurements.*{cell}"):
        build(workbook(Labs=rows))


WRITERS = {
    "xlsx": lambda path: write_xlsx(path, {"Labs": ROWS}),
    "xls": lambda path: write_xls(path, {"Labs": ROWS}),
    "Stata 10": lambda path: LABS.to_stata(path, write_index=False, version=114),
    "Stata 14": lambda path: LABS.to_stata(path, write_index=False, version=118),
    "SAS 5": lambda path: pyreadstat.write_xport(LABS, str(path), file_format_version=5),
    "SAS 8": lambda path: pyreadstat.write_xport(LABS, str(path), file_format_version=8),
    "Parquet": LABS.to_parquet,
}


@pytest.mark.parametrize("form", WRITERS)
def test_each_format_is_read_under_any_name_and_refused_when_cut_short(form, tmp_path):
    WRITERS[form](path := tmp_path / "labs.csv")
    data = path.read_bytes()
    assert assert_as_the_frame(path) == []
    path.write_bytes(gzip.compress(data))
    assert assert_as_the_frame(path) == []
    path.write_bytes(data[: len(data) // 2 + 1])
    with pytest.raises(ValueError, match="measurements.*could not be"):
        build(path)


def test_a_sas_data_set_goes_to_its_reader(tmp_path):
    (path := tmp_path / "labs").write_bytes(bytes(12) + bytes.fromhex("c2ea8160b31411cf") + bytes(300))
    with pytest.raises(ValueError, match="measurements starts as a SAS file"):
        build(path)


@pytest.mark.parametrize(("form", "module"), [("xlsx", "openpyxl"), ("xls", "xlrd"), ("SAS 5", "pyreadstat")])
def test_a_missing_reader_is_named(form, module, tmp_path, monkeypatch):
    WRITERS[form](tmp_path / "labs")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"measurements.*needs {module}.*visitwise\[files\]"):
        build(tmp_path / "labs")


def test_a_workbook_that_memory_cannot_hold_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_memory_limit", lambda: 10**6)
    for rows in ([["a" * 30_000 + str(i)] for i in range(10)], [*ROWS, *300 * [[]], [*300 * [None], 1]]):
        with pytest.raises(MemoryError, match="measurements.*fewer rows"):
            build(write_xlsx(tmp_path / "labs", {"Labs": rows}))


def test_a_stata_label_for_one_value_leaves_the_others_numbers(tmp_path):
    labels = {"age": {999: "unknown"}, "sex": {1: "male", 2: "female"}}
    people = PEOPLE.assign(age=[71, 999], sex=[2, 1])
    people.to_stata(tmp_path / "people", write_index=False, value_labels=labels)
    X, _ = build(LABS, tmp_path / "people", missing_values="unknown")
    assert X["age"].fillna(0).tolist() == [71, 71, 0] and X["sex"].tolist() == ["female", "female", "male"]


def test_a_parquet_folder_keeps_every_files_columns_and_values(tmp_path):
    parts = {
        "2023": {"id": ["7"], "time": [1], "k": [4], "na": [None]},
        "2024": {"id": ["007"], "time": [2.5], "k": ["4,5"], "na": [139.0], "troponin": [0.1]},
    }
    for year, part in parts.items():
        (tmp_path / f"year={year}").mkdir()
        pd.DataFrame(part).to_parquet(tmp_path / f"year={year}" / year)
    X, report = build(tmp_path)
    assert X.iloc[:, :-1].fillna(0).to_dict("list") == {
        "id": ["007", "7"],
        "time": [2.5, 1],
        "k": [4.5, 4],
        "na": [139, 0],
        "year": [2024, 2023],
        "troponin": [0.1, 0],
    }
    assert [reason[:25] for reason in report["reason"]] == [
        "column 'troponin' is not ",
        "column 'k' has different ",
    ]


def test_parquet_files_with_and_without_zones_are_not_joined_as_one(tmp_path):
    LABS[:2].to_parquet(tmp_path / "a.parquet")
    LABS[2:].to_parquet(tmp_path / "b.parquet")
    assert assert_as_the_frame(tmp_path) == []
    LABS[2:].assign(time=LABS["time"].dt.tz_localize("Asia/Tokyo")).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(ValueError, match="lacks the time zone"):
        build(tmp_path)


@pytest.mark.parametrize("cell", [[1, 2], {"a": 1}])
@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        pa.table,
        pl.from_pandas,
        lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_a_column_of_lists_or_records_matters_only_if_it_is_used(convert, cell):
    labs, people = (convert(frame.assign(odd=len(frame) * [cell])) for frame in (LABS, PEOPLE))
    X, report = build(labs, people)
    assert X["NA"].dropna().tolist() == [139, 141.5] and X["time"].tolist() == [1.25, 2.75, 4]
    assert report["reason"].tolist() == ["column 'odd' holds lists or records"]
    with pytest.raises(ValueError, match="'odd' of subjects holds lists or records"):
        build(labs, people, covariates=["odd"])
