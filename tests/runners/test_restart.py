"""A worker is killed in the middle of a job.

Prism and the job service retry no bundle and keep no checkpoint, so the restart is a new job over
the same input and output. That shows that a lost worker leaves no wrong file and that a replay
gives the same bytes. It does not show a restore from a checkpoint.
"""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import apache_beam as beam
import pytest

from beam_sketches.transforms import RunningSketch, WriteSketches
from tests.runners.clusters import PATIENCE, PRISM, on, wait_for
from tests.runners.events import END, EVENTS, SPARSE, disordered, expected, keyed_stream
from tests.transforms.harness import execute

pytestmark = pytest.mark.portable


class Stall(beam.DoFn):
    """The first time that the last second comes by, leave the process's id and wait."""

    def __init__(self, path):
        self.path = path

    def process(self, element, timestamp=beam.DoFn.TimestampParam):
        if timestamp == END - 1 and not os.path.exists(self.path):
            draft = Path(f"{self.path}-{id(self)}")
            draft.write_text(str(os.getpid()))
            draft.rename(self.path)
            time.sleep(PATIENCE)
        yield element


@on(PRISM)
def test_killed_worker(runner, tmp_path):
    stalled = tmp_path / "stalled"

    def build(pipeline):
        return (
            keyed_stream(pipeline, disordered())
            | beam.Values()
            | beam.ParDo(Stall(str(stalled)))
            | RunningSketch.Globally(SPARSE, every=10, weighted=True, idle_snapshots=0)
            | WriteSketches(tmp_path / "at")
        )

    def files():
        return [path.read_bytes() for path in sorted(tmp_path.glob("*.sketch"))]

    snapshots = [expected(SPARSE, [e for e in EVENTS if e.time < t]) for t in range(10, 61, 10)]
    flags = [*runner.flags, "--streaming"]
    threads = ThreadPoolExecutor(1)
    job = threads.submit(execute, build, flags)
    threads.shutdown(wait=False)
    wait_for(lambda: job.done() or (stalled.exists() and files()), "a snapshot and a stall")
    assert not job.done(), job.result()
    worker = int(stalled.read_text())
    assert runner.owns(worker)
    os.kill(worker, signal.SIGKILL)

    with pytest.raises(RuntimeError, match="FAILED"):
        job.result(PATIENCE)
    written = files()
    assert 0 < len(written) < len(snapshots)
    assert written == snapshots[: len(written)]

    execute(build, flags)
    assert files() == snapshots
