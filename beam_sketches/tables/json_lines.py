"""JSON Lines. Cells keep their types, and numbers all their digits."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.json

from beam_sketches.core.errors import FileError, brief
from beam_sketches.tables.dialect import Dialect
from beam_sketches.tables.files import File
from beam_sketches.tables.mixed import LOOKALIKE, Literal
from beam_sketches.tables.strings import any_match
from beam_sketches.tables.table import CellType, FileColumn, RawBlock, RowBatch, Table, places_of
from beam_sketches.tables.text import Head, ParsedRow, TextTable

_DECODER = json.JSONDecoder(parse_int=Literal, parse_float=Literal, parse_constant=Literal)
_KINDS = {str: CellType.TEXT, Literal: CellType.NUMBER, bool: CellType.BOOLEAN}
_EXPECTED = {frozenset([CellType.NUMBER]): pa.int64(), frozenset([CellType.BOOLEAN]): pa.bool_()}


@dataclass(frozen=True, kw_only=True)
class JsonTable(TextTable):
    floats: bool = False
    """Whether the first column is read as doubles."""

    def for_floats(self) -> Table:
        return replace(self, floats=self.columns[0].place is not None and 0 not in self.text_places)

    def _parse(self, block: RawBlock) -> RowBatch:
        return super()._parse(block._replace(data=_with_line_feeds(block.data)))

    def _parse_regular(self, data: bytes) -> pa.Table | None:
        """Arrow is told what to expect. A block that holds anything else is left to Python."""
        types = {x.name: _EXPECTED.get(x.kinds, pa.string()) for x in self.stored}
        if self.floats:
            types[self.names[0]] = pa.float64()
        table = _read(data, pa.schema(types)) if types else None
        return None if table is None else table.select([column.name for column in self.stored])

    def _rows(self, text: str, line: int) -> Iterator[ParsedRow]:
        names = [column.name for column in self.stored]
        for number, source in enumerate(text.split("\n"), line):
            if source.strip():
                if (record := _record(source)) is None:
                    yield ParsedRow(number, [], f"{brief(source)} is not one JSON object")
                    continue
                try:
                    yield ParsedRow(number, [_cell(record.get(name)) for name in names])
                except RecursionError:
                    yield ParsedRow(number, [], f"{brief(source)} nests too deep")


def _with_line_feeds(data: bytes) -> bytes:
    """A string of JSON holds no bare line end, so this changes no cell."""
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _cell(value: object) -> str | None:
    return value if value is None or isinstance(value, str) else Literal(_written(value))


def _written(value: object) -> str:
    """JSON with sorted fields, and numbers as the file has them."""
    if isinstance(value, dict):
        fields = (f"{_written(name)}: {_written(value[name])}" for name in sorted(value))
        return f"{{{', '.join(fields)}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    return value if isinstance(value, Literal) else json.dumps(value, ensure_ascii=False)


def _record(line: str) -> dict[str, object] | None:
    try:
        record = _DECODER.decode(line.removeprefix("\ufeff"))  # left there by cat
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _read(data: bytes, schema: pa.Schema | None) -> pa.Table | None:
    """Arrow's reading, if each line is one object whose fields have these types, or any."""
    lines = data.count(b"\n") + (not data.endswith(b"\n"))
    if not data.startswith(b"{") or data.count(b"\n{") != lines - 1:
        return None
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pyarrow.json.ParseOptions(schema, False, "infer" if schema is None else "ignore"),
        )
        table.validate(full=True)
    except pa.ArrowInvalid:
        return None
    return table if table.num_rows == lines else None


def open_json_lines(file: File, head: Head, names: Sequence[str] | None, dialect: Dialect) -> Table:
    """A field can first appear anywhere, so this reads until it has the names, or else all rows."""
    table = JsonTable(
        path=file.path,
        location=file.location,
        columns=(),
        dialect=dialect,
        encoding=head.encoding,
        compressed=head.compressed,
    )
    kinds: dict[str, set[CellType]] = {}
    lookalikes, sound = set(), not head.text.strip()
    for block in table.blocks():
        for fields in _fields(_with_line_feeds(block.data)):
            sound = True
            for name, kind, lookalike in fields:
                seen = kinds.setdefault(name, set())
                if kind and (names is None or not seen):  # else the first value speaks for all
                    seen.add(kind)
                if lookalike:
                    lookalikes.add(name)
        if names is not None and sound and all(places_of(x, list(kinds)) for x in names):
            break
    if not sound:
        raise FileError(f"{file.path} has no line that is a JSON object; write one object a line")
    return table.select(
        FileColumn(name, place, frozenset(seen), lookalikes=name in lookalikes)
        for place, (name, seen) in enumerate(kinds.items())
    )


def _fields(data: bytes) -> Iterator[list[tuple[str, CellType | None, bool]]]:
    """Each field's name, type, and whether it is a lookalike. A list covers one row or all."""
    # Arrow makes a column of every nested name, and those can be as many as the rows.
    if data.count(b"[") + data.count(b"{") <= data.count(b"\n") + 1 and (
        table := _read(data, None)
    ):
        yield [(name, *_kind_of(table.column(name))) for name in table.column_names]
        return
    for line in data.decode("utf-8-sig", "replace").split("\n"):
        if (record := _record(line)) is not None:
            yield [
                (
                    name,
                    None if value is None else _KINDS.get(type(value), CellType.NESTED),
                    type(value) is str and bool(re.match(LOOKALIKE, value)),
                )
                for name, value in record.items()
            ]


def _kind_of(column: pa.ChunkedArray) -> tuple[CellType | None, bool]:
    if column.type == pa.string():
        return CellType.TEXT, any_match(column, LOOKALIKE)
    if pa.types.is_timestamp(column.type):  # Arrow's guess at a string
        return CellType.TEXT, True
    if pa.types.is_nested(column.type):
        return CellType.NESTED, False
    return {pa.null(): None, pa.bool_(): CellType.BOOLEAN}.get(column.type, CellType.NUMBER), False
