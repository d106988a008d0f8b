"""The types of Summarize's groups and sketches, whichever way the input declares them."""

import uuid
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.utils.timestamp import Timestamp

from beam_sketches import from_bytes
from beam_sketches import measures as m
from beam_sketches.transforms import Summarize, SummarizeFn
from tests.transforms.harness import execute, run

COUNT = {"n": m.Count()}
NOON = datetime(2025, 3, 1, 12, tzinfo=UTC)


class Visit(NamedTuple):
    page: str | None
    began: datetime
    took: timedelta
    visitor: uuid.UUID
    size: np.uint64


class Numbers(NamedTuple):
    id: int
    small: np.int32
    ms: float


def values(build):
    return [[x.value for x in each] for each in execute(build).outputs]


def untyped(pipeline, label, elements):
    return pipeline | label >> beam.Impulse() | f"{label}Out" >> beam.FlatMap(lambda _: elements)


def test_sketches_of_typed_rows_of_tables_and_of_dicts_add_up():
    measures = {"a": m.Distinct("id"), "b": m.Top("small"), "c": m.Quantiles("ms", [1])}
    row = Numbers(1, 2, 3.0)
    schemas = Numbers, pa.Table.from_pylist([row._asdict()]).schema, None
    combiners = [SummarizeFn(measures, sketches=True, schema=schema) for schema in schemas]
    first, *others = ([from_bytes(x) for x in fn.apply([row])[:3]] for fn in combiners)
    assert others == [first, first]


def test_annotations_that_beam_calls_any_still_give_the_types():
    visit = Visit("/", NOON, timedelta(seconds=2), uuid.UUID(int=1), np.uint64(2**63))
    measures = {
        "pages": m.Distinct("page"),
        "last": m.Quantiles("began", [1]),
        "longest": m.Quantiles("took", [1]),
        "who": m.Top("visitor"),
        "sizes": m.Top("size"),
    }
    summarize = Summarize(measures, group_by=["page", "began"])
    [[row]] = values(lambda p: p | beam.Create([visit]).with_output_types(Visit) | summarize)
    assert row[:5] == ("/", NOON, 1, [Timestamp.from_utc_datetime(NOON)], [2.0])
    assert (row.who[0].key, row.sizes[0].key) == (str(visit.visitor), 2**63)


def test_groups_take_their_fields_type_before_they_are_compared():
    stamp = Timestamp.from_utc_datetime(NOON)
    cases = {  # the values of one group, that group, and values that its type refuses
        datetime: ([NOON, NOON.replace(tzinfo=None), stamp], stamp, ["noon"]),
        float: ([1.5, Decimal("1.5")], 1.5, ["1.5"]),
        Decimal: ([2, Decimal("2.0")], Decimal(2), [0.1]),
        int: ([1, 1.0], 1, [True, "1", 1.5]),
        np.int64: ([1], 1, [2**63]),
        str: (["1"], "1", [1]),
    }

    def build(pipeline):
        for kind, (same, _, refused) in cases.items():
            rows = untyped(pipeline, str(kind), [{"g": x, "h": 0} for x in same + refused])
            group_by = ["g", "h"] if kind in (str, float) else "g"
            summarize = Summarize(COUNT, group_by=group_by, schema={"g": kind})
            yield from rows | f"By{kind}" >> summarize.with_exception_handling()

    found = values(lambda p: tuple(build(p)))
    for (same, group, refused), good, bad in zip(
        cases.values(), found[::2], found[1::2], strict=True
    ):
        assert [(row.g, row.n) for row in good] == [(group, len(same))]
        assert [row["g"] for row, _ in bad] == refused


def test_a_functions_group_has_no_fields_type():
    [row] = run([beam.Row(group=1.5, x=7)], Summarize(COUNT, group_by=lambda row: str(row.x)))
    assert row.group == "7"


def test_a_bare_count_tells_a_batch_from_a_row():
    with pytest.raises(ValueError, match="input_batched=True"):
        SummarizeFn(COUNT).apply([{"v": 1}, pa.table({"v": [1, 2, 3]})])
    assert SummarizeFn(COUNT, input_batched=True).apply([{"v": [1, 2, 3]}]).n == 3


def test_a_sum_does_not_resume_from_a_count():
    options = {"time": "at", "every": 60, "idle_snapshots": 0}
    counted = SummarizeFn(COUNT, sketches=True).apply([{"v": 5}])
    with pytest.raises(Exception, match="holds a Count"):
        run([{"v": 1, "at": 70}], Summarize({"n": m.Sum("v")}, **options, initial=[counted]))
