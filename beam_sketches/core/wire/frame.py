"""The frame around a stored sketch. docs/format.md specifies it."""

import os
from typing import Any, BinaryIO, TypeAlias

import mmh3
import msgpack
import numpy as np

from beam_sketches.core import field
from beam_sketches.core.codecs.weights import INT64_MAX, INT64_MIN
from beam_sketches.core.counters import Counters, Log
from beam_sketches.core.errors import (
    CorruptSketchError,
    InvalidParameterError,
    brief,
    naming_lack_of_memory,
)
from beam_sketches.core.scheme import AnyScheme
from beam_sketches.core.wire import packing

VERSION = 1

Unpacked: TypeAlias = Any
"""What msgpack read, before its shape is checked."""

# One msgpack array: the magic, the version, the header, the body and the checksum.
_MAGIC: bytes = b"\x95" + msgpack.packb("beam-sketches")
_CHECKSUM_TAG = b"\xc4\x08"
_CHECKSUM_SIZE = len(_CHECKSUM_TAG) + 8

_COUNTERS, _LOG = 0, 1
_DENSE = 4  # if more than one counter in so many is in use, they go straight into a table

_LONGEST_FILE = (1 << 32) + (1 << 26)  # the longest string of bytes in msgpack, and a header


def header(kind: str, scheme: AnyScheme, named: bool) -> bytes:
    """The names of the fields would be most of a small sketch in a shuffle, so may be left out."""
    fields = dict(sorted(scheme.fields.items()))
    return bytes(msgpack.packb([kind, fields if named else list(fields.values())]))


def is_short(log: Log, scheme: AnyScheme) -> bool:
    """Whether the updates travel as they are: at most a quarter of the table's memory."""
    return bool(log.nbytes <= 2 * scheme.least_extent)


def write(head: bytes, counters: Counters, *, canonical: bool) -> bytes:
    """Frame the counters; or unless ``canonical``, their updates if those are few or shorter."""
    log = None if canonical else counters.log()
    bodies = [] if log is None else [msgpack.packb([_LOG, *log])]
    if log is None or not is_short(log, counters.scheme):
        entries = packing.pack_entries(counters.entries())
        bodies.append(msgpack.packb([_COUNTERS, counters.total, *entries]))
    return _framed(head, min(bodies, key=len))


def write_log(head: bytes, log: Log) -> bytes:
    """Frame the updates as they are, however many."""
    return _framed(head, msgpack.packb([_LOG, *log]))


def before_body(head: bytes) -> bytes:
    """How every frame with this header starts."""
    return b"".join([_MAGIC, bytes([VERSION]), head])


def _framed(head: bytes, body: bytes) -> bytes:
    content = before_body(head) + body
    return content + _checksum(content)


def read(data: bytes) -> tuple[bytes, object]:
    """Check the frame and return its packed header and its body."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InvalidParameterError(f"a stored sketch is bytes, not {type(data).__name__}")
    data = bytes(data)
    _check_start(data)
    content = memoryview(data)[:-_CHECKSUM_SIZE]
    if _checksum(content) != data[-_CHECKSUM_SIZE:]:
        raise CorruptSketchError("the sketch is damaged or cut short: its checksum does not match")
    try:
        _, _, head, body, _ = msgpack.unpackb(data, max_array_len=256, max_map_len=256)
        return msgpack.packb(head), body
    except (ValueError, TypeError, RecursionError, msgpack.UnpackException) as error:
        raise CorruptSketchError("the sketch's frame is malformed") from error


def starts_as_a_sketch(file: BinaryIO) -> bool:
    return file.read(len(_MAGIC)) == _MAGIC


@naming_lack_of_memory
def read_file(file: BinaryIO) -> bytes:
    """All of a file, unless its start or its length shows that it is no sketch."""
    _check_start(file.read(len(_MAGIC) + 1))
    file.seek(0, os.SEEK_END)
    if (size := file.tell()) > _LONGEST_FILE:
        raise CorruptSketchError(f"not a stored sketch: none is {size:,} bytes long")
    file.seek(0)
    return file.read()


def _check_start(data: bytes) -> None:
    if not data.startswith(_MAGIC) or len(data) == len(_MAGIC):
        raise CorruptSketchError("not a stored sketch, or only the first few bytes of one")
    if (version := data[len(_MAGIC)]) != VERSION:
        raise CorruptSketchError(
            f"the sketch has format version {version}, and this release reads version {VERSION}; "
            "if it is not damaged, upgrade beam-sketches"
        )


def parse_header(head: bytes) -> tuple[str, dict[str, Unpacked] | list[Unpacked]]:
    match msgpack.unpackb(head):
        case [str(kind), dict(fields) | list(fields)]:
            return kind, fields
        case other:
            raise CorruptSketchError(f"the sketch's header is malformed: {brief(other)}")


def parse_body(scheme: AnyScheme, body: object) -> Counters:
    try:
        match body:
            case [int(form), int(total), int(count), bytes(data)] if form == _COUNTERS:
                return _from_counters(scheme, total, count, data)
            case [int(form), bytes(data), bytes(lengths), bytes(weights)] if form == _LOG:
                return _from_log(scheme, Log(data, lengths, weights))
        raise ValueError("unknown form")
    except ValueError as error:
        raise CorruptSketchError(f"the sketch's body is malformed: {error}") from error


def _from_counters(scheme: AnyScheme, total: int, count: int, data: bytes) -> Counters:
    entries = packing.unpack(count, data, scheme.size)
    integers = np.searchsorted(entries.positions, scheme.integers)
    modulus = scheme.characteristic or field.PRIME
    if int(entries.values[integers:].view(np.uint64).max(initial=0)) >= modulus:
        raise ValueError("a residue is out of range")
    if not INT64_MIN <= total <= INT64_MAX:
        raise ValueError("the total is out of range")
    if scheme.least_extent == scheme.integers == scheme.size < _DENSE * count:
        counters = Counters(scheme)
        counters.table, counters.total = np.zeros(scheme.size, dtype=np.int64), total
        counters.bound = max(int(packing.scatter(counters.table, *entries)), abs(total))
        return counters
    values = entries.values[:integers]
    bound = max(int(values.max(initial=0)), -int(values.min(initial=0)))
    return Counters.of(scheme, entries, total, bound)


def _from_log(scheme: AnyScheme, log: Log) -> Counters:
    weights = np.frombuffer(log.weights, dtype=np.int64).tolist()
    bound = 0 if scheme.characteristic else sum(map(abs, weights))
    if len(scheme.codec.unpack(log.data, log.lengths)) != len(weights) or bound > INT64_MAX:
        raise ValueError("the weights do not match the updates")
    return Counters.of(scheme, log, sum(weights), bound)


def _checksum(content: bytes | memoryview) -> bytes:
    return _CHECKSUM_TAG + mmh3.mmh3_x64_128_digest(content, 0)[:8]
