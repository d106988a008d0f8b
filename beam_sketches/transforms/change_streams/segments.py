"""Columns of changes, and the bytes in which a shard stores them."""

import array
import pickle
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""Of int64, of float64, or of Python objects."""

Columns = dict[str, Array]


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


def to_bytes(replaced: Sequence[object], columns: Columns) -> bytes:
    """A segment: keys whose earlier changes are void, and then some changes.

    Neighbouring positions and times are close, so integers are stored as differences. Numbers are
    split into their first bytes, their second bytes and so on, most of which are then alike.
    """
    stored: dict[str, object] = {}
    for name, column in columns.items():
        if column.dtype == object:
            stored[name] = column.tolist()
            continue
        if column.dtype == np.int64:
            steps = column.copy()
            steps[1:] -= column[:-1]
            kind, column = "i", (steps << 1) ^ (steps >> 63)
        else:
            kind = "f"
        little_endian = column.astype(f"<{kind}8", copy=False)
        stored[name] = kind, little_endian.view(np.uint8).reshape(-1, 8).T.tobytes()
    data = pickle.dumps((list(replaced), stored), 5)
    return len(data).to_bytes(8, "little") + bytes(pa.Codec("zstd", 1).compress(data, asbytes=True))


def from_bytes(segment: bytes) -> tuple[list[Any], Columns]:
    size = int.from_bytes(segment[:8], "little")
    replaced, stored = pickle.loads(pa.decompress(segment[8:], size, "zstd", asbytes=True))
    return replaced, {name: _column(x) for name, x in stored.items()}


def _column(stored: list[object] | tuple[str, bytes]) -> Array:
    if isinstance(stored, list):
        return objects(stored)
    kind, planes = stored
    column = np.frombuffer(planes, np.uint8).reshape(8, -1).T.copy().view(f"<{kind}8").ravel()
    if kind == "f":
        return column.astype(np.float64)
    halves = (column.astype(np.uint64) >> np.uint64(1)).astype(np.int64)
    return np.cumsum(halves ^ -(column & 1), dtype=np.int64)
