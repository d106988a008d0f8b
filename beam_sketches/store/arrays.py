"""Between Arrow's tables, NumPy's arrays and Parquet's bytes."""

import json
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from beam_sketches.core.errors import CorruptSketchError, IncompatibleSketchError, brief
from beam_sketches.core.jit import Ints
from beam_sketches.store import columns

if TYPE_CHECKING:
    import pyarrow as pa

_ROW_GROUP_BYTES = 16 << 20
_MOST_CODES = 1 << 31  # the product of two such counts fits in 64 bits


def micros(table: "pa.Table", name: str) -> Ints:
    """A column of times. Numbers are seconds since 1970, and a time with no zone is in UTC."""
    import pyarrow as pa

    column = table[name]
    if column.null_count:
        raise CorruptSketchError(
            f"the column {name!r} is null in some rows; keep windows, snapshots and rows with no "
            "time in separate tables"
        )
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        column = column.cast(pa.timestamp("us", "UTC"))
    if not pa.types.is_timestamp(column.type):
        seconds = column.cast(pa.float64()).to_numpy()
        whole = np.floor(seconds)
        parts = np.rint((seconds - whole) * 1e6).astype(np.int64)
        return np.asarray(whole.astype(np.int64) * 1_000_000 + parts)
    if column.type.unit != "us":
        column = column.cast(pa.timestamp("us", column.type.tz), safe=False)
    return integers(column)


def integers(column: "pa.ChunkedArray") -> Ints:
    import pyarrow as pa

    return np.asarray(column.cast(pa.int64()).to_numpy(), dtype=np.int64)


def timestamps(values: Ints | Sequence[int]) -> "pa.Array":
    import pyarrow as pa

    return pa.array(values, pa.int64()).cast(pa.timestamp("us", "UTC"))


def codes(table: "pa.Table", names: Sequence[str]) -> Ints:
    """A number below 2**31 for each row, equal for just the rows that agree in these columns."""
    import pyarrow as pa

    found, count = np.zeros(len(table), dtype=np.int64), 1
    for name in names:
        if pa.types.is_null(table[name].type):
            continue
        encoded = table[name].combine_chunks()
        if not pa.types.is_dictionary(encoded.type):
            encoded = encoded.dictionary_encode()
        size = len(encoded.dictionary) + 1
        indices = encoded.indices.fill_null(size - 1) if encoded.null_count else encoded.indices
        found, count = found * size + indices.to_numpy(), count * size
        if count > _MOST_CODES:
            found, count = renumbered(found)[0], len(table)
    return found


def renumbered(values: Ints) -> tuple[Ints, Ints]:
    """Numbers from 0 for the distinct values, and for each number a place where it occurs."""
    import pyarrow as pa

    encoded = pa.array(values).dictionary_encode()
    numbers = encoded.indices.to_numpy().astype(np.int64)
    places = np.empty(len(encoded.dictionary), dtype=np.int64)
    places[numbers] = np.arange(len(numbers))
    return numbers, places


def concatenated(tables: Sequence["pa.Table"]) -> "pa.Table":
    """A column that some table lacks is null there, and integers beside floats become floats."""
    import pyarrow as pa

    try:
        whole = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise IncompatibleSketchError(
            f"the store's files disagree on the type of a column ({error}); write each of the "
            "key's fields with one type"
        ) from None
    # A file in which a field is always null has no note of what the field's text stands for.
    noted = {x.name: x.metadata for table in tables for x in table.schema if x.metadata}
    if not noted:
        return whole
    fields = [x.with_metadata(noted[x.name]) if x.name in noted else x for x in whole.schema]
    return pa.Table.from_arrays(whole.columns, schema=pa.schema(fields))


def pieces(table: "pa.Table", nbytes: int) -> Iterator["pa.Table"]:
    """The table in slices of about so many bytes."""
    step = _rows_in(table, nbytes)
    return (table.slice(start, step) for start in range(0, len(table), step))


def _rows_in(table: "pa.Table", nbytes: int) -> int:
    return max(int(len(table) * nbytes // max(table.nbytes, 1)), 1)


def measures_of(table: "pa.Table") -> list[str]:
    """The distinct texts in the column ``measures``."""
    if columns.MEASURES not in table.column_names:
        return []
    return [text for text in table[columns.MEASURES].unique().to_pylist() if text is not None]


def sketch_names(names: Sequence[str], measures: Sequence[str]) -> list[str]:
    """Those of the columns that hold cells, given the texts in the column ``measures``."""
    named = {columns.SKETCH}
    for text in measures:
        try:
            named.update(json.loads(text).keys())
        except (ValueError, AttributeError):
            raise CorruptSketchError(
                f"the column {columns.MEASURES!r} holds {brief(text)}, which is damaged"
            ) from None
    return [name for name in names if name in named]


def key_names(table: "pa.Table") -> list[str]:
    others = {*columns.RESERVED, *sketch_names(table.column_names, measures_of(table))}
    return [name for name in table.column_names if name not in others]


def to_parquet(table: "pa.Table") -> bytes:
    import pyarrow as pa
    import pyarrow.parquet as pq

    cells = {columns.ROLLED_UP, *sketch_names(table.column_names, measures_of(table))}
    plain = [name for name in table.column_names if name not in cells]
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        row_group_size=_rows_in(table, _ROW_GROUP_BYTES),
        compression="zstd",
        use_dictionary=plain,
        write_statistics=[name for name in plain if name != columns.MEASURES],
        write_page_checksum=True,
        write_batch_size=64,  # a page is closed only between batches, and cells can be large
    )
    return bytes(sink.getvalue())
