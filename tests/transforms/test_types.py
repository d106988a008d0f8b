"""Every type of key and value goes through the transforms, as rows, batches and YAML fields."""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Address, ip_address

import apache_beam as beam
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.utils.timestamp import Timestamp

from beam_sketches import SparseSketch, TableSketch
from beam_sketches.transforms import (
    ActiveKeys,
    ExactTopKeys,
    HeavyHitters,
    Quantiles,
    Sketch,
    yaml,
)
from tests.transforms.harness import execute, run, sketch_of

NOON = datetime(2024, 2, 29, 12, tzinfo=UTC)
TYPES = {
    "day": date,
    "at": datetime,
    "paid": bool,
    "share": float,
    "price": Decimal,
    "client": IPv4Address | IPv6Address,
    "coupon": int | None,
}
NAMES, KEY_TYPE = list(TYPES), tuple(TYPES.values())
FIRST = (NOON.date(), NOON, True, 0.0, Decimal("1.1"), "10.0.0.1", None)
RESPELLED = (NOON.date(), NOON, True, -0.0, Decimal("1.10"), "10.0.0.1", None)
SECOND = (date(1969, 7, 20), NOON, False, 0.5, Decimal(2), "2001:db8::1", 7)
ROWS = [
    dict(zip(NAMES, key, strict=True)) | {"n": n}
    for key, n in [(FIRST, 5), (RESPELLED, -2), (SECOND, 1)]
]
NET = {(*key[:5], ip_address(key[5]), key[6]): n for key, n in [(FIRST, 3), (SECOND, 1)]}


def frames(rows):
    table = pa.Table.from_pylist(rows)
    return [table, table.to_pandas(), pl.from_arrow(table)]


def each(*pairs):
    """The outputs of several transforms, each on its own elements, from one pipeline."""

    def build(pipeline):
        return tuple(
            pipeline | f"In{i}" >> beam.Create(elements) | f"Step{i}" >> transform
            for i, (elements, transform) in enumerate(pairs)
        )

    return [[output.value for output in outputs] for outputs in execute(build).outputs]


def test_keys_of_every_type_from_rows_and_every_kind_of_frame():
    options = {"key_type": KEY_TYPE, "value": NAMES, "weight": "n"}
    batched = [([x], ActiveKeys.Globally(input_batched=True, **options)) for x in frames(ROWS)]
    *active, [heavy] = each(
        (ROWS, ActiveKeys.Globally(**options)), *batched, (ROWS, HeavyHitters.Globally(**options))
    )
    assert active == [[NET]] * 4
    assert {hitter.key: hitter.estimate for hitter in heavy} == NET


@pytest.mark.slow
def test_none_is_a_key_or_is_skipped():
    columns = [1, None, 1], pd.Series([1, None, 1]), pa.array([1, None, 1]), pl.Series([1, None, 1])
    cases = [([1, None, 1], {})] + [([x], {"input_batched": True}) for x in columns]
    kept = each(*((x, ActiveKeys.Globally(key_type=int | None, **how)) for x, how in cases))
    skipped = each(*((x, ActiveKeys.Globally(skip_nulls=True, **how)) for x, how in cases))
    assert kept == [[{1: 2, None: 1}]] * 5
    assert skipped == [[{1: 2}]] * 5


def test_the_null_in_a_pandas_column_is_the_only_bad_record():
    transform = ActiveKeys.Globally(input_batched=True).with_exception_handling()
    good, [bad] = run([pd.Series([1, 2, None])], transform)
    assert good == [{1: 1, 2: 1}]
    assert "missing" in str(bad)


@pytest.mark.slow
def test_durations_per_key():
    rows = [{"shop": "a", "wait": timedelta(seconds=s)} for s in (1, 2, 3)]
    options = {"value_type": timedelta, "value": "wait", "group_by": "shop"}
    batched = [([x], Quantiles.PerKey([0.5], input_batched=True, **options)) for x in frames(rows)]
    found = each((rows, Quantiles.PerKey([0.5], **options)), *batched)
    assert found == [[("a", [timedelta(seconds=2)])]] * 4


def test_a_polars_frame_is_rows_of_a_table_or_tuples():
    rows = [{"id": 1, "name": "tea"}, {"id": 2, "name": "jam"}]
    table, pairs = TableSketch("id", capacity=10), SparseSketch(10, key_type=(int, str))
    found = each(
        *(([pl.DataFrame(rows)], Sketch.Globally(x, input_batched=True)) for x in (table, pairs))
    )
    assert found == [[sketch_of(table, rows)], [sketch_of(pairs, [(1, "tea"), (2, "jam")])]]


def test_exact_top_keys_counts_equal_values_as_one_key():
    keys = [1, 1.0, True, Decimal("1.00"), Decimal("0.50"), 0.5, (NOON.date(), -0.0)]
    keys += [(NOON.date(), 0), pd.Timestamp(NOON), NOON, NOON.replace(tzinfo=None)]
    keys += [ip_address("::1"), ip_address("10.0.0.1")]
    [top] = run(keys, ExactTopKeys.Globally(threshold=0.1))
    assert top == [(1, 4), (NOON, 2), (0.5, 2), ((NOON.date(), 0), 2)]


@pytest.mark.slow
def test_yaml_gives_each_field_back_in_a_type_that_a_schema_holds():
    instant = Timestamp.from_utc_datetime(NOON)
    hints = TYPES | {"at": Timestamp, "client": str, "n": int, "wait": timedelta}
    rows = [beam.Row(**row | {"at": instant, "wait": timedelta(seconds=5)}) for row in ROWS]
    visits = {"value": ["client", "coupon"], "weight": "n"}
    template = {"type": "SparseSketch", "key_type": "(ip,int|None)"}
    steps = [
        yaml.ActiveKeys(value=NAMES[:5], weight="n"),
        yaml.ActiveKeys(key_type=["ip", "int|None"], **visits),
        yaml.RunningSketch(template=template, every=60, time="at", **visits),
        yaml.ExactTopKeys(value=["at", "paid"], weight="n", n=1),
        yaml.Quantiles(value="at", quantiles=[0.5]),
        yaml.Quantiles(value="wait", quantiles=[0.5], value_type="timedelta"),
    ]

    def build(pipeline):
        schema = RowTypeConstraint.from_fields(list(hints.items()))
        source = pipeline | beam.Create(rows) | beam.Map(lambda x: x).with_output_types(schema)
        return tuple(
            source
            | f"Step{i}" >> step
            | f"Code{i}" >> beam.Reshuffle()
            | f"Out{i}" >> beam.Map(tuple)
            for i, step in enumerate(steps)
        )

    found = [{x.value for x in outputs} for outputs in execute(build).outputs]
    inferred, named, running, top, times, waits = found
    assert inferred == {(key[0], instant, *key[2:5], n) for key, n in NET.items()}
    assert named == {row[1:] for row in running} == {("10.0.0.1", None, 3), ("2001:db8::1", 7, 1)}
    assert top == {(instant, True, 3)}
    assert (times, waits) == ({(0.5, instant)}, {(0.5, timedelta(seconds=5))})
