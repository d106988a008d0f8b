"""Reduce the containers that users pass to three: a list, a NumPy array or an Arrow array.

pyarrow, pandas and Polars are looked up in ``sys.modules``, not imported: if a user passes one of
their objects, that library is loaded already.
"""

import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from itertools import compress, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketches.core.errors import InvalidUpdateError, brief

Column = Any
"""A list, a one-dimensional NumPy array in native byte order, or one Arrow array.

Before ``pieces`` it is any container of the user's. Arrow, pandas and Polars are not imported to
name their types.
"""

_NEVER_NULL = {int, bool, str, bytes, tuple}
_EXACT_FLOATS = 2**53


def is_instance(value: object, module: str, *names: str) -> bool:
    """``isinstance`` against classes of a module that may not be loaded."""
    loaded = sys.modules.get(module)
    return isinstance(value, tuple(getattr(loaded, name, ()) for name in names))


def is_arrow(column: Column) -> bool:
    return is_instance(column, "pyarrow", "Array")


def pieces(values: Column, role: str, size: int) -> Iterator[Column]:
    """Cut ``values`` into columns of ``size`` entries. The last may be shorter, but is never empty.

    ``role`` is what an error calls the values, such as "weights".
    """
    whole = _sliceable(values, role)
    if isinstance(whole, Iterator):
        while piece := list(islice(whole, size)):
            yield piece
    else:
        for start in range(0, len(whole), size):
            yield plain(whole if len(whole) <= size else whole[start : start + size])


def _sliceable(values: Column, role: str) -> Column:
    if type(values) is list:
        return values
    if isinstance(values, str | bytes | bytearray | memoryview):
        raise InvalidUpdateError(
            f"{role} must be a collection, not the single string {brief(values)}; "
            "put it in a list, or call update()"
        )
    if isinstance(values, Mapping):
        raise InvalidUpdateError(f"{role} is a mapping; pass its keys() and values() separately")
    if isinstance(values, np.ndarray):
        if values.ndim == 0:
            raise InvalidUpdateError(f"{role} must be a collection, not a 0-dimensional array")
        return values
    values = from_polars(values)
    if is_instance(values, "polars", "DataFrame"):
        return values.iter_rows()
    if is_instance(values, "polars", "LazyFrame"):
        raise InvalidUpdateError(f"{role} is a LazyFrame; call its collect()")
    if is_instance(values, "pyarrow", "Array", "ChunkedArray", "Table", "RecordBatch"):
        return values
    if is_instance(values, "pandas", "Series", "Index", "DataFrame"):
        return _from_pandas(values)
    if not isinstance(values, Iterable):
        raise InvalidUpdateError(
            f"{role} must be a collection, not {brief(values)}; put it in a list, or call update()"
        )
    return iter(values)


def from_polars(values: Column) -> Column:
    """A Polars Series or DataFrame as Arrow, if Arrow has its types. All else stays as it is."""
    if is_instance(values, "polars", "Series", "DataFrame"):
        dtypes = values.dtypes if hasattr(values, "columns") else [values.dtype]
        if not any(name in str(dtype) for dtype in dtypes for name in ("Object", "Int128")):
            return values.to_arrow()
    return values


def _from_pandas(values: Column) -> Column:
    if values.ndim == 1 and isinstance(values.dtype, np.dtype):
        return values.to_numpy()
    import pyarrow as pa

    # Columns of Python objects bypass Arrow, which would coerce mixed types to one and so hide
    # bad entries.
    with suppress(pa.ArrowException, TypeError):  # an extension type that Arrow lacks
        if values.ndim == 1:
            return pa.array(values.array)
        if values.shape[1] and not any(dtype == np.dtype("O") for dtype in values.dtypes):
            columns = [pa.array(column.array, from_pandas=True) for _, column in values.items()]
            return pa.table(columns, names=list(map(str, values.columns)))
    return iter(values) if values.ndim == 1 else values.itertuples(index=False, name=None)


def plain(column: Column) -> Column:
    """Undo chunking, dictionaries, masks and byte swaps. Missing entries stay missing."""
    if isinstance(column, list):
        return column
    if isinstance(column, np.ndarray):
        if column.ndim > 1 or column.dtype.kind in "OSUTV":
            return column.tolist()
        if isinstance(column, np.ma.MaskedArray) and column.mask.any():
            return [None if x is np.ma.masked else x for x in column]
        return np.asarray(column, dtype=column.dtype.newbyteorder("="))
    return _plain_arrow(column)


def _plain_arrow(column: Column) -> Column:
    import pyarrow as pa

    if isinstance(column, pa.Table | pa.RecordBatch):
        column = column.to_struct_array()
    if pa.types.is_run_end_encoded(column.type):
        import pyarrow.compute as pc

        column = pc.run_end_decode(column)
    if isinstance(column, pa.ChunkedArray):
        if pa.types.is_dictionary(column.type) and column.num_chunks > 1:
            # Arrow cannot unify dictionaries that hold a null.
            column = pa.chunked_array([_decoded(chunk) for chunk in column.chunks])
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = _decoded(column)
    if getattr(column.type, "extension_name", "").startswith("pandas."):
        return list(column.to_pandas())  # Arrow would pass a Period off as its ordinal
    if column.null_count == 0 and (
        pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    ):
        return column.to_numpy()
    return column


def _decoded(column: Column) -> Column:
    return without_views(column.dictionary).take(column.indices)


def without_views(column: Column) -> Column:
    """An Arrow array with offsets in place of views, which few of Arrow's functions take."""
    name = str(column.type)
    is_view = name in ("string_view", "binary_view")
    return column.cast("large_" + name.removesuffix("_view")) if is_view else column


def to_list(column: Column) -> list[Any]:
    """The entries as objects that the codecs can check one at a time."""
    if isinstance(column, list):
        return column
    if isinstance(column, np.ndarray):
        return list(column) if column.dtype.kind in "Mm" else column.tolist()
    if _is_struct(column):
        rows = zip(*(to_list(plain(field)) for field in column.flatten()), strict=True)
        return [None if null else row for row, null in zip(rows, nulls(column), strict=False)]
    try:
        return list(column.to_pylist())
    except (OverflowError, ValueError):  # a time that Python cannot hold: let the codec name it
        return list(column.to_numpy(zero_copy_only=False))


def _is_struct(column: Column) -> bool:
    return is_instance(column, "pyarrow", "StructArray")


def fields_of(column: Column, count: int) -> list[Column]:
    """A column for each field, if every entry is a tuple of ``count`` fields; otherwise ``[]``."""
    if _is_struct(column) and column.type.num_fields == count and not column.null_count:
        return [plain(field) for field in column.flatten()]
    if (
        isinstance(column, list)
        and all(issubclass(kind, tuple | list) for kind in set(map(type, column)))
        and set(map(len, column)) <= {count}
    ):
        return [[item[i] for item in column] for i in range(count)]
    return []


def is_missing(item: object) -> bool:
    if isinstance(item, float | np.floating | np.datetime64):
        return bool(item != item)
    return item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType")


def is_null(item: object) -> bool:
    """Whether the item is missing, or else a NaN or NaT of any type."""
    if isinstance(item, Decimal):
        return item.is_nan()
    return bool(np.isnat(item)) if isinstance(item, np.timedelta64) else is_missing(item)


def nulls(column: Column) -> NDArray[np.bool_]:
    """``is_null`` of each entry."""
    if isinstance(column, list):
        kinds = set(map(type, column)) - _NEVER_NULL
        if not kinds:
            return np.zeros(len(column), dtype=np.bool_)
        simple = kinds <= {type(None), float}
        found = [x is None or x != x for x in column] if simple else map(is_null, column)
        return np.fromiter(found, dtype=np.bool_, count=len(column))
    if isinstance(column, np.ndarray):
        return np.asarray(column != column)
    return np.asarray(column.is_null(nan_is_null=True))


def nulls_within(column: Column) -> NDArray[np.bool_]:
    """Which entries are null, or are tuples with a null field."""
    found = nulls(column)
    if _is_struct(column):
        fields = column.flatten()
    else:
        first = column[0] if isinstance(column, list) and column else None
        fields = fields_of(column, len(first)) if isinstance(first, tuple | list) else []
    for field in fields:
        found = found | nulls(plain(field))
    return found


def select(column: Column, chosen: NDArray[np.bool_]) -> Column:
    if chosen.all():
        return column
    if isinstance(column, list):
        return list(compress(column, chosen.tolist()))
    if isinstance(column, np.ndarray):
        return column[chosen]
    try:
        return plain(without_views(column).filter(chosen))
    except NotImplementedError:  # views within a struct
        return select(to_list(column), chosen)


def whole_floats_as_ints(column: Column) -> Column:
    """Turn whole floats into integers, and leave all else as it is.

    Floats from 2**53 up stay floats, since they may have been rounded from another integer.
    """
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        if ((np.abs(column) < np.float64(_EXACT_FLOATS)) & (column == np.floor(column))).all():
            return column.astype(np.int64)
    elif isinstance(column, list) and not {float, np.float64}.isdisjoint(map(type, column)):
        return [
            int(x) if isinstance(x, float) and x.is_integer() and abs(x) < _EXACT_FLOATS else x
            for x in column
        ]
    return column
