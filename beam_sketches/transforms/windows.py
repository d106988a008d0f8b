"""What the transforms need to know of, and do to, a collection's windowing."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger, window
from apache_beam.transforms.core import Windowing


class WithWindowing(beam.ParDo):
    """Change the trigger or the accumulation mode, and leave every element in its windows.

    WindowInto would assign windows again, which moves sessions and multiplies sliding windows.
    """

    def __init__(self, windowing: Any) -> None:
        super().__init__(_Pass())
        self._windowing = windowing

    def get_windowing(self, inputs: Any) -> Any:
        return self._windowing

    def expand(self, pcoll: Any) -> Any:
        self.with_output_types(pcoll.element_type or Any)
        return super().expand(pcoll)


class _Pass(beam.DoFn):
    def process(self, element: Any) -> Iterator[Any]:
        yield element


def with_mode(windowing: Any, accumulation_mode: Any) -> Any:
    return Windowing(
        windowing.windowfn,
        windowing.triggerfn,
        accumulation_mode,
        windowing.timestamp_combiner,
        windowing.allowed_lateness,
    )


def may_overlap(windowing: Any) -> bool:
    """Whether one element can be in several windows."""
    single = window.GlobalWindows, window.FixedWindows, window.Sessions
    return type(windowing.windowfn) not in single


def counts_elements(fires: Any) -> bool:
    """Whether a trigger waits for more than one element, so that folding would delay it."""
    if isinstance(fires, trigger.AfterCount):
        return bool(fires.count > 1)
    parts = [getattr(fires, name, None) for name in ("underlying", "early", "late")]
    return any(map(counts_elements, filter(None, [*parts, *getattr(fires, "triggers", ())])))


def key_type_of(pcoll: Any) -> Any:
    """The type hint of the keys, which picks their coder."""
    hint = beam.typehints.typehints.coerce_to_kv_type(pcoll.element_type or Any, "the input")
    return hint.tuple_types[0]
