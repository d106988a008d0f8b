"""Where the items, weights, keys and times are in a pipeline's elements."""

from collections.abc import Sequence, Sized

import numpy as np

from beam_sketches.core import algebra, parameters
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.codecs.columns import Column, from_polars, is_instance, pieces, to_list
from beam_sketches.core.errors import (
    IncompatibleSketchError,
    InvalidParameterError,
    InvalidUpdateError,
    brief,
)
from beam_sketches.core.fields import Field, checked_field, column_of, is_arrow_table, is_table
from beam_sketches.core.linear import LinearSketch, from_bytes
from beam_sketches.core.totals import Templates
from beam_sketches.sketches.table.sketch import TableSketch, as_rows
from beam_sketches.transforms.hints import Element


class InputFormat:
    """What an element is: an item, a pair or a row, or a batch of one of these.

    A transform with one sketch gives ``value``, and one with several gives ``values``.
    """

    def __init__(
        self,
        *,
        keyed: bool = False,
        value: Field | None = None,
        values: Sequence[Field] | None = None,
        weight: Field | None = None,
        group_by: Field | None = None,
        time: Field | None = None,
        weighted: bool = False,
        input_batched: bool = False,
        skip_nulls: bool = False,
    ) -> None:
        if weighted and (value is not None or weight is not None):
            raise InvalidParameterError(
                "weighted=True takes the weight from a pair; with bare rows, give only the fields"
            )
        if group_by is not None and not keyed:
            raise InvalidParameterError("group_by= gives an answer for each group, so use PerKey")
        self.value, self.weight = checked_field("value", value), checked_field("weight", weight)
        self.group_by, self.time = checked_field("group_by", group_by), checked_field("time", time)
        if isinstance(time, tuple | list):
            raise InvalidParameterError(f"time must be one field or a function, not {brief(time)}")
        self.weighted, self.batched = weighted and values is None, input_batched
        self.weighted_rows = weighted and values is not None
        """Whether an element is ``(row, weight)``, where ``weighted`` is for ``(item, weight)``."""

        self.skip_nulls = parameters.flag("skip_nulls", skip_nulls)
        self.paired = keyed and group_by is None
        """Whether an element comes as the second of a pair, after its key."""

        items = (
            {"item": value} if values is None else {f"item {i}": x for i, x in enumerate(values)}
        )
        self.items = list(items)
        """The names of the columns of items."""

        roles = {"time": time, **items, "weight": weight, "key": group_by}
        self.fields = {name: field for name, field in roles.items() if field is not None}
        """By the name of each column that is read from a field."""

    def columns(self, batch: Column, template: Templates) -> dict[str, Column]:
        """A batch's columns, by the names in ``fields`` and ``items``.

        A list of rows or of pairs comes back whole, as "element", and with only those columns that
        functions give. So the caller can take its entries apart one by one, and lose no good one.
        """
        listed = isinstance(batch, list) and (not self.weighted or _are_pairs(batch))
        found = {
            name: column_of(batch, field)
            for name, field in self.fields.items()
            if callable(field) or not listed
        }
        if found.get("weight", 1) is None:
            del found["weight"]
        table = from_polars(batch)
        if listed and (self.weighted or not all(map(callable, self.fields.values()))):
            found["element"] = batch
        if self.weighted and not listed:
            both = table.columns if is_arrow_table(table) else table
            found["item"], found["weight"] = pair(both, "(items, weights)")
        elif self.items == ["item"] and self.value is None and not self.weighted:
            assert not isinstance(template, tuple)
            found["item"] = _items_of(table, template)
        if isinstance(template, TableSketch) and "item" in found:
            found["item"] = as_rows(found["item"])
        if found.keys() <= {"weight"}:  # as for a bare Count: no column tells how many rows
            found["row"] = np.arange(_count_rows(batch))
        return found

    def whole_columns(self, batch: Column, template: AnySketch) -> tuple[Column, Column]:
        """The items and the weights of a batch that is added whole or not at all."""
        found = self.columns(batch, template)
        if "element" not in found:
            return found["item"], found.get("weight")
        return unzipped(batch)

    def row_of(self, batch: Column, position: int) -> Element:
        """One row of a batch, as it would look as an element; None if the batch has only items."""
        batch = from_polars(batch)
        if not self.fields:
            return None
        if is_arrow_table(batch):
            return batch.slice(position, 1).to_pylist()[0]
        if is_instance(batch, "pandas", "DataFrame"):
            return batch.iloc[position : position + 1].to_dict("records")[0]
        if isinstance(batch, dict):
            entries = (column[position : position + 1] for column in batch.values())
            cells = (to_list(next(pieces(entry, "items", 1)))[0] for entry in entries)
            return dict(zip(batch, cells, strict=True))
        return batch[position] if isinstance(batch, list) and not callable(self.value) else None


def pair(element: object, shape: str) -> tuple[Item, Item]:
    if not isinstance(element, tuple | list) or len(element) != 2:
        raise InvalidUpdateError(f"expected a pair {shape}, not {brief(element)}")
    return element[0], element[1]


def unzipped(batch: Column) -> tuple[Column, Column]:
    """The two columns of a weighted batch, which is those or a list of pairs."""
    if not (isinstance(batch, list) and _are_pairs(batch)):
        return pair(batch, "(items, weights)")
    pairs = [pair(entry, "(item, weight)") for entry in batch]
    return [x[0] for x in pairs], [x[1] for x in pairs]


def require_sketch(element: object) -> AnySketch:
    if not isinstance(element, LinearSketch):
        raise IncompatibleSketchError(
            f"expected a sketch, not {brief(element)}; load stored bytes with from_bytes()"
        )
    return element


def sketch_from(element: object) -> AnySketch:
    """The element itself, or the sketch whose stored bytes it is."""
    stored = isinstance(element, bytes | bytearray | memoryview)
    return require_sketch(from_bytes(element) if stored else element)  # type: ignore[arg-type]


def _are_pairs(batch: list[object]) -> bool:
    """Whether a list holds ``(item, weight)`` tuples, as from BatchElements, and not columns."""
    paired = [isinstance(entry, tuple) and len(entry) == 2 for entry in batch[:2]]
    return all(paired) if len(batch) in (0, 2) else any(paired)


def _count_rows(batch: Column) -> int:
    if isinstance(batch, dict) and all(map(_is_column, batch.values())):
        return max(map(len, batch.values()), default=0)
    if not (is_table(batch) or isinstance(batch, list)):
        raise InvalidUpdateError(f"a batch is a table or a list of rows, not {brief(batch)}")
    return len(batch)


def _is_column(value: object) -> bool:
    return isinstance(value, Sized) and not isinstance(value, str | bytes | dict)


def _items_of(batch: Column, template: AnySketch) -> Column:
    """A table's rows are tuple keys. For any other type, it must have just one column."""
    if not is_arrow_table(batch) or algebra.codec_of(template).name.startswith("("):
        return batch
    if batch.num_columns != 1:
        names = brief(tuple(batch.schema.names))
        raise InvalidUpdateError(f"the table has the columns {names}; pick one with value=")
    return batch.column(0)
