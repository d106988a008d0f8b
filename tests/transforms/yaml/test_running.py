import json
from pathlib import Path

import apache_beam as beam
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.yaml.yaml_transform import expand_pipeline

from beam_sketches import DistinctSketch, InvalidParameterError, from_bytes
from beam_sketches.transforms.yaml import RunningSketch
from tests.transforms.harness import IN_PROCESS, STREAMING, execute, sketch_of
from tests.transforms.streams import Watermark, play

SPARSE = {"type": "SparseSketch", "capacity": 10}
FIELDS = {"every": 10, "idle_snapshots": 0, "weight": "n", "time": "at"}
SALES = [
    {"shop": 1, "item": "tea", "price": 2, "n": 9, "at": 1},
    {"shop": 1, "item": "jam", "price": 3, "n": 1, "at": 2},
    {"shop": 1, "item": "jam", "price": 3, "n": -1, "at": 12},
    {"shop": 2, "item": "egg", "price": 7, "n": 2, "at": 3},
]


def run_yaml(rows, output, **config):
    steps = [
        {"type": "Create", "config": {"elements": rows}},
        {"type": "RunningSketch", "config": FIELDS | config},
        {"type": "WriteToParquet", "config": {"path": str(output)}},
    ]
    provided = {"RunningSketch": "beam_sketches.transforms.yaml.RunningSketch"}
    providers = [{"type": "python", "config": {}, "transforms": provided}]
    text = json.dumps({"pipeline": {"type": "chain", "transforms": steps}, "providers": providers})
    with beam.Pipeline(options=PipelineOptions(IN_PROCESS)) as pipeline:
        expand_pipeline(pipeline, text)
    tables = map(pq.read_table, Path(output).parent.glob(f"{Path(output).name}*"))
    return sorted((row for table in tables for row in table.to_pylist()), key=str)


def rows_of(pipeline, rows=SALES):
    return pipeline | beam.Create([beam.Row(**row) for row in rows])


def test_one_job_resumes_from_the_files_of_another(tmp_path):
    config = {"template": SPARSE, "value": "item", "group_by": "shop"}
    first = run_yaml(SALES, tmp_path / "first", write_to=f"{tmp_path}/at", **config)
    assert [tuple(row.values()) for row in first] == [
        (1, 10, "jam", 1),
        (1, 10, "tea", 9),
        (1, 20, "tea", 9),
        (2, 10, "egg", 2),
    ]
    more = [SALES[0] | {"n": -4, "at": 25}]
    assert run_yaml(more, tmp_path / "second", initial=f"{tmp_path}/at-*", **config) == [
        {"shop": 1, "snapshot": 30, "item": "tea", "weight": 5},
        {"shop": 2, "snapshot": 30, "item": "egg", "weight": 2},
    ]


def test_the_answer_suits_the_template():
    configs = {
        "QuantileSketch": {"value": "price", "quantiles": [1]},
        "HeavyHitterSketch": {"value": ["item", "price"]},
        "DistinctSketch": {"value": "item"},
    }

    def build(pipeline):
        rows = rows_of(pipeline, SALES[:3])
        return tuple(
            rows | kind >> RunningSketch(template={"type": kind}, **FIELDS, **config)
            for kind, config in configs.items()
        )

    ranks, heavy, stored = ([x.value._asdict() for x in each] for each in execute(build).outputs)
    assert ranks == [{"snapshot": 10, "q": 1, "price": 3}, {"snapshot": 20, "q": 1, "price": 2}]
    bounds = dict.fromkeys(["estimate", "lower", "upper"], 9)
    assert heavy[-1] == {"snapshot": 20, "item": "tea", "price": 2, **bounds}
    assert from_bytes(stored[-1]["sketch"]) == sketch_of(DistinctSketch(key_type=str), ["tea"], [9])


def test_an_active_key_sketch_lists_its_keys_or_a_sample():
    rows = [{"item": n, "n": 2, "at": 1 if n < 2 else 11} for n in range(3000)]
    template = {"type": "ActiveKeySketch", "capacity": 10, "sample_size": 50}
    running = RunningSketch(template=template, value="item", **FIELDS)

    [outputs] = execute(lambda p: rows_of(p, rows) | running).outputs

    found = [x.value._asdict() for x in outputs]
    exact = {"weight": 2, "whole": True, "estimate": 2, "lower": 2, "upper": 2}
    assert found[:2] == [{"snapshot": 10, "item": item, **exact} for item in (0, 1)]
    assert 25 < len(found[2:]) < 3000
    for row in found[2:]:
        assert (row["snapshot"], row["weight"], row["whole"]) == (20, 2, False)
        assert 0 <= row["item"] < 3000
        assert row["lower"] <= 3000 <= row["upper"]


def test_a_stream_with_a_bad_row_and_an_overfull_snapshot(tmp_path):
    def rows(items, n, at):
        return [(at, beam.Row(item=item, n=n, at=at)) for item in items]

    many = [str(number) for number in range(900)]
    script = [rows([*many, "x" * 99], 1, 1), Watermark(10), rows(many[1:], -1, 11)]
    options = {"write_to": f"{tmp_path}/at", "error_handling": {"output": "errors"}}
    running = RunningSketch(template=SPARSE, value="item", **FIELDS, **options)

    def build(pipeline):
        stream = play(pipeline, script)
        stream.element_type = beam.typehints.trivial_inference.instance_to_type(script[0][0][1])
        return tuple((stream | running).values())

    good, errors = execute(build, STREAMING).outputs
    assert [tuple(x.value) for x in good] == [(20, "0", 1)]
    assert [x.value.msg.split("(")[0] for x in errors] == [
        "InvalidUpdateError",
        "CapacityExceededError",
    ]
    assert len(list(tmp_path.glob("at-*"))) == 2


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"template": "SparseSketch"}, "template must be like"),
        ({"template": {"type": "QuantileSketch"}}, "give quantiles"),
        ({"quantiles": [0.5]}, "give quantiles"),
        ({"shards": 4}, "give group_by"),
        ({"time": "when"}, "no field 'when'"),
    ],
)
def test_a_bad_configuration_is_refused(config, message):
    config = FIELDS | {"template": SPARSE, "value": "price"} | config
    with pytest.raises(InvalidParameterError, match=message):
        execute(lambda p: rows_of(p) | RunningSketch(**config))
