"""Events that come after the watermark."""

import json
import time

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms import trigger, window

from beam_sketches.transforms import Sketch
from pipelines import kafka_source
from pipelines.cluster.kafka import Message
from tests.runners.catalog import FIELDS
from tests.runners.events import END, ROWS
from tests.runners.models import SPARSE, sketch
from tests.transforms.harness import Record, recorded

pytestmark = pytest.mark.flink

MODES = trigger.AccumulationMode.DISCARDING, trigger.AccumulationMode.ACCUMULATING


def test_late_panes(flink, kafka, tmp_path):
    start, topic = (time.time() // END - 2) * END, kafka.create_topic()
    on_time, late = ROWS[:-50], ROWS[-50:]

    def produce(rows):
        kafka.produce(topic, [Message(json.dumps(x).encode(), start + x["time"]) for x in rows])

    def panes(mode):
        return [x.value for x in recorded(tmp_path / str(mode))]

    pipeline = beam.Pipeline(options=PipelineOptions(flink.flags(checkpoint_millis=1000)))
    messages = kafka_source.read(pipeline, kafka.servers, topic, flink.expansion_service)
    rows = messages | beam.Map(json.loads)
    for mode in MODES:
        (tmp_path / str(mode)).mkdir()
        windows = beam.WindowInto(
            window.FixedWindows(END),
            trigger=trigger.AfterWatermark(late=trigger.AfterCount(1)),
            accumulation_mode=mode,
            allowed_lateness=86_400,
        )
        (
            rows
            | f"Window{mode}" >> windows
            | f"Sketch{mode}" >> Sketch.Globally(SPARSE, **FIELDS)
            | f"Record{mode}" >> beam.ParDo(Record(str(tmp_path / str(mode))))
        )

    produce(on_time)
    job = flink.submit(pipeline)
    job.wait_for(lambda: all(map(panes, MODES)), "the panes that are on time")
    assert [panes(mode) for mode in MODES] == [[sketch(on_time)]] * 2
    produce(late)

    def totals():
        discarding, accumulating = map(panes, MODES)
        return [sum(discarding, SPARSE), accumulating[-1]]

    job.wait_for(lambda: totals() == [sketch(ROWS)] * 2, "the late panes")
    job.stop(drain=True)
    assert totals() == [sketch(ROWS)] * 2
