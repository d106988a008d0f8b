"""What ``query`` and ``report`` ask of a store: a selection, and a question for each measure."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from functools import cached_property
from typing import Any, NamedTuple

from beam_sketches.measures import config, questions
from beam_sketches.measures.families import family_of
from beam_sketches.measures.questions import Question
from beam_sketches.store import layout
from beam_sketches.store.periods import EACH_WINDOW, Every, Period
from beam_sketches.store.selection import Selection
from beam_sketches.store.store import SketchStore
from beam_sketches.views import text
from beam_sketches.views.answers import Asked


class GroupLabel(NamedTuple):
    key: tuple[Hashable, ...] = ()
    """Its values in the fields of ``by``."""

    start: datetime | None = None
    end: datetime | None = None
    """Its period in UTC, if the groups are by time."""

    def text(self, zone: tzinfo) -> str:
        """For messages. It is empty if all the rows are one group."""
        times = [self.start] if self.start else []
        return ", ".join([*map(text.exact, self.key), *map(text.clock(times, zone), times)])


@dataclass(frozen=True)
class StoreQuery:
    """The fields are the arguments of ``SketchStore.select``."""

    store: SketchStore
    where: Mapping[str, Sequence[object]] = field(default_factory=dict)
    by: Sequence[str] = ()
    start: datetime | None = None
    end: datetime | None = None
    at: datetime | None = None
    every: Every | None = None
    zone: tzinfo = UTC

    @cached_property
    def _selection(self) -> Selection:
        return self.store.select(
            self.where,
            start=self.start,
            end=self.end,
            by=self.by,
            every=self.every,
            at=self.at,
            time_zone=self.zone,
        )

    def answers(self, column: str | None, question: Question | None) -> dict[GroupLabel, Any]:
        """Each group's answer, or with no question its sketch; or the exception that it raised."""
        found, count = {}, len(self.by)
        for name, answer in self._selection.answers(question, column).items():
            times: Sequence[Any] = name[count:]
            if len(times) == 1:
                times = self.period_around(times[0])
            found[GroupLabel(name[:count], *times)] = answer
        return found

    def period_around(self, moment: datetime) -> tuple[datetime, datetime]:
        assert self.every not in (None, EACH_WINDOW)
        start, end = Period.of(self.every, self.zone).bucket(layout.to_micros(moment))
        return layout.to_datetime(start), layout.to_datetime(end)


def default_questions(store: SketchStore) -> dict[str, Asked | None]:
    """For each column of sketches: what ``Summarize`` asked of it, or else its family's question.

    It is None for a sketch of no family.
    """
    described = store.measures
    recorded = config.questions_from_json(described) if described else {}
    found: dict[str, Asked | None] = {}
    for column in store.sketch_columns:
        template, question = store.template(column), recorded.get(column)
        if isinstance(question, Question) and not isinstance(question, questions.BytesOf):
            found[column] = Asked(column, question, template, column)
        elif family := family_of(template):
            name = column if described else family.answer_name
            found[column] = Asked(name, family.question, template, column)
        else:
            found[column] = None
    return found
