"""RunningSketch.PerKey on Flink, for hundreds of snapshots of keys that come and go.

Each snapshot, 10 new keys get 10 items each, which are deleted 8 snapshots later. Another 100 keys
live throughout, and each now and then swaps an item for a new one.
"""

import itertools
import statistics
import struct
import time
from collections.abc import Iterator

import apache_beam as beam

from beam_sketches import SparseSketch
from beam_sketches.transforms import RunningSketch
from benchmarks import flink_rig
from benchmarks.flink_rig import Rig, mark
from benchmarks.tables import table

EVERY = 0.25
SNAPSHOTS = 600
STAGES = 5
NEW_KEYS, ITEMS, LIFE, LASTING = 10, 10, 8, 100

EVENT = "<qqb"


def changes(step: int) -> list[bytes]:
    events = [(-1 - step % LASTING, step, 1)]
    if step >= LASTING:
        events.append((-1 - step % LASTING, step - LASTING, -1))
    for born, weight in ((step, 1), (step - LIFE, -1)):
        keys = range(born * NEW_KEYS, (born + 1) * NEW_KEYS) if born >= 0 else ()
        events += [(key, item, weight) for key in keys for item in range(ITEMS)]
    return [struct.pack(EVENT, *event) for event in events]


def _keyed(message: bytes) -> tuple[int, tuple[int, int]]:
    key, item, weight = struct.unpack(EVENT, message)
    return key, (item, weight)


def rows(rig: Rig) -> Iterator[list[str]]:
    stream, steps = rig.stream(parallelism=2, checkpoint_millis=2000), itertools.count()
    running = RunningSketch.PerKey(
        SparseSketch(100), every=EVERY, idle_snapshots=2, weighted=True, query=SparseSketch.recover
    )
    _ = stream.messages | beam.Map(_keyed) | running | beam.Map(mark, stream.marks)
    with rig.flink.submit(stream.messages.pipeline) as job:
        job.wait_for_checkpoint()
        for stage in range(1, STAGES + 1):
            began = time.time()
            sizes: list[float] = []
            while not sizes or len(stream.times()) < stage * SNAPSHOTS // STAGES:
                if job.state() != "RUNNING":
                    raise RuntimeError(f"the job is {job.state()}: {job.failures()[:1]}")
                time.sleep(-time.time() % EVERY)
                rig.kafka.produce(stream.topic, changes(step := next(steps)))
                if step % 8 == 0:
                    sizes = [x.bytes / 1e3 for x in job.checkpoints() if x.started > began]
            yield [
                f"{len(stream.times()):,}",
                f"{(step + 1) * NEW_KEYS + min(step + 1, LASTING):,}",
                f"{statistics.median(sizes):,.0f}",
                f"{max(sizes):,.0f}",
                f"{rig.resident_bytes() / 1e6:,.0f}",
            ]


def run() -> None:
    header = ["Snapshots", "Keys so far", "Median checkpoint, KB", "Largest, KB", "Workers' MB"]
    with flink_rig.started() as rig:
        table(header, rows(rig))
