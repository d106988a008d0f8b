"""Write small stores whose every event can be told apart."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

from beam_sketches import SparseSketch
from beam_sketches.store.layout import to_micros
from beam_sketches.store.rows import Entry, Source, now, to_table
from beam_sketches.store.writing import write_files

START = datetime(2024, 3, 1, tzinfo=UTC)
HOUR = timedelta(hours=1)


def at(hours):
    return START + hours * HOUR


def window(first, hours=1):
    return to_micros(at(first)), to_micros(at(first + hours))


def moment(hours):
    return to_micros(at(hours))


def holding(events, template=None):
    sketch = (template or SparseSketch(5000)).empty_like()
    sketch.update_many(list(events))
    return sketch


class Job:
    """One run of a shard."""

    def __init__(self, root, shard="east", accumulates=False, template=None):
        self.root, self.template = str(root), template
        self.source = Source(shard, now(), accumulates)

    def rows(self, *rows):
        """Each is (key, time, events), and perhaps the pane."""
        entries = [
            Entry((key,), time, [holding(events, self.template)], *pane)
            for key, time, events, *pane in rows
        ]
        return to_table(entries, self.source, ["city"])

    def write(self, *rows):
        return write_files(self.root, self.rows(*rows))


def events(selection):
    """For each group, its events in order, each as often as it is counted."""
    return {
        group: sorted(key for key, weight in sketch.recover().items() for _ in range(weight))
        for group, sketch in selection.sketches().items()
    }


def all_events(store, **arguments):
    return events(store.select(**arguments)).get((), [])


def parquet_files(root):
    return sorted(Path(root).rglob("*.parquet"))
