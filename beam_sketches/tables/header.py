"""Finds the header of a CSV file or a sheet, below any titles, and knows it if it comes again."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise, product
from typing import NamedTuple

from beam_sketches.core.errors import FileError
from beam_sketches.tables.dialect import Dialect
from beam_sketches.tables.quoting import Quoting
from beam_sketches.tables.table import EmptyFileError, places_of

_DELIMITERS = ",\t;|"
SAMPLE_ROWS = 200
_NUMBER = re.compile(r"\s*[-+]?[\d.,]+\s*")
TOTALS = re.compile(rb"\W*(grand |sub)?(totals?|totaal|totale|sum|summe|gesamt)\W", re.IGNORECASE)

AROUND_NAMES = ' \t\ufeff"'
"""A joined file's byte-order mark stays before its header, and so do the quotes after the mark."""


class SampleRow(NamedTuple):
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


class HeaderLayout(NamedTuple):
    titles: list[str]
    """One for each column of a row; empty where it has no name."""

    first_line: int

    title_note: str
    """What to tell the user, if lines above the header were taken for titles."""

    unused: frozenset[int]
    """The columns with no name and, in the first rows, no value."""

    advice: str
    """For the error about a missing column."""

    names: Sequence[str] = ()
    """The header's cells without ``AROUND_NAMES``. There are none if the file has no header."""

    def is_repeated_in(self, row: Sequence[object], path: str, line: int) -> bool:
        """Whether a row is the header again, as in exports that were joined with cat."""
        first = row[0].strip(AROUND_NAMES) if isinstance(row[0], str) else row[0] or ""
        if first not in self.names:
            return False
        named = [(name, cell) for name, cell in zip(self.names, row, strict=False) if name]
        ours, theirs = [x for x, _ in named], [str(x).strip(AROUND_NAMES) for _, x in named]
        if ours != theirs and sorted(ours) == sorted(theirs):
            raise FileError(
                f"{path}, line {line} is the header again, with its columns in another order; "
                "give the joined files one by one"
            )
        return bool(ours) and ours == theirs


def totals_warning(path: str, line: int) -> str:
    return f"{path}, line {line} is read as data; if it holds totals, remove it"


def find_layout(
    path: str, text: str, names: Sequence[str], dialect: Dialect
) -> tuple[Quoting, HeaderLayout]:
    """Tries each delimiter, and keeps the one whose header has most names and fits most rows."""
    declared = re.match(r'"?sep=(.)"?\n', text)  # as Excel reads it
    delimiters = dialect.delimiter or (declared and declared[1]) or _DELIMITERS
    skip = dialect.header_line - 1 if dialect.header_line else int(bool(declared))
    choices = []
    for delimiter in delimiters:
        for spaced in (True, False):
            quoting = Quoting(dialect.quoting, delimiter, spaced)
            if rows := _sample(text, quoting, skip):
                place = _header_place(rows, names, dialect)
                if not spaced or _is_spaced(text, delimiter, rows[place : place + 4]):
                    choices.append((quoting, rows, place))
                    break
    if not choices:
        raise _empty(path, dialect)

    def merit(choice: tuple[Quoting, list[SampleRow], int]) -> tuple[int, bool, int]:
        header, *body = choice[1][choice[2] :]
        fitting = sum(row.extent <= len(header.cells) <= len(row.cells) for row in body)
        named = 0 if dialect.headless else header.named(names)
        return named, header.extent > 1 and 2 * fitting >= len(body), header.extent

    quoting, rows, place = max(choices, key=merit)
    one_column = len(delimiters) > 1 and len(rows[place].cells) == 1 and not dialect.headless
    if one_column and _commas_in_numbers(rows[place + 1 :], dialect):
        quoting, rows = quoting._replace(delimiter=";"), rows[: place + 1]
    return quoting, _layout(path, rows, place, names, dialect)


def layout_of(
    path: str, rows: list[SampleRow], names: Sequence[str], dialect: Dialect
) -> HeaderLayout:
    """For a sheet, from its first rows that are not blank."""
    if not rows:
        raise _empty(path, dialect)
    return _layout(path, rows, _header_place(rows, names, dialect), names, dialect)


def _empty(path: str, dialect: Dialect) -> EmptyFileError:
    where = f" from line {dialect.header_line} on" if dialect.header_line else ""
    need = "" if dialect.headless else "; it needs a header row"
    return EmptyFileError(f"{path} is empty{where}{need}")


def _layout(
    path: str, rows: list[SampleRow], place: int, names: Sequence[str], dialect: Dialect
) -> HeaderLayout:
    header, *body = rows[place:]
    if dialect.headless:
        return _headless(path, header, dialect.names)
    if data := _data_above(rows[:place], header, body, names):
        raise FileError(
            f"{path}: the header seems to be on line {header.line}, but line {data.line} above it "
            "looks like data; give joined files one by one, or name the header's line with "
            "--header-line"
        )
    width = len(header.cells)
    if body and header.extent > 1 and all(row.extent <= header.extent for row in body):
        width = max(_usual_width(body), header.extent)  # with or without a closing delimiter
    titles = (header.cells + [""] * width)[:width]
    used = {i for row in (header, *body) for i, cell in enumerate(row.cells) if cell.strip()}
    lower = next((row for row in body if names and row.named(names) == len(names)), None)
    advice = "" if _has_no_number(header) else "; if it has no header, pass --no-header"
    if lower:
        advice = f"; if line {lower.line} is the header, pass --header-line {lower.line}"
    note = (
        f"{path}: the header is on line {header.line}, and what is above it is not read; "
        "if that is data, pass --header-line"
    )
    unused, bare = frozenset(range(width)) - used, [x.strip(AROUND_NAMES) for x in titles]
    return HeaderLayout(titles, header.next_line, note if place else "", unused, advice, bare)


def _data_above(
    above: list[SampleRow], header: SampleRow, body: list[SampleRow], names: Sequence[str]
) -> SampleRow | None:
    """A row that follows an earlier header, or that has numbers just where a row of data has."""
    for earlier, row in pairwise(above):
        cells = [cell for cell in earlier.cells if cell.strip()]
        if header.named(cells) == len(cells) or (names and earlier.named(names) == len(names)):
            return row
    for row, data in product(above, body):
        pairs = zip(row.cells, data.cells, strict=False)
        numbers = [(_is_number(a), _is_number(b)) for a, b in pairs if a.strip() and b.strip()]
        if len(numbers) > 1 and (True, True) in numbers and all(a == b for a, b in numbers):
            return row
    return None


def _headless(path: str, first: SampleRow, names: Sequence[str] | None) -> HeaderLayout:
    width = len(first.cells)
    if names is not None and not first.extent <= len(names) <= width:
        raise FileError(f"{path} has {width} columns, but --names gives {len(names)}")
    titles = [*(names or map(str, range(1, width + 1)))]
    unused = frozenset(range(len(titles), width))
    return HeaderLayout(titles + [""] * len(unused), first.line, "", unused, "")


def _is_spaced(text: str, delimiter: str, rows: Sequence[SampleRow]) -> bool:
    lines = text.split("\n", rows[-1].line)
    unquoted = [re.sub(r'"[^"]*("|$)', '"', lines[row.line - 1]) for row in rows]
    cells = [cell for line in unquoted for cell in line.split(delimiter)[1:] if cell.strip('"')]
    return bool(cells) and all(cell.startswith(" ") for cell in cells)


def _sample(text: str, quoting: Quoting, skip: int) -> list[SampleRow]:
    """The first rows that are not blank."""
    reader = quoting.reader(islice(io.StringIO(quoting.doubled(text)), skip, None))
    rows: list[SampleRow] = []
    line = skip + 1
    for cells in reader:
        row = SampleRow(line, skip + reader.line_num + 1, cells)
        line = row.next_line
        if "".join(cells).strip(f" {_DELIMITERS}"):
            rows.append(row)
        if len(rows) == SAMPLE_ROWS:
            break
    return rows


def _usual_width(rows: Sequence[SampleRow]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _header_place(rows: list[SampleRow], names: Sequence[str], dialect: Dialect) -> int:
    """The header is the first row that fills the table's width; the ones above it are titles."""
    if dialect.header_line or dialect.headless:
        return 0
    width = _usual_width(rows[len(rows) // 2 :])
    extent = max(row.extent for row in rows if len(row.cells) == width)

    def is_title(row: SampleRow) -> bool:
        unnamed_index = not row.cells[0].strip() and row.filled == extent - 1
        return len(row.cells) < extent or (2 * row.filled <= extent and not unnamed_index)

    full = next((i for i, row in enumerate(rows) if not is_title(row)), 0)
    if not names:
        if (
            full + 1 < len(rows)
            and _has_gaps(rows[full], extent)
            and _has_no_number(rows[full + 1])
        ):
            full += any(not _has_no_number(row) for row in rows[full + 2 :])
        return full if _has_no_number(rows[full]) else 0
    # Notes and group names can fill the width too, but end in a blank line or have gaps.
    set_apart = [
        i
        for i in range(full + 1, len(rows))
        if rows[i].line > rows[i - 1].next_line or (i == full + 1 and _has_gaps(rows[full], extent))
    ]
    for place in (*range(full, -1, -1), *set_apart[:1]):
        if rows[place].named(names) == len(names):
            return place
    return max(range(full, -1, -1), key=lambda i: (rows[i].named(names), _has_no_number(rows[i])))


def _has_gaps(row: SampleRow, extent: int) -> bool:
    return sum(bool(cell.strip()) for cell in row.cells[1:]) < extent - 1


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _has_no_number(row: SampleRow) -> bool:
    return not any(map(_is_number, row.cells))


def _commas_in_numbers(body: Sequence[SampleRow], dialect: Dialect) -> bool:
    """A spreadsheet with decimal commas saves a lone column with no delimiter and no quotes."""
    if dialect.decimal is not None:
        return True
    numbers = [row for row in body if _NUMBER.fullmatch(",".join(row.cells))]
    return 2 * sum(len(row.cells) > 1 for row in numbers) > len(body)
