import json
import re
from pathlib import Path

import apache_beam as beam
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.yaml.yaml_transform import expand_pipeline

from beam_sketches import QuantileSketch, from_bytes
from beam_sketches.transforms import yaml
from tests.transforms.harness import IN_PROCESS, sketch_of

EXAMPLES = re.findall(
    r"```yaml\n(.*?)```", Path(__file__).parents[3].joinpath("docs/yaml.md").read_text(), re.S
)
TRANSFORMS = {name: f"beam_sketches.transforms.yaml.{name}" for name in yaml.__all__} | {
    "Sketch": "beam_sketches.transforms.Sketch.Globally",
    "WriteSketches": "beam_sketches.transforms.WriteSketches",
}
SALES = [
    {"shop": "a", "item": "tea", "price": 2, "n": 5},
    {"shop": "a", "item": "jam", "price": 3, "n": 1},
    {"shop": "a", "item": "jam", "price": 3, "n": -1},
    {"shop": "b", "item": "egg", "price": 7, "n": 2},
]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_text(text):
    with beam.Pipeline(options=PipelineOptions([*IN_PROCESS, "--no_save_main_session"])) as p:
        expand_pipeline(p, text)


def run_steps(rows, *steps):
    create = step("Rows", "Create", None, elements=rows)
    providers = [{"type": "python", "config": {}, "transforms": TRANSFORMS}]
    run_text(json.dumps({"pipeline": {"transforms": [create, *steps]}, "providers": providers}))


def step(name, kind, source, **config):
    return {"name": name, "type": kind, "config": config} | ({"input": source} if source else {})


def write(source):
    return step(
        f"Write{source.replace('.', '')}", "WriteToParquet", source, path=f"{source}.parquet"
    )


def written(name):
    tables = map(pq.read_table, Path().glob(f"{name}.parquet*"))
    return sorted((row for table in tables for row in table.to_pylist()), key=str)


@pytest.mark.parametrize(
    ("index", "expected"), [(0, {"q": 0.5, "amount": 30}), (1, {"orders": 1, "median": [30]})]
)
def test_the_documented_pipelines(index, expected):
    run_text(EXAMPLES[index])
    assert written("medians") == [{"shop": "north", **expected}]


def test_answers_are_rows_and_sketches_can_be_stored():
    template = {"type": "QuantileSketch", "value_type": "int"}
    run_steps(
        SALES,
        step("Active", "ActiveKeys", "Rows", value=["item", "price"], weight="n", group_by="shop"),
        step("Heavy", "HeavyHitters", "Rows", value="item", weight="n", threshold=0.6),
        step("Top", "ExactTopKeys", "Rows", value="item", weight="n", n=1),
        step("Prices", "Sketch", "Rows", template=template, value="price", weight="n"),
        step("Store", "WriteSketches", "Prices", prefix="prices"),
        *map(write, ["Active", "Heavy", "Top"]),
    )
    assert written("Active") == [
        {"shop": "a", "item": "tea", "price": 2, "weight": 5},
        {"shop": "b", "item": "egg", "price": 7, "weight": 2},
    ]
    assert written("Heavy") == [{"item": "tea", "estimate": 5, "lower": 5, "upper": 5}]
    assert written("Top") == [{"item": "tea", "weight": 5}]
    expected = sketch_of(QuantileSketch(value_type=int), [2, 7], [5, 2])
    assert from_bytes(Path("prices.sketch").read_bytes()) == expected


def test_rows_are_windowed_by_a_field():
    rows = [{"shop": "a", "at": at, "n": n} for at, n in [(1, 5), (61, 7), (62, None), (63, 9)]]
    options = {"time": "at", "window": {"type": "fixed", "size": "1m"}, "skip_nulls": True}
    run_steps(
        rows,
        step("Least", "Quantiles", "Rows", value="n", group_by="shop", quantiles=[0], **options),
        step("Dated", "ExtractWindowingInfo", "Least", fields=["window_string"]),
        step("Whole", "WindowInto", "Dated", windowing={"type": "global"}),
        write("Whole"),
    )
    assert [(x["shop"], x["n"], x["window_string"]) for x in written("Whole")] == [
        ("a", 5, "[0.0, 60.0)"),
        ("a", 7, "[60.0, 120.0)"),
    ]


def test_debezium_with_a_filter_and_dead_letters():
    records = [
        {"op": "c", "after": {"id": 1, "amount": 5}},
        {"op": "u", "before": {"id": 1, "amount": 5}, "after": {"id": 1, "amount": 7.5}},
        {"op": "c", "after": {"id": 2, "amount": None}},
        {"op": "c", "after": {"id": 3, "amount": "AfQ="}},
    ]
    options = {"columns": {"amount": "number"}, "error_handling": {"output": "bad"}}
    run_steps(
        [{"payload": json.dumps(record)} for record in records],
        step("Changes", "FromDebezium", "Rows", record="payload", **options),
        step("Known", "Filter", "Changes", language="python", keep="amount is not None"),
        step("Least", "Quantiles", "Known", quantiles=[0], value="amount", weight="weight"),
        write("Least"),
        write("Changes.bad"),
    )
    assert written("Least") == [{"q": 0, "amount": 7.5}]
    [error] = written("Changes.bad")
    assert "AfQ=" in error["element"]
    assert "decimal.handling.mode" in error["msg"]


def test_key_aggregations():
    def aggregate(name, **config):
        config |= {"key_type": "str", "weighted": True}
        fn = {"type": f"beam_sketches.transforms.{name}", "config": config}
        return {"value": "(item, n)", "fn": fn}

    combine = {"active": aggregate("ActiveKeysFn"), "heavy": aggregate("HeavyHittersFn")}
    fields = {"active": "active", "first": {"expression": "heavy[0].key", "output_type": "string"}}
    run_steps(
        SALES,
        step("Shops", "Combine", "Rows", language="python", group_by="shop", combine=combine),
        step("Out", "MapToFields", "Shops", language="python", fields=fields),
        write("Out"),
    )
    assert written("Out") == [
        {"active": [("egg", 2)], "first": "egg"},
        {"active": [("tea", 5)], "first": "tea"},
    ]


@pytest.mark.parametrize(
    ("kind", "config", "message"),
    [
        ("ActiveKeys", {"value": "sku"}, "no field 'sku'"),
        ("ActiveKeys", {"value": "shop", "group_by": "shop"}, "two fields named 'shop'"),
        ("Quantiles", {"value": "price"}, "give the quantiles"),
        ("FromDebezium", {"record": "item", "columns": {"a": "text"}}, "one of string"),
    ],
)
def test_mistakes_are_found_before_the_job_runs(kind, config, message):
    with pytest.raises(ValueError, match=message):
        run_steps(SALES, step("Step", kind, "Rows", **config))
