"""One sheet of an xlsx workbook, held in memory. Cells keep their types."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import lru_cache
from itertools import islice
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from beam_sketches.core import paths
from beam_sketches.core.errors import FileError, brief
from beam_sketches.tables import header, mixed
from beam_sketches.tables.containers import DAMAGE
from beam_sketches.tables.dialect import Dialect
from beam_sketches.tables.files import File
from beam_sketches.tables.table import CellType, FileColumn, RawBlock, RowBatch, Table

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_BOOK = "xl/workbook.xml"
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")  # for a character that XML cannot hold
_CELL_TYPES: dict[type, CellType] = {
    int: CellType.NUMBER,
    float: CellType.NUMBER,
    date: CellType.TIME,
    datetime: CellType.TIME,
    bool: CellType.BOOLEAN,
    time: CellType.CLOCK,
    timedelta: CellType.DURATION,
}


class _Uncomputed(NamedTuple):
    """A formula with no saved value."""

    coordinate: str


class _Sheet(NamedTuple):
    title: str

    rows: list[list[object]]
    """From the first row to the last that has a value, and all of one width."""

    sheet_count: int


@dataclass(frozen=True, kw_only=True)
class WorkbookTable(Table):
    typed = False

    layout: header.HeaderLayout

    def blocks(self) -> Iterator[RawBlock]:
        first, rows = self.layout.first_line, _sheet(self.path, self.location, self.dialect).rows
        yield RawBlock(first, rows[first - 1 :], paths.size(self.location))

    def split(self) -> Sequence[Table]:
        return [self]

    def _parse(self, block: RawBlock) -> RowBatch:
        numbers, kept, blank, headers = [], [], 0, 0
        for number, row in enumerate(block.data, block.start):
            if _is_blank(row):
                blank += 1
            elif self.layout.is_repeated_in(row, self.path, number):
                headers += 1
            else:
                numbers.append(number)
                kept.append(row)
        columns = [[row[column.place] for row in kept] for column in self.stored]
        if formula := next((x for cells in columns for x in cells if type(x) is _Uncomputed), None):
            raise FileError(
                f"{self.path}, cell {formula.coordinate} is a formula with no saved value; "
                "recalculate the workbook in a spreadsheet program, and save it"
            )
        arrays = [mixed.column_of(list(map(_spelled, cells))) for cells in columns]
        last = f"{kept[-1][0]},".encode() if kept and len(kept[-1]) > 1 else b""
        warned = (
            [header.totals_warning(self.path, numbers[-1])] if header.TOTALS.match(last) else []
        )
        return RowBatch(arrays, len(kept), numbers.__getitem__, (), warned, blank, headers)


def is_workbook(file: BinaryIO) -> bool:
    try:
        return _BOOK in zipfile.ZipFile(file).namelist()
    except zipfile.BadZipFile:
        return False


def open_workbook(file: File, names: Sequence[str], dialect: Dialect) -> Table:
    sheet = _sheet(file.path, file.location, dialect)
    if sheet.sheet_count > 1 and dialect.sheet is None:
        count, title = sheet.sheet_count, brief(sheet.title)
        message = f"{file.path} has {count} sheets, and only {title} is read"
        warnings.warn(f"{message}; --sheet picks another", stacklevel=1)
    filled = (
        header.SampleRow(number, number + 1, [_spelled(cell) or "" for cell in row])
        for number, row in enumerate(sheet.rows, 1)
        if number >= (dialect.header_line or 1) and not _is_blank(row)
    )
    layout = header.layout_of(file.path, list(islice(filled, header.SAMPLE_ROWS)), names, dialect)
    body = sheet.rows[layout.first_line - 1 :]
    columns = []
    for place, title in enumerate(layout.titles):
        cells = [row[place] for row in body if row[place] is not None]
        kinds = frozenset(_CELL_TYPES.get(kind, CellType.UNTYPED) for kind in set(map(type, cells)))
        lookalikes = any(type(cell) is str and re.match(mixed.LOOKALIKE, cell) for cell in cells)
        columns.append(
            FileColumn(
                title,
                place,
                kinds or frozenset([CellType.UNTYPED]),
                unused=place in layout.unused and not cells,
                lookalikes=lookalikes,
            )
        )
    return WorkbookTable(
        path=file.path,
        location=file.location,
        columns=tuple(columns),
        dialect=dialect,
        advice=layout.advice,
        title_note=layout.title_note,
        layout=layout,
    )


def _is_blank(row: Sequence[object]) -> bool:
    return all(cell is None or (type(cell) is str and not cell.strip()) for cell in row)


def _spelled(cell: object) -> str | None:
    """A workbook has one type for all numbers, and one for dates and their midnights."""
    if cell is None or isinstance(cell, str):
        return cell
    if isinstance(cell, _Uncomputed):
        return f"={cell.coordinate}"
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**63:
        cell = int(Decimal(repr(cell)))
    elif isinstance(cell, datetime) and cell.time() == time():
        cell = cell.date()
    elif isinstance(cell, bool):
        cell = str(cell).lower()
    elif isinstance(cell, timedelta):
        hours, rest = divmod(abs(cell), timedelta(hours=1))
        cell = f"{'-' * (cell.days < 0)}{hours}{str(rest)[1:]}"
    return mixed.Literal(cell)


def _sheet(path: str, location: str, dialect: Dialect) -> _Sheet:
    with paths.reading(location) as file:
        return _read(path, file.read(), dialect.sheet)


@lru_cache(2)  # each pass opens both sides of a comparison again
def _read(path: str, data: bytes, name: str | None) -> _Sheet:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that are dropped
            sheets = _worksheets(data, saved_values=True)
            if name is None:
                visible = (title for title, x in sheets.items() if x.sheet_state == "visible")
                name = next(visible, None) or next(iter(sheets))
            if name not in sheets:
                listed = ", ".join(map(brief, sheets))
                raise FileError(f"{path} has no sheet {name!r}; its sheets are {listed}")
            rows = _values(data, sheets[name])
    except (
        KeyError,
        IndexError,
        ValueError,
        TypeError,
        SyntaxError,
        StopIteration,
        *DAMAGE,
    ) as error:
        raise FileError(f"{path} cannot be read as a workbook: {error}") from error
    while rows and _is_blank(rows[-1]):
        rows.pop()
    width = max(map(len, rows), default=0)
    return _Sheet(name, [row + [None] * (width - len(row)) for row in rows], len(sheets))


def _values(data: bytes, sheet: "Worksheet") -> list[list[object]]:
    """Programs that write formulas but compute none save no value, or 0 and a request to compute.

    openpyxl gives a cell's value or its formula, so only such values call for a second read.
    """
    stale = re.search(rb'fullCalcOnLoad="(1|true)"', zipfile.ZipFile(io.BytesIO(data)).read(_BOOK))
    placeholders = (None, 0) if stale else (None,)
    rows: list[list[object]] = []
    suspects = set()
    for cells in sheet.iter_rows():
        rows.append([_unescaped(x.value) if type(x.value) is str else x.value for x in cells])
        suspects |= {
            (x.row, x.column)
            for x in cells
            if x.data_type == "n" and x.value in placeholders and hasattr(x, "row")
        }
    if suspects:
        for cells in _worksheets(data, saved_values=False)[sheet.title].iter_rows():
            for x in cells:
                if x.data_type == "f" and (x.row, x.column) in suspects:
                    rows[x.row - 1][x.column - 1] = _Uncomputed(x.coordinate)
    return rows


def _unescaped(text: str) -> str:
    if "_x" not in text:
        return text
    units = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text)
    return units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _worksheets(data: bytes, *, saved_values: bool) -> dict[str, "Worksheet"]:
    from openpyxl.cell.text import Text
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.xml.constants import SHARED_STRINGS
    from openpyxl.xml.functions import fromstring

    reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=saved_values)

    def read_strings() -> None:
        """openpyxl's own drops _x005F_, without which an escape and text like one are the same."""
        if (part := reader.package.find(SHARED_STRINGS)) is not None:
            strings = fromstring(reader.archive.read(part.PartName[1:])).iterfind("{*}si")
            reader.shared_strings = [Text.from_tree(string).content for string in strings]

    reader.read_strings = read_strings
    reader.read()
    for sheet in reader.wb.worksheets:
        sheet.reset_dimensions()  # some writers understate them
    return {sheet.title: sheet for sheet in reader.wb.worksheets}
