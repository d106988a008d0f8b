"""Turns the batches of a side's files into a TableSketch's entries."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

import pyarrow as pa

from beam_sketches import InvalidUpdateError, TableSketch
from beam_sketches.cli.errors import CommandError
from beam_sketches.core.errors import brief
from beam_sketches.core.key_batch import Keys
from beam_sketches.tables import Batch, Notation, Source, Table, notation_of, scan
from beam_sketches.tables.diffing.columns import Plan
from beam_sketches.tables.diffing.respelling import as_doubles, respelled
from beam_sketches.tables.strings import is_text, not_empty


class Rows(NamedTuple):
    entries: list[Keys]
    batch: Batch

    doubts: dict[str, str]
    """For each column with a cell that has two readings, what to say about it."""


class Reader:
    def __init__(self, plan: Plan, sides: Sequence[Sequence[Table]]) -> None:
        self._plan = plan
        self._tables = {table.location: table for side in sides for table in side}
        self._notations: dict[tuple[str, int], Notation] = {}
        self._lock = threading.Lock()

    def read(self, tables: Sequence[Table], template: TableSketch, label: str) -> Iterator[Rows]:
        """The tables have the plan's columns, or the first few of them."""
        sources = [Source(table, ()) for table in tables]
        with closing(scan(sources, partial(self._encode, template), label)) as results:
            yield from results

    def _encode(self, template: TableSketch, source: Source, batch: Batch) -> Rows:
        table, plan = source.table, self._plan
        columns, doubts = {}, {}
        for place, (name, column) in enumerate(zip(plan.names, batch.columns, strict=False)):
            if is_text(column) and name in plan.parsed:
                column, doubt = respelled(column, partial(self._notation, table.location, place))
                if doubt:
                    doubts[name] = (
                        f"{table.where(batch, doubt.row)}: {brief(column[doubt.row].as_py())} in "
                        f"column {brief(name)} {doubt.problem}; or compare it as written, with "
                        f"--text {name}"
                    )
                column = as_doubles(column) if name in plan.doubles else column
            elif is_text(column) and plan.empty_is_null:
                column = not_empty(column)
            columns[name] = column
        try:
            return Rows(list(template._entries(pa.table(columns))), batch, doubts)
        except InvalidUpdateError as error:
            where = table.path if error.position is None else table.where(batch, error.position)
            problem = error.problem.replace("max_key_bytes", "--max-key-bytes")
            raise CommandError(f"{where}: {problem}") from error

    def _notation(self, location: str, place: int) -> Notation:
        """What a file leaves in doubt it takes from the others, so that equal text stays equal."""
        with self._lock:
            notation = self._own_notation(location, place)
            peers = [self._own_notation(other, place) for other in self._tables]
        marks = {peer.decimal for peer in peers if peer.decimal and not peer.assumed}
        orders = {peer.date_order for peer in peers if peer.date_order}
        habit = self._tables[location].notation
        alike = all(table.notation == habit for table in self._tables.values() if not table.typed)
        if len(marks) == 1 and alike and (notation.assumed or not notation.decimal):
            notation = notation._replace(decimal=marks.pop(), assumed=False)
        if len(orders) == 1 and notation.date_order is None:
            notation = notation._replace(date_order=orders.pop())
        return notation

    def _own_notation(self, location: str, place: int) -> Notation:
        if (location, place) not in self._notations:
            self._notations[location, place] = notation_of(self._tables[location], place)
        return self._notations[location, place]
