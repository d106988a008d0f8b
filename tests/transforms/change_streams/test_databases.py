"""Every capture of MySQL, MariaDB and PostgreSQL's odd cases: right, loud, or known to be unseen.

Each runs in a batch, and on a stream in both layouts: in the order sent, and shuffled and doubled.
"""

import json
import random
import re
from collections import Counter
from pathlib import Path

import pytest

from beam_sketches.transforms import FromDebezium
from tests.transforms.change_streams import captured
from tests.transforms.change_streams.captured import records, shuffled, table
from tests.transforms.change_streams.states import layouts

PARTITIONED = {"key": ["id", "status"]}
RIGHT = {
    **{
        f"mariadb118_{name}": {}
        for name in ("insert_delete", "insert_update", "two_updates", "multi", "legacy_pos")
    },
    **{
        f"mysql_{name}": {}
        for name in (
            *("replay_after_kill", "blocking_snapshot", "churn", "multi", "rotation", "crash"),
            *("compressed_insert_delete", "compressed_three_updates"),
            *("case_insensitive_key", "incremental"),
        )
    },
    "mariadb118_crash_total_order": {},
    "mariadb1011_multi": {},
    "mysql96_cascade": {},
    "mysql_noblob": {"value": "note"},
    "mysql_float": {"value": lambda row: row["id"] if row["amount"] else None},
    "mysql_types": {"value": "uint"},
    "pg_partitions": PARTITIONED | {"table": ["pt_a", "pt_b"]},
    "pg_partitions_via_root": PARTITIONED,
    "pg_table_rename": {"table": [("tren", "tren_new")]},
    "pg_key_type_change": {"key": lambda row: str(row["id"])},
}
# A capture, the options, and what an error or the log must say.
LOUD = [
    ("mysql_killed_in_snapshot", {}, "a snapshot started again"),
    ("pg_killed_in_snapshot", {}, "a snapshot started again"),
    ("mysql_drop_create", {}, "dropped or truncated"),
    ("mysql_gtid_failover", {}, "positions in the log have started again"),
    ("mysql_timestamp_key", {}, "another type or spelling"),
    ("pg_key_type_change", {}, "another type or spelling"),
    ("pg_value_rewrite", {}, "holds 10, not 1000"),
    ("pg_partitions", PARTITIONED | {"table": "pt"}, "pt_a seems to be a partition"),
    ("pg_partitions", PARTITIONED, "list all its partitions"),
    ("pg_table_rename", {}, r"table=\[\(old name, new name\)\]"),
    ("pg_table_rename", {"table": "tren"}, r"table=\[\('.*tren', '.*tren_new'\)\]"),
    ("pg_table_rename", {"table": ["tren", "tren_new"]}, "been renamed"),
    ("mysql_rename_column", {"value": "total"}, "renamed"),
    ("pg_rename_column", {"value": "total"}, "renamed"),
    ("mysql_add_generated", {"value": "twice"}, "take a new snapshot"),
    ("pg_generated_column", {}, "generated column, which PostgreSQL leaves out"),
]
# The records are those of a healthy table, so the manual must list the cause, under these words.
UNSEEN = {
    "mysql_cascade": "ON DELETE CASCADE",
    "mysql_xa_rollback": "XA ROLLBACK",
    "mysql_partial_json": "PARTIAL_JSON",
    "mysql_session_mixed": "binlog_format",
    "mysql_drop_partition": "DROP PARTITION",
    "mysql_unsigned_bigint": "BIGINT UNSIGNED",
    "pg_truncate_partition": "a partition",
}


def transform(options):
    return FromDebezium(**{"key": "id", "value": "amount"} | options)


def in_sql(name, options):
    value = options.get("value", "amount")
    return dict(Counter(value(row) if callable(value) else row[value] for row in table(name)))


def resent(line, seconds=30):
    record = json.loads(line)
    inner = (record or {}).get("payload", record)
    if inner:
        inner["ts_us"] = inner.get("ts_us", 0) + seconds * 10**6
    return json.dumps(record)


def jobs(options, built={}):  # noqa: B006 - building a graph costs more than running a capture
    if (name := repr(options)) not in built:
        built[name] = layouts(transform(options).with_exception_handling()).values()
    return built[name]


def streams(lines, options, orders=2):
    """Jobs that have read the lines, with the watermark moved after every two."""
    for job in jobs(options):
        for seed in range(orders):
            job = job.fresh(chaos=random.Random(seed))
            arrivals = list(enumerate(shuffled(lines * 2, seed) if seed else lines))
            for start in range(0, len(arrivals), 2):
                job.add(*arrivals[start : start + 2]).advance(start + 2)
            yield job.drain()


@pytest.mark.parametrize("name", RIGHT)
def test_a_healthy_stream_equals_sql_and_raises_no_doubt(name):
    # A placeholder is an error if the watermark passes it before its value has come.
    for job in streams(records(name), RIGHT[name], orders=1 if name == "mysql_noblob" else 2):
        assert (job.at(), job.errors, job.logged) == (in_sql(name, RIGHT[name]), [], [])
        assert not job.counters["doubtful_rows"]


@pytest.mark.slow
@pytest.mark.parametrize("name", [x for x in RIGHT if re.search("_insert_|_updates|churn", x)])
def test_a_crash_at_any_record_brings_no_old_row_back(name):
    """The connector goes back some records, and then on to the end."""
    lines = [x for x in records(name) if x != "null"]
    first = sum('"op":"r"' in line for line in lines)
    lines = list(
        {re.sub(r',"ts_ms":\d+,"ts_us":\d+,"ts_ns":\d+}$', "", x): x for x in lines}.values()
    )
    for job in jobs({}):
        for crash in range(first + 1, len(lines) + 1, 1 + len(lines) // 12):
            job = job.fresh()
            job.add(*enumerate(lines[:crash])).advance(crash)
            before = job.at()
            for index in range(max(first, crash - 4), len(lines)):
                job.add((30 + index, resent(lines[index]))).advance(30 + index)
                assert index >= crash or job.at() == before, (crash, index)
            assert (job.drain().at(), job.logged) == (in_sql(name, {}), []), crash


@pytest.mark.parametrize(("name", "options", "words"), LOUD)
def test_a_stream_that_cannot_be_right_is_loud(name, options, words):
    for job in streams(records(name), options):
        assert re.search(words, " ".join(job.errors + job.logged))
        assert job.errors or job.counters["doubtful_rows"]
        assert all("doubtful_rows" in line for line in job.logged)


def test_a_batch_of_every_capture(caplog):
    """One step reads all the healthy ones, as tables of one database, to save pipelines."""
    plain = [name for name, options in RIGHT.items() if not options]
    lines = [x for name in plain for x in captured.labelled(name)]
    healthy = FromDebezium(key="id", value=("capture", "amount"), table=plain)
    results = captured.batch({"all": (shuffled(lines * 2), healthy)})
    exact = {(name, x): n for name in plain for x, n in in_sql(name, {}).items()}
    assert (results["all"], caplog.text.count("doubtful_rows")) == ((exact, []), 0)


@pytest.mark.slow
def test_a_batch_that_cannot_be_right_is_loud(caplog):
    for name, options, words in LOUD:
        caplog.clear()
        [result] = captured.batch({name: (shuffled(records(name)), transform(options))}).values()
        assert re.search(words, " ".join([*result.errors, caplog.text])), name


def test_mysql_spells_floats_and_json_in_two_ways_without_doubt():
    for name in ("mysql_float", "mysql_json_text"):
        for options in ({}, {"value": ("id", "amount")}):
            for job in streams(records(name), options):
                assert (sum(job.at().values()), job.logged) == (len(table(name)), [])


def test_advice_fits_mysql():
    update = records("mysql_noblob")[3]
    for job in streams([update], {"value": "note"}, orders=1):
        assert "binlog_row_image=FULL" in job.errors[0]
        assert "REPLICA" not in job.errors[0]
    [result] = captured.batch({"stateless": ([update], FromDebezium(value="note"))}).values()
    assert "binlog_row_image=FULL" in result.errors[0]
    assert "REPLICA" not in result.errors[0]


@pytest.mark.slow
def test_what_no_reader_can_see_is_in_the_manual():
    manual = (Path(__file__).parents[3] / "docs/change-streams.md").read_text()
    section = manual.partition("## What no reader can see")[2].partition("\n## ")[0]
    for name, words in UNSEEN.items():
        assert any(words in line for line in section.splitlines() if line.startswith("|")), name
        for job in streams(records(name), PARTITIONED if name.startswith("pg") else {}, orders=1):
            assert job.at() != in_sql(name, {})
            assert not job.logged, "it can be seen after all"


def test_no_capture_is_left_out():
    names = {path.stem for path in captured.FOLDER.glob("*.jsonl")}
    known = {*RIGHT, *UNSEEN, *(name for name, _, _ in LOUD), "mysql_json_text", "mysql_avro"}
    assert {x for x in names if re.match("mysql|mariadb|pg_", x)} == known
