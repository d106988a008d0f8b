"""The type of an answer, in terms that both Arrow's types and Beam's are made from."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Any, TypeAlias

from beam_sketches.core import algebra, group_keys
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.codecs.type_names import FLOATS, INTEGERS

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
        if shape in fixed or shape == "any":
            return pa.array(values, fixed.get(shape))
        return group_keys.to_arrow(name, values)[1]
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
