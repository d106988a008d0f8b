"""``build`` with groups and times, read back through ``query`` and set against plain Python."""

import math
import os
import random
from collections import Counter, defaultdict
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

NEW_YORK = ZoneInfo("America/New_York")
BUILD = "build keys {} --column user --group-by site --time at --every day -o store"


def weights_by(command, flags):
    """``{(key..., start): {item: weight}}``."""
    return {
        (*x.get("key", {}).values(), x.get("start")): {y["key"]: y["weight"] for y in x["keys"]}
        for x in command.json(f"query store {flags}")["groups"]
    }


def test_local_days_with_deletes_and_null_groups(command):
    """The clocks change on the 10th, so that day has 23 hours."""
    rng, start = random.Random(0), datetime(2024, 3, 9, tzinfo=UTC)
    rows = [
        (
            rng.choice(["a", "b", ""]),
            rng.randrange(2),
            start + timedelta(minutes=rng.randrange(4000)),
            rng.choice([*range(30), ""]),
            1,
        )
        for _ in range(600)
    ]
    rows += [(*row[:-1], -1) for row in rows[::3]]
    lines = ["site,floor,at,ms,delta", *(",".join(map(str, row)) for row in rows)]
    Path("a.csv").write_text("\n".join(lines))
    zone = "--every day --time-zone America/New_York"
    command.run(
        "build quantiles a.csv --column ms --weight delta --group-by site --group-by floor "
        f"--time at {zone} -o store"
    )
    assert "with no value in column 'ms'" in command.notes

    net = defaultdict(Counter)
    for site, floor, at, ms, delta in rows:
        if ms != "" and floor == 1:
            day = at.astimezone(NEW_YORK).replace(hour=0, minute=0)
            net[site or None, day.isoformat()][ms] += delta
    expected = {}
    for group, counts in net.items():
        values = sorted(counts.elements())
        expected[group] = values[math.ceil(len(values) / 2) - 1], len(values)
    found = command.json(f"query store --by site --where floor=1 --quantile 0.5 {zone}")["groups"]
    assert {
        (x["key"]["site"], x["start"]): (x["quantiles"][0]["value"], x["total_weight"])
        for x in found
    } == expected
    [nulls] = command.json("query store --where site= --where floor=1")["groups"]
    assert nulls["total_weight"] == sum(n for (site, _), (_, n) in expected.items() if not site)
    assert "in the time zone that the windows have" in command.error("query store --every day")


def test_a_second_build_adds_replaces_or_is_refused(command):
    Path("mon.csv").write_text("site,at,user\n7,2024-03-04 10:00,ann\n")
    Path("tue.csv").write_text("site,at,user\n7,2024-03-05 10:00,bob\n")
    Path("late.csv").write_text("site,at,user\n7,2024-03-05 23:00,cy\n")
    for name in ("mon.csv", "tue.csv", "./tue.csv"):
        command.run(BUILD.format(name))
    before = sorted(Path("store").rglob("*"))
    assert "give --shard a new name" in command.error(BUILD.format("late.csv"))
    assert "give --shard a new name" in command.error(BUILD.format("mon.csv tue.csv"))
    late = BUILD.format("late.csv") + " --shard late"
    assert "is grouped by site" in command.error(late + " --group-by user")
    assert "give the same kind" in command.error(late + " --seed 1")
    Path("odd.csv").write_text("site,at,user\n007,2024-03-09 23:00,cy\n")
    assert "'007' is not a plain whole number" in command.error(BUILD.format("odd.csv"))
    assert sorted(Path("store").rglob("*")) == before
    command.run(late)
    assert weights_by(command, "--by site") == {(7, None): {"ann": 1, "bob": 1, "cy": 1}}
    facts = command.json("info store")
    assert (facts["store"], facts["keys"], len(facts["shards"])) == ("windows", ["site"], 3)
    assert (facts["start"], facts["end"][:10]) == ("2024-03-04T00:00:00+00:00", "2024-03-06")
    assert facts["file_bytes"] == sum(map(os.path.getsize, Path("store").rglob("*.parquet")))
    assert "SparseSketch(" in command.run("info store")


@pytest.mark.parametrize(
    ("time", "day"),
    [
        ("2024-03-01 02:00", "2024-03-01"),
        ("2024-03-01T02:00Z", "2024-02-29"),
        (1709258400, "2024-02-29"),
        (date(2024, 3, 1), "2024-03-01"),
        (pa.scalar(1709258400 * 10**9 + 1, pa.timestamp("ns", "Asia/Tokyo")), "2024-02-29"),
    ],
)
def test_a_time_with_no_zone_is_on_the_named_clock(command, time, day):
    pq.write_table(pa.table({"at": [time], "a": ["x"], "b": [1]}), "a.parquet")
    flags = "--every day --time-zone America/New_York"
    command.run(f"build active a.parquet --column a --column b --time at {flags} -o store")
    [group] = command.json(f"query store {flags}")["groups"]
    assert group["start"] == f"{day}T00:00:00-05:00"
    assert group["keys"] == [{"key": ["x", 1], "weight": 1}]


def test_groups_with_no_time(command):
    Path("a.csv").write_text("site,user\na,1\na,2\nb,1\n")
    command.run("build distinct a.csv --column user --group-by site -o store")
    assert (
        command.run("query store --by site") == "site  distinct\na            2\nb            1\n"
    )
    command.run("report store --by site -o page.html")
    assert "have no time" in command.error("query store --every day")


@pytest.mark.parametrize(
    ("time", "flags", "message"),
    [
        ("1709258400000", "--time at --every day -o store", "milliseconds must be divided"),
        ("20240301", "--time at --every day -o store", "may be a date or seconds"),
        ("45376.5", "--time at --every day -o store", "a spreadsheet's days"),
        ("", "--time at --every day -o store", "line 2, column 'at'"),
        ("1", "--time at -o store", "--time and --every go together"),
        ("1", "--time at --every 0s -o store", "--every takes minute"),
        ("1", "--time at --every day --time-zone Mars -o store", "'Mars' is not known"),
        ("1", "--shard x -o store", "--shard is for a store"),
        ("1", "--group-by at -o .", "holds other files"),
        ("1", "--group-by at -o a.csv", "a store is a folder"),
    ],
)
def test_trouble_writes_nothing(command, time, flags, message):
    Path("a.csv").write_text(f"at,user\n{time},ann\n")
    assert message in command.error(f"build keys a.csv --column user {flags}")
    assert os.listdir() == ["a.csv"]
