import csv
import gzip
from datetime import date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_sketches.cli import tables
from beam_sketches.cli.errors import CommandError
from beam_sketches.cli.tables import delimited

CLEAN = 'n,city\n2,Zürich\n-1,"a,\nb"\n'


@pytest.fixture
def read(tmp_path):
    """Reads text, bytes or an Arrow column, and returns the type's name, items and weights."""

    def read(content, names=("x",), *, ordered=False, declared=None, **dialect):
        path = tmp_path / "table"
        if isinstance(content, pa.Array):
            pq.write_table(pa.table({"x": content}), path, row_group_size=2)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = tables.open_table(str(path), names, tables.Dialect(**dialect))
        item_type = tables.item_type([table], ordered=ordered, declared=declared)
        reader = tables.UpdateReader(item_type, 64)
        batches = [batch for part in table.split() for batch in reader.read(part)]
        items = [item for batch in batches for item in batch.items.to_pylist()]
        return item_type.name, items, [w for batch in batches for w in batch.weights.to_pylist()]

    return read


@pytest.fixture(params=[1, 1 << 20], ids=["line by line", "one block"])
def _any_block_size(request, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", request.param)


pytestmark = pytest.mark.usefixtures("_any_block_size")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-32"),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("n,city\n", "\n N , City\n\n  \n,\n"),
        CLEAN.replace("2,", " +2.0 ,"),
        'sep=;\nn;city\n2;Zürich\n-1;"a,\nb"\n',
        'city\tn\nZürich\t2\n"a,\nb"\t-1\n',
    ],
)
def test_twins_of_a_clean_file(read, content):
    assert read(content, ["city", "n"]) == ("str", ["Zürich", "a,\nb"], [2, -1])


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


def test_flags_settle_what_the_file_does_not(read):
    assert read("x\né\n".encode("cp1252"), encoding="cp1252")[1] == ["é"]
    assert read("x;y\n1,5;a\n", ordered=True, decimal=",")[1] == [1.5]
    assert read("x;y\n1.234;a\n", ordered=True, decimal=".")[1] == [1.234]
    assert read("x\n007\n", declared="int")[1] == [7]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,x\n1,2\n", "2 columns named 'x'"),
        ("x,y\n1,a\n2\n", "row 2: the header has 2 columns but this row has 1"),
        ('x,y\n1,"a\n2,b\n3,c\n', "never closed"),
        ("x\n1\n0x10\n", "row 2, column 'x': '0x10' is not a number"),
        ("x\n03/04/2024\n", "ISO 8601"),
        ("x\n2024-01-02T00:00\n2024-01-02T00:00Z\n", "row 2.* with no zone"),
        ("x;y\n1,5;a\n", "--decimal ,"),
        ("x;y\n5;a\n1.234;a\n", "row 2.*thousands separator"),
        ("x\né\n".encode("cp1252"), "--encoding"),
        ("x\n1\n".encode("utf-16-le"), "--encoding"),
        (gzip.compress(b"x\n1\n", mtime=0)[:-9], "damaged gzip"),
        (b"PAR1\x15 cut short", "cannot be read as Parquet"),
        (b"PK\x03\x04", "workbook"),
        (pa.array([None, None, True]), "row 3, column 'x': True is not"),
        (pa.array([[1]]), "row 1"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(CommandError, match=message):
        read(content, ordered=True)


@pytest.mark.parametrize("weight", ["", "0.5", "NA", str(2**63)])
def test_a_bad_weight_is_named(read, weight):
    with pytest.raises(CommandError, match="row 2, column 'w'"):
        read(f"x,w\na,1\nb,{weight}\n", ["x", "w"])
