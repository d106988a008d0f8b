"""Finds the delimiter and the header row of a CSV file, below any titles."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from beam_sketches.core.errors import FileError
from beam_sketches.tables.dialect import Dialect
from beam_sketches.tables.quoting import Quoting
from beam_sketches.tables.table import EmptyFileError, places_of

_DELIMITERS = ",\t;|"
_SAMPLE_ROWS = 200
_NUMBER = re.compile(r"\s*[-+]?[\d.,]+\s*")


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
    quoting: Quoting
    titles: list[str]
    """One for each column of a row; empty where it has no name."""

    first_line: int

    titled: bool
    """Whether there is text above the header, which was found and not named."""

    unused: frozenset[int]
    """The columns with no name and, in the first rows, no value."""

    advice: str
    """For the error about a missing column."""


def find_layout(path: str, text: str, names: Sequence[str], dialect: Dialect) -> Layout:
    declared = re.match(r'"?sep=(.)"?\n', text)  # as Excel reads it
    delimiters = dialect.delimiter or (declared and declared[1]) or _DELIMITERS
    skip = dialect.header_line - 1 if dialect.header_line else int(bool(declared))
    choices = []
    for delimiter in delimiters:
        for spaced in (True, False):
            quoting = Quoting(dialect.quoting, delimiter, spaced)
            if rows := _sample(text, quoting, skip):
                given = dialect.header_line or dialect.headless
                header, *body = rows[0 if given else _header_place(rows, names) :]
                if not spaced or _is_spaced(text, delimiter, [header, *body[:3]]):
                    choices.append((quoting, header is not rows[0], header, body))
                    break
    if not choices:
        where = f" from line {skip + 1} on" if dialect.header_line else ""
        need = "" if dialect.headless else "; it needs a header row"
        raise EmptyFileError(f"{path} is empty{where}{need}")

    def merit(choice: tuple[Quoting, bool, _Row, list[_Row]]) -> tuple[int, bool, int]:
        _, _, header, body = choice
        fitting = sum(row.extent <= len(header.cells) <= len(row.cells) for row in body)
        named = 0 if dialect.headless else header.named(names)
        return named, header.extent > 1 and 2 * fitting >= len(body), header.extent

    quoting, titled, header, body = max(choices, key=merit)
    if dialect.headless:
        return _headless(path, quoting, header, dialect.names)
    if len(delimiters) > 1 and len(header.cells) == 1 and _commas_in_numbers(body, dialect):
        quoting, body = quoting._replace(delimiter=";"), []
    width = len(header.cells)
    if body and header.extent > 1 and all(row.extent <= header.extent for row in body):
        width = max(_usual_width(body), header.extent)  # with or without a closing delimiter
    titles = (header.cells + [""] * width)[:width]
    used = {i for row in (header, *body) for i, cell in enumerate(row.cells) if cell.strip()}
    lower = next((row for row in body if names and row.named(names) == len(names)), None)
    advice = "" if _is_wordy(header) else "; if it has no header, pass --no-header"
    if lower:
        advice = f"; if line {lower.line} is the header, pass --header-line {lower.line}"
    return Layout(quoting, titles, header.next_line, titled, frozenset(range(width)) - used, advice)


def _headless(path: str, quoting: Quoting, first: _Row, names: Sequence[str] | None) -> Layout:
    width = len(first.cells)
    if names is not None and not first.extent <= len(names) <= width:
        raise FileError(f"{path} has {width} columns, but --names gives {len(names)}")
    titles = [*(names or map(str, range(1, width + 1)))]
    unused = frozenset(range(len(titles), width))
    return Layout(quoting, titles + [""] * len(unused), first.line, False, unused, "")


def _is_spaced(text: str, delimiter: str, rows: Sequence[_Row]) -> bool:
    lines = text.split("\n", rows[-1].line)
    unquoted = [re.sub(r'"[^"]*("|$)', '"', lines[row.line - 1]) for row in rows]
    cells = [cell for line in unquoted for cell in line.split(delimiter)[1:] if cell.strip('"')]
    return bool(cells) and all(cell.startswith(" ") for cell in cells)


def _sample(text: str, quoting: Quoting, skip: int) -> list[_Row]:
    """The first rows that are not blank."""
    reader = quoting.reader(islice(io.StringIO(quoting.doubled(text)), skip, None))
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
