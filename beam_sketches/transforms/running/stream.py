"""The steps of a stream, from the fold's messages to the snapshots.

Flink stores a timer with its step's number in the graph. So a release may neither add a step to a
stream's graph there nor remove one, even a step that has no state.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms import window

from beam_sketches.core.totals import Templates
from beam_sketches.transforms.failures import BAD
from beam_sketches.transforms.folding.blocks import shard_of
from beam_sketches.transforms.running.initial import InitialPartials
from beam_sketches.transforms.running.messages import Addressed, Message, MessageType
from beam_sketches.transforms.running.packing import Packer
from beam_sketches.transforms.running.routing import FanOut, Precombine
from beam_sketches.transforms.running.schedule import BEGINNING
from beam_sketches.transforms.running.shard import ShardSettings, TakeSnapshots
from beam_sketches.transforms.running.update_guard import refuse_updates_that_change

_FIRE_IN_ROUNDS = "BundleBasedDirectRunner", "FlinkRunner", "FnApiRunner", "PortableRunner"
"""PortableRunner is how a job reaches a Flink job server that is already running."""


def fires_timers_in_rounds(pipeline: beam.Pipeline) -> bool:
    """Whether the runner is one that was tested to. Dataflow promises nothing of the kind.

    A shard cannot find this out for itself: until the next bundle comes, a few of a drain's timers
    look just like all the timers that a finite watermark has made due.
    """
    runner = getattr(pipeline.runner, "_underlying_runner", pipeline.runner)
    return type(runner).__name__ in _FIRE_IN_ROUNDS


def unwindow() -> beam.PTransform:
    earliest = window.TimestampCombiner.OUTPUT_AT_EARLIEST
    return beam.WindowInto(window.GlobalWindows(), timestamp_combiner=earliest)


def snapshots(
    messages: PCollection, initial: InitialPartials | None, settings: ShardSettings, fanout: int
) -> PCollection:
    packer, shards = settings.packer, settings.shards
    refuse_updates_that_change(messages.pipeline, _fixed_settings(packer.template, shards))
    if fanout > 1:
        messages |= "ToLanes" >> beam.ParDo(FanOut(fanout))
        messages |= "AddLanes" >> beam.ParDo(Precombine(packer, settings.schedule))
    opening = (
        messages.pipeline
        | "Begin" >> beam.Impulse()
        | "Open" >> beam.FlatMap(lambda _: openings(BEGINNING, shards)).with_output_types(Addressed)
    )
    if initial is not None:
        dated = beam.FlatMap(openings, shards).with_output_types(Addressed)
        addressed = beam.Map(_address, packer, shards).with_output_types(Addressed)
        # The opening has the earliest timestamp that there is. Grouped with it, the initial
        # sketches hold the watermark back until all have come, whatever their own timestamps.
        opening = (
            (
                opening,
                initial.latest | "OpenAfter" >> dated,
                initial.partials | "Address" >> addressed,
            )
            | "WithInitial" >> beam.Flatten()
            | "HoldWatermark" >> unwindow()
            | "GroupInitial" >> beam.GroupByKey()
            | "Release" >> beam.FlatMapTuple(_each).with_output_types(Addressed)
        )
    opening |= "UnwindowOpening" >> unwindow()  # Flatten wants one windowing
    # Dataflow finds a step's state by its name, and Flink by the name of the step before. So these
    # two must stay. They are not those of version 0.1.0, whose state must be refused, not ignored.
    return (
        (messages, opening)
        | "WithOpening" >> beam.Flatten()
        | "Shards" >> beam.ParDo(TakeSnapshots(settings))
    )


def dead_letters_beside(snapshots: PCollection) -> PCollection:
    """Give the stateful step a second output.

    ``with_outputs`` would put the step inside a composite, which changes its name. A job could then
    not gain dead letters in an update, and one that has them would not find its state.
    """
    step = snapshots.producer
    letters = PCollection(snapshots.pipeline, tag=BAD, element_type=Any, is_bounded=False)
    letters.producer = step
    step.transform.output_tags.add(BAD)
    step.add_output(letters, BAD)
    return letters


def openings(latest: int, shards: int) -> list[Addressed]:
    message = Message(MessageType.OPENING, shards, latest=latest).to_bytes()
    return [(shard, message) for shard in range(shards)]


def _fixed_settings(template: Templates, shards: int) -> str:
    """What no update can change. A template's sizes are not among them, as some sizes convert."""
    sketches = [
        f"{type(x).__name__}(seed={x.parameters.get('seed', 0)})"
        for x in (template if isinstance(template, tuple) else [template])
    ]
    return ", ".join([f"shards={shards}", *sketches])


def _address(initial: tuple[bytes, bytes], packer: Packer, shards: int) -> Addressed:
    key, partial = initial
    [block] = packer.write([(key, 0, partial)])
    return shard_of(key, shards), Message(MessageType.INITIAL, shards, block=block).to_bytes()


def _each(shard: int, messages: Iterable[bytes]) -> Iterator[Addressed]:
    return ((shard, message) for message in messages)
