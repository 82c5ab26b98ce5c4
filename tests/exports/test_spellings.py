"""Tables saved in other ways, and read by pandas, give the same visit table or a message with the cause."""

import io
import unicodedata

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from visitwise import make_visit_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::FutureWarning")

LABS = """\
Patient,Taken,Test,Result
101,2024-03-14 06:00,Créatinine,1.25
101,2024-03-14 06:00,Sodium,139
101,2024-04-02 18:00,Créatinine,1.4
102,2024-03-25 12:00,Platelets,1250.5
102,2024-04-03 12:00,Sodium,141
"""
PEOPLE = """\
Patient,Admitted,Left,Status,Age
101,2024-03-13,2024-04-30,Décédé,71.5
102,2024-03-25,2024-04-04,Alive,64
"""
OPTIONS = {
    "id_col": "Patient",
    "time_col": "Taken",
    "test_col": "Test",
    "value_col": "Result",
    "origin_col": "Admitted",
    "event_col": "Status",
    "event_time_col": "Left",
    "event_labels": {"Alive": 0, "Décédé": 1},
    "return_report": True,
}
EXPECTED = pd.DataFrame(
    {
        "id": [101, 101, 102, 102],
        "time": [1.25, 20.75, 0.5, 9.5],
        "Créatinine": [1.25, 1.4, None, None],
        "Platelets": [None, None, 1250.5, None],
        "Sodium": [139, None, None, 141],
        "Age": [71.5, 71.5, 64, 64],
    }
)


def read(text, saved_as="utf-8", **options):
    return pd.read_csv(io.BytesIO(text.encode(saved_as)), **options)


def dated(text, column, spelling):
    table = read(text)
    return table.assign(**{column: pd.to_datetime(table[column]).dt.strftime(spelling)})


def with_cells(text, **columns):
    return read(text).assign(**columns)


def continental(text):
    return text.replace(",", ";").replace(".", ",")


def build(labs=None, people=None, **options):
    tables = (read(text) if given is None else given for given, text in ((labs, LABS), (people, PEOPLE)))
    return make_visit_table(*tables, **OPTIONS | options)


def check(X, y, _):
    assert_frame_equal(X, EXPECTED)
    assert y.tolist() == [(True, 48), (True, 48), (False, 10), (False, 10)]


SAME = {
    "as it is": read,
    "byte-order mark": lambda text: read(text, "utf-8-sig"),
    "byte-order mark read as Latin-1": lambda text: read(text, "utf-8-sig", encoding="latin-1"),
    "UTF-8 read as cp1252": lambda text: read(text, encoding="cp1252"),
    "UTF-16 with tabs": lambda text: read(text.replace(",", "\t"), "utf-16", encoding="utf-16", sep="\t"),
    "accents apart": lambda text: read(unicodedata.normalize("NFD", text)),
    "decimal commas": lambda text: read(continental(text), sep=";"),
    "thousands points": lambda text: read(continental(text).replace("1250", "1.250"), sep=";"),
    "thousands spaces": lambda text: read(continental(text).replace("1250", "1\u202f250"), sep=";"),
    "thousands commas": lambda text: read(text.replace("1250.5", '"1,250.5"')),
    "spaces around cells": lambda text: (
        read(text.replace(",", " ,\xa0")) if text is PEOPLE else read(text.replace(",", " , "))
    ),
    "quotes after spaces": lambda text: read(text.replace(",Sodium", ', "Sodium"')),
    "headers in capitals": lambda text: read(text.replace("Patient", "PATIENT ").replace("Result", "RESULT")),
    "other letter case": lambda text: read(
        text.replace("Sodium,141", "sodium,141").replace("Alive", "ALIVE")
    ),
    "empty rows": lambda text: read(text.replace("\n102", "\n,,,\n\n102") + ",, ,\n"),
    "empty last column": lambda text: read(text.replace("\n", ",\n")),
    "saved with its index": lambda text: read(read(text).to_csv()),
    "ids as floats": lambda text: read(text.replace("\n101", "\n101.0")),
    "exported twice": lambda text: pd.concat([read(text)] * 2),
    "numbers among text": lambda text: read(text).map(lambda v: {139: "１３９", 64: "6.4e1"}.get(v, v)),
}


@pytest.mark.parametrize("name", SAME)
def test_another_way_of_saving_gives_the_same_table(name):
    check(*build(labs=SAME[name](LABS)))
    check(*build(people=SAME[name](PEOPLE)))


def test_joined_files_lose_their_repeated_headers_and_text_ids_keep_their_zeros():
    labs, people = (read(text.replace("\n10", "\n0010") * 2) for text in (LABS, PEOPLE))
    X, y, report = build(labs, people.assign(Patient=people["Patient"] + " "))
    assert X["id"].tolist() == ["00101", "00101", "00102", "00102"]
    assert (report["reason"] == "a repeat of the header").sum() == 2
    check(X.assign(id=X["id"].astype("int64")), y, report)


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%Y, %H:%M",
        "%Y/%m/%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y%m%d %H:%M",
        "%d %b %Y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%A, %B %d, %Y at %I:%M%p",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_another_spelling_of_dates_gives_the_same_table(spelling):
    check(*build(dated(LABS, "Taken", spelling)))


def test_dates_as_whole_numbers_or_date_objects_give_the_same_table():
    check(*build(people=with_cells(PEOPLE, Admitted=[20240313, 20240325], Left=[20240430.0, 20240404.0])))
    check(*build(people=with_cells(PEOPLE, Admitted=pd.to_datetime(read(PEOPLE)["Admitted"]).dt.date)))


def test_other_cells_show_which_mark_is_the_decimal_one():
    for results in (["1,250", "139", "1,4", "1.250,5", "141"], ["1.250", "139", "1.4", "1,250.5", "141"]):
        check(*build(with_cells(LABS, Result=results)))


def test_an_option_settles_what_has_two_readings():
    labs, people = (
        read(LABS)[:1].assign(Taken="05/06/2024", Result="1,250"),
        read(PEOPLE).assign(Left="2024-12-01"),
    )
    with pytest.raises(ValueError, match=r"'1,250'.*decimal="):
        build(labs, people)
    with pytest.raises(ValueError, match=r"day or the month first.*'05/06/2024'.*dayfirst="):
        build(labs, people, decimal=",")
    assert build(labs, people, decimal=",", dayfirst=True)[0].iloc[0, 1:3].tolist() == [84, 1.25]
    assert build(labs, people, decimal=".", dayfirst=False)[0].iloc[0, 1:3].tolist() == [54, 1250]


def first_cell(text, column, value):
    table = read(text).astype({column: object})
    table.loc[0, column] = value
    return table


FAULTY_LABS = {
    "sep=';'": read(continental(LABS)),
    r"sep='\\t'": read(LABS.replace(",", "\t")),
    "encoding='utf-16'": read(LABS.replace("é", "e"), "utf-16", encoding="latin-1"),
    "wrong encoding destroyed": read(LABS, "cp1252", encoding_errors="replace"),
    "position 0, below a title": read("Lab report\n" + LABS),
    "have no names": read(LABS, header=None, skiprows=1),
    "index_col=False": read(LABS.replace("\n", ",\n").replace("Result,", "Result")),
    "no rows": read(LABS)[:0],
    r"numbers in subjects and text in measurements \('Total'": read(LABS + "Total,,,1533.15\n"),
    r"numbers in subjects and text in measurements \('0101'": with_cells(LABS, Patient="0101"),
    "mixes numbers with text": first_cell(LABS, "Patient", "101"),
    r"no id in 1 row \(at position 0\)": first_cell(LABS, "Patient", None),
    "too large to keep subjects apart": with_cells(LABS, Patient=1e17),
    "No id of measurements": with_cells(LABS, Patient=7),
    "detection limits.*'<0.1'": first_cell(LABS, "Result", "<0.1"),
    "not numbers.*'haemolysed'.*missing_values": first_cell(LABS, "Result", "haemolysed"),
    "not numbers.*'1.2 mg/dl'": first_cell(LABS, "Result", "1.2 mg/dl"),
    "not numbers.*'10²'": first_cell(LABS, "Result", "10²"),
    "not numbers.*'1 2'": first_cell(LABS, "Result", "1 2"),
    "not numbers.*'2024-05-01": first_cell(LABS, "Result", pd.Timestamp("2024-05-01")),
    "thousands separator.*'1,250'": with_cells(LABS, Result=["1,5", "1.5", "1,250", "1", "1"]),
    "thousands separator.*'7.350'": with_cells(LABS, Result=["7,4", *4 * ["7.350"]]),
    "infinite": first_cell(LABS, "Result", float("inf")),
    "keep_default_na=False": read(LABS.replace("Sodium", "NA")),
    "'Créatinine' are in several units": with_cells(LABS, Units=["mg/dl", "mM", "µmol/l", "", "MM"]),
    "no time in 1 row": first_cell(LABS, "Taken", None),
    "not dates.*'2024-02-30'": first_cell(LABS, "Taken", "2024-02-30"),
    "unreadable time of day": first_cell(LABS, "Taken", "2024-03-14 25:00"),
    "two digits": dated(LABS, "Taken", "%d/%m/%y %H:%M"),
    "mixes dates with the day first and the month first": with_cells(
        LABS, Taken=["14/03/2024"] + 4 * ["03/25/2024"]
    ),
    "swapped their day and month": with_cells(LABS, Taken=[pd.Timestamp("2024-02-04"), *4 * ["25/03/2024"]]),
    "serial dates": with_cells(LABS, Taken=45365.25),
    "No result lies within": with_cells(LABS, Taken="2023-01-01"),
    "several columns named 'Result'": read(LABS).rename(columns={"Result": "result"}).assign(RESULT=1),
    "two columns named 'Age'": first_cell(LABS, "Test", "Age"),
}
FAULTY_PEOPLE = {
    r"several rows for 1 subject \(id 101\).*'Left'": read(
        PEOPLE + "101,2024-03-13,2024-05-30,Décédé,71.5\n"
    ),
    "no event code.*'Lost'.*event_labels": first_cell(PEOPLE, "Status", "Lost"),
    "has no outcome.*None: 0": first_cell(PEOPLE, "Status", " "),
    r"'Left' of subjects is missing for 1 subject \(id 101\)": first_cell(PEOPLE, "Left", None),
    "'Admitted' of subjects is missing": first_cell(PEOPLE, "Admitted", None),
    "before the origin": first_cell(PEOPLE, "Left", "2024-01-01"),
    "placeholder": first_cell(PEOPLE, "Left", "9999-12-31"),
    "serial dates": with_cells(PEOPLE, Admitted=[45364, 45376]),
    "detection limits.*'>89'": first_cell(PEOPLE, "Age", ">89"),
    r"not numbers.*'unknown'.*astype\('category'\)": first_cell(PEOPLE, "Age", "unknown"),
}


@pytest.mark.parametrize("message", FAULTY_LABS)
def test_faulty_measurements_get_a_message_that_names_the_cause(message):
    with pytest.raises(ValueError, match=message):
        build(labs=FAULTY_LABS[message])


@pytest.mark.parametrize("message", FAULTY_PEOPLE)
def test_faulty_subjects_get_a_message_that_names_the_cause(message):
    with pytest.raises(ValueError, match=message):
        build(people=FAULTY_PEOPLE[message])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origin_col": None}, "holds dates, so origin_col must name"),
        ({"event_labels": None}, "no event code"),
        ({"event_labels": {"Alive": "no"}}, "must map every label"),
        ({"markers": ["Urea"]}, "None of markers.*'Sodium'"),
        ({"test_col": None, "value_col": None}, "give test_col and value_col"),
        ({"id_col": "MRN"}, "no column 'MRN'.*Set id_col"),
        ({"unit": "fortnights"}, "unit must be one of"),
        ({"round_to": 0}, "positive number"),
        ({"round_to": "6"}, "duration such as"),
        ({"lookback": "soon"}, "duration such as"),
    ],
)
def test_faulty_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)


@pytest.mark.parametrize("other", ["AB1", "ab01", "a b1"])
def test_ids_that_nearly_match_are_neither_joined_nor_dropped(other):
    labs = with_cells(LABS, Patient=[other] * 3 + ["ab2"] * 2)
    with pytest.raises(ValueError, match=rf"would match but for.*\('{other}', 'ab1'\)"):
        build(labs, with_cells(PEOPLE, Patient=["ab1", "ab2"]))


def test_event_codes_without_a_zero_have_two_readings():
    with pytest.raises(ValueError, match="1 may mean censored"):
        build(people=with_cells(PEOPLE, Status=[2, 1]), event_labels=None)


def test_names_in_a_wrongly_read_code_page_are_reported():
    report = build(read(LABS.replace("Créatinine", "Креатинин"), "cp1251", encoding="latin-1"))[2]
    assert "wrong encoding" in report["reason"].item()
