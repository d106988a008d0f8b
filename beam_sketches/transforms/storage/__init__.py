"""Writing sketches to any file system that Beam knows, and reading them back.

There are two forms. *Sketch files* (``files``, ``names``) hold one sketch each, with the key and
the time in the name. A *store* (``to_store``, ``from_store``) holds many in each Parquet file, as
rows; ``beam_sketches.store`` has its layout and its rule for which rows count. A *pane* is one of
the results that a trigger gives for a key and window.

The invariant: whatever is retried or replayed, a reader counts each event once. A writer of sketch
files keeps it by replacing and deleting files. A writer to a store deletes nothing: it gives each
row its shard, its pane and the time at which it was made, and readers choose by those.

On the way to a store, an element becomes a *record* (``records``), which is a row without its
identity, as bytes. Records become Arrow tables (``stamping``), and a day's tables become a file.
"""
