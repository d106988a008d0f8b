"""A stream with its state in shards.

A shard's state is a small head, and a bag of segments to which each message appends one. Workers
keep the Table that these add up to, so the bag is read only by a worker that lacks it. The head has
a token that every write replaces. A table in memory is used only if it has the stored token, so one
that a failed bundle changed, or that another worker has moved on from, is read again.
"""

import dataclasses
import json
import secrets
import threading
import time
from collections import OrderedDict
from collections.abc import Iterable

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.userstate import BagRuntimeState, BaseTimer, ReadModifyWriteRuntimeState
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.transforms.change_streams import clocks
from beam_sketches.transforms.change_streams.history import Rules
from beam_sketches.transforms.change_streams.routing import newer_release, opened
from beam_sketches.transforms.change_streams.signing import Signing
from beam_sketches.transforms.change_streams.table import ShardTable
from beam_sketches.transforms.failures import Failures, counter
from beam_sketches.transforms.hints import Element

_VERSION = 1
_GROWTH, _SLACK = 0.8, 4096
"""Segments are compacted when those appended exceed this share of the others, and so many bytes."""
_IDLE_SECONDS = 600

_BYTES = beam.coders.BytesCoder()
_HEAD = beam.DoFn.StateParam(userstate.ReadModifyWriteStateSpec("head", _BYTES))
_SEGMENTS = beam.DoFn.StateParam(userstate.BagStateSpec("segments", _BYTES))
_SETTLE = userstate.TimerSpec("settle", userstate.TimeDomain.WATERMARK)
_TIMER = beam.DoFn.TimerParam(_SETTLE)


@dataclasses.dataclass(slots=True)
class _Head:
    """Stored as a JSON list, after the version."""

    shards: int
    name: str
    """Random, and the same for the shard's whole life."""
    token: str = ""
    passed: int = clocks.BEGINNING
    alarm: int = clocks.NEVER
    compacted: int = 0
    appended: int = 0
    """The bytes of the segments that the last compaction wrote, and of those since."""


class _Cache:
    """The tables of a process. One is taken out while in use, so no two threads share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._tables: OrderedDict[str, tuple[str, float, ShardTable]] = OrderedDict()

    def take(self, head: _Head) -> ShardTable | None:
        with self._lock:
            token, _, table = self._tables.pop(head.name, (None, 0, None))
        return table if token == head.token else None

    def put(self, head: _Head, table: ShardTable) -> None:
        now = time.monotonic()
        with self._lock:
            self._tables[head.name] = head.token, now, table
            while next(iter(self._tables.values()))[1] < now - _IDLE_SECONDS:
                self._tables.popitem(last=False)  # its shard has probably moved to another worker


_cache = _Cache()


class SignShard(Signing):
    """The name of this class is part of its step's, by which Dataflow finds the shards."""

    def __init__(self, rules: Rules, failures: Failures, shards: int) -> None:
        super().__init__(rules, failures)
        self._shards = shards

    def process(
        self,
        element: tuple[int, bytes],
        now: Timestamp = beam.DoFn.TimestampParam,
        stored: ReadModifyWriteRuntimeState = _HEAD,
        segments: BagRuntimeState = _SEGMENTS,
        timer: BaseTimer = _TIMER,
    ) -> Iterable[Element]:
        shards, keys, columns = opened(element[1])
        self._check_shards(shards)
        head, table = self._open(stored, segments)
        table.add(keys, columns)
        outputs = self._outputs(table.moves, table.failures, now.micros)
        head.alarm = clocks.advance(timer, head.alarm, table.due())
        self._close(head, table, stored, segments, compact=False)
        return outputs

    @userstate.on_timer(_SETTLE)  # type: ignore[untyped-decorator]
    def settle(
        self,
        now: Timestamp = beam.DoFn.TimestampParam,
        stored: ReadModifyWriteRuntimeState = _HEAD,
        segments: BagRuntimeState = _SEGMENTS,
        timer: BaseTimer = _TIMER,
    ) -> Iterable[object]:
        head, table = self._open(stored, segments)
        # To save timers, also end the rows that expire soon. A renewal that comes corrects that.
        ahead = (self._rules.expire_after or 0) // 16
        table.settle(now.micros, clocks.expiry_limit(now.micros + ahead, table.latest))
        outputs = self._outputs(table.moves, table.failures)
        head.alarm = clocks.set_again(timer, now.micros, table.due())
        self._close(head, table, stored, segments, compact=table.is_mostly_waste())
        return outputs

    def _open(
        self, stored: ReadModifyWriteRuntimeState, segments: BagRuntimeState
    ) -> tuple[_Head, ShardTable]:
        if not (data := stored.read()):
            return _Head(self._shards, secrets.token_hex(8)), ShardTable(self._rules)
        version, *fields = json.loads(data)
        if version != _VERSION:
            raise newer_release("the state of a shard", version)
        head = _Head(*fields)
        self._check_shards(head.shards)
        table = _cache.take(head)
        if table is None or not table.adopt(self._rules):
            counter("shard_reads").inc()
            table = ShardTable(self._rules, segments.read(), head.passed)
        return head, table

    def _close(
        self,
        head: _Head,
        table: ShardTable,
        stored: ReadModifyWriteRuntimeState,
        segments: BagRuntimeState,
        compact: bool,
    ) -> None:
        if compact or head.appended > _GROWTH * head.compacted + _SLACK:
            segments.clear()
            head.compacted = head.appended = 0
            for compacted in table.compact():
                segments.add(compacted)
                head.compacted += len(compacted)
        elif (segment := table.new_segment()) is not None:
            segments.add(segment)
            head.appended += len(segment)
        head.token, head.passed = secrets.token_hex(8), table.passed
        stored.write(json.dumps([_VERSION, *(getattr(head, x) for x in head.__slots__)]).encode())
        table.begin()
        _cache.put(head, table)

    def _check_shards(self, shards: int) -> None:
        if shards != self._shards:
            raise InvalidParameterError(
                f"the state, or a record in flight, is of a job with {shards} shards, and this one "
                f"has {self._shards}. Update the job with_shards({shards}), and map no step names"
            )
