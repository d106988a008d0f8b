import gzip
import os
import pty
import signal
import subprocess
import sys
import termios
from contextlib import suppress
from datetime import UTC, date, datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_sketches import (
    DistinctSketch,
    HeavyChangeSketch,
    HeavyHitterSketch,
    QuantileSketch,
    RandomSubsetSums,
    RelativeQuantileSketch,
    SparseSketch,
)
from beam_sketches.tables import text

CALLS = "number,delta\n007,1\n7,2\n555,1\n555,-1\n,1\n9,-1\n"
BEAM = "--runner FnApiRunner"
WORKERS = "--direct_num_workers 2 --direct_running_mode multi_processing"


def test_keys_from_csv_to_json(command):
    Path("calls.csv").write_text(CALLS)
    command.build("keys calls.csv --column number --weight delta")
    assert "skipped 1 row with no value" in command.notes
    assert command.json("query out.sketch") == {
        "keys": [{"key": "007", "weight": 1}, {"key": "7", "weight": 2}, {"key": "9", "weight": -1}]
    }


def test_csv_and_parquet_give_the_bytes_of_the_library(command):
    Path("a.csv").write_text("url\n/a\n/b\n/a\n")
    pq.write_table(pa.table({"url": ["/a", None, "/c"]}), "b.parquet", row_group_size=1)
    command.build("heavy a.csv *.parquet --column url --threshold 0.2 --seed 5 --max-key-bytes 9")
    expected = HeavyHitterSketch(0.2, key_type=str, seed=5, max_key_bytes=9)
    expected.update_many(["/a", "/b", "/a", "/a", "/c"])
    assert Path("out.sketch").read_bytes() == expected.to_bytes()


ROUTES = "origin,dest,day,n\nOSL,7,2024-03-04,2\nOSL,8,2024-03-04,1\nOSL,7,2024-03-04,3\n,7,,1\n"


@pytest.mark.parametrize(
    ("kind", "builds"),
    [
        ("keys", SparseSketch),
        ("distinct", DistinctSketch),
        ("heavy", HeavyHitterSketch),
        ("changes", HeavyChangeSketch),
    ],
)
def test_several_columns_make_a_tuple_key(command, kind, builds):
    pq.write_table(pa.table({"dest": [7, 8, 7], "origin": ["OSL", "OSL", None]}), "a.parquet")
    expected = builds(key_type=(str, int))
    expected.update_many([("OSL", 7), ("OSL", 8)])
    assert command.build(f"{kind} a.parquet --column origin --column dest") == expected
    assert "skipped 1 row with no value in column 'origin' or 'dest'" in command.notes
    assert command.run("query out.sketch")


def test_the_flags_of_keys_apply_to_each_field_of_a_tuple(command):
    Path("a.csv").write_text(ROUTES)
    build, day = "keys a.csv --weight n --column dest --column", date(2024, 3, 4)
    typed = command.build(f"{build} day --type float --type date --keep-nulls")
    assert typed.recover() == {(7.0, day): 5, (8.0, day): 1, (7.0, None): 1}
    assert command.build(f"{build} origin --type str").recover() == {
        ("7", "OSL"): 5,
        ("8", "OSL"): 1,
    }
    error = command.error(f"build {build} origin --type str --max-key-bytes 3 -o out")
    assert "line 2, column 'dest': '7' is over 3 bytes long with the key's other columns" in error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("quantiles", "build quantiles takes one --column, of values"),
        ("heavy-for-all", "takes one --column, of integer keys"),
        ("keys --type int --type int --type int", "--type once, or once for each --column"),
    ],
)
def test_columns_that_make_no_tuple(command, arguments, message):
    Path("a.csv").write_text(ROUTES)
    assert message in command.error(f"build {arguments} a.csv --column dest --column n -o out")


def test_a_columns_cells_settle_its_notation_for_keys_too(command):
    Path("a.csv").write_text("kg;day\n1,125;01/04/2024\n2,5;25/03/2024\n")
    sketch = command.build("keys a.csv --column kg --column day --type float --type date")
    assert sketch.recover() == {(1.125, date(2024, 4, 1)): 1, (2.5, date(2024, 3, 25)): 1}


def test_times_with_zones(command):
    Path("t.csv").write_text("at\n2024-03-01T12:00:00+02:00\n2024-03-01T11:00:00Z\n")
    sketch = command.build("quantiles t.csv --column at")
    assert sketch.quantiles([0, 1]) == [datetime(2024, 3, 1, h, tzinfo=UTC) for h in (10, 11)]


def test_a_table_with_no_rows_gives_an_empty_sketch(command):
    Path("a.csv").write_text("id\n")
    assert command.build("keys a.csv --column id --type int --capacity 7") == SparseSketch(7)


@pytest.mark.slow
def test_several_worker_processes(command):
    values = [i / 7 for i in range(8000)]
    pq.write_table(pa.table({"ms": [*values, None]}), "a.parquet", row_group_size=1000)
    expected = QuantileSketch(0.05)
    expected.update_many(values)
    assert command.build(f"quantiles a.parquet --column ms --epsilon 0.05 {WORKERS}") == expected
    assert "skipped 1 row" in command.notes


@pytest.mark.parametrize("flags", ["", BEAM, pytest.param(WORKERS, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_bad_row_is_one_line_from_a_fresh_process(tmp_path, flags):
    (tmp_path / "a.csv").write_text("ms\n1.5\nfast\n")
    (tmp_path / "out").write_text("old")
    arguments = f"-m beam_sketches build quantiles a.csv --column ms -o out {flags}".split()
    done = subprocess.run(
        [sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 2
    (line,) = done.stderr.splitlines()
    assert line.startswith("beam-sketches: error: a.csv, line 3, column 'ms': 'fast' is not a num")
    assert "while running" not in line
    assert (tmp_path / "out").read_text() == "old"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("calls.csv --column phone", "no column 'phone'; its columns are 'number', 'delta'"),
        ("calls.csv --column number --wieght delta", "knows --wieght delta"),
        ("calls.csv --column number --cap 5", "knows --cap 5"),
        ("calls.csv --column number late.csv", "knows late.csv"),
        ("calls.csv --column number --direct_num_workers many", "invalid int value: 'many'"),
        ("calls.csv --column number --epsilon 0.1", "--epsilon does not apply"),
        ("calls.csv --column number --delimiter ab", "one punctuation mark"),
        ("calls.csv --column number --header-line 0", "lines count from 1"),
        ("calls.csv --column number --encoding hex", "unknown --encoding"),
        ("calls.csv --column number --type timedelta", "takes --type int, str, bytes"),
        ("calls.csv --column number --capacity 0", "capacity"),
        ("calls.csv --column number --max-key-bytes 2", "line 2, column 'number': '007' is over"),
        ("calls.csv --column number -o calls.csv", "would be overwritten"),
        ("calls.csv --column number -o no/out", "folder does not exist"),
        ("calls.csv ./calls.csv --column number", "named twice"),
        ("absent*.csv --column number", "no such file"),
        ("- - --column number", "standard input is named twice"),
        ("calls.csv", "required: --column"),
    ],
)
def test_trouble_is_one_line_and_writes_nothing(command, arguments, message):
    Path("calls.csv").write_text(CALLS)
    assert message in command.error(f"build -o out keys {arguments}")
    assert os.listdir() == ["calls.csv"]


@pytest.mark.parametrize("flags", ["", BEAM])
def test_overflow_is_one_line(command, flags):
    Path("a.csv").write_text("id,n\n" + f"1,{2**62}\n" * 4)
    assert "64" in command.error(f"build keys a.csv --column id --weight n -o out {flags}")
    assert not Path("out").exists()


def test_flags_after_two_dashes_are_not_checked(command):
    Path("a.csv").write_text("id\n4\n")
    assert command.build("keys a.csv --column id -- --only_the_runner_knows=1").recover() == {4: 1}


@pytest.mark.parametrize(
    ("arguments", "empty"),
    [
        ("distinct --relative-error 0.1", lambda: DistinctSketch(0.1)),
        ("relative --relative-error 0.1", lambda: RelativeQuantileSketch(0.1, value_type=int)),
        ("subset-sums --universe-bits 8", lambda: RandomSubsetSums(universe_bits=8)),
    ],
)
def test_every_kind_gives_the_sketch_of_the_library(command, arguments, empty):
    Path("a.csv").write_text("x,w\n3,1\n200,2\n9,1\n9,-1\n")
    expected = empty()
    expected.update_many([3, 200, 200])
    kind, flags = arguments.split(" ", 1)
    assert command.build(f"{kind} a.csv --column x --weight w {flags}") == expected


def test_distinct_is_one_number(command):
    Path("a.csv").write_text("x\na\nb\na\n")
    command.build("distinct a.csv --column x")
    assert command.json("query out.sketch") == {"distinct": 2}


@pytest.mark.parametrize(
    ("kind", "cell", "flags", "message"),
    [
        ("relative", "2024-01-02", "", "holds datetime values"),
        ("subset-sums", "256", "--universe-bits 8", "line 2, column 'x': '256' is not from 0 to"),
    ],
)
def test_a_column_that_the_kind_cannot_hold(command, kind, cell, flags, message):
    Path("a.csv").write_text(f"x\n{cell}\n")
    assert message in command.error(f"build {kind} a.csv --column x -o out {flags}")


def test_an_overfull_shard_is_written_with_a_warning(command):
    Path("a.csv").write_text("x\n" + "".join(f"{i}\n" for i in range(500)))
    assert command.build("keys a.csv --column x --capacity 4").total_weight == 500
    assert "warning: out.sketch is written, but cannot be queried alone" in command.notes
    command.build("keys a.csv --column x")
    assert command.notes == ""


@pytest.mark.parametrize("flags", ["", BEAM])
def test_many_blocks_and_parts_with_bad_rows(command, monkeypatch, flags):
    monkeypatch.setattr(text, "_BLOCK", 300)
    monkeypatch.setattr(text, "_PART", 1000)
    rows = "".join(f'"k\n{i % 50}",{i}\n' for i in range(600))
    Path("a.csv").write_text(f"x,w\n{rows}k,many\n,1\n k,1\nTotal,0\n")
    Path("b.csv.gz").write_bytes(gzip.compress(f"x,w\n{rows}ragged\n".encode()))
    sketch = command.build(f"keys *.csv* --column x --weight w --skip-bad-rows {flags}")
    assert sketch.recover() == {" k": 1} | {
        f"k\n{k}": 2 * sum(range(k, 600, 50)) for k in range(50)
    }
    empty, bad, padded, totals = command.notes.splitlines()
    assert "skipped 1 row with no value" in empty
    assert "skipped 2 bad rows, such as a.csv, line 1202, column 'w': 'many'" in bad
    assert "spaces around 1 key; --trim" in padded
    assert "a.csv, line 1205 is read as data; if it holds totals" in totals


def test_shards_of_one_build_agree_on_a_type(command):
    Path("a.csv").write_text("x\n7\n")
    Path("b.jsonl").write_text('{"x": 2.5}\n')
    Path("c.csv").write_text("x\n007\n")
    Path("d.csv").write_text("x\n2024-01-02\n")
    assert command.build("quantiles a.csv b.jsonl --column x").quantiles([0, 1]) == [2.5, 7]
    assert command.build("keys a.csv c.csv --column x").recover() == {"7": 1, "007": 1}
    error = command.error("build quantiles a.csv d.csv --column x -o out")
    assert "d.csv, line 2, column 'x': '2024-01-02' is not a whole number" in error


def test_shards_built_apart_say_why_they_do_not_merge(command):
    for name, cells in {"a": "7\n", "b": "007\n", "c": ""}.items():
        Path(f"{name}.csv").write_text(f"x\n{cells}")
        command.run(f"build keys {name}.csv --column x -o {name}")
    assert "has no values, so its type is taken to be str" in command.notes
    assert "give both one --type" in command.error("merge a b -o out")


def test_a_shard_cannot_slip_into_a_merge_twice(command):
    Path("a.csv").write_text("x\n7\n")
    command.run("build keys a.csv --column x -o a.sketch")
    os.link("a.sketch", "link")
    assert "named twice, first as a.sketch" in command.error("merge a.sketch link -o out")
    command.run("merge *.sketch -o all.sketch")
    assert "matches the output" in command.error("merge *.sketch -o all.sketch")
    command.run("merge a.sketch all.sketch -o out")
    assert "a.sketch and all.sketch are identical" in command.notes
    command.run("merge a.sketch --minus all.sketch -o out")
    assert command.notes == ""


@pytest.mark.slow
def test_a_terminal_shows_progress_and_ctrl_c_ends_quietly(tmp_path):
    rows = gzip.compress(b"1.5\n" * (1 << 22))
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"x\n") + rows * 500)
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    arguments = ["-m", "beam_sketches", "build", "quantiles", "a.gz", "--column", "x", "-o", "out"]
    arguments += ["--type", "float"]  # else a slow type check would show its own bar first
    with subprocess.Popen(
        [sys.executable, *arguments],
        cwd=tmp_path,
        stderr=terminal,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(terminal)
        shown = os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
    with suppress(OSError):
        while more := os.read(screen, 4096):
            shown += more
    os.close(screen)
    assert process.returncode == 130
    assert b"sketching" in shown
    assert b"\n" not in shown
    assert os.listdir(tmp_path) == ["a.gz"]


def test_the_failure_probability_reaches_the_sketch(command):
    Path("a.csv").write_text("x\n1\n")
    sketch = command.build("keys a.csv --column x --failure-probability 1e-9")
    assert sketch.parameters["failure_probability"] == 1e-9
