"""Shuffle partial sketches, and add them up for each key and window."""

import random
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.trigger import AccumulationMode

from beam_sketches.core.linear import LinearSketch
from beam_sketches.transforms.combine_fns import CollectFn
from beam_sketches.transforms.windows import WithWindowing, key_type_of, with_mode

Tuple, List = beam.typehints.Tuple, beam.typehints.List


class AddUp(beam.PTransform):
    """From ``(key, sketch)`` to ``(key, sketches)``, where the list is that of CollectFn.

    Beam's own fan-out assigns windows again and forgets the allowed lateness, so it is not used.
    """

    def __init__(self, fanout: int, *, folded: bool) -> None:
        super().__init__()
        self._fanout, self._folded = fanout, folded

    def expand(self, partials: Any) -> Any:
        key_type, windowing = key_type_of(partials), partials.windowing
        # Shards would close a session that a neighbouring shard is still extending.
        if self._fanout > 1 and not windowing.windowfn.is_merging():
            spread = beam.ParDo(Spread(self._fanout))
            shards = (
                partials
                | "Spread" >> spread.with_output_types(Tuple[Tuple[key_type, int], LinearSketch])
                | "Discard" >> WithWindowing(with_mode(windowing, AccumulationMode.DISCARDING))
            )
            sums = self._group(shards, "Shards", Tuple[key_type, int])
            partials = (
                sums
                | "Gather" >> beam.FlatMap(_gather).with_output_types(Tuple[key_type, LinearSketch])
                | "Restore" >> WithWindowing(with_mode(sums.windowing, windowing.accumulation_mode))
            )
        return self._group(partials, "Keys", key_type)

    def _group(self, partials: Any, label: str, key_type: Any) -> Any:
        if self._folded and partials.is_bounded:
            # A lifted combine would keep all that a long bundle flushed, whatever the budget.
            grouped = partials | f"Group{label}" >> beam.GroupByKey()
            sums = grouped | f"Add{label}" >> beam.MapTuple(_collect)
        else:
            sums = partials | f"Combine{label}" >> beam.CombinePerKey(CollectFn())
        sums.element_type = Tuple[key_type, List[LinearSketch]]
        return sums


class Spread(beam.DoFn):
    """Add a shard to the key: the same one for a whole bundle."""

    def __init__(self, shards: int) -> None:
        self._shards = shards

    def start_bundle(self) -> None:
        self._shard = random.SystemRandom().randrange(self._shards)  # forks share random's state

    def process(self, element: Any) -> Iterator[Any]:
        yield (element[0], self._shard), element[1]


def _collect(key: Any, sketches: Any) -> Any:
    return key, CollectFn().add_inputs([], sketches)


def _gather(element: Any) -> Iterator[Any]:
    (key, _), sketches = element
    return ((key, sketch) for sketch in sketches)
