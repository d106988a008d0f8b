"""What ``build`` and ``diff`` tell the user about the rows that they left out."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from beam_sketches.tables.table import RowBatch, Table

_NOTES = {
    "empty": "skipped {count:,} row{s} with no value in column {columns}",
    "bad": "skipped {count:,} bad row{s}{example}",
    "blank": "passed over {count:,} row{s} with every cell blank, in {files}",
    "header": "passed over {count:,} repeated header{s}, in {files}",
    "padded": "kept the spaces around {count:,} key{s}; --trim removes them",
}


@dataclass
class ReadReport:
    counts: Counter[str] = field(default_factory=Counter)
    """Of rows, under the names in ``_NOTES``."""

    example: str | None = None
    """What is wrong with one of the bad rows."""

    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, batch: RowBatch) -> "ReadReport":
        counts = Counter(bad=len(batch.bad_rows), blank=batch.blank_rows, header=batch.headers)
        return cls(counts, next(iter(batch.bad_rows), None), list(batch.warnings))

    def add(self, other: "ReadReport") -> None:
        self.counts += other.counts
        self.example = self.example or other.example
        self.warnings += other.warnings

    def notes(self, tables: Sequence[Table], columns: Sequence[str] = ()) -> list[str]:
        """The arguments say what was read."""
        files = tables[0].path + " and the other files" * (len(tables) > 1) if tables else ""
        example = f", such as {self.example}" if self.example else ""
        told = [
            note.format(
                count=count,
                s="s" * (count > 1),
                example=example,
                files=files,
                columns=" or ".join(map(repr, columns)),
            )
            for name, note in _NOTES.items()
            if (count := self.counts[name])
        ]
        return told + [f"warning: {warning}" for warning in self.warnings]
