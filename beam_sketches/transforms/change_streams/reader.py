"""Pick one table's changes out of a topic, and notice on any worker that there are two."""

from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.pvalue import PCollection
from apache_beam.transforms import userstate
from apache_beam.transforms.userstate import BagRuntimeState
from apache_beam.transforms.util import ReshufflePerKey
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import Tuple

from beam_sketches.core.errors import InvalidUpdateError
from beam_sketches.transforms.change_streams.records import (
    Record,
    RecordFailures,
    Source,
    foreign,
    record_of,
)
from beam_sketches.transforms.change_streams.rows import Gaps, Row, without_placeholders
from beam_sketches.transforms.change_streams.schemas import Columns
from beam_sketches.transforms.change_streams.updates import Tally
from beam_sketches.transforms.hints import Element

CLAIMS = "claims"
TABLE, SNAPSHOT = "table", "snapshot"

Claim = tuple[str, str]
"""``("KIND SUBJECT", value)``. The input is sound only if each subject has one value."""

_MOST_SCHEMAS = 64


class Reader:
    """One worker's way from elements to records and rows."""

    def __init__(
        self, tables: Sequence[str], decode: bool, wanted: frozenset[str] | None, tally: Tally
    ) -> None:
        self._tables, self.decodes, self._wanted, self._tally = tables, decode, wanted, tally
        self._admitted: dict[tuple[object, ...], bool] = {}
        self._chosen: dict[str, str] = {}
        self._claimed: set[Claim] = set()
        self._schemas: dict[bytes, Columns] = {}
        self.claims: list[object] = []
        """Outputs for ``disagreements``, which the step must pass on."""

    def record(self, element: object) -> Record | None:
        """A create, read, update or delete of a chosen table; None for what is skipped."""
        record = record_of(element)
        if record is not None:
            source = record.source
            name = source.db, source.schema, source.table
            admitted = self._admitted.get(name)
            if admitted is None:
                admitted = self._admitted[name] = self._admit(source)
            if admitted:
                if record.op == "t":
                    raise InvalidUpdateError(
                        "the table was truncated, and the record does not list the rows that "
                        "went; start a new job from a new snapshot, keep skipped.operations=none, "
                        "and empty the table with DELETE in future"
                    )
                return record
        self._tally.skipped_records += 1
        return None

    def _admit(self, source: Source) -> bool:
        if source.connector == "mongodb":
            raise foreign("MongoDB")
        if not source.table:
            if self._tables:
                raise InvalidUpdateError("table= needs source.table, which this record lacks")
            return True
        name = table_name(source)
        matches = [x for x in self._tables or [""] if not x or f".{name}".endswith(f".{x}")]
        for match in matches:
            if (first := self._chosen.setdefault(match, name)) != name:
                raise _disagreement(TABLE, first, name)
            self.claim(TABLE, match, name)
        return bool(matches)

    def claim(self, kind: str, subject: str, value: str) -> None:
        if (claim := (f"{kind} {subject}", value)) not in self._claimed:
            self._claimed.add(claim)
            self.claims.append(beam.pvalue.TaggedOutput(CLAIMS, claim))

    def take_claims(self) -> list[object]:
        claims, self.claims = self.claims, []
        return claims

    def columns(self, record: Record) -> Columns:
        text = bytes(record.schema)
        columns = self._schemas.get(text)
        if columns is None:
            if len(self._schemas) >= _MOST_SCHEMAS:
                self._schemas.clear()
            envelope = msgspec.json.decode(text) if text else None
            columns = self._schemas[text] = Columns(envelope, self._wanted)
        return columns

    def row(self, record: Record, sent: Row, before: Row | None) -> tuple[Row, Gaps | None]:
        """One of the record's rows, with its values decoded if that was asked."""
        if self.decodes and record.schema:
            return self.columns(record).decoded(*without_placeholders(sent, before))
        return without_placeholders(sent, before)


def table_name(source: Source) -> str:
    return ".".join(str(part) for part in (source.db, source.schema, source.table) if part)


def _disagreement(kind: str, first: str, second: str) -> InvalidUpdateError:
    if kind == TABLE:
        return InvalidUpdateError(
            f"the records are of two tables, {min(first, second)} and {max(first, second)}; pick "
            f"one, as in table={first!r}"
        )
    return InvalidUpdateError(
        f"the records hold two snapshots of one table (at {first} and {second}), so its rows "
        "count twice; pass key= with the primary key"
    )


def disagreements(claims: PCollection, failures: RecordFailures) -> PCollection:
    """Dead letters, or a failure, where workers claim different things; each sees only a part."""
    everywhere = claims | "AllWindows" >> beam.WindowInto(GlobalWindows())
    everywhere.element_type = Tuple[str, str]
    if claims.is_bounded:  # the local runner would leave each claim on its worker
        everywhere |= "Together" >> ReshufflePerKey()
    letters = everywhere | "Compare" >> beam.ParDo(_Compare(failures))
    letters.element_type = Any
    return letters | "InWindows" >> beam.WindowInto(claims.windowing)


class _Compare(beam.DoFn):
    SEEN = userstate.BagStateSpec("seen", beam.coders.StrUtf8Coder())
    _SEEN_PARAM = beam.DoFn.StateParam(SEEN)

    def __init__(self, failures: RecordFailures) -> None:
        self._failures = failures

    def process(self, claim: Claim, seen: BagRuntimeState = _SEEN_PARAM) -> Iterator[Element]:
        kind, value = claim[0].split()[0], claim[1]
        values = list(seen.read())
        if value not in values:
            seen.add(value)
            if values:
                error = _disagreement(kind, values[0], value)
                yield self._failures.report({kind: value}, error).value
