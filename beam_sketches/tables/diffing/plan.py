"""The rules for all the compared columns, and the entries that they make of rows."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.core.errors import FileError, InvalidUpdateError, brief
from beam_sketches.core.key_batch import Keys
from beam_sketches.sketches.table.cells import FormEncoder
from beam_sketches.sketches.table.codec import RowCodec
from beam_sketches.tables import mixed
from beam_sketches.tables.diffing.columns import MatchedColumns
from beam_sketches.tables.diffing.evidence import Evidence, glance, survey
from beam_sketches.tables.diffing.options import Options
from beam_sketches.tables.diffing.rules import TEXTS, ComparedColumn
from beam_sketches.tables.table import CellType, RowBatch, Table

SideEvidence = list[Evidence]
"""Of one side, for each column."""


def fields_of(
    matched: MatchedColumns, options: Options, parsed: Collection[str] | None
) -> list[ComparedColumn]:
    """``parsed`` names the columns that the other side, a stored sketch, did not take as text."""
    fields = []
    for place, (name, title) in enumerate(zip(matched.names, matched.titles, strict=True)):
        as_text, parse = name in matched.text, name in matched.parse
        if parsed is not None and not as_text and not parse:
            nested = any(CellType.NESTED in x.columns[place].kinds for x in matched.sides[0])
            as_text, parse = name not in parsed and not nested, name in parsed
        fields.append(
            ComparedColumn(
                title=title,
                place=place,
                sides=matched.sides,
                key=place < matched.key_count,
                as_text=as_text,
                parse=parse,
                options=options,
            )
        )
    return fields


class ComparisonPlan:
    """How each column is compared, as decided from the rows seen so far.

    Later rows can change a decision, so a pass ends by making the plan again with ``after``.
    """

    def __init__(
        self, matched: MatchedColumns, fields: list[ComparedColumn], seen: Sequence[SideEvidence]
    ) -> None:
        self.matched, self.fields = matched, fields
        self._evidence = [[side[field.place] for side in seen] for field in fields]
        self._verdicts = list(map(ComparedColumn.verdict, fields, self._evidence))
        self.needs = list(map(ComparedColumn.needs, fields, self._evidence))
        self.rules = [verdict.rule for verdict in self._verdicts]
        self.places = [place for place, rule in enumerate(self.rules) if not rule.skipped]

    def after(self, seen: Sequence[SideEvidence]) -> "ComparisonPlan":
        return ComparisonPlan(self.matched, self.fields, seen)

    @property
    def parameters(self) -> dict[str, Any]:
        """Those of the sketch that describe the columns."""
        names = self.matched.names
        return {
            "key": names[: self.matched.key_count],
            "columns": [names[place] for place in self.places],
            "parse_text": [names[place] for place in self.places if self.rules[place].parsed],
        }

    @property
    def respells_keys(self) -> bool:
        """Whether a key can be spelled otherwise in its file than the decoded key would print."""
        for place in range(self.matched.key_count):
            counts = [seen.counts for seen in self._evidence[place]]
            kinds = frozenset().union(*self.fields[place].kinds)
            integers = all(x["integer"] == x["cells"] and not x["marker"] for x in counts)
            if self.rules[place].parsed and not (
                integers and kinds <= {CellType.UNTYPED, CellType.NUMBER}
            ):
                return True
        return False

    @property
    def only_hashed(self) -> list[int]:
        """The columns whose cells are neither looked at nor changed."""
        others = self.places[self.matched.key_count :]
        return [place for place in others if self.rules[place].uniform and not self.needs[place]]

    def notes(self) -> list[str]:
        """Raises FileError if some cell has two readings."""
        notes: list[str] = []
        read_as = defaultdict(list)
        for field, verdict in zip(self.fields, self._verdicts, strict=True):
            if verdict.doubt:
                raise FileError(verdict.doubt)
            notes += verdict.notes
            if verdict.read_as:
                read_as[verdict.read_as].append(brief(field.title))
        if read_as:
            told = "; ".join(f"{', '.join(names)} as {kind}" for kind, names in read_as.items())
            notes.append(f"text is compared by value: {told} (--text compares it as written)")
        return notes

    def observe(self, table: Table, batch: RowBatch) -> SideEvidence:
        seen = []
        for field, need, column in zip(self.fields, self.needs, batch.columns, strict=True):
            text = mixed.text_cells(column)
            if not need or text is None or not table.columns[field.place].kinds & TEXTS:
                seen.append(Evidence())
            elif need == "glance":
                seen.append(glance(text))
            else:
                text = pc.utf8_trim_whitespace(text) if field.trims else text
                seen.append(survey(text, partial(table.where, batch), key=field.key))
        return seen

    def forms(self, side: int, place: int, column: pa.Array) -> Keys:
        rule = self.rules[place]
        return FormEncoder(0, rule.parsed).forms(rule.readings[side].apply(column))

    def keys(self, codec: RowCodec, side: int, columns: Sequence[pa.Array]) -> Keys:
        rules = self.rules[: self.matched.key_count]
        cells = [rule.readings[side].apply(x) for rule, x in zip(rules, columns, strict=False)]
        return codec.keys(cells, [place for place, rule in enumerate(rules) if rule.uniform])

    def entries(self, codec: RowCodec, side: int, columns: Sequence[pa.Array]) -> Keys:
        hashes = np.zeros(len(columns[0]), dtype=np.uint64)
        for place in self.places[self.matched.key_count :]:
            rule, name = self.rules[place], self.matched.names[place]
            cells = rule.readings[side].apply(columns[place])
            if rule.uniform:
                codec.add_bits(hashes, name, cells)
            else:
                codec.add_cells(hashes, name, cells)
        return codec.entries(self.keys(codec, side, columns), hashes)


def located(error: InvalidUpdateError, table: Table, batch: RowBatch) -> FileError:
    """The error with its file and line."""
    where = table.path if error.position is None else table.where(batch, error.position)
    return FileError(f"{where}: {error.problem.replace('max_key_bytes', '--max-key-bytes')}")
