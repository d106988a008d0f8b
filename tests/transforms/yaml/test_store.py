import uuid
from datetime import UTC, datetime

import apache_beam as beam
import pytest
from apache_beam.utils.timestamp import Timestamp

from beam_sketches import InvalidParameterError, SparseSketch, from_bytes
from beam_sketches.transforms.yaml import ReadFromStore
from tests.transforms.harness import execute
from tests.transforms.storage.test_from_store import put
from tests.transforms.yaml.test_yaml import run_steps, step, write, written

MEASURES = {"n": {"type": "Count"}, "total": {"type": "Sum", "field": "price"}}


def test_a_summary_is_stored_and_starts_the_next_job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = {"measures": MEASURES, "group_by": "shop", "time": "at", "every": 60}
    run_steps(
        [{"shop": "a", "price": 2, "at": 10}, {"shop": "b", "price": 3, "at": 10}],
        step("Totals", "Summarize", "Rows", sketches=True, **options),
        step("Store", "WriteToStore", "Totals", path="totals", shard="east"),
        write("Store"),
    )
    assert written("Store") == [
        {"path": str(x.relative_to(tmp_path))} for x in tmp_path.glob("totals/*/*.parquet")
    ]
    run_steps(
        [{"shop": "a", "price": 5, "at": 70}],
        step("Last", "ReadFromStore", None, path="totals", by="shop", parts=2),
        step("Totals", "Summarize", {"rows": "Rows", "last": "Last"}, initial="last", **options),
        write("Totals"),
    )
    assert written("Totals") == [
        {"shop": "a", "snapshot": 120.0, "n": 2, "total": 7},
        {"shop": "b", "snapshot": 120.0, "n": 1, "total": 3},
    ]


def test_plain_sketches_become_rows_that_fit_their_schema(tmp_path):
    key = uuid.UUID(int=1), datetime.fromtimestamp(5, UTC)
    put(tmp_path, [(key, (0, 60), [1]), (key, (60, 120), [2])], ["id", "since"])
    read = ReadFromStore(path=str(tmp_path), by=["id", "since", "shard"], every="hour")

    def build(pipeline):
        return pipeline | read | beam.Reshuffle() | beam.Map(lambda row: row._asdict())

    [[found]] = execute(build).outputs
    sketch = from_bytes(found.value.pop("sketch"))
    assert (type(sketch), sketch.recover()) == (SparseSketch, {1: 1, 2: 1})
    assert found.value == {
        "id": str(key[0]),
        "since": Timestamp(5),
        "shard": "east",
        "window_start": 0,
        "window_end": 3600,
    }
    with pytest.raises(InvalidParameterError, match="no field 'typo'"):
        execute(lambda p: p | ReadFromStore(path=str(tmp_path), by="typo"))
