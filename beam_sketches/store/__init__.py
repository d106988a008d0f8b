"""A store of sketches: a folder of Parquet files, asked by key and time. It needs no Beam.

Terms:

- A *cell* is one stored sketch. A *row* has a key, a time, an identity, and one or more cells.
- The *time* is a window or a snapshot's moment, or there is none. A store holds one of the three.
- The *identity* says which shard, run and pane made the row, and when.
- A *series* is the rows of one shard and one key.
- A *selection* is a filter, a grouping and a period. Its answers come from each group's sum.

The invariant: a file never changes, and a row may be in any number of files. ``counting`` picks,
from the rows alone, those that hold each event once. So a writer may retry, and upkeep writes its
new files before it deletes the old, and neither needs a lock.

Data goes in through ``rows.to_table`` and ``writing.write_files``. It comes out through ``files``
(which files to open), ``windows`` or ``snapshots`` (which of their rows to take), ``sums`` (the
sum of each group) and ``selection`` (the answers). docs/format/store.md specifies the layout.
"""
