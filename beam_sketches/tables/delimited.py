"""CSV and its relatives. Every cell is read as text, so no guess at a type can alter it."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from beam_sketches.cli.dialect import Dialect
from beam_sketches.core import paths
from beam_sketches.core.errors import brief
from beam_sketches.tables.header import csv_options, find_layout
from beam_sketches.tables.table import Batch, Block, Notation, Table, find_column
from beam_sketches.tables.text import Head, Row, TextTable

_BLANK = " \t\x1a"  # DOS ends a file with the last of these
_TOTALS = re.compile(rb"\W*(grand |sub)?(totals?|totaal|totale|sum|summe|gesamt)\W", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class DelimitedTable(TextTable):
    delimiter: str
    spaced: bool
    width: int
    places: tuple[int, ...]

    def parse(self, block: Block) -> Batch:
        batch = super().parse(block)
        last_line = block.data[-4096:].rstrip().splitlines()[-1:]
        rows = len(batch.columns[0])
        if rows and last_line and _TOTALS.match(last_line[0]) and self.width > 1:
            line = block.start + len(block.data.rstrip().splitlines()) - 1
            if batch.number_of(rows - 1) == line:
                warning = f"{self.path}, line {line} is read as data; if it holds totals, remove it"
                return batch._replace(warnings=[warning])
        return batch

    def _whole_rows(self, lines: bytes) -> int:
        """Both parsers accept a stray quote, and would take the rows after it for one cell."""
        if b'"' not in lines:
            return len(lines)
        mark = rf"\x{ord(self.delimiter):02x}"
        lead, space = (" *", " ") if self.spaced else ("", "")
        rest = rf"[^{mark}\r\n]*"
        plain = rf'[^"{space}{mark}\r\n]{rest}'
        quoted = r'"(?:[^"]|"")*" *'
        quoted_then_text = rf'"(?:[^"\r\n]|"")*"[^"{mark}\r\n]{rest}'
        cell = rf"{lead}(?:{plain}|{quoted}|{quoted_then_text})?"
        rows = rf"\A(?:{cell}(?:{mark}{cell})*(?:\r\n?|\n|\z))*"
        left = pc.replace_substring_regex(pa.array([lines], pa.binary()), rows, "")
        return len(lines) - len(left[0].as_py())

    def _parse_regular(self, data: bytes) -> list[pa.Array] | None:
        if self.spaced:
            return None
        wanted = {str(place): pa.string() for place in self.places}
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=[str(place) for place in range(self.width)],
                    use_threads=False,
                    block_size=len(data) + 1,
                ),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(column_types=wanted, include_columns=list(wanted)),
            )
        except pa.ArrowInvalid:
            return None
        columns = [table.column(str(place)).combine_chunks() for place in self.places]
        return None if self._has_blank_row(data, columns[0]) else columns

    def _has_blank_row(self, data: bytes, column: pa.Array) -> bool:
        if pc.min(pc.binary_length(pc.ascii_trim(column, _BLANK))).as_py():
            return False
        blank = rf'(?m)^[{_BLANK}"\x{ord(self.delimiter):02x}]+$'
        return bool(pc.match_substring_regex(pa.array([data], pa.binary()), blank)[0].as_py())

    def _rows(self, text: str, line: int) -> Iterator[Row]:
        reader = csv.reader(io.StringIO(text), **csv_options(self.delimiter, self.spaced))
        first = line
        for cells in reader:
            # A lone "" is how a file of one column writes an empty cell.
            if "".join(cells).strip(_BLANK) or (self.width == 1 and cells == [""]):
                if len(cells) == self.width:
                    yield Row(line, [cells[place] for place in self.places])
                else:
                    yield Row(line, [], self._ragged(cells))
            line = first + reader.line_num

    def _ragged(self, cells: list[str]) -> str:
        columns = "1 column" if self.width == 1 else f"{self.width} columns"
        advice = "; if that is one cell, pass --delimiter tab" if self.width == 1 else ""
        text = brief(self.delimiter.join(cells))
        return f"the header has {columns} but this row has {len(cells)}: {text}{advice}"


def open_delimited(path: str, head: Head, names: Sequence[str] | None, dialect: Dialect) -> Table:
    layout = find_layout(path, head.text, names or (), dialect)
    titles = layout.titles
    if names is None:
        names = [title for place, title in enumerate(titles) if place not in layout.unused]
    usable = [place for place in range(len(titles)) if place not in layout.unused]
    listed = [titles[place] for place in usable]
    places = tuple(usable[find_column(path, name, listed, layout.advice)] for name in names)
    # Semicolons are the habit of places where 1.234 is over a thousand.
    habit = None if layout.delimiter == ";" else "."
    return DelimitedTable(
        path=path,
        location=paths.resolve(path),
        names=tuple(titles[place] for place in places),
        notation=Notation(dialect.decimal or habit, dialect.date_order, not dialect.decimal),
        skip_bad_rows=dialect.skip_bad_rows,
        encoding=head.encoding,
        compressed=head.compressed,
        trim=dialect.trim,
        first_line=layout.first_line,
        delimiter=layout.delimiter,
        spaced=layout.spaced,
        width=len(titles),
        places=places,
    )
