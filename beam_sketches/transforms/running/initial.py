"""``initial=``: the sketches that a job starts from."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms import window
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.core import totals
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.errors import IncompatibleSketchError, InvalidParameterError, brief
from beam_sketches.core.fields import Field
from beam_sketches.core.group_keys import GLOBAL_KEY
from beam_sketches.transforms import windows
from beam_sketches.transforms.folding.elements import pair, require_sketch
from beam_sketches.transforms.hints import Element
from beam_sketches.transforms.key_hints import HintedKeys
from beam_sketches.transforms.running.packing import Packer
from beam_sketches.transforms.running.schedule import is_dated

Initial: TypeAlias = PCollection | beam.PTransform | list[Any] | Mapping[Any, AnySketch]
"""A collection, a transform that reads one, or the elements themselves."""


class InitialSketch(NamedTuple):
    """One element of ``initial``."""

    key: object
    term: totals.Term
    template: totals.Templates
    """The one that it was built with, which may not be the job's."""


class InitialPartials(NamedTuple):
    partials: PCollection
    """``(key, partial)``, both as bytes."""

    latest: PCollection
    """A few of their timestamps, the latest among them; or nothing if none is dated."""


def checked_initial(initial: Initial | None) -> Initial | None:
    if initial is None or isinstance(initial, PCollection | beam.PTransform | list):
        return initial
    if isinstance(initial, Mapping):
        return list(initial.items())
    raise InvalidParameterError(
        "initial must be a PCollection or a list, of sketches or for PerKey of (key, sketch), "
        f"not {brief(initial)}"
    )


def initial_partials(
    pipeline: beam.Pipeline,
    initial: Initial,
    packer: Packer,
    keys: HintedKeys,
    read: Callable[[Element], InitialSketch],
) -> InitialPartials:
    source: PCollection | beam.PTransform = initial
    if isinstance(initial, list):
        source = beam.Create(initial, reshuffle=False).with_output_types(Any)
    sketches = source if isinstance(source, PCollection) else pipeline | "Initial" >> source
    if not sketches.is_bounded:
        raise InvalidParameterError("initial must be bounded: the first snapshot waits for it all")
    if windows.may_overlap(sketches.windowing):
        raise InvalidParameterError("initial has windows that overlap, so it would count twice")
    sketches |= "UnwindowInitial" >> beam.WindowInto(window.GlobalWindows())
    pack = beam.FlatMap(lambda x: _packed(read(x), packer, keys)).with_output_types(
        tuple[bytes, bytes]
    )
    return InitialPartials(
        sketches | "PackInitial" >> pack,
        sketches
        | "DateInitial" >> beam.FlatMap(_date).with_output_types(int)
        | "LatestInitial" >> beam.ParDo(Extreme(max)).with_output_types(int),
    )


def initial_of_sketch(keyed: bool, group_by: Field | None, element: Element) -> InitialSketch:
    key, sketch = pair(element, "(key, sketch) in initial=") if keyed else (GLOBAL_KEY, element)
    if isinstance(group_by, list | tuple) and len(group_by) == 1 and not isinstance(key, tuple):
        key = (key,)  # as the events have it; a store gives the key of one field as its value
    return InitialSketch(key, sketch, require_sketch(sketch).empty_like())


def _packed(sketch: InitialSketch, packer: Packer, keys: HintedKeys) -> list[tuple[bytes, bytes]]:
    """A bad element is never a dead letter, because every later snapshot would be wrong."""
    if problem := totals.obstacle(sketch.template, packer.template):
        raise IncompatibleSketchError(
            f"initial= holds {totals.described(sketch.template)}, which does not convert to the "
            f"template: {problem}"
        )
    partials = totals.converted(sketch.term, sketch.template, packer.template)
    return [(keys.to_bytes(sketch.key), partial) for partial in partials]


def _date(element: Element, time: Timestamp = beam.DoFn.TimestampParam) -> Iterator[int]:
    if is_dated(time.micros):
        yield time.micros


class Extreme(beam.DoFn):
    """The least or the greatest time of each bundle. A few need no shuffle to find the best."""

    def __init__(self, choose: Callable[[int, int], int]) -> None:
        self._choose = choose

    def start_bundle(self) -> None:
        self._best: int | None = None

    def process(self, time: int) -> None:
        self._best = time if self._best is None else self._choose(self._best, time)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        if self._best is not None:
            yield window.GlobalWindows.windowed_value(self._best)
