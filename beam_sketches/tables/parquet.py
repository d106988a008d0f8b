"""Parquet files, split by row group."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import accumulate

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketches.cli.dialect import Dialect
from beam_sketches.cli.errors import CommandError
from beam_sketches.core import paths
from beam_sketches.tables.table import Batch, Block, Notation, Table, find_column

_BATCH_ROWS = 1 << 17


@dataclass(frozen=True, kw_only=True)
class ParquetTable(Table):
    typed = True
    unit = "row"

    groups: tuple[tuple[int, int], ...]
    """Each row group's index and first row."""

    bytes_per_row: float

    def blocks(self) -> Iterator[Block]:
        with _opened(self.location) as file:
            for group, row in self.groups:
                for batch in file.iter_batches(_BATCH_ROWS, [group], list(set(self.names))):
                    yield Block(row, batch, int(batch.num_rows * self.bytes_per_row))
                    row += batch.num_rows

    def parse(self, block: Block) -> Batch:
        columns = [_plain(block.data.column(name)) for name in self.names]
        return Batch(columns, lambda row: block.start + row)

    def split(self) -> Sequence[Table]:
        return [replace(self, groups=(group,)) for group in self.groups] or [self]


def open_parquet(path: str, names: Sequence[str] | None, dialect: Dialect) -> Table:
    with _opened(path) as file:
        schema = file.schema_arrow
        sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
    fields = [schema.field(find_column(path, name, schema.names)) for name in names or schema.names]
    return ParquetTable(
        path=path,
        location=paths.resolve(path),
        names=tuple(field.name for field in fields),
        notation=Notation(dialect.decimal or ".", dialect.date_order, not dialect.decimal),
        text_places=frozenset(i for i, field in enumerate(fields) if _is_text(field.type)),
        skip_bad_rows=dialect.skip_bad_rows,
        bytes_per_row=paths.size(path) / max(sum(sizes), 1),
        groups=tuple(enumerate(accumulate(sizes, initial=1)))[:-1],
    )


@contextmanager
def _opened(path: str) -> Iterator[pq.ParquetFile]:
    with paths.reading(path) as file:
        try:
            yield pq.ParquetFile(file, pre_buffer=False)
        except pa.ArrowException as error:
            raise CommandError(f"{path} cannot be read as Parquet: {error}") from error


def _is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view())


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
