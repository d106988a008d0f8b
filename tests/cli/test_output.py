import io
import json
import math
import sys
from datetime import date
from decimal import Decimal

import numpy as np

from beam_sketches import QuantileSketch, RelativeQuantileSketch, SparseSketch
from beam_sketches.cli import main, output
from tests.cli.test_stored_sketches import store

HISTOGRAM = """\
from  below  weight  share
   1      2       8  66.7%  ████████████████████
   2      3       0   0.0%
   3      4       3  25.0%  ███████▌
   4      5       1   8.3%  ██▌"""


def test_a_distribution_has_a_histogram_that_fits_the_terminal(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "48")
    store("a", QuantileSketch(value_type=int), [1] * 8 + [3] * 3 + [4])
    table, histogram, promise = command.run("query a --quantile 0.5").split("\n\n")
    assert table == "  q  value\n0.5      1"
    assert histogram == HISTOGRAM
    assert "within 1%" in promise


def test_infinities_are_in_the_tails(command):
    store("a", RelativeQuantileSketch(), [-math.inf, 1, 1, 1, math.inf, math.inf])
    table, histogram, _ = command.run("query a").split("\n\n")
    assert table.split()[-1] == "Infinity"
    shares = [line.split()[-2] for line in histogram.splitlines()[1:]]
    assert shares == ["16.7%", "50.0%", "33.3%"]


def test_an_ascii_terminal_gets_ascii_bars(command, monkeypatch):
    store("a", QuantileSketch(), range(100))
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["query", "a"]) == 0
    assert b"#####" in stream.buffer.getvalue()
    assert b"\\" not in stream.buffer.getvalue()


def test_wide_and_combining_characters_line_up(command):
    store("a", SparseSketch(key_type=str), ["e\u0301", "東京"])
    assert command.run("query a") == "key   weight\ne\u0301          1\n東京       1\n"


def test_no_control_character_is_printed(capsys):
    controls = [*range(0x20), *range(0x7F, 0xA0), 0x61C, 0x200E, 0x200F, 0xD800]
    controls += [*range(0x2028, 0x202F), *range(0x2066, 0x206A)]
    for char in map(chr, controls):
        records = [{f"a{char}b": key} for key in (char, f"x{char}y", (char, 1))]
        output.print_rows(list(records[0]), [list(x.values()) for x in records])
        output.print_fields(records[1])
        output.print_json(records[2])
        output.print_line(char)
        output.note(char)
        printed = "".join(capsys.readouterr())
        assert printed.count("\n") == 8
        assert printed.replace("\n", "").isprintable()


def test_json_is_strict_for_any_cell(capsys):
    output.print_json({"x": [math.nan, np.float32("-inf"), Decimal("1.10"), date(2024, 1, 2)]})
    assert json.loads(capsys.readouterr().out) == {"x": ["NaN", "-Infinity", "1.10", "2024-01-02"]}
