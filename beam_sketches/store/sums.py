"""Add up columns of cells by group, converting those that have other parameters."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.cells import add_cells
from beam_sketches.core.codecs.columns import is_arrow, is_instance, is_null
from beam_sketches.core.errors import (
    EmptySketchError,
    IncompatibleSketchError,
    InvalidParameterError,
    brief,
)
from beam_sketches.core.jit import Ints, frozen
from beam_sketches.core.key_batch import Keys
from beam_sketches.core.linear import conversion_obstacle
from beam_sketches.core.totals import Total

if TYPE_CHECKING:
    import pyarrow as pa

BATCH_BYTES = 1 << 21
"""So many bytes of cells are added at once: enough to hide Python, and few enough for the cache."""


class GroupSums:
    """The sums of one column of cells. Groups are numbered from 0."""

    def __init__(self) -> None:
        self.templates: dict[bytes, AnySketch] = {}
        self._totals: dict[int, dict[bytes, Total]] = {}
        self._last: tuple[AnySketch | None, bytes] = None, b""

    def add_column(self, column: "pa.Array | pa.ChunkedArray", groups: Ints) -> None:
        """Add cell ``i`` to the group ``groups[i]``. Nulls are skipped."""
        import pyarrow as pa

        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if column.null_count == len(column):
            return
        if "binary" not in str(column.type).partition("<")[0]:
            raise InvalidParameterError(f"stored sketches are a binary column, not {column.type}")
        if column.null_count:
            groups = groups[column.is_valid().to_numpy(zero_copy_only=False)]
        column = column.cast(pa.large_binary()).drop_null()
        if isinstance(column, pa.ChunkedArray):
            column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        _, offsets, data = column.buffers()
        bounds = frozen(np.frombuffer(offsets, np.int64, len(column) + 1, 8 * column.offset))
        content = np.frombuffer(data or b"", np.uint8)
        cuts = np.flatnonzero(np.diff((bounds[:-1] - bounds[0]) // (2 * BATCH_BYTES))) + 1
        for a, b in zip([0, *cuts], [*cuts, len(column)], strict=True):
            self.add(Keys.between(content, bounds[a:b], bounds[a + 1 : b + 1]), groups[a:b])

    def add(self, cells: Keys, groups: Ints) -> None:
        add_cells(cells, groups, self._total_of)

    def _total_of(self, template: AnySketch, group: int) -> Total:
        if template is not self._last[0]:
            self._last = template, algebra.empty_transit(template)
            self.templates.setdefault(self._last[1], template)
        name, totals = self._last[1], self._totals.setdefault(group, {})
        if name not in totals:
            totals[name] = Total(self.templates[name])
        return totals[name]

    def total(self, group: int) -> Total | None:
        """None if the group has no cell. Raises if its cells have no parameters in common."""
        totals = self._totals.get(group, {})
        if len(totals) <= 1:
            return next(iter(totals.values()), None)
        whole = converted_sum([totals[name].sketch() for name in sorted(totals)])
        name = algebra.empty_transit(whole)
        return Total(self.templates.setdefault(name, whole.empty_like()), [whole])


def converted_sum(sketches: Sequence[AnySketch]) -> AnySketch:
    """Their sum, under the parameters of the one to which all the others convert."""
    try:
        return sum(sketches[1:], sketches[0])  # some kinds shrink by themselves as they add
    except IncompatibleSketchError:
        for target in sketches:
            others = [x for x in sketches if x is not target]
            if not any(conversion_obstacle(x, target) for x in others):
                return sum((x.converted_to(target) for x in others), target)
        raise


def merge_bytes(column: Iterable[bytes | None]) -> Any:  # noqa: ANN401  (callers know the kind)
    """The sum of stored sketches, as a sketch. It is far quicker than ``from_bytes`` of each.

    They may be any iterable of bytes, or an Arrow, pandas or Polars column. Nulls are skipped, and
    sketches with other parameters are converted where they can be. With no sketch at all it raises
    EmptySketchError.
    """
    sums = GroupSums()
    if is_instance(column, "polars", "Series"):
        column = column.to_arrow()  # type: ignore[attr-defined]
    if is_arrow(column) or is_instance(column, "pyarrow", "ChunkedArray"):
        for chunk in getattr(column, "chunks", [column]):
            sums.add_column(chunk, np.zeros(len(chunk), dtype=np.int64))
    else:
        for cells in _batches(column):
            sums.add(Keys.of_strings(cells), np.zeros(len(cells), dtype=np.int64))
    if (total := sums.total(0)) is None:
        raise EmptySketchError("there is no sketch to merge, so the kind of the sum is unknown")
    return total.sketch()


def _batches(cells: object) -> Iterable[list[bytes]]:
    if isinstance(cells, bytes | bytearray | memoryview | str) or not isinstance(cells, Iterable):
        raise InvalidParameterError(
            f"give a list or a column of stored sketches, not {brief(cells)}; from_bytes opens one"
        )
    batch: list[bytes] = []
    nbytes = 0
    for cell in cells:
        if not isinstance(cell, bytes | bytearray | memoryview):
            if is_null(cell):
                continue
            raise InvalidParameterError(f"a stored sketch is bytes, not {type(cell).__name__}")
        batch.append(bytes(cell))
        if (nbytes := nbytes + len(cell)) > BATCH_BYTES:
            yield batch
            batch, nbytes = [], 0
    yield batch
