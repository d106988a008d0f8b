"""Lay out the answers of groups as an Arrow table."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from beam_sketches.core import group_keys
from beam_sketches.measures import shapes
from beam_sketches.measures.shapes import Shape
from beam_sketches.store import arrays, columns
from beam_sketches.store.groups import Group, Groups
from beam_sketches.store.request import Request

if TYPE_CHECKING:
    import pyarrow as pa

ERROR = "error"


class Answered(NamedTuple):
    """The answers to one question, for each of some groups. An answer may be an exception."""

    shape: Shape
    values: list[object]


def by_group(
    request: Request, found: Groups, groups: Sequence[Group], answers: Mapping[str, Answered]
) -> "pa.Table":
    """A row for each group, and a column for each question."""
    problems: list[list[str]] = [[] for _ in groups]
    for name, answered in answers.items():
        for problem, value in zip(problems, answered.values, strict=True):
            if isinstance(value, Exception):
                problem.append(f"{name}: {value}" if len(answers) > 1 else str(value))
    table = _labels(request, found, groups)
    for name, (shape, values) in answers.items():
        values = [None if isinstance(value, Exception) else value for value in values]
        table = _appended(table, name, shapes.to_arrow(name, shape, values))
    errors = ["; ".join(problem) or None for problem in problems]
    return _appended(table, ERROR, shapes.to_arrow(ERROR, "str", errors))


def spread(
    request: Request, found: Groups, groups: Sequence[Group], answered: Answered
) -> "pa.Table":
    """A column for each field of the answer, which is a record or a list of records.

    Each record has a row. A group that failed has one row, with nulls and its error.
    """
    listed = isinstance(answered.shape, list)
    shape = answered.shape[0] if isinstance(answered.shape, list) else answered.shape
    owners: list[int] = []
    records: list[Sequence[object] | None] = []
    errors: list[str | None] = []
    for place, value in enumerate(answered.values):
        failed = isinstance(value, Exception)
        entries: Sequence[Any] = [None] if failed else shapes.entries(value) if listed else [value]
        records += entries
        owners += [place] * len(entries)
        errors += [str(value) if failed else None] * len(entries)
    table = _labels(request, found, groups)
    table = table.take(shapes.to_arrow("", "int", owners)) if table.num_columns else table
    for place, (name, inner) in enumerate(shape.items() if isinstance(shape, Mapping) else ()):
        values = [None if record is None else record[place] for record in records]
        table = _appended(table, name, shapes.to_arrow(name, inner, values))
    return _appended(table, ERROR, shapes.to_arrow(ERROR, "str", errors))


def _labels(request: Request, found: Groups, groups: Sequence[Group]) -> "pa.Table":
    import pyarrow as pa

    stored = arrays.concatenated(found.fields).schema if found.fields else pa.schema([])
    named = {}
    for place, name in enumerate(request.by):
        named[name] = group_keys.to_arrow(name, [group.key[place] for group in groups])[1]
        if name in stored.names and pa.types.is_null(named[name].type):
            named[name] = pa.nulls(len(groups), stored.field(name).type)
    if request.has_buckets:
        named[columns.WINDOW_START] = arrays.timestamps([group.start for group in groups])
        named[columns.WINDOW_END] = arrays.timestamps([group.end for group in groups])
    return pa.table(named)


def _appended(table: "pa.Table", name: str, column: "pa.Array") -> "pa.Table":
    """A field of the key keeps its name, and the answer's column gets an underscore."""
    import pyarrow as pa

    while name in table.column_names:
        name += "_"
    return table.append_column(name, column) if table.num_columns else pa.table({name: column})
