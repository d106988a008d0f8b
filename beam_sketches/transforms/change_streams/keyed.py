"""What FromDebezium and FromUpserts share: their options, and the steps of each layout."""

import logging
from collections.abc import Callable
from datetime import timedelta
from typing import Any, Self

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import GlobalWindows

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.transforms.change_streams import clocks, in_batch
from beam_sketches.transforms.change_streams.avro import Avro, Registry, SchemasById
from beam_sketches.transforms.change_streams.batches import records_of
from beam_sketches.transforms.change_streams.history import Rules
from beam_sketches.transforms.change_streams.per_row import SignRow
from beam_sketches.transforms.change_streams.routing import (
    MESSAGE,
    Adapter,
    Layout,
    ReadEach,
    ReadMessages,
)
from beam_sketches.transforms.change_streams.sharded import SignShard
from beam_sketches.transforms.change_streams.updates import View
from beam_sketches.transforms.failures import BAD, Failures, Fallible


class ChangeTransform(Fallible):
    _shards: int | None = None
    _expire_after: int | None = None

    def __init__(
        self,
        view: View,
        *,
        input_batched: bool,
        forget_deleted_after: float | timedelta | None,
        schema_registry: Registry | None,
        avro_schemas: SchemasById | None,
    ) -> None:
        super().__init__()
        self._view, self._batched = view, parameters.flag("input_batched", input_batched)
        self._forget_after = clocks.duration("forget_deleted_after", forget_deleted_after)
        self._avro = Avro.of(schema_registry, avro_schemas)

    def with_shards(self, shards: int) -> Self:
        """On a stream, keep the rows as columns in this many shards, not in a state for each.

        That takes far less CPU and state, but workers hold their shards in memory. Runners refuse
        an update to another number, or between the two layouts. A batch is not affected.
        """
        return self._with(_shards=parameters.integer("shards", shards, 1, 1 << 16))

    def display_data(self) -> dict[str, object]:
        durations = {"expire_after": self._expire_after, "forget_deleted_after": self._forget_after}
        shown: dict[str, object] = {
            f"{name}_seconds": micros / clocks.SECOND
            for name, micros in durations.items()
            if micros
        }
        if self._shards is not None:
            shown["shards"] = self._shards
        return shown | {
            "input_batched": self._batched,
            "avro": self._avro is not None,  # its settings hold passwords
            "dead_letters": self._dead_letters,
        }

    def _from_avro(
        self,
        pcoll: PCollection,
        step: Callable[..., beam.ParDo],
        failures: Failures,
        bad: list[PCollection],
    ) -> PCollection:
        return self._step(
            pcoll, "Avro", step(failures, records_of if self._batched else None), Any, bad
        )

    def _layout(self, pcoll: PCollection, name: str) -> Layout:
        if not isinstance(pcoll.windowing.windowfn, GlobalWindows):
            raise InvalidParameterError(
                f"{name} would forget each row at the end of its window; apply it before WindowInto"
            )
        if pcoll.is_bounded and pcoll.windowing.is_default():
            return Layout.BATCH  # all the records of a key can be had at once
        if self._shards is not None:
            return Layout.SHARDS
        logging.getLogger("beam_sketches").warning(
            "%s keeps a state for each row, so every record costs several calls to the runner. "
            "In a new job, add .with_shards(16), which takes a small fraction of that CPU",
            name,
        )
        return Layout.PER_ROW

    def _keyed(
        self,
        pcoll: PCollection,
        layout: Layout,
        adapter: Adapter,
        per_row: type[SignRow],
        failures: Failures,
        bad: list[PCollection],
        *tags: str,
    ) -> list[PCollection]:
        """The updates, and then the adapter's side outputs."""
        view, hint = self._view, self._view.output_type
        rules = Rules(view, self._expire_after, self._forget_after, layout is not Layout.SHARDS)
        options = view, adapter, failures, self._batched
        if layout is Layout.BATCH:
            read: beam.DoFn = ReadMessages(*options, in_batch.SHARDS)
            messages, *others = self._split(pcoll, "Read", read, MESSAGE, bad, *tags)
            return [self._sign_batch(in_batch.gathered(messages), rules, failures, bad), *others]
        # Dataflow finds a step's state by its name, and Flink by the name of the step before.
        if self._shards is None:
            read = ReadEach(*options, per_row.state_key, per_row.LABELS[0])
            if tags:
                changes, *others = self._split(pcoll, "Read", read, per_row.INPUT_TYPE, bad, *tags)
            else:  # with side outputs, the step would have another name
                changes, others = (
                    self._step(pcoll, "Read", beam.ParDo(read), per_row.INPUT_TYPE, bad),
                    [],
                )
            return [
                self._step(changes, "Sign", beam.ParDo(per_row(rules, failures)), hint, bad),
                *others,
            ]
        # With the number in both names, a runner refuses an update that would misplace every row.
        name, sign = f"In{self._shards}Shards", SignShard(rules, failures, self._shards)
        read = ReadMessages(*options, self._shards)
        messages, *others = self._split(pcoll, f"Read{name}", read, MESSAGE, bad, *tags)
        return [*self._split(messages, f"Sign{name}", sign, hint, bad), *others]

    def _sign_batch(
        self, shards: PCollection, rules: Rules, failures: Failures, bad: list[PCollection]
    ) -> PCollection:
        sign = beam.ParDo(in_batch.SignBatch(rules, failures))
        return self._step(shards, "Sign", sign, self._view.output_type, bad)

    def _split(
        self,
        pcoll: PCollection,
        label: str,
        fn: beam.DoFn,
        hint: object,
        bad: list[PCollection],
        *tags: str,
    ) -> list[PCollection]:
        """``_step`` for a DoFn with further outputs, which follow the main one.

        Its name is the same with dead letters and without, so an update can add them.
        """
        tags = (*tags, BAD) if self._dead_letters else tags
        outputs = pcoll | label >> beam.ParDo(fn).with_outputs(*tags, main="good")
        outputs.good.element_type = hint
        for tag in tags:
            outputs[tag].element_type = Any
        if self._dead_letters:
            bad.append(outputs[BAD])
        return [outputs.good, *(outputs[tag] for tag in tags if tag != BAD)]
