"""The released transforms have the steps that they had, in the same order.

Dataflow matches an updated job's steps by name. Flink stores each timer with its step's number in
the whole graph, so one step more or less anywhere before it makes a savepoint fail to restore.
released_steps.txt is what this module printed at commit f011657; never write it again.
"""

import hashlib
from pathlib import Path

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.window import SlidingWindows

from beam_sketches import SparseSketch
from beam_sketches import transforms as t

TEMPLATE = SparseSketch(20)
MINUTES = {"window": beam.window.FixedWindows(60)}
MAKERS = {
    "Sketch": lambda: t.Sketch.PerKey(TEMPLATE, window=SlidingWindows(30, 10)).with_fanout(2),
    "Quantiles": lambda: t.Quantiles.Globally([0.5], **MINUTES),
    "HeavyChangesByWindow": lambda: t.HeavyChangesByWindow.PerKey(**MINUTES),
    "MergeSketches": lambda: t.MergeSketches.PerKey(),
    "RunningSketch.PerKey": lambda: t.RunningSketch.PerKey(TEMPLATE, every=1),
    "RunningSketch.Globally": lambda: t.RunningSketch.Globally(TEMPLATE, every=1, initial=[]),
    "FromDebezium": lambda: t.FromDebezium(key="id"),
    "FromUpserts": lambda: t.FromUpserts(key="id"),
}


def steps(node):
    return [node.full_label, *(label for part in node.parts for label in steps(part))]


def graphs():
    """A line for each: its name, its number of steps, and a digest of their names."""
    for name, make in MAKERS.items():
        for dead_letters in (False, True):
            pipeline = beam.Pipeline(options=PipelineOptions(["--runner=PortableRunner"]))
            rows = pipeline | beam.Impulse()
            rows.is_bounded, rows.element_type = False, beam.typehints.Any
            if name == "MergeSketches":
                rows |= beam.WindowInto(MINUTES["window"])
            rows | "S" >> (make().with_exception_handling() if dead_letters else make())
            labels = steps(pipeline.transforms_stack[0].parts[-1])
            named = [
                label for label in labels if "<lambda" not in label
            ]  # these hold a line number
            digest = hashlib.sha256(repr(named).encode()).hexdigest()[:12]
            yield f"{name}{' with dead letters' * dead_letters}: {len(labels)} {digest}"


def test_the_steps_of_streams_are_as_released():
    released = Path(__file__).with_name("released_steps.txt").read_text().splitlines()
    assert list(graphs()) == released


if __name__ == "__main__":
    print(*graphs(), sep="\n")
