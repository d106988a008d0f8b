"""RunningSketch: the sketch of everything so far, at each step of event time."""

import functools
from collections.abc import Callable
from datetime import timedelta
from typing import Any, Self, Unpack

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.typehints import List, Tuple

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.linear import LinearSketch
from beam_sketches.measures import templates
from beam_sketches.measures.answering import Query
from beam_sketches.transforms import checkpoints
from beam_sketches.transforms.folding.slots import Grid
from beam_sketches.transforms.hints import Element, Several
from beam_sketches.transforms.running import batch, stream
from beam_sketches.transforms.running.admission import Admission
from beam_sketches.transforms.running.initial import (
    Initial,
    InitialSketch,
    checked_initial,
    initial_of_sketch,
    initial_partials,
)
from beam_sketches.transforms.running.messages import Addressed
from beam_sketches.transforms.running.packing import Packer
from beam_sketches.transforms.running.routing import ToShards
from beam_sketches.transforms.running.schedule import Schedule
from beam_sketches.transforms.running.shard import ShardSettings
from beam_sketches.transforms.running.update_guard import runs_on_dataflow
from beam_sketches.transforms.sketching import Folding, FoldOptions


class Running(Folding):
    """A transform with an output for each snapshot."""

    _shards = 1

    def __init__(
        self,
        template: templates.Template,
        *,
        every: float | timedelta,
        idle_snapshots: int = 60,
        query: Query | None = None,
        initial: Initial | None = None,
        **options: Unpack[FoldOptions],
    ) -> None:
        super().__init__(template, **options)
        self._schedule = Schedule(every, idle_snapshots)
        if query is not None and not callable(query):
            raise InvalidParameterError(f"query must be a function of a sketch, not {brief(query)}")
        self._query, self._initial = query, checked_initial(initial)

    def display_data(self) -> dict[str, object]:
        return super().display_data() | {
            "every_seconds": self._schedule.every / 1e6,
            "idle_snapshots": self._schedule.idle_snapshots,
            "shards": self._shards,
        }

    def expand(self, pcoll: PCollection) -> Several:
        checkpoints.warn_if_unsafe(pcoll)
        template, schedule, shards = self._template, self._schedule, self._shards
        key_type = self._key_type(pcoll)
        keys, packer, initial = self._keys(pcoll), Packer(template), None
        if self._initial is not None:
            initial = initial_partials(
                pcoll.pipeline, self._initial, packer, keys, self._initial_reader()
            )
        bad: list[PCollection] = []
        if pcoll.is_bounded:
            partials = self._folded(pcoll, bad, batch.ToSlots(keys, schedule), batch.Slotted)
            snapshots = batch.snapshots(partials, initial, packer, schedule, self._fanout)
        else:
            route = ToShards(keys, packer, schedule, shards, announce=initial is not None)
            # Only Dataflow has a wrong job's messages to set aside, and Flink must get no new step.
            sets_aside = self._dead_letters and runs_on_dataflow(pcoll.pipeline)
            settings = ShardSettings(
                packer=packer,
                schedule=schedule,
                shards=shards,
                admission=Admission(packer, shards, keys, self._keyed, sets_aside),
                has_initial=initial is not None,
                timers_in_rounds=stream.fires_timers_in_rounds(pcoll.pipeline),
            )
            messages = self._folded(pcoll, bad, route, Addressed)
            snapshots = stream.snapshots(messages, initial, settings, self._fanout)
            if sets_aside:
                bad.append(stream.dead_letters_beside(snapshots))
        term_type = Any if isinstance(template, tuple) else LinearSketch
        snapshots.element_type = Tuple[bytes, List[term_type]]
        snapshots |= "Keys" >> beam.MapTuple(lambda key, total: (keys.from_bytes(key), total))
        snapshots.element_type = Tuple[key_type, List[term_type]]

        return self._answer(snapshots, key_type, bad)

    def _initial_reader(self) -> Callable[[Element], InitialSketch]:
        return functools.partial(initial_of_sketch, self._keyed, self._format.group_by)

    def _folded(
        self,
        pcoll: PCollection,
        bad: list[PCollection],
        route: batch.ToSlots | ToShards,
        hint: object,
    ) -> PCollection:
        """The fold comes first, since WindowInto would cost more for each event than it does."""
        slots, output_type = Grid(self._schedule.every), beam.typehints.typehints.normalize(hint)
        folded = self._fold_into(pcoll, bad, slots=slots, route=route, output_type=output_type)
        bad[:] = [letters | "UnwindowBad" >> stream.unwindow() for letters in bad]
        return folded | "Unwindow" >> stream.unwindow()


class RunningSketch:
    """A snapshot of the sketch of all events so far, at each multiple of ``every`` in event time.

    The snapshot at T has the timestamp T and holds exactly the events before T, in whatever order
    they came. An event that comes after the watermark has passed it goes into the first snapshot
    after the watermark. A key has at most one snapshot for each time.

    A key's snapshots pause after ``idle_snapshots`` intervals with no event, and resume with the
    next. A batch ends with the snapshot that holds the key's last event. A drain dates no snapshot
    into the future: events whose snapshot is yet to come go into one that is dated at the drain.

    ``initial`` holds sketches, or ``(key, sketch)``, that are added to the first snapshot. If they
    have timestamps, that comes after the latest. With ``query``, a function of a sketch, the output
    is its result, and a SketchError from it can be a dead letter. Other options are as in Sketch.
    """

    class Globally(Running):
        """Outputs sketches. Partials are first added up in 16 places; see ``with_fanout``."""

        _keyed = False
        _fanout = 16

    class PerKey(Running):
        """From ``(key, element)`` to ``(key, sketch)``. An idle, empty key keeps no state."""

        _keyed = True
        _shards = 16

        def with_shards(self, shards: int) -> Self:
            """Keep a stream's keys in this many shards, not 16. An update cannot change it."""
            return self._with(_shards=parameters.integer("shards", shards, 1, 1 << 16))
