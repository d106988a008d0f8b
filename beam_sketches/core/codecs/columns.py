"""Reduce the containers that users pass to three: a list, a NumPy array or an Arrow array.

pyarrow and pandas are looked up, not imported: whoever holds one of their objects has done that.
"""

import sys
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from beam_sketches.core.errors import InvalidUpdateError, brief

Column = Any
"""A list, a one-dimensional NumPy array in native byte order, or one Arrow array."""


def is_instance(value: object, module: str, *names: str) -> bool:
    """``isinstance`` against classes of a module that may not be loaded."""
    loaded = sys.modules.get(module)
    return isinstance(value, tuple(getattr(loaded, name, ()) for name in names))


def is_arrow(column: Column) -> bool:
    return is_instance(column, "pyarrow", "Array")


def pieces(values: Any, role: str, size: int) -> Iterator[Column]:
    """Cut ``values`` into columns of ``size`` entries, the last one shorter. None is empty."""
    whole = _sliceable(values, role)
    if isinstance(whole, Iterator):
        while piece := list(islice(whole, size)):
            yield piece
    else:
        for start in range(0, len(whole), size):
            yield plain(whole if len(whole) <= size else whole[start : start + size])


def _sliceable(values: Any, role: str) -> Any:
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
    if is_instance(values, "pyarrow", "Array", "ChunkedArray", "Table", "RecordBatch"):
        return values
    if is_instance(values, "pandas", "Series", "Index", "DataFrame"):
        return _from_pandas(values)
    if not isinstance(values, Iterable):
        raise InvalidUpdateError(
            f"{role} must be a collection, not {brief(values)}; put it in a list, or call update()"
        )
    return iter(values)


def _from_pandas(values: Any) -> Any:
    if values.ndim == 2:
        return values.itertuples(index=False, name=None)
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy()
    import pyarrow as pa

    try:
        return pa.array(values.array)
    except (pa.ArrowException, TypeError):  # an extension type that Arrow lacks
        return iter(values)


def plain(column: Any) -> Column:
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


def _plain_arrow(column: Any) -> Column:
    import pyarrow as pa

    if isinstance(column, pa.Table | pa.RecordBatch):
        column = column.to_struct_array()
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if column.null_count == 0 and (
        pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    ):
        return column.to_numpy()
    return column


def to_list(column: Column) -> list[Any]:
    """The entries as objects that the codecs can check one at a time."""
    if isinstance(column, list):
        return column
    if isinstance(column, np.ndarray):
        return list(column) if column.dtype.kind in "Mm" else column.tolist()
    import pyarrow as pa

    if pa.types.is_struct(column.type):
        fields = (to_list(plain(field)) for field in column.flatten())
        return list(zip(*fields, strict=True))
    try:
        return list(column.to_pylist())
    except (OverflowError, ValueError):  # a time that Python cannot hold: let the codec name it
        return list(column.to_numpy(zero_copy_only=False))
