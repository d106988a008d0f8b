"""Text files as blocks of whole rows: encodings, line ends and splitting."""

import codecs
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, NamedTuple

import pyarrow as pa

from beam_sketches.core import paths
from beam_sketches.core.errors import FileError, brief
from beam_sketches.tables import mixed
from beam_sketches.tables.containers import opened
from beam_sketches.tables.dialect import Dialect
from beam_sketches.tables.encoding import encoding_of
from beam_sketches.tables.files import File
from beam_sketches.tables.table import RawBlock, RowBatch, Table

_HEAD = 1 << 20
_BLOCK = 1 << 21
_PART = 1 << 25
_LONGEST_ROW = 1 << 24

# Bytes that an encoding lacks become a byte that UTF-8 lacks, so that only their row is bad.
_UNDECODABLE = "beam_sketches.undecodable"
codecs.register_error(_UNDECODABLE, lambda error: ("\udcff", error.end))


class Head(NamedTuple):
    """The start of a text file."""

    encoding: str
    text: str
    compressed: bool


def read_head(file: File, dialect: Dialect) -> Head:
    with opened(file.path, file.location) as (stream, stored):
        data = stream.read(_HEAD)
    encoding = encoding_of(file.path, data, dialect.encoding)
    text = data.decode(encoding, "replace").removeprefix("\ufeff")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if len(data) == _HEAD:
        text = text[: text.rfind("\n") + 1] or text
    return Head(encoding, text, stream is not stored)


class ParsedRow(NamedTuple):
    line: int

    cells: list[str | None] | Literal["blank", "header"]
    """Or what the row is, if it is not data."""

    problem: str | None = None


@dataclass(frozen=True, kw_only=True)
class TextTable(Table):
    """A format with two parsers: Arrow's for regular blocks, and Python's for all the others.

    Only Python's knows each row's line. So if a message needs a line of a regular block, that block
    is parsed again.
    """

    typed = False

    encoding: str
    compressed: bool

    first_line: int = 1
    """The lines above this one are not data."""

    start: tuple[int, int] = (0, 1)
    """Where this part starts: the offset in the file, and the line."""

    end: int | None = None

    @abstractmethod
    def _parse_regular(self, data: bytes) -> pa.Table | None:
        """The stored columns, in order, if every row is sound."""

    @abstractmethod
    def _rows(self, text: str, line: int) -> Iterator[ParsedRow]:
        """The chosen cells of each row. The text starts at ``line``."""

    def _whole_rows(self, lines: bytes) -> int:
        """The length of the rows that end within these whole lines."""
        return len(lines)

    def _broken(self, line: bytes) -> str:
        """Why a row that starts with this line is not whole."""
        return "a quote is never closed"

    def blocks(self) -> Iterator[RawBlock]:
        line, pending, counted = self.start[1], b"", self.start[0]
        for chunk, position in self._chunks():
            pending += chunk
            while pending:
                size, problem = self._cut(pending, line, at_end=not chunk)
                if not size:
                    break
                data, pending = pending[:size], pending[size:]
                if line >= self.first_line:
                    yield RawBlock(line, data, position - counted, problem)
                    counted = position
                line += data.count(b"\n")
                if b"\r" in data:
                    line += data.count(b"\r") - data.count(b"\r\n")
                if chunk and line > self.first_line and len(pending) < _BLOCK:
                    break

    def _cut(self, pending: bytes, line: int, *, at_end: bool) -> tuple[int, str | None]:
        """The length of the next block, or 0 to read on, and its problem."""
        # A carriage return at the very end may be half of a line end.
        complete = max(pending.rfind(b"\n"), pending.rfind(b"\r", 0, -1)) + 1
        lines = pending if at_end else pending[:complete]
        if not lines:
            if len(pending) > _LONGEST_ROW:
                raise FileError(f"{self.path}, line {line}: over {_LONGEST_ROW:,} bytes long")
            return 0, None
        if line < self.first_line:
            return sum(map(len, lines.splitlines(True)[: self.first_line - line])), None
        if size := self._whole_rows(lines):
            return size, None
        if at_end or len(pending) > _LONGEST_ROW:
            first = lines[: lines.find(b"\n") + 1 or None].splitlines(True)[0]
            return len(first), self._broken(first)
        return 0, None

    def _chunks(self) -> Iterator[tuple[bytes, int]]:
        """UTF-8, and the place reached in the stored file. Only the last chunk is empty."""
        decoder = codecs.getincrementaldecoder(self.encoding)(_UNDECODABLE)
        with opened(self.path, self.location) as (stream, file):
            if offset := self.start[0]:
                stream.seek(offset)
            while True:
                data = stream.read(_BLOCK if self.end is None else min(_BLOCK, self.end - offset))
                offset += len(data)
                chunk = data
                if self.encoding != "utf-8":
                    chunk = decoder.decode(data, not data).encode(errors="surrogateescape")
                if chunk:
                    yield chunk, file.tell()
                if not data:
                    yield b"", file.tell()
                    return

    def split(self) -> Sequence[Table]:
        """Only a pass over the file can tell which line ends lie outside quotes."""
        if self.compressed or self.encoding != "utf-8" or paths.size(self.location) <= _PART:
            return [self]
        starts, offset = [self.start], self.start[0]
        for block in replace(self, first_line=1).blocks():
            if offset - starts[-1][0] >= _PART and block.start > self.first_line:
                starts.append((offset, block.start))
            offset += len(block.data)
        parts = [replace(self, start=start, end=end) for start, (end, _) in pairwise(starts)]
        return [*parts, replace(self, start=starts[-1])]

    def _parse(self, block: RawBlock) -> RowBatch:
        if block.start == 1:
            block = block._replace(data=block.data.removeprefix(codecs.BOM_UTF8))
        # Arrow would drop one more byte-order mark, which is part of a cell.
        irregular = block.problem or block.data.startswith(codecs.BOM_UTF8)
        table = None if irregular else self._parse_regular(block.data)
        if table is None:
            return self._parse_irregular(block)
        columns = [x.chunk(0) if x.num_chunks == 1 else x.combine_chunks() for x in table.columns]
        return RowBatch(columns, table.num_rows, _LazyLines(lambda: self._parse_irregular(block)))

    def _parse_irregular(self, block: RawBlock) -> RowBatch:
        text = block.data.decode(errors="surrogateescape")
        rows: Iterable[ParsedRow] = self._rows(text, block.start)
        if block.problem:
            rows = [ParsedRow(block.start, [], f"{block.problem}: {brief(text.rstrip())}")]
        lines, kept, bad_rows, passed = [], [], [], {"blank": 0, "header": 0}
        for line, cells, problem in rows:
            if isinstance(cells, str):
                passed[cells] += 1
            elif problem := problem or self._undecodable(cells):
                bad_rows.append(self.bad_row(f"{self.path}, line {line}: {problem}"))
            else:
                lines.append(line)
                kept.append(cells)
        columns = [mixed.column_of([row[i] for row in kept]) for i in range(len(self.stored))]
        return RowBatch(columns, len(kept), lines.__getitem__, bad_rows, (), *passed.values())

    def _undecodable(self, cells: list[str | None]) -> str | None:
        for cell in cells:
            try:
                if cell:
                    cell.encode()
            except UnicodeError:
                shown = brief(
                    "".join("\ufffd" if "\ud800" <= c < "\ue000" else c for c in cell or "")
                )
                advice = "name the file's encoding, as in --encoding cp1252"
                return f"{shown} is not {self.encoding} text; {advice}"
        return None


class _LazyLines:
    """From a row's index to its line. The block is parsed for that at the first call."""

    def __init__(self, parse: Callable[[], RowBatch]) -> None:
        self._parse = parse
        self._batch: RowBatch | None = None

    def __call__(self, row: int) -> int:
        self._batch = self._batch or self._parse()
        return self._batch.number_of(row)
