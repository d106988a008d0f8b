"""A *block* is the partials of many keys as one value, so that it takes one call to keep them.

Runners keep blocks in their state, so every release must read this form: a msgpack array of the
version, ``templates_to_bytes``, and the arrays of keys, times and partials.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import mmh3
import msgpack

from beam_sketches.core.errors import CorruptSketchError
from beam_sketches.core.totals import Templates, templates_from_bytes, templates_to_bytes

BlockEntry = tuple[bytes, int, bytes]
"""A key as ``group_keys.to_bytes`` gives it, a time in microseconds, and a partial."""

_VERSION = 1

_template = functools.lru_cache(maxsize=64)(templates_from_bytes)


class PartialBlock(NamedTuple):
    template: Templates
    """The one that the partials were made for, which an updated job may no longer have.

    Blocks share it, so it must not be changed.
    """

    keys: list[bytes]
    times: list[int]
    partials: list[bytes]

    @classmethod
    def of(cls, template: Templates, entries: Iterable[BlockEntry]) -> "PartialBlock":
        rows = list(entries)
        return cls(template, [x[0] for x in rows], [x[1] for x in rows], [x[2] for x in rows])

    def entries(self) -> Iterator[BlockEntry]:
        return zip(self.keys, self.times, self.partials, strict=True)

    def to_bytes(self) -> bytes:
        return bytes(msgpack.packb([_VERSION, templates_to_bytes(self.template), *self[1:]]))

    @classmethod
    def from_bytes(cls, data: bytes) -> "PartialBlock":
        try:
            version, *fields = msgpack.unpackb(data)
        except (ValueError, TypeError, msgpack.UnpackException) as error:
            raise CorruptSketchError("a block of partial sketches is damaged") from error
        if version != _VERSION:
            raise CorruptSketchError(
                f"the job's state has version {version}, and this release reads version "
                f"{_VERSION}; upgrade beam-sketches"
            )
        return cls(_template(fields[0]), *fields[1:])


def block_header(template: Templates) -> bytes:
    """What the bytes of every block for this template start with, and those of no other."""
    return PartialBlock.of(template, []).to_bytes().removesuffix(3 * msgpack.packb([]))


def shard_of(key: bytes, shards: int) -> int:
    """The same in every process and release."""
    return mmh3.hash(key, signed=False) % shards
