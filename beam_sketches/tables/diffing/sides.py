"""The passes over the files of one side."""

from collections.abc import Sequence
from typing import Any

from beam_sketches import DistinctSketch, TableSketch
from beam_sketches.cli import output
from beam_sketches.core.jit import Words
from beam_sketches.sketches.table.sketch import among, entry_counter
from beam_sketches.tables import Dialect, Table, open_table
from beam_sketches.tables.diffing.reading import Reader


class Files:
    def __init__(self, name: str, tables: Sequence[Table], reader: Reader) -> None:
        self._name, self._tables, self._reader = name, tables, reader
        self._reported = False
        self.doubts: dict[str, str] = {}

    def sketch(self, template: TableSketch) -> tuple[TableSketch, DistinctSketch]:
        """The sketch of the rows, and a count of them that can be subtracted too."""
        sketch, count = template.empty_like(), entry_counter(template.parameters["seed"])
        skipped, example, notes = 0, None, dict[str, Any]()
        for entries, batch, doubts in self._reader.read(self._tables, template, self._name):
            for piece in entries:
                sketch._add_entries(piece)
                count.update_many(template._scheme.codec.hashes(piece))
            self.doubts = doubts | self.doubts
            skipped += len(batch.bad_rows)
            example = example or next(iter(batch.bad_rows), None)
            notes |= dict.fromkeys(f"warning: {warning}" for warning in batch.warnings)
        if skipped:
            notes[f"skipped {skipped:,} bad row{'s' * (skipped > 1)}, such as {example}"] = None
        for note in () if self._reported else notes:
            output.note(note)
        self._reported = True
        return sketch, count

    def find(self, wanted: Words, template: TableSketch, dialect: Dialect) -> set[int]:
        """Those of some sorted key hashes that a row has."""
        found: set[int] = set()
        if not len(wanted):
            return found
        keys = template._with(columns=[])
        tables = self._tables
        if not dialect.skip_bad_rows:  # or else any column can decide whether a row counts
            count = len(keys.parameters["key"])
            tables = [open_table(table.path, table.names[:count], dialect) for table in tables]
        for rows in self._reader.read(tables, keys, f"{self._name} keys"):
            for piece in rows.entries:
                found.update(among(keys._scheme.codec.key_hashes(piece), wanted))
        return found
