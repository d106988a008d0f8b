"""The steps of a stream, from the fold's parcels to the snapshots. All runners get the same."""

from collections.abc import Iterable, Iterator

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms import window

from beam_sketches.transforms.folding.blocks import shard_of
from beam_sketches.transforms.running.initial import Seeds
from beam_sketches.transforms.running.parcels import Kind, Packer, Parcel
from beam_sketches.transforms.running.routing import AddLanes, Addressed, ToLanes
from beam_sketches.transforms.running.schedule import BEGINNING, Schedule
from beam_sketches.transforms.running.shard import TakeSnapshots


def unwindow() -> beam.PTransform:
    earliest = window.TimestampCombiner.OUTPUT_AT_EARLIEST
    return beam.WindowInto(window.GlobalWindows(), timestamp_combiner=earliest)


def snapshots(
    parcels: PCollection,
    seeds: Seeds | None,
    packer: Packer,
    schedule: Schedule,
    shards: int,
    lanes: int,
) -> PCollection:
    if lanes > 1:
        parcels |= "ToLanes" >> beam.ParDo(ToLanes(lanes))
        parcels |= "AddLanes" >> beam.ParDo(AddLanes(packer, schedule))
    opening = (
        parcels.pipeline
        | "Begin" >> beam.Impulse()
        | "Open"
        >> beam.FlatMap(lambda _: opening_parcels(BEGINNING, shards)).with_output_types(Addressed)
    )
    if seeds is not None:
        dated = beam.FlatMap(opening_parcels, shards).with_output_types(Addressed)
        addressed = beam.Map(_address, packer, shards).with_output_types(Addressed)
        # The opening has the earliest timestamp that there is. Grouped with it, the seeds hold
        # the watermark back until all have come, whatever their own timestamps.
        opening = (
            (opening, seeds.latest | "OpenAfter" >> dated, seeds.partials | "Address" >> addressed)
            | "WithInitial" >> beam.Flatten()
            | "HoldWatermark" >> unwindow()
            | "GroupInitial" >> beam.GroupByKey()
            | "Release" >> beam.FlatMapTuple(_each).with_output_types(Addressed)
        )
    opening |= "UnwindowOpening" >> unwindow()  # Flatten wants one windowing
    # Dataflow finds a step's state by its name, and Flink by the name of the step before. So these
    # two must stay. They are not those of version 0.1.0, whose state must be refused, not ignored.
    return (
        (parcels, opening)
        | "WithOpening" >> beam.Flatten()
        | "Shards" >> beam.ParDo(TakeSnapshots(packer, schedule, shards))
    )


def opening_parcels(latest: int, shards: int) -> list[Addressed]:
    parcel = Parcel(Kind.OPENING, shards, latest=latest).to_bytes()
    return [(shard, parcel) for shard in range(shards)]


def _address(seed: tuple[bytes, bytes], packer: Packer, shards: int) -> Addressed:
    key, partial = seed
    [block] = packer.write([(key, 0, partial)])
    return shard_of(key, shards), Parcel(Kind.INITIAL, shards, block=block).to_bytes()


def _each(shard: int, parcels: Iterable[bytes]) -> Iterator[Addressed]:
    return ((shard, parcel) for parcel in parcels)
