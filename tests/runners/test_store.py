"""A store that is written from Flink, through a crash, has every event once."""

import json
import os
import signal
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms import trigger, window

from beam_sketches import SketchStore, SparseSketch
from beam_sketches.core import atomic
from beam_sketches.transforms import (
    MergeSketches,
    ReadFromStore,
    RunningSketch,
    Sketch,
    ToStoreRows,
    WriteToStore,
)
from pipelines import kafka_source
from tests.runners.catalog import FIELDS
from tests.runners.live import KEYS
from tests.transforms.harness import execute
from tests.transforms.streams import net

pytestmark = pytest.mark.flink

TEMPLATE = SparseSketch(20_000)
MODES = {
    "discarding": trigger.AccumulationMode.DISCARDING,
    "accumulating": trigger.AccumulationMode.ACCUMULATING,
}
STORES = [*MODES, "snapshots"]


def die_in_a_write(element, folder):
    """Once the file ``kill`` exists, one worker dies with half of a store's file on disk."""

    def replace(path, data, real=atomic.replace):
        if str(path).endswith(".parquet") and _takes(Path(folder, "kill")):
            Path(path).with_name(atomic.unfinished_name()).write_bytes(data[: len(data) // 2])
            os.kill(os.getpid(), signal.SIGKILL)
        real(path, data)

    if atomic.replace.__module__ == atomic.__name__:
        atomic.replace = replace
    return element


def _takes(path):
    try:
        path.unlink()
    except FileNotFoundError:
        return False
    return True


def has_a_replay(store):
    """Whether some key, time and pane was stored by two tries."""
    rows = [
        x for path in store.glob("*/*.parquet") for x in pq.ParquetFile(path).read().to_pylist()
    ]
    tries = {
        ((x["key"], x.get("window_start"), x.get("snapshot"), x["pane"]), x["written_at"])
        for x in rows
    }
    return len(tries) > len(dict(tries))


def test_a_store_through_a_kill_in_mid_write(flink, kafka, tmp_path):
    """Panes fire by the clock, so those of the replay hold other events than the first ones."""
    topic, rows = kafka.create_topic(partitions=2, append_time=True), []

    def produce():
        batch = [{"key": key, "item": len(rows) + n, "weight": 1} for n, key in enumerate(2 * KEYS)]
        batch += [row | {"weight": -1} for row in rows[-10:-8] if row["weight"] > 0]
        kafka.produce(topic, [json.dumps(row).encode() for row in batch])
        rows.extend(batch)

    def is_whole(name):
        if not any((tmp_path / name).glob("*/*.parquet")):
            return False
        sketches = SketchStore(tmp_path / name).select(by="key").sketches()
        return {key: sketch.recover() for (key,), sketch in sketches.items()} == {
            key: net((x["item"], x["weight"]) for x in rows if x["key"] == key) for key in KEYS
        }

    def write_more(job):
        produce()
        job.wait_for(lambda: all(map(is_whole, STORES)), "every event, once, in each store")

    # The one checkpoint is the test's own, so all that is stored after it is replayed.
    flags = flink.flags(checkpoint_millis=10**9, retries=1000)
    pipeline = beam.Pipeline(options=PipelineOptions(flags))
    messages = kafka_source.read(pipeline, kafka.servers, topic, flink.expansion_service, True)
    events = messages | beam.Map(json.loads) | beam.Map(die_in_a_write, str(tmp_path))
    options = {"group_by": "key", **FIELDS}
    sketching = {"snapshots": RunningSketch.PerKey(TEMPLATE, every=2, **options).with_shards(2)}
    for name, mode in MODES.items():
        panes = trigger.AfterWatermark(early=trigger.AfterProcessingTime(1))
        windows = beam.WindowInto(window.FixedWindows(30), panes, mode)
        sketching[name] = Sketch.PerKey(TEMPLATE, window=windows, **options)
    for name, sketch in sketching.items():
        write = WriteToStore(tmp_path / name, keys=["key"], flush_every=1)
        _ = events | f"Sketch {name}" >> sketch | f"Write {name}" >> write
    job = flink.submit(pipeline)

    write_more(job)
    job.call("checkpoints", {})
    job.wait_for(job.checkpoints, "a checkpoint")
    write_more(job)
    write_more(job)
    (tmp_path / "kill").touch()
    produce()
    job.wait_for(job.restores, "a restore")
    assert list(tmp_path.rglob(".unfinished-*"))
    write_more(job)
    job.stop(drain=True)
    assert [name for name in STORES if not is_whole(name)] == []
    assert [name for name in STORES if not has_a_replay(tmp_path / name)] == []

    def read_back(pipeline):
        read = ReadFromStore(tmp_path / "discarding", by="key", every="window", parts=3)
        return pipeline | read | MergeSketches.PerKey() | ToStoreRows()

    [read] = execute(read_back, flink.flags()).outputs
    stores = pa.Table.from_pylist([x.value for x in read]), tmp_path / "accumulating"
    left, right = (SketchStore(x).select(by="key", every="window").sketches() for x in stores)
    assert left == right
