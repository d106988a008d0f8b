"""diff --save, and what earlier releases saved. The files in stored/ must never change."""

import csv
import shutil
from itertools import combinations
from pathlib import Path

import pyarrow as pa
import pytest

from beam_sketches import IncompatibleSketchError, TableSketch, from_bytes
from tests.format.reader import frame, rows, sketches
from tests.tables.checking import EQUAL, changed, check
from tests.tables.writing import write

A, B = "id,v\n1,5\n2,7\n", "id,v\n2,8\n3,9\n"
ANSWER = [1], [3], [2]


@pytest.fixture
def saved(command):
    """A and B as release 0.1.0 saved them, and A under each later set of rules."""
    shutil.copytree(Path(__file__).with_name("stored"), ".", dirs_exist_ok=True)
    write("a.csv", A)
    write("b.csv", B)


def test_sketches_of_the_first_release_compare_with_each_other(command, saved):
    check(command, "rules-1-a.sketch rules-1-b.sketch", ANSWER)
    assert "warning" not in command.notes


def test_older_rules_never_meet_the_new_ones_silently(command, saved):
    for old, new in combinations(["rules-1-b.sketch", "rules-2-a.sketch", "rules-3-a.sketch"], 2):
        for sides in f"{old} {new}", f"{new} {old}":
            assert f"compared: {old} was made in Python, or by" in command.error(f"diff {sides}")
            assert "key_type" in command.error(f"merge {sides} -o out")
        with pytest.raises(IncompatibleSketchError):
            opened(old).converted_to(opened(new))
    for old in "rules-1-a.sketch", "rules-2-a.sketch":
        check(command, f"{old} b.csv", ANSWER, "older rules")


def opened(name):
    return from_bytes(Path(name).read_bytes())


def test_the_mark_of_the_rules_is_all_that_the_format_gained(command, saved):
    command.run("diff a.csv --key id --capacity 8 --save a.sketch")
    assert Path("a.sketch").read_bytes() == Path("rules-3-a.sketch").read_bytes()
    old = opened("rules-1-a.sketch")
    for new in opened("rules-2-a.sketch"), opened("rules-3-a.sketch"):
        assert new.parameters == old.parameters
        assert new.differences() == old.differences() == ([1, 2], [], [])
        new.update_many([{"id": 1, "v": 5}, {"id": 2, "v": 7}], [-1, -1])
        assert new == new.empty_like() != TableSketch(**new.parameters)
    check(command, "rules-3-a.sketch b.csv", ANSWER)
    assert "warning" not in command.notes


def save(command, name, flags=""):
    command.run(f"diff {name} --key id --capacity 8 --save {name}.sketch {flags}")
    return f"{name}.sketch"


@pytest.mark.parametrize(("left", "right"), [("4,1", "4,10"), ("1.1", "1.10")])
def test_saved_text_is_compared_as_written(command, left, right):
    write("a.csv", [{"id": 1, "v": left}, {"id": 2, "v": "word"}])
    write("b.parquet", {"id": [1, 2], "v": [right, "word"]})
    a, b = save(command, "a.csv"), save(command, "b.parquet")
    for sides in f"{a} {b}", f"{a} b.parquet", f"a.csv {b}":
        check(command, sides, changed(1))


def test_formats_that_are_saved_apart_are_equal(command):
    code = "00000000-0000-0000-0000-00000000000A"
    write("a.csv", f"id,ok,n,u,s\n1,t,\\N,{code},\\N\n2,f,2.50,,x\n")
    uuids = pa.array([(10).to_bytes(16), None], pa.uuid())
    columns = {"ok": [True, False], "n": [None, 2.5], "u": uuids, "s": [None, "x"]}
    write("b.parquet", {"id": [1, 2], **columns})
    a, b = save(command, "a.csv"), save(command, "b.parquet")
    for sides in f"{a} {b}", f"{a} b.parquet", f"a.csv {b}":
        check(command, sides, EQUAL)


def test_sides_that_read_a_column_differently_are_refused_with_a_cure(command):
    write("a.csv", "id,v\n1,1.5\n2,soon\n")
    write("b.parquet", {"id": [1, 2], "v": [1.5, 2]})
    sides = f"{save(command, 'a.csv')} {save(command, 'b.parquet')}"
    assert "--text v, or --parse v" in command.error(f"diff {sides}")
    for flags in "--text v", "--parse v":
        check(
            command,
            f"{save(command, 'a.csv', flags)} {save(command, 'b.parquet', flags)}",
            changed(2),
        )
    assert "need both tables" in command.error(f"diff {sides} --details")


@pytest.mark.parametrize(("rules", "key_type"), [(1, "(row)"), (2, "(row 2)"), (3, "(row 3)")])
def test_a_reader_that_follows_the_formats_pages_gives_the_same_bytes(saved, rules, key_type):
    data = Path(f"rules-{rules}-a.sketch").read_bytes()
    kind, fields, _ = frame.read(data)
    assert fields["key_type"] == key_type
    updates = [(rows.entry(fields, row), 1) for row in csv.DictReader(A.splitlines())]
    assert frame.write(kind, fields, *sketches.state(kind, fields, updates)) == data
