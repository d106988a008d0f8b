"""Put the changes of one key in the order in which they happened, each once.

Changes from the log are ordered by position. Two cases need more than that.

A snapshot's position says little: a transaction that was open during it has a lower position, and
yet is newer. The connector sends such a change after the snapshot, so a read replaces only changes
that are both lower and were sent earlier.

MariaDB 11.8, and MySQL with compressed logs, give a whole transaction one position. Its changes
are then ordered by the connector's clock, which also dates those that it repeats after a crash.
"""

from collections.abc import Iterator
from itertools import groupby, pairwise
from operator import attrgetter, eq

from beam_sketches.transforms.change_streams.changes import (
    DELETE,
    PUT,
    READ,
    REMOVE,
    UNKNOWN,
    Change,
    alike,
    follows,
)

RESTART = 2_000_000
"""A connector takes at least this many microseconds to start again and repeat a change."""

_place = attrgetter("position", "serial")
_position, _sent = attrgetter("position"), attrgetter("sent")


def in_order(changes: list[Change], rivals: list[Change], whole_rows: bool) -> list[Change]:
    """Oldest first. A change that contradicts an earlier one in its place goes to ``rivals``.

    ``whole_rows`` says that a change's row has every column that could be read. Raises TypeError
    if two positions cannot be compared.
    """
    if len(changes) == 1:
        return changes
    log = [change for change in changes if change.op != READ]
    reads = [] if len(log) == len(changes) else [x for x in changes if x.op == READ]
    if len(reads) > 1:
        reads.sort(key=_place_of_read)
        runs = groupby(reads, _place_of_read)
        reads = [_merged(list(copies), rivals, whole_rows) for _, copies in runs]
    log.sort(key=_place)
    positions = list(map(_position, log))
    if any(map(eq, positions, positions[1:])):
        log = _untied(log, reads[-1] if reads else None, rivals, whole_rows)
    return _with_reads(log, reads) if reads else log


def _place_of_read(read: Change) -> tuple[object, ...]:
    return (read.happened,) if read.position is None else (read.happened, read.position)


def _with_reads(log: list[Change], reads: list[Change]) -> list[Change]:
    """Each read goes just above the newest change that it replaces, and below later reads."""
    place = len(log)
    for read in reversed(reads):
        while place and not _replaces(read, log[place - 1]):
            place -= 1
        log.insert(place, read)
    return log


def _replaces(read: Change, change: Change) -> bool:
    return read.sent > change.sent and (read.position is None or read.position >= change.position)


def _untied(
    log: list[Change], read: Change | None, rivals: list[Change], whole_rows: bool
) -> list[Change]:
    ordered: list[Change] = []
    for _, group in groupby(log, _position):
        tied = list(group)
        if unnumbered := [change for change in tied if change.serial < 0]:
            held = ordered[-1] if ordered else read
            ordered += _by_clock(unnumbered, held)
        for _, copies in groupby(tied[len(unnumbered) :], attrgetter("serial")):
            ordered.append(_merged(list(copies), rivals, whole_rows))
    return ordered


def _merged(copies: list[Change], rivals: list[Change], whole_rows: bool) -> Change:
    """One change from its copies, with the earliest of their times."""
    first = copies[0]
    for copy in copies[1:]:
        if not _agree(first, copy, whole_rows):
            rivals.append(copy)
        elif copy.time < first.time or copy.sent < first.sent:
            first = first._replace(time=min(first.time, copy.time), sent=min(first.sent, copy.sent))
    return first


def _agree(first: Change, second: Change, whole_rows: bool) -> bool:
    if first.op in (PUT, REMOVE):  # a NaN equals nothing
        return first.entry == second.entry or repr(first.entry) == repr(second.entry)
    if first.row is not None and second.row is not None:
        if not alike(first.row, second.row):
            return False
        if whole_rows:
            return True
    if first.gaps is not None or second.gaps is not None or alike(first.entry, second.entry):
        return True
    # A repeat that is sent much later may have gained a column, and so another entry.
    return first.op != READ and abs(first.sent - second.sent) > RESTART


def _by_clock(tied: list[Change], held: Change | None) -> list[Change]:
    """Order changes that share a position and have no serial numbers. ``held`` is the one before.

    A change that looks like an earlier one may be a repeat, or the transaction may have done the
    same thing twice. After a pause, the connector may have started again, so changes are taken for
    repeats for as long as they retrace earlier ones. So is one that cannot follow the last. Changes
    still on their way can alter that verdict, so a repeat is kept, just before its original, where
    it has no effect.
    """
    tied.sort(key=lambda change: (change.sent, ~change.serial, change.op != DELETE))
    places: list[list[Change]] = []  # each is a change, and then its repeats
    to_retrace: Iterator[list[Change]] = iter(())
    last_sent = tied[0].sent
    for sent, at_once in groupby(tied, _sent):
        if sent - last_sent > RESTART:
            to_retrace = iter(list(places))
        last_sent = sent
        for change in _chained(list(at_once), held):
            original = next((x for x in to_retrace if looks_like(change, x[0])), None)
            if original is None and sent - tied[0].sent <= RESTART and not follows(held, change):
                original = next((x for x in places if looks_like(change, x[0])), None)
            if original is None:
                places.append([held := change])
            else:
                original.append(change)
    return [change for place in places for change in (*place[1:], place[0])]


def looks_like(first: Change, second: Change) -> bool:
    if (first.serial, first.op) != (second.serial, second.op):
        return False
    same_old = first.old is UNKNOWN or second.old is UNKNOWN or alike(first.old, second.old)
    if first.gaps is not None or second.gaps is not None:
        return same_old and alike(first.row, second.row)
    return same_old and alike(first.entry, second.entry)


def _chained(at_once: list[Change], held: Change | None) -> list[Change]:
    """Order changes that the clock does not tell apart, so that each follows from the last."""
    if len(at_once) == 1:
        return at_once
    waiting: list[Change] = []
    for change in at_once:
        for index, other in enumerate(waiting):
            if looks_like(change, other):
                waiting[index] = other._replace(time=min(other.time, change.time))
                break
        else:
            waiting.append(change)
    if all(a.serial != b.serial and follows(a, b) for a, b in pairwise(waiting)):
        return waiting
    chain: list[Change] = []
    while waiting:
        fitting = (x for x in waiting if follows(held, x))
        heads = (x for x in waiting if not any(y is not x and follows(y, x) for y in waiting))
        held = next(fitting, None) or next(heads, waiting[0])
        chain.append(held)
        waiting = [x for x in waiting if x is not held]
    return chain
