"""Columns of JSON and of workbooks, in which each cell has a type of its own.

No Arrow type holds such a column, nor every number of JSON. So it is a struct of two fields, and
each row fills at most one. The first has the cells that are text. The second has the *literals*:
numbers, Booleans, times and nested values, each spelled exactly and in one fixed notation. Options
such as ``--decimal``, ``--null`` and ``--trim`` apply to the text alone.
"""

from collections.abc import Callable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.tables.strings import is_text

_TYPE = pa.struct({"text cell": pa.string(), "literal cell": pa.string()})

LOOKALIKE = r"^(?:[-.]?\d|[\[{]|(?i:true|false|-?nan|-?inf|-?infinity)$)"
"""Matches text that could be taken for a literal."""


class Literal(str):
    """A cell that is not text: digits with a decimal point, ISO 8601, true or false, or JSON."""

    __slots__ = ()


def column_of(cells: Sequence[str | None]) -> pa.Array:
    """A mixed column, or plain text if no cell is a literal."""
    if Literal not in set(map(type, cells)):
        return pa.array(cells, pa.string())
    text = [None if type(cell) is Literal else cell for cell in cells]
    literals = [cell if type(cell) is Literal else None for cell in cells]
    return _joined(pa.array(text, pa.string()), pa.array(literals, pa.string()))


def _joined(text: pa.Array, literals: pa.Array) -> pa.Array:
    empty = pc.and_(text.is_null(), literals.is_null())
    return pa.StructArray.from_arrays([text, literals], fields=list(_TYPE), mask=empty)


def is_mixed(column: pa.Array) -> bool:
    return bool(column.type == _TYPE)


def text_cells(column: pa.Array) -> pa.Array | None:
    """The column with nulls for the cells that are not text. None if its type holds no text."""
    return column.flatten()[0] if is_mixed(column) else column if is_text(column) else None


def map_text(column: pa.Array, change: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """Any column, with a change to those of its cells that are text."""
    if is_mixed(column):
        text, literals = column.flatten()
        return _joined(change(text), literals)
    return change(column) if is_text(column) else column


def spelled(column: pa.Array) -> pa.Array:
    """A mixed column as plain text, and any other as it is."""
    return pc.coalesce(*column.flatten()) if is_mixed(column) else column
