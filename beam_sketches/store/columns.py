"""The names of a row's columns. Any other column is a field of the key, or a measure's cell."""

from beam_sketches.measures.config import COLUMN

WINDOW_START = "window_start"
WINDOW_END = "window_end"
SNAPSHOT = "snapshot"

SHARD = "shard"
RUN = "run_started"
WRITTEN = "written_at"
PANE = "pane"
ACCUMULATES = "pane_accumulates"

ROLLED_UP = "rolled_up"
"""In a row that ``roll_up`` made: the windows and identities of the rows that it adds up."""

SKETCH = "sketch"
"""The one cell of a row that has no measures."""

MEASURES = COLUMN

TIMES = WINDOW_START, WINDOW_END, SNAPSHOT
IDENTITY = SHARD, RUN, WRITTEN, PANE, ACCUMULATES
RESERVED = frozenset({*TIMES, *IDENTITY, ROLLED_UP, MEASURES})

FOLDERS = "window_day", "snapshot_day"
"""The columns that some engines make of the folders' names."""
