"""A file saved in any ordinary way gives the clean file's table, or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from visitwise import make_gap_table, make_visit_table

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
    ],
    ids=lambda value: "" if isinstance(value, dict) or len(value) > 60 or isinstance(value, bytes) else None,
)
def test_a_faulty_file_gets_a_message_that_names_the_cause(content, options, message, save):
    with pytest.raises(ValueError, match=message):
        make_visit_table(save(content), save(PEOPLE, "people"), **options)


def test_a_path_that_cannot_be_read_is_named(save, tmp_path):
    with pytest.raises(ValueError, match="pandas.read_excel"):
        make_visit_table(save(zipped(""), "labs.xlsx"), save(PEOPLE))
    with pytest.raises(FileNotFoundError, match="subjects.*absent.csv"):
        make_visit_table(save(LABS), tmp_path / "absent.csv")
