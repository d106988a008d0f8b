"""Chooses one type for the first column of all the tables.

Integers are the only guess that later rows can overturn and still be valid, so only they need
every row read. After any other choice, a cell that does not fit is a bad row.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing

import pyarrow as pa

from beam_sketches.tables import cells, mixed, numbers
from beam_sketches.tables.cells import ItemType
from beam_sketches.tables.declared import DURATION, TYPES, time_keys
from beam_sketches.tables.scanning import Progress, TableSource, scan, silent
from beam_sketches.tables.strings import any_match, is_text, made_of, trimmed
from beam_sketches.tables.table import Notation, RowBatch

_DECLARED = {
    "int": cells.INTEGER,
    "float": cells.FLOAT,
    "str": cells.TEXT_KEY,
    "bytes": cells.BYTES_KEY,
    **TYPES,
}
_SAMPLE = 100


def item_type(
    sources: Sequence[TableSource],
    *,
    ordered: bool,
    declared: str | None,
    progress: Progress = silent,
) -> ItemType | None:
    """The type of ordered values or of keys; None if there is no value to tell it by.

    ``declared`` is the name that the user gave.
    """
    if declared == "datetime":  # the cells say whether times have a zone
        found = _first_value_type(sources)
        found = found if found is not None and found.name == declared else cells.NAIVE_TIME
        return found if ordered else time_keys(found)
    if declared is not None:
        return _DECLARED[declared]
    if not ordered:
        return _checked(cells.INTEGER_KEY, sources, _key_type, progress)
    found = _first_value_type(sources)
    if found is cells.FLOAT:
        return _checked(cells.INTEGER, sources, _number_type, progress) or found
    return found


def _checked(
    guess: ItemType,
    sources: Sequence[TableSource],
    judge: Callable[[TableSource, RowBatch], ItemType | None],
    progress: Progress,
) -> ItemType | None:
    """Scans until ``judge`` gives a batch another type than the guess, and returns that type.

    If none does, the answer is the guess, or None if no batch has a value.
    """
    found = None
    unchecked = []
    for source in sources:
        first = next(_batches(source), None) if source.table.typed else None
        if first is not None and pa.types.is_signed_integer(first.columns[0].type):
            found = guess  # the schema says that every row is an integer
        else:
            unchecked.append(source)
    with closing(scan(unchecked, judge, "checking types", progress)) as verdicts:
        for verdict in verdicts:
            if verdict not in (None, guess):
                return verdict
            found = verdict or found
    return found


def _batches(source: TableSource) -> Iterator[RowBatch]:
    return (batch for batch in source.table.batches() if _has_cells(batch.columns[0]))


def _has_cells(column: pa.Array) -> bool:
    return column.null_count < len(column) and not (is_text(column) and made_of(column, b""))


def _key_type(source: TableSource, batch: RowBatch) -> ItemType | None:
    column = batch.columns[0]
    if not _has_cells(column):
        return None
    if column.type == pa.binary():
        return cells.BYTES_KEY
    if 0 in source.table.text_places:
        return cells.TEXT_KEY
    keys = cells.INTEGER_KEY.read(column, source.notations[0])
    return cells.INTEGER_KEY if cells.INTEGER_KEY.misfits(column, keys) is None else cells.TEXT_KEY


def _number_type(source: TableSource, batch: RowBatch) -> ItemType | None:
    """Cells that are not numbers are ignored, so that a skipped row cannot change the type."""
    found = [_number_type_of(*x) for x in cells.parts_of(batch.columns[0], source.notations[0])]
    return cells.FLOAT if cells.FLOAT in found else found[0] or found[-1]


def _number_type_of(column: pa.Array, notation: Notation) -> ItemType | None:
    if pa.types.is_floating(column.type) or getattr(column.type, "scale", 0) > 0:
        return cells.FLOAT if _has_cells(column) else None
    # A whole number written as 2.0 says that other shards hold fractions.
    plainly_whole = not is_text(column) or made_of(column, b"0123456789-")
    if not plainly_whole and any_match(numbers.plain(column, notation), "[^-0-9]"):
        return cells.FLOAT
    unread = cells.INTEGER.read(column, notation).null_count
    if unread and cells.FLOAT.read(column, notation).null_count < unread:
        return cells.FLOAT
    return cells.INTEGER if unread < len(column) else None


def _first_value_type(sources: Sequence[TableSource]) -> ItemType | None:
    """Whichever reads most of the first values."""
    for source in sources:
        for batch in _batches(source):
            column = batch.columns[0]
            spelled = mixed.spelled(column)
            present = (trimmed(spelled) if is_text(spelled) else spelled).is_valid()
            sample = column.filter(present)[:_SAMPLE]
            if len(sample):
                return _best_fit(sample, source.notations[0])
    return None


def _best_fit(sample: pa.Array, notation: Notation) -> ItemType:
    if pa.types.is_floating(sample.type):
        return cells.FLOAT

    def fit(candidate: ItemType) -> tuple[int, bool]:
        items = candidate.read(sample, notation)
        return len(items) - items.null_count, items[0].is_valid

    best = max((cells.FLOAT, cells.NAIVE_TIME, cells.ZONED_TIME, DURATION), key=fit)
    return best if fit(best)[0] else cells.ANY_VALUE
