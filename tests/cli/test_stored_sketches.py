import math
import os
import subprocess
import sys
import uuid
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from beam_sketches import HeavyHitterSketch, QuantileSketch, SparseSketch


def store(name, sketch, items):
    sketch.update_many(items)
    Path(name).write_bytes(sketch.to_bytes())
    return sketch


def test_merge_adds_and_subtracts_in_place(command):
    store("a", SparseSketch(), [1, 2])
    store("b", SparseSketch(), [2, 3])
    store("c", SparseSketch(), [1, 4])
    command.run("merge a b --minus c -o a")
    assert command.run("query a") == "key  weight\n  2       2\n  3       1\n  4      -1\n"
    assert sorted(os.listdir()) == ["a", "b", "c"]


def test_a_failed_write_keeps_the_old_file(command, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    store("a", SparseSketch(), [1])
    Path("out").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    assert "out: No space left" in command.error("merge a -o out")
    assert Path("out").read_text() == "old"
    assert sorted(os.listdir()) == ["a", "out"]


def test_query_adds_its_files(command):
    store("a", HeavyHitterSketch(0.5, key_type=str), ["x", "y", "x"])
    store("b", HeavyHitterSketch(0.5, key_type=str), ["x", "z"])
    (hitter,) = command.json("query a b")["heavy_hitters"]
    assert list(hitter) == ["key", "estimate", "lower", "upper"]
    assert hitter["key"] == "x"
    assert hitter["lower"] <= 3 <= hitter["upper"]


@pytest.mark.parametrize(
    ("value_type", "values", "shown"),
    [
        (float, [-math.inf, math.inf], ["-Infinity", "Infinity"]),
        (np.float32, [0.5, 2], [0.5, 2]),
        (datetime, [datetime(2024, 1, 2)] * 2, ["2024-01-02T00:00:00"] * 2),
    ],
)
def test_quantiles_are_strict_json(command, value_type, values, shown):
    store("a", QuantileSketch(value_type=value_type), values)
    assert command.json("query a --quantile 0 --quantile 1") == {
        "quantiles": [{"q": 0, "value": shown[0]}, {"q": 1, "value": shown[1]}]
    }


def test_keys_that_json_lacks(command):
    key = (b"\xff", uuid.UUID(int=1), 3)
    store("a", SparseSketch(key_type=(bytes, uuid.UUID, np.int8)), [key])
    assert command.json("query a")["keys"][0]["key"] == ["ff", str(key[1]), 3]


def test_control_characters_are_escaped(command):
    key = "é\x1b[2J\x9b\x7f\u202e\r\nz"
    store("a", SparseSketch(key_type=str), [key])
    assert r"é\x1b[2J\x9b\x7f\u202e\r\nz" in command.run("query a")
    assert command.run("query a --json").rstrip("\n").isprintable()
    assert command.json("query a")["keys"][0]["key"] == key
    assert command.error("query \x1b[2J").isprintable()


def test_info(command):
    store("a", SparseSketch(12, seed=3), [1, 1, 2])
    expected = {"sketch": "SparseSketch", "capacity": 12, "seed": 3, "total_weight": 3}
    assert command.json("info a").items() >= expected.items()
    assert command.run("info a").split()[-2:] == ["file_bytes", str(os.path.getsize("a"))]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("query full", "larger capacity"),
        ("query empty", "total weight is 0"),
        ("query empty --quantile 1.5", "1.5"),
        ("query full --quantile 0.5", "needs a quantiles sketch"),
        ("query full --jsno", "--jsno"),
        ("info junk", "junk: "),
        ("info absent", "absent: No such file"),
        ("merge full seeded -o out", "full and seeded: cannot combine sketches whose seed"),
        ("merge full --minus empty -o out", "kind differs"),
        ("merge full ful? -o out", "named twice"),
        ("merge full -o .", "is a folder"),
        ("", "required: COMMAND"),
    ],
)
def test_trouble_is_one_line(command, arguments, message):
    store("full", SparseSketch(4), range(500))
    store("seeded", SparseSketch(4, seed=1), [])
    store("empty", QuantileSketch(), [])
    Path("junk").write_text("id\n1\n")
    assert message in command.error(arguments)
    assert not Path("out").exists()


def test_local_files_do_not_load_beam(tmp_path):
    store(tmp_path / "a", SparseSketch(), [1])
    script = """
import sys
from beam_sketches.cli import main
assert [main(line.split()) for line in ("merge a -o b", "query b", "info b")] == [0, 0, 0]
assert "apache_beam" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
