"""FromDebezium with a key, second step: from the changes of a key to signed updates."""

from collections.abc import Iterable, Iterator, Sequence

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.userstate import BaseTimer, ReadModifyWriteRuntimeState
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.errors import InvalidUpdateError
from beam_sketches.transforms.change_streams import row_log
from beam_sketches.transforms.change_streams.records import RecordFailures
from beam_sketches.transforms.change_streams.row_log import Change, as_change
from beam_sketches.transforms.change_streams.rows import GappyRow, Row
from beam_sketches.transforms.change_streams.shards import Shard, by_key
from beam_sketches.transforms.change_streams.updates import Entry, Move, View, Viewing, timer_time
from beam_sketches.transforms.hints import Element

TROUBLED, ADDED = "troubled", "added"

Step = tuple[int, Entry]
"""From this time on, the key has this entry."""

Trouble = tuple[Change, Exception]

_SETTLED = -(2**63)
"""The time of a change that the watermark has passed, and whose trouble has been reported."""

_FORMAT = 1


class _Sign(Viewing):
    def __init__(self, view: View, failures: RecordFailures) -> None:
        super().__init__(view)
        self._failures = failures

    def _steps(
        self,
        log: Sequence[Change],
        troubles: list[Trouble],
        since: int = _SETTLED,
        added: Row | None = None,
    ) -> list[Step]:
        """The entries from ``since`` on. A row that cannot be read has none."""
        newest, states = row_log.newest_over_time(log), None
        while len(newest) > 1 and newest[1][0] <= since:
            del newest[0]
        steps = []
        for time, index in newest:
            if (state := row_log.own_state(log, index)) is None:
                states = states or row_log.states(log)
                state = states[index]
            row, gaps, problem = state
            entry = None
            if problem:
                troubles.append((log[index], InvalidUpdateError(problem)))
            if row is not None:
                if added:
                    row = {**row, **{x: v for x, v in added.items() if x not in row}}
                try:
                    entry = self._view.entry(GappyRow(row, gaps) if gaps else row)
                except Exception as error:  # the user's functions can raise anything
                    troubles.append((log[index], _explained(error)))
            steps.append((time if time > since else since, entry))
        return steps

    def _letters(self, troubles: Iterable[Trouble]) -> list[object]:
        return [self._failures.report(change.shown(), error) for change, error in troubles]


def _explained(error: Exception) -> Exception:
    if isinstance(error, KeyError):
        problem = f"there is no field {error}"
    elif isinstance(error, InvalidUpdateError) and "no field" in error.problem:
        problem = error.problem
    else:
        return error
    explained = InvalidUpdateError(
        f"{problem}; if the column was added after this row was sent, take a new snapshot, or "
        "read it with row.get(name, the value that ADD COLUMN gave to old rows)"
    )
    explained.__cause__ = error
    return explained


def _moves(steps: Iterable[Step], held: Entry = None) -> Iterator[Move]:
    for time, entry in steps:
        yield time, held, entry
        held = entry


class SignBatch(_Sign):
    """For a shard of a batch. Keys in trouble are left for SignTroubled."""

    def process(
        self, shard: Shard, time: Timestamp = beam.DoFn.TimestampParam
    ) -> Iterator[Element]:
        view, now = self._view, time.micros
        rivals: list[Change] = []
        moves: list[Move] = []
        added: dict[str, dict[str, object]] = {}
        for items in by_key(shard):
            log = row_log.in_order(list(map(as_change, items)), rivals)
            if len(items) > 1:
                view.tally.stale_rows += len(items) - len(log)
                for name, value in row_log.first_values(log):
                    if len(values := added.setdefault(name, {})) < 2:
                        values[repr(value)] = value
            troubles: list[Trouble] = []
            steps = self._steps(log, troubles)
            if troubles:
                yield beam.pvalue.TaggedOutput(TROUBLED, [tuple(change) for change in log])
            elif len(steps) > 1:
                moves += _moves(steps)
            elif steps[0][1] is not None:
                moves.append((steps[0][0], None, steps[0][1]))
        yield from view.stamped(moves, now)
        yield from self._letters((change, row_log.ambiguous()) for change in rivals)
        for name, values in added.items():
            yield from (beam.pvalue.TaggedOutput(ADDED, (name, x)) for x in values.values())


class SignTroubled(_Sign):
    """A second try, with the columns that were added while the row lay unchanged.

    ADD COLUMN sends no records. What it gave to old rows shows in those that were updated later.
    """

    _added: Row | None = None

    def process(
        self, items: Element, first_values: Iterable[tuple[str, Element]]
    ) -> Iterator[Element]:
        if self._added is None:
            seen: dict[str, dict[str, object]] = {}
            for name, value in first_values:
                seen.setdefault(name, {})[repr(value)] = value
            self._added = {name: x.popitem()[1] for name, x in seen.items() if len(x) == 1}
        troubles: list[Trouble] = []
        steps = self._steps(list(map(as_change, items)), troubles, added=self._added)
        yield from self._letters(troubles)
        yield from self._view.stamped(_moves(steps))


class SignStream(_Sign):
    """For a stream. No update waits: a change that was overtaken corrects what was output.

    Trouble waits for the watermark, since a record that is still on its way may end it.
    """

    ROW = userstate.ReadModifyWriteStateSpec("row", beam.coders.FastPrimitivesCoder())
    """``(_FORMAT, changes, the steps that were output, whether the timer is set, in trouble)``."""
    SETTLE = userstate.TimerSpec("settle", userstate.TimeDomain.WATERMARK)
    _ROW_PARAM, _SETTLE_PARAM = beam.DoFn.StateParam(ROW), beam.DoFn.TimerParam(SETTLE)

    def process(
        self,
        element: tuple[bytes, Element],
        state: ReadModifyWriteRuntimeState = _ROW_PARAM,
        timer: BaseTimer = _SETTLE_PARAM,
    ) -> Iterator[Element]:
        _, stored, steps, waiting, troubled = state.read() or (_FORMAT, [], [], False, False)
        change = as_change(element[1])
        if steps and steps[0][0] > change.time and any(x[2] == _SETTLED for x in stored):
            change = change._replace(time=steps[0][0])  # what was forgotten cannot be corrected
        rivals: list[Change] = []
        log = row_log.in_order([*map(as_change, stored), change], rivals)
        yield from self._letters((rival, row_log.ambiguous()) for rival in rivals)
        if len(log) == len(stored):
            self._view.tally.stale_rows += 1
            if log == stored:
                return
        troubles: list[Trouble] = []
        yield from self._correct(steps, self._steps(log, troubles, change.time))
        if not troubles and change.element is not None:
            log = [x._replace(element=None) if x is change else x for x in log]
        if not waiting and (len(log) > 1 or troubles):
            timer.set(timer_time(change.time))  # moving it each time would starve a busy key
            waiting = True
        state.write((_FORMAT, list(map(tuple, log)), steps, waiting, troubled or bool(troubles)))

    def _correct(self, steps: list[Step], new: list[Step]) -> Iterator[object]:
        """Replace the steps from the time of the first new one, and output the difference."""
        since = new[0][0]
        keep = sum(time < since for time, _ in steps)
        held = steps[keep - 1][1] if keep else None
        undone = {time: (old, entry) for time, old, entry in _moves(steps[keep:], held)}
        moves: list[Move] = []
        for time, old, entry in _moves(new, held):
            was_old, was_entry = undone.pop(time, (old, old))
            if was_old == old:
                moves.append((time, was_entry, entry))
            else:
                moves += (time, was_entry, entry), (time, old, was_old)
        moves += ((time, entry, old) for time, (old, entry) in undone.items())
        steps[keep:] = new
        return self._view.stamped(moves)

    @userstate.on_timer(SETTLE)  # type: ignore[untyped-decorator]
    def settle(
        self,
        time: Timestamp = beam.DoFn.TimestampParam,
        state: ReadModifyWriteRuntimeState = _ROW_PARAM,
        timer: BaseTimer = _SETTLE_PARAM,
    ) -> Iterator[object]:
        _, stored, steps, _, troubled = state.read()
        log, now = list(map(as_change, stored)), time.micros
        if troubled:
            troubles: list[Trouble] = []
            self._steps(log, troubles)
            yield from self._letters(x for x in troubles if _SETTLED < x[0].time <= now)
            troubled = any(change.time > now for change, _ in troubles)
            # If the job failed here and its functions were repaired, the row now has an entry.
            yield from self._correct(steps, self._steps(log, [], now))
        if passed := [index for index, change in enumerate(log) if change.time <= now]:
            needed = row_log.still_needed(log, passed[-1])
            log = [
                change if index > passed[-1] else change._replace(time=_SETTLED, element=None)
                for index, change in enumerate(log)
                if index in needed or index > passed[-1]
            ]
            del steps[: max(sum(time <= now for time, _ in steps) - 1, 0)]
        latest = max(change.time for change in log)
        if latest > now:
            timer.set(timer_time(latest))
        state.write((_FORMAT, list(map(tuple, log)), steps, latest > now, troubled))
