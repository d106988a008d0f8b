"""The last step of Summarize: from a group's tuple of sketches to its row."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.errors import InvalidUpdateError
from beam_sketches.core.group_keys import restored
from beam_sketches.core.totals import Term, TupleTotal
from beam_sketches.measures.answering import Answers
from beam_sketches.measures.questions import CellOf
from beam_sketches.measures.summary import Summary
from beam_sketches.transforms.failures import counter
from beam_sketches.transforms.folding.finish import Answering, Waiting
from beam_sketches.transforms.summarizing.rows import SNAPSHOT, WINDOW, RowFormat
from beam_sketches.transforms.windows import Output

_LOG = logging.getLogger(__name__)


class FailedMeasure(NamedTuple):
    place: int
    """Of the group, among those that were answered together."""

    name: str
    error: Exception


class Cells:
    """The measures' fields of many groups. A measure that fails is null, and spoils no other."""

    def __init__(self, summary: Summary, rows: RowFormat, described: str | None) -> None:
        """With ``described``, the measures as JSON, the fields are the sketches and that text."""
        self.summary, self._rows, self._described = summary, rows, described
        self._logged: set[str] = set()

    def of(
        self, totals: Sequence[TupleTotal]
    ) -> tuple[list[tuple[object, ...]], list[FailedMeasure]]:
        stored = self._described is not None
        columns: list[list[object]] = []
        failures: list[FailedMeasure] = []
        found = self.summary.answers(totals, CellOf() if stored else None)
        for name, answers in found.items():
            columns.append(self._column(name, answers))
            failures += (
                FailedMeasure(place, name, error) for place, error in answers.errors.items()
            )
        negative = set().union(*(answers.negative for answers in found.values()))
        counter("negative_weights").inc(0 if stored else len(negative))
        columns += [[self._described] * len(totals)] * stored
        return list(zip(*columns, strict=True)), failures

    def _column(self, name: str, answers: Answers) -> list[object]:
        column: list[object] = []
        for place, value in enumerate(answers.values):
            try:
                column.append(self._rows.cell(name, value))
            except InvalidUpdateError as error:
                column.append(None)
                answers.errors[place] = error
        return column

    def note(self, failure: FailedMeasure) -> None:
        """For a failure that is no dead letter. A null sketch would lose data, so that raises."""
        if self._described is not None:
            raise failure.error
        counter("failed_answers").inc()
        if failure.name not in self._logged:
            self._logged.add(failure.name)
            _LOG.warning(
                "The measure %r is null where it failed, which failed_answers counts: %s",
                failure.name,
                failure.error,
            )


class FinishSummary(Answering[TupleTotal]):
    """A dead letter from here is ``(key, (name of the measure, sketch))``."""

    def __init__(self, cells: Cells, rows: RowFormat, keyed: bool, dead_letters: bool) -> None:
        super().__init__(keyed, dead_letters)
        self._cells, self._rows = cells, rows

    def _total(self, terms: Iterable[Term]) -> TupleTotal:
        return TupleTotal(self._cells.summary.templates, terms)

    def _answer(self, groups: list[Waiting[TupleTotal]]) -> Iterator[Output]:
        each, failures = self._cells.of([group.total for group in groups])
        for failure in failures:
            if not self._failures.dead_letters:
                self._cells.note(failure)
                continue
            group, place = groups[failure.place], self._cells.summary.places[failure.name]
            for sketch in group.total.totals[place].sketches():
                yield self._letter(group, (failure.name, sketch), failure.error)
        self._answers.inc(len(groups))
        for group, cells in zip(groups, each, strict=True):
            row = self._rows.row(restored(group.key), self._times(group), cells)
            yield group.stamp.with_value(row)

    def _times(self, group: Waiting[TupleTotal]) -> Sequence[Timestamp]:
        if self._rows.times == WINDOW:
            [window] = group.stamp.windows
            return window.start, window.end
        return [group.stamp.timestamp] if self._rows.times == SNAPSHOT else []
