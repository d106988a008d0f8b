"""JSON Lines. Cells come as text and numbers as written, so that no digit is lost."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.json

from beam_sketches.core.errors import FileError, brief
from beam_sketches.tables.dialect import Dialect
from beam_sketches.tables.files import File
from beam_sketches.tables.strings import any_match
from beam_sketches.tables.table import Batch, Block, Column, Kind, Table, places_of
from beam_sketches.tables.text import Head, Row, TextTable

_LOOKALIKE = r"^(?:[-.]?\d|[\[{]|(?i:true|false|-?nan|-?inf|-?infinity)$)"


class _Number(str):
    """A number as the file spells it."""


_DECODER = json.JSONDecoder(parse_int=_Number, parse_float=_Number, parse_constant=_Number)
_KINDS = {str: Kind.TEXT, _Number: Kind.NUMBER, bool: Kind.BOOLEAN}
_EXPECTED = {frozenset([Kind.NUMBER]): pa.int64(), frozenset([Kind.BOOLEAN]): pa.bool_()}


@dataclass(frozen=True, kw_only=True)
class JsonTable(TextTable):
    floats: bool = False
    """Whether the first column is read as doubles."""

    def for_floats(self) -> Table:
        return replace(self, floats=self.columns[0].place is not None and 0 not in self.text_places)

    def _parse(self, block: Block) -> Batch:
        return super()._parse(block._replace(data=_with_line_feeds(block.data)))

    def _parse_regular(self, data: bytes) -> pa.Table | None:
        """Arrow is told what to expect. A block that holds anything else is left to Python."""
        types = {x.name: _EXPECTED.get(x.kinds, pa.string()) for x in self.stored}
        if self.floats:
            types[self.names[0]] = pa.float64()
        table = _read(data, pa.schema(types)) if types else None
        if table is None:
            return None
        texts = {name: x if x == pa.float64() else pa.string() for name, x in types.items()}
        return table.cast(pa.schema(texts)).select([column.name for column in self.stored])

    def _rows(self, text: str, line: int) -> Iterator[Row]:
        names, comma = [column.name for column in self.stored], self.dialect.decimal == ","
        for number, source in enumerate(text.split("\n"), line):
            if source.strip():
                if (record := _record(source)) is None:
                    yield Row(number, [], f"{brief(source)} is not one JSON object")
                    continue
                try:
                    yield Row(number, [_cell(record.get(name), comma) for name in names])
                except RecursionError:
                    yield Row(number, [], f"{brief(source)} nests too deep")


def _with_line_feeds(data: bytes) -> bytes:
    """A string of JSON holds no bare line end, so this changes no cell."""
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _cell(value: object, decimal_comma: bool) -> str | None:
    if decimal_comma and isinstance(value, _Number):
        return value.replace(".", ",")  # the option is about strings, so spell this as they are
    return value if value is None or isinstance(value, str) else _written(value)


def _written(value: object) -> str:
    """JSON with sorted fields, and numbers as the file has them."""
    if isinstance(value, dict):
        fields = (f"{_written(name)}: {_written(value[name])}" for name in sorted(value))
        return f"{{{', '.join(fields)}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    return value if isinstance(value, _Number) else json.dumps(value, ensure_ascii=False)


def _record(line: str) -> dict[str, object] | None:
    try:
        record = _DECODER.decode(line)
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
    kinds: dict[str, set[Kind]] = {}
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
        Column(name, place, frozenset(seen), lookalikes=name in lookalikes)
        for place, (name, seen) in enumerate(kinds.items())
    )


def _fields(data: bytes) -> Iterator[list[tuple[str, Kind | None, bool]]]:
    """Names, their kinds, and whether a string looks like another kind: for all rows, or each."""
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
                    None if value is None else _KINDS.get(type(value), Kind.NESTED),
                    type(value) is str and bool(re.match(_LOOKALIKE, value)),
                )
                for name, value in record.items()
            ]


def _kind_of(column: pa.ChunkedArray) -> tuple[Kind | None, bool]:
    if column.type == pa.string():
        return Kind.TEXT, any_match(column, _LOOKALIKE)
    if pa.types.is_timestamp(column.type):  # Arrow's guess at a string
        return Kind.TEXT, True
    if pa.types.is_nested(column.type):
        return Kind.NESTED, False
    return {pa.null(): None, pa.bool_(): Kind.BOOLEAN}.get(column.type, Kind.NUMBER), False
