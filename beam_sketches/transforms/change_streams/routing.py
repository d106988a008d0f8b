"""The first step of a keyed transform: read records, and send each change to where its key is.

Beam charges for every element that crosses a shuffle, so changes travel in parcels, except to the
state for each row.
"""

import enum
import pickle
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import Tuple
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.core import group_keys
from beam_sketches.core.codecs.columns import is_null
from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.core.fields import TEXT
from beam_sketches.transforms.change_streams.batches import records_of
from beam_sketches.transforms.change_streams.changes import TIME, Fields
from beam_sketches.transforms.change_streams.updates import View, Viewing
from beam_sketches.transforms.failures import Failures
from beam_sketches.transforms.hints import Element

T = TypeVar("T")

Identity = int | str | bytes
"""A primary key in a form that is hashable, and equal for equal keys."""

PARCEL = Tuple[int, bytes]
"""The type hint of a shard's number and a parcel for it."""

_PARCEL_VERSION = 1
_MOST_BYTES = 1 << 25
_ASSUMED_BYTES = 1000  # of a record that is not text


class Layout(enum.Enum):
    BATCH = enum.auto()
    PER_ROW = enum.auto()
    SHARDS = enum.auto()


class Adapter:
    """Turns one source's records into changes, which wait in two lists of equal length."""

    def __init__(self) -> None:
        self.keys: list[Identity] = []
        self.changes: list[Fields] = []

    def read(self, element: object, time: int) -> None:
        """Add the record's changes; or raise, and add none."""
        raise NotImplementedError

    def side_outputs(self) -> list[object]:
        return []

    def take(self) -> tuple[list[Identity], list[Fields]]:
        taken, self.keys, self.changes = (self.keys, self.changes), [], []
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


def shard_of(key: Identity, shards: int) -> int:
    """Stored state depends on this. The prime spreads ids that come in strides."""
    if isinstance(key, int):
        return key * 40_503 % 1_000_003 % shards
    return zlib.crc32(key.encode(errors="replace") if isinstance(key, str) else key) % shards


def opened(parcel: bytes) -> tuple[int, list[Identity], list[Fields]]:
    """The number of shards that the parcel was made for, its keys, and their changes."""
    version, shards, keys, changes = pickle.loads(parcel)
    if version != _PARCEL_VERSION:
        raise newer_release("a record in flight", version)
    return shards, keys, changes


def newer_release(what: str, version: object) -> RuntimeError:
    return RuntimeError(
        f"{what} has the format {brief(version)}, which this release of beam-sketches does not "
        "know; restore the job with the release that wrote it, or a later one"
    )


class _Read(Viewing):
    def __init__(self, view: View, adapter: Adapter, failures: Failures, batched: bool) -> None:
        super().__init__(view)
        self._adapter, self._failures, self._batched = adapter, failures, batched

    def start_bundle(self) -> None:
        self._adapter.take()  # a bundle that failed may have left some
        self._bytes = 0

    def _read(self, element: object, time: int) -> list[object]:
        """Returns the dead letters and the side outputs."""
        try:
            records: Sequence[object] = records_of(element) if self._batched else (element,)
        except InvalidUpdateError as error:
            return [self._failures.report(element, error)]
        read, outputs = self._adapter.read, self._adapter.side_outputs
        letters: list[object] = []
        for record in records:
            try:
                read(record, time)
            except Exception as error:  # the user's functions can raise anything
                letters.append(self._failures.report(record, error))
        if records:
            sample = records[0]
            self._bytes += len(records) * (
                len(sample) if isinstance(sample, TEXT) else _ASSUMED_BYTES
            )
        return letters + outputs()


class ReadEach(_Read):
    """Outputs ``(state key, the fields of a Change)``."""

    def __init__(
        self,
        view: View,
        adapter: Adapter,
        failures: Failures,
        batched: bool,
        state_key: Callable[[Identity, Fields], object],
    ) -> None:
        super().__init__(view, adapter, failures, batched)
        self._state_key = state_key

    def process(
        self, element: Element, stamp: WindowedValue = beam.DoFn.WindowedValueParam
    ) -> Iterable[Element]:
        outputs = self._read(element, stamp.timestamp_micros)
        for key, change in zip(*self._adapter.take(), strict=True):
            try:
                outputs.append((self._state_key(key, change), change))
            except UnicodeError as error:  # a key with half of a surrogate pair
                outputs.append(self._failures.report(element, error))
        return outputs


class ReadParcels(_Read):
    """Outputs ``(shard, parcel)``, each stamped with the earliest time in it."""

    def __init__(
        self, view: View, adapter: Adapter, failures: Failures, batched: bool, shards: int
    ) -> None:
        super().__init__(view, adapter, failures, batched)
        self._shards = shards

    def process(
        self, element: Element, stamp: WindowedValue = beam.DoFn.WindowedValueParam
    ) -> Iterable[Element]:
        outputs = self._read(element, stamp.timestamp_micros)
        return outputs if self._bytes < _MOST_BYTES else outputs + self._flush()

    def finish_bundle(self) -> Iterable[object]:
        super().finish_bundle()
        return self._flush()

    def _flush(self) -> list[object]:
        keys, changes = self._adapter.take()
        count, self._bytes = self._shards, 0
        members: defaultdict[int, list[int]] = defaultdict(list)
        for index, key in enumerate(keys):
            members[shard_of(key, count)].append(index)
        parcels: list[object] = []
        for shard, indexes in members.items():
            own = [changes[index] for index in indexes]
            parcel = _PARCEL_VERSION, count, [keys[index] for index in indexes], own
            time = Timestamp(micros=min([change[TIME] for change in own]))
            parcels.append(GlobalWindows.windowed_value((shard, pickle.dumps(parcel, 5)), time))
        return parcels
