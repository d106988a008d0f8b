"""What docs/operating.md tells an operator to do, done to RunningSketch on Flink and Kafka."""

import json
import os
import subprocess
import sys
import time

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketches import SparseSketch, from_bytes
from beam_sketches.transforms import ReadSketches, RunningSketch
from pipelines.cluster.processes import PATIENCE, wait_for
from pipelines.cluster.tools import ROOT
from tests.runners import debezium_job, running_job, windowed_job
from tests.transforms.change_streams import captured
from tests.transforms.harness import Record, recorded
from tests.transforms.streams import net

pytestmark = pytest.mark.flink

FIRST_RELEASE, SECOND_RELEASE = "782e015", "f011657"


class Feed:
    """A topic that the broker dates, and what has been sent to it."""

    def __init__(self, flink, kafka):
        self.kafka, self.topic, self.events = kafka, kafka.create_topic(append_time=True), []
        self.source = [kafka.servers, self.topic, flink.expansion_service]

    def send(self, *changes):
        messages = [json.dumps([key, update]).encode() for key, *update in changes]
        times = self.kafka.produce(self.topic, messages)
        self.events += zip(times, changes, strict=True)
        return max(times)

    def before(self, moment, key=None):
        return net(x[1:] for at, x in self.events if at < moment and key in (None, x[0]))


def failure(flink, pipeline):
    """The error with which Flink refuses or fails the job."""
    try:
        job = flink.submit(pipeline)
    except RuntimeError as error:
        return str(error)
    wait_for(lambda: job.state() == "FAILED", "the job to fail")
    return "\n".join(job.failures()) or str(job.call("exceptions"))


def run_released(commit, flink, module, feed, folder, output):
    """The module's job and its workers, under the release of that commit."""
    archive = subprocess.check_output(["git", "archive", commit, "beam_sketches"], cwd=ROOT)
    (release := folder / "release").mkdir()
    subprocess.run(["tar", "-x"], input=archive, cwd=release, check=True)
    workers, name = flink.start_workers([release]), f"released-{feed.topic}"
    flags = [*flink.flags(checkpoint_millis=2000, workers=workers), f"--job_name={name}"]
    subprocess.run(
        [sys.executable, module.__file__, json.dumps([flags, feed.source, output])],
        env=os.environ | {"PYTHONPATH": f"{release}{os.pathsep}{ROOT}", "PYTHONSAFEPATH": "1"},
        check=True,
        timeout=PATIENCE,
    )
    return flink.job(name), workers


def test_released_windows_and_upserts_are_restored(flink, kafka, tmp_path):
    feed = Feed(flink, kafka)
    old, workers = run_released(FIRST_RELEASE, flink, windowed_job, feed, tmp_path, str(tmp_path))
    feed.send(("row1", "a", 1), ("row2", "b", 1))
    old.wait_for(lambda: len(list(tmp_path.glob("seen-*"))) == 2, "the first rows")
    old.wait_for_checkpoint()
    flags = flink.flags(checkpoint_millis=2000, savepoint=old.stop())
    workers.close()

    new = flink.submit(windowed_job.build(flags, feed.source, str(tmp_path)))
    feed.send(("row1", "c", 2), ("row3", "d", 1))
    new.wait_for(lambda: len(list(tmp_path.glob("seen-*"))) == 4, "the later rows")
    new.stop(drain=True)
    [window] = tmp_path.glob("window*")
    assert from_bytes(window.read_bytes()).recover() == {"b": 1, "c": 1, "d": 1}


def test_released_rows_and_running_sketches_are_restored(flink, kafka, tmp_path):
    """After the savepoint come repeats, and updates that leave out a value which the state has."""

    def snapshot_with(job, lines):
        sent = max(kafka.produce(feed.topic, [line.encode() for line in lines]))
        later = job.wait_for(lambda: [x for x in recorded(folder) if x.time > sent], "a snapshot")
        return later[0].value.recover()

    postgres = captured.records("orders_identity_default_toast")
    first_gap = next(n for n, line in enumerate(postgres) if "unavailable_value" in line)
    mysql = captured.records("mysql_replay_after_kill")
    first_run, repeats = mysql[:11], mysql[11:]
    feed, folder = Feed(flink, kafka), tmp_path / "snapshots"
    folder.mkdir()
    old, workers = run_released(SECOND_RELEASE, flink, debezium_job, feed, tmp_path, str(folder))
    assert snapshot_with(old, postgres[:first_gap] + first_run)
    flags = flink.flags(checkpoint_millis=2000, savepoint=old.stop())
    workers.close()

    new = flink.submit(debezium_job.build(flags, feed.source, str(folder)))
    rows = [debezium_job.describe(row) for row in captured.table("orders_identity_default_toast")]
    rows += [str(row["amount"]) for row in captured.table("mysql_replay_after_kill")]
    found = snapshot_with(new, postgres[first_gap - 2 :] + repeats)
    assert found == dict.fromkeys(rows, 1)


def test_a_released_job_is_refused_and_moves_through_initial(flink, kafka, tmp_path):
    def last(job, key):
        paths = sorted(tmp_path.glob(f"{job}-{key}-*.sketch"))
        return from_bytes(paths[-1].read_bytes()).recover() if paths else {}

    feed = Feed(flink, kafka)
    old, workers = run_released(
        FIRST_RELEASE, flink, running_job, feed, tmp_path, f"{tmp_path}/old"
    )
    feed.send(("paused", "a", 1), ("busy", "b", 1))
    old.wait_for(lambda: len(list(tmp_path.glob("old-paused-*"))) == 4, "the keys to pause")

    flags = flink.flags(checkpoint_millis=2000, savepoint=old.savepoint())
    refusal = failure(flink, running_job.build(flags, feed.source, tmp_path / "restored"))
    assert "Cannot map checkpoint/savepoint state" in refusal
    assert not list(tmp_path.glob("restored*"))

    feed.send(("busy", "n", 1), ("busy", "n", 1))
    old.wait_for(lambda: last("old", "busy").get("n") == 2, "the topic to be read")
    old.wait_for_checkpoint()  # which commits the offsets
    old.stop(drain=True)
    workers.close()
    feed.send(("busy", "n", 1), ("busy", "b", -1))

    def resume(name, savepoint, *changes):
        initial = ReadSketches(f"{tmp_path}/old-*", key_type=str, latest=True)
        flags = flink.flags(checkpoint_millis=2000, savepoint=savepoint)
        job = flink.submit(running_job.build(flags, feed.source, tmp_path / name, initial=initial))
        sent = feed.send(*changes)
        job.wait_for(lambda: all(x in last(name, key) for key, x, _ in changes), "the events")
        job.wait_for(lambda: last(name, "paused"), "a snapshot of the paused key")
        for key in ("busy", "paused"):
            assert last(name, key) == feed.before(sent + 1, key)
        return job

    new = resume("new", None, ("busy", "c", 1), ("busy", "d", 1))  # one for each partition
    resume("updated", new.stop(), ("busy", "e", 1), ("paused", "e", 1))


def test_updates_and_a_drain(flink, kafka, tmp_path):
    feed, keys = Feed(flink, kafka), [f"k{n}" for n in range(8)]

    def build(name, every, savepoint=None, parallelism=2, **options):
        flags = flink.flags(checkpoint_millis=2000, savepoint=savepoint, parallelism=parallelism)
        pipeline = beam.Pipeline(options=PipelineOptions(flags))
        template = SparseSketch(20, key_type=str, **options)
        changes = running_job.changes(pipeline, feed.source)
        per_key = RunningSketch.PerKey(template, every=every, idle_snapshots=999, weighted=True)
        only_at_a_drain = RunningSketch.Globally(template, every=10**9, weighted=True)
        outputs = {"keys": changes | per_key, "all": changes | beam.Values() | only_at_a_drain}
        for label, output in outputs.items():
            (folder := tmp_path / name / label).mkdir(parents=True)
            _ = output | label >> beam.ParDo(Record(str(folder)))
        return pipeline

    def times(name):
        """Of each key's snapshots, which must be exact."""
        found = {key: [] for key in keys}
        for output in recorded(tmp_path / name / "keys"):
            key, sketch = output.value
            assert sketch.recover() == feed.before(output.time, key)
            found[key].append(output.time)
        return found

    def wait_for_snapshots(job, name, after):
        job.wait_for(lambda: all(x and x[-1] > after for x in times(name).values()), "snapshots")

    job = flink.submit(build("first", 1, max_key_bytes=4))
    wait_for_snapshots(job, "first", feed.send(*((key, f"i{key}", 2) for key in keys)))
    feed.send(("k0", "ik0", -2))
    savepoint, updated = job.stop(), time.time()

    refusal = failure(flink, build("reseeded", 1, savepoint, max_key_bytes=4, seed=1))
    assert "Restore the job with the old template" in refusal

    job = flink.submit(build("second", 3, savepoint, parallelism=3, max_key_bytes=40))
    wait_for_snapshots(job, "second", feed.send(("k1", "a key that was too long", 5)))
    drained_savepoint, drained = job.stop(drain=True), time.time()

    for each in times("second").values():
        assert each == list(range(int(each[0]) // 3 * 3, int(each[-1]) + 1, 3))
        assert each[0] <= updated + 4
        assert each[-1] <= drained
    [total] = recorded(tmp_path / "second" / "all")
    assert updated < total.time <= drained
    assert total.value.recover() == feed.before(drained)

    feed.send(("k2", "more", 1))
    refusal = failure(flink, build("third", 3, drained_savepoint, max_key_bytes=40))
    assert "restored without its state" in refusal
