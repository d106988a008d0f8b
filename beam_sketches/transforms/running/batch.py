"""The steps of a batch. All of a key's intervals come at once and in no order, so they are sorted.

A stream's steps would be quadratic here: the whole input would be pending, and each snapshot would
read all of it that is left.
"""

import functools
import itertools
import tempfile
from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.totals import total_for
from beam_sketches.transforms.folding.adding import AddUp
from beam_sketches.transforms.folding.holding import Parts
from beam_sketches.transforms.hints import Element
from beam_sketches.transforms.key_hints import HintedKeys
from beam_sketches.transforms.running.initial import Extreme, InitialPartials
from beam_sketches.transforms.running.packing import Packer
from beam_sketches.transforms.running.schedule import (
    BEGINNING,
    END_OF_TIME,
    Arrival,
    Schedule,
    wall_clock,
)
from beam_sketches.transforms.running.stream import unwindow

Slotted = tuple[tuple[bytes, int], bytes]
"""A key and the time of a snapshot, and a partial that this snapshot is the first to hold."""

_Dated = tuple[bytes, tuple[int, bytes]]
"""A key, and a partial with the time of its first snapshot."""

IN_MEMORY_BYTES = 4 << 20
"""A key's partials wait in a temporary file if they are larger than this."""


class ToSlots:
    def __init__(self, keys: HintedKeys, schedule: Schedule) -> None:
        self._keys, self._schedule = keys, schedule

    def __call__(self, parts: Parts[bytes]) -> Iterator[tuple[Slotted, int]]:
        for key, time, partial in zip(parts.keys, parts.latest, parts.partials, strict=True):
            yield ((self._keys.to_bytes(key), self._schedule.after(time)), partial), time


def snapshots(
    partials: PCollection,
    initial: InitialPartials | None,
    packer: Packer,
    schedule: Schedule,
    fanout: int,
) -> PCollection:
    dated = (
        partials
        | "AddUp" >> AddUp(fanout, packer.template)
        | "ByKey" >> beam.FlatMap(_by_key, packer).with_output_types(_Dated)
    )
    floor: object = ()
    if initial is not None:
        # Snapshots come after the initial sketches, or after the job's start if that is sooner.
        not_after_now = beam.Map(_not_after_now).with_output_types(int)
        floor = beam.pvalue.AsList(initial.latest | "NotAfterNow" >> not_after_now)
        first = (
            dated
            | "Times" >> beam.MapTuple(lambda _, part: part[0]).with_output_types(int)
            | "First" >> beam.ParDo(Extreme(min)).with_output_types(int)
        )
        at_first = beam.Map(_at_first, beam.pvalue.AsList(first), floor)
        placed = initial.partials | "AtFirst" >> at_first.with_output_types(_Dated)
        placed |= "UnwindowSeeds" >> unwindow()
        dated = (dated, placed) | "WithInitial" >> beam.Flatten()
    in_order = beam.FlatMap(replay, packer, schedule, floor)
    return dated | "Group" >> beam.GroupByKey() | "Snapshots" >> in_order


def _by_key(group: tuple[tuple[bytes, int], Iterable[bytes]], packer: Packer) -> list[_Dated]:
    (key, time), partials = group
    return [(key, (time, partial)) for partial in total_for(packer.template, partials).partials()]


def _not_after_now(time: int) -> int:
    return min(time, wall_clock())


def _at_first(initial: tuple[bytes, bytes], first: list[int], floor: list[int]) -> _Dated:
    """Date an initial sketch at the job's first snapshot.

    A job with no events has that just after ``floor``, or with no floor at the end of time.
    """
    return initial[0], (min(first or floor, default=END_OF_TIME), initial[1])


def _read(file: IO[bytes], ends: Sequence[int], place: int) -> bytes:
    file.seek(ends[place])
    return file.read(ends[place + 1] - ends[place])


def replay(
    group: tuple[bytes, Iterable[tuple[int, bytes]]],
    packer: Packer,
    schedule: Schedule,
    floor: Iterable[int],
) -> Iterator[Element]:
    """One key's snapshots. All are later than every time in ``floor``."""
    since = schedule.after(max(floor, default=BEGINNING))
    (key, parts), total = group, total_for(packer.template)
    times, ends = array("q"), array("q", [0])
    with tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES) as file:
        for time, partial in parts:
            times.append(max(time, since))
            ends.append(ends[-1] + file.write(partial))
        read = functools.partial(_read, file, ends)
        order = np.argsort(np.frombuffer(times, np.int64))
        arrivals: Iterator[Arrival] = (
            (time, map(read, places))
            for time, places in itertools.groupby(order, times.__getitem__)
        )
        for time in schedule.replay(total, None, arrivals, since, times[order[-1]]):
            yield TimestampedValue((key, total.sketches()), Timestamp(micros=time))
