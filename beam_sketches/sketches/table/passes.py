"""A TableSketch for code that encodes rows itself, and goes over a table in several passes."""

import dataclasses
from collections.abc import Iterable

from beam_sketches.core.codecs.weights import Weights
from beam_sketches.core.counters import Counters
from beam_sketches.core.key_batch import Keys
from beam_sketches.sketches.table.codec import FILE_ROWS, RowCodec
from beam_sketches.sketches.table.sketch import TableSketch, Unmatched, as_rows


def codec_of(sketch: TableSketch) -> RowCodec:
    return sketch._scheme.codec


def entries_of(sketch: TableSketch, rows: object) -> Iterable[Keys]:
    return (entries for entries, _ in sketch._encoded(as_rows(rows), None))


def add_entries(sketch: TableSketch, entries: Keys) -> None:
    if len(entries):
        sketch._settled().add_batch(entries, Weights.ones(len(entries)))


def unmatched(difference: TableSketch) -> Unmatched:
    """Raises CapacityExceededError."""
    return difference._unmatched()


def with_current_rules(template: TableSketch) -> TableSketch:
    """An empty sketch that is marked as made from files, under today's rules for reading them."""
    return TableSketch._of(Counters(dataclasses.replace(template._scheme, key_type=FILE_ROWS)))


def key_type_of(sketch: TableSketch) -> str:
    return sketch._scheme.key_type
