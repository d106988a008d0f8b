"""CSV and its relatives. Every cell is read as text, so no guess at a type can alter it."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from beam_sketches.core.errors import brief
from beam_sketches.tables.dialect import Dialect
from beam_sketches.tables.files import File
from beam_sketches.tables.header import find_layout
from beam_sketches.tables.quoting import Quoting
from beam_sketches.tables.table import Batch, Block, Column, Kind, Table
from beam_sketches.tables.text import Head, Row, TextTable

_BLANK = " \t\x1a"  # DOS ends a file with the last of these
_TOTALS = re.compile(rb"\W*(grand |sub)?(totals?|totaal|totale|sum|summe|gesamt)\W", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class DelimitedTable(TextTable):
    quoting: Quoting
    width: int

    titled: bool
    """Whether lines above the header were taken for titles."""

    @property
    def _places(self) -> list[int]:
        return [column.place for column in self.columns if column.place is not None]

    def _parse(self, block: Block) -> Batch:
        if self.quoting.style == "backslash" and not block.problem:
            text = self.quoting.doubled(block.data.decode("latin-1"))  # which keeps every byte
            block = block._replace(data=text.encode("latin-1"))
        batch = super()._parse(block)
        last_line = block.data[-4096:].rstrip().splitlines()[-1:]
        rows = batch.rows
        if rows and last_line and _TOTALS.match(last_line[0]) and self.width > 1:
            line = block.start + len(block.data.rstrip().splitlines()) - 1
            if batch.number_of(rows - 1) == line:
                warning = f"{self.path}, line {line} is read as data; if it holds totals, remove it"
                return batch._replace(warnings=[warning])
        return batch

    def _whole_rows(self, lines: bytes) -> int:
        """Both parsers accept a stray quote, and would take the rows after it for one cell."""
        if b'"' not in lines or self.quoting.style == "none":
            return len(lines)
        if lines.startswith(codecs.BOM_UTF8 + b'"'):
            whole = self._whole_rows(lines.removeprefix(codecs.BOM_UTF8))
            return whole and whole + len(codecs.BOM_UTF8)
        left = pc.replace_substring_regex(pa.array([lines], pa.binary()), self.quoting.rows, "")
        return len(lines) - len(left[0].as_py())

    def _broken(self, line: bytes) -> str:
        if b'\\"' in line and self.quoting.style == "double":
            return "a quote follows a backslash; if that escapes it, pass --quoting backslash"
        if self._whole_rows(line.rstrip(b"\r\n") + b'"'):
            return super()._broken(line)
        return "text follows a closing quote; if the file quotes nothing, pass --quoting none"

    def _parse_regular(self, data: bytes) -> pa.Table | None:
        if self.quoting.spaced:
            return None
        wanted = {str(place): pa.string() for place in self._places or [0]}
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=[str(place) for place in range(self.width)],
                    use_threads=False,
                    block_size=len(data) + 1,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.quoting.delimiter,
                    quote_char=self.quoting.style != "none" and '"',
                    newlines_in_values=True,
                ),
                pyarrow.csv.ConvertOptions(column_types=wanted, include_columns=list(wanted)),
            )
        except pa.ArrowInvalid:
            return None
        if self._has_blank_row(data, table.column(0)):
            return None
        return table.select(list(map(str, self._places)))

    def _has_blank_row(self, data: bytes, column: pa.Array) -> bool:
        if pc.min(pc.binary_length(pc.ascii_trim(column, _BLANK))).as_py():
            return False
        blank = rf'(?:^|[\r\n])[{_BLANK}"{self.quoting.mark}]+(?:$|[\r\n])'
        return bool(pc.match_substring_regex(pa.array([data], pa.binary()), blank)[0].as_py())

    def _rows(self, text: str, line: int) -> Iterator[Row]:
        reader = self.quoting.reader(io.StringIO(text, newline=""))
        first, places = line, self._places
        for cells in reader:
            # A lone "" is how a file of one column writes an empty cell.
            if "".join(cells).strip(_BLANK) or (self.width == 1 and cells == [""]):
                if len(cells) == self.width:
                    yield Row(line, [cells[place] for place in places])
                else:
                    yield Row(line, [], self._ragged(cells))
            elif cells:
                yield Row(line, None)
            line = first + reader.line_num

    def _ragged(self, cells: list[str]) -> str:
        columns = "1 column" if self.width == 1 else f"{self.width} columns"
        advice = "; if that is one cell, pass --delimiter tab" if self.width == 1 else ""
        text = brief(self.quoting.delimiter.join(cells))
        first = "the first row" if self.dialect.headless else "the header"
        return f"{first} has {columns} but this row has {len(cells)}: {text}{advice}"


def open_delimited(file: File, head: Head, names: Sequence[str], dialect: Dialect) -> Table:
    if head.workbook:
        dialect = replace(dialect, delimiter=",", quoting="double", decimal=None)
    layout = find_layout(file.path, head.text, names, dialect)
    return DelimitedTable(
        path=file.path,
        location=file.location,
        columns=tuple(
            Column(title, place, frozenset([Kind.UNTYPED]), spare=place in layout.unused)
            for place, title in enumerate(layout.titles)
        ),
        dialect=dialect,
        # Semicolons are the habit of places where 1.234 is over a thousand.
        habit=None if layout.quoting.delimiter == ";" else ".",
        advice=layout.advice,
        encoding=head.encoding,
        compressed=head.compressed,
        first_line=layout.first_line,
        quoting=layout.quoting,
        width=len(layout.titles),
        titled=layout.titled,
    )
