"""Prints the answers of many groups, alone or beside those of another period, as tables or JSON."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from typing import Any

from beam_sketches.cli import output
from beam_sketches.cli.errors import CommandError
from beam_sketches.core.codecs.key_order import sort_key
from beam_sketches.views import text
from beam_sketches.views.answers import Asked
from beam_sketches.views.store_query import GroupLabel

_VERSUS = "versus"


@dataclass(frozen=True)
class GroupAnswers:
    asked: Asked

    sides: Sequence[Mapping[GroupLabel, Any]]
    """Each group's answer or exception; and with ``--versus``, the same for the other period."""

    def of(self, group: GroupLabel) -> list[Any]:
        """A group that is missing from a side had no events there."""
        return [x.get(group, self.asked.answer_if_empty) for x in self.sides]


@dataclass(frozen=True)
class GroupTables:
    results: Sequence[GroupAnswers]
    by: Sequence[str] = ()
    zone: tzinfo = UTC

    of_measures: bool = False
    """Whether the answers have the user's names, which JSON keeps apart from its own."""

    versus_starts: Mapping[datetime, datetime] = field(default_factory=dict)
    """From the start of each period to that of the one beside it."""

    @property
    def groups(self) -> list[GroupLabel]:
        found = {group for result in self.results for side in result.sides for group in side}
        return sorted(found, key=lambda group: (sort_key(group.key), *group[1:]))

    def records(self) -> list[dict[str, object]]:
        """For JSON."""
        records = []
        for group in self.groups:
            record: dict[str, object] = {}
            if self.by:
                record["key"] = dict(zip(self.by, group.key, strict=True))
            if group.start is not None and group.end is not None:
                record["start"] = group.start.astimezone(self.zone)
                record["end"] = group.end.astimezone(self.zone)
            sides = zip(*(result.of(group) for result in self.results), strict=True)
            own, *other = map(self._record, sides)
            if start := group.start and self.versus_starts.get(group.start):
                other = [{"start": start.astimezone(self.zone), **side} for side in other]
            records.append(record | own | ({_VERSUS: other[0]} if other else {}))
        return records

    def _record(self, answers: Sequence[object]) -> dict[str, object]:
        found: dict[str, object] = {}
        errors = []
        for result, answer in zip(self.results, answers, strict=True):
            name = result.asked.name
            if isinstance(answer, Exception):
                found[name] = None
                errors.append(str(answer))
            elif (table := result.asked.table(answer)).figures and self.of_measures:
                found[name] = table.to_json("keys")
            else:
                found |= table.to_json(name)
        record: dict[str, object] = {"measures": found} if self.of_measures else found
        return record | ({"error": errors[0]} if errors else {})

    def print(self) -> None:
        """One table of all the numbers, and then one for each list of keys."""
        printed = self._print_numbers()
        for result in self.results:
            if result.asked.lists_keys:
                if printed:
                    output.print_line()
                self._print_keys(result)
                printed = True

    def _print_numbers(self) -> bool:
        groups, columns = self.groups, []
        for result in self.results:
            asked = result.asked
            blank = dict.fromkeys(asked.numbers(asked.answer_if_empty))
            numbers = [
                [blank if isinstance(x, Exception) else asked.numbers(x) for x in result.of(group)]
                for group in groups
            ]
            for label in blank:
                title = (
                    f"{asked.name} {label}" if self.of_measures and label != asked.name else label
                )
                for side, name in enumerate((title, _VERSUS)[: len(result.sides)]):
                    cells = text.column_of([found[side][label] for found in numbers])
                    columns.append(output.TextColumn(name, cells, right=True))
        if columns:
            output.print_columns([*self._label_columns(groups), *columns])
        return bool(columns)

    def _print_keys(self, result: GroupAnswers) -> None:
        asked, owners, rows, cautions = result.asked, [], [], []
        titles = asked.table(asked.answer_if_empty).columns
        for group in self.groups:
            tables = [
                None if isinstance(x, Exception) else asked.table(x) for x in result.of(group)
            ]
            cautions += [(group, table.caution) for table in tables if table and table.caution]
            listed = [{row[0]: row[1:] for row in table.rows} if table else {} for table in tables]
            for key in dict.fromkeys(key for side in listed for key in side):
                owners.append(group)
                blank = [None] * (len(titles) - 1)
                rows.append([key, *(x for side in listed for x in side.get(key, blank))])
        heads = [*titles, *(f"{_VERSUS} {title}" for title in titles[1:] if len(result.sides) > 1)]
        first = asked.name if self.of_measures else heads[0]
        columns = [output.column(first, [row[0] for row in rows])]
        for place, title in enumerate(heads[1:], 1):
            cells = text.column_of([row[place] for row in rows])
            columns.append(output.TextColumn(title, cells, right=True))
        output.print_columns([*self._label_columns(owners), *columns])
        if cautions:
            name, more = cautions[0][0].text(self.zone), len(cautions) - 1
            where = f"for {name}, " if name else ""
            others = f"; {text.counted(more, 'more list')} like it" if more else ""
            warnings.warn(f"{where}{cautions[0][1]}{others}", stacklevel=1)

    def _label_columns(self, groups: Sequence[GroupLabel]) -> list[output.TextColumn]:
        columns = [
            output.column(name, [group.key[place] for group in groups])
            for place, name in enumerate(self.by)
        ]
        starts = [group.start for group in groups if group.start is not None]
        others = [self.versus_starts[start] for start in starts if self.versus_starts]
        for title, times in (("start", starts), (_VERSUS, others)):
            if times:
                columns.append(
                    output.TextColumn(title, list(map(text.clock(times, self.zone), times)))
                )
        return columns

    def raise_if_any_failed(self) -> None:
        """For after the other groups' answers are printed."""
        failed = {
            group: answer
            for result in self.results
            for side in result.sides
            for group, answer in side.items()
            if isinstance(answer, Exception)
        }
        for group, error in failed.items():
            count = f"{len(failed):,} of {text.counted(len(self.groups), 'group')}"
            name = group.text(self.zone)
            raise CommandError(f"no answer for {count}, such as {name}: {error}" if name else error)
