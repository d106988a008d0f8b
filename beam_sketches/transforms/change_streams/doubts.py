"""Signs in one key's history that a record is missing, or that the log is not what it was."""

from collections.abc import Sequence

from beam_sketches.core.errors import brief
from beam_sketches.transforms.change_streams.changes import (
    CREATE,
    DELETE,
    READ,
    UNKNOWN,
    UNREPORTED,
    Change,
    alike,
    follows,
    leaves_row,
)
from beam_sketches.transforms.change_streams.databases import MYSQL, POSTGRESQL, binlog_file
from beam_sketches.transforms.change_streams.ordering import RESTART, looks_like
from beam_sketches.transforms.change_streams.updates import START_AGAIN, Doubt

_LOCK_WAIT = 60_000
"""MySQL dates a change at the start of its statement, which may wait so many milliseconds."""


def contradiction(log: Sequence[Change], index: int) -> Doubt | None:
    """Why a change that does not follow the one before it is in doubt; None if that is normal."""
    change, held = log[index], log[index - 1] if index else None
    if held is None:
        if any(later.op == READ for later in log):  # a snapshot had yet to reach the row
            return None
    elif held.op == READ:
        # A snapshot that is taken while the connector runs can be ahead of the log.
        shows_it = change.op != DELETE and alike(change.entry, held.entry, respelled=True)
        continues_log = index > 1 and follows(log[index - 2], change)
        if 0 < change.happened < held.happened or shows_it or continues_log:
            return None
    elif _may_be_repeat(held, change):
        return None
    key = brief(change.key)
    if change.op == CREATE:
        return Doubt(
            "a row was created under a key that is in use",
            f"The key is {key}. Its delete was not sent, or key= is not unique; {START_AGAIN}",
        )
    if held is None or not leaves_row(held):
        return Doubt(
            "a row was changed that is not held",
            f"The key is {key}. The job may have begun without a snapshot, or the table may have "
            "been renamed (give table=[(old name, new name)]), or the key may have another type "
            "or spelling than before (keep the schema envelope, or have key= convert it); then "
            f"{START_AGAIN}",
        )
    return Doubt(
        "a record's old row differs from the row that is held",
        f"The key {key} holds {_shown(held.entry)}, not {_shown(change.old)}. This row is right "
        "again, but others may have changed with no record, as when ALTER TABLE rewrites a column "
        "or the job's functions change; take a new snapshot",
    )


def _may_be_repeat(held: Change, change: Change) -> bool:
    tied = change.serial < 0 and held.position == change.position
    return tied and (abs(change.sent - held.sent) > RESTART or looks_like(change, held))


def _shown(entry: object) -> str:
    if not isinstance(entry, tuple):
        return "nothing that counts"
    return brief(entry[1] if entry[0] is None else entry)


def log_started_again(lower: Change, top: Change) -> Doubt | None:
    """For a change that is below the newest in the log. Did it happen after that one?"""
    if not 0 < top.happened < lower.happened or lower.sent < top.sent:
        return None
    if lower.position == top.position:
        return None
    database = lower.database or top.database
    if not (
        database == POSTGRESQL  # which dates a change at its commit
        or lower.happened - top.happened > _LOCK_WAIT
        or (database == MYSQL and binlog_file(lower.position) < binlog_file(top.position))
        or (lower.old is not UNKNOWN and follows(top, lower))
    ):
        return None
    return Doubt(
        "positions in the log have started again",
        f"A change of the key {brief(lower.key)} is newer than the one held, yet lower in the log, "
        f"as after a failover or a restore. Such changes are ignored; {START_AGAIN}",
    )


def unclear_repeat(log: Sequence[Change]) -> tuple[Change, Doubt] | None:
    """A change that was taken for a repeat, though it was sent last and could be a new one."""
    top = log[-1]
    tied = [change for change in log if change.op != READ and change.position == top.position]
    last = max(tied, key=lambda change: change.sent)
    unreported = [change for change in tied if change.pending & UNREPORTED]
    if last.sent == top.sent or not unreported or alike(last.entry, top.entry):
        return None
    if not any(change.sent > top.sent and follows(top, change) for change in tied):
        return None
    return unreported[0], Doubt(
        "changes that share a position cannot be ordered",
        f"A transaction changed the key {brief(last.key)} in one way twice, or the connector "
        "repeated only a part of it; set provide.transaction.metadata=true on the connector, and "
        "take a new snapshot",
    )
