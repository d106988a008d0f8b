"""The type of an answer, in terms that both Arrow's types and Beam's are made from."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import accumulate
from typing import TYPE_CHECKING, Any, TypeAlias

from beam_sketches.core import algebra, group_keys
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.codecs.type_names import FLOATS, INTEGERS
from beam_sketches.core.errors import InvalidUpdateError

if TYPE_CHECKING:
    import pyarrow as pa

Shape: TypeAlias = str | list["Shape"] | Mapping[str, "Shape"]
"""A name from ``type_names`` or "any"; ``[shape]`` for a list; or a record's fields by name.

A record's value is a tuple. A list of records with two fields may be a dict. Any may be None.
"""


def item_shape(template: AnySketch) -> Shape:
    """Of the keys or values of a sketch. The fields of a tuple key are named f0, f1 and so on."""
    name = algebra.codec_of(template).name.replace("|None", "")
    if not name.startswith("("):
        return widest(name)
    return {f"f{place}": widest(part) for place, part in enumerate(name[1:-1].split(","))}


def widest(name: str) -> str:
    """The name of a type, with "int" or "float" for each NumPy number that fits in one."""
    return "float" if name in FLOATS else "int" if name in INTEGERS and name != "uint64" else name


def entries(value: Any) -> Sequence[Any]:  # noqa: ANN401
    """Of an answer whose shape is a list."""
    return list(value.items()) if isinstance(value, dict) else value


def to_arrow(name: str, shape: Shape, values: Sequence[Any]) -> "pa.Array":
    """The answers as a column. Keys have the types that the keys of groups have in a table."""
    import pyarrow as pa

    if isinstance(shape, str):
        fixed = {"int": pa.int64(), "uint64": pa.uint64(), "float": pa.float64()}
        fixed |= {"bool": pa.bool_(), "str": pa.string(), "bytes": pa.large_binary()}
        try:
            if shape in fixed or shape == "any":
                return pa.array(values, fixed.get(shape))
            return group_keys.to_arrow(name, values)[1]
        except (pa.ArrowException, OverflowError, TypeError, InvalidUpdateError):
            if shape not in ("int", "decimal", "any"):
                raise
            return _wide_numbers(values)
    null = pa.array([value is None for value in values], pa.bool_())
    if isinstance(shape, list):
        lists = [() if value is None else entries(value) for value in values]
        offsets = pa.array([0, *accumulate(map(len, lists))], pa.int32())
        flat = to_arrow(name, shape[0], [entry for listed in lists for entry in listed])
        return pa.ListArray.from_arrays(offsets, flat, mask=null)
    fields = [
        to_arrow(field, inner, [None if value is None else value[place] for value in values])
        for place, (field, inner) in enumerate(shape.items())
    ]
    return pa.StructArray.from_arrays(fields, list(shape), mask=null)


def _wide_numbers(values: Sequence[Any]) -> "pa.Array":
    """For sums that outgrow their column's usual type, or whose types differ between groups.

    They are floats if one is a float. Else they stay exact: as decimals, or past those as text.
    """
    import pyarrow as pa

    numbers = [None if x is None else Decimal(x) for x in values]
    if any(isinstance(x, float) for x in values):
        return pa.array([None if x is None else float(x) for x in numbers], pa.float64())
    try:
        return pa.array(numbers)
    except (pa.ArrowException, TypeError):  # over 76 digits, or an infinity
        return pa.array([None if x is None else str(x) for x in numbers], pa.string())
