"""Jobs on Flink over a stream of inserts and deletes: ours, and their peers in plain Beam."""

import random
import struct
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.window import FixedWindows

from beam_sketches import SparseSketch
from beam_sketches.transforms import Quantiles, RunningSketch
from benchmarks.flink_rig import Cost, Rig, mark

EVERY = 4
KEYS = 1000
BURST = 200 * KEYS
EVENT = "<iqb"
LAST = struct.pack(EVENT, 0, 0, 0)

Build = Callable[[beam.PCollection, Path], object]
_UPDATES = beam.DoFn.StateParam(
    userstate.BagStateSpec("updates", beam.coders.FastPrimitivesCoder())
)
_SNAPSHOT = userstate.TimerSpec("snapshot", TimeDomain.WATERMARK)
_TIMER = beam.DoFn.TimerParam(_SNAPSHOT)


def burst(count: int, rng: random.Random) -> list[bytes]:
    """``(key, item, weight)``. Items come and go, and each key is left with about 20."""
    events: list[tuple[int, int, int, int]] = []
    while len(events) < count:
        key, item = rng.randrange(KEYS), rng.randrange(1 << 40)
        events.append((len(events), key, item, 1))
        if rng.random() > 0.18:
            events.append((len(events) + rng.randrange(20 * KEYS), key, item, -1))
    return [struct.pack(EVENT, *event[1:]) for event in sorted(events)[:count]]


def nothing(messages: beam.PCollection, marks: Path) -> object:
    def look(message: bytes) -> None:
        if message == LAST:
            (marks / str(time.time())).touch()

    return messages | beam.Map(look)


def running_globally(messages: beam.PCollection, marks: Path) -> object:
    running = RunningSketch.Globally(SparseSketch(), every=EVERY, idle_snapshots=0, weighted=True)
    return (
        messages | beam.Map(lambda x: struct.unpack(EVENT, x)[1:]) | running | beam.Map(mark, marks)
    )


def running_per_key(messages: beam.PCollection, marks: Path) -> object:
    running = RunningSketch.PerKey(
        SparseSketch(100), every=EVERY, idle_snapshots=0, weighted=True, query=SparseSketch.recover
    )
    return messages | beam.Map(_keyed) | running | beam.Map(mark, marks)


def exact_per_key(messages: beam.PCollection, marks: Path) -> object:
    return messages | beam.Map(_keyed) | beam.ParDo(ExactState()) | beam.Map(mark, marks)


def windowed_quantiles(messages: beam.PCollection, marks: Path) -> object:
    quantiles = Quantiles.Globally([0.5, 0.99], value_type=int, window=FixedWindows(EVERY))
    return (
        messages
        | beam.Map(lambda x: struct.unpack(EVENT, x)[1])
        | quantiles
        | beam.Map(mark, marks)
    )


def windowed_sort(messages: beam.PCollection, marks: Path) -> object:
    def quantiles(key: int, values: Any) -> list[int]:
        ordered = sorted(values)
        return [ordered[int(q * len(ordered))] for q in (0.5, 0.99)]

    return (
        messages
        | beam.Map(lambda x: (0, struct.unpack(EVENT, x)[1])).with_output_types(tuple[int, int])
        | beam.WindowInto(FixedWindows(EVERY))
        | beam.GroupByKey()
        | beam.MapTuple(quantiles)
        | beam.Map(mark, marks)
    )


def _keyed(message: bytes) -> tuple[int, tuple[int, int]]:
    key, item, weight = struct.unpack(EVENT, message)
    return key, (item, weight)


class ExactState(beam.DoFn):
    """The cheapest exact state: an event is appended unread, and a timer nets the key's events."""

    def process(
        self,
        element: tuple[int, tuple[int, int]],
        at: Any = beam.DoFn.TimestampParam,
        updates: Any = _UPDATES,
        timer: Any = _TIMER,
    ) -> None:
        updates.add(element[1])
        timer.set((at.micros // (EVERY * 10**6) + 1) * EVERY)

    @userstate.on_timer(_SNAPSHOT)  # type: ignore[untyped-decorator]
    def snapshot(self, key: Any = beam.DoFn.KeyParam, updates: Any = _UPDATES) -> Iterator[Any]:
        weights: Counter[int] = Counter()
        for item, weight in updates.read():
            weights[item] += weight
        active = {item: weight for item, weight in weights.items() if weight}
        updates.clear()
        for update in active.items():
            updates.add(update)
        yield key, active


CONTESTS: list[tuple[str, Build, str, Build]] = [
    # The work, our job, the peer, and its job
    ("`RunningSketch.Globally`", running_globally, "A Map that does nothing", nothing),
    ("`Quantiles.Globally(window=)`", windowed_quantiles, "`GroupByKey` and a sort", windowed_sort),
    (
        f"`RunningSketch.PerKey`, {KEYS:,} keys, each recovered after {BURST // KEYS} events",
        running_per_key,
        "Exact state for each key",
        exact_per_key,
    ),
]


def cost_of(rig: Rig, build: Build, warm_up: int, events: int, flags: Sequence[str] = ()) -> Cost:
    """Of a burst of so many events, after one of ``warm_up``."""
    stream, rng = rig.stream(flags=flags), random.Random(0)
    build(stream.messages, stream.marks)

    def send(messages: list[bytes]) -> None:
        rig.kafka.flood(stream.topic, messages)
        [sent] = rig.kafka.produce(stream.topic, [LAST])
        job.wait_for(lambda: max(stream.times(), default=0) >= sent - 0.001, "the last answer")
        time.sleep(1)  # for the other keys' answers

    with rig.flink.submit(stream.messages.pipeline) as job:
        send(burst(warm_up, rng))
        messages = burst(events, rng)
        time.sleep(-time.time() % EVERY)
        return rig.cost(events, lambda: send(messages))
