"""``query``, ``report`` and ``upkeep`` on stores."""

import sys
from datetime import datetime
from pathlib import Path

import apache_beam as beam
import pytest

from beam_sketches import ActiveKeySketch, HeavyHitterSketch, QuantileSketch, SparseSketch
from beam_sketches import measures as m
from beam_sketches.transforms import Summarize, WriteToStore
from tests.cli.stores import write_store
from tests.cli.test_stored_sketches import store
from tests.views.reading import Page

USERS = {("a", 0): [1, 2, 3, 4], ("a", 1): [3, 4, 4, 5], ("a", 3): [5], ("b", 1): [9]}


def words(printed):
    return [line.split() for line in printed.splitlines()]


def counts(overlap):
    return *(overlap[name]["estimate"] for name in ("both", "new", "gone")), overlap["retention"]


def test_two_periods_side_by_side(command):
    cells = {(site, day): [100 * day + i for i in range(3)] for site in "ab" for day in range(4)}
    write_store("s", QuantileSketch(value_type=int), cells | {("c", 0): [7]})
    flags = "query s --quantile 0.5 --start 2024-03-03 --end 2024-03-05 --versus 2024-03-01"
    assert words(command.run(f"{flags} --by site")) == [
        ["site", "p50", "versus", "total_weight", "versus"],
        ["a", "202", "2", "6", "6"],
        ["b", "202", "2", "6", "6"],
        ["c", "7", "0", "1"],
    ]
    assert words(command.run(f"{flags}/2024-03-03 --where site=a --every day"))[1:] == [
        ["2024-03-03", "2024-03-01", "201", "1", "3", "3"],
        ["2024-03-04", "2024-03-02", "301", "101", "3", "3"],
    ]
    [group] = command.json(f"{flags} --where site=a --where site=c")["groups"]
    assert (group["total_weight"], group["versus"]["total_weight"]) == (6, 7)


@pytest.mark.parametrize("template", [ActiveKeySketch(), SparseSketch()], ids=["active", "keys"])
def test_retention_from_day_to_day(command, template):
    write_store("s", template, USERS)
    groups = command.json("query s --by site --every day --overlap")["groups"]
    assert {(x["key"]["site"], x["start"][8:10]): counts(x["overlap"]) for x in groups} == {
        ("a", "02"): (2, 1, 2, 0.5),
        ("a", "03"): (0, 0, 3, 0),
        ("a", "04"): (0, 1, 0, None),
        ("b", "02"): (0, 1, 0, None),
        ("b", "03"): (0, 0, 1, 0),
    }
    day = "query s --start 2024-03-02 --end 2024-03-03"
    assert words(command.run(f"{day} --every day --overlap")) == [
        ["start", "both", "new", "gone", "retention"],
        ["2024-03-02", "2", "2", "2", "50.0%"],
    ]
    [group] = command.json(f"{day} --versus 2024-03-01 --overlap")["groups"]
    assert counts(group["overlap"]) == (2, 2, 2, 0.5)


def test_the_overlap_of_two_files_has_bounds_unless_it_is_exact(command):
    new = store("new", ActiveKeySketch(10, sample_size=200), range(1000, 9000))
    old = store("old", ActiveKeySketch(10, sample_size=200), range(3000))
    found = command.json("query new --versus old --overlap")["overlap"]
    for name, true in (("both", 2000), ("new", 6000), ("gone", 1000)):
        assert found[name]["lower"] < true < found[name]["upper"]
    assert "{} ({} to {})".format(*new.overlap(old).both) in command.run(
        "query new --versus old --overlap"
    )
    command.run("query new --versus old")
    assert "uniform sample" in command.notes

    store("new", SparseSketch(), [1, 2, 2])
    store("old", SparseSketch(), [2, 3])
    assert command.run("query new --versus old").splitlines()[3:] == [
        "key  weight  versus weight",
        "  1       1",
        "  2       2              1",
        "  3                      1",
    ]
    store("text", SparseSketch(key_type=str), ["2"])
    assert "one --type" in command.error("query new --versus text --overlap")
    assert "two sides" in command.error("query new --overlap")
    assert "selects from a store" in command.error("query new --by site")
    assert "no such file" in command.error("query mistyped --by site")


def test_snapshots_are_never_added(command):
    write_store(
        "s", ActiveKeySketch(), {("a", 1): [1, 2], ("a", 2): [2], ("b", 1): [7]}, hours=None
    )

    def keys(flags):
        groups = command.json(f"query s {flags}")["groups"]
        return [[row["key"] for row in group["keys"]] for group in groups]

    assert keys("") == [[2, 7]]
    assert keys("--at 2024-03-01T01:30") == [[1, 2, 7]]
    assert keys("--every hour") == [[1, 2, 7], [2, 7]]
    for flags in ("--versus 2024-03-01T01:00", "--every hour"):
        [group] = command.json(f"query s --overlap {flags}")["groups"]
        assert counts(group["overlap"])[:3] == (2, 0, 1)
    assert "at one moment with --at," in command.error("query s --start 2024-03-01")
    command.run("report s -o page.html")
    assert "The last state\n2 active keys" in Page(Path("page.html").read_text()).text


def test_one_overfull_group_does_not_hide_the_others(command):
    write_store("s", SparseSketch(4), {("a", 0): range(500), ("b", 0): [1]})
    assert words(command.run("query s --by site", status=2))[-1] == ["b", "1", "1"]
    assert "no answer for 1 of 2 groups, such as a: " in command.notes
    assert '"error": ' in command.run("query s --by site --json", status=2)
    command.run("report s --by site -o page.html")
    assert "No answer for 1 of 2, such as a" in Page(Path("page.html").read_text()).text


def test_a_summary_answers_as_it_was_asked(command):
    rows = [("a", 5, 10, "x"), ("a", 70, 20, "x"), ("a", 75, 60, "y"), ("b", 9, 1, "z")]
    names = {"site": str, "at": int, "ms": int, "user": str}
    measures = {
        "n": m.Count(),
        "mean": m.Mean("ms"),
        "p": m.Quantiles("ms", [1]),
        "top": m.Top("user", 1),
        "key": m.ActiveKeys("user"),
        "raw": m.Sketch("ms", SparseSketch()),
    }
    with beam.Pipeline("FnApiRunner") as pipeline:
        _ = (
            pipeline
            | beam.Create([dict(zip(names, row, strict=True)) for row in rows])
            | Summarize(
                measures, group_by="site", time="at", window=60, schema=names, sketches=True
            )
            | WriteToStore("s")
        )
    [group] = command.json("query s --by site --where site=a")["groups"]
    found = group["measures"]
    assert (group["key"], found["n"], found["mean"]) == ({"site": "a"}, 3, 30)
    assert found["p"] == [{"q": 1, "value": 60}]
    assert found["top"] == [{"key": "x", "estimate": 2, "lower": 2, "upper": 2}]
    assert (found["key"]["whole"], len(found["key"]["keys"]), len(found["raw"])) == (True, 2, 3)
    assert words(command.run("query s --every minute --measure n --measure p --quantile 0")) == [
        ["start", "n", "p", "p0"],
        ["1970-01-01", "00:00", "2", "1"],
        ["1970-01-01", "00:01", "2", "20"],
    ]
    [later] = command.json("query s --every 60 --overlap --measure key")["groups"]
    assert counts(later["measures"]["key"]) == (1, 1, 1, 0.5)
    assert "only n, mean" in command.error("query s --measure ms")
    assert "measure top" in command.run("info s")
    command.run("report s --measure n --measure top --measure mean -o page.html")
    page = Page(Path("page.html").read_text())
    assert [row["n"] for row in page.records()] == ["2", "2"]
    assert "22.75" in page.text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--start 2024-03-01T12:00", "ask for --start 2024-03-01T00:00:00Z or --start 2024-03-02"),
        ("--start 2024", "write 2024-01-01"),
        ("--end yesterday", "--end takes a time such as"),
        ("--where site", "FIELD=VALUE"),
        ("--by town", "no field 'town'"),
        ("--versus 2024-03-01", "START/END"),
        ("--overlap", "needs two periods"),
        ("--top 3", "--top needs a heavy sketch, not a keys sketch"),
        ("s", "queried alone"),
    ],
)
def test_trouble_names_flags(command, flags, message):
    write_store("s", SparseSketch(), USERS)
    assert message in command.error(f"query s {flags}")


def test_upkeep(command):
    write_store("s", SparseSketch(), {("a", hour): [hour // 24] for hour in range(72)}, hours=1)
    command.run("upkeep s --expire 100000d")
    assert len(command.json("query s --every window")["groups"]) == 72
    command.run("upkeep s --roll-up day --before 2024-03-03 --expire 2024-03-02")
    first, *others = command.json("query s --every window")["groups"]
    assert (first["keys"], len(others)) == ([{"key": 1, "weight": 24}], 24)
    assert "go together" in command.error("upkeep s --roll-up day")


def test_a_report_chooses_whole_windows_and_has_each_period(command, monkeypatch):
    cells = {("a", day): range(100 * day, 100 * day + 20) for day in (0, 1, 3)}
    write_store("s", QuantileSketch(value_type=int), cells)
    command.run("report s -o page.html")
    page = Page(Path("page.html").read_text())
    assert "From 2024-03-01 to 2024-03-05, UTC; by day." in page.text
    rows = [(x["start"], x["p5"], x["p50"], x["p95"], x["total weight"]) for x in page.records()]
    assert rows == [
        ("2024-03-01", "0", "9", "18", "20"),
        ("2024-03-02", "100", "109", "118", "20"),
        ("2024-03-04", "300", "309", "318", "20"),
    ]
    labels = [value for name, value in page.attributes if name == "aria-label"]
    assert labels[:2] == ["Quantiles", "Total weight"]
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    command.run("report s -o plain.html")
    plain = Page(Path("plain.html").read_text())
    assert (plain.tables, plain.text.count("need matplotlib")) == (page.tables, 1)


def test_a_report_draws_times_as_values_and_survives_the_last_year(command):
    cells = {("a", day): [datetime(2020, 1, 1)] for day in (0, 2_913_000)}
    write_store("s", QuantileSketch(value_type=datetime), cells)
    command.run("report s -o page.html")
    page = Page(Path("page.html").read_text())
    assert [row["start"] for row in page.records()] == ["2024-01-01", "9999-01-01"]
    assert page.tags.count("svg") == 2


def test_keys_groups_and_fields_are_only_text_in_a_report(command):
    markup = "</bdi><script>$x$&amp;"
    cells = {(markup, day): [markup, markup, "b"] for day in range(2)}
    write_store("s", HeavyHitterSketch(key_type=str), cells, keys=["<u>"])
    for flags in ("--by <u>", f"--where <u>={markup}"):
        command.run(f"report s {flags} -o page.html")
        page = Page(Path("page.html").read_text())
        assert not {"script", "u"} & set(page.tags)
        assert ("class", "bsk-legend") in page.attributes
        assert markup in page.text
    assert page.records() == [{"start": f"2024-03-0{x}", markup: "2", "b": "1"} for x in (1, 2)]
