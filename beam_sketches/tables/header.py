"""Finds the delimiter and the header row of a CSV file, below any titles."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

from beam_sketches.cli.dialect import Dialect
from beam_sketches.cli.errors import CommandError
from beam_sketches.tables.table import places_of

_DELIMITERS = ",\t;|"
_SAMPLE_ROWS = 200
_NUMBER = re.compile(r"\s*[-+]?[\d.,]+\s*")

csv.field_size_limit(1 << 26)


class _Row(NamedTuple):
    line: int
    next_line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)

    @property
    def extent(self) -> int:
        """The width without the empty cells at the end."""
        return max((i + 1 for i, cell in enumerate(self.cells) if cell.strip()), default=0)

    def named(self, names: Sequence[str]) -> int:
        return sum(bool(places_of(name, self.cells)) for name in names)


class Layout(NamedTuple):
    delimiter: str
    titles: list[str]
    """One for each column of a row; empty where it has no name."""

    first_line: int
    unused: frozenset[int]
    """The columns with no name and, in the first rows, no value."""

    spaced: bool
    """Whether a space follows every delimiter."""

    advice: str
    """For the error about a missing column."""


def find_layout(path: str, text: str, names: Sequence[str], dialect: Dialect) -> Layout:
    declared = re.match(r'"?sep=(.)"?\n', text)  # as Excel reads it
    delimiters = dialect.delimiter or (declared and declared[1]) or _DELIMITERS
    skip = dialect.header_line - 1 if dialect.header_line else int(bool(declared))
    choices = []
    for delimiter in delimiters:
        for spaced in (True, False):
            if rows := _sample(text, delimiter, spaced, skip):
                header, *body = rows[0 if dialect.header_line else _header_place(rows, names) :]
                if not spaced or _is_spaced(text, delimiter, [header, *body[:3]]):
                    choices.append((delimiter, spaced, header, body))
                    break
    if not choices:
        where = f" from line {skip + 1} on" if dialect.header_line else ""
        raise CommandError(f"{path} is empty{where}; it needs a header row")

    def merit(choice: tuple[str, bool, _Row, list[_Row]]) -> tuple[int, bool, int]:
        _, _, header, body = choice
        fitting = sum(row.extent <= len(header.cells) <= len(row.cells) for row in body)
        return header.named(names), header.extent > 1 and 2 * fitting >= len(body), header.extent

    delimiter, spaced, header, body = max(choices, key=merit)
    if len(delimiters) > 1 and len(header.cells) == 1 and _commas_in_numbers(body, dialect):
        delimiter, body = ";", []
    width = len(header.cells)
    if body and header.extent > 1 and all(row.extent <= header.extent for row in body):
        width = max(_usual_width(body), header.extent)  # with or without a closing delimiter
    titles = (header.cells + [""] * width)[:width]
    used = {i for row in (header, *body) for i, cell in enumerate(row.cells) if cell.strip()}
    lower = next((row for row in body if names and row.named(names) == len(names)), None)
    return Layout(
        delimiter,
        titles,
        header.next_line,
        frozenset(range(width)) - used,
        spaced,
        f"; if line {lower.line} is the header, pass --header-line {lower.line}" if lower else "",
    )


def csv_options(delimiter: str, spaced: bool) -> dict[str, Any]:
    return {"delimiter": delimiter, "skipinitialspace": spaced}


def _is_spaced(text: str, delimiter: str, rows: Sequence[_Row]) -> bool:
    lines = text.split("\n", rows[-1].line)
    unquoted = [re.sub(r'"[^"]*("|$)', "_", lines[row.line - 1]) for row in rows]
    cells = [cell for line in unquoted for cell in line.split(delimiter)[1:] if cell]
    return bool(cells) and all(cell.startswith(" ") for cell in cells)


def _sample(text: str, delimiter: str, spaced: bool, skip: int) -> list[_Row]:
    """The first rows that are not blank."""
    reader = csv.reader(islice(io.StringIO(text), skip, None), **csv_options(delimiter, spaced))
    rows: list[_Row] = []
    line = skip + 1
    for cells in reader:
        row = _Row(line, skip + reader.line_num + 1, cells)
        line = row.next_line
        if "".join(cells).strip(f" {_DELIMITERS}"):
            rows.append(row)
        if len(rows) == _SAMPLE_ROWS:
            break
    return rows


def _usual_width(rows: Sequence[_Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _header_place(rows: list[_Row], names: Sequence[str]) -> int:
    """The header is the first row that fills the table's width; the ones above it are titles."""
    width = _usual_width(rows[len(rows) // 2 :])
    extent = max(row.extent for row in rows if len(row.cells) == width)

    def is_title(row: _Row) -> bool:
        unnamed_index = not row.cells[0].strip() and row.filled == extent - 1
        return len(row.cells) < extent or (2 * row.filled <= extent and not unnamed_index)

    full = next((i for i, row in enumerate(rows) if not is_title(row)), 0)
    if not names:
        if full + 1 < len(rows) and _has_gaps(rows[full], extent) and _is_wordy(rows[full + 1]):
            full += any(not _is_wordy(row) for row in rows[full + 2 :])
        return full if _is_wordy(rows[full]) else 0
    # Notes and group names can fill the width too, but end in a blank line or have gaps.
    set_apart = [
        i
        for i in range(full + 1, len(rows))
        if rows[i].line > rows[i - 1].next_line or (i == full + 1 and _has_gaps(rows[full], extent))
    ]
    for place in (*range(full, -1, -1), *set_apart[:1]):
        if rows[place].named(names) == len(names):
            return place
    return max(range(full, -1, -1), key=lambda i: (rows[i].named(names), _is_wordy(rows[i])))


def _has_gaps(row: _Row, extent: int) -> bool:
    return sum(bool(cell.strip()) for cell in row.cells[1:]) < extent - 1


def _is_wordy(row: _Row) -> bool:
    return not any(_NUMBER.fullmatch(cell) for cell in row.cells)


def _commas_in_numbers(body: Sequence[_Row], dialect: Dialect) -> bool:
    """A spreadsheet with decimal commas saves a lone column with no delimiter and no quotes."""
    if dialect.decimal is not None:
        return True
    numbers = [row for row in body if _NUMBER.fullmatch(",".join(row.cells))]
    return 2 * sum(len(row.cells) > 1 for row in numbers) > len(body)
