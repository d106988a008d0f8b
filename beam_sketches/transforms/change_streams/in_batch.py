"""A batch: all the changes of a key are at hand, so no history is kept."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import apache_beam as beam
from apache_beam.pvalue import PCollection, TaggedOutput
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows, TimestampCombiner
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.errors import brief
from beam_sketches.transforms.change_streams.changes import (
    CREATE,
    PUT,
    READ,
    Change,
    as_change,
    visible,
)
from beam_sketches.transforms.change_streams.history import Failure, History
from beam_sketches.transforms.change_streams.routing import Identity, opened
from beam_sketches.transforms.change_streams.rows import Row
from beam_sketches.transforms.change_streams.signing import Signing
from beam_sketches.transforms.change_streams.updates import Doubt, Move
from beam_sketches.transforms.hints import Element
from beam_sketches.transforms.windows import WithWindowing

SHARDS = 1021
UNREAD, ADDED = "troubled", "added"
"""The tags of histories with a row that cannot be read, and of what added columns held."""


def gathered(messages: PCollection) -> PCollection:
    """A group has its earliest row's timestamp, or its updates would be behind the watermark."""
    earliest = Windowing(GlobalWindows(), timestamp_combiner=TimestampCombiner.OUTPUT_AT_EARLIEST)
    groups = messages | "Earliest" >> WithWindowing(earliest) | "ByShard" >> beam.GroupByKey()
    return groups | "Restore" >> WithWindowing(messages.windowing)


class SignBatch(Signing):
    """For an element of ``gathered``. Keys with a row that cannot be read go to SignUnread."""

    def process(
        self, shard: tuple[int, Iterable[bytes]], time: Timestamp = beam.DoFn.TimestampParam
    ) -> Iterator[Element]:
        moves: list[Move] = []
        failures: list[Failure] = []
        added: dict[str, dict[str, object]] = {}
        starts = (CREATE, READ) if self._rules.expire_after else (CREATE, READ, PUT)
        for changes in _by_key(shard[1]):
            if len(changes) == 1 and (only := changes[0]).op in starts and only.gaps is None:
                moves.append((only.time, None, only.entry))
                continue
            history = History(self._rules)
            if history.add_all(changes):
                moves += history.finish()
            else:
                yield TaggedOutput(UNREAD, list(map(tuple, history.changes)))
            failures += history.failures
            for name, value in _first_values(history.changes):
                if len(values := added.setdefault(name, {})) < 2:
                    values[repr(value)] = value
        yield from self._outputs(moves, failures, time.micros)
        for name, values in added.items():
            yield from (TaggedOutput(ADDED, (name, value)) for value in values.values())


class SignUnread(Signing):
    """A second try, with the columns that were added while the row lay unchanged.

    ADD COLUMN sends no records. What it gave to old rows shows in those that were updated later.
    That is a guess, since a renamed or a generated column looks the same.
    """

    _added: Row | None = None

    def process(
        self, fields: Element, first_values: Iterable[tuple[str, Element]]
    ) -> Iterable[Element]:
        if self._added is None:
            seen: dict[str, dict[str, object]] = {}
            for name, value in first_values:
                seen.setdefault(name, {})[repr(value)] = value
            self._added = {name: x.popitem()[1] for name, x in seen.items() if len(x) == 1}
        changes, guessed = list(map(as_change, fields)), []
        shown = set(map(id, visible(changes)))
        for index, change in enumerate(changes):
            if change.gaps is not None and (guess := self._guess(change)):
                changes[index] = change._replace(row={**(change.row or {}), **guess})
                guessed += [(change, guess)] if id(change) in shown else []
        history = History(self._rules, changes)
        history.review()
        moves = history.finish()
        if guessed and not history.failures:
            self._view.counts.doubt(_guessed(*guessed[-1]))
        return self._outputs(moves, history.failures)

    def _guess(self, change: Change) -> Row:
        known = {*(change.row or ()), *(change.gaps or ())}
        return {name: value for name, value in (self._added or {}).items() if name not in known}


def _guessed(change: Change, guess: Row) -> Doubt:
    return Doubt(
        "a value was guessed for a column that a row lacks",
        f"The key {brief(change.key)} was given {brief(guess)}, as other rows had. That is right "
        "after ADD COLUMN with a constant default: say so with row.get(name, default). It is wrong "
        "for a renamed or a generated column: take a new snapshot",
    )


def _by_key(messages: Iterable[bytes]) -> Iterable[list[Change]]:
    groups: defaultdict[Identity, list[Change]] = defaultdict(list)
    for message in messages:
        _, keys, columns = opened(message)
        for key, change in zip(keys, map(as_change, zip(*columns, strict=True)), strict=True):
            groups[key].append(change)
    return groups.values()


def _first_values(log: Sequence[Change]) -> Iterator[tuple[str, object]]:
    """What columns held that were added to a row, as the next update's old row shows."""
    last = log[0]
    for change in log:
        if change.before and last.row is not None and change.before.keys() != last.row.keys():
            for name in change.before.keys() - last.row.keys() - (last.gaps or {}).keys():
                yield name, change.before[name]
        last = change
