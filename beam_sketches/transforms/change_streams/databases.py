"""What differs between databases: how a record gives its position, and what advice fits."""

from collections.abc import Sequence
from functools import lru_cache

from beam_sketches.transforms.change_streams.records import ChangeRecord, RecordSource
from beam_sketches.transforms.change_streams.rows import Json

POSTGRESQL, MYSQL, SQL_SERVER, OTHER = "postgresql", "mysql", "sqlserver", ""
"""MYSQL stands for MariaDB too."""

_CONNECTORS = {"mariadb": MYSQL, MYSQL: MYSQL, POSTGRESQL: POSTGRESQL, SQL_SERVER: SQL_SERVER}
_OFFSET_BITS = 40

Place = tuple[str, Json, int]
"""The database, and the position and the serial number of a Change."""


def place_of(record: ChangeRecord) -> Place:
    """The position is None if the record has none that is known."""
    source = record.source
    if type(source.lsn) is int:  # a change of key is a delete and a create with one position
        return POSTGRESQL, source.lsn, 0 if record.op == "d" else 1
    if source.file and source.pos is not None:
        order = record.transaction and record.transaction.total_order
        return MYSQL, in_binlog(source.file, source.pos), order or ~(source.row or 0)
    if source.commit_lsn is not None:
        position = source.commit_lsn, source.change_lsn or "", source.event_serial_no or 0
        return SQL_SERVER, position, 0 if record.op == "d" else 1
    return _CONNECTORS.get(str(source.connector), OTHER), None, 0


def places_of(
    records: Sequence[ChangeRecord], sources: Sequence[RecordSource]
) -> list[Sequence[Json]]:
    """``place_of`` each record, as three columns."""
    positions = [source.lsn for source in sources]
    if set(map(type, positions)) == {int}:
        return [[POSTGRESQL] * len(records), positions, [0 if x.op == "d" else 1 for x in records]]
    return list(zip(*map(place_of, records), strict=True))


def database_of(source: RecordSource) -> str:
    return place_of(ChangeRecord(source=source))[0]


def in_binlog(file: str, offset: int) -> int:
    """One number for a place in MySQL's log. Runners store it."""
    return _file_number(file) << _OFFSET_BITS | offset


def binlog_file(position: int) -> int:
    return position >> _OFFSET_BITS


@lru_cache(64)
def _file_number(file: str) -> int:
    digits = file.rpartition(".")[2]
    return int(digits) if digits.isdecimal() else int.from_bytes(file.encode())


def log_whole_rows(database: str) -> str:
    """How to make the database send whole rows."""
    return {
        POSTGRESQL: "set REPLICA IDENTITY FULL on the table",
        MYSQL: "set binlog_row_image=FULL on the server",
        SQL_SERVER: "capture every column, and read none of the types text, ntext, image and (max)",
    }.get(
        database,
        "make the database log whole rows (PostgreSQL: ALTER TABLE ... REPLICA IDENTITY FULL; "
        "MySQL: binlog_row_image=FULL)",
    )


def log_key(database: str) -> str:
    """How to make the database send the key of a deleted row."""
    if database == POSTGRESQL:
        return "the table's REPLICA IDENTITY must include the columns of key="
    return f"give key= the primary key's columns, or {log_whole_rows(database)}"


def missing_column(database: str, from_snapshot: bool) -> str:
    """What to do about a row that lacks a column."""
    read_it = (
        "with row.get(name, the value that ADD COLUMN gave to old rows), or under its old name"
    )
    if database == POSTGRESQL and not from_snapshot:
        return (
            "if it is a generated column, which PostgreSQL leaves out of changes, compute it in "
            "your function; if it was added or renamed after this row was sent, read it " + read_it
        )
    return (
        "if the column was added or renamed after this row was sent, take a new snapshot, or read "
        "it " + read_it
    )
