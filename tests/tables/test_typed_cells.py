"""Workbooks and JSON: a value that has a type is never read as text."""

import io
import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pyarrow as pa
import pytest
from openpyxl.xml.constants import SHARED_STRINGS

from tests.tables.checking import EQUAL, changed, check
from tests.tables.writing import column, workbook, write, zipped

BOTH = pytest.mark.parametrize("name", ["a.xlsx", "a.jsonl"])
SHEET = "xl/worksheets/sheet1.xml"


def extremes(command, arguments):
    return command.build(f"quantiles {arguments} --column v").quantiles([0, 1])


def patched(name, old, new, part=SHEET):
    """The workbook as another program writes it."""
    with zipfile.ZipFile(name) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    assert old.encode() in members[part]
    return write(name, zipped(members | {part: members[part].replace(old.encode(), new.encode())}))


@BOTH
def test_the_decimal_mark_is_that_of_the_text_alone(command, name):
    for cells in ["2,5", 1.125], [1.125, "2,5"]:
        assert extremes(command, column(name, cells)) == [1.125, 2.5]
    column(name, ["1,200", 7])
    assert extremes(command, f"{name} --decimal .") == [7, 1200]
    assert extremes(command, f"{name} --decimal ,") == [1.2, 7]
    assert "'1,200' may have a decimal mark" in command.error(
        f"build quantiles {name} --column v -o o"
    )
    check(command, f"{name} {name} --key id", EQUAL)
    column(name, [1.125, "2,5"])
    assert command.build(f"keys {name} --column v --type float --decimal ,").recover() == {
        1.125: 1,
        2.5: 1,
    }


@BOTH
def test_stored_numbers_meet_text_with_a_decimal_comma(command, name):
    column(name, [1.125, 2.375])
    write("thousandfold.csv", "id;v\n1;1125\n2;2375\n")
    write("pointed.csv", "id;v\n1;1.125\n2;2.375\n")
    write("same.csv", "id;v\n1;1,125\n2;2,375\n")
    for other, expected in (
        ("thousandfold", changed(1, 2)),
        ("pointed", changed(1, 2)),
        ("same", EQUAL),
    ):
        check(command, f"{name} {other}.csv --key id --decimal ,", expected)
        assert "--parse" not in command.notes
    for side in name, "same.csv":
        command.run(f"diff {side} --key id --decimal , --capacity 8 --save {side}.sketch")
    check(command, f"{name}.sketch same.csv.sketch", EQUAL)


@BOTH
def test_null_is_for_text_alone(command, name):
    assert extremes(command, f"{column(name, [-9, 4, '-9', ' 5 '])} --null=-9 --trim") == [-9, 5]
    assert "skipped 1 row" in command.notes


@pytest.mark.parametrize(("left", "right"), [("1.10", "1.1"), (" x", "x"), ("007", "7")])
def test_text_among_a_workbooks_numbers_is_not_loosened(command, left, right):
    column("a.xlsx", [left, 5, "beta"])
    for name in "b.xlsx", "b.csv":
        check(command, f"a.xlsx {column(name, [right, 5, 'beta'])} --key id", changed(1))


def test_a_whole_number_is_an_integer_key_however_it_is_stored(command):
    patched(column("a.xlsx", [1952]), "<v>1952</v>", "<v>1952.0</v>")
    for name in "a.xlsx", column("a.jsonl", [1952.0]):
        assert command.build(f"keys {name} --column v").recover() == {1952: 1}
    assert command.build("keys a.xlsx --column v --type str").recover() == {"1952": 1}


def test_dates_keep_their_day_under_any_order(command):
    column("a.xlsx", [date(2024, 3, 4), "03/04/2024"])
    assert extremes(command, "a.xlsx --date-order dmy") == [
        datetime(2024, 3, 4),
        datetime(2024, 4, 3),
    ]


def test_a_formula_with_no_saved_value_is_an_error(command):
    for name, formula in ("a.xlsx", "=B2*10"), ("b.xlsx", "=B2*99"):
        write(name, [{"id": 1, "n": 2, "v": formula}])
    for arguments in "diff a.xlsx b.xlsx --key id", "build keys a.xlsx --column v -o out":
        assert "a.xlsx, cell C2 is a formula with no saved value" in command.error(arguments)
    check(command, "a.xlsx b.xlsx --key id --ignore v", EQUAL)


def test_saved_values_of_formulas(command):
    def saved(kind, value):
        cell = f'<c r="B2" t="{kind}"><f>A2-1</f><v>{value}</v></c>'
        return patched(column("a.xlsx", [77]), '<c r="B2" t="n"><v>77</v></c>', cell)

    check(command, f"{saved('n', 20)} {column('b.csv', [20])} --key id", EQUAL)
    check(command, f"{saved('str', '')} {column('b.csv', [''])} --key id", EQUAL)
    # XlsxWriter saves 0 for every formula, and asks the reader to compute them.
    assert "no saved value" in command.error(f"diff {saved('n', 0)} b.csv --key id")
    patched("a.xlsx", 'fullCalcOnLoad="1"', "", "xl/workbook.xml")
    check(command, f"a.xlsx {column('b.csv', [0])} --key id", EQUAL)


def test_the_first_visible_sheet_is_read(command):
    for name, value in ("a.xlsx", 20), ("b.xlsx", 99):
        data = workbook(Lists=[["id", "v"], [1, 10]], Data=[["id", "v"], [1, value]])
        book = openpyxl.load_workbook(io.BytesIO(data))
        book.active, book["Lists"].sheet_state = 1, "hidden"
        book.save(name)
    check(command, "a.xlsx b.xlsx --key id", changed(1), "only 'Data' is read")
    check(command, "a.xlsx b.xlsx --key id --sheet Lists", EQUAL)


@pytest.mark.parametrize("shared", [False, True])
def test_escapes_in_strings(command, shared):
    escaped = "up_x000D_\ndown _x005F_x000D_ _xD83D__xDE00_ x005F_"
    column("a.xlsx", ["cell"])
    inline = '<c r="B2" t="inlineStr"><is><t>cell</t></is></c>'
    if shared:  # as Excel stores them
        patched("a.xlsx", inline, '<c r="B2" t="s"><v>0</v></c>')
        with zipfile.ZipFile("a.xlsx") as archive:
            members = {member: archive.read(member) for member in archive.namelist()}
        space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
        strings = f'<sst xmlns="{space}"><si><t>{escaped}</t></si></sst>'
        write("a.xlsx", zipped(members | {"xl/sharedStrings.xml": strings}))
        part = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{SHARED_STRINGS}"/>'
        patched("a.xlsx", "</Types>", f"{part}</Types>", "[Content_Types].xml")
    else:
        patched("a.xlsx", inline, inline.replace("cell", escaped))
    column("b.csv", ["up\r\ndown _x000D_ \U0001f600 x005F_"])
    check(command, "a.xlsx b.csv --key id", EQUAL)


def test_durations(command):
    lengths = [timedelta(hours=26), timedelta(minutes=90), timedelta(seconds=-1.5)]
    column("b.csv", ["26:00:00", "1:30:00", "-0:00:01.5"])
    column("c.csv", ["2:00:00", "1:30:00.0000001", "soon"])
    for name in column("a.xlsx", lengths), column("a.parquet", lengths):
        check(command, f"{name} b.csv --key id", EQUAL)
        check(command, f"{name} c.csv --key id", changed(1, 2, 3))
    check(command, "a.xlsx a.parquet --key id", EQUAL)
    assert command.build("relative a.xlsx --column v") == command.build(
        "relative a.parquet --column v"
    )


@pytest.mark.parametrize(
    "kind", [pa.time32("s"), pa.time32("ms"), pa.time64("us"), pa.time64("ns")]
)
def test_times_of_day_are_durations_since_midnight(command, kind):
    times = [time(9, 1), time(9, 2)]
    write("a.parquet", {"v": pa.array(times, kind)})
    for name in "a.parquet", column("a.xlsx", times):
        assert extremes(command, f"{name} --type timedelta") == [
            timedelta(minutes=m) for m in (541, 542)
        ]


def test_a_cell_far_below_the_header_in_a_column_with_no_name(command):
    for name, value in ("a.xlsx", 1), ("b.xlsx", 2):
        rows = [["id", "v"], *([i, "a"] for i in range(250)), [250, "a", value]]
        write(name, workbook(Sheet=rows))
    check(command, "a.xlsx b.xlsx --key id", changed(250))


def test_parsed_json_in_text_has_one_spelling(command):
    column("a.csv", ['{"a": 1, "b": [2.0, "é"]}', '{"s": "1.10"}', "[1, 2]", "{oops", "[1e40]"])
    other = [
        '{"b":[2,"\\u00e9"],"a":1,"c":null}',
        '{"s": "1.1"}',
        "[2, 1]",
        "{oops",
        f"[{10**40 + 1}]",
    ]
    files = f"a.csv {column('b.csv', other)} --key id"
    check(command, files, changed(1, 2, 3, 5))
    check(command, f"{files} --parse v", changed(2, 3, 5))
    command.run("diff a.csv --key id --parse v --capacity 8 --save a.sketch")
    check(command, "a.sketch b.csv", changed(2, 3, 5))


def test_a_partitions_zeros_count_against_text_but_not_against_numbers(command):
    write("t/month=03/p.parquet", {"id": [1]})
    check(command, f"t {write('a.parquet', {'id': [1], 'month': [3]})} --key id", EQUAL)
    command.run("diff a.parquet --key id --capacity 8 --save a.sketch")
    check(command, "t a.sketch", EQUAL)
    check(command, f"t {write('b.parquet', {'id': [1], 'month': [30]})} --key id", changed(1))
    check(command, f"t {write('c.csv', [{'id': 1, 'month': '03'}])} --key id", EQUAL)
    check(command, "a.parquet c.csv --key id", changed(1))


@pytest.mark.parametrize("marker", ["<NA>", "NaT", "NONE", "na", "#n/a", "\\N", "Null", "NAN"])
def test_build_and_diff_know_the_same_nulls(command, marker):
    assert extremes(command, column("a.csv", [3, marker])) == [3, 3]
    check(command, f"a.csv {column('b.parquet', [3, None])} --key id", EQUAL)
