"""What the transforms need to know of, and do to, a collection's windowing."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import timedelta
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.pvalue import PCollection, TaggedOutput
from apache_beam.transforms import trigger, window
from apache_beam.transforms.core import Windowing
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.transforms.hints import Element

Output: TypeAlias = WindowedValue | TaggedOutput
Window: TypeAlias = window.WindowFn | beam.WindowInto | Mapping[str, object] | float | timedelta

_BY_TIME = {
    "fixed": window.FixedWindows,
    "sliding": window.SlidingWindows,
    "sessions": window.Sessions,
    "global": window.GlobalWindows,
}
_UNITS = {"ms": 0.001, "": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}


class WithWindowing(beam.ParDo):
    """Change the trigger or the accumulation mode, and leave every element in its windows.

    WindowInto would assign windows again, which moves sessions and multiplies sliding windows.
    """

    def __init__(self, windowing: Windowing) -> None:
        super().__init__(_Pass())
        self._windowing = windowing

    def get_windowing(self, inputs: object) -> Windowing:
        return self._windowing

    def expand(self, pcoll: PCollection) -> PCollection:
        self.with_output_types(pcoll.element_type or Any)
        return super().expand(pcoll)


class _Pass(beam.DoFn):
    def process(self, element: Element) -> Iterator[Element]:
        yield element


class _Unrepeated(tuple[window.BoundedWindow, ...]):
    def __imul__(self, count: object) -> tuple[window.BoundedWindow, ...]:
        return tuple(self)


def as_they_are(outputs: Iterable[Output], current: WindowedValue) -> Iterator[Output]:
    """For outputs of ``process`` that have their own windows.

    Beam multiplies their windows by the number that the current element is in.
    """
    for output in outputs:
        if len(current.windows) != 1:
            placed = output.value if isinstance(output, TaggedOutput) else output
            placed.windows = _Unrepeated(placed.windows)
        yield output


def checked_windowing(given: Window) -> Windowing:
    """The windowing that ``window=`` asks for."""
    if isinstance(given, Mapping):
        given = _from_config(given)
    elif isinstance(given, timedelta | int | float) and not isinstance(given, bool):
        seconds = given.total_seconds() if isinstance(given, timedelta) else given
        given = window.FixedWindows(seconds) if 1e-6 <= seconds < 1e12 else given
    windowing = given.windowing if isinstance(given, beam.WindowInto) else None
    if type(windowing.windowfn if windowing else given) not in _BY_TIME.values():
        raise InvalidParameterError(
            "window must be a positive number of seconds, a timedelta, FixedWindows, "
            "SlidingWindows, Sessions, or a WindowInto of one of "
            f"these, not {brief(given)}; for other windows, apply WindowInto before the transform"
        )
    return windowing or Windowing(given)


def _from_config(config: Mapping[str, object]) -> window.WindowFn:
    """As Beam YAML writes windows."""
    try:
        arguments = {name: _seconds(x) for name, x in config.items() if name != "type"}
        if "gap" in arguments:
            arguments["gap_size"] = arguments.pop("gap")
        return _BY_TIME[str(config["type"])](**arguments)
    except (KeyError, TypeError, ValueError) as error:
        raise InvalidParameterError(
            "window must be like {type: fixed, size: 60s}, {type: sliding, size: 5m, period: 1m} "
            f"or {{type: sessions, gap: 1h}}, not {brief(config)}"
        ) from error


def _seconds(duration: object) -> float:
    number = str(duration).rstrip("mshd")
    return float(number) * _UNITS[str(duration)[len(number) :]]


def assigning(windowing: Windowing) -> beam.WindowInto:
    return beam.WindowInto(windowing, allowed_lateness=windowing.allowed_lateness)


def flattened(parts: Sequence[PCollection], label: str) -> PCollection:
    """All with the type of the first, and so its coder: Flink passes bytes on as they are."""
    for part in parts[1:]:
        part.element_type = parts[0].element_type
    whole = tuple(parts) | label >> beam.Flatten()
    whole.element_type = parts[0].element_type
    # A step that groups gives its input another coder, so the Flatten's output must not be that.
    return whole | f"After{label}" >> WithWindowing(whole.windowing)


def with_mode(windowing: Windowing, accumulation_mode: int) -> Windowing:
    return Windowing(
        windowing.windowfn,
        windowing.triggerfn,
        accumulation_mode,
        windowing.timestamp_combiner,
        windowing.allowed_lateness,
    )


def may_overlap(windowing: Windowing) -> bool:
    """Whether one element can be in several windows."""
    single = window.GlobalWindows, window.FixedWindows, window.Sessions
    return type(windowing.windowfn) not in single


def counts_elements(fires: trigger.TriggerFn) -> bool:
    """Whether a trigger waits for more than one element, so that folding would delay it."""
    if isinstance(fires, trigger.AfterCount):
        return bool(fires.count > 1)
    parts = [getattr(fires, name, None) for name in ("underlying", "early", "late")]
    return any(map(counts_elements, filter(None, [*parts, *getattr(fires, "triggers", ())])))


def key_type_of(pcoll: PCollection) -> object:
    """The type hint of the keys, which picks their coder."""
    hint = beam.typehints.typehints.coerce_to_kv_type(pcoll.element_type or Any, "the input")
    return hint.tuple_types[0]
