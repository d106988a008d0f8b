"""JSON Lines. Cells come as text and numbers as written, so that no digit is lost."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.json

from beam_sketches.cli.dialect import Dialect
from beam_sketches.cli.errors import CommandError
from beam_sketches.core import paths
from beam_sketches.core.errors import brief
from beam_sketches.tables.table import Notation, Table, find_column, places_of
from beam_sketches.tables.text import Head, Row, TextTable

_SAMPLE_ROWS = 1000


class _Number(str):
    """A number as the file spells it."""


_DECODER = json.JSONDecoder(parse_int=_Number, parse_float=_Number, parse_constant=_Number)


@dataclass(frozen=True, kw_only=True)
class JsonTable(TextTable):
    types: tuple[pa.DataType, ...] = ()
    """What Arrow is to expect. A block that holds anything else is left to Python."""

    def for_floats(self) -> Table:
        if 0 in self.text_places:
            return self
        return replace(self, types=(pa.float64(), *self.types[1:]))

    def _parse_regular(self, data: bytes) -> list[pa.Array] | None:
        table = _read(data, pa.schema(dict(zip(self.names, self.types, strict=True))))
        if table is None:
            return None
        columns = [table.column(name).combine_chunks() for name in self.names]
        return [x if x.type == pa.float64() else x.cast(pa.string()) for x in columns]

    def _rows(self, text: str, line: int) -> Iterator[Row]:
        for number, source in enumerate(text.split("\n"), line):
            if source.strip():
                if (record := _record(source)) is None:
                    yield Row(number, [], f"{brief(source)} is not one JSON object")
                    continue
                try:
                    yield Row(number, [self._cell(record, name, source) for name in self.names])
                except (ValueError, RecursionError):  # Python's limits, met in a list or an object
                    yield Row(number, [], f"{brief(source)} nests too deep or has too many digits")

    def _cell(self, record: dict[str, Any], name: str, source: str) -> str | None:
        value = record.get(name)
        if isinstance(value, _Number) and self.notation.decimal == ",":
            return value.replace(".", ",")  # the flag is about strings, so spell this as they are
        if value is None or isinstance(value, str):
            return value
        return json.dumps(json.loads(source)[name], sort_keys=True, ensure_ascii=False)


def _record(line: str) -> dict[str, Any] | None:
    try:
        record = _DECODER.decode(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _read(data: bytes, schema: pa.Schema) -> pa.Table | None:
    """Arrow's reading, if each line is one object whose fields have these types."""
    lines = data.count(b"\n") + (not data.endswith(b"\n"))
    if not data.startswith(b"{") or data.count(b"\n{") != lines - 1:
        return None
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
        )
        table.validate(full=True)
    except pa.ArrowInvalid:
        return None
    return table if table.num_rows == lines else None


def open_json_lines(path: str, head: Head, names: Sequence[str] | None, dialect: Dialect) -> Table:
    table = JsonTable(
        path=path,
        location=paths.resolve(path),
        names=(),
        notation=Notation(dialect.decimal or ".", dialect.date_order, not dialect.decimal),
        skip_bad_rows=dialect.skip_bad_rows,
        encoding=head.encoding,
        compressed=head.compressed,
        trim=dialect.trim,
    )
    fields = _fields(table, names)
    if not fields and (head.text.strip() or names is None):
        raise CommandError(f"{path} has no line that is a JSON object; write one object a line")
    header = list(fields or names or ())
    chosen = tuple(header[find_column(path, name, header)] for name in names or header)
    is_text = [type(fields.get(name)) is str for name in chosen]
    return replace(
        table,
        names=chosen,
        types=tuple(pa.string() if text else pa.int64() for text in is_text),
        text_places=frozenset(place for place, text in enumerate(is_text) if text),
    )


def _fields(table: JsonTable, names: Sequence[str] | None) -> dict[str, Any]:
    """Each field's first value. A field can first appear anywhere, so this may read all rows."""
    fields: dict[str, Any] = {}
    for block in table.blocks():
        lines = (line.decode("utf-8-sig", "replace") for line in block.data.splitlines())
        records = filter(None, map(_record, lines))
        while sample := list(islice(records, _SAMPLE_ROWS)):
            for record in sample:
                for name, value in record.items():
                    if fields.get(name) is None:
                        fields[name] = value
            if names is not None and all(places_of(name, list(fields)) for name in names):
                return fields
    return fields
