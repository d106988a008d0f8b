"""The text inside a compressed file, a zip archive or a workbook."""

import bz2
import csv
import gzip
import io
import lzma
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, time
from functools import lru_cache
from typing import IO, Any, BinaryIO, NamedTuple

import pyarrow as pa

from beam_sketches.core import paths
from beam_sketches.core.errors import FileError, brief

_COMPRESSIONS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    **{b"BZh%d\x17rE" % level: bz2.open for level in range(1, 10)},  # of nothing
}
_DAMAGE = EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError


class Opened(NamedTuple):
    text: IO[bytes]
    stored: BinaryIO

    sheets: tuple[str, ...] = ()
    """Those of a workbook, whose text is CSV."""


@contextmanager
def opened(path: str, location: str, sheet: str | None) -> Iterator[Opened]:
    with paths.reading(location) as file:
        start = file.read(8)
        file.seek(0)
        opener = next((x for magic, x in _COMPRESSIONS.items() if start.startswith(magic)), None)
        if opener is None and not start.startswith(b"PK\x03\x04"):
            yield Opened(file, file)
            return
        try:
            yield Opened(opener(file), file) if opener else _unzipped(path, file, sheet)
        except _DAMAGE as error:
            if getattr(error, "errno", None):  # the disk's fault, and not the file's
                raise
            raise FileError(f"{path} is a damaged compressed file: {error}") from error


def _unzipped(path: str, file: BinaryIO, sheet: str | None) -> Opened:
    archive = zipfile.ZipFile(file)
    if "xl/workbook.xml" in archive.namelist():
        file.seek(0)
        text, sheets = _workbook(path, file.read(), sheet)
        return Opened(io.BytesIO(text), file, sheets)
    names = [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not name.rpartition("/")[2].startswith(".")
    ]
    if len(names) != 1:
        raise FileError(f"{path} holds {len(names)} files; unpack it, and name the folder")
    try:
        member = archive.open(names[0])
    except RuntimeError as error:  # a password, or a method that Python lacks
        raise FileError(f"{path} cannot be unpacked: {error}") from error
    if member.peek(8).startswith((b"PAR1\x15", b"PK\x03\x04", *_COMPRESSIONS)):  # type: ignore[attr-defined]
        raise FileError(f"{path} holds {brief(names[0])}, which is not text; unpack it")
    return Opened(member, file)


@lru_cache(2)  # each pass opens both sides of a comparison again
def _workbook(path: str, data: bytes, sheet: str | None) -> tuple[bytes, tuple[str, ...]]:
    """A sheet as CSV, and the names of all the sheets."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it drops
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {page.title: page for page in book.worksheets}
            page = next(iter(sheets.values())) if sheet is None else sheets.get(sheet)
            if page is None:
                listed = ", ".join(map(brief, sheets))
                raise FileError(f"{path} has no sheet {sheet!r}; its sheets are {listed}")
            page.reset_dimensions()  # some writers understate them
            rows = [list(map(_text_of, row)) for row in page.iter_rows(values_only=True)]
    except (KeyError, ValueError, TypeError, SyntaxError, StopIteration) as error:
        raise FileError(f"{path} cannot be read as a workbook: {error}") from error
    width, text = max(map(len, rows), default=0), io.StringIO()
    csv.writer(text).writerows(row + [""] * (width - len(row)) if any(row) else () for row in rows)
    return text.getvalue().encode("utf-8-sig"), tuple(sheets)


def _text_of(cell: object) -> str:
    if isinstance(cell, datetime) and cell.time() == time():  # a workbook has no type for dates
        return str(cell.date())
    if isinstance(cell, bool):
        return str(cell).lower()
    return "" if cell is None else str(cell)
