"""The engine: what one key holds as event time passes, from changes that come in any order."""

import dataclasses
from collections.abc import Iterator, Sequence
from operator import attrgetter

from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.transforms.change_streams import databases, doubts
from beam_sketches.transforms.change_streams.changes import (
    CREATE,
    DELETE,
    ENDS_ROW,
    EXPIRE,
    PUT,
    READ,
    REMOVE,
    UNCOMPARED,
    UNREPORTED,
    Change,
    corrections,
    follows,
    leaves_row,
    moves_of,
    visible,
)
from beam_sketches.transforms.change_streams.clocks import BEGINNING, NEVER, SECOND, rounded_up
from beam_sketches.transforms.change_streams.ordering import in_order
from beam_sketches.transforms.change_streams.rows import GappyRow, Row, unchanged
from beam_sketches.transforms.change_streams.thinning import thinned
from beam_sketches.transforms.change_streams.updates import Doubt, Move, View

GRACE = 60 * SECOND
"""How long a doubt waits for a late record that would end it."""

Failure = tuple[Change, Exception]

_SHIFTED = (
    "one transaction gave this key to a second row and then removed one of the two, as an UPDATE "
    "that shifts a DEFERRABLE primary key does; make the key NOT DEFERRABLE, or give key= another "
    "unique column"
)


@dataclasses.dataclass(frozen=True)
class Rules:
    """What the engine needs to know of a transform. Durations are in microseconds."""

    view: View
    expire_after: int | None = None
    forget_after: int | None = None
    whole_rows: bool = True
    """Whether a change's row has every column that could be read."""


class History:
    """A key's changes, oldest first. What was output for the key follows from their entries."""

    __slots__ = ("_doubts", "_rules", "_unread", "changes", "failures", "passed")

    def __init__(self, rules: Rules, changes: Sequence[Change] = (), passed: int = BEGINNING):
        self._rules, self.changes = rules, list(changes)
        self.passed = passed
        """The watermark, as far as it is known."""
        self.failures: list[Failure] = []
        """For the caller to report."""
        # These wait, since a record that is still on its way may end them.
        self._unread: list[Failure] = []
        self._doubts: list[tuple[Change, Doubt | None]] = []

    def add(self, new: list[Change]) -> list[Move]:
        """Take changes in, and return the corrections to what was output."""
        before = visible(self.changes)
        if (settled := self._newest_settled()) >= 0:
            floor = self.changes[settled].time  # what was forgotten cannot be corrected
            new = [x._replace(time=floor) if x.time < floor else x for x in new]
        self._insert(new)
        self.review()
        moves = corrections(before, visible(self.changes))
        self._thin()
        self._drop_elements()
        return moves

    def settle(self, watermark: int, expire_until: int) -> list[Move]:
        """Report what has waited for the watermark, end old rows, and drop what is not needed."""
        before = visible(self.changes)
        self.passed = max(self.passed, watermark)
        self._expire(expire_until)
        self.review()  # if the job failed here and was repaired, a row now has an entry
        moves = corrections(before, visible(self.changes))
        self._report()
        self._thin()
        if self._forgotten_at() <= self.passed:
            self.changes = []
        return moves

    def add_all(self, changes: list[Change]) -> bool:
        """For a batch, before ``finish``. Returns whether every row can be read."""
        self._insert(changes)
        if self._rules.expire_after is not None:
            self._expire(NEVER)
        self.review()
        return not self._unread

    def finish(self) -> list[Move]:
        """For a batch: report every error and doubt, and return the whole output."""
        self.failures += self._unread
        for _, doubt in self._doubts:
            self._rules.view.counts.doubt(doubt)
        return list(moves_of(visible(self.changes)))

    def due(self, tidy_every: int = 1, forgetting: bool = True) -> int:
        """When to ``settle``, or NEVER. Mere tidying waits for a multiple of ``tidy_every``."""
        times = [change.time for change, _ in self._unread]
        times += [_deadline(change) for change, _ in self._doubts]
        times += [time for time, _ in self._expiries()]
        if len(self.changes) > 1 and (latest := max(x.time for x in self.changes)) > self.passed:
            times.append(rounded_up(latest, tidy_every))
        return min([*times, self._forgotten_at() if forgetting else NEVER])

    def is_plain(self) -> bool:
        """Whether a change that is higher in the log, and follows the last, would need no other."""
        top = self.changes[-1]
        if self._unread or self._doubts or top.gaps is not None or top.position is None:
            return False
        lower = all(x.position is None or x.position <= top.position for x in self.changes)
        return lower and (top.op != DELETE or top.entry is None)

    def _newest_settled(self) -> int:
        index = len(self.changes) - 1
        while index >= 0 and self.changes[index].time > self.passed:
            index -= 1
        return index

    def _insert(self, new: list[Change]) -> None:
        held, counts = self.changes, self._rules.view.counts
        rivals: list[Change] = []
        try:
            log = in_order(held + new, rivals, self._rules.whole_rows)
        except TypeError:
            self._insert_comparable(new)
            return
        self.changes = log
        if rivals:
            self.failures += ((rival, _ambiguous(rival)) for rival in rivals)
        counts.stale_rows += len(held) + len(new) - len(log) - len(rivals)
        if len(log) > 1:
            self._check_new(set(map(id, new)), bool(held))

    def _insert_comparable(self, new: list[Change]) -> None:
        """One at a time, to find those whose positions are of another type than the rest."""
        if len(new) > 1:
            for change in sorted(new, key=attrgetter("time")):
                self._insert([change])
            return
        both = f"{brief(new[0].position)} and {brief(self.changes[-1].position)}"
        kind = "versions" if new[0].op in (PUT, REMOVE) else "positions"
        problem = f"the {kind} {both} cannot be compared; use one type"
        self.failures.append((new[0], InvalidUpdateError(problem)))

    def _check_new(self, new: set[int], any_held: bool) -> None:
        """Look at new changes that are below others. ``new`` has their ids."""
        log, counts = self.changes, self._rules.view.counts
        top: Change | None = None
        earliest = NEVER  # of the changes above that were held already
        for index in reversed(range(len(log))):
            change = log[index]
            if change.op == READ:
                pass
            elif top is None:
                top = change
            elif change.happened > top.happened and (id(change) in new or id(top) in new):
                counts.doubt(doubts.log_started_again(change, top))
            if not any_held:
                continue
            if id(change) not in new:
                earliest = min(earliest, change.time)
                continue
            counts.stale_rows += earliest <= change.time
            if earliest <= self.passed:  # the change before it may have been dropped
                log[index] = change._replace(pending=change.pending & ~UNCOMPARED)

    def review(self) -> None:
        """Work out the entries that rest on other changes, and find errors and doubts."""
        log = self.changes
        self._unread, self._doubts = [], []
        held: Change | None = None
        row: Row | None = None
        doubling = 0  # the transaction that gave the key to a second row
        for index, change in enumerate(log):
            op, error = change.op, None
            if change.gaps is not None:
                change, row, error = self._read(change, row)
            elif op == DELETE and change.pending & UNCOMPARED:
                change, error = _checked_delete(change, held, row, doubling)
                row = change.row
            else:
                row = change.row
            log[index] = change
            if error is not None and change.pending & UNREPORTED:
                self._unread.append((change, error))
            if op in (CREATE, DELETE):
                doubling = 0
            if change.pending & UNCOMPARED and op != READ and not follows(held, change):
                doubling = change.transaction if op == CREATE else doubling
                doubt = doubts.contradiction(log, index) if error is None else None
                if doubt or doubling:  # even without a doubt, the delete of a shift may follow
                    self._doubts.append((change, doubt))
            held = change
        if len(log) > 2 and log[-1].serial < 0 and log[-1].op != READ:
            self._doubts += filter(None, [doubts.unclear_repeat(log)])
        if self._unread:
            shown = set(map(id, visible(log)))
            self._unread = [failure for failure in self._unread if id(failure[0]) in shown]

    def _read(self, change: Change, held: Row | None) -> tuple[Change, Row, Exception | None]:
        """The change with its entry, and its row with placeholders filled from the one before."""
        row, gaps = change.row or {}, change.gaps or {}
        if gaps and held and change.op != CREATE:
            kept = {name: held[name] for name in unchanged(gaps) if name in held}
            row, gaps = {**row, **kept}, {x: why for x, why in gaps.items() if x not in kept}
        advice = databases.log_whole_rows(change.database)
        try:
            entry = self._rules.view.entry(GappyRow(row, gaps, advice) if gaps else row, False)
        except Exception as error:  # the user's functions can raise anything
            return change._replace(entry=None), row, _explained(error, change)
        return change._replace(entry=entry, gaps=change.gaps or None), row, None

    def _report(self) -> None:
        """Report each error and doubt that has waited long enough, once."""
        passed, cleared = self.passed, {}
        for change, doubt in self._doubts:
            if _deadline(change) <= passed:
                self._rules.view.counts.doubt(doubt)
                cleared[id(change)] = 0
        for change, error in self._unread:
            if change.time <= passed:
                self.failures.append((change, error))
                cleared[id(change)] = 0
        self._doubts = [x for x in self._doubts if id(x[0]) not in cleared]
        self._unread = [x for x in self._unread if id(x[0]) not in cleared]
        self.changes = [x._replace(pending=0) if id(x) in cleared else x for x in self.changes]

    def _thin(self) -> None:
        """Drop the settled changes that nothing rests on. One that waits keeps the one before."""
        log, last = self.changes, self._newest_settled()
        if last < 0:
            return
        floor = log[last].time
        if waiting := {id(x[0]) for x in (*self._doubts, *self._unread)}:
            last = min(last, next(i for i, x in enumerate(log) if id(x) in waiting) - 1)
        self.changes = thinned(log, last, floor)

    def _drop_elements(self) -> None:
        """A record is kept for its dead letter only while its row cannot be read."""
        unread = {id(change) for change, _ in self._unread}
        for index, change in enumerate(self.changes):
            if change.element is not None and id(change) not in unread:
                self.changes[index] = change._replace(element=None)

    def _expiries(self) -> Iterator[tuple[int, Change]]:
        """The rows that nothing replaces in time, each after the time at which it expires."""
        if (life := self._rules.expire_after) is not None:
            shown = visible(self.changes)
            for change, end in zip(shown, [*(x.time for x in shown[1:]), NEVER], strict=False):
                if change.op == PUT and change.time + life < end:
                    yield change.time + life, change

    def _expire(self, until: int) -> None:
        if ends := [
            Change(EXPIRE, change.position, change.serial + 1, time, None, change.key)
            for time, change in self._expiries()
            if time <= until
        ]:
            self.changes = in_order(self.changes + ends, [], whole_rows=False)

    def _forgotten_at(self) -> int:
        delay, log = self._rules.forget_after, self.changes
        if delay is None or not log or log[-1].op not in ENDS_ROW or log[-1].entry is not None:
            return NEVER
        if self._doubts or self._unread:
            return NEVER
        return max(change.time for change in log) + delay


def _deadline(doubted: Change) -> int:
    return rounded_up(doubted.time + GRACE, SECOND)  # so that many doubts share a timer


def _checked_delete(
    delete: Change, held: Change | None, row: Row | None, doubling: int
) -> tuple[Change, Exception | None]:
    """Of two rows under one key, a delete does not say which it means, so it removes neither."""
    if held is not None and doubling and doubling == delete.transaction:
        return delete._replace(entry=held.entry, row=row), InvalidUpdateError(_SHIFTED)
    if delete.entry is not None or delete.row is not None:
        delete = delete._replace(entry=None, row=None)
    key = delete.key
    blank = not any(key) if isinstance(key, tuple | list) else not key
    if blank and not leaves_row(held) and delete.database == databases.POSTGRESQL:
        return delete, InvalidUpdateError(
            "a delete names a blank key that no row has, so the old row seems to lack the key; "
            + databases.log_key(delete.database)
        )
    return delete, None


def _ambiguous(rival: Change) -> InvalidUpdateError:
    if rival.op in (PUT, REMOVE):
        return InvalidUpdateError(
            "two different rows have the same key and the same version or timestamp; give "
            "version= a field that grows with every change"
        )
    return InvalidUpdateError(
        "two different rows have the same key and the same position in the log; key= must name "
        "all the columns of the primary key"
    )


def _explained(error: Exception, change: Change) -> Exception:
    if isinstance(error, KeyError):
        problem = f"there is no field {error}"
    elif isinstance(error, InvalidUpdateError) and "no field" in error.problem:
        problem = error.problem
    else:
        return error
    advice = databases.missing_column(change.database, change.op == READ)
    explained = InvalidUpdateError(f"{problem}; {advice}")
    explained.__cause__ = error
    return explained
