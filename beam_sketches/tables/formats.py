"""Tells a file's format from its first bytes."""

import re
from collections.abc import Sequence

from beam_sketches.cli.dialect import Dialect
from beam_sketches.cli.errors import CommandError
from beam_sketches.core import paths
from beam_sketches.tables.delimited import open_delimited
from beam_sketches.tables.json_lines import open_json_lines
from beam_sketches.tables.parquet import open_parquet
from beam_sketches.tables.table import Table
from beam_sketches.tables.text import read_head

_UNREADABLE = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"Obj\x01": "an Avro file",
    b"ARROW1": "an Arrow file",
    b"SQLite f": "a database",
}
_ADVICE = "save it as CSV, JSON Lines or Parquet"


def open_table(path: str, names: Sequence[str] | None, dialect: Dialect) -> Table:
    """The named columns of a file, or all of them."""
    with paths.reading(path) as file:
        start = file.read(8)
    for magic, what in _UNREADABLE.items():
        if start.startswith(magic):
            raise CommandError(f"{path} is {what}; {_ADVICE}")
    if start.startswith(b"PAR1\x15") or path.lower().endswith(".parquet"):
        return open_parquet(path, names, dialect)
    head = read_head(path, dialect.encoding)
    if re.match(r"\s*\[\s*\{", head.text):
        raise CommandError(
            f"{path} is one JSON array; write one object a line, as jq -c '.[]' does"
        )
    is_json = re.match(r'\s*\{\s*["}]', head.text) or re.search(
        r"(?i)\.(jsonl|ndjson)(\.\w+)?$", path
    )
    return (open_json_lines if is_json else open_delimited)(path, head, names, dialect)
