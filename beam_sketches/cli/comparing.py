"""``--versus`` and ``--overlap``: pairing the groups of two periods, and counting shared keys."""

import dataclasses
from collections.abc import Mapping
from datetime import datetime
from typing import Any, NamedTuple

from beam_sketches import SketchError
from beam_sketches.cli import selecting
from beam_sketches.cli.errors import CommandError
from beam_sketches.core.algebra import AnySketch, key_type_of
from beam_sketches.measures.questions import ActiveKeysOf, Question
from beam_sketches.measures.shapes import Shape
from beam_sketches.sketches.active_keys.answers import Estimate
from beam_sketches.sketches.active_keys.sketch import ActiveKeySketch
from beam_sketches.store.layout import MICROSECOND, Timing
from beam_sketches.store.periods import EACH_WINDOW
from beam_sketches.views.answers import AnswerTable, Asked
from beam_sketches.views.store_query import GroupLabel, StoreQuery

ByGroup = Mapping[GroupLabel, Any]
Pairing = Mapping[datetime | None, tuple[datetime, datetime]]
"""From the start of each period of the other side to the start and the end of its partner."""

_MOST_PERIODS = 100_000


class Turnover(NamedTuple):
    """How the active keys differ from those of the other period."""

    both: Estimate
    new: Estimate
    gone: Estimate

    @property
    def retention(self) -> float | None:
        """The share of the other period's keys that are active in this one."""
        before = self.both.estimate + self.gone.estimate
        return self.both.estimate / before if before else None


class _TurnoverOf(Question):
    """Of one sketch alone, all keys are new."""

    kinds = ActiveKeysOf.kinds

    def __call__(self, sketch: AnySketch) -> object:
        return turnover(sketch, sketch.empty_like())

    def shape(self, template: AnySketch) -> Shape:
        return "any"


class AskedTurnover(Asked):
    @classmethod
    def like(cls, asked: Asked) -> "AskedTurnover":
        return cls(asked.name, _TurnoverOf(), asked.template, asked.column)

    def numbers(self, answer: Turnover) -> dict[str, object]:
        def shown(count: Estimate) -> object:
            return count.estimate if count.exact else "{} ({} to {})".format(*count)

        about = "" if answer.both.exact and answer.gone.exact else "about "
        share = None if answer.retention is None else f"{about}{answer.retention:.1%}"
        return dict(zip(answer._fields, map(shown, answer), strict=True)) | {"retention": share}

    def table(self, answer: Turnover) -> AnswerTable:
        counts = {name: count._asdict() for name, count in answer._asdict().items()}
        return AnswerTable(
            [self.name], [[counts | {"retention": answer.retention}]], is_single=True
        )


def turnover(now: Any, before: Any) -> Turnover | Exception:  # noqa: ANN401  (or exceptions)
    if failure := next((x for x in (now, before) if isinstance(x, Exception)), None):
        return failure
    try:
        if isinstance(now, ActiveKeySketch) and isinstance(before, ActiveKeySketch):
            return Turnover(*now.overlap(before))
        ours, theirs = now.recover().keys(), before.recover().keys()
    except SketchError as error:
        return error
    if key_type_of(now) != key_type_of(before):
        types = f"{key_type_of(now)} and {key_type_of(before)}"
        return CommandError(f"the keys' types are {types}; build both with one --type")
    sizes = map(len, (ours & theirs, ours - theirs, theirs - ours))
    return Turnover(*(Estimate(size, size, size) for size in sizes))


def turnovers(now: ByGroup, before: ByGroup) -> dict[GroupLabel, Turnover | Exception]:
    """From the sketches of both sides. A group that one side lacks has no keys there."""
    found = {}
    for group in {**now, **before}:
        known = now.get(group, before.get(group))
        empty = known if isinstance(known, Exception) else known.empty_like()
        found[group] = turnover(now.get(group, empty), before.get(group, empty))
    return found


def other_period(query: StoreQuery, given: str) -> StoreQuery:
    """The same query for the time that ``--versus`` names."""
    start, _, end = given.partition("/")
    first = selecting.moment("--versus", start, query.zone)
    if query.store.timing is Timing.SNAPSHOTS and query.every is None:
        if end:
            raise CommandError(
                "this store holds snapshots, so --versus takes one time, as --at does"
            )
        return dataclasses.replace(query, at=first, end=None)
    if end:
        last = selecting.moment("--versus", end, query.zone)
    elif query.start is None or query.end is None:
        raise CommandError("give --versus START/END, or else both --start and --end")
    else:  # times in one zone are subtracted and added by its clock, so a day stays a day
        own_start, own_end, local = (
            x.astimezone(query.zone) for x in (query.start, query.end, first)
        )
        last = local + (own_end - own_start)
    return dataclasses.replace(query, start=first, end=last)


def in_step(query: StoreQuery, other: StoreQuery) -> Pairing:
    """Pairs the first period of each side, then the second, and so on."""
    if query.start is None or query.end is None or query.every == EACH_WINDOW:
        raise CommandError("--versus with --every needs --start, --end, and a period such as day")
    assert other.start is not None
    assert other.end is not None
    pairs: dict[datetime | None, tuple[datetime, datetime]] = {}
    ours, theirs = query.period_around(query.start), query.period_around(other.start)
    while ours[0] < query.end or theirs[0] < other.end:
        pairs[theirs[0]] = ours
        ours, theirs = query.period_around(ours[1]), query.period_around(theirs[1])
        if len(pairs) > _MOST_PERIODS:
            raise CommandError(f"there are over {_MOST_PERIODS:,} periods; give a longer --every")
    return pairs


def moved(other: ByGroup, pairing: Pairing) -> ByGroup:
    """The other side's groups, under their partners' periods."""
    return {GroupLabel(x.key, *pairing[x.start]): answer for x, answer in other.items()}


def with_previous(query: StoreQuery, column: str | None) -> tuple[ByGroup, ByGroup]:
    """Each period's sketches, and under the same labels those of the period before it."""
    if query.every == EACH_WINDOW:
        raise CommandError("--overlap needs --every with a period such as day, not window")
    if (span := query.store.span()) is None:
        return {}, {}
    # A snapshot at the start of a period is the state at the end of the one before.
    opening = span[0] - MICROSECOND * (query.store.timing is Timing.SNAPSHOTS)
    first = query.period_around(opening)[1]  # the first period has none before it
    if query.start is not None:
        own = query.period_around(query.start)[0]
        first = max(first, own)
        query = dataclasses.replace(query, start=query.period_around(own - MICROSECOND)[0])
    last = min(span[1], query.end or span[1])
    found = query.answers(column, None)
    before = moved(found, {x.start: query.period_around(x.end) for x in found if x.end})
    now, before = (
        {x: sketch for x, sketch in side.items() if x.start and first <= x.start < last}
        for side in (found, before)
    )
    return now, before
