"""The first step of a keyed transform: read records, and send each change to where its key is.

Beam charges for every element that crosses a shuffle, so changes travel in messages, except to the
state for each row.
"""

import enum
import pickle
import zlib
from collections.abc import Callable, Iterable, Sequence
from operator import itemgetter
from typing import TypeVar

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import Tuple
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.core import group_keys
from beam_sketches.core.codecs.columns import is_null
from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.core.fields import TEXT
from beam_sketches.core.jit import Ints
from beam_sketches.transforms.change_streams.batches import records_of
from beam_sketches.transforms.change_streams.changes import TIME, Change, FieldColumns, Fields
from beam_sketches.transforms.change_streams.segments import integers
from beam_sketches.transforms.change_streams.updates import View, Viewing
from beam_sketches.transforms.failures import Failures
from beam_sketches.transforms.hints import Element

T = TypeVar("T")

Identity = int | str | bytes
"""A primary key in a form that is hashable, and equal for equal keys."""

MESSAGE = Tuple[int, bytes]
"""The type hint of a shard's number and a message for it."""

FEWEST_IN_BULK, _CHUNK = 16, 512
"""Records are read this many at a time. One that is unusual slows down its chunk."""
_MESSAGE_VERSION = 1
_PRIME = 1_000_003
_MOST_BYTES = 1 << 25
_ASSUMED_BYTES = 1000  # of a record that is not text


class Layout(enum.Enum):
    BATCH = enum.auto()
    PER_ROW = enum.auto()
    SHARDS = enum.auto()


class Adapter:
    """Turns one source's records into changes, which wait here with their keys."""

    def __init__(self) -> None:
        self.keys: list[Identity] = []
        self.changes: list[Fields] = []
        self._earlier: list[list[object]] = [[] for _ in Change._fields]
        """The changes before those in ``changes``."""

    def read(self, element: object, time: int) -> None:
        """Add the record's changes; or raise, and add none."""
        raise NotImplementedError

    def read_usual(self, elements: Sequence[object], times: Sequence[int]) -> bool:
        """Do at less cost what ``read`` would for each, or do nothing and return False."""
        return False

    def side_outputs(self) -> list[TaggedOutput]:
        return []

    def extend(self, keys: Sequence[Identity], columns: FieldColumns) -> None:
        earlier, self.changes = self.changes, []
        self.keys += keys
        for part in (zip(*earlier, strict=True), columns):
            for held, column in zip(self._earlier, part, strict=False):
                held += column

    def take(self) -> tuple[list[Identity], FieldColumns]:
        self.extend((), ())
        taken = self.keys, self._earlier
        self.keys, self._earlier = [], [[] for _ in Change._fields]
        return taken


def required(role: str, found: T) -> T:
    if any(map(is_null, found)) if isinstance(found, tuple) else is_null(found):
        raise InvalidUpdateError(f"the {role} is missing ({brief(found)}); every row needs one")
    return found


def identity(key: object) -> Identity:
    """Raises here, where there are dead letters, what a shuffle would."""
    if isinstance(key, np.generic):
        key = group_keys.portable(key)
    if type(key) is int or type(key) is str:
        return key
    return key_bytes(key)


def key_bytes(key: object) -> bytes:
    return group_keys.to_bytes(group_keys.primary_key(key))


def shards_of(keys: Sequence[Identity], shards: int) -> Ints:
    """Stored state depends on this. The prime spreads ids that come in strides."""
    numbers = integers(keys)
    if numbers.dtype == object:
        numbers = integers([_number(key) % _PRIME for key in keys])
    spread: Ints = numbers % _PRIME * 40_503 % _PRIME % shards
    return spread


def _number(key: Identity) -> int:
    if isinstance(key, int):
        return key
    return zlib.crc32(key.encode(errors="replace") if isinstance(key, str) else key)


def opened(message: bytes) -> tuple[int, Sequence[Identity], FieldColumns]:
    """The number of shards that the message was made for, its keys, and their changes."""
    version, shards, keys, *columns = pickle.loads(message)
    if version != _MESSAGE_VERSION:
        raise newer_release("a record in flight", version)
    return shards, keys, columns


def newer_release(what: str, version: object) -> RuntimeError:
    return RuntimeError(
        f"{what} has the format {brief(version)}, which this release of beam-sketches does not "
        "know; restore the job with the release that wrote it, or a later one"
    )


class _Read(Viewing):
    def __init__(self, view: View, adapter: Adapter, failures: Failures, batched: bool) -> None:
        super().__init__(view)
        self._adapter, self._failures, self._batched = adapter, failures, batched

    def _read_each(self, records: Sequence[object], times: Sequence[int]) -> list[object]:
        """Returns the dead letters."""
        letters: list[object] = []
        for record, time in zip(records, times, strict=True):
            try:
                self._adapter.read(record, time)
            except Exception as error:  # the user's functions can raise anything
                letters.append(_at(self._failures.report(record, error), time))
        return letters

    def _records(self, element: object, letters: list[object]) -> Sequence[object]:
        try:
            return records_of(element) if self._batched else (element,)
        except InvalidUpdateError as error:
            letters.append(self._failures.report(element, error))
            return ()


def _is_constant(column: Sequence[object]) -> bool:
    """Numbers are not compared, since 1, 1.0 and True are equal."""
    first = column[0]
    plain = first is column[-1] and (first is None or type(first) is str)
    return plain and column.count(first) == len(column)


def _at(output: TaggedOutput, time: int) -> TaggedOutput:
    return TaggedOutput(
        output.tag, GlobalWindows.windowed_value(output.value, Timestamp(micros=time))
    )


class ReadEach(_Read):
    """Outputs ``(state key, the fields of a Change)``."""

    def __init__(
        self,
        view: View,
        adapter: Adapter,
        failures: Failures,
        batched: bool,
        state_key: Callable[[Identity, Fields], object],
        label: str,
    ) -> None:
        super().__init__(view, adapter, failures, batched)
        self._state_key, self._label = state_key, label

    def default_label(self) -> str:
        return self._label

    def process(
        self, element: Element, stamp: WindowedValue = beam.DoFn.WindowedValueParam
    ) -> Iterable[Element]:
        adapter, outputs = self._adapter, list[object]()
        for record in self._records(element, outputs):
            adapter.keys, adapter.changes = [], []
            try:
                adapter.read(record, stamp.timestamp_micros)
                pairs = zip(adapter.keys, adapter.changes, strict=True)
                outputs += [(self._state_key(key, change), change) for key, change in pairs]
            except Exception as error:  # the user's functions can raise anything
                outputs.append(self._failures.report(record, error))
        return outputs + adapter.side_outputs()


class ReadMessages(_Read):
    """Outputs ``(shard, message)``, each stamped with the earliest time in it.

    The name of this class is part of its step's, by which Flink finds the shards.
    """

    def __init__(
        self, view: View, adapter: Adapter, failures: Failures, batched: bool, shards: int
    ) -> None:
        super().__init__(view, adapter, failures, batched)
        self._shards = shards

    def start_bundle(self) -> None:
        self._adapter.take()  # a bundle that failed may have left some
        self._unread: list[object] = []
        self._times: list[int] = []
        self._bytes = 0

    def process(
        self, element: Element, stamp: WindowedValue = beam.DoFn.WindowedValueParam
    ) -> Iterable[Element]:
        outputs: list[object] = []
        if self._batched:
            records = self._records(element, outputs)
            self._unread += records
            self._times += [stamp.timestamp_micros] * len(records)
        else:
            self._unread.append(element)
            self._times.append(stamp.timestamp_micros)
        if len(self._unread) >= _CHUNK:
            outputs += self._read()
            if self._bytes >= _MOST_BYTES:
                outputs += self._flush()
        return outputs

    def finish_bundle(self) -> Iterable[object]:
        outputs = self._read() + self._flush()
        super().finish_bundle()
        return outputs

    def _read(self) -> list[object]:
        """Returns the dead letters and the side outputs."""
        adapter, outputs = self._adapter, list[object]()
        for start in range(0, len(self._unread), _CHUNK):
            records, times = (
                self._unread[start : start + _CHUNK],
                self._times[start : start + _CHUNK],
            )
            if len(records) < FEWEST_IN_BULK or not adapter.read_usual(records, times):
                outputs += self._read_each(records, times)
            outputs += (_at(output, max(times)) for output in adapter.side_outputs())
            sample = records[0]
            self._bytes += len(records) * (
                len(sample) if isinstance(sample, TEXT) else _ASSUMED_BYTES
            )
        self._unread, self._times = [], []
        return outputs

    def _flush(self) -> list[object]:
        keys, columns = self._adapter.take()
        self._bytes = 0
        if not keys:
            return []
        shards = shards_of(keys, self._shards).astype(np.uint16)  # which NumPy sorts fastest
        order = np.argsort(shards, kind="stable")
        constant = [_is_constant(column) for column in columns]
        messages: list[object] = []
        for members in np.split(order, np.flatnonzero(np.diff(shards[order])) + 1):
            first, *others = members.tolist()
            pick = itemgetter(first, *others) if others else itemgetter(slice(first, first + 1))
            pairs = zip(columns, constant, strict=True)
            own = [column[: len(members)] if same else pick(column) for column, same in pairs]
            message = pickle.dumps((_MESSAGE_VERSION, self._shards, pick(keys), *own), 5)
            time = Timestamp(micros=min(own[TIME]))
            messages.append(GlobalWindows.windowed_value((int(shards[first]), message), time))
        return messages
