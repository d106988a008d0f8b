"""A stream with a state for each row. Its step names, state ids and keys are those released."""

from collections.abc import Iterable
from typing import Any, ClassVar

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.userstate import BaseTimer, ReadModifyWriteRuntimeState
from apache_beam.typehints import Tuple
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.group_keys import primary_key
from beam_sketches.transforms.change_streams import clocks, older_state
from beam_sketches.transforms.change_streams.changes import Fields, as_change
from beam_sketches.transforms.change_streams.history import History
from beam_sketches.transforms.change_streams.routing import Identity, key_bytes, newer_release
from beam_sketches.transforms.change_streams.signing import Signing
from beam_sketches.transforms.hints import Element

_VERSION = 2
"""A state is ``(version, the fields of each change, the watermark, the timer's alarm)``."""

_CODER, _WATERMARK = beam.coders.FastPrimitivesCoder(), userstate.TimeDomain.WATERMARK


class SignRow(Signing):
    INPUT_TYPE: ClassVar[object]
    LABELS: ClassVar[tuple[str, str]]
    """Beam puts a DoFn's label into its step's name. These are of the reading step and this one."""

    def default_label(self) -> str:
        return self.LABELS[1]

    @staticmethod
    def state_key(key: Identity, change: Fields) -> object:
        raise NotImplementedError

    def _add(
        self, fields: Fields, state: ReadModifyWriteRuntimeState, timer: BaseTimer
    ) -> Iterable[object]:
        history, alarm = self._open(state)
        held = list(history.changes)
        moves = history.add([older_state.in_flight(fields)])
        outputs = self._outputs(moves, history.failures)
        standing = clocks.advance(timer, alarm, history.due())
        if standing != alarm or history.changes != held:
            _write(state, history, standing)
        return outputs

    def _settle(
        self, now: int, state: ReadModifyWriteRuntimeState, timer: BaseTimer
    ) -> Iterable[object]:
        history, _ = self._open(state)
        if not history.changes:  # the runner has fired it twice
            return []
        latest = max(change.time for change in history.changes)
        moves = history.settle(now, clocks.expiry_limit(now, latest))
        outputs = self._outputs(moves, history.failures)
        _write(state, history, clocks.set_again(timer, now, history.due()))
        return outputs

    def _open(self, state: ReadModifyWriteRuntimeState) -> tuple[History, int]:
        stored = state.read()
        if not stored:
            return History(self._rules), clocks.NEVER
        if isinstance(stored, list):
            return History(self._rules, *older_state.of_upserts(stored)), clocks.NEVER
        if stored[0] == 1:
            return History(self._rules, *older_state.of_debezium(stored)), clocks.NEVER
        if stored[0] != _VERSION:
            raise newer_release("the state of a row", stored[0])
        _, changes, passed, alarm = stored
        history = History(
            self._rules, list(map(as_change, changes)), _time(passed, clocks.BEGINNING)
        )
        return history, _time(alarm, clocks.NEVER)


def _time(stored: int | None, default: int) -> int:
    return default if stored is None else stored


def _write(state: ReadModifyWriteRuntimeState, history: History, alarm: int) -> None:
    if not history.changes:
        state.clear()
        return
    times = (None if x in (clocks.BEGINNING, clocks.NEVER) else x for x in (history.passed, alarm))
    state.write((_VERSION, list(map(tuple, history.changes)), *times))


class SignDebeziumRow(SignRow):
    INPUT_TYPE = Tuple[bytes, Any]
    LABELS = "ReadStream", "SignStream"
    STATE = userstate.ReadModifyWriteStateSpec("row", _CODER)
    TIMER = userstate.TimerSpec("settle", _WATERMARK)
    _STATE_PARAM, _TIMER_PARAM = beam.DoFn.StateParam(STATE), beam.DoFn.TimerParam(TIMER)

    @staticmethod
    def state_key(key: Identity, change: Fields) -> object:
        return key if isinstance(key, bytes) else key_bytes(key)

    def process(
        self,
        element: tuple[bytes, Element],
        state: ReadModifyWriteRuntimeState = _STATE_PARAM,
        timer: BaseTimer = _TIMER_PARAM,
    ) -> Iterable[Element]:
        return self._add(element[1], state, timer)

    @userstate.on_timer(TIMER)  # type: ignore[untyped-decorator]
    def settle(
        self,
        time: Timestamp = beam.DoFn.TimestampParam,
        state: ReadModifyWriteRuntimeState = _STATE_PARAM,
        timer: BaseTimer = _TIMER_PARAM,
    ) -> Iterable[object]:
        return self._settle(time.micros, state, timer)


class SignUpsertedRow(SignRow):
    # Where a stateful step's input and output start with equal hints, Beam demands a deterministic
    # coder for the output's values too. ``object`` has the coder of ``Any``, yet differs from it.
    INPUT_TYPE = Tuple[object, Any]
    LABELS = "_ReadEach", "_SignEach"
    STATE = userstate.ReadModifyWriteStateSpec("steps", _CODER)
    TIMER = userstate.TimerSpec("forget", _WATERMARK)
    _STATE_PARAM, _TIMER_PARAM = beam.DoFn.StateParam(STATE), beam.DoFn.TimerParam(TIMER)

    @staticmethod
    def state_key(key: Identity, change: Fields) -> object:
        if isinstance(key, str):
            key.encode()  # raises here, where there are dead letters, what the shuffle would
        return primary_key(as_change(change).key)

    def process(
        self,
        element: tuple[Element, Element],
        state: ReadModifyWriteRuntimeState = _STATE_PARAM,
        timer: BaseTimer = _TIMER_PARAM,
    ) -> Iterable[Element]:
        return self._add(element[1], state, timer)

    @userstate.on_timer(TIMER)  # type: ignore[untyped-decorator]
    def settle(
        self,
        time: Timestamp = beam.DoFn.TimestampParam,
        state: ReadModifyWriteRuntimeState = _STATE_PARAM,
        timer: BaseTimer = _TIMER_PARAM,
    ) -> Iterable[object]:
        return self._settle(time.micros, state, timer)
