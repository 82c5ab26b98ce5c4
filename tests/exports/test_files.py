"""A file saved in any ordinary way gives the clean file's table, or a message that names the cause."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from visitwise import make_gap_table, make_visit_table
from visitwise._exports.source import packing
from visitwise._numerics import memory

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LABS = "id,time,test,value\n007,1.5,NA,139\n007,1.5,Hémoglobine,7.350\n7,2,NA,141.5\n"
PEOPLE = "id,event,event_time,age,ward\n007,1,10.5,71,Médecine\n7,0,20,64,Süd\n"
EVENTS = "id,time\n007,2.5\n007,4\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "7"],
        "time": [1.5, 2],
        "Hémoglobine": [7.35, None],
        "NA": [139, 141.5],
        "age": [71, 64],
        "ward": pd.Categorical(["Médecine", "Süd"]),
    }
)


def zipped(*texts):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for i, text in enumerate(texts):
            archive.writestr(f"{i}.csv", text)
    return buffer.getvalue()


@pytest.fixture
def save(tmp_path):
    def write(content, name="labs.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


SAME = {
    "as it is": str,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows": lambda text: text.encode("cp1252"),
    "old Mac lines": lambda text: text.replace("\n", "\r"),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ","),
    "Excel's hint": lambda text: "sep=|\n" + text.replace(",", "|"),
    "quotes and spaces": lambda text: "\n".join(
        '"' + line.replace(",", '", "') + '"' for line in text.splitlines()
    ),
    "a separator ends each row": lambda text: text.replace("\n", ",\n").replace(",\n", "\n", 1),
    "blank lines": lambda text: "\n\n" + text.replace("\n", "\n\n"),
    "a stray NUL": lambda text: text.replace("007", "0\x0007"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zip": zipped,
}


@pytest.mark.parametrize("name", SAME)
def test_another_way_of_saving_gives_the_same_tables(name, save):
    labs, people, events = (save(SAME[name](text), str(i)) for i, text in enumerate([LABS, PEOPLE, EVENTS]))
    X, y = make_visit_table(labs, str(people))
    assert_frame_equal(X, EXPECTED)
    assert y.tolist() == [(True, 10.5), (False, 20)]
    X, y = make_gap_table(events, people, end_of_followup="event_time")
    assert X["age"].tolist() == [71, 71, 71, 64] and y["time"].tolist() == [2.5, 1.5, 6.5, 20]


@pytest.mark.parametrize(
    "title", ["Lab report\n", "Results; by id, time\n\n", "id,all,,\n,,,\n", "a,b,c,d,e,f\n"]
)
def test_a_title_and_empty_rows_are_left_out_with_a_word(title, save):
    X, _, report = make_visit_table(save(title + LABS + ",,,\n"), save(PEOPLE, "people"), return_report=True)
    assert_frame_equal(X, EXPECTED)
    assert report["reason"].tolist() == [f"above the header: {title.splitlines()[0]!r}", "empty"]


def test_parquet_keeps_its_types_and_its_whole_ids_match_a_text_files(save, tmp_path):
    pd.DataFrame({"id": [7], "time": pd.to_timedelta(["36h"]), "k": 4.0}).to_parquet(
        tmp_path / "labs.parquet"
    )
    X, _ = make_visit_table(tmp_path / "labs.parquet", save("id,event,event_time\n7,1,3\n"))
    assert X.iloc[0].tolist() == ["7", 1.5, 4]
    with pytest.raises(ValueError, match="numbers in measurements and text in subjects.*'007'"):
        make_visit_table(tmp_path / "labs.parquet", save(PEOPLE))


@pytest.mark.parametrize(("name", "page"), [("Płytki", "cp1250"), ("Калий", "cp1251"), ("肌酐", "gbk")])
def test_a_code_page_is_known_by_the_users_names_or_else_reported(name, page, save):
    labs, people = save(f"id,time,{name}\n1,1,4\n".encode(page)), pd.DataFrame({"id": [1]})
    assert name in make_visit_table(labs, people, event_col=None, markers=[name])[0]
    assert name in make_visit_table(labs, people, event_col=None, encoding=page)[0]
    with pytest.warns(UserWarning, match="not in UTF-8.*encoding="):
        make_visit_table(labs, people, event_col=None)


def test_one_stray_byte_does_not_garble_a_files_other_letters(save):
    people = save(PEOPLE.encode().replace("ü".encode(), b"\xfc"), "people")
    with pytest.warns(UserWarning, match="UTF-8 but for some bytes, first on line 3"):
        assert_frame_equal(make_visit_table(save(LABS), people)[0], EXPECTED)


def test_the_rest_of_a_file_shows_the_decimal_mark_but_never_thousands(save):
    def read(text):
        return make_visit_table(save(text), pd.DataFrame({"id": [1]}), event_col=None)[0]["k"].item()

    assert read("id,time,k\n1,1,1.250\n") == read("id;time;k\n1;0,5;1,250\n") == 1.25
    for text in ("id;time;k\n1;1;1,250\n", "id;time;k\n1;0,5;1.250\n", 'id,time,k\n1,1,"1,250"\n'):
        with pytest.raises(ValueError, match="decimal="):
            read(text)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (LABS.replace("141.5", "141,5"), {}, r"more cells than its header in 1 row \(at position 2\)"),
        (LABS + 300 * "7,3,NA,1\n" + "7,4,NA,1,2,3\n", {}, "no table with the separator ','.*line 305"),
        (LABS + '7,3,"NA,1\n', {}, "close every quote"),
        (LABS.replace("id,", "MRN,"), {}, "no column 'id'.*'MRN', 'time'"),
        (LABS.encode("cp1252"), {"encoding": "utf-8"}, "not in the encoding 'utf-8': line 3"),
        (LABS, {"encoding": "ansi-ish"}, "must name an encoding"),
        (gzip.compress(LABS.encode())[:-9], {}, "could not be unpacked"),
        (zipped(LABS, LABS), {}, "holds 2 files"),
        ("id,time,test,value\n", {}, "no rows"),
        ("", {}, "no rows"),
        ('[{"id": 1, "time": 2}]', {}, "pandas.read_json"),
        ("<html><table>", {}, "pandas.read_html"),
    ],
    ids=lambda value: "" if isinstance(value, dict) or len(value) > 60 or isinstance(value, bytes) else None,
)
def test_a_faulty_file_gets_a_message_that_names_the_cause(content, options, message, save):
    with pytest.raises(ValueError, match=message):
        make_visit_table(save(content), save(PEOPLE, "people"), **options)


def test_a_path_that_cannot_be_read_is_named(save, tmp_path):
    with pytest.raises(ValueError, match="folder without Parquet files"):
        make_visit_table(tmp_path, save(PEOPLE))
    with pytest.raises(FileNotFoundError, match="subjects.*absent.csv"):
        make_visit_table(save(LABS), tmp_path / "absent.csv")


def read(path, **options):
    people = pd.DataFrame({"id": [1, 2, 3]})
    X, _, report = make_visit_table(path, people, event_col=None, return_report=True, **options)
    return X, report[report["table"] == "measurements"]


@pytest.mark.parametrize("name", ["labs.xlsx.csv", "labs.xls", "labs.json", "labs.gz", "labs.parquet"])
def test_a_file_is_judged_by_its_contents(name, save):
    assert_frame_equal(make_visit_table(save(LABS, name), save(PEOPLE, "people"))[0], EXPECTED)


@pytest.mark.parametrize("title", ["", "Report\n", '"Report\n', '"Report,\nMay"\n'])
def test_a_quoted_header_may_hold_line_breaks(title, save):
    X, _ = read(save(title + '"crea\r\n(mg/dl)",id,"Na\n\n+",time\n1.2,1,140,0\n1.3,2,139,0\n'))
    assert X.iloc[:, 2:].to_dict("list") == {"crea (mg/dl)": [1.2, 1.3], "Na +": [140, 139]}


@pytest.mark.parametrize(
    ("rows", "how"),
    [
        ("1,0,1.2,140\n\n2,0,139\n3,0,1.1,141\n", "fewer"),
        ('1,0,"1,2",140\n2,0,"1,3"\n3,0,"1,1",141', "fewer"),
        ("1,0,1.2,140,\n2,0,139,\n3,0,1.1,141,\n", "fewer"),
        ("1,0,1.2,140\n2,0,1,25,\n3,0,1.1,141\n", "more"),
    ],
)
def test_a_row_that_lost_or_gained_a_cell_is_reported(rows, how, save):
    _, report = read(save("id,time,crea,sodium\n" + rows))
    assert report["reason"].item().startswith(f"{how} cells") and report["rows"].item().tolist() == [1]


@pytest.mark.parametrize("separator", ",\t")
@pytest.mark.parametrize("column", range(4))
@pytest.mark.parametrize(
    ("opening", "closing", "last"), [('"', '"', 2), ('"', '"', 5), ('"low', '5" cuff', 4)]
)
def test_stray_quotes_that_would_swallow_rows_are_refused(separator, column, opening, closing, last, save):
    rows = [["id", "time", "crea"], *([str(i % 3 + 1), str(i), "1.5"] for i in range(7))]
    for i, row in enumerate(rows):
        row.insert(column, {0: "note", 1: opening, last: closing}.get(i, "ok"))
    with pytest.raises(ValueError, match=f"quote on line 2 that runs on to line {last + 1}"):
        read(save("\n".join(map(separator.join, rows))), markers=["crea"])


def test_stray_quotes_among_uneven_rows_are_reported(save):
    text = 'id,time,k,note,more\n1,0,4,"\n2,0,5\n3,0,6,",x\n'
    assert "stray quote" in read(save(text), markers=["k"])[1]["reason"].item()


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.text('ab ,"\n', max_size=8), min_size=3, max_size=3), st.integers(0, 2))
def test_well_quoted_comments_lose_no_row_and_hide_no_short_one(tmp_path_factory, comments, short):
    rows = [[i + 1, 0, comment, 4, 5][: 4 if i == short else 5] for i, comment in enumerate(comments)]
    path = tmp_path_factory.getbasetemp() / "comments.csv"
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([["id", "time", "note", "k", "na"], *rows])
    X, report = read(path, markers=["k"])
    assert X["k"].tolist() == [4, 4, 4]
    assert report[report["reason"].str.startswith("fewer")]["rows"].item().tolist() == [short]


@pytest.mark.parametrize("typed", ["Creatinine.", "Creatinine*", "(creatinine)", "Crea-tinine"])
@pytest.mark.parametrize("markers", [None, ["Creatinine"]])
def test_names_that_differ_only_in_punctuation_are_reported(typed, markers):
    long = pd.DataFrame({"id": 1, "time": [0, 1], "test": ["Creatinine", typed], "value": 1.5})
    for labs in (long, long.pivot(index=["id", "time"], columns="test", values="value")):
        assert read(labs, markers=markers)[1]["reason"].str.contains("only in punctuation").sum() == 1
        assert read(labs, markers=["Creatinine", typed])[1].empty


def test_signs_and_numbers_are_no_punctuation():
    tests = ["CD4+", "CD4", "Neut %", "Neut #", "PM2.5", "PM25"]
    assert read(pd.DataFrame({"id": 1, "time": 0, "test": tests, "value": 1.5}))[1].empty


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_file_that_memory_cannot_hold_is_refused(pack, save, monkeypatch):
    path = save(pack(b"id,time,k\n" + 2_000 * b"1,0,1.5\n"))
    monkeypatch.setattr(packing, "_HELD", 100)
    monkeypatch.setattr(memory, "_memory_limit", lambda: 200_000)
    assert read(path)[0]["k"].tolist() == [1.5]
    monkeypatch.setattr(memory, "_memory_limit", lambda: 50_000)
    with pytest.raises(MemoryError, match="measurements.*chunksize="):
        read(path)
