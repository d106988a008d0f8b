"""Columns of changes, and the bytes in which a shard stores them."""

import array
import pickle
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""Of Python objects, of float64, or of integers or flags, which are all stored as int64."""

ArraysByName = dict[str, Array]


def objects(values: Sequence[object]) -> Array:
    return np.fromiter(values, object, len(values))


def integers(values: Sequence[Any]) -> Array:
    try:
        return np.frombuffer(array.array("q", values), np.int64)
    except (OverflowError, TypeError):
        return objects(values)


def typed(values: Sequence[Any]) -> Array:
    """The most compact array from which ``tolist`` gives the same values, of the same types."""
    types = set(map(type, values))
    if types == {int}:
        return integers(values)
    if types == {float}:
        return np.frombuffer(array.array("d", values), np.float64)
    return objects(values)


def to_bytes(replaced: Sequence[object], columns: ArraysByName) -> bytes:
    """A segment: keys whose earlier changes are void, and then some changes.

    Neighbouring positions and times are close, so integers are stored as differences. Numbers are
    split into their first bytes, their second bytes and so on, most of which are then alike.
    """
    lists, numbers = {}, defaultdict(list)
    for name, column in columns.items():
        if column.dtype == object:
            lists[name] = column.tolist()
        else:  # columns of one type and length are encoded together, in fewer calls
            numbers["f" if column.dtype == np.float64 else "i", len(column)].append(name)
    blocks = []
    for (kind, length), names in numbers.items():
        block = np.array([columns[name] for name in names], f"<{kind}8")
        if kind == "i":
            block[:, 1:] -= block[:, :-1].copy()
            block[:] = (block << 1) ^ (block >> 63)  # small differences of either sign are small
        planes = block.view(np.uint8).reshape(len(names), length, 8).transpose(0, 2, 1)
        blocks.append((kind, length, names, planes.tobytes()))
    data = pickle.dumps((list(replaced), lists, blocks), 5)
    return len(data).to_bytes(8, "little") + bytes(pa.compress(data, "zstd", asbytes=True))


def from_bytes(segment: bytes) -> tuple[list[Any], ArraysByName]:
    size = int.from_bytes(segment[:8], "little")
    replaced, lists, blocks = pickle.loads(pa.decompress(segment[8:], size, "zstd", asbytes=True))
    columns = {name: objects(values) for name, values in lists.items()}
    for kind, length, names, data in blocks:
        planes = np.frombuffer(data, np.uint8).reshape(len(names), 8, length)
        block = planes.transpose(0, 2, 1).copy().view(f"<{kind}8").reshape(len(names), length)
        if kind == "i":
            halves = (block.astype(np.uint64) >> np.uint64(1)).astype(np.int64)
            block = np.cumsum(halves ^ -(block & 1), axis=1, dtype=np.int64)
        columns.update(zip(names, block.astype(f"={kind}8"), strict=True))
    return replaced, columns
