"""Decides how a column is compared, from what the files declare and what their text shows.

Text is compared as written unless it stands against stored values, or every cell of the column
reads as one type. Whatever goes beyond that is said in a note.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import pyarrow as pa

from beam_sketches.core.errors import brief
from beam_sketches.tables.dates import ORDERS
from beam_sketches.tables.diffing import notation
from beam_sketches.tables.diffing.columns import flag
from beam_sketches.tables.diffing.evidence import DATABASE_NULL, Evidence, Example
from beam_sketches.tables.diffing.options import Options
from beam_sketches.tables.diffing.reading import ColumnReading, TextType
from beam_sketches.tables.strings import NANS, NULL_MARKERS
from beam_sketches.tables.table import CellType, FileColumn, Table

TEXTS = frozenset([CellType.UNTYPED, CellType.TEXT])
_TIMES = frozenset([CellType.DATE, CellType.TIME, CellType.INT96, CellType.INSTANT])
_FAMILIES = {
    CellType.NUMBER: TextType.NUMBER,
    CellType.BOOLEAN: TextType.BOOLEAN,
    CellType.UUID: TextType.UUID,
    CellType.CLOCK: TextType.CLOCK,
    CellType.DURATION: TextType.DURATION,
    **dict.fromkeys(_TIMES, TextType.TIME),
}
_MANY_WORDS = 100


class Rule(NamedTuple):
    readings: tuple[ColumnReading, ...]
    """One for each side."""

    parsed: bool = False
    """Whether text then counts as the value that it spells."""

    uniform: bool = False
    """Whether equal cells have the same bits in every file, which can be hashed as they are."""

    skipped: bool = False
    """The column has no name and no value."""


class Verdict(NamedTuple):
    rule: Rule
    notes: tuple[str, ...] = ()

    read_as: TextType | None = None
    """If text is compared with text, but not as written."""

    doubt: str | None = None
    """Why no answer can be given."""


@dataclass(frozen=True, kw_only=True)
class ComparedColumn:
    """One compared column, in every file of one side or of two."""

    title: str
    place: int
    sides: Sequence[Sequence[Table]]
    key: bool
    as_text: bool
    parse: bool
    options: Options

    @cached_property
    def columns(self) -> list[list[FileColumn]]:
        return [[table.columns[self.place] for table in side] for side in self.sides]

    @cached_property
    def kinds(self) -> list[frozenset[CellType]]:
        return [frozenset().union(*(column.kinds for column in side)) for side in self.columns]

    @cached_property
    def _all(self) -> frozenset[CellType]:
        return frozenset().union(*self.kinds)

    @cached_property
    def _types(self) -> set[pa.DataType]:
        return {x.type for side in self.columns for x in side if x.kinds and x.type is not None}

    @property
    def stored(self) -> frozenset[CellType]:
        """The types other than text that some file gives the column."""
        return self._all - TEXTS

    @property
    def _lone(self) -> bool:
        """Whether there is one side only: the other is a saved sketch, or is not known yet."""
        return len(self.sides) == 1

    @property
    def _all_typed(self) -> bool:
        return all(x.type is not None for side in self.columns for x in side if x.kinds)

    @property
    def _written(self) -> bool:
        """Whether the column is compared as written, whatever its cells turn out to be."""
        return self.as_text or (self._declared and bool(self._types))  # JSON strings may be times

    @property
    def _declared(self) -> bool:
        """Whether a file says that the column is text, and no file or flag says otherwise."""
        return CellType.TEXT in self._all and not (self._lone or self.stored or self.parse)

    def needs(self, evidence: Sequence[Evidence]) -> str | None:
        """How closely the text must be looked at, given what was seen: "survey" or "glance"."""
        if self._written or CellType.NESTED in self.stored:
            return "glance" if self._empty_is_null else None
        counts = _total(evidence)
        wordy = counts["word"] > max(_MANY_WORDS, counts["cells"] / 2)
        return "glance" if wordy and not self.stored and not self.parse else "survey"

    @property
    def _empty_is_null(self) -> bool:
        """A CSV file cannot tell the two apart."""
        return self._lone or CellType.UNTYPED in self._all

    def verdict(self, evidence: Sequence[Evidence]) -> Verdict:
        counts = _total(evidence)
        unused = all(x.unused or not x.kinds for side in self.columns for x in side)
        if unused and CellType.UNTYPED in self._all and counts.keys() <= {"empty"} and not self.key:
            return Verdict(Rule((), skipped=True))
        if CellType.NESTED in self.stored and not self.key and not self.as_text:
            verdict = self._nested()
        elif self._written or CellType.NESTED in self.stored:
            verdict = self._as_written(evidence)
        elif self.stored:
            verdict = self._against_values(evidence)
        else:
            verdict = self._text_against_text(evidence)
        return verdict._replace(notes=(*self._type_notes(), *verdict.notes))

    def _type_notes(self) -> list[str]:
        declared = [kinds - {CellType.UNTYPED} for kinds in self.kinds]
        union = frozenset().union(*declared)
        if len(union) < 2 or union <= _TIMES:
            return []
        held = (
            f"{' and '.join(sorted(kinds))} in {side[0].path}"
            for kinds, side in zip(declared, self.sides, strict=True)
            if kinds
        )
        return [f"the type of column {brief(self.title)} differs: {'; '.join(held)}"]

    def _nested(self) -> Verdict:
        guide = next((kind for kind in self._types if pa.types.is_nested(kind)), None)
        readings = (
            ColumnReading(
                family=TextType.NESTED,
                guide=guide,
                nulls=("", *NULL_MARKERS) * (CellType.UNTYPED in x),
            )
            for x in self.kinds
        )
        return Verdict(Rule(tuple(readings)))

    def _as_written(self, evidence: Sequence[Evidence], *notes: str) -> Verdict:
        """\\N, as databases dump a null, counts as one unless a typed file has it as a string."""
        sides = list(zip(self.kinds, (seen.counts for seen in evidence), strict=True))
        strings = [counts for kinds, counts in sides if CellType.TEXT in kinds]
        nulls: tuple[str, ...] = ("",) if self._empty_is_null else ()
        if nulls and any(counts["empty"] for counts in strings):
            notes += (f"empty strings in column {brief(self.title)} count as null, as in CSV",)
        dumped = any(
            counts["database null"] for kinds, counts in sides if CellType.TEXT not in kinds
        )
        literal = any(counts["database null"] for counts in strings)
        if dumped and (strings or self._lone) and not literal and (self._lone or not self.as_text):
            nulls += (DATABASE_NULL,)
            notes += (f"{DATABASE_NULL} in column {brief(self.title)} counts as null",)
        only_values = self._all_typed and not self._all & TEXTS and not self._lone
        family = None if only_values else TextType.TEXT
        reading = ColumnReading(family=family, local=self.options.dialect.decimal, nulls=nulls)
        uniform = not self.stored and not self._lone  # a stored sketch has to meet any types
        return Verdict(Rule((reading,) * len(sides), uniform=uniform), notes)

    def _against_values(self, evidence: Sequence[Evidence]) -> Verdict:
        """Each cell of text is read on its own, since it can only equal a stored value."""
        counts, stored = _total(evidence), self.stored
        if self._all_typed and len(self._types) == 1 and len(self._all) == 1 and not self._lone:
            same = ColumnReading(
                family=TextType.UUID if CellType.UUID in stored and self.key else None
            )
            if CellType.INT96 not in stored:
                return Verdict(Rule((same,) * len(self.sides), uniform=True))
        lookalikes = any(column.lookalikes for side in self.columns for column in side)
        mixed = any(kinds & TEXTS and kinds - TEXTS for kinds in self.kinds)
        if mixed and lookalikes and counts["word"] and not self.parse:
            return self._as_written(evidence, self._because_of(evidence))
        families = {_FAMILIES.get(kind) for kind in stored - {CellType.BYTES}}
        if not families:
            if not counts["uuid"] or counts["uuid"] < counts["cells"]:
                return self._as_written(evidence)
            families = {TextType.UUID}
        # Among several types, these two have the spellings that need the column's family.
        preferred = (x for x in (TextType.NUMBER, TextType.DURATION) if x in families)
        family = families.pop() if len(families) == 1 else next(preferred, None)
        verdict = self._as_values(family, evidence)
        if self._lone or not mixed or not all(seen.counts["cells"] for seen in evidence):
            return verdict
        if all(side.doubt for side in self._notations(family, evidence)):
            return self._as_written(evidence)
        return verdict._replace(read_as=family)  # text meets text too

    def _text_against_text(self, evidence: Sequence[Evidence]) -> Verdict:
        counts = _total(evidence)
        fits = {family: sum(self._fit(family, x.counts) for x in evidence) for family in TextType}
        family = max(fits, key=fits.__getitem__)
        cells = counts["cells"] + counts["marker"] * self.key
        # Plain integers and dates have one spelling, so comparing them by value needs no note.
        unique = {TextType.NUMBER: counts["integer"], TextType.TIME: counts["date"]}.get(family, 0)
        emptied = counts["empty"] and not self._empty_is_null
        if self._declared and (emptied or family in (TextType.NUMBER, TextType.BOOLEAN)):
            return self._as_written(evidence)
        if self.parse:
            verdict = self._as_values(family if 2 * fits[family] > cells else None, evidence)
            return verdict._replace(read_as=family if fits[family] > unique else None)
        if not cells:
            if self._lone and not counts["marker"]:
                return self._as_values(None, evidence)
            return self._as_written(evidence)
        if fits[family] < cells:
            matters = 2 * fits[family] >= cells and fits[family] > unique
            return self._as_written(evidence, *[self._because_of(evidence)][:matters])
        found = self._notations(family, evidence)
        # Where no side spells a number the plain way, 4,1 may as well be a list.
        guessed = family is TextType.NUMBER and not self.options.dialect.decimal
        guessed = guessed and all(x.local for x in found) and None not in self._usual_decimals
        if guessed or (not self._lone and all(x.doubt for x in found)):
            return self._as_written(evidence)
        verdict = self._as_values(family, evidence)
        return verdict._replace(read_as=family if unique < cells else None)

    def _fit(self, family: TextType, counts: Counter[str]) -> int:
        """So many of a side's cells read as the family, in the one notation that suits most."""
        dialect = self.options.dialect
        match family:
            case TextType.NUMBER if self.key and not self.parse:
                return counts["whole"]  # 1.10 and 203.100.113.200 are names
            case TextType.NUMBER:
                return max(counts[mark] for mark in dialect.decimal or ".,")
            case TextType.TIME:
                orders = [dialect.date_order] if dialect.date_order else ORDERS
                return counts["time"] + max(counts[order] for order in orders)
        return counts[family.name.lower()]

    @property
    def _usual_decimals(self) -> list[str | None]:
        return [next((x.usual_decimal for x in side if not x.typed), ".") for side in self.sides]

    def _notations(
        self, family: TextType | None, evidence: Sequence[Evidence]
    ) -> list[notation.SideNotation]:
        return notation.of_sides(family, evidence, self._usual_decimals, self.options.dialect)

    def _as_values(self, family: TextType | None, evidence: Sequence[Evidence]) -> Verdict:
        counts, name, notes = _total(evidence), brief(self.title), []
        found = self._notations(family, evidence)
        strings = [CellType.TEXT in kinds for kinds in self.kinds]
        nulls: tuple[str, ...] = ("",) * (self._empty_is_null or any(strings))
        # Where some file has strings, NULL may be one of them.
        marks = not any(strings) or (self._lone and not self.stored)
        if marks and family and self._all & TEXTS and (self.stored or not self.key):
            floats = not self._types or any(map(pa.types.is_floating, self._types))
            nulls += NULL_MARKERS + (() if floats and family is TextType.NUMBER else NANS)
            if marker := _example(evidence, "marker"):
                notes.append(f"{marker.cell} in column {name} counts as null")
        zoned = CellType.INSTANT in self.stored or counts["zoned"]
        utc = family is TextType.TIME and self.options.utc
        if CellType.INT96 in self.stored and zoned and not utc:
            utc = True
            notes.append(f"column {name} has a zone on one side only; INT96 is taken to be UTC")
        shared = ColumnReading(
            family=family,
            nulls=nulls,
            doubles=pa.float64() in self._types and not self._lone,
            utc=utc,
            documents=self.parse or self._lone,
        )
        # A lone side may meet stored numbers later, so it is read as if it did.
        numbers = CellType.NUMBER in self.stored or self._lone
        readings = tuple(
            replace(
                shared,
                local=side.local,
                trim=self.trims and CellType.UNTYPED in kinds,
                zero_padded=numbers and all(column.place is None for column in columns),
            )
            for side, kinds, columns in zip(found, self.kinds, self.columns, strict=True)
        )
        doubt = None
        if unsettled := next((side.doubt for side in found if side.doubt), None):
            advice = f"or compare it as written, with {flag('text', self.title)}"
            doubt = f"{unsettled[0]} in column {name} {unsettled[1]}; {advice}"
        times = self.stored <= _TIMES and not self.stored & {CellType.DATE, CellType.INT96}
        parsed = self._lone or not (self._all_typed and times and not self._all & TEXTS)
        return Verdict(Rule(readings, parsed), tuple(notes), doubt=doubt)

    @property
    def trims(self) -> bool:
        """Padding cannot be part of a stored number or time, but it can be part of text."""
        if any(x.kinds & TEXTS and x.kinds - TEXTS for side in self.columns for x in side):
            return False
        return (
            bool(self.stored - {CellType.BYTES, CellType.NESTED}) and CellType.TEXT not in self._all
        )

    def _because_of(self, evidence: Sequence[Evidence]) -> str:
        word = _example(evidence, "word")
        reason = f"{word} is not like the rest" if word else "its cells are not all of one kind"
        advice = f"{flag('parse', self.title)} reads each cell on its own"
        return f"column {brief(self.title)} is compared as written, since {reason}; {advice}"


def _total(evidence: Sequence[Evidence]) -> Counter[str]:
    return sum((seen.counts for seen in evidence), Counter())


def _example(evidence: Sequence[Evidence], name: str) -> Example | None:
    return next((seen.examples[name] for seen in evidence if name in seen.examples), None)
