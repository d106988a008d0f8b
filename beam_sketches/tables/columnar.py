"""Parquet and ORC, which store their columns' types."""

from base64 import b64decode, b64encode
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import accumulate, repeat
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from beam_sketches.core import paths
from beam_sketches.core.errors import FileError
from beam_sketches.tables.dialect import Dialect
from beam_sketches.tables.files import File
from beam_sketches.tables.table import CellType, FileColumn, RawBlock, RowBatch, Table

_BATCH_ROWS = 1 << 16


@dataclass(frozen=True, kw_only=True)
class _ColumnarTable(Table):
    typed = True
    unit = "row"

    bytes_per_row: float

    coded: frozenset[str] = frozenset()
    """The columns that stay dictionary arrays."""

    def _block(
        self, row: int, batch: pa.RecordBatch, nanos: pa.RecordBatch | None = None
    ) -> RawBlock:
        return RawBlock(row, (batch, nanos), int(batch.num_rows * self.bytes_per_row))

    def _parse(self, block: RawBlock) -> RowBatch:
        batch, nanos = block.data
        columns = [
            _with_nanoseconds(batch.column(x.name), nanos.column(x.name))
            if CellType.INT96 in x.kinds
            else batch.column(x.name)
            if x.name in self.coded
            else _plain(batch.column(x.name))
            for x in self.stored
        ]
        return RowBatch(columns, batch.num_rows, lambda row: block.start + row)


@dataclass(frozen=True, kw_only=True)
class ParquetTable(_ColumnarTable):
    groups: tuple[tuple[int, int], ...]
    """Each row group's index and first row."""

    repetitive: frozenset[str]
    """The columns of strings that the file stores as codes into a small dictionary."""

    def blocks(self) -> Iterator[RawBlock]:
        names = list({column.name for column in self.stored})
        wide = list({column.name for column in self.stored if CellType.INT96 in column.kinds})
        with _opened(self.path, self.location, "Parquet") as stored:
            file = _parquet(stored, "us", read_dictionary=list(self.coded))
            fine = _parquet(stored, "ns") if wide else None
            for group, row in self.groups:
                batches = file.iter_batches(_BATCH_ROWS, [group], names, use_threads=False)
                nanos = fine.iter_batches(_BATCH_ROWS, [group], wide) if fine else repeat(None)
                for batch, more in zip(batches, nanos, strict=False):
                    yield self._block(row, batch, more)
                    row += batch.num_rows

    def split(self) -> Sequence[Table]:
        return [replace(self, groups=(group,)) for group in self.groups] or [self]

    def with_codes(self, places: Iterable[int]) -> Table:
        if self.dialect.trim or self.dialect.null:
            return self
        return replace(self, coded=self.repetitive & {self.names[place] for place in places})

    def around(self, rows: Sequence[int]) -> Table:
        starts = [start for _, start in self.groups]
        places = sorted({bisect_right(starts, row) - 1 for row in rows})
        return replace(self, groups=tuple(self.groups[place] for place in places))


@dataclass(frozen=True, kw_only=True)
class OrcTable(_ColumnarTable):
    def blocks(self) -> Iterator[RawBlock]:
        with _opened(self.path, self.location, "ORC") as stored:
            file, row = _orc(stored), 1
            names = list({column.name for column in self.stored}) or file.schema.names[:1]
            for stripe in range(file.nstripes):
                whole = file.read_stripe(stripe, names)
                for start in range(0, whole.num_rows, _BATCH_ROWS):
                    yield self._block(row + start, whole.slice(start, _BATCH_ROWS))
                row += whole.num_rows

    def split(self) -> Sequence[Table]:
        return [self]  # Arrow does not tell where a stripe starts, which a message must


def open_parquet(file: File, dialect: Dialect) -> Table:
    with _opened(file.path, file.location, "Parquet") as stored:
        parquet = _parquet(stored, "us")
        sizes = [parquet.metadata.row_group(i).num_rows for i in range(parquet.num_row_groups)]
        marked = {
            leaf.path: CellType.INT96 if leaf.physical_type == "INT96" else CellType.UUID
            for leaf in parquet.schema
            if leaf.physical_type == "INT96" or leaf.logical_type.type == "UUID"
        }
        fields = _fields(file, parquet.schema_arrow, marked, sum(sizes))
        repetitive = _repetitive(parquet) if sizes else frozenset()
    groups = tuple(enumerate(accumulate(sizes, initial=1)))[:-1]
    return ParquetTable(**fields, dialect=dialect, groups=groups, repetitive=repetitive)


def _repetitive(parquet: pq.ParquetFile) -> frozenset[str]:
    """Under 3 bytes a value means codes, since a plain string has 4 for its length alone."""
    first = parquet.metadata.row_group(0)
    strings = {field.name for field in parquet.schema_arrow if field.type in _TEXT}
    return frozenset(
        chunk.path_in_schema
        for i, chunk in enumerate(map(first.column, range(first.num_columns)))
        if chunk.path_in_schema in strings
        and chunk.total_uncompressed_size < 3 * chunk.num_values
        and not _is_delta(parquet.metadata, i)
    )


def open_orc(file: File, dialect: Dialect) -> Table:
    with _opened(file.path, file.location, "ORC") as stored:
        orc = _orc(stored)
        return OrcTable(**_fields(file, orc.schema, {}, orc.nrows), dialect=dialect)


def _fields(
    file: File, schema: pa.Schema, marked: dict[str, CellType], rows: int
) -> dict[str, Any]:
    columns = []
    for place, field in enumerate(schema):
        if schema.names.count(field.name) > 1:
            raise FileError(f"{file.path} has several columns named {field.name!r}; rename them")
        kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
        kinds = frozenset(filter(None, [marked.get(field.name) or _kind_of(kind)]))
        columns.append(FileColumn(field.name, place, kinds, kind))
    size = paths.size(file.location) / max(rows, 1)
    where = {"path": file.path, "location": file.location}
    return where | {"columns": tuple(columns), "bytes_per_row": size}


def _parquet(stored: BinaryIO, int96: str, **options: object) -> pq.ParquetFile:
    options |= {"pre_buffer": False, "buffer_size": 1 << 20, "coerce_int96_timestamp_unit": int96}
    file = pq.ParquetFile(stored, **options)
    categories = any(pa.types.is_dictionary(field.type) for field in file.schema_arrow)
    if categories and any(_is_delta(file.metadata, i) for i in range(file.metadata.num_columns)):
        return pq.ParquetFile(stored, metadata=_without_dictionaries(file.metadata), **options)
    return file


def _is_delta(metadata: pq.FileMetaData, column: int) -> bool:
    """Whether a column has delta-encoded strings, which Arrow cannot read as a dictionary."""
    chunks = (metadata.row_group(i).column(column) for i in range(metadata.num_row_groups))
    return any(name.endswith("BYTE_ARRAY") for chunk in chunks for name in chunk.encodings)


def _without_dictionaries(metadata: pq.FileMetaData) -> pq.FileMetaData:
    """Arrow reads a column as a dictionary if the Arrow schema in the footer says so.

    No option overrides that, so a copy of the footer gets a plain schema of the same length.
    """
    if not (old := (metadata.metadata or {}).get(b"ARROW:schema")):
        return metadata
    fields = pa.ipc.read_schema(pa.py_buffer(serialized := b64decode(old)))
    plain = (
        x.with_type(x.type.value_type) if pa.types.is_dictionary(x.type) else x for x in fields
    )
    new = b64encode(pa.schema(plain).serialize().to_pybytes().ljust(len(serialized), b"\0"))
    metadata.write_metadata_file(footer := pa.BufferOutputStream())
    return pq.read_metadata(pa.BufferReader(footer.getvalue().to_pybytes().replace(old, new)))


def _orc(stored: BinaryIO) -> "pa.orc.ORCFile":
    import pyarrow.orc

    return pyarrow.orc.ORCFile(stored)


@contextmanager
def _opened(path: str, location: str, name: str) -> Iterator[BinaryIO]:
    with paths.reading(location) as file:
        try:
            yield file
        except (pa.ArrowException, OSError) as error:
            raise FileError(f"{path} cannot be read as {name}: {error}") from error


_TEXT = pa.string(), pa.large_string(), pa.string_view()
_KINDS: dict[CellType, tuple[Callable[[pa.DataType], bool], ...]] = {
    CellType.TEXT: (_TEXT.__contains__,),
    CellType.NUMBER: (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal),
    CellType.BOOLEAN: (pa.types.is_boolean,),
    CellType.DATE: (pa.types.is_date,),
    CellType.INSTANT: (lambda kind: bool(getattr(kind, "tz", None)),),
    CellType.TIME: (pa.types.is_timestamp,),
    CellType.DURATION: (pa.types.is_duration,),
    CellType.CLOCK: (pa.types.is_temporal,),
    CellType.NESTED: (pa.types.is_nested,),
}


def _kind_of(kind: pa.DataType) -> CellType | None:
    if isinstance(kind, pa.BaseExtensionType):
        return CellType.UUID if kind.extension_name == "arrow.uuid" else _kind_of(kind.storage_type)
    fitting = (name for name, tests in _KINDS.items() if any(test(kind) for test in tests))
    return None if kind == pa.null() else next(fitting, CellType.BYTES)


def _plain(column: pa.Array) -> pa.Array:
    """One representation for text and one for bytes, whichever the writer chose."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    kind = column.type
    if kind in (pa.large_string(), pa.string_view(), pa.null()):
        return column.cast(pa.string())
    if kind in (pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind):
        return column.cast(pa.binary())
    return column


def _with_nanoseconds(micros: pa.Array, nanos: pa.Array) -> pa.Array:
    """INT96 fits no type of Arrow's: microseconds lose digits, and nanoseconds wrap in 2262.

    So the column is read in both units. Their difference is the lost digits, even after a wrap.
    If some time needs both the digits and the range, the column becomes ISO text.
    """
    whole = micros.view(pa.int64())
    rest = pc.subtract(nanos.view(pa.int64()), pc.multiply(whole, 1000))
    if not pc.max(rest).as_py():
        return micros
    # Arrow 18 writes a time before 1970 with a negative time of day. In microseconds that reads as
    # 2**64 nanoseconds later, which shows as a stray 616 of them in the years 2262 to 2554.
    late = pc.and_(pc.greater(whole, 2**63 // 1000), pc.less(whole, 2**64 // 1000))
    early = pc.and_(late, pc.equal(rest, 2**64 % 1000))
    if pc.any(early).as_py():
        whole = pc.if_else(early, pc.divide(nanos.view(pa.int64()), 1000), whole)
        return _with_nanoseconds(whole.view(micros.type), nanos)
    if pc.max(pc.abs(whole)).as_py() < np.iinfo(np.int64).max // 1000:
        return nanos
    digits = pc.ascii_lpad(rest.cast(pa.string()), 3, "0")
    clock = micros.view(pa.timestamp("us")).cast(pa.string())
    return pc.binary_join_element_wise(clock, digits, "Z" if micros.type.tz else "", "")
