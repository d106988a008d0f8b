"""The example pipelines, Beam YAML and the command give on Flink what they give locally."""

import json
import re

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.yaml import yaml_transform

from beam_sketches import cli, from_bytes
from beam_sketches.transforms import yaml
from pipelines import (
    backfill,
    flights,
    flights_on_flink,
    open_sessions,
    order_quantiles,
    route_changes,
)
from pipelines.cluster.kafka import Message
from tests.runners import events, models
from tests.runners.catalog import QUANTILE
from tests.runners.events import ROWS
from tests.transforms.harness import IN_PROCESS, execute

pytestmark = pytest.mark.flink
both_modes = pytest.mark.parametrize("streaming", [False, True], ids=["batch", "streaming"])


@both_modes
def test_flights(flink, streaming, tmp_path):
    """Both demos compare their answers with the exact ones."""
    arguments = ["--days=3", "--at=2013-01-02 18:00", f"--folder={tmp_path}"]
    assert flights.main([*arguments, *flink.flags(streaming=streaming)]) == 0


def test_flights_from_kafka(flink, kafka, tmp_path):
    assert flights_on_flink.run(flink, kafka, flights.moment("2013-01-10 18:00"), tmp_path)


@both_modes
def test_route_changes(flink, streaming, capsys):
    assert route_changes.main([]) == 0
    local = capsys.readouterr().out
    assert route_changes.main(flink.flags(streaming=streaming)) == 0
    assert capsys.readouterr().out.endswith(local)


def launch(flink, kafka, example, build, messages, *arguments):
    """Start an example on a topic that has the messages."""
    topic = kafka.create_topic()
    kafka.produce(topic, sorted(messages, key=lambda message: message.time))
    args, flags = example.parse(
        [
            *arguments,
            f"--topic={topic}",
            f"--bootstrap_servers={kafka.servers}",
            f"--expansion_service={flink.expansion_service}",
            *flink.flags(checkpoint_millis=1000),
        ]
    )
    pipeline = beam.Pipeline(options=PipelineOptions(flags))
    build(pipeline, args)
    return flink.submit(pipeline)


def sessions():
    return [Message(x, json.loads(x)["time"]) for x in open_sessions.sample_events()]


def orders():
    changes = order_quantiles.sample_changes()
    return [Message(x.encode(), json.loads(x)["source"]["ts_ms"] / 1000) for x in changes]


def answers_in(text):
    return sorted(re.findall(r"^\d\d:\d\d .*", text, re.MULTILINE))


@pytest.mark.parametrize("source", ["batch", "kafka"])
@pytest.mark.parametrize(
    ("example", "messages", "on_kafka"),
    [(open_sessions, sessions, []), (order_quantiles, orders, ["--key=id", "--bulk"])],
    ids=["open_sessions", "order_quantiles"],
)
def test_streaming_examples(flink, kafka, example, messages, on_kafka, source, capsys):
    example.main([])
    local, before = answers_in(capsys.readouterr().out), len(flink.workers.output())
    assert len(local) > 10

    def printed():
        return answers_in(flink.workers.output()[before:])

    if source == "batch":
        example.main(flink.flags())
        assert printed() == local
        return
    times = {line[:5] for line in local}  # a stream goes on to give idle snapshots
    job = launch(flink, kafka, example, example.build, messages(), *on_kafka)
    job.wait_for(lambda: times <= {line[:5] for line in printed()}, "every snapshot")
    assert [line for line in printed() if line[:5] in times] == local


def test_backfill(flink, kafka, tmp_path):
    """A batch job writes the history, and a job on Kafka starts from it."""

    def live_files(name):
        return {path.name: path.read_bytes() for path in (tmp_path / name).glob("live-*.sketch")}

    for job in ("backfill", "stream"):
        backfill.main([job, f"--folder={tmp_path / 'local'}"])
    local, folder = live_files("local"), f"--folder={tmp_path / 'flink'}"
    assert len(local) == 8

    backfill.main(["backfill", folder, *flink.flags()])
    changes = [Message(x.encode(), json.loads(x)["time"]) for x in backfill.sample_changes()]
    job = launch(flink, kafka, backfill, backfill.build_stream, changes, "stream", folder)
    job.wait_for(lambda: set(local) <= set(live_files("flink")), "every snapshot")
    assert live_files("flink").items() >= local.items()


COUNTED = {"value": "item", "weight": "weight", "group_by": "key"}
SUMMARY = {
    "measures": {"sum": {"type": "Sum", "field": "item"}},
    "group_by": "key",
    "weight": "weight",
}
YAML = {
    "Summarize": SUMMARY,
    "Quantiles": {"quantiles": [0.5, 0.9], **COUNTED},
    "ActiveKeys": {"capacity": 400, **COUNTED},
    "HeavyHitters": {"threshold": 0.1, **COUNTED},
    "ExactTopKeys": {"n": 3, "threshold": 0.02, **COUNTED},
    "RunningSketch": {"template": {"type": "SparseSketch"}, "every": 30, **COUNTED},
    "FromUpserts": {"key": "key", "version": "n", "columns": ["item"]},
    "FromDebezium": {"record": "record", "columns": {"item": "integer"}},
}


@both_modes
def test_yaml(flink, streaming, tmp_path):
    assert {*YAML, "WriteToStore", "ReadFromStore"} == set(yaml.__all__)
    providers = {name: getattr(yaml, name) for name in yaml.__all__}

    def step(kind, **config):
        return yaml_transform.YamlTransform(json.dumps({"type": kind, "config": config}), providers)

    def outputs(flags, store):
        def build(pipeline):
            rows = events.batch(pipeline) | "Rows" >> beam.Map(
                lambda x: beam.Row(
                    key=str(x["key"]),
                    item=int(x["item"]),
                    weight=int(x["weight"]),
                    n=int(x["n"]),
                    record=str(json.dumps({"op": "c", "after": x})),
                )
            )
            sketches = rows | "Sketches" >> step("Summarize", **SUMMARY, sketches=True)
            sketches | "Write" >> step("WriteToStore", path=store)
            return tuple(
                rows | name >> step(name, **config) | f"Plain{name}" >> beam.Map(tuple)
                for name, config in YAML.items()
            )

        def read(pipeline):
            stored = pipeline | step("ReadFromStore", path=store, by="key")
            return stored | beam.Map(lambda row: (row.key, from_bytes(row.sum).read().total()))

        runs = (execute(each, flags).outputs for each in (build, read))
        return [sorted(x.value for x in each) for run in runs for each in run]

    local = outputs(IN_PROCESS, str(tmp_path / "local"))
    assert all(local)
    assert local[-1] == local[0]  # the store has what Summarize answers
    assert outputs(flink.flags(streaming=streaming), str(tmp_path / "flink")) == local


@both_modes
def test_build(flink, streaming, tmp_path, capsys):
    for part in range(3):
        lines = [f"{row['item']},{row['weight']}\n" for row in ROWS[part::3]]
        (tmp_path / f"{part}.csv").write_text("".join(["item,weight\n", *lines, "oops,1\n"]))
    output = tmp_path / "items.sketch"
    command = ["build", "quantiles", f"{tmp_path}/*.csv", "--column=item", "--weight=weight"]
    command += ["--epsilon=0.05", "--type=int", "--skip-bad-rows", f"--output={output}"]
    assert cli.main([*command, "--", *flink.flags(streaming=streaming)]) == 0
    assert from_bytes(output.read_bytes()) == models.sketch(ROWS, QUANTILE)
    assert re.search(r"skipped 3 ", capsys.readouterr().err)  # from the job's counters
