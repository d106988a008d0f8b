"""Bounded jobs. Every runner must give the bytes that a plain local sketch has."""

import os
import threading
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.transforms import window

from beam_sketches.transforms import MergeSketches, Sketch
from pipelines import flights
from tests.runners.clusters import FN_API, JOB_SERVICE, PRISM, on, wait_for
from tests.runners.events import END, EVENTS, SPARSE, TEMPLATES, expected, expected_by, keyed
from tests.transforms.harness import execute, timestamped

pytestmark = pytest.mark.portable
everywhere = on(FN_API, JOB_SERVICE, PRISM)


@everywhere
def test_sketches(runner):
    def build(pipeline):
        events = timestamped(pipeline, keyed(EVENTS))
        updates = events | beam.Values()
        outputs = []
        for i, template in enumerate(TEMPLATES):
            per_key = Sketch.PerKey(template, weighted=True).with_fanout(i + 1)
            outputs.append(updates | f"All{i}" >> Sketch.Globally(template, weighted=True))
            outputs.append(events | f"Keys{i}" >> per_key)
        return tuple(outputs)

    outputs = execute(build, runner.flags).outputs
    for template, total, per_key in zip(TEMPLATES, outputs[::2], outputs[1::2], strict=True):
        assert [x.value.to_bytes() for x in total] == [expected(template, EVENTS)]
        found = sorted((x.value[0], x.value[1].to_bytes()) for x in per_key)
        assert found == sorted(expected_by(template, lambda e: [e.key]).items())


@everywhere
def test_windows(runner):
    def spans(size, period):
        every = [(start, start + size) for start in range(-size + period, END, period)]
        return lambda time: [(start, end) for start, end in every if start <= time < end]

    cases = [
        (window.FixedWindows(20), spans(20, 20)),
        (window.SlidingWindows(30, 10), spans(30, 10)),
        (window.Sessions(5), lambda time: [(0, 29) if time < 30 else (35, 64)]),
    ]

    def build(pipeline):
        events = timestamped(pipeline, keyed(EVENTS))
        return tuple(
            events
            | f"Window{i}" >> beam.WindowInto(windows)
            | f"Sketch{i}" >> Sketch.PerKey(SPARSE, weighted=True).with_fanout(2)
            for i, (windows, _) in enumerate(cases)
        )

    for outputs, (_, spans_of) in zip(execute(build, runner.flags).outputs, cases, strict=True):
        found = sorted(((x.value[0], x.window), x.value[1].to_bytes()) for x in outputs)
        model = expected_by(SPARSE, lambda e, f=spans_of: [(e.key, span) for span in f(e.time)])
        assert found == sorted(model.items())


def with_one_bad_record(pipeline):
    updates = pipeline | beam.Create([("x", 1), *((e.item, e.weight) for e in EVENTS)])
    return tuple(updates | Sketch.Globally(SPARSE, weighted=True).with_exception_handling())


@everywhere
def test_dead_letters(runner):
    good, bad = execute(with_one_bad_record, runner.flags).outputs
    assert [x.value.to_bytes() for x in good] == [expected(SPARSE, EVENTS)]
    assert [x.value[0] for x in bad] == [("x", 1)]


@on(FN_API, JOB_SERVICE)  # Prism can lose the counts of bundles that end together
def test_counters(runner):
    run = execute(with_one_bad_record, runner.flags)
    assert run.counter("bad_records") == 1
    assert run.counter("elements") == len(EVENTS)


@on(JOB_SERVICE, PRISM)
def test_flights(runner, tmp_path):
    def files(name, flags):
        assert flights.main(["--at=2013-02-01 18:00", f"--folder={tmp_path / name}", *flags]) == 0
        return {path.name: path.read_bytes() for path in (tmp_path / name).glob("*.sketch")}

    local = files("local", [])
    assert len(local) == 12
    assert files("remote", [*runner.flags, "--no_save_main_session"]) == local


class Meet(beam.DoFn):
    """Hold a bundle at its first element until another thread or process has one too."""

    def __init__(self, folder):
        self.folder, self.met = folder, False

    def process(self, element):
        if not self.met:
            Path(self.folder, f"{os.getpid()}-{threading.get_ident()}").touch()
            self.met = wait_for(lambda: len(os.listdir(self.folder)) > 1, "a second bundle")
        yield element


@beam.ptransform_fn
def sketch_half(pipeline, events, folder):
    updates = pipeline | beam.Create([(e.item, e.weight) for e in events])
    return updates | beam.ParDo(Meet(folder)) | Sketch.Globally(SPARSE, weighted=True)


@on(JOB_SERVICE, PRISM)
def test_parallel(runner, tmp_path):
    def build(pipeline):
        halves = [pipeline | f"Half{i}" >> sketch_half(EVENTS[i::2], str(tmp_path)) for i in (0, 1)]
        return halves | beam.Flatten() | MergeSketches.Globally()

    (outputs,) = execute(build, runner.flags).outputs
    assert [x.value.to_bytes() for x in outputs] == [expected(SPARSE, EVENTS)]
    workers = {int(name.partition("-")[0]) for name in os.listdir(tmp_path)}
    assert os.getpid() not in workers
    assert len(workers) >= (1 if runner.name == PRISM else 2)  # Prism uses one process's threads
