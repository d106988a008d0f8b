"""When many rows differ, looks at a sample for one cause in each column, and names its cure."""

import shlex
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal

import pyarrow as pa

from beam_sketches.core.errors import brief
from beam_sketches.sketches.table import forms
from beam_sketches.sketches.table.cells import FormEncoder
from beam_sketches.sketches.table.codec import RowCodec
from beam_sketches.tables.diffing import respelling
from beam_sketches.tables.diffing.columns import flag
from beam_sketches.tables.diffing.details import number_of
from beam_sketches.tables.diffing.options import Tolerance
from beam_sketches.tables.diffing.plan import ComparisonPlan
from beam_sketches.tables.diffing.sides import Cell, SideFiles, first_keys
from beam_sketches.tables.strings import NANS, NULL_MARKERS

Pair = tuple[Cell, Cell]

_SAMPLE = 200
_ENOUGH = 10  # so many rows that all differ are no accident
_ROUNDING = Tolerance(Decimal("1e-6"), relative=True)
_OTHER_CAUSES: dict[str, Callable[[str], object]] = {
    "in the line ends inside cells": str.splitlines,
    "in case": str.casefold,
    "in its Unicode form": lambda text: unicodedata.normalize("NFC", text),
}


def causes(plan: ComparisonPlan, codec: RowCodec, sides: Sequence[SideFiles]) -> Iterator[str]:
    firsts = [first[1] for side in sides if (first := side.first())]
    if len(firsts) < len(sides):
        return
    wanted = first_keys(plan, codec, 0, firsts[0], _SAMPLE)
    left, right = (side.look(plan, codec, wanted, None) for side in sides)
    pairs = [
        (*left[key].rows.values(), *right[key].rows.values())
        for key in left
        if key in right and left[key].count == right[key].count == 1
    ]
    if 2 * len(right) < len(left):
        yield from _of_keys(plan, [batch.columns for batch in firsts], not right)
    for at, place in enumerate(plan.places):
        title = plan.matched.titles[place]
        if not (cells := [(a[at], b[at]) for a, b in pairs if a[at].form != b[at].form]):
            continue
        example = f"as in {_shown(cells[0][0])} and {_shown(cells[0][1])}"
        if cause := _cause(cells, title):
            yield f"column {brief(title)} differs {cause[0]}, {example}; {cause[1]}"
        elif len(cells) == len(pairs) >= _ENOUGH:
            numbers = all(number_of(cell) is not None for cell in cells[0])
            yield (
                f"column {brief(title)} differs in each of {len(pairs)} sampled rows, {example}; "
                f"{'--tolerance forgives small differences, and ' * numbers}"
                f"{flag('ignore', title)} leaves it out"
            )


def _of_keys(plan: ComparisonPlan, sides: list[list[pa.Array]], disjoint: bool) -> Iterator[str]:
    """No rows pair up, so this can only compare how the two sides write their keys."""
    for place in range(plan.matched.key_count):
        name = brief(plan.matched.titles[place])
        samples = (plan.forms(i, place, x[place][:_SAMPLE]) for i, x in enumerate(sides))
        made = [list(filter(None, sample.strings())) for sample in samples]
        padded = [any(x[0] == forms.TEXT and x[1:] != x[1:].strip() for x in y) for y in made]
        zoned = [any(form[0] == forms.INSTANT for form in side) for side in made]
        if any(padded) and not all(padded):
            yield f"key column {name} is padded on one side only; pass --trim"
        elif any(zoned) and not all(zoned):
            yield f"key column {name} has a zone on one side only; if that is UTC, pass --utc"
        elif disjoint and min(map(len, made)) >= _ENOUGH:
            left, right = (brief(forms.value_of(side[0])) for side in made)
            yield (
                f"sampled keys are all on one side; column {name} starts with {left} on the left "
                f"and {right} on the right, so check --key"
            )


def _shown(cell: Cell) -> str:
    if cell.shown is None:
        return "null"
    return brief(cell.shown) if isinstance(cell.shown, str | list | dict) else str(cell.shown)[:80]


def _cause(cells: list[Pair], title: str) -> tuple[str, str] | None:
    """What all the pairs have in common, and the cure."""
    if all(not a.form or not b.form for a, b in cells):
        marks = {str(cell.shown) for pair in cells for cell in pair if cell.form}
        texts = all(isinstance(cell.shown, str) for pair in cells for cell in pair if cell.form)
        if texts and marks <= {*NULL_MARKERS, *NANS, "", "-"}:
            flags = " ".join(f"--null {shlex.quote(mark)}" for mark in sorted(marks))
            return "in how null is written", f"pass {flags}"
    if all(_zones(pair) for pair in cells):
        return "by having a zone on one side only", "if the other is in UTC, pass --utc"
    numbers = [(number_of(a), number_of(b)) for a, b in cells]
    if all(a is not None and b is not None and _ROUNDING.covers(a, b) for a, b in numbers):
        return "by rounding", "pass --tolerance 0.0001%"
    left, right = (
        ["" if x.shown is None else str(x.shown) for x in y] for y in zip(*cells, strict=True)
    )
    if left == right:
        return None
    if [x.strip() for x in left] == [x.strip() for x in right]:
        return "in padding", "pass --trim"
    ours, theirs = zip(*cells, strict=True)
    if any(_parsed(ours, a) == _parsed(theirs, b) for a in ".," for b in ".,"):
        return "in spelling", f"if those are one value, pass {flag('parse', title)}"
    for cause, plain in _OTHER_CAUSES.items():
        if list(map(plain, left)) == list(map(plain, right)):
            return cause, f"{flag('ignore', title)} leaves it out"
    return None


def _zones(pair: Pair) -> bool:
    tags = sorted(cell.form[:1] for cell in pair)
    return tags in ([bytes([x]), bytes([forms.INSTANT])] for x in (forms.DATE, forms.NAIVE))


def _parsed(cells: Sequence[Cell], decimal: str) -> list[bytes]:
    """The forms that the cells would have with --parse. Only those of text can change."""
    text = pa.array([str(cell.shown) for cell in cells])
    made = FormEncoder(0, parse=True).forms(respelling.plain_numbers(text, decimal)).strings()
    return [
        new if cell.form[:1] == bytes([forms.TEXT]) else cell.form
        for cell, new in zip(cells, made, strict=True)
    ]
