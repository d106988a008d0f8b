import bz2
import csv
import gzip
import io
import lzma
from collections import Counter
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from beam_sketches import tables
from beam_sketches.core.errors import FileError
from beam_sketches.tables import mixed, text
from beam_sketches.tables.formats import open_files
from tests.tables.writing import workbook, zipped

pytestmark = pytest.mark.filterwarnings("ignore:.*what is above it is not read")

CLEAN = 'n,city\n2,Zürich\n-1,"a,\nb"\n'
JSON = '{"n": 2, "city": "Zürich"}\n{"city": "a,\\nb", "n": -1}\n'


class Reader:
    """Reads text, bytes or an Arrow column, and returns the type's name, items and weights."""

    def __init__(self, path):
        self.path, self.report = path, tables.ReadReport()

    def open(self, content, names, names_of_columns=None, **dialect):
        dialect["names"] = names_of_columns
        if isinstance(content, pa.Array):
            pq.write_table(pa.table({"x": content}), self.path, row_group_size=2)
        else:
            self.path.write_bytes(content.encode() if isinstance(content, str) else content)
        with tables.found([str(self.path)]) as files:
            if names is not None:
                return tables.open_tables(files, names, tables.Dialect(**dialect))[0]
            (table,) = open_files(files, (), tables.Dialect(**dialect), every_field=True)
            return table.select(column for column in table.columns if not column.unused)

    def __call__(self, content, names=("x",), *, ordered=False, declared=None, **dialect):
        table = self.open(content, names, **dialect)
        source = tables.TableSource(
            table, tuple(tables.notation_of(table, i) for i in range(len(names)))
        )
        item_type = tables.item_type([source], ordered=ordered, declared=declared)
        reader, self.report = tables.UpdateReader((item_type,), 64), tables.ReadReport()
        items, weights = [], []
        for part in (table.for_floats() if item_type.name == "float" else table).split():
            for batch in part.batches():
                updates = reader.read(source, batch)
                items += updates.items.to_pylist()
                weights += updates.weights.to_pylist() if updates.weights else []
                self.report.add(updates.report)
        return item_type.name, items, weights

    def everything(self, content, **dialect):
        table = self.open(content, None, **dialect)
        batches = [batch.columns for part in table.split() for batch in part.batches()]
        rows = [
            row
            for x in batches
            for row in zip(
                *(mixed.spelled(c).cast(pa.string()).to_pylist() for c in x), strict=True
            )
        ]
        return table.names, rows


@pytest.fixture(params=[1, 1 << 20], ids=["byte by byte", "one block"])
def read(request, monkeypatch, tmp_path):
    monkeypatch.setattr(text, "_BLOCK", request.param)
    monkeypatch.setattr(text, "_PART", request.param)
    return Reader(tmp_path / "table")


def column(*cells, delimiter=","):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter).writerows([("x", "y"), *((x, "a") for x in cells)])
    return file.getvalue()


FORMS = {
    "clean": CLEAN,
    "no final line end": CLEAN.rstrip(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "big-endian UTF-16": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "gzip of UTF-16": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped({"a/a.csv": CLEAN, "__MACOSX/a/._a.csv": "x"}),
    "workbook": workbook(Cities=[["Title"], [], ["n", "city"], [2, "Zürich"], [-1, "a,\nb"]]),
    "CRLF": 'n,city\r\n2,Zürich\r\n-1,"a,\nb"\r\n',
    "CR": 'n,city\r2,Zürich\r-1,"a,\nb"\r',
    "quotes after a byte-order mark": CLEAN.replace("n,", '"n",').encode("utf-8-sig"),
    "blank rows": "\n" + CLEAN.replace("ich\n", 'ich\n\n  \n,\n"",""\n') + ",\n\x1a",
    "title": f"Cities\n\n{CLEAN}",
    "title with delimiters": f"Cities,\n,\n{CLEAN}",
    "title that is a column's name": f"city\n{CLEAN}",
    "semicolons": 'n;city\n2;Zürich\n-1;"a,\nb"\n',
    "declared delimiter": 'sep=:\nn:city\n2:Zürich\n-1:"a,\nb"\n',
    "tabs": 'n\tcity\n2\tZürich\n-1\t"a,\nb"\n',
    "bars": 'n|city\n2|Zürich\n-1|"a,\nb"\n',
    "spaces after commas": 'n, city\n2, Zürich\n-1, "a,\nb"\n',
    "spaces but before quotes": 'n, city\n2, Zürich\n-1,"a,\nb"\n',
    "closing delimiters": 'n,city,\n2,Zürich,\n-1,"a,\nb",\n',
    "closing delimiters below the header": 'n,city\n2,Zürich,\n-1,"a,\nb",\n',
    "JSON Lines": JSON,
    "JSON Lines from Windows": JSON.replace("\n", "\r\n \r\n").encode("utf-8-sig"),
    "JSON Lines in UTF-16": JSON.encode("utf-16"),
    "JSON Lines in gzip": gzip.compress(JSON.encode(), mtime=0),
}
FORMS_OF_NAMED_COLUMNS = {
    "padded names in another case": CLEAN.replace("n,city", " N , City "),
    "notes as wide as the table": f"Exported,today\nBy,me\n\n{CLEAN}",
    "group names": 'Size,,Place\nn,m,city\n2,0,Zürich\n-1,0,"a,\nb"\n',
    "unnamed index": ',n,city\n0,2,Zürich\n1,-1,"a,\nb"\n',
    "weights with a point": CLEAN.replace("2,", " +2.0 ,"),
}


@pytest.mark.parametrize("form", FORMS | FORMS_OF_NAMED_COLUMNS)
def test_twins_of_a_clean_file(read, form):
    content = (FORMS | FORMS_OF_NAMED_COLUMNS)[form]
    assert read(content, ["city", "n"]) == ("str", ["Zürich", "a,\nb"], [2, -1])
    blank = {"blank rows": 5}.get(form, 0)
    assert read.report == tables.ReadReport(Counter(blank=blank))


@pytest.mark.parametrize("form", FORMS)
def test_all_columns_of_a_twin(read, form):
    assert read.everything(FORMS[form]) == (("n", "city"), [("2", "Zürich"), ("-1", "a,\nb")])


def test_sparse_first_rows_are_not_taken_for_titles(read):
    assert read.everything("a,b,c\nx,,\ny,z,w\n")[0] == ("a", "b", "c")
    assert read.everything("a,,c\nx,y,z\n1,2,3\n", header_line=1)[0] == ("a", "", "c")


@pytest.mark.parametrize(
    ("encoding", "keys"),
    [
        ("cp1252", ["São Paulo", "Zürich", "Málaga", "5 €"]),
        ("cp1250", ["Łódź", "Wrocław", "Białystok", "Gdańsk", "Częstochowa"]),
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург", "Казань"]),
        ("cp1253", ["Αθήνα", "Θεσσαλονίκη", "Πάτρα", "Ηράκλειο"]),
        ("cp932", ["東京都", "さいたま市", "大阪府", "つくば市", "ニセコ町"]),
    ],
)
def test_a_code_page_is_detected_and_the_guess_is_told(read, encoding, keys):
    with pytest.warns(UserWarning, match=f"read as {encoding}.*--encoding"):
        assert read(column(*keys).encode(encoding))[1] == keys


def test_a_code_page_that_shows_late_is_not_misread(read, monkeypatch):
    monkeypatch.setattr(text, "_HEAD", 8)
    content = "x\na\nb\nc\nd\né\n".encode("cp1252")
    with pytest.raises(FileError, match=r"line 6: .* --encoding"):
        read(content)
    assert read(content, encoding="cp1252")[1][-1] == "é"


def test_quoted_cells_survive_any_cut(read, tmp_path):
    keys = ['say "hi"', "\n\n\n", '"', 'a,"\n,b', "end\n"]
    with open(tmp_path / "quoted", "w", newline="") as file:
        csv.writer(file).writerows([("a", "x", "b"), *((key, key, key) for key in keys)])
    assert read((tmp_path / "quoted").read_bytes())[1] == keys


@pytest.mark.parametrize(
    ("content", "name", "items"),
    [
        ("x\n1\n-2\n", "int", [1, -2]),
        ("x\n1\n2\n007\n", "str", ["1", "2", "007"]),
        ("x\n1\n+1\n0x1\n1.0\n", "str", ["1", "+1", "0x1", "1.0"]),
        (f"x\n1\n{2**63}\n", "str", ["1", str(2**63)]),
        ("x\n1\nNA\n", "str", ["1", "NA"]),
        (pa.array(["1", "2"]).dictionary_encode(), "str", ["1", "2"]),
        (pa.array([None, None, 3], pa.int8()), "int", [3]),
        (pa.array([1, 2, 2**63], pa.uint64()), "str", ["1", "2", str(2**63)]),
        (pa.array([1.0, float("nan")]), "int", [1]),
        (pa.array([b"\xff"], pa.large_binary()), "bytes", [b"\xff"]),
        (pa.array([date(2024, 1, 2)]), "str", ["2024-01-02"]),
    ],
)
def test_key_types(read, content, name, items):
    assert read(content)[:2] == (name, items)


@pytest.mark.parametrize(
    ("content", "name", "items"),
    [
        (f"x\nNA\n007\n{2**53 + 1}\n", "int", [7, 2**53 + 1]),
        ("x\n1\n2\n2.5\nNaN\n-inf\n", "float", [1, 2, 2.5, float("-inf")]),
        ("x\n1.0\n", "float", [1]),
        ("x\nNA\n2024-01-02\n", "datetime", [datetime(2024, 1, 2)]),
        ("x\n2024-01-02 00:00:00.000001999\n", "datetime", [datetime(2024, 1, 2, 0, 0, 0, 1)]),
        (pa.array([1.0, float("nan")], pa.float32()), "float", [1]),
        (pa.array([Decimal("1.10")]), "float", [1.1]),
        (pa.array([date(2024, 1, 2)]), "datetime", [date(2024, 1, 2)]),
    ],
)
def test_value_types(read, content, name, items):
    assert read(content, ordered=True)[:2] == (name, items)


@settings(max_examples=50, deadline=None, suppress_health_check=list(HealthCheck))
@given(rows=st.lists(st.tuples(*[st.text('a,"\n\r é\\\ufeff', max_size=4)] * 2), max_size=6))
def test_any_cells_come_back_with_their_lines(read, rows):
    file, lines = io.StringIO(), []
    for row in [("x", "y", "z"), *((*row, "end") for row in rows)]:
        lines.append(len(file.getvalue().encode().splitlines()) + 1)
        csv.writer(file).writerow(row)
    table = read.open(file.getvalue(), ["x", "y"])
    found = [
        (batch.number_of(i), tuple(x[i].as_py() for x in batch.columns))
        for part in table.split()
        for batch in part.batches()
        for i in range(len(batch.columns[0]))
    ]
    assert found == list(zip(lines[1:], rows, strict=True))


def test_one_file_is_split_into_parts(read, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 50)
    monkeypatch.setattr(text, "_PART", 100)
    assert len(read.open(column(*range(100)), ["x"]).split()) >= 4


def test_json_keeps_digits_and_finds_late_fields(read):
    assert read('{"x": 9007199254740993}\n')[:2] == ("int", [2**53 + 1])
    assert read('{"x": 1}\n{"x": 12345678901234567890}\n')[1] == ["1", "12345678901234567890"]
    assert read('{"x": "12"}\n')[:2] == ("str", ["12"])
    assert read('{"y": 1}\n{"x": null}\n{"x": 1}\n{"x": 2.5}\n', ordered=True)[1] == [1, 2.5]
    assert read.report.counts == {"empty": 2}
    assert read('{"x": 1.234}\n{"x": "2,5"}\n', ordered=True, decimal=",")[1] == [1.234, 2.5]
    late = '{"a": 1}\n{"b": {"z": [1], "c": true}}\n'
    assert read.everything(late) == (("a", "b"), [("1", None), (None, '{"c": true, "z": [1]}')])


@pytest.mark.parametrize("delimiter", ",;")
@pytest.mark.parametrize(
    "cells",
    [
        ("1234", "-1234567.5"),
        ("1234", "-1234567,5"),
        ("1,234", "-1,234,567.5"),
        ("1.234", "-1.234.567,5"),
        ("1 234", "-1\u00a0234\u202f567,5"),
        ("1'234", "-1'234'567.5"),
        ("1,234", "-12,34,567.5"),
        ("1.234E+3", "\u22121234567.5"),
        (" +1234 ", "(1234567.5)"),
        ("1234", "1234567.5-"),
    ],
)
def test_spellings_of_numbers(read, cells, delimiter):
    content = column(*reversed(cells), delimiter=delimiter)
    assert read(content, ordered=True)[1] == [-1234567.5, 1234]


def test_a_later_cell_settles_an_earlier_one(read):
    assert read(column("1,234", "7", "2,5"), ordered=True)[1] == [1.234, 7, 2.5]
    assert read(column("1,234", "7", "2.5"), ordered=True)[1] == [1234, 7, 2.5]


def test_integers_with_separators_stay_exact(read):
    assert read(column("9,007,199,254,740,993"), ordered=True)[:2] == ("int", [2**53 + 1])


def test_a_lone_column_of_decimal_commas(read):
    assert read("x\n1,5\n2\n3,25\n", ordered=True)[1] == [1.5, 2, 3.25]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M %p",
        "%d.%m.%Y %H:%M:%S,000",
        "%d %b %Y %H:%M",
        "%d-%b-%y %H:%M",
        "%A, %B %d, %Y at %I:%M%p",
    ],
)
def test_spellings_of_times(read, spelling):
    times = [datetime(2024, 3, 4, 0, 5), datetime(2024, 3, 4, 12), datetime(1999, 2, 25, 23, 30)]
    cells = [time.strftime(spelling) for time in times]
    assert read(column(*cells), ordered=True)[:2] == ("datetime", times)


def test_spellings_of_zones(read):
    cells = ["Mon, 4 Mar 2024 12:00:00 GMT", "04/Mar/2024:06:30:00 -0530", "2024-03-04 13:00 +01"]
    assert read(column(*cells), ordered=True)[1] == [datetime(2024, 3, 4, 12, tzinfo=UTC)] * 3


def test_flags_settle_what_the_file_does_not(read):
    assert read("x\nč\n".encode("cp1250"), encoding="cp1250")[1] == ["č"]
    assert read(column("1,234"), ordered=True, decimal=",")[1] == [1.234]
    assert read(column("1,234"), ordered=True, decimal=".")[1] == [1234]
    assert read("x;y\n1.234;a\n", ordered=True, decimal=".")[1] == [1.234]
    assert read("x\n03/04/2024\n", ordered=True, date_order="dmy")[1] == [datetime(2024, 4, 3)]
    assert read("x\n03/04/24\n", ordered=True, date_order="mdy")[1] == [datetime(2024, 3, 4)]
    assert read("x\n007\n", declared="int")[1] == [7]
    assert read("y:x\n1:a\n", delimiter=":")[1] == ["a"]
    assert read("a,b\nx,y\nc,d\n", header_line=2)[1] == ["c"]
    assert read("x\n a \n", trim=True)[1] == ["a"]
    assert read(pa.array([" a ", "-"]), trim=True, null=["-"])[1] == ["a"]
    assert read("7,a\n8,b\n", ["2", "1"], no_header=True)[1:] == (["a", "b"], [7, 8])
    assert read("7;a;\n8;b;\n", names_of_columns=["w", "x"])[1] == ["a", "b"]
    assert read('x\ty\n"a" b\t"\n', quoting="none")[1] == ['"a" b']
    escaped = 'x,y\n"a \\"b\\", \\\\",1\nc:\\\\d,2\n'
    assert read(escaped, quoting="backslash")[1] == ['a "b", \\', "c:\\\\d"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,x\n1,2\n", "2 columns named 'x'"),
        ("a,b\nx,y\nc,d\n", "no column 'x'; its columns are 'a', 'b'; .* --header-line 2"),
        ("Title\na,b\n1,2\n", "its columns are 'a', 'b'$"),
        ("x,y\n1,a\n2\n", "line 3: the header has 2 columns but this row has 1"),
        ('T\r\n\r\nx,y\r\n1,"a\r\nb"\r\n\r\nz,c\r\n2,d', "line 7, column 'x': 'z'"),
        ('x,y\n1,"a\n2,b\n3,c\n', "line 2: a quote is never closed"),
        ('x,y\n1,"a\n2,b\n3,"c"\n', "line 2: a quote is never closed"),
        ("x\n1\n0x10\n", "line 3, column 'x': '0x10' is not a"),
        ("x\n5 kg\n", "not a number with no unit"),
        ("x\n03/04/2024\n", "line 2.*--date-order"),
        ("x\n25/03/2024\n26/03/2024\n03/25/2024\n", "line 4.*--date-order dmy"),
        ("x\n2024-02-28\n2024-02-30\n", "line 3"),
        ("x\n2024-02-28\n2024-02-28 25:00\n", "line 3"),
        ("x\n2024-01-02T00:00\n2024-01-02T00:00Z\n", "line 3.* with no zone"),
        (column("5", "1,234"), "line 3.*thousands separator.*--decimal"),
        (column("1.5", "2.5", "1,5"), r"line 4.*--decimal \."),
        ("x;y\n5;a\n1.234;a\n", "line 3.*thousands separator"),
        ("x,y\n1,éé\n".encode() + b"2\xe9,a\n", "line 3.*not utf-8 text.*--encoding"),
        ('{"x": 1}\n\n{"x": 2,}\n', "line 3.*not one JSON object"),
        ('{"x": 1}\n{"x": 2} {"x": 3}\n', "line 2.*not one JSON object"),
        ('{"x": 1}\n{"x": true}\n', "line 2, column 'x': 'true'"),
        ('{"a": 1}\n{"b": 1}\n', "its columns are 'a', 'b'"),
        ('[{"x": 1}]', "one JSON array"),
        (gzip.compress(b"x\n1\n", mtime=0)[:-9], "damaged compressed"),
        (b"PAR1\x15 cut short", "cannot be read as Parquet"),
        (b"PK\x03\x04", "damaged compressed"),
        (pa.compress(b"x\n1\n" * 99, "zstd", asbytes=True)[:-3], "damaged compressed"),
        (zipped({"a": "x\n", "b": "x\n"}), "holds 2 files"),
        (zipped({"a": b"PAR1\x15"}), "not text"),
        (zipped({"xl/workbook.xml": "<"}), "cannot be read as a workbook"),
        (b"\xd0\xcf\x11\xe0", "workbook"),
        ('x,y\n1,"a" b\n', "line 2: .*--quoting none"),
        ('x,y\n1,"6\\""\n', "line 2: .*--quoting backslash"),
        (pa.array([None, None, True]), "row 3, column 'x': True is not"),
        (pa.array([[1]]), "row 1"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(FileError, match=message):
        read(content, ordered=True)


@pytest.mark.parametrize("weight", ["", "0.5", "NA", str(2**63)])
def test_a_bad_weight_is_named(read, weight):
    with pytest.raises(FileError, match="line 3, column 'w'"):
        read(f"x,w\na,1\nb,{weight}\n", ["x", "w"])


def test_skipped_rows_are_counted_once_and_leave_no_trace(read):
    content = 'x,w\n1,1\nfast,slow\n2\n3,"1\n,1\n4,\nNA,\n5,2\n'
    assert read(content, ["x", "w"], ordered=True, skip_bad_rows=True) == ("int", [1, 5], [1, 2])
    assert read.report.counts == {"bad": 4, "empty": 2}


def test_an_ambiguous_cell_is_never_skipped(read):
    with pytest.raises(FileError, match="--decimal"):
        read(column("5", "1,234"), ordered=True, skip_bad_rows=True)
