"""CSV and its relatives. Every cell is read as text, so no guess at a type can alter it."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from beam_sketches.core.errors import brief
from beam_sketches.tables import header
from beam_sketches.tables.dialect import Dialect
from beam_sketches.tables.files import File
from beam_sketches.tables.quoting import Quoting
from beam_sketches.tables.table import CellType, FileColumn, RawBlock, RowBatch, Table
from beam_sketches.tables.text import Head, ParsedRow, TextTable

_BLANK = " \t\x1a"  # DOS ends a file with the last of these


@dataclass(frozen=True, kw_only=True)
class DelimitedTable(TextTable):
    quoting: Quoting
    layout: header.HeaderLayout

    @property
    def width(self) -> int:
        return len(self.layout.titles)

    @property
    def _places(self) -> list[int]:
        return [column.place for column in self.columns if column.place is not None]

    def _parse(self, block: RawBlock) -> RowBatch:
        if self.quoting.style == "backslash" and not block.problem:
            text = self.quoting.doubled(block.data.decode("latin-1"))  # which keeps every byte
            block = block._replace(data=text.encode("latin-1"))
        batch = super()._parse(block)
        if self.width == 1:  # an empty line may be a null, so the user is told of it
            batch = batch._replace(
                blank_rows=batch.blank_rows + _empty_lines(block.data, batch.rows)
            )
        last_line = block.data[-4096:].rstrip().splitlines()[-1:]
        rows = batch.rows
        if rows and last_line and header.TOTALS.match(last_line[0]) and self.width > 1:
            line = block.start + len(block.data.rstrip().splitlines()) - 1
            if batch.number_of(rows - 1) == line:
                return batch._replace(warnings=[header.totals_warning(self.path, line)])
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
        if self._has_blank_row(data, table.column(0)) or self._may_have_header(
            data, table.column(0)
        ):
            return None
        return table.select(list(map(str, self._places)))

    def _has_blank_row(self, data: bytes, column: pa.Array) -> bool:
        if pc.min(pc.binary_length(pc.ascii_trim(column, _BLANK))).as_py():
            return False
        blank = rf'(?:^|[\r\n])[{_BLANK}"{self.quoting.mark}]+(?:$|[\r\n])'
        return bool(pc.match_substring_regex(pa.array([data], pa.binary()), blank)[0].as_py())

    def _may_have_header(self, data: bytes, column: pa.Array) -> bool:
        names = sorted(self.layout.names, key=len, reverse=True)  # a long one is soon ruled out
        if not names or not all(name.partition('"')[0].encode() in data for name in names):
            return False
        cells = pc.utf8_trim(column, header.AROUND_NAMES)
        return bool(pc.any(pc.is_in(cells, pa.array(names))).as_py())

    def _rows(self, text: str, line: int) -> Iterator[ParsedRow]:
        reader = self.quoting.reader(io.StringIO(text, newline=""))
        first, places = line, self._places
        for cells in reader:
            # A lone "" is how a file of one column writes an empty cell.
            if "".join(cells).strip(_BLANK) or (self.width == 1 and cells == [""]):
                missing = [""] * (self.width - len(cells))  # a header may lack the last delimiter
                if len(cells) <= self.width and self.layout.is_repeated_in(
                    cells + missing, self.path, line
                ):
                    yield ParsedRow(line, "header")
                elif len(cells) == self.width:
                    yield ParsedRow(line, [cells[place] for place in places])
                else:
                    yield ParsedRow(line, [], self._ragged(cells))
            elif cells:
                yield ParsedRow(line, "blank")
            line = first + reader.line_num

    def _ragged(self, cells: list[str]) -> str:
        columns = "1 column" if self.width == 1 else f"{self.width} columns"
        advice = "; if that is one cell, pass --delimiter tab" if self.width == 1 else ""
        text = brief(self.quoting.delimiter.join(cells))
        first = "the first row" if self.dialect.headless else "the header"
        return f"{first} has {columns} but this row has {len(cells)}: {text}{advice}"


def _empty_lines(data: bytes, rows: int) -> int:
    """Those outside quotes."""
    if data.count(b"\n") + (not data.endswith(b"\n")) == rows:
        return 0
    return re.sub(rb'"[^"]*"', b"x", data).splitlines().count(b"")


def open_delimited(file: File, head: Head, names: Sequence[str], dialect: Dialect) -> Table:
    quoting, layout = header.find_layout(file.path, head.text, names, dialect)
    return DelimitedTable(
        path=file.path,
        location=file.location,
        columns=tuple(
            FileColumn(title, place, frozenset([CellType.UNTYPED]), unused=place in layout.unused)
            for place, title in enumerate(layout.titles)
        ),
        dialect=dialect,
        # Semicolons are usual where the comma is the decimal mark, so 1.234 is ambiguous.
        usual_decimal=None if quoting.delimiter == ";" else ".",
        advice=layout.advice,
        encoding=head.encoding,
        compressed=head.compressed,
        first_line=layout.first_line,
        title_note=layout.title_note,
        quoting=quoting,
        layout=layout,
    )
