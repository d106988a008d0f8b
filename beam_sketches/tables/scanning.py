"""A pass over tables on every core, in bounded memory.

One thread reads and cuts blocks; the others parse and use them. Arrow and the sketches' kernels
release the GIL, so this works for a compressed file too, and costs nothing to start.
"""

import os
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, TypeVar

from beam_sketches.core import paths
from beam_sketches.tables.table import Notation, RawBlock, RowBatch, Table

T = TypeVar("T")

Progress = Callable[[str, int], AbstractContextManager[Callable[[int], object]]]
"""Takes a pass's label and its bytes, and gives a function to call with the bytes done."""

_MOST_THREADS = 8  # one reader cannot feed more


def silent(label: str, total_bytes: int) -> AbstractContextManager[Callable[[int], object]]:
    return nullcontext(lambda _: None)


class TableSource(NamedTuple):
    table: Table

    notations: tuple[Notation, ...]
    """One for each column."""

    def only(self, place: int) -> "TableSource":
        """The same rows, with just one of the columns."""
        return TableSource(self.table.select([self.table.columns[place]]), (self.notations[place],))


def scan(
    sources: Sequence[TableSource],
    use: Callable[[TableSource, RowBatch], T],
    label: str,
    progress: Progress = silent,
) -> Generator[T, None, None]:
    """``use`` of each batch, in the files' order, so that the first error is always the same."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(cores or 1, _MOST_THREADS)
    running: deque[tuple[Future[T], int]] = deque()

    def work(source: TableSource, block: RawBlock) -> T:
        return use(source, source.table.parse(block))

    def finish() -> T:
        future, size = running.popleft()
        result = future.result()
        advance(size)
        return result

    pool = ThreadPoolExecutor(threads)
    with progress(label, sum(map(paths.size, {x.table.location for x in sources}))) as advance:
        try:
            for source in sources:
                for block in source.table.blocks():
                    running.append((pool.submit(work, source, block), block.stored_bytes))
                    if len(running) > threads + 1:
                        yield finish()
            while running:
                yield finish()
        finally:
            pool.shutdown(cancel_futures=True)
