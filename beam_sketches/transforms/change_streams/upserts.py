"""FromUpserts: rows that replace earlier rows with the same primary key, as signed updates."""

from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows, TimestampCombiner, TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.codecs.codec import is_missing
from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, brief
from beam_sketches.transforms.change_streams.history import Change, History
from beam_sketches.transforms.change_streams.updates import Tuple, View, described
from beam_sketches.transforms.failures import Failures, Fallible, counter
from beam_sketches.transforms.folding.elements import Field, checked_field, field_of
from beam_sketches.transforms.windows import WithWindowing


class FromUpserts(Fallible):
    """From rows that replace the last one with their ``key`` to ``(row, +1 or -1)``.

    ``version`` orders the rows of a key; by default their timestamps do. A row for which
    ``deleted`` is true removes its key. Each is a field name, several names or a function.
    ``value``, ``where`` and ``group_by`` are as for FromDebezium.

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
        where: Callable[[Any], Any] | None = None,
        group_by: Field | None = None,
    ) -> None:
        super().__init__()
        if key is None:
            raise InvalidParameterError("key must be the primary key's field name or a function")
        fields = {"key": key, "version": version, "deleted": deleted}
        self._fields = {role: checked_field(role, field) for role, field in fields.items()}
        self._view = View(value, where, group_by)

    def display_data(self) -> dict[str, Any]:
        shown = described(**self._fields) | self._view.display_data()
        return {**shown, "dead_letters": self._dead_letters}

    def expand(self, pcoll: Any) -> Any:
        if not isinstance(pcoll.windowing.windowfn, GlobalWindows):
            raise InvalidParameterError(
                "FromUpserts would forget each row at the end of its window; apply it before "
                "WindowInto"
            )
        bad: list[Any] = []
        view, failures = self._view, Failures(self._dead_letters)
        read = beam.ParDo(_Read(view, failures, **self._fields))
        rows = self._step(pcoll, "Read", read, Tuple[Any, Any], bad)
        if pcoll.is_bounded and pcoll.windowing.is_default():
            rows, sign = _by_key(rows), beam.ParDo(_SignAll(view, failures))
        else:
            sign = beam.ParDo(_SignEach(view, failures))
        return self._result(self._step(rows, "Sign", sign, view.output_type, bad), bad)


def _by_key(rows: Any) -> Any:
    """A group has its earliest row's timestamp, or its updates would be behind the watermark."""
    earliest = Windowing(GlobalWindows(), timestamp_combiner=TimestampCombiner.OUTPUT_AT_EARLIEST)
    groups = rows | "Earliest" >> WithWindowing(earliest) | "ByKey" >> beam.GroupByKey()
    return groups | "Restore" >> WithWindowing(rows.windowing)


class _Read(beam.DoFn):
    """Outputs ``(key, (time, version, entry, what to show if it fails))``."""

    def __init__(
        self, view: View, failures: Failures, *, key: Any, version: Any, deleted: Any
    ) -> None:
        self._view, self._failures = view, failures
        self._key, self._version, self._deleted = key, version, deleted
        self._changes = counter("changes")

    def process(self, row: Any, time: Any = beam.DoFn.TimestampParam) -> Any:
        try:
            key = _required("key", row, self._key)
            hash(key)  # a list or a dict would fail in the shuffle, which has no dead letters
            unversioned = self._version is None
            version = time.micros if unversioned else _required("version", row, self._version)
            entry = None if self._is_deleted(row) else self._view.entry(row)
        except Exception as error:  # the user's functions can raise anything
            return [self._failures.report(row, error)]
        self._changes.inc()
        return [(key, (time.micros, version, entry, row if self._failures.dead_letters else None))]

    def _is_deleted(self, row: Any) -> bool:
        flag = None if self._deleted is None else field_of(row, self._deleted)
        if flag not in (None, False, True):  # the string "false" is true
            raise InvalidUpdateError(
                f"deleted must be true, false or null, not {brief(flag)}; give a function instead"
            )
        return bool(flag)


def _required(role: str, row: Any, field: Field) -> Any:
    found = field_of(row, field)
    if any(map(is_missing, found if isinstance(found, tuple) else [found])):
        raise InvalidUpdateError(f"the {role} is missing ({brief(found)}); every row needs one")
    return found


class _Sign(beam.DoFn):
    def __init__(self, view: View, failures: Failures) -> None:
        self._view, self._failures = view, failures
        self._stale = counter("stale_rows")

    def _add(self, history: History, key: Any, read: Any, letters: list[Any]) -> list[Change]:
        time, version, entry, row = read
        try:
            corrections = history.add(time, version, entry)
        except InvalidUpdateError as error:
            shown = {"key": key, "version": version} if row is None else row
            letters.append(self._failures.report(shown, error))
            return []
        if corrections is None:
            self._stale.inc()
        return corrections or []

    def _updates(self, changes: Iterable[Change]) -> Iterator[Any]:
        for time, old, new in changes:
            for update in self._view.updates(old, new):
                yield TimestampedValue(update, Timestamp(micros=time))


class _SignAll(_Sign):
    """For a batch, where all the rows of a key are at hand."""

    def process(self, element: Any) -> Iterator[Any]:
        key, rows = element
        history = History()
        letters: list[Any] = []
        for read in sorted(rows, key=itemgetter(0)):
            self._add(history, key, read, letters)
        yield from letters
        yield from self._updates(history.changes())


class _SignEach(_Sign):
    """For a stream. Nothing waits: a row that was overtaken corrects what was output after it."""

    STEPS = userstate.ReadModifyWriteStateSpec("steps", beam.coders.FastPrimitivesCoder())
    FORGET = userstate.TimerSpec("forget", userstate.TimeDomain.WATERMARK)
    _STEPS_PARAM, _FORGET_PARAM = beam.DoFn.StateParam(STEPS), beam.DoFn.TimerParam(FORGET)

    def process(
        self, element: Any, steps: Any = _STEPS_PARAM, timer: Any = _FORGET_PARAM
    ) -> Iterator[Any]:
        history = History(steps.read())
        timer_is_set = len(history.steps) > 1
        letters: list[Any] = []
        if corrections := self._add(history, element[0], element[1], letters):
            if not timer_is_set:  # moving it each time would keep it from firing on a busy key
                _set(timer, history)
            steps.write(history.steps)
        yield from letters
        yield from self._updates(corrections)

    @userstate.on_timer(FORGET)  # type: ignore[untyped-decorator]
    def forget(
        self,
        time: Any = beam.DoFn.TimestampParam,
        steps: Any = _STEPS_PARAM,
        timer: Any = _FORGET_PARAM,
    ) -> None:
        history = History(steps.read())
        history.forget(time.micros)
        steps.write(history.steps)
        _set(timer, history)


def _set(timer: Any, history: History) -> None:
    if len(history.steps) > 1:
        # Runners keep timers in milliseconds; one that fired early would forget nothing.
        timer.set(Timestamp(micros=-(-history.steps[-1][0] // 1000) * 1000))
