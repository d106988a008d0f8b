"""Small stores, written without a pipeline."""

from datetime import UTC, datetime

from beam_sketches.store.rows import Entry, Source, now, to_table
from beam_sketches.store.writing import write_files
from tests.views.reading import filled

HOUR = 3600 * 10**6
MARCH = int(datetime(2024, 3, 1, tzinfo=UTC).timestamp()) * 10**6


def write_store(path, template, cells, *, hours=24, keys=("site",)):
    """``cells`` maps ``(key..., n)`` to the items of the n-th window from 2024-03-01.

    With ``hours=None``, they are those of a snapshot n hours after that.
    """
    entries = []
    for (*key, n), items in cells.items():
        start = MARCH + n * (hours or 1) * HOUR
        time = (start, start + hours * HOUR) if hours else start
        entries.append(Entry(tuple(key), time, [filled(template.empty_like(), items)]))
    write_files(path, to_table(entries, Source("default", now()), keys=keys))
