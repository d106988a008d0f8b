"""DiffTables: compare two tables by subtracting their sketches, with no join."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import AsList, AsSingleton, PCollection, TaggedOutput
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.core import algebra, parameters
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.codecs.columns import is_instance, pieces
from beam_sketches.core.errors import (
    CapacityExceededError,
    InvalidParameterError,
    InvalidUpdateError,
)
from beam_sketches.core.jit import Words
from beam_sketches.core.linear import LinearSketch
from beam_sketches.sketches.distinct import DistinctSketch
from beam_sketches.sketches.table import sketch as table
from beam_sketches.sketches.table.sketch import (
    LEFT,
    RIGHT,
    ColumnChoice,
    TableDiff,
    TableSketch,
    Unmatched,
)
from beam_sketches.transforms import checkpoints
from beam_sketches.transforms.failures import counter
from beam_sketches.transforms.hints import Element, Several
from beam_sketches.transforms.sketching import MergeSketches

_BUFFER = 4096
_PIECE = 1 << 16
_ENTRIES, _HASHES, _KEYS = "entries", "hashes", "keys"
_SIDES = {LEFT: "Left", RIGHT: "Right"}
_Add = Callable[..., None]
"""Adds one of _Encode's outputs to a sketch."""


class DiffTables(beam.PTransform):
    """``(left, right) | DiffTables(key)`` gives one TableDiff: the keys that differ, exactly.

    The sides are bounded and not windowed. An element is a row (a dict, a Row, a named tuple or a
    dataclass) or a batch (an Arrow table, a DataFrame or a list of rows). Only sketches are
    shuffled, and their size follows the number of differences.

    With no ``capacity``, a first pass estimates it, and the job fails with the estimate if that is
    over ``max_differences``. A last pass looks for keys that are on both sides in unequal numbers;
    ``unique_keys=True`` promises that there are none. Between passes the runner keeps each row's
    key and about 20 more bytes. The other options are those of TableSketch.
    """

    def __init__(
        self,
        key: ColumnChoice,
        *,
        capacity: int | None = None,
        columns: ColumnChoice | None = None,
        ignore: ColumnChoice = (),
        parse_text: ColumnChoice = (),
        unique_keys: bool = False,
        max_differences: int = table.MAX_DIFFERENCES,
        max_key_bytes: int = 1024,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._capacity, self._unique_keys = capacity, unique_keys
        self._limit = parameters.integer("max_differences", max_differences, 1, 1 << 31)
        self._template = TableSketch(
            key,
            capacity=1 if capacity is None else capacity,
            columns=columns,
            ignore=ignore,
            parse_text=parse_text,
            max_key_bytes=max_key_bytes,
            seed=seed,
        )

    def display_data(self) -> dict[str, object]:
        key = ", ".join(self._template.parameters["key"])
        return {"key": key, "capacity": self._capacity or "estimated"}

    def expand(self, tables: Several) -> PCollection:
        # Each pass has a collection of its own. FnApiRunner stalls if two of them share one.
        tags = [_HASHES] * (self._capacity is None) + [_KEYS] * (not self._unique_keys)
        encoded = {}
        for side, rows in zip(_SIDES, _two_tables(tables), strict=True):
            checkpoints.warn_if_unsafe(rows)
            encode = beam.ParDo(_Encode(self._template, side, tags)).with_output_types(Any)
            encoded[side] = rows | f"Encode{_SIDES[side]}" >> encode.with_outputs(
                *tags, main=_ENTRIES
            )

        def sides(tag: str) -> dict[int, PCollection]:
            return {side: outputs[tag] for side, outputs in encoded.items()}

        pipeline = encoded[LEFT][_ENTRIES].pipeline
        if self._capacity is None:
            blank = table.entry_counter(self._template.parameters["seed"])
            empty = pipeline | "NoCount" >> _just(blank)
            count = _subtract("Count", sides(_HASHES), empty, _count_hashes, blank)
            size = beam.Map(_sized, self._template, self._limit)
            empty = count | "Size" >> size.with_output_types(LinearSketch)
            template = AsSingleton(empty)
        else:
            empty = pipeline | "Empty" >> _just(self._template)
            template = self._template
        difference = _subtract("Sketch", sides(_ENTRIES), empty, _add_entries, template)
        unmatched = difference | "Recover" >> beam.Map(_recover).with_output_types(Any)
        seen: object = ()
        if not self._unique_keys:
            unseen = AsSingleton(unmatched | "Unseen" >> beam.Map(_unseen).with_output_types(Any))
            found = [
                keys
                | f"Look{_SIDES[side]}"
                >> beam.FlatMap(_look, side, unseen).with_output_types(bytes)
                for side, keys in sides(_KEYS).items()
            ]
            seen = AsList(found | "Seen" >> beam.Flatten())
        return unmatched | "Answer" >> beam.Map(_answer, seen).with_output_types(Any)


def _two_tables(tables: object) -> tuple[PCollection, PCollection]:
    if isinstance(tables, Mapping) and set(tables) == {"left", "right"}:
        tables = tables["left"], tables["right"]
    if not isinstance(tables, tuple | list) or len(tables) != 2:
        raise InvalidParameterError("DiffTables takes two collections: (left, right) | DiffTables")
    for rows in tables:
        if not rows.is_bounded or not rows.windowing.is_default():
            raise InvalidParameterError(
                "DiffTables compares whole tables, so each must be bounded and in the global "
                "window; for windows, use Sketch with a TableSketch"
            )
    return tables[0], tables[1]


def _just(sketch: object) -> beam.PTransform:
    return beam.Create([sketch], reshuffle=False).with_output_types(LinearSketch)


def _subtract(
    label: str,
    sides: dict[int, PCollection],
    empty: PCollection,
    add: _Add,
    template: object,
) -> PCollection:
    """One sketch: of the left entries less the right. ``empty`` stands in if there are none.

    It must be typed as the partials are, since Flink's Flatten passes bytes on as they come.
    """
    partials = [
        entries
        | f"{label}{_SIDES[side]}"
        >> beam.ParDo(_SketchBundle(side, add), template).with_output_types(LinearSketch)
        for side, entries in sides.items()
    ]
    partials = (*partials, empty) | f"{label}Both" >> beam.Flatten()
    return partials | f"{label}Difference" >> MergeSketches.Globally()


class _Encode(beam.DoFn):
    """Outputs batches of entries as ``(data, lengths)``, and on request two kinds of hashes."""

    def __init__(self, template: TableSketch, side: int, tags: list[str]) -> None:
        self._template, self._side, self._tags = template, _SIDES[side].lower(), tags

    def start_bundle(self) -> None:
        self._rows: list[object] = []

    def process(self, element: Element) -> Iterator[Element] | None:
        outputs = None  # which costs Beam less than an empty list
        if type(element) is not dict and _is_batch(element):
            outputs = self._encode(element)
        else:
            self._rows.append(element)
            if len(self._rows) == _BUFFER:
                outputs, self._rows = self._encode(self._rows), []
        return outputs

    def finish_bundle(self) -> Iterator[object]:
        return self._encode(self._rows, GlobalWindows.windowed_value)

    def _encode(
        self, rows: object, wrap: Callable[[object], object] = lambda value: value
    ) -> Iterator[object]:
        codec = table.row_codec(self._template)
        try:
            for entries in map(codec.encode, pieces(table.as_rows(rows), "items", _PIECE)):
                counter(f"{self._side}_rows").inc(len(entries))
                yield wrap(codec.pack(entries))
                for tag in self._tags:
                    hashes = codec.key_hashes(entries) if tag == _KEYS else codec.hashes(entries)
                    yield TaggedOutput(tag, wrap(hashes.tobytes()))
        except InvalidUpdateError as error:
            raise InvalidUpdateError(f"on the {self._side}, {error.problem}") from None


def _is_batch(element: object) -> bool:
    return (
        isinstance(element, list)
        or is_instance(element, "pyarrow", "Table", "RecordBatch")
        or is_instance(element, "pandas", "DataFrame")
    )


class _SketchBundle(beam.DoFn):
    """Outputs a sketch for each bundle, negated on the right."""

    def __init__(self, side: int, add: _Add) -> None:
        self._side, self._add = side, add

    def start_bundle(self) -> None:
        self._sketch: AnySketch | None = None

    def process(self, batch: Element, template: AnySketch) -> None:
        if self._sketch is None:
            self._sketch = template.empty_like()
        self._add(self._sketch, batch)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        if self._sketch is not None:
            yield GlobalWindows.windowed_value(
                self._sketch if self._side == LEFT else -self._sketch
            )


def _add_entries(sketch: TableSketch, batch: tuple[bytes, bytes]) -> None:
    entries = table.row_codec(sketch).unpack(*batch)
    algebra.add_batch(sketch, entries, np.ones(len(entries), dtype=np.int64))


def _count_hashes(sketch: DistinctSketch, batch: bytes) -> None:
    sketch.update_many(np.frombuffer(batch, dtype=np.uint64))


def _sized(count: Element, template: TableSketch, limit: int) -> TableSketch:
    unmatched_rows = count.estimate()
    if unmatched_rows > 2 * limit:
        error = CapacityExceededError(
            f"about {unmatched_rows:,} rows have no equal on the other side, too many for "
            f"max_differences={limit:,}; raise it, or if that is nearly all rows, check that the "
            "sides have the same columns and types"
        )
        error.estimated_keys = unmatched_rows
        raise error
    arguments = template.parameters
    arguments["capacity"] = table.capacity_for(unmatched_rows)
    return TableSketch(**arguments)


def _recover(difference: Element) -> Unmatched:
    return table.unmatched_in(difference)


def _unseen(unmatched: Unmatched) -> dict[int, Words]:
    return {side: unmatched.unseen(side) for side in _SIDES}


def _look(hashes: Element, side: int, unseen: Element) -> list[bytes]:
    found = table.among(np.frombuffer(hashes, dtype=np.uint64), unseen[side])
    return [np.array(found, dtype=np.uint64).tobytes()] if found else []


def _answer(unmatched: Unmatched, seen: Iterable[bytes]) -> TableDiff:
    return unmatched.answer(np.frombuffer(b"".join(seen), dtype=np.uint64).tolist())
