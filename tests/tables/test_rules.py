"""When text is compared as written, and the promise that only equal tables are called equal."""

import json
import random
from datetime import date, datetime, timedelta
from decimal import Decimal
from itertools import product

import pyarrow as pa
import pytest

from beam_sketches.tables import text
from tests.tables.checking import EQUAL, changed, check
from tests.tables.writing import column, write


@pytest.mark.parametrize(
    ("left", "right"),
    [
        (["4,1", "3,8,9", "none"], ["4,10", "3,8,9", "none"]),
        (["4,1"], ["4,10"]),
        (["1.1", "beta"], ["1.10", "beta"]),
        (["1.1", "true"], ["1.10", "true"]),
        (["T", "m"], ["t", "m"]),
        (["NA", "x"], ["", "x"]),
        (["NA"], ["NULL"]),
        (["7"], ["007"]),
        (["7"], [" 7 "]),
        (["12e3"], ["12000"]),
        (["up\r\ndown"], ["up\ndown"]),
        (["2024-01-02", "soon"], ["2024-01-02 00:00", "soon"]),
        (["25/03/2024 10:00:00.0000001"], ["25/03/2024 10:00:00.0000002"]),
    ],
)
def test_text_that_is_not_all_one_type_is_compared_as_written(command, left, right):
    check(command, f"{column('a.csv', left)} {column('b.csv', right)} --key id", changed(1))


@pytest.mark.parametrize(
    ("left", "right", "family"),
    [
        (["1.10", "NA"], ["1.1", ""], "numbers"),
        (["1,234.5", "(5)"], ["1234.5", "-5"], "numbers"),
        (["t", "f"], ["TRUE", "false"], "Booleans"),
        (["25/03/2024", "01/04/2024"], ["2024-03-25", "2024-04-01 00:00"], "times"),
        (["14:30"], ["14:30:00"], "times of day"),
    ],
)
def test_a_column_of_one_type_is_compared_by_value_with_a_note(command, left, right, family):
    files = f"{column('a.csv', left)} {column('b.csv', right)} --key id"
    check(command, files, EQUAL, f"'v' as {family}")
    check(command, f"{files} --text v", changed(*range(1, len(left) + 1)))


def test_a_late_cell_decides_as_an_early_one_does_and_is_named(command, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 40)
    cells = [*["2.5"] * 50, "soon"]
    files = f"{column('a.csv', ['1.10', *cells])} {column('b.csv', ['1.1', *cells])} --key id"
    check(command, files, changed(1), "a.csv, line 53: 'soon'", "--parse v")
    check(command, f"{files} --parse v", EQUAL)
    column("a.csv", [*["1.234"] * 50, "2,5"])
    check(command, f"a.csv {column('b.parquet', [*[1234] * 50, 2.5])} --key id", EQUAL)


def test_a_word_among_stored_numbers_changes_only_its_row(command):
    column("a.csv", ["7.50", "soon"])
    check(command, f"a.csv {column('b.parquet', [7.5, 1.0])} --key id", changed(2))
    for word in "n/a", "soon":
        check(
            command,
            f"{column('a.jsonl', [word, 7.5])} {column('b.csv', [word, '7.50'])} --key id",
            EQUAL,
        )


def test_json_strings_and_numbers(command):
    files = f"{column('a.jsonl', [5, 6])} {column('b.jsonl', ['5', '6'])} --key id"
    check(command, files, EQUAL, "the type of column 'v' differs")
    column("a.jsonl", ["1.1", 5, "beta"])
    column("b.jsonl", ["1.10", 5, "beta"])
    check(command, files, changed(1), "compared as written")
    column("a.jsonl", ["1.1"])
    column("b.jsonl", ["1.10"])
    check(command, files, changed(1))
    column("a.jsonl", ["2024-03-25T14:30:00", None])
    column("b.jsonl", ["2024-03-25 14:30:00", None])
    check(command, files, EQUAL, "'v' as times")
    column("b.jsonl", ["2024-03-25T14:30:00", ""])
    check(command, files, changed(2))


@pytest.mark.parametrize("delimiter", ",;")
@pytest.mark.parametrize(
    "key", ["203.100.113.200", "1.50", "25/03/2024", "2024-03-25 10:00", "T", "1.0", "-0", "NA"]
)
def test_a_key_is_printed_as_it_stands(command, key, delimiter):
    for name, n in ("a.csv", 1), ("b.csv", 2):
        write(name, [{"k": key, "n": n}], delimiter=delimiter)
    printed = command.run("diff a.csv b.csv --key k", status=1)
    assert printed.splitlines()[1].split(maxsplit=1) == ["changed", key]


def test_a_column_that_changes_every_row_is_named(command):
    files = f"{column('a.parquet', [i / 7 for i in range(1, 40)])} b.parquet --key id"
    column("b.parquet", [round(i / 7, 9) for i in range(1, 40)])
    assert "'v' differs by rounding" in command.error(f"diff {files} --capacity 1")
    check(command, f"{files} --tolerance 0.0001%", EQUAL)
    column("b.parquet", [0.0] * 39)
    check(command, files, changed(*range(1, 40)), "'v' differs in each of 39", "--ignore v")


WORDS = [
    *("1.1", "1.10", "4,1", "4,10", "007", "7", "t", "true", "NA", "None", "NULL", " x", "x", "X"),
    *('a "b"', "a\nb", "a\tb;c|d", "2024-01-02", "2024-01-02 00:00", "é", "e\u0301", "\\", "[1]"),
]
MAKERS = {
    "integer": lambda rng: rng.choice([rng.randrange(-3, 3) * 100, rng.randrange(10**15)]),
    "float": lambda rng: rng.randrange(-5000, 5000) / rng.choice([8, 1000, 10**9]),
    "decimal": lambda rng: Decimal(rng.randrange(-5000, 5000)).scaleb(-3),
    "boolean": lambda rng: rng.random() < 0.5,
    "date": lambda rng: date(2000, 1, 1) + timedelta(rng.randrange(50_000)),
    "time": lambda rng: datetime(2000, 1, 1) + timedelta(hours=6 * rng.randrange(50_000)),
    "text": lambda rng: rng.choice(WORDS),
    "nested": lambda rng: {"a": [rng.choice(WORDS)], "b": rng.randrange(3)},
}
FORMATS = ["csv", "jsonl", "parquet", "orc", "xlsx", "folder"]


def stored(name, form, rows, rng):
    rows = rng.sample(rows, len(rows))
    if form == "folder":
        for i, row in enumerate(rows):
            rest = {title: cell for title, cell in row.items() if title != "part"}
            write(f"{name}/part={row['part']}/{i}.parquet", [rest])
        return name
    if form in ("csv", "xlsx"):
        rows = [
            {k: json.dumps(v) if isinstance(v, dict) else v for k, v in x.items()} for x in rows
        ]
    if form == "jsonl":
        rows = [
            row | {"decimal": None if row["decimal"] is None else float(row["decimal"])}
            for row in rows
        ]
    return write(f"{name}.{form}", rows)


def edited(rows, rng):
    """The rows after one real edit, and the answer that it calls for."""
    rows, key = list(rows), rng.randrange(1, len(rows))
    title = rng.choice([*rows[0], "text", "copy"])
    if title == "id":
        return rows[:key] + rows[key + 1 :], ([key], [], [])
    if title == "copy":
        return [*rows, rows[key]], changed(key)
    cell = old = rows[key][title]
    while cell == old:
        cell = "moved" if title == "part" else rng.choice([MAKERS[title](rng)] * 4 + [None])
    rows[key] = rows[key] | {title: cell}
    return rows, changed(key)


@pytest.mark.parametrize("rounds", [1, pytest.param(10, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("left", "right"), list(product(FORMATS, repeat=2)))
def test_a_table_equals_itself_and_no_edit_of_it(command, left, right, rounds):
    rng = random.Random(f"{left} {right} {rounds}")
    for turn in range(rounds):
        rows = [
            {"id": i, "part": rng.choice("pq")}
            | {
                name: None if i and rng.random() < 0.2 else make(rng)
                for name, make in MAKERS.items()
            }
            for i in range(rng.randrange(2, 6))
        ]
        rows[0]["text"] = "word"  # or else 1.1 and 1.10 could rightly be one number
        a = stored(f"a{turn}", left, rows, rng)
        check(command, f"{a} {stored(f'b{turn}', right, rows, rng)} --key id", EQUAL)
        rows, expected = edited(rows, rng)
        check(command, f"{a} {stored(f'c{turn}', right, rows, rng)} --key id", expected)


def with_comma(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


def stored_with_commas(name, form, rows, rng):
    """A CSV file has decimal commas. In a workbook or in JSON, some numbers are such text."""
    share = {"csv": 1, "parquet": 0}.get(form, 0.5)
    rows = [
        {
            title: with_comma(cell) if type(cell) is float and rng.random() < share else cell
            for title, cell in row.items()
        }
        for row in rows
    ]
    return write(f"{name}.{form}", rows, **({"delimiter": ";"} if form == "csv" else {}))


@pytest.mark.parametrize("rounds", [2, pytest.param(15, marks=pytest.mark.slow)])
@pytest.mark.parametrize("other", ["xlsx", "csv", "jsonl", "parquet"])
def test_a_workbook_of_mixed_cells_and_decimal_commas_equals_itself_and_no_edit(
    command, other, rounds
):
    rng = random.Random(f"{other} {rounds}")

    def number():  # with three decimals, a misread mark makes another sound number
        return (8 * rng.randrange(-90, 90) + rng.choice([1, 3, 5, 7])) / 8

    for _ in range(rounds):
        rows = [{"id": i, "kg": number(), "any": number(), "note": number()} for i in range(8)]
        if other != "parquet":  # which has one type for a column
            rows[0]["any"], rows[1]["any"], rows[2]["any"] = True, date(2024, 3, 4), None
            rows[0]["note"] = "soon"
        a = stored_with_commas("a", "xlsx", rows, rng)
        check(
            command, f"{a} {stored_with_commas('b', other, rows, rng)} --key id --decimal ,", EQUAL
        )
        for title in "kg", "any", "note":
            key = rng.randrange(3, 8)
            edit = [*rows[:key], rows[key] | {title: rows[key][title] * 1000}, *rows[key + 1 :]]
            c = stored_with_commas("c", other, edit, rng)
            check(command, f"{a} {c} --key id --decimal ,", changed(key))


@pytest.mark.parametrize(
    "cells",
    [
        pa.array([0.0, -0.0, float("nan"), -float("nan"), None, 1.0], pa.float32()),
        pa.array([0.0, -0.0, float("nan"), -float("nan"), None, 1.0]),
        pa.array([0, 0, -1, -1, None, 1], pa.int8()),
        pa.array([0, 0, 2**64, 2**64, None, 1], pa.decimal128(30)),
        pa.array(["", "", "\0", "\0", None, "a"]),
    ],
    ids=lambda cells: str(cells.type),
)
def test_cells_of_one_type_are_equal_when_their_values_are(command, cells):
    pairs, value = list(product(range(6), repeat=2)), [0, 0, 1, 1, 2, 3]
    for name, places in zip("ab", zip(*pairs, strict=True), strict=True):
        write(f"{name}.parquet", {"id": range(36), "v": cells.take(list(places))})
    unequal = (i for i, (a, b) in enumerate(pairs) if value[a] != value[b])
    check(command, "a.parquet b.parquet --key id", changed(*unequal))


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), pa.string_view()], ids=str)
def test_strings_stored_as_codes_equal_those_written_out(command, kind):
    cells = ["north", "", None, "south"] * 200 + [None] * 400
    try:
        write("a.parquet", {"id": range(1200), "v": pa.array(cells, kind)}, row_group_size=400)
    except pa.ArrowNotImplementedError:
        pytest.skip(f"this Arrow cannot write {kind}")
    cells[1], cells[500] = None, "north "
    write("b.parquet", {"id": range(1200), "v": cells}, use_dictionary=False)
    assert len(check(command, "a.parquet b.parquet --key id --details", changed(1, 500))) == 2
    check(command, "a.parquet b.parquet --key id --trim", changed(1))


def test_cells_that_change_places_are_a_change(command):
    write("a.parquet", {"id": [1], "x": [1], "y": [2]})
    write("b.parquet", {"id": [1], "x": [2], "y": [1]})
    check(command, "a.parquet b.parquet --key id", changed(1))
