"""Unpack a file, but no further than memory would let it be read."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from visitwise._numerics.memory import require_memory
from visitwise._tables import messages

SMALLER = (
    "Export fewer rows or columns; or read it in parts, as with pandas.read_csv(chunksize=), keep the "
    "subjects and tests that you need, and give that frame."
)
_STREAMS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_CHUNK = 2**20
_HELD = 2**27  # more than this is unpacked twice: once to measure it, and once to keep it
_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def unpack(path: Path, table: str) -> bytes:
    """Give the contents of a file, packed or not. A workbook, which is a zip archive too, stays packed."""
    require_room(2 * path.stat().st_size, table)
    data = path.read_bytes()
    try:
        if data.startswith(b"PK\x03\x04") and not is_workbook(data):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
                if len(names) != 1:
                    raise ValueError(f"it holds {messages.count(len(names), 'file')}, {messages.some(names)}")
                require_room(2 * archive.getinfo(names[0]).file_size, table)
                return _drain(archive.open(names[0]), table)
        opener = next((opener for mark, opener in _STREAMS.items() if re.match(mark, data)), None)
        return data if opener is None else _drain(opener(io.BytesIO(data)), table)
    except _ERRORS as error:
        raise ValueError(f"{table} could not be unpacked: {error}. Give one whole, unpacked file.") from None


def is_workbook(data: bytes) -> bool:
    """Whether a file is an xlsx workbook."""
    return (
        zipfile.is_zipfile(io.BytesIO(data))
        and "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(data)).namelist()
    )


def require_room(n_bytes: float, table: str) -> None:
    """Refuse a table that needs at least this much memory, if the machine has less."""
    require_memory(n_bytes / 8, f"Reading {table}, or even a part of it,", SMALLER)


def _drain(stream: Any, table: str) -> bytes:
    """Read a stream to its end, but stop once the least that its table would take is too much."""
    chunks = []
    needed = 0
    with stream:
        while chunk := stream.read(_CHUNK):
            needed += _least_memory(chunk)
            require_room(needed, table)
            if stream.tell() <= _HELD:
                chunks.append(chunk)
        if stream.tell() <= _HELD:
            return b"".join(chunks)
        stream.seek(0)
        return stream.read()


def _least_memory(chunk: bytes) -> int:
    """Bound from below the bytes that reading takes: two copies, or of text three, and three cells a row."""
    if b"\0" in chunk:
        return 2 * len(chunk)
    codes = np.frombuffer(chunk, dtype=np.uint8)
    row_ends = ((codes[1:] == ord("\n")) | (codes[1:] == ord("\r"))) & (codes[:-1] > ord(" "))
    return 3 * len(chunk) + 24 * int(np.count_nonzero(row_ends))
