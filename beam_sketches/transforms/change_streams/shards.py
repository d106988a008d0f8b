"""Bring a batch's records together by key, in packed shards: Beam charges for each element."""

import pickle
import zlib
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, TypeVar

import apache_beam as beam
import msgspec
import numpy as np
from apache_beam.pvalue import PCollection
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows, TimestampCombiner
from apache_beam.typehints import Tuple
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core import group_keys
from beam_sketches.core.codecs.columns import is_null
from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, brief
from beam_sketches.transforms.windows import WithWindowing

T = TypeVar("T")

PACKED = Tuple[int, bytes]
Shard = tuple[int, Iterable[bytes]]
"""An element of ``gathered``."""

_SHARDS = 1021  # a prime, since ids often come in strides
_MOST_BYTES = 1 << 24
_ARRAY = b"\xdd"  # in MessagePack, before a length of four bytes

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(ext_hook=lambda _, data: pickle.loads(data)).decode


def is_batch(pcoll: PCollection, transform: str) -> bool:
    """Whether all the records of a key can be had at once."""
    if not isinstance(pcoll.windowing.windowfn, GlobalWindows):
        raise InvalidParameterError(
            f"{transform} would forget each row at the end of its window; apply it before "
            "WindowInto"
        )
    return bool(pcoll.is_bounded and pcoll.windowing.is_default())


def required(role: str, found: T) -> T:
    if any(map(is_null, found)) if isinstance(found, tuple) else is_null(found):
        raise InvalidUpdateError(f"the {role} is missing ({brief(found)}); every row needs one")
    return found


def key_bytes(key: object) -> bytes:
    """Equal for equal keys. Raises here, where there are dead letters, what a shuffle would."""
    return group_keys.to_bytes(group_keys.primary_key(required("key", key)))


class Shards:
    """Holds a bundle's items as MessagePack, which keeps them from the garbage collector too."""

    def __init__(self) -> None:
        self._shards: defaultdict[int, list[bytes]] = defaultdict(list)
        self._bytes = self._earliest = 0

    def add(self, key: object, time: int, item: object, plain: bool = False) -> bool:
        """Whether it is time to ``flush``. A ``plain`` item holds only what JSON and bytes can."""
        if type(key) is not int and isinstance(key, np.generic):
            key = group_keys.portable(key)
        if type(key) is int:
            number = key % _SHARDS
        elif type(key) is str:
            number = zlib.crc32(key.encode(errors="replace")) % _SHARDS
        else:
            key = key_bytes(key)
            number = zlib.crc32(key) % _SHARDS
        try:
            data = _encode((key, item)) if plain else _pickled((key, item))
        except (OverflowError, TypeError, UnicodeError):  # as for an integer of over 64 bits
            data = _pickled((key, item))
        self._shards[number].append(data)
        if time < self._earliest or not self._bytes:
            self._earliest = time
        self._bytes += len(data)
        return self._bytes >= _MOST_BYTES

    def flush(self) -> list[object]:
        shards, time = self._shards, Timestamp(micros=self._earliest)
        self._shards, self._bytes = defaultdict(list), 0
        stamped = GlobalWindows.windowed_value(None, time).with_value
        return [
            stamped((number, b"".join([_ARRAY, len(items).to_bytes(4), *items])))
            for number, items in shards.items()
        ]


def _pickled(value: object) -> bytes:
    return _encode(msgspec.msgpack.Ext(0, pickle.dumps(value, 5)))


def gathered(packed: PCollection) -> PCollection:
    """A group has its earliest row's timestamp, or its updates would be behind the watermark."""
    earliest = Windowing(GlobalWindows(), timestamp_combiner=TimestampCombiner.OUTPUT_AT_EARLIEST)
    groups = packed | "Earliest" >> WithWindowing(earliest) | "ByShard" >> beam.GroupByKey()
    return groups | "Restore" >> WithWindowing(packed.windowing)


def by_key(shard: Shard) -> Iterator[list[Any]]:
    """The items of each key in a shard. A plain one's tuples are lists."""
    groups: defaultdict[Hashable, list[Any]] = defaultdict(list)
    for data in shard[1]:
        for key, item in _decode(data):
            groups[key].append(item)
    return iter(groups.values())
