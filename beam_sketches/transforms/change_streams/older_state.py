"""Read what releases 0.1 and 0.2 kept for each row, and what they left in flight at an update."""

from collections.abc import Sequence

from beam_sketches.transforms.change_streams import databases
from beam_sketches.transforms.change_streams.changes import (
    DELETE,
    PUT,
    READ,
    UNCOMPARED,
    UNREPORTED,
    Change,
    Fields,
    as_change,
    visible,
)
from beam_sketches.transforms.change_streams.clocks import BEGINNING
from beam_sketches.transforms.change_streams.rows import Json

Restored = tuple[list[Change], int]
"""A key's changes, and a time that the watermark has passed."""


def in_flight(fields: Fields) -> Change:
    """The value of an element that this or an older release sent to the stateful step."""
    if len(fields) == len(Change._fields):
        return as_change(fields)
    if len(fields) == 4:
        time, version, entry, element = fields
        return Change(PUT, version, 0, time, entry, None, element)
    return _debezium_change(fields)._replace(pending=UNREPORTED | UNCOMPARED)


def of_upserts(steps: Sequence[Fields]) -> Restored:
    """Steps are ``(time, version, entry)``. The first is settled; with no version, it is no row.

    They do not tell a deleted row from one that does not count.
    """
    changes = [Change(PUT, v, 0, time, entry, None) for time, v, entry in steps if v is not None]
    return changes, steps[0][0]


def of_debezium(state: Fields) -> Restored:
    """Version 1 has the changes with their rows, and apart from them the ``(time, entry)`` output.

    It gives settled changes the time BEGINNING, and keeps their real one in the first step.
    """
    _, stored, steps, _, _ = state
    changes = list(map(_debezium_change, stored))
    passed = steps[0][0] if any(change.time == BEGINNING for change in changes) else BEGINNING
    changes = [x._replace(time=passed, pending=0) if x.time == BEGINNING else x for x in changes]
    output = {
        id(change): [entry for time, entry in steps if time <= max(change.time, steps[0][0])][-1]
        for change in visible(changes)
    }
    return [change._replace(entry=output.get(id(change))) for change in changes], passed


def _debezium_change(fields: Fields) -> Change:
    order, key, time, op, sent, transaction, row, gaps, _, element = fields
    happened, place, serial = (
        (order[1], order[2:], 1) if op == READ else (0, order[1:-1], order[-1])
    )
    position: Json = None
    database = databases.OTHER
    if len(place) == 1:
        database, position = databases.POSTGRESQL, place[0]
    elif len(place) == 3:
        database, position = databases.SQL_SERVER, tuple(place)
    elif place:
        database, position, serial = databases.MYSQL, databases.in_binlog(*place[1:3]), ~place[3]
    return Change(
        *(op, position, serial, time, None, key, element, sent, happened),
        transaction=transaction if type(transaction) is int else 0,
        row=row,
        gaps=None if op == DELETE else gaps or {},  # so that the engine works out its entry
        pending=UNREPORTED,
        database=database,
    )
