"""FromUpserts: rows that replace earlier rows with the same primary key, as signed updates."""

from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms import userstate
from apache_beam.transforms.userstate import BaseTimer, ReadModifyWriteRuntimeState
from apache_beam.typehints import Tuple
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, brief
from beam_sketches.core.fields import TEXT, Field, RowFunction, checked_field, getter, parsed
from beam_sketches.core.group_keys import primary_key, restored
from beam_sketches.transforms import checkpoints
from beam_sketches.transforms.change_streams import shards
from beam_sketches.transforms.change_streams.history import History
from beam_sketches.transforms.change_streams.updates import (
    Entry,
    Move,
    View,
    Viewing,
    described,
    timer_time,
)
from beam_sketches.transforms.failures import Failures, Fallible
from beam_sketches.transforms.hints import Element, Several

Read = tuple[int, object, Entry, object]
"""A row's time, version and entry, and what to show if it fails."""

# Where a stateful step's input and output start with equal hints, Beam demands a deterministic
# coder for the output's values too. ``object`` has the coder of ``Any``, and is not equal to it.
_KEYED = Tuple[object, Any]
_FLAGS = {"true": True, "false": False}


class FromUpserts(Fallible):
    """From rows that replace the last one with their ``key`` to ``(row, +1 or -1)``.

    ``version`` orders the rows of a key; by default their timestamps do. A row for which
    ``deleted`` is true or ``"true"`` removes its key. Each is a field name, a dotted path, several
    of these or a function. ``value``, ``where`` and ``group_by`` are as for FromDebezium. A row can
    be JSON text.

    The updates up to any time add up to the highest version, of each key, among the rows up to that
    time, whatever the order of arrival and however often a row is repeated. A row that comes behind
    the watermark may take effect later than its timestamp, but is not lost.

    On a stream, every key ever seen keeps its last version and value in state.
    """

    def __init__(
        self,
        *,
        key: Field,
        version: Field | None = None,
        deleted: Field | None = None,
        value: Field | None = None,
        where: RowFunction | None = None,
        group_by: Field | None = None,
    ) -> None:
        super().__init__()
        if key is None:
            raise InvalidParameterError("key must be the primary key's field name or a function")
        fields = {"key": key, "version": version, "deleted": deleted}
        self._fields = {role: checked_field(role, field) for role, field in fields.items()}
        self._view = View(value, where, group_by)

    def display_data(self) -> dict[str, object]:
        shown = described(**self._fields, **self._view.fields)
        return {**shown, "dead_letters": self._dead_letters}

    def expand(self, pcoll: PCollection) -> Several:
        checkpoints.warn_if_unsafe(pcoll)
        bad: list[PCollection] = []
        view, failures = self._view, Failures(self._dead_letters)
        if shards.is_batch(pcoll, "FromUpserts"):
            read = beam.ParDo(_ReadAll(view, failures, **self._fields))
            rows = shards.gathered(self._step(pcoll, "Read", read, shards.PACKED, bad))
            sign = beam.ParDo(_SignAll(view, failures))
        else:  # runners find stored state by these steps' names and the keys' bytes
            read = beam.ParDo(_ReadEach(view, failures, **self._fields))
            rows = self._step(pcoll, "Read", read, _KEYED, bad)
            sign = beam.ParDo(_SignEach(view, failures))
        return self._result(self._step(rows, "Sign", sign, view.output_type, bad), bad)


class _Read(Viewing):
    def __init__(self, view: View, failures: Failures, **fields: Field | None) -> None:
        super().__init__(view)
        self._failures = failures
        self._key, self._version, self._deleted = (
            None if (field := fields[role]) is None else getter(field)
            for role in ("key", "version", "deleted")
        )
        given = [x for x in (*fields.values(), *view.fields.values()) if x is not None]
        self._by_name = not all(map(callable, given))

    def _read(self, element: object, time: int) -> tuple[object, Read] | None:
        """None for a tombstone."""
        assert self._key is not None
        row = self._parsed(element) if isinstance(element, TEXT) else element
        if row is None:
            if self._deleted is None:
                raise InvalidUpdateError(
                    "a tombstone does not say which row went; have the source send deletes as rows "
                    "(Debezium: delete.tombstone.handling.mode=rewrite), and give deleted="
                )
            self._view.tally.skipped_records += 1
            return None
        key = shards.required("key", self._key(row))
        version = time if self._version is None else shards.required("version", self._version(row))
        entry = None if self._is_deleted(row) else self._view.entry(row)
        return key, (time, version, entry, element if self._failures.dead_letters else None)

    def _parsed(self, text: bytes | str | bytearray) -> object:
        """Functions that can take the text as it is get it so; they may read another format."""
        if not self._by_name and self._key is not None:
            try:
                self._key(text)
            except (AttributeError, TypeError):
                return parsed(text)
            return text
        return parsed(text)

    def _is_deleted(self, row: object) -> bool:
        flag = None if self._deleted is None else self._deleted(row)
        if isinstance(flag, str):
            flag = _FLAGS.get(flag.lower(), flag)
        if flag not in (None, False, True):
            raise InvalidUpdateError(
                f"deleted must be true, false or null, not {brief(flag)}; give a function instead"
            )
        return bool(flag)


class _ReadAll(_Read):
    """Outputs packed shards of ``(key, Read)``."""

    def start_bundle(self) -> None:
        self._shards = shards.Shards()

    def process(
        self, row: Element, stamp: WindowedValue = beam.DoFn.WindowedValueParam
    ) -> Iterable[Element]:
        try:
            if (read := self._read(row, stamp.timestamp_micros)) is None:
                return ()
            full = self._shards.add(read[0], stamp.timestamp_micros, read)
        except Exception as error:  # the user's functions can raise anything
            return [self._failures.report(row, error)]
        self._view.tally.changes += 1
        return self._shards.flush() if full else ()

    def finish_bundle(self) -> Iterable[object]:
        super().finish_bundle()
        return self._shards.flush()


class _ReadEach(_Read):
    """Outputs ``(key, Read)``."""

    def process(
        self, row: Element, stamp: WindowedValue = beam.DoFn.WindowedValueParam
    ) -> Iterable[Element]:
        try:
            if (read := self._read(row, stamp.timestamp_micros)) is None:
                return ()
            shards.key_bytes(read[0])
        except Exception as error:  # the user's functions can raise anything
            return [self._failures.report(row, error)]
        self._view.tally.changes += 1
        return [(primary_key(read[0]), read[1])]


class _Sign(Viewing):
    def __init__(self, view: View, failures: Failures) -> None:
        super().__init__(view)
        self._failures = failures

    def _add(self, history: History, key: object, read: Read, letters: list[object]) -> list[Move]:
        time, version, entry, row = read
        try:
            corrections = history.add(time, version, entry)
        except InvalidUpdateError as error:
            shown = {"key": restored(key), "version": version} if row is None else row
            letters.append(self._failures.report(shown, error))
            return []
        if corrections is None:
            self._view.tally.stale_rows += 1
        return corrections or []


class _SignAll(_Sign):
    """For a batch, where all the rows of a key are at hand."""

    def process(
        self, shard: shards.Shard, time: Timestamp = beam.DoFn.TimestampParam
    ) -> Iterator[Element]:
        letters: list[object] = []
        for rows in shards.by_key(shard):
            history = History()
            for read in sorted((read for _, read in rows), key=itemgetter(0)):
                self._add(history, rows[0][0], read, letters)
            yield from self._view.stamped(history.changes(), time.micros)
        yield from letters


class _SignEach(_Sign):
    """For a stream. Nothing waits: a row that was overtaken corrects what was output after it."""

    STEPS = userstate.ReadModifyWriteStateSpec("steps", beam.coders.FastPrimitivesCoder())
    FORGET = userstate.TimerSpec("forget", userstate.TimeDomain.WATERMARK)
    _STEPS_PARAM, _FORGET_PARAM = beam.DoFn.StateParam(STEPS), beam.DoFn.TimerParam(FORGET)

    def process(
        self,
        element: tuple[Element, Element],
        steps: ReadModifyWriteRuntimeState = _STEPS_PARAM,
        timer: BaseTimer = _FORGET_PARAM,
    ) -> Iterator[Element]:
        history = History(steps.read())
        timer_is_set = len(history.steps) > 1
        letters: list[object] = []
        if corrections := self._add(history, element[0], element[1], letters):
            if not timer_is_set:  # moving it each time would keep it from firing on a busy key
                _set(timer, history)
            steps.write(history.steps)
        yield from letters
        yield from self._view.stamped(corrections)

    @userstate.on_timer(FORGET)  # type: ignore[untyped-decorator]
    def forget(
        self,
        time: Timestamp = beam.DoFn.TimestampParam,
        steps: ReadModifyWriteRuntimeState = _STEPS_PARAM,
        timer: BaseTimer = _FORGET_PARAM,
    ) -> None:
        history = History(steps.read())
        history.forget(time.micros)
        steps.write(history.steps)
        _set(timer, history)


def _set(timer: BaseTimer, history: History) -> None:
    if len(history.steps) > 1:
        timer.set(timer_time(history.steps[-1][0]))
