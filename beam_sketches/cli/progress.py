"""A progress bar, on a terminal only, that leaves nothing behind."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 0.5


@contextmanager
def bar(label: str, total_bytes: int) -> Iterator[Callable[[int], object]]:
    """Gives a function that advances the bar. A quick job ends before the bar appears."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(
        desc=label,
        total=total_bytes,
        unit="B",
        unit_scale=True,
        leave=False,
        dynamic_ncols=True,
        delay=_DELAY_SECONDS,
    ) as shown:
        yield shown.update
