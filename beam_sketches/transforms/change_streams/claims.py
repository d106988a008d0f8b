"""Faults of whole tables, which no one worker can see, since each reads only some of the records.

Workers send the little that matters to one step. A *claim* gives a subject's value, and a second
value is an error. A *note* is a fact about a table, and some sets of notes are a doubt.
"""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.pvalue import PCollection, TaggedOutput
from apache_beam.transforms import userstate
from apache_beam.transforms.userstate import BagRuntimeState, BaseTimer
from apache_beam.transforms.util import ReshufflePerKey
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import Tuple
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.errors import InvalidUpdateError
from beam_sketches.transforms.change_streams import clocks
from beam_sketches.transforms.change_streams.history import GRACE
from beam_sketches.transforms.change_streams.records import EMPTIED, RecordFailures
from beam_sketches.transforms.change_streams.updates import START_AGAIN, Counts, Doubt
from beam_sketches.transforms.hints import Element

CLAIMS = "claims"
"""The tag of the output that has them."""

TABLE, SNAPSHOT = "table", "snapshot"
FIRST_ROW, IN_SNAPSHOT, SNAPSHOT_END = "first row", "in snapshot", "snapshot end"
_NOTES, _RAISED = "notes", "raised"

Claim = tuple[str, str]
"""``("KIND SUBJECT", value)``. Notes travel as the values of one subject."""


class TableNote(NamedTuple):
    """Runners store these, as JSON."""

    kind: str
    """One of the constants, or the op of the first record of its sort that a worker saw."""
    table: str
    chosen: bool = False
    detail: str = ""
    """A digest of the first row, a snapshot's position, or a digest of the columns' names."""
    sent: int = 0


class Claims:
    """A worker's claims and notes. Its step must output those that are ``new``."""

    def __init__(self) -> None:
        self._made: set[Claim] = set()
        self.new: list[TaggedOutput] = []

    def claim(self, kind: str, subject: str, value: str) -> None:
        if (claim := (f"{kind} {subject}", value)) not in self._made:
            self._made.add(claim)
            self.new.append(TaggedOutput(CLAIMS, claim))

    def note(self, note: TableNote) -> None:
        self.claim(_NOTES, "", json.dumps(note))

    def take(self) -> list[TaggedOutput]:
        new, self.new = self.new, []
        return new


def disagreement(kind: str, first: str, second: str) -> InvalidUpdateError:
    if kind == SNAPSHOT:
        return InvalidUpdateError(
            f"the records hold two snapshots of one table (at {first} and {second}), so its rows "
            "count twice; pass key= with the primary key"
        )
    advice = (
        "if they are unrelated, pick one with table=; if one is the other renamed, give "
        "table=[(old name, new name)]"
    )
    if first.count(".") > 1:  # MySQL has no schemas, and its partitions are not tables
        advice += "; for a partitioned table, list all its partitions in table=, and not the parent"
    return InvalidUpdateError(
        f"the records are of two tables, {min(first, second)} and {max(first, second)}; {advice}"
    )


def checked(claims: PCollection, failures: RecordFailures) -> PCollection:
    """Raises the doubts. Where claims disagree it fails, or outputs dead letters."""
    everywhere = claims | "AllWindows" >> beam.WindowInto(GlobalWindows())
    everywhere.element_type = Tuple[str, str]
    if claims.is_bounded:  # the local runner would leave each claim on its worker
        everywhere |= "Together" >> ReshufflePerKey()
    letters = everywhere | "Compare" >> beam.ParDo(_Compare(failures))
    letters.element_type = Any
    return letters | "InWindows" >> beam.WindowInto(claims.windowing)


class _Compare(beam.DoFn):
    SEEN = userstate.BagStateSpec("seen", beam.coders.StrUtf8Coder())
    REVIEW = userstate.TimerSpec("review", userstate.TimeDomain.WATERMARK)
    _SEEN_PARAM, _REVIEW_PARAM = beam.DoFn.StateParam(SEEN), beam.DoFn.TimerParam(REVIEW)

    def __init__(self, failures: RecordFailures) -> None:
        self._failures, self._counts = failures, Counts()

    def process(
        self,
        claim: Claim,
        time: Timestamp = beam.DoFn.TimestampParam,
        seen: BagRuntimeState = _SEEN_PARAM,
        timer: BaseTimer = _REVIEW_PARAM,
    ) -> Iterator[Element]:
        kind, value = claim[0].split()[0], claim[1]
        values = list(seen.read())
        if value in values:
            return
        seen.add(value)
        if kind == _NOTES:  # those that explain it may still be on their way
            due = min(time.micros + GRACE, clocks.LAST_TIMER)
            clocks.advance(timer, clocks.NEVER, due)
        elif values:
            yield self._failures.report({kind: value}, disagreement(kind, values[0], value)).value

    @userstate.on_timer(REVIEW)  # type: ignore[untyped-decorator]
    def review(self, seen: BagRuntimeState = _SEEN_PARAM) -> None:
        notes = [TableNote(*json.loads(text)) for text in seen.read()]
        raised = {note.detail for note in notes if note.kind == _RAISED}
        for doubt in table_doubts(notes):
            if doubt.details not in raised:
                raised.add(doubt.details)
                seen.add(json.dumps(TableNote(_RAISED, "", detail=doubt.details)))
                self._counts.doubt(doubt)
        self._counts.report()


def table_doubts(notes: Sequence[TableNote]) -> Iterator[Doubt]:
    tables: dict[str, list[TableNote]] = {}
    for note in notes:
        tables.setdefault(note.table, []).append(note)
    chosen = {name: x for name, x in tables.items() if any(note.chosen for note in x)}
    for name, own in chosen.items():
        yield from _emptied(name, own)
        yield from _restarted_snapshots(name, own)
        for other in sorted(tables.keys() - chosen.keys()):
            yield from _changed_elsewhere(name, own, other, tables[other])


def _first_sent(notes: Sequence[TableNote], kinds: Sequence[str]) -> int:
    return min((note.sent for note in notes if note.kind in kinds), default=clocks.NEVER)


def _details(notes: Sequence[TableNote], kinds: Sequence[str]) -> set[str]:
    return {note.detail for note in notes if note.kind in kinds}


def _emptied(name: str, notes: Sequence[TableNote]) -> Iterator[Doubt]:
    for note in notes:
        if note.kind == EMPTIED and note.sent >= _first_sent(notes, list("crud")):
            yield Doubt(
                "a table or a partition was dropped or truncated",
                f"No record lists the rows that {name} lost at {note.sent // 1000} ms, so they "
                f"still count; {START_AGAIN}",
            )


def _restarted_snapshots(name: str, notes: Sequence[TableNote]) -> Iterator[Doubt]:
    parts = [note for note in notes if note.kind in (IN_SNAPSHOT, SNAPSHOT_END)]
    if parts:
        latest = max(parts, key=lambda note: (note.sent, len(note.detail), note.detail)).detail
        for position in _details(parts, [IN_SNAPSHOT]) - _details(parts, [SNAPSHOT_END]) - {latest}:
            yield Doubt(
                "a snapshot started again",
                f"The snapshot of {name} at {position} was broken off. Rows that it sent, and that "
                f"were deleted before the next, still count; {START_AGAIN}",
            )


def _changed_elsewhere(
    name: str, notes: Sequence[TableNote], other: str, theirs: Sequence[TableNote]
) -> Iterator[Doubt]:
    """Signs that a table which is skipped gets the changes of one that was chosen."""
    ops, changes = list("crud"), list("cud")
    if not _details(notes, ops) & _details(theirs, changes) or not _details(notes, ["r"]):
        return
    if _details(notes, [FIRST_ROW]) & _details(theirs, [FIRST_ROW]):
        if not _details(notes, changes):
            yield Doubt(
                "the changes of a partition are skipped",
                f"{other} seems to be a partition of {name}, which has a snapshot but no changes; "
                "list all the partitions in table=, and not the parent, or set "
                f"publish.via.partition.root=true; then {START_AGAIN}",
            )
    elif _first_sent(theirs, ["u", "d"]) < _first_sent(theirs, ["c", "r"]):
        yield Doubt(
            "the changes of a renamed table may be skipped",
            f"{other} has the columns of {name}, and changes rows that it never got. If it is that "
            f"table renamed, give table=[({name!r}, {other!r})]; then {START_AGAIN}",
        )
