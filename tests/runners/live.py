"""A topic that is written to while a job reads it, and the check of all that the job outputs."""

import json
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches.transforms import RunningSketch, Sketch
from pipelines import kafka_source
from tests.runners.catalog import FIELDS
from tests.runners.models import SPARSE, grouped, sketch
from tests.transforms.harness import Record, recorded

KEYS = "abcde"
AHEAD = 3000
"""The most events that wait for a snapshot, so that a job on a busy machine can keep up."""


def stored(output):
    key, value = output if isinstance(output, tuple) else (None, output)
    return key, value.to_bytes()


class Live:
    """The broker dates the events, so none is late however slow the machine or long the outage."""

    def __init__(self, flink, kafka, folder):
        self._flink, self._kafka, self._folder = flink, kafka, folder
        self._topic = kafka.create_topic(partitions=3, append_time=True)
        self.rows = []
        self._quiet = threading.Event()
        threads = ThreadPoolExecutor(1)
        self._writer = threads.submit(self._write)
        threads.shutdown(wait=False)

    def _write(self):
        rng, present, done = random.Random(3), [], 0
        while not self._quiet.wait(0.1):
            if len(self.rows) - done >= AHEAD:
                reached = max((x[0] for x in self._found("running")), default=0)
                done = sum(row["time"] < reached for row in self.rows)
                self._quiet.wait(0.5)
                continue
            rows = [{"key": key, "item": rng.randrange(10**6), "weight": 1} for key in 8 * KEYS]
            present += rows
            rows += [present.pop(rng.randrange(len(present))) | {"weight": -1} for _ in range(20)]
            times = self._kafka.produce(self._topic, [json.dumps(row).encode() for row in rows])
            self.rows += [row | {"time": time} for row, time in zip(rows, times, strict=True)]

    def stop_writing(self):
        self._quiet.set()
        self._writer.result()

    def submit(self, flags):
        pipeline = beam.Pipeline(options=PipelineOptions(flags))
        source = self._kafka.servers, self._topic, self._flink.expansion_service
        rows = kafka_source.read(pipeline, *source, append_time=True) | beam.Map(json.loads)
        pairs = rows | beam.WithKeys(lambda row: row["key"])
        second = beam.window.FixedWindows(1)
        running = {"every": 1, "idle_snapshots": 10**6}
        by_key = {"group_by": "key", **FIELDS}
        outputs = {
            "running": rows | RunningSketch.Globally(SPARSE, **running, **FIELDS),
            "running by key": rows
            | RunningSketch.PerKey(SPARSE, **running, **by_key).with_shards(4),
            "windows": pairs | beam.WindowInto(second) | Sketch.PerKey(SPARSE, **FIELDS),
            "own windows": rows | "Own" >> Sketch.PerKey(SPARSE, window=second, **by_key),
        }
        for name, output in outputs.items():
            (self._folder / name).mkdir(exist_ok=True)
            record = beam.ParDo(Record(str(self._folder / name)))
            output | f"Store {name}" >> beam.Map(stored) | f"Record {name}" >> record
        return self._flink.submit(pipeline)

    def wait_for_progress(self, job, seconds=1):
        """Until a snapshot holds so many seconds of events that are yet to be written."""
        count = len(self.rows)
        job.wait_for(lambda: len(self.rows) > count or self._writer.done(), "events")
        moment = self.rows[count]["time"] + seconds
        job.wait_for(lambda: any(x[0] > moment for x in self._found("running")), "a snapshot")

    def check(self, job):
        """Every snapshot and window comes, and is right each time that a restore repeats it."""
        self.stop_writing()
        expected = self._expected()
        last = int(max(row["time"] for row in self.rows)) + 1
        for name in expected:
            job.wait_for(lambda name=name: any(x[0] >= last for x in self._found(name)), name)
        job.stop(drain=True)  # so that nothing is still on its way
        for name, model in expected.items():
            found = self._found(name)
            # Snapshots go on for a while after the last event.
            wrong = [(end, key) for end, key, x in found if x != model.get((min(end, last), key))]
            missing = set(model) - {(end, key) for end, key, _ in found}
            assert (name, wrong, sorted(missing)) == (name, [], [])

    def _found(self, name):
        """``(end, key, bytes)``"""
        return [
            (x.window[1] if x.window else x.time, *x.value) for x in recorded(self._folder / name)
        ]

    def _expected(self):
        groups = grouped(self.rows, lambda x: [(int(x["time"]) + 1, k) for k in (None, x["key"])])
        parts = {place: sketch(rows) for place, rows in groups.items()}
        ends, totals, snapshots = [end for end, _ in parts], {}, {}
        for end in range(min(ends), max(ends) + 1):
            for key in (None, *KEYS):
                if (end, key) in parts:
                    totals[key] = totals.get(key, SPARSE) + parts[end, key]
                if key in totals:
                    snapshots[end, key] = totals[key].to_bytes()
        windows = {place: x.to_bytes() for place, x in parts.items() if place[1]}
        return {
            "running": {place: x for place, x in snapshots.items() if not place[1]},
            "running by key": {place: x for place, x in snapshots.items() if place[1]},
            "windows": windows,
            "own windows": windows,
        }
