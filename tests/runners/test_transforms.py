"""Every transform gives what a local sketch gives. For each runner, one job has them all."""

import apache_beam as beam
import pytest
from apache_beam.transforms import window

from beam_sketches import from_bytes
from beam_sketches.transforms import ReadSketches, RunningSketch, Sketch, WriteSketches
from tests.runners import catalog, events, models
from tests.runners.catalog import FIELDS, feeding
from tests.runners.events import END, ROWS, WINDOW
from tests.runners.models import SPARSE, answers, same, sketch
from tests.transforms.harness import IN_PROCESS, STREAMING, execute

RUNS = [
    # The runner, whether the input is bounded, and whether the job has --streaming
    pytest.param(("FnApi", True, False), id="FnApi", marks=pytest.mark.slow),
    pytest.param(("Direct", False, True), id="Direct", marks=pytest.mark.slow),
    pytest.param(("Flink", True, False), id="Flink batch", marks=pytest.mark.flink),
    pytest.param(("Flink", True, True), id="Flink bounded streaming", marks=pytest.mark.flink),
    pytest.param(("Flink", False, True), id="Flink stream", marks=pytest.mark.flink),
]
WRITTEN = {
    "fixed": (window.FixedWindows(WINDOW), models.spans(WINDOW)),
    "sessions": (window.Sessions(5), models.sessions),
}


def name_of(seconds):
    return f"19700101T00{seconds // 60:02}{seconds % 60:02}Z"


@beam.ptransform_fn
def write(rows, windows, prefix):
    return feeding(windows, True)(rows) | Sketch.PerKey(SPARSE, **FIELDS) | WriteSketches(prefix)


class Ran:
    def __init__(self, flags, bounded, folder):
        self.folder, self.cases, names = folder, list(catalog.cases(bounded)), []
        (folder / "stored").mkdir()
        for moment, (key, stored) in answers(ROWS, models.moments, sketch, True):
            (folder / f"stored/at-{key}-{name_of(moment)}.sketch").write_bytes(stored.to_bytes())

        def build(pipeline):
            rows = (events.batch if bounded else events.stream)(pipeline)
            outputs = {case.name: case.apply(rows) for case in self.cases}
            for name, (windows, _) in WRITTEN.items():
                outputs[name] = rows | name >> write(windows, folder / name)
            read = ReadSketches(folder / "stored/at-*", key_type=str, latest=True)
            outputs["read"] = pipeline | read
            spoiled = rows | "Spoil" >> beam.Map(lambda x: x if x["n"] else x | {"item": "x"})
            running = RunningSketch.Globally(SPARSE, every=END, idle_snapshots=0, **FIELDS)
            outputs["good"], outputs["bad"] = spoiled | running.with_exception_handling()
            names.extend(outputs)
            return tuple(outputs.values())

        self.run = execute(build, flags)
        self.outputs = dict(zip(names, self.run.outputs, strict=True))


@pytest.fixture(scope="module", params=RUNS)
def job(request, tmp_path_factory):
    runner, bounded, streaming = request.param
    if runner == "Flink":
        flags = request.getfixturevalue("cluster").flags(streaming=streaming)
    else:
        flags = STREAMING if streaming else IN_PROCESS
    return Ran(flags, bounded, tmp_path_factory.mktemp("files"))


def test_every_transform(job):
    def found(case):
        return [(x.time if case.snapshots else x.window, x.value) for x in job.outputs[case.name]]

    assert [case.name for case in job.cases if not same(found(case), case.expected())] == []


def test_written_files(job):
    for name, (_, spans) in WRITTEN.items():
        expected = {
            f"{name}-{key}-{name_of(start)}-{name_of(end)}.sketch": own
            for (start, end), (key, own) in answers(ROWS, spans, sketch, True)
        }
        paths = list(job.folder.glob(f"{name}*"))
        assert {path.name: from_bytes(path.read_bytes()) for path in paths} == expected
        assert sorted(x.value for x in job.outputs[name]) == sorted(map(str, paths))


def test_read_files(job):
    found = [(x.time, x.value) for x in job.outputs["read"]]
    assert same(found, answers(ROWS, lambda row: [END], sketch, True))


def test_dead_letters(job):
    assert same([x.value for x in job.outputs["good"]], [sketch(ROWS[1:])])
    assert [x.value[0] for x in job.outputs["bad"]] == [ROWS[0] | {"item": "x"}]


def test_counters(job):
    assert job.run.counter("bad_records") == 1
