"""Find the items and weights in a pipeline's elements."""

from collections.abc import Mapping

from beam_sketches.core import algebra, parameters
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.codecs.columns import (
    Column,
    from_polars,
    is_instance,
    plain,
    to_list,
)
from beam_sketches.core.errors import (
    IncompatibleSketchError,
    InvalidParameterError,
    InvalidUpdateError,
    brief,
)
from beam_sketches.core.fields import Field, checked_field, column_of, is_arrow_table
from beam_sketches.core.linear import LinearSketch
from beam_sketches.sketches.table.sketch import TableSketch, as_rows


class Layout:
    """What an element is: an item, a pair or a row, or a batch of one of these."""

    def __init__(
        self,
        *,
        keyed: bool = False,
        value: Field | None = None,
        weight: Field | None = None,
        group_by: Field | None = None,
        time: Field | None = None,
        weighted: bool = False,
        input_batched: bool = False,
        skip_nulls: bool = False,
    ) -> None:
        if weighted and (value is not None or weight is not None):
            raise InvalidParameterError(
                "weighted=True is for (item, weight) pairs; with rows, give only value= and weight="
            )
        if group_by is not None and not keyed:
            raise InvalidParameterError("group_by= gives an answer for each group, so use PerKey")
        self.value, self.weight = checked_field("value", value), checked_field("weight", weight)
        self.group_by, self.time = checked_field("group_by", group_by), checked_field("time", time)
        if isinstance(time, tuple | list):
            raise InvalidParameterError(f"time must be one field or a function, not {brief(time)}")
        self.weighted, self.batched = weighted, input_batched
        self.skip_nulls = parameters.flag("skip_nulls", skip_nulls)
        self.several_values = isinstance(value, tuple | list)
        self.paired = keyed and group_by is None
        """Whether an element comes as the second of a pair, after its key."""

    def columns(self, batch: Column, template: AnySketch) -> dict[str, Column]:
        """A batch's column "item", and those of "weight", "key" and "time" that it has."""
        fields = {"item": self.value, "weight": self.weight, "key": self.group_by}
        table = from_polars(batch)
        found = {
            name: column_of(batch if callable(field) else table, field)
            for name, field in (fields | {"time": self.time}).items()
            if field is not None
        }
        if self.weighted:
            both = table.columns if is_arrow_table(table) else table
            found["item"], found["weight"] = pair(both, "(items, weights)")
        elif self.value is None:
            found["item"] = _items_of(table, template)
        if isinstance(template, TableSketch):
            found["item"] = as_rows(found["item"])
        if found.get("weight") is None:
            found.pop("weight", None)
        return found

    def record(
        self, batch: Column, position: int, columns: Mapping[str, Column], row: int
    ) -> object:
        """One entry of a batch, as it would look as an element of its own.

        It is at ``position`` in the batch, and at ``row`` in the columns.
        """
        item = to_list(plain(columns["item"][row : row + 1]))[0]
        weight = to_list(plain(columns["weight"][row : row + 1]))[0] if "weight" in columns else 1
        if self.weighted:
            return item, weight
        if all(field is None for field in (self.value, self.weight, self.group_by, self.time)):
            return item
        batch = from_polars(batch)
        if is_arrow_table(batch):
            return batch.slice(position, 1).to_pylist()[0]
        if is_instance(batch, "pandas", "DataFrame"):
            return batch.iloc[position : position + 1].to_dict("records")[0]
        is_rows = isinstance(batch, list) and not callable(self.value)
        return batch[position] if is_rows else (item, weight)


def pair(element: object, shape: str) -> tuple[Item, Item]:
    if not isinstance(element, tuple | list) or len(element) != 2:
        raise InvalidUpdateError(f"expected a pair {shape}, not {brief(element)}")
    return element[0], element[1]


def require_sketch(element: object) -> AnySketch:
    if not isinstance(element, LinearSketch):
        raise IncompatibleSketchError(
            f"expected a sketch, not {brief(element)}; load stored bytes with from_bytes()"
        )
    return element


def _items_of(batch: Column, template: AnySketch) -> Column:
    """A table's rows are tuple keys. For any other type, it must have just one column."""
    if not is_arrow_table(batch) or algebra.codec_of(template).name.startswith("("):
        return batch
    if batch.num_columns != 1:
        names = brief(tuple(batch.schema.names))
        raise InvalidUpdateError(f"the table has the columns {names}; pick one with value=")
    return batch.column(0)
