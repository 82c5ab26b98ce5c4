"""Find the encoding of a file's bytes. A code page leaves no mark, so a guess at one is reported."""

import codecs
import re
from collections.abc import Iterable
from contextlib import suppress

from charset_normalizer import from_bytes

from visitwise._exports.source.report import Report
from visitwise._exports.source.text import key
from visitwise._tables import messages

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's mark, with which it starts
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LATIN_PAGES = ["cp1252", "cp1250", "cp1254", "cp1257", "mac_roman", "cp850"]
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp936", "cp949", "cp950"]
# The bytes that mean the same on Western and Central European Windows, and are no Mac or DOS letters.
_SHARED = {b for b in range(0xA0, 0x100) if bytes([b]).decode("cp1252") == bytes([b]).decode("cp1250")}
_FIELDS = bytes.maketrans(b",;\t\r", b"\n\n\n\n")


def decode(data: bytes, encoding: str | None, expected: list[str], table: str, report: Report) -> str:
    """Decode a file by its mark, by `encoding`, as UTF-8, or else in the likeliest code page."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if data.startswith(codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
        marked = "utf-8"
    if chosen := marked or encoding or _unmarked_utf16(data):
        return _decode_as(data, chosen, table)
    with suppress(UnicodeDecodeError):
        return data.decode("utf-8")
    text = data.decode("utf-8", "surrogateescape")
    stray = [found.start() for found in re.finditer("[\udc80-\udcff]", text)]
    # Other encodings seldom give valid UTF-8, and then mostly outside the Latin alphabets.
    if len(re.findall("[\xa0-\u017f]", text)) >= len(stray):
        line = text.count("\n", 0, stray[0]) + 1
        report.add(
            table,
            "noted",
            f"the file's encoding is UTF-8 but for some bytes, first on line {line:,}, which were read as cp1252",
        )
        return text.translate({0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)})
    return _decode_as(data, _guess_code_page(data, expected, "the file", table, report), table)


def decode_cells(
    cells: Iterable[bytes], encoding: str | None, label: str, table: str, report: Report
) -> list[str]:
    """Decode the distinct cells of a column of bytes."""
    if encoding is None:
        with suppress(UnicodeDecodeError):
            return [cell.decode("utf-8") for cell in cells]
        encoding = _guess_code_page(b"\n".join(cells), [], label, table, report)
    return [_decode_as(cell, encoding, table) for cell in cells]


def _decode_as(data: bytes, encoding: str, table: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(f"encoding must name an encoding, such as 'cp1252'; got {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{table} is not in the encoding {encoding!r}: line {line:,} holds "
            f"{data[max(error.start - 10, 0) : error.end + 10]!r}. Give its own, as in encoding='cp1252'."
        ) from None


def _unmarked_utf16(data: bytes) -> str | None:
    """Recognise UTF-16 by the zero beside each digit and separator."""
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    return None if 4 * max(even, odd) <= len(data[:2000]) else "utf-16-be" if even > odd else "utf-16-le"


def _guess_code_page(data: bytes, expected: list[str], label: str, table: str, report: Report) -> str:
    """Choose the code page that spells the names which the user gave, or else the likeliest."""
    fields = sorted({field for field in data.translate(_FIELDS).split(b"\n") if not field.isascii()})
    sample = b"\n".join(fields)
    readings = {}
    for page in _LATIN_PAGES + _OTHER_PAGES:
        with suppress(UnicodeDecodeError):
            readings[page] = sample.decode(page)
    names = [key(name) for name in expected if not name.isascii()]
    spelled = {page: key(text) if names else "" for page, text in readings.items()}
    found = {page: sum(name in text for name in names) for page, text in spelled.items()}
    best = [page for page in readings if found[page] == max(found.values())]
    # In Latin scripts accented letters stand among plain ones; other scripts have whole words of such bytes.
    foreign = re.search(rb"(?<![A-Za-z])[\x81-\xff]{3}", sample)
    page = best[0]
    if foreign and (others := [page for page in best if page in _OTHER_PAGES]):
        guess = from_bytes(sample, cp_isolation=[codecs.lookup(page).name for page in others]).best()
        page = others[0] if guess is None else guess.encoding
    text = sample.decode(page)
    confirmed = set("".join(name for name in names if name in key(text)))
    unconfirmed = {letter for letter in text if not letter.isascii() and key(letter) not in confirmed}
    if unconfirmed and (page != "cp1252" or foreign or not {b for b in sample if b > 127} <= _SHARED):
        report.add(
            table,
            "noted",
            f"{label} is not in UTF-8 and was read as {page}, which gives {messages.some(text.splitlines(), 3)}; "
            "encoding= confirms that, or names another",
        )
    return page
