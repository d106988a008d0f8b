"""What is shown of a store: each measure period by period, and then for all periods together."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from datetime import timedelta
from typing import Any

from beam_sketches.core import algebra
from beam_sketches.core.errors import InvalidParameterError, SketchError
from beam_sketches.measures import questions
from beam_sketches.measures.further_questions import TotalWeightOf
from beam_sketches.store.layout import Timing
from beam_sketches.store.periods import EACH_WINDOW, Every
from beam_sketches.store.store import SketchStore
from beam_sketches.views import text
from beam_sketches.views.answers import Asked
from beam_sketches.views.blocks import (
    MOST_ROWS,
    Caution,
    Headline,
    Note,
    Series,
    Subheading,
    TextTable,
    TimeChart,
    ViewBlock,
)
from beam_sketches.views.contents import blocks_of, cut_note
from beam_sketches.views.store_query import GroupLabel, StoreQuery, default_questions

_MOST_PERIODS = 400  # so that a year is drawn by day
_MOST_LINES = 6
_BANDS = (0.05, 0.25, 0.5, 0.75, 0.95)
_PERIODS: Sequence[tuple[Every, float]] = (
    *((timedelta(seconds=n), n) for n in (1, 10)),
    ("minute", 60),
    (timedelta(minutes=10), 600),
    ("hour", 3600),
    *((name, days * 86_400) for name, days in (("day", 1), ("week", 7), ("month", 30))),
    ("year", 365 * 86_400),
)
"""Each with about its length in seconds."""

ByGroup = Mapping[GroupLabel, Any]


def blocks_of_store(query: StoreQuery, measures: Sequence[str]) -> Iterator[ViewBlock]:
    """``measures`` names the columns of sketches to show."""
    timing, defaults = query.store.timing, default_questions(query.store)
    over_time = None
    if timing is not Timing.TIMELESS and query.at is None:
        over_time = query if query.every else _with_a_period(query, measures[0])
    overall = dataclasses.replace(query, every=None)
    if timing is Timing.SNAPSHOTS and query.at is None:
        overall = dataclasses.replace(overall, start=None, end=None, at=query.end)

    weights = (over_time or query).answers(measures[0], TotalWeightOf())
    if not weights:
        yield Headline("Nothing is stored for this selection")
        return
    yield Note(_extent(over_time or query, weights))
    for column in measures:
        if query.store.measures:
            yield Subheading(column)
        if (asked := defaults[column]) is None:
            yield Note("This kind of sketch can be queried from Python only.")
            continue
        if over_time is not None:
            yield from _periods(over_time, asked)
        try:
            yield from _overall(overall, asked, titled=over_time is not None)
        except SketchError as error:  # windows that overlap can be drawn, but not added
            if over_time is None:
                raise
            yield Caution(f"The periods have no sum: {error}.")


def facts_of_store(store: SketchStore, measures: Sequence[str]) -> list[str]:
    """For the small print: the key's fields, and each measure's sketch."""
    sketches = dict.fromkeys(algebra.constructor_call(store.template(x)) for x in measures)
    return [f"key: {', '.join(store.keys) or 'none'}", *sketches]


def _with_a_period(query: StoreQuery, column: str) -> StoreQuery:
    """With the shortest period that is made of whole windows, and of which there are few enough."""
    if (span := query.store.span()) is not None:
        first, last = max(span[0], query.start or span[0]), min(span[1], query.end or span[1])
        least = (last - first).total_seconds() / _MOST_PERIODS
        for every in [every for every, length in _PERIODS if length >= least] or ["year"]:
            candidate = dataclasses.replace(query, every=every)
            try:
                candidate.answers(column, TotalWeightOf())
            except InvalidParameterError:
                if query.store.timing is Timing.SNAPSHOTS:  # which any period suits
                    raise
            else:
                return candidate
    return dataclasses.replace(query, every=EACH_WINDOW)


def _period_name(query: StoreQuery) -> str:
    every = query.every
    return text.rounding([every])(every) if isinstance(every, timedelta) else str(every)


def _extent(query: StoreQuery, groups: ByGroup) -> str:
    parts = [
        f"{name} is {' or '.join(map(text.exact, values))}" for name, values in query.where.items()
    ]
    filters = f" Only where {' and '.join(parts)}." if parts else ""
    times = [time for group in groups for time in (group.start, group.end) if time is not None]
    write = text.clock([*times, *filter(None, [query.at])], query.zone)
    if not times:
        return (f"As of {write(query.at)}, {query.zone}." if query.at else "All time.") + filters
    periods = f"by {_period_name(query)}"
    if query.store.timing is Timing.SNAPSHOTS:
        periods = f"the state at the end of each {_period_name(query)}"
    return f"From {write(min(times))} to {write(max(times))}, {query.zone}; {periods}.{filters}"


def _periods(query: StoreQuery, asked: Asked) -> Iterator[ViewBlock]:
    is_ranks = isinstance(asked.question, questions.QuantilesOf)
    if is_ranks:
        own = asked.question.quantiles if query.store.measures else ()  # type: ignore[attr-defined]
        asked = dataclasses.replace(asked, question=questions.QuantilesOf(sorted({*_BANDS, *own})))
    elif isinstance(asked.question, questions.TopOf):  # a leading key need not lead in each period
        asked = dataclasses.replace(asked, question=questions.HeavyHittersOf())
    answers = query.answers(asked.column, asked.question)
    weights = query.answers(asked.column, TotalWeightOf())
    yield from _failures(query, answers)
    answers, weights = _succeeded(answers), _succeeded(weights)
    numbers = {group: asked.numbers(answer) for group, answer in answers.items()}
    sizes: Counter[tuple[Hashable, ...]] = Counter()
    for group, weight in weights.items():
        sizes[group.key] += abs(weight)
    keys = [key for key, _ in sizes.most_common(_MOST_LINES)]
    if len(sizes) > len(keys):
        yield Note(f"The charts show the {len(keys)} heaviest of {len(sizes):,} groups.")

    def lines(values: ByGroup) -> list[Series]:
        return [Series(", ".join(map(text.exact, key)), _points(values, key)) for key in keys]

    def column(name: str) -> ByGroup:
        return {group: found.get(name) for group, found in numbers.items()}

    labels = list(next(iter(numbers.values()), {}))
    if is_ranks and not query.by:
        low, first, median, third, high = (_points(column(text.q_label(q)), ()) for q in _BANDS)
        caption = "The line is the median. The bands are from 25% to 75%, and from 5% to 95%."
        bands = [(low, high), (first, third)]
        yield TimeChart("Quantiles", caption, [Series("", median)], query.zone, bands)
    elif is_ranks:
        yield TimeChart("Median", "", lines(column(text.q_label(0.5))), query.zone)
    elif isinstance(asked.question, questions.KeySampleOf | questions.ActiveKeysOf):
        bounds = (_points(column("lower"), ()), _points(column("upper"), ()))
        bands = [bounds] if any(x != y for x, y in zip(*bounds, strict=True)) else []
        caption = "The band holds the true number, with probability 99%." if bands else ""
        yield TimeChart("Active keys", caption, lines(column("active")), query.zone, bands, True)
    elif labels:
        title = "" if query.store.measures else asked.name.capitalize()
        yield TimeChart(title, "", lines(column(labels[0])), query.zone, from_zero=True)
    if asked.lists_keys and not query.by:
        yield from _leading_keys(query, asked, answers)
    if not query.store.measures:
        caption = "The net number of rows, each with its weight."
        yield TimeChart("Total weight", caption, lines(weights), query.zone, from_zero=True)
        numbers = {x: found | {"total weight": weights.get(x)} for x, found in numbers.items()}
    yield from _table(query, numbers, folded=f"Each {_period_name(query)} as a table")


def _leading_keys(query: StoreQuery, asked: Asked, answers: ByGroup) -> Iterator[ViewBlock]:
    tables = {group: asked.table(answer) for group, answer in answers.items()}
    if any(table.caution for table in tables.values()):
        return  # a sample need not hold the leading keys
    listed = {
        group: {row[0]: row[1] for row in table.rows if len(row) > 1}
        for group, table in tables.items()
    }
    sizes: Counter[object] = Counter()
    for weights in listed.values():
        sizes.update({key: abs(n) for key, n in weights.items() if isinstance(n, int)})
    if not sizes or sizes.total() == sum(map(len, listed.values())):
        return  # every weight is 1, so no key leads
    names = {key: text.exact(key) for key, _ in sizes.most_common(_MOST_LINES)}
    numbers = {
        x: {name: found.get(key) for key, name in names.items()} for x, found in listed.items()
    }
    series = [
        Series(name, _points({x: found[name] for x, found in numbers.items()}, ()))
        for name in names.values()
    ]
    caption = "Each key's weight. A gap is a period whose answer does not list the key."
    yield TimeChart("Leading keys", caption, series, query.zone, from_zero=True)
    yield from _table(query, numbers, folded="The leading keys as a table")


def _overall(query: StoreQuery, asked: Asked, *, titled: bool) -> Iterator[ViewBlock]:
    of_family = not isinstance(asked.question, _OWN_ANSWERS)
    found = query.answers(asked.column, None if of_family and not query.by else asked.question)
    if titled:
        is_state = query.store.timing is Timing.SNAPSHOTS
        yield Subheading("The last state" if is_state else "All periods together", minor=True)
    yield from _failures(query, found)
    found = _succeeded(found)
    if not query.by:
        for answer in found.values():
            if of_family:
                yield from blocks_of(answer)
            elif (table := asked.table(answer)).is_single:
                yield Headline(text.column_of([table.rows[0][0]], grouped=True)[0] or "No value")
            else:
                yield _text_table(table.columns, table.rows, keys=1)
        return
    yield from _table(query, {group: asked.numbers(x) for group, x in found.items()})
    if asked.lists_keys and found:
        tables = {group: asked.table(answer) for group, answer in found.items()}
        rows = [[*group.key, *row] for group, table in tables.items() for row in table.rows]
        if caution := next(filter(None, (table.caution for table in tables.values())), None):
            yield Caution(f"Some groups are samples. In one, {caution}.")
        yield _text_table(
            [*query.by, *next(iter(tables.values())).columns], rows, len(query.by) + 1
        )
        yield from cut_note(len(rows))


_OWN_ANSWERS = questions.CountOf, questions.SumOf, questions.MeanOf, questions.TopOf
"""The questions whose answer is not part of the view of the sketch."""


def _text_table(columns: Sequence[str], rows: Sequence[Sequence[object]], keys: int) -> TextTable:
    """The first ``keys`` columns are written in full, and the others as numbers."""
    cells = [
        [*map(text.exact, row[:keys]), *text.column_of(row[keys:], grouped=True)]
        for row in rows[:MOST_ROWS]
    ]
    return TextTable(columns, cells)


def _table(query: StoreQuery, numbers: ByGroup, folded: str = "") -> Iterator[ViewBlock]:
    groups, titles = list(numbers)[:MOST_ROWS], list(next(iter(numbers.values()), {}))
    if not titles:
        return
    columns = [[text.exact(group.key[place]) for group in groups] for place in range(len(query.by))]
    if starts := [group.start for group in groups if group.start is not None]:
        columns.append(list(map(text.clock(starts, query.zone), starts)))
    columns += [
        text.column_of([numbers[x][title] for x in groups], grouped=True) for title in titles
    ]
    heads = [*query.by, *["start"] * bool(starts), *titles]
    yield TextTable(heads, list(zip(*columns, strict=True)), folded=folded)
    yield from cut_note(len(numbers))


def _points(values: ByGroup, key: tuple[Hashable, ...]) -> list[tuple[Any, Any, Any]]:
    return [(x.start, x.end, value) for x, value in values.items() if x.key == key]


def _succeeded(answers: ByGroup) -> dict[GroupLabel, Any]:
    return {group: x for group, x in answers.items() if not isinstance(x, Exception)}


def _failures(query: StoreQuery, answers: ByGroup) -> Iterator[ViewBlock]:
    if failed := [(group, x) for group, x in answers.items() if isinstance(x, Exception)]:
        group, error = failed[0]
        name = group.text(query.zone)
        count = f"{len(failed):,} of {len(answers):,}, such as {name}" if name else "the sum"
        yield Caution(f"No answer for {count}: {error}.")
