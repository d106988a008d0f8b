"""Tells a file's format from its first bytes."""

from collections.abc import Sequence

from beam_sketches.cli import paths
from beam_sketches.cli.dialect import Dialect
from beam_sketches.cli.errors import CommandError
from beam_sketches.cli.tables.delimited import open_delimited
from beam_sketches.cli.tables.parquet import open_parquet
from beam_sketches.cli.tables.table import Table

_UNREADABLE = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b'{"': "JSON",
}


def open_table(path: str, names: Sequence[str] | None, dialect: Dialect) -> Table:
    """The named columns of a file. Only its header is read."""
    with paths.reading(path) as file:
        start = file.read(8)
    for magic, what in _UNREADABLE.items():
        if start.startswith(magic):
            raise CommandError(f"{path} is {what}; save it as CSV or Parquet")
    is_parquet = start.startswith(b"PAR1\x15") or path.lower().endswith(".parquet")
    return (open_parquet if is_parquet else open_delimited)(path, names, dialect)
