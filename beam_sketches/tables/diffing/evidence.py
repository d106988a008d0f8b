"""Counts what the cells of a column of text could be. The counts of batches add up."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.core.errors import brief
from beam_sketches.sketches.table import forms
from beam_sketches.sketches.table.cells import FormEncoder
from beam_sketches.tables import dates, numbers
from beam_sketches.tables.diffing import respelling
from beam_sketches.tables.strings import NULL_MARKERS, made_of, matches
from beam_sketches.tables.table import Notation

DATABASE_NULL = "\\N"
_TIMES = [forms.DATE, forms.NAIVE, forms.INSTANT]


class Example(NamedTuple):
    cell: str

    where: Callable[[], str]
    """Gives the file and the line. That takes work, so it is called only for a message."""

    def __str__(self) -> str:
        return f"{self.where()}: {brief(self.cell)}"


@dataclass
class Evidence:
    """``counts`` has these, of which the first three are always counted:

    - empty; database null; cells, which are all the others that are not a marker of null;
    - number, integer, whole: spelled the plain way;
    - ".", ",": numbers if that is the decimal mark; marked: numbers that hold either;
    - boolean, uuid, clock, date, zoned, and time, which is any of ISO 8601 with a date;
    - dmy, mdy, ymd: other dates, if that is the order;
    - marker; word, which is none of the above.
    """

    counts: Counter[str] = field(default_factory=Counter)

    examples: dict[str, Example] = field(default_factory=dict)
    """The first marker, word, number with "two marks", and date with "two orders"."""

    def add(self, other: "Evidence") -> None:
        self.counts += other.counts
        self.examples = other.examples | self.examples


def glance(text: pa.Array) -> Evidence:
    """Only the first three counts, which are all that a column compared as written needs."""
    empty, null = (pc.equal(text, cell).true_count for cell in ("", DATABASE_NULL))
    cells = len(text) - text.null_count - empty - null
    return Evidence(Counter({"empty": empty, "database null": null, "cells": cells}))


def survey(text: pa.Array, where: Callable[[int], str], *, key: bool) -> Evidence:
    """All the counts, and the examples."""
    found = glance(text)
    counts = found.counts

    def show(name: str, cells: pa.Array) -> None:
        if len(cells):
            cell = cells[0].as_py()
            found.examples[name] = Example(cell, lambda: where(pc.index(text, cell).as_py()))

    tags, words = _tags(text)
    plain = text.filter((tags == forms.POSITIVE) | (tags == forms.NEGATIVE))
    _count_numbers(counts, plain, key)
    endless = int(np.count_nonzero(words >= 2))  # NaN and the infinities
    counts.update(dict.fromkeys(("number", ".", ","), endless))
    counts["boolean"] = int(np.count_nonzero(words < 2))
    per_tag = np.bincount(tags, minlength=256)
    counts["time"], counts["clock"] = int(per_tag[_TIMES].sum()), int(per_tag[forms.CLOCK])
    counts["zoned"] = int(per_tag[forms.INSTANT])
    if per_tag[forms.DATE]:
        counts["date"] = pc.equal(pc.binary_length(text.filter(tags == forms.DATE)), 10).true_count
    if counts["marked"] and counts[","] > counts["integer"] + endless:
        show("two marks", plain.filter(numbers.ambiguous(plain, Notation())))

    rest = text.filter(tags == forms.TEXT)

    def take(chosen: pa.Array) -> pa.Array:
        nonlocal rest
        taken, rest = rest.filter(chosen), rest.filter(pc.invert(chosen))
        return taken

    if len(rest):
        show("marker", markers := take(pc.is_in(rest, pa.array(NULL_MARKERS))))
        counts["marker"] = len(markers)
        counts["cells"] -= len(markers) - counts["database null"]
        counts["boolean"] += len(take(matches(rest, "(?i)^(?:t|f|true|false)$")))
        counts["uuid"] = len(take(matches(rest, respelling.UUID)))
    if len(rest):
        point, comma = (respelling.local_numbers(rest, mark).is_valid() for mark in ".,")
        counts.update({".": point.true_count, ",": comma.true_count})
        local = take(pc.or_(point, comma))
        counts["marked"] += matches(local, "[.,]").true_count
        show("two marks", local.filter(numbers.ambiguous(local, Notation())))
    if len(rest):
        dated = take(respelling.local_dates(rest))
        fits = {order: dates.fit(dated, order) for order in dates.ORDERS} if len(dated) else {}
        counts.update({order: fit.true_count for order, fit in fits.items()})
        if fits:
            show("two orders", dated.filter(dates.ambiguous(dated, Notation())))
            undated = pc.invert(pc.or_(pc.or_(fits["dmy"], fits["mdy"]), fits["ymd"]))
            rest = pa.concat_arrays([rest, dated.filter(undated)])
    counts["word"] = len(rest)
    show("word", rest)
    return found


def _tags(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The tag of each cell's form, or 0; and for those tagged WORD, the index in forms.WORDS."""
    parsed = FormEncoder(0, parse=True).forms(text)
    tags, present = np.zeros(len(text), dtype=np.uint8), parsed.lengths > 0
    tags[present] = parsed.data[parsed.starts[present]]
    return tags, parsed.data[parsed.starts[tags == forms.WORD] + 1]


def _count_numbers(counts: Counter[str], plain: pa.Array, key: bool) -> None:
    counts["number"] = counts["."] = len(plain)
    if made_of(plain, b"0123456789"):
        counts["integer"] = counts["whole"] = counts[","] = len(plain)
        return
    pointed = pc.match_substring(plain, ".")
    bare = plain.filter(pc.invert(pointed))
    counts["marked"] = pointed.true_count
    counts["integer"] = matches(bare, r"^(?:0|-?[1-9]\d*)$").true_count
    counts[","] = len(bare) + matches(plain, r"^-?[1-9]\d{0,2}\.\d{3}$").true_count
    if key:
        counts["whole"] = matches(plain, r"^-?\d+(?:\.0*)?$").true_count
