"""RunningSketch: the sketch of everything so far, at each step of event time."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any, Unpack

import apache_beam as beam
from apache_beam.runners.direct import direct_runner
from apache_beam.transforms import window

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.linear import LinearSketch, from_bytes
from beam_sketches.transforms import windows
from beam_sketches.transforms.answers import InputOptions
from beam_sketches.transforms.coders import AnySketch
from beam_sketches.transforms.folding import templates
from beam_sketches.transforms.folding.adding import AddUp, List, Spread, Tuple
from beam_sketches.transforms.folding.finish import Finish, Query
from beam_sketches.transforms.running.grid import FoldIntervals, Grid
from beam_sketches.transforms.running.state import AddShard, TakeSnapshots, added_up
from beam_sketches.transforms.sketching import Folding


class _Running(Folding):
    def __init__(
        self,
        template: templates.Template,
        *,
        every: float | timedelta,
        idle_snapshots: int = 60,
        query: Query | None = None,
        **options: Unpack[InputOptions],
    ) -> None:
        super().__init__(template, **options)
        self._grid = Grid(every)
        self._idle_snapshots = parameters.integer("idle_snapshots", idle_snapshots, 0, 1 << 40)
        if query is not None and not callable(query):
            raise InvalidParameterError(f"query must be a function of a sketch, not {brief(query)}")
        self._query = query

    def display_data(self) -> dict[str, Any]:
        shown = {"every_seconds": self._grid.micros / 1e6, "idle_snapshots": self._idle_snapshots}
        return super().display_data() | shown

    def expand(self, pcoll: Any) -> Any:
        if windows.may_overlap(pcoll.windowing):
            raise InvalidParameterError(
                "RunningSketch would count an element once for each of its windows; "
                "apply it before WindowInto"
            )
        key_type = windows.key_type_of(pcoll) if self._keyed else int
        earliest = window.TimestampCombiner.OUTPUT_AT_EARLIEST
        events = pcoll | "Unwindow" >> beam.WindowInto(
            window.GlobalWindows(), timestamp_combiner=earliest
        )
        bad: list[Any] = []
        fold = self._fold_with(FoldIntervals, grid=self._grid)
        partials = self._step(events, "Fold", fold, Tuple[Tuple[key_type, int], LinearSketch], bad)

        take = self._from_batch if pcoll.is_bounded else self._from_stream
        snapshots = take(partials, key_type)
        snapshots.element_type = Tuple[key_type, List[LinearSketch]]

        finish = beam.ParDo(Finish(self._template, self._query, self._keyed, self._dead_letters))
        output_type = self._output_type(pcoll, Any if self._query else type(self._template))
        return self._result(self._step(snapshots, "Finish", finish, output_type, bad), bad)

    def _from_stream(self, partials: Any, key_type: Any) -> Any:
        by_key = Tuple[key_type, Tuple[int, LinearSketch]]
        if self._fanout == 1 or _is_direct(partials.pipeline.runner):
            partials |= "ByKey" >> beam.MapTuple(_by_key).with_output_types(by_key)
        else:
            by_shard = Tuple[Tuple[Tuple[key_type, int], int], LinearSketch]
            partials |= "Spread" >> beam.ParDo(Spread(self._fanout)).with_output_types(by_shard)
            partials |= "AddShards" >> beam.ParDo(AddShard(self._grid)).with_output_types(by_key)
        return partials | "Snapshots" >> beam.ParDo(TakeSnapshots(self._grid, self._idle_snapshots))

    def _from_batch(self, partials: Any, key_type: Any) -> Any:
        # In a batch all intervals wait at once, and each timer would read all that are left.
        stored = Tuple[key_type, Tuple[int, bytes]]
        return (
            partials
            | "AddUp" >> AddUp(self._fanout, folded=True)
            | "ByKey" >> beam.FlatMapTuple(_stored_by_key).with_output_types(stored)
            | "Group" >> beam.GroupByKey()
            | "Snapshots" >> beam.FlatMap(_replay, self._grid, self._idle_snapshots)
        )


class RunningSketch:
    """A snapshot of the sketch of all events so far, at each multiple of ``every`` in event time.

    The snapshot at T has the timestamp T and holds exactly the events before T, in whatever order
    they came. An event that comes after the watermark has passed it goes into the next snapshot.

    Snapshots pause after ``idle_snapshots`` intervals with no event, so that a job can drain, and
    resume with the next event. A batch ends with the snapshot that holds its last event. With
    ``query``, a function of a sketch, the output is its result, and a SketchError from it can be a
    dead letter. Other options are those of Sketch.
    """

    class Globally(_Running):
        """Outputs sketches. Each interval is first added up in 16 shards; see ``with_fanout``."""

        _keyed = False
        _fanout = 16

    class PerKey(_Running):
        """From ``(key, element)`` to ``(key, sketch)``. An idle, empty key keeps no state."""

        _keyed = True


def _is_direct(runner: Any) -> bool:
    """The direct runner lets the watermark overtake a timer, and has no use for shards anyway."""
    direct = direct_runner.BundleBasedDirectRunner, direct_runner.SwitchingDirectRunner
    return isinstance(getattr(runner, "_underlying_runner", runner), direct)


def _by_key(slot: Any, partial: Any) -> Any:
    key, interval = slot
    return key, (interval, partial)


def _stored_by_key(slot: Any, sketches: list[AnySketch]) -> list[Any]:
    return [_by_key(slot, sketch._to_transit()) for sketch in sketches]


def _replay(group: Any, grid: Grid, idle_snapshots: int) -> Iterator[Any]:
    key, parts = group[0], sorted(group[1])
    sketches: list[AnySketch] = []
    followers = [interval for interval, _ in parts[1:]] + [parts[-1][0] + 1]
    for (interval, data), following in zip(parts, followers, strict=True):
        sketches = added_up([*sketches, from_bytes(data)])
        for now in range(interval, min(following, interval + 1 + idle_snapshots)):
            yield window.TimestampedValue((key, added_up(sketches)), grid.end_of(now))
