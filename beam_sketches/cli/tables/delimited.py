"""CSV and its relatives. Every cell is read as text, so no guess at a type can alter it."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.csv

from beam_sketches.cli import paths
from beam_sketches.cli.dialect import Dialect
from beam_sketches.cli.errors import CommandError
from beam_sketches.cli.tables.table import Batch, Notation, Table, find_column, places_of
from beam_sketches.cli.tables.text import open_text
from beam_sketches.core.errors import brief

_DELIMITERS = ",\t;|"
_HEADER_LINES = 50
_BLOCK = 1 << 22
_LONGEST_ROW = 1 << 26

# Arrow accepts a quote that never closes, and takes the rest of its input for one cell. So each
# block ends in a row of these: if that row does not come back, the block ended inside quotes.
_END = "\x1eend of block\x1e"


@dataclass(frozen=True, kw_only=True)
class DelimitedTable(Table):
    typed = False

    encoding: str | None
    delimiter: str
    header_lines: int
    width: int
    places: tuple[int, ...]

    def batches(self) -> Iterator[Batch]:
        with open_text(self.location, self.encoding) as text:
            for _ in range(self.header_lines):
                text.readline()
            row, block = 1, ""
            while len(block) < _LONGEST_ROW and (more := text.read(_BLOCK) + text.readline()):
                block += more
                if (columns := self._parse(block, row)) is not None:
                    yield Batch(row, columns)
                    row, block = row + len(columns[0]), ""
            if block:
                raise CommandError(f"{self.path} has a quote that is never closed")

    def _parse(self, block: str, first_row: int) -> list[pa.Array] | None:
        """The chosen columns, or None if the block ends inside quotes."""
        ragged = []

        def on_ragged(row: Any) -> str:
            if _END in row.text or not row.text.strip(f" \t\x1a{self.delimiter}"):
                return "skip"
            ragged.append(row)
            return "error"

        data = f"{block}\n{self.delimiter.join([_END] * self.width)}\n".encode()
        wanted = {str(place): pa.string() for place in self.places}
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=[str(place) for place in range(self.width)],
                    use_threads=False,
                    block_size=len(data) + 1,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
                ),
                pyarrow.csv.ConvertOptions(column_types=wanted, include_columns=list(wanted)),
            )
        except pa.ArrowInvalid as error:
            if not ragged:
                raise CommandError(f"{self.path} cannot be read as CSV: {error}") from error
            row = ragged[0]
            raise CommandError(
                f"{self.path}, row {first_row + row.number - 1}: the header has {self.width} "
                f"columns but this row has {row.actual_columns}: {brief(row.text)}"
            ) from error
        if not table.num_rows or table.column(0)[-1].as_py() != _END:
            return None
        return [table.column(str(place)).combine_chunks()[:-1] for place in self.places]


def open_delimited(path: str, names: Sequence[str] | None, dialect: Dialect) -> Table:
    with open_text(path, dialect.encoding) as text:
        lines = list(islice(text, _HEADER_LINES))
    # The delimiter is the one that reveals the columns asked for, or else the most columns.
    delimiter, header, header_lines = max(
        (_header(path, lines, delimiter) for delimiter in _DELIMITERS),
        key=lambda found: (
            sum(bool(places_of(name, found[1])) for name in names or ()),
            len(found[1]),
        ),
    )
    places = tuple(find_column(path, name, header) for name in names or header)
    return DelimitedTable(
        path=path,
        location=paths.resolve(path),
        names=tuple(header[place] for place in places),
        # Semicolons are the habit of places where 1.234 is over a thousand.
        notation=Notation(dialect.decimal or (None if delimiter == ";" else ".")),
        encoding=dialect.encoding,
        delimiter=delimiter,
        header_lines=header_lines,
        width=len(header),
        places=places,
    )


def _header(path: str, lines: list[str], delimiter: str) -> tuple[str, list[str], int]:
    """The delimiter, the first row that is not blank, and the number of lines up to its end."""
    rows = csv.reader(lines, delimiter=delimiter)
    try:
        for row in rows:
            declares_delimiter = delimiter.join(row).startswith("sep=")  # as Excel reads it
            if "".join(row).strip(f" {_DELIMITERS}") and not declares_delimiter:
                return delimiter, row, rows.line_num
    except csv.Error as error:
        raise CommandError(f"{path} cannot be read as CSV: {error}") from error
    raise CommandError(f"{path} is empty; it needs a header row")
