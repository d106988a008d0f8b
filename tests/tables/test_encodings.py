"""Every encoding, codec and page version that Arrow can write to Parquet."""

from collections import Counter
from datetime import date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.tables.checking import EQUAL, changed, check
from tests.tables.writing import write

NUMBERS = [None if i % 50 == 49 else i // 300 for i in range(600)]
ENCODINGS = [
    *("PLAIN", "RLE", "BYTE_STREAM_SPLIT"),
    *("DELTA_BINARY_PACKED", "DELTA_LENGTH_BYTE_ARRAY", "DELTA_BYTE_ARRAY"),
]


def columns(numbers):
    def made(make, kind=None):
        return pa.array([None if x is None else make(x) for x in numbers], kind)

    return {
        "string": made(str),
        "large_string": made(str, pa.large_string()),
        "category": made(str).dictionary_encode(),
        "binary": made(lambda x: b"%d" % x),
        "fixed": made(lambda x: b"%2d" % x, pa.binary(2)),
        "boolean": made(bool),
        "int32": made(int, pa.int32()),
        "int64": made(int),
        "float32": made(float, pa.float32()),
        "float64": made(float),
        "decimal": made(Decimal, pa.decimal128(20, 2)),
        "date": made(lambda x: date(2024, 1, 1 + x)),
        "time": made(lambda x: datetime(2024, 1, 1, x)),
    }


def can_encode(cells, encoding):
    try:
        options = {"use_dictionary": False, "column_encoding": encoding}
        pq.write_table(pa.table({"x": cells}), pa.BufferOutputStream(), **options)
    except (pa.ArrowException, OSError):
        return False
    return True


@pytest.mark.parametrize("pages", ["1.0", "2.0"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_encoding(command, encoding, pages):
    table = {"id": range(600), **columns(NUMBERS)}
    chosen = {x: encoding for x, cells in columns(NUMBERS).items() if can_encode(cells, encoding)}
    assert chosen
    options = {"use_dictionary": False, "column_encoding": chosen, "data_page_version": pages}
    write("a.parquet", table, row_group_size=400, **options)
    check(command, f"a.parquet {write('same.parquet', table)} --key id", EQUAL)
    write("b.parquet", {"id": range(600), **columns([*NUMBERS[:500], 0, *NUMBERS[501:]])})
    details = check(command, "a.parquet b.parquet --key id --details", changed(500))
    assert len(details) == len(table) - 1
    if "string" in chosen and pages == "1.0":
        counts = Counter(str(x) for x in NUMBERS if x is not None)
        assert command.build("keys a.parquet --column category").recover() == counts


def test_every_codec_and_a_dictionary_that_overflows(command):
    table = {"id": range(600), "v": ["a"] * 400 + [f"word {i}" for i in range(200)]}
    write("plain.parquet", table, compression="none", use_dictionary=False)
    for codec in "snappy", "gzip", "brotli", "lz4", "zstd":
        limits = {"dictionary_pagesize_limit": 64, "write_batch_size": 10, "row_group_size": 400}
        write("a.parquet", table, compression=codec, **limits)
        check(command, "a.parquet plain.parquet --key id", EQUAL)
