"""Run a pipeline and get its outputs back, whichever processes produce them."""

import pickle
import tempfile
import uuid
from pathlib import Path
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

IN_PROCESS = ["--runner=FnApiRunner"]
TWO_PROCESSES = [*IN_PROCESS, "--direct_num_workers=2", "--direct_running_mode=multi_processing"]
STREAMING = ["--runner=BundleBasedDirectRunner", "--streaming"]


class Output(NamedTuple):
    value: Any
    window: tuple | None
    time: float
    timing: int
    pane: int


class Record(beam.DoFn):
    def __init__(self, folder):
        self.folder = folder

    def start_bundle(self):
        self.outputs = []

    def process(
        self,
        value,
        window=beam.DoFn.WindowParam,
        time=beam.DoFn.TimestampParam,
        pane=beam.DoFn.PaneInfoParam,
    ):
        is_global = isinstance(window, beam.window.GlobalWindow)
        span = None if is_global else (float(window.start), float(window.end))
        self.outputs.append((value, span, float(time), pane.timing, pane.index))

    def finish_bundle(self):
        if self.outputs:
            path = Path(self.folder, uuid.uuid4().hex)
            path.write_bytes(pickle.dumps(self.outputs))
            path.rename(path.with_suffix(".done"))


def recorded(folder):
    paths = Path(folder).glob("*.done")
    outputs = [Output(*x) for path in paths for x in pickle.loads(path.read_bytes())]
    return sorted(outputs, key=lambda x: (x.window or (), x.pane, x.time))


class Run(NamedTuple):
    outputs: list
    """For each collection that the pipeline returned, its Outputs."""

    result: Any

    def counter(self, name):
        query = beam.metrics.MetricsFilter().with_namespace("beam_sketches").with_name(name)
        return sum(x.committed for x in self.result.metrics().query(query)["counters"])


def execute(build, flags=IN_PROCESS):
    """``build`` takes the pipeline and returns a collection or a tuple of them."""
    with tempfile.TemporaryDirectory() as root:
        pipeline = beam.Pipeline(options=PipelineOptions([*flags, "--no_save_main_session"]))
        built = build(pipeline)
        folders = []
        for index, pcoll in enumerate(built if isinstance(built, tuple) else [built]):
            folders.append(Path(root, str(index)))
            folders[-1].mkdir()
            pcoll | f"Record{index}" >> beam.ParDo(Record(str(folders[-1])))
        result = pipeline.run()
        result.wait_until_finish()
        return Run([recorded(folder) for folder in folders], result)


def run(elements, transform, flags=IN_PROCESS):
    """The values that ``transform`` outputs; a list for each output if it has several."""
    outputs = execute(lambda p: p | beam.Create(elements) | transform, flags).outputs
    values = [[output.value for output in each] for each in outputs]
    return values[0] if len(values) == 1 else values


def timestamped(pipeline, events):
    """A batch of ``(time, element)``."""
    stamp = beam.MapTuple(lambda time, element: beam.window.TimestampedValue(element, time))
    return pipeline | beam.Create(events) | stamp


def sketch_of(template, items, weights=None):
    sketch = template.empty_like()
    sketch.update_many(items, weights)
    return sketch
