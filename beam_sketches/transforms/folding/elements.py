"""Find the items and weights in a pipeline's elements."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from beam_sketches.core.codecs.columns import is_instance, pieces, to_list
from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, brief
from beam_sketches.transforms.coders import AnySketch

Field = str | Sequence[str] | Callable[[Any], Any]
"""A field's name, several names for a tuple key, or a function of the element."""


class Layout:
    """What an element is: an item, a pair or a row, or a batch of one of these."""

    def __init__(
        self,
        *,
        value: Field | None = None,
        weight: Field | None = None,
        weighted: bool = False,
        input_batched: bool = False,
    ) -> None:
        if weighted and (value is not None or weight is not None):
            raise InvalidParameterError(
                "weighted=True is for (item, weight) pairs; with rows, give only value= and weight="
            )
        self._value, self._weight = checked_field("value", value), checked_field("weight", weight)
        self._weighted = weighted
        self.batched = input_batched
        self.bare = value is None and weight is None and not weighted and not input_batched

    def add(self, sketch: AnySketch, element: Any) -> None:
        """Update the sketch with the element, or raise and leave it as it was."""
        if self.bare:
            sketch.update(element)
        elif self.batched:
            sketch.update_many(*self.columns(element, sketch))
        else:
            sketch.update(*self.entry(element))

    def entry(self, element: Any) -> tuple[Any, Any]:
        """The item and the weight of an element that is not a batch."""
        if self._weighted:
            return pair(element, "(item, weight)")
        item = element if self._value is None else field_of(element, self._value)
        return item, 1 if self._weight is None else field_of(element, self._weight)

    def columns(self, batch: Any, sketch: AnySketch) -> tuple[Any, Any]:
        """The items of a batch, and its weights or None."""
        if self._weighted:
            if _is_arrow_table(batch):
                batch = batch.columns
            return pair(batch, "(items, weights)")
        weights = None if self._weight is None else _column_of(batch, self._weight)
        if self._value is not None:
            return _column_of(batch, self._value), weights
        if _is_arrow_table(batch) and not sketch._scheme.codec.name.startswith("("):
            if batch.num_columns != 1:
                names = brief(tuple(batch.schema.names))
                raise InvalidUpdateError(f"the table has the columns {names}; pick one with value=")
            return batch.column(0), weights
        return batch, weights

    def entries(self, batch: Any, sketch: AnySketch) -> Iterator[tuple[Any, Any]]:
        """Each item of a batch with its weight. Raises at once if the batch is malformed."""
        columns = self.columns(batch, sketch)
        items = _listed(columns[0], "items")
        weights = [1] * len(items) if columns[1] is None else _listed(columns[1], "weights")
        if len(items) != len(weights):
            raise InvalidUpdateError(f"the batch has {len(items)} items but {len(weights)} weights")
        return zip(items, weights, strict=True)

    def record(self, batch: Any, position: int, item: Any, weight: Any) -> Any:
        """One entry of a batch, as it would look as an element of its own."""
        if self._weighted:
            return item, weight
        if self._value is None and self._weight is None:
            return item
        if _is_arrow_table(batch):
            return batch.slice(position, 1).to_pylist()[0]
        if is_instance(batch, "pandas", "DataFrame"):
            return batch.iloc[position : position + 1].to_dict("records")[0]
        return batch[position] if self._is_rows(batch) else (item, weight)

    def _is_rows(self, batch: Any) -> bool:
        return isinstance(batch, list) and not callable(self._value)


def checked_field(role: str, field: Any) -> Field | None:
    names = isinstance(field, tuple | list) and field and all(isinstance(x, str) for x in field)
    if field is None or names or isinstance(field, str) or callable(field):
        return field  # type: ignore[no-any-return]
    raise InvalidParameterError(f"{role} must be a field name or a function, not {brief(field)}")


def pair(element: Any, shape: str) -> tuple[Any, Any]:
    if not isinstance(element, tuple | list) or len(element) != 2:
        raise InvalidUpdateError(f"expected a pair {shape}, not {brief(element)}")
    return element[0], element[1]


def field_of(row: Any, field: Field) -> Any:
    """A field of a dict, a ``beam.Row``, a named tuple or any object with attributes."""
    if isinstance(field, str):
        try:
            is_mapping = type(row) is dict or isinstance(row, Mapping)
            return row[field] if is_mapping else getattr(row, field)
        except (KeyError, AttributeError):
            raise _no_such_field(row, field) from None
    return field(row) if callable(field) else tuple(field_of(row, name) for name in field)


def _column_of(batch: Any, field: Field) -> Any:
    if callable(field):
        return field(batch)
    if isinstance(batch, list):  # of rows, as BatchElements makes
        return [field_of(row, field) for row in batch]
    for name in [field] if isinstance(field, str) else field:
        if name not in _field_names(batch):
            raise _no_such_field(batch, name)
    if isinstance(field, str):
        return batch[field]
    if _is_arrow_table(batch):
        return batch.select(list(field))
    return list(zip(*(_listed(batch[name], name) for name in field), strict=True))


def _listed(column: Any, role: str) -> list[Any]:
    return [entry for piece in pieces(column, role, 1 << 16) for entry in to_list(piece)]


def _is_arrow_table(batch: Any) -> bool:
    return is_instance(batch, "pyarrow", "Table", "RecordBatch")


def _field_names(row: Any) -> list[Any]:
    if _is_arrow_table(row):
        return list(row.schema.names)
    if isinstance(row, Mapping) or is_instance(row, "pandas", "DataFrame"):
        return list(row)
    return list(getattr(row, "_fields", None) or getattr(row, "__dict__", ()))


def _no_such_field(row: Any, name: str) -> InvalidUpdateError:
    if names := _field_names(row):
        return InvalidUpdateError(f"there is no field {name!r}, only {brief(tuple(names))}")
    return InvalidUpdateError(f"a {type(row).__name__} has no field {name!r}; it is not a row")
