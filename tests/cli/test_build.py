import os
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_sketches import HeavyHitterSketch, QuantileSketch, SparseSketch

CALLS = "number,delta\n007,1\n7,2\n555,1\n555,-1\n,1\n9,-1\n"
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


def test_times_with_zones(command):
    Path("t.csv").write_text("at\n2024-03-01T12:00:00+02:00\n2024-03-01T11:00:00Z\n")
    sketch = command.build("quantiles t.csv --column at")
    assert sketch.quantiles([0, 1]) == [datetime(2024, 3, 1, h, tzinfo=UTC) for h in (10, 11)]


def test_a_table_with_no_rows_gives_an_empty_sketch(command):
    Path("a.csv").write_text("id\n")
    assert command.build("keys a.csv --column id --type int --capacity 7") == SparseSketch(7)


def test_several_worker_processes(command):
    values = [i / 7 for i in range(8000)]
    pq.write_table(pa.table({"ms": [*values, None]}), "a.parquet", row_group_size=1000)
    expected = QuantileSketch(0.05)
    expected.update_many(values)
    assert command.build(f"quantiles a.parquet --column ms --epsilon 0.05 {WORKERS}") == expected
    assert "skipped 1 row" in command.notes


@pytest.mark.parametrize("flags", ["", pytest.param(WORKERS, marks=pytest.mark.slow)])
def test_a_bad_row_is_one_line_from_a_fresh_process(tmp_path, flags):
    (tmp_path / "a.csv").write_text("ms\n1.5\nfast\n")
    (tmp_path / "out").write_text("old")
    arguments = f"-m beam_sketches build quantiles a.csv --column ms -o out {flags}".split()
    done = subprocess.run(
        [sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 2
    (line,) = done.stderr.splitlines()
    assert line.startswith("beam-sketches: error: a.csv, row 2, column 'ms': 'fast' is not a num")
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
        ("calls.csv --column number --type float", "takes --type int, str, bytes"),
        ("calls.csv --column number --capacity 0", "capacity"),
        ("calls.csv --column number --max-key-bytes 2", "row 1, column 'number': '007' is over"),
        ("calls.csv --column number -o calls.csv", "would be overwritten"),
        ("calls.csv --column number -o no/out", "folder does not exist"),
        ("calls.csv ./calls.csv --column number", "named twice"),
        ("absent*.csv --column number", "no such file"),
        (". --column number", "is a folder"),
        ("calls.csv", "required: --column"),
    ],
)
def test_trouble_is_one_line_and_writes_nothing(command, arguments, message):
    Path("calls.csv").write_text(CALLS)
    assert message in command.error(f"build -o out keys {arguments}")
    assert os.listdir() == ["calls.csv"]


def test_overflow_inside_the_pipeline_is_one_line(command):
    Path("a.csv").write_text("id,n\n" + f"1,{2**62}\n" * 4)
    assert "64" in command.error("build keys a.csv --column id --weight n -o out")
    assert not Path("out").exists()


def test_flags_after_two_dashes_are_not_checked(command):
    Path("a.csv").write_text("id\n4\n")
    assert command.build("keys a.csv --column id -- --only_the_runner_knows=1").recover() == {4: 1}
